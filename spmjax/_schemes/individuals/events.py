"""Takes independent individuals through part of a step, with every event at its own time.

One pass moves all those to whom nothing happens. The rest are few, and are taken a batch at a
time to their next event. Whoever comes out of that, newborn or not, goes on for the time that is
left and may need another turn, so any number of events can follow each other within a step.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.records import FlowRecord
from spmjax._numerics.kernels import for_any_member, stored
from spmjax._numerics.trees import concatenated, tree_where
from spmjax._results.status import Status
from spmjax._schemes.axis_limits import AxisLimits
from spmjax._schemes.individuals.landing import Landings
from spmjax._schemes.individuals.paths import Paths
from spmjax._schemes.individuals.random import Draws
from spmjax._schemes.individuals.rates import Rates
from spmjax._schemes.individuals.records import Inner
from spmjax._schemes.individuals.slots import Arrivals, PackedMask, Slots, taken, vacancies, written

# A batch is this share of the capacity, so that the number of turns does not grow with it.
_BATCHES = 32
# Its size is a multiple of this, so that it fills the processor's vector registers.
_VECTOR = 16
# A step that needs more turns has rates that are out of all proportion to it, or infinite.
_MOST_TURNS = 20_000


class _Progress(NamedTuple):
    inner: Inner
    left: dict[str, jax.Array]  # The share of the time that each slot has yet to live through.
    waiting: dict[str, PackedMask]  # The slots for which that is not 0.
    inflows: list[jax.Array]  # The same share for each Inflow.
    turns: jax.Array

    @property
    def is_busy(self) -> jax.Array:
        waiting = [marks.number > 0 for marks in self.waiting.values()]
        waiting += [left > 0 for left in self.inflows]
        return jnp.stack(waiting).any() & (self.inner.status == 0)


class EventLoop:
    """Growth, death and every flow that acts on individuals one at a time."""

    def __init__(
        self, rates: Rates, axes: Mapping[str, list[AxisLimits]], landings: Landings, capacity: int
    ) -> None:
        self._rates, self._axes, self._landings = rates, axes, landings
        self._batch = min(_VECTOR * -(-capacity // (_BATCHES * _VECTOR)), capacity)
        self._inflows = [flow for flow in rates.system.flows if flow.is_inflow]

    def __call__(self, inner: Inner) -> Inner:
        dtype, left = self._rates.system.dtype, {}
        for name, slots in inner.slots.items():
            moved, left[name] = self._onward(name, slots, slots.alive.astype(dtype))
            inner = inner.with_slots(name, moved)
        inflows = [jnp.ones((), dtype)] * len(self._inflows)
        start = _Progress(inner, left, _waiting(left), inflows, jnp.zeros((), np.int32))
        return jax.lax.while_loop(lambda now: for_any_member(now.is_busy), self._turn, start).inner

    def _onward(self, name: str, slots: Slots, left: jax.Array) -> tuple[Slots, jax.Array]:
        paths = Paths(self._rates, name, self._axes[name], slots)
        x, clock, left = paths.onward(left)
        return slots._replace(x=x, clock=clock), left

    def _turn(self, now: _Progress) -> _Progress:
        inner, left, busy = now.inner, dict(now.left), now.is_busy
        draws = Draws(inner.stream, self._rates.system.dtype)
        index = {name: marks.first(self._batch) for name, marks in now.waiting.items()}
        own: dict[str, Arrivals] = {}
        others: dict[str, list[Arrivals]] = {name: [] for name in left}
        for name in left:
            inner, own[name], arrivals = self._next(inner, name, index[name], left[name], draws)
            for target, lists in arrivals.items():
                others[target] += lists
        inflows = []
        for flow, remaining in zip(self._inflows, now.inflows, strict=True):
            # Where room is short, those who leave in this step make theirs free first.
            room = PackedMask.of(inner.slots[flow.target].ids == 0).number
            held = (room < len(self._inflows) * self._batch) & (now.waiting[flow.target].number > 0)
            inner, recruits, later = self._recruits(inner, flow, ~held * remaining, draws)
            others[flow.target].append(recruits)
            inflows.append(jnp.where(held, remaining, later))
        for name, slots in inner.slots.items():
            newcomers = [each.filled_from(slots) for each in others[name]]
            arriving, places = concatenated([own[name], *newcomers]), index[name]
            if newcomers:
                empty, too_few = vacancies(slots.ids, arriving.present[self._batch :])
                places = concatenated([places, jnp.where(busy, empty, len(slots.ids))])
                inner = inner.flagged(Status.CAPACITY, too_few)
            inner, new = inner.admitting(arriving, draws)
            moved = self._onward(name, new, jnp.where(arriving.present, arriving.left, 0))
            slots, left[name] = written((slots, left[name]), places, moved)
            inner = inner.with_slots(name, slots)
        inner = inner.flagged(Status.STIFF, now.turns >= _MOST_TURNS)
        # A member of a batch that has finished or failed must not be changed by the others' turns.
        status, last_id = tree_where(
            busy, (inner.status, inner.last_id), (now.inner.status, now.inner.last_id)
        )
        inner = inner._replace(stream=inner.stream.after(busy), status=status, last_id=last_id)
        return _Progress(inner, left, _waiting(left), inflows, now.turns + 1)

    def _next(
        self, inner: Inner, name: str, index: jax.Array, left: jax.Array, draws: Draws
    ) -> tuple[Inner, Arrivals, dict[str, list[Arrivals]]]:
        """Takes the individuals at `index` to their next stop, and says who goes on from there."""
        rates, active = self._rates, index < len(left)
        batch, left = taken((inner.slots[name], left), index)
        paths = Paths(rates, name, self._axes[name], batch)
        chance = draws.uniform(len(index))
        stop = paths.next_stop(left, stored(lambda: chance))
        dying, *happened = (active & each for each in stop.events)
        events, lost = dict(zip(paths.flows, happened, strict=True)), jnp.zeros_like(active)
        outflows = {
            flow.exit_axis: flow for flow in rates.system.flows[::-1] if flow.source == name
        }
        for axis, (down, up) in enumerate(stop.exits):
            if axis in outflows:
                events[outflows[axis]], up = active & up, jnp.zeros_like(up)
            lost |= active & (down | up)
        staying = batch.going_on(active & ~dying & ~lost, stop.x, stop.left)
        inner, own, others = self._landings.after(inner, name, staying, events, rates, draws)
        times = rates.start + (1 - stop.left) * rates.duration
        inner = inner.with_exits(name, active & ~own.present, times).with_lost(name, lost)
        inner = inner.flagged(Status.NEGATIVE, active & stop.negative)
        return inner.flagged(Status.NON_FINITE, active & stop.undefined), own, others

    def _recruits(
        self, inner: Inner, flow: FlowRecord, left: jax.Array, draws: Draws
    ) -> tuple[Inner, Arrivals, jax.Array]:
        """The next batch of a Poisson process, and the share of the time that is left after it."""
        rates = self._rates
        expected = rates.events(lambda c: rates.scale * self._landings.inflow(flow, c))
        later = left - jnp.cumsum(draws.exponential(self._batch)) / jnp.abs(expected)
        present = later > 0
        [x] = self._landings.places(flow, (), present, rates, draws)
        inner = inner.flagged(Status.NEGATIVE, expected < 0)
        inner = inner.flagged(Status.NON_FINITE, jnp.isnan(expected))
        recruits = self._landings.newcomers(present, x, later)
        return inner, recruits, jnp.where(present[-1], later[-1], 0)


def _waiting(left: Mapping[str, jax.Array]) -> dict[str, PackedMask]:
    return {name: PackedMask.of(shares > 0) for name, shares in left.items()}
