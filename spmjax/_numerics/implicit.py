"""Linear solves, and derivatives of a root that do not pass through the iteration that found it.

By the implicit function theorem a root y of F(y, p) = 0 moves as dy = -F_y^-1 F_p dp, which takes
one linear solve with the Jacobian at the root.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import lu_factor, lu_solve

from spmjax._numerics.arrays import Matrix, Scalar, product
from spmjax._tracing import on_cpu

T = TypeVar("T")
Linear = Callable[[jax.Array], jax.Array]

# On a CPU, jaxlib shares a batch of factorisations or solves among XLA's threads once it has more
# operations than this, and waits for them. If every thread is waiting like that, none ever returns.
_MOST_OPERATIONS = 200_000


class Inverse(NamedTuple):
    """Solves linear systems with one matrix, and with its transpose."""

    solve: Linear
    transposed: Linear

    def of(self, linear: Linear, right: jax.Array) -> jax.Array:
        """The `x` with `linear(x) == right`, differentiable in whatever `linear` closes over."""
        return jax.lax.custom_linear_solve(
            linear, right, lambda _, b: self.solve(b), lambda _, b: self.transposed(b)
        )


def factored(matrix: Matrix | Scalar) -> Inverse:
    """The inverse by LU factorisation, with the derivatives of `matrix` stopped."""
    matrix = jax.lax.stop_gradient(matrix)
    if matrix.size == 1:
        return Inverse(*[lambda right: right / matrix.reshape(())] * 2)
    if len(matrix) == 2:  # Cramer's rule is as accurate here, and needs no call to LAPACK.
        (a, b), (c, d) = matrix
        inverse = jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
        return Inverse(*(functools.partial(product, each) for each in (inverse, inverse.T)))
    factors = _without_deadlock(lambda square: lu_factor(square))(matrix)
    solves = (_without_deadlock(functools.partial(_substituted, trans=k)) for k in (0, 1))
    return Inverse(*(functools.partial(solve, *factors) for solve in solves))


def solution(matrix: Matrix, right: jax.Array) -> jax.Array:
    """`jnp.linalg.solve`, for any batch."""
    return factored(matrix).of(functools.partial(product, matrix), right)


def implicit_root(residual: Linear, root: jax.Array, jacobian: Inverse) -> jax.Array:
    """`root`, with derivatives of every order in whatever `residual` closes over.

    Args:
        residual: A function that vanishes at `root`.
        root: Found with derivatives stopped, as was `jacobian`.
        jacobian: The inverse of the derivative of `residual` there.
    """
    return jax.lax.custom_root(residual, root, lambda _, found: found, jacobian.of)


def _substituted(lu: Matrix, pivots: jax.Array, right: jax.Array, trans: int) -> jax.Array:
    return lu_solve((lu, pivots), right, trans)


def _without_deadlock(plain: Callable[..., T]) -> Callable[..., T]:
    """`plain`, which under `vmap` takes one matrix at a time if jaxlib would share the batch.

    Its first argument is a matrix, and its work is in proportion to the size of its last one.
    """
    function = custom_vmap(plain)

    @function.def_vmap
    def batch(size: int, batched: list[bool], *arrays: jax.Array) -> tuple:
        if not batched[0]:  # One matrix with more right-hand sides is not a batch.
            columns = jnp.moveaxis(arrays[-1], 0, -1)
            found = function(*arrays[:-1], columns.reshape(len(columns), -1))
            return jnp.moveaxis(jnp.reshape(found, columns.shape), -1, 0), True
        pairs = zip(arrays, batched, strict=True)
        rows = [each if varies else jax.lax.broadcast(each, [size]) for each, varies in pairs]
        if rows[0].shape[-1] * rows[-1].size <= _MOST_OPERATIONS:
            found = jax.vmap(plain)(*rows)
        else:
            found = jax.lax.map(lambda row: function(*row), rows)
        return found, jax.tree.map(lambda _: True, found)

    return function if on_cpu() else plain
