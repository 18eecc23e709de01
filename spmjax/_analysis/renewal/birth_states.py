"""The places where individuals enter populations, and the flows that join them."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.base import REPRODUCTION, Conditions
from spmjax._analysis.renewal.individual import Individual
from spmjax._language.evaluation import Coordinates
from spmjax._language.flows import Birth, Division, Flow, Inflow, Outflow, destination
from spmjax._language.model import Model, is_zero
from spmjax._language.system import System
from spmjax._schemes.base import enters_at_lower_bounds


class Source(NamedTuple):
    """A point of entry, placed by `flow` or else at the lower bounds; or a compartment."""

    population: str
    flow: Flow | None

    def newborn(self, system: System, conditions: Conditions) -> tuple[Individual, jax.Array]:
        individual = Individual(system, self.population, conditions)
        if self.flow is None:
            return individual, jnp.asarray(individual.lower)
        x = jnp.array(_landing(system, self.flow, conditions, ()), system.dtype)
        x = jnp.where(x < individual.lower, individual.lower, x)
        return individual, jnp.where(x > individual.upper, individual.upper, x)


class Routes(NamedTuple):
    """Matrices that act on a source's `Rates.outputs`, followed by its outflow along each axis."""

    entering: np.ndarray  # By source.
    born: np.ndarray  # The part of that which is reproduction.
    measured: np.ndarray  # By integral, in alphabetical order.


def source_of(model: Model, flow: Flow) -> Source:
    """Where `flow` delivers."""
    name = destination(flow)
    usual = isinstance(flow, Birth | Inflow) and enters_at_lower_bounds(model, flow)
    return Source(name, None if usual or not model.populations[name].axes else flow)


def sources(model: Model) -> list[Source]:
    entered = dict.fromkeys(source_of(model, flow) for flow in model.flows)
    return [
        *entered,
        *(Source(name, None) for name in model.populations if name not in dict(list(entered))),
    ]


def routes(system: System, name: str) -> Routes:
    model, targets = system.model, sources(system.model)
    weights = [key for key, integral in model.integrals.items() if integral.population == name]
    exits = {f.axis: f for f in model.flows if isinstance(f, Outflow) and f.source == name}
    columns: list[Any] = [None, *system.flows_from(name), *weights]
    columns += map(exits.get, model.populations[name].axes)
    entering, born = np.zeros((2, len(targets), len(columns)), system.dtype)
    measured = np.zeros((len(model.integrals), len(columns)), system.dtype)
    for k, column in enumerate(columns):
        if isinstance(column, str):
            measured[sorted(model.integrals).index(column), k] = 1
        elif column is not None:
            row = targets.index(source_of(model, column))
            entering[row, k] = column.copies if isinstance(column, Division) else 1
            born[row, k] = entering[row, k] * isinstance(column, REPRODUCTION)
    return Routes(entering, born, measured)


def has_life_histories(system: System) -> bool:
    """Whether everyone enters a population at a point, and moves on from it without chance."""
    model, populations = system.model, system.model.populations.values()
    if not any(each.axes for each in populations):
        return False
    if not all(is_zero(each.diffusion) for each in populations):
        return False

    def landings() -> list[Coordinates]:
        zero = jnp.zeros((), system.dtype)
        conditions = system.start(zero)[0], dict.fromkeys(model.integrals, zero)
        return [_landing(system, flow, conditions, (2,)) for flow in model.flows]

    return not any(leaf.ndim for leaf in jax.tree.leaves(jax.eval_shape(landings)))


def _landing(system: System, flow: Flow, conditions: Conditions, shape: tuple) -> Coordinates:
    """Where `flow` puts those who come from anywhere, as an array of `shape`."""
    axes = {} if isinstance(flow, Inflow) else system.model.populations[flow.source].axes
    crossed = flow.axis if isinstance(flow, Outflow) else None
    x = tuple(
        np.asarray(upper, system.dtype) if axis == crossed else jnp.zeros(shape, system.dtype)
        for axis, (_, upper) in axes.items()
    )
    return system.landings(flow, x, system.context(0.0, *conditions))[0][0]
