"""Repeats an analysis at finer resolutions until its error is small, and says so if it is not."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np

from spmjax._analysis.accuracy import TOLERANCE, Accuracy
from spmjax._analysis.generator.spacing import respaced
from spmjax._analysis.resolution import Resolution
from spmjax._errors import ModelError, warn
from spmjax._language.model import Model
from spmjax._progress import progress_bar
from spmjax._tracing import known_values

T = TypeVar("T")

_MOST_ROUNDS = 8
# The estimates are cautious, so one must pass the tolerance by this factor to be worth a warning.
_WARNING = 2
_MOST_PANELS, _MOST_COHORT_STEPS = 640, 2**19
# The steps in a period: for cohorts, on grids, and for compartments.
_MOST_PHASES, _MOST_STEPS, _MOST_COMPARTMENT_STEPS = 128, 256, 2**14
# Polynomials and cohorts are cheap to refine, so they are held to more than grids are.
_TARGETS = dict.fromkeys(["kernels", "phases", "steps", "cycles"], TOLERANCE / 10)
_CAUSES = {
    "grid": "the grid, which is too coarse. Narrow the axes to where individuals live, or pass "
    "scheme=FiniteVolume(...) with more cells",
    "detail": "the grid, which misses some detail of the rates. Narrow the axes to where "
    "individuals live, or pass scheme=FiniteVolume(edges) with more cells where the rates change",
    "shape": "the grid, which blurs the distribution. Narrow the axes to where individuals live, "
    "or pass scheme=FiniteVolume(edges) with more cells where they gather",
    "rounding": "a rate that is so sharp or singular that rounding hides it. Use float64, or "
    "measure the axis from that point",
    "kernels": "a kernel integral that changes abruptly along the axis, as it does where many "
    "individuals stop at one size",
    "phases": "rates that change too fast within the period",
    "steps": "rates that change too fast within the period",
    "cycles": "individuals who live for very many periods",
}


def converged(
    compute: Callable[[Resolution], tuple[T, Accuracy]],
    model: Model,
    resolution: Resolution,
    subject: str,
    number: Callable[[T], jax.Array] | None = None,
) -> tuple[T, Resolution]:
    """The best result of `compute`, and its resolution. Under `jit` or `vmap` it runs once.

    Args:
        compute: The analysis.
        model: Its model.
        resolution: The first to try.
        subject: What a warning calls the result.
        number: Picks out the result if it is one number, extrapolated from two grids. Their
            difference overstates its error, which its change between rounds shows better.
    """
    rounds: list[tuple[float, T, Resolution, Accuracy]] = []
    for _ in counted(range(_MOST_ROUNDS), "resolutions"):
        result, accuracy = compute(resolution)
        known = known_values(accuracy)
        if known is None:
            return result, resolution
        known = jax.device_get(known)
        faults = [message for message, holds in known.faults.items() if holds]
        errors = {k: np.inf if np.isnan(e) else float(e) for k, e in known.errors.items()}
        if number and rounds and errors.get("grid", np.inf) < 0.02:
            before, after = (float(known_values(number(each))) for each in (rounds[-1][1], result))
            if abs(after - before) < errors["grid"] * abs(after):
                errors["grid"] = abs(after - before) / abs(after)
        known = known._replace(errors=errors)
        rounds.append((max(errors.values(), default=0), result, resolution, known))
        finer = _refined(model, resolution, known)
        # A small error that no longer falls has met a floor.
        stalled = len(rounds) > 1 and 0.7 * rounds[-2][0] < rounds[-1][0] < 0.05
        # A grid in the wrong place may see a fault where there is none.
        if faults and (finer.edges == resolution.edges or len(rounds) > 2):
            raise ModelError(faults[0])
        if finer == resolution or (stalled and not faults):
            break
        resolution = finer
    error, result, resolution, known = min(rounds[::-1], key=lambda each: each[0])
    cause = max(known.errors, key=known.errors.__getitem__, default="")
    if _WARNING * TOLERANCE < error < np.inf and cause in _CAUSES:
        warn(f"The {subject} has a relative error of about {error:.1g}, from {_CAUSES[cause]}.")
    return result, resolution


def counted(steps: Sequence[T], unit: str) -> Iterator[T]:
    """`steps`, with a progress bar that appears if they take long."""
    with progress_bar(len(steps), unit, None) as bar:
        for step in steps:
            yield step
            bar.set_postfix_str("", refresh=False)
            bar.update()


def _refined(model: Model, resolution: Resolution, accuracy: Accuracy) -> Resolution:
    """A resolution that mends what `accuracy` finds fault with; the same one if there is none."""
    errors = {k: e for k, e in accuracy.errors.items() if e > _TARGETS.get(k, TOLERANCE)}
    hopeless = errors.get("phases", 0) > TOLERANCE and resolution.phases >= _MOST_PHASES
    if accuracy.errors.get("splitting", 0) > 0 or hopeless:
        return resolution.replace(cohorts=False, phases=Resolution.phases)
    if "panels" in errors and resolution.panels < _MOST_PANELS:
        return resolution.replace(panels=_MOST_PANELS)
    if on_grids := errors.keys() & {"grid", "detail", "shape"}:
        error = float(max(errors[cause] for cause in on_grids))
        resolution = respaced(model, resolution, accuracy.profiles, error)
    if "kernels" in errors:
        finer = (e.refined(float(accuracy.means[e.name])) or e for e in resolution.expansions)
        resolution = resolution.replace(expansions=tuple(finer))
    if "phases" in errors and resolution.phases < _MOST_PHASES:
        # Fewer periods pay for more steps, where the last ones made no difference.
        spare = accuracy.errors.get("cycles", 1) < 1e-12
        cycles = max(resolution.cycles // 2, 8) if spare else resolution.cycles
        resolution = resolution.replace(phases=2 * resolution.phases, cycles=cycles)
    if "steps" in errors:
        most = _MOST_STEPS if accuracy.profiles else _MOST_COMPARTMENT_STEPS
        factor = 2 if accuracy.profiles else 8
        resolution = resolution.replace(phases=min(factor * resolution.phases, most))
    if "cycles" in errors and resolution.phases**2 * resolution.cycles < _MOST_COHORT_STEPS:
        resolution = resolution.replace(cycles=4 * resolution.cycles)
    return resolution
