"""What a pulse does to cohorts.

Cohorts are first cut where a share or a landing jumps. Each piece then loses its share, and the
arrivals are added: one sharp cohort for births, and a moved copy of each piece for jumps. Merging
makes room again, and avoids the jumps that the pulse has left in the density.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.kernel_integrals import Quadrature
from spmjax._language.records import FlowRecord
from spmjax._language.system import Sample
from spmjax._numerics.arrays import larger, ratio
from spmjax._numerics.division import quotient
from spmjax._numerics.selection import where
from spmjax._numerics.trees import concatenated, tree_where
from spmjax._results.status import Status, flag
from spmjax._schemes.base import State
from spmjax._schemes.cohort.boundaries import Boundaries
from spmjax._schemes.cohort.classes import OwnClass, gathered, pooled, sending_axes, sorts
from spmjax._schemes.cohort.cohorts import Cohorts
from spmjax._schemes.cohort.merging import compressed
from spmjax._schemes.cohort.queues import Entry, Queues, moves_everyone, part
from spmjax._schemes.counting import arrivals

# Where classes are sorted, an empty cohort counts for this share of the largest, so that it is
# merged and not dropped: it carries the derivative of a move that nobody makes.
_EMPTY_SHARE = 1e-12


class _Pieces(NamedTuple):
    """Cohorts of which only some exist, since arrays need room for every piece that might."""

    cohorts: Cohorts
    exist: jax.Array


class Instant:
    """The pulses of one instant, all of which read the state just before it.

    Attributes:
        events: How many times each individual, with all that it stands for, undergoes each pulse.
        status: The `Status` bits that they raise.
    """

    def __init__(self, system: OwnClass, state: State, firing: jax.Array) -> None:
        self._system, self._inner, self._c = system, state.inner, system.at(state)
        self._fires = dict(zip(system.pulses, firing, strict=True))
        cohorts, compartments = state.inner.cohorts, state.inner.compartments
        self._boundaries = {name: Boundaries(system, name, pulses=True) for name in cohorts}
        self._pieces = {n: _cut_up(cohorts[n], b, self._c) for n, b in self._boundaries.items()}
        self._samples: dict[str, Sample] = {name: ((), n) for name, n in compartments.items()}
        self._samples |= {n: (p.cohorts.x, p.cohorts.numbers) for n, p in self._pieces.items()}
        self._rates, self.events = {}, {}
        self._moves_everyone = functools.partial(moves_everyone, system.model)
        for flow in (flow for flow in system.pulses if flow.variable is None):
            x, numbers = self._samples.get(flow.source, ((), 1))
            self._rates[flow] = where(self._fires[flow], system.rate(flow, x, self._c), 0)
            self.events[flow] = self._rates[flow] * numbers
        self.status = np.int32(0)
        for name, (_, numbers) in self._samples.items():
            impossible = system.impossible_shares(self._rates[f] for f in self._taking(name))
            anywhere = pooled(jnp.any(impossible & (numbers != 0)), system.axes_of(name), jnp.any)
            self.status |= flag(Status.SHARES, anywhere)

    def compartment(self, name: str) -> jax.Array:
        """The number in a compartment afterwards."""
        entering = [f for f in self.events if f.target == name and not self._moves_everyone(f)]
        return self._samples[name][1] * self._staying(name) + self._arrivals(entering)

    def cohorts(self, name: str, queues: Queues) -> Cohorts:
        """The cohorts of a population afterwards."""
        before, left = self._inner.cohorts[name], self._left(name)
        length, boundaries = len(before.duration), self._boundaries[name]
        pieces_each, regrouped = len(left.exist) // length, []
        for entry, start, stop, unused in queues.spans(length, self._inner.is_halved):
            parts = [part(left, pieces_each * start, pieces_each * stop)]
            if entry and entry.kind == "pulsed":
                parts.append(self._sharp_cohort(entry, boundaries))
            moves = entry.flows if entry and entry.kind == "moved" else []
            for flow in moves:
                parts += self._moved_copies(flow, stop - start, unused)
            pieces, guide = concatenated(parts), None
            if any(sorts(self._system.model, flow) for flow in moves):
                least = _EMPTY_SHARE * jnp.max(pieces.cohorts.numbers)
                guide = pieces.cohorts.numbers + where(least > 0, least, 1)
            regrouped.append(
                compressed(
                    *pieces, stop - start, boundaries, unused, by_state=bool(moves), guide=guide
                )
            )
        residues = jax.tree.map(jnp.zeros_like, before.residues)
        return concatenated(regrouped)._replace(residues=residues)

    def changes(self, name: str) -> jax.Array:
        """Whether a pulse that is firing takes from a population or adds to it."""
        flows = [f for f in self._fires if f.target == name] + self._taking(name)
        return jnp.any(jnp.array([self._fires[flow] for flow in flows], bool))

    def _arrivals(self, flows: list[FlowRecord]) -> jax.Array:
        events = dict(self.events)
        for flow in (flow for flow in flows if sorts(self._system.model, flow)):
            source = Quadrature(
                *self._samples.get(flow.source, ((), jnp.ones((), self._system.dtype)))
            )
            events[flow] = where(self._fires[flow], self._system.received(flow, source, self._c), 0)
        return arrivals(events, flows)

    def _taking(self, name: str) -> list[FlowRecord]:
        return [flow for flow in self._system.pulses_from(name) if flow.removes]

    def _staying(self, name: str) -> jax.Array:
        shares = [
            self._rates[flow] for flow in self._taking(name) if not self._moves_everyone(flow)
        ]
        staying = 1 - jnp.asarray(sum(shares), self._system.dtype)
        # Shares that add up to 1 leave nobody, however they round.
        is_rounding = staying < 16 * np.finfo(self._system.dtype).eps
        return staying - jax.lax.stop_gradient(where(is_rounding, staying, 0))

    def _landings(self, flow: FlowRecord) -> list[tuple[Coordinates, int]]:
        x, numbers = self._samples[flow.source]
        inside = lambda y: self._boundaries[flow.target].inside(
            y[: len(self._pieces[flow.target].cohorts.x)]
        )
        return [
            (tuple(jnp.broadcast_to(y, numbers.shape) for y in inside(landing)), count)
            for landing, count in (
                [(x, 1)] if flow.is_transition else self._system.landings(flow, x, self._c)
            )
        ]

    def _left(self, name: str) -> _Pieces:
        """Those who stay in their queues."""
        cohorts, exist = self._pieces[name]
        staying = jnp.broadcast_to(self._staying(name), cohorts.numbers.shape)
        x = cohorts.x
        for flow in filter(self._moves_everyone, self._taking(name)):
            x = tree_where(self._fires[flow], self._landings(flow)[0][0], x)
        assert cohorts.edge is not None
        edge = larger(cohorts.edge, _edges(jax.lax.stop_gradient(staying), exist))
        return _Pieces(cohorts._replace(x=x, numbers=cohorts.numbers * staying, edge=edge), exist)

    def _moved_copies(self, flow: FlowRecord, room: int, unused: jax.Array | int) -> list[_Pieces]:
        """The arrivals. Those from several classes come already merged to fit in `room`."""
        system, boundaries = self._system, self._boundaries[flow.target]
        (cohorts, exist), events = self._pieces[flow.source], self.events[flow]
        # Classes that have their cohorts in common must all get the same ones.
        axes = system.axes_of(flow.source).items()
        senders = {k: axis for k, axis in axes if axis in boundaries.mixed.values()}
        senders |= sending_axes(system.model, flow)
        landings, fires = self._landings(flow), self._fires[flow]
        if senders or sorts(system.model, flow):
            received = system.received(
                flow, Quadrature(cohorts.x, cohorts.numbers), self._c, senders
            )
            events = where(fires, _end_to_end(received), 0)
            of_all = lambda tree: jax.tree.map(_end_to_end, gathered(tree, senders))
            cohorts, exist = of_all((cohorts, exist))
            landings = [(of_all(x), count) for x, count in landings]
        copies = []
        for x, count in landings:
            copy = _Pieces(cohorts._replace(x=x, numbers=count * events), exist & fires)
            if senders and len(exist) > room:  # Guided by the senders, that is done once for all.
                fewer = compressed(
                    *copy, room, boundaries, unused, by_state=True, guide=cohorts.numbers
                )
                copy = _Pieces(fewer, (np.arange(room) >= unused) & fires)
            copies.append(copy)
        return copies

    def _sharp_cohort(self, entry: Entry, boundaries: Boundaries) -> _Pieces:
        pair, none = jnp.ones((2, 1), self._system.dtype), jnp.zeros(1, self._system.dtype)
        x = tuple(pair * y for y in boundaries.inside(entry.place(self._system, self._c)))
        numbers = pair * self._arrivals(entry.flows) / 2
        fires = jnp.any(jnp.stack([self._fires[flow] for flow in entry.flows]))
        return _Pieces(Cohorts(x, numbers, none, none, none), fires[None])


def _end_to_end(values: jax.Array) -> jax.Array:
    """The rows along the first dimension, joined along the last."""
    return jnp.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], -1)


def _cut_up(cohorts: Cohorts, boundaries: Boundaries, c: Context) -> _Pieces:
    """The pieces of every cohort between the breaks and within the bounds, in order."""
    cut = boundaries.cutting(cohorts, c)(cohorts)
    x, numbers = boundaries.sharpened(cohorts, cut)
    sizes = jax.lax.stop_gradient(numbers.sum(1))
    is_whole = (sizes.sum(0) == 0) & (np.arange(len(sizes)) == 0)[:, None]
    shares = where(sizes.sum(0) == 0, is_whole, quotient(sizes, sizes.sum(0)))
    later = jnp.cumsum(shares[::-1], 0)[::-1] - shares
    assert cohorts.edge is not None
    edge = where(later > 0, 0, cohorts.edge)
    pieces = Cohorts(
        x, numbers, shares * cohorts.duration, cohorts.age + later * cohorts.duration, edge
    )
    in_order = lambda v: jnp.moveaxis(v, 0, -1).reshape(*v.shape[1:-1], -1)
    return jax.tree.map(in_order, _Pieces(pieces, shares != 0))


def _edges(staying: jax.Array, exist: jax.Array) -> jax.Array:
    """The relative jump in the share that stays, from each piece to the next one that exists."""
    count = len(exist)
    following = jax.lax.cummin(where(exist, jnp.arange(count), count), reverse=True)
    next_share = jnp.append(staying[0], 1)[jnp.append(following[1:], count)]
    return ratio(jnp.abs(staying[1] - next_share), larger(staying[1], next_share))
