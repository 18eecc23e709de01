"""The steps that land on every requested time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from spmjax._errors import SolverError
from spmjax._numerics.arrays import pytree, static
from spmjax._tracing import is_traced

_MOST_STEPS = 10**9


@pytree
class Schedule:
    """Blocks of equal steps. The first block has none, and stands for the start.

    Attributes:
        ends: The time at the end of each block.
        steps: The length of its steps.
        counts: How many it has.
        observed: The blocks that end on a requested time; None when all do.
        length: The most steps in a block. None leaves the counts to run time, so that one
            compiled loop serves every `dt`, but cannot be differentiated in reverse.
        padded: Whether some blocks have fewer steps than that.
    """

    ends: Any
    steps: Any
    counts: Any
    observed: Any
    length: int | None = static()
    padded: bool = static()


def checked_times(ts: Any) -> np.ndarray:
    if is_traced(ts):
        raise SolverError(
            "ts must be known when the solve is traced, since it sets the number of steps. "
            "Build it with numpy, and close over it rather than passing it through jit or vmap."
        )
    try:
        times = np.asarray(ts, float)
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


def checked_step(dt: Any) -> float:
    if is_traced(dt):
        raise SolverError("dt sets the number of steps, so it must be a plain number, not traced.")
    if np.ndim(dt) or not float(dt) > 0:
        raise SolverError(f"dt must be a positive number, not {dt!r}. Leave it out for a default.")
    return float(dt)


def steps_between(times: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """For each interval, the number and the length of its steps."""
    gaps = np.diff(times)
    # The allowance stops rounding in ts or dt, in either precision, from adding a step.
    counts = np.maximum(np.ceil(gaps / dt * (1 - 2e-6)), 1)
    counts = np.maximum(counts, np.round(gaps / dt))
    if counts.sum() > _MOST_STEPS:
        raise SolverError(f"dt = {dt:g} needs {counts.sum():.3g} steps. Use a larger one.")
    return counts.astype(np.int32), gaps / counts


def schedule(times: np.ndarray, dt: float, dtype: np.dtype, *, reversible: bool) -> Schedule:
    """Steps of at most `dt`. A reversible schedule has about as many blocks as steps in each."""
    counts, steps = steps_between(times, dt)
    ends, observed, length = times[1:], None, None
    if reversible:
        length = _block_length(counts)
        blocks = -(-counts // length)
        interval = np.repeat(np.arange(len(counts)), blocks)
        last = np.cumsum(blocks)
        later = (last[interval] - 1 - np.arange(len(interval))) * length
        steps, counts = steps[interval], np.minimum(counts[interval] - later, length)
        ends = ends[interval] - later * steps
        observed = None if np.all(blocks == 1) else np.append(0, last)
    return Schedule(
        np.append(times[0], ends).astype(dtype),
        np.append(steps[0] if len(steps) else 1, steps).astype(dtype),
        np.append(0, counts).astype(np.int32),
        observed,
        length,
        bool(reversible and np.any(counts != length)),
    )


def _block_length(counts: np.ndarray) -> int:
    """Near the root of the total, which needs least memory, and wasting few padded steps."""
    ideal = max(min(math.isqrt(int(counts.sum())), int(counts.max(initial=1))), 1)
    lengths = np.arange(max(ideal // 2, 1), 2 * ideal + 1)
    distinct, repeats = np.unique(counts, return_counts=True)
    blocks = -(-distinct[None] // lengths[:, None]) @ repeats
    # A block costs about as much as two steps, for its checks and its stored state.
    return int(lengths[np.argmin(blocks * (lengths + 2))])
