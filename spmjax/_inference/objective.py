"""The plain function that a fit minimises."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._inference.arguments import Study, pose
from spmjax._inference.parameters.marks import Prior
from spmjax._inference.parameters.unknowns import Unknowns
from spmjax._inference.problem import Experiment, Problem, prior_cost
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._numerics.arrays import product, pytree, static
from spmjax._results.status import is_fatal
from spmjax._schemes.base import Scheme
from spmjax._solving.schedule import checked_step
from spmjax._solving.solve import solve


@pytree
class Cost:
    """A problem at a fixed step, as a pytree that can be differentiated in either mode."""

    experiments: tuple[Experiment, ...]
    plans: tuple[Any, ...]
    unknowns: Unknowns
    penalty: Any
    priors: tuple[tuple[str, Prior], ...] = static()

    @classmethod
    def of(cls, problem: Problem, dt: float) -> Cost:
        experiments = tuple(problem.experiments.values())
        plans = tuple(each.plan(dt, reversible=True) for each in experiments)
        return cls(experiments, plans, problem.unknowns, problem.penalty, problem.priors)

    def __call__(self, u: jax.Array) -> jax.Array:
        value = prior_cost(self.priors, self.unknowns, u)
        value += product(u, product(self.penalty, u)) / 2
        for experiment, plan in zip(self.experiments, self.plans, strict=True):
            expected, status = experiment.expect(u[experiment.columns], plan)
            for each, vector in zip(experiment.observations, expected, strict=True):
                value += each.likelihood.cost(each.values, *each.split(vector))
            value = jnp.where(is_fatal(status), jnp.inf, value)
        return jnp.where(jnp.isnan(value), jnp.inf, value).astype(u.dtype)

    def log_density(self, u: jax.Array) -> jax.Array:
        return jnp.sum(self.unknowns.each("log_slope", u)).astype(u.dtype) - self(u)


_call, _log_density = jax.jit(Cost.__call__), jax.jit(Cost.log_density)


class Objective:
    """The negative log-likelihood, less a constant, plus priors and penalties.

    It is a pure function of one unconstrained vector, for any JAX optimiser, and is infinite
    where the solve fails. Make one with `objective`.

    Attributes:
        start: The vector at the marks' starts, or at the estimate if this came from a fit.
        names: A name for each element of the vector.
        dt: The time step, which is fixed.
    """

    def __init__(self, problem: Problem, dt: float, start: np.ndarray) -> None:
        self._problem, self._cost = problem, Cost.of(problem, dt)
        self.start = jnp.asarray(start, problem.first.dtype)
        self.names, self.dt = problem.unknowns.labels, dt

    def __call__(self, u: Any) -> jax.Array:
        return _call(self._cost, self._checked(u))

    def log_density(self, u: Any) -> jax.Array:
        """The log-posterior of the vector, for samplers. A value with no prior has a flat one."""
        return _log_density(self._cost, self._checked(u))

    def params(self, u: Any) -> dict[str, Any]:
        """The parameters that a vector stands for, fixed ones included."""
        return self._problem.params(self._checked(u))

    def __repr__(self) -> str:
        return f"Objective of {', '.join(self._problem.unknowns.names)}"

    def _checked(self, u: Any) -> jax.Array:
        u = jnp.asarray(u, self.start.dtype)
        if u.shape != self.start.shape:
            raise ValueError(f"The vector must have the shape of `start`, {self.start.shape}.")
        return u


def objective(
    model: Model,
    params: Params,
    data: Study,
    *,
    scheme: Scheme | None = None,
    dt: float | None = None,
    t0: Any = None,
    initial: str = "model",
) -> Objective:
    """What `fit` minimises, for other optimisers and samplers. The arguments are those of `fit`.

    The step cannot adapt here. By default it is the one that `solve` picks at the start, so pass
    a shorter `dt` if rates may become more than twice as fast.
    """
    problem = pose(model, params, data, scheme, t0, initial)
    step = problem.natural_step(problem.start) if dt is None else checked_step(dt)
    for each in problem.experiments.values():
        if dt is None and each.times is not None:
            start = each.params(problem.start[each.columns])
            step = min(step, float(solve(each.model, start, each.times, each.scheme).check().dt))
    return Objective(problem, step, problem.start)
