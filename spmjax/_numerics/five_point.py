"""Solves with an operator that links each cell of a grid to its nearest neighbours only.

The operator is block tridiagonal, and is inverted by block Gaussian elimination.
"""

from __future__ import annotations

from collections.abc import Callable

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
    """The inverse of the operator that maps `colours` to `images`, which show all its entries.

    Along the last dimension lie separate grids, each with an operator of its own.
    """
    shape = images.shape[1:]
    images = images.reshape(5, *(1, 1, *shape)[-3:])
    rows, columns = np.indices(images.shape[1:3])
    own, below, right, left, above = (
        images[(rows + 2 * columns + k) % 5, rows, columns] for k in range(5)
    )

    def eliminate(last: tuple, row: tuple) -> tuple:
        own, left, right, above, below = row
        block = jnp.diag(own) + jnp.diag(left[1:], -1) + jnp.diag(right[:-1], 1)
        block -= above[:, None] * last[0] * last[1][None]
        inverse = factored(block).solve(jnp.eye(len(own), dtype=own.dtype))
        return (inverse, below), inverse

    zeros = jnp.zeros_like(own[0, :, 0])
    factorise: Callable = lambda *rows: jax.lax.scan(eliminate, (jnp.diag(zeros), zeros), rows)[1]
    inverses = jax.vmap(factorise, -1)(own, left, right, above, below)

    def forward(last: jax.Array, row: tuple) -> tuple:
        return (product(row[0], row[2] - row[1] * last),) * 2

    def backward(last: jax.Array, row: tuple) -> tuple:
        return (row[2] - product(row[0], row[1] * last),) * 2

    def one(
        inverses: jax.Array, above: jax.Array, below: jax.Array, values: jax.Array
    ) -> jax.Array:
        values = jax.lax.scan(forward, zeros, (inverses, above, values))[1]
        return jax.lax.scan(backward, zeros, (inverses, below, values), reverse=True)[1]

    solve = jax.vmap(one, (0, -1, -1, -1), -1)
    return lambda values: solve(inverses, above, below, values.reshape(own.shape)).reshape(shape)
