"""A model on finite-volume grids: the parts that time stepping and analysis share."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.flows import Birth, Flow, Inflow, Outflow, destination
from spmjax._language.model import is_zero
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import mesh, window
from spmjax._numerics.kernels import total
from spmjax._numerics.quadrature import gauss_in_cells, gauss_legendre
from spmjax._results.distribution import Cells, Distribution
from spmjax._schemes.base import enters_at_lower_bounds
from spmjax._schemes.finite_volume.diffusion import Diffusion
from spmjax._schemes.finite_volume.landing import (
    INSIDE,
    Arrivals,
    Deposit,
    deposit,
    merged,
    on_grid,
)
from spmjax._schemes.finite_volume.transport import Transport
from spmjax._schemes.grid import Grid

# Individuals in each cell, by population.
Numbers = dict[str, jax.Array]


class Operators:
    """Rates at the cell centres, transport, diffusion and landings, each as a function of `c`.

    Whatever reads only parameters is computed once, when this is built.
    """

    def __init__(self, system: System, grids: dict[str, Grid]) -> None:
        self.system, self.grids, model = system, grids, system.model
        hoisted = lambda method, key, x: system.hoisted(functools.partial(method, key, x))
        self.mortality = {name: hoisted(system.mortality, name, g.x) for name, g in grids.items()}
        self.weights = {
            name: hoisted(system.weight, name, grids[integral.population].x)
            for name, integral in model.integrals.items()
        }
        # Flows are keyed by position, since one may be listed twice.
        self.flows = dict(enumerate(model.flows))
        self.rates = {
            key: hoisted(
                system.rate, flow, () if isinstance(flow, Inflow) else grids[flow.source].x
            )
            for key, flow in self.flows.items()
            if not isinstance(flow, Outflow)
        }
        # For each flow that enters through an edge: 1 in the cell beyond that edge, 0 elsewhere.
        self.entry_cells = {
            key: system.hoisted(functools.partial(self._entry_cell, flow))
            for key, flow in self.flows.items()
            if isinstance(flow, Birth | Inflow)
            and (enters_at_lower_bounds(model, flow) or system.entry_point(flow) is not None)
        }
        self.deposits = {key: self._deposit(key, flow) for key, flow in self.flows.items()}
        self.outflows = {
            flow.source: (key, self._exit_axis(flow))
            for key, flow in self.flows.items()
            if isinstance(flow, Outflow)
        }
        self.transports = {
            name: [Transport(system, name, grid, k) for k in range(grid.ndim)]
            for name, grid in grids.items()
        }
        self.diffusions = {
            name: [Diffusion(system, name, grid, k) for k in self._diffusing_axes(name)]
            for name, grid in grids.items()
        }

    def initial(self, c: Context) -> Numbers:
        """The initial numbers, by Gauss quadrature in each cell."""
        weights, numbers = gauss_legendre(3, self.system.dtype)[1], {}
        for name, grid in self.grids.items():
            points = [gauss_in_cells(edges, 3)[0].ravel() for edges in grid.edges]
            density = self.system.initial(name, mesh(points), c)
            density = jnp.broadcast_to(density, [3 * cells for cells in grid.shape])
            density = density.reshape([*itertools.chain(*((cells, 3) for cells in grid.shape))])
            for axis in range(grid.ndim):
                density = jnp.tensordot(density, weights, ([axis + 1], [0]), precision="highest")
            numbers[name] = density * grid.volumes
        return numbers

    def integrals(self, t: Any, env: Values, numbers: Numbers) -> Values:
        def measure(name: str, c: Context) -> Any:
            population = self.system.model.integrals[name].population
            return total(self.weights[name](c) * numbers[population])

        return self.system.integrals(t, env, measure)

    def distributions(self, numbers: Numbers) -> dict[str, Distribution]:
        return {name: Cells.on(grid.edges, numbers[name]) for name, grid in self.grids.items()}

    def leaving(self, name: str) -> list[int]:
        """The flows that take individuals out of their cell at a rate."""
        kinds = Birth | Inflow | Outflow
        return [k for k, f in self.flows.items() if not isinstance(f, kinds) and f.source == name]

    def arrivals(self, events: dict[int, jax.Array], c: Context) -> dict[str, Arrivals]:
        """Where individuals arrive, by population, from the events of each flow."""
        return {
            name: merged(
                self.deposits[key](c)(jnp.asarray(amount))
                for key, amount in events.items()
                if destination(self.flows[key]) == name
            )
            for name in self.grids
        }

    def events(self, numbers: Numbers, c: Context, upwind: bool = False) -> dict[int, jax.Array]:
        """How often each flow happens, cell by cell, per unit of time."""
        events = {}
        for key, flow in self.flows.items():
            if isinstance(flow, Outflow):
                axis = self._exit_axis(flow)
                transport = self.transports[flow.source][axis]
                fluxes = transport.fluxes(numbers[flow.source], c, upwind)
                events[key] = window(fluxes, axis, -1, None)
            else:
                members = 1 if isinstance(flow, Inflow) else numbers[flow.source]
                events[key] = self.rates[key](c) * members
        return events

    def change(self, numbers: Numbers, c: Context, upwind: bool = False) -> Numbers:
        """The time derivative of `numbers`: smooth, and linear in them apart from inflow.

        It has no limiter, so it suits Newton's method and eigenvalues. `upwind` makes it first
        order, with no negative entry off the diagonal.
        """
        arrivals, change = self.arrivals(self.events(numbers, c, upwind), c), {}
        for name, now in numbers.items():
            exits = self.mortality[name](c) + sum(self.rates[k](c) for k in self.leaving(name))
            gain = on_grid(arrivals[name], self.grids[name]) - exits * now
            for transport in self.transports[name]:
                gain += transport.gain(transport.fluxes(now, c, upwind))
            change[name] = gain + sum(each.change(now, c) for each in self.diffusions[name])
        return change

    def _entry_cell(self, flow: Birth | Inflow, c: Context) -> Any:
        name, dtype = destination(flow), self.system.dtype
        grid = self.grids[name]
        if enters_at_lower_bounds(self.system.model, flow):
            return (np.arange(math.prod(grid.shape)) == 0).astype(dtype).reshape(grid.shape)
        [line] = grid.axes
        edge = jnp.argmin(jnp.abs(line.edges - self.system.entry_point(flow)))
        below = jnp.asarray(line.beside_edges(-1))[edge]
        cell = edge - (self.system.growth(name, (below,), c)[0] < 0)
        return (np.arange(line.cells) == jnp.clip(cell, 0, line.cells - 1)).astype(dtype)

    def _deposit(self, key: int, flow: Flow) -> Callable[[Context], Deposit]:
        target = self.grids[destination(flow)]
        if key in self.entry_cells:
            inside = (INSIDE,) * target.ndim
            return lambda c: lambda events: {inside: jnp.sum(events) * self.entry_cells[key](c)}
        source = None if isinstance(flow, Inflow) else self.grids[flow.source]
        x = source.x if source else ()
        if source and isinstance(flow, Outflow):
            axis = self._exit_axis(flow)
            bound = self.system.model.populations[flow.source].axes[flow.axis][1]
            x = source.replacing(axis, np.array([bound], self.system.dtype))
        return self.system.hoisted(functools.partial(deposit, self.system, flow, x, source, target))

    def _exit_axis(self, flow: Outflow) -> int:
        return list(self.system.model.populations[flow.source].axes).index(flow.axis)

    def _diffusing_axes(self, name: str) -> list[int]:
        spread, axes = self.system.model.populations[name].diffusion, range(self.grids[name].ndim)
        return [k for k in axes if not is_zero(spread[k] if isinstance(spread, tuple) else spread)]
