"""Small array helpers."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from spmjax._numerics.selection import where

T = TypeVar("T")
# NumPy's while the numbers are known, and JAX's once they are traced.
Array = jax.Array | np.ndarray
A = TypeVar("A", bound=Array)
Scalar = Float[jax.Array, ""]
Flag = Bool[jax.Array, ""]
Vector = Float[jax.Array, " n"]
Matrix = Float[jax.Array, "n n"]


def static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Makes a frozen dataclass that JAX can map over. Fields set to `static()` are not traced."""
    frozen = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    return jax.tree_util.register_dataclass(frozen)


def namespace(*arrays: object) -> ModuleType:
    """NumPy while every number is known, so that the result is known too; otherwise jax.numpy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def along(vector: A, axis: int, ndim: int) -> A:
    """`vector` shaped to broadcast along `axis` of an `ndim`-dimensional array."""
    if not np.ndim(vector):
        return vector
    return namespace(vector).reshape(vector, [-1 if k == axis else 1 for k in range(ndim)])


def mesh(vectors: Sequence[A]) -> tuple[A, ...]:
    """An open mesh: each vector along its own axis."""
    return tuple(along(vector, k, len(vectors)) for k, vector in enumerate(vectors))


def window(array: A, axis: int, start: int, stop: int | None) -> A:
    """A slice along `axis`. An array that is constant along it is returned as it is."""
    if not np.ndim(array) or array.shape[axis] == 1:
        return array
    return cast(A, array[(slice(None),) * axis + (slice(start, stop),)])


def larger(a: Array | float, b: Array | float) -> jax.Array:
    """The maximum, in one CPU instruction. A tie or a NaN gives `b`, and its derivative."""
    return where(a > b, a, b)


def smaller(a: Array | float, b: Array | float) -> jax.Array:
    """The minimum, in one CPU instruction. A tie or a NaN gives `b`, and its derivative."""
    return where(a < b, a, b)


def clipped(x: Array | float, low: Array | float, high: Array | float) -> jax.Array:
    """`x` within limits. A value on a limit keeps its whole derivative, and a NaN stays one."""
    return smaller(high, larger(low, x))


def rounding(x: Array) -> jax.Array:
    """How far from `x` a number may be by the rounding errors of a few operations."""
    return 16 * jnp.finfo(x.dtype).eps * jnp.abs(jax.lax.stop_gradient(x))


def beside(point: Array, side: Array | int) -> jax.Array:
    """Just above (`side` 1) or below (-1) a point, and well within `rounding` of it."""
    info = jnp.finfo(point.dtype)
    return point * (1 + 8 * info.eps * side * jnp.sign(point)) + side * (info.tiny / info.eps)


def ratio(numerator: Array | float, denominator: Array | float) -> jax.Array:
    """The quotient, or 0 with a finite derivative where the denominator is 0."""
    empty = denominator == 0
    return where(empty, 0, numerator / where(empty, 1, denominator))


def product(matrix: Array, other: Array) -> jax.Array:
    """A matrix product that accelerators do not round."""
    return jnp.matmul(matrix, other, precision="highest")


def scattered(rows: int, columns: int, dtype: DTypeLike) -> np.ndarray:
    """A fixed table of numbers between -1 and 1, in general position."""
    return np.random.default_rng(0).uniform(-1, 1, (rows, columns)).astype(dtype)


def midpoints(edges: Any) -> Any:
    return (edges[1:] + edges[:-1]) / 2


def volumes(edges: Sequence[Array]) -> Array | int:
    """The size of each cell of a grid, given the edges along each axis."""
    return math.prod(mesh([each[1:] - each[:-1] for each in edges]))
