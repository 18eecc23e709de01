"""A `Fluctuating` in a fit, on a model whose logarithm is linear, so that all has closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from scipy import stats

import spmjax as spm

YEARLY, N = spm.Every(1, first=1), 24
YEARS = np.arange(1.0, N + 1)
SOLVER = {"scheme": spm.FiniteVolume(4), "dt": 1}


def offspring(x, c):
    return jnp.exp(c.p["r"](c.t)) * c.integrals["N"] ** (c.p["b"] - 1)


# Gompertz's model: log N becomes b log N + r.
MODEL = spm.Model(
    {"birds": spm.Population(initial=1)},
    [spm.Removal("birds", 1, times=YEARLY), spm.Birth("birds", offspring, times=YEARLY)],
    {"N": spm.Integral("birds")},
)


def moments(b, sd, correlation=0.0, years=N):
    """The mean of the logarithms for a mean r of 1, and their covariance."""
    lags = np.subtract.outer(*[np.arange(years)] * 2)
    sums = np.tril(b ** np.abs(lags))
    return sums.sum(1), sd**2 * sums @ correlation ** np.abs(lags) @ sums.T


def logs(b, sd, noise, correlation=0.0, seed=0):
    slope, covariance = moments(b, sd, correlation)
    root = np.linalg.cholesky(covariance + noise**2 * np.eye(N))
    return 0.1 * slope + root @ np.random.default_rng(seed).standard_normal(N)


def fitted(y, r, b, noise):
    data = spm.Series("birds", np.exp(y), YEARS, noise=noise)
    return spm.fit(MODEL, {"r": r, "b": b}, data, starts=1, **SOLVER)


def restricted_cost(y, b, sd, correlation, noise):
    slope, covariance = moments(b, sd, correlation)
    precision = np.linalg.inv(covariance + noise**2 * np.eye(N))
    left = y - slope * (slope @ precision @ y) / (information := slope @ precision @ slope)
    return (left @ precision @ left - np.linalg.slogdet(precision)[1] + np.log(information)) / 2


def test_sd_correlation_and_noise_are_those_of_restricted_maximum_likelihood(tmp_path):
    y = logs(1.0, 0.4, 0.15, 0.5)
    r = spm.Fluctuating(spm.Free(0.0), spm.Positive(0.2), correlation=spm.Bounded(0.0, -1, 1))
    result = fitted(y, r, 1.0, spm.Positive(0.3))
    bounds = [(0.01, 2), (-0.99, 0.99), (0.01, 2)]
    cost = lambda *x: restricted_cost(y, 1.0, *x)
    exact = scipy.optimize.minimize(lambda x: cost(*x), [0.3, 0, 0.3], bounds=bounds)
    r = result.params["r"]
    np.testing.assert_allclose(
        [r.sd, r.correlation, result.params["noise_birds"]], exact.x, atol=2e-3
    )
    low, high = result.interval("r.correlation")
    for limit in low, min(high, 0.99):
        held = lambda x, limit=limit: cost(x[0], limit, x[1])
        least = scipy.optimize.minimize(held, exact.x[::2], bounds=[(0.01, 9)] * 2).fun
        if limit == 0.99:  # The years' values might be a random walk.
            assert 2 * (least - exact.fun) < 1.96**2 and high == 1
        else:
            assert 2 * (least - exact.fun) == pytest.approx(1.96**2, rel=0.03)
    slope, covariance = moments(1.0, r.sd, r.correlation)
    covariance += result.params["noise_birds"] ** 2 * np.eye(N)
    density = stats.multivariate_normal(r.mean * slope, covariance).logpdf(y) - y.sum()
    assert result.aic == pytest.approx(8 - 2 * density, abs=0.01)
    assert "random values in time" in result.summary() and "!" not in result.summary()
    run = spm.solve(MODEL, result.params, np.arange(N + 1), **SOLVER)
    np.testing.assert_allclose(run.total()[1:], result.expected, rtol=1e-9)
    spm.save(tmp_path / "fit.spm", result)
    for saved in spm.load(tmp_path / "fit.spm"), spm.load(tmp_path / "fit.spm", model=MODEL):
        np.testing.assert_allclose(saved.interval("r.sd"), result.interval("r.sd"), rtol=1e-4)
        np.testing.assert_allclose(saved.params["r"].values, r.values)


def test_density_dependence_maximises_the_marginal_likelihood():
    """The joint optimum of b and the years' values would be another."""
    y = logs(0.5, 0.3, 0.3)
    result = fitted(y, spm.Fluctuating(0.1, 0.3), spm.Free(0.9), 0.3)

    def cost(b):
        slope, covariance = moments(b, 0.3)
        return -stats.multivariate_normal(0.1 * slope, covariance + 0.09 * np.eye(N)).logpdf(y)

    exact = scipy.optimize.minimize_scalar(cost, bounds=(-1, 1))
    assert result.params["b"] == pytest.approx(exact.x, abs=5e-3)
    for limit in result.profile("b").interval():
        assert 2 * (cost(limit) - exact.fun) == pytest.approx(1.96**2, rel=0.05)


