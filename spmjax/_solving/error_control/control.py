"""Fills in whatever of scheme and step was left out, and says so if `rtol` is out of reach."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spmjax._errors import ModelError, SolverError, warn
from spmjax._language.model import is_zero
from spmjax._language.rates import Points
from spmjax._language.system import System
from spmjax._results.varying_step import shortest
from spmjax._schemes.base import Scheme
from spmjax._schemes.choice import checked_scheme, suitable_schemes
from spmjax._schemes.environment import ImplicitEnvironment, for_populations, is_stochastic
from spmjax._schemes.initial.reference import initial_reference
from spmjax._solving.error_control.differences import Difference
from spmjax._solving.error_control.peaks import Peaks
from spmjax._solving.error_control.precision import USE_FLOAT64, rounding_error
from spmjax._solving.error_control.search import Assessed, SchemeSearch
from spmjax._solving.error_control.step_size import first_guess, settled
from spmjax._solving.error_control.truncation import truncated_grid
from spmjax._solving.limits import require_an_end
from spmjax._solving.trials import Trial, Trials

# The steps of a stochastic run that has no deterministic one to go by.
_STOCHASTIC_STEPS = 256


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


def checked_tolerance(rtol: float) -> float:
    if not isinstance(rtol, float | int | np.number) or not 0 < rtol < 1:
        raise SolverError(f"rtol must be a number between 0 and 1, such as 1e-3, not {rtol!r}.")
    return float(rtol)


def choose(trials: Trials, scheme: Scheme | None, dt: float | None, rtol: float) -> Choice:
    """Checks the start and fills in `scheme` and `dt`, with a warning if `rtol` is out of reach."""
    schemes = [scheme] if scheme else _default_schemes(trials, rtol)
    trials.require_start(schemes[0], dt if scheme else None)
    if scheme is not None and dt is not None:
        return Choice(scheme, dt)
    if is_stochastic(schemes[0]):
        return _stochastic_choice(trials, schemes[0], rtol)
    totals = _initial_totals(trials)
    search = SchemeSearch(trials, schemes[0], dt, rtol)
    found = search.assessed(scheme, final=True) if scheme else search.best(schemes)
    trial = found.trial
    if not trial.ok:
        return Choice(trial.scheme, trial.dt, math.nan, trial)

    # The error of a scheme or a step that the user chose is reported, but is no reason to warn.
    parts = {"grid": found.grid} if scheme is None else {}
    parts |= {"step": found.step} if dt is None else {}
    missed = sum(part.size for part in parts.values()) > rtol
    others = {
        "rounding": rounding_error(trials, trial, rtol, missed),
        "start": _initial_error(trials, trial.scheme, totals),
    }
    parts |= others
    if missed or any(part.size > rtol for part in others.values()):
        # Rounding also shows as a grid or a step that never settles.
        cause = max(parts, key=lambda name: parts[name].size * (10 if name == "rounding" else 1))
        error = Difference(sum(part.size for part in parts.values()), parts[cause].quantity)
        warn(f"{_shortfall(error, rtol)} {_explained(cause, trials, found, dt)}")
    estimate = np.max([found.error.size, *(part.size for part in others.values())])
    return Choice(trial.scheme, trial.dt, float(estimate), trial)


def _default_schemes(trials: Trials, rtol: float) -> list[Scheme]:
    schemes = suitable_schemes(trials.model, trials.reads)
    if not schemes and (grid := truncated_grid(trials, rtol)):
        return [grid]
    return schemes or [checked_scheme(trials.model, None, trials.reads)]


def _initial_totals(trials: Trials) -> dict[str, float]:
    """For the first member, by a quadrature that owes nothing to the grids."""
    system, totals = System(trials.model, trials.members[0]), {}
    for name, population in trials.model.populations.items() if trials.start is None else ():
        if (
            population.axes
            and not isinstance(population.initial, Points)
            and not is_zero(population.initial)
        ):
            reference = initial_reference(system, name, trials.times[0])
            if reference.error > 0.05 * abs(reference.total):
                raise ModelError(
                    f"The initial density of {name!r} has no finite total. Let it fall off "
                    "along an unbounded axis, and keep a pole such as 1 / x off the axis."
                )
            totals[name] = reference.total
    return totals


def _initial_error(trials: Trials, scheme: Scheme, totals: dict[str, float]) -> Difference:
    found = trials.checks(scheme).totals
    errors = (
        Difference(abs(float(found[name][0]) / total - 1), f"the initial total of {name!r}")
        for name, total in totals.items()
        if total and np.isfinite(found[name][0])
    )
    return max(errors, default=Difference(0.0))


def _stochastic_choice(trials: Trials, scheme: Scheme, rtol: float) -> Choice:
    """The step of the model's deterministic run where there is one, scaled to the second order.

    The environment is stepped implicitly if that run needs it.
    """
    span, trial = trials.times[-1] - trials.times[0], None
    others = suitable_schemes(trials.model, trials.reads)
    if others and trials.start is None:
        smooth = trials.deterministic()
        trial = settled(smooth, others[0], rtol, Peaks(smooth, others[0]).longest_step).trial
        if isinstance(trial.scheme, ImplicitEnvironment):
            scheme = ImplicitEnvironment(for_populations(scheme))
    checks = trials.checks(scheme)
    dt = first_guess(checks, trials.knots, trials.reads.reads_time)
    dt = float(min(dt, np.nanmin(checks.accurate_step)))
    require_an_end(trials.times, dt)
    if trial is None or not trial.ok:
        return Choice(scheme, min(dt, span / _STOCHASTIC_STEPS or dt))
    # Only feedback and forcing are of second order, and a step far below the pace of individuals
    # resolves them. A grid's step is set by its cells, which individuals do not have.
    coupled = trials.reads.feedbacks or trials.reads.reads_time or trials.model.environment
    enough = 4 * rtol**0.5 * dt / float(trial.dt) if coupled else math.inf
    order = trial.scheme.order
    factor = min(max(enough, rtol ** (1 / 2 - 1 / order)), 1 if order > 2 else 4)
    return Choice(scheme, shortest(trial.dt * factor, dt))


def _shortfall(error: Difference, rtol: float) -> str:
    if not error.size < math.inf:
        return f"The error could not be brought below rtol = {rtol:g}, or even estimated."
    return f"The error is about {error.size:.1e} in {error.quantity}, above rtol = {rtol:g}."


def _explained(cause: str, trials: Trials, found: Assessed, dt: float | None) -> str:
    if cause == "rounding":
        return f"The cause is rounding in float32. {USE_FLOAT64}."
    if cause == "start":
        return (
            "The cause is the initial density, which has a feature that the scheme does not "
            "resolve. Put breaks around it, or give those individuals as Points."
        )
    if cause == "step":
        return (
            f"The cause is the step: with {trials.steps(found.trial.dt):.0f} steps the result "
            "still depends on it. The model may be chaotic, or have a rate that jumps with the "
            "environment. Use a shorter run, or accept the error with a larger rtol."
        )
    remedy = "A finer one would take long; to run it, pass scheme=solution.scheme.refined()"
    if dt is not None:
        remedy = "The given dt may rule out a finer one; leave dt out"
    return (
        f"The cause is the grid of {found.trial.scheme!r}, which does not resolve this model. "
        f"{remedy}, or accept the error with a larger rtol."
    )
