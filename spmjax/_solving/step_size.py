"""Chooses a step when none is given."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from spmjax._errors import SolverError, warn
from spmjax._results.solution import Solution
from spmjax._results.status import TOO_LONG
from spmjax._schemes.base import Scheme
from spmjax._solving.initial_checks import InitialChecks, check_start, check_step
from spmjax._solving.schedule import steps_between
from spmjax._tracing import known_values

_COURANT_NUMBER = 0.9
_FEWEST_STEPS = 32
_HALVINGS = 12
_MOST_TRIAL_STEPS = 200_000

Trial = Callable[[float], Solution]


def numbers_known(params: Any, dt: float | None) -> Any:
    """The values in `params` if they can be inspected; without them `dt` must be given."""
    known = known_values(params)
    if known is None and dt is None:
        raise SolverError(
            "dt cannot be chosen while the parameters are traced by jit or vmap. Pass dt: "
            "solve(model, params, ts).dt, called outside, gives a sound one."
        )
    return known


def sound_step(
    dt: float | None,
    checks: InitialChecks,
    trial: Trial,
    scheme: Scheme,
    times: np.ndarray,
    forced: bool,
) -> tuple[float, Solution | None]:
    """`dt` once the start has passed its checks; or without one, a step and the run that it gave.

    Args:
        dt: The step that the user gave, if any.
        checks: What the start shows, on the host.
        trial: Runs the model with a given step.
        scheme: The scheme.
        times: The requested times.
        forced: Whether the rates read the time.
    """
    check_start(checks)
    if dt is None:
        return _settled(trial, first_guess(checks, times, forced), scheme, times)
    check_step(checks, scheme, times, dt)
    return dt, None


def first_guess(checks: InitialChecks, times: np.ndarray, forced: bool) -> float:
    with np.errstate(divide="ignore"):
        limits = _COURANT_NUMBER * np.asarray(checks.stable_step), 0.5 / np.asarray(checks.pace)
    usable = [limit for limit in np.ravel(limits) if limit > 0]
    # Two runs that both step over a brief pulse would agree, so forcing starts finer.
    fewest = _FEWEST_STEPS * (8 if forced else 1)
    guess = min([(times[-1] - times[0] or 1.0) / fewest, *usable])
    return float(min(guess, np.diff(times).max(initial=0) or guess))


def _settled(trial: Trial, dt: float, scheme: Scheme, times: np.ndarray) -> tuple[float, Solution]:
    """Halves `dt` until the runs are stable and halving changes them little."""
    coarse, change, failures, first = trial(dt), math.inf, 0, None
    single = coarse.failed_at.dtype == np.float32
    tolerance = 1e-3 if scheme.order <= 2 else 1e-4 if single else 2e-5
    for _ in range(_HALVINGS):
        dt /= 2
        fine, previous = trial(dt), change
        if not np.any((np.asarray(fine.status) | np.asarray(coarse.status)) & int(TOO_LONG)):
            failures = 0 if np.any(fine.ok) else failures + 1
            first = first or (fine if np.array_equal(coarse.ok, fine.ok) else None)
            change = _largest_change(coarse, fine, first or fine)
            # Once halving gains little, the error left belongs to the grid and not to the step.
            stalled = 0.4 * previous < change < 20 * tolerance
            if failures > 2 or (not failures and (change < tolerance or stalled)):
                return dt, fine
        if steps_between(times, dt)[0].sum() > _MOST_TRIAL_STEPS:
            break
        coarse = fine
    if np.all(fine.ok):
        warn(
            f"No step was found that settles the result: halving it to dt = {dt:.3g} still changed "
            f"it by {change:.1e} (relative). Pass dt, and check it with error_estimate."
        )
    return dt, fine


def _largest_change(coarse: Solution, fine: Solution, first: Solution) -> float:
    """Over totals, integrals and the environment, relative to the greatest size of each.

    A series that is zero at all the requested times holds nothing but error, which never becomes
    small beside itself. While it shrinks it is measured against the `first` sound run, and at the
    level of the others' rounding it is left out.
    """
    ok = np.asarray(fine.ok)
    if not ok.any() or np.any(ok != np.asarray(coarse.ok)):
        return math.inf
    before, after, earliest = (_series(each, ok) for each in (coarse, fine, first))
    greatest = lambda series: np.array([np.abs(each).max(1, initial=0) for each in series])
    size, change = greatest(after), greatest(a - b for a, b in zip(before, after, strict=True))
    noise = (size < 100 * np.finfo(size.dtype).eps * size.max(0)) & (change > size / 10)
    size = np.where(size < 0.6 * greatest(before), np.fmax(size, greatest(earliest)), size)
    counted = (size > 0) & ~noise
    return float(np.max(change[counted] / size[counted], initial=0))


def _series(solution: Solution, members: np.ndarray) -> list[np.ndarray]:
    leaves = jax.tree.leaves((solution._totals, solution.integrals, solution.env))
    return [np.asarray(each)[members].reshape(members.sum(), -1) for each in leaves]
