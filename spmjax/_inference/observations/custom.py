"""A term of the likelihood that the user computes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._data.log_likelihood import LogLikelihood
from spmjax._errors import ModelError
from spmjax._inference.likelihoods import GIVEN
from spmjax._inference.observations.base import Observation, Solves
from spmjax._inference.observations.binding import Binder
from spmjax._language.context import Context
from spmjax._numerics.arrays import pytree


def bind(data: LogLikelihood, binder: Binder) -> CustomTerm:
    function = binder.option(data.function, "function", "")
    return CustomTerm.of(data, np.zeros(1), likelihood=GIVEN, function=function)


@pytree
class CustomTerm(Observation):
    """Its one expected value is the user's log-likelihood, negated."""

    function: Callable[..., jax.Array]

    options_read_solution: ClassVar[bool] = True

    def read_options(self, run: Solves, c: Context) -> list[object]:
        return [self._mean(run)]

    def _mean(self, run: Solves) -> jax.Array:
        result: object = run.stable
        if self.rows is not None:
            # Every array of a solution that has an axis leads with that of time.
            solution = jax.tree.map(lambda v: v[self.rows] if v.ndim else v, run.solution)
            result = dataclasses.replace(solution, ts=self.sample_times(run))
        try:
            return -jnp.sum(self.function(result, run.context().p)).reshape(1)
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                "The function of a LogLikelihood runs on JAX arrays. Use jax.numpy and "
                "jax.scipy.stats in it, and jnp.where in the place of `if`."
            ) from error
