"""Takes a step in many equal parts if a state event falls in it, such as a quota being reached.

A step across such a jump is of first order, and each member of an ensemble meets it at another
time, so no schedule can end a step on it. Equal parts are chosen over bisection because they cost
no more than they gain where a switch chatters, as when a stock is fished down to a threshold.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp

from spmjax._language.discontinuities.state_events import state_switches
from spmjax._language.model import without_kernels
from spmjax._language.system import System
from spmjax._numerics.kernels import for_any_member, recomputed
from spmjax._numerics.trees import advanced, chosen
from spmjax._results.status import is_fatal
from spmjax._schemes.base import State

Step = Callable[[State], State]

PARTS = 64
# How far the present trend is followed, in steps.
_REACH = 1.25


def subdivided(system: System, stepping: Callable[[jax.Array], Step], dt: jax.Array) -> Step:
    """`stepping(dt)`, or `PARTS` shorter steps for the members that are near an event."""
    switches, whole = state_switches(system.model, system.params), stepping(dt)
    if not switches:
        return whole
    part = stepping(dt / PARTS)

    def is_near_event(before: State, after: State) -> jax.Array:
        """Whether a jump is within a step's reach, forwards or backwards.

        The end of the step does not tell: a stage that reads the rates beyond the jump may hold it
        back, or throw it the other way.
        """
        read = lambda state: (state.env, without_kernels(system.model, state.integrals))
        start, reached = read(before), []
        for end, times in (read(after), 1), (read(part(before)), _REACH * PARTS):
            moves = jax.tree.map(jnp.subtract, end, start)
            for t, reach in (after.t, times), (before.t, -times):
                reached.append((t, *advanced(start, moves, reach)))
        thrown = switches.thrown(system.params, (before.t, *start), *reached)
        return thrown & ~is_fatal(before.status)

    @recomputed
    def in_parts(before: State) -> State:
        def one(state: State, done: jax.Array) -> tuple[State, None]:
            return part(state.replace(t=before.t + done * (dt / PARTS))), None

        return jax.lax.scan(recomputed(one), before, jnp.arange(PARTS, dtype=dt.dtype))[0]

    def step(before: State) -> State:
        after = whole(before)
        near = is_near_event(*jax.lax.stop_gradient((before, after)))
        again = lambda: chosen(near, in_parts(before).replace(t=after.t), after)
        return jax.lax.cond(for_any_member(near), again, lambda: after)

    return step
