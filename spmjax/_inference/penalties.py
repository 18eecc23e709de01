"""The parts of the objective that need no solve: roughness, priors and random effects."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._inference.parameters.marks import Prior
from spmjax._inference.parameters.trees import Slot, filled
from spmjax._inference.parameters.unknowns import Unknowns
from spmjax._language.parameters import Params, unwrapped
from spmjax._numerics.arrays import Array, namespace, pytree, static


@pytree
class PriorTerm:
    """A log-density and its argument, which is a slot or a tree with slots."""

    argument: object
    log_density: Prior = static()


@pytree
class RandomEffect:
    """A parameter whose values are normal around a mean: a series for each experiment.

    The series are independent, stationary and autoregressive. A `Random` has series of one value.

    Attributes:
        mean: A number, or the slot of an unknown.
        sd: The standard deviation. It is held during a search, and chosen between searches.
        correlation: That between neighbours in a series, likewise.
        members: The names of the unknowns that hold the series.
        lengths: Their lengths.
        shape: That of one value.
        every: For a `Fluctuating`, the time that each value lasts.
    """

    mean: Slot | Array
    sd: Array | float
    correlation: Array | float
    members: tuple[str, ...] = static()
    lengths: tuple[int, ...] = static()
    shape: tuple[int, ...] = static(default=())
    every: float | None = static(default=None)

    def with_part(self, part: str, value: Array | float) -> RandomEffect:
        """With another "sd" or "correlation"."""
        return replace(self, sd=value) if part == "sd" else replace(self, correlation=value)

    def repeated(self, value: Array | float) -> Array:
        """`value` once for each element of all the series, as a vector."""
        return namespace(value).full((sum(self.lengths), *self.shape), value).ravel()

    def deviations(self, values: Params) -> Array:
        own = [values[name].ravel() for name in self.members]
        return namespace(*own).concatenate(own) - self.repeated(filled(self.mean, values))

    def design(self, unknowns: Unknowns, u: np.ndarray) -> np.ndarray:
        """For each coordinate, a row with the derivatives of the deviations in it."""
        columns, slopes = unknowns.columns(self.members), unknowns.slope(u)
        design, elements = np.zeros((len(u), len(columns))), np.arange(len(columns))
        design[columns, elements] = slopes[columns]
        if isinstance(self.mean, Slot):
            shape = unknowns.block(self.mean.name)[0].shape
            of_mean = self.repeated(unknowns.columns([self.mean.name]).reshape(shape))
            design[of_mean, elements] = -slopes[of_mean]
        return design

    @functools.cached_property
    def step_sds(self) -> Array:
        """The sd of each element, given the one before it."""
        return self.repeated(self.sd) * (1 - self._memory**2) ** 0.5

    def whitened(self, deviations: Array) -> Array:
        """The independent standard normal numbers behind deviations, along their last axis."""
        before = deviations[..., np.arange(deviations.shape[-1]) - math.prod(self.shape)]
        return (deviations - self._memory * before) / self.step_sds

    @functools.cached_property
    def _memory(self) -> Array:
        return self.repeated(self.correlation) * _has_predecessor(self.lengths, self.shape)


@functools.cache
def _has_predecessor(lengths: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    return np.repeat(np.concatenate([np.arange(n) > 0 for n in lengths]), math.prod(shape))


@pytree
class Penalties:
    """Functions of the whole vector of coordinates.

    Attributes:
        unknowns: What the vector stands for.
        roughness: By the name of a spline, its weighted matrix of second differences.
        priors: The priors.
        random: The random effects by name.
    """

    unknowns: Unknowns
    roughness: dict[str, np.ndarray]
    priors: tuple[PriorTerm, ...]
    random: dict[str, RandomEffect]

    def roughness_cost(self, u: Array) -> Array:
        """uᵀSu / 2. A NumPy vector stays in NumPy, as a large S needs double precision."""
        cost = 0 * u[0]
        for name, matrix in self.roughness.items():
            own = u[self.unknowns.block(name)[1]]
            cost = cost + (own[:, None] * matrix * own[None]).sum() / 2
        return cost

    def prior_cost(self, u: Array) -> jax.Array:
        """The negative log-density of the priors, less a constant."""
        values, cost = self.unknowns.values(u), jnp.zeros((), u.dtype)
        for prior in self.priors:
            cost -= jnp.sum(prior.log_density(unwrapped(filled(prior.argument, values))))
        return cost

    def random_cost(self, u: Array) -> Array:
        """Half the squares of the random effects' standard normal numbers."""
        values, cost = self.unknowns.values(u) if self.random else {}, 0 * u[0]
        for effect in self.random.values():
            cost = cost + (effect.whitened(effect.deviations(values)) ** 2).sum() / 2
        return cost
