"""The parametric bootstrap."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from spmjax._checks import checked_count
from spmjax._errors import FitWarning, warn
from spmjax._inference.evaluation import reassessed
from spmjax._inference.optimise.batching import run
from spmjax._inference.optimise.trust_region import descend
from spmjax._inference.parameters.transforms import SplineCoding
from spmjax._inference.problem import Problem
from spmjax._inference.uncertainty.bands import Band, central, rates_at
from spmjax._language.flows import Rate
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.text import table

if TYPE_CHECKING:
    from spmjax._inference.result.fit import Fit

_STEPS = 100


class Bootstrap(Report):
    """Estimates from data sets that were drawn from a fit. The smoothing is held at the fit's.

    Attributes:
        failed: How many replicates did not converge. They are left out.
    """

    def __init__(self, fit: Fit, coordinates: np.ndarray, failed: int) -> None:
        self._fit, self._coordinates, self.failed = fit, coordinates, failed

    def estimates(self, name: str) -> np.ndarray:
        """Each replicate's estimate of a parameter."""
        coding, where = self._fit._problem.unknowns.numbers(name)
        return np.array([coding.value(u[where]) for u in self._coordinates])

    def interval(self, name: str, level: float = 0.95) -> tuple[Any, Any]:
        """The percentile interval."""
        return central(self.estimates(name), level)

    def band(
        self, rate: Rate, x: Any, level: float = 0.95, *, experiment: str | None = None
    ) -> Band:
        """Pointwise percentile limits of a rate. The arguments are those of `Fit.band`."""
        rows = np.vstack([self._fit._point.u, self._coordinates])
        rates = rates_at(self._fit._problem, rate, x, rows, experiment)
        return Band(np.asarray(x, float), rates[0], *central(rates[1:], level), level)

    def __repr__(self) -> str:
        rows = ((n, v.std(ddof=1), *central(v, 0.95)) for n, v in self._columns().items())
        heading = f"Bootstrap: {len(self._coordinates)} replicates, and {self.failed} that failed"
        return "\n".join([heading, *table(("parameter", "standard error", "95% from", "to"), rows)])

    def _columns(self) -> dict[str, np.ndarray]:
        unknowns = self._fit._problem.unknowns
        columns: dict[str, np.ndarray] = {}
        for name, coding, where in unknowns.blocks():
            if not isinstance(coding, SplineCoding):
                values = self.estimates(name).reshape(len(self._coordinates), -1)
                columns.update(zip(unknowns.labels[where], values.T, strict=True))
        return columns

    def _contents(self) -> Contents:
        contents = Contents(("replicate",), failed=self.failed)
        return contents.named(("replicate",), "parameter", self._columns())


def bootstrap(fit: Fit, replicates: int, seed: int, progress: bool | None) -> Bootstrap:
    replicates = checked_count("replicates", replicates, 2)
    if fit._problem.grain < 1:
        raise ValueError("Proportions cannot be resampled. Multiply them by the number measured.")
    if fit.undetermined:
        raise ValueError(f"A bootstrap would stay put where the fit is free. {fit._alarms()[0]}")
    rng = np.random.default_rng(seed)
    problems = [_redrawn(fit, rng) for _ in range(replicates)]
    found = run(
        [descend(each, reassessed(each, fit._point), _STEPS) for each in problems], progress
    )
    kept = [each.point.u for each in found if each.trouble is None]
    if len(kept) < 0.95 * replicates:
        warn(
            f"Only {len(kept)} of {replicates} replicates converged, so intervals are biased.",
            FitWarning,
        )
    coordinates = np.array(kept or [np.nan * fit._point.u])
    return Bootstrap(fit, coordinates, replicates - len(kept))


def _redrawn(fit: Fit, rng: np.random.Generator) -> Problem:
    vectors, experiments = iter(fit._point.expected), {}
    for name, experiment in fit._problem.experiments.items():
        observations = []
        for each in experiment.observations:
            values = each.likelihood.draw(rng, each.values, *each.split(next(vectors)))
            observations.append(dataclasses.replace(each, values=np.asarray(values, float)))
        experiments[name] = dataclasses.replace(experiment, observations=tuple(observations))
    return fit._problem.replace(experiments=experiments)
