"""At the defaults an answer is within rtol, or says that it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import sigmoid
from scipy.integrate import solve_ivp
from scipy.stats import norm

import spmjax as spm
from spmjax._solving.defaults import search
from spmjax._solving.job import Job
from spmjax._tracing import double_precision

# Exact: with growth 1 and division at rate 1 the total is exp(t), and the mean size tends to 1.
DIVIDING = spm.Model(
    {"cells": spm.Population({"size": (0, 12)}, 1, initial=lambda x, c: 16 * x * jnp.exp(-4 * x))},
    [spm.Division("cells", 1)],
    {"mass": spm.Integral("cells", lambda x, c: x)},
)
TIMES = np.arange(4.0)


def largest_error(sol):
    exact = np.exp(TIMES), np.exp(TIMES) - 0.5
    return np.max(np.abs(np.divide([sol.total(), sol.integrals["mass"]], exact) - 1))


def test_the_error_follows_rtol_and_its_estimate_is_honest():
    for rtol in 1e-2, 1e-4:
        sol = spm.solve(DIVIDING, {}, TIMES, rtol=rtol)
        assert largest_error(sol) / 3 < sol.error < rtol
        assert f"error about {sol.error:.0e}" in repr(sol)


def test_a_given_scheme_is_kept_and_its_error_reported():
    sol = spm.solve(DIVIDING, {}, TIMES, spm.FiniteVolume(24))
    assert sol.scheme == spm.FiniteVolume(24)
    assert 1e-3 < largest_error(sol) < 3 * sol.error
    assert np.isnan(spm.solve(DIVIDING, {}, TIMES, sol.scheme, sol.dt).error)


def test_an_unbounded_axis_gets_a_grid_that_holds_everybody():
    sol = spm.solve(DIVIDING.replace_population("cells", axes={"size": (0, np.inf)}), {}, TIMES)
    assert largest_error(sol) < 1e-3 and sol.message == "Solved."


@pytest.mark.slow
def test_cells_crowd_where_the_individuals_are():
    sol = spm.solve(DIVIDING.replace_population("cells", axes={"size": (0, 1e4)}), {}, TIMES)
    assert largest_error(sol) < 1e-3


@pytest.mark.slow
def test_an_axis_over_ten_decades():
    growth = lambda w, c: 5 * w**0.75 * (1 - (w / 1e4) ** 0.25)
    death = lambda w, c: 0.5 * w**-0.25
    fish = spm.Population({"w": (1e-6, 1e4)}, growth, death, diffusion=lambda w, c: 1e-9 * w**1.75)
    life = lambda t, y: [growth(y[0], None), -death(y[0], None) * y[1], y[1]]
    exact = solve_ivp(life, [0, 4], [1e-6, 1, 0], rtol=1e-10, atol=1e-16).y[2, -1]
    sol = spm.solve(spm.Model({"fish": fish}, [spm.Inflow("fish", 1)]), {}, [0, 4])
    assert sol.total()[-1] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("diffusion", [0, pytest.param(1e-12, marks=pytest.mark.slow)])
def test_a_narrow_peak_of_mortality_is_not_missed(diffusion):
    """Half die on passing size 3.3217, within a thousandth of the axis."""
    hazard = lambda x, c: np.log(2) * jax.scipy.stats.norm.pdf(x, 3.3217, 0.004)
    cloud = lambda x, c: jax.scipy.stats.norm.pdf(x, 1.5, 0.25)
    fish = spm.Population({"size": (0, 10)}, 1, hazard, cloud, diffusion)
    totals = spm.solve(spm.Model({"fish": fish}), {}, [0, 2, 5]).total()
    np.testing.assert_allclose(totals, [1, 1 - norm.sf(3.3217, 3.5, 0.25) / 2, 0.5], 1e-3)


WINDOWS = {
    "a sum of sigmoids": (lambda z: jnp.sum(np.array([1, -1]) * sigmoid(z + np.array([1, -1]))), 2),
    "the last of many": (lambda z: jnp.exp(-((z - np.linspace(1e5, 0, 30)) ** 2))[-1], np.pi**0.5),
    "a tent": (lambda z: jnp.maximum(1 - jnp.abs(z), 0), 1),
    "an arch": (lambda z: jnp.maximum((1 - z) * (1 + z), 0), 4 / 3),
    "a bell": (lambda z: jnp.exp(-(z**2)), np.pi**0.5),
}


@pytest.mark.parametrize(
    ("window", "clock"),
    [
        ("a sum of sigmoids", "time"),
        ("a bell", "environment"),
        pytest.param("the last of many", "time", marks=pytest.mark.slow),
        pytest.param("a tent", "environment", marks=pytest.mark.slow),
        pytest.param("an arch", "integral", marks=pytest.mark.slow),
    ],
)
def test_a_brief_kill_is_not_missed_however_it_is_timed(window, clock):
    """Half die near 3.3217, in time or in a quantity that equals the time."""
    (shape, area), width = WINDOWS[window], 0.006
    read = lambda c: {"time": c.t, "environment": c.env["T"], "integral": c.integrals["N"]}[clock]
    hazard = lambda x, c: np.log(2) * shape((read(c) - 3.3217) / width) / (area * width)
    model = spm.Model(
        {"pests": spm.Population(mortality=hazard, initial=1), "others": spm.Population()},
        [spm.Inflow("others", 1)],
        {"N": spm.Integral("others")},
        {"T": spm.ODE(lambda c: 1.0, initial=0.0)},
    )
    assert spm.solve(model, {}, [0, 10]).total("pests")[-1] == pytest.approx(0.5, rel=1e-3)


def test_a_fast_start_does_not_set_the_step_of_the_whole_run():
    """y' = -y^2 from 1e7 is 1 / (t + 1e-7), and its derivative in the rate -t y^2."""
    crowding = lambda x, c: c.p["k"] * c.integrals["n"]
    model = spm.Model(
        {"all": spm.Population(mortality=crowding, initial=1e7)}, [], {"n": spm.Integral("all")}
    )
    sol = spm.solve(model, {"k": 1.0}, [0, 1, 100])
    np.testing.assert_allclose(sol.total()[1:], [1, 0.01], 1e-4)
    assert sol.dt > 0.01 and "in places" in repr(sol)
    last = lambda k: spm.solve(model, {"k": k}, [0, 1, 100], sol.scheme, sol.dt).total()[-1]
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(last))(1.0), [0.01, -0.01], 1e-4)


