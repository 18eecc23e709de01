"""Fills in whatever of scheme and step was left out, and says so if `rtol` is out of reach."""

from __future__ import annotations

import dataclasses
import math

import jax
import numpy as np

from spmjax._checks import checked_count
from spmjax._errors import ModelError, SolverError
from spmjax._language.parameters import Params
from spmjax._language.system import System
from spmjax._schemes.base import Scheme, features
from spmjax._schemes.choice import checked_scheme, generous, suitable_schemes
from spmjax._schemes.environment import ImplicitEnvironment, for_populations, is_stochastic
from spmjax._solving.adaptive.control import Estimates
from spmjax._solving.defaults.aggregates import suited_to_aggregates
from spmjax._solving.defaults.precision import USE_FLOAT64, rounding_error
from spmjax._solving.defaults.search import USUAL_STEPS, require_an_end_of, searched
from spmjax._solving.defaults.truncation import truncated_grid, widened
from spmjax._solving.initial_checks import InitialChecks
from spmjax._solving.job import Finished, Job
from spmjax._solving.limits import require_an_end
from spmjax._solving.plans import Method
from spmjax._solving.refine import checked_tolerance, refine
from spmjax._solving.schedule import checked_step
from spmjax._tracing import is_traced


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asked for. None leaves the choice to spmjax."""

    scheme: Scheme | None
    dt: float | None
    rtol: float
    max_steps: int | None = None

    @classmethod
    def checked(
        cls, job: Job, scheme: Scheme | None, dt: float | None, rtol: float, max_steps: int | None
    ) -> Request:
        return cls(
            None if scheme is None else checked_scheme(job.model, scheme, job.reads),
            None if dt is None else checked_step(dt),
            checked_tolerance(rtol),
            None if max_steps is None else checked_count("max_steps", max_steps, 64),
        )

    def method(self, scheme: Scheme, *, is_final: bool) -> Method:
        """What to try first. Given `dt`, a program that cannot be refined estimates nothing."""
        estimates: Estimates = "nothing" if self.dt is not None and is_final else "grid"
        method = Method(scheme, self.dt, self.rtol, estimates, self.max_steps, self.max_steps)
        if method.adapts and not is_final:
            method = method._replace(max_steps=self.max_steps or USUAL_STEPS)
        return method._replace(is_final=is_final, grid_is_free=self.scheme is None)

    @property
    def whole(self) -> Method | None:
        """The method, if nothing was left out."""
        return self.method(self.scheme, is_final=True) if self.scheme and self.dt else None

    def with_room(self, method: Method, steps: float) -> Method:
        """With a capacity of several times `steps`. Its values are few, as each is compiled."""
        needed = max(8 ** max(math.ceil(math.log(4 * steps + 1, 8)), 5), method.capacity or 0)
        return method._replace(capacity=self.max_steps or needed) if method.adapts else method


def default_schemes(job: Job) -> list[Scheme]:
    """The schemes to try, best first."""
    schemes, system = (
        suitable_schemes(job.model, job.reads),
        System(job.model, job.params, job.start),
    )
    if not schemes and (grid := truncated_grid(system, job.times)):
        schemes = [grid]
    schemes = schemes or [checked_scheme(job.model, None, job.reads)]
    return [suited_to_aggregates(each, system, job.times) for each in schemes]


def traced_scheme(job: Job) -> Scheme:
    """The one scheme of a run whose numbers are traced, from those of them that are known."""
    is_bounded = bool(suitable_schemes(job.model, job.reads))
    if is_bounded and "Aggregation" not in features(job.model):
        return generous(job.model, checked_scheme(job.model, None, job.reads))
    # With 1 for what is traced, a density keeps its shape if only its height is a parameter.
    known = lambda leaf: np.ones(leaf.shape, leaf.dtype) if is_traced(leaf) else leaf
    is_usable = job.start and not job.start.is_ensemble and not is_traced(job.start)
    with jax.ensure_compile_time_eval():
        params, times = jax.tree.map(known, (job.params, job.times))
        start = job.start if is_usable else None
        [grid] = default_schemes(Job(job.model, params, times, start=start))
    # It cannot be mended later, so it is nearly geometric from a 24th to 10 times the known range.
    return generous(job.model, grid if is_bounded else widened(job.model, grid, 10, 24))


def best_run(job: Job, request: Request, first: Scheme | None = None) -> Finished:
    """The run that meets the tolerance, or comes nearest. The search may begin at `first`."""
    if request.whole:
        return job.run(request.whole)
    _ = job.initial_totals  # It raises for a density that has none, before anything is compiled.
    if request.scheme is not None and is_stochastic(request.scheme):
        return job.run(stochastic_method(job, request.scheme, request.rtol))
    schemes = [request.scheme] if request.scheme else default_schemes(job)
    if first is not None:
        kinds = [type(each) for each in schemes]
        kind = type(for_populations(first))
        schemes = [first, *schemes[kinds.index(kind) + 1 :]] if kind in kinds else [first]
    method = request.method(schemes[0], is_final=False)
    search, runs, refusals = searched(job, method, schemes[1:]), [], []

    def attempt(tried: Method) -> Finished | None:
        try:
            runs.append(job.run(tried))
        except (ModelError, SolverError) as refusal:
            is_step = isinstance(refusal, SolverError) and tried.dt and job.model.environment
            if tried == method and not is_step:  # An implicit environment may allow that step.
                raise
            refusals.append(refusal)
            return None
        return runs[-1]

    def finer(_: Method, run: Finished | None) -> Method | None:
        try:
            return search.send(run)
        except StopIteration:
            return None

    error = lambda run: run.error if run else math.inf
    if not (best := refine(attempt, next(search), finer, request.rtol, error)):
        raise refusals[0]
    # The first failure tells most of the model, and least of a scheme.
    best = best if best.solution.ok else runs[0]
    if request.max_steps is None:
        require_an_end_of(job, best)
    return best


def judged(job: Job, run: Finished, given: Params) -> tuple[float, str | None]:
    """The error that `run` has from rounding and from its start, and a warning if one is due.

    `given` are the parameters before they were rounded to the precision of the run.
    """
    if not (run.causes and run.diagnosis and run.checks and run.solution.ok):
        return 0.0, None
    rtol, found = run.method.rtol, run.diagnosis
    rounding = rounding_error(job, run, given, suspect=run.error > rtol)
    start, name = initial_error(job, run.checks)
    errors = {k: float(v) for k, v in run.causes.items()} | {"rounding": rounding, "start": start}
    if (error := max(errors.values())) <= rtol:
        return max(rounding, start), None
    # Rounding also shows as a grid or a step that never settles, and the step in the grid.
    weights = {"rounding": 10, "step": 2}
    cause = max(errors, key=lambda name: errors[name] * weights.get(name, 1))
    step, grid = (f" in {found.quantities[k]}" for k in found.worst)
    where = {"step": step, "grid": grid, "start": f" in {name}"}.get(cause, "")
    shortfall = f"The error is about {error:.1e}{where}, above rtol = {rtol:g}."
    if error == math.inf:
        shortfall = f"The error could not be brought below rtol = {rtol:g}, or even estimated."
    return max(rounding, start), f"{shortfall} {_explained(cause, run)}"


def initial_error(job: Job, checks: InitialChecks) -> tuple[float, str]:
    """How far the scheme's initial totals are off, and which is most."""
    errors = (
        (abs(float(checks.totals[name]) / total - 1), f"the initial total of {name!r}")
        for name, total in job.initial_totals.items()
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
    if not (smooth and smooth.diagnosis and smooth.solution.ok and smooth.steps):
        return Method(scheme, min(dt, span / 256 or dt))
    # Random steps cannot be rejected, so all are as short as the shortest, within reason.
    step = max(float(smooth.diagnosis.extremes[0]), span / smooth.steps / 16)
    # Only feedback and forcing are of second order, and a step far below the pace of individuals
    # resolves them. A grid's step is set by its cells, which individuals do not have.
    coupled = job.reads.feedbacks or job.reads.reads_time or job.model.environment
    enough, order = 4 * rtol**0.5 * dt / step if coupled else math.inf, smooth.method.scheme.order
    factor = min(max(enough, rtol ** (1 / 2 - 1 / order)), 1 if order > 2 else 4)
    return Method(scheme, min(step * factor, dt))


def _explained(cause: str, run: Finished) -> str:
    if cause == "rounding":
        return f"The cause is rounding in float32. {USE_FLOAT64}."
    if cause == "start":
        return (
            "The cause is the initial density, which has a feature that the scheme does not "
            "resolve. Put breaks around it, or give those individuals as Points."
        )
    if cause == "step":
        memory = " If the past is too intricate for the memory of Delay {!r}, raise that."
        return (
            f"The cause is the step: with {run.steps:.0f} steps the result still depends "
            "on it. The model may be chaotic, or have a rate that jumps with the environment. Use "
            "a shorter run, or accept the error with a larger rtol."
        ) + "".join(map(memory.format, run.solution._past))
    remedy = "A finer one would take long; to run it, pass scheme=solution.scheme.refined()"
    if not run.method.step_is_free:
        remedy = "The given dt may rule out a finer one; leave dt out"
    return (
        f"The cause is the grid of {run.method.scheme!r}, which does not resolve this model. "
        f"{remedy}, or accept the error with a larger rtol."
    )
