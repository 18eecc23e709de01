"""Puts the times, the step and the error on a solution, and gives the warnings that are due."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from spmjax._numerics.arrays import Array
from spmjax._results.solution import Solution
from spmjax._results.status import Status, is_fatal
from spmjax._results.varying_step import VaryingStep
from spmjax._solving.adaptive.control import Diagnosis
from spmjax._solving.adaptive.program import RESTING
from spmjax._solving.job import Finished
from spmjax._solving.loop import Save
from spmjax._tracing import is_traced, warn_when_run


def labelled(run: Finished, times: Array, save: Save = None) -> Solution:
    """The solution with its times, and with the `dt` that repeats it."""
    method, solution, diagnosis = run[:3]
    dt: Any = method.dt
    dtype, varying = solution.failed_at.dtype, None
    error = np.full(solution.status.shape, np.nan, dtype) if diagnosis is None else solution.error
    if dt is None and is_traced((diagnosis, times)):
        dt = solution._dt.min()
    elif dt is None and diagnosis:
        dt = _repeating_step(solution, diagnosis, float(np.ptp(times)), method.rtol)
    if isinstance(dt, VaryingStep):
        varying = (), (float(dt),), dt.rtol
    ts = (times[-1:] if save == "last" else times).astype(dtype)
    ts, error = jax.device_put((ts, error))
    step = dt if is_traced(dt) else dtype.type(dt)
    return dataclasses.replace(
        solution, model=solution.model.as_written(), ts=ts, error=error, _dt=step, _varying=varying
    )


def _repeating_step(solution: Solution, diagnosis: Diagnosis, span: float, rtol: float) -> float:
    """The shortest step, unless taking it throughout would be far slower than the run was."""
    ok = ~is_fatal(np.asarray(solution.status))
    counted = ok | ~ok.any()
    shortest, steps = np.asarray(solution._dt)[counted].min(), np.asarray(diagnosis.steps)[counted]
    if span / shortest <= 8 * steps.max() + 256:
        return float(shortest)
    return VaryingStep(np.asarray(diagnosis.extremes)[counted].max(), rtol)


def with_error(run: Finished, error: float) -> Finished:
    """`run` with an error of at least `error`."""
    if not error:
        return run
    solution, missed = run.solution, error > run.method.rtol
    status = np.asarray(solution.status) | np.int32(Status.INACCURATE * missed)
    errors = np.maximum(np.asarray(solution.error), solution.error.dtype.type(error))
    changes = jax.device_put({"status": status, "error": errors})
    return run._replace(solution=dataclasses.replace(solution, **changes))


def warn_of_traced_errors(run: Finished, *, judged: bool) -> None:
    """The warnings of a program. `judged` says that the host has seen to its values' error."""
    method, solution, diagnosis = run[:3]
    if diagnosis is None:
        return
    rtol, free = method.rtol, method.grid_is_free
    if method.step_is_free and not judged:
        remedy = (
            "Under jit or vmap the grid cannot be refined. A plain call finds one that suffices, "
            "and you can pass its `scheme`"
            if free
            else "The steps did not settle: the model may be chaotic. Use a shorter run"
        )
        warn_when_run(
            solution.error if free else diagnosis.step,
            rtol,
            f"The error is about {{error:.1e}}, above rtol = {rtol:g}. {remedy}, or accept the "
            "error with a larger rtol.",
        )
        warn_when_run(
            1.0 * (solution.status & Status.STEPS),
            0,
            "A run needed more steps than it may take, and is NaN from there on. Raise max_steps.",
        )
    if method.step_is_free and free:
        warn_when_run(
            10 * diagnosis.derivative,
            10 * rtol,
            "A derivative may be off by {error:.1e} of the greatest elasticity, which is above 10 "
            "rtol. It converges more slowly than the values do. Pass a finer scheme, such as "
            "solution.scheme.refined(), or a larger rtol.",
        )
    if method.step_is_free and diagnosis.coinciding is not None:
        warn_when_run(
            diagnosis.coinciding,
            0,
            "A derivative may be wrong: two thresholds are met at the same size or time, or "
            "nearly, and one may be given the effect of both. If they are meant to move together, "
            "use one parameter for both. Otherwise set them a little apart.",
        )
    if diagnosis.resting is not None:
        warn_when_run(
            diagnosis.resting,
            RESTING,
            "A derivative may be wrong: for {error:.0%} of the run the model rests on a threshold "
            "of the environment or of an integral, where a rate is switched to and fro. Write that "
            "step as a steep smooth curve, such as jax.nn.sigmoid((a - b) / width) for a > b.",
        )
