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

from spmjax._inference.evaluation import Evaluation
from spmjax._inference.likelihoods import outlier_floor
from spmjax._inference.observations.custom import CustomTerm
from spmjax._inference.observations.histograms import ObservedHistograms
from spmjax._inference.problem import Problem

# The degrees of freedom in the squared scatter of one cumulative distribution.
_DEGREES_OF_A_SAMPLE = 2.5
# A gross misfit of a narrow peak is rough too. So scatter from bin to bin never excuses a gap that
# this many independent individuals would not show.
_LEAST_WORTH = 200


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


def pearson(problem: Problem, at: Evaluation) -> Pearson:
    from scipy.special import chdtrc

    squares, degrees, outliers, counted = 0.0, -len(at.gradient), 0.0, 0.0
    for (_, each), expected in zip(problem.observations(), at.expected, strict=True):
        y, (mean, _) = each.values, each.split(expected)
        used = np.full(y.shape, not isinstance(each, CustomTerm))
        if each.likelihood.counts:
            outlying = mean < outlier_floor(y)
            outliers, counted = outliers + y[outlying].sum(), counted + y.sum()
            # Where less than one individual is expected, the statistic is far from chi-squared.
            used = (mean >= problem.unit_count) & ~outlying
        squares += np.sum(each.residuals(expected)[used] ** 2) / problem.unit_count
        degrees += used.sum() - (used.any(-1).sum() if each.likelihood.relative else 0)
    dispersion = squares / degrees if degrees > 0 else np.nan
    poor = dispersion > 1.5 and chdtrc(degrees, squares) < 1e-4
    return Pearson(float(dispersion), bool(poor), float(outliers / (counted or 1)))


def cumulative_test(problem: Problem, at: Evaluation) -> CumulativeTest:
    """Tests the pooled samples of each time, and all clusters together. NaN without histograms."""
    tests = []
    for samples in _histograms(problem, at):
        groups = [samples.rows == row for row in np.unique(samples.rows)]
        if samples.clusters is not None:
            # A single cluster may differ from the population in any way.
            groups = [each for each in groups if len(np.unique(samples.clusters[each])) > 1]
            groups += [] if len(groups) == 1 and groups[0].all() else [samples.rows >= 0]
        tests += [_kolmogorov_smirnov(samples, chosen) for chosen in groups]
    if not tests:
        return CumulativeTest(np.nan, np.nan)
    worst = min(tests, key=lambda each: (each.p_value, -each.gap))
    return CumulativeTest(worst.gap, min(worst.p_value * len(tests), 1.0))


def replicate_scatter(problem: Problem, at: Evaluation) -> float | None:
    """How many times more than they may, if so, samples of one time without clusters differ."""
    from scipy.special import fdtrc

    worst = None
    for samples in _histograms(problem, at):
        groups = [samples.rows == row for row in np.unique(samples.rows)]
        parts = [_between(samples.observed[each], samples.expected[each]) for each in groups]
        degrees = sum(each.degrees for each in parts)
        if samples.clusters is not None or not degrees:
            continue
        allowed = Scatter(1.0, np.inf)
        if samples.has_noise:
            allowed = _from_bin_to_bin(samples.observed, samples.expected)
        ratio = sum(each.ratio * each.degrees for each in parts) / degrees / allowed.ratio
        if ratio > 1.5 and fdtrc(degrees, min(allowed.degrees, 1e6), ratio) < 1e-4:
            worst = max(ratio, worst or 0)
    return worst


def _histograms(problem: Problem, at: Evaluation) -> Iterator[_Samples]:
    for (_, each), expected in zip(problem.observations(), at.expected, strict=True):
        if not isinstance(each, ObservedHistograms):
            continue
        mean, totals = each.split(expected)[0], each.values.sum(1, keepdims=True)
        mean = mean * totals / np.maximum(mean.sum(1, keepdims=True), np.finfo(float).tiny)
        kept, clusters = totals[:, 0] > 0, each.labels.clusters
        rows = np.zeros(len(mean), int) if each.rows is None else each.rows
        for observed, fitted in zip(each.margins(each.values), each.margins(mean), strict=True):
            yield _Samples(
                observed[kept] / problem.unit_count,
                fitted[kept] / problem.unit_count,
                rows[kept],
                None if clusters is None else clusters[kept],
                each.likelihood.first_noise(each.values) is not None,
            )


def _kolmogorov_smirnov(samples: _Samples, chosen: np.ndarray) -> CumulativeTest:
    observed, expected = samples.observed[chosen], samples.expected[chosen]
    gap = np.abs(np.cumsum((observed - expected).sum(0))).max() / observed.sum()
    square, size = gap**2 * observed.sum(), observed.sum()
    rough = _tail(square, _from_bin_to_bin(observed, expected))
    rough = min(rough, 2 * np.exp(-2 * gap**2 * min(size, _LEAST_WORTH)))
    if samples.clusters is not None:
        members = samples.clusters[chosen] == np.unique(samples.clusters[chosen])[:, None]
        observed, expected = members @ observed, members @ expected
    return CumulativeTest(
        float(gap), float(max(rough, _tail(square, _between(observed, expected))))
    )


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
    return Scatter(float(squares / independent), float(_DEGREES_OF_A_SAMPLE * rows))
