"""Derivatives of a root that do not pass through the iteration that found it.

They come from the implicit function theorem: one linear solve with the Jacobian at the root.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax.scipy.linalg import lu_factor, lu_solve


class Inverse(NamedTuple):
    """Solves linear systems with one matrix, and with its transpose."""

    solve: Callable[[jax.Array], jax.Array]
    transposed: Callable[[jax.Array], jax.Array]

    def of(self, linear: Callable[[jax.Array], jax.Array], right: jax.Array) -> jax.Array:
        """The `x` with `linear(x) == right`, differentiable in whatever `linear` closes over."""
        return jax.lax.custom_linear_solve(
            linear, right, lambda _, b: self.solve(b), lambda _, b: self.transposed(b)
        )


def factored(matrix: jax.Array) -> Inverse:
    factors = lu_factor(matrix)
    return Inverse(lambda b: lu_solve(factors, b), lambda b: lu_solve(factors, b, trans=1))


def implicit_root(
    residual: Callable[[jax.Array], jax.Array], root: jax.Array, jacobian: Inverse
) -> jax.Array:
    """`root`, with derivatives of every order in whatever `residual` closes over.

    Args:
        residual: A function that vanishes at `root`.
        root: Found with derivatives stopped, as was `jacobian`.
        jacobian: The inverse of the derivative of `residual` there.
    """
    return jax.lax.custom_root(residual, root, lambda _, found: found, jacobian.of)
