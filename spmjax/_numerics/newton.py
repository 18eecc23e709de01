"""The loop of Newton's method, y <- y - F'(y)^-1 F(y), in a compiled program or on the host.

Callers differ in how they solve with F', limit a step and measure it, so each supplies its step.
Derivatives of a root do not pass through this loop: `implicit.implicit_root` gives them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._numerics.arrays import Flag, Scalar
from spmjax._numerics.trees import halfway, repeat, tree_where

Y = TypeVar("Y")
E = TypeVar("E")


class Root(NamedTuple, Generic[Y, E]):
    """The last iterate, with the size of the step to it and what else that step gave."""

    value: Y
    size: Scalar
    extra: E
    converged: Flag


def newton(
    step: Callable[[Y, E], tuple[Y, ArrayLike, E]],
    start: Y,
    extra: E,
    tolerance: float,
    most_steps: int,
    *,
    safe: Y | None = None,
    retreat: Callable[[Y, Y], Y] = halfway,
    traced: bool = True,
) -> Root[Y, E]:
    """Takes steps until one is smaller than `tolerance`.

    Args:
        step: From an iterate and the last extra to the next iterate, the size of that step and a
            new extra. An infinite size says that F is undefined there, and NaN gives up.
        start: The first iterate, a pytree.
        extra: The first value of whatever else the steps carry along, such as a Jacobian.
        tolerance: The size at which to stop.
        most_steps: When to give up.
        safe: If given, the iteration backtracks from where F is undefined: toward the last
            iterate at which it was defined, or at first toward this one.
        retreat: The point to try between such an iterate and the safe one.
        traced: If False the loop runs in Python, and `step` may use NumPy.
    """
    xp, dtype = jnp if traced else np, jax.tree.leaves(start)[0].dtype

    def select(
        condition: ArrayLike, first: Callable[[], tuple], other: Callable[[], tuple]
    ) -> tuple:
        return (
            tree_where(condition, first(), other()) if traced else first() if condition else other()
        )

    def advance(state: tuple) -> tuple:
        count, y, last, _, extra = state
        moved, size, extra = step(y, extra)
        size = xp.asarray(size, dtype)
        onward = lambda: (moved, None if safe is None else y)
        back = lambda: (y if safe is None else retreat(y, last), last)
        return count + 1, *select(xp.isfinite(size), onward, back), size, extra

    def done(state: tuple) -> ArrayLike:
        count, _, _, size, _ = state
        stuck = ~xp.isfinite(size) if safe is None else xp.isnan(size)
        return (count > 0) & (stuck | (size <= tolerance)) | (count >= most_steps)

    first = 0, start, safe, xp.asarray(np.inf, dtype), extra
    last: tuple = repeat(done, advance, first, traced=traced)
    _, y, _, size, extra = last
    return Root(y, size, extra, size <= tolerance)
