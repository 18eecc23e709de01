"""The objective at one vector of coordinates, with its gradient and curvature.

The solver is differentiated once, forwards. That Jacobian gives the gradient and the Fisher
information alike, and compiles much faster than a reverse pass or a Hessian would. The terms are
those that `objective.Cost` sums inside compiled code. Here they are summed on the host, so that
new data or penalties need no new solve.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._inference.batching import Call, Task
from spmjax._inference.likelihoods import Likelihood
from spmjax._inference.observations.base import Observation, Solves, split, weighted_cost
from spmjax._inference.observations.custom import CustomTerm
from spmjax._inference.penalties import Penalties
from spmjax._inference.problem import Experiment, Problem
from spmjax._numerics.arrays import Array
from spmjax._results.status import TOO_LONG, combined, is_fatal
from spmjax._solving.plans import Plan
from spmjax._tracing import compiled

_HALVINGS = 8


class Derivatives(NamedTuple):
    """What differentiating the solves gives.

    Attributes:
        jacobians: For each observation, the derivatives of what is expected in all coordinates.
        custom: The curvature of the terms that the user computes.
    """

    jacobians: list[np.ndarray]
    custom: np.ndarray


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The objective at `u`. In reverse mode only values are found, and the derivatives are empty.

    Attributes:
        u: The coordinates.
        dt: The step that was used.
        status: The `Status` bits of the solves.
        expected: For each observation, what the model expects.
        derivatives: Of that.
        value: The objective; infinite if a solve failed.
        gradient: Its gradient.
        curvature: The Fisher information, plus the curvature of priors and penalties.
        cost: The likelihood's part of the value.
        information: The likelihood's part of the curvature.
        custom_cost: The part of the cost that the user computes, whose zero is arbitrary.
    """

    u: np.ndarray
    dt: float
    status: int
    expected: list[np.ndarray]
    derivatives: Derivatives
    value: float
    gradient: np.ndarray
    curvature: np.ndarray
    cost: float
    information: np.ndarray
    custom_cost: float

    @property
    def ok(self) -> bool:
        return bool(np.isfinite(self.value))


def evaluate(problem: Problem, u: np.ndarray, dt: float) -> Task[Evaluation]:
    """The objective at `u`, at a shorter step than `dt` if stability needs one."""
    experiments = problem.experiments.values()
    function = Experiment.expect if problem.reverse_mode else _linearised
    for halvings in range(_HALVINGS + 1):
        step = dt / 2**halvings
        answers = yield _calls(function, problem, u, step)
        status = int(combined(answer[1] for answer in answers))
        if not status & TOO_LONG or not problem.shortest_step <= step / 2 < np.inf:
            break
    expected = [each for answer in answers for each in answer[0]]
    if problem.reverse_mode:
        derivatives = Derivatives([np.zeros((len(each), 0)) for each in expected], np.zeros((0, 0)))
    else:
        derivatives = Derivatives([], np.zeros((len(u), len(u))))
        for experiment, (_, _, slopes, custom) in zip(experiments, answers, strict=True):
            derivatives.custom[np.ix_(experiment.columns, experiment.columns)] += _definite(custom)
            for slope in slopes:
                derivatives.jacobians.append(np.zeros((len(slope), len(u))))
                derivatives.jacobians[-1][:, experiment.columns] = slope
    return assembled(problem, u, step, status, expected, derivatives)


def rediscretised(problem: Problem, old: Evaluation, dt: float) -> Task[Evaluation]:
    """`old` under another scheme or step. It keeps its Jacobians, which spares compiling them."""
    answers = yield _calls(Experiment.expect, problem, old.u, dt)
    status = int(combined(status for _, status in answers))
    expected = [each for values, _ in answers for each in values]
    return assembled(problem, old.u, dt, status, expected, old.derivatives)


def reassembled(problem: Problem, old: Evaluation) -> Evaluation:
    """`old` for a problem that differs only in its penalties, or its data's values or weights."""
    return assembled(problem, old.u, old.dt, old.status, old.expected, old.derivatives)


