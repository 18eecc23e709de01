"""Remembers the births of the matrices that `leslie`, `lefkovitch` and `projection` return.

An entry of such a matrix may add births to survival, and no later look can tell them apart. They
are plain JAX arrays, which take no attribute, so the births are kept here while they live.
"""

from __future__ import annotations

import weakref

import jax
from jax.typing import ArrayLike

_BIRTHS: dict[int, ArrayLike] = {}


def remembered(matrix: jax.Array, births: ArrayLike) -> jax.Array:
    _BIRTHS[id(matrix)] = births
    weakref.finalize(matrix, _BIRTHS.pop, id(matrix), None)
    return matrix


def known_births(matrix: object) -> ArrayLike | None:
    """The births of this very array, if it was built from rates."""
    return _BIRTHS.get(id(matrix))
