"""Equilibria, their eigenvalues, and evolution.

Reference values that are not worked out here come from experiments/analysis/derivations.py.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DAPHNIA, DAPHNIA_PARAMS
from scipy.optimize import newton

import spmjax as spm


def _eating(c):
    return c.p["a"] * c.env["R"]


# The attack rate a costs a mortality of 1 + a², so R = a + 1 / a, which is least at a = 1.
CHEMOSTAT = spm.Model(
    {"consumers": spm.Population(mortality=lambda x, c: 1 + c.p["a"] ** 2)},
    [spm.Birth("consumers", lambda x, c: _eating(c))],
    {"N": spm.Integral("consumers")},
    {"R": spm.ODE(lambda c: 10 - c.env["R"] - _eating(c) * c.integrals["N"], 10)},
)


def test_unit_daphnia():
    rest = spm.equilibrium(DAPHNIA, DAPHNIA_PARAMS)
    food, total = rest.env["food"], rest.total("daphnia")
    found = [food, total, rest.integrals["biomass"]]
    np.testing.assert_allclose(found, [1.15522276935, 2.66391082653, 1.29807734794], rtol=1e-10)
    assert rest.ok and rest.residual < 1e-10 and "food: 1.15522" in repr(rest)
    # The density is infinite at the size f, and the number above x is (1 - x / f)^mu.
    f, edges = float(food / (1 + food)), np.array([0, 0.2, 0.53, 1])
    above = float(total) * np.maximum(1 - edges / f, 0) ** 0.1
    np.testing.assert_allclose(rest.counts("daphnia", edges), -np.diff(above), rtol=1e-6)

    # Food, number, biomass and area obey four closed equations.
    _, biomass, area = total, rest.integrals["biomass"], rest.integrals["area"]
    slope = 1 / (1 + food) ** 2
    jacobian = [
        [0.5 - food / 3 - slope * area, 0, 0, -f],
        [0.75 * slope * area, -0.1, 0, 0.75 * f],
        [slope * total, f, -1.1, 0],
        [2 * slope * biomass, 0, 2 * f, -2.1],
    ]
    leading = max(np.linalg.eigvals(np.array(jacobian)), key=lambda z: (z.real, z.imag))
    np.testing.assert_allclose(rest.eigenvalues(2), [leading, leading.conjugate()], rtol=1e-5)
    assert rest.stable


@pytest.mark.slow
def test_unit_daphnia_gradient():
    slopes = jax.grad(lambda p: spm.equilibrium(DAPHNIA, p).integrals["biomass"])(DAPHNIA_PARAMS)
    np.testing.assert_allclose([slopes["a"], slopes["mu"]], [0.68907998, -5.26589505], rtol=1e-8)


@pytest.mark.slow
def test_a_yield_curve_falls_to_zero_past_collapse():
    # A logistic stock of 1e6 (1 - F) yields 1e6 F (1 - F), and predators need 4e5 of it.
    deaths = lambda x, c: c.p["F"] + c.integrals["N"] / 1e6 + c.env["P"]
    model = spm.Model(
        {"fish": spm.Population(mortality=deaths)},
        [spm.Birth("fish", 1)],
        {"N": spm.Integral("fish")},
        {"P": spm.ODE(lambda c: c.env["P"] * (c.integrals["N"] / 4e5 - 1), 1)},
    )
    catch = lambda F: F * spm.equilibrium(model, {"F": F}, extinct=True).total()
    found = jax.vmap(jax.value_and_grad(catch))(jnp.array([0.5, 0.8, 1.0, 1.5]))
    np.testing.assert_allclose(found[0], [2e5, 1.6e5, 0, 0], rtol=1e-9, atol=1e-6)
    np.testing.assert_allclose(found[1][np.array([0, 1, 3])], [4e5, -6e5, 0], rtol=1e-9)


def test_extinction_is_no_answer_for_those_who_grow_without_bound():
    model = spm.Model(
        {"all": spm.Population(mortality=1)}, [spm.Birth("all", lambda x, c: c.p["b"])]
    )
    assert spm.equilibrium(model, {"b": 0.5}, extinct=True).stable
    with pytest.warns(spm.AccuracyWarning, match="No equilibrium"):
        assert np.isnan(spm.equilibrium(model, {"b": 2.0}, extinct=True).total())


def test_a_batch_under_jit_with_one_extinct_member():
    def resource(a):
        rest = spm.equilibrium(CHEMOSTAT, {"a": a})
        return rest.env["R"], rest.status

    found, status = jax.jit(jax.vmap(resource))(np.array([2.0, 0.5, 20.0]))
    np.testing.assert_allclose(found, [2.5, 2.5, np.nan])
    assert list(status) == [0, 0, spm.Status.EXTINCT]


@pytest.mark.slow
def test_a_batch_of_equilibria_on_grids_with_one_past_washout():
    """Batched triangular solves once left all of XLA's threads waiting for each other here."""
    model, params = spm.models.chemostat()
    nutrient = lambda D: spm.equilibrium(model, params | {"D": D}).env["nutrient"]
    dilutions = np.array([0.05, 0.5, 1.0, 1.55])
    found = jax.jit(jax.vmap(nutrient))(dilutions)
    # Cells grow at 1.7941 R / (1 + R), with the rate that `steep_division` derives, which equals D.
    np.testing.assert_allclose(found[:3], (dilutions / (1.794064 - dilutions))[:3], rtol=1e-3)
    assert np.isnan(found[3])


