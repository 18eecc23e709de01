"""The estimates of error that every method hands back beside its result."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._numerics.arrays import ratio
from spmjax._results.status import Status, flag

# The relative error above which an analysis is refined.
TOLERANCE = 1e-3
# The error above which a result is not given at all. Under `jit` nothing else can tell of it.
_UNUSABLE = 2e-2


def richardson_error(coarse: jax.Array, fine: jax.Array, scale: jax.Array | float = 0) -> jax.Array:
    """The relative error of the finer of two second-order results. Extrapolation leaves less."""
    size = jnp.maximum(jnp.max(abs(fine)), jnp.max(abs(coarse))) + scale
    return ratio(jnp.max(abs(fine - coarse)), 3 * size)


class Profile(NamedTuple):
    """By cell along one axis of a grid, the shares of what should decide where cells go."""

    edges: jax.Array
    numbers: jax.Array
    worth: jax.Array  # Numbers times reproductive value.
    misses: jax.Array  # What the rates do between the cells' centres.


class Accuracy(NamedTuple):
    """How far a result can be trusted, and what `refinement` needs to do better.

    Attributes:
        errors: Relative errors, by the part of the `Resolution` that limits them.
        profiles: By population and axis, for results on grids.
        means: By kernel integral, the mean state of the population that it is over.
        faults: Mistakes in the model: each message, with whether it applies.
    """

    errors: dict[str, jax.Array]
    profiles: dict[tuple[str, str], Profile]
    means: dict[str, jax.Array]
    faults: dict[str, jax.Array]

    @classmethod
    def of(cls, **errors: jax.Array) -> Accuracy:
        return cls(jax.lax.stop_gradient(errors), {}, {}, {})

    @classmethod
    def joined(cls, parts: Iterable[Accuracy]) -> Accuracy:
        """The worst of each kind of error."""
        whole = cls({}, {}, {}, {})
        for part in parts:
            for cause, error in part.errors.items():
                whole.errors[cause] = jnp.maximum(whole.errors.get(cause, error), error)
            whole.profiles.update(part.profiles)
            whole.means.update(part.means)
            whole = whole.with_faults(part.faults)
        return whole

    @property
    def error(self) -> jax.Array:
        return functools.reduce(jnp.maximum, self.errors.values(), jnp.zeros((), np.float32))

    def with_faults(self, faults: dict[str, jax.Array]) -> Accuracy:
        more = {
            message: holds | self.faults.get(message, False) for message, holds in faults.items()
        }
        return self._replace(faults=self.faults | more)

    def counted(self, condition: jax.Array) -> Accuracy:
        """With no errors unless `condition` holds."""
        return self._replace(errors={k: jnp.where(condition, e, 0) for k, e in self.errors.items()})

    def of_numbers(self) -> Accuracy:
        """For a rate alone, without the errors in the shape of its distribution."""
        return self._replace(errors={k: e for k, e in self.errors.items() if k != "shape"})

    def judged(self, status: jax.Array) -> jax.Array:
        """`status`, or a failure if an error or a fault leaves the result without meaning."""
        unusable = functools.reduce(
            jnp.logical_or, self.faults.values(), ~(self.error <= _UNUSABLE)
        )
        return status | flag(Status.NO_CONVERGENCE, (status == 0) & unusable)
