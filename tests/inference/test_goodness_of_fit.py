"""The test of fit: no fitted noise hides a misfit, and no noise passes for one."""

import numpy as np
import pytest
from inference.known import DRIFT, DRIFT_EDGES, DRIFT_GRID, hauls
from scipy.special import ndtr

import spmjax as spm
from spmjax.plot.fits import cumulative

SHARES = np.diff(ndtr((DRIFT_EDGES - 4) / 0.5))
START = {"g": spm.Positive(0.8)}


def noisy(counts):
    return spm.Histograms(DRIFT_EDGES, counts, [1.0], likelihood="dirichlet-multinomial")


def test_a_fitted_noise_does_not_hide_a_misfit():
    narrow = np.random.default_rng(0).normal(4, 0.25, 5000)
    data = noisy(np.histogram(narrow, DRIFT_EDGES)[0])
    with pytest.warns(spm.FitWarning, match="Poor fit"):
        result = spm.fit(DRIFT, START, data, starts=1, **DRIFT_GRID)
    gaps = np.cumsum(data.counts - result.expected) / 5000
    assert result.dispersion < 2 and result.goodness_of_fit.gap == pytest.approx(abs(gaps).max())
    assert cumulative(result).lines[-1].get_ydata()[1:] == pytest.approx(gaps, abs=1e-9)


@pytest.mark.parametrize("scatter", ["none", "bin by bin", "hauls"])
def test_a_right_model_is_seldom_rejected(scatter):
    rng = np.random.default_rng(0)
    draw = {
        "none": lambda: noisy(rng.multinomial(2000, SHARES / SHARES.sum())),
        "bin by bin": lambda: noisy(rng.multinomial(2000, rng.dirichlet(100 * SHARES))),
        "hauls": lambda: hauls(rng)[0],
    }[scatter]
    fits = spm.fit_many(DRIFT, START, [draw() for _ in range(20)], starts=1, **DRIFT_GRID)
    assert min(each.goodness_of_fit.p_value for each in fits) > 0.01
