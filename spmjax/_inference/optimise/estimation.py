"""The stages of a fit: finding the best optimum, choosing the penalties, and checking the grid."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spmjax._errors import ModelError, SolverError
from spmjax._inference.batching import Task
from spmjax._inference.curvature import Curvature
from spmjax._inference.evaluation import Evaluation, evaluate, rediscretised
from spmjax._inference.goodness_of_fit import pearson
from spmjax._inference.optimise.multistart import Options, minimise, searches
from spmjax._inference.optimise.trust_region import SearchResult
from spmjax._inference.parameters.marks import Smooth
from spmjax._inference.parameters.trees import marks_in
from spmjax._inference.problem import Problem
from spmjax._results.varying_step import VaryingStep
from spmjax._schemes.base import Scheme
from spmjax._solving.defaults.choice import Request
from spmjax._solving.refine import refining

# Searches and updates of the penalties take turns. This limit stops them if they never settle.
_ROUNDS = 20


class FitEstimate(NamedTuple):
    """What the stages of a fit arrive at.

    Attributes:
        search: The best search. Its problem has the final scheme, smoothing and random sds.
        optima: How much worse than the best each search ended.
        shifts: How far, in standard errors, twice the resolution would move each coordinate.
    """

    search: SearchResult
    optima: list[float]
    shifts: np.ndarray


def estimate(problem: Problem, options: Options, rtol: float | None) -> Task[FitEstimate]:
    first = min(problem.natural_step(problem.start), options.dt or np.inf)
    # A solve of 4,000 steps is cheap, so a search may always shorten the step that far.
    problem = _allowing(replace(problem, shortest_step=problem.span / 4000), first)
    found = yield from searches(problem, options)
    if problem.span and problem.first.model.environment and any(each.failure for each in found):
        # The environment may be too stiff for equal explicit steps, as where a nutrient runs out.
        new_grid = options.refine_grid and options.dt is not None
        scheme, dt = _solver_for(problem, problem.start, options, rtol, new_grid=new_grid)
        if scheme != problem.first.scheme or isinstance(dt, VaryingStep):
            problem = replace(problem.with_scheme(scheme), first_step=dt)
            found = yield from searches(problem, options)
    best, shifts = found[0], np.full(len(problem.start), np.nan)
    optima = [_shortfall(each.evaluation, best.evaluation) for each in found if each.evaluation.ok]
    if best.failure is None and not problem.reverse_mode:
        problem = _allowing(problem, best.evaluation.dt)
        best = best._replace(evaluation=replace(best.evaluation, problem=problem))
        for stage in _with_longest_step, _with_best_variances, _with_best_smoothing:
            best = best if best.failure else (yield from stage(best, options))
        best = yield from _with_finer_records(best, options, rtol)
        best, shifts = yield from _refined(best, options, rtol)
    if best.failure is None and pearson(best.evaluation).outliers > 0.25:
        best = best._replace(failure="the model expects nobody where much of the data lies")
    return FitEstimate(best, optima, shifts)


def _allowing(problem: Problem, dt: float) -> Problem:
    """`problem` with room for a search to shorten the step `dt`, for rates 32 times as fast."""
    return replace(problem, shortest_step=min(problem.shortest_step, dt / 32))


def _shortfall(other: Evaluation, best: Evaluation) -> float:
    """How much worse another optimum is. Values differ with the step even at the same one."""
    is_same = np.all(np.abs(other.u - best.u) < 0.05 * best.scale)
    return 0.0 if is_same else other.marginal - best.marginal


def _with_longest_step(best: SearchResult, options: Options) -> Task[SearchResult]:
    """The optimum at its own step, if the way there passed faster rates and left a shorter one."""
    problem, u = best.evaluation.problem, best.evaluation.u
    dt = options.dt or problem.first_step or 0.8 * problem.natural_step(u)
    if not dt > 1.5 * best.evaluation.dt:
        return best
    found = yield from minimise((yield from evaluate(problem, u, dt)), options, best.steps)
    return best if found.failure else found


def _with_best_smoothing(best: SearchResult, options: Options) -> Task[SearchResult]:
    """Maximises the marginal likelihood of each spline's smoothing, by the Fellner-Schall update.

    With the weighted penalty S and the covariance C, it multiplies the weight by
    (rank S - tr CS) / uᵀSu. See Wood and Fasiolo (2017), Biometrics 73:1071.
    """
    marks = marks_in(best.evaluation.problem.given)
    names = [name for name, m in marks.items() if isinstance(m, Smooth) and m.smoothing is None]
    for _ in range(_ROUNDS if names else 0):
        at, problem = best.evaluation, best.evaluation.problem
        covariance, weights, settled = Curvature(at).covariance, dict(problem.smoothing), True
        for name in names:
            where = problem.unknowns.block(name)[1]
            u, penalty = at.u[where], problem.roughness[where, where]
            degrees = len(u) - 2 - np.sum(covariance[where, where] * penalty)
            roughness = u @ penalty @ u
            # They are equal at the optimum, and both vanish if a straight line is enough. The
            # factor is then 0 / 0, which is why it and the weight have limits.
            settled &= abs(degrees - roughness) < 0.05 * max(degrees, 1)
            factor = np.clip(degrees / max(roughness, 1e-12), 1 / 30, 30)
            weights[name] = float(np.clip(weights[name] * factor, 1e-4 * problem.unit_count, 1e8))
        if settled or weights == problem.smoothing:
            break
        start = replace(at, problem=replace(problem, smoothing=weights))
        found = yield from minimise(start, options, best.steps)
        if found.failure is not None:
            break
        best = found
    return best


def _with_best_variances(best: SearchResult, options: Options) -> Task[SearchResult]:
    """The first searches hold the sds of random effects at their starts. Later ones choose them."""
    if not best.evaluation.problem.random:
        return best
    return (yield from minimise(best.evaluation, options, best.steps))


def _with_finer_records(
    best: SearchResult, options: Options, rtol: float | None
) -> Task[SearchResult]:
    """Doubles the steps and nodes along individuals' paths while that moves the estimates."""
    while best.failure is None:
        at, problem = best.evaluation, best.evaluation.problem
        if all(each.refined() is each for _, each in problem.observations()):
            break
        # Values alone compile far sooner than derivatives, and mostly settle the matter. An error
        # in a cost is taken to change by at most ten times its size over a parameter's scale.
        finer = yield from rediscretised(at, problem.refined(), at.dt)
        pairs = zip(at.expected, finer.expected, strict=True)
        bound = 10 * sum(np.abs(new - old).mean() * len(old) ** 0.5 for old, new in pairs)
        if bound < 0.2 and rtol is None:
            break
        finer = yield from evaluate(finer.problem, at.u, at.dt)
        shifts = _shifts(at, at, finer)
        if finer.ok and _excess(at, finer, shifts, rtol) <= 1:
            break
        if problem.refinements == 4 or not finer.ok:
            failure = "the estimates do not settle as the records' rates are summed more finely"
            return best._replace(failure=f"{failure}, as where a rate jumps. Make it smooth")
        best = yield from minimise(finer, options, best.steps)
    return best


