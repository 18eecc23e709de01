"""The pulses of one instant, which all read the state just before it."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from spmjax._language.evaluation import Coordinates
from spmjax._numerics.trees import concatenated
from spmjax._results.status import Status
from spmjax._schemes.individuals.densities import running_total
from spmjax._schemes.individuals.landing import Landings
from spmjax._schemes.individuals.paths import picked
from spmjax._schemes.individuals.random import Draws, repeated, rounded
from spmjax._schemes.individuals.rates import Rates
from spmjax._schemes.individuals.records import Inner
from spmjax._schemes.individuals.slots import Arrivals, taken, vacancies, written


def pulsed(inner: Inner, rates: Rates, landings: Landings, room: int, firing: jax.Array) -> Inner:
    """Each individual is taken with the chance of its share, and has a Poisson number of young.

    An `Inflow` brings the very number that it names, as stocking does. `room` is the capacity.
    """
    system, draws = rates.system, Draws(inner.stream, rates.system.dtype)
    c, no_time = system.context(rates.start, *rates.now), jnp.zeros(room, system.dtype)
    others: dict[str, list[Arrivals]] = {name: [] for name in inner.slots}
    for flow, fires in zip(system.pulses, firing, strict=True):
        x: Coordinates = ()
        mothers, classes = jnp.zeros(room, jnp.uint32), x
        if flow.is_inflow and flow.each_class:
            expected = jnp.where(fires, rates.scale * system.rate(flow, (), c), 0)
            index, count = repeated(expected.ravel(), room, draws)
            classes, present = (
                jnp.unravel_index(index, expected.shape),
                jnp.arange(room + 1) < count,
            )
        elif flow.is_inflow:
            expected = jnp.where(fires, rates.scale * landings.inflow(flow, c), 0)
            present = jnp.arange(room + 1) < rounded(expected, draws.uniform(1)[0])
        elif flow.is_birth:
            parents = inner.slots[flow.source]
            expected = jnp.where(fires & parents.alive, system.rate(flow, parents.x, c), 0)
            # Lay the fecundities end to end. Each point of a Poisson process on them is a birth.
            through, points = running_total(expected), jnp.cumsum(draws.exponential(room + 1))
            x, mothers = taken((parents.x, parents.ids), jnp.searchsorted(through, points[:room]))
            present = points < through[-1]
        else:
            continue
        inner = inner.flagged(Status.NEGATIVE, expected < 0).flagged(Status.CAPACITY, present[room])
        inner = inner.flagged(Status.NON_FINITE, jnp.isnan(expected))
        [y] = landings.places(flow, x, present[:room], rates, draws, classes)
        young = landings.newcomers(present[:room], y, no_time)
        others[flow.target].append(young._replace(parents=mothers))
    for name, slots in inner.slots.items():
        shares = system.pulse_shares(name, slots.x, c, firing)
        picks = picked(list(shares.values()), draws.uniform(room))
        events = {flow: slots.alive & each for flow, each in zip(shares, picks, strict=True)}
        everyone = slots.going_on(slots.alive, slots.x, no_time)
        inner, own, arrivals = landings.after(inner, name, everyone, events, rates, draws)
        inner = inner.with_exits(name, slots.alive & ~own.present, rates.start)
        impossible = system.impossible_shares(shares.values())
        inner = inner.flagged(Status.SHARES, slots.alive & impossible)
        inner = inner.flagged(Status.NON_FINITE, slots.alive & jnp.isnan(sum(shares.values())))
        inner = _placed(inner, name, jnp.arange(room), own, draws)
        for target, lists in arrivals.items():
            others[target] += lists
    for name in filter(others.get, others):
        arriving = concatenated(others[name]).filled_from(inner.slots[name])
        empty, too_few = vacancies(inner.slots[name].ids, arriving.present)
        inner = _placed(inner.flagged(Status.CAPACITY, too_few), name, empty, arriving, draws)
    return inner._replace(stream=inner.stream.after())


def _placed(inner: Inner, name: str, places: jax.Array, arriving: Arrivals, draws: Draws) -> Inner:
    inner, new = inner.admitting(arriving, draws)
    for position in arriving.x:
        inner = inner.flagged(Status.NON_FINITE, arriving.present & jnp.isnan(position))
    return inner.with_slots(name, written(inner.slots[name], places, new))
