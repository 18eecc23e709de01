"""An adaptive quadrature of an initial density on the host, to check a start and to choose grids.

Unlike the schemes' rule it has no fixed size. Cells are halved until a five-point Gauss rule and
the rules of its halves agree. With several axes that is done for each margin in turn.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from spmjax._language.system import System
from spmjax._numerics.arrays import Array, along, mesh
from spmjax._numerics.quadrature import covering_edges, gauss_in_cells
from spmjax._schemes.initial.landmarks import formula
from spmjax._schemes.initial.partition import partition

_TOLERANCE = 1e-7
_MOST_HALVINGS = 40
# How many values of the density may be computed for one margin.
_BUDGET = 4_000_000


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
    axes = list(system.model.populations[name].axes.values())
    written = formula(system.model, name, system.params)
    inputs = jax.tree.map(np.asarray, written.inputs(system, system.start(system.dtype.type(t))[1]))
    marks = [jax.tree.map(np.asarray, written.landmarks(k, inputs)) for k in range(len(axes))]

    def density(x: Sequence[Array]) -> np.ndarray:
        values = written.values([np.asarray(each, float) for each in x], inputs)
        return np.where(np.isfinite(values), values, 0)

    with np.errstate(all="ignore"):
        edges = [np.asarray(e, float) for e in partition(density, axes, marks, system.dtype, np)]
        if len(axes) == 1:  # One axis can be searched far more closely than the schemes do.
            edges[0] = np.union1d(
                edges[0], covering_edges(axes[0], system.dtype, even=1024, per_decade=30)
            )
        points = max(2, min(5, 7 - len(axes)))
        rules = [[each.ravel() for each in gauss_in_cells(e, points)] for e in edges]
        numbers, error = [], 0.0
        for k, bounds in enumerate(axes):

            def margin(x: np.ndarray, k: int = k) -> np.ndarray:
                nodes = [x if j == k else rule[0] for j, rule in enumerate(rules)]
                values = np.broadcast_to(density(mesh(nodes)), [len(each) for each in nodes])
                for j in (j for j in range(len(axes)) if j != k):
                    values = np.sum(values * along(rules[j][1], j, len(axes)), j, keepdims=True)
                return values.ravel()

            cost = math.prod(len(rule[0]) for j, rule in enumerate(rules) if j != k)
            edges[k], found, missed = _refined(margin, edges[k], _BUDGET // cost)
            numbers.append(found)
            error = max(error, missed + _at_the_ends(edges[k], found, bounds, system.dtype))
    totals = [each.sum() for each in numbers]
    return InitialReference(float(np.mean(totals)), float(error + np.ptp(totals)), edges, numbers)


def _refined(
    margin: Callable[[np.ndarray], np.ndarray], edges: np.ndarray, budget: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Edges, the individuals between them, and the error of their sum."""

    def integrals(starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
        nodes, weights = gauss_in_cells(np.array([0.0, 1.0]), 5)
        x = starts[:, None] + widths[:, None] * nodes
        return widths * (margin(x.ravel()).reshape(x.shape) @ weights[0])

    starts, widths = edges[:-1], np.diff(edges)
    numbers = integrals(starts, widths)
    errors = np.full(len(numbers), np.inf)
    for _ in range(_MOST_HALVINGS):
        # A cell with many individuals is halved too, so that quantiles are sharp.
        whole = np.abs(numbers).sum()
        rough = (errors > _TOLERANCE * whole / len(errors)) | (np.abs(numbers) > whole / 64)
        if not rough.any() or budget < 0:
            break
        half = np.repeat(widths[rough] / 2, 2)
        begin = np.repeat(starts[rough], 2) + half * (np.arange(len(half)) % 2)
        parts = integrals(begin, half)
        change = np.repeat(np.abs(parts[::2] + parts[1::2] - numbers[rough]) / 2, 2)
        old, new = (starts, widths, numbers, errors), (begin, half, parts, change)
        starts, widths, numbers, errors = (
            np.append(a[~rough], b) for a, b in zip(old, new, strict=True)
        )
        budget -= 5 * len(half)
    order = np.argsort(starts)
    return np.append(starts[order], edges[-1]), numbers[order], float(errors[errors < np.inf].sum())


def _at_the_ends(
    edges: np.ndarray, numbers: np.ndarray, bounds: tuple[float, float], dtype: np.dtype
) -> float:
    """The individuals in the farthest decades of an unbounded axis, who suggest more beyond."""
    if math.isfinite(bounds[1] - bounds[0]):
        return 0.0
    farthest = np.abs(covering_edges(bounds, dtype, even=1, per_decade=1)).max()
    return float(np.abs(numbers[np.abs(edges[1:] + edges[:-1]) > farthest / 50]).sum())
