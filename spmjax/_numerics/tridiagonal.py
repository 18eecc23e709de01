"""Tridiagonal systems along one axis of an array."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._numerics.arrays import Array
from spmjax._numerics.one_kernel import as_one_kernel
from spmjax._numerics.trees import part_of, with_part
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
    solve = _side_by_side if side_by_side else _in_one_call
    lower, middle, upper, lines = (
        jnp.moveaxis(jnp.broadcast_to(band, rhs.shape).astype(rhs.dtype), axis, -1)
        for band in (below, diagonal, above, rhs)
    )
    if on_cpu() and not side_by_side:
        return jnp.moveaxis(_solved(lower, middle, upper, lines), -1, axis)
    before, after = (lambda v: jnp.roll(v, 1, -1)), (lambda v: jnp.roll(v, -1, -1))
    solution = jax.lax.custom_linear_solve(
        lambda u: lower * before(u) + middle * u + upper * after(u),
        lines,
        lambda _, b: solve(lower, middle, upper, b),
        lambda _, b: solve(before(upper), middle, after(lower), b),
    )
    return jnp.moveaxis(solution, -1, axis)


def _thomas(*bands: jax.Array) -> jax.Array:
    return jnp.moveaxis(as_one_kernel(_eliminated)(*(jnp.moveaxis(v, -1, 0) for v in bands)), 0, -1)


def _eliminated(*bands: jax.Array) -> jax.Array:
    """Gaussian elimination along the first axis, in place, with all lines in one row."""
    first, count = np.uint32(0), np.uint32(len(bands[0]))
    lower, middle, upper, rhs = (each.reshape(count, -1) for each in bands)

    def reduced(k: jax.Array, now: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        rows, (factor, value) = now[:2], now[2:]
        a, b, c, d = part_of((lower, middle, *rows), k)
        pivot = b - a * factor
        row = c / pivot, (d - a * value) / pivot
        return *with_part(rows, k, row), *row

    def substituted(done: jax.Array, now: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        (values, after), k = now, count - 1 - done
        value = part_of(values, k) - part_of(factors, k) * after
        return with_part(values, k, value), value

    zero = jnp.zeros_like(rhs[0])
    factors, values, *_ = jax.lax.fori_loop(first, count, reduced, (upper, rhs, zero, zero))
    return jax.lax.fori_loop(first, count, substituted, (values, zero))[0].reshape(bands[0].shape)


def _solved(lower: jax.Array, middle: jax.Array, upper: jax.Array, rhs: jax.Array) -> jax.Array:
    return jax.lax.linalg.tridiagonal_solve(lower, middle, upper, rhs[..., None])[..., 0]


def _with_members_as_lines(solve: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """`solve`, for which a `vmap` only adds lines.

    cuSPARSE solves many systems in one call only if each has a single right-hand side.
    """
    whole = jax.custom_batching.custom_vmap(solve)

    @whole.def_vmap
    def _(size: int, batched: list[bool], *operands: jax.Array) -> tuple[jax.Array, bool]:
        members = (
            each if is_batched else jnp.broadcast_to(each, (size, *each.shape))
            for each, is_batched in zip(operands, batched, strict=True)
        )
        return whole(*members), True

    return whole


_side_by_side, _in_one_call = _with_members_as_lines(_thomas), _with_members_as_lines(_solved)
