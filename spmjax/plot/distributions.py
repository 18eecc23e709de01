"""Pictures of how a population is spread over its axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from numpy.typing import ArrayLike

from spmjax._numerics.arrays import midpoints
from spmjax._results.by_class import By, Where
from spmjax._results.populations import PopulationQueries
from spmjax._results.solution import Solution, shared_times
from spmjax._results.text import evenly
from spmjax.plot._canvas import canvas, colours, legend, name_classes, plain
from spmjax.plot._selection import (
    Drawable,
    Profiles,
    bins_for_individuals,
    extent,
    nearest,
    one_member,
    profiles,
)

# More names than this would hide the picture, so colours or numbers tell the rows apart.
_LEGEND_ENTRIES = 8


def distribution(
    result: Drawable,
    pop: str | None = None,
    *,
    times: ArrayLike | None = None,
    axis: str | None = None,
    normalise: bool = False,
    by: By = None,
    where: Where = None,
    member: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the density along an axis, with a curve for each of several times.

    Args:
        result: A solution, snapshot, stable distribution or equilibrium, or `Histograms`.
        pop: The population, if the model has several. Or an environment variable that is an array.
        times: The stored times nearest to these are drawn. By default all, or six of many.
        axis: The axis, by default the first. Any others are summed over.
        normalise: Whether to give each curve an area of 1, which shows its shape alone.
        by: An axis of classes, for a curve for each. By default only the last time is then drawn.
        where: The classes to draw, as in `{"lake": "north"}`; by default all together.
        member: The member to draw, for an ensemble.
        ax: The axes to draw on; by default those of a new figure.
    """
    shown = profiles(result, pop, axis, normalise, member, by, where)
    rows = np.arange(shown.densities.shape[-2])
    if times is not None:
        if shown.times is None:
            raise ValueError("This result has no times. Leave times out.")
        rows = nearest(shown.times, times)
    elif by:
        rows = rows[-1:]
    elif shown.times is not None and len(rows) > _LEGEND_ENTRIES:
        rows = evenly(len(rows), 6)
    ax = canvas(ax)
    ax.set(xlabel=shown.label, ylabel=shown.quantity)
    name_classes(ax.xaxis, shown.axis_classes)
    if by:
        return _by_class(ax, shown, rows)
    barred = len(rows) > _LEGEND_ENTRIES
    moments = shown.times[rows] if barred and shown.times is not None else np.arange(len(rows))
    # The palest colours would be lost on white.
    scale = ScalarMappable(Normalize(moments[0], moments[0] + np.ptp(moments) / 0.9), "viridis")
    shades = scale.to_rgba(moments) if len(rows) > 1 else [None]
    pairs = zip(shown.densities[rows], shades, strict=True)
    curves = [_curve(ax, shown, values, shade) for values, shade in pairs]
    _name_chosen(ax, shown)
    if barred:
        bar = ax.figure.colorbar(scale, ax=ax, label="sample" if shown.times is None else "time")
        bar.ax.set_ylim(moments[0], moments[-1])
    elif len(rows) > 1 or shown.times is not None:
        ax.legend(curves, [_caption(shown, row) for row in rows])
    return ax


def _by_class(ax: Axes, shown: Profiles, rows: np.ndarray) -> Axes:
    """A colour for each class, which is paler at earlier times."""
    curves = []
    for densities, colour in zip(shown.densities, colours(len(shown.classes)), strict=True):
        curves.append(last := _curve(ax, shown, densities[rows[-1]], colour))
        colour = last.get_edgecolor() if shown.counted else last.get_color()
        for k, row in enumerate(rows[:-1], 1):
            _curve(ax, shown, densities[row], colour).set_alpha(k / len(rows))
    times = None if shown.times is None else ", ".join(f"{t:.6g}" for t in shown.times[rows])
    legend(ax, curves, list(shown.classes), times and f"t = {times}")
    return ax


def _curve(ax: Axes, shown: Profiles, values: np.ndarray, colour: Any) -> Any:
    if shown.counted:
        return ax.stairs(values, shown.edges, color=colour, linewidth=1.5)
    return ax.plot(shown.centres, values, color=colour)[0]


def _name_chosen(ax: Axes, shown: Profiles) -> None:
    if shown.classes[0]:
        ax.set_title(plain(shown.classes[0]), loc="left")


