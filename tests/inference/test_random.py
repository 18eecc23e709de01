"""Random effects, against the analysis of variance of a balanced design, where REML is exact."""

import numpy as np
import pytest
from scipy import stats

import spmjax as spm

LEVEL = spm.Model({}, environment={"n": spm.ODE(0, lambda c: c.p["level"])})
ERROR = 0.4 / 2  # Of the mean of one lake's four values.


def lakes(sd):
    rng = np.random.default_rng(1)
    values = 5 + sd * rng.normal(size=(7, 1)) + 0.4 * rng.normal(size=(7, 4))
    series = lambda row: spm.Series("n", row, np.ones(4), likelihood="normal", noise=0.4)
    return {f"lake{k}": series(row) for k, row in enumerate(values)}, values


@pytest.mark.parametrize("mark", [spm.Free, spm.Positive])
def test_a_balanced_design_gives_the_analysis_of_variance(mark):
    data, values = lakes(0.8)
    result = spm.fit(LEVEL, {"level": spm.Random(mark(3.0), spm.Positive(0.1))}, data)
    means = values.mean(1)
    variance = means.var(ddof=1) - ERROR**2
    assert result.params["level"] == pytest.approx(means.mean(), rel=1e-4)
    assert result.params["level_sd"] ** 2 == pytest.approx(variance, rel=5e-3)
    shrunk = means.mean() + variance / (variance + ERROR**2) * (means[0] - means.mean())
    assert result.params["lake0"]["level"] == pytest.approx(shrunk, rel=1e-4)
    exact = stats.t.interval(0.95, 6, means.mean(), stats.sem(means))
    assert np.ptp(result.interval("level")) == pytest.approx(np.ptp(exact), rel=0.01)
    # The interval holds the truth if a chi-squared number lies between these.
    squares = 6 * means.var(ddof=1) / (np.square(result.interval("level_sd")) + ERROR**2)
    assert np.ptp(stats.chi2.cdf(squares, 6)) == pytest.approx(0.95, abs=0.001)
    assert np.ptp(squares - 6 * np.log(squares)) < 0.05  # Both limits are equally likely.
    marginal = stats.multivariate_normal(np.full(4, means.mean()), variance + 0.16 * np.eye(4))
    assert result.aic == pytest.approx(4 - 2 * marginal.logpdf(values).sum(), abs=0.01)
    assert "level_sd" in result.summary() and "!" not in result.summary()


def test_experiments_that_do_not_differ():
    data, values = lakes(0)
    result = spm.fit(LEVEL, {"level": spm.Random(spm.Free(3.0), spm.Positive(1.0))}, data)
    assert values.mean(1).std(ddof=1) < ERROR
    assert result.params["level_sd"] < 0.01 and result.interval("level.sd")[0] == 0
    assert result.params["level"] == pytest.approx(values.mean(), rel=1e-4)
    assert result.undetermined == []


def test_a_known_distribution_is_a_prior():
    data, values = lakes(0.8)
    result = spm.fit(LEVEL, {"level": spm.Random(4, ERROR)}, data)
    assert result.params["lake3"]["level"] == pytest.approx((4 + values[3].mean()) / 2, rel=1e-4)


def test_mistakes():
    data, mark = lakes(1)[0], spm.Random(spm.Free(3.0), spm.Positive(1.0))
    with pytest.raises(spm.ModelError, match="two or more"):
        spm.fit(LEVEL, {"level": mark}, data["lake0"])
    with pytest.raises(spm.ModelError, match="cannot vary the sd"):
        spm.objective(LEVEL, {"level": mark}, data)
    with pytest.raises(spm.ModelError, match="must be positive"):
        spm.Random(1, spm.Free(1.0))
    with pytest.raises(spm.ModelError, match="one number"):
        spm.Random(spm.Free([1.0, 2.0]), 1)
