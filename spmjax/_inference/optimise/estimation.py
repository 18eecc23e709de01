"""The stages of a fit: finding the best optimum, choosing the smoothing, and checking the grid."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from spmjax._errors import ModelError, SolverError
from spmjax._inference.arguments import has_axes
from spmjax._inference.batching import Task
from spmjax._inference.curvature import Curvature
from spmjax._inference.evaluation import Evaluation, evaluate, reassembled, rediscretised
from spmjax._inference.goodness_of_fit import pearson
from spmjax._inference.laplace import Laplace
from spmjax._inference.optimise.multistart import Options, minimise, searches
from spmjax._inference.optimise.trust_region import SearchResult
from spmjax._inference.parameters.trees import marks_in
from spmjax._inference.problem import Problem
from spmjax._results.varying_step import VaryingStep
from spmjax._schemes.base import Scheme
from spmjax._solving.defaults.choice import Request
from spmjax._solving.refine import refining

_SMOOTHING_ROUNDS = _RANDOM_ROUNDS = 20
# A discretisation is refined while that moves an estimate by this many standard errors, unless
# the move is below a share of the estimate that nobody would print.
_NOTABLE_SHIFT, _INVISIBLE = 0.2, 3e-4
# A search may shorten the step by this factor, or until a solve takes this many steps.
_SPEED_UP, _CHEAP_STEPS = 32, 4000
# Searches that end within this share of a step scale of each other have found one optimum.
_SAME_OPTIMUM = 0.05


class FitEstimate(NamedTuple):
    """What the stages of a fit arrive at.

    Attributes:
        problem: With its final scheme, smoothing and standard deviations of random effects.
        search: The best search.
        optima: How much worse than the best each search ended.
        shifts: How far, in standard errors, twice the resolution would move each coordinate.
    """

    problem: Problem
    search: SearchResult
    optima: list[float]
    shifts: np.ndarray


def estimate(problem: Problem, options: Options) -> Task[FitEstimate]:
    first = min(problem.natural_step(problem.start), options.dt or np.inf)
    problem = problem.replace(shortest_step=min(first / _SPEED_UP, problem.span / _CHEAP_STEPS))
    found = yield from searches(problem, options)
    if problem.span and problem.first.model.environment and any(each.failure for each in found):
        # Equal explicit steps may be to blame, as where a nutrient runs out.
        scheme, dt = _solver_for(problem, problem.start, options, keep_grid=True)
        if scheme != problem.first.scheme or isinstance(dt, VaryingStep):
            problem, options = (
                problem.with_scheme(scheme),
                dataclasses.replace(options, first_step=dt),
            )
            found = yield from searches(problem, options)
    best, shifts = found[0], np.full(len(problem.start), np.nan)
    optima = [
        _shortfall(problem, each.evaluation, best.evaluation)
        for each in found
        if each.evaluation.ok
    ]
    if best.failure is None and not problem.reverse_mode:
        problem = problem.replace(
            shortest_step=min(problem.shortest_step, best.evaluation.dt / _SPEED_UP)
        )
        best = yield from _relaxed(problem, best, options)
        problem, best = yield from _smoothed(problem, best, options)
        problem, best = yield from _with_best_sds(problem, best, options)
        problem, best, shifts = yield from _resolved(problem, best, options)
    if best.failure is None and pearson(problem, best.evaluation).outliers > 0.25:
        best = best._replace(failure="the model expects nobody where much of the data lies")
    return FitEstimate(problem, best, optima, shifts)


def _shortfall(problem: Problem, current: Evaluation, best: Evaluation) -> float:
    """How much worse another optimum is. Values differ with the step even at the same one."""
    distance = np.abs(current.u - best.u) / problem.unknowns.step_scale(best.u)
    return 0.0 if distance.max() < _SAME_OPTIMUM else current.value - best.value


def _relaxed(problem: Problem, best: SearchResult, options: Options) -> Task[SearchResult]:
    """The optimum at its own step, if the way there passed faster rates and left a shorter one."""
    dt = options.dt or options.first_step or 0.8 * problem.natural_step(best.evaluation.u)
    if not dt > 1.5 * best.evaluation.dt:
        return best
    current = yield from evaluate(problem, best.evaluation.u, dt)
    found = yield from minimise(problem, current, options, best.steps)
    return best if found.failure else found


def _smoothed(
    problem: Problem, best: SearchResult, options: Options
) -> Task[tuple[Problem, SearchResult]]:
    """Maximises the marginal likelihood of the smoothing, by Fellner and Schall's update."""
    given: dict[str, Any] = marks_in(problem.given)
    chosen = [name for name in problem.smoothing if given[name].smoothing is None]
    for _ in range(_SMOOTHING_ROUNDS if chosen else 0):
        covariance, weights = (
            Curvature(problem, best.evaluation).covariance,
            dict(problem.smoothing),
        )
        settled = True
        for name in chosen:
            where = problem.unknowns.block(name)[1]
            u, penalty = best.evaluation.u[where], problem.roughness[where, where]
            wiggles = len(u) - 2 - np.sum(covariance[where, where] * penalty)
            roughness = u @ penalty @ u
            # They are equal at the optimum, and both vanish if a straight line is enough.
            settled &= abs(wiggles - roughness) < 0.05 * max(wiggles, 1)
            factor = np.clip(wiggles / max(roughness, 1e-12), 1 / 30, 30)
            weights[name] = float(np.clip(weights[name] * factor, 1e-4 * problem.unit_count, 1e8))
        if settled or weights == problem.smoothing:
            break
        changed = problem.replace(smoothing=weights)
        found = yield from minimise(
            changed, reassembled(changed, best.evaluation), options, best.steps
        )
        if found.failure is not None:
            break
        problem, best = changed, found
    return problem, best