def heatmap(
    result: Drawable,
    pop: str | None = None,
    *,
    axis: str | None = None,
    normalise: bool = False,
    log: bool = False,
    where: Where = None,
    member: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the density as colour, with time across and an axis upwards.

    Args:
        result: A solution, or `Histograms`.
        pop: The population, if the model has several. Or an environment variable that is an array.
        axis: The axis, by default the first. Any others are summed over.
        normalise: Whether to divide by the total at each time, which shows the shape alone.
        log: Whether the colours are logarithmic, over four powers of ten.
        where: The classes to draw, as in `{"lake": "north"}`; by default all together.
        member: The member to draw, for an ensemble.
        ax: The axes to draw on; by default those of a new figure.
    """
    shown = profiles(result, pop, axis, normalise, member, where=where)
    if len(shown.densities) < 2:
        raise ValueError("A heat map needs two or more times. Draw one with distribution.")
    timed = shown.times is not None and np.all(np.diff(shown.times) > 0)
    times = np.asarray(shown.times) if timed else np.arange(len(shown.densities))
    margins = (0, 0) if isinstance(result, Solution) else np.diff(times)[[0, -1]] / 2
    between = [times[0] - margins[0], *midpoints(times), times[-1] + margins[1]]
    ax = canvas(ax)
    _paint(ax, between, shown.edges, shown.densities, shown.quantity, log)
    ax.set(xlabel="time" if timed else "sample", ylabel=shown.label)
    name_classes(ax.yaxis, shown.axis_classes)
    _name_chosen(ax, shown)
    if not timed and len(times) <= _LEGEND_ENTRIES:
        ax.set_xticks(times, [_caption(shown, row) for row in times])
    return ax


def joint_density(
    result: PopulationQueries,
    pop: str | None = None,
    *,
    time: float | None = None,
    axes: Sequence[str] | None = None,
    log: bool = False,
    where: Where = None,
    member: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the density over two axes as colour.

    Args:
        result: A solution, snapshot, stable distribution or equilibrium.
        pop: The population, if the model has several.
        time: The stored time nearest to this is drawn; by default the last.
        axes: The axes across and upwards, by default the first two. Any others are summed over.
        log: Whether the colours are logarithmic, over four powers of ten.
        where: The classes to draw, as in `{"lake": "north"}`; by default all together.
        member: The member to draw, for an ensemble.
        ax: The axes to draw on; by default those of a new figure.
    """
    result = one_member(result, member)
    population = result.model.populations[result._name(pop)]
    names, classes = list(population.bounds)[:2] if axes is None else list(axes), population.classes
    if len(names) != 2 or names[0] == names[1]:
        raise ValueError(f"This needs two axes, not {names}. Draw one with distribution.")
    places = [result._any_axis(pop, name) for name in names]
    bins = bins_for_individuals(result, pop, most=80, axes=2) or 80
    edges = [
        np.linspace(*extent(result, pop, name), bins + 1 if name in names else 2)
        for name in population.continuous
    ]
    if edges:
        found = result.counts(pop, tuple(edges), by=tuple(classes), where=where)
    else:
        found = result.total(pop, by=tuple(classes), where=where)
    counts, title = np.asarray(found), ""
    edges += [np.linspace(-0.5, count - 0.5, count + 1) for count in population.class_shape]
    if isinstance(result, Solution):
        times = shared_times(result.ts)
        [row] = nearest(times, times[-1] if time is None else time)
        counts, title = counts[row], f"t = {times[row]:.4g}"
    across, up = (edges[place] for place in places)
    counts = np.moveaxis(counts, places, [0, 1]).reshape(len(across) - 1, len(up) - 1, -1).sum(-1)
    ax = canvas(ax)
    _paint(ax, across, up, counts / np.outer(np.diff(across), np.diff(up)), "density", log)
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]), title=title)
    name_classes(ax.xaxis, classes.get(names[0]))
    name_classes(ax.yaxis, classes.get(names[1]))
    return ax


class _Film(FuncAnimation):
    """An animation that plays in a notebook without further settings."""

    def _repr_html_(self) -> str:
        return self.to_jshtml()


def animate(
    result: Drawable,
    pop: str | None = None,
    *,
    axis: str | None = None,
    normalise: bool = False,
    where: Where = None,
    member: int | None = None,
    ax: Axes | None = None,
) -> FuncAnimation:
    """Plays the density along an axis through time, in at most 100 frames.

    Args:
        result: A solution, or `Histograms`.
        pop: The population, if the model has several. Or an environment variable that is an array.
        axis: The axis, by default the first. Any others are summed over.
        normalise: Whether to give each frame an area of 1, which shows its shape alone.
        where: The classes to draw, as in `{"lake": "north"}`; by default all together.
        member: The member to draw, for an ensemble.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The animation rather than the axes. It plays as the last line of a notebook's cell, and
        `save("growth.gif")` writes it to a file.
    """
    shown = profiles(result, pop, axis, normalise, member, where=where)
    drawn = canvas(ax)
    area = drawn.stairs(shown.densities[0], shown.edges, fill=True)
    top = np.max(shown.densities[np.isfinite(shown.densities)], initial=0) or 1
    drawn.set(xlim=shown.edges[[0, -1]], ylim=(0, 1.05 * top))
    drawn.set(xlabel=shown.label, ylabel=shown.quantity)
    name_classes(drawn.xaxis, shown.axis_classes)
    _name_chosen(drawn, shown)

    def show(row: int) -> list[Artist]:
        area.set_data(shown.densities[row])
        return [area, drawn.set_title(_caption(shown, row))]

    figure = drawn.figure.figure  # That of a subfigure is the whole one.
    film = _Film(figure, show, evenly(len(shown.densities), 100).tolist(), interval=80)
    if ax is None and "inline" in plt.get_backend():
        plt.close(figure)  # A notebook would show a still picture beside the film.
    return film


def _caption(shown: Profiles, row: int | np.integer) -> str:
    if shown.names:
        return plain(shown.names[row])
    return f"sample {row}" if shown.times is None else f"t = {shown.times[row]:.6g}"


def _paint(
    ax: Axes, across: ArrayLike, up: ArrayLike, values: np.ndarray, label: str, log: bool
) -> None:
    finite = values[np.isfinite(values)]
    peak = np.max(finite, initial=0) or 1
    # Where individuals pile up on one size, the pile would leave all else in a single colour.
    usual = np.quantile(finite[finite > 0], 0.99) if np.any(finite > 0) else peak
    top = usual if peak > 2 * usual and not log else peak
    norm = LogNorm(top * 1e-4, top, clip=True) if log else Normalize(0, top)
    values = np.maximum(values, top * 1e-4) if log else values
    mesh = ax.pcolormesh(across, up, values.T, norm=norm, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=label, extend="max" if top < peak else "neither")
