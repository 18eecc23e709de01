"""The stages of a fit: finding the best optimum, choosing the smoothing, and checking the grid."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spmjax._inference.adequacy import adequacy
from spmjax._inference.codings import Curve
from spmjax._inference.curvature import Curvature
from spmjax._inference.descent import Descent, descend, tolerance_unit
from spmjax._inference.observations import Binned
from spmjax._inference.optax_descent import descend_with
from spmjax._inference.point import Point, affordable, borrow, evaluate, reassessed
from spmjax._inference.posing import has_axes
from spmjax._inference.problem import Problem
from spmjax._inference.tasks import Task, together
from spmjax._language.parameters import flatten

_RESCUE_STARTS = 4
_APPROACH_STEPS = 15
_SMOOTHING_ROUNDS = 20
_STEP_HALVINGS, _REFINEMENTS = 5, 2
# A discretisation is refined while that moves an estimate by this many standard errors, unless
# the move is below a share of the estimate that nobody would print.
_NOTABLE_SHIFT, _INVISIBLE = 0.2, 3e-4


@dataclass(frozen=True)
class Options:
    """How to search. The grid and the step are refined only if the user left them open."""

    optimizer: Any
    steps: int
    starts: int | None
    seed: int
    refine_grid: bool
    refine_step: bool


class Estimate(NamedTuple):
    """Attributes:
    problem: As finally posed, with its scheme and smoothing.
    descent: The best search.
    optima: The objective where each start ended, best first.
    shifts: How far, in standard errors, twice the resolution would move each coordinate.
    """

    problem: Problem
    descent: Descent
    optima: list[float]
    shifts: np.ndarray


def estimate(problem: Problem, dt: float, options: Options) -> Task[Estimate]:
    searches = yield from _searches(problem, dt, options)
    best, shifts = searches[0], np.full(len(problem.start), np.nan)
    optima = [each.point.value - best.point.value for each in searches if each.point.ok]
    if best.trouble is None:
        problem, best = yield from _smoothed(problem, best, options)
    if best.trouble is None:
        problem, best, shifts = yield from _resolved(problem, best, options)
    if best.trouble is None and adequacy(problem, best.point).outliers > 0.25:
        best = best._replace(trouble="the model expects nobody where much of the data lies")
    return Estimate(problem, best, optima, shifts)


def _minimise(problem: Problem, point: Point, options: Options, before: int = 0) -> Task[Descent]:
    if options.optimizer is None:
        found = yield from descend(problem, point, options.steps)
    else:
        found = yield from descend_with(options.optimizer, problem, point, options.steps)
    return found._replace(steps=before + found.steps)


def _searches(problem: Problem, dt: float, options: Options) -> Task[list[Descent]]:
    """A search from each start, best first. Unless told how many, it adds some if in doubt."""

    def search(u: np.ndarray, approach: bool) -> Task[Descent]:
        point, taken = (yield from evaluate(problem, u, dt)), 0
        if approach and point.ok:
            view = functools.partial(_from_afar, problem)
            near, taken, _ = yield from descend(problem, point, _APPROACH_STEPS, view=view)
            point = reassessed(problem, near)
        return (yield from _minimise(problem, point, options, taken))

    count = options.starts or _RESCUE_STARTS
    starts = problem.start + _scatter(problem, count, options.seed)
    has_bins = any(isinstance(each, Binned) for _, each in problem.observations())
    others = [search(u, has_bins) for u in starts[1:]]
    found = yield from together([search(problem.start, False), *(others if options.starts else [])])
    if (
        options.starts is None
        and options.optimizer is None
        and _in_doubt(problem, found[0], options)
    ):
        found += yield from together(others + [search(problem.start, True)] * has_bins)
    # A search that converged beats one that is lower by next to nothing, and so does the first.
    unit = tolerance_unit(problem, min((each.point for each in found), key=lambda p: p.value))
    handicap = lambda each: 0.5 * (each.trouble is not None) + 0.01 * (each is not found[0])
    return sorted(found, key=lambda each: each.point.value + unit * handicap(each))


def _scatter(problem: Problem, count: int, seed: int) -> np.ndarray:
    """Offsets of about a stride, in opposite pairs after a first of zero. Splines move whole."""
    normal = np.random.default_rng(seed).standard_normal((count // 2, len(problem.start)))
    for _, coding, where in problem.unknowns.blocks():
        if isinstance(coding, Curve):
            normal[:, where] = normal[:, where][:, :1]
    paired = np.stack([normal, -normal], 1).reshape(-1, len(problem.start))
    stride = problem.unknowns.each("stride", problem.start)
    return np.vstack([0 * stride, paired * stride])[:count]


def _in_doubt(problem: Problem, found: Descent, options: Options) -> bool:
    if found.trouble is not None:
        return True
    verdict = adequacy(problem, found.point)
    # An estimated noise can absorb the misfit of a false optimum.
    absorbed = any(callable(each.noise) for _, each in problem.observations())
    stuck = Curvature(problem, found.point).undetermined.any()
    return bool(verdict.poor or verdict.outliers > 0.02 or absorbed or stuck)


def _from_afar(problem: Problem, point: Point) -> Point:
    """`point` under a least-squares distance between cumulative distributions.

    Unlike a likelihood, it pulls a peak towards its place even when the two do not overlap.
    """
    if not point.ok:
        return point
    # A weak pull to the start keeps whatever this distance hardly sees from drifting off.
    anchor = np.diag(problem.unknowns.each("stride", problem.start) ** -2.0)
    gradient, curvature = anchor @ (point.u - problem.start), anchor + problem.penalty
    value = gradient @ (point.u - problem.start) / 2 + point.u @ problem.penalty @ point.u / 2
    gradient = gradient + problem.penalty @ point.u
    parts = zip(problem.observations(), point.expected, point.jacobians, strict=True)
    for (_, each), expected, jacobian in parts:
        y, mean = each.values, each.split(expected)[0]
        if isinstance(each, Binned):
            totals = y.sum(1, keepdims=True)
            weight = np.where(totals > 0, 30 / np.maximum(totals, 1e-300), 0)
            residuals = (np.cumsum(mean - y, 1) * weight).ravel()
            slopes = np.cumsum(jacobian[:-1].reshape(*y.shape, -1), 1) * weight[..., None]
            slopes = slopes.reshape(y.size, -1)
            value, gradient = value + residuals @ residuals / 2, gradient + residuals @ slopes
            curvature = curvature + slopes.T @ slopes
    return dataclasses.replace(point, value=value, gradient=gradient, curvature=curvature)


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
        found = yield from _minimise(changed, reassessed(changed, best.point), options, best.steps)
        if found.trouble is not None:
            break
        problem, best = changed, found
    return problem, best


def _resolved(
    problem: Problem, best: Descent, options: Options
) -> Task[tuple[Problem, Descent, np.ndarray]]:
    """Refines the step, which needs no compiling, and then the grid, while either matters."""
    for _ in range(_STEP_HALVINGS if options.refine_step else 0):
        if not affordable(problem, best.point.dt / 2):
            break
        finer = yield from evaluate(problem, best.point.u, best.point.dt / 2)
        if not _shifts(problem, best.point, finer)[1]:
            break
        found = yield from _minimise(problem, finer, options, best.steps)
        if found.trouble is not None:
            break
        best = found
    for refinements in range(_REFINEMENTS + 1):
        refined, dt = problem.on(problem.first.scheme.refined()), best.point.dt / 2
        if not has_axes(problem.first.model):
            finer = yield from evaluate(problem, best.point.u, dt)
            return problem, best, _shifts(problem, best.point, finer)[0]
        finer = yield from borrow(refined, best.point, dt)
        if not finer.ok:  # The finer grid may reach faster rates.
            finer = yield from borrow(refined, best.point, dt / 2)
        shifts, notable = _shifts(problem, best.point, finer)
        if not (notable and options.refine_grid and refinements < _REFINEMENTS):
            break
        point = yield from evaluate(refined, best.point.u, finer.dt)
        found = yield from _minimise(refined, point, options, best.steps)
        if found.trouble is not None:
            break
        problem, best = refined, found
    return problem, best, shifts


def _shifts(problem: Problem, point: Point, finer: Point) -> tuple[np.ndarray, bool]:
    """The Newton step to the optimum of `finer` in standard errors, and whether it is notable."""
    if not finer.ok:
        return np.full(len(point.u), np.nan), False
    curvature = Curvature(problem, point)
    move = np.abs(curvature.covariance @ (finer.gradient - point.gradient))
    shifts = np.where(curvature.undetermined, 0, move / curvature.errors)
    scatter = np.sqrt(problem.grain * np.fmax(adequacy(problem, point).dispersion, 1))
    visible = move > _INVISIBLE * problem.unknowns.each("stride", point.u)
    return shifts, bool(np.any((shifts > _NOTABLE_SHIFT * scatter) & visible))
