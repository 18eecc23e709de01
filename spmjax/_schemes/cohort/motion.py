"""How individuals move through the stages of a step.

They carry their state and the hazard of death accumulated in the step, so numbers stay positive
whatever the mortality.
"""

from __future__ import annotations

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.system import Sample, System
from spmjax._numerics.arrays import Array, larger, rounding, smaller
from spmjax._numerics.compensated import compensated_sum
from spmjax._numerics.runge_kutta import STAGE_TIMES, STAGE_WEIGHTS
from spmjax._numerics.trees import advanced, chosen, halfway
from spmjax._schemes.cohort.boundaries import Boundaries, Cut, Limits, limited
from spmjax._schemes.cohort.cohorts import Cohorts

# Nobody survives this hazard in a step; an infinite one would poison derivatives.
GREATEST_HAZARD = 1e3
# A cohort is narrow if its two individuals are less than this share of a step apart. The stages are
# half a step apart, and could not tell when such a one crosses a break.
_NARROW = 0.3
# Below this hazard in a step, float32 would lose the deaths' last digits in a product.
_FEW_DEATHS = 0.1

# A state on each axis followed by a hazard, or how much they change in a step.
Path = Coordinates


class Stage(NamedTuple):
    """A stage of the classical Runge-Kutta method, in shares of the step."""

    number: Array
    time: Array
    weight: Array
    next: Array  # The time of the following stage, or the end.

    @property
    def is_last(self) -> Array:
        return self.number == 3


def stages(dtype: np.dtype) -> Stage:
    times, weights = np.array([STAGE_TIMES, STAGE_WEIGHTS], dtype)
    return Stage(np.arange(4, dtype=np.int32), times, weights, np.append(times[1:], times[-1]))


class Motion:
    """How individuals of one population change in a step, at the rates of one moment."""

    def __init__(
        self, system: System, name: str, boundaries: Boundaries, dt: jax.Array, *, infants: bool
    ) -> None:
        """With `infants`, an infinite hazard on a lower bound is left to `InfantMortality`."""
        self._infants = infants
        self._system, self._name, self.boundaries, self.dt = system, name, boundaries, dt

    def __call__(
        self,
        path: Path,
        c: Context,
        limits: Limits | None = None,
        greatest: Array | float = GREATEST_HAZARD,
    ) -> Path:
        """The slope of `path`, with rates read within `limits` and a hazard up to `greatest`."""
        x = path[:-1]
        seen = limited(x, self.boundaries.on_own_side(x) if limits is None else limits)
        growth, loss = self.boundaries.evaluate(lambda y: self.rates(y, c), seen)
        if self._infants:
            on_bounds = (y == low for y, (low, _) in zip(seen, self.boundaries.bounds, strict=True))
            loss = jnp.where(
                functools.reduce(operator.or_, on_bounds) & jnp.isposinf(loss), 0, loss
            )
        hazard = smaller(greatest, self.dt * loss)
        return (*(self.dt * speed for speed in self.boundaries.onward(x, growth)), hazard)

    def rates(self, x: Coordinates, c: Context) -> tuple[Coordinates, jax.Array]:
        """Growth, and the rate of death and removal."""
        return self._system.growth(self._name, x, c), self.boundaries.loss(x, c)


class _Leg(NamedTuple):
    """The share of a step that an individual spends on one side, and itself halfway through it."""

    share: jax.Array
    x: Coordinates
    numbers: jax.Array


