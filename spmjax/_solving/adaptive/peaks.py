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
from spmjax._numerics.arrays import along, midpoints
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


def find_peaks(dynamics: Dynamics, state: State, knots: Float[Array, " knots"]) -> Peaks:
    """The peaks for a run from `state`, whose steps end on `knots`."""
    system = dynamics.system
    model, found, span = system.model, humps(system.model, system.params), knots[-1] - knots[0]
    passage, widths, few = jnp.asarray(np.inf, span.dtype), {}, dict[Hashable, np.ndarray]()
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
                widths[label] = peak_widths(x, values).min(0)
                if dynamics.meets_every_rate:
                    continue
                others = (along(few[name, each], 1, 2) for each in population.bounds)
                at = tuple(along(x, 0, 2) if j == k else y for j, y in enumerate(others))
                speed = jnp.abs(system.growth(name, at, system.at(state))[k] + 0 * at[k]).max(1)
                passage = jnp.fmin(passage, jnp.nanmin(widths[label] / speed))
    steps, times = jnp.maximum(passage / 2, span / 20_000)[None], knots[np.array([0, -1])]

    samples = jnp.linspace(knots[0], knots[-1], _STRETCHES**2)
    if (values := found.along(TIME, samples, system.params, state, few)) is not None:
        narrowest = peak_widths(samples, values).min(0)
        # A peak that lies between two knots needs no limit: steps end on both of its sides.
        index = jnp.searchsorted(knots, samples, method="scan_unrolled")
        between = knots[index] - knots[jnp.maximum(index - 1, 0)]
        narrowest = jnp.where(between < narrowest + 2 * span / len(samples), np.inf, narrowest)
        steps = jnp.minimum(steps, narrowest.reshape(_STRETCHES, -1).min(1) / 2)
        times = jnp.linspace(knots[0], knots[-1], _STRETCHES + 1)

    in_levels, x = {}, _levels().astype(span.dtype)
    for level in _levels_of(state):
        if (values := found.along(level, x, system.params, state, few)) is not None:
            in_levels[level] = peak_widths(x, values).min(0).reshape(-1, _RANGE).min(1)
    return Peaks(times, steps, widths, in_levels)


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
