"""Makes room for new cohorts by merging the neighbours that differ least."""

from __future__ import annotations

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._numerics.arrays import Array, larger, ratio, smaller
from spmjax._numerics.kernels import total
from spmjax._numerics.selection import where
from spmjax._numerics.trees import tree_where
from spmjax._schemes.cohort.boundaries import Boundaries, Cut
from spmjax._schemes.cohort.classes import pooled
from spmjax._schemes.cohort.cohorts import Cohorts, Pairs, gauss_pair, is_sharp
from spmjax._schemes.cohort.transitions import aligned

T = TypeVar("T")

# Every cohort counts for at least this share, since a rare one may matter later.
_LEAST_SHARE = 1e-7
# Merging across a break, or across a jump in the density, loses the fourth order. These factors on
# its cost make it the last choice.
_SPLIT_PENALTY, _EDGE_PENALTY = 1e6, 1e5


def with_newborn(
    queue: Cohorts, cut: Cut, newborn: Cohorts, boundaries: Boundaries, unused: jax.Array | int
) -> tuple[Cohorts, Cut]:
    """`queue` and its cut after `newborn` have joined it and two neighbours have been merged.

    `newborn` are four weighted points. The queue's first `unused` places stay empty.
    """
    vacant = pooled((queue.sizes == 0) & (queue.duration == 0), boundaries.mixed, jnp.all)[:-1]
    costs = where(vacant, -1, _costs(jax.lax.stop_gradient(queue), cut.split, boundaries))
    costs = where(np.arange(len(costs)) < unused, np.inf, costs)
    first = jnp.argmin(costs)
    pair = jax.tree.map(lambda v: jax.lax.dynamic_slice_in_dim(v, first, 2, v.ndim - 1), queue)
    # One call reduces both sets of four points: the merged pair's, and the newborn's.
    is_merged = np.array([True, False])
    both = lambda old, new: jnp.stack([old.T.ravel(), new], 1)
    together = pair.duration[0] + pair.duration[1]
    durations = jnp.stack([where(together > 0, pair.duration, 1)] * 2)
    x, numbers = gauss_pair(
        [both(old, new) for old, new in zip(pair.x, newborn.x, strict=True)],
        both(pair.numbers, newborn.numbers),
        jax.lax.stop_gradient(both(durations, jnp.ones_like(newborn.numbers))),
    )
    fresh = Cohorts(
        x,
        numbers,
        where(is_merged, together, newborn.duration),
        where(is_merged, pair.age[1], newborn.age),
        None if pair.edge is None else where(is_merged, pair.edge[1], 0),
        jax.tree.map(jnp.zeros_like, pair.residues),
    )
    fresh = aligned(fresh, boundaries.mixed)
    merged = where(jnp.min(costs) < 0, -1, first)  # A vacant place is simply given up.
    return _closed_up((queue, cut), (fresh, boundaries.whole(fresh)), first, merged)


def _closed_up(queue: T, fresh: T, first: jax.Array, merged: jax.Array) -> T:
    """`queue` without its entry `first`, and with the two of `fresh` at `merged` and at the end."""

    def closed_up(old: jax.Array, two: jax.Array) -> jax.Array:
        index = np.arange(old.shape[-1])
        # XLA fuses a padding with the choices below, and would store a concatenation.
        shift = [(0, 0, 0)] * (old.ndim - 1) + [(-1, 1, 0)]
        later, (inner, last) = jax.lax.pad(old, old.dtype.type(0), shift), jnp.split(two, 2, -1)
        later = where(index == merged, inner, where(index == index[-1], last, later))
        return where(index < first, old, later)

    return jax.tree.map(closed_up, queue, fresh)


