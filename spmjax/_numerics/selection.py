"""`jnp.where` as a single operation, since one step of a scheme holds hundreds of them.

JAX's own is a nested `jit`, which every transformation has to open. It also broadcasts its
operands, and reverse mode moves those broadcasts out of loops and stores each as a whole array.
This one broadcasts only when it is lowered, so it has the same values and a smaller gradient.
"""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

# Its operands are a condition and two arrays of one floating-point type.
WHERE = Primitive("broadcasting_where")
# JAX means to remove this table. Without it, its own operations are used, and compile more slowly.
BATCHERS = getattr(batching, "primitive_batchers", None)


def where(condition: ArrayLike, first: ArrayLike, second: ArrayLike) -> jax.Array:
    """`first` where `condition` holds, else `second`."""
    dtype, is_weak = jax.dtypes.result_type(first, second, return_weak_type_flag=True)
    if BATCHERS is None or is_weak or not jnp.issubdtype(dtype, jnp.floating):
        return jnp.where(condition, first, second)
    typed = lambda v: v.astype(dtype) if isinstance(v, jax.Array) else np.asarray(v, dtype)
    return WHERE.bind(condition, typed(first), typed(second))


def _jvp(primals: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
    value = where(*primals)
    zero = np.zeros((), value.dtype)
    slope = where(primals[0], *(zero if isinstance(t, ad.Zero) else t for t in tangents[1:]))
    return value, slope if slope.shape == value.shape else jnp.broadcast_to(slope, value.shape)


def _transpose(cotangent: jax.Array, condition: jax.Array, first: object, second: object) -> list:
    def share(operand: object, *cases: ArrayLike) -> jax.Array | None:
        if not isinstance(operand, ad.UndefinedPrimal) or isinstance(cotangent, ad.Zero):
            return None
        shape, part = operand.aval.shape, where(condition, *cases)
        padded = (1,) * (part.ndim - len(shape)) + shape
        spread = [k for k, length in enumerate(padded) if length != part.shape[k]]
        return jax.lax.reshape(jax.lax.reduce_sum(part, spread) if spread else part, shape)

    return [None, share(first, cotangent, 0), share(second, 0, cotangent)]


def _batched(operands: Sequence[jax.Array], axes: Sequence[int | None]) -> tuple[jax.Array, int]:
    rank = max(np.ndim(v) - (axis is not None) for v, axis in zip(operands, axes, strict=True))

    def leading(operand: jax.Array, axis: int | None) -> jax.Array:
        if axis is None:
            return operand
        return jnp.expand_dims(jnp.moveaxis(operand, axis, 0), range(1, rank + 2 - operand.ndim))

    return where(*map(leading, operands, axes)), 0


WHERE.def_impl(jnp.where)
WHERE.def_abstract_eval(lambda *operands: jax.make_jaxpr(jnp.where)(*operands).out_avals[0])
ad.primitive_jvps[WHERE] = _jvp
ad.primitive_transposes[WHERE] = _transpose
if BATCHERS is not None:
    BATCHERS[WHERE] = _batched
mlir.register_lowering(WHERE, mlir.lower_fun(jnp.where, multiple_results=False))
