"""Makes room for each new cohort by merging the two neighbours that differ least."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._numerics.arrays import larger, ratio, smaller
from spmjax._numerics.kernels import total
from spmjax._schemes.cohort.boundaries import Boundaries, Cut
from spmjax._schemes.cohort.cohorts import Cohorts, gauss_pair

# Every cohort counts for at least this share, since a rare one may matter later.
_LEAST_SHARE = 1e-7
_SPLIT_PENALTY = 1e6


def with_newborn(
    queue: Cohorts, cut: Cut, newborn: Cohorts, boundaries: Boundaries
) -> tuple[Cohorts, Cut]:
    """`queue` and its cut with `newborn`, given as four points, at the end, and no longer."""
    vacant = ((queue.sizes == 0) & (queue.duration == 0))[:-1]
    costs = jnp.where(vacant, -1, _costs(jax.lax.stop_gradient(queue), cut.split, boundaries))
    first = jnp.argmin(costs)
    pair = jax.tree.map(lambda v: jax.lax.dynamic_slice_in_dim(v, first, 2, v.ndim - 1), queue)
    is_merged = np.array([True, False])
    beside = lambda old, new: jnp.where(is_merged, old.T.reshape(-1, 1), new[..., None])
    fallback = beside(jnp.stack([pair.duration] * 2) + 1e-12, jnp.ones_like(newborn.numbers))
    x, numbers = gauss_pair(
        [beside(old, new) for old, new in zip(pair.x, newborn.x, strict=True)],
        beside(pair.numbers, newborn.numbers),
        jax.lax.stop_gradient(fallback),
    )
    duration = jnp.where(is_merged, pair.duration[0] + pair.duration[1], newborn.duration)
    fresh = Cohorts(x, numbers, duration, jnp.where(is_merged, pair.age[1], newborn.age))
    index = np.arange(len(queue.duration))
    merged = jnp.where(jnp.min(costs) < 0, -1, first)  # A vacant place is simply given up.

    def closed_up(old: jax.Array, two: jax.Array) -> jax.Array:
        later = jnp.concatenate([old[..., 1:], two[..., 1:]], -1)
        return jnp.where(index < first, old, jnp.where(index == merged, two[..., :1], later))

    return jax.tree.map(closed_up, (queue, cut), (fresh, boundaries.whole(fresh)))


def _costs(queue: Cohorts, split: jax.Array, boundaries: Boundaries) -> jax.Array:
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
    costs = (shares[:-1] + shares[1:] + _LEAST_SHARE) * (width**2) ** 2
    delicate = split[:-1] | split[1:] | boundaries.separates(lowest, highest)
    return jnp.where(delicate, _SPLIT_PENALTY, 1) * costs
