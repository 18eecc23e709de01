"""Finds a scheme and a grid that meet a tolerance.

The step is settled first. A run on a grid half as fine then shows the grid's error. If that is too
large the grid is refined, after other spacings have been tried where refining alone would be slow.
A front that no grid resolves may yet be kept sharp by steps of one whole cell.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spmjax._errors import ModelError, SolverError
from spmjax._results.status import TOO_LONG, Status
from spmjax._results.varying_step import VaryingStep
from spmjax._schemes.base import Scheme
from spmjax._schemes.environment import ImplicitEnvironment, for_populations
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._schemes.resolution import coarsened, is_on_grid
from spmjax._solving.error_control.differences import Difference, difference
from spmjax._solving.error_control.peaks import Peaks
from spmjax._solving.error_control.spacing import respaced, unresolved_peak
from spmjax._solving.error_control.step_size import (
    MOST_WORK,
    StepEstimate,
    extrapolated,
    first_guess,
    halved,
    is_affordable,
    settled,
    shortened,
    work,
)
from spmjax._solving.error_control.whole_cells import whole_cell_steps
from spmjax._solving.trials import Trial, Trials

_MOST_RESPACINGS = 5
# Failures that another scheme may not have.
_MAY_BE_THE_METHOD = TOO_LONG | Status.NEGATIVE | Status.NON_FINITE | Status.GROWTH
# Every grid is compiled apart, so refinement skips those that would not be fine enough.
_MOST_DOUBLINGS = 3
# A run of this much work, in cells times steps, takes about as long as compiling one.
_CHEAP = 1e8
# Two grids differ by 3 times the finer one's error at second order, and by as much at first.
_FIRST_GAIN = 1.5
# Up to this many tolerances, changes that shorter steps do not reduce are put down to the grid.
_MOST_NOISE = 20


class Assessed(NamedTuple):
    """A run with the parts of its error that are due to the step and to the grid.

    Attributes:
        change: How far it is from the run on a grid half as fine.
    """

    trial: Trial
    step: Difference
    grid: Difference
    change: float = math.inf

    @property
    def error(self) -> Difference:
        return Difference(self.step.size + self.grid.size, max(self.step, self.grid).quantity)

    @property
    def rank(self) -> float:
        """The error, with that of a failed or unchecked run last."""
        return self.error.size if self.error.size >= 0 and self.trial.ok else math.inf


class SchemeSearch:
    """The search for one problem. If `dt` is given, every run takes it."""

    def __init__(self, trials: Trials, first: Scheme, dt: float | None, rtol: float) -> None:
        self._trials, self._dt, self._rtol = trials, dt, rtol
        self._peaks = Peaks(trials, first)

    def best(self, schemes: Sequence[Scheme]) -> Assessed:
        """The first of `schemes` that can be refined to the tolerance, or else the nearest."""
        rivals = [self._cheaply_improved(self.assessed(schemes[0]))]
        others = list(schemes[1:])
        if not rivals[0].trial.ok:
            if not rivals[0].trial.status & _MAY_BE_THE_METHOD:
                return rivals[0]
            # A step past zero may show only as the root or logarithm of a negative number.
            if self._trials.model.environment and rivals[0].trial.status == Status.NON_FINITE:
                others = [ImplicitEnvironment(schemes[0])]
        for scheme in others:
            if not self._suffices(rivals[-1]) and (other := self._attempted(scheme)):
                rivals.append(self._cheaply_improved(other))
        if not self._suffices(rivals[-1]) and (other := self._by_whole_cells(schemes, rivals)):
            rivals.append(self._improved(other, _CHEAP))
        return self._improved(min(rivals, key=lambda each: each.rank), MOST_WORK)

    def assessed(self, scheme: Scheme, *, final: bool = False) -> Assessed:
        """A run of `scheme`. Unless it is `final`, a poor grid does not get its step settled."""
        trials, rtol, longest = self._trials, self._rtol, self._peaks.longest_step
        if self._dt is not None:
            return self._with_grid_error(self._with_given_step(scheme, self._dt))
        roughly = trials.has_axes and not final and is_on_grid(scheme)
        first = settled(trials, scheme, rtol, longest, roughly=roughly)
        found = self._with_grid_error(first)
        if not roughly or found.grid.size > rtol:
            return found
        last = shortened(trials, first, rtol, longest)
        return found if last.trial is first.trial else self._with_grid_error(last)

    def _with_grid_error(self, estimate: StepEstimate) -> Assessed:
        trial, step = estimate[:2]
        if not trial.ok or not self._trials.has_axes:
            return Assessed(trial, step, Difference(0.0))
        try:
            change = difference(self._half_as_fine(trial), trial)
        except ModelError:  # The grid is already as coarse as this model or scheme allows.
            change = Difference(math.nan)
        grid = max(change.scaled(1 / _FIRST_GAIN), unresolved_peak(trial, self._peaks))
        if estimate.is_erratic and step.size < _MOST_NOISE * self._rtol:
            grid = max(grid, step)  # The two grids may have agreed by chance.
        return Assessed(trial, step, grid, change.size)

    def _half_as_fine(self, trial: Trial) -> Trial:
        trials, (scheme, dt, _) = self._trials, trial
        if trials.can_thin(scheme):
            return trials.run(scheme, dt, thinned=True)
        return trials.run(coarsened(scheme), dt, brief=work(trials, scheme, dt) < _CHEAP)

    def _with_given_step(self, scheme: Scheme, dt: float) -> StepEstimate:
        """The run with the user's step. Only its environment may be stepped in another way."""
        trials, trial = self._trials, None
        if not np.all(trials.checks(scheme).relaxation * min(dt, np.ptp(trials.times)) > 2):
            trials.require_stable(scheme, dt)
            trial = trials.run(scheme, dt)
        if trial is None or (trial.status & Status.STIFF and trials.model.environment):
            trials.require_stable(ImplicitEnvironment(scheme), dt)
            trial = trials.run(ImplicitEnvironment(scheme), dt)
        if not trial.ok or trials.only_pulses or len(trials.times) == 1:
            return StepEstimate(trial, Difference(0.0))
        change = difference(trial, trials.run(trial.scheme, halved(trials, dt)))
        return StepEstimate(trial, change.scaled(4 / 3))

    def _suffices(self, found: Assessed) -> bool:
        """Whether the error is within `rtol`, or owes little to anything that can be chosen."""
        given = self._dt is not None and found.trial.ok
        return found.rank <= self._rtol or (given and found.grid.size <= self._rtol / 2)

    def _attempted(self, scheme: Scheme) -> Assessed | None:
        """`assessed`, or None if the scheme cannot start or would take too long."""
        try:
            checks = self._trials.checks(scheme)
            if any(np.all(applies) for applies in checks.faults.values()):
                return None
            dt = self._dt or first_guess(checks.without_environment, self._trials.knots, False)
            return self.assessed(scheme) if is_affordable(self._trials, scheme, dt / 2) else None
        except (ModelError, SolverError):
            return None

    def _by_whole_cells(self, schemes: Sequence[Scheme], rivals: list[Assessed]) -> Assessed | None:
        """A run that keeps fronts sharp. Grid and step go together, so their error is one."""
        trials, longest = self._trials, self._peaks.longest_step
        grid = next((each for each in schemes if isinstance(each, FiniteVolume)), None)
        if grid is None or self._dt is not None or trials.only_pulses:
            return None
        found = (
            None if isinstance(longest, VaryingStep) else whole_cell_steps(trials, grid, longest)
        )
        if found is None:
            return None
        grid, dt = found
        stiff = any(isinstance(each.trial.scheme, ImplicitEnvironment) for each in rivals)
        scheme = ImplicitEnvironment(grid) if stiff else grid
        if not is_affordable(trials, scheme.refined(), dt / 2, _CHEAP):
            return None
        coarse = trials.run(scheme, dt, brief=True)
        # It fails if a speed has risen since the start, or a break has narrowed a cell.
        if not coarse.ok or coarse.status & TOO_LONG:
            return None
        fine = trials.run(scheme.refined(), halved(trials, dt))
        change = difference(coarse, fine)
        error = max(change.scaled(1 / _FIRST_GAIN), unresolved_peak(fine, self._peaks))
        return Assessed(fine, Difference(0.0), error, change.size)

    def _cheaply_improved(self, best: Assessed) -> Assessed:
        if best.trial.ok or best.trial.status & TOO_LONG:
            best = self._respaced(best)
        return self._improved(best, _CHEAP)

    def _improved(self, best: Assessed, budget: float) -> Assessed:
        while self._trials.has_axes and best.trial.ok and not self._suffices(best):
            wanted = best.grid.size > self._rtol / 2 and (budget <= _CHEAP or self._in_reach(best))
            finer = self._refined(best, budget) if wanted else None
            if finer is None:
                return self._with_settled_step(best) if best.step > best.grid.scaled(0.5) else best
            best = finer
        return best

    def _in_reach(self, best: Assessed) -> bool:
        """Whether the longest run allowed would come near the tolerance, at the order seen."""
        if not best.grid.size < math.inf or not best.change > 0:
            return True
        assumed = math.isclose(best.change, _FIRST_GAIN * best.grid.size)
        gain = 4 if assumed else 1 + best.change / best.grid.size
        doublings = math.log(best.grid.size / self._rtol) / math.log(max(gain, 1.1)) - 1
        finer = self._finer(best, min(max(math.ceil(doublings), 1), 8))
        return doublings < 8 and is_affordable(self._trials, *finer)

    def _with_settled_step(self, best: Assessed) -> Assessed:
        if self._dt is not None or not is_affordable(
            self._trials, best.trial.scheme, best.trial.dt / 2
        ):
            return best
        start = StepEstimate(best.trial, best.step)
        found = shortened(self._trials, start, self._rtol, self._peaks.longest_step)
        if not found.trial.ok:
            return best
        best = best._replace(trial=found.trial, step=found.error)
        if self._suffices(best) or found.error.size > self._rtol / 3:
            return best
        # The grids were compared at different steps, which may have made all of the difference.
        return min(best, self._with_grid_error(found), key=lambda each: each.rank)

    def _respaced(self, best: Assessed) -> Assessed:
        """The best of the grids that have as many cells, placed where they are needed."""
        tried = {for_populations(best.trial.scheme)}
        for _ in range(_MOST_RESPACINGS):
            doublings = self._doublings(best)
            cheap = doublings < _MOST_DOUBLINGS and self._work(best, doublings) <= _CHEAP
            if best.trial.ok and (self._suffices(best) or cheap):
                break
            scheme = next((s for s in respaced(best.trial, self._peaks) if s not in tried), None)
            if scheme is None:
                break
            tried.add(scheme)
            other = self._attempted(scheme)
            # While both are far off, the estimates say little, and the closer fit is the better.
            if other and (other.rank < best.rank or 0.1 < best.rank <= other.rank < math.inf):
                best = other
        return best

    def _doublings(self, best: Assessed) -> int:
        """How many are likely to be enough. The first estimate is twice a second-order error."""
        excess = min(np.nan_to_num(best.grid.size / self._rtol, nan=np.inf), 1e9)
        return max(math.ceil(math.log2(max(excess, 1) / 1.2) / 2), 1)

    def _work(self, best: Assessed, doublings: int) -> float:
        scheme, dt = self._finer(best, doublings)
        return work(self._trials, scheme, dt)

    def _finer(self, best: Assessed, doublings: int) -> tuple[Scheme, float]:
        """The step shrinks with the cells where its error or the Courant limit calls for that."""
        trials, (scheme, dt, _) = self._trials, best.trial
        stable = first_guess(trials.checks(scheme).without_environment, trials.knots, False)
        on_grid, step_error = is_on_grid(scheme), best.step.size
        for _ in range(doublings):
            scheme, stable = scheme.refined(), stable / 2
            if self._dt is None and (not on_grid or dt > stable or step_error > self._rtol / 4):
                dt, step_error = halved(trials, dt), step_error / 4
        return scheme, dt

    def _refined(self, best: Assessed, budget: float) -> Assessed | None:
        """A run on a finer grid, or None if there is none within the budget."""
        trials, coarse = self._trials, best.trial
        doublings = min(self._doublings(best), _MOST_DOUBLINGS)
        while doublings and not is_affordable(trials, *self._finer(best, doublings), budget):
            doublings -= 1
        if not doublings:
            return None
        scheme, dt = self._finer(best, doublings)
        try:
            fine = trials.run(scheme, dt)
            while self._dt is None and fine.status & TOO_LONG:
                if not is_affordable(trials, scheme, dt := halved(trials, dt)):
                    return None
                fine = trials.run(scheme, dt)
        except SolverError:  # It is past a limit on memory.
            return None
        change = difference(coarse, fine)
        if not change.size < math.inf:
            return None
        step = best.step
        if self._dt is None:
            # Only first order is taken for granted.
            step = step.scaled(float(dt) / float(coarse.dt)) if step.size < math.inf else change
        grid, halfway = extrapolated(change, best.change, min(scheme.order, 2), 1, 2**doublings)
        return Assessed(fine, step, max(grid, unresolved_peak(fine, self._peaks)), halfway)