def compressed(
    cohorts: Cohorts,
    exist: jax.Array,
    count: int,
    boundaries: Boundaries,
    unused: jax.Array | int,
    *,
    by_state: bool = False,
    guide: Pairs | None = None,
) -> Cohorts:
    """`count` cohorts that stand for those that exist, kept in order or sorted by their state.

    The first `unused` of them, at most half, are empty. The numbers in `guide`, by default their
    own, decide which are dropped or merged.
    """
    spare, mixed = len(exist) - count + unused, boundaries.mixed
    exist, guide = pooled(exist, mixed, jnp.any), cohorts.numbers if guide is None else guide
    # Empty cohorts go only if their room is needed, since they may still have a derivative.
    is_empty = exist & pooled(guide[0] + guide[1] == 0, mixed, jnp.all)
    dropped = ~exist & (jnp.cumsum(~exist) <= spare)
    dropped |= is_empty & (jnp.cumsum(is_empty) <= spare - jnp.sum(dropped))
    rank = -jax.lax.stop_gradient(cohorts.x[0].sum(0)) if by_state else jnp.arange(len(exist))
    order = jnp.argsort(where(dropped, np.inf, pooled(rank, mixed)))
    cohorts, guide = jax.tree.map(lambda values: values[..., order], (cohorts, guide))
    sharp = is_sharp(cohorts) & (guide[0] + guide[1] != 0)
    edge = where(sharp | jnp.roll(sharp, -1), 1, 0 if cohorts.edge is None else cohorts.edge)
    cohorts = cohorts._replace(edge=edge.astype(cohorts.age.dtype), residues=None)
    most = 2 * -(-len(exist) // (count - count // 2))
    kept = len(exist) - jnp.sum(dropped)
    guiding = jax.lax.stop_gradient(cohorts._replace(numbers=guide))
    members = _group_sizes(guiding, kept, count - unused, most, boundaries)
    place = jnp.arange(count) - unused
    return aligned(_merged(cohorts, where(place < 0, 0, members[place]), most), mixed)


def _group_sizes(
    cohorts: Cohorts, kept: jax.Array, count: jax.Array | int, most: int, boundaries: Boundaries
) -> jax.Array:
    """How many of the first `kept` cohorts go into each of `count` groups, by greedy merging.

    A group is summed up by its least and greatest states. None gets over `most` members.
    """
    index = np.arange(len(cohorts.duration))
    if len(index) == 1:
        return jnp.ones(1, np.int32)

    def merge(carry: tuple[Cohorts, jax.Array, jax.Array]) -> tuple[Cohorts, jax.Array, jax.Array]:
        groups, members, left = carry
        groups = groups._replace(numbers=where(index < left, groups.numbers, 0))
        allowed = (index[1:] < left) & (members[:-1] + members[1:] <= most)
        costs = _costs(groups, np.zeros(len(index), bool), boundaries)
        first = jnp.argmin(where(allowed, costs, np.inf))
        pair, sizes = jax.tree.map(
            lambda v: jax.lax.dynamic_slice_in_dim(v, first, 2, v.ndim - 1), (groups, members)
        )
        group = Cohorts(
            tuple(jnp.stack([x.min(), x.max()]) for x in pair.x),
            pair.numbers.sum(1),
            pair.duration.sum(),
            pair.age.min(),
            pair.edge[1],
        )
        fresh = jax.tree.map(lambda v: jnp.stack([v, v], -1), (group, sizes.sum(dtype=sizes.dtype)))
        groups, members = _closed_up((groups, members), fresh, first, first)
        return groups, members, left - 1

    start = cohorts, jnp.ones(len(index), np.int32), kept
    return jax.lax.while_loop(lambda carry: carry[2] > count, merge, start)[1]


def _merged(cohorts: Cohorts, members: jax.Array, most: int) -> Cohorts:
    """One cohort for each run of `members` neighbours."""
    place, last = np.arange(most)[:, None], jnp.maximum(jnp.cumsum(members) - 1, 0)
    belongs, index = place < members, jnp.minimum(last - members + 1 + place, last)
    points = lambda values: jnp.moveaxis(values[:, index], 0, 1).reshape(2 * most, -1)
    counted = jnp.repeat(belongs, 2, 0).astype(cohorts.numbers.dtype)
    pair = gauss_pair(list(map(points, cohorts.x)), counted * points(cohorts.numbers), counted)
    alone = tuple(x[:, last] for x in cohorts.x), members * cohorts.numbers[:, last]
    x, numbers = tree_where(members <= 1, alone, pair)
    duration = jnp.sum(belongs * cohorts.duration[index], 0)
    assert cohorts.edge is not None
    return Cohorts(x, numbers, duration, cohorts.age[index].min(0), cohorts.edge[last])


def _costs(queue: Cohorts, split: Array, boundaries: Boundaries) -> jax.Array:
    """For each pair of neighbours, its share times its width to the fourth: the error made."""
    sizes, duration = jnp.abs(queue.sizes), queue.duration
    shares = ratio(sizes, total(sizes))
    lowest = [smaller(x[0], x[1]) for x in queue.x]
    highest = [larger(x[0], x[1]) for x in queue.x]
    lowest = [smaller(each[:-1], each[1:]) for each in lowest]
    highest = [larger(each[:-1], each[1:]) for each in highest]
    # Young cohorts may be close now and spread out later, so age counts as well as state.
    together = duration[:-1] + duration[1:]
    width = ratio(together, 2 * (together + queue.age[1:]))
    for x, low, high in zip(queue.x, lowest, highest, strict=True):
        distance = jnp.abs(x[0] - total(shares * x[0]))
        width += ratio(high - low, total(shares * distance) + distance[1:] + (high - low))
    # On a wide axis the rare giants hold most of the mass, so that counts as much as number.
    masses = shares * jnp.abs(queue.x[0][0])
    weights = shares + ratio(masses, total(masses))
    costs = (weights[:-1] + weights[1:] + _LEAST_SHARE) * (width**2) ** 2
    if queue.edge is not None:
        costs *= 1 + _EDGE_PENALTY * queue.edge[:-1] ** 2
    delicate = split[:-1] | split[1:] | boundaries.separates(lowest, highest)
    return pooled(where(delicate, _SPLIT_PENALTY, 1) * costs, boundaries.mixed)
