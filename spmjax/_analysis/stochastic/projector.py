"""Takes the numbers on a finite-volume grid through one period of a given path."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from spmjax._analysis.generator.matrix import Generator
from spmjax._analysis.periodic.period import Period, within
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._language.discontinuities.model_graph import TIME, model_graph
from spmjax._language.parameters import Params
from spmjax._numerics.arrays import Flag, Scalar, Vector, product
from spmjax._numerics.implicit import Linear, factored
from spmjax._numerics.kernels import for_any_member
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._schemes.finite_volume.year_classes import after_instant


class Trouble(NamedTuple):
    """Whether pulses took impossible shares, nobody was left, or a number was not finite."""

    shares: Flag
    emptied: Flag
    non_finite: Flag

    @classmethod
    def none(cls) -> Trouble:
        return cls(*[jnp.array(False)] * 3)

    def merged(self, other: Trouble) -> Trouble:
        """With that of `other`, which may be a batch."""
        return Trouble(*(a | jnp.any(b) for a, b in zip(self, other, strict=True)))


class Projector:
    """A group on one grid, without its inflow.

    Args:
        system: The group, with any parameters that repeat with the period.
        grid: The grid.
        period: The period.
        intervals: How many of the shortest intervals of a random parameter it holds.
        level: 1 for the coarser of two resolutions, and 2 for half its step.
        parts: The cells for each year class, or 0.
    """

    # Up to this many cells, products of matrices cost less than the calls that solve with them.
    few_cells = 32

    def __init__(
        self,
        system: ResolvedSystem,
        grid: FiniteVolume,
        period: Period,
        intervals: int,
        level: int,
        parts: int,
    ) -> None:
        self.generator, self._system, self._period = Generator(system, grid, parts), system, period
        self._intervals, graph = intervals, model_graph(system.model, system.params)
        count = level * math.ceil(system.resolution.phases / 2 / intervals)
        # Where rates only change in jumps, all the steps between two share one factorisation.
        if period.changes_between_pulses and any(TIME in n.smooth_in for n in graph.continuous):
            self._steps, self._repeats = period.steps(count * intervals, parts), 1
        else:
            self._steps, self._repeats = period.steps(1, parts), count

    def projected(self, vector: Vector, params: Params) -> tuple[Vector, Scalar, Trouble]:
        """The numbers a period on, scaled to a total of 1, and the logarithm of that scale."""
        old, steps = self._system, self._steps
        system = ResolvedSystem(old.model, params, old.resolution, old.conditions)

        def advance(carried: tuple, step: tuple) -> tuple[tuple, None]:
            (before, growth, trouble), (start, end, firing) = carried, step
            after, impossible = before, jnp.array(False)
            if self._period.changes_between_pulses:
                after = self._between(after, system, start, end)
            if system.pulses:
                pulse = functools.partial(self._pulsed, after, system, end, firing)
                rest = lambda: (after, impossible)
                after, impossible = jax.lax.cond(for_any_member(firing.any()), pulse, rest)
            total = after.sum()
            usable = (total > 0) & jnp.isfinite(total)
            trouble = trouble.merged(Trouble(impossible, total <= 0, ~jnp.isfinite(total)))
            total = jnp.where(usable, total, 1)
            return (
                jnp.where(usable, after / total, before),
                growth + jnp.log(total),
                trouble,
            ), None

        return jax.lax.scan(advance, (vector, 0 * vector[0], Trouble.none()), steps[:3])[0]

    def _pulsed(
        self, vector: Vector, system: ResolvedSystem, t: Scalar, firing: jax.Array
    ) -> tuple[Vector, Flag]:
        # A pulse that rounding has moved off the end of an interval still belongs to it.
        known, every = jax.lax.stop_gradient((t, self._period.length / self._intervals))
        offset = known - jnp.round(known / every) * every
        t -= jnp.where(abs(offset) < jnp.finfo(t.dtype).eps ** 0.5 * every, offset, 0)
        inflows = np.flatnonzero([flow.is_inflow for flow in system.pulses])
        numbers, firing = self.generator.unravel(vector), firing.at[inflows].set(False)
        after, impossible = after_instant(self.generator.operators, numbers, system.held(t), firing)
        return ravel_pytree(after)[0], impossible

    def _between(
        self, vector: Vector, system: ResolvedSystem, start: Scalar, end: Scalar
    ) -> Vector:
        middle = within((start + end) / 2, start, end, self._period.length)
        now, step = self.generator.at(system.held(middle)), (end - start) / self._repeats

        def implicit() -> Vector:
            matrix = step * now.matrix(now.change)
            if len(vector) > self.few_cells:
                change = _implicit_change(matrix)
            else:  # Six doublings of a shorter step, without the identity that would round it away.
                short = _implicit_change(matrix / 2**6)(jnp.eye(len(vector), dtype=vector.dtype))
                doubled = jax.lax.fori_loop(0, 6, lambda _, m: 2 * m + product(m, m), short)
                change = functools.partial(product, doubled)
            return jax.lax.fori_loop(0, self._repeats, lambda _, u: u + change(u), vector)

        # A step of no length still has a derivative, in the time of a jump.
        empty = lambda: vector + (end - start) * now.change(vector)
        return jax.lax.cond(for_any_member(end > start), implicit, empty)


def _implicit_change(matrix: jax.Array) -> Linear:
    """What a unit step of u' = `matrix` u adds to u, by the method that `Monodromy` uses."""
    gamma = 1 - math.sqrt(0.5)
    shifted = jnp.eye(len(matrix), dtype=matrix.dtype) - gamma * matrix
    inverse = factored(shifted)
    stage = lambda u: inverse.of(functools.partial(product, shifted), gamma * product(matrix, u))

    def change(u: jax.Array) -> jax.Array:
        first = (1 / gamma - 1) * stage(u)
        return first + stage(u + first)

    return change
