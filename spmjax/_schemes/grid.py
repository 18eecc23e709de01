"""Grids of cells whose edges lie on the breaks, the points at which a rate jumps.

A break that would leave a sliver of a cell gets no edge, since the narrowest cell sets the time
step. It stays inside a cell, and the rates there are averaged over the pieces on either side.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._errors import ModelError
from spmjax._language.evaluation import Coordinates
from spmjax._language.lattices import Clock
from spmjax._numerics.arrays import Array, along, mesh, midpoints, namespace, window

# A number of cells, or their edges.
CellsOption = int | Sequence[float]

# An edge that moves onto a break drags this many on each side, so that no cell changes by more than
# a sixteenth.
_DRAGGED = 8
# The least distance between two edges on breaks, in cells. The narrowest cell sets the step.
_LEAST_GAP = 0.4
# A step that suits the cells asked for stays valid in one narrowed to this share by a break.
_LEAST_WIDTH = 0.9
# Points closer than this, in cells, are one point written twice with different rounding.
_SAME_PLACE = 1e-5


def plain_edges(
    axis: str, bounds: tuple[float, float], cells: CellsOption, geometric: bool
) -> np.ndarray:
    """The edges before any is moved onto a break. Given edges end short of an infinite bound."""
    if isinstance(cells, int):
        if geometric and bounds[0] <= 0:
            raise ModelError(f"Geometric spacing needs a positive lower bound on axis {axis!r}.")
        return (np.geomspace if geometric else np.linspace)(*bounds, cells + 1)
    given = np.array(cells)
    edges = given.copy()
    edges[[0, -1]] = np.where(np.isfinite(bounds), bounds, given[[0, -1]])
    if np.abs(edges - given).max() > 1e-6 * np.ptp(given) or np.diff(edges).min() <= 0:
        raise ModelError(
            f"The edges run from {given[0]:g} to {given[-1]:g}, but axis {axis!r} from "
            f"{bounds[0]:g} to {bounds[1]:g}. Make them match."
        )
    return edges


def fixed_edges(
    axis: str, bounds: tuple[float, float], cells: CellsOption, geometric: bool, breaks: list[float]
) -> np.ndarray:
    """Edges with one on each of `breaks`, which are in order and inside the grid."""
    edges = plain_edges(axis, bounds, cells, geometric)
    if not isinstance(cells, int):
        return _moved_onto(edges, breaks)
    if cells < 2 * (len(breaks) + 1):
        raise ModelError(f"{cells} cells are too few for the breaks on {axis!r}. Use more.")
    knots = np.array([bounds[0], *breaks, bounds[1]])
    scaled = np.log(knots) if geometric else knots
    wanted = cells * np.diff(scaled) / (scaled[-1] - scaled[0])
    counts = np.maximum(np.floor(wanted + 1e-9), 1).astype(int)
    while counts.sum() < cells:  # Split where cells stay widest: the narrowest sets the step.
        counts[np.argmax(wanted / (counts + 1))] += 1
    while counts.sum() > cells:
        counts[np.argmax(counts)] -= 1
    space = np.geomspace if geometric else np.linspace
    pieces = [space(a, b, n + 1)[1:] for a, b, n in zip(knots, knots[1:], counts, strict=False)]
    return np.concatenate([knots[:1], *pieces])


def _in_cells(points: Sequence[float] | np.ndarray, edges: np.ndarray) -> np.ndarray:
    """How many cells lie below each point."""
    return np.asarray(np.interp(points, edges, np.arange(len(edges))))


def _moved_onto(edges: np.ndarray, breaks: list[float]) -> np.ndarray:
    """`edges` with the nearest one moved onto each break, dragging its neighbours along."""
    index = np.arange(len(edges))
    taken, extra = {0: edges[0], len(edges) - 1: edges[-1]}, []
    for point, at in zip(breaks, _in_cells(breaks, edges), strict=True):
        if free := [k for k in (math.floor(at), math.ceil(at)) if k not in taken]:
            taken[min(free, key=lambda k: abs(k - at))] = point
        else:
            extra.append(point)
    moved, points = (np.array(each) for each in zip(*sorted(taken.items()), strict=True))
    shifts = np.zeros(len(edges))
    shifts[moved] = _in_cells(points, edges) - moved
    distance = abs(index[:, None] - moved).min(1)
    held = (distance == 0) | (distance >= _DRAGGED)
    edges = np.interp(index + np.interp(index, index[held], shifts[held]), index, edges)
    edges[moved] = points
    return np.union1d(edges, extra)


def aligned_edges(
    axis: str,
    bounds: tuple[float, float],
    cells: CellsOption,
    geometric: bool,
    entries: list[float],
    declared: list[float],
    found: list[float],
) -> np.ndarray:
    """Edges with one on each entry point and break that there is room for.

    Entry points come first. They may lie close to a bound, since nobody lives in between. Breaks
    that were only found in the rates must not narrow any cell below `_LEAST_WIDTH`.
    """
    plain = plain_edges(axis, bounds, cells, geometric)

    def placed(gap: float, found_gap: float) -> np.ndarray:
        groups = (entries, gap, _SAME_PLACE), (declared, gap, gap), (found, found_gap, found_gap)
        points = _spaced(plain, groups)
        if len(plain) - 1 < 2 * (len(points) + 1):
            return placed(gap if found_gap < len(plain) else 1.5 * gap, 1.5 * found_gap)
        return fixed_edges(axis, bounds, cells, geometric, points)

    narrowest = lambda edges: np.diff(_in_cells(edges, plain)).min()
    least, found_gap = min(_LEAST_WIDTH, narrowest(placed(_LEAST_GAP, np.inf))), _LEAST_WIDTH
    while narrowest(edges := placed(_LEAST_GAP, found_gap)) < least:
        found_gap *= 1.5
    return edges


def _spaced(edges: np.ndarray, groups: Iterable[tuple[list[float], float, float]]) -> list[float]:
    """Of each group, the points that are given numbers of cells from those kept and from bounds."""
    cells = len(edges) - 1
    kept, taken = [], [0.0, float(cells)]
    for points, gap, from_bounds in groups:
        for point, at in zip(points, _in_cells(points, edges), strict=True):
            above = min(bisect.bisect(taken, at), len(taken) - 1)
            if all(
                abs(at - other) >= (gap if 0 < other < cells else from_bounds)
                for other in taken[above - 1 : above + 1]
            ):
                kept.append(point)
                taken.insert(above, at)
    return sorted(kept)


def halved(edges: Sequence[float]) -> np.ndarray:
    """Every cell cut in two, unevenly where widths change steadily, so that they still do."""
    widths = np.diff(edges)
    steps = np.pad(np.diff(np.log(widths)), 1)
    before, after = steps[:-1], steps[1:]
    trend = np.where(before * after > 0, np.sign(after) * np.minimum(abs(before), abs(after)), 0)
    cuts = np.asarray(edges[:-1]) + widths / (1 + np.exp(trend / 2))
    return np.insert(edges, np.arange(1, len(edges)), cuts)


class Axis:
    """The cells along one axis. The arrays are NumPy's unless a break moves with the parameters.

    Args:
        edges: The edges, already on those fixed breaks that get one.
        breaks: The fixed breaks and entry points.
        moving: The breaks that depend on the parameters.
        dtype: The type of all arrays.
        moving_entries: The entry points that depend on the parameters.
        by_class: The breaks that differ between classes, in rows. They get no edges.
        plain: The edges that were asked for, if not `edges`.
        open_ends: For both ends, whether the model's axis goes on beyond the grid.

    Attributes:
        is_boundary: For each edge, whether the density may jump there: at bounds and breaks.
        widths: One number on a uniform grid, which spares a pass over memory.
        graded: Whether some cells are several times as wide as others.
        limits: The states beyond which individuals are lost: the open ends, or else infinity.
        narrowing: Each cell's width over the width asked for, kept from 0.9 to 1. The Courant limit
            is eased by it, so that a break does not shorten the step that a user may give.
        is_much_narrowed: Whether more than half a cell is lost that way in all. Transport must then
            follow individuals through several cells in a step.
        points: Where rates are read for `averaged`, with the classes' dimensions if they differ.
        unit: On a lattice, the distance between possible states; otherwise 0.
        clock: For year classes, when they move on by one cell.
    """

    unit: float = 0
    clock: Clock | None = None

    def __init__(
        self,
        edges: np.ndarray,
        breaks: list[float],
        moving: Sequence[Array],
        dtype: np.dtype,
        moving_entries: Sequence[Array] = (),
        open_ends: tuple[bool, bool] = (False, False),
        plain: np.ndarray | None = None,
        by_class: Array | None = None,
    ) -> None:
        widths, moves = np.diff(edges), bool(len(moving) + len(moving_entries))
        self.cells, self.has_breaks, self.open_ends = len(widths), bool(breaks) or moves, open_ends
        self.limits = np.where(open_ends, edges[[0, -1]], [-np.inf, np.inf]).astype(dtype)
        self.lower, self.plain = dtype.type(edges[0]), edges if plain is None else plain
        self.uniform = not moves and np.allclose(widths, widths[0], 1e-9, 0)
        self.graded = bool(widths.max() > 3 * widths.min())
        self.is_boundary: Array = np.isin(edges, [edges[0], *breaks, edges[-1]])
        self.edges: Array = edges.astype(dtype)
        self.widths: Array = widths.astype(dtype)
        if np.diff(self.edges).min() <= 0:
            raise ModelError(
                f"The cells near {edges[np.diff(self.edges).argmin()]:g} are too narrow for "
                f"{dtype.name}. Use float64, or measure the axis from a nearer origin."
            )
        if moves:
            self._follow([*moving_entries, *moving], len(moving_entries))
        if self.uniform:
            self.widths = np.asarray((edges[-1] - edges[0]) / self.cells, dtype)
        self.narrowing: Array = np.ones((), dtype)
        self.is_much_narrowed = False
        if self.has_breaks and not self.uniform and plain is not None and len(plain) == len(edges):
            narrowed = self.widths / np.diff(plain).astype(dtype)
            self.narrowing = namespace(narrowed).clip(narrowed, _LEAST_WIDTH, 1).astype(dtype)
            self.is_much_narrowed = bool(
                np.sum(1 - np.clip(widths / np.diff(plain), _LEAST_WIDTH, 1)) > 0.5
            )
        self.centres = self.points = midpoints(self.edges)
        inside: list[Array | float] = [point for point in breaks if point not in edges]
        if len(breaks) + len(moving) + len(moving_entries) > 1:
            inside += moving  # Any of them may come too close to another.
        self._piece_weights: tuple[Array, Array] | None = None
        if by_class is not None:
            cut = lambda own: self._cut(jnp.append(jnp.array(inside, dtype), own), edgeless=True)
            for _ in by_class.shape[1:]:
                cut = jax.vmap(cut, -1, -1)
            self.points, self._piece_weights = cut(by_class)
        elif inside:
            self.points, self._piece_weights = self._cut(namespace(*inside).asarray(inside, dtype))

    @classmethod
    def of_classes(cls, count: int, dtype: np.dtype) -> Axis:
        """A cell of unit width around each whole number."""
        return cls(np.arange(count + 1) - 0.5, [], [], dtype)

    def states(self, t: ArrayLike | None = None) -> Array:
        """Where those in each cell are at an instant."""
        return self.centres

    @property
    def crossed_widths(self) -> Array:
        """The widths that limit the step. A sliver between a bound and an entry point does not."""
        if self.uniform:
            return self.widths
        xp, ends = namespace(self.widths), np.arange(self.cells) % (self.cells - 1) == 0
        beside = xp.concatenate([self.widths[1:-1], self.widths[-2:-1], self.widths[-2:-1]])
        walled = ends & self.is_boundary[1:] & self.is_boundary[:-1]
        return xp.where(walled, xp.maximum(self.widths, beside / 4), self.widths)

    def beside_edges(self, side: int) -> Array:
        """The edges, with those on a break nudged below it (side -1) or above it (side 1)."""
        xp = namespace(self.edges)
        nudge = (
            8 * np.finfo(self.edges.dtype).eps * xp.maximum(abs(self.edges), xp.min(self.widths))
        )
        on_break = self.is_boundary & (np.arange(self.cells + 1) % self.cells > 0)
        return self.edges + side * nudge * on_break

    def averaged(self, values: Array, axis: int) -> Array:
        """The mean in each cell of `values`, which were read at `points` along `axis`."""
        if self._piece_weights is None or not np.ndim(values) or values.shape[axis] == 1:
            return values
        last, others = self._piece_weights
        xp, most = namespace(values, last), np.finfo(last.dtype).max / 4
        pieces = xp.clip(window(values, axis, self.cells, None), -most, most)  # 0 * inf is NaN.
        if last.ndim > 1:
            whole = _laid(last, axis, values.ndim) * window(values, axis, 0, self.cells)
            shares = jax.vmap(lambda each: _laid(each, axis, values.ndim), 1)(others)
            return whole + jnp.sum(shares * pieces[None].swapaxes(0, axis + 1), 0)
        exact = {} if xp is np else {"precision": "highest"}
        means = xp.moveaxis(xp.tensordot(others, pieces, ([1], [axis]), **exact), 0, axis)
        return means + along(last, axis, values.ndim) * window(values, axis, 0, self.cells)

    def _follow(self, points: list[Array], entries: int) -> None:
        """Moves an edge onto each point that has room, of which the first are entry points.

        Edges are dragged in units of cells, so that a graded grid stays graded.
        """
        fixed, dtype = jnp.asarray(self.edges), self.edges.dtype
        index = np.arange(self.cells + 1)
        inner, cells = index % self.cells > 0, index.astype(dtype)

        def follow(grid: tuple, row: tuple) -> tuple[tuple, None]:
            (shifts, edges, is_boundary, is_followed), (point, is_entry) = grid, row
            cell = jnp.sum(fixed[1:-1] <= point)
            within = (point - fixed[cell]) / (fixed[cell + 1] - fixed[cell])
            ahead = (cell - index).astype(dtype) - shifts + within
            # A fixed break that the point coincides with gives up its edge.
            coincides = inner & ~is_followed & (abs(ahead) < _SAME_PLACE)
            free = ~is_boundary | coincides
            nearest = jnp.argmin(jnp.where(free, abs(ahead), np.inf))
            offset = index - nearest
            room = lambda side: jnp.min(jnp.where(is_boundary & side, abs(offset), _DRAGGED))
            reach = jnp.where(offset < 0, room(offset < 0), room(offset > 0))
            pull = jnp.maximum(1 - abs(offset) / reach, 0).astype(dtype)
            pulled = shifts + pull * ahead[nearest]
            # An entry point may leave a sliver beside a bound, and the sliver may stay.
            at_end = ~(inner[1:] & inner[:-1]) & ((offset[1:] == 0) | (offset[:-1] == 0))
            least = jnp.where(is_entry & at_end, _SAME_PLACE, _LEAST_GAP)
            fits = free[nearest] & jnp.all(
                jnp.diff(pulled) >= jnp.minimum(least - 1, jnp.diff(shifts))
            )
            moved = jnp.where(pull > 0, jnp.interp(cells + pulled, cells, fixed), edges)
            on_point = offset == 0
            edges = jnp.where(on_point, point, moved)
            later = pulled, edges, is_boundary | on_point, is_followed | on_point
            return jax.tree.map(lambda new, old: jnp.where(fits, new, old), later, grid), None

        grid = jnp.zeros_like(fixed), fixed, jnp.asarray(self.is_boundary), np.zeros_like(inner)
        stacked = jnp.asarray(points, dtype)
        stacked = jnp.where((stacked > fixed[0]) & (stacked < fixed[-1]), stacked, fixed[0])
        grid, _ = jax.lax.scan(follow, grid, (stacked, np.arange(len(points)) < entries))
        _, self.edges, self.is_boundary, _ = grid
        self.widths = jnp.diff(self.edges)

    def _cut(self, breaks: Array, *, edgeless: bool = False) -> tuple[Array, tuple[Array, Array]]:
        """The middles of the pieces between `breaks`, and their shares of the cells.

        Each break ends a piece, and each cell has one last piece. If breaks are `edgeless`, one
        that lies on an edge by chance ends a piece of no length, which carries its derivative.
        """
        xp, edges = namespace(breaks, self.edges), self.edges
        ends = xp.sort(xp.where((breaks > edges[0]) & (breaks < edges[-1]), breaks, edges[0]))
        rounding = 16 * np.finfo(edges.dtype).eps * abs(ends)
        cell = xp.sum(edges[1:-1, None] <= (ends + rounding * edgeless)[None], 0)
        previous, lower = xp.concatenate([edges[:1], ends[:-1]]), xp.asarray(edges)[cell]
        starts = xp.where(previous > lower, previous, lower)
        is_piece, spans = ends - starts > rounding, ends - starts
        middles = xp.where(is_piece, (starts + ends) / 2, xp.asarray(self.centres)[cell])
        if edgeless:
            spans = spans - jax.lax.stop_gradient(spans * ~is_piece)
            middles = xp.where(is_piece | (ends == edges[0]), middles, ends - 2 * rounding)
        else:
            spans = spans * is_piece
        lengths = xp.where(np.arange(self.cells)[:, None] == cell[None], spans[None], 0)
        widths, taken = xp.diff(edges), lengths.sum(1)
        points = xp.concatenate([self.centres + taken / 2, middles])
        return points, (1 - taken / widths, lengths / widths[:, None])


def _laid(values: Array, axis: int, ndim: int) -> Array:
    """`along`, for a vector that may have the dimensions of the classes after its own."""
    classes = np.shape(values)[1:]
    shape = (1,) * axis + (-1,) + (1,) * (ndim - len(classes) - axis - 1) + classes
    return namespace(values).reshape(values, shape)


class Grid:
    """The cells of one population. The first `continuous` of its axes are not classes."""

    def __init__(self, lines: Sequence[Axis], classes: Sequence[Axis] = ()) -> None:
        self.axes = axes = [*lines, *classes]
        self.ndim, self.continuous = len(axes), len(lines)
        self.shape = tuple(axis.cells for axis in axes)
        self.edges = [axis.edges for axis in axes]
        self.is_open = any(any(axis.open_ends) for axis in axes)
        self.x: Coordinates = mesh([axis.centres for axis in axes])
        self.points: Coordinates = tuple(
            _laid(axis.points, k, self.ndim) for k, axis in enumerate(axes)
        )
        self.clock = next((axis.clock for axis in axes if axis.clock), None)
        self.volumes = math.prod(mesh([axis.widths for axis in axes]))

    def replacing(self, axis: int, points: Array, x: Coordinates | None = None) -> Coordinates:
        """The cell centres, or `x`, with other points along one axis."""
        x = self.x if x is None else x
        return (*x[:axis], along(points, axis, self.ndim), *x[axis + 1 :])

    def at(self, t: ArrayLike | None, x: Coordinates | None = None) -> Coordinates:
        """The cell centres, or `x`, with year classes where they are at an instant."""
        x = self.x if x is None else x
        for k, line in enumerate(self.axes):
            x = self.replacing(k, line.states(t), x) if line.clock else x
        return x

    def averaged(self, rate: Callable[[Coordinates], Array], t: ArrayLike | None = None) -> Array:
        """The mean of `rate(x)` in each cell, to second order. Year classes may be `at` `t`."""
        values = rate(self.points if t is None else self.at(t, self.points))
        for axis, line in enumerate(self.axes):
            values = values if line.clock and t is not None else line.averaged(values, axis)
        return values
