"""A term of the likelihood that the user computes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from spmjax._errors import ModelError
from spmjax._inference.observations.base import Observation, Solves
from spmjax._numerics.arrays import pytree, static


@pytree
class CustomTerm(Observation):
    """Its one expected value is the user's log-likelihood, negated."""

    function: Callable[[Any, Any], Any] = static()

    def expected(self, run: Solves) -> jax.Array:
        result: Any = run.stable
        if self.rows is not None:
            # Every array of a solution that has an axis leads with that of time.
            result = jax.tree.map(lambda v: v[self.rows] if v.ndim else v, run.solution)
            result = dataclasses.replace(result, ts=self.sample_times(run))
        try:
            value = jnp.sum(self.function(result, run.context(jnp.zeros(())).p))
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                "The function of a LogLikelihood runs on JAX arrays. Use jax.numpy and "
                "jax.scipy.stats in it, and jnp.where in the place of `if`."
            ) from error
        return jnp.stack([-value, 1]).astype(run.system.dtype)
