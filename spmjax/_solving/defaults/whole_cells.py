"""A grid and a step under which individuals move one whole cell at a time along an axis like age.

At a Courant number of 1 transport is an exact shift. A front then stays sharp, where any other
step smears it over a width that shrinks only slowly with the cells.
"""

from __future__ import annotations

import math

import numpy as np

from spmjax._language.system import System
from spmjax._numerics.arrays import mesh
from spmjax._schemes.environment import ImplicitEnvironment, for_populations
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._schemes.finite_volume.step import sweeps
from spmjax._solving.adaptive.controller import COURANT_NUMBER
from spmjax._solving.job import Finished, Job
from spmjax._solving.plans import Method
from spmjax._solving.schedule import steps_needed

Floats = np.ndarray

# Rounding must not cost a cell that fits exactly.
_SLACK = 1 + 1e-7


def whole_cell_steps(job: Job, run: Finished) -> Method | None:
    """A grid about as fine as that of `run`, with its step; None if no axis has one speed."""
    grid, knots = for_populations(run.method.scheme), job.knots
    if not (isinstance(grid, FiniteVolume) and isinstance(grid.cells, int) and run.peaks):
        return None
    if grid.implicit:
        return None
    cells, crossings, longest = (
        grid.cells // 2,
        _crossing_times(job, grid),
        float(np.min(run.peaks.steps)),
    )
    steady = {key: time for key, (time, is_steady) in crossings.items() if is_steady}
    if not steady or len(knots) < 2:
        return None
    limits = [time * (1 if is_steady else COURANT_NUMBER) for time, is_steady in crossings.values()]
    gap = float(np.median(np.diff(knots)))
    fewest = math.ceil(gap / min(min(limits) / cells, longest) / _SLACK)
    steps = gap / np.unique(np.linspace(fewest, 2 * fewest, 200).round())
    times = np.array([*steady.values()])
    dt = float(min(steps, key=lambda dt: round(_lag(times, knots, dt), 4)))
    fitted = {key: math.floor(_SLACK * time / dt) for key, time in steady.items()}
    # These cells and this step are those of the coarser run that checks it.
    grid = FiniteVolume(dict.fromkeys(crossings, cells) | fitted).refined()
    scheme = (
        ImplicitEnvironment(grid) if isinstance(run.method.scheme, ImplicitEnvironment) else grid
    )
    return run.method._replace(scheme=scheme, dt=dt / 2, whole_cells=True)


def _crossing_times(job: Job, grid: FiniteVolume) -> dict[tuple[str, str], tuple[float, bool]]:
    """For each axis, the step whose one sweep would take the fastest across all of it, and
    whether everybody has that speed at the start."""
    found, system, state = {}, System(job.model, job.params), job.opened(grid)[0]
    for name, population in job.model.populations.items():
        bounds = list(population.continuous.values())
        points = [np.linspace(*each, 65, dtype=job.dtype) for each in bounds]
        x = mesh([*points, *(np.arange(n, dtype=job.dtype) for n in population.class_shape)])
        growth = system.growth(name, x, system.at(state)) if bounds else ()
        for k, share in dict(sweeps(job.model, name)).items():
            speed = np.abs(np.asarray(growth[k], float))
            fastest = np.max(speed, where=np.isfinite(speed), initial=0)
            time = np.ptp(bounds[k]) / share / fastest if fastest else math.inf
            found[name, [*population.continuous][k]] = (
                float(time),
                bool(fastest and np.all(speed == fastest)),
            )
    return found


def _lag(crossing_times: Floats, knots: Floats, dt: float) -> float:
    """By how much the Courant numbers fall short of 1, on average over the run."""
    courant = np.ptp(knots) / steps_needed(knots, dt).sum() / crossing_times
    return float(np.sum(1 - courant * np.floor(_SLACK * crossing_times / dt)))
