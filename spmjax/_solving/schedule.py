"""The steps that land on every requested time, every pulse and every jump in a rate."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import NDArray

from spmjax._checks import checked_array
from spmjax._errors import ModelError, SolverError
from spmjax._numerics.arrays import Array, pytree, static
from spmjax._results.varying_step import VaryingStep
from spmjax._tracing import is_traced, known_values

Times = NDArray[np.float64]

MOST_STEPS = 10**9
# This allowance stops rounding in ts or dt, in either precision, from adding a step.
_ALLOWANCE = 1 - 2e-6
# Instants that differ by no more than this many rounding errors are the same.
SAME_INSTANT = 4


class Events(NamedTuple):
    """Instants at which steps must end, in any order. Those outside the run are ignored.

    Attributes:
        times: When they happen.
        firing: For each, the pulses that act; none at a mere jump in a rate.
    """

    times: Array
    firing: Array


class Capacity(NamedTuple):
    """Room for events that are located while the run is traced.

    Attributes:
        pulses: For each pulse, the most times that it may act.
        jumps: The most jumps in rates.
    """

    pulses: tuple[int, ...]
    jumps: int


@pytree
class Schedule:
    """Blocks of equal steps. The first block has none, and stands for the start.

    Attributes:
        ends: The time at the end of each block.
        steps: The length of its steps.
        counts: How many it has.
        firing: The pulses that act at its end; None for a model without pulses.
        observed: The blocks that end on a requested time; None when all do.
        length: The most steps in a block. None leaves the counts to run time, so that one
            compiled loop serves every `dt`, but cannot be differentiated in reverse.
        padded: Whether some blocks have fewer steps than that.
        only_pulses: Whether nothing changes between pulses, so that no block has any step.
        capacity: Set if events are still to be added, since traced parameters move them.
    """

    ends: Array
    steps: Array
    counts: Array
    firing: Array | None
    observed: Array | None
    length: int | None = static()
    padded: bool = static()
    only_pulses: bool = static(default=False)
    capacity: Capacity | None = static(default=None)

    @property
    def observed_blocks(self) -> Array:
        return np.arange(len(self.ends)) if self.observed is None else self.observed


def checked_times(ts: ArrayLike | Sequence[float], *, traceable: bool = False) -> Times:
    """`ts` on the host. If it is traced and that is allowed, what is known of it is checked."""
    if is_traced(ts):
        traced = jnp.asarray(ts, float)
        if not traceable or traced.ndim != 1 or not len(traced):
            raise SolverError("ts must be a list of times, and here one that is not being traced.")
        if (known := known_values(traced)) is not None:
            checked_times(known)
        return traced  # type: ignore[return-value]
    try:
        times = checked_array("ts", ts).astype(float)
    except ModelError:
        raise
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or not len(times) or not np.all(np.isfinite(times)):
        raise SolverError("ts must be a list of finite times, such as np.linspace(0, 10, 11).")
    for k in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise SolverError(
            f"ts must be strictly increasing, but ts[{k + 1}] = {times[k + 1]:g} follows "
            f"{times[k]:g}. Sort the times and drop repeats, as np.unique does."
        )
    return times


def checked_step(dt: float) -> float:
    if is_traced(dt):
        raise SolverError("dt sets the number of steps, so it must be a plain number, not traced.")
    if np.ndim(dt) or not float(dt) > 0:
        raise SolverError(f"dt must be a positive number, not {dt!r}. Leave it out for a default.")
    return dt if isinstance(dt, VaryingStep) else float(dt)


def steps_needed(times: Times, dt: float) -> Times:
    """The number of steps in each interval, which may be more than can be taken."""
    wanted = np.diff(times) / float(dt)
    return np.maximum(np.maximum(np.ceil(wanted * _ALLOWANCE), 1), np.round(wanted))


def steps_between(times: Times, dt: float) -> tuple[NDArray[np.int32], Times]:
    """For each interval, the number and the length of its steps."""
    counts = steps_needed(times, dt)
    if counts.sum() > MOST_STEPS:
        raise SolverError(
            f"dt = {dt:g} needs {counts.sum():.3g} steps, and the limit is {MOST_STEPS:.0e}. Use a "
            "larger one or leave it out, and check that ts and dt are in the same unit."
        )
    return counts.astype(np.int32), np.diff(times) / counts


def schedule(
    times: Array,
    dt: float,
    dtype: np.dtype,
    *,
    reversible: bool = False,
    events: Events | Capacity | None = None,
    only_pulses: bool = False,
    longest_block: int | None = None,
) -> Schedule:
    """Steps of at most `dt`. A reversible schedule has about as many blocks as steps in each.

    Args:
        times: The requested times. If they are traced, `dt` must be infinite.
        dt: The largest step.
        dtype: The precision of the run.
        reversible: Whether it must allow derivatives in reverse mode.
        events: The events, or room for those that `with_events` will add.
        only_pulses: Whether nothing changes between events, so that no step is needed.
        longest_block: The most steps in a block, for a caller who stops between blocks.
    """
    capacity = events if isinstance(events, Capacity) else None
    if isinstance(times, jax.Array):
        counts = np.append(0, np.full(len(times) - 1, not only_pulses)).astype(np.int32)
        gaps = jnp.diff(times, prepend=times[0] - 1).astype(dtype)
        return Schedule(
            times.astype(dtype), gaps, counts, None, None, None, False, only_pulses, capacity
        )
    knots, firing = block_ends(times, events, dtype)
    counts, steps = steps_between(knots, np.inf if only_pulses else dt)
    counts[steps == 0] = 0
    length = None
    if reversible:
        later_blocks = sum(capacity.pulses) + capacity.jumps if capacity else 0
        length = _block_length(counts, later_blocks)
    most = length or max(longest_block or MOST_STEPS, int(counts.sum()) // 10**6)
    blocks = np.maximum(-(-counts // most), 1)
    interval, last = np.repeat(np.arange(len(counts)), blocks), np.append(0, np.cumsum(blocks))
    later = (last[interval + 1] - 1 - np.arange(len(interval))) * most
    steps, counts = steps[interval], np.minimum(counts[interval] - later, most)
    ends = knots[1:][interval] - later * steps
    if firing is not None:
        by_block = np.zeros((len(ends) + 1, firing.shape[1]), bool)
        by_block[last] = firing
        firing = by_block
    if only_pulses:
        counts, length = 0 * counts, 0 if reversible else None
    observed = last[np.searchsorted(knots, times, "right") - 1]
    return Schedule(
        np.append(times[0], ends).astype(dtype),
        np.append(steps[0] if len(steps) else 1, steps).astype(dtype),
        np.append(0, counts).astype(np.int32),
        firing,
        None if len(observed) == len(ends) + 1 else observed,
        length,
        bool(reversible and np.any(counts != length)),
        only_pulses,
        capacity,
    )


def block_ends(
    times: Times, events: Events | Capacity | None, dtype: np.dtype
) -> tuple[Times, NDArray[np.bool_] | None]:
    """The times at which blocks must end, and the pulses that act at each.

    A time is listed again for each time that a pulse repeats it.
    """
    if not isinstance(events, Events):
        return times, None
    instants = np.asarray(events.times, float)
    added = np.unique(instants[(times[0] < instants) & (instants < times[-1])])
    added = added[np.diff(added, prepend=-np.inf) > _tolerance(added, dtype)]
    apart = np.abs(times[_nearest(times, added)] - added) > _tolerance(added, dtype)
    knots = np.union1d(times, added[apart])
    if not events.firing.shape[1]:
        return knots, None
    acts = np.zeros((len(knots), events.firing.shape[1]), int)
    inside = np.clip(instants, *times[[0, -1]])
    within = np.abs(inside - instants) <= _tolerance(inside, dtype)
    np.add.at(acts, _nearest(knots, instants)[within], np.asarray(events.firing)[within])
    knot = np.repeat(np.arange(len(knots)), np.maximum(acts.max(1), 1))
    turn = np.arange(len(knot)) - np.searchsorted(knot, knot)
    return knots[knot], acts[knot] > turn[:, None]


def _tolerance(times: Array, dtype: np.dtype) -> Array:
    return SAME_INSTANT * np.finfo(dtype).eps * abs(times)


def _nearest(knots: Times, times: Times) -> NDArray[np.intp]:
    return np.searchsorted((knots[1:] + knots[:-1]) / 2, times)


def _block_length(counts: NDArray[np.int32], later_blocks: int) -> int:
    """Near the root of the total, which needs least memory, and wasting few padded steps."""
    total = int(counts.sum())
    ideal = max(min(math.isqrt(total), int(counts.max(initial=1))), 1)
    shortest = min(ideal, total // (1 + 4 * later_blocks)) // 2
    lengths = np.arange(max(shortest, 1), 2 * ideal + 1)
    distinct, repeats = np.unique(counts, return_counts=True)
    blocks = -(-distinct[None] // lengths[:, None]) @ repeats + later_blocks
    # Padding makes the first block take steps too, and each step choose between two states.
    padded = np.any(distinct[None] % lengths[:, None], 1) | (later_blocks > 0)
    # A block costs about as much as two steps, for its checks and its stored state.
    return int(lengths[np.argmin((blocks + padded) * ((1 + 0.1 * padded) * lengths + 2))])


def with_events(plan: Schedule, events: Events) -> Schedule:
    """`plan` with its blocks split at traced events, differentiably in their times.

    An event that coincides with an end or another event leaves a block of no length. That still
    takes one very short step, which carries the derivative.
    """
    ends, dtype = jnp.asarray(plan.ends), plan.ends.dtype
    times = _snapped(jnp.asarray(events.times, dtype), jax.lax.stop_gradient(ends))
    real = (ends[0] <= times) & (times <= ends[-1])
    # The sort is stable, so an event comes before the observation that it coincides with.
    times = jnp.concatenate([jnp.where(real, times, ends[0]), ends])
    rank = jnp.concatenate([jnp.where(real, 1, 0), jnp.ones(len(ends), int)])
    order = jnp.lexsort((rank, jax.lax.stop_gradient(times)))
    times, real = times[order], rank[order] > 0
    gaps = jnp.diff(times, prepend=ends[0])
    known = jax.lax.stop_gradient(gaps)

    block = jnp.searchsorted(*jax.lax.stop_gradient((ends, times)), method="scan_unrolled")
    steps = jax.lax.stop_gradient(jnp.asarray(plan.steps))[block]
    most = jnp.maximum(jnp.asarray(plan.counts)[block], 1)
    counts = jnp.clip(jnp.ceil(known / steps * _ALLOWANCE), 1, most)
    is_event = real & (order < len(events.times))
    needed = (known > 0) | is_event | jnp.roll(is_event, 1)
    counts = jnp.where(needed & jnp.any(plan.counts), counts, 0)
    shortest = jnp.finfo(dtype).eps * steps
    steps = gaps / jnp.maximum(counts, 1) + jnp.where(known > 0, 0, shortest)

    firing = None
    if events.firing.shape[1]:
        none = jnp.zeros((len(ends), events.firing.shape[1]), bool)
        firing = _together(jnp.concatenate([events.firing, none])[order] & real[:, None], known)
    places = jnp.argsort(order)[len(events.times) :]
    return dataclasses.replace(
        plan,
        ends=times,
        steps=steps,
        counts=counts.astype(np.int32),
        firing=firing,
        observed=places[plan.observed_blocks],
        padded=plan.length is not None,
        capacity=None,
    )


def _snapped(times: jax.Array, ends: jax.Array) -> jax.Array:
    """`times`, moved onto the ends and the other times that they equal but for rounding."""
    known = jnp.where(jnp.isfinite(times), jax.lax.stop_gradient(times), np.inf)
    tolerance = _tolerance(known, ends.dtype)
    moved = known
    for others in jnp.sort(known), ends:
        index = jnp.searchsorted(others, known - tolerance, method="scan_unrolled")
        near = others[jnp.minimum(index, len(others) - 1)]
        moved = jnp.where(jnp.abs(near - known) <= tolerance, near, moved)
    finite = jnp.where(jnp.isfinite(times), times, 0)
    return moved + (finite - jax.lax.stop_gradient(finite))


def _together(firing: jax.Array, gaps: jax.Array) -> jax.Array:
    """Gives all the pulses of one instant to the first of them, so that they act at once.

    Those that act twice then give their second turn to the second of them, and so on.
    """
    instant = jnp.cumsum(gaps > 0)
    acting = jax.ops.segment_sum(firing.astype(np.int32), instant, len(gaps) + 1)[instant]
    so_far = jnp.cumsum(firing.any(1))
    before = (so_far - firing.any(1))[jnp.searchsorted(instant, instant, method="scan_unrolled")]
    return (acting >= (so_far - before)[:, None]) & firing.any(1)[:, None]
