"""Other grids for a scheme, with the cells where the individuals are."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spmjax._numerics.arrays import Array, midpoints
from spmjax._numerics.spacing import density_monitor, graded_edges
from spmjax._results.distribution import Cells, Distribution
from spmjax._schemes.environment import for_populations
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._solving.adaptive.peaks import sampled_points
from spmjax._solving.job import Finished


def respaced(run: Finished) -> Iterator[FiniteVolume]:
    """Finite-volume grids of as many cells that may suit the model better than that of `run`."""
    scheme, model = for_populations(run.method.scheme), run.solution.model
    if not isinstance(scheme, FiniteVolume):
        return
    axes = [item for p in model.populations.values() for item in p.continuous.items()]
    # Geometric spacing may suit an axis of two decades or more.
    wide = lambda bounds: 0 < 100 * bounds[0] <= bounds[1] < np.inf
    geometric = {axis for axis, _ in axes if all(wide(b) for a, b in axes if a == axis)}
    if geometric and isinstance(scheme.cells, int) and scheme.spacing == "uniform":
        yield replace(scheme, spacing=dict.fromkeys(sorted(geometric), "geometric"))
    if not (run.solution.ok and run.shapes and run.peaks):
        return
    cells, gain = {}, 1.0
    for name, population in model.populations.items():
        for index, (axis, bounds) in enumerate(population.continuous.items()):
            edges, shares = _occupancy(run.shapes[name], index)
            peaks = run.peaks.widths.get((name, axis))
            new = cells[name, axis] = _graded(edges, shares, sampled_points(bounds), peaks)
            widths = np.interp(edges[:-1], new[:-1], np.diff(new))
            if shares.any():
                narrowing = np.average(np.log(widths / np.diff(edges)), weights=shares.sum(0))
                gain = min(gain, np.exp(narrowing))
    # It is worth a try if the cells that individuals are in become much narrower, or for a peak.
    if gain < 0.6 or (run.peaks.widths and run.solution.error >= 1):
        yield FiniteVolume(cells, implicit=scheme.implicit)


def _occupancy(cells: Distribution, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges along one axis, and the share in each cell at each time."""
    assert isinstance(cells, Cells)
    numbers = np.abs(np.asarray(cells.numbers, float))
    numbers = numbers.sum(tuple(k for k in range(1, numbers.ndim) if k != axis + 1))
    return np.atleast_2d(np.asarray(cells.edges[axis], float))[0], _normalised(numbers)


def _normalised(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(rows.sum(-1, keepdims=True), np.finfo(float).tiny)


def _graded(
    edges: np.ndarray, shares: np.ndarray, points: np.ndarray, peaks: Array | None
) -> np.ndarray:
    """As many edges, closer where `shares` are dense. `peaks` are the widths of any at `points`."""
    widths = np.diff(edges)
    # Few large individuals may hold most of the biomass.
    rows = np.concatenate([shares, _normalised(shares * np.abs(midpoints(edges)))])
    # Some of the cells stay evenly spread, in case individuals get there.
    need = 0.85 * _normalised(density_monitor(edges, rows).max(0)) + 0.15 * _normalised(widths)
    knots, wanted = edges, widths / need / len(widths)
    occupied = np.flatnonzero(shares.max(0) > 1e-9)
    if peaks is not None and len(occupied):
        met = (
            np.isfinite(peaks) & (edges[occupied[0]] < points) & (points < edges[occupied[-1] + 1])
        )
        knots = np.union1d(edges, points[met])
        wanted = wanted[np.searchsorted(edges, midpoints(knots)) - 1]
        at = np.searchsorted(knots, points[met])
        wanted[at] = np.minimum(wanted[at], np.asarray(peaks)[met] / 4)  # Four cells in a peak.
    return graded_edges(knots, wanted, len(widths))
