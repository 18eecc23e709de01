"""The stages of a fit: finding the best optimum, choosing the smoothing, and checking the grid."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from spmjax._inference.arguments import has_axes
from spmjax._inference.evaluation import Point, borrow, evaluate, reassessed
from spmjax._inference.optimise.batching import Task
from spmjax._inference.optimise.multistart import Options, minimise, searches
from spmjax._inference.optimise.trust_region import Descent
from spmjax._inference.problem import Problem
from spmjax._inference.result.goodness_of_fit import adequacy
from spmjax._inference.uncertainty.wald import Curvature
from spmjax._language.parameters import flatten

_SMOOTHING_ROUNDS = 20
_STEP_HALVINGS, _REFINEMENTS = 5, 2
# A discretisation is refined while that moves an estimate by this many standard errors, unless
# the move is below a share of the estimate that nobody would print.
_NOTABLE_SHIFT, _INVISIBLE = 0.2, 3e-4
# A search may shorten the step by this factor, or until a solve takes this many steps.
_SPEED_UP, _CHEAP_STEPS = 32, 4000
# Searches that end within this share of a stride of each other have found one optimum.
_SAME_OPTIMUM = 0.05


class Estimate(NamedTuple):
    """Attributes:
    problem: As finally posed, with its scheme and smoothing.
    descent: The best search.
    optima: How much worse than the best each search ended.
    shifts: How far, in standard errors, twice the resolution would move each coordinate.
    """

    problem: Problem
    descent: Descent
    optima: list[float]
    shifts: np.ndarray


def estimate(problem: Problem, options: Options) -> Task[Estimate]:
    first = min(problem.natural_step(problem.start), options.dt or np.inf)
    problem = problem.replace(shortest=min(first / _SPEED_UP, problem.span / _CHEAP_STEPS))
    found = yield from searches(problem, options)
    best, shifts = found[0], np.full(len(problem.start), np.nan)
    optima = [_shortfall(problem, each.point, best.point) for each in found if each.point.ok]
    if best.trouble is None:
        problem = problem.replace(shortest=min(problem.shortest, best.point.dt / _SPEED_UP))
        best = yield from _relaxed(problem, best, options)
        problem, best = yield from _smoothed(problem, best, options)
        problem, best, shifts = yield from _resolved(problem, best, options)
    if best.trouble is None and adequacy(problem, best.point).outliers > 0.25:
        best = best._replace(trouble="the model expects nobody where much of the data lies")
    return Estimate(problem, best, optima, shifts)


def _shortfall(problem: Problem, point: Point, best: Point) -> float:
    """How much worse another optimum is. Values differ with the step even at the same one."""
    distance = np.abs(point.u - best.u) / problem.unknowns.each("stride", best.u)
    return 0.0 if distance.max() < _SAME_OPTIMUM else point.value - best.value


def _relaxed(problem: Problem, best: Descent, options: Options) -> Task[Descent]:
    """The optimum at its own step, if the way there passed faster rates and left a shorter one."""
    dt = options.dt or 0.8 * problem.natural_step(best.point.u)
    if not dt > 1.5 * best.point.dt:
        return best
    point = yield from evaluate(problem, best.point.u, dt)
    found = yield from minimise(problem, point, options, best.steps)
    return best if found.trouble else found


def _smoothed(problem: Problem, best: Descent, options: Options) -> Task[tuple[Problem, Descent]]:
    """Maximises the marginal likelihood of the smoothing, by Fellner and Schall's update."""
    given = flatten(problem.given)
    chosen = [name for name in problem.smoothing if given[name].smoothing is None]
    for _ in range(_SMOOTHING_ROUNDS if chosen else 0):
        covariance, weights = Curvature(problem, best.point).covariance, dict(problem.smoothing)
        settled = True
        for name in chosen:
            where = problem.unknowns.block(name)[1]
            u, penalty = best.point.u[where], problem.penalty[where, where]
            wiggles = len(u) - 2 - np.sum(covariance[where, where] * penalty)
            roughness = u @ penalty @ u
            # They are equal at the optimum, and both vanish if a straight line is enough.
            settled &= abs(wiggles - roughness) < 0.05 * max(wiggles, 1)
            factor = np.clip(wiggles / max(roughness, 1e-12), 1 / 30, 30)
            weights[name] = float(np.clip(weights[name] * factor, 1e-4 * problem.grain, 1e8))
        if settled or weights == problem.smoothing:
            break
        changed = problem.replace(smoothing=weights)
        found = yield from minimise(changed, reassessed(changed, best.point), options, best.steps)
        if found.trouble is not None:
            break
        problem, best = changed, found
    return problem, best


def _resolved(
    problem: Problem, best: Descent, options: Options
) -> Task[tuple[Problem, Descent, np.ndarray]]:
    """Refines the step or the grid, whichever is to blame, while that moves the estimates."""
    gridded = has_axes(problem.first.model)
    halvings = _STEP_HALVINGS if options.dt is None and problem.span else 0
    refinements = _REFINEMENTS if options.refine_grid and gridded else 0
    while True:
        point, curvature = best.point, Curvature(problem, best.point)
        refined = problem.on(problem.first.scheme.refined())
        finer = yield from _finer(refined if gridded else None, problem, point)
        shifts = _shifts(curvature, point, finer)
        if not _notable(problem, point, shifts, curvature):
            break
        # Errors of step and grid may cancel, so a shorter step alone can make matters worse.
        shorter = (yield from evaluate(problem, point.u, point.dt / 2)) if halvings else point
        if _shifts(curvature, shorter, finer).max() < shifts.max() / 2:
            halvings, changed, start = halvings - 1, problem, shorter
        elif refinements:
            refinements, changed = refinements - 1, refined
            start = yield from evaluate(refined, point.u, finer.dt)
        else:
            break
        found = yield from minimise(changed, start, options, best.steps)
        if found.trouble is not None:
            break
        problem, best = changed, found
    return problem, best, shifts


def _finer(refined: Problem | None, problem: Problem, point: Point) -> Task[Point]:
    """`point` at half the step, and on the `refined` grid if there is one."""
    if refined is None:
        return (yield from evaluate(problem, point.u, point.dt / 2))
    finer = yield from borrow(refined, point, point.dt / 2)
    # The finer grid may reach faster rates.
    return finer if finer.ok else (yield from borrow(refined, point, point.dt / 4))


def _shifts(curvature: Curvature, point: Point, other: Point) -> np.ndarray:
    """How far apart, in standard errors, the optima of two discretisations lie."""
    if not (point.ok and other.ok):
        return np.full(len(point.u), np.nan)
    move = np.abs(curvature.covariance @ (other.gradient - point.gradient))
    return np.where(curvature.undetermined, 0, move / curvature.errors)


def _notable(problem: Problem, point: Point, shifts: np.ndarray, curvature: Curvature) -> bool:
    # Data that scatter less than the likelihood allows, as expected counts do, deserve more.
    dispersion = max(np.nan_to_num(adequacy(problem, point).dispersion, nan=1), 0.04)
    visible = shifts * curvature.errors > _INVISIBLE * problem.unknowns.each("stride", point.u)
    return bool(np.any((shifts > _NOTABLE_SHIFT * np.sqrt(problem.grain * dispersion)) & visible))
