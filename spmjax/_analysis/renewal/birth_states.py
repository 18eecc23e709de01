"""The states at birth, where individuals enter populations, and the flows that join them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from spmjax._analysis.kernel_expansion import blank_context
from spmjax._analysis.renewal.individual import State
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.model import Model, is_zero
from spmjax._language.records import FlowRecord
from spmjax._language.system import System
from spmjax._numerics.arrays import Scalar, clipped


class Source(NamedTuple):
    """A point of entry, placed by `flow` or else at the lower bounds; or a compartment."""

    population: str
    flow: FlowRecord | None

    @classmethod
    def of(cls, model: Model, flow: FlowRecord) -> Source:
        """Where `flow` puts individuals."""
        usual = not flow.removes and flow.at_lower_bounds
        return cls(flow.target, None if usual or not model.populations[flow.target].axes else flow)

    def state(self, system: ResolvedSystem, t: Scalar | float = 0.0) -> State:
        if self.flow is None:
            return jnp.asarray(system.bounds(self.population)[0])
        x = _landing(system, self.flow, system.held(t), ())
        return within_bounds(system, self.population, x)


class Routes(NamedTuple):
    """Matrices that act on a source's `Rates.outputs`, followed by its outflow along each axis."""

    entering: Float[np.ndarray, "sources columns"]
    born: Float[np.ndarray, "sources columns"]  # The part of that which is reproduction.
    measured: Float[np.ndarray, "values columns"]  # Integrals, in alphabetical order.


def within_bounds(system: ResolvedSystem, population: str, x: Coordinates) -> State:
    """Whoever would land beyond a bound lands on it."""
    return clipped(jnp.array(x, system.dtype), *system.bounds(population))


def sources(model: Model, flows: Sequence[FlowRecord] | None = None) -> list[Source]:
    """Those that `flows` lead to, by default all, and one for each population that none enters."""
    flows = model.records if flows is None else flows
    entered = list(dict.fromkeys(Source.of(model, flow) for flow in flows if flow.landing))
    return entered + [Source(name, None) for name in model.populations if name not in dict(entered)]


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
        elif column is not None and column.landing:
            row = targets.index(Source.of(model, column))
            entering[row, k], born[row, k] = column.copies, column.copies * column.reproduces
    return Routes(entering, born, measured)


def inflow(
    system: ResolvedSystem,
    targets: list[Source],
    t: Scalar | float = 0.0,
    acting: Mapping[FlowRecord, ArrayLike] | None = None,
) -> Float[jax.Array, " sources"]:
    """What arrives from outside by the flows that are `acting`; by default all but pulses."""
    c, found = system.held(t), jnp.zeros(len(targets), system.dtype)
    for flow, acts in (dict.fromkeys(system.flows, True) if acting is None else acting).items():
        if flow.is_inflow:
            row = targets.index(Source.of(system.model, flow))
            found = found.at[row].add(jnp.where(acts, system.rate(flow, (), c), 0))
    return found


def has_life_histories(system: System, flows: Sequence[FlowRecord]) -> bool:
    """Whether `flows` enter populations only at points, and everyone moves on without chance."""
    populations = system.model.populations.values()
    return (
        any(each.axes for each in populations)
        and all(is_zero(each.diffusion) and not each.classes for each in populations)
        and all(lands_at_a_point(system, flow) for flow in flows)
    )


def lands_at_a_point(system: System, flow: FlowRecord) -> bool:
    """Whether `flow` puts everyone at one state, wherever they come from."""
    if flow.pairwise or flow.is_spread:
        return False
    state = lambda: _landing(system, flow, blank_context(system), (2,)) if flow.landing else ()
    return all(leaf.size == 1 for leaf in jax.eval_shape(state))


def _landing(system: System, flow: FlowRecord, c: Context, shape: tuple[int, ...]) -> Coordinates:
    """Where `flow` puts those who come from an array of states of `shape`."""
    axes = system.model.populations[flow.source].bounds if flow.source else {}
    x = tuple(
        np.asarray(upper, system.dtype) if k == flow.exit_axis else jnp.zeros(shape, system.dtype)
        for k, (_, upper) in enumerate(axes.values())
    )
    return system.landings(flow, x, c)[0][0]
