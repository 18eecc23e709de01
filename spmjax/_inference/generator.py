"""Random numbers from a JAX key, so that data can be drawn under `jit` and `vmap`."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

Shape = int | tuple[int, ...] | None


class Generator:
    """It has the methods of NumPy's generator, so that one `Likelihood.draw` serves both."""

    def __init__(self, key: jax.Array) -> None:
        self._key = key

    def key(self) -> jax.Array:
        """One that has not been used."""
        self._key, fresh = jax.random.split(self._key)
        return fresh

    def random(self, size: Shape = None) -> jax.Array:
        return jax.random.uniform(self.key(), _shape(size))

    def exponential(self, scale: ArrayLike = 1.0, size: Shape = None) -> jax.Array:
        return jax.random.exponential(self.key(), _shape(size, scale)) * scale

    def normal(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Shape = None) -> jax.Array:
        return jax.random.normal(self.key(), _shape(size, loc, scale)) * scale + loc

    def lognormal(self, mean: ArrayLike, sigma: ArrayLike, size: Shape = None) -> jax.Array:
        return jnp.exp(self.normal(mean, sigma, size))

    def standard_t(self, df: ArrayLike, size: Shape = None) -> jax.Array:
        return jax.random.t(self.key(), df, _shape(size, df))

    def gamma(self, shape: ArrayLike, scale: ArrayLike = 1.0, size: Shape = None) -> jax.Array:
        drawn = jax.random.gamma(self.key(), shape, _shape(size, shape, scale))
        return jnp.where(jnp.equal(shape, 0), 0, scale * drawn)

    def poisson(self, lam: ArrayLike) -> jax.Array:
        # JAX draws these in single precision, whose rounding distorts large means. The normal
        # distribution, with the first correction for its skew, is exact to rounding by then.
        z, is_large = self.normal(size=jnp.shape(lam)), jnp.greater(lam, 1e4)
        large = jnp.round(lam + jnp.sqrt(lam) * z + (z**2 - 1) / 6)
        return jnp.where(
            is_large, large, jax.random.poisson(self.key(), jnp.where(is_large, 0, lam))
        )

    def binomial(self, n: ArrayLike, p: ArrayLike) -> jax.Array:
        return jax.random.binomial(self.key(), jnp.asarray(n, float), p)

    def multinomial(self, n: ArrayLike, pvals: ArrayLike) -> jax.Array:
        return jax.random.multinomial(self.key(), jnp.asarray(n, float), pvals)


def _shape(size: Shape, *arguments: ArrayLike) -> tuple[int, ...]:
    return np.broadcast_shapes(() if size is None else size, *map(jnp.shape, arguments))
