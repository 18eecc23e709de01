"""Intervals for samples that are not independent, against textbook formulas for a mean."""

import numpy as np
import pytest
from inference.known import DECAY, DECAY_MARKS, DRIFT, DRIFT_GRID, hauls
from scipy import stats

import spmjax as spm

LEVEL = spm.Model({}, environment={"n": spm.ODE(0, lambda c: c.p["level"])})
START = {"level": spm.Free(1.0)}


def fit_hauls(data):
    return spm.fit(DRIFT, {"g": spm.Positive(0.8)}, data, starts=1, **DRIFT_GRID)


@pytest.fixture(scope="module")
def flasks():
    """Six flasks with five values each, their fit, and the t interval of the flasks' means."""
    rng = np.random.default_rng(0)
    values = 3 + rng.normal(size=(6, 1)) + 0.3 * rng.normal(size=(6, 5))
    labels = np.repeat(list("abcdef"), 5)
    data = spm.Series("n", values.ravel(), np.ones(30), likelihood="normal", clusters=labels)
    means = values.mean(1)
    return spm.fit(LEVEL, START, data), stats.t.interval(0.95, 5, means.mean(), stats.sem(means))


def test_equal_clusters_give_the_t_interval_of_their_means(flasks):
    result, exact = flasks
    assert result.interval("level") == pytest.approx(exact, rel=1e-3)
    assert result.interval(lambda p: 2 * p["level"]) == pytest.approx(2 * np.array(exact), rel=1e-3)
    assert result.profile("level").interval() == pytest.approx(exact, rel=0.1)
    assert "allow for 6 clusters" in result.summary()


def test_bands_and_the_bootstrap_allow_for_clusters(flasks):
    result, exact = flasks
    rate, replicates = (lambda x, c: c.p["level"] * x), result.bootstrap(200)
    bands = result.band(rate, [1.0]), replicates.band(rate, [1.0])
    assert bands[0].upper - bands[0].lower == pytest.approx(np.ptp(exact), rel=0.1)
    assert bands[1].upper - bands[1].lower == pytest.approx(np.ptp(exact), rel=0.2)
    assert np.ptp(replicates.interval("level")) == pytest.approx(np.ptp(exact), rel=0.2)
    assert "level" in repr(replicates)


def test_hauls_give_the_interval_of_their_mean_lengths():
    data, lengths = hauls(np.random.default_rng(0))
    result, means = fit_hauls(data), lengths.mean(1) - 3
    exact = stats.t.interval(0.95, 9, means.mean(), stats.sem(means))
    assert np.ptp(result.interval("g")) == pytest.approx(np.ptp(exact), rel=0.1)
    assert "!" not in result.summary()


@pytest.mark.parametrize("likelihood", ["multinomial", "dirichlet-multinomial"])
def test_hauls_without_labels_are_noticed(likelihood):
    data = hauls(np.random.default_rng(0))[0].replace(clusters=None, likelihood=likelihood)
    with pytest.warns(spm.FitWarning, match="label as `clusters`"):
        fit_hauls(data)


def test_independent_samples_of_one_time_raise_no_doubt():
    data = hauls(np.random.default_rng(0), shared=0)[0].replace(clusters=None)
    assert "!" not in fit_hauls(data).summary()


def test_residuals_that_persist_widen_the_interval():
    rng, times, errors = np.random.default_rng(0), np.linspace(0, 7, 80), np.zeros((80, 40))
    for k in range(80):
        errors[k] = 0.7 * errors[k - 1] + rng.normal(0, 0.07, 40)
    series = [spm.Series("n", 100 * np.exp(-0.3 * times + each), times) for each in errors.T]
    fits = spm.fit_many(DECAY, DECAY_MARKS, series, starts=1)
    low, high = fits.interval("mu")
    # Taken as independent, these residuals give intervals that cover 60% of the time.
    assert np.mean((low < 0.3) & (high > 0.3)) >= 0.85
    assert "persist" in fits[0].summary()


def test_individual_sizes_make_a_sample_for_each_cluster_and_time():
    sizes, times = [1, 2, 3, 4, np.nan, 6], [1, 0, 0, 1, 0, 0]
    data = spm.Histograms.from_sizes(sizes, times, clusters=list("aabbca"))
    assert data.times.tolist() == [0, 0, 1, 1] and data.clusters.tolist() == list("abab")
    assert data.counts.sum(1).tolist() == [2, 1, 1, 1]
    with pytest.raises(ValueError, match="one label for each of the 4 rows"):
        data.replace(clusters=[1, 2])
    with pytest.raises(ValueError, match=r"clusters\[1\] is missing"):
        data.replace(clusters=[1, np.nan, 2, 3])
