"""How well a fitted model describes the data.

Pearson's statistic compares the residuals with the scatter that the likelihood allows, so a fitted
noise can hide any misfit from it. The Kolmogorov-Smirnov test here compares cumulative
distributions instead, and measures the scatter in ways that a misfit does not raise: from one bin
to the next, and between clusters.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from spmjax._inference.curvature import Curvature
from spmjax._inference.evaluation import Evaluation
from spmjax._inference.likelihoods import GIVEN, outlier_floor
from spmjax._inference.observations.histograms import ObservedHistograms


class Pearson(NamedTuple):
    """Pearson's test.

    Attributes:
        dispersion: The statistic over its degrees of freedom: near 1 if the model is right.
        poor: Whether it is both well and significantly above 1.
        outliers: The share of the counts that lie where the model expects next to none.
    """

    dispersion: float
    poor: bool
    outliers: float


class CumulativeTest(NamedTuple):
    """The test of fit on cumulative distributions.

    Attributes:
        gap: The most significant difference between an observed and a fitted share of individuals
            below a size.
        p_value: The chance of a gap so significant if the model is right. It errs on the high
            side, since the model was fitted to these data.
    """

    gap: float
    p_value: float


class Scatter(NamedTuple):
    """A variance over that of independent individuals, and its degrees of freedom."""

    ratio: float
    degrees: float


class _Samples(NamedTuple):
    """Histograms along one axis without their empty samples, in individuals."""

    observed: np.ndarray
    expected: np.ndarray
    rows: np.ndarray
    clusters: np.ndarray | None
    has_noise: bool

    @property
    def by_time(self) -> list[np.ndarray]:
        """For each time, a mask of its samples."""
        return list(self.rows == np.unique(self.rows)[:, None])


@np.errstate(all="ignore")  # A search that failed may have left any values.
def pearson(at: Evaluation) -> Pearson:
    """The sum of the squared residuals, against a chi-squared distribution."""
    squares, degrees, outliers, counted = 0.0, -len(at.gradient), 0.0, 0.0
    if at.problem.random and len(at.gradient) and at.ok:
        # Their distribution holds random effects back, so each takes less than one degree.
        degrees = -Curvature(at).effective_degrees.sum()
    for term in at.terms:
        y, likelihood = term.observation.values, term.observation.likelihood
        used = np.full(y.shape, likelihood is not GIVEN)
        if likelihood.counts:
            outlying = term.mean < outlier_floor(y)
            outliers, counted = outliers + y[outlying].sum(), counted + y.sum()
            # Where less than one individual is expected, the statistic is far from chi-squared.
            used = (term.mean >= at.problem.unit_count) & ~outlying
        squares += np.sum(term.residuals[used] ** 2) / at.problem.unit_count
        degrees += used.sum() - (used.any(-1).sum() if likelihood.relative else 0)
    dispersion = squares / degrees if degrees > 0 else np.nan
    # Both must hold, since a huge sample makes even a harmless excess significant.
    poor = dispersion > 1.5 and scipy.special.chdtrc(degrees, squares) < 1e-4
    return Pearson(float(dispersion), bool(poor), float(outliers / (counted or 1)))


def cumulative_test(at: Evaluation) -> CumulativeTest:
    """Tests the pooled samples of each time, and all clusters together. NaN without histograms.

    The p-value has Bonferroni's correction for the number of tests.
    """
    tests = []
    for samples in _histograms(at) if at.ok else ():
        groups = samples.by_time
        if samples.clusters is not None:
            # A single cluster may differ from the population in any way.
            groups = [each for each in groups if len(np.unique(samples.clusters[each])) > 1]
            groups += [] if len(groups) == 1 and groups[0].all() else [samples.rows >= 0]
        tests += [_kolmogorov_smirnov(samples, group) for group in groups]
    if not tests:
        return CumulativeTest(np.nan, np.nan)
    worst = min(tests, key=lambda each: (each.p_value, -each.gap))
    return CumulativeTest(worst.gap, min(worst.p_value * len(tests), 1.0))


def replicate_scatter(at: Evaluation) -> float | None:
    """The variance between samples of one time over what is allowed, if an F test rejects that."""
    worst = None
    for samples in _histograms(at):
        parts = [_between(samples.observed[k], samples.expected[k]) for k in samples.by_time]
        degrees = sum(each.degrees for each in parts)
        if samples.clusters is not None or not degrees:
            continue
        allowed = Scatter(1.0, np.inf)
        if samples.has_noise:
            allowed = _from_bin_to_bin(samples.observed, samples.expected)
        ratio = sum(each.ratio * each.degrees for each in parts) / degrees / allowed.ratio
        if ratio > 1.5 and scipy.special.fdtrc(degrees, min(allowed.degrees, 1e6), ratio) < 1e-4:
            worst = max(ratio, worst or 0)
    return worst


def _histograms(at: Evaluation) -> Iterator[_Samples]:
    for term in at.terms:
        if not isinstance(each := term.observation, ObservedHistograms):
            continue
        totals, tiny = each.values.sum(1, keepdims=True), np.finfo(float).tiny
        mean = term.mean * totals / np.maximum(term.mean.sum(1, keepdims=True), tiny)
        kept, clusters = totals[:, 0] > 0, each.source.clusters
        for observed, fitted in zip(each.margins(each.values), each.margins(mean), strict=True):
            yield _Samples(
                observed[kept] / at.problem.unit_count,
                fitted[kept] / at.problem.unit_count,
                each.occasions[kept],
                None if clusters is None else clusters[kept],
                each.likelihood.first_noise(each.values) is not None,
            )


def _kolmogorov_smirnov(samples: _Samples, group: np.ndarray) -> CumulativeTest:
    """For the pool of the samples in the mask `group`, with the more lenient of two scatters."""
    observed, expected = samples.observed[group], samples.expected[group]
    gap = np.abs(np.cumsum((observed - expected).sum(0))).max() / observed.sum()
    square, size = gap**2 * observed.sum(), observed.sum()
    # A narrow peak that is badly missed also raises the scatter from bin to bin, and would hide
    # behind it. So that scatter cannot cut the effective sample size below 200.
    by_bins = _tail(square, _from_bin_to_bin(observed, expected))
    by_bins = min(by_bins, 2 * np.exp(-2 * gap**2 * min(size, 200)))
    if samples.clusters is not None:
        members = samples.clusters[group] == np.unique(samples.clusters[group])[:, None]
        observed, expected = members @ observed, members @ expected
    by_rows = _tail(square, _between(observed, expected))
    return CumulativeTest(float(gap), float(max(by_bins, by_rows)))


def _tail(square: float, scatter: Scatter) -> float:
    """Kolmogorov's tail 2 exp(-2 n gap²), averaged over the uncertainty of the scatter."""
    if scatter.ratio <= 1:
        return float(2 * np.exp(-2 * square))
    return float(2 * (1 + 4 * square / scatter.ratio / scatter.degrees) ** (-scatter.degrees / 2))