class ExistingCohorts:
    """The cohorts that were there when the step began.

    Their slopes are a list: one path, and with breaks a second for the far side of the next one.
    """

    def __init__(
        self,
        motion: Motion,
        cohorts: Cohorts,
        c: Context,
        *,
        sharp: bool,
        extra_hazard: jax.Array | None,
    ) -> None:
        """`sharp` says whether the model can have sharp cohorts. `extra_hazard` is what the
        stages miss in a whole step, if anything.
        """
        self._extra_hazard = extra_hazard
        self._motion, self._start, boundaries = motion, cohorts, motion.boundaries
        self._speeds = boundaries.speeds(cohorts, c)
        self._limits: list[Limits] = [boundaries.bounds]
        self._locates_crossings = sharp or bool(boundaries.breaks)
        if self._locates_crossings:
            self._first_slopes = motion((*cohorts.x, 0), c)
        if boundaries.breaks:
            self._passage = boundaries.passage(cohorts.x, self._first_slopes[:-1])
            self._limits = [self._passage.before, self._passage.after]
        if self._locates_crossings:
            self._narrow, self._legs = self._narrow_cohorts(), self._legs_of_step(c)

    def _narrow_cohorts(self) -> jax.Array:
        narrow = (
            abs(x[1] - x[0]) <= _NARROW * abs(jnp.broadcast_to(travel, x.shape)[0]) + rounding(x[0])
            for x, travel in zip(self._start.x, self._first_slopes, strict=False)
        )
        return functools.reduce(operator.and_, narrow)

    def _legs_of_step(self, c: Context) -> list[_Leg]:
        """The step before and after each individual's break, predicted from the first stage."""
        start, boundaries = self._start, self._motion.boundaries
        ahead = tuple(map(jnp.add, start.x, self._first_slopes))
        ends = zip(*(limited(ahead, limits) for limits in self._limits), strict=True)
        last_slopes = self._motion((*map(jnp.stack, ends), 0), c, boundaries.bounds)
        side = lambda k: [each[k] if jnp.ndim(each) else each for each in last_slopes]
        slopes = [halfway(list(self._first_slopes), side(0)), side(-1)]
        shares = [boundaries.time_inside(start.x, tuple(slopes[0][:-1]))]
        if boundaries.breaks:
            before = self._passage.when(tuple(slopes[0][:-1]), (0,) * len(start.x))
            shares = [smaller(before, shares[0]), larger(0, shares[0] - before)]
        legs, path = [], [*start.x, 0]
        for share, slope in zip(shares, slopes, strict=False):
            *x, hazard = advanced(path, slope, share / 2)
            legs.append(_Leg(share, tuple(x), start.numbers * jnp.exp(-hazard)))
            path = advanced(path, slope, share)
        return legs

    def sample(self, now: Cohorts, cut: Cut) -> Sample:
        """The weighted points that count at a stage.

        A narrow cohort crosses a break or a bound between two stages, which cannot tell when. At
        all stages of that step it counts by the midpoint rule for its time on each side.
        """
        if not self._locates_crossings:
            return cut.sample
        x, numbers = cut.sample
        piece, crosses = np.arange(len(numbers))[:, None, None], self._legs[0].share < 1
        numbers = jnp.where(self._narrow, 0, numbers)
        for k, (limits, leg) in enumerate(zip(self._limits, self._legs, strict=True)):
            there, alive = chosen(crosses, (leg.x, leg.numbers), (now.x, now.numbers))
            counted = limited(there, limits), leg.share * alive
            x, numbers = chosen(self._narrow & (piece == k), counted, (x, numbers))
        return x, numbers

    def slopes(self, now: Cohorts, c: Context) -> list[Path]:
        return [self._motion((*now.x, 0), c, limits) for limits in self._limits]

    def cut(self, now: Cohorts) -> Cut:
        return self._motion.boundaries.cut(now, self._speeds)

    def moved(self, stage: Stage, slopes: list[Path], latest: list[Path]) -> Cohorts:
        """The cohorts after moving on from `stage` by `slopes`. `latest` are that stage's own."""
        change = [stage.next * slope for slope in slopes[0]]
        if len(slopes) > 1:
            pairs = zip(self._first_slopes[:-1], latest[0], strict=False)
            slowing = tuple(jnp.where(stage.is_last, first - last, 0) for first, last in pairs)
            beyond = larger(0, stage.next - self._passage.when(slopes[0], slowing))
            change = [c + beyond * (b - a) for c, a, b in zip(change, *slopes, strict=True)]
        start, (*travel, hazard) = self._start, change
        if self._extra_hazard is not None:
            hazard = hazard + stage.next * self._extra_hazard
        if start.residues is None:
            x = tuple(map(jnp.add, start.x, travel))
            return start._replace(x=x, numbers=start.numbers * jnp.exp(-hazard))
        # A small loss is subtracted, with compensation. A large one is exact only as a product.
        few = hazard < _FEW_DEATHS
        numbers = start.numbers * jnp.where(few, 1, jnp.exp(-hazard))
        deaths = start.numbers * jnp.where(few, jnp.expm1(-hazard), 0)
        residues = start.residues[0], jnp.where(few, start.residues[1], 0)
        (x, numbers), left = compensated_sum((start.x, numbers), (tuple(travel), deaths), residues)
        return start._replace(x=x, numbers=numbers, residues=left)
