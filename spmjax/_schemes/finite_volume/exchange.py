"""What the step asks of a process that it runs apart from growth and deaths."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import jax

from spmjax._language.context import Context


class Exchanged(NamedTuple):
    """What each cell gains in a step, the number lost, and the `Status` bits raised."""

    gain: jax.Array
    lost: jax.Array | int = 0
    status: jax.Array | int = 0


class Exchange(Protocol):
    """Moves individuals between the cells of one population: diffusion or aggregation."""

    def change(self, numbers: jax.Array, c: Context) -> jax.Array:
        """The rate at which each cell gains."""

    def step(self, numbers: jax.Array, c: Context, dt: jax.Array) -> Exchanged:
        """A step of second order that leaves no cell negative."""
