"""The default optimiser: L-BFGS from the Fisher information, in a trust region.

Plain L-BFGS starts each step from a multiple of the identity. Starting from the information
instead makes a good model converge in about ten steps however its parameters are scaled, while
the remembered steps correct for a model that does not fit. The trust region takes the place of a
line search, which is unreliable in float32 and where solves fail.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from spmjax._inference.batching import Task
from spmjax._inference.evaluation import Evaluation, evaluate
from spmjax._inference.problem import Problem
from spmjax._results.status import TOO_LONG

_MEMORY = 6
# The longest step in any coordinate: for a positive parameter, a factor of e to this power.
_WIDEST = 1.5
# Gains in log-likelihood: one not worth a step, and one of a seventh of a standard error.
_NEGLIGIBLE, _SMALL = 1e-6, 1e-2


UNSOLVABLE = "the model could not be solved at the start"


class SearchResult(NamedTuple):
    """How a search ended.

    Attributes:
        evaluation: The objective where it stopped.
        steps: How many it took.
        failure: What kept it from an optimum, if anything.
        obstacle: The coordinates at which a solve failed, if that is what stopped it.
    """

    evaluation: Evaluation
    steps: int
    failure: str | None
    obstacle: np.ndarray | None = None


def descend(
    problem: Problem,
    current: Evaluation,
    steps: int,
    *,
    pinned: int | None = None,
    view: Callable[[Evaluation], Evaluation] = lambda current: current,
    slack: float = 1.0,
) -> Task[SearchResult]:
    """Minimises from `current`, holding one coordinate if it is `pinned`.

    A `view` replaces the objective with another function of the same solves, and `slack`
    multiplies the gain at which the search stops.
    """
    current, free = view(current), np.arange(len(current.u)) != pinned
    if not current.ok:
        return SearchResult(current, 0, UNSOLVABLE, current.u)
    radius, fall, too_fast = 1.0, np.inf, 0
    memory: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    for taken in range(steps + 1):
        unit, gain = tolerance_unit(problem, current), remaining_gain(problem, current, free)
        if gain < slack * _NEGLIGIBLE * unit or (
            gain < _SMALL * unit and fall < 100 * _NEGLIGIBLE * unit
        ):
            return SearchResult(current, taken, None)
        if taken == steps or radius < 1e-6:
            break
        step, promised = _step(problem, current, free, radius, memory)
        trial = view((yield from evaluate(problem, current.u + step, current.dt)))
        too_fast += bool(trial.status & TOO_LONG)
        if too_fast > 3:
            return SearchResult(
                current, taken, "it ran off to rates far faster than those at the start"
            )
        if trial.ok and trial.dt < current.dt:  # Values at different steps cannot be compared.
            again = view((yield from evaluate(problem, current.u, trial.dt)))
            current = again if again.ok else current
        length = np.abs(step / problem.unknowns.step_scale(current.u)).max()
        achieved = current.value - trial.value
        if achieved < promised / 4:
            radius = length / (2 if achieved > 0 else 4)
        elif achieved > promised / 2:
            radius = min(max(radius, 2 * length), _WIDEST)
        # While the value falls fast, the information alone is the better guide (Fletcher and Xu).
        if not 0 < achieved < 0.2 * abs(current.value):
            memory.clear()
        else:
            memory.append((step, trial.gradient - current.gradient))
        fall = abs(achieved)
        if achieved > 0:
            current = trial
    if is_optimum(problem, current, free, stalled=taken < steps):
        return SearchResult(current, taken, None)
    if taken == steps:
        return SearchResult(current, taken, out_of_steps(steps))
    if not trial.ok:
        return SearchResult(
            current, taken, "the way on leads to parameters where the solve fails", trial.u
        )
    return SearchResult(
        current, taken, "no step helps although the slope is not zero, as at a kink"
    )


def out_of_steps(steps: int) -> str:
    return f"the likelihood was still rising after {steps} steps"


def tolerance_unit(problem: Problem, current: Evaluation) -> float:
    """About 1 for a model that fits. A misfit makes small gains meaningless in proportion."""
    misfit = abs(current.value - current.custom_cost)
    return problem.unit_count + misfit / sum(map(len, current.expected))


def remaining_gain(problem: Problem, current: Evaluation, free: np.ndarray) -> float:
    """How much lower the objective is expected to be within one step scale."""
    return _step(problem, current, free, 1.0, ())[1]


def is_optimum(problem: Problem, current: Evaluation, free: np.ndarray, *, stalled: bool) -> bool:
    """Whether what is left to gain is well within the uncertainty."""
    step, gain = _step(problem, current, free, 1.0, ())
    unit = tolerance_unit(problem, current)
    if not stalled:
        return gain < _SMALL * unit / 10
    # Rounding, and breaks that cross cells, roughen the objective on a scale that huge samples see.
    length = np.abs(step / problem.unknowns.step_scale(current.u)).max()
    return bool(gain < 10 * _SMALL * unit or length < 1e-3)


def _step(
    problem: Problem,
    current: Evaluation,
    free: np.ndarray,
    radius: float,
    memory: Iterable[tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, float]:
    """A damped quasi-Newton step of at most `radius` step scales, and the fall that it promises."""
    # The transform's own curvature slows a parameter that presses on its bound, and lets it settle.
    pressure = np.maximum(current.gradient * problem.unknowns.bend(current.u), 0)
    matrix = current.curvature + np.diag(pressure)
    for moved, change in memory:
        pushed = matrix @ moved
        if moved @ change > 0.05 * (moved @ pushed) > 0:
            matrix = matrix + np.outer(change, change) / (moved @ change)
            matrix -= np.outer(pushed, pushed) / (moved @ pushed)
    scale = problem.unknowns.step_scale(current.u)[free]
    values, vectors = np.linalg.eigh(matrix[np.ix_(free, free)] * np.outer(scale, scale))
    values, slope = np.maximum(values, 0), vectors.T @ (current.gradient[free] * scale)
    damping = 1e-4 * problem.unit_count + 1e-14 * values.max(initial=0)
    while np.abs(vectors @ (move := -slope / (values + damping))).max(initial=0) > radius:
        damping *= 1.5
    step = np.zeros(len(free))
    step[free] = scale * (vectors @ move)
    return step, float(-move @ (slope + values * move / 2))
