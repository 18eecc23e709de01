"""Curves that several entries share."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp


def bell(x: Any, mean: Any, sd: Any) -> Any:
    """The normal density."""
    return jnp.exp(-(((x - mean) / sd) ** 2) / 2) / (sd * math.sqrt(2 * math.pi))


def hump(x: Any, start: Any, stop: Any) -> Any:
    """A smooth density that holds one individual and is zero outside (start, stop)."""
    s = jnp.clip((x - start) / (stop - start), 0, 1)
    return 140 * (s * (1 - s)) ** 3 / (stop - start)