def test_extinction_is_given_only_when_asked_for():
    doomed = DAPHNIA_PARAMS | {"mu": 2.0}
    with pytest.warns(spm.AccuracyWarning, match="extinct"):
        rest = spm.equilibrium(DAPHNIA, doomed)
    assert not rest.ok and np.isnan(rest.env["food"])
    with pytest.raises(spm.SolverError, match="extinct"):
        rest.eigenvalues()
    empty = spm.equilibrium(DAPHNIA, DAPHNIA_PARAMS, {"daphnia": 0})
    assert empty.ok and empty.total() == 0 and empty.env["food"] == pytest.approx(3)
    assert not empty.stable


@pytest.mark.slow
def test_a_delay_that_depends_on_the_population():
    # Juveniles grow at g = 1 / (1 + A) through a stage of length 1, and become adults A.
    adults = lambda c: c.integrals["A"]
    juveniles = spm.Population({"size": (0, 1)}, lambda x, c: 1 / (1 + adults(c)), 0.5)
    model = spm.Model(
        {"juveniles": juveniles, "adults": spm.Population(mortality=1)},
        [spm.Outflow("juveniles", "size", "adults"), spm.Birth("adults", np.exp(2), "juveniles")],
        {"A": spm.Integral("adults")},
    )
    rest = spm.equilibrium(model, {})
    assert rest.total("adults") == pytest.approx(3, rel=1e-10)

    def characteristic(z):
        lag = np.exp(-4 * z)
        return z + 1 - lag + 3 / 4 * (1 - lag) * (1 + 0.5 / z)

    found = rest.eigenvalues(4)
    assert len(found) == 4
    np.testing.assert_allclose(found, [newton(characteristic, z) for z in found], rtol=1e-6)


def test_compartments_keep_their_total_and_the_disease():
    infection = lambda x, c: c.p["beta"] * c.integrals["I"]
    model = spm.Model(
        {"well": spm.Population(initial=1e6 - 1), "ill": spm.Population(initial=1)},
        [spm.Jump("well", infection, to="ill"), spm.Jump("ill", 0.5, to="well")],
        {"I": spm.Integral("ill")},
    )
    rest = spm.equilibrium(model, {"beta": 2e-6})
    np.testing.assert_allclose([rest.total("well"), rest.total("ill")], [2.5e5, 7.5e5])
    np.testing.assert_allclose(rest.eigenvalues(), [-1.5])
    (point,) = spm.continuation(model, {"beta": 2e-6}, "beta", (1e-7, 3e-6)).points
    assert (point.kind, point.invader) == ("branch", "I")
    assert point.value == pytest.approx(5e-7, rel=1e-6)


@pytest.mark.slow
def test_a_total_that_equations_conserve():
    flux = lambda c: c.p["a"] * c.env["searching"] - 4 * c.env["handling"]
    odes = {"searching": spm.ODE(lambda c: -flux(c), 10), "handling": spm.ODE(flux, 0)}
    rest = spm.equilibrium(spm.Model({}, environment=odes), {"a": 1})
    np.testing.assert_allclose([rest.env["searching"], rest.env["handling"]], [8, 2])
    np.testing.assert_allclose(rest.eigenvalues(), [-5])


@pytest.mark.slow
def test_singular_strategy():
    assert spm.invasion_fitness(CHEMOSTAT, {"a": 2}, {"a": 1}) == pytest.approx(0.5)
    assert spm.selection_gradient(CHEMOSTAT, {"a": 2}, "a") == pytest.approx(-1.5)
    strategy = spm.singular_strategy(CHEMOSTAT, {"a": 2}, "a")
    assert strategy.traits["a"] == pytest.approx(1) and strategy.kind == "continuously stable"
    np.testing.assert_allclose([strategy.curvature, strategy.jacobian], -2, rtol=1e-6)
    with pytest.raises(spm.ModelError, match="never reads"):
        spm.invasion_fitness(CHEMOSTAT, {"a": 2}, {"b": 1})


def test_mistakes_are_named():
    with pytest.raises(spm.ModelError, match="Did you mean 'food'"):
        spm.equilibrium(DAPHNIA, DAPHNIA_PARAMS, {"fod": 1})
    seasonal = DAPHNIA.replace_population("daphnia", mortality=lambda x, c: jnp.sin(c.t) ** 2)
    with pytest.raises(spm.ModelError, match="reads c.t"):
        spm.equilibrium(seasonal, DAPHNIA_PARAMS)
