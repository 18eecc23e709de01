"""Cohorts in awkward units, in single precision, and with rates that are steep at a bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import spmjax as spm
from spmjax import Cohort


def single(**params):
    return {name: np.float32(value) for name, value in params.items()}


# Recruits grow at 1, die at 1 past a size m, and leave at 2, in units that are parameters too.
def scaled_model(size):
    fish = spm.Population(
        {"x": (0, 2 * size)},
        growth=lambda x, c: size / c.p["time"],
        mortality=lambda x, c: (x > c.p["m"]) / c.p["time"],
    )
    return spm.Model({"fish": fish}, [spm.Inflow("fish", lambda c: c.p["number"] / c.p["time"])])


@pytest.mark.slow
@pytest.mark.parametrize(("size", "time", "number"), [(1e-15, 1e-6, 1e12), (1e12, 1e9, 1e-15)])
def test_any_units_in_single_precision(size, time, number):
    model = scaled_model(size)

    def total(m):
        params = single(time=time, number=number) | {"m": m * np.float32(size)}
        sol = spm.solve(model, params, [0, 3 * time], Cohort(64), 0.04 * time)
        return sol.total()[-1] / np.float32(number)

    value, slope = jax.value_and_grad(total)(np.float32(0.7))
    assert value == pytest.approx(1.7 - np.exp(-1.3), rel=1e-4)
    assert slope == pytest.approx(1 - np.exp(-1.3), rel=2e-2)


def test_changes_below_the_rounding_of_single_precision_add_up():
    fish = spm.Population({"x": (0, 100)}, 1e-3, 1e-5, lambda x, c: jnp.exp(-((x - 50) ** 2)))
    model = spm.Model({"fish": fish}, environment={"salt": spm.ODE(lambda c: c.p["rise"], 35)})
    sol = spm.solve(model, single(rise=1e-3), [0, 5], Cohort(8), 1e-3)
    assert sol.total().dtype == np.float32
    assert np.diff(sol.mean())[0] == pytest.approx(5e-3, rel=5e-3)
    assert np.diff(sol.env["salt"])[0] == pytest.approx(5e-3, rel=5e-3)
    assert 1 - sol.total()[1] / sol.total()[0] == pytest.approx(5e-5, rel=2e-2)


@pytest.mark.slow
def test_rates_with_an_infinite_slope_at_birth_have_finite_derivatives():
    fish = spm.Population({"w": (0, 10)}, lambda w, c: c.p["a"] * w ** (2 / 3) + 0.1, 0.2)
    flows = [spm.Inflow("fish", 1), spm.Birth("fish", lambda w, c: 0.1 * jnp.sqrt(w))]
    model = spm.Model({"fish": fish}, flows, {"gills": spm.Integral("fish", lambda w, c: w**0.8)})
    gills = lambda a: spm.solve(model, {"a": a}, [0, 3], Cohort(64), 0.05).integrals["gills"][-1]
    with_slope = jax.jit(lambda a: jax.jvp(gills, (a,), (1.0,)))
    difference = float(with_slope(0.5001)[0] - with_slope(0.4999)[0]) / 2e-4
    assert with_slope(0.5)[1] == pytest.approx(difference, rel=1e-6)


def test_a_spectrum_over_ten_decades():
    # Nearly all individuals are tiny and nearly all the mass is in the largest.
    plankton = spm.Population({"w": (1e-6, 1e4)}, growth=lambda w, c: w, mortality=0.9)
    model = spm.Model({"all": plankton}, [spm.Inflow("all", 1)])
    sol = spm.solve(model, {}, [0, 22], Cohort(), 0.1)
    assert (sol.total() * sol.mean())[-1] == pytest.approx(1e-5 * np.expm1(2.2), rel=1e-4)
    w = np.asarray(sol.centres()).reshape(-1, 200)[-1]
    exact = (w / 1e-6) ** -0.9 / w
    np.testing.assert_allclose(sol.density()[-1][w < 1e3], exact[w < 1e3], rtol=0.1)


def weibull(oldest, **changes):
    hazard = lambda a, c: c.p["shape"] * a ** (c.p["shape"] - 1)
    ages = spm.Population({"age": (0, oldest)}, 1, hazard, **changes)
    return spm.Model({"all": ages}, [spm.Inflow("all", 1)])


def recruits_alive(shape):
    return quad(lambda a: np.exp(-(a**shape)), 0, 4)[0]


def test_a_hazard_that_is_infinite_at_birth_at_the_defaults():
    model = weibull(10)
    for shape in 0.5, 0.3, 1.5:
        total = spm.solve(model, {"shape": shape}, [0, 4]).check().total()[-1]
        assert total == pytest.approx(recruits_alive(shape), rel=1e-3)


@pytest.mark.slow
def test_that_hazard_for_a_sharp_cohort_and_its_derivative():
    model = weibull(np.inf, initial=spm.Points(0))
    total = lambda shape: spm.solve(model, {"shape": shape}, [0, 4], Cohort(64), 0.05).total()[-1]
    exact = lambda shape: recruits_alive(shape) + np.exp(-(4**shape))
    value, slope = jax.value_and_grad(total)(0.4)
    assert value == pytest.approx(exact(0.4), rel=1e-3)
    assert slope == pytest.approx((exact(0.401) - exact(0.399)) / 0.002, rel=1e-2)
