"""The pure functions that every time loop is built on."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from spmjax._language.dependencies import dependencies
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays
from spmjax._language.system import Sample, System
from spmjax._results.solution import Snapshot
from spmjax._results.status import blanked, is_fatal
from spmjax._schemes.base import Scheme, State, flagged
from spmjax._schemes.choice import checked_scheme
from spmjax._solving.health import population_flags, step_flags


class Run:
    """A scheme's dynamics for one set of parameters, with the shared checks added."""

    def __init__(self, model: Model, scheme: Scheme, params: Params) -> None:
        self.system, self._positive = System(model, params), scheme.positive
        self.dynamics = scheme._bind(self.system)

    def opening(self, t: Any) -> State:
        """The initial state, before any check."""
        return self.dynamics.start(jnp.asarray(t, self.system.dtype))

    def start(self, t: Any) -> State:
        return self.inspected(self.opening(t), 0)

    def samples(self, state: State) -> dict[str, Sample]:
        return {name: each.sample() for name, each in self.dynamics.distributions(state).items()}

    def stepping(self, dt: Any) -> Callable[[State], State]:
        dt = jnp.asarray(dt, self.system.dtype)
        advance = self.dynamics.stepping(dt)

        def step(state: State) -> State:
            state, bits = advance(state)
            return flagged(state, bits | step_flags(self.system, jax.lax.stop_gradient(state), dt))

        return step

    def inspected(self, state: State, dt: Any) -> State:
        seen = jax.lax.stop_gradient(state)
        bits = population_flags(self.system, seen, self.samples(seen), dt, self._positive)
        return flagged(state, bits)

    def observe(self, state: State) -> Snapshot:
        distributions = self.dynamics.distributions(state)
        totals = {name: jnp.sum(each.sample()[1]) for name, each in distributions.items()}
        values = state.env, state.integrals, state.lost, totals, distributions
        return Snapshot(state.t, *blanked(values, state.status), self.system.model)


class StepInfo(NamedTuple):
    """How a step went.

    Attributes:
        ok: Whether there has been no fatal failure so far.
        status: The `Status` bits raised so far.
        stable_dt: The longest next step that transport allows.
    """

    ok: jax.Array
    status: jax.Array
    stable_dt: jax.Array


@dataclass(frozen=True)
class Stepper:
    """Pure `init`, `step` and `observe` for one model and scheme. Make one with `stepper`."""

    model: Model
    scheme: Scheme

    def init(self, params: Params, t0: Any = 0.0) -> State:
        """The state at time `t0`."""
        return _init(self, self._checked(params), t0)

    def step(self, params: Params, state: State, dt: Any) -> tuple[State, StepInfo]:
        """One step of length `dt`."""
        return _step(self, self._checked(params), state, dt)

    def observe(self, params: Params, state: State) -> Snapshot:
        """Totals, counts and densities of `state`; NaN after a fatal failure."""
        return _observe(self, self._checked(params), state)

    def _checked(self, params: Params) -> Params:
        params = as_arrays(params)
        dependencies(self.model, params)
        return params


def stepper(model: Model, scheme: Scheme | None = None) -> Stepper:
    """The pure functions that `solve` is built on, for loops of your own.

    Example:
        >>> import spmjax as spm
        >>> model = spm.Model({"all": spm.Population(mortality=0.1, initial=100)})
        >>> loop = spm.stepper(model)
        >>> state, info = loop.step({}, loop.init({}), 0.5)
        >>> round(float(loop.observe({}, state).total()), 2)
        95.12
    """
    return Stepper(model, checked_scheme(model, scheme))


@functools.partial(jax.jit, static_argnums=0)
def _init(loop: Stepper, params: Params, t0: Any) -> State:
    return Run(loop.model, loop.scheme, params).start(t0)


@functools.partial(jax.jit, static_argnums=0)
def _step(loop: Stepper, params: Params, state: State, dt: Any) -> tuple[State, StepInfo]:
    run = Run(loop.model, loop.scheme, params)
    state = run.inspected(run.stepping(dt)(state), dt)
    stable_dt = jnp.asarray(run.dynamics.stable_step(state), run.system.dtype)
    return state, StepInfo(~is_fatal(state.status), state.status, stable_dt)


@functools.partial(jax.jit, static_argnums=0)
def _observe(loop: Stepper, params: Params, state: State) -> Snapshot:
    return Run(loop.model, loop.scheme, params).observe(state)
