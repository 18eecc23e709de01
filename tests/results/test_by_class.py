"""Results with classes and arrays: printed, tabled, drawn, saved and continued."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import spmjax as spm

LAKES, SEXES, DEATHS = ["north", "middle", "south"], ["f", "m"], np.array([0.2, 0.5, 0.1])
TS, GRID = np.arange(3.0), spm.FiniteVolume(8)
# By time, lake and sex.
NUMBERS = np.exp(-np.outer(TS, DEATHS))[..., None] * [2, 6]


def lakes(names=LAKES, food=DEATHS):
    fish = spm.Population(
        {"lake": spm.Classes(names), "length": (0, 2), "sex": spm.Classes(SEXES)},
        mortality=lambda x, c: c.p["mu"][x[0]],
        initial=lambda x, c: 1 + 2 * x[2],
    )
    counted = {"N": spm.Integral("fish", by="lake")}
    return spm.Model({"fish": fish}, [], counted, {"food": spm.ODE(1, food)})


@pytest.fixture(scope="module")
def sweep():
    return spm.ensemble(lakes(), {}, TS, {"mu": np.outer([1, 2], DEATHS)}, GRID, 0.1)


@pytest.fixture(scope="module")
def loaded(sweep, tmp_path_factory):
    """One run, without its model."""
    path = tmp_path_factory.mktemp("classes") / "run.spm"
    spm.save(path, sweep[0])
    yield spm.load(path)
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def test_tables_and_text_name_the_classes(sweep, loaded):
    frame, dataset = loaded.to_pandas(), sweep.to_xarray()
    np.testing.assert_allclose(frame["N[south]"], NUMBERS[:, 2].sum(1))
    np.testing.assert_allclose(frame["total_fish_by_sex[m]"], NUMBERS[..., 1].sum(1))
    np.testing.assert_allclose(frame["food[1]"], 0.5 + TS)
    np.testing.assert_allclose(dataset["N"].sel(member=0, lake="middle"), NUMBERS[:, 1].sum(1))
    np.testing.assert_allclose(dataset["density_fish"].sum(["length", "sex"]) / 4, dataset["N"])
    assert f"N at the end: north = {NUMBERS[-1, 0].sum():.6g}; middle" in repr(loaded)
    assert "total fish by sex at the end: f = " in repr(sweep)


def test_pictures_show_the_classes_asked_for(sweep, loaded):
    ax = spm.plot.totals(loaded, "fish", by="lake", where={"sex": "m", "lake": ["south", "north"]})
    assert legend(ax) == ["south, m", "north, m"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), NUMBERS[:, 2, 1])
    assert legend(spm.plot.totals(loaded, by="sex"))[:3] == ["fish[f]", "fish[m]", "food[0]"]
    ax = spm.plot.distribution(loaded, by="lake", where={"sex": "f"})
    np.testing.assert_allclose(ax.lines[1].get_ydata(), NUMBERS[-1, 1, 0] / 2)
    ax = spm.plot.heatmap(loaded, axis="lake", where={"sex": "f"})
    np.testing.assert_allclose(ax.collections[0].get_array(), NUMBERS[..., 0].T)
    assert [each.get_text() for each in ax.get_yticklabels()] == LAKES
    ax = spm.plot.joint_density(loaded, axes=["sex", "lake"])
    np.testing.assert_allclose(ax.collections[0].get_array(), NUMBERS[-1])
    ax = spm.plot.heatmap(loaded, "food")
    np.testing.assert_allclose(ax.collections[0].get_array(), DEATHS[:, None] + TS)
    ax = spm.plot.phase_plane(loaded, "N[north]", "food[2]")
    np.testing.assert_allclose(ax.lines[0].get_data(), [NUMBERS[:, 0].sum(1), 0.1 + TS])
    assert legend(spm.plot.fan(sweep, "N")) == LAKES


def test_the_chance_of_a_fall_in_one_class(sweep):
    right = [0, 0.5, 1]  # From 8, at the rates 0.5 and 1.
    np.testing.assert_array_equal(sweep.chance_below(4, where={"lake": "middle"}), right)
    np.testing.assert_array_equal(sweep.chance_below(4, "N[middle]"), right)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda run: spm.plot.totals(run, by="lak"), "'lak'.*lake"),
        (lambda run: spm.plot.totals(run, "N[east]"), "'east'"),
        (lambda run: spm.plot.heatmap(run, where={"sex": "x"}), "'x'"),
        (lambda run: spm.plot.phase_plane(run, "fish", "food"), r"'food\[0\]'"),
        (lambda run: continued(run, lakes(LAKES[::-1])), "'lake'.*north.*south.*south.*north"),
        (lambda run: continued(run, lakes(2)), r"'lake'.*Classes\(2\)"),
        (lambda run: continued(run, lakes(food=[1, 2])), r"'food'.*\(3,\).*\(2,\)"),
    ],
)
def test_a_mistake_is_named(loaded, mistake, words):
    with pytest.raises(ValueError, match=words):
        mistake(loaded)


def continued(run, model):
    params = {"mu": DEATHS[: model.populations["fish"].class_shape[0]]}
    return spm.solve(model, params, [2, 3], GRID, 0.5, start=run)
