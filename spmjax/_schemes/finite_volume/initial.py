"""The numbers in the cells at the start: from a density, from points or from an earlier result."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from spmjax._language.context import Context
from spmjax._language.system import System
from spmjax._numerics.arrays import Array, along
from spmjax._numerics.division import quotient
from spmjax._numerics.remap import Shift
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
        numbers, lost = _rebinned(earlier, grid)
        return numbers.astype(system.dtype), lost.astype(system.dtype), {}
    if earlier is None and (points := system.points(name, c)) is not None:
        arrivals, beyond = without_lost(at_points(*points, grid), grid)
        return jnp.asarray(on_grid(arrivals, grid)), none + beyond, arrivals
    return initial_numbers(system, name, grid.edges, c), none, {}


def _rebinned(earlier: Distribution, grid: Grid) -> tuple[jax.Array, jax.Array]:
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
        y = jnp.clip(y, line.centres[0], line.centres[-1])
        mean, rows = quotient(jnp.sum(within * y), jnp.sum(within)), numbers.swapaxes(0, axis)
        excess = jnp.sum(rows * (along(line.centres, 0, grid.ndim) - mean))
        numbers = Shift.removing(excess, rows, line.centres)(rows).swapaxes(0, axis)
    return numbers, lost