def test_chaos_is_reported_with_the_error_reached():
    lorenz = {
        "x": spm.ODE(lambda c: 10 * (c.env["y"] - c.env["x"]), 1),
        "y": spm.ODE(lambda c: c.env["x"] * (28 - c.env["z"]) - c.env["y"], 1),
        "z": spm.ODE(lambda c: c.env["x"] * c.env["y"] - 8 / 3 * c.env["z"], 20),
    }
    with pytest.warns(spm.AccuracyWarning, match="above rtol = 0.001. The cause is the step"):
        sol = spm.solve(spm.Model({}, environment=lorenz), {}, np.linspace(0, 80, 9))
    assert sol.error > 0.1


def test_times_that_float32_rounds_away_are_reported():
    days = 2_460_000 + np.arange(49) / 24
    light = spm.Forcing(days, np.maximum(np.sin(2 * np.pi * np.arange(49) / 24), 0))
    births = spm.Birth("algae", lambda x, c: 3 * c.p["light"](c.t))
    model = spm.Model({"algae": spm.Population(initial=1.0)}, [births])
    with double_precision(False):
        with pytest.warns(spm.AccuracyWarning, match="float64"):
            spm.solve(model, {"light": light}, days)
        with pytest.warns(spm.AccuracyWarning, match="float64"):
            spm.solve(model, {"light": light}, days, spm.Cohort(), 0.01)


def test_an_initial_density_without_a_total_is_refused():
    with pytest.raises(spm.ModelError, match="no finite total"):
        spm.solve(
            spm.Model({"fish": spm.Population({"age": (0, np.inf)}, 1, initial=1)}), {}, [0, 1]
        )


@pytest.mark.slow
def test_a_costly_scheme_is_given_up_where_another_has_an_answer(monkeypatch):
    """Under the Courant limit this run would need over 100,000 steps."""
    runs, run = [], Job.run
    monkeypatch.setattr(Job, "run", lambda job, method: runs.append(run(job, method)) or runs[-1])
    for budget in "_CHEAP", "_TRIAL", "MOST_WORK":
        monkeypatch.setattr(search, budget, 1e3)
    fish = spm.Population(
        {"w": (1e-4, 1)}, lambda x, c: 50 * x**0.5 * (1 - x), 0.5, diffusion=1e-12
    )
    with pytest.warns(spm.AccuracyWarning, match="The cause is the grid"):
        sol = spm.solve(spm.Model({"fish": fish}, [spm.Inflow("fish", 1)]), {}, [0, 20], rtol=1e-6)
    [explicit] = [each for each in runs if not each.method.scheme.implicit]
    assert explicit is runs[-1] and explicit.steps < 5000
    assert sol.total()[-1] == pytest.approx(-2 * np.expm1(-10), rel=1e-5)
