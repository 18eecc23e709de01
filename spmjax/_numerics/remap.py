"""Shares out individuals who land anywhere on an axis among its cells.

Each is split between the two nearest cell centres, which keeps both number and mean position:
the fixed-pivot method (Kumar and Ramkrishna 1996, Chem. Eng. Sci. 51, 1311). An axis of N cells has
N + 2 slots: the first and last take those who land on or beyond a bound.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._numerics.arrays import Array, along, midpoints, namespace, smaller
from spmjax._numerics.division import quotient
from spmjax._numerics.selection import where

# The narrowest spread, in cells: keeps a point's shares differentiable in its position.
POINT_WIDTH = 1e-3


def _ramps(edges: Array) -> tuple[Array, Array]:
    """Between slots s and s + 1, the share of s falls from 1 at start[s] to 0 at stop[s]."""
    xp = namespace(edges)
    centres = midpoints(edges)
    lower = edges[:1] + POINT_WIDTH * (edges[1] - edges[0])
    upper = edges[-1:] - POINT_WIDTH * (edges[-1] - edges[-2])
    return xp.concatenate([lower, centres[:-1], upper]), xp.concatenate([lower, centres[1:], upper])


def spread_evenly(
    centre: Array, width: Array | float, edges: Array, neighbours: int = 1
) -> tuple[Array, Array]:
    """Slots and shares, along a new last axis, for individuals spread evenly over an interval.

    An interval that is only known at run time is narrowed about its centre until it reaches no
    further than `neighbours` cells on each side, which fixes the stencil's size.
    """
    xp = namespace(centre, width, edges)
    edges, cells = xp.asarray(edges), len(edges) - 1
    search = {} if xp is np else {"method": "scan_unrolled"}
    cell = xp.searchsorted(edges[1:-1], centre, **search)
    half = xp.maximum(width, POINT_WIDTH * xp.diff(edges)[cell]) / 2
    if xp is not np:
        far = jnp.pad(edges, neighbours, constant_values=(-np.inf, np.inf))
        room = jnp.minimum(centre - far[cell], far[cell + 2 * neighbours + 1] - centre)
        half = where(half < room, half, room)
    start, stop = _ramps(edges)
    first = xp.searchsorted(stop, centre - half, side="left", **search)
    reach = 2 * neighbours + 2
    if xp is np:
        reach = max(1, int(np.max(np.searchsorted(start, centre + half, "right") - first)))
    slots = first[..., None] + xp.arange(reach + 1)
    ramp = xp.minimum(slots[..., :-1], cells)
    # Measured from the centre in half widths, so that neither units nor origin cost precision.
    start, stop = ((ends[ramp] - centre[..., None]) / half[..., None] for ends in (start, stop))
    begin, end = xp.clip(start, -1, 1), xp.clip(stop, -1, 1)
    on_ramp = (end - begin) * (stop - (begin + end) / 2) / xp.where(stop > start, stop - start, 1)
    below = xp.where(slots[..., :-1] > cells, 1, xp.minimum((begin + 1 + on_ramp) / 2, 1))
    none = xp.zeros_like(below[..., :1])
    shares = xp.diff(xp.concatenate([none, below, none + 1], axis=-1))
    return xp.minimum(slots, cells + 1), xp.where(shares < 0, 0, shares)


def between_states(y: Array, states: Array) -> tuple[Array, Array]:
    """The two neighbours of `y` among rising `states`, and their shares along a new last axis."""
    xp = namespace(y, states)
    states = xp.asarray(states)
    lower = xp.searchsorted(states[1:-1], y, side="right")
    gap = states[lower + 1] - states[lower]
    share = (y - states[lower]) / xp.where(gap > 0, gap, 1)
    share = xp.where(share < 0, 0, xp.where(share > 1, 1, share))
    return xp.stack([lower, lower + 1], -1), xp.stack([1 - share, share], -1)


def share_matrix(sizes: Array, steps: np.ndarray, chances: jax.Array, edges: Array) -> jax.Array:
    """Slots by mothers: where a random share of each of `sizes` lands.

    The share lies evenly between two neighbours in `steps`, with the probabilities `chances`.
    """
    lengths = np.diff(steps)
    below = jnp.cumsum(chances) - chances
    areas = (below + chances / 2) * lengths
    area_below = jnp.concatenate([jnp.zeros_like(areas[:1]), jnp.cumsum(areas[:-1])])

    def distribution(size: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The chance of a daughter below `size`, and the integral of that chance up to it."""
        share = jnp.clip(size[:, None] / sizes, 0, 1)
        step = jnp.searchsorted(steps[1:-1], share, side="right")
        into = share - jnp.asarray(steps)[step]
        part = chances[step] * (into / jnp.asarray(lengths)[step])
        return below[step] + part, (area_below[step] + into * (below[step] + part / 2)) * sizes

    start, stop = (jnp.asarray(ends) for ends in _ramps(edges))
    (chance, area_start), (_, area_stop) = distribution(start), distribution(stop)
    length = (stop - start)[:, None]
    past_mother = jnp.clip(stop[:, None] - sizes, 0, length)
    on_ramp = quotient(area_stop - area_start + past_mother, length)
    cumulative = where(length > 0, on_ramp, chance)
    shares = jnp.maximum(jnp.diff(cumulative, axis=0, prepend=0, append=1), 0)
    return with_mean(shares / shares.sum(0), sizes * jnp.sum(chances * midpoints(steps)), edges)


class Shift(NamedTuple):
    """The shares of all individuals that move one cell down and one cell up."""

    down: jax.Array
    up: jax.Array

    @classmethod
    def removing(cls, excess: jax.Array, numbers: jax.Array, centres: Array) -> Shift:
        """The shift of `numbers`, along their first axis, that lowers their summed size by
        `excess`, or by as much of it as one cell allows. Their last axes are those of `excess`.
        """
        gaps = along(namespace(centres).diff(centres), 0, numbers.ndim)
        together = range(numbers.ndim - excess.ndim)
        down = quotient(excess, jnp.sum(numbers[1:] * gaps, together))
        up = quotient(-excess, jnp.sum(numbers[:-1] * gaps, together))
        # With no excess one of the two still carries the derivative.
        return cls(where(excess >= 0, smaller(1, down), 0), where(excess < 0, smaller(1, up), 0))

    def __call__(self, numbers: jax.Array) -> jax.Array:
        # The net number that crosses each edge upwards.
        crossings = self.up * numbers[:-1] - self.down * numbers[1:]
        crossings = jnp.pad(crossings, [(1, 1)] + [(0, 0)] * (numbers.ndim - 1))
        return numbers - crossings[1:] + crossings[:-1]


def with_mean(shares: jax.Array, mean: Array, edges: Array) -> jax.Array:
    """Columns of shares by slot, with some in the cells moved so that each column has its mean."""
    centres = midpoints(edges)
    places = namespace(centres).pad(centres, 1, mode="edge")
    offsets = along(places, 0, shares.ndim) - mean
    excess = jnp.sum(shares * offsets, range(shares.ndim - mean.ndim))
    inside = Shift.removing(excess, shares[1:-1], centres)(shares[1:-1])
    return jnp.concatenate([shares[:1], inside, shares[-1:]])
