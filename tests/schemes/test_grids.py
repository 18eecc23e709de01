"""Finite volumes on awkward grids: graded, open-ended, crowded with breaks, or in odd units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import observed_order
from scipy.stats import norm

import spmjax as spm
from spmjax import FiniteVolume
from spmjax._schemes.grid import Axis, aligned_edges, fixed_edges, halved

slow = pytest.mark.slow


def bell(x, mean, sd):
    return jax.scipy.stats.norm.pdf(x, mean, sd)


def alone(bounds, *flows, **rates):
    return spm.Model({"all": spm.Population({"x": bounds}, **rates)}, flows)


def test_refining_edges_keeps_them_and_their_grading():
    edges = np.geomspace(1, 1e6, 13)
    np.testing.assert_allclose(halved(edges)[2:-2], np.geomspace(1, 1e6, 25)[2:-2])
    np.testing.assert_array_equal(halved([0.0, 1, 2, 12, 22]), [0, 0.5, 1, 1.5, 2, 7, 12, 17, 22])


@pytest.mark.parametrize("seed", range(4))
def test_no_set_of_breaks_makes_a_sliver_and_steps_average_exactly(seed):
    random = np.random.default_rng(seed)
    cells = [40, tuple(np.linspace(0, 1, 41) ** 1.5)][seed % 2]
    plain = fixed_edges("x", (0, 1), cells, False, [])
    points = random.uniform(size=[3, 300][seed // 2])
    breaks = sorted([*points, points[0] + 1e-9, 1e-7, 1 - 1e-7])
    moving = jnp.array([0.37, 0.37, 0.3701, breaks[2], 1e-4, 0.0, 2.0, np.nan])
    edges = aligned_edges("x", (0, 1), cells, False, [], breaks[::2], breaks[1::2])

    @jax.jit
    def widths_and_area(moving):
        line = Axis(edges, breaks, list(moving), np.dtype(float))
        steps = jnp.sum(line.points[:, None] > jnp.append(np.array(breaks), moving[:5]), 1)
        return line.edges, jnp.sum(line.averaged(1.0 * steps, 0) * line.widths)

    found, area = widths_and_area(moving)
    assert len(found) == 41
    assert np.diff(np.interp(found, plain, np.arange(41))).min() > 0.15
    assert area == pytest.approx(np.sum(1 - np.append(breaks, moving[:5])), rel=1e-12)


@pytest.mark.parametrize("cells", [50, pytest.param(np.linspace(0, 1, 51), marks=slow)])
def test_jumps_found_in_a_table_leave_the_step_at_the_courant_limit_valid(cells):
    table = np.random.default_rng(0).uniform(size=37)
    mortality = lambda x, c: jnp.asarray(table)[(37 * x).astype(int)]
    model = alone((0, 1), spm.Inflow("all", 1), growth=1, mortality=mortality)
    sol = spm.solve(model, {}, [0, 2, 3], FiniteVolume(cells), 0.02)
    assert len(sol.centres()) == 50
    assert np.diff(sol.lost["all"])[-1] == pytest.approx(np.exp(-table.mean()), rel=3e-3)


def test_a_window_far_narrower_than_a_cell_counts_and_has_its_derivative():
    window = lambda x, c: 20.0 * (x > 0.503) * (x < 0.503 + c.p["width"])
    model = alone((0, 1), spm.Inflow("all", 1), growth=1, mortality=window)
    total = lambda w: spm.solve(model, {"width": w}, [0, 2], FiniteVolume(100), 0.008).total()[-1]
    value, slope = jax.jvp(total, (1e-3,), (1.0,))
    assert value == pytest.approx(0.503 + 0.497 * np.exp(-0.02), rel=2e-4)
    assert slope == pytest.approx(-20 * 0.497 * np.exp(-0.02), rel=2e-2)


@pytest.mark.parametrize("at", [1e-3, pytest.param(lambda c: c.p["at"], marks=slow)])
def test_an_entry_point_beside_the_bound_keeps_its_place_and_the_step(at):
    model = alone((0, 2), spm.Inflow("all", 1, at=at), growth=1)
    sol = spm.solve(model, {"at": 1e-3}, [0, 1], FiniteVolume(100), 0.004)
    assert sol.mean()[-1] == pytest.approx(0.501, abs=0.02**2)


@slow
def test_landings_that_parameters_move_are_second_order_on_a_graded_grid():
    jump = spm.Jump("all", 1, lambda x, c: x - c.p["drop"], to="landed")
    axes = {"x": (1, 101)}
    populations = {
        "all": spm.Population(axes, initial=lambda x, c: bell(x, 40, 3)),
        "landed": spm.Population(axes),
    }
    model, bins = spm.Model(populations, [jump]), np.linspace(1, 41, 81)
    coarse, errors = FiniteVolume(np.geomspace(1, 101, 151)), []
    for scheme in coarse, coarse.refined():
        sol = spm.solve(model, {"drop": 22.0}, [0, 30], scheme, 0.25)
        assert sol.mean("landed")[-1] == pytest.approx(float(sol.mean("all")[0]) - 22, rel=1e-6)
        below = np.cumsum(sol.counts("landed", bins)[-1])
        errors.append(abs(below - norm.cdf(bins[1:], 18, 3)).mean())
    assert observed_order(errors) > 1.75


@slow
def test_a_landing_rule_that_jumps_does_not_smear_the_cell_beside_it():
    land = lambda x, c: jnp.where(x < 0.5, 0.2, 0.8)
    axes = {"x": (0, 1)}
    populations = {"all": spm.Population(axes, initial=1), "landed": spm.Population(axes)}
    model = spm.Model(populations, [spm.Jump("all", 1, land, "landed")])
    sol = spm.solve(model, {}, [0, 1], FiniteVolume(20), 0.1)
    assert sol.counts("landed", [0.3, 0.7])[-1, 0] == 0


def test_recruits_on_two_axes_are_second_order():
    population = spm.Population({"a": (0, 2), "b": (0, 2)}, growth=(1, 0.6))
    model = spm.Model({"all": population}, [spm.Inflow("all", 1)])
    sol = spm.solve(model, {}, [0, 1], FiniteVolume(32), 0.05)
    errors = [sol.mean("all", "a")[-1] - 0.5, sol.mean("all", "b")[-1] - 0.3]
    np.testing.assert_allclose(errors, 0, atol=32**-2)


def test_an_unbounded_axis_needs_edges():
    model = alone((0, np.inf), spm.Division("all", 1), growth=1)
    assert not FiniteVolume(100).handles(model)
    assert FiniteVolume(np.arange(9)).handles(model)
    assert FiniteVolume({("all", "x"): np.arange(9)}).handles(model)
    with pytest.raises(spm.ModelError, match="Make them match"):
        spm.solve(model, {}, [0, 1], FiniteVolume(np.arange(1, 9)), 0.1)


def test_whoever_lands_or_is_born_beyond_the_last_edge_is_lost():
    flows = spm.Jump("all", 2, lambda x, c: x + 50), spm.Inflow("all", 3, at=20)
    model = alone((0, np.inf), *flows, growth=0.1, initial=lambda x, c: bell(x, 4, 0.5))
    sol = spm.solve(model, {}, [0, 1], FiniteVolume(np.linspace(0, 10, 51)), 0.02)
    assert sol.total()[-1] == pytest.approx(np.exp(-2), rel=1e-6)
    assert sol.lost["all"][-1] == pytest.approx(4 - np.exp(-2), rel=1e-6)
    assert sol.status == spm.Status.LOST


@slow
def test_diffusion_loses_those_who_reach_an_open_end():
    model = alone((-np.inf, np.inf), diffusion=0.5, initial=lambda x, c: bell(x, 0, 0.2))
    edges = 2 - np.geomspace(9, 1, 201) + 1
    sol = spm.solve(model, {}, [0, 1], FiniteVolume(edges), 0.01)
    assert sol.lost["all"][-1] == pytest.approx(2 * norm.sf(2 / np.sqrt(1.04)), rel=3e-3)
    assert sol.lost["all"][-1] + sol.total()[-1] == pytest.approx(float(sol.total()[0]), rel=1e-12)


def test_float32_keeps_slow_change_under_a_short_step():
    rates = {"growth": 0.01, "mortality": 1e-4, "diffusion": 1e-3}
    fish = spm.Population({"x": (35, 65)}, **rates, initial=lambda x, c: bell(x, 50, 2))
    model = spm.Model({"all": fish}, environment={"warmth": spm.ODE(1e-4, 20.0)})
    with jax.enable_x64(False):
        sol = spm.solve(model, {}, [0, 3], FiniteVolume(30), 2e-4)
        gains = [np.diff(each)[0] for each in (sol.mean(), sol.total(), sol.std() ** 2)]
    assert sol.total().dtype == np.float32
    np.testing.assert_allclose(gains, [0.03, -3e-4, 6e-3], rtol=5e-3)
    assert np.diff(sol.env["warmth"])[0] == pytest.approx(3e-4, rel=1e-2)


@slow
def test_the_units_of_size_time_and_number_do_not_matter_even_in_float32():
    def outcome(size, time, number):
        population = spm.Population(
            {"x": (0, np.inf)},
            growth=lambda x, c: size / time,
            diffusion=lambda x, c: 0.1 * size / time * size,
            initial=lambda x, c: number / size * bell(x / size, 2, 0.4),
        )
        flows = [
            spm.Division("all", lambda x, c: x / size / time, lambda q, c: q * (1 - q)),
            spm.Jump("all", 1 / time, lambda x, c: c.p["share"] * x),
            spm.Birth("all", 0.2 / time, at=spm.Spread(lambda y, x, c: bell(y / x, 0.3, 0.05))),
            spm.Aggregation("all", 0.3 / number / time),
        ]
        scheme = FiniteVolume(size * np.expm1(np.linspace(0, 3, 41)))
        model = spm.Model({"all": population}, flows)
        with jax.enable_x64(False):
            sol = spm.solve(model, {"share": 0.8}, [0, time], scheme, time / 20)
            return float(sol.total()[-1]) / number, float(sol.mean()[-1]) / size

    usual = outcome(1.0, 1.0, 1.0)
    for units in (1e-15, 1e-15, 1e12), (1e12, 1e12, 1e-15):
        np.testing.assert_allclose(outcome(*units), usual, rtol=1e-4)
