"""Diffusion along one axis, by central differences of the flux -D dn/dx.

A step is the L-stable, two-stage diagonally implicit Runge-Kutta method of order 2 (Alexander 1977,
SIAM J. Numer. Anal. 14:1006). Nobody passes a bound of the model. Whoever reaches an open end of
the grid is lost.
"""

from __future__ import annotations

import math
import operator

import jax
import jax.numpy as jnp

from spmjax._language.context import Context
from spmjax._language.system import System
from spmjax._numerics.arrays import along, larger, window
from spmjax._numerics.division import quotient
from spmjax._numerics.tridiagonal import solve_along
from spmjax._results.status import Status, flag
from spmjax._schemes.grid import Grid

# The diagonal of that method's Butcher matrix.
_GAMMA = 1 - math.sqrt(0.5)


class Diffusion:
    """Exchanges the individuals of one population between neighbouring cells."""

    def __init__(self, system: System, name: str, grid: Grid, axis: int) -> None:
        line = grid.axes[axis]
        self.axis, self._widths = axis, along(line.widths, axis, grid.ndim)
        self._margins = [(1, 1) if k == axis else (0, 0) for k in range(grid.ndim)]

        def conductance(c: Context) -> jax.Array:
            # The half cells on both sides of an edge conduct in series, which is right at a break.
            spread = system.diffusion(name, grid.x, c)[axis]
            cell = jnp.broadcast_to(2 * spread / self._widths, grid.shape)
            cell = jnp.where(cell < 0, jnp.nan, cell)
            lower, upper = window(cell, axis, 0, -1), window(cell, axis, 1, None)
            first, last = (
                end * is_open for end, is_open in zip(self._ends(cell), line.open_ends, strict=True)
            )
            return jnp.concatenate([first, lower * quotient(upper, lower + upper), last], axis)

        self._conductance = system.hoisted(conductance)

    def change(self, numbers: jax.Array, c: Context) -> jax.Array:
        """The rate at which each cell gains."""
        return self._gain(self._conductance(c), numbers)

    def exit_rates(self, c: Context) -> tuple[jax.Array, jax.Array]:
        """At each edge, the rates at which those beside it cross it downwards and upwards."""
        links = self._conductance(c)
        below, above = window(links, self.axis, 0, -1), window(links, self.axis, 1, None)
        at_end = lambda *ends: [ends if any(each) else each for each in self._margins]
        down, up = below / self._widths, above / self._widths
        return jnp.pad(down, at_end(0, 1)), jnp.pad(up, at_end(1, 0))

    def step(self, numbers: jax.Array, c: Context, dt: jax.Array) -> tuple[jax.Array, ...]:
        """What each cell gains in a step, the number lost, and the `Status` bits raised."""
        axis, links = self.axis, _GAMMA * dt * self._conductance(c)
        below, above = window(links, axis, 0, -1), window(links, axis, 1, None)
        inner = jnp.pad(window(links, axis, 1, -1), self._margins)
        lower, upper = -window(inner, axis, 0, -1), -window(inner, axis, 1, None)
        lower, diagonal, upper = (
            band / self._widths for band in (lower, self._widths + below + above, upper)
        )

        def stage(start: jax.Array) -> tuple[jax.Array, jax.Array]:
            # Solving for the gain, and not for the result, keeps a gain that is tiny beside it.
            rise = solve_along(
                lower, diagonal, upper, self._gain(links, start) / self._widths, axis
            )
            first, last = map(
                operator.mul, self._ends(links), self._ends(start / self._widths + rise)
            )
            return rise * self._widths, first + last

        first, first_lost = (part * (1 / _GAMMA - 1) for part in stage(numbers))
        second, second_lost = stage(numbers + first)
        # No linear second-order step is positive, so undershoots beside a spike are shared out.
        gain, lost = larger(-numbers, first + second), larger(0, first_lost + second_lost)
        summed = lambda values: values.sum(axis, keepdims=True)
        surplus = jnp.minimum(quotient(summed(gain) + lost, summed(numbers + gain)), 1)
        gain -= surplus * (numbers + gain)
        return larger(-numbers, gain), jnp.sum(lost), flag(Status.OK, False)

    def _gain(self, links: jax.Array, numbers: jax.Array) -> jax.Array:
        rise = jnp.diff(jnp.pad(numbers / self._widths, self._margins), axis=self.axis)
        return jnp.diff(links * rise, axis=self.axis)

    def _ends(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        return window(values, self.axis, 0, 1), window(values, self.axis, -1, None)