def test_known_variances_give_the_kalman_smoother_and_its_forecast():
    y = logs(1.0, 0.3, 0.2, 0.7)
    result = fitted(y, spm.Fluctuating(0.1, 0.3, correlation=0.7), 1.0, 0.2)
    slope, prior = moments(1.0, 0.3, 0.7, N + 3)
    gain = prior[:, :N] @ np.linalg.inv(prior[:N, :N] + 0.04 * np.eye(N))
    mean, covariance = 0.1 * slope + gain @ (y - 0.1 * slope[:N]), prior - gain @ prior[:N]
    steps, band = np.diff(np.eye(N + 3), axis=0)[: N - 1], result.band("r", YEARS[1:])
    np.testing.assert_allclose(band.estimate, steps @ mean, atol=1e-3)
    errors = np.sqrt(np.diag(steps @ covariance @ steps.T))
    np.testing.assert_allclose((band.upper - band.lower) / 2, 1.96 * errors, rtol=0.1)
    ahead = np.log(result.predict(N + np.arange(4), draws=2000, **SOLVER).total())
    z = (ahead - mean[N - 1 :]) / np.sqrt(np.diag(covariance)[N - 1 :])
    assert np.abs(z.mean(0)).max() < 0.07 and np.abs(z.std(0) - 1).max() < 0.05


@pytest.mark.slow
def test_exact_counts_give_the_intervals_of_a_normal_sample():
    y = logs(1.0, 0.3, 0)
    result = fitted(y, spm.Fluctuating(spm.Free(0.0), spm.Positive(1.0)), 1.0, 1e-3)
    r = np.diff(y, prepend=0)
    exact = stats.t.interval(0.95, N - 1, r.mean(), stats.sem(r))
    np.testing.assert_allclose(result.interval("r.mean"), exact, atol=1e-3)
    squares = (N - 1) * r.var(ddof=1) / np.square(result.interval("r.sd"))
    assert np.ptp(stats.chi2.cdf(squares, N - 1)) == pytest.approx(0.95, abs=0.001)
    ahead = np.log(result.predict([N, N + 10], draws=2000, **SOLVER).total()[:, -1])
    student = stats.t(N - 1, y[-1] + 10 * r.mean(), r.std(ddof=1) * np.sqrt(10 + 100 / N))
    assert stats.kstest(ahead, student.cdf).pvalue > 0.01
    assert ahead.std() == pytest.approx(student.std(), rel=0.05)
    like = spm.Series("birds", np.ones(N), YEARS, noise=1e-3)
    params = {"r": spm.Fluctuating(spm.Free(0.1), spm.Positive(0.3)), "b": 1.0}
    errors = spm.information(MODEL, params, like=like, **SOLVER).errors
    assert errors["r.mean"] == pytest.approx(0.3 / N**0.5, rel=0.01)
    assert errors["r.sd"] == pytest.approx(0.3 / (2 * N - 2) ** 0.5, rel=0.01)


@pytest.mark.slow
def test_an_array_of_values_of_which_one_is_read_a_year_late():
    deaths = lambda k: lambda x, c: c.p["mu"](c.t - k)[k]
    model = spm.Model(
        {n: spm.Population(mortality=deaths(k), initial=1) for k, n in enumerate("ab")}
    )
    mu = np.random.default_rng(0).normal([0.1, 0.3], [0.03, 0.1], (N, 2))
    data = [
        spm.Series(n, np.exp(-mu[:, k].cumsum()), YEARS, noise=1e-3) for k, n in enumerate("ab")
    ]
    marks = {"mu": spm.Fluctuating(spm.Free([0.2, 0.2]), spm.Positive([0.05, 0.05]))}
    result = spm.fit(model, marks, data, starts=1, **SOLVER)
    found = result.params["mu"]
    np.testing.assert_allclose([found.mean, found.sd], [mu.mean(0), mu.std(0, ddof=1)], rtol=0.005)
    np.testing.assert_allclose(found(YEARS - 1)[:, 1], mu[:, 1], atol=1e-3)


@pytest.mark.slow
def test_counts_without_extra_scatter_limit_it_from_above():
    counts = np.random.default_rng(0).poisson(5 * np.exp(logs(1.0, 0.3, 0)))
    data = spm.Series("birds", counts, YEARS, likelihood="negative-binomial", effort=5)
    marks = {"r": spm.Fluctuating(spm.Free(0.0), spm.Positive(0.2)), "b": 1.0}
    low, high = spm.fit(MODEL, marks, data, starts=1, **SOLVER).interval("noise_birds")
    assert low == 0 and 0.01 < high < 1


def test_mistakes():
    refused = {
        "cannot tell which rows": spm.Resampled([0.1, 0.2]),
        "must be above 0": spm.Fluctuating(spm.Free(0.0), 0),
        "between -1 and 1": spm.Fluctuating(0, 1, correlation=spm.Free(2.0)),
        "longer `every`": spm.Fluctuating(0, spm.Positive(1.0), every=0.01),
        "numbers, Positive, Bounded or Free": spm.Fluctuating(spm.Smooth(1.0, (0, N)), 1),
    }
    for message, r in refused.items():
        with pytest.raises(spm.ModelError, match=message):
            fitted(np.zeros(N), r, 1.0, 0.1)
    unread = {"r": spm.Fluctuating(0, 1), "b": 1.0, "q": spm.Fluctuating(0, 1)}
    with pytest.raises(spm.ModelError, match="'q', which the model never reads"):
        spm.fit(MODEL, unread, spm.Series("birds", np.ones(N), YEARS))
