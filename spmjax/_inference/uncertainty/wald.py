"""Wald intervals: an estimate, and some standard errors to either side of it.

The errors are the cluster-robust (sandwich) ones. In whitened coordinates z, with u = root z, the
curvature is the identity. If cluster g has the gradient s_g and the information I_g, the covariance
of z is

    Σ_g A_g s_g s_gᵀ A_g + (1 - Σ_g I_g),    A_g = (1 - I_g)^(-1/2).

The last term is the share of priors, penalties and data without clusters, and is all there is if
no data have any. A_g makes up for the fit's pull on each gradient, and intervals use a t
distribution with Satterthwaite's degrees of freedom. That is the CR2 estimate of Bell and McCaffrey
for linear regression (2002, Survey Methodology 28:169), applied to the linearised model. It never
narrows an interval here.
"""

from __future__ import annotations

import functools
from statistics import NormalDist

import numpy as np
import scipy

from spmjax._inference.curvature import Curvature
from spmjax._inference.evaluation import Evaluation
from spmjax._inference.laplace import Component, Laplace
from spmjax._inference.likelihoods import GIVEN
from spmjax._inference.parameters.trees import Slot
from spmjax._inference.uncertainty.clusters import find_clusters
from spmjax._numerics.arrays import Array


def normal_quantile(level: float) -> float:
    """The half-width, in standard errors, of an interval that holds `level`."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not at {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)


class Wald(Curvature):
    """The sampling distribution of an estimate.

    A contrast is a linear combination of z, as a row. Those of the coordinates u are `root`.

    Attributes:
        clusters: The groups of samples that the errors allow for.
        laplace: The random effects, if there are any.
        widening: The symmetric root of the covariance of z, with no eigenvalue below 1.
        widened: Whether intervals may be wider than the curvature alone would make them.
    """

    def __init__(self, best: Evaluation) -> None:
        super().__init__(best)
        self.clusters = find_clusters(best)
        self.laplace = Laplace(best) if self.problem.random else None
        self.widened = bool(self.clusters.number or self.components)
        scores, information = self._by_cluster()
        leverages, vectors = np.linalg.eigh(information)
        # Where one cluster has all the information, nothing shows how clusters scatter.
        leverages = np.where(leverages < 0.99, leverages, 0)
        gains = np.where(leverages > 0, (1 - leverages) ** -0.5, 0)
        matrices = lambda values: (vectors * values[:, None]) @ vectors.transpose(0, 2, 1)
        self._information, self._corrections = matrices(leverages), matrices(gains)
        self._uncorrected = np.einsum("gij,gj->gi", matrices(np.sign(gains)), scores)
        self._scores = np.einsum("gij,gj->gi", self._corrections, scores)
        self._unclustered = np.eye(len(best.u)) - self._information.sum(0)
        values, vectors = np.linalg.eigh(self._scores.T @ self._scores + self._unclustered)
        self.widening = (vectors * np.sqrt(np.maximum(values, 1))) @ vectors.T

    @property
    def components(self) -> list[Component]:
        """The variance components that were estimated beside random effects."""
        return self.laplace.components if self.laplace else []

    @property
    def directions(self) -> np.ndarray:
        """A row for each z, with the change in u. Variance components do not move with it."""
        return self.root.T * ~self.best.noises

    @property
    def effective_parameters(self) -> float:
        """For AIC. With clusters it is Takeuchi's count, which grows with their scatter."""
        unknowns, degrees = self.problem.unknowns, self.effective_degrees.copy()
        if self.clusters.declared:
            root = self.root @ self.widening
            degrees = np.sum(root @ root.T * self.best.information, axis=1)
        means = [e.mean.name for e in self.problem.random.values() if isinstance(e.mean, Slot)]
        degrees[self.problem.effect_columns], degrees[unknowns.columns(means)] = 0, 1
        return float(degrees[~self.best.noises].sum() + len(self.components))

    def half_widths(self, contrasts: np.ndarray, level: float) -> np.ndarray:
        """Of the intervals of `contrasts`. Estimated variance components widen them too."""
        plain = np.sum(contrasts**2, 1)
        narrowest = normal_quantile(level) * np.sqrt(plain)
        if not self.widened:
            return narrowest
        clustered = np.sum((contrasts @ self._scores.T) ** 2, 1)
        variance = clustered + self._unclustered_variance(contrasts)
        share = clustered / np.maximum(variance, np.finfo(float).tiny)
        # The variance of `variance` over its square, which is 2 over its degrees of freedom.
        uncertainty = 2 * share**2 / [self._satterthwaite(each) for each in contrasts]
        if self.laplace is not None and self.components:
            of_sds = self.laplace.variance_of_variances(contrasts)
            uncertainty += of_sds / np.maximum(plain, 1e-150) ** 2
        quantile = scipy.special.stdtrit(2 / np.clip(uncertainty, 1e-9, 2), (1 + level) / 2)
        return np.maximum(quantile * np.sqrt(variance), narrowest)

    def resampled_errors(self, contrasts: np.ndarray) -> np.ndarray:
        """Standard errors without the correction A_g, which is what resampling clusters gives."""
        clustered = np.sum((contrasts @ self._uncorrected.T) ** 2, 1)
        return np.sqrt(clustered + self._unclustered_variance(contrasts))

    def inflation(self) -> np.ndarray:
        """How many times wider each coordinate's 95% interval is than the curvature would say."""
        return self.half_widths(self.root, 0.95) / (normal_quantile(0.95) * self.errors)

    def interval(self, name: str, level: float) -> tuple[Array, Array]:
        """Symmetric in the coordinates, or for a value at its bound symmetric in the value."""
        transform, where = self.problem.unknowns.numbers(name)
        u, half = self.best.u[where], self.half_widths(self.root[where], level)
        half = np.where(self.undetermined[where], np.inf, half)
        outward, near = -np.sign(transform.convexity(u)), self.at_bound[where]
        reach = lambda side: np.where(near, np.where(side == outward, np.inf, np.log1p(half)), half)
        with np.errstate(over="ignore"):
            return transform.value(u - reach(-1)), transform.value(u + reach(1))

    def draws(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Antithetic normal draws of z along the determined directions, and their coordinates."""
        kept = self.determined
        z = rng.standard_normal((count // 2, kept.sum())) @ (self.widening[kept] * kept)
        z = np.concatenate([z, -z])
        return z, self.coordinates(z)

    def coordinates(self, z: np.ndarray) -> np.ndarray:
        """Those of each row of z. A value at its bound moves linearly, and stops at the bound."""
        offsets, inward = z @ self.root.T, np.sign(self.problem.unknowns.convexity(self.best.u))
        linear = inward * np.log(np.maximum(1 + inward * offsets, 1e-3))
        return self.best.u + np.where(self.at_bound, linear, offsets)

    def _by_cluster(self) -> tuple[np.ndarray, np.ndarray]:
        """Each s_g and I_g."""
        scores = np.zeros((self.clusters.number, len(self.root)))
        information = np.zeros((*scores.shape, len(self.root)))
        for term, members in zip(self.best.terms, self.clusters.members, strict=True):
            if members is None:
                continue
            cluster = np.repeat(members, term.mean.size // len(members))
            if np.ndim(term.noise):  # Each sample has a noise of its own.
                cluster = np.tile(cluster, 2)
            slopes = term.jacobian[: len(cluster)] @ self.root
            np.add.at(scores, cluster, term.score[: len(cluster), None] * slopes)
            precision = term.precision[: len(cluster), None]
            if term.observation.likelihood is GIVEN:
                slopes, precision = _directions(slopes) @ self._given_shares, np.ones(1)
            for k, column in enumerate(slopes.T):
                np.add.at(information[:, k], cluster, column[:, None] * precision * slopes)
        return scores, information

    @functools.cached_property
    def _given_shares(self) -> np.ndarray:
        """Turns the direction of a record's gradient into a root of its information.

        Where data give their own cost, only the curvature of its sum is known. Each record gets a
        share along its gradient. The length of that is left out, or one outlier would get it all.
        """
        given = [term for term in self.best.terms if term.observation.likelihood is GIVEN]
        rows = _directions(np.vstack([term.jacobian[:-1] for term in given]) @ self.root)
        curvature = self.root.T @ self.best.given_curvature @ self.root
        return _power(rows.T @ rows, -0.5) @ _power(curvature, 0.5)

    def _unclustered_variance(self, contrasts: np.ndarray) -> np.ndarray:
        return np.maximum(np.sum(contrasts @ self._unclustered * contrasts, 1), 0)

    def _satterthwaite(self, contrast: np.ndarray) -> float:
        """Degrees of freedom, from the covariance of the clusters' terms if the likelihood held."""
        weights = self._corrections @ (contrast / (np.abs(contrast).max() or 1))
        shared = np.einsum("gij,gj->gi", self._information, weights)
        own, overlap = np.sum(weights * shared, 1), np.sum(shared**2, 1)
        squares = np.sum(own**2 - 2 * own * overlap) + np.sum((shared.T @ shared) ** 2)
        return max(np.sum(own - overlap) ** 2 / squares, 1) if squares > 0 else np.inf


def _directions(rows: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Of a symmetric matrix, along the directions in which it is clearly positive."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-10 * max(values.max(), 0)
    return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T
