"""Kahan's compensated summation, which keeps changes that are too small for the floats.

What rounding takes from a sum is carried as a residue, and added to the next change.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from spmjax._numerics.arrays import Array


class Tally(NamedTuple):
    """A value, with the sum of its changes kept apart so that the value cannot round them away."""

    value: jax.Array
    change: Array | float = 0

    def plus(self, amount: Array | float) -> Tally:
        return Tally(self.value + amount, self.change + amount)

    def minus(self, amount: Array | float) -> Tally:
        return Tally(self.value - amount, self.change - amount)


def settled(start: jax.Array, tally: Tally, residue: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The value of a tally that began at `start`, and the new residue.

    A large change needs no compensation, and without it a value that reaches 0 cannot pass it.
    """
    change = tally.change + residue
    summed, slight = start + change, jnp.abs(change) < jnp.abs(start) / 16
    return jnp.where(slight, summed, tally.value), jnp.where(slight, change - (summed - start), 0)
