"""Sums inside a time step."""

from __future__ import annotations

import jax
import jax.numpy as jnp


def total(values: jax.Array) -> jax.Array:
    return jnp.sum(values)
