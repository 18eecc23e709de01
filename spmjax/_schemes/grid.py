"""Cell edges that respect breaks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError
from spmjax._language.evaluation import Coordinates
from spmjax._numerics.arrays import along, mesh, midpoints, namespace

# A moving break drags this many edges on each side, so that no cell changes by much.
_DRAGGED = 8


def fixed_edges(
    axis: str, bounds: tuple[float, float], cells: Any, geometric: bool, breaks: list[float]
) -> np.ndarray:
    """Edges from bound to bound with one on every break."""
    if not isinstance(cells, int):
        return _given_edges(axis, bounds, np.array(cells), breaks)
    if geometric and bounds[0] <= 0:
        raise ModelError(f"Geometric spacing needs a positive lower bound on axis {axis!r}.")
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


def _given_edges(
    axis: str, bounds: tuple[float, float], edges: np.ndarray, breaks: list[float]
) -> np.ndarray:
    if not np.allclose(edges[[0, -1]], bounds, rtol=0, atol=1e-6 * np.ptp(edges)):
        raise ModelError(
            f"The edges run from {edges[0]:g} to {edges[-1]:g}, but axis {axis!r} from "
            f"{bounds[0]:g} to {bounds[1]:g}. Make them match."
        )
    edges[[0, -1]] = bounds
    for point in breaks:
        nearest = np.argmin(np.abs(edges - point))
        if edges[nearest] in [*bounds, *breaks]:
            edges = np.union1d(edges, [point])
        else:
            edges[nearest] = point
    return edges


class Axis:
    """The cells along one axis. The arrays are NumPy's unless a break moves with the parameters.

    Attributes:
        is_boundary: For each edge, whether the density may jump there: at bounds and breaks.
        widths: One number on a uniform grid, which spares a pass over memory.
    """

    def __init__(
        self, edges: np.ndarray, breaks: list[float], moving: list[Any], dtype: np.dtype
    ) -> None:
        self.cells, self.has_breaks = len(edges) - 1, bool(breaks or moving)
        self.lower = dtype.type(edges[0])
        self.uniform = not moving and np.allclose(np.diff(edges), edges[1] - edges[0], 1e-9, 0)
        self.is_boundary: Any = np.isin(edges, [edges[0], *breaks, edges[-1]])
        self.edges: Any = edges.astype(dtype)
        self.widths: Any = np.diff(edges).astype(dtype)
        for point in moving:
            self._follow(point)
        if self.uniform:
            self.widths = dtype.type((edges[-1] - edges[0]) / self.cells)
        self.centres = midpoints(self.edges)

    def _follow(self, point: Any) -> None:
        """Moves the nearest edge onto `point`, unless that edge is a bound."""
        index, edges = jnp.arange(self.cells + 1), jnp.asarray(self.edges)
        nearest = jnp.argmin(jnp.abs(edges - point))
        inside = (nearest > 0) & (nearest < self.cells)
        offset = index - nearest
        room = lambda side: jnp.min(jnp.where(self.is_boundary & side, jnp.abs(offset), _DRAGGED))
        reach = jnp.where(offset < 0, room(offset < 0), room(offset > 0))
        pull = jnp.maximum(1 - jnp.abs(offset) / reach, 0).astype(edges.dtype)
        self.edges = edges + pull * jnp.where(inside, point - edges[nearest], 0)
        self.widths = jnp.diff(self.edges)
        self.is_boundary = self.is_boundary | (offset == 0)

    def beside_edges(self, side: int) -> Any:
        """The edges, with those on a break nudged below it (side -1) or above it (side 1)."""
        xp = namespace(self.edges)
        nudge = (
            8 * np.finfo(self.edges.dtype).eps * xp.maximum(abs(self.edges), xp.min(self.widths))
        )
        on_break = self.is_boundary & (np.arange(self.cells + 1) % self.cells > 0)
        return self.edges + side * nudge * on_break


class Grid:
    """The cells of one population."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes, self.ndim = list(axes), len(axes)
        self.shape = tuple(axis.cells for axis in axes)
        self.edges = [axis.edges for axis in axes]
        self.x: Coordinates = mesh([axis.centres for axis in axes])
        self.volumes = math.prod(mesh([axis.widths for axis in axes]))

    def replacing(self, axis: int, points: Any, x: Coordinates | None = None) -> Coordinates:
        """The cell centres, or `x`, with other points along one axis."""
        x = self.x if x is None else x
        return (*x[:axis], along(points, axis, self.ndim), *x[axis + 1 :])
