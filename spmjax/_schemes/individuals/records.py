"""What the scheme carries from step to step."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._results.status import Status, flag
from spmjax._schemes.individuals.random import Draws, Stream
from spmjax._schemes.individuals.slots import Arrivals, Slots


class Inner(NamedTuple):
    """Every individual, and the counts that are kept of them.

    Attributes:
        slots: The populations.
        stream: The random numbers to come.
        last_id: The greatest id that may have been given.
        last_exit: By population, when somebody last died or left it.
        lost: By population, how many have left through a bound.
        removed: By name, how many each `Removal` has taken.
        status: The `Status` bits raised so far. Once there are any, nothing more happens.
    """

    slots: dict[str, Slots]
    stream: Stream
    last_id: jax.Array
    last_exit: dict[str, jax.Array]
    lost: dict[str, jax.Array]
    removed: dict[str, jax.Array]
    status: jax.Array

    def with_slots(self, name: str, slots: Slots) -> Inner:
        return self._replace(slots=self.slots | {name: slots})

    def with_exits(self, name: str, leaving: jax.Array, times: jax.Array) -> Inner:
        latest = jnp.max(jnp.where(leaving, times, self.last_exit[name]))
        latest = jnp.maximum(latest, self.last_exit[name])
        return self._replace(last_exit=self.last_exit | {name: latest})

    def with_lost(self, name: str, lost: jax.Array) -> Inner:
        return self._replace(lost=self.lost | {name: self.lost[name] + _count(lost)})

    def with_removed(self, name: str, removed: jax.Array) -> Inner:
        return self._replace(removed=self.removed | {name: self.removed[name] + _count(removed)})

    def admitting(self, arrivals: Arrivals, draws: Draws) -> tuple[Inner, Slots]:
        """The arrivals as slots, each with a new clock, and with an unused id if it has none."""
        count = len(arrivals.ids)
        fresh = jnp.maximum(self.last_id + 1 + jax.lax.iota(np.uint32, count), 1)
        ids = jnp.where(arrivals.present, jnp.where(arrivals.ids == 0, fresh, arrivals.ids), 0)
        slots = Slots(arrivals.x, ids, arrivals.parents, draws.exponential(count), arrivals.anchors)
        return self._replace(last_id=self.last_id + count), slots

    def flagged(self, bit: Status, condition: jax.Array) -> Inner:
        return self._replace(status=self.status | flag(bit, jnp.any(condition)))


def _count(mask: jax.Array) -> jax.Array:
    return jnp.sum(mask, dtype=np.uint32)
