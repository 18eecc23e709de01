"""What one individual does between events.

It grows by the classical Runge-Kutta method, and its hazards are summed at two Gauss points of
a cubic path. Its next event comes when their integral reaches its clock, an exponential random
number, as in the modified next reaction method (Anderson 2007, J. Chem. Phys. 127:214107).
A stretch of path ends at a break or a bound, so that no rule is applied across a jump in a rate.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from spmjax._language.axes import class_index
from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.records import FlowRecord
from spmjax._numerics.arrays import beside, clipped, larger, ratio, smaller
from spmjax._numerics.kernels import stored
from spmjax._numerics.runge_kutta import Cubic, diagonal_slopes, runge_kutta
from spmjax._schemes.axis_limits import AxisLimits
from spmjax._schemes.individuals.rates import MOST_EVENTS, Rates
from spmjax._schemes.individuals.slots import Slots

_GAUSS = 0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6
# A stretch is shortened until the slope of growth times its duration is at most this, where a
# Runge-Kutta step is right to about 0.2%.
_STEEPEST = 0.7
# It is never shorter than the step over this, so that a steep rate cannot stall the loop.
MOST_STRETCHES = 64


def _within(axis: AxisLimits, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Where rates are read on the way from `x`: just short of the limits that lie ahead."""
    low, high = axis.around(x)
    low = jnp.where(x == axis.lower, x, beside(low, 1))
    return low, jnp.where(x == axis.upper, x, beside(high, -1))


class _Curve(NamedTuple):
    """A stretch of path on one axis, as a cubic in the share s of its duration."""

    cubic: Cubic
    end: jax.Array
    within: tuple[jax.Array, jax.Array]

    def seen(self, s: jax.Array | float) -> jax.Array:
        """Where rates are read, which is never beyond the next break or bound."""
        return clipped(self.cubic.at(s), *self.within)


class Stop(NamedTuple):
    """The end of a stretch of path.

    Attributes:
        x: The state there.
        left: The share of the step that remains.
        events: For death and then each flow, whether it happens there.
        exits: For each axis, whether the individual leaves by the lower bound and by the upper.
        negative: Whether a rate was negative on the way.
        undefined: Whether the state or a rate was NaN.
    """

    x: Coordinates
    left: Float[jax.Array, " batch"]
    events: list[Bool[jax.Array, " batch"]]
    exits: list[tuple[jax.Array, jax.Array]]
    negative: jax.Array
    undefined: jax.Array


