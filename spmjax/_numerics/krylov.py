"""Linear solves without a matrix, by restarted GMRES with a preconditioner on the right.

Each cycle builds an orthonormal basis of b, A b, A² b, ... by Arnoldi's method, and takes the
solution in its span with the least residual (Saad and Schultz 1986, SIAM J. Sci. Stat. Comput. 7,
856). JAX's own GMRES compiles its operator many times over.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from spmjax._numerics.arrays import Scalar, Vector, product, ratio
from spmjax._numerics.implicit import Inverse, Linear


def gmres(
    linear: Linear, preconditioner: Linear, right: Vector, tolerance: float, memory: int
) -> Vector:
    """The `x` with `linear(x) == right`. Failure gives NaN, so that it shows in derivatives too.

    Args:
        linear: The operator.
        preconditioner: An approximation of its inverse.
        right: The right-hand side.
        tolerance: The norm of the residual to aim for, relative to that of `right`. Rounding may
            leave up to a hundred times as much.
        memory: The steps in a cycle. More of them take fewer in all, each of which costs more.
    """
    size = jnp.max(abs(right))  # Scaling keeps the squares in a norm from overflowing.
    right = ratio(right, size)
    goal = tolerance * jnp.linalg.norm(right)

    def cycle(state: tuple) -> tuple:
        steps, found, residual = state
        change = _least_residual(lambda y: linear(preconditioner(y)), residual, goal, memory)
        found += preconditioner(change)
        return steps + memory, found, right - linear(found)

    # A preconditioner that needs more steps than this has failed.
    going = lambda state: (state[0] < 1000) & (jnp.linalg.norm(state[2]) > 3 * goal)
    _, found, residual = jax.lax.while_loop(going, cycle, (0, jnp.zeros_like(right), right))
    return jnp.where(jnp.linalg.norm(residual) <= 100 * goal, size * found, jnp.nan)


def iterated(linear: Linear, preconditioner: Linear, tolerance: float, memory: int) -> Inverse:
    """The inverse of `linear`, by `gmres`."""

    def transposed(right: Vector) -> Vector:
        back = [jax.vjp(each, jnp.zeros_like(right))[1] for each in (linear, preconditioner)]
        return gmres(lambda y: back[0](y)[0], lambda y: back[1](y)[0], right, tolerance, memory)

    return Inverse(
        lambda right: gmres(linear, preconditioner, right, tolerance, memory), transposed
    )


def _least_residual(linear: Linear, right: Vector, goal: Scalar, memory: int) -> Vector:
    """The best solution in one Krylov space."""
    size, first = jnp.linalg.norm(right), jnp.zeros(memory + 1, right.dtype).at[0].set(1)

    def arnoldi(state: tuple) -> tuple:
        k, basis, hessenberg, null = state
        vector, column = linear(basis[k]), jnp.zeros_like(first)
        # In a long cycle, one pass of Gram-Schmidt would lose orthogonality to rounding.
        for _ in range(1 if memory <= 20 else 2):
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
    going = lambda state: (state[0] < memory) & (size > goal * jnp.linalg.norm(state[3]))
    spare = jnp.eye(memory + 1, memory, -1, dtype=right.dtype)
    start = 0, jnp.outer(first, ratio(right, size)), spare, first
    _, basis, hessenberg, _ = jax.lax.while_loop(going, arnoldi, start)
    q, r = jnp.linalg.qr(hessenberg)
    return product(solve_triangular(r, size * q[0]), basis[:-1])
