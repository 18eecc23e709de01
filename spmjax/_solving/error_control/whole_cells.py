"""A grid and a step under which individuals move one whole cell at a time along an axis like age.

At a Courant number of 1 transport is an exact shift. A front then stays sharp, where any other
step smears it over a width that shrinks only slowly with the cells.
"""

from __future__ import annotations

import math

import numpy as np

from spmjax._language.system import System
from spmjax._numerics.arrays import along
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._schemes.finite_volume.step import sweeps
from spmjax._solving.error_control.differences import Floats
from spmjax._solving.error_control.step_size import COURANT_NUMBER
from spmjax._solving.schedule import steps_needed
from spmjax._solving.trials import Trials

_SAMPLES = 65
# Rounding must not cost a cell that fits exactly.
_SLACK = 1 + 1e-7


def whole_cell_steps(
    trials: Trials, grid: FiniteVolume, longest: float
) -> tuple[FiniteVolume, float] | None:
    """A grid at least half as fine as `grid`, with its step; None if no axis has one speed."""
    if not isinstance(grid.cells, int):
        return None
    cells, crossings = grid.cells // 2, _crossing_times(trials, grid)
    steady = {key: time for key, (time, is_steady) in crossings.items() if is_steady}
    if not steady:
        return None
    limits = [time * (1 if is_steady else COURANT_NUMBER) for time, is_steady in crossings.values()]
    gap = float(np.median(np.diff(trials.knots)))
    fewest = math.ceil(gap / min(min(limits) / cells, longest) / _SLACK)
    steps = gap / np.unique(np.linspace(fewest, 2 * fewest, 200).round())
    times = np.array([*steady.values()])
    dt = float(min(steps, key=lambda dt: round(_lag(times, trials.knots, dt), 4)))
    fitted = {key: math.floor(_SLACK * time / dt) for key, time in steady.items()}
    return FiniteVolume(dict.fromkeys(crossings, cells) | fitted), dt


def _crossing_times(
    trials: Trials, grid: FiniteVolume
) -> dict[tuple[str, str], tuple[float, bool]]:
    """For each axis, the step whose one sweep would take the fastest across all of it, and
    whether everybody has that speed at the start."""
    found: dict[tuple[str, str], tuple[float, bool]] = {}
    for params, state in zip(trials.members, trials.states(grid), strict=True):
        system = System(trials.model, params)
        for name, population in trials.model.populations.items():
            bounds = list(population.axes.values())
            x = tuple(
                along(np.linspace(*each, _SAMPLES, dtype=trials.dtype), k, len(bounds))
                for k, each in enumerate(bounds)
            )
            growth = system.growth(name, x, system.at(state)) if bounds else ()
            for k, share in dict(sweeps(trials.model, name)).items():
                speed, key = np.abs(np.asarray(growth[k], float)), (name, [*population.axes][k])
                fastest = np.max(speed, where=np.isfinite(speed), initial=0)
                time = np.ptp(bounds[k]) / share / fastest if fastest else math.inf
                here = float(time), bool(fastest and np.all(speed == fastest))
                found[key] = min(found.get(key, here), here)
    return found


def _lag(crossing_times: Floats, knots: Floats, dt: float) -> float:
    """By how much the Courant numbers fall short of 1, on average over the run."""
    courant = np.ptp(knots) / steps_needed(knots, dt).sum() / crossing_times
    return float(np.sum(1 - courant * np.floor(_SLACK * crossing_times / dt)))
