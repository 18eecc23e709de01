"""Narrow peaks of the rates, in time, along the axes and in the environment.

Two runs agree if both step over a peak, so the rates are sampled far more finely than any run
does. Steps and cells are then kept narrower than what this finds.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spmjax._language.discontinuities.humps import humps
from spmjax._language.discontinuities.model_graph import TIME, axis_label
from spmjax._language.one_class import every_class
from spmjax._language.system import System
from spmjax._numerics.arrays import along, midpoints, namespace
from spmjax._numerics.peaks import peak_widths
from spmjax._results.distribution import Cells, Distribution
from spmjax._schemes.base import Dynamics, State

# The run is cut into this many stretches, each with its own limit and as many samples.
_STRETCHES = 256
# So many samples of an environment variable share one limit. They span a factor of 1.16.
_RANGE = 64


class Peaks(NamedTuple):
    """The peaks in the conditions of the start.

    Attributes:
        times: The ends of the stretches.
        steps: For each stretch, the longest step that lets nobody pass a peak unnoticed.
        widths: By population and axis, the width of the peak at each of `sampled_points`.
        in_levels: By environment variable or integral, the narrowest peak in each range of it.
    """

    times: Float[Array, " ends"]
    steps: Float[Array, " stretches"]
    widths: dict[tuple[str, str], Float[Array, " points"]]
    in_levels: dict[str, Float[Array, " ranges"]]

    def longest_step(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """The longest of which a try from `t` may take eight."""
        ahead = jnp.maximum(self.steps, (self.times[:-1] - t) / 8)
        return jnp.min(jnp.where(self.times[1:] > t, ahead, np.inf))

    def crossed(self, before: State, after: State) -> Float[Array, ""]:
        """How far the environment or an integral has moved, in half widths of a peak on its way."""
        found, edges = [], _levels()[::_RANGE].astype(self.steps.dtype)
        lower, upper = np.append(-np.inf, edges[1:]), np.append(edges[1:], np.inf)
        first, last = _levels_of(before), _levels_of(after)
        for label, widths in self.in_levels.items():
            a, b = first[label], last[label]
            met = (jnp.minimum(a, b) <= upper) & (lower <= jnp.maximum(a, b))
            found.append(2 * jnp.abs(b - a) / jnp.min(jnp.where(met, widths, np.inf)))
        return jnp.nan_to_num(jnp.max(jnp.stack(found)))


def _levels() -> Float[np.ndarray, " points"]:
    return sampled_points((-math.inf, math.inf))


def _levels_of(state: State) -> dict[str, Float[Array, ""]]:
    named = {f"env.{name}": value for name, value in state.env.items()}
    named |= {f"integrals.{name}": value for name, value in state.integrals.items()}
    return {label: value for label, value in named.items() if getattr(value, "shape", None) == ()}


class Samples(NamedTuple):
    """The parts of the rates that may have peaks, finely sampled, in a row each.

    Attributes:
        knots: The times at which steps end.
        on_axes: By population and axis: the points, the rows, and the greatest speed at each.
        in_time: The times and the rows, if there are any.
        in_levels: By environment variable or integral, the rows at `_levels`.
    """

    knots: Float[Array, " knots"]
    on_axes: dict[tuple[str, str], tuple[Array, Array, Array]]
    in_time: tuple[Array, Array] | None
    in_levels: dict[str, Array]

    def peaks(self) -> Peaks:
        """With NumPy's arrays this compiles nothing, and so takes a fraction of the time."""
        knots, xp = self.knots, namespace(self.knots)
        span, times = knots[-1] - knots[0], knots[np.array([0, -1])]
        widths = {k: peak_widths(x, rows).min(0) for k, (x, rows, _) in self.on_axes.items()}
        passage = xp.full(1, np.inf, knots.dtype)
        with np.errstate(all="ignore"):
            for axis, (*_, speed) in self.on_axes.items():
                passage = xp.fmin(passage, xp.fmin(widths[axis] / speed, np.inf).min())
        steps = xp.maximum(passage / 2, span / 20_000)
        if self.in_time is not None:
            samples, narrowest = self.in_time[0], peak_widths(*self.in_time).min(0)
            # A peak that lies between two knots needs no limit: steps end on both of its sides.
            how = {} if xp is np else {"method": "scan_unrolled"}
            index = xp.minimum(xp.searchsorted(knots, samples, **how), len(knots) - 1)
            between = knots[index] - knots[xp.maximum(index - 1, 0)]
            narrowest = xp.where(between < narrowest + 2 * span / len(samples), np.inf, narrowest)
            steps = xp.minimum(steps, narrowest.reshape(_STRETCHES, -1).min(1) / 2)
            times = xp.linspace(knots[0], knots[-1], _STRETCHES + 1, dtype=knots.dtype)
        in_levels, levels = {}, _levels().astype(knots.dtype)
        for label, rows in self.in_levels.items():
            in_levels[label] = peak_widths(levels, rows).min(0).reshape(-1, _RANGE).min(1)
        return Peaks(times, steps, widths, in_levels)


