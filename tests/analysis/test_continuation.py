"""Bifurcations, their curves, limit cycles, and the pictures of them.

Reference values that are not worked out here come from experiments/analysis/derivations.py.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import spmjax as spm
from spmjax import plot


def _eaten(c):
    return c.env["prey"] / (1 + c.env["prey"]) * c.env["predator"]


# Predators invade at K = d / (1 - d), and cycles begin at K = (1 + d) / (1 - d).
PREDATION = spm.Model(
    {},
    environment={
        "prey": spm.ODE(lambda c: c.env["prey"] * (1 - c.env["prey"] / c.p["K"]) - _eaten(c), 1),
        "predator": spm.ODE(lambda c: _eaten(c) - c.p["d"] * c.env["predator"], 1),
    },
)


def values(diagram, kind):
    return [point.value for point in diagram.points if point.kind == kind]


@pytest.mark.parametrize("start", [0.5, 2, 9])
def test_every_start_gives_the_whole_diagram(start):
    diagram = spm.continuation(PREDATION, {"K": start, "d": 0.5}, "K", (0.2, 5))
    assert [point.kind for point in diagram.points] == ["branch", "hopf"] and diagram.ok
    np.testing.assert_allclose([point.value for point in diagram.points], [1, 3], rtol=1e-8)
    invasion, hopf = diagram.points
    assert [diagram.branches[k].absent for k in invasion.branches] == [("predator",), ()]
    assert hopf.branches == invasion.branches[1:] and f"on branch {hopf.branch}" in repr(diagram)
    marked = diagram.to_pandas().query("kind != ''")[["kind", "absent"]].values.tolist()
    assert sorted(marked) == [["branch", ""], ["branch", "predator"], ["hopf", ""]]
    assert list(diagram.to_xarray()["bifurcation_branch"]) == [invasion.branch, hopf.branch]
    for branch in diagram.branches:
        low, high = {(): (1, 3), ("predator",): (0, 1)}[branch.absent]
        clear = np.min(abs(branch.values[:, None] - [1, 3]), 1) > 1e-6
        expected = (branch.values > low) & (branch.values < high)
        np.testing.assert_array_equal(branch.stable[clear], expected[clear])


def test_points_in_a_second_parameter_and_their_pictures():
    diagram = spm.continuation(PREDATION, {"K": 2, "d": 0.5}, "K", (0.2, 8))
    for point, extra in zip(diagram.points, [0, 1], strict=True):
        locus = point.follow("d", (0.3, 0.6))
        d = locus.second_values
        assert locus.ok and (d.min(), d.max()) == (0.3, 0.6)
        np.testing.assert_allclose(locus.values, (extra + d) / (1 - d), rtol=1e-7)
    assert set(diagram.to_pandas()) >= {"K", "prey", "stable", "branch"}
    legend = plot.bifurcation(diagram, "predator").get_legend()
    branches = {"0: with everyone", "1: without predator"}
    assert {t.get_text() for t in legend.texts} == {
        "stable",
        "unstable",
        "branch",
        "hopf",
        *branches,
    }
    assert plot.bifurcation(locus).get_ylabel() == "d"
    growing = plot.spectrum(spm.equilibrium(PREDATION, {"K": 4, "d": 0.5})).lines[1]
    np.testing.assert_allclose(growing.get_xdata(), [1 / 16, 1 / 16])
    prey = lambda model, params: spm.equilibrium(model, params).env["prey"]
    bars = plot.sensitivities(spm.sensitivities(prey, PREDATION, {"K": 4, "d": 0.5})).patches
    np.testing.assert_allclose([bar.get_width() for bar in bars], [0, 2], atol=1e-9)
    plt.close("all")


def test_folds_of_a_variable_that_changes_sign():
    rate = lambda c: c.p["p"] + c.p["q"] * c.env["x"] - c.env["x"] ** 3
    model = spm.Model({}, environment={"x": spm.ODE(rate, 2)})
    diagram = spm.continuation(model, {"p": 1, "q": 3}, "p", (-6, 6))
    np.testing.assert_allclose(values(diagram, "fold"), [-2, 2], rtol=1e-10)
    locus = diagram.points[0].follow("q", (1, 4))
    np.testing.assert_allclose(locus.values, -2 * (locus.second_values / 3) ** 1.5, rtol=1e-8)


def test_limit_cycle():
    # It turns at the rate 2 on a circle of radius sqrt(p).
    gain = lambda c: c.p["p"] - c.env["x"] ** 2 - c.env["y"] ** 2
    odes = {
        "x": spm.ODE(lambda c: gain(c) * c.env["x"] - 2 * c.env["y"], 0.1),
        "y": spm.ODE(lambda c: gain(c) * c.env["y"] + 2 * c.env["x"], 0),
    }
    model = spm.Model({}, environment=odes)
    cycle = spm.limit_cycle(model, {"p": 0.25})
    np.testing.assert_allclose([cycle.period, cycle.amplitude("x")], [np.pi, 0.5], rtol=5e-4)
    with pytest.raises(spm.SolverError, match="dies out"):
        spm.limit_cycle(model, {"p": -0.25})


def _fertilised(a, c):
    return jnp.where(a <= c.p["T"], c.p["E"] * c.integrals["H"], 0)


ROTIFERS = spm.Model(
    {
        "females": spm.Population(
            {"age": (0, np.inf)}, 1, lambda a, c: c.p["mu"] + _fertilised(a, c)
        ),
        "males": spm.Population(mortality=lambda a, c: c.p["delta"]),
    },
    [spm.Inflow("females", 1), spm.Birth("females", lambda a, c: a > 1, to="males")],
    {"H": spm.Integral("males")},
)


@pytest.mark.parametrize(
    ("params", "hopf", "period"),
    [
        ({"mu": 0.4, "delta": 0.7, "E": 1.44, "T": 0.3}, 1617.928392, 5.777639),
        ({"mu": 0.9355, "delta": 1.4463, "E": 675.84, "T": 0.4274}, 501.831883, 3.916277),
    ],
)
@pytest.mark.slow
def test_rotifer_hopf_points(params, hopf, period):
    (point,) = spm.continuation(ROTIFERS, params, "E", (1, 2000)).points
    assert point.kind == "hopf"
    np.testing.assert_allclose([point.value, point.period], [hopf, period], rtol=1e-6)


@pytest.mark.slow
def test_food_chain():
    model, params = spm.models.food_chain()
    diagram = spm.continuation(model, params, "Rmax", (0, 4e-4))
    np.testing.assert_allclose(values(diagram, "branch"), [8.856903e-6, 2.536023e-4], rtol=1e-6)
    np.testing.assert_allclose(values(diagram, "fold"), [8.847567e-5], rtol=1e-6)
    assert [point.invader for point in diagram.points if point.invader] == ["consumers", "P"]


@pytest.mark.parametrize(
    ("name", "span", "message"), [("k", (1, 2), "never reads"), ("K", (1, 1), "two different")]
)
def test_mistakes_are_named(name, span, message):
    with pytest.raises(spm.ModelError, match=message):
        spm.continuation(PREDATION, {"K": 2, "d": 0.5}, name, span)