class Paths:
    """The paths of some individuals of one population. Durations are shares of `rates.duration`.

    Classes stay as they are along a path, so within this class `x` has the continuous axes alone.
    """

    def __init__(self, rates: Rates, name: str, axes: Sequence[AxisLimits], slots: Slots) -> None:
        self._system, self._name, count = rates.system, name, len(axes)
        self._start, self._classes = slots.x[:count], tuple(map(class_index, slots.x[count:]))
        self._slots, self.flows = slots, rates.system.flows_from(name)
        self._axes = [axis.of_classes(lambda: self._classes) for axis in axes]
        written = lambda x: rates.system.as_written(name, (*x[:count], *self._classes))
        anchored = rates.of(list(map(written, slots.anchors)))
        self._rates_at = lambda x: anchored(written(x))

    def onward(self, left: jax.Array) -> tuple[Coordinates, jax.Array, jax.Array]:
        """The state, clock and time left after the step, for those to whom nothing happens in it.

        The others stay as they are, and are for `next_stop`.
        """
        x, clock = self._start, self._slots.clock
        moves = stored(lambda: self._moves(x, left))

        def clock_if_uneventful() -> jax.Array:
            curves = self._curves(x, moves, left)
            early, late = self._hazards_along(curves, 1.0)
            uneventful = _all(hazard >= 0 for hazard in early + late)
            uneventful &= left * steepness(self._growth, x) <= _STEEPEST
            for axis, curve in zip(self._axes, curves, strict=True):
                (low, high), end = axis.around(curve.cubic.start), curve.end
                uneventful &= (low <= end) & (end <= high)
            return jnp.where(uneventful, clock - left * sum(early + late) / 2, 0)

        remaining = stored(clock_if_uneventful)
        uneventful = remaining > 0
        moved = tuple(jnp.where(uneventful, y + move, y) for y, move in zip(x, moves, strict=True))
        moved += self._slots.x[len(x) :]
        return moved, jnp.where(uneventful, remaining, clock), jnp.where(uneventful, 0, left)

    def next_stop(self, left: jax.Array, chance: jax.Array) -> Stop:
        """The next event, break or bound. The uniform number `chance` decides between events."""
        x, clock = self._start, self._slots.clock
        span = smaller(left, larger(_STEEPEST / steepness(self._growth, x), 1 / MOST_STRETCHES))
        curves = self._curves(x, stored(lambda: self._moves(x, span)), span)
        reach, end, exits = self._first_limit(curves, jnp.ones_like(left))
        early, late = self._hazards_along(curves, reach)
        first, second = (span * reach * sum(each) for each in (early, late))
        happens = clock <= (first + second) / 2
        when = _event_time(first, second, clock)
        along = (when - _GAUSS[0]) / (_GAUSS[1] - _GAUSS[0])
        # The last term decides where rounding has left no hazard at that moment.
        weights = [
            larger(a + along * (b - a), 1e-9 * (a + b)) for a, b in zip(early, late, strict=True)
        ]
        s = jnp.where(happens, when * reach, reach)
        end = tuple(jnp.where(happens, c.seen(s), y) for c, y in zip(curves, end, strict=True))
        end = stored(lambda: end)
        if exits:
            # Nobody passes a bound on which a rate is infinite.
            on_bound = self._hazards(end)
            caught = ~happens & _any(sum(exits, ())) & (sum(on_bound) > MOST_EVENTS / 1000)
            weights = [jnp.where(caught, a, b) for a, b in zip(on_bound, weights, strict=True)]
            happens |= caught
        picks = enumerate(picked(weights, chance * sum(weights)), 1)
        event = jnp.where(happens, sum(k * each.astype(np.int32) for k, each in picks), -1)
        event = stored(lambda: event)
        happens = event >= 0
        return Stop(
            end + self._slots.x[len(x) :],
            left - s * span,
            [event == k for k in range(1, len(weights) + 1)],
            [(down & ~happens, up & ~happens) for down, up in exits],
            _any(hazard < 0 for hazard in early + late),
            jnp.isnan(first + second) | _any(~jnp.isfinite(curve.end) for curve in curves),
        )

    def _first_limit(
        self, curves: Sequence[_Curve], reach: jax.Array
    ) -> tuple[jax.Array, Coordinates, list[tuple[jax.Array, jax.Array]]]:
        """How far the curves run before they pass a break or bound, the state then, and exits.

        An individual whose growth does not lead on from a limit is held there.
        """
        crossings, first = [], jnp.full(reach.shape, -1, np.int32)
        for k, (axis, curve) in enumerate(zip(self._axes, curves, strict=True)):
            (low, high), end = axis.around(curve.cubic.start), curve.end
            rising, crosses = end > high, (end > high) | (end < low)
            limit = jnp.where(crosses, jnp.where(rising, high, low), curve.cubic.start)
            side, bound = jnp.where(rising, 1, -1).astype(end.dtype), axis.is_bound(limit)
            beyond, when = jnp.where(bound, limit, beside(limit, side)), curve.cubic.reaches(limit)
            there = tuple(beyond if each is curve else each.seen(when) for each in curves)
            speed = side * self._growth(there)[k]
            passes = crosses & jnp.where(bound, speed > 0, speed >= 0) & (when <= reach)
            reach, first = jnp.where(passes, when, reach), jnp.where(passes, k, first)
            crossings.append((beyond, bound, rising))
        state, exits = [], []
        for k, (beyond, bound, rising) in enumerate(crossings):
            axis, curve, passes = self._axes[k], curves[k], first == k
            free = clipped(curve.cubic.at(reach), axis.lower, axis.upper)
            held = jnp.where(bound & axis.is_bound(free), free, curve.seen(reach))
            state.append(jnp.where(passes, beyond, held))
            exits.append((passes & bound & ~rising, passes & bound & rising))
        return reach, tuple(state), exits

    def _moves(self, x: Coordinates, span: jax.Array) -> Coordinates:
        return runge_kutta(lambda at, _: self._slopes(x, at, span), x)[0]

    def _curves(self, x: Coordinates, moves: Coordinates, span: jax.Array) -> list[_Curve]:
        """Hermite's cubic between the two ends."""
        ends = [y + move for y, move in zip(x, moves, strict=True)]
        slopes, curves = (self._slopes(x, at, span) for at in (x, ends)), []
        for axis, start, move, first, last in zip(self._axes, x, moves, *slopes, strict=True):
            cubic = Cubic.hermite(start, move, first, last)
            curves.append(_Curve(cubic, start + move, _within(axis, start)))
        return curves

    def _slopes(self, x: Coordinates, at: Sequence[jax.Array], span: jax.Array) -> Coordinates:
        """The distance that the speed `at` a point on the way from `x` would cover in `span`."""
        within = [_within(axis, start) for axis, start in zip(self._axes, x, strict=True)]
        seen = tuple(clipped(y, *limits) for y, limits in zip(at, within, strict=True))
        return tuple(span * speed for speed in self._growth(seen))

    def _growth(self, x: Coordinates) -> Coordinates:
        """How far the speed at `x` would carry an individual in a whole step."""
        rates, state = self._rates_at(x), (*x, *self._classes)
        speeds = (
            rates.value(lambda c: self._system.growth(self._name, state, c)[: len(x)]) if x else ()
        )
        return tuple(rates.duration * speed for speed in speeds)

    def _hazards(self, x: Coordinates) -> list[jax.Array]:
        """For death and then each flow, the events expected in a whole step at `x`."""
        state = (*x, *self._classes)
        rates = [functools.partial(self._system.mortality, self._name, state)]
        rates += [functools.partial(self._rate, flow, state) for flow in self.flows]
        return [self._rates_at(x).events(rate) for rate in rates]

    def _rate(self, flow: FlowRecord, x: Coordinates, c: Context) -> jax.Array:
        if not flow.is_transition:
            return self._system.rate(flow, x, c)
        # Unlike `System.rate` this passes `x` on as it is, by which a kernel finds its anchors.
        count = self._system.model.populations[self._name].class_shape[flow.each_class[0] - len(x)]
        each = jax.vmap(lambda to: self._system.transition_rate(flow, x, to, c))(np.arange(count))
        return jnp.where(each.min(0) < 0, each.min(0), each.sum(0))

    def _hazards_along(
        self, curves: Sequence[_Curve], reach: jax.Array | float
    ) -> list[list[jax.Array]]:
        return [self._hazards(tuple(curve.seen(s * reach) for curve in curves)) for s in _GAUSS]


