"""Checks a start and a step before a run, and chooses a step when none is given."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._errors import AccuracyWarning, ModelError, SolverError
from spmjax._language.context import Context
from spmjax._language.model import Model
from spmjax._language.parameters import Params, float_dtype
from spmjax._language.system import Sample, System
from spmjax._numerics.kernels import compiled
from spmjax._results.solution import Solution
from spmjax._results.status import Status
from spmjax._schemes.base import Scheme
from spmjax._solving.health import environment_pace, turnover
from spmjax._solving.schedule import steps_between
from spmjax._solving.stepper import Run

TOO_LONG = Status.COURANT | Status.STIFF | Status.NO_CONVERGENCE
_COURANT_NUMBER = 0.9
_FEWEST_STEPS = 32
_HALVINGS = 12
_MOST_TRIAL_STEPS = 200_000


class Outlook(NamedTuple):
    """What can be told of a run from its initial state."""

    stable_step: Any
    pace: Any
    errors: dict[str, Any]
    warnings: dict[str, Any]

    @property
    def longest_step(self) -> Any:
        with np.errstate(divide="ignore"):
            return np.fmin(self.stable_step, 1 / np.asarray(self.pace))


@functools.partial(compiled, static=(0, 1), brief=True)
def outlook(model: Model, scheme: Scheme, params: Params, t: Any) -> Outlook:
    run = Run(model, scheme, params)
    system = run.system
    state = run.dynamics.start(jnp.asarray(t, system.dtype))
    samples = {name: each.sample() for name, each in run.dynamics.distributions(state).items()}
    c, errors = system.context(state.t, state.env, state.integrals), run.dynamics.faults(state)
    for name, sample in samples.items():
        errors |= _impossible_values(system, name, sample, c)
    pace = jnp.maximum(turnover(system, state, samples), environment_pace(system, state) / 2)
    stable = jnp.asarray(run.dynamics.stable_step(state), system.dtype)
    return Outlook(stable, pace, errors, run.dynamics.warning(state))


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


def check_start(view: Outlook) -> None:
    """Raises for a model that cannot start, and passes on the scheme's doubts."""
    problems = [problem for problem, applies in view.errors.items() if np.all(applies)]
    if problems:
        raise ModelError("\n".join(problems))
    for doubt, applies in view.warnings.items():
        if np.any(applies):
            warnings.warn(doubt, AccuracyWarning, stacklevel=4)


def check_step(view: Outlook, scheme: Scheme, times: np.ndarray, dt: float) -> None:
    """Raises if the very first step is too long for every member."""
    limit, steps = float(np.max(view.longest_step)), steps_between(times, dt)[1]
    if len(steps) and steps[0] > limit * (1 + 1e-5):
        transport = np.max(view.stable_step) <= limit
        cause = "individuals would move too far within one step (the Courant limit)"
        if not transport:
            cause = "births, jumps or the environment would turn over within one step"
        raise SolverError(
            f"dt = {dt:g} is past the stability limit of {scheme!r}: {cause}. Use a smaller dt, "
            f"at most {_rounded_down(limit):g}, or leave dt out."
        )


def first_guess(view: Outlook, times: np.ndarray, reads_time: bool = False) -> float:
    with np.errstate(divide="ignore"):
        limits = _COURANT_NUMBER * np.asarray(view.stable_step), 0.5 / np.asarray(view.pace)
    usable = [limit for limit in np.ravel(limits) if limit > 0]
    # Two runs that both step over a brief pulse would agree, so forcing starts finer.
    fewest = _FEWEST_STEPS * (8 if reads_time else 1)
    guess = min([(times[-1] - times[0] or 1.0) / fewest, *usable])
    return float(min(guess, np.diff(times).max(initial=0) or guess))


def settle_step(
    trial: Callable[[float], Solution], dt: float, scheme: Scheme, params: Params, times: np.ndarray
) -> tuple[float, Solution]:
    """Halves `dt` until the runs are stable and halving changes them little."""
    tolerance = 1e-3 if scheme.order <= 2 else 1e-4 if float_dtype(params) == np.float32 else 2e-5
    coarse, change, failures = trial(dt), math.inf, 0
    for _ in range(_HALVINGS):
        dt /= 2
        fine, previous = trial(dt), change
        if not np.any((np.asarray(fine.status) | np.asarray(coarse.status)) & int(TOO_LONG)):
            failures = 0 if np.any(fine.ok) else failures + 1
            change = largest_change(coarse, fine)
            # Once halving gains little, the error left belongs to the grid and not to the step.
            stalled = 0.4 * previous < change < 20 * tolerance
            if failures > 2 or (not failures and (change < tolerance or stalled)):
                return dt, fine
        if steps_between(times, dt)[0].sum() > _MOST_TRIAL_STEPS:
            break
        coarse = fine
    if np.all(fine.ok):
        warnings.warn(
            f"No step was found that settles the result: halving it to dt = {dt:.3g} still changed "
            f"it by {change:.1e} (relative). Pass dt, and check it with error_estimate.",
            AccuracyWarning,
            stacklevel=4,
        )
    return dt, fine


def largest_change(coarse: Solution, fine: Solution) -> float:
    """Over totals, integrals and the environment, relative to the greatest size of each."""
    series = (jax.tree.leaves((s._totals, s.integrals, s.env)) for s in (coarse, fine))
    both_ok, changes = np.asarray(coarse.ok & fine.ok), [0.0]
    if not both_ok.any() or np.any(np.asarray(coarse.ok) != np.asarray(fine.ok)):
        return math.inf
    for a, b in zip(*series, strict=True):
        a, b = (np.asarray(each)[both_ok].reshape(both_ok.sum(), -1) for each in (a, b))
        size = np.abs(b).max(1, initial=0)
        changes.extend(np.abs(a - b).max(1, initial=0)[size > 0] / size[size > 0])
    return float(max(changes))


def _rounded_down(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 2) if value > 0 else 1.0
    return math.floor(value / unit) * unit
