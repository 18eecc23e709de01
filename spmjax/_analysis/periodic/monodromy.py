"""Periodic models on finite-volume grids, through the monodromy matrix.

That matrix takes the numbers in the cells through one period, and its dominant eigenvalue is the
Floquet multiplier. For a model with nothing but pulses, such as an integral projection model, it
is the product of their matrices. Between pulses the generator is held at the middle of each step.
Two grids, the finer with half the step, are extrapolated.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._analysis.accuracy import Accuracy, richardson_error
from spmjax._analysis.base import Conditions, Demography, Estimate, Growth, Steady
from spmjax._analysis.generator.grids import grid_pair
from spmjax._analysis.generator.matrix import Generator
from spmjax._analysis.generator.richardson import Modes, limit, positive, sustained
from spmjax._analysis.periodic.period import Events, Period, changes_between_pulses, within
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._numerics.arrays import Matrix, Scalar, Vector, product
from spmjax._numerics.implicit import Linear, factored, implicit_root, solution
from spmjax._numerics.newton import newton
from spmjax._numerics.perron import Eigenpair, dominant_pair

# Cells along each axis of the coarser grid, by the number of axes, with and without seasons. Every
# step multiplies dense matrices, and seasons take many steps.
_CELLS = {True: {1: 100, 2: 12}, False: {1: 200, 2: 20}}
# A step is 2 to this power of implicit ones, by repeated squaring, with and without seasons.
_SQUARINGS = {True: 2, False: 12}
# The diagonal of the two-stage implicit Runge-Kutta method that is second order and L-stable
# (Alexander 1977, SIAM J. Numer. Anal. 14, 1006).
_GAMMA = 1 - math.sqrt(0.5)
# A step changes ln R0 by at most 5, so these reach any R0 that a float can hold the square of.
_MOST_NEWTON_STEPS = 40
SHARES_FAULT = (
    "The shares that pulses take at one instant add up to more than 1, or one is negative. For a "
    "pulse, rate is the share that is taken."
)


class _Level(NamedTuple):
    """One grid, with its steps."""

    generator: Generator
    steps: int
    squarings: int


class Monodromy(Demography):
    def __init__(self, system: ResolvedSystem, events: Events, period: Scalar) -> None:
        super().__init__(system)
        self._events, self._length = events, period
        self._moves = changes_between_pulses(system)
        self._seasonal = events.seasonal and self._moves

    def growth(self, conditions: Conditions) -> Growth:
        period, levels = self._levels(conditions)
        pairs = [self._exponent(period, each, 0.0) for each in levels]
        modes = Modes([each.generator for each in levels], pairs)
        fine, shape = levels[-1].generator, positive(pairs[-1].right)
        error = richardson_error(pairs[0].root, pairs[-1].root, 0.1)
        accuracy = self._checked(modes.accuracy(error), period, fine, error)
        pace, valued = 1 / period.length, modes.valued(self._newborn(fine, shape))
        found = limit(modes.roots) * pace, pace, pace * np.nan, fine.abundance(shape), valued
        return Growth(*found, modes.status, accuracy)

    def generation_time(self, conditions: Conditions) -> Growth:
        """The reciprocal of the growth rate's elasticity to all births."""
        period, levels = self._levels(conditions)
        slopes = [self._with_slope(period, each, 0 * period.length)[1] for each in levels]
        return self.growth(conditions)._replace(generation_time=period.length / limit(slopes))

    def r0(self, conditions: Conditions) -> Estimate[Scalar]:
        """The number by which all births must be divided for the population to stay as it is."""
        period, levels = self._levels(conditions)
        known = Monodromy(self.system.detached(), self._events, jax.lax.stop_gradient(self._length))
        known_period, known_levels = known._levels(jax.lax.stop_gradient(conditions))
        factor, pairs = 0 * known_period.length, []
        for level, known_level in zip(levels, known_levels, strict=True):
            factor, pair, slope = known._balancing(known_period, known_level, factor)
            exponent = lambda factor, level=level: self._exponent(period, level, factor).root
            root = jnp.exp(-implicit_root(exponent, factor, factored(slope)))
            pairs.append(pair._replace(root=root))
        modes, coarse = Modes([each.generator for each in levels], pairs), known_levels[0].generator
        breeds = jnp.any(self._newborn(coarse, coarse.zeros + 1) > 0) | (factor != 0) | (slope > 0)
        error = richardson_error(pairs[0].root, pairs[-1].root)
        accuracy = self._checked(modes.accuracy(error), period, levels[-1].generator, error)
        return Estimate(
            jnp.where(breeds, limit(modes.roots), 0),
            breeds * modes.status,
            accuracy.only_if(breeds),
        )

    def steady(self, conditions: Conditions, amount: ArrayLike = 1) -> Steady:
        """The state at the end of each period that the inflow sustains."""
        period, levels = self._levels(conditions)
        generators, vectors = [each.generator for each in levels], []
        for level in levels:
            matrix, logarithm = self._matrix(period, level, 0.0, fed=True)
            matrix *= jnp.exp(logarithm)
            eye = jnp.eye(len(matrix) - 1, dtype=matrix.dtype)
            vectors.append(solution(eye - matrix[:-1, :-1], matrix[:-1, -1]))
        found = sustained(generators, vectors)
        error = richardson_error(jnp.sum(vectors[0]), jnp.sum(vectors[-1]))
        return found._replace(accuracy=self._checked(found.accuracy, period, generators[-1], error))

    def _levels(self, conditions: Conditions) -> tuple[Period, list[_Level]]:
        schemes = grid_pair(self.system, _CELLS[self._seasonal], fixed=2)
        if self._seasonal and len(schemes) == 1:  # The steps are still checked.
            schemes *= 2
        phases, squarings = self.system.resolution.phases, _SQUARINGS[self._seasonal]
        levels = []
        for k, scheme in enumerate(schemes):
            in_time = (phases * 2**k, squarings) if self._seasonal else (1, squarings + k)
            levels.append(_Level(Generator(self.system, scheme, conditions), *in_time))
        return Period(self.system, conditions, self._events, self._length), levels

    def _matrix(
        self, period: Period, level: _Level, factor: ArrayLike, fed: bool = False
    ) -> tuple[Matrix, Scalar]:
        """The monodromy matrix over its largest entry, and the logarithm of that entry.

        Births are multiplied by exp(`factor`). If `fed`, a last column holds what flows in.
        """
        generator, births = level.generator, jnp.exp(jnp.asarray(factor, self.system.dtype))
        zeros = generator.zeros
        eye = jnp.eye(len(zeros) + fed, dtype=zeros.dtype)

        def columns(affine: Linear, keeps: int) -> jax.Array:
            inflow, linear = jax.linearize(affine, zeros)
            matrix = generator.matrix(linear)
            if not fed:
                return matrix
            return jnp.vstack([jnp.column_stack([matrix, inflow]), keeps * eye[-1]])

        def between(start: jax.Array, end: jax.Array) -> jax.Array:
            now = generator.at(within((start + end) / 2, start, end, period.length))
            change = lambda u: now.whole_change(u) + (births - 1) * now.births(u)
            scaled = (end - start) / 2**level.squarings * columns(change, 0)
            stage = solution(eye - _GAMMA * scaled, eye)
            matrix = product(stage, eye + (1 / _GAMMA - 1) * (stage - eye))
            return jax.lax.fori_loop(0, level.squarings, lambda _, m: product(m, m), matrix)

        def advance(carried: tuple, step: tuple) -> tuple[tuple, None]:
            (matrix, logarithm), (start, end, firing) = carried, step
            if self._moves:
                matrix = product(between(start, end), matrix)
            if self.system.pulses:
                pulse = lambda u: generator.at(end).pulsed(u, firing, births)[0]
                matrix = product(columns(pulse, 1), matrix)
            size = jax.lax.stop_gradient(jnp.max(abs(matrix)))
            return (matrix / size, logarithm + jnp.log(size)), None

        steps = period.steps(level.steps)[:3]
        return jax.lax.scan(jax.checkpoint(advance), (eye, 0 * eye[0, 0]), steps)[0]

    def _exponent(self, period: Period, level: _Level, factor: ArrayLike) -> Eigenpair:
        """With the logarithm of the Floquet multiplier as its root."""
        matrix, logarithm = self._matrix(period, level, factor)
        pair = dominant_pair(matrix)
        return pair._replace(root=jnp.log(pair.root) + logarithm)

    def _with_slope(
        self, period: Period, level: _Level, factor: Scalar
    ) -> tuple[Eigenpair, Scalar]:
        exponent = lambda factor: self._exponent(period, level, factor)
        pair, slopes = jax.jvp(exponent, (factor,), (jnp.ones_like(factor),))
        return pair, slopes.root

    def _balancing(
        self, period: Period, level: _Level, start: Scalar
    ) -> tuple[Scalar, Eigenpair, Scalar]:
        """The `factor` at which the exponent vanishes, with the eigenpair and the slope there."""

        def step(factor: Scalar, _: tuple) -> tuple[Scalar, Scalar, tuple]:
            pair, slope = self._with_slope(period, level, factor)
            change = jnp.where(slope > 0, jnp.clip(pair.root / slope, -5, 5), np.nan)
            return factor - change, abs(change), (pair, slope)

        zeros, tolerance = level.generator.zeros, float(jnp.finfo(start.dtype).eps) ** 0.5
        nothing = Eigenpair(start, zeros, zeros, start > 0), start
        factor, _, (pair, slope), found = newton(
            step, start, nothing, tolerance, _MOST_NEWTON_STEPS
        )
        return factor, pair._replace(converged=pair.converged & found), slope

    def _newborn(self, generator: Generator, vector: Vector) -> Vector:
        """Where the young of these numbers would enter, were all pulses to act now."""
        firing = jnp.array([not flow.is_inflow for flow in self.system.pulses], bool)
        young = generator.pulsed(vector, firing, 1)[0] - generator.pulsed(vector, firing, 0)[0]
        return young + self._length * generator.births(vector)

    def _checked(
        self, accuracy: Accuracy, period: Period, fine: Generator, error: Scalar
    ) -> Accuracy:
        """`accuracy`, with the period's faults, and with the steps' part in the levels' `error`."""
        steps, errors = period.steps(1), {}
        if self._seasonal:
            # On two grids this includes their own error, and more cells cost far more than steps.
            shared = any(each.axes for each in self.model.populations.values())
            errors["steps"] = error / (10 if shared else 1)
        impossible = jax.vmap(lambda t, firing: fine.at(t).pulsed(fine.zeros + 1, firing, 1)[1])
        faults = period.faults | {SHARES_FAULT: impossible(steps.ends, steps.firing).any()}
        return Accuracy.worst([accuracy, Accuracy.of(faults, **errors)])