def steepness(growth: Callable[[Coordinates], Coordinates], x: Coordinates) -> jax.Array:
    """The greatest slope of growth along its own axis: how fast neighbours converge or diverge."""
    steepest = jnp.asarray(0.0)
    for slope in map(jnp.abs, diagonal_slopes(growth, x)):
        steepest = larger(jnp.where(slope < np.inf, slope, 0), steepest)
    return steepest


def _event_time(first: jax.Array, second: jax.Array, clock: jax.Array) -> jax.Array:
    """When the integral of the line through the hazards at the Gauss points reaches `clock`."""
    slope = (second - first) / (_GAUSS[1] - _GAUSS[0])
    start = first - _GAUSS[0] * slope
    root = jnp.sqrt(larger(start**2 + 2 * slope * clock, 0))
    when = jnp.where(start > 0, ratio(2 * clock, start + root), ratio(root - start, slope))
    return jnp.clip(when, 0, 1)


def picked(weights: Sequence[jax.Array], level: jax.Array) -> list[jax.Array]:
    """With the weights laid end to end, whether `level` falls in each."""
    chosen, below = [], jnp.zeros_like(level)
    for weight in weights:
        chosen.append((below < level) & (level <= below + weight))
        below = below + weight
    return chosen


def _any(conditions: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(operator.or_, conditions, jnp.asarray(False))


def _all(conditions: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(operator.and_, conditions, jnp.asarray(True))
