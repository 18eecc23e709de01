"""Pictures show the right numbers, on the axes that they are given."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import spmjax as spm
from spmjax import plot

TS = np.linspace(0, 1, 11)
GRID = {"scheme": spm.FiniteVolume(16), "dt": 0.05}
# Typesetting either name as mathematics raises an error.
FISH, SIZE = r"_fish $\oops$", r"size $\oops$"


def mortality(x, c):
    """A negative rate makes the run fail just after its start."""
    return jnp.where((c.p["mu"] < 0) & (c.t > 0), jnp.nan, c.p["mu"])


MODEL = spm.Model(
    {
        FISH: spm.Population({SIZE: (0, 2)}, mortality=mortality, initial=lambda x, c: x),
        "eggs": spm.Population({"age": (0, 1), "mass": (0, 4)}, initial=lambda x, c: x[1]),
    },
    integrals={"twice": spm.Integral(FISH, 2)},
    environment={"food": spm.ODE(2, 1)},
)
DATA = spm.Histograms([0, 1, 3, np.inf], [[1, 4, 2], [0, 0, 0], [2, 2, 2]], [0, 1, 3], unit="mm")


@pytest.fixture(scope="module")
def solution():
    return spm.solve(MODEL, {"mu": 1.0}, TS, **GRID)


@pytest.fixture(scope="module")
def sweep():
    with pytest.warns(spm.AccuracyWarning):
        fish = MODEL.replace(populations={FISH: MODEL.populations[FISH]})
        return spm.ensemble(fish, {"mu": 0}, TS, {"mu": [0, 0.5, 1, 1.5, 2, -1]}, **GRID)


@pytest.fixture
def ax():
    figure, ax = plt.subplots(figsize=(3, 2), dpi=40)
    yield ax
    figure.canvas.draw()
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_distribution(solution, ax):
    assert plot.distribution(solution, FISH, times=[0, 0.98], ax=ax) is ax
    x, y = ax.lines[1].get_data()
    np.testing.assert_allclose(y, x * np.exp(-1), rtol=1e-3)
    assert legend(ax) == ["t = 0", "t = 1"]
    x, y = plot.distribution(solution, "eggs", axis="mass", normalise=True).lines[5].get_data()
    np.testing.assert_allclose(y, x / 8)


def test_many_times_get_a_colour_bar_and_an_empty_stretch_is_cut_off(ax):
    narrow = spm.Population({"size": (0, 100)}, initial=lambda x, c: 1.0 * (x < 12.5))
    plot.distribution(spm.solve(spm.Model({"cells": narrow}), {}, TS, **GRID), times=TS, ax=ax)
    assert len(ax.lines) == 11 and ax.figure.axes[1].get_ylim() == (0, 1)
    assert 12.5 < ax.lines[0].get_xdata()[-1] < 15


def test_an_unbounded_axis_reaches_as_far_as_the_population(ax):
    model = spm.Model(
        {"all": spm.Population({"age": (0, np.inf)}, growth=1)}, [spm.Inflow("all", 3)]
    )
    solution = spm.solve(model, {}, [0, 2], spm.Cohort(32), dt=0.1)
    age, density = plot.distribution(solution, times=2, ax=ax).lines[0].get_data()
    assert 2 < age[-1] < 2.3
    np.testing.assert_allclose(density[age < 1.9], 3, rtol=0.02)


def test_histograms_are_drawn_as_densities(ax):
    values, edges, _ = plot.distribution(DATA, ax=ax).patches[0].get_data()
    assert (values.tolist(), edges.tolist()) == ([1, 2, 1], [0, 1, 3, 5])
    assert ax.get_xlabel() == "size (mm)"
    colours = plot.heatmap(DATA, normalise=True).collections[0].get_array()
    np.testing.assert_allclose(colours[:, 0], np.array([1, 2, 1]) / 7)
    assert colours.mask[:, 1].all()


@pytest.mark.parametrize("log", [False, True])
def test_heatmap(solution, ax, log):
    assert plot.heatmap(solution, FISH, log=log, ax=ax) is ax
    sizes = np.arange(0.005, 2, 0.01)
    np.testing.assert_allclose(ax.collections[0].get_array(), np.outer(sizes, np.exp(-TS)), 1e-3)
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 1), (0, 2))


def test_joint_density(solution, ax):
    assert plot.joint_density(solution, "eggs", axes=["mass", "age"], ax=ax) is ax
    np.testing.assert_allclose(ax.collections[0].get_array()[3], np.arange(0.025, 4, 0.05))
    assert (ax.get_xlabel(), ax.get_xlim(), ax.get_title()) == ("mass", (0, 4), "t = 1")


def test_totals(solution, ax):
    assert plot.totals(solution, ax=ax) is ax
    assert [text.replace("\\$", "$") for text in legend(ax)] == [FISH, "eggs", "food"]
    np.testing.assert_allclose(ax.lines[2].get_ydata(), 1 + 2 * TS)


def test_phase_plane(sweep, ax):
    assert plot.phase_plane(sweep, "food", "twice", member=1, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_data(), [1 + 2 * TS, 4 * np.exp(-TS / 2)], 1e-3)


def test_fan_leaves_out_failed_members_and_says_so(sweep, ax):
    assert plot.fan(sweep, FISH, levels=[0.5], ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 2 * np.exp(-TS), rtol=1e-3)
    corners = ax.collections[0].get_paths()[0].vertices
    band = np.unique(corners[corners[:, 0] == 1, 1])
    np.testing.assert_allclose(band, 2 * np.exp([-1.5, -0.5]), rtol=2e-3)
    assert ax.get_legend().get_title().get_text() == "without 1 of 6 that failed"


def test_a_failed_run_is_drawn_as_far_as_it_got(sweep, ax):
    plot.heatmap(sweep, FISH, member=5, ax=ax)
    assert ax.collections[0].get_array().mask.all(axis=0).tolist() == [False] + [True] * 10


def test_animation(ax, tmp_path):
    film = plot.animate(DATA, ax=ax)
    film.save(tmp_path / "film.gif", writer="pillow")
    with Image.open(tmp_path / "film.gif") as image:
        assert image.n_frames == 3
    assert (ax.get_title(), ax.patches[0].get_data()[0].tolist()) == ("t = 3", [2, 1, 1])
    assert "<img" in film._repr_html_()


def test_mistakes_name_the_remedy(solution, sweep):
    for draw, message in [
        (lambda: plot.totals(sweep), "member from 0 to 5"),
        (lambda: plot.totals(solution, "fod"), "Did you mean 'food'"),
        (lambda: plot.fan(solution), "Draw it with totals"),
        (lambda: plot.distribution(solution), "Name the population"),
        (lambda: plot.distribution(solution, FISH, times=[5]), "from 0 to 1"),
        (lambda: plot.joint_density(solution, FISH), "needs two axes"),
    ]:
        with pytest.raises(ValueError, match=message):
            draw()
    assert not plt.get_fignums()


def test_a_joint_table_is_drawn_along_either_axis(ax):
    table = spm.Histograms(([0, 1, 2], [0, 2, 6]), [[1, 2], [3, 6]], axis=("age", "length"))
    plot.distribution(table, axis="length", ax=ax)
    np.testing.assert_allclose(ax.patches[0].get_data().values, [2, 2])
    assert ax.get_xlabel() == "length"


def test_pictures_of_individuals(ax):
    model = spm.Model({"fish": spm.Population({"size": (0, 1)}, 0.1, 2, spm.Points(0.25, 3))})
    runs = spm.ensemble(model, {}, TS, {}, spm.Individuals(3), 1, key=jax.random.key(0), members=40)
    times, share = plot.extinction(runs, ax=ax).lines[0].get_data()
    stored = np.searchsorted(times, TS, side="right") - 1
    np.testing.assert_allclose(share[stored], np.mean(runs.total() == 0, axis=0), atol=1e-7)
    assert 0 < share[-1] < 1
    plot.fan(runs, runs=2, ax=ax)
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), runs.total()[1])
    density, edges, _ = plot.distribution(runs, times=0, member=0, ax=ax).patches[0].get_data()
    assert (len(density), density @ np.diff(edges)) == (10, pytest.approx(3))
