"""Pictures of fits."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from spmjax._inference.observations.base import Binned, Measured
from spmjax._inference.result.fit import Fit
from spmjax._inference.uncertainty.bands import Band
from spmjax._inference.uncertainty.profile import Profile
from spmjax._inference.uncertainty.wald import normal_quantile
from spmjax._numerics.arrays import midpoints
from spmjax._results.text import evenly
from spmjax.plot._canvas import axis_label, canvas, plain
from spmjax.plot._selection import drawn_edges

_MOST_SAMPLES = 13
_DATA, _MODEL = "0.75", "C3"


def fit(result: Fit, *, which: int = 0, ax: Axes | None = None) -> Axes:
    """The data with the fitted model. Of many histograms, at most 13 evenly spaced ones show.

    Args:
        result: The fit.
        which: The position of the data among all that was passed to `fit`.
        ax: The axes to draw on; by default those of a new figure.
    """
    ax, (observation, times, mean, _) = canvas(ax), _part(result, which)
    if isinstance(observation, Binned):
        _histograms(ax, observation, times, mean)
    else:
        ax.plot(times, observation.values, "o", color="0.4", label="data")
        ax.plot(times, mean, ".-", color=_MODEL, label="fit")
        ax.set(xlabel="time", ylabel=plain(observation.name))
    ax.legend(loc="upper right", ncols=2)
    return _with_verdict(ax, result)


def residuals(result: Fit, *, which: int = 0, ax: Axes | None = None) -> Axes:
    """Observed less expected, in standard deviations. The arguments are those of `fit`."""
    ax, (observation, times, mean, noise) = canvas(ax), _part(result, which)
    values, label = observation.likelihood.residuals(observation.values, mean, noise), "residual"
    if isinstance(observation, Binned) and len(values) > 1:
        limit = max(np.quantile(np.abs(values), 0.99), 3)
        rows, edges = np.arange(len(values) + 1) - 0.5, drawn_edges(observation.edges)
        mesh = ax.pcolormesh(edges, rows, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.figure.colorbar(mesh, ax=ax, label=f"{label} (standard deviations)")
        shown = evenly(len(values), _MOST_SAMPLES)
        _label_samples(ax, observation, times, shown, shown)
        ax.set_xlabel(axis_label(observation.axis, observation.caption.unit))
        return _with_verdict(ax, result)
    x, name = times, "time"
    if isinstance(observation, Binned):
        edges = drawn_edges(observation.edges)
        x, name = midpoints(edges), axis_label(observation.axis, observation.caption.unit)
    ax.axhspan(-2, 2, color="0.92")
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.plot(x, values.ravel(), "o", markersize=4)
    ax.set(xlabel=name, ylabel=f"{label} (standard deviations)")
    return _with_verdict(ax, result)


def band(rate: Band, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """An estimated rate with its confidence band. An unbounded band fills the picture."""
    ax = canvas(ax)
    [line] = ax.plot(rate.x, rate.estimate, label=label and plain(label))
    shade: Any = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
    bounded = np.isfinite(rate.lower) & np.isfinite(rate.upper)
    ax.fill_between(rate.x, *np.where(bounded, [rate.lower, rate.upper], np.nan), **shade)
    if not bounded.all():
        ax.fill_between(rate.x, 0, 1, ~bounded, transform=ax.get_xaxis_transform(), **shade)
    ax.set_ylabel(f"rate, with {rate.level:.0%} band")
    return ax


def profile(curve: Profile, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """A profile likelihood, with the deviance that bounds the interval at `level`."""
    ax = canvas(ax)
    ax.plot(curve.values, curve.deviance, ".-")
    ax.axhline(normal_quantile(level) ** 2, color="0.4", linestyle="--", label=f"{level:.0%}")
    ax.set(xlabel=plain(curve.name), ylabel="deviance")
    ax.legend()
    return ax


def _part(result: Fit, which: int) -> tuple[Any, Any, np.ndarray, Any]:
    """One observation, with its times, expected values and noise."""
    parts = list(result._problem.observations())
    if not -len(parts) <= which < len(parts) or not isinstance(parts[which][1], Binned | Measured):
        raise ValueError(f"which must pick Histograms or a Series among the {len(parts)} fitted.")
    experiment, observation = parts[which]
    times = None if observation.rows is None else experiment.times[observation.rows]
    return observation, times, *observation.split(result._point.expected[which])


def _histograms(ax: Axes, observation: Binned, times: Any, mean: np.ndarray) -> None:
    """Each sample on a line of its own, scaled to the same area."""
    edges, counts = drawn_edges(observation.edges), observation.values
    filled = np.flatnonzero(counts.sum(1))
    shown = filled[evenly(len(filled), _MOST_SAMPLES)]
    scale = counts[shown].sum(1, keepdims=True) * np.diff(edges)
    seen, fitted = counts[shown] / scale, mean[shown] / scale
    heights = np.maximum(seen, fitted).max(1)
    bases = np.cumsum(heights) - heights
    for base, data, model in zip(bases, seen, fitted, strict=True):
        labels = ("data", "fit") if base == 0 else (None, None)
        ax.stairs(base + data, edges, baseline=base, fill=True, color=_DATA, label=labels[0])
        centres = midpoints(edges)
        ax.plot(centres, base + model, color=_MODEL, linewidth=1.2, label=labels[1])
    ax.set(xlabel=axis_label(observation.axis, observation.caption.unit), ylabel="density")
    if len(counts) > 1:
        ax.set_ylim(0, 1.1 * heights.sum())  # Room for the legend.
        _label_samples(ax, observation, times, shown, bases)


def _label_samples(
    ax: Axes, observation: Binned, times: Any, samples: np.ndarray, heights: np.ndarray
) -> None:
    if labels := observation.caption.labels:
        ax.set_yticks(heights, [plain(labels[k]) for k in samples])
    else:
        values = samples if times is None else times[samples]
        gap = np.diff(np.unique(values)).min(initial=np.abs(values).max() or 1)
        decimals = max(1 - int(np.floor(np.log10(gap))), 0)
        ax.set_yticks(heights, [f"{value:.10g}" for value in np.round(values, decimals)])
    ax.set_ylabel("sample" if times is None else "time")


def _with_verdict(ax: Axes, result: Fit) -> Axes:
    if not result.converged:
        ax.set_title("not converged", color=_MODEL)
    return ax
