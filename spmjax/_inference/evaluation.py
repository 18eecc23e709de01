"""The objective at one vector of coordinates, with its gradient and curvature.

The solver is differentiated once, forwards, which gives the Jacobian J of the expected values. With
the likelihood's gradient s and Fisher information W in those values, the gradient in the
coordinates is Jᵀs and the information JᵀWJ, as in Fisher scoring. That compiles much faster than a
reverse pass or a Hessian would. The terms are those that `objective.Cost` sums inside compiled
code. Here they are summed on the host, so that new data or penalties need no new solve.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from spmjax._inference.batching import Task
from spmjax._inference.likelihoods import GIVEN, Likelihood, split, weighted_cost
from spmjax._inference.observations.base import Observation
from spmjax._inference.penalties import Penalties
from spmjax._inference.problem import Experiment, Problem
from spmjax._results.status import FATAL, TOO_LONG, combined
from spmjax._solving.plans import Plan
from spmjax._tracing import compiled, suited_device


class Term:
    """One observation's part of the likelihood.

    Attributes:
        experiment: The name of the observation's experiment.
        expected: What `Observation.expected` gave, which is split into `mean` and `noise`.
        jacobian: Its derivatives in all coordinates.
        cost: The negative log-likelihood, less a constant.
        score: The gradient of that in `expected`.
        precision: The Fisher information on each element of `expected`.
    """

    def __init__(
        self, experiment: str, observation: Observation, expected: np.ndarray, jacobian: np.ndarray
    ) -> None:
        self.experiment, self.observation = experiment, observation
        self.expected, self.jacobian = np.asarray(expected, float), jacobian
        self.mean, self.noise = split(self.expected, observation.values.shape)
        data = observation.likelihood, observation.values, observation.weights
        with suited_device(self.expected.size):
            scored = np.asarray(_scored(*data, self.expected))
        self.cost, (self.score, self.precision) = scored[0], scored[1:].reshape(2, -1)
        if observation.likelihood is GIVEN:  # Single precision would lose a sum over many records.
            self.cost = np.sum(observation.weights * self.mean)

    @property
    def residuals(self) -> np.ndarray:
        """In standard deviations."""
        return self.observation.likelihood.residuals(self.observation.values, self.mean, self.noise)


@dataclass(eq=False)
class Evaluation:
    """A problem's objective at `u`. In reverse mode only values are found, and no derivatives.

    `dataclasses.replace` sums the terms again without a solve, as for other penalties or data.

    Args:
        problem: The problem.
        u: The coordinates.
        dt: The step that was used.
        status: The `Status` bits of the solves.
        expected: For each observation, what the model expects.
        jacobians: For each, the derivatives of that in all coordinates.
        given_curvature: That of the terms that compute their own cost, as a `LogLikelihood` does.

    Attributes:
        terms: One for each observation.
        value: The objective; infinite if a solve failed.
        gradient: Its gradient.
        curvature: The Fisher information, plus the curvature of priors and penalties.
        cost: The likelihood's part of the value.
        given_cost: The part of that from terms that compute their own, whose zero is arbitrary.
        information: The likelihood's part of the curvature.
        scale: The change in each coordinate that makes a large change in its value.
    """

    problem: Problem
    u: np.ndarray
    dt: float
    status: int
    expected: list[np.ndarray]
    jacobians: list[np.ndarray]
    given_curvature: np.ndarray | float = 0.0

    @np.errstate(all="ignore")
    def __post_init__(self) -> None:
        problem, u, penalties = self.problem, self.u, self.problem.penalties
        parts = zip(problem.observations(), self.expected, self.jacobians, strict=True)
        self.terms = terms = [Term(*observed, *solved) for observed, *solved in parts]
        self.scale = problem.unknowns.step_scale(u)
        self.cost = sum(float(t.cost) for t in terms)
        self.given_cost = sum(float(t.cost) for t in terms if t.observation.likelihood is GIVEN)
        self.value = self.cost + float(penalties.roughness_cost(u) + penalties.random_cost(u))
        if penalties.priors:
            self.value += float(prior_cost(penalties, u))
        self.gradient, self.information, self.curvature = np.zeros(0), np.eye(0), np.eye(0)
        if not problem.reverse_mode:
            fisher = (t.jacobian.T @ (t.precision[:, None] * t.jacobian) for t in terms)
            self.information = sum(fisher, np.zeros((len(u), len(u))) + self.given_curvature)
            self.gradient = sum((t.score @ t.jacobian for t in terms), problem.roughness @ u)
            self.curvature = self.information + problem.roughness
            if penalties.priors:
                score, hessian = jax.device_get(_prior_derivatives(penalties, u))
                # The transforms' own curvature is left out, as it is from the Fisher information.
                hessian = hessian - np.diag(score * problem.unknowns.convexity(u))
                self.gradient += score
                # The tails of a prior may be concave.
                self.curvature += _with_eigenvalues(hessian, lambda values: np.maximum(values, 0))
            for effect in problem.random.values():
                slopes = effect.whitened(effect.design(problem.unknowns, u))
                deviations = effect.deviations(problem.unknowns.values(u))
                self.gradient += slopes @ effect.whitened(deviations)
                self.curvature += slopes @ slopes.T
        finite = all(np.isfinite(v).all() for v in (self.value, self.gradient, self.curvature))
        if self.status & FATAL or not finite:
            self.value = np.inf

    @property
    def ok(self) -> bool:
        return bool(np.isfinite(self.value))

    @functools.cached_property
    def log_determinant(self) -> float:
        """What integrating the random effects out adds to `value`, by Laplace's approximation."""
        problem, where = self.problem, self.problem.effect_columns
        if not problem.random or problem.reverse_mode or not self.ok:
            return 0.0
        sds = np.concatenate([effect.step_sds for effect in problem.random.values()])
        units = sds / problem.unknowns.slope(self.u)[where]
        scaled = self.curvature[np.ix_(where, where)] * np.outer(units, units)
        return float(np.linalg.slogdet(scaled)[1] / 2)

    @property
    def marginal(self) -> float:
        """The objective with any random effects integrated out."""
        return self.value + self.log_determinant

    @functools.cached_property
    def noises(self) -> np.ndarray:
        """Which coordinates set only the scatter of the data, in a problem with random effects.

        The effects can follow every observation, and would drive a noise that was searched for
        with them to zero. So it is held, and chosen together with their sds.
        """
        found = np.zeros(len(self.u), bool)
        if self.problem.random and not self.problem.reverse_mode:
            for _, _, where in self.problem.unknowns.plain_blocks():
                found[where] = True
            found[self.problem.effect_columns] = False
            found &= np.any([t.jacobian[t.mean.size :].any(0) for t in self.terms], axis=0)
            found &= ~np.any([t.jacobian[: t.mean.size].any(0) for t in self.terms], axis=0)
        return found

    @property
    def unit(self) -> float:
        """The unit of tolerances on the value: about 1, and more in proportion to a misfit."""
        misfit = abs(self.value - self.given_cost)
        return self.problem.unit_count + misfit / sum(map(len, self.expected))


