"""Parameters that fluctuate: their paths, runs along them, and the risk of falling low."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spmjax as spm

KEY = jax.random.key(3)
MU = lambda x, c: c.p["mu"](c.t)
VOLES = spm.Model({"voles": spm.Population(mortality=MU, initial=100)})
# The logarithm of its number is a random walk.
HERD = spm.Model(
    {"herd": spm.Population(initial=100)},
    [
        spm.Removal("herd", 1, times=spm.Every(0.1, first=0.1)),
        spm.Birth("herd", lambda x, c: jnp.exp(c.p["r"](c.t)), times=spm.Every(0.1, first=0.1)),
    ],
)
TENTHS = np.linspace(0, 3, 31)


def values(parameter, intervals, key=KEY, name="mu"):
    middles = (np.asarray(intervals) + 0.5) * parameter.every
    return spm.draw_paths({name: parameter}, middles, key)[name](middles)


@pytest.mark.parametrize("correlation", [0, -0.6, 0.9])
def test_a_path_is_a_stationary_autoregression(correlation):
    z = (np.array(values(spm.Fluctuating(2, 0.5, 7, correlation), range(-8000, 8000))) - 2) / 0.5
    shocks = (z[1:] - correlation * z[:-1]) / np.sqrt(1 - correlation**2)
    assert stats.kstest(shocks, "norm").pvalue > 0.01
    for lag in 1, 2, 3, 8:
        assert abs(np.mean(shocks[lag:] * z[:-lag][:-1])) < 4 / np.sqrt(len(z))


def test_a_path_depends_on_key_and_name_alone():
    mu = spm.Fluctuating(0, 1, correlation=0.7)
    np.testing.assert_array_equal(values(mu, range(2000, 2010))[5:], values(mu, range(2005, 2010)))
    beside = spm.draw_paths({"a": mu, "mu": mu}, [0, 5], KEY)
    assert beside["mu"](0.5) == values(mu, [0])[0] != beside["a"](0.5)
    traced = jax.jit(lambda rho: values(spm.Fluctuating(0, 1, 1, rho), range(5)))(0.0)
    np.testing.assert_allclose(traced, values(spm.Fluctuating(0, 1), range(5)), rtol=1e-12)
    single = values(spm.Fluctuating(*np.float32([0, 1]), 1, np.float32(0)), range(5))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, traced, rtol=1e-5)


def test_whole_rows_are_resampled():
    table = pd.DataFrame({"survival": [0.1, 0.2, 0.3], "eggs": [1, 2, 3]})
    for rows in table, table.to_dict("records"):
        years = values(spm.Resampled(rows), range(900))
        np.testing.assert_allclose(years["eggs"], 10 * years["survival"])
    assert stats.chisquare(np.unique(years["eggs"], return_counts=True)[1]).pvalue > 0.01
    same = values(spm.Resampled(table.to_numpy()), range(900))
    np.testing.assert_array_equal(same[:, 1], years["eggs"])


def test_steps_end_where_the_value_changes():
    mu, ts = spm.Fluctuating(0.3, 0.2, every=0.7), np.array([0.2, 2.1, 4])
    lived = np.clip(ts[:, None] - 0.7 * np.arange(6), 0, 0.7)
    exact = 100 * np.exp(-(lived - lived[0]) @ values(mu, range(6)))
    for dt in 0.5, 0.13:
        run = spm.solve(VOLES, {"mu": mu}, ts, spm.FiniteVolume(4), dt, key=KEY)
        np.testing.assert_allclose(run.total(), exact, rtol=1e-5)
    later = spm.solve(VOLES, {"mu": mu}, [4, 4.2], run.scheme, 0.5, start=run, key=KEY)
    assert later.total()[-1] == pytest.approx(exact[-1] * np.exp(-0.2 * values(mu, [5])[0]))


@pytest.mark.parametrize(
    ("scheme", "survival"),
    [(spm.Upwind(4), lambda m: 1 - m), (spm.Characteristics(4), lambda m: 1 - m + m**2 / 2)],
)
def test_a_stage_at_the_start_of_a_step_reads_the_new_value(scheme, survival):
    mu = spm.Fluctuating(0.3, 0.2, every=0.1)
    run = spm.solve(VOLES, {"mu": mu}, [0, 3], scheme, 0.1, key=KEY)
    assert run.total()[-1] == pytest.approx(
        100 * survival(0.1 * values(mu, range(30))).prod(), 1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "dt", "tolerance"),
    [
        (None, None, 1e-3),
        (spm.Cohort(8), 0.1, 1e-6),
        (spm.Box(40), 0.02, 1e-3),
        (spm.Individuals(20_000, scale=100), 0.1, 0.04),
    ],
)
def test_schemes_share_a_path(scheme, dt, tolerance):
    bell = lambda x, c: 100 * jax.scipy.stats.norm.pdf(x, 2, 0.3)
    model = spm.Model({"fish": spm.Population({"size": (0, 6)}, 0.5, MU, initial=bell)})
    mu = spm.Resampled([0.05, 0.2, 0.9], every=0.55)
    run = spm.solve(model, {"mu": mu}, [0, 2.2], scheme, dt, key=KEY)
    exact = 100 * np.exp(-0.55 * values(mu, range(4)).sum())
    assert run.total()[-1] == pytest.approx(exact, rel=tolerance)


@pytest.mark.slow
def test_derivatives_in_mean_and_sd_with_traced_times():
    class Rates(NamedTuple):
        mu: spm.Fluctuating

    voles = spm.Population(mortality=lambda x, c: c.p.mu(c.t - 2), initial=100)
    model, rates = spm.Model({"voles": voles}), Rates(spm.Fluctuating(0.3, 0.1))
    log_total = lambda p, ts: jnp.log(spm.solve(model, p, ts, key=KEY).total()[-1])
    slope = jax.jit(jax.grad(log_total))(rates, jnp.array([0.0, 3])).mu
    z = values(spm.Fluctuating(0, 1), [-2, -1, 0])
    np.testing.assert_allclose([slope.mean, slope.sd], [-3, -z.sum()], rtol=1e-3)


@pytest.fixture(scope="module")
def walks():
    sds = np.where(np.arange(2000) < 1990, 0.2, 0)
    params, grid = {"r": spm.Fluctuating(0, 0.5, every=0.1)}, spm.FiniteVolume(4)
    return spm.ensemble(HERD, params, TENTHS, {"r.sd": sds}, grid, 0.1, key=KEY)


def test_a_pulse_reads_the_interval_that_it_ends(walks):
    for member in 0, 1234:
        key = jax.random.fold_in(KEY, member)
        steps = values(spm.Fluctuating(0, 0.2, every=0.1), range(30), key, "r")
        np.testing.assert_allclose(np.diff(np.log(walks.total()[member])), steps, atol=1e-12)
    np.testing.assert_allclose(walks.total()[-1], 100)


def test_the_chance_of_falling_below_a_threshold(walks):
    """By Sparre Andersen's theorem, a symmetric walk stays above its start with a known chance."""
    walks, n = walks[:1990], np.arange(31)
    chance = walks.chance_below(100)
    np.testing.assert_allclose(chance, 1 - stats.binom.pmf(n, 2 * n, 0.5), atol=0.03)
    np.testing.assert_array_equal(walks.chance_below(np.array([0, 100]), "herd"), [0 * n, chance])
    [line] = spm.plot.extinction(walks, threshold=100).lines
    assert line.get_ydata()[-1] == pytest.approx(chance[-1])
    assert "r.sd" in walks.to_pandas()


