"""Which resolution an analysis tries next, and what it says if its error stays above `rtol`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.accuracy import TOLERANCE, UNUSABLE, Accuracy
from spmjax._analysis.base import Estimate
from spmjax._analysis.generator.grids import respaced
from spmjax._analysis.resolution import Resolution
from spmjax._errors import ModelError, warn
from spmjax._language.model import Model
from spmjax._progress import progress_bar
from spmjax._solving.refine import checked_tolerance, refine
from spmjax._tracing import known_values, warn_when_run

T = TypeVar("T")

# Polynomials and steps in time are cheap to refine, so they are held to a tenth of the tolerance.
_STRICTNESS = dict.fromkeys(["kernels", "phases", "steps", "cycles"], 10)
_CAUSES = {
    "grid": "the grid, which is too coarse. Narrow the axes to where individuals live, or pass "
    "scheme=FiniteVolume(...) with more cells",
    "detail": "the grid, which misses some detail of the rates. Narrow the axes to where "
    "individuals live, or pass scheme=FiniteVolume(edges) with more cells where the rates change",
    "shape": "the grid, which blurs the distribution. Narrow the axes to where individuals live, "
    "or pass scheme=FiniteVolume(edges) with more cells where they gather",
    "cells": "the grid, which is too coarse. Narrow the axes to where individuals live, or pass "
    "scheme=FiniteVolume(edges) with more cells where they gather",
    "rounding": "a rate that is so sharp or singular that rounding hides it. Use float64, or "
    "measure the axis from that point",
    "kernels": "a kernel integral that changes abruptly along the axis, as it does where many "
    "individuals stop at one size",
    "phases": "rates that change too fast within the period",
    "steps": "rates that change too fast within the period",
    "cycles": "individuals who live for very many periods",
}


class _Attempt(NamedTuple):
    """An analysis at one resolution. If it is traced, no errors are known."""

    found: Estimate
    resolution: Resolution
    errors: dict[str, float]
    faults: list[str]

    @property
    def largest(self) -> float:
        return max(self.errors.values(), default=0)

    @property
    def error(self) -> float:
        """What `refine` goes by. No tolerance excuses a fault, or a cohort that was split."""
        if self.faults or self.errors.get("splitting"):
            return math.inf
        return max((e * _STRICTNESS.get(k, 1) for k, e in self.errors.items()), default=0)


def converged(
    compute: Callable[[Resolution], Estimate[T]],
    model: Model,
    first: Resolution,
    rtol: float,
    subject: str | None,
) -> tuple[Estimate[T], Resolution]:
    """The best result of `compute`, and its resolution. Under `jit` or `vmap` it runs once.

    Args:
        compute: The analysis.
        model: Its model.
        first: The resolution to try first.
        rtol: The relative error to reach. If infinite, any usable result will do, in silence.
        subject: What a warning calls the result; None for no warning.
    """
    goal = UNUSABLE if rtol == math.inf else min(checked_tolerance(rtol), UNUSABLE)
    tried: list[_Attempt] = []
    most_attempts = 8

    def attempt(resolution: Resolution) -> _Attempt:
        found = compute(resolution)
        bar.update()
        accuracy = jax.device_get(known_values(found.accuracy)) or Accuracy.of()
        errors = {k: math.inf if math.isnan(e) else float(e) for k, e in accuracy.errors.items()}
        if tried and errors.get("grid", 1) < UNUSABLE and isinstance(found.value, jax.Array):
            # Two grids overstate the error of the number that is extrapolated from them. Its
            # change since the last attempt shows that better.
            before, after = map(np.asarray, known_values((tried[-1].found.value, found.value)))
            if np.all(abs(after - before) < errors["grid"] * abs(after)):
                errors["grid"] = float(np.max(abs(after - before) / abs(after)))
        faults = [message for message, holds in accuracy.faults.items() if holds]
        tried.append(_Attempt(found, resolution, errors, faults))
        return tried[-1]

    def finer(resolution: Resolution, last: _Attempt) -> Resolution | None:
        following = _finer(model, last, goal)
        # A grid in the wrong place may see a fault where there is none.
        if last.faults and (following.edges == resolution.edges or len(tried) > 2):
            raise ModelError(last.faults[0])
        # A small error that no longer falls has met a floor.
        stalled = len(tried) > 1 and 0.7 * tried[-2].largest < last.largest < 0.05
        ends = following == resolution or len(tried) == most_attempts
        return None if ends or (stalled and last.error < math.inf) else following

    with progress_bar(most_attempts, "resolutions", None) as bar:
        best = refine(attempt, first, finer, goal)
    if subject and rtol < math.inf:
        _warn(best, rtol, f"The {subject} has a relative error of about {{error:.1g}}")
    return best.found, best.resolution


def _warn(best: _Attempt, rtol: float, message: str) -> None:
    _, status, accuracy = best.found
    if best.errors:
        cause = max(best.errors, key=best.errors.__getitem__)
        if rtol < best.largest < math.inf and cause in _CAUSES:
            warn(f"{message.format(error=best.largest)}, from {_CAUSES[cause]}.")
    elif accuracy.errors:  # A member that failed is NaN, and has no error to tell of.
        advice = (
            ", which is above rtol. The resolution cannot be refined under jit or vmap: call "
            "stable_distribution or equilibrium once outside, and pass on its `scheme`."
        )
        warn_when_run(jnp.where(status == 0, accuracy.error, 0), rtol, message + advice)


def _finer(model: Model, last: _Attempt, goal: float) -> Resolution:
    """A resolution that lessens the errors above `goal`; the same one if there is none.

    The limits keep the last attempt to minutes, and its matrices to a laptop's memory.
    """
    most_panels, most_phases, most_cohort_steps = 640, 128, 2**19
    resolution, accuracy = last.resolution, jax.device_get(known_values(last.found.accuracy))
    errors = {k: e for k, e in last.errors.items() if e * _STRICTNESS.get(k, 1) > goal}
    # Where cohorts have failed, grids may not. They cannot reach a tight tolerance either.
    hopeless = errors.get("phases", 0) > max(goal, TOLERANCE) and resolution.phases >= most_phases
    if last.errors.get("splitting") or hopeless:
        return resolution.replace(cohorts=False, phases=Resolution.phases)
    if "panels" in errors and resolution.panels < most_panels:
        return resolution.replace(panels=most_panels)
    if on_grids := errors.keys() & {"grid", "detail", "shape"}:
        error = max(errors[cause] for cause in on_grids)
        resolution = respaced(model, resolution, accuracy.profiles, error)
    if "cells" in errors:
        planar = any(len(each.continuous) > 1 for each in model.populations.values())
        doublings = min((resolution.doublings or 0) + 1, 2 if planar else 3)
        resolution = resolution.replace(doublings=doublings)
    if "kernels" in errors:
        finer = (e.refined(float(accuracy.means[e.name])) or e for e in resolution.expansions)
        resolution = resolution.replace(expansions=tuple(finer))
    if "phases" in errors and resolution.phases < most_phases:
        # Fewer periods pay for more steps, where the last ones made no difference.
        spare = last.errors.get("cycles", 1) < 1e-12
        cycles = max(resolution.cycles // 2, 8) if spare else resolution.cycles
        resolution = resolution.replace(phases=2 * resolution.phases, cycles=cycles)
    if "steps" in errors:
        factor, most = (2, 256) if accuracy.profiles else (8, 2**14)  # Compartments are cheap.
        resolution = resolution.replace(phases=min(factor * resolution.phases, most))
    if "cycles" in errors and resolution.phases**2 * resolution.cycles < most_cohort_steps:
        resolution = resolution.replace(cycles=4 * resolution.cycles)
    return resolution
