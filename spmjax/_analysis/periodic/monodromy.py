"""Periodic models on finite-volume grids, through the monodromy matrix.

That matrix takes the numbers in the cells through one period, and its dominant eigenvalue is the
Floquet multiplier. For a model with nothing but pulses, such as an integral projection model, it
is the product of their matrices. Between pulses the generator is held at the middle of each step.
Two grids, the finer with half the step, are extrapolated.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jax.typing import ArrayLike

from spmjax._analysis.accuracy import Accuracy, richardson_error
from spmjax._analysis.base import Conditions, Demography, Estimate, Growth, Steady
from spmjax._analysis.generator.error import grid_accuracy
from spmjax._analysis.generator.matrix import Generator
from spmjax._analysis.generator.richardson import extrapolated, grids_for, limit, positive
from spmjax._analysis.periodic.period import Events, Period, changes_between_pulses, within
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._language.system import Values
from spmjax._numerics.arrays import product, ratio
from spmjax._numerics.implicit import Inverse, implicit_root
from spmjax._numerics.krylov import Linear
from spmjax._numerics.perron import Eigenpair, dominant_pair
from spmjax._results.status import Status, flag

# Cells along each axis of the coarser grid, by the number of axes, with and without seasons.
_CELLS = {True: {1: 100, 2: 12}, False: {1: 200, 2: 20}}
# A step is 2 to this power of implicit ones, with and without seasons.
_SQUARINGS = {True: 2, False: 12}
# The diagonal of the two-stage implicit Runge-Kutta method that is second order and L-stable.
_GAMMA = 1 - math.sqrt(0.5)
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
    def __init__(self, system: ResolvedSystem, events: Events, period: jax.Array) -> None:
        super().__init__(system)
        self._events, self._length = events, period
        self._moves = changes_between_pulses(system)
        self._seasonal = events.seasonal and self._moves

    def growth(self, conditions: Conditions) -> Growth:
        period, levels = self._levels(conditions)
        exponents, pairs = zip(*(self._exponent(period, each, 0.0) for each in levels), strict=True)
        fine, (_, right, left, _) = levels[-1].generator, pairs[-1]
        right, born = positive(right), self._newborn(fine, right)
        unit = jnp.where(jnp.sum(born) > 0, ratio(product(left, born), jnp.sum(born)), 1)
        worth = fine.unravel(left * right / unit)
        error = richardson_error(exponents[0], exponents[-1], 0.1)
        accuracy = self._accuracy(
            conditions, period, levels, [p.right for p in pairs], worth, error
        )
        rate, pace = limit(list(exponents)) / period.length, 1 / period.length
        return Growth(
            rate, pace, pace * np.nan, fine.abundance(right), worth, _status(pairs), accuracy
        )

    def generation_time(self, conditions: Conditions) -> Growth:
        period, levels = self._levels(conditions)
        slopes = [self._exponent_and_slope(period, each, 0 * period.length)[1] for each in levels]
        return self.growth(conditions)._replace(generation_time=period.length / limit(slopes))

    def r0(self, conditions: Conditions) -> Estimate:
        """The number by which all births must be divided for the population to stay as it is."""
        period, levels = self._levels(conditions)
        known = Monodromy(self.system.detached(), self._events, jax.lax.stop_gradient(self._length))
        known_period, known_levels = known._levels(jax.lax.stop_gradient(conditions))
        root, roots, pairs = 0 * known_period.length, [], []
        for level, known_level in zip(levels, known_levels, strict=True):
            root, slope, pair = known._balancing(known_period, known_level, root)
            exponent = lambda factor, level=level: self._exponent(period, level, factor)[0]
            divide = lambda value, slope=slope: value / slope
            roots.append(jnp.exp(-implicit_root(exponent, root, Inverse(divide, divide))))
            pairs.append(pair)
        barren = ~jnp.any(
            self._newborn(known_levels[0].generator, levels[0].generator.zeros + 1) > 0
        )
        barren &= (root == 0) & ~(slope > 0)
        worth = levels[-1].generator.unravel(pair.left * pair.right)
        error = richardson_error(roots[0], roots[-1])
        accuracy = self._accuracy(
            conditions, period, levels, [p.right for p in pairs], worth, error
        )
        value, status = jnp.where(barren, 0, limit(roots)), jnp.where(barren, 0, _status(pairs))
        return Estimate(value, status, accuracy.counted(~barren))

    def steady(self, conditions: Conditions, amount: ArrayLike = 1) -> Steady:
        """The state at the end of each period that the inflow sustains."""
        period, levels = self._levels(conditions)
        vectors = []
        for level in levels:
            matrix, logarithm = self._matrix(period, level, 0.0, fed=True)
            matrix *= jnp.exp(logarithm)
            eye = jnp.eye(len(matrix) - 1, dtype=matrix.dtype)
            vectors.append(jnp.linalg.solve(eye - matrix[:-1, :-1], matrix[:-1, -1]))
        zero, last = 0 * period.length, vectors[-1]
        status = flag(Status.NO_ROOT, ~(jnp.sum(abs(last)) <= 1.5 * jnp.sum(last)))
        abundances = [each.generator.abundance(u) for each, u in zip(levels, vectors, strict=True)]
        abundance = extrapolated(abundances, levels[-1].generator.abundance(positive(last)))
        accuracy = self._accuracy(conditions, period, levels, vectors, None, zero)
        return Steady(zero, zero > 0, abundance, status, accuracy)

    def _levels(self, conditions: Conditions) -> tuple[Period, list[_Level]]:
        schemes = grids_for(self.system, _CELLS[self._seasonal], dense=True)
        if self._seasonal and len(schemes) == 1:  # The steps are still checked.
            schemes *= 2
        phases, squarings = self.system.resolution.phases, _SQUARINGS[self._seasonal]
        levels = [
            _Level(
                Generator(self.system, scheme, conditions),
                phases * 2**k if self._seasonal else 1,
                squarings + k * (not self._seasonal),
            )
            for k, scheme in enumerate(schemes)
        ]
        return Period(self.system, conditions, self._events, self._length), levels

    def _matrix(
        self, period: Period, level: _Level, factor: ArrayLike, fed: bool = False
    ) -> tuple[jax.Array, jax.Array]:
        """The monodromy matrix over its largest entry, and the logarithm of that entry.

        Births are multiplied by exp(`factor`). If `fed`, a last column holds what flows in.
        """
        generator, births = level.generator, jnp.exp(jnp.asarray(factor, self.system.dtype))
        zeros = generator.zeros
        eye = jnp.eye(len(zeros) + fed, dtype=zeros.dtype)

        def columns(affine: Linear, keeps: int) -> jax.Array:
            inflow, linear = jax.linearize(affine, zeros)
            matrix = generator.matrix(linear)
            return (
                jnp.vstack([jnp.column_stack([matrix, inflow]), keeps * eye[-1]]) if fed else matrix
            )

        def between(start: jax.Array, end: jax.Array) -> jax.Array:
            now = generator.at(within((start + end) / 2, start, end, period.length))
            change = lambda u: now.whole_change(u) + (births - 1) * now.births(u)
            scaled = (end - start) / 2**level.squarings * columns(change, 0)
            factors = lu_factor(eye - _GAMMA * scaled)
            stage = lu_solve(factors, eye)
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

    def _exponent(
        self, period: Period, level: _Level, factor: ArrayLike
    ) -> tuple[jax.Array, Eigenpair]:
        """The logarithm of the Floquet multiplier."""
        matrix, logarithm = self._matrix(period, level, factor)
        pair = dominant_pair(matrix)
        return jnp.log(pair.root) + logarithm, pair

    def _exponent_and_slope(
        self, period: Period, level: _Level, factor: jax.Array
    ) -> tuple[jax.Array, jax.Array, Eigenpair]:
        exponent = lambda factor: self._exponent(period, level, factor)
        return jax.jvp(exponent, (factor,), (jnp.ones_like(factor),), has_aux=True)

    def _balancing(
        self, period: Period, level: _Level, start: jax.Array
    ) -> tuple[jax.Array, jax.Array, Eigenpair]:
        """By Newton's method, the `factor` at which the exponent vanishes, and the slope there."""
        limit = jnp.finfo(start.dtype).eps ** 0.5

        def newton(state: tuple) -> tuple:
            count, factor, *_ = state
            exponent, slope, pair = self._exponent_and_slope(period, level, factor)
            step = jnp.where(slope > 0, jnp.clip(exponent / slope, -5, 5), np.nan)
            return count + 1, factor - jnp.nan_to_num(step), step, slope, pair

        zeros = level.generator.zeros
        state = 0, start, start + np.inf, start, Eigenpair(start, zeros, zeros, start > 0)
        going = lambda state: (state[0] < _MOST_NEWTON_STEPS) & (abs(state[2]) > limit)
        _, factor, step, slope, pair = jax.lax.while_loop(going, newton, state)
        return factor, slope, pair._replace(converged=pair.converged & (abs(step) <= limit))

    def _newborn(self, generator: Generator, vector: jax.Array) -> jax.Array:
        """Where the young of these numbers would enter, were all pulses to act now."""
        firing = jnp.array([not flow.is_inflow for flow in self.system.pulses], bool)
        young = generator.pulsed(vector, firing, 1)[0] - generator.pulsed(vector, firing, 0)[0]
        return young + self._length * generator.births(vector)

    def _accuracy(
        self,
        conditions: Conditions,
        period: Period,
        levels: list[_Level],
        vectors: list[jax.Array],
        worth: Values | None,
        error: jax.Array,
    ) -> Accuracy:
        generators, steps = [each.generator for each in levels], period.steps(1)
        accuracy = grid_accuracy(generators, vectors, worth, error)
        if self._seasonal:
            totals = [each.abundance(u).total for each, u in zip(generators, vectors, strict=True)]
            error = jnp.maximum(error, richardson_error(totals[0], totals[-1]))
            # On two grids this includes their own error, and more cells cost far more than steps.
            shared = any(each.axes for each in self.model.populations.values())
            accuracy = Accuracy.joined([accuracy, Accuracy.of(steps=error / (10 if shared else 1))])
        occupied = generators[-1].zeros + 1
        impossible = jax.vmap(lambda t, firing: generators[-1].at(t).pulsed(occupied, firing, 1)[1])
        shares = {SHARES_FAULT: impossible(steps.ends, steps.firing).any()}
        return accuracy.with_faults(period.faults | shares)


def _status(pairs: Sequence[Eigenpair]) -> jax.Array:
    return flag(Status.NO_CONVERGENCE, ~(pairs[0].converged & pairs[-1].converged))
