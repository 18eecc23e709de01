"""Puts the times, the step and the error on a solution, and gives the warnings that are due."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from spmjax._errors import ModelError
from spmjax._numerics.arrays import Array
from spmjax._results.solution import Solution
from spmjax._results.status import Status
from spmjax._results.varying_step import VaryingStep
from spmjax._solving.adaptive.program import RESTING, Diagnosis
from spmjax._solving.defaults.choice import Request
from spmjax._solving.loop import Save
from spmjax._solving.plans import Method
from spmjax._tracing import is_traced, warn_when_run


def labelled(
    solution: Solution, method: Method, diagnosis: Diagnosis | None, times: Array, save: Save
) -> Solution:
    """`solution` with its times, and with the `dt` that repeats it."""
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
    ok = np.asarray(solution.ok)
    counted = ok | ~ok.any()
    shortest, steps = np.asarray(solution._dt)[counted].min(), np.asarray(diagnosis.steps)[counted]
    if span / shortest <= 8 * steps.max() + 256:
        return float(shortest)
    return VaryingStep(np.asarray(diagnosis.extremes)[counted].max(), rtol)


def warn_of_traced_errors(
    solution: Solution, diagnosis: Diagnosis | None, request: Request, *, judged: bool
) -> None:
    """The warnings of a program. `judged` says that the host has seen to its values' error."""
    if diagnosis is None:
        return
    rtol, free = request.rtol, request.scheme is None
    if request.dt is None and not judged:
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
    if request.dt is None and free:
        warn_when_run(
            10 * diagnosis.derivative,
            10 * rtol,
            "A derivative may be off by {error:.1e} of the greatest elasticity, which is above 10 "
            "rtol. It converges more slowly than the values do. Pass a finer scheme, such as "
            "solution.scheme.refined(), or a larger rtol.",
        )
    if diagnosis.resting is not None:
        warn_when_run(
            diagnosis.resting,
            RESTING,
            "A derivative may be wrong: for {error:.0%} of the run the model rests on a threshold "
            "of the environment or of an integral, where a rate is switched to and fro. Write that "
            "step as a steep smooth curve, such as jax.nn.sigmoid((a - b) / width) for a > b.",
        )


def announced(solution: Solution) -> Solution:
    """`solution`, after a warning if it failed. Impossible shares are a mistake in the model."""
    if not is_traced(solution.status) and np.all(np.asarray(solution.status) & Status.SHARES):
        raise ModelError(solution.message)
    return solution._announced()