def _with_best_sds(
    problem: Problem, best: SearchResult, options: Options
) -> Task[tuple[Problem, SearchResult]]:
    """Takes turns at choosing the standard deviations of random effects, and at searching."""
    if not problem.sd_marks:
        return problem, best
    for _ in range(_RANDOM_ROUNDS):
        laplace, sds = Laplace(problem, best.evaluation), dict[str, float]()
        for name in problem.sd_marks:
            sds[name] = laplace.best(name, sds)
        if all(abs(sd / problem.random[name].sd - 1) < 1e-3 for name, sd in sds.items()):
            return problem, best
        problem = problem.with_sds(sds)
        best = yield from minimise(
            problem, reassembled(problem, best.evaluation), options, best.steps
        )
        if best.failure is not None:
            return problem, best
    # The last rounds may only have followed the rounding of a flat likelihood.
    if abs(laplace.cost({}) - laplace.cost(sds)) < 1e-3:
        return problem, best
    return problem, best._replace(failure="the sd of a random effect did not settle")


def _solver_for(
    problem: Problem, u: np.ndarray, options: Options, *, keep_grid: bool
) -> tuple[Scheme, float | None]:
    """What `solve` would use at `u`, as far as the user left it open."""
    scheme = problem.first.scheme
    with contextlib.suppress(ModelError, SolverError):
        if options.scheme is None or options.dt is None:
            kept = scheme if options.scheme or (keep_grid and options.dt is None) else None
            return problem.solver_for(u, Request(kept, options.dt, options.rtol or 1e-3))
    return scheme, options.dt


class _Checked(NamedTuple):
    """An optimum beside the same point at twice the resolution.

    Attributes:
        shifts: How far, in standard errors, that would move each coordinate.
        error: The greatest move, as a multiple of what is allowed.
    """

    problem: Problem
    search: SearchResult
    finer: Evaluation
    shifts: np.ndarray
    error: float


