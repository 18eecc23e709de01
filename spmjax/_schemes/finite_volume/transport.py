"""Growth along one axis: how many individuals cross each edge."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.system import System
from spmjax._numerics.arrays import along, larger, namespace, smaller, window
from spmjax._schemes.finite_volume.grid import Grid

# The limiter lets through this share of the density, over the number of cells squared. Smooth
# peaks then keep full order, and rounding noise on a flat profile cannot steer a derivative.
_SLACK = 50


class Wind(NamedTuple):
    """Growth at every edge, as seen from the cell upwind of it."""

    rising: Any
    speed: Any  # Cells per unit of time; never negative.
    speed_behind: Any  # The same at that cell's other edge; negative if it drains both ways.


class Transport:
    """Moves the individuals of one population along one axis.

    The density in a cell is the parabola that fits its own and its neighbours' numbers, and a
    step moves exactly the part of it that reaches the edge. Stencils never reach over a break.
    """

    def __init__(
        self, system: System, name: str, grid: Grid, axis: int, x: Coordinates | None = None
    ) -> None:
        self._axis, self._line, self._ndim = axis, grid.axes[axis], grid.ndim

        def growth(side: int, c: Context) -> Any:
            points = self._padded(self._line.beside_edges(side), 1, "edge")
            return system.growth(name, grid.replacing(axis, points, x), c)[axis]

        def wind(c: Context) -> Wind:
            below = growth(-1, c)
            above = growth(1, c) if self._line.has_breaks else below
            rising = window(below, axis, 1, -1) > 0
            sinking = larger(0, -window(above, axis, 1, -1))
            speed = jnp.where(rising, window(below, axis, 1, -1), sinking)
            behind = jnp.where(rising, window(above, axis, 0, -2), -window(below, axis, 2, None))
            per_width = self._upwind(rising, self._per_cell(1 / self._line.widths), 0)
            return Wind(rising, speed * per_width, behind * per_width)

        self.wind = system.hoisted(wind)

    def crossings(self, numbers: jax.Array, wind: Wind, dt: Any, limiter: bool) -> jax.Array:
        """The net number that crosses each edge upwards in a step."""
        swept = dt * wind.speed * (1 - dt / 2 * (wind.speed - wind.speed_behind))
        own, ahead, behind, excess = self._profile(numbers, wind.rising, swept)
        even, extra = swept * own, swept * (1 - swept) * excess
        if limiter:
            slack = min(_SLACK / self._line.cells**2, 0.01) * even
            ahead, behind = swept * ahead, (1 - swept) * behind
            extra = smaller(larger(0, smaller(ahead, behind)) + slack, extra)
            extra = larger(smaller(0, larger(ahead, behind)) - slack, extra)
        available = jnp.where(wind.speed_behind < 0, own / 2, own)
        amount = smaller(available, larger(0, even + extra))
        return jnp.where(wind.rising, amount, -amount)

    def fluxes(self, numbers: jax.Array, wind: Wind, upwind: bool) -> jax.Array:
        """Crossings per unit of time, linear in `numbers`. `upwind` is first order but positive."""
        own, _, _, excess = self._profile(numbers, wind.rising, 0)
        return jnp.where(wind.rising, wind.speed, -wind.speed) * (own if upwind else own + excess)

    def gain(self, crossings: jax.Array) -> jax.Array:
        """What each cell gains from the crossings of its two edges."""
        return window(crossings, self._axis, 0, -1) - window(crossings, self._axis, 1, None)

    def moved(self, numbers: jax.Array, crossings: jax.Array) -> jax.Array:
        """The numbers after the crossings. A cell that empties cannot round below zero."""
        lower, upper = window(crossings, self._axis, 0, -1), window(crossings, self._axis, 1, None)
        return numbers - upper + lower

    def _profile(self, numbers: jax.Array, rising: Any, swept: Any) -> tuple[Any, ...]:
        """For the cell upwind of each edge: its number, the differences to its two neighbours,
        and how far the swept part of it lies above its mean, all in numbers of that cell."""
        line, axis = self._line, self._axis
        widths = along(line.widths, axis, self._ndim)
        margins = [(2, 2) if k == axis else (0, 0) for k in range(self._ndim)]
        padded = jnp.pad(numbers if line.uniform else numbers / widths, margins)
        before, own, after = (self._upwind(rising, padded, k) for k in (-1, 0, 1))
        walls = along(self._padded(line.walls, 1, "edge"), axis, self._ndim)
        wall_ahead = window(walls, axis, 1, -1)
        wall_behind = jnp.where(rising, window(walls, axis, 0, -2), window(walls, axis, 2, None))
        ahead = jnp.where(wall_ahead, 0, after - own)
        behind = jnp.where(wall_behind, 0, own - before)
        ahead, behind = jnp.where(wall_ahead, behind, ahead), jnp.where(wall_behind, ahead, behind)
        if line.uniform:
            return own, ahead, behind, ahead / 2 - (1 + swept) * (ahead - behind) * (1 / 6)
        back, h, front = (self._upwind(rising, self._per_cell(line.widths), k) for k in (-1, 0, 1))
        back, front = jnp.where(wall_behind, front, back), jnp.where(wall_ahead, back, front)
        ahead, behind = ahead * h, behind * h
        forward, backward = ahead * h / (h + front), behind * h / (h + back)
        bend = (front + swept * h) / (back + h + front) * (forward - backward)
        content = self._upwind(rising, jnp.pad(numbers, margins), 0)
        return content, ahead, behind, forward - bend

    def _upwind(self, rising: Any, padded: Any, offset: int) -> Any:
        """At each edge, the cell `offset` places downwind of the upwind one; `padded` by two."""
        if not np.ndim(padded):
            return padded
        edges = self._line.cells + 1
        lower, upper = (window(padded, self._axis, k, k + edges) for k in (1 + offset, 2 - offset))
        return jnp.where(rising, lower, upper)

    def _per_cell(self, values: Any) -> Any:
        if not np.ndim(values):
            return values
        return along(self._padded(values, 2, "edge"), self._axis, self._ndim)

    @staticmethod
    def _padded(vector: Any, margin: int, mode: str) -> Any:
        return namespace(vector).pad(vector, margin, mode=mode)
