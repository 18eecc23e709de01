"""Checks a start, and the first step from it, before a run."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError, SolverError, warn
from spmjax._language.context import Context
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.system import Sample, System
from spmjax._schemes.base import STEP_SLACK, Scheme
from spmjax._solving.health import environment_pace, turnover
from spmjax._solving.schedule import steps_between
from spmjax._solving.stepper import Run
from spmjax._tracing import compiled


class InitialChecks(NamedTuple):
    """What can be told of a run from its initial state."""

    stable_step: Any
    pace: Any
    faults: dict[str, Any]
    doubts: dict[str, Any]

    @property
    def longest_step(self) -> Any:
        with np.errstate(divide="ignore"):
            return np.fmin(self.stable_step, 1 / np.asarray(self.pace))


@functools.partial(compiled, static=(0, 1), brief=True)
def initial_checks(model: Model, scheme: Scheme, params: Params, t: Any) -> InitialChecks:
    run = Run(model, scheme, params)
    system, state = run.system, run.opening(t)
    samples = run.samples(state)
    c, faults = system.at(state), run.dynamics.faults(state)
    for name, sample in samples.items():
        faults |= _impossible_values(system, name, sample, c)
    pace = jnp.maximum(turnover(system, state, samples), environment_pace(system, state) / 2)
    stable = jnp.asarray(run.dynamics.stable_step(state), system.dtype)
    return InitialChecks(stable, pace, faults, run.dynamics.doubts(state))


def _impossible_values(system: System, name: str, sample: Sample, c: Context) -> dict[str, Any]:
    x, numbers = sample
    size = jnp.sum(jnp.abs(numbers))
    found = {
        f"initial density of {name!r} is NaN or infinite": ~jnp.isfinite(size),
        f"initial density of {name!r} is negative": jnp.min(numbers) < -1e-6 * size,
    }
    for label, rate in system.vital_rates(name, x, c).items():
        found[f"{label} is NaN at the start"] = jnp.any(jnp.isnan(rate)) & jnp.isfinite(size)
        if label.startswith(("rate", "diffusion")):
            found[f"{label} is negative at the start"] = jnp.any((rate < 0) & (numbers > 0))
    remedy = "Check the formula over the whole axis, and params."
    return {f"The {problem}. {remedy}": applies for problem, applies in found.items()}


def check_start(checks: InitialChecks) -> None:
    """Raises for a model that cannot start, and passes on the scheme's doubts."""
    problems = [problem for problem, applies in checks.faults.items() if np.all(applies)]
    if problems:
        raise ModelError("\n".join(problems))
    for doubt, applies in checks.doubts.items():
        if np.any(applies):
            warn(doubt)


def check_step(checks: InitialChecks, scheme: Scheme, times: np.ndarray, dt: float) -> None:
    """Raises if the very first step is too long for every member."""
    limit, steps = float(np.max(checks.longest_step)), steps_between(times, dt)[1]
    if len(steps) and steps[0] > limit * STEP_SLACK:
        transport = np.max(checks.stable_step) <= limit
        cause = "individuals would move too far within one step (the Courant limit)"
        if not transport:
            cause = "births, jumps or the environment would turn over within one step"
        raise SolverError(
            f"dt = {dt:g} is past the stability limit of {scheme!r}: {cause}. Use a smaller dt, "
            f"at most {_rounded_down(limit):g}, or leave dt out."
        )


def _rounded_down(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 2) if value > 0 else 1.0
    return math.floor(value / unit) * unit
