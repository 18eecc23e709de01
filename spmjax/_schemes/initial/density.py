"""The one quadrature of initial densities, from which every scheme and analysis starts.

It is Gauss-Legendre's rule in the cells of `partition`, cut at the scheme's own edges. Where a
parameter moves a jump or an edge, Leibniz's rule adds the density there times that movement.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from spmjax._language.context import Context
from spmjax._language.one_class import for_each_start
from spmjax._language.system import Sample, System
from spmjax._numerics.arrays import Array, along, mesh, midpoints, namespace
from spmjax._numerics.kernels import opaque
from spmjax._numerics.quadrature import distances_from, gauss_in_cells, halved
from spmjax._schemes.initial.landmarks import formula
from spmjax._schemes.initial.partition import Density, nodes_per_cell, partition, shares_of
from spmjax._tracing import is_traced


class Rule(NamedTuple):
    """A quadrature along one axis, with the cell that each node counts towards.

    The last nodes may stand for moving jumps and edges. Their weights are zero, with a derivative.
    """

    nodes: Float[Array, " nodes"]
    weights: Float[Array, " nodes"]
    cells: Int[Array, " nodes"]


class InitialDensity:
    """The initial density of a population with axes, and cells that are adapted to it.

    Attributes:
        edges: For each axis, sorted edges that may repeat. On an unbounded axis they end where
            the individuals do. They are NumPy's where the parameters cannot change them.
        jumps: For each axis, the points at which the density may jump, with their derivatives.
    """

    def __init__(self, system: System, name: str, c: Context) -> None:
        self._system, self._name, self._c = system, name, c
        self._bounds = list(system.model.populations[name].bounds.values())
        written = formula(system.model, name, system.params)
        inputs = written.inputs(system, c)
        self._marks = [written.landmarks(k, inputs) for k in range(len(self._bounds))]
        self.jumps = [each.jumps for each in self._marks]
        still = lambda x: written.traced_shape(list(map(opaque, x)), jax.lax.stop_gradient(inputs))
        self._shape: Density = written.shape if written.is_fixed else still
        xp = np if written.is_fixed else jnp
        with np.errstate(all="ignore"):
            self.edges = partition(self._shape, self._bounds, self._marks, system.dtype, xp)

    def rules(self, cells: Sequence[Array] | None = None) -> list[Rule]:
        """For each axis, a rule that respects the edges in `cells` and ends where they do."""
        return [self._rule(k, each) for k, each in enumerate(cells or self.edges)]

    def numbers(self, rules: Sequence[Rule]) -> jax.Array:
        """The individuals that each node of the tensor grid stands for."""
        numbers = self._at(mesh([rule.nodes for rule in rules]))
        for k, rule in enumerate(rules):
            numbers = numbers * along(rule.weights, k, len(rules))
        return numbers

    def sample(self) -> Sample:
        """The population as weighted points."""
        rules = self.rules()
        return mesh([rule.nodes for rule in rules]), self.numbers(rules)

    def margins(self) -> list[tuple[Array, Array]]:
        """For each axis, the edges of narrow strips and roughly the shares of individuals in them.

        They serve to choose a grid, and carry no derivatives.
        """
        xp = namespace(*self.edges)
        strips = [halved(each) for each in self.edges]
        x = [self._off_singularities(k, midpoints(each)) for k, each in enumerate(strips)]
        with np.errstate(all="ignore"):
            numbers = xp.abs(self._shape(mesh(x)))
            for k, each in enumerate(strips):
                numbers = numbers * along(xp.diff(each), k, len(x))
        numbers = shares_of(xp.where(xp.isfinite(numbers), numbers, 0), xp)
        others = lambda k: tuple(j for j in range(len(x)) if j != k)
        return [(e, numbers.sum(others(k)).astype(e.dtype)) for k, e in enumerate(strips)]

    def in_cells(self, cells: Sequence[Array]) -> jax.Array:
        """The individuals in each cell of a grid, given its edges along each axis."""
        rules = self.rules(cells)
        numbers = self.numbers(rules)
        for k, (rule, edges) in enumerate(zip(rules, cells, strict=True)):
            sums = jax.ops.segment_sum(jnp.moveaxis(numbers, k, 0), rule.cells, len(edges) - 1)
            numbers = jnp.moveaxis(sums, 0, k)
        return numbers

    def _at(self, x: Sequence[Array]) -> jax.Array:
        # XLA's constant folding is slow on large arrays.
        return jnp.asarray(self._system.initial(self._name, tuple(map(opaque, x)), self._c))

    def _rule(self, axis: int, cells: Array) -> Rule:
        xp, dtype = namespace(cells, self.edges[axis]), self._system.dtype
        still = jax.lax.stop_gradient(cells) if is_traced(cells) else cells
        edges, owners = still, np.arange(len(cells) - 1)
        if cells is not self.edges[axis]:
            edges = xp.concatenate([still, xp.clip(self.edges[axis], still[0], still[-1])])
            order = np.argsort(edges, kind="stable") if xp is np else jnp.argsort(opaque(edges))
            edges = edges[order].astype(dtype)
            owners = xp.minimum(xp.cumsum(order < len(cells))[:-1], len(cells) - 1) - 1
        points = nodes_per_cell(len(self._bounds))
        nodes, weights = gauss_in_cells(edges, points)
        parts = [Rule(nodes.ravel(), weights.ravel(), xp.repeat(owners, points))]
        if is_traced(cells) and cells is not self.edges[axis]:
            parts += _moving_edges(cells)
        if is_traced(self.jumps[axis]) and len(self.jumps[axis]):
            parts += _moving_jumps(self.jumps[axis], still, self._bounds[axis])
        xp = namespace(*(each for part in parts for each in part))
        nodes, weights, owners = (xp.concatenate(each) for each in zip(*parts, strict=True))
        return Rule(self._off_singularities(axis, nodes), weights, owners)

    def _off_singularities(self, axis: int, nodes: Array) -> Array:
        """In a very narrow cell a node is rounded onto an edge, where a density may be infinite."""
        bounds, dtype, foci = self._bounds[axis], self._system.dtype, self._marks[axis].foci
        xp, least = namespace(nodes, foci), distances_from(0.0, bounds, dtype)[0] / 100
        step = lambda x: 2 * float(np.finfo(dtype).eps) * abs(x) + least
        on_focus = xp.any(nodes[:, None] == xp.concatenate([foci, np.zeros(1, dtype)])[None], 1)
        nodes = xp.where(on_focus, nodes + step(nodes), nodes)
        lower, upper = (
            b + s * step(b) if math.isfinite(b) else b for b, s in zip(bounds, (1, -1), strict=True)
        )
        return xp.clip(nodes, dtype.type(lower), dtype.type(upper))


def initial_numbers(system: System, name: str, cells: Sequence[Array], c: Context) -> jax.Array:
    """The initial individuals in the cells of a grid, given its edges along each axis.

    They come from an earlier result or from the density. With no axes it is one number.
    """
    if not cells:
        return jnp.sum(initial_sample(system, name, c)[1]).astype(system.dtype)
    if (earlier := system.earlier_distribution(name)) is not None:
        return earlier.counts(list(map(jnp.asarray, cells))).astype(system.dtype)
    population = system.model.populations[name]
    if not callable(population.initial) or not population.continuous:
        sizes = math.prod(mesh([edges[1:] - edges[:-1] for edges in cells]))
        return jnp.asarray(system.initial(name, mesh(list(map(midpoints, cells))), c) * sizes)
    if population.classes:
        own = cells[: len(population.continuous)]
        return for_each_start(system, name, c, lambda one, c: initial_numbers(one, name, own, c))
    return InitialDensity(system, name, c).in_cells(cells)


def initial_sample(system: System, name: str, c: Context) -> Sample:
    """The initial individuals as weighted points, however they are given."""
    if (earlier := system.earlier_distribution(name)) is not None:
        return earlier.sample()
    if (points := system.points(name, c)) is not None:
        return points
    population = system.model.populations[name]
    every = [np.arange(count, dtype=system.dtype) for count in population.class_shape]
    if not population.continuous:
        numbers = system.initial(name, mesh(every), c)
        return mesh(every), jnp.broadcast_to(numbers, population.class_shape)
    if population.classes:
        x, numbers = for_each_start(system, name, c, lambda one, c: initial_sample(one, name, c))
        return (*x, *(along(v, len(x) + k, numbers.ndim) for k, v in enumerate(every))), numbers
    return InitialDensity(system, name, c).sample()


def _beside(points: Array, side: int) -> Array:
    """Just below or above `points`, and halfway along their movement, for second derivatives."""
    still, info = jax.lax.stop_gradient(points), jnp.finfo(points.dtype)
    return still + side * (info.eps**0.75 * jnp.abs(still) + info.tiny**0.5) + (points - still) / 2


def _moving_edges(edges: Array) -> list[Rule]:
    """What a cell gains as its upper edge moves, and loses as its lower one does."""
    nodes, moves = _beside(edges, -1), edges - jax.lax.stop_gradient(edges)
    cells = np.arange(len(edges) - 1)
    return [Rule(nodes[1:], moves[1:], cells), Rule(nodes[:-1], -moves[:-1], cells)]


def _moving_jumps(jumps: Array, edges: Array, bounds: tuple[float, float]) -> list[Rule]:
    """The same for a jump, which belongs to the cell above it if it lies on an edge."""
    # On an unbounded axis the cells may end on a jump.
    inside = (edges[0] <= jumps) & (jumps <= edges[-1]) & (bounds[0] < jumps) & (jumps < bounds[1])
    jumps = jnp.where(inside, jumps, (edges[0] + edges[-1]) / 2)
    below, above = _beside(jumps, -1), _beside(jumps, 1)
    # Switches that are thrown together share the one jump that they make.
    together = jnp.sum(
        inside[None] & (below[:, None] < jumps[None]) & (jumps[None] < above[:, None]), 1
    )
    moves = (jumps - jax.lax.stop_gradient(jumps)) / jnp.maximum(together, 1).astype(jumps.dtype)
    cells = jnp.sum(edges[None, 1:-1] <= above[:, None], 1)
    return [Rule(below, moves, cells), Rule(above, -moves, cells)]
