"""Looks for the best optimum, from one start or several."""

from __future__ import annotations

import copy
import functools
import itertools
from dataclasses import dataclass, replace

import numpy as np

from spmjax._checks import checked_count
from spmjax._inference.batching import Task, together
from spmjax._inference.curvature import Curvature
from spmjax._inference.evaluation import Evaluation, evaluate
from spmjax._inference.goodness_of_fit import pearson
from spmjax._inference.likelihoods import GIVEN
from spmjax._inference.optimise.marginal import descend_marginal
from spmjax._inference.optimise.optax import Optimizer, default_optimizer, descend_with
from spmjax._inference.optimise.trust_region import SearchResult, descend
from spmjax._inference.parameters.transforms import Linear, SplineTransform
from spmjax._inference.problem import Problem
from spmjax._solving.schedule import checked_step


@dataclass
class Options:
    """The arguments of `fit` that say how to search.

    Checkpoints hold a digest of this class's name and values, so a new field would refuse old ones.
    """

    optimizer: Optimizer | None
    steps: int | None
    starts: int | None
    seed: int
    dt: float | None
    refine_grid: bool

    def __post_init__(self) -> None:
        if (given := self.optimizer) is not None and not hasattr(given, "update"):
            raise TypeError(f"optimizer must be one such as optax.adam(0.05), not {given!r}.")
        self.steps = None if self.steps is None else checked_count("max_steps", self.steps, 1)
        self.starts = None if self.starts is None else checked_count("starts", self.starts, 1)
        self.dt = None if self.dt is None else checked_step(self.dt)


def minimise(
    current: Evaluation, options: Options, before: int = 0, *, rough: bool = False
) -> Task[SearchResult]:
    """With the optimiser that the options ask for, counting on from `before` steps."""
    if current.problem.random and not current.problem.reverse_mode:
        found = yield from descend_marginal(current, options.steps or 200, rough=rough)
    elif options.optimizer is None and not current.problem.reverse_mode:
        found = yield from descend(current, options.steps or 200)
    else:
        optimizer = options.optimizer or default_optimizer()
        found = yield from descend_with(optimizer, current, options.steps or 2000)
    return found._replace(steps=before + found.steps)


def searches(problem: Problem, options: Options) -> Task[list[SearchResult]]:
    """A search from each start, best first. By default two, and more if the optimum is suspect."""
    count = options.starts or (6 if options.optimizer is None and not problem.reverse_mode else 1)
    starts = _starts(problem, count - 1, options.seed)
    tasks = [_search(problem, problem.start, options, approach=False)]
    tasks += [_search(problem, u, options, approach=not problem.reverse_mode) for u in starts]
    found = yield from together(tasks[: options.starts or 2])
    lowest = lambda: min((each.evaluation for each in found), key=lambda each: each.marginal)
    if len(found) < count and _is_suspect(found):
        found += yield from together(tasks[len(found) :])
        restarts = _restarts(lowest()) if lowest().ok else []
        found += yield from together(_search(problem, u, options, approach=False) for u in restarts)
    # Among nearly equal values, prefer a search that converged, and then that from the given start.
    handicap = lambda each: 0.5 * (each.failure is not None) + 0.01 * (each is not found[0])
    return sorted(found, key=lambda each: each.evaluation.marginal + lowest().unit * handicap(each))


