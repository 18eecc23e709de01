"""Where the cells of an analysis's grids go: at first, and once a result has shown the need.

New edges follow de Boor's principle of equidistribution: every cell gets the same share of a
monitor function, which mixes the individuals, their reproductive value and the rates' detail.
"""

from __future__ import annotations

import numpy as np

from spmjax._analysis.accuracy import Profile
from spmjax._analysis.resolution import Resolution
from spmjax._language.model import Model
from spmjax._schemes.finite_volume.scheme import FiniteVolume

# The most by which a cell is wider than its neighbour, as a share.
_GRADING = 0.12
# The cells in the coarser of two grids of one axis, over all populations; and along each of two.
_MOST_CELLS, _MOST_CELLS_OF_TWO = 800, 80
# Above this error the cells are in the wrong place, and more of them would not help.
_MISPLACED = 0.02


def grid_pair(
    model: Model, resolution: Resolution, cells: dict[int, int], fixed: bool
) -> list[FiniteVolume]:
    """The user's grid, or a coarse and a fine one.

    Args:
        model: A group of populations.
        resolution: Which holds the user's grid, or the edges that refinement has chosen.
        cells: By the number of axes, the cells along each in the coarse grid.
        fixed: Whether refined edges are thinned to that many cells too.
    """
    if resolution.grid is not None:
        return [resolution.grid]
    count = cells[max(1, *(len(each.axes) for each in model.populations.values()))]
    chosen = {(pop, axis): np.array(edges) for pop, axis, edges in resolution.edges}

    def along(pop: str, axis: str, factor: int) -> int | np.ndarray:
        bounds = model.populations[pop].axes[axis]
        if (pop, axis) in chosen:
            edges = chosen[pop, axis]
            return _resampled(edges, factor * (count if fixed else len(edges) - 1))
        return factor * count if np.isfinite(bounds).all() else _widening(bounds, factor * count)

    axes = [(pop, axis) for pop, each in model.populations.items() for axis in each.axes]
    return [FiniteVolume({key: along(*key, factor) for key in axes} or 4) for factor in (1, 2)]


def respaced(
    model: Model, resolution: Resolution, profiles: dict[tuple[str, str], Profile], error: float
) -> Resolution:
    """With edges that suit `profiles`, and more of them; the same if there can be no more."""
    chosen = {(pop, axis): edges for pop, axis, edges in resolution.edges}
    populations = {pop for pop, _ in profiles}
    planar = any(len(model.populations[pop].axes) > 1 for pop in populations)
    most = _MOST_CELLS_OF_TWO if planar else _MOST_CELLS // max(len(populations), 1)
    for (pop, axis), profile in profiles.items():
        cells, known = (len(profile.edges) - 1) // 2, (pop, axis) in chosen
        if error < _MISPLACED and known and cells >= most:
            continue
        if error < _MISPLACED:
            cells = max(cells, min(2 * cells, most))
        bounds = model.populations[pop].axes[axis]
        chosen[pop, axis] = tuple(_equidistributed(profile, bounds, cells).tolist())
    return resolution.replace(edges=tuple((*key, edges) for key, edges in chosen.items()))


def _widening(bounds: tuple[float, float], cells: int) -> np.ndarray:
    """Edges over eight decades, which widen away from an axis's one bound, or from 0."""
    origin = next(filter(np.isfinite, (*bounds, 0.0)))
    reach = np.where(np.isfinite(bounds), 0, [-1, 1]) * np.arcsinh(1e7)
    return origin + 1e-3 * (abs(origin) or 1) * np.sinh(np.linspace(reach[0], reach[1], cells + 1))


def _resampled(edges: np.ndarray, cells: int) -> np.ndarray:
    """Another number of cells, whose widths change as smoothly."""
    from scipy.interpolate import PchipInterpolator

    resampled = PchipInterpolator(np.linspace(0, 1, len(edges)), edges)(
        np.linspace(0, 1, cells + 1)
    )
    resampled[[0, -1]] = edges[[0, -1]]
    return resampled


def _equidistributed(profile: Profile, bounds: tuple[float, float], cells: int) -> np.ndarray:
    eps = float(np.finfo(profile.edges.dtype).eps)
    edges, *shares = (np.asarray(each, float) for each in profile)
    widths = np.diff(edges)
    if not np.sum(shares[0]) > 0:  # Nothing was found, as when everyone is in the first cell.
        shares = [np.eye(1, len(widths))[0]] * 3
    numbers, worth, misses = map(np.nan_to_num, shares)
    present = np.maximum(numbers, worth)
    spread = (np.where(present > 100 * eps, present, 0) * (widths / widths.max()) ** 2) ** (1 / 3)
    monitor = 3 * spread / spread.sum() + numbers + worth + 1.5 * misses
    with np.errstate(divide="ignore", over="ignore"):
        wanted = widths * monitor.sum() / (cells * monitor)
    if numbers[0] > 0.5:  # They may be anywhere within that cell, on any scale.
        wanted[0] = widths[0]
        nearest = 1e-5 * widths[0]
    else:
        nearest = wanted[0] / 30 if misses[0] > 0.3 else wanted[0]

    def width_at(x: float) -> float:
        distances = np.maximum(0, np.maximum(edges[:-1] - x, x - edges[1:]))
        width = min(np.min(wanted + _GRADING * distances), nearest + _GRADING * abs(x - edges[0]))
        return max(width, 1e3 * eps * abs(x))

    start, stop = _span(edges, present, bounds, max(1e-10, 1e3 * eps))
    points = [start]
    while points[-1] < stop:
        points.append(points[-1] + width_at(points[-1] + width_at(points[-1]) / 2))
    last = len(points) - 2 + (stop - points[-2]) / (points[-1] - points[-2])
    found = np.interp(np.linspace(0, last, cells + 1), np.arange(len(points)), points)
    found[-1] = stop
    return found


def _span(
    edges: np.ndarray, present: np.ndarray, bounds: tuple[float, float], negligible: float
) -> tuple[float, float]:
    """The bounds, with an infinite one replaced by a place that hardly anybody passes."""
    ends, middle = list(bounds), edges[np.searchsorted(np.cumsum(present), present.sum() / 2)]
    for side, order in (0, slice(None)), (1, slice(None, None, -1)):
        if np.isinf(bounds[side]):
            beyond = np.cumsum(present[order])
            reach = edges[order][np.searchsorted(beyond, negligible)] - middle
            crowded = beyond[len(beyond) // 20] > 1e-2
            ends[side] = middle + (1e4 * (2 * side - 1) * np.ptp(edges) if crowded else 1.5 * reach)
            if not crowded and beyond[0] > 1e3 * negligible:
                ends[side] = middle + 10 * reach
    return ends[0], ends[1]
