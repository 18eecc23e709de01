"""Growth of populations that are entered at points.

Reference values that are not worked out here come from experiments/analysis/derivations.py.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, newton

import spmjax as spm
from spmjax._analysis.renewal.individual import Individual
from spmjax._analysis.renewal.lives import Start, follow
from spmjax._analysis.resolution import Resolution, ResolvedSystem


def _fecundity(a, c):
    return jnp.where(a > c.p["Aj"], c.p["beta0"] * jnp.exp(-c.p["beta1"] * (a - c.p["Aj"])), 0)


MEDFLY = spm.Model(
    {
        "flies": spm.Population(
            {"age": (0, np.inf)},
            growth=1,
            mortality=lambda a, c: c.p["mu0"] * jnp.exp(c.p["mu1"] * a),
            breaks={"age": [11.0]},  # It coincides with Aj, and must not hide its derivative.
        )
    },
    [spm.Birth("flies", _fecundity)],
)
FLY = {"beta0": 47.0, "beta1": 0.04, "Aj": 11.0, "mu0": 0.00095, "mu1": 0.0581}
R = 0.419056619994


def present(a, rate=R):
    return np.exp(-0.00095 / 0.0581 * np.expm1(0.0581 * a) - rate * a)


def offspring(start, rate=R, weight=lambda a: 1):
    births = lambda a: weight(a) * present(a, rate) * 47 * np.exp(-0.04 * (a - 11))
    return quad(births, max(start, 11), 200, epsrel=1e-12, complex_func=np.iscomplexobj(rate))[0]


@pytest.mark.slow
def test_medfly_growth_rates_and_derivatives_in_a_batch():
    def rate(beta0):
        return jax.value_and_grad(spm.growth_rate, 1)(MEDFLY, FLY | {"beta0": beta0})

    rates, slopes = jax.jit(jax.vmap(rate))(np.array([47, 1e-3, 1e6, 0]))
    assert rates[0] == pytest.approx(R, rel=1e-10)
    exact = [0.001615871107, -0.1645946379, -0.03198204618, -1.526365988, -0.01132524514]
    np.testing.assert_allclose([slopes[name][0] for name in FLY], exact, rtol=1e-8)
    for beta0, found in zip([1e-3, 1e6], rates[1:3], strict=True):
        assert beta0 / 47 * offspring(0, float(found)) == pytest.approx(1, rel=1e-9)
    assert np.isnan(rates[3])


@pytest.mark.slow
def test_medfly_stable_ages_and_reproductive_value():
    stable = spm.stable_distribution(MEDFLY, FLY)
    edges = [0, 0.3, 5, 11.5, 30, 200]
    shares = np.array([quad(present, *ends)[0] for ends in zip(edges, edges[1:], strict=False)])
    np.testing.assert_allclose(stable.counts("flies", edges), shares / shares.sum(), rtol=1e-6)
    ages = np.asarray(stable.centres())[::60]
    np.testing.assert_allclose(stable.density()[::60], present(ages) / shares.sum(), rtol=3e-4)
    values = [offspring(age) / present(age) for age in ages]
    np.testing.assert_allclose(stable.reproductive_value()[::60], values, rtol=3e-4)
    assert stable.to_pandas()["growth_rate"][0] == pytest.approx(R)


@pytest.mark.slow
def test_medfly_generation_time_and_gap():
    assert spm.generation_time(MEDFLY, FLY) == pytest.approx(offspring(0, R, lambda a: a), rel=1e-9)
    second = newton(lambda rate: offspring(0, rate) - 1, 0.39 + 0.5j)
    gap = jax.jvp(lambda b: spm.spectral_gap(MEDFLY, FLY | {"beta0": b}), (47.0,), (47.0,))
    slopes = [1 / offspring(0, rate, lambda a: a) for rate in (R, second)]
    np.testing.assert_allclose(gap, [R - second.real, (slopes[0] - slopes[1]).real], rtol=1e-5)


def test_no_root_raises_or_sets_the_status():
    with pytest.raises(spm.SolverError, match="nobody ever reproduces"):
        spm.generation_time(MEDFLY, FLY | {"beta0": 0.0})
    with pytest.warns(spm.AccuracyWarning, match="no root"):
        barren = spm.stable_distribution(MEDFLY, FLY | {"beta0": 0.0})
    assert not barren.ok and barren.status == spm.Status.NO_ROOT and np.isnan(barren.total())


@pytest.mark.parametrize("period", [None, 1])
def test_a_group_without_births_is_refused_before_any_search(period):
    stage = spm.Population({"age": (0, np.inf)}, 1, 0.1)
    model = spm.Model({"E": stage, "I": stage}, [spm.Jump("E", 0.5, to="I")])
    with pytest.raises(spm.SolverError, match="everyone moves one way"):
        spm.growth_rate(model, {}, period=period)


def test_a_life_is_followed_from_any_state():
    # Size falls short of 1 by (1 - x) exp(-t), so it reaches 0.9 after log(10 (1 - x)).
    fish = spm.Population({"size": (0, 0.9)}, lambda x, c: 1 - x, lambda x, c: c.p["mu"])

    def expectancy(x, mu):
        system = ResolvedSystem(spm.Model({"fish": fish}), {"mu": mu}, Resolution(), ({}, {}))
        return follow(system, [Start("fish", x[None])]).lives[0].outputs(0)[0]

    exact = lambda x, mu: (1 - (10 * (1 - x)) ** -mu) / mu
    found, wanted = (jax.jit(jax.value_and_grad(f, (0, 1)))(0.4, 0.3) for f in (expectancy, exact))
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(wanted), rtol=1e-9)


@pytest.mark.parametrize(
    ("mortality", "probed"),
    [
        (lambda a, c: jnp.where(a > 2, 1 / (1 + jnp.exp(-a)), jnp.sqrt(a)), False),
        (lambda a, c: 0.1 + 2 * (a / 3) ** 1.5, False),
        (lambda a, c: jnp.exp(-((a - 5) ** 2)), True),
        (lambda a, c: jnp.tanh(a) - jnp.tanh(a - 1), True),
        (lambda a, c: 1 + jnp.sin(a), True),
    ],
)
def test_only_a_rate_that_can_peak_is_probed(mortality, probed):
    model = spm.Model({"all": spm.Population({"age": (0, 9)}, 1, mortality)})
    assert Individual(ResolvedSystem(model, {}, Resolution(), ({}, {})), "all").may_peak() == probed


def _full_length(c):
    return 6.6 * 7e-6 * c.env["food"] / (1 + 7e-6 * c.env["food"])


def _eggs(length, c):
    full = _full_length(c)
    spare = jnp.where(length <= full, full, 1.5 * (full - length / 3))
    return jnp.where(length >= 2.5, 10 * spare * length**2 / 6.6**3, 0)


# It declares no break, and its sizes approach a kink.
WATER_FLEAS = spm.Model(
    {
        "fleas": spm.Population(
            {"length": (0.8, 6.6)},
            growth=lambda x, c: 0.17 * jnp.maximum(_full_length(c) - x, 0),
            mortality=lambda x, c: jnp.where(x > 3 * _full_length(c), jnp.inf, 0.1),
        )
    },
    [spm.Birth("fleas", _eggs)],
    environment={"food": spm.ODE(0, 1e5)},
)


@pytest.mark.parametrize(
    ("food", "r0", "rate"),
    [
        (1e5, 1.82880955, 0.0274566278),
        (2e5, 9.44086177, 0.1951534749),
        (1e6, 34.20867302, 0.4591821698),
    ],
)
def test_kooijman_metz(food, r0, rate):
    assert spm.r0(WATER_FLEAS, {}, env={"food": food}) == pytest.approx(r0, rel=1e-8)
    assert spm.growth_rate(WATER_FLEAS, {}, env={"food": food}) == pytest.approx(rate, rel=1e-8)


def test_critical_food_density():
    r0 = lambda food: spm.r0(WATER_FLEAS, {}, env={"food": food})
    assert r0(5e4) == 0
    assert brentq(lambda food: r0(food) - 1, 5e4, 2e5) == pytest.approx(92152.9512, rel=1e-9)


def test_stages_with_two_axes_have_exact_second_derivatives():
    # Larvae mature at size 2, and so at age log(2) / g, unless that age is over 50.
    larvae = spm.Population(
        {"age": (0, 50), "size": (1, 2)}, lambda x, c: (1, c.p["g"] * x[1]), 0.3
    )
    model = spm.Model(
        {"larvae": larvae, "adults": spm.Population(mortality=0.5)},
        [spm.Outflow("larvae", "size", "adults"), spm.Birth("adults", 4, to="larvae")],
    )
    curvature = jax.jit(jax.jacfwd(jax.jacfwd(lambda g: spm.r0(model, {"g": g}))))(1.0)
    k = 0.3 * np.log(2)  # R0 is 8 exp(-k / g).
    assert curvature == pytest.approx(8 * np.exp(-k) * k * (k - 2), rel=1e-8)


def test_sudden_death_at_a_nonlinear_threshold():
    mortality = lambda a, c: jnp.where(a**2 > c.p["limit"], jnp.inf, c.p["mu"])
    model = spm.Model({"all": spm.Population({"age": (0, 9)}, 1, mortality)}, [spm.Birth("all", 1)])
    r0 = jax.jit(jax.value_and_grad(lambda params: spm.r0(model, params)))
    value, slopes = r0({"limit": 4.0, "mu": 0.5})
    np.testing.assert_allclose([value, slopes["limit"]], [2 - 2 / np.e, 1 / (4 * np.e)])
    assert np.isnan(r0({"limit": 4.0, "mu": np.nan})[0])


def test_late_narrow_and_tabulated_fecundity_in_single_precision():
    def fecundity(a, c):
        table = jnp.interp(a, np.float32([2, 3, 5]), np.float32([0, 1, 0]))
        return c.p["b"] * (jnp.exp(-(((a - 20) / 0.3) ** 2)) + table)

    model = spm.Model(
        {"all": spm.Population({"age": (0, 1e6)}, 1, 0.1)}, [spm.Birth("all", fecundity)]
    )
    table = quad(lambda a: np.exp(-0.1 * a) * np.interp(a, [2, 3, 5], [0, 1, 0]), 2, 5, points=[3])
    exact = table[0] + 0.3 * np.sqrt(np.pi) * np.exp(-2 + 0.015**2)
    found = spm.r0(model, {"b": np.float32(1)})
    assert found.dtype == np.float32 and found == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"nonlinear.*env=\{'food'"),
        ({"env": {"fod": 1}}, "Did you mean 'food'"),
        ({"env": {"food": 1}, "pop": "flea"}, "Did you mean 'fleas'"),
        ({"env": {"food": 1}, "scheme": spm.Upwind(50)}, "Leave scheme out"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(spm.ModelError, match=message):
        spm.growth_rate(WATER_FLEAS, {}, **options)
