"""Which samples are not independent: clusters, and runs of times whose errors persist."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spmjax._inference.evaluation import Evaluation, scored
from spmjax._inference.observations.base import Observation
from spmjax._inference.observations.increments import ObservedIncrements
from spmjax._inference.problem import Problem

_FEWEST_TIMES = 8
# Residuals persist if their lag-one products pass this many standard errors: 1 in 50 by chance.
_SIGNIFICANT = 2.05
# A block of times spans this many times the length over which residuals persist.
_BLOCK_LENGTH, _FEWEST_BLOCKS, _MOST_BLOCKS = 4, 4, 8


class Clusters(NamedTuple):
    """Groups of samples that are taken to be independent of each other.

    Attributes:
        members: For each observation, the number of each sample's cluster; None if the likelihood
            is taken at its word.
        number: How many there are.
        declared: Whether the user named any.
        persistence: The lag-one correlation of the residuals, if clusters are blocks of times.
    """

    members: list[np.ndarray | None]
    number: int
    declared: bool
    persistence: float | None


def find_clusters(problem: Problem, at: Evaluation) -> Clusters:
    """Labels are shared by the data of one experiment."""
    numbers: dict[tuple[str, object], int] = {}
    members: list[np.ndarray | None] = []
    vectors, persistence = iter(_without_priors(problem, at)), None
    for name, experiment in problem.experiments.items():
        observations = experiment.observations
        lags = [
            _persistence(each, next(vectors), problem.unit_count, len(experiment.columns))
            for each in observations
        ]
        rows = [np.asarray(each.rows) for each in observations]
        persistent = [each for each, lag in zip(rows, lags, strict=True) if lag]
        if persistent:
            persistence = max(*lags, persistence or 0)
            firsts = _block_starts(np.unique(np.concatenate(persistent)), max(lags))
        for index, (each, lag) in enumerate(zip(observations, lags, strict=True)):
            labels: list[object] | None = None
            if lag:
                labels = [("block", k) for k in np.searchsorted(firsts, rows[index], "right")]
            elif each.labels.clusters is not None:
                labels = each.labels.clusters.tolist()
            elif isinstance(each, ObservedIncrements):
                # Their scatter is seldom just what the model says, and they are many.
                labels = [("individual", index, k) for k in range(len(each.values))]
            number = lambda label, name=name: numbers.setdefault((name, label), len(numbers))
            members.append(None if labels is None else np.array(list(map(number, labels))))
    declared = any(each.labels.clusters is not None for _, each in problem.observations())
    return Clusters(members, len(numbers), declared, persistence)


def _without_priors(problem: Problem, at: Evaluation) -> list[np.ndarray]:
    """What the data alone would have the model expect, by one Gauss-Newton step.

    A prior that pulls against the data leaves a trend in the residuals, which is no persistence.
    """
    if not problem.priors or problem.reverse_mode:
        return at.expected
    parts = list(zip(at.expected, at.derivatives.jacobians, strict=True))
    gradient = problem.roughness @ at.u
    for (_, each), (expected, jacobian) in zip(problem.observations(), parts, strict=True):
        gradient += scored(each, expected)[1] @ jacobian
    step = -np.linalg.lstsq(at.information + problem.roughness, gradient, rcond=1e-10)[0]
    moved = []
    for expected, jacobian in parts:
        positive, change = np.all(expected > 0), jacobian @ step
        moved.append(
            expected * np.exp(np.clip(change / expected, -9, 9)) if positive else expected + change
        )
    return moved


def _persistence(
    observation: Observation, expected: np.ndarray, unit_count: float, unknowns: int
) -> float:
    """The lag-one correlation of an observation's residuals; 0 unless it is significant."""
    rows, clusters = observation.rows, observation.labels.clusters
    if rows is None or len(observation.values) < _FEWEST_TIMES:
        return 0.0
    if clusters is not None and len(set(zip(clusters, rows, strict=True))) > len(set(clusters)):
        return 0.0  # A cluster that is followed through time allows for it already.
    residuals = observation.residuals(expected) / np.sqrt(unit_count)
    used = np.ones(residuals.shape, bool)
    if observation.likelihood.counts:
        used = observation.split(expected)[0] >= unit_count
    residuals = np.where(used, residuals, 0).reshape(len(rows), -1)
    at_time = rows == np.unique(rows[residuals.any(1)])[:, None]
    # What is left of data without noise is the solver's error, which is smooth but harmless.
    if len(at_time) < _FEWEST_TIMES or np.sum(residuals**2) < 0.5 * used.sum():
        return 0.0
    by_time = at_time @ residuals / np.sqrt(at_time.sum(1, keepdims=True))
    products = by_time @ by_time.T
    pairs, successive = products[np.triu_indices(len(products), 1)], np.diag(products, 1)
    # Each smooth curve that the fit takes out leaves independent residuals slightly opposed.
    square = np.diag(products).mean()
    excess = successive.mean() + square * min(unknowns / used.sum(), 0.2)
    # If the order of the times did not matter, successive pairs would scatter like any others.
    if not excess > _SIGNIFICANT * np.sqrt(np.mean(pairs**2) / len(successive)):
        return 0.0
    return float(np.clip(excess / square, 0.01, 0.99))


def _block_starts(rows: np.ndarray, correlation: float) -> np.ndarray:
    length = _BLOCK_LENGTH * (1 + correlation) / (1 - correlation)
    count = int(np.clip(len(rows) / length, _FEWEST_BLOCKS, _MOST_BLOCKS))
    return np.array([block[0] for block in np.array_split(rows, count)])
