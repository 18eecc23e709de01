"""Looks for the best optimum, from one start or several."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from spmjax._inference.evaluation import Point, evaluate, reassessed
from spmjax._inference.observations.base import Binned
from spmjax._inference.optimise.batching import Task, together
from spmjax._inference.optimise.optax import descend_with
from spmjax._inference.optimise.trust_region import Descent, descend, tolerance_unit
from spmjax._inference.parameters.transforms import Linear, SplineCoding
from spmjax._inference.problem import Problem
from spmjax._inference.result.goodness_of_fit import adequacy
from spmjax._inference.uncertainty.wald import Curvature

_FEWEST_STARTS, _MOST_STARTS = 2, 6
_APPROACH_STEPS, _APPROACH_SLACK = 40, 1e4


@dataclass(frozen=True)
class Options:
    """How to search. The grid and the step are refined only if the user left them open."""

    optimizer: Any
    steps: int
    starts: int | None
    seed: int
    dt: float | None
    refine_grid: bool


def minimise(problem: Problem, point: Point, options: Options, before: int = 0) -> Task[Descent]:
    """With the chosen optimiser, counting on from `before` steps."""
    if options.optimizer is None:
        found = yield from descend(problem, point, options.steps)
    else:
        found = yield from descend_with(options.optimizer, problem, point, options.steps)
    return found._replace(steps=before + found.steps)


def searches(problem: Problem, options: Options) -> Task[list[Descent]]:
    """A search from each start, best first. Unless told how many, it adds some if in doubt."""
    count = options.starts or (_MOST_STARTS if options.optimizer is None else 1)
    starts = _starts(problem, count - 1, options.seed)
    tasks = [_search(problem, problem.start, options, approach=False)]
    tasks += [_search(problem, u, options, approach=True) for u in starts]
    found = yield from together(tasks[: options.starts or _FEWEST_STARTS])
    if len(found) < count and _in_doubt(problem, found):
        found += yield from together(tasks[len(found) :])
        best = min((each.point for each in found), key=lambda point: point.value)
        freed = _freed(problem, best) if best.ok else []
        found += yield from together(_search(problem, u, options, approach=False) for u in freed)
    # A search that converged beats one that is lower by next to nothing, and so does the first.
    unit = tolerance_unit(problem, min((each.point for each in found), key=lambda p: p.value))
    handicap = lambda each: 0.5 * (each.trouble is not None) + 0.01 * (each is not found[0])
    return sorted(found, key=lambda each: each.point.value + unit * handicap(each))


def _search(problem: Problem, u: np.ndarray, options: Options, *, approach: bool) -> Task[Descent]:
    dt = options.dt or max(problem.natural_step(u), problem.shortest)
    point, taken = (yield from evaluate(problem, u, dt)), 0
    if approach and point.ok:
        view = functools.partial(_from_afar, problem, u)
        near, taken, _ = yield from descend(
            problem, point, _APPROACH_STEPS, view=view, slack=_APPROACH_SLACK
        )
        point = reassessed(problem, near)
    return (yield from minimise(problem, point, options, taken))


def _starts(problem: Problem, count: int, seed: int) -> np.ndarray:
    """Starts to approach from: the given one, two with all rates slower, and scattered pairs.

    Rates that are too fast bring the model to its stable state before the first sample, where
    nothing pulls them back. From rates that are too slow there is nearly always a way up.
    """
    size = len(problem.start)
    scatter, slower = np.random.default_rng(seed).standard_normal((count, size)), np.ones(size)
    for _, coding, where in problem.unknowns.blocks():
        if isinstance(coding, Linear):
            slower[where] = 0
        if isinstance(coding, SplineCoding):  # A spline moves as a whole.
            level = np.arange(coding.shape[0]) == coding.middle if coding.direction else 1
            scatter[:, where], slower[where] = scatter[:, where][:, :1] * level, level
    pairs = np.stack([scatter, -scatter], 1).reshape(-1, size)
    offsets = np.vstack([np.outer([-1.2, 0, -2.4] if slower.any() else [0], slower), pairs])
    return problem.start + offsets[:count] * problem.unknowns.each("stride", problem.start)


def _freed(problem: Problem, point: Point) -> list[np.ndarray]:
    """`point`, with whatever is stuck at a bound or on a plateau put back to its start and beyond.

    A parameter often runs there to make up for others that were still far off.
    """
    curvature = Curvature(problem, point)
    stuck = curvature.at_bound | curvature.undetermined
    away = np.sign(problem.start - point.u) * problem.unknowns.each("stride", problem.start)
    return [np.where(stuck, problem.start + k * away, point.u) for k in (0, 1) if stuck.any()]


def _in_doubt(problem: Problem, found: list[Descent]) -> bool:
    point, values = found[0].point, [each.point.value for each in found]
    if any(each.trouble for each in found) or np.ptp(values) > tolerance_unit(problem, point):
        return True
    verdict = adequacy(problem, point)
    # An estimated noise can absorb the misfit of a false optimum.
    absorbed = any(callable(each.noise) for _, each in problem.observations())
    stuck = Curvature(problem, point).undetermined.any()
    return bool(verdict.poor or verdict.outliers > 0.02 or absorbed or stuck)


def _from_afar(problem: Problem, origin: np.ndarray, point: Point) -> Point:
    """`point` under a least-squares distance that has fewer false optima than the likelihood.

    Cumulative distributions pull a peak towards its place even when the two do not overlap, and
    early samples count most, since errors in the rates have had least time to build up there.
    """
    if not point.ok:
        return point
    # A weak pull to the origin keeps whatever this distance hardly sees from drifting off.
    anchor = np.diag(problem.unknowns.each("stride", origin) ** -2.0)
    held, pulled = anchor @ (point.u - origin), problem.penalty @ point.u
    value = (held @ (point.u - origin) + pulled @ point.u) / 2
    gradient, curvature = held + pulled, anchor + problem.penalty
    parts = zip(problem.observations(), point.expected, point.jacobians, strict=True)
    for (_, each), expected, jacobian in parts:
        y = each.values.reshape(len(each.values), -1)
        errors = np.column_stack([expected[:-1] - y.ravel(), jacobian[:-1]]).reshape(*y.shape, -1)
        sizes = y.sum(1) if isinstance(each, Binned) else np.full(len(y), np.abs(y).mean())
        order = 1 if each.rows is None else np.maximum(each.rows, 1)
        weights = 100 / np.where(sizes > 0, sizes, np.inf) / order
        errors = (np.cumsum(errors, 1) * weights[:, None, None]).reshape(y.size, -1)
        squares = errors.T @ errors
        value, gradient = value + squares[0, 0] / 2, gradient + squares[0, 1:]
        curvature = curvature + squares[1:, 1:]
    return dataclasses.replace(point, value=value, gradient=gradient, curvature=curvature)
