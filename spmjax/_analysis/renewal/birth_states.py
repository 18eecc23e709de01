"""The places where individuals enter populations, and the flows that join them."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.base import Conditions
from spmjax._analysis.renewal.individual import Individual
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._language.evaluation import Coordinates
from spmjax._language.model import Model, is_zero
from spmjax._language.records import FlowRecord
from spmjax._language.system import System


class Source(NamedTuple):
    """A point of entry, placed by `flow` or else at the lower bounds; or a compartment."""

    population: str
    flow: FlowRecord | None

    def newborn(
        self, system: ResolvedSystem, conditions: Conditions
    ) -> tuple[Individual, jax.Array]:
        return Individual(system, self.population, conditions), self.state(system, conditions)

    def state(
        self, system: System, conditions: Conditions, t: jax.Array | float = 0.0
    ) -> jax.Array:
        bounds = list(system.model.populations[self.population].axes.values())
        lower, upper = np.array(bounds, system.dtype).reshape(-1, 2).T
        if self.flow is None:
            return jnp.asarray(lower)
        x = jnp.array(landing(system, self.flow, conditions, (), t), system.dtype)
        x = jnp.where(x < lower, lower, x)
        return jnp.where(x > upper, upper, x)


class Routes(NamedTuple):
    """Matrices that act on a source's `Rates.outputs`, followed by its outflow along each axis."""

    entering: np.ndarray  # By source.
    born: np.ndarray  # The part of that which is reproduction.
    measured: np.ndarray  # By value of each integral, in alphabetical order.


def delivers(flow: FlowRecord) -> bool:
    return flow.landing is not None


def source_of(model: Model, flow: FlowRecord) -> Source:
    """Where `flow` delivers."""
    name = flow.target
    usual = not flow.removes and flow.at_lower_bounds
    return Source(name, None if usual or not model.populations[name].axes else flow)


def sources(model: Model, flows: list[FlowRecord] | None = None) -> list[Source]:
    flows = list(model.records) if flows is None else flows
    entered = dict.fromkeys(source_of(model, flow) for flow in flows if delivers(flow))
    return [
        *entered,
        *(Source(name, None) for name in model.populations if name not in dict(list(entered))),
    ]


def routes(system: ResolvedSystem, name: str, targets: list[Source]) -> Routes:
    model, zeros = system.model, system.zero_integrals()
    values = [(key, k) for key in sorted(zeros) for k in range(zeros[key].size)]
    weights = [(key, k) for key, size in system.measured(name).items() for k in range(size)]
    exits = {f.exit_axis: f for f in model.records if f.source == name}
    columns: list[FlowRecord | tuple[str, int] | None] = [None, *system.flows_from(name), *weights]
    columns += map(exits.get, range(len(model.populations[name].axes)))
    entering, born = np.zeros((2, len(targets), len(columns)), system.dtype)
    measured = np.zeros((len(values), len(columns)), system.dtype)
    for k, column in enumerate(columns):
        if isinstance(column, tuple):
            measured[values.index(column), k] = 1
        elif column is not None and delivers(column):
            row = targets.index(source_of(model, column))
            entering[row, k] = column.copies
            born[row, k] = entering[row, k] * column.reproduces
    return Routes(entering, born, measured)


def has_life_histories(system: System, flows: list[FlowRecord] | None = None) -> bool:
    """Whether everyone enters a population at a point, and moves on from it without chance."""
    model, populations = system.model, system.model.populations.values()
    if not any(each.axes for each in populations):
        return False
    if not all(is_zero(each.diffusion) for each in populations):
        return False
    return all(
        lands_at_a_point(system, flow) for flow in (model.records if flows is None else flows)
    )


def lands_at_a_point(system: System, flow: FlowRecord) -> bool:
    """Whether `flow` puts everyone at one state, wherever they come from."""
    if flow.pairwise or flow.is_spread:
        return False

    def state() -> Coordinates:
        zero = jnp.zeros((), system.dtype)
        conditions = system.start(zero)[0], dict.fromkeys(system.model.integrals, zero)
        return landing(system, flow, conditions, (2,)) if delivers(flow) else ()

    return not any(leaf.ndim for leaf in jax.eval_shape(state))


def landing(
    system: System,
    flow: FlowRecord,
    conditions: Conditions,
    shape: tuple,
    t: jax.Array | float = 0.0,
) -> Coordinates:
    """Where `flow` puts those who come from anywhere, as an array of `shape`."""
    axes = system.model.populations[flow.source].axes if flow.source else {}
    x = tuple(
        np.asarray(upper, system.dtype) if k == flow.exit_axis else jnp.zeros(shape, system.dtype)
        for k, (_, upper) in enumerate(axes.values())
    )
    return system.landings(flow, x, system.context(t, *conditions))[0][0]
