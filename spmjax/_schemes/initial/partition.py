"""A fixed number of cells along each axis, on which Gauss quadrature suits a density.

The density is first probed in cells that shrink geometrically towards the bounds, zero and each
landmark. The error in a cell is the difference between its rule and those of its halves. New cells
then share out the ninth root of that error equally, which is what makes the errors of a four-point
rule equal (equidistribution). The same code runs in NumPy and under `jit`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from spmjax._language.discontinuities.on_axes import Bounds
from spmjax._numerics.arrays import Array, along, mesh, midpoints, namespace
from spmjax._numerics.quadrature import covering_edges, gauss_legendre
from spmjax._schemes.initial.landmarks import Landmarks

# The density at an open mesh of points.
Density = Callable[[Sequence[Array]], Array]

# By the number of axes: the cells on each, and the places on each at which profiles along the
# others are taken. Both multiply across axes, so they must fall as axes are added.
_CELLS = {1: 128, 2: 48, 3: 16, 4: 6}
_SECTIONS = {2: 12, 3: 4, 4: 2}
# The share of individuals that may lie beyond the last cell of an unbounded axis.
_TAIL = 1e-14


def partition(
    density: Density,
    axes: Sequence[Bounds],
    marks: Sequence[Landmarks],
    dtype: DTypeLike,
    xp: ModuleType,
) -> list[Array]:
    """For each axis, sorted edges that include its finite bounds and its landmarks."""
    lines = [_Axis(*each, dtype, xp) for each in zip(axes, marks, strict=True)]

    def size(points: Sequence[Array]) -> Array:
        values = xp.abs(xp.broadcast_to(density(mesh(points)), [len(each) for each in points]))
        return xp.where(xp.isfinite(values), values, 0)

    sections, edges = _cross_sections(size, lines, xp) if len(axes) > 1 else [None], []
    for k, line in enumerate(lines):

        def profiles(x: Array, k: int = k) -> Array:
            values = size([*sections[:k], x, *sections[k + 1 :]])
            return xp.moveaxis(values, k, 0).reshape(len(x), -1)

        edges.append(line.adapted(profiles, _CELLS.get(len(axes), 3)))
    return edges


def nodes_per_cell(axes: int) -> int:
    """The points of Gauss's rule along each axis: fewer with many axes, since they multiply."""
    return max(2, min(4, 7 - axes))


def where_reached(shares: Array, need: Array, edges: Array) -> Array:
    """The points below which these `shares` of all the `need` lie. It is given for each cell."""
    xp = namespace(need, edges)
    below = xp.cumsum(xp.pad(shares_of(need, xp), (1, 0)))
    return xp.interp(shares.astype(below.dtype), below, edges).astype(edges.dtype)


def shares_of(values: Array, xp: ModuleType, axis: int | None = None) -> Array:
    """Non-negative values divided by their sum; zero if that is zero."""
    total = xp.sum(values, axis, keepdims=True)
    return values / xp.where(total > 0, total, 1)


