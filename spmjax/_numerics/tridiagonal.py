"""Tridiagonal systems along one axis of an array."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from spmjax._numerics.arrays import Array
from spmjax._numerics.one_kernel import as_one_kernel
from spmjax._tracing import on_cpu

# Fewer lines than this would leave the vectors of a core mostly empty.
_FEWEST_LINES = 4


def solve_along(
    below: Array, diagonal: Array, above: Array, rhs: jax.Array, axis: int
) -> jax.Array:
    """Solves below[i] u[i-1] + diagonal[i] u[i] + above[i] u[i+1] = rhs[i] on every line.

    The bands broadcast against `rhs`; below[0] and above[-1] must be 0. Elimination must be stable
    without pivoting, as it is where the diagonal dominates or one of the other bands is 0.
    """
    # On a CPU, LAPACK takes one line after the other. Side by side they fill its vectors.
    side_by_side = on_cpu() and rhs.size >= _FEWEST_LINES * rhs.shape[axis]
    solve, place = (as_one_kernel(_thomas), 0) if side_by_side else (_in_one_call, -1)
    lower, middle, upper, lines = (
        jnp.moveaxis(jnp.broadcast_to(band, rhs.shape).astype(rhs.dtype), axis, place)
        for band in (below, diagonal, above, rhs)
    )
    if on_cpu() and not side_by_side:
        return jnp.moveaxis(_solved(lower, middle, upper, lines), place, axis)
    before, after = (lambda v: jnp.roll(v, 1, place)), (lambda v: jnp.roll(v, -1, place))
    solution = jax.lax.custom_linear_solve(
        lambda u: lower * before(u) + middle * u + upper * after(u),
        lines,
        lambda _, b: solve(lower, middle, upper, b),
        lambda _, b: solve(before(upper), middle, after(lower), b),
    )
    return jnp.moveaxis(solution, place, axis)


def _thomas(lower: jax.Array, middle: jax.Array, upper: jax.Array, rhs: jax.Array) -> jax.Array:
    """Gaussian elimination along the first axis."""

    def eliminated(last: tuple[jax.Array, ...], row: tuple[jax.Array, ...]) -> tuple[tuple, tuple]:
        (factor, value), (a, b, c, d) = last, row
        pivot = b - a * factor
        reduced = c / pivot, (d - a * value) / pivot
        return reduced, reduced

    def substituted(after: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        value = row[1] - row[0] * after
        return value, value

    zero = jnp.zeros_like(rhs[0])
    _, rows = jax.lax.scan(eliminated, (zero, zero), (lower, middle, upper, rhs))
    return jax.lax.scan(substituted, zero, rows, reverse=True)[1]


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
