"""Where the cells of an analysis's grids go: at first, and once a result has shown the need.

New edges equidistribute a monitor function that mixes the individuals, their reproductive value and
the detail of the rates.
"""

from __future__ import annotations

import math

import numpy as np

from spmjax._analysis.accuracy import UNUSABLE, Profile
from spmjax._analysis.resolution import Resolution, ResolvedSystem
from spmjax._errors import ModelError
from spmjax._language.model import Model
from spmjax._numerics.spacing import density_monitor, graded_edges
from spmjax._schemes.base import features
from spmjax._schemes.finite_volume.scheme import FiniteVolume

# With this many cells in the coarser grid, a linear solve on the finer takes about a second.
_MOST_CELLS = 800


def grid_pair(
    system: ResolvedSystem, cells: dict[int, int], fixed: int = 0, dense: bool = True
) -> list[FiniteVolume]:
    """A coarse and a fine grid; only one if the user chose it, or if the group has no axis.

    Args:
        system: The group, with the edges that refinement has chosen.
        cells: By the number of axes, the cells along each in the coarse grid.
        fixed: With at least this many axes, refinement moves cells but adds none; 0 for never.
        dense: Whether matrices are stored. Many classes then get fewer cells each.
    """
    model, resolution = system.model, system.resolution
    _require_grid(model)
    most_axes = max((len(each.continuous) for each in model.populations.values()), default=0)
    if resolution.grid is not None or not most_axes:
        return [resolution.grid or FiniteVolume(4)]
    count, refined = cells[most_axes], {(pop, axis): e for pop, axis, e in resolution.edges}
    classes = max(math.prod(each.class_shape) for each in model.populations.values())
    most = math.inf
    if dense and classes > 1:
        count = round(count * min(max(2 / classes, 1 / 8), 1) ** (1 / most_axes))
        most = max(count, _MOST_CELLS // classes)

    def along(pop: str, axis: str, factor: int) -> int | np.ndarray:
        bounds = model.populations[pop].bounds[axis]
        if edges := refined.get((pop, axis)):
            wanted = count if 0 < fixed <= most_axes else int(min(len(edges) - 1, most))
            return _resampled(edges, factor * wanted)
        return factor * count if np.isfinite(bounds).all() else _widening(bounds, factor * count)

    axes = [(pop, axis) for pop, each in model.populations.items() for axis in each.continuous]
    return [FiniteVolume({key: along(*key, factor) for key in axes}) for factor in (1, 2)]


def regular_grid(model: Model, level: int) -> FiniteVolume:
    """Even cells, or over many decades geometric ones, which are halved at each `level`."""
    _require_grid(model)
    axes = {(pop, k): v for pop, p in model.populations.items() for k, v in p.continuous.items()}
    planar = any(len(each.continuous) > 1 for each in model.populations.values())
    count = (20 if planar else 128) * 2**level
    cells = {k: count if np.isfinite(v).all() else _widening(v, count) for k, v in axes.items()}
    wide = {k: "geometric" for k, (low, high) in axes.items() if 0 < 100 * low <= high < np.inf}
    return FiniteVolume(cells or count, wide or "uniform")


def respaced(
    model: Model, resolution: Resolution, profiles: dict[tuple[str, str], Profile], error: float
) -> Resolution:
    """With edges that suit `profiles`, and more of them; the same if there can be no more."""
    refined = {(pop, axis): edges for pop, axis, edges in resolution.edges}
    populations = {pop for pop, _ in profiles}
    planar = any(len(model.populations[pop].continuous) > 1 for pop in populations)
    most = 80 if planar else _MOST_CELLS // max(len(populations), 1)
    for (pop, axis), profile in profiles.items():
        cells = (len(profile.edges) - 1) // 2
        if error < UNUSABLE:  # Otherwise the cells are in the wrong place, and more would not help.
            if (pop, axis) in refined and cells >= most:
                continue
            cells = max(cells, min(2 * cells, most))
        bounds = model.populations[pop].bounds[axis]
        refined[pop, axis] = tuple(_equidistributed(profile, bounds, cells).tolist())
    return resolution.replace(edges=tuple((*key, edges) for key, edges in refined.items()))


def _require_grid(model: Model) -> None:
    bounded = model  # A stand-in, since a grid here ends where hardly anybody is left.
    for name, population in model.populations.items():
        axes = {k: tuple(np.clip(ends, -1e300, 1e300)) for k, ends in population.continuous.items()}
        bounded = bounded.replace_population(name, axes={**population.axes, **axes}, initial=0)
    refusal = FiniteVolume()._refusal(bounded.replace(integrals={}))
    if {"unbounded axes", "Division"} <= features(model) and "Aggregation" not in features(model):
        refusal = "Division on unbounded axes"
    if refusal is not None:
        raise ModelError(
            f"This analysis needs a grid, which cannot handle {refusal}. Give each population at "
            "most two continuous axes, with finite bounds beyond which hardly anybody lives."
        )


def _widening(bounds: tuple[float, float], cells: int) -> np.ndarray:
    """Edges over eight decades, which widen away from an axis's one bound, or from 0."""
    origin = next(filter(np.isfinite, (*bounds, 0.0)))
    reach = np.where(np.isfinite(bounds), 0, [-1, 1]) * np.arcsinh(1e7)
    return origin + 1e-3 * (abs(origin) or 1) * np.sinh(np.linspace(reach[0], reach[1], cells + 1))


def _resampled(edges: tuple[float, ...], cells: int) -> np.ndarray:
    """Another number of cells, whose widths change as smoothly."""
    from scipy.interpolate import PchipInterpolator

    curve = PchipInterpolator(np.linspace(0, 1, len(edges)), edges)
    return np.hstack([edges[0], curve(np.linspace(0, 1, cells + 1)[1:-1]), edges[-1]])


def _equidistributed(profile: Profile, bounds: tuple[float, float], cells: int) -> np.ndarray:
    eps = float(np.finfo(profile.edges.dtype).eps)
    edges, *shares = (np.asarray(each, float) for each in profile)
    widths = np.diff(edges)
    if not np.sum(shares[0]) > 0:  # Nothing was found, as when everyone is in the first cell.
        shares = [np.eye(1, len(widths))[0]] * 3
    numbers, valued, misses = map(np.nan_to_num, shares)
    present = np.maximum(numbers, valued)
    spread = density_monitor(edges, np.where(present > 100 * eps, present, 0))
    monitor = 3 * spread + numbers + valued + 1.5 * misses
    with np.errstate(divide="ignore", over="ignore"):
        wanted = widths * monitor.sum() / (cells * monitor)
    if numbers[0] > 0.5:  # They may be anywhere within that cell, on any scale.
        wanted[0], first = widths[0], 1e-5 * widths[0]
    else:  # A rate that the first centre misses may be singular on the bound.
        first = wanted[0] / 30 if misses[0] > 0.3 else wanted[0]
    start, stop = _span(edges, present, bounds, max(1e-10, 1e3 * eps))
    # Beyond the present grid, cells may widen as fast as they are allowed to.
    knots = np.hstack([-np.inf, edges[0], edges, np.inf]).clip(start, stop)
    wanted = np.hstack([np.inf, first, wanted, np.inf])
    rounding = 1e3 * eps * np.minimum(abs(knots[1:]), abs(knots[:-1]))
    return graded_edges(knots, np.maximum(wanted, rounding), cells)


def _span(
    edges: np.ndarray, present: np.ndarray, bounds: tuple[float, float], negligible: float
) -> tuple[float, float]:
    """The bounds, with an infinite one replaced by a place that hardly anybody passes."""
    ends, middle = list(bounds), edges[np.searchsorted(np.cumsum(present), present.sum() / 2)]
    for side, order in (0, slice(None)), (1, slice(None, None, -1)):
        if np.isinf(bounds[side]):
            beyond = np.cumsum(present[order])
            reach = edges[order][np.searchsorted(beyond, negligible)] - middle
            if beyond[len(beyond) // 20] > 1e-2:  # They crowd the end, and may live far beyond it.
                ends[side] = middle + 1e4 * (2 * side - 1) * np.ptp(edges)
            else:
                ends[side] = middle + (10 if beyond[0] > 1e3 * negligible else 1.5) * reach
    return ends[0], ends[1]
