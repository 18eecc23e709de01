"""Other grids for a scheme, with the cells where the individuals are.

Graded edges follow the equidistribution principle: each cell takes an equal share of a monitor
function, here the cube root of the density, which suits a second-order method.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spmjax._numerics.arrays import midpoints
from spmjax._results.distribution import Cells
from spmjax._schemes.environment import for_populations
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._solving.error_control.differences import Difference, Floats
from spmjax._solving.error_control.peaks import Peak, Peaks
from spmjax._solving.trials import Trial

# An axis whose bounds are this far apart, as a ratio, may suit geometric spacing.
_WIDE = 100
# The share of the cells that stays evenly spread, in case individuals get there.
_EVEN_SHARE = 0.15
# How much wider than its neighbour a cell may be.
_GRADING = 0.1
# Graded edges are worth a try if the cells that individuals are in become this much narrower.
_WORTHWHILE = 0.6
_NOBODY = 1e-9
_CELLS_IN_A_PEAK = 4


def respaced(trial: Trial, peaks: Peaks) -> Iterator[FiniteVolume]:
    """Finite-volume grids of as many cells that may suit the model better than that of `trial`."""
    scheme, model = for_populations(trial.scheme), trial.members[0].series.model
    if not isinstance(scheme, FiniteVolume):
        return
    axes = [item for p in model.populations.values() for item in p.axes.items()]
    wide = lambda bounds: 0 < _WIDE * bounds[0] <= bounds[1] < np.inf
    geometric = {axis for axis, _ in axes if all(wide(b) for a, b in axes if a == axis)}
    if geometric and isinstance(scheme.cells, int):
        yield FiniteVolume(scheme.cells, dict.fromkeys(sorted(geometric), "geometric"))
    if not trial.ok:
        return
    cells, gain = {}, 1.0
    for name, population in model.populations.items():
        for index, axis in enumerate(population.axes):
            edges, numbers = occupancy(trial, name, index)
            cells[name, axis] = graded(
                edges, numbers, _met(edges, numbers, peaks.along(name, axis))
            )
            widths = np.interp(edges[:-1], cells[name, axis][:-1], np.diff(cells[name, axis]))
            if numbers.any():
                narrowing = np.average(np.log(widths / np.diff(edges)), weights=numbers.sum(0))
                gain = min(gain, np.exp(narrowing))
    if gain < _WORTHWHILE or unresolved_peak(trial, peaks).size:
        yield FiniteVolume(cells)


def unresolved_peak(trial: Trial, peaks: Peaks) -> Difference:
    """An error of 1 if individuals meet a peak in a rate that is narrower than their cell."""
    if isinstance(for_populations(trial.scheme), FiniteVolume):
        for name, population in trial.members[0].series.model.populations.items():
            for index, axis in enumerate(population.axes):
                edges, shares = occupancy(trial, name, index)
                for peak in _met(edges, shares, peaks.along(name, axis)):
                    if np.interp(peak.place, midpoints(edges), np.diff(edges)) > peak.width:
                        return Difference(1.0, f"the peak of the {peak.rate} at {peak.place:.4g}")
    return Difference(0.0)


def _met(edges: Floats, shares: Floats, peaks: list[Peak]) -> list[Peak]:
    """The peaks within the range that individuals cover."""
    occupied = np.flatnonzero(shares.max(0) > _NOBODY)
    return [
        p for p in peaks if len(occupied) and edges[occupied[0]] < p.place < edges[occupied[-1] + 1]
    ]


def occupancy(trial: Trial, name: str, axis: int) -> tuple[Floats, Floats]:
    """The edges along one axis, and the share in each cell for each member and time."""
    rows, edges = [], np.zeros(0)
    for member in (each for each in trial.members if each.series.ok):
        cells = member.distributions[name]
        assert isinstance(cells, Cells)
        numbers = np.abs(np.asarray(cells.numbers, float))
        numbers = numbers.sum(tuple(k for k in range(1, numbers.ndim) if k != axis + 1))
        totals = numbers.sum(1, keepdims=True)
        rows.append(numbers / np.where(totals > 0, totals, 1))
        edges = np.atleast_2d(np.asarray(cells.edges[axis], float))[0]
    return edges, np.concatenate(rows)


def graded(edges: Floats, shares: Floats, peaks: list[Peak]) -> Floats:
    """As many edges, closer where the rows of `shares` are dense and around `peaks`."""
    widths, centres = np.diff(edges), midpoints(edges)
    normalised = lambda rows: rows / np.maximum(rows.sum(-1, keepdims=True), np.finfo(float).tiny)
    # Few large individuals may hold most of the biomass.
    rows = np.concatenate([shares, normalised(shares * np.abs(centres))])
    need = normalised(normalised(np.cbrt(rows * normalised(widths) ** 2)).max(0))
    need = (1 - _EVEN_SHARE) * need + _EVEN_SHARE * normalised(widths)
    flanks = [peak.place + side * peak.width for peak in peaks for side in (-1, 1)]
    knots = np.union1d(edges, np.clip(flanks, edges[0], edges[-1]))
    wanted = (widths / need / len(widths))[np.searchsorted(edges, midpoints(knots)) - 1]
    for peak in peaks:
        within = np.abs(midpoints(knots) - peak.place) < peak.width
        wanted[within] = np.minimum(wanted[within], peak.width / _CELLS_IN_A_PEAK)
    return with_widths(knots, wanted, len(widths))


def with_widths(edges: Floats, wanted: Floats, cells: int) -> Floats:
    """The edges of `cells` cells, as wide as `wanted` between `edges` but for a common factor.

    Widths change gradually, which second order needs.
    """
    at_edges = np.minimum(np.append(wanted[0], wanted), np.append(wanted, wanted[-1]))
    # The points of a cell crowd towards its ends, beside which a neighbour may be far narrower.
    reach = np.geomspace(1e-6, 0.5, 40)
    within = np.concatenate([[0], reach, 1 - reach[-2::-1]])
    x = np.append((edges[:-1, None] + np.diff(edges)[:, None] * within).ravel(), edges[-1])
    widths = np.repeat(wanted, len(within)).astype(float)
    widths = np.append(widths, wanted[-1])
    widths[:: len(within)] = at_edges
    cone = _GRADING * (x - x[0])
    widths = np.minimum(widths, np.minimum.accumulate(widths - cone) + cone)
    widths = np.minimum(widths, np.minimum.accumulate((widths + cone)[::-1])[::-1] - cone)
    passed = np.append(0, np.cumsum(2 * np.diff(x) / (widths[1:] + widths[:-1])))
    return np.interp(np.linspace(0, passed[-1], cells + 1), passed, x)
