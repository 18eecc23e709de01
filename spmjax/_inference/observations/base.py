"""What every kind of data shares once it is bound to a model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.demography.stable_distribution import StableDistribution
from spmjax._analysis.equilibrium.solve import Equilibrium
from spmjax._inference.likelihoods import Likelihood
from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates, call, shaped
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.system import System
from spmjax._numerics.arrays import Array, pytree, ratio, static
from spmjax._results.solution import Solution

# An option of the data, such as its effort: an array, or a function wrapped as a pytree.
Option = Array | Callable[..., Any]


@pytree
class Solves:
    """The solves of one experiment.

    Attributes:
        params: The parameters.
        times: The times that were solved for, if any.
        solution: The solution at those times.
        stable: The stable distribution or the equilibrium, if an observation needs it.
    """

    params: Params
    times: Array | None
    solution: Solution | None
    stable: StableDistribution | Equilibrium | None
    model: Model = static()

    @property
    def system(self) -> System:
        return System(self.model, self.params)

    def context(self, t: Array) -> Context:
        """What the options of the data may read."""
        return Context(self.params, jnp.asarray(t, self.system.dtype), {}, {})


@jax.tree_util.register_static
@dataclass(frozen=True)
class Labels:
    """What only the host needs to know of the data. All are equal, so none causes a compilation."""

    unit: str | None = field(default=None, compare=False)
    samples: tuple[str, ...] = field(default=(), compare=False)
    clusters: np.ndarray | None = field(default=None, compare=False)


@pytree
class Observation:
    """Data bound to a model.

    Attributes:
        values: What was observed, with a leading axis of samples.
        rows: Each sample's index among the solved times; None if it has no time.
        noise: The likelihood's noise.
        effort: What is observed for each unit in the model.
        weights: Of each sample's terms, shaped to broadcast against `values`. Only a bootstrap
            sets them to anything but 1.
    """

    values: np.ndarray
    rows: np.ndarray | None
    noise: Option
    effort: Option
    _: KW_ONLY
    weights: np.ndarray
    labels: Labels
    likelihood: Likelihood = static()

    # Whether the data are compared with a solution of the model.
    needs_solve: ClassVar[bool] = True

    @property
    def at_stable_state(self) -> bool:
        return self.needs_solve and self.rows is None

    def expected(self, run: Solves) -> jax.Array:
        """The expected values, flattened, and then the noise."""
        mean, times = self._mean(run), self.sample_times(run)
        if self.likelihood.relative:
            mean = ratio(mean, mean.sum(-1, keepdims=True)) * self.values.sum(-1, keepdims=True)
        else:
            effort = self.effort
            if callable(effort):
                effort = jax.vmap(lambda t: option(self.effort, None, run.context(t), "effort"))(
                    times
                )
            mean = (mean.T * jnp.broadcast_to(effort, mean.T.shape)).T
        noise = option(self.noise, None, run.context(times[0]), "noise")
        return jnp.append(mean, noise).astype(run.system.dtype)

    def sample_times(self, run: Solves) -> jax.Array:
        if self.rows is None:
            return jnp.zeros(len(self.values))
        return jnp.asarray(run.times)[self.rows]

    def split(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return split(expected, self.values.shape)

    def residuals(self, expected: np.ndarray) -> np.ndarray:
        """In standard deviations."""
        return self.likelihood.residuals(self.values, *self.split(expected))

    def read_options(self, model: Model, c: Context) -> list[Any]:
        """The value of each function among the options. `c` learns what they read."""
        effort = option(self.effort, None, c, "effort") if callable(self.effort) else None
        return [option(self.noise, None, c, "noise"), effort]

    def _mean(self, run: Solves) -> jax.Array:
        """What the model holds at each sample, before effort or scaling."""
        raise NotImplementedError


def split(expected: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """The expected values in the shape of the observed ones, and the noise of all or of each."""
    size = int(np.prod(shape))
    noise = expected[size] if len(expected) == size + 1 else expected[size:].reshape(shape)
    return expected[:size].reshape(shape), noise


def weighted_cost(likelihood: Likelihood, y: Array, weights: Array, expected: Array) -> jax.Array:
    """One observation's part of the objective."""
    return jnp.sum(weights * likelihood.terms(y, *split(expected, y.shape)))


def option(given: Option, x: Coordinates | None, c: Context, name: str) -> Array:
    """The value of an option, at the states `x` if it depends on one."""
    label, shape = f"{name} of the data", np.broadcast_shapes(*map(jnp.shape, x or ()))
    return shaped(call(given, x, c, label), shape, label, np.dtype(jnp.result_type(float)))
