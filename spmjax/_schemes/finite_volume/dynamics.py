"""The finite-volume time step.

Rates are read once, at the middle of the step. Deaths, jumps and divisions act for half a step
on each side of one sweep of transport, as exact decay, so no rate is too stiff. Those who arrive
in the first half take part in the whole step, which makes it second order.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.flows import Birth, Inflow, Outflow, destination
from spmjax._language.system import Values
from spmjax._numerics.arrays import along, smaller, window
from spmjax._numerics.decay import expected_events, share_lived
from spmjax._numerics.kernels import anywhere, total
from spmjax._numerics.trees import advanced
from spmjax._results.distribution import Distribution
from spmjax._results.status import Status, flag
from spmjax._schemes.base import STEP_SLACK, Advance, Dynamics, State
from spmjax._schemes.finite_volume.landing import INSIDE, LOWER, Arrivals, at_place, on_grid
from spmjax._schemes.finite_volume.operators import Numbers, Operators
from spmjax._schemes.finite_volume.transport import Transport


class _Inner(NamedTuple):
    numbers: Numbers
    trends: Values  # The integrals' slopes over the last step.
    last_dt: jax.Array


class _Chances(NamedTuple):
    """For one individual over half a step."""

    leaving: Any
    time_lived: Any
    of_flow: dict[int, Any]


class FiniteVolumeDynamics(Dynamics):
    def __init__(self, operators: Operators, limiter: bool) -> None:
        self.system, self._operators, self._limiter = operators.system, operators, limiter

    def start(self, t: jax.Array) -> State:
        env, c = self.system.start(t)
        numbers = self._operators.initial(c)
        integrals = self._operators.integrals(t, env, numbers)
        inner = _Inner(numbers, jax.tree.map(jnp.zeros_like, integrals), jnp.zeros_like(t))
        return self.first_state(t, env, integrals, inner)

    def distributions(self, state: State) -> dict[str, Distribution]:
        return self._operators.distributions(state.inner.numbers)

    def stable_step(self, state: State) -> Any:
        speeds = self._speeds(self.system.at(state))
        return 1 / jnp.max(jnp.array([0, *map(jnp.max, speeds)], self.system.dtype))

    def stepping(self, dt: jax.Array) -> Advance:
        system, step = self.system, _Step(self._operators, dt, self._limiter)
        too_fast = system.hoisted(lambda c: self._too_fast(c, dt))

        def advance(state: State) -> tuple[State, Any]:
            numbers, trends, last_dt = state.inner
            c = self._middle(state, dt)
            numbers, lost = step(numbers, c)
            t, env = state.t + dt, advanced(state.env, system.env_rates(c), dt)
            integrals = self._operators.integrals(t, env, numbers)
            # A sliver of a step would give a slope made of rounding error.
            sliver = dt < last_dt / 100
            trends = {
                name: jnp.where(sliver, trend, (integrals[name] - state.integrals[name]) / dt)
                for name, trend in trends.items()
            }
            inner = _Inner(numbers, trends, dt)
            lost = advanced(state.lost, lost, 1)
            state = state.replace(t=t, env=env, integrals=integrals, lost=lost, inner=inner)
            return state, flag(Status.COURANT, too_fast(c))

        return advance

    def _middle(self, state: State, dt: jax.Array) -> Context:
        """The context half a step on. Extrapolated integrals save a pass over the cells."""
        now = self.system.at(state)
        ahead = advanced(state.integrals, state.inner.trends, dt / 2)
        integrals = {  # A total that falls abruptly must not overshoot zero.
            name: jnp.where((value >= 0) & (ahead[name] < 0), 0, ahead[name])
            for name, value in state.integrals.items()
        }
        env = advanced(state.env, self.system.env_rates(now), dt / 2)
        return self.system.context(state.t + dt / 2, env, integrals)

    def _speeds(self, c: Context) -> list[Any]:
        return [each.speeds(c) for axes in self._operators.transports.values() for each in axes]

    def _too_fast(self, c: Context, dt: jax.Array) -> Any:
        limit = STEP_SLACK / dt
        return sum(anywhere(speeds > limit, dt) for speeds in self._speeds(c)) > 0


class _Step:
    """Advances the numbers by `dt` in a given context."""

    def __init__(self, operators: Operators, dt: jax.Array, limiter: bool) -> None:
        self._operators, self._dt, self._limiter = operators, dt, limiter
        system, flows = operators.system, operators.flows
        self._chances = {
            name: system.hoisted(functools.partial(self._chances_of, name))
            for name in operators.grids
        }
        self._moving = {
            key: flow
            for key, flow in flows.items()
            if key not in operators.entry_cells and not isinstance(flow, Outflow)
        }

    def __call__(self, numbers: Numbers, c: Context) -> tuple[Numbers, Values]:
        operators, grids = self._operators, self._operators.grids
        chances = {name: chance(c) for name, chance in self._chances.items()}
        survivors = lambda name, present: present - chances[name].leaving * present

        numbers = self._diffuse(numbers, c, 1)
        exits = {
            name: self._exits(name, survivors(name, numbers[name]), c)
            for name in operators.outflows
        }
        early = operators.arrivals(self._events(numbers, chances, exits, c), c)
        arrived = {name: on_grid(early[name], grid) for name, grid in grids.items()}

        before, after, lost = {}, {}, {}
        for name, grid in grids.items():
            entering = dict(early[name])
            present = survivors(name, numbers[name] + entering.pop((INSIDE,) * grid.ndim, 0))
            swept, lost[name], late = self._sweep(name, present, exits.get(name), c)
            if name in exits:
                exits[name] = late
            entering = {
                place: block - at_place(chances[name].leaving, place) * block
                for place, block in entering.items()
            }
            before[name] = present + on_grid(entering, grid)
            after[name] = swept + on_grid(self._slide(name, entering, c), grid)

        recruits, their_young = self._recruits(before, after, c)
        after = advanced(after, recruits, 1)
        late = operators.arrivals(self._events(advanced(after, arrived, 1), chances, exits, c), c)
        numbers = {
            name: survivors(name, after[name]) + on_grid(late[name], grid) + their_young[name]
            for name, grid in grids.items()
        }
        return self._diffuse(numbers, c, -1), lost

    def _chances_of(self, name: str, c: Context) -> _Chances:
        operators, half = self._operators, self._dt / 2
        expected = lambda rate: expected_events(rate(c), half)
        of_flow = {key: expected(operators.rates[key]) for key in operators.leaving(name)}
        z = expected(operators.mortality[name]) + sum(of_flow.values())
        lived = share_lived(z)
        of_flow = {key: lived * events for key, events in of_flow.items()}
        return _Chances(smaller(1, z * lived), half * lived, of_flow)

    def _events(
        self, numbers: Numbers, chances: dict[str, _Chances], exits: Numbers, c: Context
    ) -> dict[int, jax.Array]:
        """How often each flow, recruitment apart, happens in half a step."""
        operators = self._operators
        events = {key: exits[name] for name, (key, _) in operators.outflows.items()}
        for key, flow in self._moving.items():
            if isinstance(flow, Inflow):
                events[key] = self._dt / 2 * operators.rates[key](c)
            elif isinstance(flow, Birth):
                lived = chances[flow.source].time_lived
                events[key] = lived * operators.rates[key](c) * numbers[flow.source]
            else:
                events[key] = chances[flow.source].of_flow[key] * numbers[flow.source]
        return events

    def _recruits(self, before: Numbers, after: Numbers, c: Context) -> tuple[Numbers, Numbers]:
        """Those who enter through an edge in the step, and the young that they have within it.

        They stay in one cell, so they need no first half, which saves a sum over the parents.
        """
        operators, dt = self._operators, self._dt
        recruits: Values = dict.fromkeys(operators.grids, 0)
        young = dict(recruits)
        entries = [
            (operators.flows[key], operators.rates[key](c), entry_cell(c))
            for key, entry_cell in operators.entry_cells.items()
        ]
        for origin, entering, place in entries:
            if isinstance(origin, Birth):
                entering = total(entering * (before[origin.source] + after[origin.source])) / 2
            recruits[destination(origin)] += dt * entering * place
            for flow, rate, entry_cell in entries:
                if isinstance(flow, Birth) and flow.source == destination(origin):
                    there = jnp.broadcast_to(rate, place.shape).ravel()[place.argmax()]
                    young[destination(flow)] += dt**2 / 2 * there * entering * entry_cell
        return recruits, young

    def _plan(self, name: str) -> list[tuple[int, Any]]:
        """The axes to sweep and for how long: symmetric, with that of an Outflow outermost."""
        axes = list(range(self._operators.grids[name].ndim))
        if len(axes) < 2:
            return [(axis, self._dt) for axis in axes]
        outer = self._operators.outflows.get(name, (None, 0))[1]
        return [(outer, self._dt / 2), (1 - outer, self._dt), (outer, self._dt / 2)]

    def _exits(self, name: str, numbers: jax.Array, c: Context) -> jax.Array:
        """Those whom an Outflow takes in the first half of the step."""
        axis, duration = self._plan(name)[0]
        transport = self._operators.transports[name][axis]
        crossings = transport.crossings(numbers, c, duration, self._limiter)
        return window(crossings, axis, -1, None) * (0.5 if numbers.ndim == 1 else 1)

    def _sweep(
        self, name: str, numbers: jax.Array, exits: jax.Array | None, c: Context
    ) -> tuple[jax.Array, Any, Any]:
        """The numbers after growth, those lost, and those an Outflow takes in the second half."""
        lost, late = jnp.zeros((), numbers.dtype), exits
        for turn, (axis, duration) in enumerate(self._plan(name)):
            transport = self._operators.transports[name][axis]
            crossings = transport.all_crossings(numbers, c, duration, self._limiter)
            top = window(crossings, axis, -1, None)
            if exits is None or turn == 1:
                lost += jnp.sum(top)
            elif turn == 0:  # These have been delivered already, so exactly these must leave.
                last = np.arange(crossings.shape[axis]) == numbers.shape[axis]
                leaving = 2 * exits if numbers.ndim == 1 else exits
                crossings = jnp.where(along(last, axis, numbers.ndim), leaving, crossings)
            else:
                late = top
            lost -= jnp.sum(window(crossings, axis, 0, 1))
            numbers = transport.moved(numbers, crossings)
        return numbers, lost, late

    def _slide(self, name: str, entering: Arrivals, c: Context) -> Arrivals:
        """Moves those who enter through one side of a two-axis grid along that side."""
        system, grid, slid = self._operators.system, self._operators.grids[name], dict(entering)
        for place, block in entering.items():
            if INSIDE in place:
                axis = place.index(INSIDE)
                centres = grid.axes[1 - axis].centres
                side = grid.replacing(1 - axis, centres[:1] if LOWER in place else centres[-1:])
                transport = Transport(system, name, grid, axis, side)
                crossings = transport.crossings(block, c, self._dt, self._limiter)
                inner = np.arange(grid.shape[axis] + 1) % grid.shape[axis] > 0
                slid[place] = transport.moved(block, crossings * along(inner, axis, 2))
        return slid

    def _diffuse(self, numbers: Numbers, c: Context, direction: int) -> Numbers:
        numbers = dict(numbers)
        for name, diffusions in self._operators.diffusions.items():
            for diffusion in diffusions[::direction]:
                numbers[name] = diffusion.step(numbers[name], c, self._dt / 2)
        return numbers
