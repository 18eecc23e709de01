"""Solves with a `Delay` by the method of steps, beside any scheme.

Each step records the delayed quantity at its two ends. Within a step, rates read the parabola
through the recorded past at its start, middle and end, which keeps a scheme's order up to 4.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from spmjax._language.dependencies import dependencies
from spmjax._language.model import delays
from spmjax._language.system import Values
from spmjax._numerics.arrays import Flag, Scalar
from spmjax._numerics.record import Record
from spmjax._numerics.selection import where
from spmjax._numerics.trees import tree_where
from spmjax._results.status import Status, flag
from spmjax._schemes.base import Advance, Dynamics, State, flagged
from spmjax._solving.schedule import SAME_INSTANT


class Past(NamedTuple):
    """What a run remembers for one `Delay`.

    Attributes:
        record: The quantity since the start.
        before: Its value before the start.
        has_history: Whether the delay's `history` takes the place of that.
    """

    record: Record
    before: Array
    has_history: Flag

    def shifted(self, by: Scalar) -> Past:
        return self._replace(record=self.record._replace(times=self.record.times + by))

    def jumps(self) -> Array:
        """The times at which the quantity may have jumped, as far as there is room for them."""
        return jnp.append(self.record.jumps(32), self.record.origin)

    def stored(self) -> Values:
        """As plain arrays by name, which a file can hold."""
        return self.record._asdict() | {"before": self.before, "has_history": self.has_history}

    @classmethod
    def of(cls, stored: Values) -> Past:
        record = Record(*(stored[name] for name in Record._fields))
        return cls(record, stored["before"], stored["has_history"])


def last_past(state: State) -> dict[str, Values]:
    """What a later run needs to go on from `state`, with times counted from it."""
    return {name: past.shifted(-state.t).stored() for name, past in state.past.items()}


def with_half_the_memory(state: State) -> State:
    """For a run that checks another, so that too short a memory shows as an error."""
    halved = lambda past: past._replace(record=past.record._replace(room=past.record.room // 2))
    return state.replace(past={name: halved(past) for name, past in state.past.items()})


class Delays:
    """Keeps the delayed variables of a run at their values."""

    def __init__(self, dynamics: Dynamics, is_stochastic: bool) -> None:
        self._dynamics, self._is_stochastic = dynamics, is_stochastic
        self._system = system = dynamics.system
        self._by = {name: system.delay(name) for name in delays(system.model)}
        weighed = dependencies(system.model, system.params).by_weights
        self._weights_read_time = "t" in weighed
        self._weights_read_them = any(f"env.{name}" in weighed for name in self._by)

    def started(self, state: State) -> State:
        """The first state of a scheme, with its past."""
        system, past, first = self._system, {}, self._values(state, -1)
        earlier = system.earlier
        for name, delay in delays(system.model).items():
            record = Record.empty(state.t, first[name], delay.memory)
            if earlier is not None and name in earlier.past:
                past[name] = Past.of(earlier.past[name]).shifted(state.t)
            elif earlier is not None and name in earlier.env:  # An equilibrium has always been so.
                past[name] = Past(record, state.env[name], jnp.asarray(False))
            else:
                past[name] = Past(record, first[name], jnp.asarray(delay.history is not None))
        state = self.recalled(state.replace(past=past))
        negative = jnp.stack([~(by >= 0) for by in self._by.values()])
        unusable = jnp.any(negative | jnp.stack([*self.faults(state).values()]))
        return flagged(state, flag(Status.NON_FINITE, unusable))

    def faults(self, state: State) -> dict[str, Array]:
        """Reasons not to start: each message, with whether it applies."""
        message = (
            "The Delay {!r} reaches further back than start remembers. Solve from the beginning "
            "with this delay."
        )
        return {
            message.format(name): state.past[name].record.has_forgotten(state.t - by)
            for name, by in self._by.items()
        }

    def recalled(self, state: State, side: int = 1) -> State:
        """With the delayed variables just after any jump at this time, or at -1 just before it."""
        present, lean = self._values(state, 1), side * self._instant(state)
        state = state.replace(env=state.env | self._at(state, present, state.t, lean))
        if self._weights_read_them:
            state = state.replace(integrals=self._dynamics.integrals(state))
        return state

    def stepped(self, advance: Advance, state: State, dt: Scalar) -> tuple[State, ArrayLike]:
        instant, first = self._instant(state), self._values(state, 1)
        # A step of no length only carries a derivative, and reads what follows a jump.
        is_empty = dt <= instant / 8
        times = state.t + dt * np.array([0, 0.5, 1], dt.dtype)
        leans = jnp.stack([instant, instant, jnp.where(dt <= 2 * instant, instant, -instant)])
        nodes = jax.vmap(functools.partial(self._at, state, first))(times, leans)

        def within(t: ArrayLike) -> Values:
            if self._is_stochastic:  # Each individual may have a time of its own.
                return {name: each[1] for name, each in nodes.items()}
            share = where(is_empty, 0.5, (t - state.t) / where(is_empty, 1, dt))
            return {name: _parabola(each, share) for name, each in nodes.items()}

        with self._system.recalling(within):
            later, bits = advance(state)
        ends, last, past = jnp.stack([state.t, later.t]), self._values(later, -1), {}
        for name, old in state.past.items():
            values, since = jnp.stack([first[name], last[name]]), later.t - self._by[name]
            record = old.record.extended(ends, values, jax.lax.stop_gradient(since))
            past[name] = old._replace(record=tree_where(is_empty, old.record, record))
        return self.recalled(later.replace(past=past)), bits

    def pulsed(self, pulse: Callable[[State], State], state: State) -> State:
        """Pulses read the state before their instant, and so the past before its pulses too."""
        return self.recalled(pulse(self.recalled(state, -1)))

    def _at(self, state: State, present: Values, t: Scalar, lean: Scalar) -> Values:
        """The delayed variables at a time that is not before that of `state`."""
        found = {}
        for name, (record, before, has_history) in state.past.items():
            then = t - self._by[name]
            is_early = then + lean < record.origin
            if delays(self._system.model)[name].history is not None:
                # A history need not be defined after the start.
                beside = then + lean + jnp.sign(lean) * _rounding(then)
                early = where(is_early, beside, record.origin - abs(lean))
                before = where(has_history, self._system.history(name, early, before.shape), before)
            found[name] = where(is_early, before, record.at(then, lean, present[name]))
        return found

    def _values(self, state: State, side: int) -> Values:
        """The quantities themselves, on one side of a jump in time."""
        state = state.replace(t=state.t + side * self._instant(state) / 2)
        if self._weights_read_time:
            state = state.replace(integrals=self._dynamics.integrals(state))
        return {name: self._system.undelayed(name, self._system.at(state)) for name in self._by}

    def _instant(self, state: State) -> Scalar:
        """A time that rounding cannot account for."""
        origins = (past.record.origin for past in state.past.values())
        return _rounding(jnp.max(abs(jnp.stack([state.t, *origins]))))


def _rounding(t: Scalar) -> Scalar:
    """More than the error of a time that was moved onto another of the same instant."""
    limits = jnp.finfo(t.dtype)
    return 3 * SAME_INSTANT * limits.eps * abs(jax.lax.stop_gradient(t)) + limits.tiny**0.5


def _parabola(nodes: Array, share: Scalar) -> Array:
    (first, middle, last), s = nodes, 2 * share - 1
    value = middle + s * ((last - first) + s * (last + first - 2 * middle)) / 2
    return where((value < 0) & (nodes.min(0) >= 0), 0, value)
