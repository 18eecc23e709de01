"""The numbers in the cells at the start: from a density, from points or from an earlier result."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from spmjax._language.context import Context
from spmjax._language.model import is_zero
from spmjax._language.system import System
from spmjax._numerics.arrays import Array, along
from spmjax._numerics.division import quotient
from spmjax._numerics.remap import Shift, between_states
from spmjax._results.distribution import Distribution
from spmjax._schemes.finite_volume.arrivals import Arrivals, on_grid, without_lost
from spmjax._schemes.finite_volume.landing import at_points
from spmjax._schemes.grid import Grid
from spmjax._schemes.initial.density import initial_numbers


def initial_state(
    system: System, name: str, grid: Grid, c: Context
) -> tuple[jax.Array, jax.Array, Arrivals]:
    """The numbers in the cells, how many lie beyond the grid, and those who start as points."""
    none, earlier = jnp.zeros((), system.dtype), system.earlier_distribution(name)
    if earlier is not None and grid.ndim:
        numbers, lost = _rebinned(earlier, grid, c.t)
        return numbers.astype(system.dtype), lost.astype(system.dtype), {}
    if earlier is None and (points := system.points(name, c)) is not None:
        arrivals, beyond = without_lost(at_points(system, name, points, grid, c.t), grid)
        return jnp.asarray(on_grid(arrivals, grid)), none + beyond, arrivals
    if grid.clock and not is_zero(system.model.populations[name].initial):
        return _as_year_classes(system, name, grid, c), none, {}
    return initial_numbers(system, name, grid.edges, c), none, {}


def _as_year_classes(system: System, name: str, grid: Grid, c: Context) -> jax.Array:
    """A density, gathered on every other state. Pulses then find nobody of it on a threshold."""
    [(k, line)] = [(k, line) for k, line in enumerate(grid.axes) if line.clock]
    edges = [*grid.edges[:k], line.edges[:-1:2], *grid.edges[k + 1 :]]
    numbers = jnp.moveaxis(initial_numbers(system, name, edges, c), k, 0)
    cells, shares = between_states(line.edges[1:-1:2], line.states(c.t))
    parts = shares.reshape(*shares.shape, *[1] * (grid.ndim - 1)) * numbers[:, None]
    placed = jnp.zeros((line.cells, *numbers.shape[1:]), numbers.dtype).at[cells].add(parts)
    return jnp.moveaxis(placed, 0, k)


def _rebinned(earlier: Distribution, grid: Grid, t: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """The counts in the cells, shifted so that a cohort narrower than a cell keeps its mean."""
    (x, weights), lines = earlier.sample(), grid.axes[: grid.continuous]
    # Those who sit exactly on a bound of the model belong to the cell beside it.
    bins: list[Array] = [
        jnp.concatenate([a.limits[:1], a.edges[1:-1], a.limits[1:]]) for a in lines
    ]
    bins += grid.edges[grid.continuous :]
    numbers = jnp.maximum(earlier.counts(bins), 0)
    lost = jnp.zeros_like(numbers.sum())
    if grid.is_open:
        lost = jnp.maximum(jnp.sum(weights) - numbers.sum(), 0)
    for axis, (line, y) in enumerate(zip(lines, x, strict=False)):
        within = weights * (y >= bins[axis][0]) * (y <= bins[axis][-1])
        # A mean beyond the outer centres cannot be had, and trying for it would move the others.
        states = line.states(t)
        y = jnp.clip(y, states[0], states[-1])
        mean, rows = quotient(jnp.sum(within * y), jnp.sum(within)), numbers.swapaxes(0, axis)
        excess = jnp.sum(rows * (along(states, 0, grid.ndim) - mean))
        numbers = Shift.removing(excess, rows, states)(rows).swapaxes(0, axis)
    return numbers, lost
