"""Takes the steps that were chosen once more, in a form that both modes of autodiff can follow.

Reverse mode needs loops of fixed length. The steps are dealt out to segments, and those that a
run does not need are skipped. Only the state at the start of each segment is stored, and a segment
is run again on the way back, so memory grows as the root of the steps (two-level checkpointing).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from spmjax._numerics.arrays import Scalar
from spmjax._numerics.kernels import for_any_member, recomputed
from spmjax._numerics.one_kernel import as_one_kernel
from spmjax._numerics.trees import part_of, tree_where, with_part
from spmjax._schemes.base import State
from spmjax._solving.adaptive.controller import MOST_UNITS, Position, Try
from spmjax._solving.adaptive.runs import Runs
from spmjax._solving.adaptive.state_events import moved_time
from spmjax._solving.delays import last_past
from spmjax._solving.loop import Series

T = TypeVar("T")

# The most steps in one try.
_WINDOW = 2 * MOST_UNITS


class _Steps(NamedTuple):
    """For each step, its block, how much of that has passed at its end, and the switch that its
    try threw, with the rate at which that was approached."""

    knot: Int[Array, " steps"]
    share: Float[Array, " steps"]
    switch: Int[Array, " steps"]
    slope: Float[Array, " steps"]


class Tape(NamedTuple):
    """The steps of the main run. A block of no length counts as one, for its pulses.

    Attributes:
        taken: How many there are.
        at_times: How many there were at each requested time.
    """

    steps: _Steps
    taken: Int[Array, ""]
    at_times: Int[Array, " times"]

    @classmethod
    def empty(cls, runs: Runs) -> Tape:
        knots = runs.control.knots
        room = runs.control.capacity + len(knots.ends) + 2 * _WINDOW
        whole, real = jnp.zeros(room, np.int32), jnp.zeros(room, knots.ends.dtype)
        steps = _Steps(whole, real, whole - 1, real)
        return cls(steps, jnp.int32(0), jnp.zeros(len(runs.control.observed), np.int32))

    def extended(self, runs: Runs, before: Position, tried: Try) -> Tape:
        knots, (first, last), k = runs.control.knots, tried.shares, np.arange(1, _WINDOW + 1)
        fires = knots.firing is not None and jnp.any(knots.firing[before.knot])
        needed = fires | (knots.counts[before.knot] > 0)
        count = jnp.where(tried.steps == 0, needed, jnp.maximum(tried.steps, 0))
        shares = jnp.where(k < count, first + (last - first) * k / jnp.maximum(count, 1), last)
        slope = before.approach.slopes[tried.thrown] if before.approach else 0 * first
        new = _Steps(before.knot, shares, jnp.where(k <= count, tried.thrown, -1), slope)

        def written(old: Array, values: Array) -> Array:
            values = jnp.broadcast_to(values, _WINDOW).astype(old.dtype)
            return jax.lax.dynamic_update_slice(old, values, (self.taken,))

        return Tape(jax.tree.map(written, self.steps, new), self.taken + count, self.at_times)

    def observed(self, row: Int[Array, ""]) -> Tape:
        return self._replace(at_times=with_part(self.at_times, row, self.taken))


def replayed(runs: Runs, tape: Tape, last: State) -> Series:
    """What `save` keeps of the main run. `last` tells whether and when it failed."""
    run, state, knots = runs.main, runs.first, runs.control.knots
    # Each requested time ends a segment, so where these are many the segments are shorter.
    length = math.isqrt(len(tape.steps.knot) // max(len(tape.at_times) // 8, 1)) + 1
    steps = _with_early_notice(tape.steps) if runs.switches else tape.steps
    sliver = jnp.finfo(state.t.dtype).eps * jax.lax.stop_gradient(runs.control.span) / 1000

    def step(carried: tuple[State, Scalar], index: Int[Array, ""]) -> tuple[State, Scalar]:
        (state, shift), now = carried, part_of(steps, index)
        start, end = knots.ends[jnp.maximum(now.knot - 1, 0)], knots.ends[now.knot]
        arrives = now.share == 1
        if runs.switches:
            # Observations and pulses keep their times, unless the switch is thrown right there.
            thrown_next = tape.steps.switch[index] >= 0
            thrown_next |= tape.steps.switch[index + 1] >= 0
            shift = moved_time(runs, state, now.switch, now.slope, shift) * (thrown_next | ~arrives)
        end = jnp.where(arrives, end, start + now.share * (end - start)) + shift
        if not knots.only_pulses:
            # A step of no length carries a derivative. It reads the rates after the jump there.
            known, eps = jax.lax.stop_gradient((end - state.t, state.t)), jnp.finfo(end.dtype).eps
            empty = known[0] <= 0
            dt = end - state.t + empty * (sliver - known[0])
            later = run.stepping(dt, checked=False)(
                state.replace(t=state.t + empty * 8 * eps * abs(known[1]))
            )
            state = tree_where(knots.counts[now.knot] > 0, later, state)
        firing = None if knots.firing is None else knots.firing[now.knot] & arrives
        return run.pulsed(state.replace(t=end), firing), shift

    def segment(carried: tuple[State, Scalar], bounds: Int[Array, 2]) -> tuple[State, Scalar]:
        def one(carried: tuple[State, Scalar], k: Int[Array, ""]) -> tuple[tuple, None]:
            index = bounds[0] + k
            taken = lambda carried: step(carried, jnp.maximum(jnp.minimum(index, bounds[1] - 1), 0))
            return _if_needed(index < bounds[1], taken, carried), None

        return jax.lax.scan(one, carried, jnp.arange(length, dtype=np.int32))[0]

    def seen(state: State) -> Series:
        status = jnp.where(state.t >= last.failed_at, last.status, 0)
        return runs.simulation.reduced(run.observe(state.replace(status=status)))

    def through(carried: tuple[State, Scalar], bounds: Int[Array, 2]) -> tuple[tuple, State | None]:
        carried = _if_needed(bounds[0] < bounds[1], lambda now: segment(now, bounds), carried)
        return carried, None if runs.simulation.save == "last" else carried[0].replace(past={})

    bounds, observed = _segments(tape, length)
    (state, _), states = as_one_kernel(jax.lax.scan)(through, (state, 0 * state.t), bounds)
    times = knots.ends[runs.control.observed]
    if states is None:
        kept = jax.tree.map(lambda leaf: leaf[None], seen(state.replace(t=times[-1])))
    else:
        kept = jax.vmap(seen)(jax.tree.map(lambda leaf: leaf[observed], states).replace(t=times))
    return kept | {"_past": last_past(state)}


def _if_needed(needed: Array, function: Callable[[T], T], carried: T) -> T:
    """`function(carried)` for the members that need it. It is skipped if none does."""
    act = lambda carried: tree_where(needed, function(carried), carried)
    return recomputed(lambda now: jax.lax.cond(for_any_member(needed), act, lambda v: v, now))(
        carried
    )


def _segments(tape: Tape, length: int) -> tuple[Int[Array, "segments 2"], Int[Array, " times"]]:
    """Where each segment starts and stops, and the one that ends at each requested time."""
    stops = tape.at_times
    starts = jnp.concatenate([stops[:1] * 0, stops[:-1]])
    counts = jnp.maximum(-(-(stops - starts) // length), 1)
    last = jnp.cumsum(counts) - 1
    index = np.arange(len(stops) + len(tape.steps.knot) // length)
    row = jnp.minimum(jnp.searchsorted(last, index, method="scan_unrolled"), len(stops) - 1)
    first = jnp.minimum(starts[row] + (index - (last - counts + 1)[row]) * length, stops[row])
    return jnp.stack([first, jnp.minimum(first + length, stops[row])], 1).astype(np.int32), last


def _with_early_notice(steps: _Steps) -> _Steps:
    """`steps`, in which the four before a switch is thrown and the two after name it too."""
    switch, slope = steps.switch, steps.slope
    for offset in -1, -2, -3, -4, 1, 2:
        moved = jnp.roll(steps.switch, offset), jnp.roll(steps.slope, offset)
        switch, slope = tree_where(switch >= 0, (switch, slope), moved)
    return steps._replace(switch=switch, slope=slope)
