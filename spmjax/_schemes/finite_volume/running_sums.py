"""The kernels "larger" and "smaller" on a grid: a running sum at the edges, interpolated.

Cells are already in order and do not move, so a reader's place among them is found only once.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from spmjax._language.evaluation import Coordinates
from spmjax._numerics.arrays import Array, namespace, pytree
from spmjax._results.distribution import Known, restored, stored_once


class Position(NamedTuple):
    """The cells in which some points lie, and how far through them."""

    cell: Array
    within: Array

    @classmethod
    def of(cls, x: Array, edges: Array) -> Position:
        xp = namespace(x, edges)
        edges = xp.asarray(edges)
        cell = xp.searchsorted(edges[1:-1], x, side="right")
        within = (x - edges[cell]) / xp.diff(edges)[cell]
        return cls(
            cell, xp.where(within < 0, 0, xp.where(within > 1, 1, within)).astype(edges.dtype)
        )


@pytree
class SumsAtEdges:
    """For each edge of the first axis, the sum over those beyond it."""

    sums: Float[jax.Array, " edges"]
    stored_edges: Known | jax.Array

    @classmethod
    def of(cls, amounts: Array, edges: Array, kernel: str) -> SumsAtEdges:
        amounts, larger = amounts.reshape(len(amounts), -1).sum(1), kernel == "larger"
        sums = jax.lax.cumsum(jnp.pad(amounts, (0, 1) if larger else (1, 0)), reverse=larger)
        return cls(sums, stored_once(edges))

    def __call__(self, x: Coordinates) -> jax.Array:
        return self.at(Position.of(x[0], restored(self.stored_edges)))

    def at(self, position: Position) -> jax.Array:
        cell, within = position
        return (1 - within) * self.sums[cell] + within * self.sums[cell + 1]
