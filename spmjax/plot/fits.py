"""Pictures of fits."""

from __future__ import annotations

import functools

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from spmjax._inference.result.fit import Fit
from spmjax._inference.result.panels import Panel
from spmjax._inference.uncertainty.bands import Band
from spmjax._inference.uncertainty.profile import Profile
from spmjax._inference.uncertainty.wald import normal_quantile
from spmjax._numerics.arrays import midpoints
from spmjax._results.text import evenly
from spmjax.plot._canvas import axis_label, canvas, colours, legend, plain
from spmjax.plot._selection import drawn_edges

# Enough for a year of monthly samples with both its ends, and few enough to tell apart.
_MOST_SAMPLES = 13
_DATA, _MODEL = "0.75", "C3"
# For each kind of records, the labels of what lies along and up the picture.
_RECORDS = {
    "increments": ("first {}", "increment"),
    "cycles": ("{} at birth", "{} at division"),
    "census": ("first {}", "last {}"),
}


def fit(result: Fit, *, which: int = 0, ax: Axes | None = None) -> Axes:
    """The data with the fitted model. Of many histograms, at most 13 evenly spaced ones show.

    A joint table is shown along its first axis.

    Args:
        result: The fit.
        which: The position of the data among all that was passed to `fit`.
        ax: The axes to draw on; by default those of a new figure.
    """
    panel, ax = _panel(result, which), canvas(ax)
    if panel.kind == "histograms":
        _histograms(ax, panel)
    elif panel.kind == "series" and panel.labels:
        _columns(ax, panel, panel.observed, panel.expected)
        return _flagged(ax, result)
    else:
        series, (x, name) = panel.kind == "series", _abscissa(panel)
        ax.plot(x, panel.observed, "o", color="0.4", label="data", markersize=6 if series else 3)
        ax.plot(x, panel.expected, ".-" if series else ".", color=_MODEL, label="fit")
        label = _RECORDS[panel.kind][1] if panel.kind in _RECORDS else "{}"
        ax.set(xlabel=name, ylabel=label.format(plain(panel.name)))
    ax.legend(loc="upper right", ncols=2)
    return _flagged(ax, result)


def residuals(result: Fit, *, which: int = 0, ax: Axes | None = None) -> Axes:
    """Observed less expected, in standard deviations. The arguments are those of `fit`."""
    panel, ax = _panel(result, which), canvas(ax)
    values, (x, name), label = panel.residuals, _abscissa(panel), "residual (standard deviations)"
    if panel.kind == "histograms" and len(values) > 1:
        limit = max(np.quantile(np.abs(values), 0.99), 3)
        rows, edges = np.arange(len(values) + 1) - 0.5, drawn_edges(np.asarray(panel.edges))
        mesh = ax.pcolormesh(edges, rows, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.figure.colorbar(mesh, ax=ax, label=label)
        shown = evenly(len(values), _MOST_SAMPLES)
        _label_samples(ax, panel, shown, shown)
    else:
        ax.axhspan(-2, 2, color="0.92")
        ax.axhline(0, color="0.5", linewidth=0.8)
        if panel.kind == "series" and panel.labels:
            _columns(ax, panel, values)
        else:
            ax.plot(x, values.ravel(), "o", markersize=4)
        ax.set_ylabel(label)
    ax.set_xlabel(name)
    return _flagged(ax, result)


def cumulative(result: Fit, *, which: int = 0, ax: Axes | None = None) -> Axes:
    """The observed less the fitted share of individuals below each size, for each time.

    The grey band holds 95% of such lines for a sample of the median size, if the model is right and
    individuals are independent. The arguments are those of `fit`.
    """
    panel = _panel(result, which)
    if panel.kind != "histograms":
        raise ValueError("Only histograms have cumulative distributions. Pick them with which=.")
    ax, filled = canvas(ax), panel.observed.sum(1) > 0
    times = np.zeros(len(filled)) if panel.times is None else panel.times
    at_time = (times == np.unique(times[filled])[:, None]) & filled
    observed, expected = (np.cumsum(at_time @ each, 1) for each in (panel.observed, panel.expected))
    gaps = observed / observed[:, -1:] - expected / np.maximum(expected[:, -1:], 1e-300)
    limit = 1.358 / np.sqrt(np.median(observed[:, -1]))  # Kolmogorov's distribution at 95%.
    edges = drawn_edges(np.asarray(panel.edges))
    ax.axhspan(-limit, limit, color="0.92")
    ax.axhline(0, color="0.5", linewidth=0.8)
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(gaps)))
    for k, (time, gap) in enumerate(zip(np.unique(times[filled]), gaps, strict=True)):
        named = len(gaps) > 1 and k in evenly(len(gaps), 5)
        ax.plot(edges, np.append(0, gap), color=shades[k], label=f"{time:.6g}" if named else None)
    if len(gaps) > 1:
        ax.legend(title="time")
    ax.set(xlabel=_abscissa(panel)[1], ylabel="observed less fitted share below")
    return _flagged(ax, result)


