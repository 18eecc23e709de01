"""How individuals move through the stages of a step.

They carry their state and the hazard of death accumulated in the step, so numbers stay positive
whatever the mortality.
"""

from __future__ import annotations

import functools
import operator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.system import Sample
from spmjax._numerics.arrays import Array, larger, rounding, smaller
from spmjax._numerics.compensated import compensated_sum
from spmjax._numerics.runge_kutta import STAGE_TIMES, STAGE_WEIGHTS
from spmjax._numerics.selection import where
from spmjax._numerics.trees import advanced, halfway, tree_where
from spmjax._schemes.cohort.boundaries import Boundaries, Cut, Limits, limited
from spmjax._schemes.cohort.cohorts import Cohorts
from spmjax._schemes.cohort.infant_mortality import InfantMortality
from spmjax._schemes.cohort.slopes import may_be_infinite_at_birth

T = TypeVar("T")

# Nobody survives this hazard in a step; an infinite one would poison derivatives.
_GREATEST_HAZARD = 1e3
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


class _Leg(NamedTuple):
    """The share of a step that an individual spends on one side, and itself halfway through it."""

    share: jax.Array
    x: Coordinates
    numbers: jax.Array


class Motion:
    """One population in one step: any individual's path, and the cohorts that it began with.

    The cohorts' slopes have a leading axis, for the near and the far side of their next break.

    Attributes:
        start: The cohorts when the step began.
        infants: What integrates a hazard that may be infinite at birth, if there is one.
        cut: Cuts the cohorts at any stage.
    """

    def __init__(
        self, boundaries: Boundaries, cohorts: Cohorts, c: Context, dt: jax.Array, *, sharp: bool
    ) -> None:
        """`sharp` says whether the model can have sharp cohorts."""
        self.boundaries, self.dt, self.start = boundaries, dt, cohorts
        self.cut = boundaries.cutting(cohorts, c)
        self._limits = self._path_limits = boundaries.bounds
        self.infants: InfantMortality | None = None
        if may_be_infinite_at_birth(boundaries.system, boundaries.name):
            self.infants = InfantMortality(boundaries, self.slopes, c)
            self._missed_hazard = self.infants.correction(cohorts.x)
        self._legs: list[_Leg] = []
        if not (sharp or boundaries.with_breaks):
            return
        self._first_slopes = self.slopes(cohorts.x, c)
        if boundaries.with_breaks:
            passage = functools.partial(boundaries.passage, cohorts.x, self._first_slopes[:-1])
            self._passage = self._turn = passage(boundaries.with_breaks)
            # A step turns at one break only, which must not be one that leaves the path as it is.
            if boundaries.on_paths != boundaries.with_breaks:
                self._turn = passage(boundaries.on_paths)
            self._limits, self._path_limits = self._passage.limits, self._turn.limits
        narrow = (
            abs(x[1] - x[0]) <= _NARROW * abs(jnp.broadcast_to(travel, x.shape)[0]) + rounding(x[0])
            for x, travel in zip(cohorts.x, self._first_slopes, strict=False)
        )
        self._narrow, self._legs = functools.reduce(operator.and_, narrow), self._legs_of_step(c)

    def slopes(
        self, x: Coordinates, c: Context, limits: Limits | None = None, weight: Array | int = 1
    ) -> Path:
        """The change in a whole step at the rates at `x`, which are read within `limits`.

        The hazard is capped for a node of this `weight` in a quadrature over the step.
        """
        boundaries = self.boundaries
        if not boundaries.on_paths:
            limits = boundaries.bounds
        seen = limited(x, limits) if limits else boundaries.off_breaks(x)
        growth, loss = boundaries.system.growth(boundaries.name, seen, c), boundaries.loss(seen, c)
        if self.infants:  # An infinite hazard on a lower bound is left to them.
            on_bounds = (y == low for y, (low, _) in zip(seen, boundaries.bounds, strict=True))
            is_pole = functools.reduce(operator.or_, on_bounds) & jnp.isposinf(loss)
            loss = where(is_pole, 0, loss)
        hazard = smaller(_GREATEST_HAZARD / weight, self.dt * loss)
        return (*(self.dt * speed for speed in boundaries.onward(x, growth)), hazard)

    def on_both_sides(self, x: Coordinates, c: Context) -> Path:
        """The slopes of the cohorts, who are now at `x`."""
        return self.slopes(tuple(each[None] for each in x), c, self._path_limits)

    def _legs_of_step(self, c: Context) -> list[_Leg]:
        """The step before and after each individual's break, predicted from the first stage."""
        start, boundaries = self.start, self.boundaries
        ahead = boundaries.inside(tuple(map(jnp.add, start.x, self._first_slopes)))
        last_slopes = self.slopes(tuple(each[None] for each in ahead), c, self._limits)
        slopes = [halfway(self._first_slopes, _side(last_slopes, 0)), _side(last_slopes, -1)]
        shares = [boundaries.time_inside(start.x, slopes[0][:-1])]
        if boundaries.with_breaks:
            before = self._passage.when(slopes[0][:-1], (0,) * len(start.x))
            shares = [smaller(before, shares[0]), larger(0, shares[0] - before)]
        path: Path = (*start.x, 0)
        legs = []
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
        if not self._legs:
            return cut.sample
        x, numbers = cut.sample
        piece, crosses = np.arange(len(numbers))[:, None, None], self._legs[0].share < 1
        numbers = where(self._narrow, 0, numbers)
        for k, leg in enumerate(self._legs):
            there, alive = tree_where(crosses, (leg.x, leg.numbers), (now.x, now.numbers))
            counted = limited(there, _side(self._limits, k)), leg.share * alive
            x, numbers = tree_where(self._narrow & (piece == k), counted, (x, numbers))
        return x, numbers

    def change(self, stage: Stage, slopes: Path, latest: Path) -> Path:
        """From the start to the stage after `stage`, by `slopes`. `latest` are that stage's own."""
        near, far = _side(slopes, 0), _side(slopes, -1)
        change = [stage.next * slope for slope in near]
        if self.boundaries.on_paths:
            pairs = zip(self._first_slopes[:-1], _side(latest, 0), strict=False)
            slowing = tuple(where(stage.is_last, first - last, 0) for first, last in pairs)
            beyond = larger(0, stage.next - self._turn.when(near, slowing))
            change = [c + beyond * (b - a) for c, a, b in zip(change, near, far, strict=True)]
        if self.infants:
            change[-1] = change[-1] + stage.next * self._missed_hazard
        return tuple(change)

    def moved(self, change: Path, gained: jax.Array | None) -> Cohorts:
        """The cohorts after a `change`. `gained` came from other classes, counted before deaths."""
        start, (*travel, hazard) = self.start, change
        if start.residues is None:
            x = tuple(map(jnp.add, start.x, travel))
            numbers = start.numbers if gained is None else start.numbers + gained
            return start._replace(x=x, numbers=numbers * jnp.exp(-hazard))
        # A small loss is subtracted, with compensation. A large one is exact only as a product.
        few = hazard < _FEW_DEATHS
        numbers = start.numbers * where(few, 1, jnp.exp(-hazard))
        deaths = start.numbers * where(few, jnp.expm1(-hazard), 0)
        if gained is not None:
            deaths += gained * jnp.exp(-hazard)
        residues = start.residues[0], where(few, start.residues[1], 0)
        (x, numbers), left = compensated_sum((start.x, numbers), (tuple(travel), deaths), residues)
        return start._replace(x=x, numbers=numbers, residues=left)


def _side(tree: T, side: int) -> T:
    """What holds on one side of the break. A single number holds on both."""
    return jax.tree.map(lambda values: values[side] if jnp.ndim(values) else values, tree)