def sampled_rates(dynamics: Dynamics, state: State, knots: Float[Array, " knots"]) -> Samples:
    """The samples for a run from `state`, whose steps end on `knots`."""
    system = dynamics.system
    model, found, span = system.model, humps(system.model, system.params), knots[-1] - knots[0]
    on_axes, few = {}, dict[Hashable, np.ndarray]()
    # Beside each point of an axis stand a few points of the others, and every class.
    count = max([3, *(math.prod(each.class_shape) for each in model.populations.values())])
    for name, population in model.populations.items():
        for axis, bounds in population.continuous.items():
            points = sampled_points(bounds).astype(span.dtype)
            shares = np.resize([0.02, 0.3, 0.7], count)
            few[axis_label(name, axis)] = points[(shares * len(points)).astype(int)]
        for axis, classes in zip(population.classes, every_class(population).T, strict=True):
            few[axis_label(name, axis)] = np.resize(classes, count)
    for name, population in model.populations.items():
        for k, (axis, bounds) in enumerate(population.continuous.items()):
            label, x = axis_label(name, axis), sampled_points(bounds).astype(span.dtype)
            if (values := found.along(label, x, system.params, state, few)) is not None:
                speed = jnp.zeros((), span.dtype)
                if not dynamics.meets_every_rate:
                    others = (along(few[name, each], 1, 2) for each in population.bounds)
                    at = tuple(along(x, 0, 2) if j == k else y for j, y in enumerate(others))
                    speed = jnp.abs(system.growth(name, at, system.at(state))[k] + 0 * at[k]).max(1)
                on_axes[label] = jnp.asarray(x), values, speed

    times, x = jnp.linspace(knots[0], knots[-1], _STRETCHES**2), _levels().astype(span.dtype)
    in_time = found.along(TIME, times, system.params, state, few)
    tried = {k: found.along(k, x, system.params, state, few) for k in _levels_of(state)}
    levels = {level: rows for level, rows in tried.items() if rows is not None}
    return Samples(knots, on_axes, None if in_time is None else (times, in_time), levels)


def sampled_points(bounds: tuple[float, float]) -> Float[np.ndarray, " points"]:
    """Evenly spaced, and geometrically towards the lower bound or over any scale without one."""
    (lower, upper), count = bounds, 2**13
    if math.isfinite(upper - lower):
        even = np.linspace(0, 1, count)[count // 64 : -1]
        shares = np.append(np.geomspace(1e-10, even[0], count // 2, endpoint=False), even)
        return lower + (upper - lower) * shares
    reach = np.geomspace(1e-18, 1e15, 4 * count)
    sides = [-reach[::-1]] * (not math.isfinite(lower)) + [reach] * (not math.isfinite(upper))
    return next(filter(math.isfinite, (lower, upper, 0.0))) + np.concatenate(sides)


def unresolved_peaks(
    system: System, peaks: Peaks, stacks: dict[str, Distribution]
) -> dict[str, Float[Array, ""]]:
    """An error of 1 wherever individuals meet a peak that is narrower than their cell."""
    found = {}
    for (name, axis), widths in peaks.widths.items():
        if type(cells := stacks[name]) is Cells:
            axes = system.model.populations[name].bounds
            k, x = list(axes).index(axis), sampled_points(axes[axis]).astype(widths.dtype)
            edges = jnp.atleast_2d(cells.edges[k])[0]
            numbers = jnp.abs(jnp.moveaxis(cells.numbers, k + 1, 1))
            numbers = numbers.reshape(*numbers.shape[:2], -1).sum(2)
            occupied = jnp.any(numbers > 1e-9 * numbers.sum(1, keepdims=True), 0)
            low = jnp.where(occupied, edges[:-1], np.inf).min()
            met = (low < x) & (x < jnp.where(occupied, edges[1:], -np.inf).max())
            missed = met & (jnp.interp(x, midpoints(edges), jnp.diff(edges)) > widths)
            found[f"a narrow peak of the rates along {axis!r}"] = jnp.any(missed).astype(x.dtype)
    return jax.lax.stop_gradient(found)
