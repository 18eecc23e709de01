"""Increments of individuals that grow by jumps, against the moments of those processes."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import spmjax as spm

CRABS = {"crabs": spm.Population({"width": (0, 100)})}
FIRST, LAST = np.array([10.0, 14, 20]), np.array([13.0, 19, 20.5])
UPWARDS = spm.Spread(lambda y, x, c: jnp.where(y > x, jnp.exp(-jnp.abs(y - x) / c.p["step"]), 0))
YEARLY = spm.Every(1, first=0.5)


def assert_moments(model, data, mean, variance):
    cost = spm.objective(model, {"step": spm.Positive(2)}, data)
    exact = -stats.norm.logpdf(LAST, mean, variance**0.5).sum() - 1.5 * np.log(2 * np.pi)
    assert cost(cost.start) == pytest.approx(exact, abs=1e-4)


def test_pulsed_growth_is_an_autoregression_and_the_dead_are_counted():
    rng = np.random.default_rng(0)
    first, years = rng.uniform(20, 60, 200), rng.integers(1, 3, 200)
    last = rng.normal(15 + 0.7 * first, 2)
    last = np.where(years == 2, rng.normal(15 + 0.7 * last, 2), last)
    last[:30] = np.nan
    grown = spm.Spread(lambda y, x, c: norm.pdf(y, 15 + c.p["slope"] * x, 2))
    flows = [spm.Removal("crabs", 0.2, times=YEARLY), spm.Jump("crabs", 0.8, grown, times=YEARLY)]
    data = spm.Increments(first, years, last)
    result = spm.fit(spm.Model(CRABS, flows), {"slope": spm.Free(0.5)}, data, starts=1)
    slope = result.params["slope"]
    mean = np.where(years == 2, 15 + slope * (15 + slope * first), 15 + slope * first)
    residuals = (last - mean) / np.sqrt(4 + 4 * slope**2 * (years == 2))
    assert result.residuals == pytest.approx(residuals[30:], abs=1e-4)
    assert result.interval("slope")[0] < 0.7 < result.interval("slope")[1] < 0.72
    assert "set aside 30 of 200 rows (30 with no last size" in " ".join(result.summary().split())


def test_moults_at_random_times_are_a_compound_poisson_process():
    model, elapsed = spm.Model(CRABS, [spm.Jump("crabs", 1.5, UPWARDS)]), np.array([1, 2, 0.5])
    assert_moments(model, spm.Increments(FIRST, elapsed, LAST), FIRST + 3 * elapsed, 12 * elapsed)


def test_the_time_of_release_says_how_many_moults_were_met():
    model = spm.Model(CRABS, [spm.Jump("crabs", 0.5, UPWARDS, times=YEARLY)])
    model, elapsed = model.replace_population("crabs", growth=0.1), np.array([0.2, 2, 0.9])
    data = spm.Increments(FIRST, elapsed, LAST, noise=1, released=[2000.4, 2001.5, 2000.5])
    met = np.array([1, 2, 0])
    assert_moments(model, data, FIRST + 0.1 * elapsed + met, 1 + 3 * met)
    with pytest.raises(spm.ModelError, match="released="):
        spm.fit(model, {"step": spm.Positive(2)}, spm.Increments(FIRST, elapsed, LAST))


def test_a_model_in_which_nothing_grows_is_refused():
    with pytest.raises(spm.ModelError, match="Give it growth, or a Jump"):
        spm.fit(spm.Model(CRABS), {"step": spm.Positive(2)}, spm.Increments(FIRST, 1, LAST))