class _Axis:
    def __init__(self, bounds: Bounds, marks: Landmarks, dtype: DTypeLike, xp: ModuleType) -> None:
        self._bounds, self._dtype, self._xp = bounds, np.dtype(dtype), xp
        self._cover = covering_edges(bounds, dtype, even=128, per_decade=5)
        self._anchor = self._dtype.type(next(filter(math.isfinite, (*bounds, 0.0))))
        inside = lambda points: (self._cover[0] < points) & (points < self._cover[-1])
        self._marks, self.foci = (xp.where(inside(each), each, np.nan) for each in marks[:2])

    def coarse(self, cells: int) -> Array:
        """About `cells` of the probe's cells, and its landmarks."""
        edges = self.probe()
        chosen = np.unique(np.linspace(0, len(edges) - 1, cells + 1).round().astype(int))
        return self._sorted(edges[chosen], self._marks[: cells // 4])

    def probe(self) -> Array:
        """The edges to look at first."""
        nearest = 64 * np.finfo(self._dtype).eps
        steps = np.geomspace(nearest, 1, round(-math.log(nearest)), dtype=self._dtype)
        around = self.foci[:, None] * (1 + np.concatenate([-steps, steps]))[None]
        around = self._xp.clip(around.ravel(), self._cover[0], self._cover[-1])
        return self._sorted(self._cover, self._marks, around)

    def adapted(self, profiles: Callable[[Array], Array], cells: int) -> Array:
        """Edges for about `cells` cells. A second round looks closer where the first one points."""
        xp, probe = self._xp, self.probe()
        finite = np.array(list(filter(math.isfinite, self._bounds)), self._dtype)
        count = max(len(probe) - len(self._marks) - 4, _CELLS[1])

        def closer(edges: Array) -> tuple:
            inner, ends = self._shared_out(profiles, edges, count)
            outer = np.resize(finite, 2) if len(finite) else ends
            return self._sorted(inner, ends, outer, self._marks), xp.append(inner, ends)

        if xp is np:
            points = closer(closer(probe)[0])[1]
        else:  # A loop is compiled once.
            padded = jnp.pad(probe, (0, count + 4 + len(self._marks) - len(probe)), "edge")
            points = jax.lax.scan(lambda edges, _: closer(edges), padded, length=2)[1][-1]
        inner, ends, marks = points[(_evenly(cells) * count).astype(int)], points[-2:], self._marks
        if len(finite) < 2:  # A landmark where nobody is must not stretch the cells.
            low, high = xp.minimum(ends[0], inner[0]), xp.maximum(ends[1], inner[-1])
            marks = xp.clip(marks, low - (high - low) / 100, high + (high - low) / 100)
        return self._sorted(inner, ends, finite, marks)

    def _shared_out(
        self, profiles: Callable[[Array], Array], edges: Array, count: int
    ) -> tuple[Array, Array]:
        """`count` points that share out the error, and the two between which everybody is."""
        xp, (numbers, errors) = self._xp, self._measured(profiles, edges)
        need = _blurred((errors + 16 * np.finfo(self._dtype).eps * numbers) ** (1 / 9), xp)
        sums = xp.cumsum(xp.stack([numbers, numbers[::-1]]), 1)
        empty = xp.sum(sums <= _TAIL * sums[:, -1:], 1)
        ends = edges[empty * np.array([1, -1]) + np.array([0, len(numbers)])]
        return where_reached(_evenly(count), need, edges), ends

    def _measured(self, profiles: Callable[[Array], Array], edges: Array) -> tuple[Array, Array]:
        """The share of individuals in each cell and its error, summed over the profiles."""
        xp, widths = self._xp, edges[1:] - edges[:-1]
        nodes, weights = gauss_legendre(4, self._dtype)
        nodes = np.concatenate([nodes, nodes / 2, (1 + nodes) / 2])
        x = edges[:-1, None] + widths[:, None] * nodes[None]
        values = profiles(x.ravel()).reshape(len(widths), 3, 4, -1) * along(widths, 0, 4)
        sums = xp.sum(xp.where(xp.isfinite(values), values, 0) * along(weights, 2, 4), 2)
        whole, halves = sums[:, 0], (sums[:, 1] + sums[:, 2]) / 2
        numbers = xp.maximum(whole, halves)
        totals = numbers.sum(0, keepdims=True)
        scale = xp.where(totals > 0, totals, 1)
        numbers, errors = (xp.sum(each / scale, 1) for each in (numbers, xp.abs(whole - halves)))
        # Where there is nobody, any cells will do in which the formula is likely to be defined.
        reach = self._bounds[1] - self._bounds[0]
        reach = reach if math.isfinite(reach) else max(1.0, abs(float(self._anchor)))
        anywhere = widths / reach * (xp.abs(midpoints(edges) - self._anchor) <= reach)
        return xp.where(totals.max() > 0, numbers, anywhere), errors

    def _sorted(self, first: Array, *others: Array) -> Array:
        edges = self._xp.concatenate([first, *others])
        edges = self._xp.where(self._xp.isnan(edges), first[0], edges).astype(self._dtype)
        return np.unique(edges) if self._xp is np else jnp.sort(edges)


def _cross_sections(size: Density, lines: Sequence[_Axis], xp: ModuleType) -> list[Array]:
    """For each axis, a few places that span the individuals, found on two grids in turn.

    The cells of each other axis are fitted to the density's profiles through these places.
    """
    cells, count = min(160, round(2 ** (18 / len(lines)))), _SECTIONS.get(len(lines), 1)
    edges = [line.coarse(cells) for line in lines]
    # The sections crowd towards the tails, so that the ends of a ridge are seen too.
    for levels in _evenly(cells), np.sin(np.pi / 2 * _evenly(count)) ** 2:
        # Cube roots keep the product in range, and give the tails their say.
        weights = xp.cbrt(size(list(map(midpoints, edges))))
        for k, each in enumerate(edges):
            weights = shares_of(weights * along(xp.cbrt(xp.diff(each)), k, len(lines)), xp)
        for k in range(len(lines)):
            margin = weights.sum(tuple(j for j in range(len(lines)) if j != k))
            need = _blurred(margin, xp) if len(levels) == cells else margin
            edges[k] = where_reached(levels, need, edges[k])
    # A peak too narrow for either grid is seen at its centre.
    centres = (line.foci[: max(count // 2, 1)] for line in lines)
    return [
        xp.append(e, xp.where(xp.isnan(c), e[0], c)) for e, c in zip(edges, centres, strict=True)
    ]


def _evenly(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


def _blurred(need: Array, xp: ModuleType) -> Array:
    """A cell's neighbours are refined with it, since they may hide the rest of a peak."""
    return xp.maximum(need, xp.maximum(xp.pad(need[1:], (0, 1)), xp.pad(need[:-1], (1, 0))) / 4)
