"""Kahan's compensated summation, for quantities that change by less than their rounding."""

from __future__ import annotations

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def no_residues(values: T, dtype: np.dtype) -> T | None:
    """Residues to start from; None in double precision, where they are not worth their cost."""
    return jax.tree.map(jnp.zeros_like, values) if dtype == np.float32 else None


def compensated_sum(values: T, changes: Any, residues: T | None) -> tuple[T, T | None]:
    """`values + changes + residues`, and what rounding has left out of that."""
    if residues is None:
        return jax.tree.map(jnp.add, values, changes), None
    changes = jax.tree.map(jnp.add, changes, residues)
    sums = jax.tree.map(jnp.add, values, changes)
    left_out = jax.tree.map(lambda new, old, change: change - (new - old), sums, values, changes)
    return sums, jax.lax.stop_gradient(left_out)
