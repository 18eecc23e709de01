"""Fills in whatever of scheme and step was left out, and says so if `rtol` is out of reach."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from spmjax._errors import ModelError, SolverError
from spmjax._language.model import is_zero
from spmjax._language.parameters import Params
from spmjax._language.rates import Points
from spmjax._language.system import System
from spmjax._results.status import Status
from spmjax._schemes.base import Scheme
from spmjax._schemes.choice import checked_scheme, suitable_schemes
from spmjax._schemes.environment import ImplicitEnvironment, for_populations, is_stochastic
from spmjax._schemes.initial.reference import initial_reference
from spmjax._solving.adaptive.control import Estimates
from spmjax._solving.defaults.precision import USE_FLOAT64, rounding_error
from spmjax._solving.defaults.search import USUAL_STEPS, Attempt, searched
from spmjax._solving.defaults.truncation import truncated_grid
from spmjax._solving.initial_checks import InitialChecks
from spmjax._solving.job import Finished, Job
from spmjax._solving.limits import require_an_end
from spmjax._solving.plans import Method
from spmjax._solving.refine import refine


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asked for. None leaves the choice to spmjax."""

    scheme: Scheme | None
    dt: float | None
    rtol: float
    max_steps: int | None = None

    def method(self, scheme: Scheme, *, is_final: bool) -> Method:
        """What to try first. Given `dt`, a program that cannot be refined estimates nothing."""
        lean = self.dt is not None and (self.scheme is not None or is_final)
        estimates: Estimates = "nothing" if lean else "grid"
        method = Method(scheme, self.dt, self.rtol, estimates, self.max_steps, self.max_steps)
        if method.adapts and not is_final:
            method = method._replace(max_steps=self.max_steps or USUAL_STEPS)
        return method._replace(is_final=is_final, grid_is_free=self.scheme is None)


def default_schemes(job: Job) -> list[Scheme]:
    """The schemes to try, best first."""
    schemes = suitable_schemes(job.model, job.reads)
    if not schemes and (
        grid := truncated_grid(System(job.model, job.params, job.start), job.times)
    ):
        return [grid]
    return schemes or [checked_scheme(job.model, None, job.reads)]


def best_run(job: Job, request: Request, first: Scheme | None = None) -> Finished:
    """The run that meets the tolerance, or comes nearest. The search may begin at `first`."""
    if request.scheme is not None and request.dt is not None:
        return job.run(request.method(request.scheme, is_final=True))
    if request.scheme is not None and is_stochastic(request.scheme):
        return job.run(stochastic_method(job, request.scheme, request.rtol))
    schemes = [request.scheme] if request.scheme else default_schemes(job)
    if first is not None:
        kinds = [type(each) for each in schemes]
        kind = type(for_populations(first))
        schemes = [first, *schemes[kinds.index(kind) + 1 :]] if kind in kinds else [first]
    method = request.method(schemes[0], is_final=False)
    search, refusals = searched(job, method, None if request.scheme else schemes[1:]), []

    def attempt(tried: Method) -> Attempt:
        try:
            run = job.run(tried)
        except (ModelError, SolverError) as refusal:
            is_step = isinstance(refusal, SolverError) and tried.dt and job.model.environment
            if tried == method and not is_step:  # An implicit environment may allow that step.
                raise
            refusals.append(refusal)
            return Attempt(tried, None, math.nan)
        return Attempt(tried, run, max(free_errors(run, request).values()))

    def finer(_: Method, found: Attempt) -> Method | None:
        attempts.append(found)
        try:
            return search.send(found)
        except StopIteration:
            return None

    attempts: list[Attempt] = []
    best = refine(attempt, next(search), finer, request.rtol)
    if math.isnan(best.error):  # The first failure tells most of the model, and least of a scheme.
        best = next((each for each in attempts if each.run), best)
    if best.run is None:
        raise refusals[0]
    if best.status & Status.STEPS and request.max_steps is None:
        require_an_end(job.times, best.longest_step)
    return best.run


def free_errors(run: Finished, request: Request) -> dict[str, float]:
    """The errors of what was left open, by cause. That of the user's own choice is no failing."""
    assert run.errors is not None and run.diagnosis is not None
    if not run.solution.ok:
        return {"step": math.nan}
    errors = {"step": float(run.diagnosis.step)} if request.dt is None else {}
    if request.scheme is None:
        errors["grid"] = math.inf if np.isnan(run.diagnosis.grid) else float(run.diagnosis.grid)
    return errors