def _search(
    problem: Problem, u: np.ndarray, options: Options, *, approach: bool
) -> Task[SearchResult]:
    """To `approach` is to match cumulative distributions first, roughly and in few steps."""
    dt = options.dt or problem.first_step or max(problem.natural_step(u), problem.shortest_step)
    current, taken = (yield from evaluate(problem, u, dt)), 0
    if approach and current.ok:
        distance = functools.partial(_cumulative_distance, current)
        near = yield from descend(current, 40, surrogate=distance, tolerance=0.01)
        # Built anew, the evaluation has the likelihood again in the place of the distance.
        current, taken = replace(near.evaluation), near.steps
    if np.any(held := current.noises & (current.u != problem.start)):
        # Searches can only be compared if they hold each noise at the same value.
        current = yield from evaluate(problem, np.where(held, problem.start, current.u), current.dt)
    return (yield from minimise(current, options, taken, rough=True))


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
            # Weights that were scattered as widely as rates would saturate a network's units.
            scatter[:, where] *= 0.1 if transform.network else 1
        if isinstance(transform, SplineTransform):  # A spline moves as a whole.
            level = np.arange(transform.shape[0]) == transform.middle if transform.direction else 1
            scatter[:, where], slower[where] = scatter[:, where][:, :1] * level, level
    pairs = np.stack([scatter, -scatter], 1).reshape(-1, size)
    # In the logarithm of a rate, these are about a third and a tenth of the start.
    offsets = np.vstack([np.outer([-1.2, 0, -2.4] if slower.any() else [0], slower), pairs])
    starts = problem.start + offsets[:count] * problem.unknowns.step_scale(problem.start)
    for u, effect in itertools.product(starts, problem.random.values()):
        if effect.every:  # The values of a Fluctuating start at their mean.
            columns = problem.unknowns.columns(effect.members)
            deviations = effect.deviations(problem.unknowns.values(u))
            u[columns] -= deviations / problem.unknowns.slope(u)[columns]
    return starts


def _restarts(best: Evaluation) -> list[np.ndarray]:
    """`best`, with what is stuck at a bound or on a plateau put back to its start and beyond.

    A parameter often runs there to make up for others that were still far off.
    """
    curvature, start = Curvature(best), best.problem.start
    stuck = curvature.at_bound | curvature.undetermined
    away = np.sign(start - best.u) * best.problem.unknowns.step_scale(start)
    return [np.where(stuck, start + k * away, best.u) for k in (0, 1) if stuck.any()]


def _is_suspect(found: list[SearchResult]) -> bool:
    """Whether the searches disagree, or agree on what may be only a local optimum."""
    first, values = found[0].evaluation, [each.evaluation.marginal for each in found]
    if any(each.failure for each in found) or np.ptp(values) > first.unit:
        return True
    # An estimated noise can absorb the misfit of a false optimum.
    test, absorbed = pearson(first), any(callable(t.observation.noise) for t in first.terms)
    return test.poor or test.outliers > 0.02 or absorbed or any(Curvature(first).undetermined)


def _cumulative_distance(origin: Evaluation, current: Evaluation) -> Evaluation:
    """`current` under a least-squares distance that has fewer false optima than the likelihood.

    Cumulative distributions pull a peak towards its place even when the two do not overlap, and
    early samples count most, since errors in the rates have had least time to build up there.
    """
    if not current.ok:
        return current
    # A weak pull to the origin keeps whatever this distance hardly sees from drifting off.
    anchor, roughness = np.diag(origin.scale**-2.0), current.problem.roughness
    moved, view = current.u - origin.u, copy.copy(current)
    view.value = (moved @ anchor @ moved + current.u @ roughness @ current.u) / 2
    view.gradient, view.curvature = anchor @ moved + roughness @ current.u, anchor + roughness
    view.given_cost = 0.0
    for term in current.terms:
        if (each := term.observation).likelihood is GIVEN:
            continue
        y = each.values.reshape(len(each.values), -1)
        errors = np.column_stack([term.mean.ravel() - y.ravel(), term.jacobian[: y.size]])
        sizes = y.sum(1) if each.values.ndim > 1 else np.full(len(y), np.abs(y).mean())
        order = 1 if each.rows is None else np.maximum(each.rows, 1)
        weights = 100 / np.where(sizes > 0, sizes, np.inf) / order
        errors = np.cumsum(errors.reshape(*y.shape, -1), 1) * weights[:, None, None]
        squares = np.tensordot(errors, errors, ([0, 1], [0, 1]))
        view.value += squares[0, 0] / 2
        view.gradient += squares[0, 1:]
        view.curvature += squares[1:, 1:]
    return view
