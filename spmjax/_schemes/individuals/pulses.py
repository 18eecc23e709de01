"""The pulses of one instant, which all read the state just before it."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.records import FlowRecord
from spmjax._numerics.trees import concatenated
from spmjax._results.status import Status
from spmjax._schemes.individuals.densities import running_total
from spmjax._schemes.individuals.landing import Landings
from spmjax._schemes.individuals.paths import picked
from spmjax._schemes.individuals.random import Draws, rounded
from spmjax._schemes.individuals.rates import Rates
from spmjax._schemes.individuals.records import Inner
from spmjax._schemes.individuals.slots import (
    Arrivals,
    Slots,
    numbered,
    taken,
    vacancies,
    written,
)


class Pulses:
    """Each individual is taken with the chance of its share, and has a Poisson number of young.

    An `Inflow` brings the very number that it names, as stocking does.
    """

    def __init__(self, rates: Rates, landings: Landings, capacity: int, firing: jax.Array) -> None:
        self._rates, self._landings = rates, landings
        self._capacity, self._firing = capacity, firing
        self._c: Context = rates.system.context(rates.start, *rates.now)
        self._no_time = jnp.zeros(capacity, rates.system.dtype)

    def __call__(self, inner: Inner) -> Inner:
        system = self._rates.system
        draws = Draws(inner.stream, system.dtype)
        others: dict[str, list[Arrivals]] = {name: [] for name in inner.slots}
        for flow, fires in zip(system.pulses, self._firing, strict=True):
            if flow.landing and not flow.removes:
                inner, young = self._young(inner, flow, fires, draws)
                others[flow.target].append(young)
        for name in others:
            inner, arrivals = self._taken(inner, name, draws)
            everyone = jnp.arange(self._capacity)
            inner = self._placed(inner, name, everyone, arrivals[name].pop(0), draws)
            for target, lists in arrivals.items():
                others[target] += lists
        for name in filter(others.get, others):
            arriving = concatenated(others[name]).filled_from(inner.slots[name])
            empty, too_few = vacancies(inner.slots[name].ids, arriving.present)
            inner = self._placed(
                inner.flagged(Status.CAPACITY, too_few), name, empty, arriving, draws
            )
        return inner._replace(stream=inner.stream.after())

    def _taken(
        self, inner: Inner, name: str, draws: Draws
    ) -> tuple[Inner, dict[str, list[Arrivals]]]:
        rates, slots = self._rates, inner.slots[name]
        shares = rates.system.pulse_shares(name, slots.x, self._c, self._firing)
        chosen = picked(list(shares.values()), draws.uniform(self._capacity))
        events: dict[FlowRecord, jax.Array] = {}
        stays = slots.alive
        for flow, happens in zip(shares, chosen, strict=True):
            events[flow], stays = slots.alive & happens, stays & ~happens
            if flow.counted_as:
                inner = inner.with_removed(flow.counted_as, events[flow])
        staying = Arrivals(stays, slots.x, slots.ids, self._no_time, slots.anchors)
        arrivals = self._landings.after(name, staying, events, rates, draws)
        impossible = rates.system.impossible_shares(shares.values())
        inner = inner.flagged(Status.SHARES, slots.alive & impossible)
        inner = inner.flagged(Status.NON_FINITE, slots.alive & jnp.isnan(sum(shares.values())))
        return inner.with_exits(name, slots.alive & ~stays, rates.start), arrivals

    def _young(
        self, inner: Inner, flow: FlowRecord, fires: jax.Array, draws: Draws
    ) -> tuple[Inner, Arrivals]:
        rates, room = self._rates, self._capacity
        if flow.is_inflow:
            x: Coordinates = ()
            expected = jnp.where(fires, rates.scale * self._landings.inflow(flow, self._c), 0)
            present = jnp.arange(room + 1) < rounded(expected, draws.uniform(1)[0])
        else:
            parents = inner.slots[flow.source]
            fecundity = rates.system.rate(flow, parents.x, self._c)
            expected = jnp.where(fires & parents.alive, fecundity, 0)
            # Lay the fecundities end to end. Each point of a Poisson process on them is a birth.
            through, points = running_total(expected), jnp.cumsum(draws.exponential(room + 1))
            x = taken(parents.x, jnp.searchsorted(through, points[:room]))
            present = points < through[-1]
        inner = inner.flagged(Status.NEGATIVE, expected < 0).flagged(Status.CAPACITY, present[room])
        inner = inner.flagged(Status.NON_FINITE, jnp.isnan(expected))
        [y] = self._landings.places(flow, x, present[:room], rates, draws)
        return inner, self._landings.newcomers(present[:room], y, self._no_time)

    def _placed(
        self, inner: Inner, name: str, places: jax.Array, arriving: Arrivals, draws: Draws
    ) -> Inner:
        ids, last_id = numbered(arriving, inner.last_id)
        new = Slots(arriving.x, ids, draws.exponential(len(ids)), arriving.anchors)
        for position in arriving.x:
            inner = inner.flagged(Status.NON_FINITE, arriving.present & jnp.isnan(position))
        slots = written(inner.slots[name], places, new)
        return inner.with_slots(name, slots)._replace(last_id=last_id)
