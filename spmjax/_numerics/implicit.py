"""Derivatives of a root that do not pass through the iteration that found it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.scipy.linalg import lu_factor, lu_solve


class Inverse(NamedTuple):
    """Solves linear systems with one matrix, and with its transpose."""

    solve: Callable[[Any], Any]
    transposed: Callable[[Any], Any]

    def of(self, linear: Callable[[Any], Any], right: Any) -> Any:
        """The `x` with `linear(x) == right`, differentiable in whatever `linear` closes over."""
        return jax.lax.custom_linear_solve(
            linear, right, lambda _, b: self.solve(b), lambda _, b: self.transposed(b)
        )


def factored(matrix: jax.Array) -> Inverse:
    factors = lu_factor(matrix)
    return Inverse(lambda b: lu_solve(factors, b), lambda b: lu_solve(factors, b, trans=1))


def implicit_root(residual: Callable[[Any], Any], root: Any, jacobian: Inverse) -> Any:
    """`root`, with derivatives of every order in whatever `residual` closes over.

    Args:
        residual: A function that vanishes at `root`.
        root: Found with derivatives stopped, as was `jacobian`.
        jacobian: The inverse of the derivative of `residual` there.
    """
    return jax.lax.custom_root(residual, root, lambda _, found: found, jacobian.of)
