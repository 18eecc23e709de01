"""Solves with an operator that links each cell of a grid to its nearest neighbours only.

The operator is block tridiagonal, and is inverted by block Gaussian elimination.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._numerics.arrays import product
from spmjax._numerics.implicit import Linear, factored


def colours(shape: tuple[int, ...]) -> np.ndarray:
    """Five masks, such that a cell and its four neighbours all lie in different ones."""
    rows, columns = np.indices((1, 1, *shape)[-2:])
    return ((rows + 2 * columns) % 5 == np.arange(5)[:, None, None]).reshape(5, *shape)


def five_point_inverse(images: jax.Array) -> Linear:
    """The inverse of the operator that maps `colours` to `images`, which show all its entries."""
    shape = images.shape[1:]
    images = images.reshape(5, *(1, 1, *shape)[-2:])
    rows, columns = np.indices(images.shape[1:])
    own, below, right, left, above = (
        images[(rows + 2 * columns + k) % 5, rows, columns] for k in range(5)
    )

    def eliminate(last: tuple, row: tuple) -> tuple:
        own, left, right, above, below = row
        block = jnp.diag(own) + jnp.diag(left[1:], -1) + jnp.diag(right[:-1], 1)
        block -= above[:, None] * last[0] * last[1][None]
        inverse = factored(block).solve(jnp.eye(len(own), dtype=own.dtype))
        return (inverse, below), inverse

    zeros = jnp.zeros_like(own[0])
    inverses: jax.Array = jax.lax.scan(
        eliminate, (jnp.diag(zeros), zeros), (own, left, right, above, below)
    )[1]

    def forward(last: jax.Array, row: tuple) -> tuple:
        return (product(row[0], row[2] - row[1] * last),) * 2

    def backward(last: jax.Array, row: tuple) -> tuple:
        return (row[2] - product(row[0], row[1] * last),) * 2

    def solve(values: jax.Array) -> jax.Array:
        values = jax.lax.scan(forward, zeros, (inverses, above, values.reshape(own.shape)))[1]
        values = jax.lax.scan(backward, zeros, (inverses, below, values), reverse=True)[1]
        return values.reshape(shape)

    return solve
