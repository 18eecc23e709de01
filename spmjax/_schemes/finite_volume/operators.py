"""A model on finite-volume grids: the parts that time stepping and analysis share."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from spmjax._language.axes import class_sums
from spmjax._language.context import Context, NotConstant
from spmjax._language.evaluation import Coordinates
from spmjax._language.kernel_integrals import Quadrature
from spmjax._language.model import Model, is_zero, without_kernels
from spmjax._language.rates import takes
from spmjax._language.records import FlowRecord
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import Array, along, window
from spmjax._numerics.kernels import summed_product, total
from spmjax._results.distribution import Cells, Distribution, LatticeCells, stored_once
from spmjax._schemes.counting import removals
from spmjax._schemes.finite_volume.aggregation import Coagulation
from spmjax._schemes.finite_volume.arrivals import (
    INSIDE,
    NOWHERE,
    Arrivals,
    Deposit,
    merged,
    on_grid,
    without_lost,
)
from spmjax._schemes.finite_volume.diffusion import Diffusion
from spmjax._schemes.finite_volume.fragments import (
    has_tiny_daughters,
    kept_share,
    shared_axes,
    with_size,
)
from spmjax._schemes.finite_volume.kernel_tables import tabulation
from spmjax._schemes.finite_volume.landing import deposit
from spmjax._schemes.finite_volume.running_sums import Position, SumsAtEdges
from spmjax._schemes.finite_volume.transport import Transport
from spmjax._schemes.grid import Grid

# Individuals in each cell, by population.
Numbers = dict[str, Float[jax.Array, "*cells"]]
# How often each flow happens in each cell of its source, by the flow's position in the model.
Events = dict[int, Float[jax.Array, "*cells"]]
# The mean of a rate in each cell. It has length 1 along an axis that it does not depend on.
Field = Callable[[Context], Float[Array, "*#cells"]]


class Pulsed(NamedTuple):
    """The outcome of the pulses of one instant.

    Attributes:
        numbers: The numbers after it.
        arrivals: Those among them who have just arrived.
        lost: By population, those who landed beyond the grid.
        removed: By name, those whom removals took.
        impossible: Whether the shares are negative or add up to more than 1 in an occupied cell.
    """

    numbers: Numbers
    arrivals: dict[str, Arrivals]
    lost: Values
    removed: Values
    impossible: jax.Array


def entry_point(system: System, flow: FlowRecord) -> Array | None:
    """The point on a single axis from which growth carries a steady stream of arrivals away.

    The density jumps there, so it needs an edge. Other arrivals are split between two cells.
    """
    if flow.is_pulse or flow.removes or flow.is_spread or flow.reads_source or not flow.places:
        return None
    target = system.model.populations[flow.target]
    if len(target.continuous) != 1 or is_zero(target.growth):
        return None
    axes = system.model.populations[flow.source].axes if flow.source else ()
    try:
        return system.landings(
            flow, (np.zeros((), system.dtype),) * len(axes), Context(system.params)
        )[0][0][0]
    except NotConstant:
        return None


def _has_classes(model: Model) -> bool:
    return any(each.classes for each in model.populations.values())


class Operators:
    """Rates in the cells, transport, diffusion and landings, each as a function of `c`.

    Whatever reads only parameters is computed once, when this is built.

    Attributes:
        flows: The flows that act all the time, `Aggregation` apart, by position in the model.
        pulses: The pulses, likewise.
        rates: The rate, share or fecundity of each flow and pulse that has one.
        by_landing: The same, but a transition has one for each class that it leads to.
        weights: Those of the integrals without a kernel, with year classes where they are.
        clock: That of the year classes, if there are any.
        entry_cells: For each flow that enters a single axis through an edge: 1 in the cell
            beyond that edge, and 0 elsewhere.
    """

    def __init__(self, system: System, grids: dict[str, Grid]) -> None:
        self.system, self.grids, model = system, grids, system.model
        self.mortality = {name: self._field(system.mortality, name, name) for name in grids}
        tables = {
            name: tabulation(system, name, grids)
            for name, integral in model.integrals.items()
            if callable(integral.kernel)
        }
        self._tables = {name: table for name, table in tables.items() if table}
        self._weights = {
            name: self._field(system.weight, name, integral.population)
            for name, integral in model.integrals.items()
            if not callable(integral.kernel) or name in self._tables
        }
        self.clock = next((grid.clock for grid in grids.values() if grid.clock), None)
        self.weights = without_kernels(model, self._weights)
        for name in self.weights if self.clock else ():
            population = model.integrals[name].population
            self.weights[name] = self._field(system.weight, name, population, instant=True)
        self._all = {flow.index: flow for flow in model.records if not flow.pairwise}
        self.flows = {key: flow for key, flow in self._all.items() if not flow.is_pulse}
        self.pulses = {key: flow for key, flow in self._all.items() if flow.is_pulse}
        self.rates = {
            key: self._field(system.rate, flow, flow.source, instant=flow.is_pulse)
            for key, flow in self._all.items()
            if flow.per_capita or flow.is_inflow
        }
        self.by_landing = self.rates | {
            key: system.hoisted(functools.partial(self._transition_rates, flow))
            for key, flow in self._all.items()
            if flow.is_transition
        }
        self.entry_cells = {
            key: system.hoisted(functools.partial(self._entry_cell, flow))
            for key, flow in self.flows.items()
            if not flow.removes
            and grids[flow.target].continuous < 2
            and (flow.at_lower_bounds or self._has_entry_edge(flow))
        }
        self.deposits = {
            key: self._deposit(key, flow) for key, flow in self._all.items() if flow.landing
        }
        self._kept_shares = {
            key: system.hoisted(functools.partial(kept_share, system, flow, grids[flow.source]))
            for key, flow in self._all.items()
            if has_tiny_daughters(model, flow)
        }
        self.outflows = {f.source: key for key, f in self.flows.items() if f.exit_axis is not None}
        self.transports = {
            name: [Transport(system, name, grid, k) for k in range(grid.continuous)]
            for name, grid in grids.items()
        }
        self.exchanges = {name: self._exchanges(name) for name in grids}
        readers = [x for grid in grids.values() for x in (grid.x, grid.points)]
        readers += [x for axes in self.transports.values() for each in axes for x in each.points]
        plain = {tuple(map(id, x)): x for x in readers if not _has_classes(model)}
        for name, grid in grids.items():
            system.fix_points(name, grid.x, plain.values(), tables.keys() - self._tables.keys())
        # By integral and the identity of a reader's array, which the grids keep alive.
        self._positions = {
            (name, id(x[0])): Position.of(x[0], grids[integral.population].edges[0])
            for name, integral in model.integrals.items()
            if isinstance(integral.kernel, str)
            for x in filter(None, readers)
        }

    def integrals(self, t: jax.Array, env: Values, numbers: Numbers) -> Values:
        """Every integral in order, in the form that `System.context` takes."""
        values: Values = {}
        for name, integral in self.system.model.integrals.items():
            c, population = self.system.context(t, env, values), integral.population
            if name not in self._weights:
                cells = Quadrature(self.grids[population].x, numbers[population])
                values[name] = self.system.kernel_sum(name, [cells], c)
                continue
            amounts = self._weights[name](c) * numbers[population]
            grid = self.grids[population]
            if integral.kernel is None:
                values[name] = self.system.total(name, grid.x, amounts)
                continue
            summed: Callable[..., Any] = self._tables.get(name, SumsAtEdges.of)
            at_edges = {"edges": grid.edges[0], "kernel": integral.kernel}
            summed = functools.partial(summed, **{"c": c} if name in self._tables else at_edges)
            values[name] = self.system.for_each_class(name, summed, [grid.x], [amounts])
        return values

    def read(self, name: str, value: object, x: Coordinates, c: Context) -> jax.Array:
        """An integral with a kernel for readers at `x`; `c` is the context that holds `value`."""
        position = self._positions.get((name, id(x[0]))) if x else None
        if position is not None and isinstance(value, SumsAtEdges):
            return value.at(position)
        return c.integrals[name](x)

    def distributions(self, numbers: Numbers, t: ArrayLike = 0.0) -> dict[str, Distribution]:
        """Only year classes need the time."""

        def of(grid: Grid, own: jax.Array) -> Cells:
            cells, units = Cells.on(grid.edges, own), tuple(line.unit for line in grid.axes)
            states = tuple(stored_once(line.states(t)) for line in grid.axes)
            return LatticeCells(own, cells.stored_edges, states, units) if any(units) else cells

        return {name: of(grid, numbers[name]) for name, grid in self.grids.items()}

    def leaving(self, name: str, *, pulses: bool = False) -> list[int]:
        """The flows that take individuals out of their cell at a rate, or the pulses that do."""
        flows = self.pulses if pulses else self.flows
        return [k for k, f in flows.items() if f.per_capita and f.removes and f.source == name]

    def caused(self, key: int, rate: Array, numbers: Numbers) -> jax.Array:
        """A flow's events. Those of a transition are summed at once over the classes left."""
        flow = self._all[key]
        if flow.is_transition:
            return summed_product(rate, numbers[flow.source], flow.each_class[0] + 1)
        return jnp.multiply(rate, numbers.get(flow.source, 1))

    def arrivals(self, events: Events, c: Context) -> dict[str, Arrivals]:
        """Where individuals arrive, by population. It is linear in the events."""
        return self.landed(events, c, linear=True)[0]

    def landed(
        self, events: Events, c: Context, *, linear: bool = False
    ) -> tuple[dict[str, Arrivals], Values]:
        """By population, the arrivals on its grid and the number who land beyond it.

        Unless it must be `linear`, fragments keep their mass even in the first cell.
        """

        def land(key: int, amount: jax.Array) -> Arrivals:
            arrivals, flow = self.deposits[key](c)(jnp.asarray(amount)), self._all[key]
            if linear or key not in self._kept_shares:
                return arrivals
            axis, shared = shared_axes(flow)
            size = jnp.sum(self._kept_shares[key](c) * amount * self.grids[flow.source].x[axis])
            placed = {place: block for place, block in arrivals.items() if place != NOWHERE}
            return arrivals | with_size(placed, size, self.grids[flow.target], shared)

        arrivals, lost = {}, {}
        for name, grid in self.grids.items():
            keys = [k for k in events if k in self.deposits and self._all[k].target == name]
            arrivals[name], lost[name] = without_lost(
                merged(land(k, events[k]) for k in keys), grid
            )
        return arrivals, lost

    def entering(self, flow: FlowRecord, events: Array, c: Context) -> jax.Array:
        """The sum of a flow's events, for each class of its target that they lead to."""
        target = self.grids[flow.target]
        if target.ndim == target.continuous:
            return total(events)
        [(place, _)] = self.system.landings(flow, self._source(flow)[1], c)
        return class_sums(place[target.continuous :], target.shape[target.continuous :], events)

    def removed(self, events: Events) -> Values:
        """By name, the number that the removals among `events` take."""
        return removals(self.system, {self._all[key]: each for key, each in events.items()})

    def events(self, numbers: Numbers, c: Context, upwind: bool = False) -> Events:
        """How often each flow happens, cell by cell, per unit of time."""
        events = {}
        for key, flow in self.flows.items():
            if (axis := flow.exit_axis) is not None:
                transport = self.transports[flow.source][axis]
                fluxes = transport.fluxes(numbers[flow.source], c, upwind)
                events[key] = window(fluxes, axis, -1, None)
            else:
                events[key] = jnp.multiply(self.by_landing[key](c), numbers.get(flow.source, 1))
        return events

    def change(self, numbers: Numbers, c: Context, upwind: bool = False) -> Numbers:
        """The time derivative of `numbers`: smooth, and linear but for inflow and aggregation.

        It has no limiter, so it suits Newton's method and eigenvalues. `upwind` makes it first
        order, with no negative entry off the diagonal.
        """
        arrivals = self.arrivals(self.events(numbers, c, upwind), c)
        change: Values = {}
        for name, now in numbers.items():
            exits = self.mortality[name](c) + sum(self.rates[k](c) for k in self.leaving(name))
            gain = on_grid(arrivals[name], self.grids[name]) - exits * now
            for transport in self.transports[name]:
                gain += transport.gain(transport.fluxes(now, c, upwind))
            change[name] = gain + sum(each.change(now, c) for each in self.exchanges[name])
        return change

    def pulse(
        self,
        numbers: Numbers,
        c: Context,
        firing: jax.Array,
        *,
        linear: bool = False,
        births: Array | int = 1,
    ) -> Pulsed:
        """The pulses that are `firing`, which all read `numbers`.

        If `linear`, the new numbers are linear in the old ones but for inflow. `births`
        multiplies the young of births and divisions.
        """
        acting = {k: fires for k, fires in zip(self.pulses, firing, strict=True) if k in self.rates}
        rate = lambda fields, key: jnp.where(acting[key], fields[key](c), 0)
        events = {
            k: rate(self.by_landing, k) * numbers.get(self.pulses[k].source, 1) for k in acting
        }
        young = {k: events[k] * births for k, f in self.pulses.items() if f.reproduces}
        arrivals, lost = self.landed(events | young, c, linear=linear)
        after, impossible = {}, jnp.array(False)
        for name, grid in self.grids.items():
            shares = [rate(self.rates, key) for key in self.leaving(name, pulses=True)]
            impossible |= jnp.any(self.system.impossible_shares(shares) & (numbers[name] > 0))
            # Shares that add up to 1 may round to more, and still have their derivative.
            staying = 1 - sum(shares, jnp.zeros((), self.system.dtype))
            staying -= jax.lax.stop_gradient(jnp.minimum(staying, 0))
            after[name] = staying * numbers[name] + on_grid(arrivals[name], grid)
        return Pulsed(after, arrivals, lost, self.removed(events), impossible)

    def faults(self, c: Context) -> dict[str, jax.Array]:
        """Mistakes in the model that show on the grids: each message, with whether it applies."""
        found: dict[str, jax.Array] = {}
        for exchange in itertools.chain(*self.exchanges.values()):
            if isinstance(exchange, Coagulation):
                found |= exchange.faults(c)
        for key, flow in self._all.items():
            if (flow.is_spread and not flow.is_density) or takes(flow.fraction, 3):
                shape = np.broadcast_shapes(*map(np.shape, self._source(flow)[1]))
                arrivals = self.deposits[key](c)(jnp.ones(shape, self.system.dtype))
                kind = "Spread" if flow.places else "fraction"
                label = f"The density of the {kind} of {flow.label}"
                zero = f"{label} is zero everywhere on the axis. Check its formula and its units."
                found[zero] = jnp.all(arrivals[NOWHERE] > 0)
                invalid = f"{label} is negative, infinite or NaN somewhere on the axis."
                found[invalid] = jnp.isnan(sum(map(jnp.sum, arrivals.values())))
        return found

    def _field(
        self, method: Callable[..., Array], key: object, population: str, *, instant: bool = False
    ) -> Field:
        """`method(key, x, c)` of the system as its mean in each cell, or as it is at an instant."""
        grid = self.grids.get(population, Grid([]))
        t = lambda c: c.t if instant and grid.clock else None
        return self.system.hoisted(lambda c: grid.averaged(lambda x: method(key, x, c), t(c)))

    def _transition_rates(self, flow: FlowRecord, c: Context) -> Array:
        grid = self.grids[flow.source]
        t = c.t if flow.is_pulse and grid.clock else None
        points = grid.points if t is None else grid.at(t, grid.points)
        rates = self.system.rate_by_landing(flow, points, c)
        return jax.vmap(lambda each: grid.averaged(lambda _: each, t))(rates)

    def _has_entry_edge(self, flow: FlowRecord) -> bool:
        on_lattice = any(line.unit for line in self.grids[flow.target].axes)
        return not on_lattice and entry_point(self.system, flow) is not None

    def _entry_cell(self, flow: FlowRecord, c: Context) -> Array:
        name, dtype = flow.target, self.system.dtype
        grid = self.grids[name]
        if not grid.continuous:
            return np.ones((), dtype)
        line, cells = grid.axes[0], along(np.arange(grid.shape[0]), 0, grid.ndim)
        if flow.at_lower_bounds:
            return (cells == 0).astype(dtype)
        point = jnp.asarray(entry_point(self.system, flow))
        edge = jnp.argmin(jnp.abs(line.edges - point))
        below = grid.replacing(0, jnp.asarray(line.beside_edges(-1))[edge][None])
        cell = edge - (self.system.growth(name, below, c)[0] < 0)
        lower, upper = line.limits
        entered = cells == jnp.clip(cell, 0, line.cells - 1)
        return jnp.where((point < lower) | (point > upper), False, entered).astype(dtype)

    def _source(self, flow: FlowRecord) -> tuple[Grid, Coordinates]:
        """The grid on which a flow happens, and the points at which it does."""
        if flow.source:
            grid = self.grids[flow.source]
        else:
            grid = Grid([], [self.grids[flow.target].axes[k] for k in flow.each_class])
        if flow.exit_axis is None:
            return grid, grid.at(None) if flow.is_pulse else grid.x
        bound = list(self.system.model.populations[flow.source].bounds.values())[flow.exit_axis][1]
        return grid, grid.replacing(flow.exit_axis, np.array([bound], self.system.dtype))

    def _deposit(self, key: int, flow: FlowRecord) -> Callable[[Context], Deposit]:
        target = self.grids[flow.target]
        if key in self.entry_cells:
            inside = (INSIDE,) * target.ndim
            placed = lambda c, events: self.entering(flow, events, c) * self.entry_cells[key](c)
            return lambda c: lambda events: {inside: placed(c, events)}
        source, x = self._source(flow)
        return self.system.hoisted(functools.partial(deposit, self.system, flow, x, source, target))

    def _exchanges(self, name: str) -> list[Diffusion | Coagulation]:
        system, grid = self.system, self.grids[name]
        spread = system.model.populations[name].diffusion
        spreads = spread if isinstance(spread, tuple) else (spread,) * grid.continuous
        fusing = [f for f in system.flows if f.pairwise and f.source == name]
        return [
            *(Diffusion(system, name, grid, k) for k, d in enumerate(spreads) if not is_zero(d)),
            *(Coagulation(system, flow, grid.axes[0]) for flow in fusing),
        ]
