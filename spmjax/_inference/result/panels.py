"""Each set of data beside what was fitted to it, as plain arrays for pictures."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spmjax._inference.observations.base import Observation
from spmjax._inference.observations.histograms import ObservedHistograms
from spmjax._inference.observations.increments import ObservedIncrements
from spmjax._inference.observations.series import ObservedSeries
from spmjax._inference.problem import Experiment


@dataclass(frozen=True, eq=False)
class Panel:
    """Histograms have a row for each sample; a joint table is summed over its second axis.

    Attributes:
        kind: "histograms", "series", "increments", or "other" for what has no picture.
        name: The axis of histograms and increments, or the quantity of a series.
        observed: The counts, the values or the increments.
        expected: What was fitted to those.
        residuals: Their differences, in standard deviations.
        times: Of the samples, if they have any.
        edges: Of the bins of histograms.
        first: The first sizes of increments.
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


def panel(experiment: Experiment, each: Observation, expected: np.ndarray) -> Panel:
    mean, residuals = each.split(expected)[0], each.residuals(expected)
    timed = each.rows is not None and experiment.times is not None
    times = np.asarray(experiment.times)[each.rows] if timed else None
    if isinstance(each, ObservedHistograms):
        observed, fitted = each.margins(each.values)[0], each.margins(mean)[0]
        if len(each.edges) > 1:
            variance = each.likelihood.variance(each.values, *each.split(expected))
            residuals = (observed - fitted) / np.sqrt(each.margins(np.asarray(variance))[0])
        return Panel(
            "histograms",
            each.axes[0],
            observed,
            fitted,
            residuals,
            times,
            each.edges[0],
            unit=each.labels.unit,
            labels=each.labels.samples,
        )
    if isinstance(each, ObservedIncrements):
        grown = each.values - each.first, mean - each.first
        return Panel("increments", each.axis, *grown, residuals, first=each.first)
    if isinstance(each, ObservedSeries):
        return Panel("series", each.name, each.values, mean, residuals, times)
    return Panel("other", "", each.values, mean, residuals)
