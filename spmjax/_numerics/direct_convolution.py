"""A convolution summed term by term, as one operation whose derivatives are convolutions too.

XLA's own calls a library, which is slow for short signals and keeps a step out of one kernel.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Float

from spmjax._numerics.one_kernel import as_one_kernel
from spmjax._numerics.selection import BATCHERS

# So many inputs are added in one pass over the outputs.
_AT_ONCE = 16

_CONVOLVED = Primitive("direct_convolution")


def convolved(
    kernel: Float[jax.Array, "*#rows inputs+outputs-1"], a: Float[jax.Array, "*#rows inputs"]
) -> Float[jax.Array, "*rows outputs"]:
    """For each i, the sum over j of kernel[i - j + inputs - 1] a[j]."""
    dtype = jnp.result_type(kernel, a)
    return (_summed if BATCHERS is None else _CONVOLVED.bind)(kernel.astype(dtype), a.astype(dtype))


def _shape(kernel: Any, a: Any) -> tuple[int, ...]:
    rows = np.broadcast_shapes(kernel.shape[:-1], a.shape[:-1])
    return *rows, kernel.shape[-1] - a.shape[-1] + 1


def _summed(kernel: jax.Array, a: jax.Array) -> jax.Array:
    shape, spare = _shape(kernel, a), -a.shape[-1] % _AT_ONCE
    outputs, rows = shape[-1], [(0, 0)] * (a.ndim - 1)
    kernel, a = jnp.pad(kernel, [*rows, (spare, 0)]), jnp.pad(a, [*rows, (0, spare)])
    step, last = np.uint32(_AT_ONCE), np.uint32(a.shape[-1] - _AT_ONCE)
    part = lambda values, start, size: jax.lax.slice_in_dim(values, start, start + size, axis=-1)

    def added(k: jax.Array, sums: jax.Array) -> jax.Array:
        near = jax.lax.dynamic_slice_in_dim(kernel, last - k * step, outputs + _AT_ONCE - 1, -1)
        some = jax.lax.dynamic_slice_in_dim(a, k * step, _AT_ONCE, -1)
        for j in range(_AT_ONCE):
            terms = jax.lax.mul(part(near, _AT_ONCE - 1 - j, outputs), part(some, j, 1))
            sums = jax.lax.add(sums, terms)
        return sums

    passes = np.uint32(0), last // step + np.uint32(1)
    return as_one_kernel(lambda: jax.lax.fori_loop(*passes, added, jnp.zeros(shape, a.dtype)))()


def _like(operand: Any, values: jax.Array) -> jax.Array:
    """`values`, summed over the rows that `operand` was broadcast along."""
    return values.sum([k for k, n in enumerate(operand.aval.shape[:-1]) if n == 1], keepdims=True)


def _in_kernel(cotangent: jax.Array, kernel: Any, a: jax.Array) -> jax.Array:
    padded = jnp.pad(cotangent, [(0, 0)] * (a.ndim - 1) + [(a.shape[-1] - 1,) * 2])
    return _like(kernel, convolved(padded, a[..., ::-1]))


def _in_inputs(cotangent: jax.Array, kernel: jax.Array, a: Any) -> jax.Array:
    return _like(a, convolved(kernel[..., ::-1], cotangent))


def _batched(operands: Sequence[jax.Array], axes: Sequence[int | None]) -> tuple[jax.Array, int]:
    pairs = zip(operands, axes, strict=True)
    return convolved(*(v[None] if k is None else jnp.moveaxis(v, k, 0) for v, k in pairs)), 0


_CONVOLVED.def_impl(_summed)
_CONVOLVED.def_abstract_eval(lambda kernel, a: jax.core.ShapedArray(_shape(kernel, a), a.dtype))
ad.defbilinear(_CONVOLVED, _in_kernel, _in_inputs)
if BATCHERS is not None:
    BATCHERS[_CONVOLVED] = _batched
mlir.register_lowering(_CONVOLVED, mlir.lower_fun(_summed, multiple_results=False))
