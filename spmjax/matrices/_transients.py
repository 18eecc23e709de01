"""How far a population strays from steady growth before it has settled.

The indices are those of Stott, Townley and Hodgson (2011, Ecology Letters 14, 959).
"""

from __future__ import annotations

from typing import Literal

import jax
import jax.numpy as jnp

from spmjax._errors import ModelError, unknown_name
from spmjax.matrices._checks import Numbers, Square, by_class, square
from spmjax.matrices._long_run import growth_rate, sensitivities

Bound = Literal["upper", "lower"]


def reactivity(
    matrix: Square, initial: Numbers | None = None, *, bound: Bound = "upper"
) -> jax.Array:
    """The total after one step, relative to that of a stable population that began as large.

    Args:
        matrix: Shape (..., n, n).
        initial: The numbers at the start, shape (..., n). By default the start that gives `bound`.
        bound: "upper" for the greatest value that any start gives, or "lower" for the least.
    """
    matrix = square(matrix)
    return _from(matrix.sum(-2) / growth_rate(matrix)[..., None], initial, bound)


def inertia(matrix: Square, initial: Numbers | None = None, *, bound: Bound = "upper") -> jax.Array:
    """The total in the long run, relative to that of a stable population that began as large.

    It is v · n / v · w for a start n and the stable distribution w, both with a total of 1, and
    the reproductive values v. The arguments are those of `reactivity`.
    """
    # Sensitivities are v wᵀ / v · w, and w sums to 1.
    return _from(sensitivities(matrix).sum(-1), initial, bound)


def _from(values: jax.Array, initial: Numbers | None, bound: Bound) -> jax.Array:
    """An index, given its `values` for a start in each single class."""
    if bound not in ("upper", "lower"):
        raise ModelError(unknown_name("bound", bound, ["upper", "lower"]))
    if initial is None:
        return values.max(-1) if bound == "upper" else values.min(-1)
    values, numbers = jnp.broadcast_arrays(values, by_class(initial, values.shape[-1]))
    return jnp.sum(values * numbers, -1) / jnp.sum(numbers, -1)
