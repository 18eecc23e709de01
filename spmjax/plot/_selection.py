"""Takes from a result the numbers that a picture shows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from spmjax._data.histograms import Histograms
from spmjax._errors import unknown_name
from spmjax._language.axes import Classes
from spmjax._numerics.arrays import along, midpoints
from spmjax._results.by_class import By, Where
from spmjax._results.entries import Entries, split_entry
from spmjax._results.individuals import IndividualStates
from spmjax._results.populations import PopulationQueries
from spmjax._results.solution import Solution, shared_times
from spmjax.plot._canvas import axis_label, plain

# A solution, snapshot, stable distribution or equilibrium, or data.
Drawable = PopulationQueries | Histograms
Result = TypeVar("Result", bound=Drawable)


class Profiles(NamedTuple):
    """Densities along one axis, with a row for each time or sample."""

    edges: np.ndarray
    densities: np.ndarray
    times: np.ndarray | None
    label: str
    names: tuple[str, ...] = ()
    counted: bool = False  # Whether they are histograms of individuals, and not smooth curves.
    quantity: str = "density"
    classes: tuple[str, ...] = ("",)  # The labels of those that are shown.
    axis_classes: Classes | None = None  # If the axis itself is discrete.

    @property
    def centres(self) -> np.ndarray:
        return midpoints(self.edges)


def one_member(result: Result, member: int | None) -> Result:
    """The result itself, or one member of an ensemble."""
    if not isinstance(result, Solution) or not result.status.ndim:
        if member is not None:
            raise ValueError("member picks from an ensemble, and this is not one. Leave it out.")
        return result
    members = len(result.status)
    if member is None or not -members <= member < members:
        raise ValueError(
            f"This is an ensemble. Pass a member from 0 to {members - 1}, or draw all with fan."
        )
    return result[member]  # type: ignore[return-value]


def nearest(times: np.ndarray, wanted: ArrayLike) -> np.ndarray:
    """The indices of the stored times that are nearest to those wanted."""
    wanted = np.atleast_1d(np.asarray(wanted, float))
    slack = 1e-6 * np.abs(times).max()
    if not np.all((times[0] - slack <= wanted) & (wanted <= times[-1] + slack)):
        raise ValueError(f"Choose times from {times[0]:g} to {times[-1]:g}, not {wanted.tolist()}.")
    return np.unique(np.abs(times - wanted[:, None]).argmin(axis=1))


def series(solution: Solution) -> dict[str, str]:
    """The kind of everything that is known at each time, by name."""
    if not isinstance(solution, Solution):
        raise TypeError(
            f"This draws what solve or ensemble returns, not {type(solution).__name__}."
        )
    found = {name: kind for name, (kind, _) in solution._quantities().items()}
    if not found:
        raise ValueError("`save` kept nothing with one number for each time. Solve without it.")
    return found


def own_classes(
    solution: Solution, names: Sequence[str], by: By, where: Where
) -> list[tuple[str, By, Where]]:
    """Each name with those parts of `by` and `where` that it has an axis for."""
    known = series(solution)
    bases = [split_entry(name, known)[0] for name in names]
    axes = [solution._class_axes(base) if base in known else {} for base in bases]
    # Refuses an axis or a class that none of them has.
    Entries.of({axis: classes for each in axes for axis, classes in each.items()}, by, where)
    by = [by] if isinstance(by, str) else by
    return [
        (
            name,
            by and [axis for axis in by if axis in own],
            {axis: each for axis, each in (where or {}).items() if axis in own},
        )
        for name, own in zip(names, axes, strict=True)
    ]


def profiles(
    result: Drawable,
    pop: str | None,
    axis: str | None,
    normalise: bool,
    member: int | None,
    by: By = None,
    where: Where = None,
) -> Profiles:
    """With `by`, the densities have a first dimension for the classes."""
    result = one_member(result, member)
    is_array = pop in getattr(result, "env", {}) and pop not in result.model.populations  # type: ignore[union-attr]
    if not (is_array or isinstance(result, Histograms)):
        shown = _solved(result, pop, axis, by, where)
    elif by or where:
        raise ValueError("This has no classes to choose from. Leave by and where out.")
    else:
        shown = _observed(result, axis) if isinstance(result, Histograms) else _array(result, pop)
    if not normalise:
        return shown
    totals = shown.densities @ np.diff(shown.edges)
    shapes = shown.densities / np.where(totals > 0, totals, np.nan)[..., None]
    return shown._replace(densities=shapes, quantity=f"{shown.quantity} / total")


def _solved(
    result: PopulationQueries, pop: str | None, axis: str | None, by: By, where: Where
) -> Profiles:
    if not isinstance(result, PopulationQueries):
        raise TypeError(f"This draws a solution or histograms, not {type(result).__name__}.")
    population = result.model.populations[result._name(pop)]
    name, axes = list(population.bounds)[result._any_axis(pop, axis)], population.classes
    entries, leading = Entries.of(axes, by, where), result.total(pop).ndim
    if name in axes and name in ([by] if isinstance(by, str) else by or ()):
        raise ValueError(f"{name!r} is the axis of this picture. Leave it out of by.")

    def count(edges: np.ndarray) -> np.ndarray:
        """By class, time and bin."""
        if name in axes:
            counts = np.expand_dims(np.asarray(result.total(pop, by=tuple(axes))), leading)
            own = along(np.arange(len(axes[name])), list(axes).index(name), len(axes))
            counts = counts * np.equal.outer(np.arange(len(axes[name])), own)
        else:
            counts = np.asarray(result.counts(pop, edges, name, by=tuple(axes)))
        taken = entries.taken(counts, leading + 1).reshape(-1, len(edges) - 1, len(entries.labels))
        return np.moveaxis(taken, -1, 0)

    if name in axes:
        edges, counted = np.arange(len(axes[name]) + 1) - 0.5, True
    else:
        individuals = bins_for_individuals(result, pop, 200, 1)
        bins, counted = individuals or 200, bool(individuals)
        edges = np.linspace(*extent(result, pop, name), bins + 1)
        edges = np.linspace(*_occupied(edges, count(edges).reshape(-1, bins)), bins + 1)
    densities = count(edges) / np.diff(edges)
    return Profiles(
        edges,
        densities if by else densities[0],
        shared_times(result.ts) if isinstance(result, Solution) else None,
        plain(name),
        counted=counted,
        quantity="number" if name in axes else "density",
        classes=tuple(entries.labels),
        axis_classes=axes.get(name),
    )


def _array(result: Any, name: str | None) -> Profiles:
    """An environment variable along its entries."""
    values, over_time = np.asarray(result.env[name]), isinstance(result, Solution)
    if values.ndim != 1 + over_time:
        raise ValueError(f"{name!r} is not a list of entries. Draw it with totals.")
    count, times = values.shape[-1], shared_times(result.ts) if over_time else None
    shown = Profiles(np.arange(count + 1) - 0.5, np.atleast_2d(values), times, "entry")
    return shown._replace(quantity=plain(name), axis_classes=Classes(count))


def bins_for_individuals(
    result: PopulationQueries, pop: str | None, most: int, axes: int
) -> int | None:
    """So many bins a side that chance does not hide the shape. None for a smooth density."""
    states = result._kept(result._distributions, pop)
    if not isinstance(states, IndividualStates):
        return None
    largest = np.count_nonzero(states.ids, axis=-1).max()
    return int(np.clip(4 * largest ** (1 / (2 + axes)), 10, most))


def extent(result: PopulationQueries, pop: str | None, axis: str) -> tuple[float, float]:
    """The bounds of an axis, or on an unbounded side the furthest that individuals ever reach."""
    lower, upper = result.model.populations[result._name(pop)].bounds[axis]
    if np.isinf(upper - lower):
        centres = np.asarray(result.centres(pop, axis))
        reached = centres[np.isfinite(centres)]
        if not reached.size:
            raise ValueError(f"Nobody is ever in {result._name(pop)!r}: there is nothing to draw.")
        lower = lower if np.isfinite(lower) else reached.min()
        upper = upper if np.isfinite(upper) else reached.max()
    return lower, upper


def _occupied(edges: np.ndarray, counts: np.ndarray, unseen: float = 1e-4) -> tuple[float, float]:
    """The stretch that holds all but the share `unseen`, if that is under half of the axis."""
    counts = np.abs(counts[np.abs(counts).sum(axis=1) > 0])
    below = np.cumsum(counts, axis=1) / counts.sum(axis=1, keepdims=True)
    first = np.min(np.sum(below < unseen / 2, axis=1), initial=len(edges))
    last = np.max(np.sum(below < 1 - unseen / 2, axis=1), initial=-1)
    if not 0 <= last - first < len(edges) / 2:
        return edges[0], edges[-1]
    margin = 1 + (last - first) // 20
    return edges[max(first - margin, 0)], edges[min(last + 1 + margin, len(edges) - 1)]


def _observed(data: Histograms, axis: str | None) -> Profiles:
    """Of a joint table, the margin along `axis`."""
    unnamed = ("first axis", "second axis") if data.joint else (str(data.axis or "size"),)
    names = data.axis if isinstance(data.axis, tuple) else unnamed
    edges, counts = data.edges, data.counts
    if data.joint and axis not in (None, *names):
        raise ValueError(unknown_name("axis", axis, names))
    index = names.index(axis) if data.joint and axis else 0
    if data.joint:
        edges, counts = edges[index], counts.sum(2 - index)
    edges, label = drawn_edges(edges), axis_label(names[index], None if data.joint else data.unit)
    return Profiles(edges, counts / np.diff(edges), data.times, label, data.labels, True)


def drawn_edges(edges: np.ndarray) -> np.ndarray:
    """The edges, with an open class as wide as its neighbour."""
    finite = edges[np.isfinite(edges)]
    if not len(finite):
        raise ValueError("One bin that holds every size has no shape to draw.")
    widths = np.diff(finite) if len(finite) > 1 else np.ones(1)
    return np.clip(edges, finite[0] - widths[0], finite[-1] + widths[-1])
