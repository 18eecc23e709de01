"""The pure functions that every time loop is built on."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from spmjax._language.identity import identified
from spmjax._language.model import Model, delays, without_kernels
from spmjax._language.parameters import Params, as_arrays
from spmjax._language.system import Sample, System
from spmjax._numerics.arrays import Array
from spmjax._numerics.kernels import for_any_member
from spmjax._results.solution import Snapshot
from spmjax._results.status import Status, blanked, flag, is_fatal
from spmjax._schemes.base import Scheme, State, flagged
from spmjax._schemes.choice import checked_scheme
from spmjax._schemes.environment import is_stochastic, with_slowed_environment
from spmjax._solving.delays import Delays
from spmjax._solving.events import MOST_TURNS, pulses_between
from spmjax._solving.health import parameter_flags, population_flags, step_flags
from spmjax._solving.randomness import checked_key, without_derivatives
from spmjax._solving.start import Start
from spmjax._tracing import cached_by_shape, compiled


class Run:
    """A scheme's dynamics for one set of parameters, with the shared checks added."""

    def __init__(
        self,
        model: Model,
        scheme: Scheme,
        params: Params,
        start: Start | None = None,
        *,
        slows_environment: bool = False,
    ) -> None:
        if is_stochastic(scheme):
            params, start = without_derivatives((params, start))
        self.system, self.scheme = System(model, params, start, remembers=True), scheme
        self.dynamics = scheme._bind(self.system)
        self.delays = Delays(self.dynamics, is_stochastic(scheme)) if delays(model) else None
        self._slows = slows_environment and scheme.can_repeat_steps

    def initial_state(self, t: ArrayLike, key: jax.Array | None = None) -> State:
        """The initial state, before any check or pulse."""
        arguments = [] if key is None else [key]
        state = self.dynamics.start(jnp.asarray(t, self.system.dtype), *arguments)
        state = self.delays.started(state) if self.delays else state
        return flagged(state, parameter_flags(self.system))

    def samples(self, state: State) -> dict[str, Sample]:
        return {name: each.sample() for name, each in self.dynamics.distributions(state).items()}

    def stepping(self, dt: ArrayLike, *, checked: bool = True) -> Callable[[State], State]:
        """A function that takes steps of `dt`. Unless they are `checked`, they raise no bits."""
        dt = jnp.asarray(dt, self.system.dtype)
        usual = None if self._slows else self.dynamics.stepping(dt)

        def step(before: State) -> State:
            dynamics = (
                self.dynamics if usual else with_slowed_environment(self.dynamics, before, dt)
            )
            advance = usual or dynamics.stepping(dt)
            if self.delays:
                after, bits = self.delays.stepped(advance, before, dt)
            else:
                after, bits = advance(before)
            if not checked:
                return after
            seen = jax.lax.stop_gradient((before, after))
            return flagged(after, bits | step_flags(dynamics, self.scheme, *seen, dt))

        return step

    def pulsed(self, state: State, firing: Array | None) -> State:
        """The state after the pulses that are `firing`."""
        if firing is None:
            return state
        pulse = lambda state: flagged(*self.dynamics.pulse(state, jnp.asarray(firing)))
        act = lambda: self.delays.pulsed(pulse, state) if self.delays else pulse(state)
        return jax.lax.cond(for_any_member(jnp.any(firing)), act, lambda: state)

    def inspected(self, state: State, dt: ArrayLike | None = None) -> State:
        """`state` after the checks of its populations, and of the step `dt` that led to it."""
        seen = jax.lax.stop_gradient(state)
        bits = population_flags(self.system, self.scheme, seen, self.samples(seen), dt)
        return flagged(state, bits)

    def observe(self, state: State) -> Snapshot:
        model, distributions = self.system.model, self.dynamics.distributions(state)
        totals = {name: jnp.sum(each.sample()[1]) for name, each in distributions.items()}
        integrals = without_kernels(model, state.integrals)
        values = (state.env, integrals, state.lost, totals, distributions), state.removed
        quantities, removed = blanked(values, state.status)
        return Snapshot(state.t, *quantities, model, removed)


@cached_by_shape
def first_shapes(
    model: Model, scheme: Scheme, inputs: tuple[Params, Start | None]
) -> tuple[State, Snapshot]:
    """The shapes of a run's state, and of what is observed of it."""

    def initial_state(params: Params, start: Start | None) -> tuple[State, Snapshot]:
        run = Run(model, scheme, params, start)
        state = run.initial_state(0, jax.random.key(0) if is_stochastic(scheme) else None)
        return state, run.observe(state)

    return jax.eval_shape(initial_state, *inputs)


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

    def init(self, params: Params, t0: ArrayLike = 0.0, *, key: jax.Array | None = None) -> State:
        """The state at time `t0`, after any pulse at that time. `Individuals` needs a `key`."""
        return _init(*self._identified(params), t0, checked_key(self.scheme, key))

    def step(self, params: Params, state: State, dt: ArrayLike) -> tuple[State, StepInfo]:
        """One step of length `dt`.

        Unlike `solve`, it does not shorten the step for a pulse or a jump. Pulses that fall
        within it act at its end, up to four times each, so choose steps that end on them.
        """
        return _step(*self._identified(params), state, dt)

    def observe(self, params: Params, state: State) -> Snapshot:
        """Totals, counts and densities of `state`; NaN after a fatal failure."""
        return dataclasses.replace(_observe(*self._identified(params), state), model=self.model)

    def _identified(self, params: Params) -> tuple[Stepper, Params]:
        params = as_arrays(params)
        model, added = identified(self.model, params)
        return Stepper(model, self.scheme), params | added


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


def _with_pulses(run: Run, state: State, since: jax.Array | None) -> State:
    """`state` after the pulses that have come due, each as often as it has."""
    if not run.system.pulses:
        return state
    due = pulses_between(run.system, since, state.t)
    one_turn = lambda state, turn: (run.pulsed(state, due > turn), None)
    state = jax.lax.scan(one_turn, state, jnp.arange(MOST_TURNS))[0]
    return flagged(state, flag(Status.EVENTS, jnp.any(due > MOST_TURNS)))


@functools.partial(compiled, static=(0,))
def _init(loop: Stepper, params: Params, t0: ArrayLike, key: jax.Array | None) -> State:
    run = Run(loop.model, loop.scheme, params)
    state = run.initial_state(t0, key)
    return run.inspected(_with_pulses(run, state, None))


@functools.partial(compiled, static=(0,))
def _step(loop: Stepper, params: Params, state: State, dt: ArrayLike) -> tuple[State, StepInfo]:
    run = Run(loop.model, loop.scheme, params)
    later = run.stepping(dt)(state)
    state = run.inspected(_with_pulses(run, later, state.t), dt)
    stable_dt = jnp.asarray(run.dynamics.stable_step(state), run.system.dtype)
    return state, StepInfo(~is_fatal(state.status), state.status, stable_dt)


@functools.partial(compiled, static=(0,))
def _observe(loop: Stepper, params: Params, state: State) -> Snapshot:
    return Run(loop.model, loop.scheme, params).observe(state)
