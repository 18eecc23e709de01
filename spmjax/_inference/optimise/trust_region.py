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

from spmjax._inference.evaluation import Point, evaluate
from spmjax._inference.optimise.batching import Task
from spmjax._inference.problem import Problem
from spmjax._results.status import TOO_LONG

_MEMORY = 6
# The longest step in any coordinate: for a positive parameter, a factor of e to this power.
_WIDEST = 1.5
# Gains in log-likelihood: one not worth a step, and one of a seventh of a standard error.
_NEGLIGIBLE, _SMALL = 1e-6, 1e-2


UNSOLVABLE = "the model could not be solved at the start"


class Descent(NamedTuple):
    """Where a search ended, after how many steps, and what kept it from an optimum if anything."""

    point: Point
    steps: int
    trouble: str | None


def descend(
    problem: Problem,
    point: Point,
    steps: int,
    *,
    pinned: int | None = None,
    view: Callable[[Point], Point] = lambda point: point,
    slack: float = 1.0,
) -> Task[Descent]:
    """Minimises from `point`, holding one coordinate if it is `pinned`.

    A `view` replaces the objective with another function of the same solves, and `slack`
    multiplies the gain at which the search stops.
    """
    point, free = view(point), np.arange(len(point.u)) != pinned
    if not point.ok:
        return Descent(point, 0, UNSOLVABLE)
    radius, fall, too_fast = 1.0, np.inf, 0
    memory: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    for taken in range(steps + 1):
        unit, gain = tolerance_unit(problem, point), remaining_gain(problem, point, free)
        if gain < slack * _NEGLIGIBLE * unit or (
            gain < _SMALL * unit and fall < 100 * _NEGLIGIBLE * unit
        ):
            return Descent(point, taken, None)
        if taken == steps or radius < 1e-6:
            break
        step, promised = _step(problem, point, free, radius, memory)
        trial = view((yield from evaluate(problem, point.u + step, point.dt)))
        too_fast += bool(trial.status & TOO_LONG)
        if too_fast > 3:
            return Descent(point, taken, "it ran off to rates far faster than those at the start")
        if trial.ok and trial.dt < point.dt:  # Values at different steps cannot be compared.
            again = view((yield from evaluate(problem, point.u, trial.dt)))
            point = again if again.ok else point
        length = np.abs(step / problem.unknowns.each("stride", point.u)).max()
        achieved = point.value - trial.value
        if achieved < promised / 4:
            radius = length / (2 if achieved > 0 else 4)
        elif achieved > promised / 2:
            radius = min(max(radius, 2 * length), _WIDEST)
        # While the value falls fast, the information alone is the better guide (Fletcher and Xu).
        if not 0 < achieved < 0.2 * abs(point.value):
            memory.clear()
        else:
            memory.append((step, trial.gradient - point.gradient))
        fall = abs(achieved)
        if achieved > 0:
            point = trial
    if is_optimum(problem, point, free, stalled=taken < steps):
        return Descent(point, taken, None)
    if taken == steps:
        return Descent(point, taken, out_of_steps(steps))
    if not trial.ok:
        return Descent(point, taken, "the way on leads to parameters where the solve fails")
    return Descent(point, taken, "no step helps although the slope is not zero, as at a kink")


def out_of_steps(steps: int) -> str:
    return f"the likelihood was still rising after {steps} steps"


def tolerance_unit(problem: Problem, point: Point) -> float:
    """About 1 for a model that fits. A misfit makes small gains meaningless in proportion."""
    return problem.grain + abs(point.value) / sum(map(len, point.expected))


def remaining_gain(problem: Problem, point: Point, free: np.ndarray) -> float:
    """How much lower the objective is expected to be within a stride."""
    return _step(problem, point, free, 1.0, ())[1]


def is_optimum(problem: Problem, point: Point, free: np.ndarray, *, stalled: bool) -> bool:
    """Whether what is left to gain is well within the uncertainty."""
    step, gain = _step(problem, point, free, 1.0, ())
    unit = tolerance_unit(problem, point)
    if not stalled:
        return gain < _SMALL * unit / 10
    # Rounding, and breaks that cross cells, roughen the objective on a scale that huge samples see.
    length = np.abs(step / problem.unknowns.each("stride", point.u)).max()
    return bool(gain < 10 * _SMALL * unit or length < 1e-3)


def _step(
    problem: Problem,
    point: Point,
    free: np.ndarray,
    radius: float,
    memory: Iterable[tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, float]:
    """A damped quasi-Newton step of at most `radius` strides, and the fall that it promises."""
    # The coding's own curvature slows a parameter that presses on its bound, and lets it settle.
    pressure = np.maximum(point.gradient * problem.unknowns.each("bend", point.u), 0)
    matrix = point.curvature + np.diag(pressure)
    for moved, change in memory:
        pushed = matrix @ moved
        if moved @ change > 0.05 * (moved @ pushed) > 0:
            matrix = matrix + np.outer(change, change) / (moved @ change)
            matrix -= np.outer(pushed, pushed) / (moved @ pushed)
    stride = problem.unknowns.each("stride", point.u)[free]
    values, vectors = np.linalg.eigh(matrix[np.ix_(free, free)] * np.outer(stride, stride))
    values, slope = np.maximum(values, 0), vectors.T @ (point.gradient[free] * stride)
    damping = 1e-4 * problem.grain + 1e-14 * values.max(initial=0)
    while np.abs(vectors @ (move := -slope / (values + damping))).max(initial=0) > radius:
        damping *= 1.5
    step = np.zeros(len(free))
    step[free] = stride * (vectors @ move)
    return step, float(-move @ (slope + values * move / 2))
