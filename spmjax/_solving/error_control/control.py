"""Chooses whatever of scheme and step was left out, so that the error stays below `rtol`.

The step is settled first. A run on a grid half as fine then shows the grid's error. If that is too
large, other spacings and schemes are tried, and the best is refined along with its step.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spmjax._errors import ModelError, SolverError, warn
from spmjax._results.status import TOO_LONG, Status
from spmjax._schemes.base import Scheme
from spmjax._schemes.choice import checked_scheme, suitable_schemes
from spmjax._schemes.environment import ImplicitEnvironment, for_populations, is_stochastic
from spmjax._solving.error_control.differences import Difference, difference
from spmjax._solving.error_control.peaks import Peaks
from spmjax._solving.error_control.spacing import coarsened, respaced, unresolved_peak
from spmjax._solving.error_control.step_size import (
    Estimate,
    extrapolated,
    first_guess,
    halved,
    is_affordable,
    settled,
)
from spmjax._solving.limits import cells_of, require_an_end
from spmjax._solving.trials import Trial, Trials

_UNKNOWN = Difference(math.nan)
_MOST_RESPACINGS = 5
# With an error above this many times `rtol`, one doubling of the grid would not be enough.
_FAR = 3


def checked_tolerance(rtol: float) -> float:
    if not isinstance(rtol, float | int | np.number) or not 0 < rtol < 1:
        raise SolverError(f"rtol must be a number between 0 and 1, such as 1e-3, not {rtol!r}.")
    return float(rtol)


class Choice(NamedTuple):
    """How to run a model.

    Attributes:
        error: The error that is expected; NaN if no estimate was made.
        trial: The run itself, if the choice has made it.
    """

    scheme: Scheme
    dt: float
    error: float = math.nan
    trial: Trial | None = None


def choose(trials: Trials, scheme: Scheme | None, dt: float | None, rtol: float) -> Choice:
    """Checks the start and fills in `scheme` and `dt`, with a warning if `rtol` is out of reach."""
    first = checked_scheme(trials.model, scheme, trials.reads)
    trials.require_start(first, dt if scheme else None)
    if scheme is not None and dt is not None:
        return Choice(scheme, dt)
    if is_stochastic(first):
        return Choice(first, _stochastic_step(trials, first, rtol))
    search = _Search(trials, first, dt, rtol)
    found = search.assessed(first) if scheme else search.best(first)
    if not found.trial.ok:
        return Choice(found.trial.scheme, found.trial.dt, math.nan, found.trial)
    if scheme is None and found.grid.size > rtol / 2 and found.error.size > rtol:
        _warn_of_grid(found, dt, rtol)
    elif dt is None and (found.step if scheme else found.error).size > rtol:
        _warn_of_step(trials, found, rtol)
    return Choice(found.trial.scheme, found.trial.dt, found.error.size, found.trial)


def _as_given(trials: Trials, scheme: Scheme, dt: float) -> Trial:
    trials.require_stable(scheme, dt)
    return trials.run(scheme, dt)


def _stochastic_step(trials: Trials, scheme: Scheme, rtol: float) -> float:
    """From the model's deterministic run where there is one, scaled to the second order."""
    checks, span = trials.checks(scheme), trials.times[-1] - trials.times[0]
    dt = first_guess(checks, trials.knots, trials.reads.reads_time)
    dt = min(dt, np.nanmin(checks.accurate_step))
    require_an_end(trials.times, dt)
    others = suitable_schemes(trials.model, trials.reads)
    if not others or trials.start is not None:
        return float(min(dt, span / 256 or dt))
    trials = trials.deterministic()
    trial = settled(trials, others[0], rtol, Peaks(trials, others[0]).longest_step).trial
    if isinstance(trial.scheme, ImplicitEnvironment) or not trial.ok:
        return float(min(dt, span / 256 or dt))
    return trial.dt * min(rtol ** (1 / 2 - 1 / trial.scheme.order), dt / float(trial.dt))


@dataclasses.dataclass(frozen=True)
class _Assessed:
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
        return self.error.size if self.error.size >= 0 and self.trial.ok else math.inf


