"""A step along an individual's path, by the classical Runge-Kutta method of order 4.

For y' = f(t, y) and a step h, the stages are k1 = h f(t, y), k2 = h f(t + h/2, y + k1/2),
k3 = h f(t + h/2, y + k2/2) and k4 = h f(t + h, y + k3), and y changes by
(k1 + 2 k2 + 2 k3 + k4) / 6. A cubic gives the path within the step, on which events are located.
See Hairer, Nørsett and Wanner (1993), Solving Ordinary Differential Equations I.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from spmjax._numerics.arrays import ratio
from spmjax._numerics.trees import advanced

T = TypeVar("T")

# The Butcher tableau. Each stage starts from the one before it, so its time says all.
STAGE_TIMES = (0.0, 1 / 2, 1 / 2, 1.0)
STAGE_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
# A decaying mode is damped only while its rate times the step is below 2.78. This leaves a margin.
STABILITY_LIMIT = 2.5


def inset(t: jax.Array, dt: jax.Array) -> jax.Array:
    """How far inside a step its outer stages are read, in case a rate switches at its ends."""
    return jnp.minimum(8 * jnp.finfo(dt.dtype).eps * (jnp.abs(t) + dt), dt / 100)


def diagonal_slopes(
    speeds: Callable[[tuple[jax.Array, ...]], tuple], x: tuple[jax.Array, ...]
) -> list[jax.Array]:
    """The slope of each elementwise speed along its own axis, which is what limits a step."""

    def slope(k: int) -> jax.Array:
        along = lambda y: speeds((*x[:k], y, *x[k + 1 :]))[k]
        return jax.jvp(along, (x[k],), (jnp.ones_like(x[k]),))[1]

    return [slope(k) for k in range(len(x))]


def runge_kutta(slope: Callable[[T, float], T], start: T) -> tuple[T, T, T]:
    """The change in the pytree `start` over one step, and the first and the last stage.

    `slope(y, s)` is h f(t + s h, y): the rate of change times the length of the step.
    """
    stages = [slope(start, STAGE_TIMES[0])]
    for time in STAGE_TIMES[1:]:
        stages.append(slope(advanced(start, stages[-1], time), time))
    return _combined(stages)


def rolled_runge_kutta(slope: Callable[[T, jax.Array], T], start: T) -> tuple[T, T, T]:
    """`runge_kutta` as a loop over its stages, so that `slope` is compiled once, not four times."""

    def stage(before: T, time: jax.Array) -> tuple[T, T]:
        found = slope(advanced(start, before, time), time)
        return found, found

    times = jnp.array(STAGE_TIMES, jax.tree.leaves(start)[0].dtype)
    stacked = jax.lax.scan(stage, jax.tree.map(jnp.zeros_like, start), times)[1]
    return _combined([jax.tree.map(operator.itemgetter(k), stacked) for k in range(len(times))])


def _combined(stages: list[T]) -> tuple[T, T, T]:
    # As differences from the first stage, so that a constant slope gives no rounding error.
    mean = lambda k1, k2, k3, k4: k1 + ((k2 - k1) + (k3 - k1)) * (1 / 3) + (k4 - k1) * (1 / 6)
    return jax.tree.map(mean, *stages), stages[0], stages[-1]


class Cubic(NamedTuple):
    """start + a s + b s² + c s³, where s runs from 0 to 1 over a step."""

    start: jax.Array
    a: jax.Array
    b: jax.Array
    c: jax.Array

    @classmethod
    def hermite(
        cls, start: jax.Array, change: jax.Array, first: jax.Array, last: jax.Array
    ) -> Cubic:
        """Hermite's interpolant, with the slopes `first` and `last` at its ends.

        With the results of `runge_kutta` it is that method's dense output, of order 3.
        """
        bend, turn = change - first, last - first
        return cls(start, first, 3 * bend - turn, turn - 2 * bend)

    def at(self, s: jax.Array | float) -> jax.Array:
        return self.start + s * (self.a + s * (self.b + s * self.c))

    def reaches(self, level: jax.Array | float) -> jax.Array:
        """The s at which it meets a level that lies between its ends.

        Two Newton steps from the root of the chord leave less error than the cubic itself has.
        """
        start, a, b, c = self
        s = ratio(level - start, a + b + c)
        for _ in range(2):
            s -= ratio(self.at(s) - level, a + s * (2 * b + 3 * s * c))
            s = jnp.where(s < 0, 0, jnp.where(s > 1, 1, s))  # `clip` halves the slope at a tie.
        return s
