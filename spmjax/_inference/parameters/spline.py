"""P-splines: cubic B-splines on even knots, with a penalty on differences of their coefficients.

The value of a `Smooth` is one, and so is a smoothed histogram. See Eilers and Marx (1996),
Statistical Science 11:89.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from spmjax._numerics.arrays import Array, namespace, product, pytree, static


def basis(x: Array, span: Array, count: int) -> Array:
    """The values of `count` B-splines along a new last axis. They are constant outside `span`."""
    xp, (lower, upper) = namespace(x, span), span
    position = xp.clip((x - lower) / (upper - lower), 0, 1) * (count - 3) + 1
    index = xp.arange(count, dtype=position.dtype).reshape((1,) * position.ndim + (count,))
    distance = xp.abs(position[..., None] - index)
    return (xp.maximum(2 - distance, 0) ** 3 - 4 * xp.maximum(1 - distance, 0) ** 3) / 6


def difference_penalty(count: int, order: int) -> np.ndarray:
    """The matrix that gives the sum of squared differences of `count` coefficients."""
    differences = np.diff(np.eye(count), order, axis=0)
    return differences.T @ differences


@pytree
class Spline:
    """A cubic spline on evenly spaced knots, constant outside its span. Call it on an array.

    Attributes:
        coefficients: Of the B-splines; of the function's logarithm if it is `positive`.
        span: The first and the last knot.
        positive: Whether the function is the exponential of the spline.
    """

    coefficients: Array
    span: Array
    positive: bool = static()

    def __call__(self, x: ArrayLike) -> jax.Array:
        return self._at(jnp.asarray(x))

    @jax.jit
    def _at(self, x: jax.Array) -> jax.Array:
        value = product(basis(x, self.span, len(self.coefficients)), self.coefficients)
        return jnp.exp(value) if self.positive else value

    def __repr__(self) -> str:
        return f"Spline({np.shape(self.coefficients)[-1] - 2} knots)"
