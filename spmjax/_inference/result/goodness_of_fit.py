"""How well a fitted model describes the data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spmjax._inference.evaluation import Point
from spmjax._inference.likelihoods import outlier_floor
from spmjax._inference.problem import Problem


class Adequacy(NamedTuple):
    """Attributes:
    dispersion: Pearson's statistic over its degrees of freedom: near 1 if the model is right.
    poor: Whether it is both well and significantly above 1.
    outliers: The share of the counts that lie where the model expects next to none.
    """

    dispersion: float
    poor: bool
    outliers: float


def adequacy(problem: Problem, point: Point) -> Adequacy:
    from scipy.special import chdtrc

    squares, degrees, outliers, counted = 0.0, -len(point.u), 0.0, 0.0
    for (_, each), expected in zip(problem.observations(), point.expected, strict=True):
        y, (mean, noise) = each.values, each.split(expected)
        used = np.ones(y.shape, bool)
        if each.likelihood.counts:
            outlying = mean < outlier_floor(y)
            outliers, counted = outliers + y[outlying].sum(), counted + y.sum()
            # Where less than one individual is expected, the statistic is far from chi-squared.
            used = (mean >= problem.grain) & ~outlying
        squares += np.sum(each.likelihood.residuals(y, mean, noise)[used] ** 2) / problem.grain
        degrees += used.sum() - (used.any(-1).sum() if each.likelihood.relative else 0)
    dispersion = squares / degrees if degrees > 0 else np.nan
    poor = dispersion > 1.5 and chdtrc(degrees, squares) < 1e-4
    return Adequacy(float(dispersion), bool(poor), float(outliers / (counted or 1)))