def _resolved(
    problem: Problem, best: SearchResult, options: Options
) -> Task[tuple[Problem, SearchResult, np.ndarray]]:
    """Refines the step or the grid, whichever is to blame, while that moves the estimates.

    A tolerance on the solution would be wasted on a small sample and too little for a large one,
    so by default the measure here is the standard error.
    """
    gridded = has_axes(problem.first.model) and problem.solves
    refined = lambda problem: problem.with_scheme(problem.first.scheme.refined())
    halvings = 5 if options.dt is None and problem.span else 0
    doublings, may_ask = (
        (2, bool(problem.span)) if options.scheme is None and gridded else (0, False)
    )

    def attempt(setting: tuple[Problem, SearchResult]) -> Task[_Checked]:
        problem, search = setting
        current, curvature = search.evaluation, Curvature(problem, search.evaluation)
        finer = yield from _finer(refined(problem) if gridded else None, problem, current)
        shifts = _shifts(curvature, current, finer)
        return _Checked(
            problem, search, finer, shifts, _excess(problem, current, finer, curvature, options)
        )

    def improved(_: object, last: _Checked) -> Task[tuple[Problem, SearchResult] | None]:
        nonlocal halvings, doublings, may_ask
        problem, current = last.problem, last.search.evaluation
        # Errors of step and grid may cancel, so a shorter step alone can make matters worse.
        start = (yield from evaluate(problem, current.u, current.dt / 2)) if halvings else current
        if _shifts(Curvature(problem, current), start, last.finer).max() < last.shifts.max() / 2:
            halvings -= 1
        elif may_ask and (last.error > 16 or not doublings):
            # Doubling would not do. `solve` also knows how to put the cells where they are needed.
            may_ask, (scheme, dt) = False, _solver_for(problem, current.u, options, keep_grid=False)
            problem = (
                refined(problem) if scheme == problem.first.scheme else problem.with_scheme(scheme)
            )
            step = min(dt or np.inf, last.finer.dt)
            problem = problem.replace(shortest_step=min(problem.shortest_step, step / _SPEED_UP))
            start = yield from evaluate(problem, current.u, step)
        elif doublings:
            doublings, problem = doublings - 1, refined(problem)
            start = yield from evaluate(problem, current.u, last.finer.dt)
        else:
            return None
        found = yield from minimise(problem, start, options, last.search.steps)
        return None if found.failure else (problem, found)

    last = yield from refining(attempt, (problem, best), improved, 1)
    return last.problem, last.search, last.shifts


def _finer(refined: Problem | None, problem: Problem, current: Evaluation) -> Task[Evaluation]:
    """`current` at half the step, and on the `refined` grid if there is one."""
    if refined is None:
        return (yield from evaluate(problem, current.u, current.dt / 2))
    finer = yield from rediscretised(refined, current, current.dt / 2)
    # The finer grid may reach faster rates.
    return finer if finer.ok else (yield from rediscretised(refined, current, current.dt / 4))


def _shifts(curvature: Curvature, current: Evaluation, other: Evaluation) -> np.ndarray:
    """How far apart, in standard errors, the optima of two discretisations lie."""
    if not (current.ok and other.ok):
        return np.full(len(current.u), np.nan)
    move = np.abs(curvature.covariance @ (other.gradient - current.gradient))
    return np.where(curvature.undetermined, 0, move / curvature.errors)


def _excess(
    problem: Problem, current: Evaluation, finer: Evaluation, curvature: Curvature, options: Options
) -> float:
    """The greatest move that twice the resolution would cause, as a multiple of what is allowed."""
    moves = _shifts(curvature, current, finer) * np.where(
        curvature.undetermined, 0, curvature.errors
    )
    # Data that scatter less than the likelihood allows, as expected counts do, deserve more.
    dispersion = max(np.nan_to_num(pearson(problem, current).dispersion, nan=1), 0.04)
    noise = _NOTABLE_SHIFT * np.sqrt(problem.unit_count * dispersion) * curvature.errors
    scale = problem.unknowns.step_scale(current.u)
    allowed = options.rtol * scale if options.rtol else np.fmax(noise, _INVISIBLE * scale)
    # A grid may also be the cause of a misfit, and so of the dispersion that excuses it.
    gain = (current.cost - finer.cost) / (abs(current.cost) / 100 + 10 * problem.unit_count)
    return float(np.nan_to_num(max(np.max(moves / allowed), gain * (dispersion > 2))))
