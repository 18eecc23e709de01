"""Bounds and breaks: the places where rates jump as cohorts pass.

Integrals split a cohort that lies across one, and an individual who crosses one within a step
lives by each side's rates for its share of the step. Results are therefore continuous in the
parameters, and their derivatives account for the crossing.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from spmjax._language.context import Context
from spmjax._language.discontinuities.breaks import breaks_with_switches, class_breaks, may_break
from spmjax._language.discontinuities.model_graph import axis_label, model_graph
from spmjax._language.evaluation import Coordinates
from spmjax._language.system import Sample, System
from spmjax._numerics.arrays import Array, along, beside, clipped, larger, rounding, smaller
from spmjax._numerics.division import quotient
from spmjax._numerics.kernels import anywhere, needed, recomputed
from spmjax._numerics.quadrature import gauss_legendre
from spmjax._numerics.selection import where
from spmjax._numerics.trees import tree_where
from spmjax._schemes.axis_limits import AxisLimits
from spmjax._schemes.cohort.classes import mixed_axes, named_axes, own_classes
from spmjax._schemes.cohort.cohorts import (
    Cohorts,
    LinearDensity,
    Pairs,
    PerCohort,
    is_sharp,
    label_at,
)

# The ratio of growth on the two sides of a break is capped here, since growth may stop.
_STRETCH = 50.0
# Breaks are looked for this many steps ahead, since an individual may speed up.
_LOOKAHEAD = 2.0
# Each break adds a piece to every cohort. More than the first number on an axis therefore form a
# sorted table, and a cohort is cut only at the second number of them that are nearest.
_MOST_SINGLE, _NEAREST = 6, 4
_GAUSS = gauss_legendre(2)[0][None, :, None] - 0.5
_SIDES = np.array([-1, 1])[:, None, None]

# For each axis, the least and the greatest state at which rates may be read.
Limits = list[tuple[Array, Array]]
# Some axes by position, each with its breaks.
Axes = dict[int, AxisLimits]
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


class Passage(NamedTuple):
    """For each individual, the break that it may meet in one step.

    Attributes:
        limits: For each axis, the limits on its state until then and from then on, stacked.
        gap: The distance to the break.
        heading: For each axis, 1 or -1 if the break lies that way along it, and otherwise 0.
    """

    limits: Limits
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
        pace = where(reached, pace, 1)
        early = larger(pace / 2, pace + (1 - quotient(self.gap, pace)) * toward(slowing) / 2)
        return where(reached, smaller(1, quotient(self.gap, early)), 1)


class Boundaries:
    """The bounds and breaks of one population; with `pulses`, also the breaks of its pulses.

    Attributes:
        with_breaks: The axes that have breaks, by position.
        on_paths: The same, with only the breaks at which growth, mortality or removal may change
            form. The others, as where fecundity starts, matter to integrals alone.
        loss_breaks: Whether mortality or removal may change form at some break.
        mixed: The discrete axes whose classes keep their cohorts at the same states.
    """

    def __init__(self, system: System, name: str, *, pulses: bool = False) -> None:
        self.system, self.name, graph = system, name, model_graph(system.model, system.params)
        self.bounds: Limits = []
        self.with_breaks: Axes = {}
        self.on_paths: Axes = {}
        self.loss_breaks = False
        self.mixed, population = mixed_axes(system.model, name), system.model.populations[name]
        own = functools.partial(own_classes, named_axes(population))
        for k, axis in enumerate(population.continuous):
            breaks, label = breaks_with_switches(system, name, axis, pulses), axis_label(name, axis)
            breaks += class_breaks(system, name, axis, pulses)
            felt = may_break([*graph.growth[name], *graph.losses[name]], label, breaks)
            self.loss_breaks |= any(may_break(graph.losses[name], label, breaks))
            # Of breaks that coincide the first is taken for the cause, so those on paths lead.
            points = [breaks[j].point for j in np.argsort(np.logical_not(felt), kind="stable")]
            limits = functools.partial(AxisLimits, system, name, axis, _MOST_SINGLE)
            whole = limits(points).of_classes(own)
            self.bounds.append((whole.lower, whole.upper))
            if breaks:
                self.with_breaks[k] = whole
            if any(felt):
                some = whole if all(felt) else limits(points[: sum(felt)]).of_classes(own)
                self.on_paths[k] = some
        # By axis, its finite bounds and the direction that leads out through each.
        self._exits = {
            k: (np.array(span)[finite], np.array([-1, 1], system.dtype)[finite])
            for k, span in enumerate(self.bounds)
            if (finite := np.isfinite(span)).any()
        }

    def _rows(self, ndim: int) -> list[tuple[int, Array, Array]]:
        """The exits of each axis, along a dimension that comes before `ndim` others."""
        column = functools.partial(along, axis=0, ndim=ndim + 1)
        return [(k, column(ends[0]), column(ends[1])) for k, ends in self._exits.items()]

    def inside(self, x: Coordinates) -> Coordinates:
        return limited(x, self.bounds)

    def sharpened(self, cohorts: Cohorts, cut: Cut) -> Sample:
        """The cut's sample, with a sharp cohort that is within rounding of a break exactly on it.

        A rate then tells `>` from `>=` as it is written, which matters for whole ages.
        """
        exact = list(self.inside(cohorts.x))
        for k, axis in self.with_breaks.items():
            for point in axis.near(cohorts.x[k], 2):
                gap = jax.lax.stop_gradient(point - exact[k])
                exact[k] += where(jnp.abs(gap) <= rounding(point), gap, 0)
        return tree_where(is_sharp(cohorts), tuple(exact), cut.sample[0]), cut.sample[1]

    def time_inside(self, x: Coordinates, travel: Coordinates) -> jax.Array:
        """The share of a step that passes before an individual leaves through a bound."""
        share = jnp.ones((), self.system.dtype)
        for k, bounds, outward in self._rows(x[0].ndim):
            gap, pace = (
                outward * (bounds - x[k][None]),
                larger(outward * jnp.broadcast_to(travel[k], x[k].shape)[None], 0),
            )
            gap += _margin(bounds)
            leaving = larger(0, quotient(where(gap < pace, gap, 0), pace))
            shares = where((gap < pace) | (gap < 0), leaving, 1)
            share = functools.reduce(smaller, jnp.unstack(shares), share)
        return share

    def onward(self, x: Coordinates, growth: Coordinates) -> Coordinates:
        """`growth`, except that whoever has left never comes back."""
        speeds = list(growth)
        for k in self._exits:
            (lower, upper), speed = self.bounds[k], speeds[k]
            returning = ((x[k] < lower) & (speed > 0)) | ((x[k] > upper) & (speed < 0))
            speeds[k] = where(returning, 0, speed)
        return tuple(speeds)

    def loss(self, x: Coordinates, c: Context) -> jax.Array:
        """The rate of death and removal."""
        return functools.reduce(operator.add, self.system.losses(self.name, x, c))

    def cutting(self, start: Cohorts, c: Context) -> Callable[[Cohorts], Cut]:
        """A function that splits cohorts that lie across a break, and trims those that are leaving.

        The rates on the bounds and beside the breaks are read once, for the cohorts at the `start`.
        """
        x, are_open = self.inside(tuple(each[:1] for each in start.x)), {}
        for k, bounds, outward in self._rows(1):
            growth = self.system.growth(self.name, (*x[:k], jnp.asarray(bounds), *x[k + 1 :]), c)
            are_open[k] = outward * growth[k] > 0
        breaks = [_Breaks(self, k, start, c) for k in self.with_breaks]

        def cut(cohorts: Cohorts) -> Cut:
            spread = LinearDensity(cohorts.numbers)
            low, high = -jnp.ones_like(spread.sizes), jnp.ones_like(spread.sizes)
            for k, bounds, outward in self._rows(1):
                middle, slope = spread.line(cohorts.x[k])
                # A sharp cohort that is on a bound, to within rounding, has not left yet.
                labels = label_at(middle[None], slope[None], bounds + outward * _margin(bounds))
                beyond = [outward * (each[None] - bounds) > 0 for each in cohorts.x[k]]
                reached = are_open[k] | beyond[0] | beyond[1]
                ends_high = (slope[None] >= 0) == (outward > 0)
                rows = map(jnp.unstack, (labels, reached & ends_high, reached & ~ends_high))
                for label, cuts_high, cuts_low in zip(*rows, strict=True):
                    high = where(cuts_high & (label < high), label, high)
                    low = where(cuts_low & (label > low), label, low)
            # A jump in mortality leaves a kink in the density. What is linear is the density that
            # the cohort would have without that jump.
            distances, smooth = [each.distances(cohorts.x) for each in breaks], spread
            if self.loss_breaks:
                hazard = sum(each.hazard(each.nodes) for each in distances)
                smooth = LinearDensity(cohorts.numbers * jnp.exp(hazard))
            crossings = [each.crossing(smooth) for each in distances]
            high = larger(low, high)
            inside = (row for each in crossings for row in jnp.abs(each.labels) < 1)
            split = functools.reduce(operator.or_, inside, high - low < 2)
            kept = spread.between(low, high)
            pieces = lambda: self._pieces(cohorts, smooth, (low, high), kept, split, crossings)
            whole = lambda: self.whole(cohorts).sample
            # The branch also makes XLA store what is above, instead of computing it for each point.
            # Reverse mode would store all that is within it, unless that is `recomputed`.
            is_needed = needed(anywhere(split, low))
            sample = jax.lax.cond(is_needed, recomputed(pieces), recomputed(whole))
            outside = where(high - low < 2, spread.sizes - kept, 0)
            return Cut(sample, (low, high), outside, split)

        return cut

    def _pieces(
        self,
        cohorts: Cohorts,
        spread: LinearDensity,
        within: _Two,
        kept: PerCohort,
        split: jax.Array,
        crossings: list[_Crossing],
    ) -> Sample:
        """Two Gauss points between each pair of crossings, with shape (pieces, 2, cohorts).

        `kept` individuals of each cohort have labels `within` the bounds.
        """
        (low, high), lines = within, map(spread.line, cohorts.x)
        knots = [low, high]
        for label in (row for each in crossings for row in each.labels):
            knots = [low, *(clipped(label, a, b) for a, b in itertools.pairwise(knots)), high]
        piece = np.arange(len(knots) - 1)[:, None, None]
        starts, stops = (_picked(piece, each) for each in (knots[:-1], knots[1:]))
        labels = (starts + stops) / 2 + (stops - starts) * _GAUSS.astype(low.dtype)
        # A whole cohort keeps its own two individuals, whose moments are exact.
        numbers = where(split, spread.sizes / 2 * (1 + spread.tilt * labels), cohorts.numbers)
        points = [
            where(split, middle + slope * labels, each)
            for each, (middle, slope) in zip(cohorts.x, lines, strict=True)
        ]
        for each in crossings:
            breaks = each.distances.breaks
            k, signs = breaks.axis, where(each.slope < 0, -1, 1)
            rows = zip(each.labels, signs, *breaks.beside, strict=True)
            for label, sign, under, over in rows:
                above = sign * (starts + stops - 2 * label) > 0
                points[k] = where(above, larger(over, points[k]), smaller(under, points[k]))
        numbers *= (stops - starts) / 2
        if self.loss_breaks:
            hazard = sum(
                each.distances.hazard(each.middle + each.slope * labels[..., None, :])
                for each in crossings
            )
            numbers *= jnp.exp(where(split, -hazard, 0))
            # The cohort keeps its number, so that every balance still holds. That number's own
            # derivative jumps as each of the two individuals passes, and so is of first order only.
            counted = jax.lax.stop_gradient(numbers.sum((0, 1)))
            rescaled = split & (counted != 0)
            numbers *= where(rescaled, quotient(jax.lax.stop_gradient(kept), counted), 1)
        return self.inside(tuple(points)), numbers

    def whole(self, cohorts: Cohorts) -> Cut:
        """The cut of cohorts that lie across nothing."""
        cuts = sum(_NEAREST if a.is_sorted else len(a.breaks) for a in self.with_breaks.values())
        piece = np.arange(cuts + 1)[:, None, None]
        numbers = where(piece == 0, cohorts.numbers, 0)
        points = tuple(jnp.broadcast_to(x, numbers.shape) for x in self.off_breaks(cohorts.x))
        none = jnp.zeros_like(cohorts.duration)
        return Cut((points, numbers), (none - 1, none + 1), none, none > 0)

    def off_breaks(self, x: Coordinates) -> Coordinates:
        """`x` within the bounds, and just clear of any break that it is within rounding of."""
        clear = list(x)
        for k, axis in self.with_breaks.items():
            for point in axis.near(x[k], 2):
                over, under = (
                    larger(beside(point, 1), clear[k]),
                    smaller(beside(point, -1), clear[k]),
                )
                clear[k] = where(point <= x[k], over, under)
        return self.inside(tuple(clear))

    def on_own_side(self, x: Coordinates, axes: Axes) -> Limits:
        """For each axis, the limits of the stretch between breaks that each individual is on."""
        limits = list(self.bounds)
        for k, axis in axes.items():
            low, high = axis.around(x[k], bounds=False)
            limits[k] = larger(axis.lower, beside(low, 1)), smaller(axis.upper, beside(high, -1))
        return limits

    def passage(self, x: Coordinates, travel: Coordinates, axes: Axes) -> Passage:
        """The first break ahead of each individual who starts out moving by `travel` a step."""
        before, none = self.on_own_side(x, axes), jnp.zeros_like(x[0])
        found, soonest = Passage(before, none, [none] * len(x)), none + _LOOKAHEAD
        for k, axis in axes.items():
            (low, high), rising = axis.around(x[k], bounds=False), travel[k] > 0
            point, sign = where(rising, high, low), where(rising, 1, -1).astype(none.dtype)
            gap, pace = sign * (point - x[k]), sign * travel[k]
            sooner = gap < soonest * pace
            soonest = where(sooner, gap / where(sooner, pace, 1), soonest)
            after, past = list(before), beside(point, sign)
            after[k] = where(rising, past, axis.lower), where(rising, axis.upper, past)
            limits = tree_where(sooner & (_SIDES > 0), after, found.limits)
            heading = [sign if j == k else none for j in range(len(x))]
            found = Passage(limits, *tree_where(sooner, (gap, heading), found[1:]))
        return found

    def separates(self, lowest: list[jax.Array], highest: list[jax.Array]) -> jax.Array | bool:
        """Whether a break lies within the given ranges."""
        axes = self.with_breaks.items()
        between = (axis.around(lowest[k], bounds=False)[1] <= highest[k] for k, axis in axes)
        return functools.reduce(operator.or_, between, False)


def limited(x: Coordinates, limits: Limits) -> Coordinates:
    return tuple(clipped(each, *span) for each, span in zip(x, limits, strict=True))


def _margin(bound: Array) -> Array:
    """How far beyond a bound rounding may put somebody who is on it."""
    info = np.finfo(bound.dtype)
    return 16 * info.eps * abs(bound) + info.tiny


class _Breaks:
    """The breaks of one axis that each cohort may lie across, with shape (breaks, cohorts).

    Attributes:
        beside: The states just below and just above them, along a leading axis.
        speeds: Growth there.
        loss_jumps: By how much the rate of death and removal is higher above than below.
    """

    def __init__(self, boundaries: Boundaries, axis: int, cohorts: Cohorts, c: Context) -> None:
        system, pairs, self.axis = boundaries.system, cohorts.x[axis], axis
        self._points = boundaries.with_breaks[axis].near((pairs[0] + pairs[1]) / 2, _NEAREST)
        self.beside = beside(self._points, _SIDES.astype(system.dtype))
        self._bends = bool(boundaries.on_paths)
        if not self._bends:
            return
        x = boundaries.inside(tuple(each[None, :1] for each in cohorts.x))
        x = (*x[:axis], self.beside, *x[axis + 1 :])
        none = np.zeros(self.beside.shape, system.dtype)
        self.speeds = none + system.growth(boundaries.name, x, c)[axis]
        loss = none + smaller(jnp.finfo(system.dtype).max ** 0.5, boundaries.loss(x, c))
        # Breaks that coincide all see the same jump, which must count once.
        (under, over), earlier = self.beside[:, :, None], np.tri(len(loss[0]), k=-1, dtype=bool)
        repeats = earlier[..., None] & (under < self._points[None]) & (self._points[None] < over)
        self.loss_jumps = where(repeats.any(1), 0, loss[1] - loss[0])

    def distances(self, x: Coordinates) -> _Distances:
        """Those of the cohorts at `x`."""
        offsets = x[self.axis][:, None] - self._points
        if not self._bends:
            return _Distances(self, offsets, jnp.zeros(()), jnp.asarray(False))
        below, above = self.speeds
        stretch = where(above == below, 1, jnp.abs(quotient(below, above)))
        stretch = where((above == 0) & (below != 0), _STRETCH, stretch)
        past = offsets >= 0
        nodes = where(past, offsets * clipped(stretch, 1 / _STRETCH, _STRETCH), offsets)
        resting = (past[0] == past[1]) & (where(past[0], above, below) == 0) & (above != below)
        gap, speed = jnp.abs(nodes[1] - nodes[0]), jnp.abs(below)
        near = smaller(*jnp.abs(nodes)) < gap
        # Growth may stop, so the hazard between the two individuals is capped at 1.
        between = quotient(clipped(self.loss_jumps * gap, -speed, speed), below)
        return _Distances(self, nodes, where(near, quotient(between, gap), 0), resting)


class _Distances(NamedTuple):
    """How far cohorts would be past each break if their speed had not changed there.

    In that measure a cohort is still a line in its label, although its states have a kink.

    Attributes:
        nodes: The distances of the two individuals.
        decay: The extra hazard for each unit of distance that one has gone since the break.
        resting: Whether the cohort has come to rest against the break, all on its own side.
    """

    breaks: _Breaks
    nodes: Float[jax.Array, "2 breaks cohorts"]
    decay: Float[jax.Array, "breaks cohorts"]
    resting: Bool[jax.Array, "breaks cohorts"]

    def hazard(self, at: Float[jax.Array, "*points breaks cohorts"]) -> jax.Array:
        """What the jumps in mortality have added to the hazard of those at these distances."""
        return jnp.sum(self.decay * larger(0, where(self.breaks.speeds[0] < 0, -at, at)), -2)

    def crossing(self, spread: LinearDensity) -> _Crossing:
        middle, slope = spread.line(self.nodes)
        slope = where(self.resting, 0, slope)
        return _Crossing(self, middle, slope, label_at(middle, slope))


class _Crossing(NamedTuple):
    """The distance within each cohort, which is `middle + slope * u` and zero at `labels`."""

    distances: _Distances
    middle: Float[jax.Array, "breaks cohorts"]
    slope: Float[jax.Array, "breaks cohorts"]
    labels: Float[jax.Array, "breaks cohorts"]


def _picked(index: np.ndarray, options: list[jax.Array]) -> jax.Array:
    picked = options[0][None, None]
    for k, option in enumerate(options[1:], 1):
        picked = where(index == k, option, picked)
    return picked
