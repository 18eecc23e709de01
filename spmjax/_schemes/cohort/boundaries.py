"""Bounds and breaks: the places where rates jump as cohorts pass.

Integrals split a cohort that lies across one, and an individual who crosses one within a step
lives by each side's rates for its share of the step. Results are therefore continuous in the
parameters, and their derivatives account for the crossing.
"""

from __future__ import annotations

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool

from spmjax._language.context import Context
from spmjax._language.discontinuities.breaks import all_breaks
from spmjax._language.evaluation import Coordinates
from spmjax._language.system import Sample, System
from spmjax._numerics.arrays import beside, clipped, larger, rounding, smaller
from spmjax._numerics.division import quotient
from spmjax._numerics.kernels import anywhere, needed
from spmjax._numerics.quadrature import gauss_legendre
from spmjax._numerics.trees import chosen
from spmjax._schemes.cohort.cohorts import (
    Cohorts,
    LinearDensity,
    Pairs,
    PerCohort,
    is_sharp,
    label_at,
)
from spmjax._schemes.cohort.slopes import SafeSlopes

# The ratio of growth on the two sides of a break is capped here, since growth may stop.
_STRETCH = 50.0
# Breaks are looked for this many steps ahead, since an individual may speed up.
_LOOKAHEAD = 2.0
# Each break adds a piece to every cohort. More than the first number on an axis therefore form a
# sorted table, and a cohort is cut only at the second number of them that are nearest.
_MOST_SINGLE, _NEAREST = 6, 4
# `_kink` is a first-order correction. Capped at this share, it leaves the density positive.
_MOST_KINK = 0.4
_GAUSS = gauss_legendre(2)[0][None, :, None] - 0.5

# For each axis, the least and the greatest state at which rates may be read.
Limits = list[tuple[Any, Any]]
# Two values for each cohort: the ends of a range, or a line as its middle and slope.
_Two = tuple[PerCohort, PerCohort]


class Cut(NamedTuple):
    """Cohorts as they count towards integrals.

    Attributes:
        sample: Weighted points, none on the wrong side of a break or beyond a bound.
        labels: The range of each cohort's label that is within the bounds.
        outside: The number in each cohort that has left.
        split: Whether the cohort lies across a bound or a break.
    """

    sample: Sample
    labels: _Two
    outside: PerCohort
    split: Bool[jax.Array, " cohorts"]


class Speeds(NamedTuple):
    """Growth where cohorts are cut. Each of `breaks` is an axis and a point, or one per cohort.

    `loss_jumps` are by how much the rate of death and removal is higher above each than below.
    """

    at_exits: list[PerCohort]
    beside_breaks: list[list[PerCohort]]
    breaks: list[tuple[int, jax.Array]]
    loss_jumps: list[PerCohort]


class Passage(NamedTuple):
    """For each individual, the break that it may meet in one step.

    Attributes:
        before: For each axis, the limits on its state until then.
        after: The same from then on.
        gap: The distance to the break.
        heading: For each axis, 1 or -1 if the break lies that way along it, and otherwise 0.
    """

    before: Limits
    after: Limits
    gap: Pairs
    heading: list[Pairs]

    def when(self, travel: Coordinates, slowing: Coordinates) -> jax.Array:
        """The share of the step that passes before the break; 1 if it is not reached.

        `travel` is the movement in a whole step at the near side's rates, and `slowing` the fall in
        its pace from start to end. The share reaches 1 just as `travel` reaches the break. If it
        did not, the error would be a sawtooth in the parameters, which biases derivatives.
        """
        toward = lambda moves: sum(a * b for a, b in zip(self.heading, moves, strict=False))
        pace = toward(travel)
        reached = self.gap < pace
        pace = jnp.where(reached, pace, 1)
        early = larger(pace / 2, pace + (1 - quotient(self.gap, pace)) * toward(slowing) / 2)
        return jnp.where(reached, smaller(1, quotient(self.gap, early)), 1)