def evaluate(problem: Problem, u: np.ndarray, dt: float) -> Task[Evaluation]:
    """The objective at `u`. The step is halved, up to eight times, while it is unstable."""
    function = Experiment.expect if problem.reverse_mode else _linearised
    for step in (dt / 2**halvings for halvings in range(9)):
        status, expected, answers = yield from _solved(function, problem, u, step)
        if not status & TOO_LONG or not problem.shortest_step <= step / 2 < np.inf:
            break
    if problem.reverse_mode:
        return Evaluation(problem, u, step, status, expected, [np.eye(0)] * len(expected))
    jacobians, given = [], np.zeros((len(u), len(u)))
    for each, (*_, slopes, hessian) in zip(problem.experiments.values(), answers, strict=True):
        # Negative eigenvalues are mirrored, so that they still limit a step.
        given[np.ix_(each.columns, each.columns)] += _with_eigenvalues(hessian, np.abs)
        for slope in slopes:
            jacobians.append(np.zeros((len(slope), len(u))))
            jacobians[-1][:, each.columns] = slope
    return Evaluation(problem, u, step, status, expected, jacobians, given)


def rediscretised(old: Evaluation, problem: Problem, dt: float) -> Task[Evaluation]:
    """`old` under another scheme or step. It keeps its Jacobians, which spares compiling them."""
    status, expected, _ = yield from _solved(Experiment.expect, problem, old.u, dt)
    return replace(old, problem=problem, dt=dt, status=status, expected=expected)