def _from_bin_to_bin(observed: np.ndarray, expected: np.ndarray) -> Scatter:
    """From second differences of the residuals, in which a smooth misfit cancels."""
    residuals = (observed - expected) / np.sqrt(np.maximum(expected, 1))
    weights = np.minimum(np.minimum(expected[:, :-2], expected[:, 2:]), expected[:, 1:-1])
    if not weights.sum() > 0:
        return Scatter(1.0, np.inf)
    ratio = np.sum(weights * np.diff(residuals, 2) ** 2) / (6 * weights.sum())
    # Neighbouring differences overlap, which halves their degrees of freedom.
    degrees = max(weights.sum() ** 2 / np.sum(weights**2) / 2, 1)
    return Scatter(float(ratio), float(degrees)) if ratio > 1 else Scatter(1.0, np.inf)


def _between(observed: np.ndarray, expected: np.ndarray) -> Scatter:
    """From the cumulative residuals of the rows around their common one (Cramér-von Mises)."""
    totals = observed.sum(1, keepdims=True)
    shares, pooled = totals / totals.sum(), observed.sum(0) / totals.sum()
    residuals = np.cumsum(observed - expected, 1)
    squares = np.sum((residuals - shares * residuals.sum(0)) ** 2 * pooled)
    below = np.cumsum(pooled)
    independent = np.sum(totals * (1 - shares)) * np.sum(pooled * below * (1 - below))
    if len(observed) < 2 or not independent > 1e-9:
        return Scatter(1.0, 0.0)
    rows = max(1 / np.sum(shares**2) - 1, 1)
    # Each row's statistic has the mean 1/6 and the variance 1/45, as for 2.5 degrees of freedom.
    return Scatter(float(squares / independent), float(2.5 * rows))
