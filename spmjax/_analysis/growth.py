"""Exponential growth in a constant environment."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp

from spmjax._analysis.generator import Generator
from spmjax._errors import ModelError
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays
from spmjax._language.survey import survey
from spmjax._language.system import System
from spmjax._numerics.arrays import pytree, static
from spmjax._results.census import Census
from spmjax._results.distribution import Distribution
from spmjax._results.status import Status, flag, is_fatal
from spmjax._schemes.choice import checked_scheme


@pytree
class StableDistribution(Census):
    """The shape that a population keeps while it grows exponentially, with a total of 1."""

    growth_rate: jax.Array
    status: jax.Array
    _totals: dict[str, jax.Array]
    _distributions: dict[str, Distribution]
    model: Model = static()

    @property
    def ok(self) -> jax.Array:
        """Whether it was found."""
        return ~is_fatal(self.status)


def stable_distribution(
    model: Model, params: Params, scheme: Any = None, *, env: Params | None = None
) -> StableDistribution:
    """The stable distribution, with the environment and integrals held at `env`."""
    params, env = as_arrays(params), as_arrays(env)
    missing = [n for n in survey(model, params).feedbacks if n.partition(".")[2] not in env]
    if missing:
        raise ModelError(f"The model is nonlinear: its rates read {missing}. Pass them in env.")
    return _stable(model, checked_scheme(model, scheme), params, env)


def growth_rate(model: Model, params: Params, *, env: Params | None = None) -> jax.Array:
    """The rate of exponential growth, with the environment and integrals held at `env`."""
    return stable_distribution(model, params, env=env).growth_rate


@functools.partial(jax.jit, static_argnums=(0, 1))
def _stable(model: Model, scheme: Any, params: Params, env: Any) -> StableDistribution:
    system = System(model, params)
    generator = Generator(system, scheme)
    pair = generator.dominant(system.context(0.0, env, env))
    blank = jnp.where(pair.converged, 1, jnp.nan)
    numbers = generator.unravel(blank * jnp.maximum(pair.right, 0))
    return StableDistribution(
        blank * pair.root,
        flag(Status.NO_CONVERGENCE, ~pair.converged),
        {name: jnp.sum(each) for name, each in numbers.items()},
        generator.operators.distributions(numbers),
        model,
    )
