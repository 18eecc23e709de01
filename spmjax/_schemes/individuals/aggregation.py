"""Fusion of pairs, by Gillespie's direct method (the Marcus-Lushnikov process).

The time to the next fusion is exponential with the sum of all pairs' rates, and the pair is drawn
in proportion to its rate (Gillespie 1977, J. Phys. Chem. 81:2340).

Each individual's rate of fusing is summed over all others once, and is then kept up to date from
one fusion to the next. The cost is therefore the square of the capacity.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spmjax._language.records import FlowRecord
from spmjax._numerics.kernels import for_any_member
from spmjax._results.status import Status
from spmjax._schemes.individuals.densities import chosen_by_weight
from spmjax._schemes.individuals.random import Draws
from spmjax._schemes.individuals.rates import Rates
from spmjax._schemes.individuals.records import Inner
from spmjax._schemes.individuals.slots import Slots, written

# The kernel is summed in so many rows at a time, since all pairs might not fit in memory.
_ROWS_AT_ONCE = 32


class _Progress(NamedTuple):
    inner: Inner
    totals: Float[jax.Array, " slots"]  # The fusions of each slot expected in `rates.duration`.
    left: jax.Array  # The share of `rates.duration` that remains.


def aggregated(inner: Inner, flow: FlowRecord, rates: Rates, second: bool) -> Inner:
    """A population after the first or the `second` half of `rates.duration`."""
    system, name = rates.system, flow.source
    [(_, upper)] = system.model.populations[name].bounds.values()
    everyone = jnp.arange(len(inner.slots[name].ids))

    def partners(slots: Slots, k: jax.Array) -> jax.Array:
        """The fusions expected between slot `k` and each other one."""
        pair = lambda c: system.pair_rate(flow, (slots.x[0][k],), slots.x, c) / rates.scale
        possible = slots.alive[k] & slots.alive & (everyone != k)
        return jnp.where(possible, rates.events(pair), 0)

    def fusion(now: _Progress) -> _Progress:
        inner, slots = now.inner, now.inner.slots[name]
        draws = Draws(inner.stream, system.dtype)
        first, total = chosen_by_weight(now.totals, draws.uniform(1)[0])
        its_row = partners(slots, first)
        other, its_total = chosen_by_weight(its_row, draws.uniform(1)[0])
        # Every pair is in the total twice.
        left = now.left - 2 * draws.exponential(1)[0] / total
        happens = (left > 0) & (its_total > 0)
        size = slots.x[0][first] + slots.x[0][other]
        fits, last_id = size <= upper, inner.last_id + happens.astype(np.uint32)
        places = jnp.where(happens, jnp.stack([first, other]), len(everyone))
        ids = jnp.stack([jnp.where(fits, last_id, 0), np.uint32(0)])
        x, ids = written((slots.x, slots.ids), places, ((jnp.minimum(size, upper),), ids))
        parents = written(slots.parents, places, jnp.zeros(2, np.uint32))
        after = slots._replace(x=x, ids=ids, parents=parents)
        new_row = partners(after, first)
        totals = jnp.maximum(now.totals - its_row - partners(slots, other) + new_row, 0)
        totals = jnp.where(happens, totals.at[other].set(0), now.totals)
        inner = inner.with_slots(name, after).with_lost(name, happens & ~fits)
        time = rates.start + ((1 + second) / 2 - left) * rates.duration
        inner = inner.with_exits(name, happens, time)
        inner = inner._replace(last_id=last_id, stream=inner.stream.after(now.left > 0))
        return _Progress(inner, totals.at[first].set(new_row.sum()), jnp.where(left > 0, left, 0))

    def summed(k: jax.Array) -> jax.Array:
        row = partners(inner.slots[name], k)
        return jnp.where(row < 0, -np.inf, row).sum()

    totals = jax.lax.map(summed, everyone, batch_size=_ROWS_AT_ONCE)
    inner = inner.flagged(Status.NEGATIVE, totals < 0).flagged(Status.NON_FINITE, jnp.isnan(totals))
    start = _Progress(inner, totals, jnp.where(inner.status == 0, 0.5, 0).astype(system.dtype))
    return jax.lax.while_loop(lambda now: for_any_member(now.left > 0), fusion, start).inner