def _solver_for(
    problem: Problem, u: np.ndarray, options: Options, rtol: float | None, *, new_grid: bool
) -> tuple[Scheme, float | None]:
    """The scheme and step that `solve` would use at `u`, as far as they may change."""
    scheme = problem.first.scheme
    if new_grid or options.dt is None:
        request = Request(None if new_grid else scheme, options.dt, rtol or 1e-3)
        with contextlib.suppress(ModelError, SolverError):
            return problem.solver_for(u, request)
    return scheme, options.dt


class _Checked(NamedTuple):
    """An optimum beside the same point at twice the resolution.

    Attributes:
        shifts: How far, in standard errors, that would move each coordinate.
        error: The greatest move, as a multiple of what is allowed.
    """

    search: SearchResult
    finer: Evaluation
    shifts: np.ndarray
    error: float


def _refined(
    best: SearchResult, options: Options, rtol: float | None
) -> Task[tuple[SearchResult, np.ndarray]]:
    """Refines the step or the grid, whichever is to blame, while that moves the estimates."""
    problem = best.evaluation.problem
    populations = problem.first.model.populations.values()
    gridded = problem.solves and any(each.continuous for each in populations)
    halvings = 5 if options.dt is None and problem.span else 0
    doublings = 2 if options.refine_grid and gridded else 0
    may_ask_solve = bool(doublings and problem.span)
    doubled = lambda problem: problem.with_scheme(problem.first.scheme.refined())

    def attempt(search: SearchResult) -> Task[_Checked]:
        at = search.evaluation
        if not gridded:
            finer = yield from evaluate(at.problem, at.u, at.dt / 2)
        elif not (finer := (yield from rediscretised(at, doubled(at.problem), at.dt / 2))).ok:
            # The finer grid may reach faster rates.
            finer = yield from rediscretised(at, finer.problem, at.dt / 4)
        shifts = _shifts(at, at, finer)
        return _Checked(search, finer, shifts, _excess(at, finer, shifts, rtol))

    def improved(_: SearchResult, last: _Checked) -> Task[SearchResult | None]:
        nonlocal halvings, doublings, may_ask_solve
        at, problem = last.search.evaluation, last.search.evaluation.problem
        # Errors of step and grid may cancel, so a shorter step alone can make matters worse.
        start = (yield from evaluate(problem, at.u, at.dt / 2)) if halvings else at
        if _shifts(at, start, last.finer).max() < last.shifts.max() / 2:
            halvings -= 1
        elif may_ask_solve and (last.error > 16 or not doublings):
            # Two doublings cut a second-order error by only 16. `solve` can also grade the grid.
            may_ask_solve = False
            scheme, dt = _solver_for(problem, at.u, options, rtol, new_grid=True)
            scheme = scheme.refined() if scheme == problem.first.scheme else scheme
            dt = min(dt or np.inf, last.finer.dt)
            start = yield from evaluate(_allowing(problem.with_scheme(scheme), dt), at.u, dt)
        elif doublings:
            doublings -= 1
            start = yield from evaluate(doubled(problem), at.u, last.finer.dt)
        else:
            return None
        found = yield from minimise(start, options, last.search.steps)
        return None if found.failure else found

    last = yield from refining(attempt, best, improved, 1)
    return last.search, last.shifts


