"""Which samples are not independent: clusters, and blocks of times whose errors persist."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spmjax._inference.evaluation import Evaluation, Term
from spmjax._inference.likelihoods import GIVEN


class Clusters(NamedTuple):
    """Groups of samples that are taken to be independent of each other.

    Attributes:
        members: For each observation, the number of each sample's cluster; None if its samples
            are as independent as the likelihood says.
        number: How many there are.
        declared: Whether the user named any.
        autocorrelation: That of the residuals at lag one if clusters are blocks of times, else 0.
    """

    members: list[np.ndarray | None]
    number: int
    declared: bool
    autocorrelation: float


def find_clusters(at: Evaluation) -> Clusters:
    """Labels are shared by the data of one experiment."""
    numbers: dict[tuple[str, object], int] = {}
    members: list[np.ndarray | None] = []
    terms, greatest = _without_priors(at).terms, 0.0
    for name, experiment in at.problem.experiments.items():
        own, unknowns = [t for t in terms if t.experiment == name], len(experiment.columns)
        correlations = [_autocorrelation(term, at.problem.unit_count, unknowns) for term in own]
        rows = [np.asarray(each.rows) for each in experiment.observations]
        if persistent := [each for each, r in zip(rows, correlations, strict=True) if r]:
            greatest = max(*correlations, greatest)
            firsts = _block_starts(np.unique(np.concatenate(persistent)), max(correlations))
        for index, each in enumerate(experiment.observations):
            labels: list[object] | None = None
            if correlations[index]:
                labels = [("block", k) for k in np.searchsorted(firsts, rows[index], "right")]
            elif each.source.clusters is not None:
                labels = each.source.clusters.tolist()
            elif each.always_robust:
                labels = [("individual", index, k) for k in range(len(each.values))]
            number = lambda label, name=name: numbers.setdefault((name, label), len(numbers))
            members.append(None if labels is None else np.array(list(map(number, labels))))
    declared = any(term.observation.source.clusters is not None for term in terms)
    return Clusters(members, len(numbers), declared, greatest)


def _without_priors(at: Evaluation) -> Evaluation:
    """With what the data alone would have the model expect, by one Gauss-Newton step.

    A prior that pulls against the data leaves a trend in the residuals, which would pass for an
    autocorrelation.
    """
    if not at.problem.priors:
        return at
    gradient = sum((term.score @ term.jacobian for term in at.terms), at.problem.roughness @ at.u)
    step = -np.linalg.lstsq(at.information + at.problem.roughness, gradient, rcond=1e-10)[0]

    def moved(old: np.ndarray, change: np.ndarray) -> np.ndarray:
        return old * np.exp(np.clip(change / old, -9, 9)) if np.all(old > 0) else old + change

    return replace(at, expected=[moved(term.expected, term.jacobian @ step) for term in at.terms])


def _autocorrelation(term: Term, unit_count: float, unknowns: int) -> float:
    """That of an observation's residuals at lag one; 0 unless it is significant."""
    rows, clusters = term.observation.rows, term.observation.source.clusters
    fewest_times = 8  # Fewer cannot show an autocorrelation, or be cut into four blocks.
    if rows is None or len(term.mean) < fewest_times or term.observation.likelihood is GIVEN:
        return 0.0
    if clusters is not None and len(set(zip(clusters, rows, strict=True))) > len(set(clusters)):
        return 0.0  # A cluster that is followed through time allows for it already.
    used = (term.mean >= unit_count) | (not term.observation.likelihood.counts)
    residuals = np.where(used, term.residuals / np.sqrt(unit_count), 0).reshape(len(rows), -1)
    at_time = rows == np.unique(rows[residuals.any(1)])[:, None]
    # What is left of data without noise is the solver's error, which is smooth but harmless.
    if len(at_time) < fewest_times or np.sum(residuals**2) < 0.5 * used.sum():
        return 0.0
    by_time = at_time @ residuals / np.sqrt(at_time.sum(1, keepdims=True))
    products = by_time @ by_time.T
    pairs, successive = products[np.triu_indices(len(products), 1)], np.diag(products, 1)
    # Fitting a smooth curve biases the lag-one correlation downwards, by about 1 / n an unknown.
    square = np.diag(products).mean()
    excess = successive.mean() + square * min(unknowns / used.sum(), 0.2)
    # If the order of the times did not matter, successive pairs would scatter like any others,
    # and pass this many standard errors once in 50.
    if not excess > 2.05 * np.sqrt(np.mean(pairs**2) / len(successive)):
        return 0.0
    return float(np.clip(excess / square, 0.01, 0.99))


def _block_starts(rows: np.ndarray, correlation: float) -> np.ndarray:
    """Four to eight blocks, each if possible four times the integrated autocorrelation time."""
    count = int(np.clip(len(rows) / (4 * (1 + correlation) / (1 - correlation)), 4, 8))
    return np.array([block[0] for block in np.array_split(rows, count)])
