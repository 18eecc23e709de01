"""A step that varies in time, found by step doubling over a few steps at a time.

The steps are fixed before the run that is returned, so derivatives pass through them as through
equal ones.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from spmjax._results.status import TOO_LONG
from spmjax._results.varying_step import piecewise, shortest
from spmjax._schemes.base import Scheme
from spmjax._solving.error_control.differences import FLOOR, Floats, named_series
from spmjax._solving.limits import MOST_DEFAULT_STEPS
from spmjax._solving.schedule import Schedule, Times
from spmjax._solving.trials import Trial, Trials

_STEPS_COMPARED = 8
_MOST_ATTEMPTS = 3000
_MOST_STEPS = 100_000
_FEWEST_STEPS = 256
# The steps within which a fast start must have died down enough for the run to end at all.
_PATIENCE = 1000


def steps_by_local_error(
    trials: Trials, scheme: Scheme, known: Trial | None, tolerance: float, longest: float
) -> float | None:
    """Steps that serve every member, or None if none were found.

    `known` is the best run so far, if any. It tells how large each quantity becomes.
    """
    found = []
    for member in range(len(trials.members)):
        series = known.members[member].series if known else None
        if series is None or series.ok or series.status & TOO_LONG:
            values = named_series(series) if series else {}
            sizes = {name: np.nan_to_num(np.abs(each)).max(0) for name, each in values.items()}
            found.append(_marched(trials, member, scheme, sizes, tolerance, longest))
    steps = [step for step in found if step is not None]
    return trials.serving_all(steps) if steps else None


def _marched(
    trials: Trials,
    member: int,
    scheme: Scheme,
    sizes: dict[str, Floats],
    tolerance: float,
    longest: float,
) -> float | None:
    (t, end), state = trials.times[[0, -1]], trials.states(scheme)[member]
    longest = shortest(longest, (end - t) / _FEWEST_STEPS)
    dt, taken = float(longest) / 2**8, 0
    ends: list[float] = []
    lengths: list[float] = []
    for _ in range(_MOST_ATTEMPTS):
        # Stretches lengthen with the run, which bounds their number.
        count = max(_STEPS_COMPARED, taken // 100)
        times = np.array([t, min(t + count * dt, end)])
        endless = taken > _PATIENCE and end - t > MOST_DEFAULT_STEPS * dt
        if endless or taken > _MOST_STEPS or dt < 100 * np.finfo(trials.dtype).eps * abs(t):
            return None
        plan = _stretch(trials, member, times, shortest(dt, longest), first=not ends)
        halves = dataclasses.replace(plan, steps=plan.steps / 2, counts=2 * plan.counts)
        _, coarse = trials.go_on(member, scheme, state, plan)
        later, fine = trials.go_on(member, scheme, state, halves)
        error, before, after = math.inf, named_series(coarse), named_series(fine)
        if coarse.ok and fine.ok:
            sizes = {k: np.maximum(sizes.get(k, 0), np.abs(v[0])) for k, v in after.items()}
            error = max(_change(before[k][-1], after[k][-1], size) for k, size in sizes.items())
        if not error <= tolerance:
            dt /= 2 if error < 10 * tolerance else 8
            continue
        t, state, taken = times[1], later, taken + count
        ends.append(t)
        lengths.append(dt)
        if t >= end:
            return shortest(piecewise(ends[:-1], lengths), longest)
        if error < tolerance / 2 ** (scheme.order + 1):
            dt = min(2 * dt, float(longest))
    return None


def _stretch(trials: Trials, member: int, times: Times, dt: float, *, first: bool) -> Schedule:
    plan = trials.plan(member, times, dt)
    if plan.firing is not None and not first:
        plan.firing[0] = False  # The stretch before has had these pulses.
    return plan


def _change(coarse: Floats, fine: Floats, size: Floats) -> float:
    # What has been zero so far may grow as a high power of time, whose error no step reduces.
    scale = np.maximum(np.abs(fine), FLOOR * size) * (size > 0)
    return float(np.max(np.abs(coarse - fine) / np.where(scale > 0, scale, np.inf)))
