"""Tridiagonal systems along one axis of an array."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from spmjax._numerics.arrays import Array
from spmjax._tracing import on_cpu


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
    if on_cpu():
        return jnp.moveaxis(_solved(lower, middle, upper, lines), -1, axis)
    before, after = (lambda v: jnp.roll(v, 1, -1)), (lambda v: jnp.roll(v, -1, -1))
    solution = jax.lax.custom_linear_solve(
        lambda u: lower * before(u) + middle * u + upper * after(u),
        lines,
        lambda _, b: _in_one_call(lower, middle, upper, b),
        lambda _, b: _in_one_call(before(upper), middle, after(lower), b),
    )
    return jnp.moveaxis(solution, -1, axis)


def _solved(lower: jax.Array, middle: jax.Array, upper: jax.Array, rhs: jax.Array) -> jax.Array:
    return jax.lax.linalg.tridiagonal_solve(lower, middle, upper, rhs[..., None])[..., 0]


_in_one_call = jax.custom_batching.custom_vmap(_solved)


@_in_one_call.def_vmap
def _as_more_lines(size: int, batched: list[bool], *operands: jax.Array) -> tuple[jax.Array, bool]:
    """cuSPARSE solves many systems in one call only if each has a single right-hand side."""
    members = (
        each if is_batched else jnp.broadcast_to(each, (size, *each.shape))
        for each, is_batched in zip(operands, batched, strict=True)
    )
    return _in_one_call(*members), True
