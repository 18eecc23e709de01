"""What counts as a projection matrix, and how one function serves a batch of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._checks import checked_array
from spmjax._errors import ModelError
from spmjax._numerics.arrays import Array
from spmjax._results.projection import Projection
from spmjax._tracing import is_traced

T = TypeVar("T")
# An array, or nested lists.
Numbers = ArrayLike | Sequence
Square = Numbers | Projection


def nonnegative(values: Numbers, name: str) -> Array:
    """`values` as floats. Bad ones raise if they are known, and become NaN if they are traced."""
    if is_traced(values):
        values = jnp.asarray(values) * 1.0
        return values + jnp.where(values < 0, jnp.nan, 0).astype(values.dtype)
    values = checked_array(name, values)
    if values.dtype.kind not in "fiub" or not np.all(np.isfinite(values) & (values >= 0)):
        raise ModelError(
            f"Every entry of {name} must be a finite number, and none may be negative: they "
            "count individuals. Write 0 for a transition that does not happen."
        )
    return values.astype(np.float32 if values.dtype == np.float32 else jnp.result_type(float))


def by_class(initial: Numbers, classes: int) -> Array:
    numbers = nonnegative(initial, "initial")
    if numbers.shape[-1:] != (classes,):
        given = numbers.shape[-1] if numbers.ndim else "a single number"
        raise ModelError(f"initial needs {classes} numbers, one a class, not {given}.")
    return numbers


def square(matrix: Square, name: str = "the matrix") -> Array:
    if isinstance(matrix, list | tuple):
        matrix = [each.matrix if isinstance(each, Projection) else each for each in matrix]
    matrix = nonnegative(matrix.matrix if isinstance(matrix, Projection) else matrix, name)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.shape[-1]:
        raise ModelError(
            f"The last two axes of {name} must be square, but its shape is {matrix.shape}. "
            "leslie and lefkovitch build a matrix from rates."
        )
    return matrix


def batched(function: Callable[..., T]) -> Callable[..., T]:
    """Compiles a function of single matrices, and maps it over their leading axes."""

    def mapped(*matrices: jax.Array) -> T:
        # One batch axis only: XLA's CPU compiler can abort on a product that has three.
        batch, shape = matrices[0].shape[:-2], matrices[0].shape[-2:]
        if not batch:
            return function(*matrices)
        results = jax.vmap(function)(*(each.reshape(-1, *shape) for each in matrices))
        return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)

    return jax.jit(mapped)
