"""The state of a finite-volume run: its start, its steps and its pulses.

The environment takes a midpoint step. In float32 every running sum is compensated, so that slow
change is not rounded away by a short step.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.system import Values
from spmjax._numerics.arrays import Array
from spmjax._numerics.compensated import Accumulator, no_residues, settled
from spmjax._numerics.kernels import anywhere
from spmjax._numerics.trees import advanced, chosen
from spmjax._results.distribution import Distribution
from spmjax._results.status import Status, flag
from spmjax._schemes.base import STEP_SLACK, Advance, Dynamics, State
from spmjax._schemes.finite_volume.arrivals import Arrivals
from spmjax._schemes.finite_volume.initial import initial_state
from spmjax._schemes.finite_volume.operators import Numbers, Operators
from spmjax._schemes.finite_volume.spikes import Holdback, has_sudden_arrivals
from spmjax._schemes.finite_volume.step import Holdbacks, Step, sweeps


class _Sums(NamedTuple):
    """Everything that steps add to."""

    numbers: Values
    env: Values
    lost: Values
    removed: Values


class _Inner(NamedTuple):
    numbers: Numbers
    holdbacks: Holdbacks
    trends: Values  # The integrals' slopes over the last step, to extrapolate them to mid-step.
    last_dt: jax.Array
    residues: _Sums | None  # What rounding has taken from each sum, in float32.


class FiniteVolumeDynamics(Dynamics):
    def __init__(self, operators: Operators, limiter: bool) -> None:
        self.system, self._operators, self._limiter = operators.system, operators, limiter

    def start(self, t: jax.Array) -> State:
        env, c = self.system.start(t)
        grids = self._operators.grids
        first = {name: initial_state(self.system, name, grid, c) for name, grid in grids.items()}
        numbers = {name: each.numbers for name, each in first.items()}
        state = self.first_state(t, env, self._operators.integrals(t, env, numbers), None)
        state = state.replace(lost={name: each.lost for name, each in first.items()})
        nobody = {
            name: Holdback(jnp.zeros_like(n), jnp.zeros_like(n)) for name, n in numbers.items()
        }
        holdbacks = {
            name: [nobody[name]] * grid.ndim if has_sudden_arrivals(self.system, name) else []
            for name, grid in grids.items()
        }
        holdbacks = self._with_arrivals(
            holdbacks, {name: each.points for name, each in first.items()}
        )
        return state.replace(inner=self._without_past(state, numbers, holdbacks))

    def distributions(self, state: State) -> dict[str, Distribution]:
        return self._operators.distributions(state.inner.numbers)

    def integrals(self, state: State) -> Values:
        return self._operators.integrals(state.t, state.env, state.inner.numbers)

    def faults(self, state: State) -> dict[str, jax.Array]:
        return self._operators.faults(self.system.at(state))

    def stable_step(self, state: State) -> jax.Array:
        speeds = self._speeds(self.system.at(state))
        return 1 / jnp.max(jnp.array([0, *map(jnp.max, speeds)], self.system.dtype))

    def stepping(self, dt: jax.Array) -> Advance:
        system, step = self.system, Step(self._operators, dt, self._limiter)
        too_fast = system.hoisted(lambda c: self._too_fast(c, dt))

        def advance(state: State) -> tuple[State, jax.Array]:
            numbers, holdbacks, trends, last_dt, residues = state.inner
            c = self._middle(state, dt)
            stepped = step(numbers, holdbacks, c)
            added = lambda sums, changes: {
                k: Accumulator(v).plus(changes[k]) for k, v in sums.items()
            }
            running = _Sums(
                stepped.numbers,
                added(state.env, {name: dt * rate for name, rate in system.env_rates(c).items()}),
                added(state.lost, stepped.lost),
                added(state.removed, stepped.removed),
            )
            sums, residues = _settled(_sums(state, numbers), running, residues)
            t = state.t + dt
            integrals = self._operators.integrals(t, sums.env, sums.numbers)
            # A step far shorter than the last would give a slope made of rounding error.
            too_short = (dt < last_dt / 100) | (dt == 0)
            span = jnp.where(too_short, 1, dt)
            slopes = jax.tree.map(lambda new, old: (new - old) / span, integrals, state.integrals)
            last_dt = jnp.where(too_short, last_dt / 2, dt)
            inner = _Inner(
                sums.numbers,
                stepped.holdbacks,
                chosen(too_short, trends, slopes),
                last_dt,
                residues,
            )
            state = state.replace(
                t=t,
                env=sums.env,
                integrals=integrals,
                lost=sums.lost,
                removed=sums.removed,
                inner=inner,
            )
            return state, stepped.status | flag(Status.COURANT, too_fast(c))

        return advance

    def pulse(self, state: State, firing: jax.Array) -> tuple[State, jax.Array]:
        c = self.system.at(state)
        pulsed = self._operators.pulse(state.inner.numbers, c, firing)
        env = self.system.reset(state.env, c, firing)
        after = state.replace(
            env=env,
            integrals=self._operators.integrals(state.t, env, pulsed.numbers),
            lost=advanced(state.lost, pulsed.lost, 1),
            removed=advanced(state.removed, pulsed.removed, 1),
        )
        holdbacks = self._with_arrivals(state.inner.holdbacks, pulsed.arrivals)
        inner = self._without_past(after, pulsed.numbers, holdbacks)
        inner = inner._replace(last_dt=state.inner.last_dt)
        after = chosen(jnp.any(firing), after.replace(inner=inner), state)
        return after, flag(Status.SHARES, pulsed.impossible)

    def _with_arrivals(self, holdbacks: Holdbacks, arrivals: dict[str, Arrivals]) -> Holdbacks:
        return {
            name: [
                each.with_arrivals(arrivals[name], grid, k)
                for k, each in enumerate(holdbacks[name])
            ]
            for name, grid in self._operators.grids.items()
        }

    def _without_past(self, state: State, numbers: Numbers, holdbacks: Holdbacks) -> _Inner:
        """The scheme's data at the start or after a pulse, when no earlier step gives a trend."""
        zeros = functools.partial(jax.tree.map, jnp.zeros_like)
        residues = no_residues(_sums(state, numbers), self.system.dtype)
        return _Inner(numbers, holdbacks, zeros(state.integrals), jnp.zeros_like(state.t), residues)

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
            else functools.partial(with_kernel, name)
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

    def _too_fast(self, c: Context, dt: jax.Array) -> jax.Array | bool:
        return sum(anywhere(dt * speeds > STEP_SLACK, dt) for speeds in self._speeds(c)) > 0


def _not_past_zero(value: jax.Array, extrapolated: jax.Array) -> jax.Array:
    """A total that falls abruptly must not overshoot zero."""
    return jnp.where((value >= 0) & (extrapolated < 0), 0, extrapolated)


def _sums(state: State, numbers: Numbers) -> _Sums:
    return _Sums(numbers, state.env, state.lost, state.removed)


def _settled(before: _Sums, running: _Sums, residues: _Sums | None) -> tuple[_Sums, _Sums | None]:
    if residues is None:
        return jax.tree.map(lambda _, accumulator: accumulator.value, before, running), None
    pairs = jax.tree.map(settled, before, running, residues)
    return tuple(jax.tree.map(lambda _, pair, k=k: pair[k], before, pairs) for k in (0, 1))
