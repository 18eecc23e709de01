"""An integral with a kernel as a table over the reader's size, at a cost that fits the kernel.

Readers interpolate linearly in the table, which is of second order like the grid.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.kernel_factors import KernelFactors, kernel_factors
from spmjax._language.kernel_integrals import Tabulated
from spmjax._language.one_class import every_class
from spmjax._language.system import System
from spmjax._numerics.arrays import Array, mesh, midpoints, namespace, product, pytree, static
from spmjax._numerics.convolution import convolution
from spmjax._numerics.kernels import in_memory, summed_product
from spmjax._numerics.one_kernel import as_one_kernel
from spmjax._schemes.grid import Grid
from spmjax._tracing import on_cpu

# Up to this many cells and without classes, one product with a matrix is the quickest.
_FEW_CELLS = 512
# A kernel may jump within a cell, so it is averaged over this many points of it.
_POINTS = 8
# A library's product of matrices wakes other threads, which takes as long as so many terms.
_FEW_PRODUCTS = 2**17

# From amounts by the reader's class, the source's class and its cell, to sums at the nodes.
Sums = Callable[[jax.Array], jax.Array]


@dataclass(frozen=True)
class _Lattice:
    """Nodes that are evenly spaced in size, or in its logarithm."""

    first: float
    spacing: float
    count: int
    geometric: bool

    def place(self, x: Array) -> Array:
        return ((namespace(x).log(x) if self.geometric else x) - self.first) / self.spacing


@dataclass(frozen=True)
class _Nodes:
    """Nodes at any sizes."""

    sizes: tuple[float, ...]

    def place(self, x: Array) -> Array:
        index = np.arange(len(self.sizes), dtype=x.dtype)
        return namespace(x).interp(x, np.array(self.sizes, x.dtype), index).astype(x.dtype)


@pytree
class _Table(Tabulated):
    values: Float[jax.Array, "nodes ..."]
    nodes: _Lattice | _Nodes = static()
    factors: KernelFactors = static()

    def read(self, x: Coordinates, c: Context) -> jax.Array:
        classes = list(x)
        size = classes.pop(self.factors.size_at)
        size = namespace(size).asarray(size, self.values.dtype)
        below, share = _between(self.nodes.place(size), len(self.values))
        lower, upper = (_entries(self.values, below + k, classes) for k in (0, 1))
        own = self.factors.factor("reader", c, (size, *classes))
        return jnp.asarray(own * ((1 - share) * lower + share * upper))


def _between(place: Array, count: int) -> tuple[Array, Array]:
    """The node below each place, and how far on it is to the next."""
    xp = namespace(place)
    below = xp.clip(xp.floor(place), 0, count - 2)
    return below.astype(np.int32), xp.clip(place - below, 0, 1)


def _entries(values: jax.Array, rows: Array, classes: list[Array]) -> jax.Array:
    """`values[rows, *classes]`. A grid asks for whole rows, which are much quicker to fetch."""
    counts, leading = values.shape[1:], rows.shape[: rows.ndim - len(classes)]
    every = mesh([np.arange(1)] * len(leading) + [*map(np.arange, counts)])[len(leading) :]
    is_known = namespace(*classes) is np and math.prod(leading) == rows.size
    if is_known and all(map(np.array_equal, classes, every)):
        return values[rows.reshape(leading)]
    return values[rows, *classes]


def tabulation(
    system: System, name: str, grids: dict[str, Grid]
) -> Callable[[jax.Array, Context], Tabulated] | None:
    """From the amounts in the source's cells to a table; None if a plain sum suits as well."""
    model, source = system.model, system.model.integrals[name].population
    grid, has_classes = grids[source], any(each.classes for each in model.populations.values())
    if grid.continuous != 1 or not (has_classes or grid.shape[0] > _FEW_CELLS):
        return None
    if not (factors := kernel_factors(model, name, system.params)):
        return None
    reader = model.populations[factors.readers[0]]
    sizes = np.unique(np.concatenate([grids[each].axes[0].plain for each in factors.readers]))
    lattice = _lattice(factors, grid.axes[0].plain, sizes[[0, -1]])
    if not (lattice or reader.classes or model.populations[source].classes):
        return None
    # The dimensions are the reader's class, the source's class, and sizes.
    x = tuple(each[:, None, None] for each in every_class(reader).T)
    y = tuple(each[None, :, None] for each in every_class(model.populations[source]).T)
    centres = grid.axes[0].centres
    nodes: _Lattice | _Nodes
    sums: Callable[[Context], Sums]
    if not factors.reads("pair"):
        nodes, sums = _Nodes((sizes[0], sizes[-1])), lambda c: _everywhere
    elif lattice:
        nodes, sums = lattice, functools.partial(_convolved, factors, lattice, grid, x, y)
    else:
        nodes = _Nodes(tuple(sizes))
        sums = functools.partial(
            _in_pairs, factors, (sizes.astype(system.dtype), *x), (centres, *y)
        )
    states = (None, *x), (centres[None, None], *y)
    summed = system.hoisted(sums)
    mixing = system.hoisted(lambda c: factors.factor("mixing", c, *states))
    weights = system.hoisted(lambda c: factors.factor("source", c, *states))
    mixes_first = "y classes" not in factors.reads("pair")

    def table(amounts: jax.Array, c: Context) -> _Table:
        cells = in_memory(jnp.broadcast_to(amounts, grid.shape))
        a = cells.reshape(len(centres), -1).T[None] * weights(c)
        mixed = functools.partial(_mixed, mixing(c))
        if mixes_first:
            found = summed(c)(mixed(a))
        elif reader.classes:
            found = mixed(summed(c)(a))
        else:
            found = summed(c)(a * mixing(c)).sum(1, keepdims=True)
        found = jnp.broadcast_to(found[:, 0], (math.prod(reader.class_shape), found.shape[-1]))
        return _Table(in_memory(found.T.reshape(-1, *reader.class_shape)), nodes, factors)

    return table


