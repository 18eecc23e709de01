"""Diffusion along one axis, with nobody passing the bounds."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp

from spmjax._language.context import Context
from spmjax._language.system import System
from spmjax._numerics.arrays import along, larger, ratio, window
from spmjax._numerics.tridiagonal import solve_along
from spmjax._schemes.grid import Grid

# The diagonal of the two-stage implicit Runge-Kutta method that is second order and L-stable.
_GAMMA = 1 - math.sqrt(0.5)


class Diffusion:
    """Exchanges the individuals of one population between neighbouring cells."""

    def __init__(self, system: System, name: str, grid: Grid, axis: int) -> None:
        line = grid.axes[axis]
        self._axis, self._widths = axis, along(line.widths, axis, grid.ndim)
        self._margins = [(1, 1) if k == axis else (0, 0) for k in range(grid.ndim)]

        def conductance(c: Context) -> Any:
            # The half cells on both sides of an edge conduct in series, which is right at a break.
            spread = system.diffusion(name, grid.x, c)[axis]
            cell = jnp.broadcast_to(2 * spread / self._widths, grid.shape)
            cell = jnp.where(cell < 0, jnp.nan, cell)
            lower, upper = window(cell, axis, 0, -1), window(cell, axis, 1, None)
            return jnp.pad(ratio(lower * upper, lower + upper), self._margins)

        self._conductance = system.hoisted(conductance)

    def change(self, numbers: jax.Array, c: Context) -> jax.Array:
        """The rate at which each cell gains."""
        rise = jnp.pad(jnp.diff(numbers / self._widths, axis=self._axis), self._margins)
        return jnp.diff(self._conductance(c) * rise, axis=self._axis)

    def step(self, numbers: jax.Array, c: Context, dt: Any) -> jax.Array:
        axis, links = self._axis, _GAMMA * dt * self._conductance(c)
        below, above = window(links, axis, 0, -1), window(links, axis, 1, None)

        def implicit(start: jax.Array) -> jax.Array:
            density = solve_along(-below, self._widths + below + above, -above, start, axis)
            return density * self._widths

        result = implicit(numbers + (1 / _GAMMA - 1) * (implicit(numbers) - numbers))
        # No linear second-order step is positive, so undershoots beside a spike are shared out.
        result = larger(0, result)
        return result * ratio(numbers.sum(axis, keepdims=True), result.sum(axis, keepdims=True))