def assembled(
    problem: Problem,
    u: np.ndarray,
    dt: float,
    status: int,
    expected: list[np.ndarray],
    derivatives: Derivatives,
) -> Evaluation:
    """Sums the terms of the objective, and carries their derivatives over to the coordinates."""
    penalties, information = problem.penalties, derivatives.custom.copy()
    cost, custom_cost, gradient = 0.0, 0.0, np.zeros(len(information))
    parts = zip(problem.observations(), expected, derivatives.jacobians, strict=True)
    with np.errstate(all="ignore"):
        for (_, each), mean, slope in parts:
            part, score, precision = scored(each, mean)
            cost, gradient = cost + part, gradient + score @ slope
            custom_cost += part * isinstance(each, CustomTerm)
            information += slope.T @ (precision[:, None] * slope)
        value, curvature = cost + float(penalties.roughness_cost(u)), information
        has_priors = bool(penalties.priors or penalties.random)
        if has_priors:
            value += float(_prior_cost(penalties, u))
        if not problem.reverse_mode:
            gradient, curvature = gradient + problem.roughness @ u, curvature + problem.roughness
        if has_priors and not problem.reverse_mode:
            score, hessian = jax.device_get(_prior_derivatives(penalties, u))
            # The transforms' own curvature is left out, as it is from the Fisher information.
            hessian = hessian - np.diag(score * problem.unknowns.bend(u))
            gradient, curvature = gradient + score, curvature + _convex(hessian)
    if is_fatal(status) or not all(np.isfinite(v).all() for v in (value, gradient, curvature)):
        value = np.inf
    expected = [np.asarray(mean, float) for mean in expected]
    return Evaluation(
        u,
        dt,
        status,
        expected,
        derivatives,
        value,
        gradient,
        curvature,
        cost,
        information,
        custom_cost,
    )


def scored(observation: Observation, expected: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """An observation's cost, and its gradient and information in each element of `expected`."""
    data = observation.values, observation.weights
    cost, gradient, information = jax.device_get(_scored(observation.likelihood, *data, expected))
    return float(cost), gradient, information


@functools.partial(compiled, static=(0,))
def _scored(
    likelihood: Likelihood, y: jax.Array, weights: jax.Array, expected: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    cost = functools.partial(weighted_cost, likelihood, y, weights)
    on_mean, on_noise = likelihood.information(y, *split(expected, y.shape))
    return *jax.value_and_grad(cost)(expected), jnp.append(on_mean * weights, on_noise)


def _calls(function: Callable[..., Any], problem: Problem, u: np.ndarray, dt: float) -> list[Call]:
    runs = zip(problem.experiments.values(), problem.plans(dt), strict=True)
    return [Call(function, (each, u[each.columns].astype(each.dtype), plan)) for each, plan in runs]


def _linearised(
    experiment: Experiment, own: jax.Array, plan: Plan | None
) -> tuple[list[jax.Array], jax.Array, list[jax.Array], jax.Array]:
    """What is expected, the status, the Jacobians, and the curvature of the user's own terms."""
    custom = [each for each in experiment.observations if isinstance(each, CustomTerm)]

    def expect(own: jax.Array) -> tuple[tuple[list[jax.Array], list[Array]], tuple]:
        run, status = experiment.run(own, plan)
        expected = [each.expected(run) for each in experiment.observations]
        return (expected, _real_leaves(run) if custom else []), (expected, status, run)

    (jacobians, tangents), (expected, status, run) = jax.jacfwd(expect, has_aux=True)(own)
    if not custom:
        return expected, status, jacobians, jnp.zeros((len(own), len(own)), own.dtype)

    def custom_cost(change: jax.Array) -> jax.Array:
        """With the solves linearised, which makes its Hessian a Gauss-Newton matrix."""
        leaves, structure = jax.tree.flatten(run)
        slopes = iter(tangents)
        moved = [v + (next(slopes) * change).sum(-1) if _is_real(v) else v for v in leaves]
        nearby = jax.tree.unflatten(structure, moved)
        return jnp.sum(jnp.stack([each.expected(nearby)[0] for each in custom]))

    return expected, status, jacobians, jax.hessian(custom_cost)(jnp.zeros_like(own))


def _is_real(leaf: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _real_leaves(run: Solves) -> list[Array]:
    return [jnp.asarray(leaf) for leaf in jax.tree.leaves(run) if _is_real(leaf)]


_prior_cost = compiled(Penalties.prior_cost)


@compiled
def _prior_derivatives(penalties: Penalties, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.grad(penalties.prior_cost)(u), jax.hessian(penalties.prior_cost)(u)


def _convex(matrix: np.ndarray) -> np.ndarray:
    """`matrix` without its negative eigenvalues, which the tails of a prior may have."""
    if not np.isfinite(matrix).all():
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def _definite(matrix: np.ndarray) -> np.ndarray:
    """`matrix` with its negative eigenvalues mirrored, so that they still limit a step."""
    return _convex(matrix) + _convex(-matrix) if matrix.any() else matrix
