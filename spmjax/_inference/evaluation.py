"""The objective at one point, with its gradient and curvature.

The solver is differentiated once, forwards. That Jacobian gives the gradient and the Fisher
information alike, and compiles much faster than a reverse pass or a Hessian would.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._inference.likelihoods import scored
from spmjax._inference.optimise.batching import Call, Task
from spmjax._inference.problem import Experiment, Problem, prior_cost
from spmjax._results.status import TOO_LONG, combined, is_fatal

_HALVINGS = 8


@dataclass(frozen=True, eq=False)
class Point:
    """Attributes:
    u: The coordinates.
    dt: The step that was used.
    status: The `Status` bits of the solves.
    expected: For each observation, what the model expects.
    jacobians: The derivatives of that in all coordinates.
    value: The objective; infinite if a solve failed.
    gradient: Its gradient.
    curvature: The Fisher information, plus the curvature of priors and penalties.
    cost: The likelihood's part of the value.
    information: The likelihood's part of the curvature.
    """

    u: np.ndarray
    dt: float
    status: int
    expected: list[np.ndarray]
    jacobians: list[np.ndarray]
    value: float
    gradient: np.ndarray
    curvature: np.ndarray
    cost: float
    information: np.ndarray

    @property
    def ok(self) -> bool:
        return bool(np.isfinite(self.value))


def evaluate(problem: Problem, u: np.ndarray, dt: float) -> Task[Point]:
    """The point `u`, at a shorter step than `dt` if stability needs one."""
    experiments = problem.experiments.values()
    for halvings in range(_HALVINGS + 1):
        step = dt / 2**halvings
        answers = yield [Call(_linearised, _arguments(each, u, step)) for each in experiments]
        status = int(combined(status for *_, status in answers))
        if not status & TOO_LONG or not problem.shortest <= step / 2 < np.inf:
            break
    expected, jacobians = [], []
    for experiment, (slopes, values, _) in zip(experiments, answers, strict=True):
        expected += values
        for slope in slopes:
            jacobians.append(np.zeros((len(slope), len(u))))
            jacobians[-1][:, experiment.columns] = slope
    return assessed(problem, u, step, status, expected, jacobians)


def borrow(problem: Problem, point: Point, dt: float) -> Task[Point]:
    """`point` under another discretisation, keeping its Jacobians, which spares compiling them."""
    experiments = problem.experiments.values()
    answers = yield [Call(Experiment.expect, _arguments(each, point.u, dt)) for each in experiments]
    status = int(combined(status for _, status in answers))
    expected = [each for values, _ in answers for each in values]
    return assessed(problem, point.u, dt, status, expected, point.jacobians)


def reassessed(problem: Problem, point: Point) -> Point:
    """`point` for a problem that differs only in its penalties."""
    return assessed(problem, point.u, point.dt, point.status, point.expected, point.jacobians)


def assessed(
    problem: Problem,
    u: np.ndarray,
    dt: float,
    status: int,
    expected: list[np.ndarray],
    jacobians: list[np.ndarray],
) -> Point:
    cost, gradient, information = 0.0, np.zeros(len(u)), np.zeros((len(u), len(u)))
    with np.errstate(all="ignore"):
        for (_, each), mean, slope in zip(problem.observations(), expected, jacobians, strict=True):
            part, score, weights = jax.device_get(scored(each.likelihood, each.values, mean))
            cost, gradient = cost + float(part), gradient + score @ slope
            information += slope.T @ (weights[:, None] * slope)
        pull = problem.penalty @ u
        value, gradient = cost + u @ pull / 2, gradient + pull
        curvature = information + problem.penalty
        if problem.priors:
            part, score, bend = jax.device_get(_prior_terms(problem.priors, problem.unknowns, u))
            value, gradient = value + float(part), gradient + score
            curvature = curvature + _convex(
                bend - np.diag(score * problem.unknowns.each("bend", u))
            )
    if is_fatal(status) or not all(np.isfinite(v).all() for v in (value, gradient, curvature)):
        value = np.inf
    expected = [np.asarray(mean, float) for mean in expected]
    return Point(u, dt, status, expected, jacobians, value, gradient, curvature, cost, information)


def _arguments(experiment: Experiment, u: np.ndarray, dt: float) -> tuple[Any, ...]:
    return experiment, u[experiment.columns].astype(experiment.dtype), experiment.plan(dt)


def _linearised(experiment: Experiment, own: Any, plan: Any) -> tuple[Any, Any, Any]:
    def expect(own: Any) -> tuple[Any, Any]:
        expected, status = experiment.expect(own, plan)
        return expected, (expected, status)

    jacobians, (expected, status) = jax.jacfwd(expect, has_aux=True)(own)
    return jacobians, expected, status


@functools.partial(jax.jit, static_argnums=0)
def _prior_terms(priors: Any, unknowns: Any, u: Any) -> tuple[Any, Any, Any]:
    cost = functools.partial(prior_cost, priors, unknowns)
    return *jax.value_and_grad(cost)(jnp.asarray(u)), jax.hessian(cost)(jnp.asarray(u))


def _convex(matrix: np.ndarray) -> np.ndarray:
    """`matrix` without its negative eigenvalues, which the tails of a prior may have."""
    if not np.isfinite(matrix).all():
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T
