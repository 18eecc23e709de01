"""Derivatives of y' = f(y) at a cost linear in the length of y, where its entries do not interact.

Entries that cannot affect each other's rates are moved together, so that one derivative serves them
all (Curtis, Powell and Reid 1974, IMA J. Appl. Math. 13:117).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._numerics.arrays import ratio

Rates = Callable[[jax.Array], jax.Array]


@dataclass(frozen=True, eq=False)
class Blocks:
    """The blocks on the diagonal of a Jacobian that is block triangular.

    Attributes:
        groups: Each has a row for each of several blocks that are independent of each other, with
            the entries of that block. Every entry is in one block.
        depth: The number of groups in the longest chain of which each affects the next.
    """

    groups: Sequence[np.ndarray]
    depth: int = 1

    @classmethod
    def dense(cls, size: int) -> Blocks:
        """For entries that may all affect each other."""
        return cls([np.arange(size)[None]])

    @functools.cached_property
    def moves(self) -> np.ndarray:
        """A row for each set of entries that are moved together, which is True at those."""
        entries = np.arange(sum(group.size for group in self.groups))
        return np.array([np.isin(entries, each) for group in self.groups for each in group.T])

    def own(self, values: jax.Array) -> jax.Array:
        """From a row of values for each of `moves`, that of each entry when it was moved."""
        return jnp.where(self.moves, values, 0).sum(0)

    def slopes(self, function: Rates, y: jax.Array) -> jax.Array:
        """The derivative along each of `moves`."""
        along = lambda move: jax.jvp(function, (y,), (move,))[1]
        return jax.vmap(along)(self.moves.astype(y.dtype))

    def matrices(self, slopes: jax.Array) -> list[jax.Array]:
        """For each group, its blocks of the Jacobian."""
        if len(self.groups) == len(self.groups[0]) == 1:
            return [slopes.T[None]]
        parts = jnp.split(slopes, np.cumsum([group.shape[1] for group in self.groups])[:-1])
        return [jnp.moveaxis(p[:, g], 0, -1) for p, g in zip(parts, self.groups, strict=True)]

    def solve(self, slopes: jax.Array, right: jax.Array) -> jax.Array:
        """Solves the equations of each block, as if no other affected it."""
        if len(self.groups) == len(self.groups[0]) == 1:
            return _solve(slopes.T, right)
        pairs = zip(self.matrices(slopes), self.groups, strict=True)
        found = jnp.concatenate([_solve(matrix, right[group]).ravel() for matrix, group in pairs])
        return found[np.argsort(np.concatenate([group.ravel() for group in self.groups]))]


def _solve(matrix: jax.Array, right: jax.Array) -> jax.Array:
    if right.shape[-1] == 1:
        return right * ratio(1, matrix[..., 0])
    return jnp.linalg.solve(matrix, right[..., None])[..., 0]
