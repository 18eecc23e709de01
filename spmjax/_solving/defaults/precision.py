"""What float32 costs a run, measured by repeating it in float64 where rounding could matter."""

from __future__ import annotations

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from spmjax._errors import warn
from spmjax._language.parameters import Params, as_arrays
from spmjax._numerics.arrays import ratio
from spmjax._solving.adaptive.errors import FLOOR, series_scales
from spmjax._solving.job import Finished, Job
from spmjax._tracing import double_precision

USE_FLOAT64 = (
    "Use float64: put jax.config.update('jax_enable_x64', True) at the top of your program, and "
    "pass the parameters as plain numbers or float64"
)
_EPS = float(np.finfo(np.float32).eps)


def rounding_error(job: Job, run: Finished, given: Params, *, suspect: bool) -> float:
    """How far `run` is from the same in float64; 0 if rounding cannot amount to its `rtol`."""
    if job.dtype != np.float32 or not (suspect or may_round(job, run, run.series[0])):
        return 0.0
    is_single = lambda leaf: getattr(leaf, "dtype", None) == np.float32
    widened = lambda leaf: np.asarray(leaf, float) if is_single(leaf) else leaf
    with double_precision(True):
        params, start = jax.tree.map(widened, (given, job.start))
        double = dataclasses.replace(job, params=as_arrays(params), start=start, save="totals")
        exact, sizes = map(jnp.asarray, double.run(run.method).series)
        changes = jnp.abs(run.series[0] - exact)
        scales = jnp.maximum(
            series_scales(exact, changes, sizes, np.zeros(len(sizes), bool)), FLOOR * sizes
        )
        return float(np.nan_to_num(np.max(ratio(changes, scales))))


def may_round(job: Job, run: Finished, values: PyTree) -> bool:
    """Whether rounding could amount to the `rtol` of `run`, which has such `values`."""
    if job.dtype != np.float32:
        return False
    times, steps, populations = job.times, run.steps, job.model.populations.values()
    # A clock or an axis that starts far from zero has few digits left for what happens on it.
    offsets = [
        min(map(abs, bounds)) / (bounds[1] - bounds[0]) * 100
        for population in populations
        for bounds in population.continuous.values()
        if math.isfinite(bounds[1] - bounds[0])
    ]
    if job.reads.reads_time and len(times) > 1:
        offsets.append(
            np.abs(times).max() / min(np.diff(times).min(), 10 * np.ptp(times) / max(steps, 1))
        )
    sizes = np.abs(np.concatenate([[0], *map(np.ravel, jax.tree.leaves(values))]))
    # Squares of numbers beyond this range overflow or vanish.
    extreme = np.any((sizes > 1e18) | ((sizes < 1e-18) & (sizes > 0)))
    return bool(extreme or _EPS * max([steps, *offsets]) > run.method.rtol)


def warn_of_rounded_times(job: Job, dt: float | None) -> None:
    """For a run whose error is not estimated."""
    times, dtype = job.times, job.dtype
    spacing = float(np.spacing(np.abs(times).max().astype(dtype)))
    if job.reads.reads_time and spacing > min(dt or np.inf, np.ptp(times) / 100 or np.inf):
        remedy = f" Or: {USE_FLOAT64}." if dtype == np.float32 else ""
        warn(
            f"In {dtype}, times near {np.abs(times).max():.7g} are {spacing:.2g} apart, so the "
            f"rates are read at the wrong times. Count time from the start of the run.{remedy}"
        )
