"""The value of an unknown function."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._numerics.arrays import product, pytree, static


@pytree
class Spline:
    """A cubic spline on evenly spaced knots, constant outside its span. Call it on an array.

    Attributes:
        coefficients: Of the B-splines; of the function's logarithm if it is `positive`.
        span: The first and the last knot.
        positive: Whether the function is the exponential of the spline.
    """

    coefficients: Any
    span: Any
    positive: bool = static()

    def __call__(self, x: Any) -> jax.Array:
        return self._at(jnp.asarray(x))

    @jax.jit
    def _at(self, x: jax.Array) -> jax.Array:
        count, (lower, upper) = len(self.coefficients), self.span
        position = jnp.clip((x - lower) / (upper - lower), 0, 1) * (count - 3) + 1
        index = jnp.arange(count, dtype=position.dtype)
        distance = jnp.abs(position[..., None] - jnp.expand_dims(index, range(position.ndim)))
        basis = (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6
        value = product(basis, self.coefficients)
        return jnp.exp(value) if self.positive else value

    def __repr__(self) -> str:
        return f"Spline({np.shape(self.coefficients)[-1] - 2} knots)"
