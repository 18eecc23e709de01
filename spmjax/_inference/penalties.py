"""The parts of the objective that need no solve: roughness, priors and random effects."""

from __future__ import annotations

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
    """A parameter whose values in the experiments are normal around a mean.

    Attributes:
        mean: A number, or the slot of an unknown.
        sd: The standard deviation. It is held during a search, and chosen between searches.
        members: The names of the unknowns that are its values in the experiments.
    """

    mean: Slot | Array
    sd: float
    members: tuple[str, ...] = static()

    def deviations(self, values: Params) -> Array:
        own = [values[name] for name in self.members]
        return namespace(*own).stack(own) - filled(self.mean, values)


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

    def prior_cost(self, u: jax.Array) -> jax.Array:
        """The negative log-density of the priors and the random effects, less a constant."""
        values, cost = self.unknowns.values(u), jnp.zeros((), u.dtype)
        for prior in self.priors:
            cost -= jnp.sum(prior.log_density(unwrapped(filled(prior.argument, values))))
        for effect in self.random.values():
            cost += jnp.sum((effect.deviations(values) / effect.sd) ** 2) / 2
        return cost
