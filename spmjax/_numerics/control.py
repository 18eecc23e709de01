"""Control flow over pytrees."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def chosen(condition: Any, first: T, second: T) -> T:
    """`first` where `condition` holds, else `second`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def repeat(going: Callable[[T], Any], step: Callable[[T], T], state: T, *, traced: bool) -> T:
    """A while loop. Unless `traced` it runs in Python, where `step` can reuse compiled code."""
    if traced:
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state
