"""An environment that runs out, saturates or relaxes quickly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spmjax as spm

HOURS = np.arange(25.0)


def monod(c):
    free = c.env["S"] - c.p["floor"]
    return 0.7 * free / (c.p["K"] + free)


CULTURE = spm.Model(
    {
        "cells": spm.Population(
            mortality=lambda x, c: c.p["D"], initial=lambda x, c: c.p["S0"] / 200
        )
    },
    [spm.Birth("cells", lambda x, c: monod(c))],
    {"N": spm.Integral("cells")},
    {
        "S": spm.ODE(
            lambda c: c.p["D"] * (c.p["S0"] - c.env["S"]) - 2 * c.integrals["N"] * monod(c),
            initial=lambda c: c.p["S0"],
        )
    },
)
BATCH = {"K": 1e-5, "S0": 2.0, "D": 0.0, "floor": 0.0}


def reference(p):
    def rates(t, y):
        growth = 0.7 * (y[1] - p["floor"]) / (p["K"] + y[1] - p["floor"]) * y[0]
        return [growth - p["D"] * y[0], p["D"] * (p["S0"] - y[1]) - 2 * growth]

    start, atol = [p["S0"] / 200, p["S0"]], 1e-14 * p["S0"]
    return solve_ivp(rates, [0, 24], start, "Radau", HOURS, rtol=1e-10, atol=atol).y


@pytest.mark.parametrize(
    "changes",
    [{}, {"K": 1e-17, "S0": 2e-12}, {"floor": 0.5}, {"D": 0.2}, {"D": 0.2, "floor": 0.5}],
    ids=["batch", "small units", "floor", "chemostat", "chemostat with a floor"],
)
def test_a_nutrient_stops_where_its_uptake_does(changes):
    params = BATCH | changes
    sol, (cells, sugar) = spm.solve(CULTURE, params, HOURS), reference(params)
    np.testing.assert_allclose(sol.total(), cells, 1e-3)
    np.testing.assert_allclose(sol.env["S"], sugar, atol=1e-3 * params["S0"])
    assert sol.env["S"].min() >= params["floor"] * (1 - 1e-12)
    assert sol.dt > 1e-3


def test_an_explicit_step_past_zero_is_a_failure_and_not_a_number():
    with pytest.warns(spm.AccuracyWarning, match="stability limit"):
        sol = spm.solve(CULTURE, BATCH, HOURS, spm.Cohort(), 0.1)
    assert sol.status & spm.Status.STIFF and np.isnan(sol.total()[-1])
    assert spm.solve(CULTURE, BATCH, HOURS, dt=0.05).total()[-1] == pytest.approx(1.01, rel=1e-3)


def test_the_yield_has_its_derivative():
    scheme = spm.ImplicitEnvironment(spm.Cohort())
    last = lambda S0: spm.solve(CULTURE, BATCH | {"S0": S0}, [0, 12], scheme, 0.02).total()[-1]
    assert jax.jit(jax.grad(last))(2.0) == pytest.approx(0.505, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("diffusion", [0, 1e-4])
def test_uptake_inside_an_integral_keeps_mass_in_balance(diffusion):
    growth = lambda x, c: x * (3 - x) * c.env["S"] / (1e-6 + c.env["S"])
    cells = spm.Population(
        {"x": (0, 3)}, growth, 0, lambda x, c: jnp.exp(-20 * (x - 1) ** 2), diffusion
    )
    integrals = {"uptake": spm.Integral("u", growth), "mass": spm.Integral("u", lambda x, c: x)}
    food = {"S": spm.ODE(lambda c: -c.integrals["uptake"], 0.3)}
    sol = spm.solve(spm.Model({"u": cells}, [], integrals, food), {}, np.arange(4.0))
    mass = sol.integrals["mass"]
    np.testing.assert_allclose(mass + sol.env["S"], mass[0] + 0.3, 1e-3)
    assert 0 <= sol.env["S"][-1] < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("uptake", [jnp.sqrt, lambda S: jnp.where(S > 0, 0.7, 0)])
def test_a_nutrient_that_is_gone_in_a_finite_time(uptake):
    births = spm.Birth("cells", lambda x, c: uptake(c.env["S"]))
    sugar = spm.ODE(lambda c: -2 * c.integrals["N"] * uptake(c.env["S"]), 2.0)
    sol = spm.solve(CULTURE.replace(flows=[births], environment={"S": sugar}), BATCH, HOURS)
    assert sol.total()[-1] == pytest.approx(1.01, rel=1e-3) and sol.env["S"].min() >= 0


def test_a_nutrient_that_is_written_as_a_compartment():
    uptake = lambda x, c: 0.7 * c.integrals["N"] / (1e-5 + c.integrals["S"])
    model = spm.Model(
        {"cells": spm.Population(initial=0.01), "sugar": spm.Population(initial=1)},
        [spm.Jump("sugar", uptake, to="cells")],
        {"N": spm.Integral("cells"), "S": spm.Integral("sugar")},
    )
    exact = np.minimum(0.01 * np.exp(0.7 * HOURS), 1.01)
    np.testing.assert_allclose(spm.solve(model, {}, HOURS).total("cells"), exact, 1e-3)
