"""The picture of a forecast."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from spmjax._inference.observations.base import Solves
from spmjax._inference.observations.columns import Columns
from spmjax._inference.observations.flows import ObservedFlow
from spmjax._inference.result.fit import Fit
from spmjax._inference.result.forecast import chosen_experiment
from spmjax._numerics.arrays import Array
from spmjax._results.solution import Solution
from spmjax.plot._selection import series
from spmjax.plot.series import bands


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
    known = series(ensemble)
    fitted = [] if result is None else _fitted_series(result, experiment)
    name = name or (fitted[0][0].name if fitted else next(iter(known)))
    curves, points = dict[str, Array](), []
    fitted = [each for each in fitted if name == each[0].name or name in each[0].labels]
    for each, times, values in fitted:
        if each.source.data.weight != fitted[0][0].source.data.weight:
            continue  # A catch in numbers does not belong beside one in weight.
        modelled = np.asarray(each.modelled(ensemble))
        modelled = np.diff(modelled, axis=-2) if isinstance(each, ObservedFlow) else modelled
        for k, label in enumerate(each.labels):
            if name in (each.name, label):
                curves[label] = modelled[..., k]
                points.append((label, times[each.column == k], values[each.column == k]))
    if not curves and name not in known and name in ensemble._removed:
        curves = {name: np.diff(ensemble._removed[name])}
    curves = curves or ensemble._curves(name)
    ax, lines = bands(ensemble, name, curves, levels, 0, ax)
    for k, (label, times, values) in enumerate(points):
        colour = lines[list(curves).index(label)].get_color() if lines[1:] else "0.3"
        ax.plot(times, values, "o", color=colour, markersize=4, label=None if k else "data")
    if not lines[1:]:
        legend = ax.get_legend()
        ax.legend(title=legend and legend.get_title().get_text())
    return ax


def _fitted_series(result: Fit, name: str | None) -> list[tuple[Columns, np.ndarray, np.ndarray]]:
    """Each series of an experiment, with its times and its values for an effort of 1."""
    experiments = result._problem.experiments
    experiment = experiments[chosen_experiment(experiments, name)]
    params = experiment.params(result._best.u[experiment.columns])
    run = Solves(params, experiment.times, None, None, experiment.model)
    return [
        (each, np.asarray(each.sample_times(run)), np.asarray(each.values / each.efforts(run)))
        for each in experiment.observations
        if isinstance(each, Columns)
    ]
