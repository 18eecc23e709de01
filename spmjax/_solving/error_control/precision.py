"""What float32 costs a run, measured by repeating it in float64 where rounding could matter."""

from __future__ import annotations

import math

import numpy as np

from spmjax._errors import warn
from spmjax._language.dependencies import Dependencies
from spmjax._solving.error_control.differences import Difference, difference
from spmjax._solving.schedule import Times
from spmjax._solving.trials import Trial, Trials
from spmjax._tracing import double_precision

USE_FLOAT64 = (
    "Use float64: put jax.config.update('jax_enable_x64', True) at the top of your program, and "
    "pass the parameters as plain numbers or float64"
)
_EPS = float(np.finfo(np.float32).eps)


def rounding_error(trials: Trials, trial: Trial, rtol: float, suspect: bool) -> Difference:
    """How far `trial` is from the same run in float64; 0 if rounding cannot amount to `rtol`."""
    if trials.dtype != np.float32 or not (suspect or _may_round(trials, trial, rtol)):
        return Difference(0.0)
    with double_precision(True):
        exact = trials.in_float64().run(trial.scheme, trial.dt, brief=True)
        change = difference(trial, exact)
    return change if change.size < math.inf else Difference(0.0)


def _may_round(trials: Trials, trial: Trial, rtol: float) -> bool:
    times, populations = trials.times, trials.model.populations.values()
    # A clock or an axis that starts far from zero has few digits left for what happens on it.
    offsets = [
        min(map(abs, bounds)) / (bounds[1] - bounds[0]) * 100
        for population in populations
        for bounds in population.axes.values()
        if math.isfinite(bounds[1] - bounds[0])
    ]
    if trials.reads.reads_time and len(times) > 1:
        offsets.append(np.abs(times).max() / min(np.diff(trials.knots).min(), 10 * float(trial.dt)))
    sizes = np.abs(np.array(list(trial.members[0].series._totals.values()), float))
    # Squares of numbers beyond this range overflow or vanish.
    extreme = np.any((sizes > 1e18) | ((sizes < 1e-18) & (sizes > 0)))
    return bool(extreme or _EPS * max([trials.steps(trial.dt), *offsets]) > rtol)


def warn_of_rounded_times(times: Times, dt: float, reads: Dependencies, dtype: np.dtype) -> None:
    """For a run whose error is not estimated."""
    spacing = float(np.spacing(np.abs(times).max().astype(dtype)))
    if reads.reads_time and spacing > min(dt, np.ptp(times) / 100 or np.inf):
        remedy = f" Or: {USE_FLOAT64}." if dtype == np.float32 else ""
        warn(
            f"In {dtype}, times near {np.abs(times).max():.7g} are {spacing:.2g} apart, so the "
            f"rates are read at the wrong times. Count time from the start of the run.{remedy}"
        )
