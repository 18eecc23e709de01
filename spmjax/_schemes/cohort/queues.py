"""Where cohorts are kept: each way into a population has a queue of fixed length."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.kernel_integrals import Quadrature
from spmjax._language.model import Model, integral_shape, is_zero
from spmjax._language.rates import Points, is_number
from spmjax._language.records import FlowRecord
from spmjax._language.system import Sample, System
from spmjax._numerics.arrays import Array
from spmjax._numerics.compensated import no_residues
from spmjax._numerics.selection import where
from spmjax._numerics.trees import concatenated
from spmjax._schemes.cohort.boundaries import Boundaries, Cut
from spmjax._schemes.cohort.classes import mixed_axes, mixes, sorts
from spmjax._schemes.cohort.cohorts import Cohorts, LinearDensity
from spmjax._schemes.cohort.merging import compressed, with_newborn
from spmjax._schemes.cohort.seeding import is_resumed, seeded

T = TypeVar("T")
Kind = Literal["steady", "pulsed", "moved"]


class Entry(NamedTuple):
    """A way into a population, and the flows that take it.

    Attributes:
        kind: "steady" for those who arrive at one place all the time, "pulsed" for those who do
            so at instants, and "moved" for whole cohorts that a pulse brings from elsewhere.
    """

    kind: Kind
    flows: list[FlowRecord]

    def place(self, system: System, c: Context) -> Coordinates:
        """Where individuals arrive, unless they are "moved"."""
        flow, populations = self.flows[0], system.model.populations
        unread = (np.zeros((), system.dtype),) * len(
            flow.source and populations[flow.source].continuous
        )
        return system.landings(flow, unread, c)[0][0][: len(populations[flow.target].continuous)]


def entries(model: Model, name: str) -> list[Entry]:
    """Every way into a population, the steady ones first."""
    found: dict[object, Entry] = {}
    for flow in sorted(model.records, key=lambda flow: flow.is_pulse):
        if flow.target == name and not (moves_everyone(model, flow) or mixes(model, flow)):
            pulsed: Kind = "moved" if carries_cohorts(model, flow) else "pulsed"
            kind = pulsed if flow.is_pulse else "steady"
            shared = kind == "moved" or (not flow.removes and flow.at_lower_bounds)
            found.setdefault(kind if shared else flow, Entry(kind, [])).flows.append(flow)
    return list(found.values())


def carries_cohorts(model: Model, flow: FlowRecord) -> bool:
    """Whether the place of arrival depends on the state of whoever causes `flow`."""
    if not flow.reads_source:
        return False
    return all(model.populations[name].continuous for name in (flow.source, flow.target))


def moves_everyone(model: Model, flow: FlowRecord) -> bool:
    """Whether `flow` is a pulse in which a whole population jumps within itself and its classes."""
    if flow.reproduces or not flow.is_pulse or not flow.removes or flow.target != flow.source:
        return False
    if sorts(model, flow) or mixed_axes(model, flow.source):
        return False
    return is_number(flow.rate) and bool(flow.rate == 1)


class Queues:
    """The layout of one population's arrays: the initial cohorts, then `count` for each entry.

    Attributes:
        steady: The first of the `entries`, which get a new cohort in every step.
        exact_start: Whether the initial cohorts are given as they are, at any resolution: as
            `Points`, or by an earlier run.
    """

    def __init__(self, system: System, name: str, count: int) -> None:
        self._system, self._name, self._count = system, name, count
        self.boundaries, self.entries = Boundaries(system, name), entries(system.model, name)
        self.steady = [entry for entry in self.entries if entry.kind == "steady"]
        earlier, initial = system.earlier_distribution(name), system.model.populations[name].initial
        self.is_resumed = is_resumed(system, name)
        at_points = isinstance(initial, Points) if earlier is None else earlier.is_sharp
        self.exact_start = self.is_resumed or at_points
        self.starts_empty = earlier is None and is_zero(initial)

    def spans(
        self, length: int, is_halved: jax.Array | bool = False
    ) -> Iterator[tuple[Entry | None, int, int, jax.Array | int]]:
        """Each queue's entry, start and stop, and how many of its places stay empty.

        That is half in a run at half resolution. Initial cohorts that are kept apart have no entry.
        """
        first, count = length - len(self.entries) * self._count, self._count
        if first:
            yield None, 0, first, 0 if self.exact_start else is_halved * (first // 2)
        for entry, start in zip(self.entries, range(first, length, count), strict=True):
            yield entry, start, start + count, is_halved * (count // 2)

    def first_cohorts(self, c: Context) -> Cohorts:
        """All queues at the start.

        A density on one axis starts in the first queue, and an earlier run's cohorts go back into
        theirs. Anything else is kept apart, ahead of the queues.
        """
        system, count, room = self._system, self._count, len(self.entries) * self._count
        initial = [] if self.starts_empty else [seeded(system, self._name, count, c)]
        if not initial:
            room = room or count
        elif self.is_resumed:
            room *= len(initial[0].duration) < room
        elif room and not self.exact_start and len(initial[0].x) == 1:
            room -= count
        pair = jnp.zeros((2, room), system.dtype)
        vacant = Cohorts(tuple(pair + x for x in self._vacant_place(initial, c)), pair, *pair)
        cohorts = concatenated([*initial, vacant])
        return cohorts._replace(
            edge=jnp.zeros_like(cohorts.duration) if system.pulses else None,
            residues=no_residues((cohorts.x, cohorts.numbers), system.dtype),
        )

    def _vacant_place(self, initial: list[Cohorts], c: Context) -> list[Array]:
        """Where empty cohorts wait: in whatever units, a place at which the rates are defined."""
        system, spans = self._system, self.boundaries.bounds
        place = [next(filter(math.isfinite, (*span, np.zeros((), system.dtype)))) for span in spans]
        at_points = [entry for entry in self.entries if entry.kind != "moved"]
        if initial:
            place = [x[0, jnp.argmax(initial[0].sizes)] for x in initial[0].x]
        elif at_points:
            shapes = {name: integral_shape(system.model, name) for name in system.model.integrals}
            nobody = {name: jnp.zeros(shape, system.dtype) for name, shape in shapes.items()}
            entry = at_points[0].place(system, system.context(c.t, dict(c.env), nobody))
            place = [where(jnp.isfinite(a), a, b) for a, b in zip(entry, place, strict=True)]
        return [
            (lower + upper) / 2 if math.isfinite(upper - lower) else jax.lax.stop_gradient(x)
            for x, (lower, upper) in zip(place, spans, strict=True)
        ]

    def halved(self, cohorts: Cohorts) -> Cohorts:
        """The first cohorts, merged until half of each queue is empty."""
        parts = []
        for _, start, stop, unused in self.spans(len(cohorts.duration), True):
            queue, length = part(cohorts, start, stop), stop - start
            if unused:
                fewer = compressed(queue, jnp.ones(length, bool), length, self.boundaries, unused)
                queue = queue._replace(x=fewer.x, numbers=fewer.numbers)
            parts.append(queue)
        return concatenated(parts)

    def regrouped(
        self, cohorts: Cohorts, cut: Cut, newborn: Iterator[Cohorts], is_halved: jax.Array
    ) -> tuple[Cohorts, Cut]:
        """The cohorts with each steady entry's newborn, and without those that have left."""
        gone = cut.labels[1] <= cut.labels[0]
        emptied = lambda values: where(gone, 0, values)
        cohorts = cohorts._replace(
            numbers=emptied(cohorts.numbers),
            duration=emptied(cohorts.duration),
            residues=jax.tree.map(emptied, cohorts.residues),
        )
        cut, queues = cut._replace(outside=emptied(cut.outside)), []
        for entry, start, stop, unused in self.spans(len(gone), is_halved):
            queue = part((cohorts, cut), start, stop)
            if entry and entry.kind == "steady":
                queue = with_newborn(*queue, next(newborn), self.boundaries, unused)
            queues.append(queue)
        return concatenated(queues)

    def quadratures(self, cohorts: Cohorts, cut: Cut, sample: Sample) -> list[Quadrature]:
        """One for the population; or for a running sum one for each queue, as queues overlap."""
        integrals = self._system.model.integrals.values()
        if not any(i.population == self._name and isinstance(i.kernel, str) for i in integrals):
            return [Quadrature(*sample)]
        middle, slope = LinearDensity(cohorts.numbers).line(cohorts.x[0])
        middle += slope * (cut.labels[0] + cut.labels[1]) / 2
        reach = jnp.abs(slope) * (cut.labels[1] - cut.labels[0]) / 2
        # Empty cohorts are put far away, so that they never come between neighbours.
        middle = where(cohorts.sizes == 0, jnp.finfo(middle.dtype).max / 8, middle)
        whole = Quadrature(*sample, (middle - reach, middle + reach))
        return [part(whole, start, stop) for _, start, stop, _ in self.spans(len(middle))]


def part(cohorts: T, start: int, stop: int) -> T:
    """Some cohorts, of anything that has them along its last axis."""
    return jax.tree.map(lambda values: values[..., start:stop], cohorts)
