"""The plain function that a fit minimises."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from spmjax._errors import ModelError
from spmjax._inference.arguments import Start, Study, build_problem
from spmjax._inference.likelihoods import weighted_cost
from spmjax._inference.penalties import Penalties
from spmjax._inference.problem import Experiment, Problem
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._numerics.arrays import pytree
from spmjax._results.status import is_fatal
from spmjax._results.varying_step import VaryingStep
from spmjax._schemes.base import Scheme
from spmjax._solving.defaults.choice import Request
from spmjax._solving.plans import Plan
from spmjax._solving.refine import checked_tolerance
from spmjax._solving.schedule import checked_step
from spmjax._tracing import compiled


@pytree
class Cost:
    """A problem with its steps, as a pytree that can be differentiated in either mode."""

    experiments: tuple[Experiment, ...]
    plans: tuple[Plan | None, ...]
    penalties: Penalties

    @classmethod
    def of(cls, problem: Problem, dt: float) -> Cost:
        experiments = tuple(problem.experiments.values())
        return cls(experiments, problem.plans(dt, reversible=True), problem.penalties)

    def __call__(self, u: jax.Array) -> jax.Array:
        value = self.penalties.prior_cost(u) + self.penalties.roughness_cost(u)
        value += self.penalties.random_cost(u)
        for experiment, plan in zip(self.experiments, self.plans, strict=True):
            expected, status = experiment.expect(u[experiment.columns], plan)
            for each, vector in zip(experiment.observations, expected, strict=True):
                value += weighted_cost(each.likelihood, each.values, each.weights, vector)
            value = jnp.where(is_fatal(status), jnp.inf, value)
        return jnp.where(jnp.isnan(value), jnp.inf, value).astype(u.dtype)

    def log_density(self, u: jax.Array) -> jax.Array:
        return jnp.sum(self.penalties.unknowns.log_slope(u)).astype(u.dtype) - self(u)


_call, _log_density = compiled(Cost.__call__), compiled(Cost.log_density)


class Objective:
    """The negative log-likelihood, less a constant, plus priors and penalties.

    It is a pure function of one unconstrained vector, for any JAX optimiser, and is infinite
    where the solve fails. Make one with `objective`.

    Attributes:
        start: The vector at the marks' starts, or at the estimate if this came from a fit.
        names: A name for each element of the vector.
        dt: The longest time step.
    """

    def __init__(self, problem: Problem, dt: float, start: np.ndarray) -> None:
        require_fixed_sds(problem, "The objective")
        self._problem, self._cost = problem, Cost.of(problem, dt)
        self.start = jnp.asarray(start, problem.first.dtype)
        self.names, self.dt = problem.unknowns.labels, dt

    def __call__(self, u: ArrayLike) -> jax.Array:
        return _call(self._cost, self._checked(u))

    def log_density(self, u: ArrayLike) -> jax.Array:
        """The log-posterior of the vector, for samplers. A value with no prior has a flat one."""
        return _log_density(self._cost, self._checked(u))

    def params(self, u: ArrayLike) -> dict[str, PyTree]:
        """The parameters that a vector stands for, fixed ones included."""
        return self._problem.params(self._checked(u))

    def __repr__(self) -> str:
        return f"Objective of {', '.join(self._problem.unknowns.names)}"

    def _checked(self, u: ArrayLike) -> jax.Array:
        u = jnp.asarray(u, self.start.dtype)
        if u.shape != self.start.shape:
            raise ValueError(f"The vector must have the shape of `start`, {self.start.shape}.")
        return u


def require_fixed_sds(problem: Problem, user: str) -> None:
    for effect, part, _ in problem.variance_marks.values():
        raise ModelError(
            f"{user} cannot vary the {part} of the random effect {effect!r}. Give it as a number, "
            "such as the estimate from fit."
        )


def objective(
    model: Model,
    params: Params,
    data: Study,
    *,
    scheme: Scheme | None = None,
    dt: float | None = None,
    t0: Start = None,
    initial: str = "model",
    rtol: float | None = None,
) -> Objective:
    """What `fit` minimises, for other optimisers and samplers. The arguments are those of `fit`.

    The grid is chosen at the marks' starts, for a relative error of `rtol` in the solution, by
    default 0.01. Without `dt`, each evaluation shortens the steps as its own rates need.
    """
    problem = build_problem(model, params, data, scheme, t0, initial)
    step, for_grid = None if dt is None else checked_step(dt), checked_tolerance(rtol or 1e-2)
    if problem.span and (scheme is None or step is None):
        scheme, longest = problem.solver_for(problem.start, Request(scheme, step, for_grid))
        problem = problem.with_scheme(scheme)
        # The objective is smooth where no step has to be shortened, so begin with room to spare.
        longest = min(float(longest), problem.natural_step(problem.start)) / 2
        step = step or VaryingStep(longest, rtol or 1e-3)
    return Objective(problem, step or np.inf, problem.start)
