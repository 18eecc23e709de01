"""A population between nodes that move."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from spmjax._language.system import Sample
from spmjax._numerics.arrays import (
    Array,
    clipped,
    larger,
    midpoints,
    pytree,
    rounding,
    smaller,
)
from spmjax._numerics.quadrature import gauss_legendre
from spmjax._results.distribution import Distribution


def share(part: Array, whole: Array, otherwise: ArrayLike) -> jax.Array:
    """`part / whole`, unless `whole` is so small that the derivative would overflow."""
    usable = whole > 1e3 * jnp.finfo(whole.dtype).tiny ** 0.5
    return jnp.where(usable, part / jnp.where(usable, whole, 1), otherwise)


def resolution(x: Array | Sequence[ArrayLike]) -> Array:
    """A distance that rounding error in positions near `x` stays below."""
    return jnp.max(rounding(jnp.asarray(x)))


@pytree
class MovingCells(Distribution):
    """The number and the mean position of the individuals between each node and the next.

    Within a cell the density is the straight line with that number and mean. If that line would
    be negative at one end, it is a triangle on the other part of the cell.
    """

    nodes: Float[Array, " cells+1"]
    numbers: Float[Array, " cells"]
    means: Float[Array, " cells"]

    def _profile(self) -> tuple[Array, Array, Array]:
        """Where each cell's density starts and stops, and its rise over its mean value."""
        start, stop = self.nodes[:-1], self.nodes[1:]
        start, stop = (
            larger(3 * self.means - 2 * stop, start),
            smaller(3 * self.means - 2 * start, stop),
        )
        rise = 12 * (share(self.means - start, stop - start, 0.5) - 0.5)
        return start, stop, clipped(rise, -2, 2)

    def _along(self, cuts: Array) -> Array:
        """For each cut (row) and cell (column), the share of the cell's width below the cut."""
        (start, stop, _), cuts = self._profile(), cuts[:, None]
        before, beyond = cuts <= start[None], cuts > stop[None]
        inside = share(jnp.where(before | beyond, 0, cuts - start[None]), (stop - start)[None], 0)
        return jnp.where(beyond, 1, inside)

    def quadrature(self, cuts: Array) -> tuple[Array, Array]:
        """Two Gauss points between each pair of cuts, and their weights. Each column is a cell."""
        (start, stop, rise), along = self._profile(), self._along(cuts)
        nodes, weights = (each[:, None, None] for each in gauss_legendre(2, rise.dtype))
        lengths = jnp.diff(along, axis=0)[None]
        y = (along[None, :-1] + nodes * lengths).reshape(-1, len(rise))
        shares = (weights * lengths).reshape(y.shape) * (1 + rise[None] * (y - 0.5))
        return start[None] + y * (stop - start)[None], shares

    def within(self, lower: Array, upper: Array) -> MovingCells:
        """Without those beyond the bounds. Individuals at rest on a bound stay."""
        slack = resolution([lower, upper])
        x, shares = self.quadrature(jnp.stack([lower - slack, upper + slack]))
        kept = shares.sum(0)
        means = share(jnp.sum(shares * x, 0), kept, self.means)
        nodes = clipped(self.nodes, lower, upper)
        return MovingCells.holding(nodes, kept * self.numbers, means)

    @classmethod
    def holding(cls, nodes: Array, numbers: Array, means: Array) -> MovingCells:
        """Cells whose means are put back between their nodes if they have strayed."""
        return cls(nodes, numbers, clipped(means, nodes[:-1], nodes[1:]))

    def without_closest_node(self) -> MovingCells:
        """Drops the node whose neighbours are nearest each other, and joins its two cells."""
        nodes, numbers, means = self.nodes, self.numbers, self.means
        index = np.arange(len(numbers) - 1)
        # The tilt settles ties for the oldest node; otherwise rounding error would choose.
        tilt = np.linspace(1.01, 1, len(index), dtype=nodes.dtype)
        chosen = jnp.argmin(larger(nodes[2:] - nodes[:-2], resolution(nodes)) * tilt)
        joint = numbers[:-1] + numbers[1:]
        joint_means = means[:-1] + share(numbers[1:], joint, 0.5) * jnp.diff(means)

        def closed_up(values: Array, merged: Array) -> Array:
            others = jnp.where(index < chosen, values[:-1], values[1:])
            return jnp.where(index == chosen, merged, others)

        nodes = jnp.where(np.arange(len(numbers)) <= chosen, nodes[:-1], nodes[1:])
        return MovingCells(nodes, closed_up(numbers, joint), closed_up(means, joint_means))

    def sample(self) -> Sample:
        x, shares = self.quadrature(jnp.array([-np.inf, np.inf], self.nodes.dtype))
        return (x.ravel(),), (shares * self.numbers[None]).ravel()

    def counts(self, edges: Sequence[Array | None]) -> jax.Array:
        if edges[0] is None:
            return self.numbers.sum()
        bins = jnp.asarray(edges[0], self.nodes.dtype)
        # Individuals at rest on the last edge belong to the last bin.
        y = self._along(bins.at[-1].add(resolution(self.nodes)))
        below = y + self._profile()[2][None] * y * (y - 1) / 2
        return jnp.sum(larger(0, jnp.diff(below, axis=0)) * self.numbers[None], 1)

    def _shown(self) -> jax.Array:
        """For each cell its index; a cell of no width repeats the last one that has some."""
        wide = jnp.diff(self.nodes) > 64 * resolution(self.nodes)
        return jax.lax.cummax(jnp.where(wide, jnp.arange(len(wide)), jnp.argmax(wide)))

    def centres(self) -> tuple[Array, ...]:
        return (midpoints(self.nodes)[self._shown()],)

    def density(self) -> jax.Array:
        return self.numbers[self._shown()] / jnp.diff(self.nodes)[self._shown()]
