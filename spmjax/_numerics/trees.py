"""Arithmetic and control flow over pytrees."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._numerics.arrays import Array
from spmjax._numerics.selection import where

T = TypeVar("T")


def advanced(values: T, rates: object, dt: ArrayLike) -> T:
    """An Euler step."""
    return jax.tree.map(lambda value, rate: value + dt * rate, values, rates)


def halfway(before: T, after: T) -> T:
    return jax.tree.map(lambda a, b: (a + b) / 2, before, after)


@jax.jit
def geometric_mean(y: jax.Array, safe: jax.Array) -> jax.Array:
    """For a step that may have spanned decades. Where signs differ, it is the plain mean."""
    geometric = jnp.sign(y) * jnp.sqrt(abs(y)) * jnp.sqrt(abs(safe))
    return jnp.where(y * safe > 0, geometric, (y + safe) / 2)


def stacked(trees: Iterable[T]) -> T:
    """Trees of one structure as one, with a new leading axis, on the host."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def chained(trees: Iterable[Any]) -> Any:
    """Trees of one structure as one, end to end along their leading axis, on the host."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def concatenated(trees: Iterable[T]) -> T:
    """Trees of one structure as one, end to end along their last axis."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, -1), *trees)


def tree_where(condition: ArrayLike, first: T, second: T) -> T:
    """`first` where `condition` holds, else `second`."""
    return jax.tree.map(lambda a, b: where(condition, a, b), first, second)


def repeat(done: Callable[[T], ArrayLike], step: Callable[[T], T], state: T, *, traced: bool) -> T:
    """Steps until `done`. Unless `traced` it runs in Python, and `step` reuses compiled code."""
    if traced:
        return jax.lax.while_loop(lambda state: jnp.logical_not(done(state)), step, state)
    while not done(state):
        state = step(state)
    return state


def to_host(tree: T) -> T:
    """With NumPy leaves. For small ones it takes a fraction of the time of `jax.device_get`."""
    return jax.tree.map(np.asarray, tree)


def part_of(tree: T, index: Array | int) -> T:
    """One entry along the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, index, 0, False), tree)


def with_part(tree: T, index: Array | int, part: object) -> T:
    """`tree` with that entry replaced. An index beyond the end stands for the last."""
    put = lambda leaf, new: jax.lax.dynamic_update_index_in_dim(leaf, new, index, 0)
    return jax.tree.map(put, tree, part)
