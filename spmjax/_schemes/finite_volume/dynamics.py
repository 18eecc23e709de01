"""The state of a finite-volume run: its start, its steps and its pulses.

The environment takes a midpoint step. In float32 every running sum is compensated, so that slow
change is not rounded away by a short step.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.system import Values
from spmjax._numerics.arrays import Array
from spmjax._numerics.compensated import Accumulator, no_residues, settled
from spmjax._numerics.kernels import anywhere
from spmjax._numerics.selection import where
from spmjax._numerics.trees import advanced, tree_where
from spmjax._results.distribution import Distribution
from spmjax._results.status import Status, flag
from spmjax._schemes.base import STEP_SLACK, Advance, Dynamics, State
from spmjax._schemes.finite_volume.initial import initial_state
from spmjax._schemes.finite_volume.operators import Numbers, Operators
from spmjax._schemes.finite_volume.spikes import Holdback, has_sudden_arrivals
from spmjax._schemes.finite_volume.step import Chances, Holdbacks, Step, sweeps

T = TypeVar("T")


class _Inner(NamedTuple):
    numbers: Numbers
    holdbacks: Holdbacks
    trends: Values  # The integrals' slopes over the last step, to extrapolate them to mid-step.
    last_dt: jax.Array
    residues: tuple[Values, ...] | None  # What rounding has taken from `_sums`, in float32.


class FiniteVolumeDynamics(Dynamics):
    def __init__(self, operators: Operators, limiter: bool) -> None:
        self.system, self._operators, self._limiter = operators.system, operators, limiter
        self._integrals: Callable[[jax.Array, Values, Numbers], Values] = operators.integrals

    def start(self, t: jax.Array) -> State:
        (env, c), numbers, lost, holdbacks = self.system.start(t), {}, {}, {}
        for name, grid in self._operators.grids.items():
            numbers[name], lost[name], points = initial_state(self.system, name, grid, c)
            is_near = any(each.reaches_bounds for each in self._operators.transports[name])
            axes = grid.continuous if is_near and has_sudden_arrivals(self.system, name) else 0
            holdbacks[name] = [
                Holdback.nobody(numbers[name], k).with_arrivals(points, grid, k)
                for k in range(axes)
            ]
        state = self.first_state(t, env, {}, None).replace(lost=lost)
        return self._without_past(state, numbers, holdbacks, jnp.zeros_like(t))

    def distributions(self, state: State) -> dict[str, Distribution]:
        return self._operators.distributions(state.inner.numbers)

    def integrals(self, state: State) -> Values:
        return self._integrals(state.t, state.env, state.inner.numbers)

    def faults(self, state: State) -> dict[str, jax.Array]:
        return self._operators.faults(self.system.at(state))

    def stable_step(self, state: State) -> jax.Array:
        speeds = self._speeds(self.system.at(state))
        return 1 / jnp.max(jnp.array([0, *map(jnp.max, speeds)], self.system.dtype))

    def stepping(self, dt: jax.Array) -> Advance:
        system, operators = self.system, self._operators
        chances = {
            n: system.hoisted(partial(Chances.of, operators, n, dt)) for n in operators.grids
        }
        too_fast = system.hoisted(
            lambda c: sum(anywhere(dt * speeds > STEP_SLACK, dt) for speeds in self._speeds(c)) > 0
        )

        def advance(state: State) -> tuple[State, jax.Array]:
            numbers, holdbacks, trends, last_dt, residues = state.inner
            c, t, before = self._middle(state, dt), state.t + dt, _sums(state, numbers)
            step = Step(operators, c, dt, self._limiter)
            step.take(numbers, holdbacks, {name: each(c) for name, each in chances.items()})
            env = jax.tree.map(lambda rate: dt * rate, system.env_rates(c))
            plus = lambda value, change: Accumulator(value).plus(change)
            running = step.numbers, *jax.tree.map(plus, before[1:], (env, step.lost, step.removed))
            (numbers, env, lost, removed), residues = _settled(before, running, residues)
            integrals = operators.integrals(t, env, numbers)
            # A step far shorter than the last would give a slope made of rounding error.
            too_short = (dt < last_dt / 100) | (dt == 0)
            span = where(too_short, 1, dt)
            slopes = jax.tree.map(lambda new, old: (new - old) / span, integrals, state.integrals)
            trends, last_dt = tree_where(too_short, (trends, last_dt / 2), (slopes, dt))
            inner = _Inner(numbers, step.holdbacks, trends, last_dt, residues)
            state = state.replace(t=t, env=env, integrals=integrals, lost=lost, removed=removed)
            return state.replace(inner=inner), step.status | flag(Status.COURANT, too_fast(c))

        return advance

    def pulse(self, state: State, firing: jax.Array) -> tuple[State, jax.Array]:
        c, inner = self.system.at(state), state.inner
        pulsed = self._operators.pulse(inner.numbers, c, firing)
        lost, removed = advanced((state.lost, state.removed), (pulsed.lost, pulsed.removed), 1)
        env, holdbacks = self.system.reset(state.env, c, firing), {}
        for name, grid in self._operators.grids.items():
            old, arrivals = inner.holdbacks[name], pulsed.arrivals[name]
            holdbacks[name] = [each.with_arrivals(arrivals, grid, k) for k, each in enumerate(old)]
        after = state.replace(env=env, lost=lost, removed=removed)
        after = self._without_past(after, pulsed.numbers, holdbacks, inner.last_dt)
        return tree_where(jnp.any(firing), after, state), flag(Status.SHARES, pulsed.impossible)

    def _without_past(
        self, state: State, numbers: Numbers, held: Holdbacks, dt: jax.Array
    ) -> State:
        """`state` at the start or after a pulse, when no earlier step gives a trend."""
        integrals = self._integrals(state.t, state.env, numbers)
        residues = no_residues(_sums(state, numbers), self.system.dtype)
        inner = _Inner(numbers, held, jax.tree.map(jnp.zeros_like, integrals), dt, residues)
        return state.replace(integrals=integrals, inner=inner)

    def _middle(self, state: State, dt: jax.Array) -> Context:
        """The context half a step on. Extrapolated integrals save a pass over the cells."""
        system, now, t = self.system, self.system.at(state), state.t + dt / 2
        env = advanced(state.env, system.env_rates(now), dt / 2)
        values = advanced(state.integrals, state.inner.trends, dt / 2)
        ahead, read = system.context(t, env, values), self._operators.read

        def with_kernel(name: str, x: Coordinates) -> jax.Array:
            present = read(name, state.integrals[name], x, now)
            return _not_past_zero(present, read(name, values[name], x, ahead))

        integrals = {
            name: _not_past_zero(state.integrals[name], values[name])
            if integral.kernel is None
            else partial(with_kernel, name)
            for name, integral in system.model.integrals.items()
        }
        return system.context(t, env, integrals)

    def _speeds(self, c: Context) -> list[Array]:
        """Along each axis, the cells crossed in one sweep of a step of unit length."""
        return [
            share * transports[axis].speeds(c)
            for name, transports in self._operators.transports.items()
            for axis, share in dict(sweeps(self.system.model, name)).items()
        ]


def _not_past_zero(value: jax.Array, extrapolated: jax.Array) -> jax.Array:
    """A total that falls abruptly must not overshoot zero."""
    return where((value >= 0) & (extrapolated < 0), 0, extrapolated)


def _sums(state: State, numbers: Numbers) -> tuple[Values, ...]:
    """Everything that steps add to."""
    return numbers, state.env, state.lost, state.removed


def _settled(before: T, running: tuple, residues: T | None) -> tuple[T, T | None]:
    if residues is None:
        return jax.tree.map(lambda _, accumulator: accumulator.value, before, running), None
    pairs = jax.tree.map(settled, before, running, residues)
    return tuple(jax.tree.map(lambda _, pair, k=k: pair[k], before, pairs) for k in (0, 1))
