"""Operations of the inner loop, written the way that XLA compiles best for a CPU.

Each gives the same values and derivatives as its plain form.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._tracing import on_cpu

T = TypeVar("T")

# XLA splits a reduction longer than this into passes of its own.
_SHORT = 32
_MOST_FOLDS = 8
# The longest sum that every tested XLA keeps within a time loop's one kernel.
_MOST_PRODUCTS = 2**12 - 1


@jax.custom_jvp
def total(values: jax.Array) -> jax.Array:
    """The sum. Adding slices first fuses with whatever made them, as a long reduction does not."""
    values = jnp.asarray(values)
    axis = int(np.argmax(values.shape or 0))
    length = values.shape[axis] if values.ndim else 0
    folds = min(-(-length // _SHORT), _MOST_FOLDS)
    if folds < 2:
        return jnp.sum(values)
    size = length // folds
    *slices, rest = jnp.split(values, size * np.arange(1, folds + 1), axis)
    folded = jnp.sum(functools.reduce(operator.add, slices))
    return folded + jnp.sum(rest) if rest.size else folded


total.defjvp(lambda primals, tangents: (total(*primals), jnp.sum(*tangents)))


def summed_product(a: ArrayLike, b: ArrayLike, axis: int) -> jax.Array:
    """`(a * b).sum(axis, keepdims=True)`. XLA would first write out the whole of a long product."""
    a, b = jnp.asarray(a), jnp.asarray(b)
    shape = np.broadcast_shapes(a.shape, b.shape)
    if not on_cpu() or math.prod(shape) <= _MOST_PRODUCTS:
        return jnp.sum(a * b, axis, keepdims=True)
    factors = [each.reshape((1,) * (len(shape) - each.ndim) + each.shape) for each in (a, b)]
    rows = [jnp.expand_dims(jnp.moveaxis(each, axis, 0), axis + 1) for each in factors]

    def added(before: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        first, second = (jax.lax.dynamic_index_in_dim(each, k, keepdims=False) for each in rows)
        return before + first * second, None

    none = jnp.zeros((*shape[:axis], 1, *shape[axis + 1 :]), jnp.result_type(a, b))
    return jax.lax.scan(added, none, jnp.arange(shape[axis], dtype=np.uint32))[0]


def anywhere(condition: jax.Array, like: jax.Array | np.ndarray) -> jax.Array:
    """Whether `condition` holds anywhere. Floats of the type of `like` vectorise; bits do not."""
    return total(jnp.where(condition, 1, 0).astype(like.dtype)) > 0


@jax.custom_batching.custom_vmap
def for_any_member(condition: jax.Array) -> jax.Array:
    """`condition`, but one for a whole `vmap` batch, so that a `cond` on it stays a branch."""
    return condition


@for_any_member.def_vmap
def _across_members(size: int, batched: list[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return for_any_member(jnp.any(condition)), False


def in_turns(compute: Callable[[], T]) -> T:
    """`compute()`, for one member of a `vmap` after the other. It may not be differentiated."""
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    run = jax.custom_batching.sequential_vmap(lambda held: jax.core.eval_jaxpr(program.jaxpr, held))
    return jax.tree.unflatten(jax.tree.structure(shapes), run(program.consts))


def opaque(value: ArrayLike) -> jax.Array:
    """`value`, hidden from constant folding, so that for instance a `cond` on it is kept."""
    return jax.lax.optimization_barrier(jnp.asarray(value))


def needed(condition: ArrayLike) -> jax.Array:
    """Whether to take a branch that is always right, and only needed where `condition` holds.

    An accelerator would have to ask the host at every step, which costs more than the branch. It
    gets a constant, so that its compiler drops the other one.
    """
    anybody = for_any_member(jnp.asarray(condition))
    return jax.lax.platform_dependent(cpu=lambda: opaque(anybody), default=lambda: True)


def stored(compute: Callable[[], T]) -> T:
    """`compute()`, in a pass of its own, with its inputs and its result held in memory.

    XLA would otherwise fuse it with its neighbours and compute it again for each of their uses.
    It never fuses across a branch.
    """
    return jax.lax.cond(needed(True), compute, lambda: jax.tree.map(jnp.zeros_like, compute()))


def in_memory(values: T) -> T:
    """`values`, computed once however many operations use them."""
    return stored(lambda: values)


def zero_padded(values: jax.Array, axis: int, margin: int) -> jax.Array:
    """`values` with zeros on both ends of an axis."""
    if values.ndim == 1:  # Under `vmap` this is twice as quick as `pad`, for vectors only.
        zeros = jnp.zeros(len(values) + 2 * margin, values.dtype)
        return jax.lax.dynamic_update_slice(zeros, values, (margin,))
    return jnp.pad(values, [(margin, margin) if k == axis else (0, 0) for k in range(values.ndim)])


def recomputed(body: Callable[..., T]) -> Callable[..., T]:
    """A loop body that reverse mode runs again, which is quicker than storing what it computed."""
    return jax.checkpoint(body, prevent_cse=False)
