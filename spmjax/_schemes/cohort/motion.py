"""How individuals move through the stages of a step.

They carry their state and the hazard of death accumulated in the step, so numbers stay positive
whatever the mortality.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.system import System
from spmjax._numerics.arrays import larger, smaller
from spmjax._schemes.cohort.boundaries import Boundaries, Cut, limited
from spmjax._schemes.cohort.cohorts import Cohorts

# Nobody survives this hazard in a step; an infinite one would poison derivatives.
_GREATEST_HAZARD = 1e3

# A state on each axis followed by a hazard, or how much they change in a step.
Path = tuple[Any, ...]


class Stage(NamedTuple):
    """A stage of the classical Runge-Kutta method, in shares of the step."""

    number: Any
    time: Any
    weight: Any
    next: Any  # The time of the following stage, or the end.

    @property
    def is_last(self) -> Any:
        return self.number == 3


def stages(dtype: np.dtype) -> Stage:
    times, weights = np.array([[0, 1 / 2, 1 / 2, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]], dtype)
    return Stage(np.arange(4, dtype=np.int32), times, weights, np.append(times[1:], times[-1]))


class Motion:
    """How individuals of one population change in a step, at the rates of one moment."""

    def __init__(self, system: System, name: str, boundaries: Boundaries, dt: jax.Array) -> None:
        self._system, self._name, self.boundaries, self.dt = system, name, boundaries, dt

    def __call__(self, path: Path, c: Context, limits: list[Any] | None = None) -> Path:
        x = path[:-1]
        seen = limited(x, self.boundaries.on_own_side(x) if limits is None else limits)
        growth = self.boundaries.onward(x, self._system.growth(self._name, seen, c))
        hazard = smaller(_GREATEST_HAZARD, self.dt * self._system.mortality(self._name, seen, c))
        return (*(self.dt * speed for speed in growth), hazard)


class ExistingCohorts:
    """The cohorts that were there when the step began.

    Their slopes are a list: one path, and with breaks a second for the far side of the next one.
    """

    def __init__(self, motion: Motion, cohorts: Cohorts, c: Context) -> None:
        self._motion, self._start, boundaries = motion, cohorts, motion.boundaries
        self._speeds = boundaries.speeds(cohorts, c)
        self._limits: list[Any] = [boundaries.bounds]
        if boundaries.breaks:
            self._opening = motion((*cohorts.x, 0), c)[:-1]
            self._passage = boundaries.passage(cohorts.x, self._opening)
            self._limits = [self._passage.before, self._passage.after]

    def slopes(self, now: Cohorts, c: Context) -> list[Path]:
        return [self._motion((*now.x, 0), c, limits) for limits in self._limits]

    def cut(self, now: Cohorts) -> Cut:
        return self._motion.boundaries.cut(now, self._speeds)

    def moved(self, stage: Stage, slopes: list[Path], latest: list[Path]) -> Cohorts:
        """The cohorts after moving on from `stage` by `slopes`. `latest` are that stage's own."""
        change = [stage.next * slope for slope in slopes[0]]
        if len(slopes) > 1:
            pairs = zip(self._opening, latest[0], strict=False)
            slowing = tuple(jnp.where(stage.is_last, first - last, 0) for first, last in pairs)
            beyond = larger(0, stage.next - self._passage.when(slopes[0], slowing))
            change = [c + beyond * (b - a) for c, a, b in zip(change, *slopes, strict=True)]
        x = tuple(start + step for start, step in zip(self._start.x, change, strict=False))
        return self._start._replace(x=x, numbers=self._start.numbers * jnp.exp(-change[-1]))
