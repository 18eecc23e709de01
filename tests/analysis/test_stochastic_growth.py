"""The stochastic growth rate, against closed forms and plain products of matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import spmjax as spm
from spmjax._tracing import double_precision

KEY = jax.random.key(0)
YEARLY = spm.Every(1, first=1)
Z, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def perennials(seeds, survival=0.5):
    flows = [
        spm.Removal("plants", 1 - survival, times=YEARLY),
        spm.Birth("plants", seeds, times=YEARLY),
    ]
    return spm.Model({"plants": spm.Population()}, flows)


PLANTS = perennials(lambda x, c: jnp.exp(c.p["s"](c.t)))


def within_error(found, exact, largest=1e-3):
    assert abs(found.rate - exact) < 4 * found.error and found.error < largest


def test_the_mean_logarithm_and_its_honest_error(tmp_path):
    params, exact = {"s": spm.Fluctuating(-1, 1.5)}, WEIGHTS @ np.log(0.5 + np.exp(1.5 * Z - 1))
    keys = jax.random.split(KEY, 60)
    runs = [spm.stochastic_growth_rate(PLANTS, params, key=k, periods=2000) for k in keys]
    scores = np.array([(each.rate - exact) / each.error for each in runs])
    assert abs(scores.mean()) < 0.45 and 0.7 < scores.std() < 1.3
    finer = spm.stochastic_growth_rate(PLANTS, params, key=KEY, rtol=1.5e-4)
    within_error(finer, exact, 1.5e-4)
    assert finer.periods > runs[0].periods
    spm.save(tmp_path / "rate.spm", finer)
    assert repr(spm.load(tmp_path / "rate.spm")) == repr(finer)
    assert finer.to_pandas()["error"][0] == finer.error


def test_nothing_overflows():
    found = spm.stochastic_growth_rate(
        PLANTS, {"s": spm.Fluctuating(50, 1)}, key=KEY, periods=10**5
    )
    assert found.periods >= 10**5
    within_error(found, 50)


@pytest.mark.slow
def test_derivatives_with_a_lag_under_jit_and_vmap_in_float32():
    """The mean of s(t) s(t - 1) is mean² + correlation sd²."""
    model = perennials(lambda x, c: jnp.exp(c.p["s"](c.t) * c.p["s"](c.t - 1)), survival=0)

    def rate(mean, sd, correlation):
        params = {"s": spm.Fluctuating(mean, sd, correlation=correlation)}
        return spm.stochastic_growth_rate(model, params, key=KEY).rate

    mean, sd, rho = np.float32([[0.5, -0.2], [0.4, 0.3], [0.6, -0.5]])
    with double_precision(False):
        rates, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate, (0, 1, 2))))(mean, sd, rho)
    np.testing.assert_allclose(rates, mean**2 + rho * sd**2, atol=3e-3)
    np.testing.assert_allclose(slopes, [2 * mean, 2 * rho * sd, sd**2], atol=0.01)


@pytest.mark.slow
def test_the_soay_sheep():
    model, params = spm.models.soay_sheep()

    def rate(mean, sd):
        random = params | {"survival_intercept": spm.Fluctuating(mean, sd)}
        found = spm.stochastic_growth_rate(model, random, key=KEY, rtol=1e-4)
        return found.rate, found

    (_, found), slopes = jax.value_and_grad(rate, (0, 1), has_aux=True)(-9.65, 0.8)
    assert found.error < 1e-4 and abs(found.rate + 0.01106) < 3 * np.hypot(found.error, 7e-5)
    # From central differences of the NumPy model in experiments/analysis/random_years.py.
    np.testing.assert_allclose(slopes, [0.15389, -0.07964], rtol=0.005)
    assert rate(-9.65, 0.0)[0] == pytest.approx(np.log(1.0202608805), abs=2e-6)


@pytest.mark.slow
def test_two_stages_in_continuous_time_against_matrix_exponentials():
    table = {"birth": np.array([0.2, 3.0, 1.0]), "maturation": np.array([1.5, 0.1, 0.6])}
    now = lambda name: lambda x, c: c.p["year"](c.t)[name]
    stages = {"young": spm.Population(mortality=0.4), "adults": spm.Population(mortality=0.7)}
    flows = [
        spm.Birth("adults", now("birth"), to="young"),
        spm.Jump("young", now("maturation"), to="adults"),
        spm.Inflow("young", 5),
    ]
    params = {"year": spm.Resampled(table, every=2)}
    found = spm.stochastic_growth_rate(spm.Model(stages, flows), params, key=KEY)
    generators = [[[-0.4 - m, b], [m, -0.7]] for b, m in zip(*table.values(), strict=True)]
    matrices, rng = scipy.linalg.expm(2 * np.array(generators)), np.random.default_rng(0)
    numbers, logs = np.full((4000, 2), 0.5), []
    for _ in range(520):
        numbers = np.einsum("cij,cj->ci", matrices[rng.integers(3, size=4000)], numbers)
        logs.append(np.log(numbers.sum(1)) / 2)
        numbers /= numbers.sum(1, keepdims=True)
    assert abs(found.rate - np.mean(logs[20:])) < 4 * np.hypot(found.error, 2e-4)
    assert found.error < 5e-4


@pytest.mark.slow
def test_ages_without_end_and_a_mortality_that_all_share():
    mortality = lambda a, c: jnp.exp(c.p["s"](c.t))
    birds = spm.Population({"age": (0, np.inf)}, growth=1, mortality=mortality)
    model = spm.Model({"birds": birds}, [spm.Birth("birds", lambda a, c: 0.5 * (a > 2))])
    found = spm.stochastic_growth_rate(model, {"s": spm.Fluctuating(-1.5, 0.5)}, key=KEY)
    without_deaths = scipy.special.lambertw(1).real / 2
    within_error(found, without_deaths - np.exp(-1.5 + 0.5**2 / 2))


@pytest.mark.slow
def test_seasons_in_days():
    season = lambda x, c: c.p["s"](c.t) ** 2 * jnp.sin(np.pi * c.t / 360) ** 2
    model = spm.Model({"flies": spm.Population(mortality=season)})
    params = {"s": spm.Fluctuating(0.05, 0.03, every=30)}
    found = spm.stochastic_growth_rate(model, params, key=KEY, period=360)
    within_error(found, -(0.05**2 + 0.03**2) / 2, 1e-3 / 360)
    with pytest.raises(spm.ModelError, match="does not repeat.*pass that as period="):
        spm.stochastic_growth_rate(model, params, key=KEY)


def test_mistakes():
    params, rate = {"s": spm.Fluctuating(0, 1)}, spm.stochastic_growth_rate
    with pytest.raises(spm.SolverError, match="needs one random key"):
        rate(PLANTS, params)
    with pytest.raises(spm.ModelError, match="nothing is random"):
        rate(perennials(1.0), params, key=KEY)
    with pytest.raises(spm.ModelError, match="not a whole multiple of 1"):
        rate(PLANTS, params, key=KEY, period=1.5)
    with pytest.raises(spm.ModelError, match="no common period"):
        rate(PLANTS, {"s": spm.Fluctuating(0, 1, every=2**0.5)}, key=KEY)
    with pytest.raises(spm.ModelError, match="numbers turn negative"):
        rate(perennials(lambda x, c: c.p["s"](c.t)), params, key=KEY)
