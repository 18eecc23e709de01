"""Shares out individuals who land anywhere on an axis among its cells.

Each is split between the two nearest cell centres, which keeps both number and mean position.
An axis of N cells has N + 2 slots: the first and last take those who land on or beyond a bound.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from spmjax._numerics.arrays import midpoints, namespace, ratio

# The narrowest spread, in cells: keeps a point's shares differentiable in its position.
_POINT_WIDTH = 1e-3
# A spread that is only known at run time is cut to this many cells, to fix the stencil's size.
_WIDEST_TRACED = 2


def _ramps(edges: Any) -> tuple[Any, Any]:
    """Between slots s and s + 1, the share of s falls from 1 at start[s] to 0 at stop[s]."""
    xp = namespace(edges)
    centres = midpoints(edges)
    lower = edges[:1] + _POINT_WIDTH * (edges[1] - edges[0])
    upper = edges[-1:] - _POINT_WIDTH * (edges[-1] - edges[-2])
    return xp.concatenate([lower, centres[:-1], upper]), xp.concatenate([lower, centres[1:], upper])


def spread_evenly(centre: Any, width: Any, edges: Any) -> tuple[Any, Any]:
    """Slots and shares, along a new last axis, for individuals spread evenly over an interval."""
    xp = namespace(centre, width, edges)
    edges, cells = xp.asarray(edges), len(edges) - 1
    search = {} if xp is np else {"method": "scan_unrolled"}
    cell = xp.diff(edges)[xp.clip(xp.searchsorted(edges, centre, **search) - 1, 0, cells - 1)]
    width = xp.clip(width, _POINT_WIDTH * cell, np.inf if xp is np else _WIDEST_TRACED * cell)
    low, high = centre - width / 2, centre + width / 2
    start, stop = _ramps(edges)
    first = xp.searchsorted(stop, low, side="right", **search)
    reach = _WIDEST_TRACED + 2
    if xp is np:
        reach = max(1, int(np.max(np.searchsorted(start, high) - first)))
    slots = first[..., None] + xp.arange(reach + 1)
    ramp = xp.minimum(slots[..., :-1], cells)
    start, stop, low, high = start[ramp], stop[ramp], low[..., None], high[..., None]
    begin, end = xp.clip(low, start, stop), xp.clip(high, start, stop)
    on_ramp = (end - begin) * (stop - (begin + end) / 2) / xp.where(stop > start, stop - start, 1)
    below = (xp.clip(start, low, high) - low + on_ramp) / xp.where(high > low, high - low, 1)
    below = xp.where(slots[..., :-1] > cells, 1, xp.minimum(below, 1))
    none = xp.zeros_like(below[..., :1])
    shares = xp.diff(xp.concatenate([none, below, none + 1], axis=-1))
    return xp.minimum(slots, cells + 1), xp.where(shares < 0, 0, shares)


def share_matrix(sizes: Any, chances: Any, edges: Any) -> Any:
    """Slots by mothers: where a random share of each of `sizes` lands.

    `chances` holds the probabilities of equal steps of the share from 0 to 1.
    """
    steps = len(chances)
    below = jnp.cumsum(chances) - chances
    areas = (below + chances / 2) / steps
    area_below = jnp.cumsum(areas) - areas

    def distribution(size: Any) -> tuple[Any, Any]:
        """The chance of a daughter below `size`, and the integral of that chance up to it."""
        share = jnp.clip(size[:, None] / sizes, 0, 1)
        step = jnp.minimum((share * steps).astype(int), steps - 1)
        into = share * steps - step.astype(share.dtype)
        area = area_below[step] + into * (below[step] + chances[step] * into / 2) / steps
        return below[step] + chances[step] * into, area * sizes

    start, stop = (jnp.asarray(ends) for ends in _ramps(edges))
    (chance, area_start), (_, area_stop) = distribution(start), distribution(stop)
    length = (stop - start)[:, None]
    past_mother = jnp.clip(stop[:, None] - sizes, 0, length)
    cumulative = jnp.where(length > 0, ratio(area_stop - area_start + past_mother, length), chance)
    shares = jnp.maximum(jnp.diff(cumulative, axis=0, prepend=0, append=1), 0)
    mean = sizes * jnp.sum(chances * (jnp.arange(steps, dtype=chances.dtype) + 0.5)) / steps
    return _with_mean(shares / shares.sum(0), mean, edges)


def _with_mean(shares: Any, mean: Any, edges: Any) -> Any:
    """Takes from the other daughters the size gained by those smaller than the first centre."""
    centres = jnp.pad(midpoints(edges), 1, mode="edge")[:, None]
    drop = jnp.diff(centres, axis=0, prepend=centres[:1])
    excess = jnp.sum(shares * centres, 0) - mean
    moved = shares * (drop > 0) * jnp.clip(ratio(excess, jnp.sum(shares * drop, 0)), 0, 1)
    return shares - moved + jnp.roll(moved, -1, axis=0)