class _Search:
    def __init__(self, trials: Trials, first: Scheme, dt: float | None, rtol: float) -> None:
        self._trials, self._dt, self._rtol = trials, dt, rtol
        self._peaks = Peaks(trials, first)

    def best(self, first: Scheme) -> _Assessed:
        best = self.assessed(first)
        if not best.trial.ok and not best.trial.status & TOO_LONG:
            return best
        best = self._refined(self._respaced(best))
        for scheme in self._alternatives(first):
            if self._suffices(best):
                break
            other = self._attempted(scheme)
            other = other and self._refined(self._respaced(other))
            best = other if other and other.rank < best.rank else best
        return best

    def assessed(self, scheme: Scheme) -> _Assessed:
        trials = self._trials
        trial, step = (
            settled(trials, scheme, self._rtol, self._peaks.longest_step)
            if self._dt is None
            else self._given(scheme)
        )
        if not trial.ok or not trials.has_axes:
            return _Assessed(trial, step, Difference(0.0))
        try:
            change = difference(trials.run(coarsened(trial.scheme), trial.dt), trial)
        except ModelError:  # The grid is already as coarse as this model or scheme allows.
            change = _UNKNOWN
        return _Assessed(trial, step, self._at_least_unresolved(trial, change), change.size)

    def _at_least_unresolved(self, trial: Trial, error: Difference) -> Difference:
        """Two grids agree if both miss a peak, so a missed one counts as an error by itself."""
        return max(error, unresolved_peak(trial, self._peaks))

    def _given(self, scheme: Scheme) -> Estimate:
        """The run with the user's step. Only its environment may be stepped in another way."""
        trials, dt = self._trials, self._dt
        assert dt is not None
        stiff = np.all(trials.checks(scheme).relaxation * min(dt, np.ptp(trials.times)) > 2)
        trial = None if stiff else _as_given(trials, scheme, dt)
        if trial is None or (trial.status & Status.STIFF and trials.model.environment):
            trial = _as_given(trials, ImplicitEnvironment(scheme), dt)
        if not trial.ok or trials.only_pulses or len(trials.times) == 1:
            return Estimate(trial, Difference(0.0))
        change = difference(trial, trials.run(trial.scheme, halved(trials, dt)))
        return Estimate(trial, change.scaled(4 / 3))

    def _suffices(self, found: _Assessed) -> bool:
        """Whether the error is within `rtol`, or owes little to anything that can be chosen."""
        return found.rank <= self._rtol or (
            found.trial.ok and self._dt is not None and found.grid.size <= self._rtol / 2
        )

    def _attempted(self, scheme: Scheme) -> _Assessed | None:
        """`assessed`, or None if the scheme cannot start or would take too long."""
        try:
            checks = self._trials.checks(scheme)
            if any(np.all(applies) for applies in checks.faults.values()):
                return None
            dt = self._dt or first_guess(checks._replace(relaxation=0), self._trials.knots, False)
            return self.assessed(scheme) if is_affordable(self._trials, scheme, dt / 2) else None
        except (ModelError, SolverError):
            return None

    def _alternatives(self, first: Scheme) -> Iterator[Scheme]:
        if self._trials.has_axes:
            yield from (
                s for s in suitable_schemes(self._trials.model, self._trials.reads) if s != first
            )

    def _respaced(self, best: _Assessed) -> _Assessed:
        """The best of the grids that have as many cells, placed where they are needed."""
        tried = {for_populations(best.trial.scheme)}
        for _ in range(_MOST_RESPACINGS):
            if best.grid.size <= _FAR * self._rtol and best.trial.ok:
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

    def _refined(self, best: _Assessed) -> _Assessed:
        """Doubles the grid, and halves the step with it if that is free, until the error is met."""
        trials = self._trials
        while trials.has_axes and not self._suffices(best) and best.trial.ok:
            coarse = best.trial
            scheme, dt = coarse.scheme.refined(), self._dt or halved(trials, coarse.dt)
            growth = cells_of(trials.model, scheme) / cells_of(trials.model, coarse.scheme)
            if not is_affordable(trials, coarse.scheme, dt, growth):
                break
            try:
                fine = trials.run(scheme, dt)
                while self._dt is None and fine.status & TOO_LONG:
                    dt = halved(trials, dt)
                    if not is_affordable(trials, scheme, dt):
                        break
                    fine = trials.run(scheme, dt)
            except SolverError:  # It is past a limit on memory.
                break
            change = difference(coarse, fine)
            if not change.size < math.inf:
                break
            # The change holds that of the step too, unless the step was given.
            previous = best.change + (0 if self._dt else 3 * best.step.size)
            grid = extrapolated(change, previous, min(scheme.order, 2), 1)
            grid = self._at_least_unresolved(fine, grid)
            best = _Assessed(fine, best.step if self._dt else Difference(0.0), grid, change.size)
        return best


def _warn_of_grid(found: _Assessed, dt: float | None, rtol: float) -> None:
    remedy = (
        f"A finer grid would take long; to run one, pass scheme={found.trial.scheme.refined()!r}"
    )
    if "edges>" in remedy:
        remedy = "A finer grid would take long; to run one, pass scheme=solution.scheme.refined()"
    if dt is not None:
        remedy = "The given dt may rule out a finer grid; leave it out"
    warn(
        f"{_shortfall(found, rtol)} The cause is the grid of {found.trial.scheme!r}, which does not "
        f"resolve this model. {remedy}, or accept the error with a larger rtol."
    )


def _warn_of_step(trials: Trials, found: _Assessed, rtol: float) -> None:
    warn(
        f"{_shortfall(found, rtol)} The cause is the step: with {trials.steps(found.trial.dt):.0f} "
        "steps the result still depends on it. The model may be chaotic, or have a rate that jumps "
        "with the environment. Use a shorter run, or accept the error with a larger rtol."
    )


def _shortfall(found: _Assessed, rtol: float) -> str:
    if not found.error.size < math.inf:
        return f"The error could not be brought below rtol = {rtol:g}, or even estimated."
    size, quantity = found.error
    return f"The error is about {size:.1e} in {quantity}, above rtol = {rtol:g}."
