"""The cluster-robust (sandwich) variance, corrected for few clusters.

It takes the variance of the likelihood's gradient from how that differs between clusters, where the
plain variance takes it from the likelihood itself. A fit pulls each cluster's gradient towards
zero, so each is scaled up by its leverage (the CR2 correction), and intervals use a t distribution
with Satterthwaite's degrees of freedom.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spmjax._inference.evaluation import Evaluation, scored
from spmjax._inference.problem import Problem
from spmjax._inference.uncertainty.clusters import Clusters

# A direction in which one cluster has more than this share of the information is that cluster's
# alone, so that nothing shows its scatter and the likelihood must be believed.
_ALONE = 0.99


class Variances(NamedTuple):
    """For each contrast.

    Attributes:
        corrected: Its variance.
        uncorrected: The same without the correction, which is what resampling clusters gives.
        uncertainty: The variance of `corrected` over its square, or 2 over its degrees of freedom.
    """

    corrected: np.ndarray
    uncorrected: np.ndarray
    uncertainty: np.ndarray


class Sandwich:
    """It works in coordinates z with u = root @ z, in which the plain covariance is the identity.

    Attributes:
        covariance: The robust covariance of z.
    """

    def __init__(
        self, problem: Problem, at: Evaluation, clusters: Clusters, root: np.ndarray
    ) -> None:
        scores, information = _by_cluster(problem, at, clusters, root)
        shares, vectors = np.linalg.eigh(information)
        shares = np.where(shares < _ALONE, shares, 0)
        gains = np.where(shares > 0, (1 - shares) ** -0.5, 0)
        matrices = lambda values: (vectors * values[:, None]) @ vectors.transpose(0, 2, 1)
        self._information, self._corrections = matrices(shares), matrices(gains)
        self._raw = np.einsum("gij,gj->gi", matrices(np.sign(gains)), scores)
        self._scores = np.einsum("gij,gj->gi", self._corrections, scores)
        # Data without clusters, noise, priors and penalties keep their plain share.
        self._rest = np.eye(len(root)) - self._information.sum(0)
        self.covariance = self._scores.T @ self._scores + self._rest

    def variances(self, contrasts: np.ndarray) -> Variances:
        """Of linear combinations of z, given as rows."""
        rest = np.maximum(np.sum(contrasts @ self._rest * contrasts, 1), 0)
        clustered, raw = (
            np.sum((contrasts @ each.T) ** 2, 1) for each in (self._scores, self._raw)
        )
        share = clustered / np.maximum(clustered + rest, np.finfo(float).tiny)
        degrees = np.array([self._degrees(each) for each in contrasts])
        return Variances(clustered + rest, raw + rest, 2 * share**2 / degrees)

    def _degrees(self, contrast: np.ndarray) -> float:
        """Satterthwaite's, from the covariance of the clusters' terms if the likelihood held."""
        weights = self._corrections @ (contrast / (np.abs(contrast).max() or 1))
        shared = np.einsum("gij,gj->gi", self._information, weights)
        own, overlap = np.sum(weights * shared, 1), np.sum(shared**2, 1)
        squares = np.sum(own**2 - 2 * own * overlap) + np.sum((shared.T @ shared) ** 2)
        return max(np.sum(own - overlap) ** 2 / squares, 1) if squares > 0 else np.inf


def _by_cluster(
    problem: Problem, at: Evaluation, clusters: Clusters, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's gradient and Fisher information."""
    scores = np.zeros((clusters.number, len(root)))
    information = np.zeros((clusters.number, len(root), len(root)))
    parts = problem.observations(), at.expected, at.derivatives.jacobians, clusters.members
    for (_, each), expected, jacobian, members in zip(*parts, strict=True):
        if members is None:
            continue
        _, gradient, precision = scored(each, expected)
        cluster = np.repeat(members, each.values.size // len(members))
        if len(expected) == 2 * len(cluster):  # Each sample has a noise of its own.
            cluster = np.tile(cluster, 2)
        slopes = jacobian[: len(cluster)] @ root
        for number in np.unique(members):
            rows = np.flatnonzero(cluster == number)
            scores[number] += gradient[rows] @ slopes[rows]
            information[number] += slopes[rows].T @ (precision[rows, None] * slopes[rows])
    return scores, information
