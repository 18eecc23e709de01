"""What a model expects of marked individuals that were measured twice.

Each is followed along its own growth curve by the classical Runge-Kutta method, and its last size
is taken to be normal. The variance of that size adds up errors of measurement, diffusion (in the
linear noise approximation) and lasting differences between individuals.
"""

from __future__ import annotations

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError
from spmjax._inference.observations.base import Observation, Option, Solves, option
from spmjax._language.context import Context, NotConstant
from spmjax._language.model import Model, is_zero
from spmjax._numerics.arrays import larger, pytree, ratio, static
from spmjax._numerics.runge_kutta import runge_kutta

# Gauss-Hermite nodes over a growth parameter that varies: exact up to the ninth degree in it.
_DEVIATES = 5


@pytree
class ObservedIncrements(Observation):
    """Its values are the last sizes.

    Attributes:
        first: The sizes at release.
        released: The times of release, if they were given.
        elapsed: The times at large.
        error: The standard deviation of measuring a size, if that is given or marked.
        varied: Whether the population's second axis is the deviate of a growth parameter.
        steps: How many are taken for each individual.
    """

    first: np.ndarray
    released: np.ndarray | None
    elapsed: np.ndarray
    error: Option | None
    population: str = static()
    axis: str = static()
    varied: bool = static()
    steps: int = static()

    needs_solve: ClassVar[bool] = False

    def expected(self, run: Solves) -> jax.Array:
        """The mean of each last size, and then its standard deviation."""
        c, dtype = run.context(jnp.zeros(())), run.system.dtype
        first, first_variance = self._true_first(c)
        deviates, shares = np.polynomial.hermite_e.hermegauss(_DEVIATES if self.varied else 1)
        shares = (shares / shares.sum())[:, None]

        released = jnp.zeros_like(first) if self.released is None else self.released

        def follow(deviate: jax.Array) -> tuple[jax.Array, jax.Array]:
            starts = first, first_variance, released, self.elapsed
            one = lambda *start: self._grown(run, deviate, *(v.astype(dtype) for v in start))
            return jax.vmap(one)(*starts)

        try:
            sizes, variances = jax.vmap(follow)(jnp.asarray(deviates, dtype))
        except NotConstant:
            raise ModelError(
                f"The growth of {self.population!r} reads the time, the environment or an "
                "integral. Increments can follow the time if they are given the times of release "
                "as released=. Put a measured environment in params as a Forcing."
            ) from None
        mean = (shares * sizes).sum(0)
        variance = (shares * (variances + (sizes - mean[None]) ** 2)).sum(0)
        if self.error is not None:
            variance += option(self.error, (mean,), c, "error") ** 2
        variance += option(self.noise, None, c, "noise") ** 2
        # Without this floor an individual that cannot have grown would have no variance at all.
        least = 1e-6 * jnp.abs(self.values - self.first).mean()
        return jnp.append(mean, jnp.sqrt(variance + least**2)).astype(dtype)

    def read_options(self, model: Model, c: Context) -> list[object]:
        return [super().read_options(model, c), self._true_first(c)]

    def _true_first(self, c: Context) -> tuple[jax.Array, jax.Array]:
        """The mean and variance of each true first size, by regression calibration.

        Errors widen the measured sizes. Taking them as true would flatten the relation of last to
        first size, and so overstate how fast growth slows.
        """
        first = jnp.asarray(self.first)
        if self.error is None:
            return first, jnp.zeros_like(first)
        variance = option(self.error, (first,), c, "error") ** 2 + jnp.zeros_like(first)
        true_variance = larger(first.var() - variance.mean(), 0)
        reliability = ratio(true_variance, true_variance + variance) + (
            true_variance + variance == 0
        )
        return first.mean() + reliability * (first - first.mean()), reliability * variance

    def _grown(
        self,
        run: Solves,
        deviate: jax.Array,
        size: jax.Array,
        variance: jax.Array,
        released: jax.Array,
        elapsed: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        """The mean and variance of one individual's size at recapture."""
        system, name, dt = run.system, self.population, elapsed / self.steps
        state_at = lambda x: (x, deviate) if self.varied else (x,)
        diffuses = not is_zero(run.model.populations[name].diffusion)

        def rates(state: jax.Array, t: jax.Array) -> jax.Array:
            c, (x, spread) = Context(run.params, None if self.released is None else t), state
            along = lambda rate: jax.jvp(
                lambda x: rate(name, state_at(x), c)[0] + 0 * x, (x,), (jnp.ones_like(x),)
            )
            growth, slope = along(system.growth)
            # The flux -D du/dx also carries individuals towards where D is greater.
            diffusion, drift = along(system.diffusion) if diffuses else (0, 0)
            return jnp.stack([growth + drift, 2 * (slope * spread + diffusion)])

        def step(state: jax.Array, index: jax.Array) -> tuple[jax.Array, None]:
            slope = lambda state, share: dt * rates(state, released + (index + share) * dt)
            return state + runge_kutta(slope, state)[0], None

        indices = jnp.arange(self.steps, dtype=size.dtype)
        size, variance = jax.lax.scan(step, jnp.stack([size, variance]), indices)[0]
        return size, variance
