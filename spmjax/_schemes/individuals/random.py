"""Random numbers for the inner loop.

They come from the counter-based generator Threefry-2x32 (Salmon et al. 2011, "Parallel random
numbers: as easy as 1, 2, 3"), which is also JAX's own. It is written out here because on a CPU
`jax.random` runs it as a loop, and splitting a key that way costs more than everything else that
happens to a few dozen individuals.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
# A number of individuals this near to a whole one is that, but for the error of a quadrature.
_NEARLY_WHOLE = 1e-3


def threefry(key: jax.Array, first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two random words for each pair of counters."""
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    first, second = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            first = first + second
            second = first ^ (second << bits | second >> 32 - bits)
        first, second = first + keys[group % 3], second + keys[(group + 1) % 3] + np.uint32(group)
    return first, second


class Stream(NamedTuple):
    """A key, and how many rounds of draws have been made with it."""

    key: jax.Array
    position: jax.Array

    @classmethod
    def of(cls, key: jax.Array) -> Stream:
        return cls(jax.random.bits(key, (2,), np.uint32), jnp.zeros((), np.uint32))

    def after(self, used: ArrayLike = True) -> Stream:
        """The stream for the next round. A round that only other members needed does not count."""
        return self._replace(position=self.position + jnp.asarray(used, np.uint32))


class Draws:
    """One round of draws from a stream. Every call gives new numbers."""

    def __init__(self, stream: Stream, dtype: np.dtype) -> None:
        self._stream, self._dtype, self._drawn = stream, dtype, 0

    def uniform(self, count: int) -> jax.Array:
        """Numbers strictly between 0 and 1."""
        bits = min(jnp.finfo(self._dtype).nmant, 31)
        return (self._integers(count, bits).astype(self._dtype) + 0.5) / 2.0**bits

    def exponential(self, count: int) -> jax.Array:
        """Numbers of mean 1, found in float32 because XLA vectorises only that logarithm."""
        uniform = (self._integers(count, 31).astype(np.float32) + 0.5) / 2.0**31
        return -jnp.log1p(-jnp.minimum(uniform, 1 - 2.0**-24)).astype(self._dtype)

    def normal(self, count: int) -> jax.Array:
        return ndtri(self.uniform(count))

    def _integers(self, count: int, bits: int) -> jax.Array:
        counters = np.uint32(self._drawn) + jax.lax.iota(np.uint32, count)
        self._drawn += count
        word, _ = threefry(self._stream.key, self._stream.position, counters)
        return (word >> 32 - bits).astype(np.int32)


def rounded(expected: jax.Array, uniform: jax.Array) -> jax.Array:
    """The whole number below or above `expected`, so that the mean is right."""
    whole = jnp.floor(expected)
    return whole + (uniform < expected - whole)


def repeated(expected: jax.Array, length: int, draws: Draws) -> tuple[jax.Array, jax.Array]:
    """A list of `length` that has each index as often as is `expected`, and how many that makes.

    The fractions are rounded by systematic sampling.
    """
    expected = snapped(expected)
    whole = jnp.floor(expected)
    through = jnp.cumsum(whole) + rounded(
        snapped(jnp.cumsum(expected - whole)), draws.uniform(1)[0]
    )
    return jnp.searchsorted(through, np.arange(length) + 0.5), through[-1]


def snapped(number: jax.Array) -> jax.Array:
    whole = jnp.round(number)
    return jnp.where((whole > 0) & (jnp.abs(number - whole) < _NEARLY_WHOLE), whole, number)
