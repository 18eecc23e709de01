"""Sums over populations that are given as weighted points, and what flows add up to."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from spmjax._language.context import Context
from spmjax._language.kernel_integrals import Quadrature
from spmjax._language.model import removal_names
from spmjax._language.records import FlowRecord
from spmjax._language.system import System, Values
from spmjax._numerics.kernels import total

# Each population, in one part or several.
Quadratures = Mapping[str, list[Quadrature]]
# How often each flow happens: in all, or for each point or cell of its source.
Events = Mapping[FlowRecord, jax.Array]


def _summed(parts: list[Quadrature], function: Callable[..., jax.Array], c: Context) -> jax.Array:
    first, *others = (total(function(each.x, c) * each.numbers) for each in parts)
    return sum(others, first)


def integrals_over(system: System, t: ArrayLike, env: Values, points: Quadratures) -> Values:
    def measure(name: str, c: Context) -> jax.Array:
        parts = points[system.model.integrals[name].population]
        return _summed(parts, partial(system.weight, name), c)

    return system.integrals(t, env, measure, points.__getitem__)


def event_rates(system: System, points: Quadratures, c: Context) -> Events:
    """How often each flow that acts all the time happens, per unit of time."""
    rates = {flow: partial(system.rate, flow) for flow in system.flows}
    return {f: _summed(points[f.source], r, c) if f.source else r((), c) for f, r in rates.items()}


def arrivals(events: Events, flows: Iterable[FlowRecord]) -> jax.Array:
    """How many individuals these flows bring."""
    return jnp.asarray(sum((flow.copies * jnp.sum(events[flow]) for flow in flows), 0.0))


def removals(system: System, events: Events) -> Values:
    """By the name of each `Removal`, how many it takes."""
    counts = dict.fromkeys(removal_names(system.model), jnp.zeros((), system.dtype))
    for flow in events:
        if flow.counted_as:
            counts[flow.counted_as] += total(events[flow])
    return counts


def compartment_rates(
    system: System, numbers: Values, events: Events, c: Context, received: Events | None = None
) -> Values:
    """How fast the numbers in these compartments change.

    `received` are the events that bring individuals to them, if not their own `events`.
    """
    return {
        name: arrivals(received or events, (flow for flow in events if flow.target == name))
        - sum(events[flow] for flow in system.flows_from(name) if flow.removes)
        - system.mortality(name, (), c) * number
        for name, number in numbers.items()
    }
