"""Singular, narrow and oddly scaled rates, which an analysis must resolve or own up to."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import gamma

import spmjax as spm


def ageing(mortality, fecundity, oldest=np.inf):
    population = spm.Population({"age": (0, oldest)}, 1, mortality)
    return spm.Model({"all": population}, [spm.Birth("all", fecundity)])


WEIBULL = ageing(
    lambda a, c: c.p["k"] / c.p["unit"] * (a / c.p["unit"]) ** (c.p["k"] - 1),
    lambda a, c: 2 / c.p["unit"],
)


@pytest.mark.parametrize("unit", [1e-15, 1, 1e12])
@pytest.mark.parametrize("k", [0.2, 0.5, 3])
def test_a_weibull_hazard_in_any_units(k, unit):
    lotka = lambda r: 2 * quad(lambda z: np.exp(z - r * np.exp(z) - np.exp(k * z)), -40, 6)[0] - 1
    found = spm.growth_rate(WEIBULL, {"k": k, "unit": unit})
    assert found * unit == pytest.approx(brentq(lotka, 0.3, 3), rel=1e-6)


def test_a_singularity_at_maturity_is_resolved_or_reported():
    burst = lambda a, c: jnp.where(a > 2, (a - 2) ** (c.p["k"] - 1), 0)
    model = ageing(1, burst)
    assert spm.r0(model, {"k": 0.5}) == pytest.approx(np.exp(-2) * gamma(0.5), rel=1e-6)
    with pytest.warns(spm.AccuracyWarning, match="relative error of about.*rounding"):
        found = spm.r0(model, {"k": 0.15})
    assert found == pytest.approx(np.exp(-2) * gamma(0.15), rel=2e-2)


def test_narrow_peaks_in_fecundity_and_in_mortality():
    deaths = lambda a, c: 0.2 + c.p["kill"] / (4e-3 * jnp.cosh((a - 2.3) / 2e-3) ** 2)
    young = lambda a, c: c.p["floor"] + 10 * norm.pdf(a, 5, c.p["sd"])
    model = ageing(deaths, young, 50)
    for floor, sd in (0.1, 0.05), (0.1, 1e-6), (0, 1e-4):
        exact = 10 * np.exp(-1 + 0.02 * sd**2) + 5 * floor * (1 - np.exp(-10))
        assert spm.r0(model, {"floor": floor, "sd": sd, "kill": 0}) == pytest.approx(exact, 1e-7)
    found = spm.r0(model, {"floor": 0, "sd": 1e-3, "kill": 0.7})
    assert found == pytest.approx(10 * np.exp(-1.7), rel=1e-6)


@pytest.mark.parametrize(
    "window",
    [
        lambda a, c: jnp.sum(np.array([1, -1]) * jax.nn.sigmoid((a - c.p["ends"]) / 1e-3)),
        lambda a, c: jnp.argmax(np.array([0, 1, 2]) * a - np.array([0, 5, 10.04])) % 2 + 0 * a,
    ],
    ids=["sum of sigmoids", "argmax"],
)
def test_a_narrow_window_made_of_monotone_parts(window):
    model = ageing(0.2, lambda a, c: 1 + jnp.vectorize(lambda a: window(a, c))(a))
    exact = 5 + 5 * (np.exp(-0.2 * 5) - np.exp(-0.2 * 5.04))
    assert spm.r0(model, {"ends": np.array([5, 5.04])}) == pytest.approx(exact, rel=1e-7)


def test_a_steep_monotone_rate_wherever_it_falls_on_a_panel():
    model = ageing(0.2, lambda a, c: 1 + jax.nn.sigmoid((a - c.p["m"]) / 1e-5))
    ages = np.linspace(0.01, 20, 1000)
    found = jax.vmap(lambda m: spm.r0(model, {"m": m}))(ages)
    np.testing.assert_allclose(found, 5 + 5 * np.exp(-0.2 * ages), rtol=1e-7)


# Nobody reaches the threshold, but its square has paths searched for crossings at many points.
@pytest.mark.parametrize("fecundity", [1, lambda x, c: x**2 < 900], ids=["nodes", "probes"])
def test_a_steep_rise_in_growth_wherever_it_falls_on_a_panel(fecundity):
    # At the speed 1 + 2 sigmoid((x - m) / w), the size 20 is reached at the age below.
    growth = lambda x, c: 1 + 2 * jax.nn.sigmoid((x - c.p["m"]) / 3e-5)
    population = spm.Population({"size": (0, 20)}, growth)
    model = spm.Model({"all": population}, [spm.Birth("all", fecundity)])
    sizes = np.linspace(0.5, 10, 200)
    ages = sizes + (20 - sizes) / 3 - 2e-5 * np.log(3)
    np.testing.assert_allclose(jax.vmap(lambda m: spm.r0(model, {"m": m}))(sizes), ages, rtol=1e-6)


@pytest.mark.slow
def test_unbounded_axes_that_start_at_rest():
    # After age 1 the store is (a - 1)^1.5 / 1.5, and the damage (a - 1)^2.5 / 3.75.
    growth = lambda x, c: (1, c.p["unit"] * jnp.maximum(x[0] - 1, 0) ** 0.5, x[1])
    axes = dict.fromkeys(["age", "store", "damage"], (0, np.inf))
    model = spm.Model(
        {"all": spm.Population(axes, growth, 0.2)},
        [spm.Birth("all", lambda x, c: x[2] / c.p["unit"])],
    )
    exact = brentq(lambda s: np.exp(-s) * gamma(3.5) / 3.75 - s**3.5, 0.1, 2) - 0.2
    for unit in 1, 1e-15, 1e12:
        assert spm.growth_rate(model, {"unit": unit}) == pytest.approx(exact, rel=1e-7)


def test_an_axis_at_rest_that_starts_to_move_where_two_switches_coincide():
    # After the age m the store is (a - m)^2 / 2, so exp(-s m) = s^3 with s = r + 0.2.
    growth = lambda x, c: (1, jnp.maximum(x[0] - c.p["m"], 0))
    axes = dict.fromkeys(["age", "store"], (0, np.inf))
    births = spm.Birth("all", lambda x, c: x[1])
    model = spm.Model({"all": spm.Population(axes, growth, 0.2)}, [births])
    for m in [1, 0.1, 0.3, 2.7, *np.random.default_rng(0).uniform(0.1, 5, 20)]:
        exact = brentq(lambda s, m=m: np.exp(-s * m) - s**3, 0.1, 2) - 0.2
        assert spm.growth_rate(model, {"m": m}) == pytest.approx(exact, rel=1e-7)


@pytest.mark.slow
def test_a_failure_is_not_taken_for_barrenness():
    model = ageing(lambda a, c: jnp.sqrt(1 - a), lambda a, c: 5.0 * (a > 2))
    with pytest.raises(spm.SolverError, match="NaN or infinite"):
        spm.growth_rate(model, {})


@pytest.mark.slow
def test_eigenvalues_beside_a_singular_hazard():
    # The hazard only thins the newborns, so adults obey A' = b A(t - 1) / (1 + A(t - 1)) - A.
    young = spm.Population({"age": (0, 1)}, 1, lambda a, c: 0.3 * a**-0.7)
    births = spm.Birth("adults", lambda x, c: 4 * np.e / (1 + c.integrals["A"]), "young")
    model = spm.Model(
        {"young": young, "adults": spm.Population(mortality=1)},
        [spm.Outflow("young", "age", "adults"), births],
        {"A": spm.Integral("adults")},
    )
    rest = spm.equilibrium(model, {})
    assert rest.total("adults") == pytest.approx(3, rel=1e-7)
    leading = brentq(lambda z: z + 1 - np.exp(-z) / 4, -1, 0)
    assert rest.eigenvalues(1)[0] == pytest.approx(leading, rel=1e-4)


@pytest.mark.slow
def test_a_grid_moves_to_where_individuals_live():
    cells = spm.Population({"size": (0, 1e4)}, 1)
    model = spm.Model({"cells": cells}, [spm.Division("cells", lambda x, c: c.p["b"])])
    stable = spm.stable_distribution(model, {"b": 1})
    np.testing.assert_allclose([stable.mean(), stable.std()], [1, 3**-0.5], rtol=1e-3)
    assert stable.error < 1e-3
    mean = lambda b, scheme: spm.stable_distribution(model, {"b": b}, scheme).mean()
    assert jax.jit(mean, static_argnums=1)(1.0, stable.scheme) == pytest.approx(stable.mean())
    assert np.isnan(jax.jit(mean, static_argnums=1)(1.0, None))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-15, 1e12])
def test_a_grid_on_an_unbounded_axis_in_any_units(unit):
    population = spm.Population({"size": (0, np.inf)}, unit, 0.2)
    model = spm.Model({"all": population}, [spm.Birth("all", 1, at=lambda x, c: x / 4)])
    stable = spm.stable_distribution(model, {})
    np.testing.assert_allclose([stable.growth_rate, stable.mean() / unit], [0.8, 4 / 3], rtol=1e-3)


@pytest.mark.slow
def test_a_grid_finds_a_peak_between_its_centres():
    model = ageing(0.2, lambda a, c: 0.1 + 10 * norm.pdf(a, 5.03, 0.004), 50)
    born = spm.Birth("all", model.flows[0].rate, at=spm.Spread(lambda y, x, c: 1.0 * (y < 1)))
    exact = 10 * np.exp(-0.2 * 5.03) * np.expm1(0.2) / 0.2 + 0.5
    assert spm.r0(model.replace(flows=[born]), {}) == pytest.approx(exact, rel=1e-3)


# The number N and the total size M obey N' = M and M' = g N, so the growth rate is sqrt(g).
LINEAR = spm.Model(
    {"cells": spm.Population({"size": (0, 8)}, lambda x, c: c.p["g"])},
    [spm.Division("cells", lambda x, c: x)],
)


def test_a_traced_growth_rate_is_accurate_or_warns_once_or_is_nan():
    rates = jax.jit(jax.vmap(lambda g: spm.growth_rate(LINEAR, {"g": g})))

    def errors_and_warnings(g):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            errors = abs(np.asarray(rates(np.array(g))) / np.sqrt(g) - 1)
            jax.effects_barrier()
        return errors, [str(each.message) for each in caught]

    errors, messages = errors_and_warnings([0.1, 0.3, 1.0])
    assert errors.max() < 1e-3 and not messages
    errors, (message,) = errors_and_warnings([0.01, 0.03, 1.0])
    assert 1e-3 < errors.max() < 0.02 and "above rtol" in message
    # At these the cells are wider than the distribution, and the two grids nearly agree by chance.
    assert np.isnan(errors_and_warnings([7e-4, 8e-4, 1e-3])[0]).all()
    assert "callback" not in jax.export.export(rates)(np.ones(3)).mlir_module()


@pytest.mark.slow
def test_rtol_decides_how_far_a_grid_is_refined():
    rough, fine = (spm.stable_distribution(LINEAR, {"g": 0.03}, rtol=r) for r in (0.02, 1e-4))
    assert 1e-3 < rough.error < 0.02 and fine.error < 1e-4
    assert fine.growth_rate == pytest.approx(0.03**0.5, rel=1e-4)
    assert spm.growth_rate(LINEAR, {"g": 1e-3}, rtol=1e-5) == pytest.approx(1e-3**0.5, rel=1e-5)


@pytest.mark.parametrize("rtol", [0, -1e-3, 2, "tight"])
def test_a_tolerance_that_means_nothing_is_refused(rtol):
    with pytest.raises(spm.SolverError, match="rtol must be"):
        spm.r0(LINEAR, {"g": 1}, rtol=rtol)


def test_an_equilibrium_in_any_units():
    food = lambda c: c.env["food"] / c.p["unit"]
    model = spm.Model(
        {
            "all": spm.Population(
                mortality=lambda x, c: 1 + (c.integrals["mass"] / c.p["unit"]) ** 2
            )
        },
        [spm.Inflow("all", lambda c: 5 * food(c))],
        {"mass": spm.Integral("all", lambda x, c: c.p["unit"])},
        {"food": spm.ODE(lambda c: c.p["unit"] * (10 - food(c) - food(c) ** 3), 0)},
    )
    for unit in 1e-15, 1, 1e12:
        rest = spm.equilibrium(model, {"unit": unit})
        np.testing.assert_allclose([rest.total(), rest.env["food"] / unit], 2, rtol=1e-8)
