"""How finely an analysis computes, and a model bound to that choice."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from spmjax._analysis.kernel_expansion import Expansion
from spmjax._errors import ModelError
from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.model import Model, integral_classes, integral_shape, is_zero
from spmjax._language.parameters import Params
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import Vector
from spmjax._schemes.base import Scheme
from spmjax._schemes.cohort.scheme import Cohort
from spmjax._schemes.environment import for_populations
from spmjax._schemes.finite_volume.scheme import FiniteVolume

# The environment variables and the integrals, held constant.
Conditions = tuple[Values, Values]


@dataclass(frozen=True, repr=False)
class Resolution:
    """The resolution that an analysis ended on. Pass it as `scheme` to repeat that under `jit`.

    Attributes:
        grid: The one grid that the user asked for, which is neither checked nor refined.
        edges: The population, the axis and the edges of the coarser of two grids, if respaced.
        panels: The room for a life history's panels, besides one at each switch. A smooth life
            takes a dozen, and each singularity some tens.
        expansions: One for each kernel integral.
        phases: The steps in a period.
        cycles: The periods for which cohorts are followed.
        cohorts: Whether a periodic model is followed in cohorts, where it can be.
        doublings: If an equilibrium is found with all cells as its unknowns, how often its grids
            have been made twice as fine.
    """

    grid: FiniteVolume | None = None
    edges: tuple[tuple[str, str, tuple[float, ...]], ...] = ()
    panels: int = 96
    expansions: tuple[Expansion, ...] = ()
    phases: int = 32
    cycles: int = 48
    cohorts: bool = True
    doublings: int | None = None

    @classmethod
    def of(cls, scheme: Scheme | Resolution | None) -> Resolution:
        if isinstance(scheme, Resolution):
            return scheme
        if isinstance(scheme, Scheme):
            scheme = for_populations(scheme)
        if scheme is None or isinstance(scheme, Cohort):  # The default follows cohorts if it can.
            return cls()
        if not isinstance(scheme, FiniteVolume):
            raise ModelError(
                f"The analyses cannot use {scheme!r}. Leave scheme out for the most accurate "
                "method, or pass one such as FiniteVolume(200)."
            )
        return cls(scheme)

    def replace(self, **changes: object) -> Resolution:
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def shape(self, model: Model, integral: str) -> tuple[int, ...]:
        """That of an integral's values, which for a kernel are those of its expansion."""
        shapes = {each.name: each.shape for each in self.expansions}
        return shapes.get(integral, integral_shape(model, integral))

    def __repr__(self) -> str:
        parts = [f"{len(e) - 1} cells on {axis!r} of {pop!r}" for pop, axis, e in self.edges]
        parts += [f"{each.size} nodes for {each.name!r}" for each in self.expansions]
        for name in "grid", "panels", "phases", "cycles", "cohorts", "doublings":
            if getattr(self, name) != getattr(Resolution, name):
                parts.append(f"{name}={getattr(self, name)!r}")
        return f"Resolution({', '.join(parts)})"


class ResolvedSystem(System):
    """A system in constant conditions, at a resolution.

    A kernel integral is the vector of its values at an expansion's nodes.
    """

    def __init__(
        self, model: Model, params: Params, resolution: Resolution, conditions: Conditions
    ) -> None:
        super().__init__(model, params)
        self.resolution, self.conditions = resolution, conditions
        self.expansions = {each.name: each for each in resolution.expansions}

    def within(self, conditions: Conditions) -> ResolvedSystem:
        """The same in other conditions."""
        return ResolvedSystem(self.model, self.params, self.resolution, conditions)

    def detached(self) -> ResolvedSystem:
        """The same with derivatives stopped."""
        params, conditions = jax.lax.stop_gradient((self.params, self.conditions))
        return ResolvedSystem(self.model, params, self.resolution, conditions)

    def as_inputs(self) -> tuple[Vector, Callable[[Vector], ResolvedSystem]]:
        """The conditions as one vector, and the system as a function of that."""
        flat, unravel = ravel_pytree(self.conditions)
        return flat.astype(self.dtype), lambda inputs: self.within(unravel(inputs))

    def held(self, t: ArrayLike = 0.0) -> Context:
        """What the rates read at a time."""
        return self.context(t, *self.conditions)

    def context(self, t: ArrayLike, env: Values, integrals: Values) -> Context:
        functions: dict[str, Callable] = {
            name: functools.partial(self.expansions[name].interpolated, values)
            for name, values in integrals.items()
            if name in self.expansions and np.shape(values) == self.expansions[name].shape
        }
        return super().context(t, env, integrals | functions)

    def bounds(self, population: str) -> np.ndarray:
        """The lower bounds of a population's axes, and in a second row the upper ones."""
        bounds = list(self.model.populations[population].bounds.values())
        return np.array(bounds, self.dtype).reshape(-1, 2).T

    def zero_integrals(self) -> dict[str, jax.Array]:
        shape = functools.partial(self.resolution.shape, self.model)
        return {name: jnp.zeros(shape(name), self.dtype) for name in self.model.integrals}

    def measured(self, population: str) -> dict[str, int]:
        """The integrals to which a population adds, each with the number of its values."""
        return {
            name: math.prod(self.resolution.shape(self.model, name))
            for name, integral in self.model.integrals.items()
            if integral.population == population and not is_zero(integral.weight)
        }

    def contributions(self, name: str, x: Coordinates, c: Context) -> jax.Array:
        """What an individual at `x` adds to each value of an integral, along a new last axis."""
        dimensions = max(map(np.ndim, x), default=0)
        padded = lambda v, own: v.reshape((1,) * (dimensions + own - v.ndim) + v.shape)
        found = jnp.asarray(self.weight(name, x, c))[..., None]
        if by := integral_classes(self.model, name):
            own = self.classes(self.model.integrals[name].population, x)
            every = np.indices([*by.values()]).reshape(len(by), -1)
            members = (own[axis][..., None] == each for axis, each in zip(by, every, strict=True))
            found = padded(found, 1) * math.prod(padded(each, 1) for each in members)
        if name not in self.expansions:
            return found
        shares = padded(self.expansions[name].contributions(self, x, c), 2)
        found = padded(found, 1)[..., None, :, None] * shares[..., None, :]
        return found.reshape(*found.shape[:dimensions], -1)

    def summed(self, name: str, x: Coordinates, numbers: jax.Array, c: Context) -> jax.Array:
        """An integral over weighted points."""
        *points, numbers = (each.ravel() for each in jnp.broadcast_arrays(*x, numbers))
        if name not in self.expansions:
            return self.total(name, tuple(points), self.weight(name, tuple(points), c) * numbers)
        contributions = jnp.atleast_2d(self.contributions(name, tuple(points), c))
        return jnp.sum(contributions * numbers[:, None], 0).reshape(self.expansions[name].shape)
