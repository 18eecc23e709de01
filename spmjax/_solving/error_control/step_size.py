"""Chooses a step for a given scheme, by halving it until the result settles."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spmjax._results.status import TOO_LONG, Status
from spmjax._results.varying_step import changes_of, lengths_at, piecewise, shortest
from spmjax._schemes.base import Scheme
from spmjax._schemes.environment import ImplicitEnvironment
from spmjax._schemes.resolution import cells_of, is_on_grid, pairs_of
from spmjax._solving.error_control.differences import (
    DWINDLED,
    Difference,
    difference,
    series_difference,
)
from spmjax._solving.error_control.local_steps import steps_by_local_error
from spmjax._solving.initial_checks import InitialChecks
from spmjax._solving.limits import require_an_end
from spmjax._solving.schedule import Times, block_ends
from spmjax._solving.trials import Trial, Trials

COURANT_NUMBER = 0.9
_FEWEST_STEPS = 32
# Up to this many equal steps cost less than compiling another method or finding uneven ones.
MANY_STEPS = 10_000
_MOST_STEPS = 500_000
# The longest run that refinement may start, in cells times steps: some tens of seconds.
MOST_WORK = 2e9
_CELLS_PER_COHORT = 30
_MOST_CELLS, _MOST_PAIRS = 300_000, 2 * 10**7
# An observed order of convergence below this is taken as this.
_LOWEST_ORDER = 0.5
# A ratio of steps at which few of their ends coincide.
_UNEVEN = 1.382


class StepEstimate(NamedTuple):
    """A run, and the error that is due to its step.

    Attributes:
        changes: How much each halving of the step has changed the result so far.
        in_totals: The same for totals, integrals and the environment alone.
    """

    trial: Trial
    error: Difference
    changes: tuple[float, ...] = ()
    in_totals: tuple[float, ...] = ()

    @property
    def has_stalled(self) -> bool:
        """Whether halving gains little. With axes, the error that is left belongs to the grid."""
        return len(self.changes) > 2 and self.changes[-1] > 0.5 * self.changes[-3]

    @property
    def is_erratic(self) -> bool:
        """Whether it has stalled with a change that grew, as one that converges slowly does not."""
        return self.has_stalled and bool(np.any(np.diff(self.changes[-3:]) > 0))


def first_guess(checks: InitialChecks, times: Times, forced: bool) -> float:
    """A step that is stable at the start. `forced` says whether the rates read the time."""
    with np.errstate(divide="ignore"):
        limits = COURANT_NUMBER * np.asarray(checks.stable_step), 0.5 / np.asarray(checks.pace)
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


def work(trials: Trials, scheme: Scheme, dt: float) -> float:
    """The cost of a run, in steps of one cell."""
    model = trials.model
    weight = 1 if is_on_grid(scheme) else _CELLS_PER_COHORT
    size: float = weight * cells_of(model, scheme) if trials.has_axes else 1
    size = (size + pairs_of(model, scheme) * weight / 30) * max(len(model.populations), 1)
    steps = len(trials.knots) if trials.only_pulses else trials.steps(dt)
    return steps * size * (1 + isinstance(scheme, ImplicitEnvironment))


def is_affordable(trials: Trials, scheme: Scheme, dt: float, budget: float = MOST_WORK) -> bool:
    """Whether refinement may start such a run."""
    few = trials.only_pulses or trials.steps(dt) <= _MOST_STEPS + 8 * len(trials.knots)
    small = (
        cells_of(trials.model, scheme) <= _MOST_CELLS
        and pairs_of(trials.model, scheme) <= _MOST_PAIRS
    )
    return few and small and work(trials, scheme, dt) <= budget


def extrapolated(
    change: Difference, previous: float, order: float, first: float, ratio: float = 2
) -> tuple[Difference, float]:
    """The error of the finer of two runs, by Richardson's rule with the order that they show.

    Args:
        change: The difference between the two runs.
        previous: That between the coarser one and a run half as fine again.
        order: The highest order to believe.
        first: The order to assume if `previous` is not known.
        ratio: How many times finer the finer run is.

    Returns:
        The error, and the difference to be expected from a run half as fine as the finer one.
    """
    seen = min(first, order)
    if 0 < change.size < math.inf and 0 < previous < math.inf:
        orders = np.linspace(_LOWEST_ORDER, order, 50)
        seen = np.interp(previous / change.size, (2**orders - 1) / (1 - ratio**-orders), orders)
    error = change.scaled(1 / (ratio**seen - 1))
    return error, error.size * (2**seen - 1)


def settled(
    trials: Trials, scheme: Scheme, rtol: float, longest: float, *, roughly: bool = False
) -> StepEstimate:
    """A run whose step adds little to its error, and that part of the error.

    Where equal explicit steps would be too many, it steps the environment implicitly, or lets the
    step vary, or both.

    Args:
        longest: No step is longer than this, which may vary too.
        roughly: Whether to stop at the first estimate of the error, however large.
    """
    checks, many = trials.checks(scheme), MANY_STEPS + len(trials.knots)
    dt = shortest(longest, first_guess(checks, trials.knots, trials.reads.reads_time))
    if trials.only_pulses or len(trials.times) == 1:
        return StepEstimate(trials.run(scheme, dt), Difference(0.0))
    needed = first_guess(checks.without_environment, trials.knots, False)
    if trials.steps(dt) > many and float(dt) < needed / 2 and np.any(checks.relaxation * dt > 0.5):
        return settled(trials, ImplicitEnvironment(scheme), rtol, longest, roughly=roughly)
    if trials.steps(dt) > 10 * many:
        # It may only be the start that is fast.
        varying = steps_by_local_error(
            trials, scheme, None, _aim(trials, scheme, rtol) / 4, longest
        )
        if varying is not None and trials.steps(varying) < trials.steps(dt):
            dt = varying
        else:
            require_an_end(trials.times, needed)
    first = StepEstimate(trials.run(scheme, dt), Difference(math.inf))
    return shortened(trials, first, rtol, longest, roughly=roughly)


def shortened(
    trials: Trials, best: StepEstimate, rtol: float, longest: float, *, roughly: bool = False
) -> StepEstimate:
    """Goes on from `best` as `settled` does."""
    scheme = best.trial.scheme
    best, done = _halving(trials, best, rtol, MANY_STEPS, roughly)
    explicit = trials.model.environment and not isinstance(scheme, ImplicitEnvironment)
    is_stiff = lambda found: explicit and found.trial.status & Status.STIFF
    if not done and not is_stiff(best):
        best = _halving(trials, _varied(trials, best, rtol, longest), rtol, math.inf, roughly)[0]
    # A steep response shows as stiffness only once a step is short enough to end within it.
    if not done and is_stiff(best):
        return settled(trials, ImplicitEnvironment(scheme), rtol, longest, roughly=roughly)
    return best


def _varied(trials: Trials, best: StepEstimate, rtol: float, longest: float) -> StepEstimate:
    """A run with steps that vary in time, or `best` where they would gain little."""
    trial, scheme = best.trial, best.trial.scheme
    if trials.has_state_events and trial.ok and not trial.status & TOO_LONG:
        return best  # Steps that are short just at the event would not serve other parameters.
    varying = steps_by_local_error(trials, scheme, trial, _aim(trials, scheme, rtol) / 4, longest)
    if varying and (not trial.ok or trials.steps(varying) < trials.steps(trial.dt) / 2):
        return StepEstimate(trials.run(scheme, varying), Difference(math.inf))
    return best


def _aim(trials: Trials, scheme: Scheme, rtol: float) -> float:
    """The change in totals to settle for while steps are cheap, as they are at high order."""
    if scheme.order <= 2 and not isinstance(scheme, ImplicitEnvironment):
        return rtol
    return rtol / (10 if trials.dtype == np.float32 or scheme.order <= 2 else 50)


def _halving(
    trials: Trials, best: StepEstimate, rtol: float, most_steps: float, roughly: bool
) -> tuple[StepEstimate, bool]:
    """The last run, and whether there is no point in shorter steps."""
    scheme, failures, jumps = best.trial.scheme, 0, trials.has_state_events
    budget = MOST_WORK / 8 if jumps else MOST_WORK  # Any step may be taken in parts.
    while not _is_settled(trials, best, rtol) and not (roughly and best.changes):
        coarse, dt = best.trial, halved(trials, best.trial.dt)
        # An error needs two runs, whatever they cost.
        if best.changes or not coarse.ok:
            if trials.steps(dt) > most_steps + 4 * len(trials.knots):
                return best, best.error.size <= rtol / 3
            if not is_affordable(trials, scheme, dt, budget):
                break
        fine = trials.run(scheme, dt)
        if (fine.status | coarse.status) & TOO_LONG:
            best = StepEstimate(fine, Difference(math.inf))
            if (
                fine.ok
                and fine.status & TOO_LONG
                and trials.steps(dt) > min(most_steps, _MOST_STEPS)
            ):
                return best, False
            continue
        failures = 0 if fine.ok else failures + 1
        change, previous = difference(coarse, fine), (math.inf, *best.changes)[-1]
        in_totals = (*best.in_totals, series_difference(coarse, fine, DWINDLED).size)
        if change.size < rtol and (jumps or (scheme.order <= 2 and trials.reads.feedbacks)):
            # A jump that the environment sets off counts from the nearest end of a step, which is
            # as likely as not the same after halving.
            uneven = difference(trials.run(scheme, _UNEVEN * dt), fine)
            change = max(change, uneven) if uneven.size < math.inf else change
        error = extrapolated(change, previous, 1 if jumps else scheme.order, 1.5)[0]
        changes = (*best.changes, change.size)
        if len(changes) > 2 and changes[-2] > 0.6 * changes[-3]:
            # Where the changes have not fallen steadily, a small one may be chance.
            error = max(error, Difference(previous / 4, change.quantity))
        best = StepEstimate(fine, error, changes, in_totals)
        if failures > 2:
            break
    return best, True


def _is_settled(trials: Trials, found: StepEstimate, rtol: float) -> bool:
    if not found.changes:
        return False
    aim = _aim(trials, found.trial.scheme, rtol)
    earlier, latest = (math.inf, *found.in_totals)[-2:]
    on_target = latest < aim or 0.4 * earlier < latest < 20 * aim
    stalled, changes = found.has_stalled, found.changes
    if trials.has_state_events:  # The error falls in fits and starts, so a stall shows later.
        stalled = len(changes) > 5 and changes[-1] > max(changes[-6:-3]) / 4
        on_target &= len(changes) > 1
    return (stalled and trials.has_axes) or (on_target and found.error.size <= rtol / 3)
