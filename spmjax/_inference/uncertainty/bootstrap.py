"""The bootstrap: fits to many data sets like the one observed.

Data without clusters are drawn from the fitted model (the parametric bootstrap). Clusters get
random weights instead (the Bayesian bootstrap), which unlike resampling them never leaves a time
without a sample.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spmjax._checks import checked_count
from spmjax._errors import FitWarning, ModelError, warn
from spmjax._inference.batching import Task, run
from spmjax._inference.evaluation import reassembled
from spmjax._inference.observations.custom import CustomTerm
from spmjax._inference.optimise.trust_region import SearchResult, descend
from spmjax._inference.problem import Problem
from spmjax._inference.uncertainty.bands import Band, central, contrasts_of, rates_at, stretched
from spmjax._inference.uncertainty.wald import Wald, normal_quantile
from spmjax._language.rates import Rate
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.text import table

_STEPS = 100


class Bootstrap(Report):
    """Estimates from data sets like the one observed. The smoothing is held at the fit's.

    Few clusters scatter too little when they are reweighted, so intervals and bands are then
    widened by the same correction as the fit's own.

    Attributes:
        failed: How many replicates did not converge. They are left out.
    """

    def __init__(self, wald: Wald, coordinates: np.ndarray, failed: int) -> None:
        self._wald, self._coordinates, self.failed = wald, coordinates, failed

    def estimates(self, name: str) -> np.ndarray:
        """Each replicate's estimate of a parameter."""
        transform, where = self._wald.problem.unknowns.numbers(name)
        return np.array([transform.value(u[where]) for u in self._coordinates])

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """The percentile interval."""
        if not self._wald.widened:
            return central(self.estimates(name), level)
        transform, where = self._wald.problem.unknowns.numbers(name)
        u, contrasts = self._wald.best.u[where], np.eye(len(self._wald.best.u))[where]
        half, now = self._half_widths(contrasts, level)
        low, high = (u + half / now * (v - u) for v in central(self._coordinates[:, where], level))
        return transform.value(low)[()], transform.value(high)[()]

    def band(
        self, rate: Rate | str, x: ArrayLike, level: float = 0.95, *, experiment: str | None = None
    ) -> Band:
        """Pointwise percentile limits of a rate. The arguments are those of `Fit.band`."""
        rows = np.vstack([self._wald.best.u, self._coordinates])
        rates = rates_at(self._wald.problem, rate, x, rows, experiment)
        limits = central(rates[1:], level)
        if self._wald.widened and np.isfinite(self._coordinates).all():
            contrasts = contrasts_of(self._coordinates, rates[1:])
            limits = stretched(rates[0], limits, *self._half_widths(contrasts, level))
        return Band(np.asarray(x, float), rates[0], *limits, level)

    def __repr__(self) -> str:
        unknowns, columns, rows = self._wald.problem.unknowns, self._columns(), []
        for name, _, where in unknowns.plain_blocks():
            for label, *limits in zip(
                unknowns.labels[where], *map(np.ravel, self.interval(name)), strict=True
            ):
                rows.append((label, columns[label].std(ddof=1), *limits))
        heading = f"Bootstrap: {len(self._coordinates)} replicates, and {self.failed} that failed"
        return "\n".join([heading, *table(("parameter", "standard error", "95% from", "to"), rows)])

    def _half_widths(self, contrasts: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """What they should be, and what the replicates are expected to give."""
        uncorrected = normal_quantile(level) * np.sqrt(self._wald.variances(contrasts).uncorrected)
        return self._wald.half_widths(contrasts, level), uncorrected

    def _columns(self) -> dict[str, np.ndarray]:
        unknowns = self._wald.problem.unknowns
        columns: dict[str, np.ndarray] = {}
        for name, _, where in unknowns.plain_blocks():
            values = self.estimates(name).reshape(len(self._coordinates), -1)
            columns.update(zip(unknowns.labels[where], values.T, strict=True))
        return columns

    def _contents(self) -> Contents:
        contents = Contents(("replicate",), failed=self.failed)
        return contents.named(("replicate",), "parameter", self._columns())


def bootstrap(wald: Wald, replicates: int, seed: int, progress: bool | None) -> Bootstrap:
    replicates, problem = checked_count("replicates", replicates, 2), wald.problem
    if problem.unit_count < 1:
        raise ValueError("Proportions cannot be resampled. Multiply them by the number measured.")
    if any(isinstance(each, CustomTerm) for _, each in problem.observations()):
        raise ModelError("No data can be drawn for a LogLikelihood. Use profile or sample.")
    if problem.random:
        raise ModelError("The bootstrap does not draw Random effects. Use interval or profile.")
    if wald.clusters.number == 1:
        raise ValueError("One cluster cannot be resampled. Give each haul or dish its own label.")
    rng = np.random.default_rng(seed)
    found = run([_refitted(wald, _redrawn(wald, rng)) for _ in range(replicates)], progress)
    kept = [each.evaluation.u for each in found if each.failure is None]
    if len(kept) < 0.95 * replicates:
        warn(
            f"Only {len(kept)} of {replicates} replicates converged, so intervals are biased.",
            FitWarning,
        )
    return Bootstrap(wald, np.array(kept or [np.nan * wald.best.u]), replicates - len(kept))


def _refitted(wald: Wald, problem: Problem) -> Task[SearchResult]:
    return (yield from descend(problem, reassembled(problem, wald.best), _STEPS))


def _redrawn(wald: Wald, rng: np.random.Generator) -> Problem:
    weights, observations = rng.exponential(size=wald.clusters.number), []
    parts = wald.problem.observations(), wald.best.expected, wald.clusters.members
    for (_, each), expected, members in zip(*parts, strict=True):
        if members is None:
            values = each.likelihood.draw(rng, each.values, *each.split(expected))
            observations.append(dataclasses.replace(each, values=np.asarray(values, float)))
        else:
            own = (weights / weights.mean())[members].reshape(each.weights.shape)
            observations.append(dataclasses.replace(each, weights=own))
    return wald.problem.with_observations(observations)
