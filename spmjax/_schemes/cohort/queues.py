"""Where cohorts are kept: each way into a population has a queue of fixed length."""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeVar

import jax

from spmjax._language.model import Model
from spmjax._language.rates import is_number
from spmjax._language.records import FlowRecord

T = TypeVar("T")
Kind = Literal["steady", "pulsed", "moved"]


class Entry(NamedTuple):
    """A way into a population, and the flows that take it.

    Attributes:
        kind: "steady" for those who arrive at one place all the time, "pulsed" for those who do
            so at instants, and "moved" for whole cohorts that a pulse brings from elsewhere.
    """

    population: str
    kind: Kind
    flows: list[FlowRecord]


def entries(model: Model) -> list[Entry]:
    """Every way into a population, the steady ones first."""
    found: dict[object, Entry] = {}
    for flow in sorted(model.records, key=lambda flow: flow.is_pulse):
        if flow.landing is None or moves_everyone(flow):
            continue
        name = flow.target
        kind: Kind = "pulsed" if flow.is_pulse else "steady"
        if flow.is_pulse and carries_cohorts(model, flow):
            kind = "moved"
        usual = not flow.removes and flow.at_lower_bounds
        shared = usual or kind == "moved" or not model.populations[name].axes
        found.setdefault((name, kind) if shared else flow, Entry(name, kind, [])).flows.append(flow)
    return list(found.values())


def carries_cohorts(model: Model, flow: FlowRecord) -> bool:
    """Whether the place of arrival depends on the state of whoever causes `flow`."""
    if not flow.reads_source:
        return False
    return all(model.populations[name].axes for name in (flow.source, flow.target))


def moves_everyone(flow: FlowRecord) -> bool:
    """Whether `flow` is a pulse in which a whole population jumps within itself."""
    if flow.reproduces or not flow.is_pulse or not flow.removes or flow.target != flow.source:
        return False
    return is_number(flow.rate) and bool(flow.rate == 1)


class Queues:
    """The layout of one population's arrays: the initial cohorts, then `count` for each entry."""

    def __init__(self, entries: list[Entry], count: int, *, exact_start: bool) -> None:
        """With `exact_start` the initial cohorts are given as they are, at any resolution."""
        self.entries, self.count, self.exact_start = entries, count, exact_start

    def unused(
        self, entry: Entry | None, length: int, is_halved: jax.Array | bool
    ) -> jax.Array | int:
        """How many places of a queue stay empty: half of them in a run at half resolution."""
        return 0 if entry is None and self.exact_start else is_halved * (length // 2)

    def spans(self, length: int) -> list[tuple[Entry | None, int, int]]:
        """Where each queue starts and stops. Initial cohorts that have their own have no entry."""
        first = length - len(self.entries) * self.count
        own: list[tuple[Entry | None, int, int]] = [(None, 0, first)] if first else []
        starts = range(first, length, self.count)
        return own + [(e, k, k + self.count) for e, k in zip(self.entries, starts, strict=True)]


def part(cohorts: T, start: int, stop: int) -> T:
    """Some cohorts, of anything that has them along its last axis."""
    return jax.tree.map(lambda values: values[..., start:stop], cohorts)