def _shifts(best: Evaluation, one: Evaluation, other: Evaluation) -> np.ndarray:
    """How far apart, in standard errors, a Newton step puts the optima of two discretisations."""
    if not (one.ok and other.ok):
        return np.full(len(best.u), np.nan)
    curvature = Curvature(best)
    move = np.abs(curvature.covariance @ (other.gradient - one.gradient))
    return np.where(curvature.undetermined, 0, move / curvature.errors)


def _excess(at: Evaluation, finer: Evaluation, shifts: np.ndarray, rtol: float | None) -> float:
    """The greatest move that twice the resolution would cause, as a multiple of what is allowed.

    A tolerance on the solution would be wasted on a small sample and too little for a large one.
    So the default allows a fifth of a standard error, or a move too small to be printed.
    """
    errors, unit_count = Curvature(at).errors, at.problem.unit_count
    # Data that scatter less than the likelihood allows, such as noiseless ones, get a tolerance
    # up to five times as tight.
    dispersion = max(np.nan_to_num(pearson(at).dispersion, nan=1), 0.04)
    noise = 0.2 * np.sqrt(unit_count * dispersion) * errors
    allowed = rtol * at.scale if rtol else np.fmax(noise, 3e-4 * at.scale)
    # A coarse grid may itself cause the high dispersion that has just widened the allowance. So a
    # poor fit is also refined while that lowers the cost by 1% and 10 units.
    gain = (at.cost - finer.cost) / (abs(at.cost) / 100 + 10 * unit_count)
    return float(np.nan_to_num(max(np.max(shifts * errors / allowed), gain * (dispersion > 2))))