def _solved(
    function: Callable[..., tuple], problem: Problem, u: np.ndarray, dt: float
) -> Task[tuple[int, list[np.ndarray], list[tuple]]]:
    """The status, what is expected of each observation, and each experiment's whole answer."""
    runs = zip(problem.experiments.values(), problem.plans(dt), strict=True)
    answers = yield [Partial(function, e, u[e.columns].astype(e.dtype), plan) for e, plan in runs]
    status = int(combined(answer[1] for answer in answers))
    return status, [each for answer in answers for each in answer[0]], answers


@functools.partial(compiled, static=(0,))
def _scored(
    likelihood: Likelihood, y: jax.Array, weights: jax.Array, expected: jax.Array
) -> jax.Array:
    """A term's cost, score and precision, in one vector since each array is slow to fetch."""
    cost = functools.partial(weighted_cost, likelihood, y, weights)
    on_mean, on_noise = likelihood.information(y, *split(expected, y.shape))
    parts = *jax.value_and_grad(cost)(expected), on_mean * weights, on_noise
    return jnp.concatenate([jnp.ravel(each) for each in parts])


def _linearised(
    experiment: Experiment, own: jax.Array, plan: Plan | None
) -> tuple[list[jax.Array], jax.Array, list[jax.Array], jax.Array]:
    """What is expected, the status, the Jacobians, and the curvature of costs that are given."""
    given = [each for each in experiment.observations if each.likelihood is GIVEN]
    others = [each for each in experiment.observations if each.likelihood is not GIVEN]
    is_real = lambda leaf: jnp.issubdtype(jnp.result_type(leaf), jnp.floating)

    def expect(own: jax.Array) -> tuple[tuple[list[jax.Array], list[jax.Array]], tuple]:
        run, status = experiment.run(own, plan)
        expected = [each.expected(run) for each in others]
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(run) if given and is_real(leaf)]
        return (expected, leaves), (expected, status, run)

    (jacobians, tangents), (expected, status, run) = jax.jacfwd(expect, has_aux=True)(own)
    if not given:
        return expected, status, jacobians, jnp.zeros((len(own), len(own)), own.dtype)

    def costs(change: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
        """With the solves linearised, which makes their Hessian a Gauss-Newton matrix."""
        slopes = iter(tangents)
        moved = lambda leaf: leaf + (next(slopes) * change).sum(-1) if is_real(leaf) else leaf
        nearby = jax.tree.map(moved, run)
        found = [each.expected(nearby) for each in given]
        return found, found

    def gradient(change: jax.Array) -> tuple[jax.Array, tuple]:
        slopes, found = jax.jacfwd(costs, has_aux=True)(change)
        # Forward mode twice compiles far sooner, but its work grows as the square of the unknowns.
        if len(own) <= 10:
            return total(slopes), (found, slopes)
        return jax.grad(lambda change: total(costs(change)[0]))(change), (found, slopes)

    total = lambda parts: jnp.concatenate([each[:-1] for each in parts]).sum(0)
    hessian, (found, slopes) = jax.jacfwd(gradient, has_aux=True)(jnp.zeros_like(own))
    places = [[*others, *given].index(each) for each in experiment.observations]
    in_order = lambda parts: [parts[k] for k in places]
    return in_order(expected + found), status, in_order(jacobians + slopes), hessian


prior_cost = compiled(Penalties.prior_cost)


@compiled
def _prior_derivatives(penalties: Penalties, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.grad(penalties.prior_cost)(u), jax.hessian(penalties.prior_cost)(u)


def _with_eigenvalues(matrix: np.ndarray, change: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    if not (matrix.any() and np.isfinite(matrix).all()):
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * change(values)) @ vectors.T
