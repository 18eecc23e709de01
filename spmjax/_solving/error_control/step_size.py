"""Chooses a step for a given scheme, by halving it until the result settles."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spmjax._results.status import TOO_LONG, Status
from spmjax._results.varying_step import changes_of, lengths_at, piecewise, shortest
from spmjax._schemes.base import Scheme
from spmjax._schemes.environment import ImplicitEnvironment
from spmjax._solving.error_control.differences import (
    DWINDLED,
    Difference,
    difference,
    series_difference,
)
from spmjax._solving.error_control.local_steps import steps_by_local_error
from spmjax._solving.initial_checks import InitialChecks
from spmjax._solving.limits import pairs_of, require_an_end
from spmjax._solving.schedule import Times, block_ends
from spmjax._solving.trials import Trial, Trials

_COURANT_NUMBER = 0.9
_FEWEST_STEPS = 32
# Up to this many equal steps are cheaper than compiling another method or searching for uneven ones.
MANY_STEPS = 10_000
_MOST_STEPS = 500_000
# The numbers of state, times the steps, of the longest run that refinement may start.
_MOST_WORK = 10**9
# An observed order of convergence below this is taken as this.
_LOWEST_ORDER = 0.5


class Estimate(NamedTuple):
    """A run, and its estimated error."""

    trial: Trial
    error: Difference


def first_guess(checks: InitialChecks, times: Times, forced: bool) -> float:
    """A step that is stable at the start. `forced` says whether the rates read the time."""
    with np.errstate(divide="ignore"):
        limits = _COURANT_NUMBER * np.asarray(checks.stable_step), 0.5 / np.asarray(checks.pace)
    usable = [limit for limit in np.ravel(limits) if limit > 0]
    fewest = _FEWEST_STEPS * (8 if forced else 1)
    guess = min([(times[-1] - times[0] or 1.0) / fewest, *usable])
    return float(min(guess, np.diff(times).max(initial=0) or guess))


def halved(trials: Trials, dt: float) -> float:
    """`dt / 2`, and less between times that are so close that this would not add a step."""
    knots = block_ends(trials.knots, dt, None, trials.dtype)[0]
    gaps, lengths = np.diff(knots), lengths_at(dt, (knots[1:] + knots[:-1]) / 2)
    # Only a jump in a rate can make so short a stretch matter.
    requested = np.isin(knots, [*trials.times, *changes_of(dt)]) & (trials.events[0] is None)
    negligible = requested[1:] & requested[:-1] & (gaps < lengths / 100)
    short = (gaps < 0.51 * lengths) & ~negligible
    return piecewise(knots[1:-1], np.where(short, gaps, lengths) / 2) if short.any() else dt / 2


def is_affordable(trials: Trials, scheme: Scheme, dt: float, growth: float = 1) -> bool:
    """Whether refinement may try `dt`, on a grid `growth` times the size of that of `scheme`."""
    size = growth * trials.size(scheme) + growth**2 * pairs_of(trials.model, scheme) / 4
    steps = len(trials.knots) if trials.only_pulses else trials.steps(dt)
    return steps <= _MOST_STEPS + 8 * len(trials.knots) and steps * size <= _MOST_WORK


def extrapolated(change: Difference, previous: float, order: float, first: float) -> Difference:
    """The error of the finer of two runs, by Richardson's rule with the order that they show.

    `previous` is the change one level up. Without it the order is taken to be `first`.
    """
    seen = first
    if 0 < change.size < math.inf and 0 < previous < math.inf:
        seen = max(math.log2(previous / change.size), _LOWEST_ORDER)
    return change.scaled(1 / (2 ** min(seen, order) - 1))


def settled(trials: Trials, scheme: Scheme, rtol: float, longest: float) -> Estimate:
    """A run whose step adds little to its error, and that part of the error.

    Where equal explicit steps would be too many, it steps the environment implicitly, or lets the
    step vary, or both. No step is longer than `longest`, which may vary too.
    """
    dt = shortest(
        longest, first_guess(trials.checks(scheme), trials.knots, trials.reads.reads_time)
    )
    if trials.only_pulses or len(trials.times) == 1:
        return Estimate(trials.run(scheme, dt), Difference(0.0))
    checks = trials.checks(scheme)
    require_an_end(trials.times, first_guess(checks._replace(relaxation=0), trials.knots, False))
    best, done = None, False
    if trials.steps(dt) <= MANY_STEPS + len(trials.knots) or not np.any(
        checks.relaxation * dt > 0.5
    ):
        best, done = _halving(trials, scheme, dt, rtol, MANY_STEPS)
    if best and done:
        return best
    unstable = best is None or best.trial.status & Status.STIFF
    if unstable and trials.model.environment and not isinstance(scheme, ImplicitEnvironment):
        return settled(trials, ImplicitEnvironment(scheme), rtol, longest)
    assert best is not None
    varying = steps_by_local_error(trials, best.trial, _aim(trials, scheme, rtol) / 4, longest)
    if varying is not None and (
        not best.trial.ok or trials.steps(varying) < trials.steps(best.trial.dt)
    ):
        return _halving(trials, scheme, 2 * varying, rtol, math.inf)[0]
    return _halving(trials, scheme, best.trial.dt, rtol, math.inf, best)[0]


def _aim(trials: Trials, scheme: Scheme, rtol: float) -> float:
    """The change in totals to settle for while steps are cheap, as they are at high order."""
    if scheme.order <= 2 and not isinstance(scheme, ImplicitEnvironment):
        return rtol
    return rtol / (10 if trials.dtype == np.float32 or scheme.order <= 2 else 50)


def _halving(
    trials: Trials,
    scheme: Scheme,
    dt: float,
    rtol: float,
    most_steps: float,
    best: Estimate | None = None,
) -> tuple[Estimate, bool]:
    """The last run, and whether there is no point in shorter steps."""
    best = best or Estimate(trials.run(scheme, dt), Difference(math.inf))
    aim, changes, in_totals, failures = _aim(trials, scheme, rtol), [math.inf], math.inf, 0
    while True:
        coarse, dt = best.trial, halved(trials, dt)
        # An error needs two runs, whatever they cost.
        compared = len(changes) > 1 or not coarse.ok
        if compared and trials.steps(dt) > most_steps + 4 * len(trials.knots):
            return best, best.error.size <= rtol / 3
        if compared and not is_affordable(trials, scheme, dt):
            return best, True
        fine = trials.run(scheme, dt)
        if (fine.status | coarse.status) & TOO_LONG:
            best, changes = Estimate(fine, Difference(math.inf)), [math.inf] * (2 - fine.ok)
            continue
        failures = 0 if fine.ok else failures + 1
        change = difference(coarse, fine)
        best = Estimate(fine, extrapolated(change, changes[-1], scheme.order, 1.5))
        changes.append(change.size)
        earlier, in_totals = in_totals, series_difference(coarse, fine, DWINDLED).size
        on_target = in_totals < aim or 0.4 * earlier < in_totals < 20 * aim
        # Once halving gains little, the error that is left belongs to the grid, or to rounding.
        stalled = len(changes) > 3 and changes[-1] > 0.5 * changes[-3] and trials.has_axes
        if failures > 2 or (on_target and best.error.size <= rtol / 3) or stalled:
            return best, True
