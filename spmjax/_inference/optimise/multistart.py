"""Looks for the best optimum, from one start or several."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from spmjax._inference.batching import Task, together
from spmjax._inference.curvature import Curvature
from spmjax._inference.evaluation import Evaluation, evaluate, reassembled
from spmjax._inference.goodness_of_fit import pearson
from spmjax._inference.observations.custom import CustomTerm
from spmjax._inference.observations.histograms import ObservedHistograms
from spmjax._inference.optimise.optax import Optimizer, default_optimizer, descend_with
from spmjax._inference.optimise.trust_region import SearchResult, descend, tolerance_unit
from spmjax._inference.parameters.transforms import Linear, SplineTransform
from spmjax._inference.problem import Problem
from spmjax._schemes.base import Scheme

_STEPS, _OPTAX_STEPS = 200, 2000
_FEWEST_STARTS, _MOST_STARTS = 2, 6
_APPROACH_STEPS, _APPROACH_SLACK = 40, 1e4
# Weights of a network that were scattered as widely as rates would saturate its units.
_WEIGHT_SCATTER = 0.1


@dataclass(frozen=True)
class Options:
    """How to search. The grid and the step are refined only if the user left them open."""

    optimizer: Optimizer | None
    steps: int | None
    starts: int | None
    seed: int
    dt: float | None
    scheme: Scheme | None
    rtol: float | None
    # The step to begin with, where one that is merely stable at the start will not do.
    first_step: float | None = None


def minimise(
    problem: Problem, current: Evaluation, options: Options, before: int = 0
) -> Task[SearchResult]:
    """With the chosen optimiser, counting on from `before` steps."""
    if options.optimizer is None and not problem.reverse_mode:
        found = yield from descend(problem, current, options.steps or _STEPS)
    else:
        optimizer = options.optimizer or default_optimizer()
        found = yield from descend_with(optimizer, problem, current, options.steps or _OPTAX_STEPS)
    return found._replace(steps=before + found.steps)


def searches(problem: Problem, options: Options) -> Task[list[SearchResult]]:
    """A search from each start, best first. Unless told how many, it adds some if in doubt."""
    plain = options.optimizer is None and not problem.reverse_mode
    count = options.starts or (_MOST_STARTS if plain else 1)
    starts = _starts(problem, count - 1, options.seed)
    tasks = [_search(problem, problem.start, options, approach=False)]
    tasks += [_search(problem, u, options, approach=not problem.reverse_mode) for u in starts]
    found = yield from together(tasks[: options.starts or _FEWEST_STARTS])
    if len(found) < count and _in_doubt(problem, found):
        found += yield from together(tasks[len(found) :])
        best = min((each.evaluation for each in found), key=lambda current: current.value)
        freed = _freed(problem, best) if best.ok else []
        found += yield from together(_search(problem, u, options, approach=False) for u in freed)
    # A search that converged beats one that is lower by next to nothing, and so does the first.
    unit = tolerance_unit(problem, min((each.evaluation for each in found), key=lambda p: p.value))
    handicap = lambda each: 0.5 * (each.failure is not None) + 0.01 * (each is not found[0])
    return sorted(found, key=lambda each: each.evaluation.value + unit * handicap(each))


def _search(
    problem: Problem, u: np.ndarray, options: Options, *, approach: bool
) -> Task[SearchResult]:
    dt = options.dt or options.first_step or max(problem.natural_step(u), problem.shortest_step)
    current, taken = (yield from evaluate(problem, u, dt)), 0
    if approach and current.ok:
        view = functools.partial(_from_afar, problem, u)
        near = yield from descend(
            problem, current, _APPROACH_STEPS, view=view, slack=_APPROACH_SLACK
        )
        current, taken = reassembled(problem, near.evaluation), near.steps
    return (yield from minimise(problem, current, options, taken))


def _starts(problem: Problem, count: int, seed: int) -> np.ndarray:
    """Starts to approach from: the given one, two with all rates slower, and scattered pairs.

    Rates that are too fast bring the model to its stable state before the first sample, where
    nothing pulls them back. From rates that are too slow there is nearly always a way up.
    """
    size = len(problem.start)
    scatter, slower = np.random.default_rng(seed).standard_normal((count, size)), np.ones(size)
    for _, transform, where in problem.unknowns.blocks():
        if isinstance(transform, Linear):
            slower[where] = 0
            scatter[:, where] *= _WEIGHT_SCATTER if transform.network else 1
        if isinstance(transform, SplineTransform):  # A spline moves as a whole.
            level = np.arange(transform.shape[0]) == transform.middle if transform.direction else 1
            scatter[:, where], slower[where] = scatter[:, where][:, :1] * level, level
    pairs = np.stack([scatter, -scatter], 1).reshape(-1, size)
    offsets = np.vstack([np.outer([-1.2, 0, -2.4] if slower.any() else [0], slower), pairs])
    return problem.start + offsets[:count] * problem.unknowns.step_scale(problem.start)


def _freed(problem: Problem, current: Evaluation) -> list[np.ndarray]:
    """`current`, with what is stuck at a bound or on a plateau put back to its start and beyond.

    A parameter often runs there to make up for others that were still far off.
    """
    curvature = Curvature(problem, current)
    stuck = curvature.at_bound | curvature.undetermined
    away = np.sign(problem.start - current.u) * problem.unknowns.step_scale(problem.start)
    return [np.where(stuck, problem.start + k * away, current.u) for k in (0, 1) if stuck.any()]


def _in_doubt(problem: Problem, found: list[SearchResult]) -> bool:
    current, values = found[0].evaluation, [each.evaluation.value for each in found]
    if any(each.failure for each in found) or np.ptp(values) > tolerance_unit(problem, current):
        return True
    test = pearson(problem, current)
    # An estimated noise can absorb the misfit of a false optimum.
    absorbed = any(callable(each.noise) for _, each in problem.observations())
    stuck = Curvature(problem, current).undetermined.any()
    return bool(test.poor or test.outliers > 0.02 or absorbed or stuck)


def _from_afar(problem: Problem, origin: np.ndarray, current: Evaluation) -> Evaluation:
    """`current` under a least-squares distance that has fewer false optima than the likelihood.

    Cumulative distributions pull a peak towards its place even when the two do not overlap, and
    early samples count most, since errors in the rates have had least time to build up there.
    """
    if not current.ok:
        return current
    # A weak pull to the origin keeps whatever this distance hardly sees from drifting off.
    anchor = np.diag(problem.unknowns.step_scale(origin) ** -2.0)
    held, pulled = anchor @ (current.u - origin), problem.roughness @ current.u
    value = (held @ (current.u - origin) + pulled @ current.u) / 2
    gradient, curvature = held + pulled, anchor + problem.roughness
    parts = zip(
        problem.observations(), current.expected, current.derivatives.jacobians, strict=True
    )
    for (_, each), expected, jacobian in parts:
        if isinstance(each, CustomTerm):
            continue
        y = each.values.reshape(len(each.values), -1)
        errors = np.column_stack([expected[: y.size] - y.ravel(), jacobian[: y.size]])
        errors = errors.reshape(*y.shape, -1)
        sizes = (
            y.sum(1) if isinstance(each, ObservedHistograms) else np.full(len(y), np.abs(y).mean())
        )
        order = 1 if each.rows is None else np.maximum(each.rows, 1)
        weights = 100 / np.where(sizes > 0, sizes, np.inf) / order
        errors = (np.cumsum(errors, 1) * weights[:, None, None]).reshape(y.size, -1)
        squares = errors.T @ errors
        value, gradient = value + squares[0, 0] / 2, gradient + squares[0, 1:]
        curvature = curvature + squares[1:, 1:]
    return dataclasses.replace(
        current, value=value, gradient=gradient, curvature=curvature, custom_cost=0.0
    )
