"""Histograms whose expected counts the user gives in closed form, so that nothing is solved."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._data.histograms import Histograms
from spmjax._errors import ModelError
from spmjax._inference.observations.base import Solves
from spmjax._inference.observations.histograms import ObservedHistograms
from spmjax._language.context import Context
from spmjax._numerics.arrays import Array, pytree


def check_formula(data: Histograms) -> None:
    if not callable(data.formula):
        raise ValueError("formula must be a function f(edges, c) that gives the count in each bin.")
    for name in "selectivity", "error", "flow", "key", "where":
        if getattr(data, name) is not None:
            raise ValueError(f"A formula gives the counts themselves. Put the {name} into it.")


@pytree
class FormulaHistograms(ObservedHistograms):
    """Its source has no times, since those would ask for a run.

    Attributes:
        times: The distinct times of the samples.
        time_index: Each sample's index among them.
    """

    formula: Callable[..., Array]
    times: np.ndarray
    time_index: np.ndarray

    needs_solve: ClassVar[bool] = False

    @property
    def occasions(self) -> np.ndarray:
        return self.time_index

    def sample_times(self, run: Solves) -> jax.Array:
        return jnp.asarray(self.times)[self.time_index]

    def picture(self, expected: np.ndarray) -> dict[str, object]:
        times = self.times[self.time_index] if len(self.times) > 1 else None
        return super().picture(expected) | {"times": times}

    def read_options(self, run: Solves, c: Context) -> list[object]:
        return [super().read_options(run, c), self._counts(c)]

    def _mean(self, run: Solves) -> jax.Array:
        return jax.vmap(lambda t: self._counts(run.context(t)))(self.times)[self.time_index]

    def _counts(self, c: Context) -> jax.Array:
        counts = jnp.asarray(self.formula(self.edges if self.edges[1:] else self.edges[0], c))
        if counts.shape != self.table_shape[1:]:
            raise ModelError(
                f"The formula must give one count for each bin, in the shape "
                f"{self.table_shape[1:]}, but gave {counts.shape}."
            )
        return counts.ravel()