def _mixed(matrix: Array, values: jax.Array) -> jax.Array:
    """The sum over the source's classes, as a product of matrices where it is one."""
    if len(values) > 1 or np.ndim(matrix) < 3 or matrix.shape[1] != values.shape[1]:
        return jnp.sum(matrix * values, 1, keepdims=True)
    if on_cpu() and len(matrix) * values.size <= _FEW_PRODUCTS:
        return as_one_kernel(summed_product)(matrix, values, 1)
    return product(matrix[..., 0], values[0])[:, None]


def _everywhere(a: jax.Array) -> jax.Array:
    return jnp.repeat(a.sum(-1, keepdims=True), 2, -1)


def _in_pairs(factors: KernelFactors, x: Coordinates, y: Coordinates, c: Context) -> Sums:
    """Sums over all pairs of a node and a cell."""
    x, y = ((each[0], *(classes[..., None] for classes in each[1:])) for each in (x, y))
    matrix = factors.factor(
        "pair", c, (x[0][None, None, :, None], *x[1:]), (y[0][None, None, None], *y[1:])
    )
    matrix = jnp.broadcast_to(matrix, (*matrix.shape[:-1], len(y[0])))
    return lambda a: jnp.einsum("...ij,...j->...i", matrix, a, precision="highest")


def _lattice(factors: KernelFactors, edges: np.ndarray, reach: np.ndarray) -> _Lattice | None:
    """Nodes that continue `edges` across the readers' `reach`, if the sums are a convolution."""
    geometric = factors.depends_on == "ratio"
    if not factors.depends_on or (geometric and min(edges[0], reach[0]) <= 0):
        return None
    edges, reach = (np.log(each) if geometric else each for each in (edges, reach))
    spacing = float(np.mean(np.diff(edges)))
    first, last = (reach - edges[0]) / spacing
    first, last = math.floor(first + 1e-6), math.ceil(last - 1e-6)
    if np.diff(edges).min() < spacing / 2 or last - first > 16 * len(edges):
        return None
    return _Lattice(float(edges[0] + first * spacing), spacing, last - first + 1, geometric)


def _convolved(
    factors: KernelFactors, nodes: _Lattice, grid: Grid, x: tuple, y: tuple, c: Context
) -> Sums:
    """Sums as a convolution. Cells that breaks have moved are first shared among even ones."""
    line = grid.axes[0]
    ends = np.exp if nodes.geometric else np.asarray
    start = round(float(nodes.place(line.plain[0])))
    even = midpoints(ends(nodes.first + nodes.spacing * (start + np.arange(line.cells + 1))))
    place = nodes.place(line.centres) - line.centres.dtype.type(nodes.place(even[0]))
    is_even = namespace(place) is np and np.allclose(place, np.arange(line.cells), 0, 1e-3)
    below, share = _between(place, line.cells)

    def kernel(lags: np.ndarray) -> Array:
        within = (np.arange(_POINTS) + 0.5) / _POINTS
        apart = nodes.spacing * (lags[:, None] - start - within).ravel()[None, None]
        sizes = (ends(side * apart / 2).astype(line.centres.dtype) for side in (1, -1))
        values = factors.factor("pair", c, (next(sizes), *x), (next(sizes), *y))
        return values.reshape(*values.shape[:2], -1, _POINTS).mean(-1)

    convolved = convolution(kernel, line.cells, nodes.count, () if x else (1,))
    shared = lambda a: (
        jnp.zeros_like(a)
        .at[..., np.arange(2)[:, None] + below[None]]
        .add(a[..., None, :] * namespace(share).stack([1 - share, share])[None, None])
    )
    return convolved if is_even else lambda a: convolved(shared(a))
