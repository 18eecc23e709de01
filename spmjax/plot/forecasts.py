"""The picture of a forecast."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from spmjax._inference.observations.base import Solves
from spmjax._inference.observations.flows import ObservedFlow
from spmjax._inference.observations.series import ObservedSeries
from spmjax._inference.result.fit import Fit
from spmjax._inference.result.forecast import chosen_experiment
from spmjax._results.solution import Solution, shared_times
from spmjax.plot._selection import series
from spmjax.plot.series import fan


def forecast(
    ensemble: Solution,
    result: Fit | None = None,
    name: str | None = None,
    *,
    levels: Sequence[float] = (0.5, 0.95),
    experiment: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the bands of a forecast, with the series that was fitted.

    The data are divided by their `effort`, so that both are in the model's units.

    Args:
        ensemble: What `Fit.predict` returned.
        result: The fit, if its data are to be shown.
        name: As for `fan`, or a `Removal` or fitted flow, for what it takes between the times of
            the forecast. By default the first series that was fitted.
        levels: The probability in each band.
        experiment: The one that was forecast, if there are several.
        ax: The axes to draw on; by default those of a new figure.
    """
    series(ensemble)  # It refuses what is no solution.
    fitted = [] if result is None else _fitted_series(result, experiment)
    name = name or next((each.name for each, _, _ in fitted), None)
    fitted = [each for each in fitted if each[0].name == name]
    so_far = None if name in series(ensemble) else ensemble._removed.get(name or "")
    if fitted and isinstance(flow := fitted[0][0], ObservedFlow):
        so_far = flow.so_far(ensemble)
        fitted = [each for each in fitted if getattr(each[0], "total", "") == flow.total]
    if so_far is not None:
        ends, taken = shared_times(ensemble.ts)[1:], {name: np.diff(so_far)}
        ensemble = replace(ensemble, ts=ends, saved=taken, env={}, integrals={}, _totals={})  # type: ignore[arg-type]
    ax = fan(ensemble, name, levels=levels, ax=ax)
    for k, (_, times, values) in enumerate(fitted):
        ax.plot(times, values, "o", color="0.3", markersize=4, label=None if k else "data")
    legend = ax.get_legend()
    ax.legend(title=legend and legend.get_title().get_text())
    return ax


def _fitted_series(
    result: Fit, name: str | None
) -> list[tuple[ObservedSeries | ObservedFlow, np.ndarray, np.ndarray]]:
    """Each series of an experiment, with its times and its values for an effort of 1."""
    experiments = result._problem.experiments
    experiment = experiments[chosen_experiment(experiments, name)]
    params = experiment.params(result._best.u[experiment.columns])
    run = Solves(params, experiment.times, None, None, experiment.model)
    return [
        (each, np.asarray(each.sample_times(run)), np.asarray(each.values / each.efforts(run)))
        for each in experiment.observations
        if isinstance(each, ObservedSeries | ObservedFlow)
    ]