def judged(job: Job, request: Request, run: Finished, given: Params) -> tuple[float, str | None]:
    """The error that `run` has from rounding and from its start, and a warning if one is due.

    `given` are the parameters before they were rounded to the precision of the run.
    """
    if run.errors is None or run.method.estimates != "grid" or not run.solution.ok:
        return 0.0, None
    rtol, errors = request.rtol, free_errors(run, request)
    rounding = rounding_error(job, run, given, suspect=max(errors.values()) > rtol)
    start, name = initial_error(job, run.checks)
    errors |= {"rounding": rounding, "start": start}
    if max(errors.values()) <= rtol:
        return max(rounding, start), None
    # Rounding also shows as a grid or a step that never settles, and the step in the grid.
    weights = {"rounding": 10, "step": 2}
    cause = max(errors, key=lambda name: errors[name] * weights.get(name, 1))
    parts = {"step": run.errors.step, "grid": run.errors.grid}.get(cause, {name: start})
    where = (
        ""
        if cause == "rounding"
        else f" in {max(parts, key=lambda k: parts[k], default='the grid')}"
    )
    shortfall = f"The error is about {max(errors.values()):.1e}{where}, above rtol = {rtol:g}."
    if not max(errors.values()) < math.inf:
        shortfall = f"The error could not be brought below rtol = {rtol:g}, or even estimated."
    return max(rounding, start), f"{shortfall} {_explained(cause, run, request)}"


def initial_totals(job: Job) -> dict[str, float]:
    """The total of each initial density, by a quadrature that owes nothing to the grids."""
    system, totals = System(job.model, job.params), {}
    for name, population in job.model.populations.items() if job.start is None else ():
        density = population.initial
        if population.axes and not isinstance(density, Points) and not is_zero(density):
            reference = initial_reference(system, name, job.times[0])
            if reference.error > 0.05 * abs(reference.total):
                raise ModelError(
                    f"The initial density of {name!r} has no finite total. Let it fall off "
                    "along an unbounded axis, and keep a pole such as 1 / x off the axis."
                )
            totals[name] = reference.total
    return totals


def initial_error(job: Job, checks: InitialChecks) -> tuple[float, str]:
    """How far the scheme's initial totals are off, and which is most."""
    errors = (
        (abs(float(checks.totals[name]) / total - 1), f"the initial total of {name!r}")
        for name, total in initial_totals(job).items()
        if total
    )
    return max(errors, default=(0.0, ""))


def stochastic_method(job: Job, scheme: Scheme, rtol: float) -> Method:
    """The step of the model's deterministic run where there is one, scaled to the second order.

    The environment is stepped implicitly if that run needs it.
    """
    span, smooth = float(np.ptp(job.times)), None
    if (others := suitable_schemes(job.model, job.reads)) and job.start is None:
        plain = dataclasses.replace(job, save="totals", key=None)
        smooth = best_run(plain, Request(others[0], None, rtol))
        if isinstance(smooth.method.scheme, ImplicitEnvironment):
            scheme = ImplicitEnvironment(for_populations(scheme))
    dt = float(np.fmin(job.first_step(scheme), job.opened(scheme)[1].accurate_step))
    require_an_end(job.times, dt)
    if not (smooth and smooth.diagnosis and smooth.solution.ok and smooth.diagnosis.steps):
        return Method(scheme, min(dt, span / 256 or dt))
    # Random steps cannot be rejected, so all are as short as the shortest, within reason.
    step = max(float(smooth.diagnosis.extremes[0]), span / float(smooth.diagnosis.steps) / 16)
    # Only feedback and forcing are of second order, and a step far below the pace of individuals
    # resolves them. A grid's step is set by its cells, which individuals do not have.
    coupled = job.reads.feedbacks or job.reads.reads_time or job.model.environment
    enough, order = 4 * rtol**0.5 * dt / step if coupled else math.inf, smooth.method.scheme.order
    factor = min(max(enough, rtol ** (1 / 2 - 1 / order)), 1 if order > 2 else 4)
    return Method(scheme, min(step * factor, dt))


def _explained(cause: str, run: Finished, request: Request) -> str:
    if cause == "rounding":
        return f"The cause is rounding in float32. {USE_FLOAT64}."
    if cause == "start":
        return (
            "The cause is the initial density, which has a feature that the scheme does not "
            "resolve. Put breaks around it, or give those individuals as Points."
        )
    if cause == "step" and run.diagnosis:
        return (
            f"The cause is the step: with {run.diagnosis.steps:.0f} steps the result still depends "
            "on it. The model may be chaotic, or have a rate that jumps with the environment. Use "
            "a shorter run, or accept the error with a larger rtol."
        )
    remedy = "A finer one would take long; to run it, pass scheme=solution.scheme.refined()"
    if request.dt is not None:
        remedy = "The given dt may rule out a finer one; leave dt out"
    return (
        f"The cause is the grid of {run.method.scheme!r}, which does not resolve this model. "
        f"{remedy}, or accept the error with a larger rtol."
    )
