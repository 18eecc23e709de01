"""Each set of data beside what was fitted to it, as plain arrays for pictures."""

from __future__ import annotations

from dataclasses import dataclass, replace

import jax
import numpy as np

from spmjax._inference.evaluation import Evaluation
from spmjax._inference.observations.records.base import ObservedRecords
from spmjax._inference.problem import Experiment
from spmjax._solving.plans import Plan
from spmjax._tracing import compiled


@dataclass(frozen=True, eq=False)
class Panel:
    """Histograms have a row for each sample; a joint table is summed over its second axis.

    Attributes:
        kind: "histograms", "series", "increments", "cycles", "census", or "other" for what has
            no picture.
        name: The axis of histograms and increments, or the quantity of a series.
        observed: The counts, the values, the increments or the last sizes.
        expected: What was fitted to those.
        residuals: Their differences, in standard deviations.
        times: Of the samples, if they have any.
        edges: Of the bins of histograms.
        first: The first sizes of individuals.
        unit: Of the axis, if it is known.
        labels: Of the samples, if they have any.
    """

    kind: str
    name: str
    observed: np.ndarray
    expected: np.ndarray
    residuals: np.ndarray
    times: np.ndarray | None = None
    edges: np.ndarray | None = None
    first: np.ndarray | None = None
    unit: str | None = None
    labels: tuple[str, ...] = ()


def panels(at: Evaluation, fitted: list[tuple[np.ndarray, np.ndarray]]) -> list[Panel]:
    """One for each observation, given its `fitted_values`."""
    found = []
    for term, (mean, residuals) in zip(at.terms, fitted, strict=True):
        each, solved = term.observation, at.problem.experiments[term.experiment].times
        times = None if each.rows is None or solved is None else solved[each.rows]
        plain = Panel("other", "", each.values, mean, residuals, times)
        found.append(replace(plain, **each.picture(term.expected)))
    return found


def fitted_values(at: Evaluation) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each observation, what the model expects, and the residuals in standard deviations."""
    problem, found = at.problem, []
    terms = iter(at.terms)
    for each, plan in zip(problem.experiments.values(), problem.plans(at.dt), strict=True):
        moments = {}
        if any(isinstance(o, ObservedRecords) for o in each.observations):
            moments = jax.device_get(_moments(each, at.u[each.columns].astype(each.dtype), plan))
        for k, (observation, term) in enumerate(zip(each.observations, terms, strict=False)):
            if k in moments:
                mean, variance = np.asarray(moments[k], float)
                sd = np.sqrt(np.where(variance > 0, variance, np.nan))
                found.append((mean, (observation.values - mean) / sd))
            else:
                found.append((term.mean, term.residuals))
    return found


@compiled
def _moments(experiment: Experiment, own: jax.Array, plan: Plan | None) -> dict[int, tuple]:
    """Records are fitted by their costs, so their expected sizes are only found when asked for."""
    run, observations = experiment.run(own, plan)[0], enumerate(experiment.observations)
    return {k: each.moments(run) for k, each in observations if isinstance(each, ObservedRecords)}
