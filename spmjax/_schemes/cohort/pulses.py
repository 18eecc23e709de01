"""What a pulse does to cohorts.

Cohorts are first cut where a share or a landing jumps. Each piece then loses its share, and the
arrivals are added: one sharp cohort for births, and a moved copy of each piece for jumps. Merging
makes room again, and avoids the jumps that the pulse has left in the density.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.records import FlowRecord
from spmjax._language.system import Sample, System, Values
from spmjax._numerics.arrays import larger, ratio
from spmjax._numerics.division import quotient
from spmjax._numerics.trees import chosen, concatenated
from spmjax._results.status import Status, flag
from spmjax._schemes.base import State
from spmjax._schemes.cohort.boundaries import Boundaries
from spmjax._schemes.cohort.cohorts import Cohorts
from spmjax._schemes.cohort.merging import compressed
from spmjax._schemes.cohort.queues import Entry, Queues, moves_everyone, part


class _Pieces(NamedTuple):
    """Cohorts of which only some exist, since arrays need room for every piece that might."""

    cohorts: Cohorts
    exist: jax.Array


class Instant:
    """The pulses of one instant, all of which read the state just before it.

    Attributes:
        status: The `Status` bits that they raise.
    """

    def __init__(
        self, system: System, boundaries: dict[str, Boundaries], state: State, firing: jax.Array
    ) -> None:
        self._system, self._boundaries, self._state = system, boundaries, state
        self._fires, self._c = dict(zip(system.pulses, firing, strict=True)), system.at(state)
        self._pieces = {
            name: _cut_up(state.inner.cohorts[name], each, self._c)
            for name, each in boundaries.items()
        }
        self._samples: dict[str, Sample] = {n: ((), v) for n, v in state.inner.compartments.items()}
        self._samples |= {n: (p.cohorts.x, p.cohorts.numbers) for n, p in self._pieces.items()}
        self._shares: dict[str, dict[FlowRecord, jax.Array]] = {}
        self.status = np.int32(0)
        shares_in = lambda name, x: system.pulse_shares(name, x, self._c, firing).values()
        for name, (_, numbers) in self._samples.items():
            shares = self._at(name, partial(shares_in, name))
            self._shares[name] = dict(zip(self._taking(name), shares, strict=True))
            impossible = system.impossible_shares(shares) & (numbers != 0)
            self.status |= flag(Status.SHARES, jnp.any(impossible))

    def removed(self) -> Values:
        removed = dict(self._state.removed)
        for flow in self._system.pulses:
            if flow.counted_as:
                removed[flow.counted_as] += jnp.sum(self._events(flow))
        return removed

    def compartment(self, name: str, entries: list[Entry]) -> jax.Array:
        """The number in a compartment afterwards."""
        arrivals = (
            self._arrivals(e) for e in entries if e.population == name and e.kind != "steady"
        )
        return sum(arrivals, self._samples[name][1] * self._staying(name))

    def cohorts(self, name: str, queues: Queues) -> Cohorts:
        """The cohorts of a population afterwards."""
        before, left = self._state.inner.cohorts[name], self._left(name)
        length = len(before.duration)
        pieces_each, regrouped = len(left.exist) // length, []
        for entry, start, stop in queues.spans(length):
            parts = [part(left, pieces_each * start, pieces_each * stop)]
            if entry and entry.kind == "pulsed":
                parts.append(self._sharp_cohort(entry))
            is_moved = entry is not None and entry.kind == "moved"
            if entry and is_moved:
                parts += [each for flow in entry.flows for each in self._moved_copies(flow)]
            cohorts, exist = concatenated(parts)
            unused = queues.unused(entry, stop - start, self._state.inner.is_halved)
            regrouped.append(
                compressed(
                    cohorts, exist, stop - start, self._boundaries[name], unused, by_state=is_moved
                )
            )
        return concatenated(regrouped)._replace(
            residues=jax.tree.map(jnp.zeros_like, before.residues)
        )

    def changes(self, name: str) -> jax.Array:
        """Whether a pulse that is firing takes from a population or adds to it."""
        flows = [f for f in self._fires if f.target == name] + self._taking(name)
        return jnp.any(jnp.array([self._fires[flow] for flow in flows], bool))

    def _taking(self, name: str) -> list[FlowRecord]:
        return [flow for flow in self._system.pulses_from(name) if flow.removes]

    def _at(
        self, name: str, function: Callable[[Coordinates], Iterable[jax.Array]]
    ) -> list[jax.Array]:
        """The values that `function(x)` lists for the members of a population."""
        x, listed = self._samples[name][0], lambda x: list(function(x))
        return self._boundaries[name].evaluate(listed, x) if x else listed(x)

    def _events(self, flow: FlowRecord) -> jax.Array:
        """How many times each individual, with all that it stands for, undergoes `flow`."""
        if flow.is_inflow:
            return jnp.where(self._fires[flow], self._system.rate(flow, (), self._c), 0)
        numbers = self._samples[flow.source][1]
        if flow.removes:
            return self._shares[flow.source][flow] * numbers
        (young,) = self._at(flow.source, lambda x: [self._system.rate(flow, x, self._c)])
        return jnp.where(self._fires[flow], young, 0) * numbers

    def _arrivals(self, entry: Entry) -> jax.Array:
        counts = [flow.copies * jnp.sum(self._events(flow)) for flow in entry.flows]
        return sum(counts[1:], counts[0])

    def _staying(self, name: str) -> jax.Array:
        shares = [share for flow, share in self._shares[name].items() if not moves_everyone(flow)]
        staying = 1 - jnp.asarray(sum(shares), self._system.dtype)
        # Shares that add up to 1 leave nobody, however they round.
        is_rounding = staying < 16 * np.finfo(self._system.dtype).eps
        return staying - jax.lax.stop_gradient(jnp.where(is_rounding, staying, 0))

    def _landings(self, flow: FlowRecord) -> list[tuple[Coordinates, int]]:
        x, numbers = self._samples[flow.source]
        inside = self._boundaries[flow.target].inside
        return [
            (tuple(jnp.broadcast_to(y, numbers.shape) for y in inside(landing)), count)
            for landing, count in self._system.landings(flow, x, self._c)
        ]

    def _left(self, name: str) -> _Pieces:
        """Those who stay in their queues."""
        cohorts, exist = self._pieces[name]
        staying = jnp.broadcast_to(self._staying(name), cohorts.numbers.shape)
        x = cohorts.x
        for flow in filter(moves_everyone, self._taking(name)):
            x = chosen(self._fires[flow], self._landings(flow)[0][0], x)
        edge = larger(cohorts.edge, _edges(jax.lax.stop_gradient(staying), exist))
        return _Pieces(cohorts._replace(x=x, numbers=cohorts.numbers * staying, edge=edge), exist)

    def _moved_copies(self, flow: FlowRecord) -> list[_Pieces]:
        (cohorts, exist), events = self._pieces[flow.source], self._events(flow)
        return [
            _Pieces(cohorts._replace(x=x, numbers=count * events), exist & self._fires[flow])
            for x, count in self._landings(flow)
        ]

    def _sharp_cohort(self, entry: Entry) -> _Pieces:
        pair, none = jnp.ones((2, 1), self._system.dtype), jnp.zeros(1, self._system.dtype)
        place = self._system.landings(entry.flows[0], (), self._c)[0][0]
        x = tuple(pair * y for y in self._boundaries[entry.population].inside(place))
        fires = jnp.any(jnp.stack([self._fires[flow] for flow in entry.flows]))
        return _Pieces(Cohorts(x, pair * self._arrivals(entry) / 2, none, none, none), fires[None])


def _cut_up(cohorts: Cohorts, boundaries: Boundaries, c: Context) -> _Pieces:
    """The pieces of every cohort between the breaks and within the bounds, in order."""
    cut = boundaries.cut(cohorts, boundaries.speeds(cohorts, c))
    x, numbers = boundaries.sharpened(cohorts, cut.sample)
    sizes = jax.lax.stop_gradient(numbers.sum(1))
    is_whole = (sizes.sum(0) == 0) & (np.arange(len(sizes)) == 0)[:, None]
    shares = jnp.where(sizes.sum(0) == 0, is_whole, quotient(sizes, sizes.sum(0)))
    later = jnp.cumsum(shares[::-1], 0)[::-1] - shares
    edge = jnp.where(later > 0, 0, cohorts.edge)
    pieces = Cohorts(
        x, numbers, shares * cohorts.duration, cohorts.age + later * cohorts.duration, edge
    )
    in_order = lambda v: jnp.moveaxis(v, 0, -1).reshape(*v.shape[1:-1], -1)
    return jax.tree.map(in_order, _Pieces(pieces, shares != 0))


def _edges(staying: jax.Array, exist: jax.Array) -> jax.Array:
    """The relative jump in the share that stays, from each piece to the next one that exists."""
    count = len(exist)
    following = jax.lax.cummin(jnp.where(exist, jnp.arange(count), count), reverse=True)
    next_share = jnp.append(staying[0], 1)[jnp.append(following[1:], count)]
    return ratio(jnp.abs(staying[1] - next_share), larger(staying[1], next_share))