class Boundaries:
    """The bounds and breaks of one population; with `pulses`, also the breaks of its pulses.

    Attributes:
        evaluate: `evaluate(function, x)` is `function(x)`, with derivatives that stay finite on
            the bounds.
    """

    def __init__(self, system: System, name: str, *, pulses: bool = False) -> None:
        self._system, self._name, self.evaluate = system, name, SafeSlopes(system, name)
        axes = system.model.populations[name].axes
        self.bounds: Limits = [
            (system.dtype.type(a), system.dtype.type(b)) for a, b in axes.values()
        ]
        self._exits = [
            (axis, bound, outward)
            for axis, span in enumerate(self.bounds)
            for bound, outward in zip(span, (-1, 1), strict=True)
            if math.isfinite(bound)
        ]
        self.breaks: list[tuple[int, jax.Array]] = []
        for index, axis in enumerate(axes):
            found = all_breaks(system, name, axis, pulses=pulses)
            if len(found) > _MOST_SINGLE:
                found = [jnp.sort(jnp.array(found, system.dtype))]
            arrays = (jnp.asarray(each, system.dtype) for each in found)
            self.breaks += [(index, jnp.clip(each, *self.bounds[index])) for each in arrays]

    @property
    def has_table(self) -> bool:
        return any(points.ndim for _, points in self.breaks)

    def _near(self, x: Coordinates, count: int = 2) -> list[tuple[int, jax.Array]]:
        """Each single break, and of a sorted table of them the `count` around each `x`."""
        near = []
        for axis, points in self.breaks:
            if not points.ndim:
                near.append((axis, points))
                continue
            above = jnp.searchsorted(points, x[axis], "right", method="scan_unrolled")
            first = jnp.clip(above - count // 2, 0, len(points) - count)
            near += [(axis, points[first + k]) for k in range(count)]
        return near

    def inside(self, x: Coordinates) -> Coordinates:
        return limited(x, self.bounds)

    def sharpened(self, cohorts: Cohorts, sample: Sample) -> Sample:
        """`sample`, with a sharp cohort that is on a break, to within rounding, exactly there.

        A rate then tells `>` from `>=` as it is written, which matters for whole ages.
        """
        exact = list(self.inside(cohorts.x))
        for axis, point in self._near(cohorts.x):
            gap = jax.lax.stop_gradient(point - exact[axis])
            exact[axis] += jnp.where(jnp.abs(gap) <= rounding(point), gap, 0)
        return chosen(is_sharp(cohorts), tuple(exact), sample[0]), sample[1]

    def time_inside(self, x: Coordinates, travel: Coordinates) -> jax.Array:
        """The share of a step that passes before an individual leaves through a bound."""
        share = jnp.ones((), self._system.dtype)
        for axis, bound, outward in self._exits:
            gap, pace = outward * (bound - x[axis]), larger(outward * travel[axis], 0)
            gap += _margin(bound)
            leaving = larger(0, quotient(jnp.where(gap < pace, gap, 0), pace))
            share = smaller(share, jnp.where((gap < pace) | (gap < 0), leaving, 1))
        return share

    def onward(self, x: Coordinates, growth: Coordinates) -> Coordinates:
        """`growth`, except that whoever has left never comes back."""
        speeds = list(growth)
        for axis, bound, outward in self._exits:
            returning = (outward * (x[axis] - bound) > 0) & (outward * speeds[axis] < 0)
            speeds[axis] = jnp.where(returning, 0, speeds[axis])
        return tuple(speeds)

    def speeds(self, cohorts: Cohorts, c: Context) -> Speeds:
        """Growth at each exit, and just below and above each break that the cohorts may meet."""
        x = self.inside(tuple(each[0] for each in cohorts.x))

        there = lambda axis, point: (*x[:axis], jnp.asarray(point), *x[axis + 1 :])
        finite = jnp.finfo(self._system.dtype).max ** 0.5

        def growth(axis: int, point: ArrayLike) -> jax.Array:
            speed = lambda y: self._system.growth(self._name, y, c)[axis]
            return jnp.asarray(self.evaluate(speed, there(axis, point)))

        def loss(axis: int, point: ArrayLike) -> jax.Array:
            return smaller(finite, self.evaluate(lambda y: self.loss(y, c), there(axis, point)))

        exits = [jax.lax.stop_gradient(growth(axis, bound)) for axis, bound, _ in self._exits]
        near = self._near(tuple((each[0] + each[1]) / 2 for each in cohorts.x), _NEAREST)
        speeds = [[growth(k, beside(b, side)) for side in (-1, 1)] for k, b in near]
        jumps = [loss(k, beside(b, 1)) - loss(k, beside(b, -1)) for k, b in near]
        return Speeds(exits, speeds, near, jumps)

    def loss(self, x: Coordinates, c: Context) -> jax.Array:
        """The rate of death and removal."""
        system, name = self._system, self._name
        removals = (system.rate(f, x, c) for f in system.flows_from(name) if not f.landing)
        return sum(removals, system.mortality(name, x, c))

    def cut(self, cohorts: Cohorts, speeds: Speeds) -> Cut:
        """Splits the cohorts that lie across a break, and trims those that are leaving."""
        spread = LinearDensity(cohorts.numbers)
        lines = [spread.line(each) for each in cohorts.x]
        # A sharp cohort that is on a bound, to within rounding, has not left yet.
        crossings = [
            label_at(*lines[axis], bound + outward * _margin(bound))
            for axis, bound, outward in self._exits
        ]
        reached = [
            (outward * speed > 0)
            | (outward * (cohorts.x[axis][0] - bound) > 0)
            | (outward * (cohorts.x[axis][1] - bound) > 0)
            for (axis, bound, outward), speed in zip(self._exits, speeds.at_exits, strict=True)
        ]
        low, high = -jnp.ones_like(spread.sizes), jnp.ones_like(spread.sizes)
        for (axis, _, outward), label, open_ in zip(self._exits, crossings, reached, strict=True):
            ends_high = (lines[axis][1] >= 0) == (outward > 0)
            high = jnp.where(open_ & ends_high, smaller(label, high), high)
            low = jnp.where(open_ & ~ends_high, larger(label, low), low)
        distances = [
            _distance(spread, cohorts.x[axis] - point, *speed)
            for (axis, point), speed in zip(speeds.breaks, speeds.beside_breaks, strict=True)
        ]
        sides = [(label_at(*d.line), jnp.where(d.line[1] < 0, -1, 1)) for d in distances]
        touched = [high - low < 2, *(jnp.abs(label) < 1 for label, _ in sides)]
        # The branch also makes XLA store what is above, instead of computing it for each point.
        return jax.lax.cond(
            needed(anywhere(functools.reduce(operator.or_, touched), low)),
            lambda: self._pieces(
                cohorts, spread, lines, (low, larger(low, high)), sides, distances, speeds
            ),
            lambda: self.whole(cohorts),
        )

    def _pieces(
        self,
        cohorts: Cohorts,
        spread: LinearDensity,
        lines: list[_Two],
        within: _Two,
        sides: list[_Two],
        distances: list[_Distance],
        speeds: Speeds,
    ) -> Cut:
        """Two Gauss points between each pair of crossings, with shape (pieces, 2, cohorts)."""
        low, high = within
        trimmed = high - low < 2
        split, knots = trimmed, [low, high]
        for label, _ in sides:
            split, knots = split | (jnp.abs(label) < 1), _inserted(knots, label)
        piece = np.arange(len(knots) - 1)[:, None, None]
        starts, stops = (_picked(piece, each) for each in (knots[:-1], knots[1:]))
        labels = (starts + stops) / 2 + (stops - starts) * _GAUSS.astype(low.dtype)
        # A whole cohort keeps its own two individuals, whose moments are exact.
        numbers = jnp.where(split, spread.sizes / 2 * (1 + spread.tilt * labels), cohorts.numbers)
        points = [
            jnp.where(split, middle + slope * labels, each)
            for each, (middle, slope) in zip(cohorts.x, lines, strict=True)
        ]
        for (axis, point), (label, heading) in zip(speeds.breaks, sides, strict=True):
            above = heading * (starts + stops - 2 * label) > 0
            lifted, lowered = larger(beside(point, 1), points[axis]), beside(point, -1)
            points[axis] = jnp.where(above, lifted, smaller(lowered, points[axis]))
        numbers *= (stops - starts) / 2
        if distances:
            each_break = zip(distances, speeds.loss_jumps, speeds.beside_breaks, strict=True)
            dead = sum(_kink(spread, labels, d, jump, below) for d, jump, (below, _) in each_break)
            dead = jnp.where(split, clipped(dead, -_MOST_KINK, _MOST_KINK), 0)
            # The cohort keeps its number, so that every balance still holds.
            dead -= quotient((numbers * dead).sum((0, 1)), numbers.sum((0, 1)))
            numbers *= 1 - dead
        sample = self.inside(tuple(points)), numbers
        outside = jnp.where(trimmed, spread.sizes - spread.between(low, high), 0)
        return Cut(sample, (low, high), outside, split)

    def whole(self, cohorts: Cohorts) -> Cut:
        """The cut of cohorts that lie across nothing."""
        cuts = sum(_NEAREST if points.ndim else 1 for _, points in self.breaks)
        piece = np.arange(cuts + 1)[:, None, None]
        numbers = jnp.where(piece == 0, cohorts.numbers, 0)
        own = limited(cohorts.x, self.on_own_side(cohorts.x))
        points = tuple(jnp.broadcast_to(x, numbers.shape) for x in own)
        none = jnp.zeros_like(cohorts.duration)
        return Cut((points, numbers), (none - 1, none + 1), none, none > 0)

    def on_own_side(self, x: Coordinates) -> Limits:
        """For each axis, the limits of the stretch between breaks that each individual is on."""
        limits = list(self.bounds)
        for axis, point in self._near(x):
            (low, high), above = limits[axis], x[axis] >= point
            limits[axis] = (
                jnp.where(above, larger(low, beside(point, 1)), low),
                jnp.where(above, high, smaller(high, beside(point, -1))),
            )
        return limits

    def passage(self, x: Coordinates, travel: Coordinates) -> Passage:
        """The first break ahead of each individual who starts out moving by `travel` a step."""
        before, none = self.on_own_side(x), jnp.zeros_like(x[0])
        found, soonest = (before, none, [none] * len(x)), none + _LOOKAHEAD
        for axis, point in self._near(x):
            rising = x[axis] < point
            sign = jnp.where(rising, 1, -1).astype(none.dtype)
            gap, pace = sign * (point - x[axis]), sign * travel[axis]
            sooner = gap < soonest * pace
            soonest = jnp.where(sooner, gap / jnp.where(sooner, pace, 1), soonest)
            (low, high), beyond = self.bounds[axis], list(before)
            beyond[axis] = (
                jnp.where(rising, beside(point, 1), low),
                jnp.where(rising, high, beside(point, -1)),
            )
            heading = [sign if k == axis else none for k in range(len(x))]
            found = chosen(sooner, (beyond, gap, heading), found)
        return Passage(before, *found)

    def separates(self, lowest: list[jax.Array], highest: list[jax.Array]) -> jax.Array | bool:
        """Whether a break lies within the given ranges."""
        near = self._near(tuple(lowest))
        between = ((lowest[k] < point) & (point <= highest[k]) for k, point in near)
        return functools.reduce(operator.or_, between, False)


def limited(x: Coordinates, limits: Limits) -> Coordinates:
    return tuple(clipped(each, *span) for each, span in zip(x, limits, strict=True))


def _margin(bound: np.floating) -> np.floating:
    """How far beyond a bound rounding may put somebody who is on it."""
    info = np.finfo(bound.dtype)
    return 16 * info.eps * abs(bound) + info.tiny


class _Distance(NamedTuple):
    """How far a cohort is above a break: as a line in its label, and at its two individuals."""

    line: _Two
    nodes: jax.Array


def _distance(
    spread: LinearDensity, offsets: jax.Array, below: jax.Array, above: jax.Array
) -> _Distance:
    """The distance that a cohort would be past a break if its speed had not changed there.

    In that measure the cohort is still a line, although its states have a kink.
    """
    stretch = jnp.where(above == below, 1, jnp.abs(quotient(below, above)))
    stretch = jnp.where((above == 0) & (below != 0), _STRETCH, stretch)
    stretch = clipped(stretch, 1 / _STRETCH, _STRETCH)
    past = offsets >= 0
    nodes = jnp.where(past, offsets * stretch, offsets)
    middle, slope = spread.line(nodes)
    # Those who have come to rest against the break are all on their own side of it.
    resting = (past[0] == past[1]) & (jnp.where(past[0], above, below) == 0) & (above != below)
    return _Distance((middle, jnp.where(resting, 0, slope)), nodes)


def _kink(
    spread: LinearDensity, labels: jax.Array, distance: _Distance, jump: jax.Array, speed: jax.Array
) -> jax.Array:
    """The relative correction to a cohort's linear density where mortality jumps within it.

    Those past the break have met the higher mortality for a time in proportion to their distance.
    The two individuals know nothing of that until one of them has passed the break too.
    """
    (middle, slope), limit = distance.line, 2 * _MOST_KINK * jnp.abs(speed)
    hazard = quotient(clipped(jump * jnp.abs(slope), -limit, limit), speed)
    mean, rise = spread.line(larger(0, distance.nodes))
    excess = larger(0, middle + slope * labels) - (mean + rise * labels)
    return hazard * quotient(excess, jnp.abs(slope))


def _picked(index: np.ndarray, options: list[jax.Array]) -> jax.Array:
    picked = options[0][None, None]
    for k, option in enumerate(options[1:], 1):
        picked = jnp.where(index == k, option, picked)
    return picked


def _inserted(knots: list[jax.Array], label: jax.Array) -> list[jax.Array]:
    """Sorted `knots` with one more, which is kept between the outer ones."""
    middles = [clipped(label, a, b) for a, b in zip(knots, knots[1:], strict=False)]
    return [knots[0], *middles, knots[-1]]
