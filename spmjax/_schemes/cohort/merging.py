"""Makes room for each new cohort by merging the two neighbours that differ least."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from spmjax._numerics.arrays import larger, ratio, smaller
from spmjax._numerics.kernels import total
from spmjax._schemes.cohort.cohorts import Cohorts, gauss_pair
from spmjax._schemes.cohort.gates import Gates

# Every cohort counts for at least this share, since a rare one may matter later.
_LEAST_SHARE = 1e-7
_SPLIT_PENALTY = 1e6


def with_newborn(queue: Cohorts, newborn: Cohorts, split: jax.Array, gates: Gates) -> Cohorts:
    """`queue` with `newborn` at its end, and as long as before."""
    first = jnp.argmin(_costs(jax.lax.stop_gradient(queue), split, gates))
    pair = jax.tree.map(lambda v: jax.lax.dynamic_slice_in_dim(v, first, 2, v.ndim - 1), queue)
    four = lambda values: values.T.reshape(4)
    fallback = jnp.repeat(jax.lax.stop_gradient(pair.duration), 2) + 1e-12
    x, numbers = gauss_pair([four(each) for each in pair.x], four(pair.numbers), fallback)
    merged = Cohorts(x, numbers, pair.duration[0] + pair.duration[1], pair.age[1])
    index = jnp.arange(len(queue.duration))

    def closed_up(old: jax.Array, joined: jax.Array, new: jax.Array) -> jax.Array:
        later = jnp.concatenate([old[..., 1:], new[..., None]], -1)
        return jnp.where(index < first, old, jnp.where(index == first, joined[..., None], later))

    return jax.tree.map(closed_up, queue, merged, newborn)


def _costs(queue: Cohorts, split: jax.Array, gates: Gates) -> jax.Array:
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
    # The neighbours of a split cohort may have reached its bound or break since.
    near = split | jnp.roll(split, 1)
    delicate = near[:-1] | near[1:] | gates.separates(lowest, highest)
    vacant = (sizes == 0) & (duration == 0)
    return jnp.where(vacant[:-1] | vacant[1:], -1, jnp.where(delicate, _SPLIT_PENALTY, 1) * costs)
