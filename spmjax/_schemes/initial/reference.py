"""The quadrature of an initial density on the host, where it needs no compiling.

It serves to check a start and to choose grids. The cells are those of `partition`, cut finer than
the schemes can afford, and the error is the change that halving them all makes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from spmjax._language.one_class import every_class, starting_class
from spmjax._language.system import System
from spmjax._numerics.arrays import Array, mesh
from spmjax._numerics.quadrature import covering_edges, gauss_in_cells, halved
from spmjax._schemes.initial.landmarks import formula
from spmjax._schemes.initial.partition import nodes_per_cell, partition

# Cells are halved up to about this many in all, which takes NumPy some milliseconds.
_MOST_CELLS = 2**14


class InitialReference(NamedTuple):
    """The initial individuals of a population.

    Attributes:
        total: Their number.
        error: An estimate of its absolute error. It is of the order of `total` where the density
            has no finite integral.
        edges: For each axis, the edges of the cells that were used.
        numbers: For each axis, the individuals in those cells.
    """

    total: float
    error: float
    edges: list[np.ndarray]
    numbers: list[np.ndarray]

    def quantiles(self, axis: int, levels: ArrayLike) -> np.ndarray:
        """The states below which these shares of the individuals lie, along one axis."""
        share = np.append(0, np.cumsum(np.abs(self.numbers[axis])))
        return np.interp(np.asarray(levels) * share[-1], share, self.edges[axis])


def initial_reference(system: System, name: str, t: float) -> InitialReference:
    """The initial density of a population with axes at time `t`. The parameters must be numbers."""
    if (population := system.model.populations[name]).classes:
        systems = (starting_class(system, name, index) for index in every_class(population))
        return _pooled([initial_reference(each, name, t) for each in systems])
    axes = list(system.model.populations[name].bounds.values())
    written = formula(system.model, name, system.params)
    inputs = jax.tree.map(np.asarray, written.inputs(system, system.start(system.dtype.type(t))[1]))
    marks = [jax.tree.map(np.asarray, written.landmarks(k, inputs)) for k in range(len(axes))]

    def density(x: Sequence[Array]) -> np.ndarray:
        values = written.values([np.asarray(each, float) for each in x], inputs)
        return np.where(np.isfinite(values), values, 0)

    def in_cells(edges: Sequence[np.ndarray]) -> np.ndarray:
        rules = [gauss_in_cells(each, nodes_per_cell(len(axes))) for each in edges]
        nodes, weights = (mesh([rule[k].ravel() for rule in rules]) for k in (0, 1))
        numbers = math.prod(weights, start=density(nodes))
        by_cell = numbers.reshape([length for rule in rules for length in rule[0].shape])
        return by_cell.sum(tuple(range(1, by_cell.ndim, 2)))

    finer = lambda edges: [np.asarray(halved(each)) for each in edges]
    with np.errstate(all="ignore"):
        edges = [np.asarray(e, float) for e in partition(density, axes, marks, system.dtype, np)]
        if len(axes) == 1:  # One axis can also be searched for peaks that the partition missed.
            cover = covering_edges(axes[0], system.dtype, even=1024, per_decade=30)
            edges = [np.union1d(edges[0], cover)]
        while math.prod(2 * len(each) for each in edges) < _MOST_CELLS / 2 ** len(axes):
            edges = finer(edges)
        coarse, edges = in_cells(edges).sum(), finer(edges)
        fine = in_cells(edges)
    numbers = [np.moveaxis(fine, k, 0).reshape(len(e) - 1, -1).sum(1) for k, e in enumerate(edges)]
    beyond = max(
        _at_the_ends(*each, system.dtype) for each in zip(edges, numbers, axes, strict=True)
    )
    return InitialReference(float(fine.sum()), abs(fine.sum() - coarse) + beyond, edges, numbers)


def _pooled(classes: list[InitialReference]) -> InitialReference:
    totals, errors, *by_class = zip(*classes, strict=True)
    edges = [np.unique(np.concatenate(each)) for each in zip(*by_class[0], strict=True)]
    below = lambda own, k: np.interp(edges[k], own.edges[k], np.append(0, own.numbers[k].cumsum()))
    numbers = [np.diff(sum(below(each, k) for each in classes)) for k in range(len(edges))]
    return InitialReference(sum(totals), sum(errors), edges, numbers)


def _at_the_ends(
    edges: np.ndarray, numbers: np.ndarray, bounds: tuple[float, float], dtype: np.dtype
) -> float:
    """The individuals in the farthest decades of an unbounded axis, who suggest more beyond."""
    if math.isfinite(bounds[1] - bounds[0]):
        return 0.0
    farthest = np.abs(covering_edges(bounds, dtype, even=1, per_decade=1)).max()
    return float(np.abs(numbers[np.abs(edges[1:] + edges[:-1]) > farthest / 50]).sum())
