"""Tridiagonal systems along one axis of an array."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from spmjax._numerics.arrays import Array


def solve_along(
    below: Array, diagonal: Array, above: Array, rhs: jax.Array, axis: int
) -> jax.Array:
    """Solves below[i] u[i-1] + diagonal[i] u[i] + above[i] u[i+1] = rhs[i] on every line.

    The bands broadcast against `rhs`; below[0] and above[-1] must be 0.
    """
    lower, middle, upper, lines = (
        jnp.moveaxis(jnp.broadcast_to(band, rhs.shape).astype(rhs.dtype), axis, -1)
        for band in (below, diagonal, above, rhs)
    )
    solution = jax.lax.linalg.tridiagonal_solve(lower, middle, upper, lines[..., None])
    return jnp.moveaxis(solution[..., 0], -1, axis)
