"""Solves with an operator that links each cell to all classes in the two cells on each side.

With the cells taken in pairs it is block tridiagonal, and block Gaussian elimination inverts it.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spmjax._numerics.arrays import product
from spmjax._numerics.implicit import Linear, factored

# Cells that lie this far apart share no neighbour, so one product shows the columns of all of them.
STRIDE = 5


def block_banded_inverse(images: Float[jax.Array, "classes stride cells classes"]) -> Linear:
    """The inverse of an operator, given its image of each class in every `STRIDE`th cell."""
    classes, _, cells, _ = images.shape
    pairs, size = (cells + 1) // 2, 2 * classes
    rows = np.arange(2 * pairs).reshape(pairs, 2, 1)

    def blocks(offset: int) -> jax.Array:
        columns = rows.swapaxes(1, 2) + 2 * offset
        real = (abs(rows - columns) <= 2) & (rows < cells) & (columns >= 0) & (columns < cells)
        entries = jnp.where(
            real[..., None, None],
            images[:, columns % STRIDE, rows % cells].transpose(1, 2, 3, 4, 0),
            0,
        )
        # A cell that only completes the last pair maps to itself.
        spare = (rows == cells) & (columns == cells)
        entries += spare[..., None, None] * np.eye(classes, dtype=images.dtype)
        return entries.swapaxes(2, 3).reshape(pairs, size, size)

    def eliminate(last: jax.Array, row: tuple) -> tuple:
        below, own, above = row
        inverse = factored(own - product(below, last)).solve(jnp.eye(size, dtype=own.dtype))
        onward = product(inverse, above)
        return onward, (inverse, onward)

    below, own, above = map(blocks, (-1, 0, 1))
    factors: tuple = jax.lax.scan(eliminate, jnp.zeros_like(own[0]), (below, own, above))[1]
    inverses, onward = factors

    def forward(last: jax.Array, row: tuple) -> tuple:
        return (product(row[0], row[2] - product(row[1], last)),) * 2

    def backward(last: jax.Array, row: tuple) -> tuple:
        return (row[1] - product(row[0], last),) * 2

    def solve(values: jax.Array) -> jax.Array:
        paired = jnp.pad(values.ravel(), (0, pairs * size - values.size)).reshape(pairs, size)
        zeros = jnp.zeros_like(paired[0])
        paired = jax.lax.scan(forward, zeros, (inverses, below, paired))[1]
        paired = jax.lax.scan(backward, zeros, (onward, paired), reverse=True)[1]
        return paired.ravel()[: values.size].reshape(values.shape)

    return solve
