"""Linear solves without a matrix, by restarted GMRES with a preconditioner on the right.

JAX's own GMRES compiles its operator many times over. `diffusion` has symmetric matrices, for
which conjugate gradients need no basis and so far less memory.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from spmjax._numerics.arrays import product, ratio
from spmjax._numerics.implicit import Inverse

Linear = Callable[[jax.Array], jax.Array]

_BASIS = 60
_RESTARTS = 12


def iterated(linear: Linear, rough: Linear) -> Inverse:
    """The inverse of `linear`, helped by a `rough` one. It gives NaN if it does not converge."""

    def transposed(right: jax.Array) -> jax.Array:
        pull_backs = [jax.vjp(each, jnp.zeros_like(right))[1] for each in (linear, rough)]
        return _gmres(lambda y: pull_backs[0](y)[0], lambda y: pull_backs[1](y)[0], right)

    return Inverse(lambda right: _gmres(linear, rough, right), transposed)


def _gmres(linear: Linear, rough: Linear, right: jax.Array) -> jax.Array:
    goal = jnp.finfo(right.dtype).eps ** 0.65 * jnp.linalg.norm(right)

    def restart(state: tuple) -> tuple:
        count, found, residual = state
        found += rough(_least_residual(lambda y: linear(rough(y)), residual, goal))
        return count + 1, found, right - linear(found)

    going = lambda state: (state[0] < _RESTARTS) & (jnp.linalg.norm(state[2]) > 3 * goal)
    _, found, residual = jax.lax.while_loop(going, restart, (0, jnp.zeros_like(right), right))
    return jnp.where(jnp.linalg.norm(residual) <= 100 * goal, found, jnp.nan)


def _least_residual(linear: Linear, right: jax.Array, goal: jax.Array) -> jax.Array:
    """The best solution in one Krylov space."""
    size, first = jnp.linalg.norm(right), jnp.zeros(_BASIS + 1, right.dtype).at[0].set(1)

    def arnoldi(state: tuple) -> tuple:
        k, basis, hessenberg, null = state
        vector, column = linear(basis[k]), jnp.zeros_like(first)
        for _ in range(2):
            overlaps = product(basis, vector)
            vector, column = vector - product(overlaps, basis), column + overlaps
        length = jnp.linalg.norm(vector)
        return (
            k + 1,
            basis.at[k + 1].set(ratio(vector, length)),
            hessenberg.at[:, k].set(column.at[k + 1].set(length)),
            null.at[k + 1].set(-product(null, column) / length),
        )

    # The residual is `size` over the length of the Hessenberg matrix's left null vector. Columns
    # that are never filled start out where they leave the solution alone.
    going = lambda state: (state[0] < _BASIS) & (size > goal * jnp.linalg.norm(state[3]))
    spare = jnp.eye(_BASIS + 1, _BASIS, -1, dtype=right.dtype)
    start = 0, jnp.outer(first, ratio(right, size)), spare, first
    _, basis, hessenberg, _ = jax.lax.while_loop(going, arnoldi, start)
    q, r = jnp.linalg.qr(hessenberg)
    return product(solve_triangular(r, size * q[0]), basis[:-1])