def band(rate: Band, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """An estimated rate with its confidence band. An unbounded band fills the picture."""
    ax = canvas(ax)
    [line] = ax.plot(rate.x, rate.estimate, label=label and plain(label))
    shade = functools.partial(ax.fill_between, color=line.get_color(), alpha=0.25, linewidth=0)
    bounded = np.isfinite(rate.lower) & np.isfinite(rate.upper)
    shade(rate.x, *np.where(bounded, [rate.lower, rate.upper], np.nan))
    if not bounded.all():
        shade(rate.x, 0, 1, ~bounded, transform=ax.get_xaxis_transform())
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


def _panel(result: Fit, which: int) -> Panel:
    panels = result._panels()
    if not -len(panels) <= which < len(panels) or panels[which].kind == "other":
        raise ValueError(
            f"which must pick Histograms or a Series or records among the {len(panels)} fitted."
        )
    return panels[which]


def _abscissa(panel: Panel) -> tuple[np.ndarray, str]:
    """Where each value lies along the picture, and the name of that axis."""
    if panel.edges is not None:
        return midpoints(drawn_edges(panel.edges)), axis_label(panel.name, panel.unit)
    if panel.first is not None:
        return panel.first, _RECORDS[panel.kind][0].format(plain(panel.name))
    return np.asarray(panel.times), "time"


def _columns(ax: Axes, panel: Panel, points: np.ndarray, curves: np.ndarray | None = None) -> None:
    """A colour for each column of a table of series."""
    labels, times, lines = list(dict.fromkeys(panel.labels)), np.asarray(panel.times), []
    for label, colour in zip(labels, colours(len(labels)), strict=True):
        own = np.array(panel.labels) == label
        lines += ax.plot(times[own], points[own], "o", color=colour, markersize=4)
        if curves is not None:
            ax.plot(times[own], curves[own], color=lines[-1].get_color())
    ax.set(xlabel="time", ylabel=plain(panel.name))
    legend(ax, lines, labels)


def _histograms(ax: Axes, panel: Panel) -> None:
    """Each sample on a line of its own, scaled to the same area."""
    edges, counts, mean = drawn_edges(np.asarray(panel.edges)), panel.observed, panel.expected
    filled = np.flatnonzero(counts.sum(1))
    shown = filled[evenly(len(filled), _MOST_SAMPLES)]
    scale = counts[shown].sum(1, keepdims=True) * np.diff(edges)
    seen, fitted = counts[shown] / scale, mean[shown] / scale
    heights = np.maximum(seen, fitted).max(1)
    bases = np.cumsum(heights) - heights
    for base, data, model in zip(bases, seen, fitted, strict=True):
        labels = ("data", "fit") if base == 0 else (None, None)
        ax.stairs(base + data, edges, baseline=base, fill=True, color=_DATA, label=labels[0])
        ax.plot(midpoints(edges), base + model, color=_MODEL, linewidth=1.2, label=labels[1])
    ax.set(xlabel=_abscissa(panel)[1], ylabel="density")
    if len(counts) > 1:
        ax.set_ylim(0, 1.1 * heights.sum())  # Room for the legend.
        _label_samples(ax, panel, shown, bases)


def _label_samples(ax: Axes, panel: Panel, samples: np.ndarray, heights: np.ndarray) -> None:
    times = panel.times
    if labels := panel.labels:
        ax.set_yticks(heights, [plain(labels[k]) for k in samples])
    else:
        values = samples if times is None else times[samples]
        gap = np.diff(np.unique(values)).min(initial=np.abs(values).max() or 1)
        decimals = max(1 - int(np.floor(np.log10(gap))), 0)
        ax.set_yticks(heights, [f"{value:.10g}" for value in np.round(values, decimals)])
    ax.set_ylabel("sample" if times is None else "time")


def _flagged(ax: Axes, result: Fit) -> Axes:
    if not result.converged:
        ax.set_title("not converged", color=_MODEL)
    return ax
