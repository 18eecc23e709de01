"""Moves year classes a whole cell at a time, so that they stay sharp.

A step is cut at the tick of their clock. Between ticks the usual finite-volume step does all but
their ageing, at the mean rates of the cells that they are crossing.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.model import without_kernels
from spmjax._language.system import Values
from spmjax._numerics.arrays import Array, along, window
from spmjax._numerics.kernels import zero_padded
from spmjax._numerics.trees import advanced
from spmjax._results.distribution import Distribution
from spmjax._results.status import Status, combined, flag
from spmjax._schemes.base import STEP_SLACK, Advance, Dynamics, State
from spmjax._schemes.finite_volume.arrivals import on_grid
from spmjax._schemes.finite_volume.dynamics import FiniteVolumeDynamics
from spmjax._schemes.finite_volume.lattice_axes import ticks_and_phase
from spmjax._schemes.finite_volume.operators import Numbers, Operators


def aged(operators: Operators, numbers: Numbers, is_due: Array) -> Numbers:
    """`numbers` after a tick, if one `is_due`."""
    after = dict(numbers)
    for name, grid in operators.grids.items():
        for k in (k for k, line in enumerate(grid.axes) if line.clock):
            older = window(zero_padded(after[name], k, 1), k, 0, -2)
            after[name] = jnp.where(is_due, older, after[name])
    return after


def departed(
    operators: Operators, numbers: Numbers, c: Context, is_due: Array, births: Array | int = 1
) -> tuple[Numbers, Values]:
    """`numbers` once those exactly on a bound have passed it, and by population those lost.

    `births` multiplies the young of an `Outflow` with copies.
    """
    after, events = dict(numbers), {}
    lost: Values = dict.fromkeys(numbers, 0)
    for name, grid in operators.grids.items():
        for k in (k for k, line in enumerate(grid.axes) if line.clock):
            on_bound = along(np.arange(grid.shape[k]) == grid.shape[k] - 1, k, grid.ndim)
            leaving = jnp.where(is_due, window(after[name], k, -1, None), 0)
            after[name] = jnp.where(on_bound & is_due, 0, after[name])
            key = operators.outflows.get(name)
            if key is not None and operators.flows[key].exit_axis == k:
                events[key] = leaving * (births if operators.flows[key].reproduces else 1)
            else:
                lost[name] += jnp.sum(leaving)
    arrivals, missed = operators.landed(events, c, linear=True)
    after = {name: after[name] + on_grid(arrivals[name], g) for name, g in operators.grids.items()}
    return after, advanced(lost, missed, 1)


def after_instant(
    operators: Operators, numbers: Numbers, c: Context, firing: jax.Array, births: Array | int = 1
) -> tuple[Numbers, jax.Array]:
    """The linear form of pulses, and whether their shares are impossible.

    `firing` may have one more flag than there are pulses, which is for a tick.
    """
    firing, tick = firing[: len(operators.pulses)], firing[len(operators.pulses) :]
    numbers = aged(operators, numbers, tick[0]) if len(tick) else numbers
    found = operators.pulse(numbers, c, firing, linear=True, births=births)
    after = departed(operators, found.numbers, c, tick[0], births)[0] if len(tick) else None
    return after or found.numbers, found.impossible


class YearClassDynamics(Dynamics):
    """Its state holds that of `cells`, and the number of the last tick."""

    def __init__(self, cells: FiniteVolumeDynamics) -> None:
        assert cells._operators.clock
        self.system, self._cells, self._operators = cells.system, cells, cells._operators
        self._clock, self.meets_every_rate = cells._operators.clock, cells.meets_every_rate

    def start(self, t: jax.Array) -> State:
        return self._outer(self._cells.start(t), ticks_and_phase(self._clock, t)[0])

    def distributions(self, state: State) -> dict[str, Distribution]:
        return self._operators.distributions(state.inner[0].numbers, state.t)

    def integrals(self, state: State) -> Values:
        """At the exact states. Those with a kernel keep the form that they have on cells."""
        exact = without_kernels(self.system.model, super().integrals(state))
        return self._cells.integrals(_inner(state)) | exact

    def faults(self, state: State) -> dict[str, Array]:
        return dict(self._cells.faults(_inner(state)))

    def stable_step(self, state: State) -> jax.Array:
        return jnp.minimum(self._cells.stable_step(_inner(state)), self._clock.period)

    def stepping(self, dt: jax.Array) -> Advance:
        clock, operators = self._clock, self._operators

        def piece(carried: tuple, end: jax.Array) -> tuple[tuple, None]:
            state, ticks, bits = carried
            now, phase = ticks_and_phase(clock, end)
            c, moves = self.system.at(state), (now > ticks) | (phase > 0)
            numbers, lost = departed(operators, state.inner.numbers, c, moves)
            state = _holding(state, numbers).replace(lost=advanced(state.lost, lost, 1))
            state = state.replace(integrals=self._cells.integrals(state))
            state, raised = self._cells.stepping(end - state.t)(state)
            state = _holding(state, aged(operators, state.inner.numbers, now > ticks))
            return (state, jnp.maximum(now, ticks), bits | raised), None

        def advance(state: State) -> tuple[State, jax.Array]:
            ticks, end = state.inner[1], state.t + dt
            tick = clock.origin + (ticks + 1) * clock.period
            # A tick that the step ends on does not hide the derivative in its end.
            ends = jnp.stack([jnp.where(tick < end, jnp.maximum(tick, state.t), end), end])
            start = _inner(state), ticks, jnp.asarray(combined([]), np.int32)
            (after, ticks, bits), _ = jax.lax.scan(piece, start, ends)
            too_long = flag(Status.COURANT, dt > STEP_SLACK * clock.period)
            return self._outer(after, ticks), bits | too_long

        return advance

    def pulse(self, state: State, firing: jax.Array) -> tuple[State, Array]:
        after, bits = self._cells.pulse(_inner(state), firing)
        return self._outer(after, state.inner[1]), jnp.asarray(bits)

    def _outer(self, state: State, ticks: jax.Array) -> State:
        state = state.replace(inner=(state.inner, ticks))
        return state.replace(integrals=self.integrals(state))


def _inner(state: State) -> State:
    return state.replace(inner=state.inner[0])


def _holding(state: State, numbers: Numbers) -> State:
    return state.replace(inner=state.inner._replace(numbers=numbers))
