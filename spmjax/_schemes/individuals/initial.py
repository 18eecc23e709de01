"""Draws the individuals that a run starts with.

Their number is `scale` times the model's, rounded up or down at random if it is not whole. Their
states are independent draws from the initial density, except that `Points` and the individuals of
an earlier run are taken as they are. Each class of a density gets its own number in that way.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.axes import summed_by
from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.model import is_zero
from spmjax._language.one_class import every_class, starting_class
from spmjax._language.system import Sample, System
from spmjax._numerics.arrays import Array, namespace
from spmjax._numerics.trees import tree_where
from spmjax._results.distribution import Cells, Distribution, LatticeCells
from spmjax._results.individuals import IndividualStates
from spmjax._schemes.individuals.densities import Table, chosen_by_weight, uniform_for
from spmjax._schemes.individuals.random import Draws, repeated, rounded, snapped
from spmjax._schemes.individuals.slots import Slots, taken
from spmjax._schemes.initial.density import InitialDensity, initial_sample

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
        self._population = population = system.model.populations[name]
        self._bounds = list(population.continuous.values())
        self._earlier = system.earlier_distribution(name)
        self._points = self._exact_points()
        if self._points is not None:
            numbers = self._points[1]
        elif self._earlier is not None:
            numbers = jnp.maximum(self._earlier.sample()[1], 0)
        elif population.classes:
            x, numbers = initial_sample(system, name, c)
            numbers = jnp.where(numbers < 0, np.nan, numbers)
            numbers = self._by_class = summed_by(population, population.classes, x, numbers)
        else:
            self._density = InitialDensity(system, name, c)
            numbers = self._density.sample()[1]
        self.expected = snapped(scale * jnp.sum(jnp.where(numbers < 0, np.nan, numbers)))

    def drawn(self, capacity: int, last_id: jax.Array, draws: Draws) -> tuple[Slots, jax.Array]:
        """The slots, and the number of individuals, which may be more than they hold."""
        if self._points is not None:
            index, count = repeated(self._scale * self._points[1], capacity, draws)
            x = taken(self._points[0], index)
        elif self._earlier is None and self._population.classes:
            index, count = repeated(self._scale * self._by_class.ravel(), capacity, draws)
            x = self._states_by_class(index, draws)
        else:
            x, count = self._states(capacity, draws), rounded(self.expected, draws.uniform(1)[0])
        alive = np.arange(capacity) < count
        dtype, classes = self._system.dtype, x[len(self._bounds) :]
        x = tuple(
            jnp.where(alive, jnp.clip(each, *span), _somewhere(*span)).astype(dtype)
            for each, span in zip(x, self._bounds, strict=False)
        )
        x += tuple(jnp.where(alive, jnp.round(each), 0).astype(dtype) for each in classes)
        ids = jnp.where(alive, last_id + np.arange(1, capacity + 1, dtype=np.uint32), 0)
        return Slots(x, ids, jnp.zeros_like(ids), draws.exponential(capacity)), count

    def _exact_points(self) -> Sample | None:
        system, earlier = self._system, self._earlier
        if not self._bounds and self._population.classes:
            x, numbers = initial_sample(system, self._name, self._c)
            *classes, numbers = (each.ravel() for each in jnp.broadcast_arrays(*x, numbers))
            return tuple(classes), numbers if earlier is None else jnp.maximum(numbers, 0)
        if earlier is not None:
            return earlier.sample() if isinstance(earlier, IndividualStates) else None
        if (points := system.points(self._name, self._c)) is not None:
            return points
        if self._bounds and not is_zero(self._population.initial):
            return None
        x = tuple(jnp.zeros(1, system.dtype) for _ in self._population.axes)
        return x, jnp.ravel(system.initial(self._name, x, self._c))

    def _states(self, count: int, draws: Draws) -> Coordinates:
        axes = len(self._population.axes)
        if self._earlier is not None:
            uniform = uniform_for(draws, count, axes, 0)[0, 1:]
            return _drawn_from(self._earlier, uniform) if axes else ()
        return self._from_density(self._uniform(count, draws))

    def _states_by_class(self, index: jax.Array, draws: Draws) -> Coordinates:
        """States for individuals of the classes that have this `index` in `every_class`."""
        every = jnp.asarray(every_class(self._population))
        uniform, c = self._uniform(len(index), draws), self._c

        def with_class(k: jax.Array, x: Coordinates) -> Coordinates:
            own = starting_class(self._system, self._name, every[k])
            founders = Founders(own, self._name, own.context(c.t, dict(c.env), {}), self._scale)
            return tree_where(index == k, founders._from_density(uniform), x)

        none = (jnp.zeros(len(index), self._system.dtype),) * len(self._bounds)
        return (*jax.lax.fori_loop(0, len(every), with_class, none), *taken(every, index).T)

    @property
    def _effort(self) -> tuple[int, int]:
        return {1: _ONE_AXIS, 2: _TWO_AXES}.get(len(self._bounds), _MORE_AXES)

    def _uniform(self, count: int, draws: Draws) -> jax.Array:
        return uniform_for(draws, count, len(self._bounds), self._effort[1])

    def _from_density(self, uniform: jax.Array) -> Coordinates:
        edges = [_subdivided(each, self._effort[0]) for each in self._density.edges]
        table = Table(tuple(map(jnp.asarray, edges)), self._density.in_cells(edges))
        return table.corrected(lambda x: self._system.initial(self._name, x, self._c), uniform)


def _drawn_from(distribution: Distribution, uniform: jax.Array) -> Coordinates:
    if isinstance(distribution, Cells) and not isinstance(distribution, LatticeCells):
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


def _somewhere(lower: float, upper: float) -> float:
    """A state for empty slots. It is off the bounds, where rates are often singular."""
    if math.isfinite(upper - lower):
        return (lower + upper) / 2
    if math.isfinite(lower):
        return lower + (abs(lower) or 1)
    return upper - (abs(upper) or 1) if math.isfinite(upper) else 1
