"""Wald intervals: an estimate, and some standard errors to either side of it.

The errors come from the curvature of the likelihood. Clusters and estimated standard deviations of
random effects widen the intervals, and nothing narrows them.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from spmjax._inference.curvature import Curvature
from spmjax._inference.evaluation import Evaluation
from spmjax._inference.laplace import Laplace
from spmjax._inference.problem import Problem
from spmjax._inference.uncertainty.clusters import find_clusters
from spmjax._inference.uncertainty.sandwich import Sandwich, Variances


def normal_quantile(level: float) -> float:
    """The half-width, in standard errors, of an interval that holds `level`."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not at {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)


class Wald:
    """The sampling distribution of an estimate. A contrast is a linear combination of coordinates.

    Attributes:
        problem: The problem.
        best: Its objective at the estimate.
        curvature: What the likelihood alone says.
        clusters: The groups of samples that the errors allow for.
        laplace: The random effects, if there are any.
        root: A matrix that gives the covariance of the coordinates, with clusters allowed for,
            when multiplied by its transpose.
    """

    def __init__(self, problem: Problem, best: Evaluation) -> None:
        self.problem, self.best, self.curvature = problem, best, Curvature(problem, best)
        self.clusters, self.root = find_clusters(problem, best), self.curvature.root
        self.laplace = Laplace(problem, best) if problem.random else None
        self._sandwich, self._widening = None, np.eye(len(best.u))
        if self.clusters.number:
            self._sandwich = Sandwich(problem, best, self.clusters, self.curvature.root)
            values, vectors = np.linalg.eigh(self._sandwich.covariance)
            self._widening = (vectors * np.sqrt(np.maximum(values, 1))) @ vectors.T
            self.root = self.curvature.root @ self._widening

    @property
    def widened(self) -> bool:
        """Whether intervals may be wider than the curvature alone would make them."""
        return bool(self.clusters.number or self.problem.sd_marks)

    @property
    def effective_parameters(self) -> float:
        """For AIC. With clusters it is Takeuchi's count, which grows with their scatter."""
        problem, freedom = self.problem, self.curvature.freedom.copy()
        if self.clusters.declared:
            freedom = np.sum(self.root @ self.root.T * self.best.information, axis=1)
        for name, effect in problem.random.items():
            freedom[problem.unknowns.columns(effect.members)] = 0
            freedom[problem.unknowns.columns({name} & set(problem.unknowns.names))] = 1
        return float(freedom.sum() + len(problem.sd_marks))

    def half_widths(self, contrasts: np.ndarray, level: float) -> np.ndarray:
        """Of the intervals of contrasts, given as rows."""
        from scipy.special import stdtrit

        plain = np.sum((contrasts @ self.curvature.root) ** 2, 1)
        narrowest = normal_quantile(level) * np.sqrt(plain)
        if not self.widened:
            return narrowest
        variance, _, uncertainty = self.variances(contrasts)
        if self.laplace is not None and self.problem.sd_marks:
            more = self.laplace.variance_of_variances(self.curvature.covariance, contrasts)
            uncertainty = uncertainty + more / np.maximum(plain, 1e-150) ** 2
        degrees = 2 / np.clip(uncertainty, 1e-9, 2)
        return np.maximum(stdtrit(degrees, (1 + level) / 2) * np.sqrt(variance), narrowest)

    def variances(self, contrasts: np.ndarray) -> Variances:
        whitened = contrasts @ self.curvature.root
        if self._sandwich is not None:
            return self._sandwich.variances(whitened)
        plain = np.sum(whitened**2, 1)
        return Variances(plain, plain, 0 * plain)

    def inflation(self, indices: np.ndarray, level: float = 0.95) -> np.ndarray:
        """How many times wider some coordinates' intervals are than the curvature would say."""
        half = self.half_widths(np.eye(len(self.best.u))[indices], level)
        return half / (normal_quantile(level) * self.curvature.errors[indices])

    def interval(self, name: str, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Symmetric in the coordinates, or for a value at its bound symmetric in the value."""
        transform, where = self.problem.unknowns.numbers(name)
        u, half = self.best.u[where], self.half_widths(np.eye(len(self.best.u))[where], level)
        half = np.where(self.curvature.undetermined[where], np.inf, half)
        outward, near = -np.sign(transform.bend(u)), self.curvature.at_bound[where]
        reach = lambda side: np.where(near, np.where(side == outward, np.inf, np.log1p(half)), half)
        with np.errstate(over="ignore"):
            return transform.value(u - reach(-1)), transform.value(u + reach(1))

    def draws(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Normal offsets in opposite pairs along determined directions, and their coordinates."""
        kept = self.curvature.determined
        root = (self.curvature.root @ (self._widening * np.outer(kept, kept)))[:, kept]
        offsets = rng.standard_normal((count // 2, root.shape[1])) @ root.T
        offsets = np.concatenate([offsets, -offsets])
        inward = np.sign(self.problem.unknowns.bend(self.best.u))
        linear = inward * np.log(np.maximum(1 + inward * offsets, 1e-3))
        return offsets, self.best.u + np.where(self.curvature.at_bound, linear, offsets)
