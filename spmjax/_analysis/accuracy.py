"""The estimates of error that every method hands back beside its result."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spmjax._numerics.arrays import Flag, Scalar, ratio
from spmjax._results.status import Status, flag

T = TypeVar("T")

# The default of `rtol`.
TOLERANCE = 1e-3
# Above this error the estimate itself is unreliable, so the result is not given at all.
UNUSABLE = 2e-2


def limit(values: Sequence[T]) -> T:
    """Richardson's extrapolation of a second-order method, if there are two resolutions."""
    return jax.tree.map(lambda coarse, fine: fine + (fine - coarse) / 3, values[0], values[-1])


def richardson_error(coarse: jax.Array, fine: jax.Array, scale: Scalar | float = 0) -> Scalar:
    """The relative error of the finer of two second-order results. Extrapolation leaves less."""
    size = jnp.maximum(jnp.max(abs(fine)), jnp.max(abs(coarse))) + scale
    return ratio(jnp.max(abs(fine - coarse)), 3 * size)


class Profile(NamedTuple):
    """By cell along one axis of a grid, the shares of what should decide where cells go."""

    edges: Float[jax.Array, " cells+1"]
    numbers: Float[jax.Array, " cells"]
    valued: Float[jax.Array, " cells"]  # Numbers times reproductive value.
    misses: Float[jax.Array, " cells"]  # What the rates do between the cells' centres.


class Accuracy(NamedTuple):
    """How far a result can be trusted, and what `refinement` needs to do better.

    Attributes:
        errors: Relative errors, by the part of the `Resolution` that limits them.
        profiles: By population and axis, for results on grids.
        means: By kernel integral, the mean state of the population that it is over.
        faults: Mistakes in the model: each message, with whether it applies.
    """

    errors: dict[str, Scalar]
    profiles: dict[tuple[str, str], Profile]
    means: dict[str, Scalar]
    faults: dict[str, Flag]

    @classmethod
    def of(cls, faults: dict[str, Flag] | None = None, **errors: Scalar) -> Accuracy:
        return cls(jax.lax.stop_gradient(errors), {}, {}, faults or {})

    @classmethod
    def worst(cls, parts: Iterable[Accuracy]) -> Accuracy:
        """The greatest error of each kind, and every fault."""
        whole = cls({}, {}, {}, {})
        for part in parts:
            for cause, error in part.errors.items():
                whole.errors[cause] = jnp.maximum(whole.errors.get(cause, error), error)
            for message, holds in part.faults.items():
                whole.faults[message] = holds | whole.faults.get(message, False)
            whole.profiles.update(part.profiles)
            whole.means.update(part.means)
        return whole

    def of_all_rows(self) -> Accuracy:
        """From rows, one for each class. The classes share their grid, so profiles are averaged."""
        mean = lambda rows: jnp.nanmean(rows, 0)
        return Accuracy(
            jax.tree.map(jnp.max, self.errors),
            {k: Profile(v.edges[0], *map(mean, v[1:])) for k, v in self.profiles.items()},
            jax.tree.map(mean, self.means),
            jax.tree.map(jnp.any, self.faults),
        )

    @property
    def error(self) -> Scalar:
        return functools.reduce(jnp.maximum, self.errors.values(), jnp.zeros((), np.float32))

    def only_if(self, condition: Flag) -> Accuracy:
        """With no errors unless `condition` holds."""
        return self._replace(errors={k: jnp.where(condition, e, 0) for k, e in self.errors.items()})

    def without_shape(self) -> Accuracy:
        """For a rate alone, without the errors in the shape of its distribution."""
        return self._replace(errors={k: e for k, e in self.errors.items() if k != "shape"})

    def judged(self, status: jax.Array) -> jax.Array:
        """`status`, or a failure if an error or a fault leaves the result without meaning."""
        too_large = ~(self.without_shape().error <= UNUSABLE)
        unusable = functools.reduce(jnp.logical_or, self.faults.values(), too_large)
        return status | flag(Status.NO_CONVERGENCE, (status == 0) & unusable)
