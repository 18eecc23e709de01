"""Turns an initial density into cohorts."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.discontinuities.breaks import all_breaks
from spmjax._language.system import System
from spmjax._numerics.arrays import along, mesh, midpoints, ratio
from spmjax._numerics.kernels import opaque
from spmjax._numerics.quadrature import gauss_in_cells
from spmjax._schemes.cohort.cohorts import Cohorts, gauss_pair

_POINTS_PER_PIECE = 16
# Distances from a bound, or from zero, within which an unbounded axis is searched for individuals.
_NEAREST, _FARTHEST = 1e-6, 1e9


def seeded(system: System, name: str, count: int, c: Context) -> Cohorts:
    """With one axis, `count` cohorts. With more, lines of cohorts along the first axis."""
    axes = len(system.model.populations[name].axes)
    pieces = count if axes == 1 else max(round(count ** (0.6 if axes == 2 else 1 / axes)), 2)

    def density(points: list[Any]) -> jax.Array:
        values = system.initial(name, mesh(points), c)
        return jnp.broadcast_to(values, [len(each) for each in points])

    points, weights = _quadrature(system, name, pieces, density)
    numbers = density(points) * math.prod(mesh(weights))
    if axes > 1:
        # The lines lie at the Gauss points of the later axes' margins, and share out their numbers.
        by_piece = lambda values: values.reshape(pieces, _POINTS_PER_PIECE).T
        pairs = [
            gauss_pair([by_piece(points[k])], by_piece(_margin(numbers, k))) for k in range(1, axes)
        ]
        points[1:] = [x.ravel() for (x,), _ in pairs]
        numbers = density(points) * along(weights[0], 0, axes)
        for k, (_, wanted) in enumerate(pairs, 1):
            numbers *= along(ratio(wanted.ravel(), _margin(numbers, k)), k, axes)

    def by_cohort(values: Any) -> jax.Array:
        values = jnp.broadcast_to(values, numbers.shape).reshape(pieces, _POINTS_PER_PIECE, -1)
        return values.transpose(1, 2, 0).reshape(_POINTS_PER_PIECE, -1)

    first, *others = map(by_cohort, mesh(points))
    x, numbers = gauss_pair([first], by_cohort(numbers))
    none = jnp.zeros_like(numbers[0])
    return Cohorts((*x, *(each[:2] for each in others)), numbers, none, none)


def _margin(values: jax.Array, axis: int) -> jax.Array:
    return values.sum([other for other in range(values.ndim) if other != axis])


def _quadrature(
    system: System, name: str, pieces: int, density: Callable[[list[Any]], jax.Array]
) -> tuple[list[jax.Array], list[jax.Array]]:
    """For each axis, points and weights. The largest come first, as the oldest do in a queue."""
    axes = system.model.populations[name].axes
    probes = [_probe(span, len(axes)).astype(system.dtype) for span in axes.values()]
    # XLA's constant folding is slow on large arrays.
    seen = jax.lax.stop_gradient(density([opaque(midpoints(p)) for p in probes]))
    seen = jnp.where(jnp.isfinite(seen), jnp.abs(seen), 0)
    points, weights = [], []
    for k, (axis, span) in enumerate(axes.items()):
        profile = seen.max([other for other in range(len(axes)) if other != k])
        bounded = all(map(math.isfinite, span))
        edges = _edges(probes[k], profile, pieces, bounded, all_breaks(system, name, axis))
        nodes, shares = gauss_in_cells(edges, _POINTS_PER_PIECE)
        points.append(nodes.ravel()[::-1])
        weights.append(shares.ravel()[::-1])
    return points, weights


def _probe(span: tuple[float, float], axes: int) -> np.ndarray:
    count, (lower, upper) = min(4096, round(2 ** (18 / axes))), span
    if math.isfinite(upper - lower):
        return np.linspace(lower, upper, count)
    reach = np.append(0, np.geomspace(_NEAREST, _FARTHEST, count))
    below: Any = [] if math.isfinite(lower) else -reach[:0:-1]
    above: Any = [] if math.isfinite(upper) else reach[1:]
    return next(filter(math.isfinite, (lower, upper, 0.0))) + np.concatenate([below, [0], above])


def _edges(
    probe: np.ndarray, density: jax.Array, pieces: int, bounded: bool, breaks: list[Any]
) -> jax.Array:
    """Edges that are closer where the density is higher, with one on every break."""
    need = jnp.cbrt(ratio(density, density.max())) * np.diff(probe)
    need = ratio(need, need.sum())
    # An unbounded axis ends where the density has fallen to about 1e-15 of its peak.
    even, margin = (1 / len(need), 0) if bounded else (0, 1e-5)
    share = jnp.cumsum(jnp.pad(need + even, (1, 0)))
    share = jnp.where(share[-1] > 0, share, jnp.minimum(jnp.arange(len(probe)), 1))
    levels = np.linspace(margin, 1 - margin, pieces + 1, dtype=probe.dtype) * share[-1]
    edges = jnp.interp(levels, share, probe)
    if not bounded:  # Reach the foot of a density that starts or ends abruptly.
        occupied = jnp.flatnonzero(need > 0, size=1)[0], len(need) - jnp.argmax(need[::-1] > 0)
        first, last = (
            jnp.asarray(probe)[k] for k in (jnp.maximum(occupied[0] - 1, 0), occupied[1] + 1)
        )
        near = 0.5 * (edges[1] - edges[0]), 0.5 * (edges[-1] - edges[-2])
        edges = edges.at[0].set(jnp.maximum(first, edges[0] - near[0]))
        edges = edges.at[-1].set(jnp.minimum(last, edges[-1] + near[1]))
    for point in breaks:
        nearest = 1 + jnp.argmin(jnp.abs(edges[1:-1] - point))
        within = (edges[0] < point) & (point < edges[-1])
        edges = edges.at[nearest].set(jnp.where(within, point, edges[nearest]))
    return edges