def test_stages_count_together_toward_a_threshold():
    stages = {name: spm.Population(mortality=MU, initial=n) for name, n in [("a", 70), ("b", 30)]}
    vary, grid = (
        {"mu.mean": np.array([0.1, 0.3, 0.5, 0.8]), "mu.sd": np.zeros(4)},
        spm.FiniteVolume(4),
    )
    params = {"mu": spm.Fluctuating(0, 1)}
    runs = spm.ensemble(spm.Model(stages), params, [0, 1, 2, 3], vary, grid, 1, key=KEY)
    np.testing.assert_array_equal(runs.chance_below(50, ["a", "b"]), [0, 0.25, 0.5, 0.75])
    picture = spm.plot.extinction(runs, ["a", "b"], threshold=50)
    assert picture.lines[0].get_ydata()[-1] == 0.75 and "a + b" in picture.get_ylabel()
    for name, message in (None, "in a list for their sum"), (["a", "a"], "once"):
        with pytest.raises(ValueError, match=message):
            runs.chance_below(50, name)


def test_a_known_path_goes_on_from_its_last_value(tmp_path):
    known = spm.Fluctuating(1, 0.5, correlation=0.8, values=[0.0, 3.0], start=10)
    spm.save(tmp_path / "known.spm", known)
    assert spm.load(tmp_path / "known.spm")(11.5) == 3
    paths = jax.vmap(lambda key: values(known, range(9, 14), key))(jax.random.split(KEY, 2000))
    np.testing.assert_allclose(paths.mean(0), [0.2, 0, 3, 2.6, 2.28], atol=0.03)
    np.testing.assert_allclose(paths.var(0), [0.09, 0, 0, 0.09, 0.1476], rtol=0.1)
    with pytest.raises(spm.SolverError, match="do not cover the run, needs one random key"):
        spm.solve(VOLES, {"mu": known}, [10.5, 12.5])


def test_mistakes(walks):
    params = {"mu": spm.Fluctuating(0.3, 0.1)}
    uncalled = VOLES.replace_population("voles", mortality=lambda x, c: 2 * c.p["mu"])
    refused = {
        "'mu' needs one random key": lambda: spm.solve(VOLES, params, [0, 1]),
        "needs one random key": lambda: spm.ensemble(VOLES, params, [0, 1], members=3),
        "stochastic_growth_rate": lambda: spm.growth_rate(VOLES, params, period=1),
        "between -1 and 1": lambda: spm.Fluctuating(0, 1, correlation=1),
        "-1 and 1": lambda: spm.ensemble(VOLES, params, [0, 1], {"mu.correlation": [2]}, key=KEY),
        "part of 'mu'": lambda: spm.ensemble(VOLES, params, [0, 1], {"mu.sigma": [2]}, key=KEY),
        "at a time": lambda: spm.solve(uncalled, params, [0, 1], key=KEY),
        "at least 0": lambda: spm.Fluctuating(0, -1),
        "time between new values": lambda: spm.Resampled([1, 2], every=0),
        "missing": lambda: spm.Resampled([1, np.nan]),
        "as many in every column": lambda: spm.Resampled({"a": [1, 2], "b": [1]}),
        "same unit": lambda: spm.solve(VOLES, params, [0, 1e9], key=KEY),
        "needs many runs": lambda: walks[0].chance_below(1),
        "Pass threshold": lambda: spm.plot.extinction(walks),
    }
    for message, call in refused.items():
        with pytest.raises((ValueError, spm.SolverError), match=message):
            call()
