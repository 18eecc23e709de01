"""Draws the individuals that a run starts with.

Their number is `scale` times the model's, rounded up or down at random if it is not whole. Their
states are independent draws from the initial density, except that `Points` and the individuals of
an earlier run are taken as they are.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.model import is_zero
from spmjax._language.system import Sample, System
from spmjax._numerics.arrays import Array, namespace
from spmjax._results.distribution import Cells, Distribution
from spmjax._results.individuals import IndividualStates
from spmjax._schemes.individuals.densities import Table, chosen_by_weight, uniform_for
from spmjax._schemes.individuals.random import Draws, rounded
from spmjax._schemes.individuals.slots import Slots, taken
from spmjax._schemes.initial.density import InitialDensity

# A number of individuals this near to a whole one is that, but for the error of a quadrature.
_NEARLY_WHOLE = 1e-3
# The parts into which each cell of the quadrature is cut, and the Metropolis steps that follow.
# With more axes the table must be coarser, and needs more correction.
_ONE_AXIS, _TWO_AXES, _MORE_AXES = (32, 1), (2, 6), (1, 20)


class Founders:
    """The initial state of one population.

    Attributes:
        expected: The mean number of individuals; NaN if any part of it is negative.
    """

    def __init__(self, system: System, name: str, c: Context, scale: float) -> None:
        self._system, self._name, self._c, self._scale = system, name, c, scale
        self._bounds = list(system.model.populations[name].bounds.values())
        self._earlier = system.earlier_distribution(name)
        self._points = self._exact_points()
        if self._points is not None:
            numbers = self._points[1]
        elif self._earlier is not None:
            numbers = jnp.maximum(self._earlier.sample()[1], 0)
        else:
            self._density = InitialDensity(system, name, c)
            numbers = self._density.sample()[1]
        self.expected = _snapped(scale * jnp.sum(jnp.where(numbers < 0, np.nan, numbers)))

    def drawn(self, capacity: int, last_id: jax.Array, draws: Draws) -> tuple[Slots, jax.Array]:
        """The slots, and the number of individuals, which may be more than they hold."""
        if self._points is not None:
            x, count = self._repeated(self._points, capacity, draws)
        else:
            x, count = self._states(capacity, draws), rounded(self.expected, draws.uniform(1)[0])
        alive = np.arange(capacity) < count
        dtype = self._system.dtype
        x = tuple(
            jnp.where(alive, jnp.clip(each, *span), _somewhere(*span)).astype(dtype)
            for each, span in zip(x, self._bounds, strict=True)
        )
        ids = jnp.where(alive, last_id + np.arange(1, capacity + 1, dtype=np.uint32), 0)
        return Slots(x, ids, jnp.zeros_like(ids), draws.exponential(capacity)), count

    def _exact_points(self) -> Sample | None:
        system, earlier = self._system, self._earlier
        if earlier is not None:
            return earlier.sample() if isinstance(earlier, IndividualStates) else None
        if (points := system.points(self._name, self._c)) is not None:
            return points
        if self._bounds and not is_zero(system.model.populations[self._name].initial):
            return None
        x = tuple(jnp.zeros(1, system.dtype) for _ in self._bounds)
        return x, jnp.ravel(system.initial(self._name, x, self._c))

    def _states(self, count: int, draws: Draws) -> Coordinates:
        axes = len(self._bounds)
        if self._earlier is not None:
            uniform = uniform_for(draws, count, axes, 0)[0, 1:]
            return _drawn_from(self._earlier, uniform) if axes else ()
        parts, corrections = {1: _ONE_AXIS, 2: _TWO_AXES}.get(axes, _MORE_AXES)
        edges = [_subdivided(each, parts) for each in self._density.edges]
        table = Table(tuple(map(jnp.asarray, edges)), self._density.in_cells(edges))
        density = lambda x: self._system.initial(self._name, x, self._c)
        return table.corrected(density, uniform_for(draws, count, axes, corrections))

    def _repeated(self, points: Sample, count: int, draws: Draws) -> tuple[Coordinates, jax.Array]:
        """Each point as often as its number says, with systematic sampling for the fractions."""
        expected = _snapped(self._scale * points[1])
        whole = jnp.floor(expected)
        extra = rounded(_snapped(jnp.cumsum(expected - whole)), draws.uniform(1)[0])
        through = jnp.cumsum(whole) + extra
        return taken(points[0], jnp.searchsorted(through, np.arange(count) + 0.5)), through[-1]


def _drawn_from(distribution: Distribution, uniform: jax.Array) -> Coordinates:
    if isinstance(distribution, Cells):
        edges = tuple(map(jnp.asarray, distribution.edges))
        return Table(edges, jnp.maximum(distribution.numbers, 0)).drawn(uniform)[0]
    points, numbers = distribution.sample()
    *x, numbers = (each.ravel() for each in jnp.broadcast_arrays(*points, numbers))
    return taken(tuple(x), chosen_by_weight(jnp.maximum(numbers, 0), uniform[0])[0])


def _subdivided(edges: Array, parts: int) -> Array:
    if parts == 1:
        return edges
    shares = (np.arange(parts) / parts).astype(edges.dtype)
    finer = edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * shares
    return namespace(edges).append(finer.ravel(), edges[-1])


def _snapped(number: jax.Array) -> jax.Array:
    whole = jnp.round(number)
    return jnp.where((whole > 0) & (jnp.abs(number - whole) < _NEARLY_WHOLE), whole, number)


def _somewhere(lower: float, upper: float) -> float:
    """A state for empty slots. It is off the bounds, where rates are often singular."""
    if math.isfinite(upper - lower):
        return (lower + upper) / 2
    if math.isfinite(lower):
        return lower + (abs(lower) or 1)
    return upper - (abs(upper) or 1) if math.isfinite(upper) else 1
