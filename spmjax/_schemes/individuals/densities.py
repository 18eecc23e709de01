"""Draws states from a density that is known only as a function, up to a factor.

The density is tabulated on a grid that is moved, a few times over, to where its mass is. A state
is drawn from that table. Where the table has to be coarse, a few Metropolis-Hastings steps with
further draws from it as proposals remove what it gets wrong.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spmjax._language.evaluation import Coordinates
from spmjax._numerics.arrays import mesh, midpoints, ratio, volumes
from spmjax._numerics.trees import tree_where
from spmjax._schemes.individuals.random import Draws

Density = Callable[[Coordinates], jax.Array]
_Weighted = tuple[Coordinates, jax.Array]
Bounds = Sequence[tuple[float, float]]

# Each move of the grid narrows the cells around a peak many times over, so two are enough.
_REGRIDDINGS = 2
# The share of the cells that stays where the last grid had them, in case it missed something.
_KEPT = 0.1
# An unbounded side is searched over this many powers of ten, up and down, to suit any units.
_DECADES = 12


class Table(NamedTuple):
    """The masses of the cells of a grid."""

    edges: Coordinates
    masses: Float[jax.Array, "*cells"]

    @classmethod
    def on(cls, edges: Sequence[jax.Array], density: Density) -> Table:
        sizes = volumes(edges)
        masses = jnp.where(sizes > 0, density(mesh([midpoints(e) for e in edges])) * sizes, 0)
        return cls(tuple(edges), jnp.where(masses < 0, np.nan, masses))

    def drawn(self, uniform: jax.Array) -> _Weighted:
        """States and the table's density at them, from one more uniform row than it has axes.

        They are NaN if the density is zero everywhere, or negative or undefined anywhere.
        """
        masses = self.masses.ravel()
        cell, total = chosen_by_weight(masses, uniform[0])
        cells = jnp.unravel_index(cell, self.masses.shape)
        lower = [edges[k] for edges, k in zip(self.edges, cells, strict=True)]
        widths = [jnp.diff(edges)[k] for edges, k in zip(self.edges, cells, strict=True)]
        defined = jnp.where((total > 0) & (total < np.inf), 1, np.nan).astype(masses.dtype)
        x = (defined * (a + u * w) for a, u, w in zip(lower, uniform[1:], widths, strict=True))
        return tuple(x), masses[cell] / math.prod(widths)

    def corrected(self, density: Density, uniform: jax.Array) -> Coordinates:
        """States after a draw for each row of `uniform`, which `uniform_for` makes."""

        def proposal(numbers: jax.Array) -> _Weighted:
            x, proposed = self.drawn(numbers[1:])
            return x, density(x) / proposed

        def tried(now: _Weighted, numbers: jax.Array) -> tuple[_Weighted, None]:
            other = proposal(numbers)
            return tree_where(numbers[0] * now[1] < other[1], other, now), None

        if len(uniform) == 1:
            return self.drawn(uniform[0, 1:])[0]
        return jax.lax.scan(tried, proposal(uniform[0]), uniform[1:])[0][0]


def uniform_for(draws: Draws, count: int, axes: int, corrections: int) -> jax.Array:
    """The random numbers for drawing `count` states, each with so many Metropolis steps."""
    shape = 1 + corrections, 2 + axes, count
    return draws.uniform(math.prod(shape)).reshape(shape)


def chosen_by_weight(weights: jax.Array, uniform: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Indices with chances in proportion to `weights`, and the sum of those."""
    through = running_total(weights)
    return jnp.searchsorted(through[:-1], uniform * through[-1]), through[-1]


def running_total(weights: jax.Array) -> jax.Array:
    """A cumulative sum that is exactly level where the weight is 0, in any order of adding."""
    return jax.lax.cummax(jnp.where(weights == 0, 0, jnp.cumsum(weights, 0)))


def tabulated(
    density: Density,
    bounds: Bounds,
    near: Sequence[jax.Array | None],
    cells: int,
    dtype: np.dtype,
    classes: Sequence[int] = (),
) -> Table:
    """A table with so many `cells` on each axis. It looks closest at the bounds and `near`.

    Further axes with so many `classes` have a cell for each.
    """
    discrete = [jnp.arange(count + 1, dtype=dtype) - 0.5 for count in classes]
    edges = [_first_edges(*span, at, cells, dtype) for span, at in zip(bounds, near, strict=True)]

    def regridded(edges: list[jax.Array], _: None) -> tuple[list[jax.Array], None]:
        masses = jnp.nan_to_num(Table.on(edges + discrete, density).masses)
        others = lambda k: [axis for axis in range(masses.ndim) if axis != k]
        return [_moved(each, masses.sum(others(k))) for k, each in enumerate(edges)], None

    return Table.on(jax.lax.scan(regridded, edges, length=_REGRIDDINGS)[0] + discrete, density)


def _first_edges(
    lower: float, upper: float, near: jax.Array | None, cells: int, dtype: np.dtype
) -> jax.Array:
    finite = [bound for bound in (lower, upper) if math.isfinite(bound)]
    centre = jnp.asarray(np.mean(finite or 0) if near is None else near, dtype)
    centre = jnp.clip(centre, lower, upper)
    half, tail = cells // 2, cells // 10
    crowded = np.geomspace(1e-7, 1 / half, tail)
    shares = np.concatenate([crowded, np.linspace(0, 1, half - 2 * tail + 1)[1:], 1 - crowded])
    shares, ladder = np.sort(shares).astype(dtype), np.logspace(-_DECADES, _DECADES, half)
    far = jnp.where(centre == 0, 1, jnp.abs(centre)) * ladder.astype(dtype)
    below = centre + ((lower - centre) * shares if math.isfinite(lower) else -far)
    above = centre + ((upper - centre) * shares if math.isfinite(upper) else far)
    return jnp.concatenate([below[::-1], centre[None], above])


def _moved(edges: jax.Array, masses: jax.Array) -> jax.Array:
    """Edges whose spacing is inverse to the cube root of the density, which suits midpoints."""
    widths = jnp.diff(edges)
    heights = jnp.pad(ratio(ratio(masses, masses.max()), widths), 1)
    # A cell beside the mass may hold some that its midpoint does not show.
    need = jnp.cbrt(jnp.maximum(heights[1:-1], jnp.maximum(heights[:-2], heights[2:]))) * widths
    through = jnp.cumsum(jnp.pad(ratio(need, need.sum()) + _KEPT / len(need), (1, 0)))
    return jnp.interp(
        np.linspace(0, 1, len(edges), dtype=edges.dtype) * through[-1], through, edges
    )
