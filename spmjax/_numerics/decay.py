"""Exponential decay over part of a step, for rates that may be stiff or infinite.

The exponential is replaced by the reciprocal of its Taylor series, a Padé approximant that is
positive and falls to zero.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from spmjax._numerics.arrays import Array, larger, smaller

# With this many events expected, nobody is left to rounding error.
_MOST_EVENTS = 1e4


def capped(rate: Array) -> jax.Array:
    """A rate that may be infinite, made finite so that it gives no NaN where nobody lives.

    The cap comes from the range of the floats, and leaves room for products of rates.
    """
    single = jnp.result_type(rate, float) == jnp.float32
    return smaller(1e18 if single else 1e60, rate)


def expected_events(rate: Array, duration: ArrayLike) -> jax.Array:
    return smaller(_MOST_EVENTS, duration * rate)


def share_lived(z: jax.Array) -> jax.Array:
    """(1 - exp(-z)) / z to fourth order, with no 0/0 and cheaper than an exponential."""
    series = 1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24)))
    return series / (1 + z * series)


def share_delayed(z: Array) -> jax.Array:
    """The share of a step's arrivals to add at its end, if the rest are added in its middle.

    With z events expected in half the step, a steady stream then leaves the right number,
    (1 - exp(-2z)) / 2z of it. The share is z / 6 where decay is slow, and 1 / 2z where it is fast.
    """
    z, beyond = smaller(_MOST_EVENTS, z), _MOST_EVENTS / larger(_MOST_EVENTS, z)
    rest = z * (1 / 2 + z * (1 / 6 + z * (1 / 24)))
    return beyond * (z * (1 / 3 + z * (1 / 12)) + rest**2) / (1 + rest) / (2 + 2 * z * (1 + rest))
