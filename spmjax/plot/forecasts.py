"""The picture of a forecast."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from spmjax._inference.observations.base import Solves
from spmjax._inference.observations.columns import Columns
from spmjax._inference.observations.flows import ObservedFlow, named_flows
from spmjax._inference.result.fit import Fit
from spmjax._inference.result.forecast import chosen_experiment
from spmjax._numerics.arrays import Array
from spmjax._results.solution import Solution, shared_times
from spmjax.plot._canvas import canvas
from spmjax.plot._selection import series
from spmjax.plot.series import bands


def forecast(
    ensemble: Solution,
    result: Fit | None = None,
    name: str | None = None,
    *,
    levels: Sequence[float] = (0.5, 0.95),
    label: str | None = None,
    experiment: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the bands of a forecast, with the series that was fitted.

    The data are divided by their `effort`, so that both are in the model's units. Catches
    over intervals of unequal length are shown per unit of time.

    Args:
        ensemble: What `Fit.predict` returned.
        result: The fit, if its data are to be shown.
        name: As for `fan`, or a `Removal` or fitted flow, for what it takes between the times of
            the forecast. By default the first series that was fitted.
        levels: The probability in each band.
        label: A name in the legend in place of the bands', to tell scenarios on one `ax` apart.
        experiment: The one that was forecast, if there are several.
        ax: The axes to draw on; by default those of a new figure.
    """
    known = series(ensemble)
    if not (result is None or isinstance(result, Fit)):
        raise TypeError(
            f"result must be the Fit that made the forecast, with its model, not a "
            f"{type(result).__name__}. The order is forecast(ensemble, result, name)."
        )
    fitted = [] if result is None else _fitted_series(result, experiment)
    name = name or (fitted[0][0].name if fitted else next(iter(known)))
    fitted = [each for each in fitted if name == each[0].name or name in each[0].labels]
    # A catch in numbers does not belong beside one in weight.
    fitted = [e for e in fitted if e[0].source.data.weight == fitted[0][0].source.data.weight]
    curves, points = dict[str, Array](), []
    is_flow = isinstance(fitted[0][0], ObservedFlow) if fitted else name not in known
    steps = np.diff(shared_times(ensemble.ts))
    spans = np.concatenate([steps, *(each[3] for each in fitted)])
    is_rate = is_flow and len(steps) and spans.max() > 1.2 * spans.min()  # Months differ by less.
    is_rate = is_rate and not _is_pulse(ensemble, name)
    for each, times, values, lengths in fitted:
        modelled, values = np.asarray(each.modelled(ensemble)), values / (lengths if is_rate else 1)
        for k, entry in enumerate(each.labels):
            if name in (each.name, entry):
                curves[entry] = modelled[..., k]
                points.append((entry, times[each.column == k], values[each.column == k]))
    if not curves and is_flow and name in ensemble._removed:
        curves = {name: ensemble._removed[name]}
    if is_flow:
        curves = {n: np.diff(so_far) / (steps if is_rate else 1) for n, so_far in curves.items()}
    curves = curves or ensemble._curves(name)
    ax = canvas(ax)
    earlier, has_data = len(ax.collections), "data" in ax.get_legend_handles_labels()[1]
    ax, lines = bands(ensemble, name, curves, levels, 0, ax)
    for k, (entry, times, values) in enumerate(points):
        colour = lines[list(curves).index(entry)].get_color() if lines[1:] else "0.3"
        text = None if k or has_data else "data"
        ax.plot(times, values, "o", color=colour, markersize=4, label=text)
    if is_rate:
        ax.set_ylabel(f"{ax.get_ylabel()} per unit of time")
    if not lines[1:]:
        if label is not None:
            lines[0].set_label(label)
            for band in ax.collections[earlier:]:
                band.set_label(None)
        legend = ax.get_legend()
        ax.legend(title=legend and legend.get_title().get_text())
    return ax


def _is_pulse(ensemble: Solution, name: str) -> bool:
    flows = named_flows(ensemble.model) if ensemble.model else {}
    return any(each.is_pulse for own, each in flows.items() if name.partition("[")[0] == own)


def _fitted_series(
    result: Fit, name: str | None
) -> list[tuple[Columns, np.ndarray, np.ndarray, np.ndarray]]:
    """Each series, its times, its values for an effort of 1, and the lengths of its intervals."""
    experiments = result._problem.experiments
    experiment = experiments[chosen_experiment(experiments, name)]
    params = experiment.params(result._best.u[experiment.columns])
    run, found = Solves(params, experiment.times, None, None, experiment.model), []
    for each in experiment.observations:
        if isinstance(each, Columns):
            times, lengths = np.asarray(each.sample_times(run)), np.zeros(0)
            if isinstance(each, ObservedFlow) and experiment.times is not None:
                lengths = times - np.maximum(each.starts, experiment.times[0])
            found.append((each, times, np.asarray(each.values / each.efforts(run)), lengths))
    return found
