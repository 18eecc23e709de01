"""Periodic models on finite-volume grids, through the monodromy matrix.

That matrix takes the numbers in the cells through one period, and its dominant eigenvalue is the
Floquet multiplier. For a model with nothing but pulses, such as an integral projection model, it
is the product of their matrices. Between pulses the generator is held at the middle of each step.
"""

from __future__ import annotations

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from spmjax._analysis.accuracy import Accuracy
from spmjax._analysis.generator.grids import grid_pair
from spmjax._analysis.generator.matrix import Generator
from spmjax._analysis.periodic.period import SHARES_FAULT, Period, Steps, within
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._numerics.arrays import Flag, Matrix, Scalar, Vector, product
from spmjax._numerics.implicit import Linear, factored, implicit_root, solution
from spmjax._numerics.newton import newton
from spmjax._numerics.perron import Eigenpair, dominant_pair
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._schemes.finite_volume.year_classes import after_instant


def monodromies(system: ResolvedSystem, period: Period) -> list[Monodromy]:
    """A group on a coarse grid, and on a fine one with half the step."""
    # Seasons take many steps, each with dense matrices. They are checked even on a single grid.
    grids = grid_pair(system, {1: 100, 2: 12} if period.seasonal else {1: 200, 2: 20}, fixed=2)
    parts, levels = period.parts(grids[0]), []
    for k, grid in enumerate((grids[0], grids[-1]) if period.seasonal else grids):
        count, squarings = (system.resolution.phases << k, 2) if period.seasonal else (1, 12 + k)
        own = parts * len(grids) ** k
        levels.append(Monodromy(system, grid, period, period.steps(count, own), squarings, own))
    return list(levels)


class Monodromy(Generator):
    """A generator that changes over a period. Its modes are those at the end of the period.

    Each of the `steps` is 2 to the power `squarings` implicit ones, by repeated squaring.
    """

    def __init__(
        self,
        system: ResolvedSystem,
        scheme: FiniteVolume,
        period: Period,
        steps: Steps,
        squarings: int,
        parts: int,
    ) -> None:
        super().__init__(system, scheme, parts)
        self._period, self._steps, self._squarings = period, steps, squarings
        self.pace = 1 / period.length

    def dominant(self, start: Vector | None = None, generations: bool = False) -> Eigenpair:
        """Here R0 is what all births must be divided by for the population to stay as it is."""
        if not generations:
            pair = self._exponent(0.0)
            return pair._replace(root=pair.root * self.pace)
        known = self.detached

        def step(factor: Scalar, _: tuple) -> tuple[Scalar, Scalar, tuple]:
            pair, slopes = jax.jvp(known._exponent, (factor,), (jnp.ones_like(factor),))
            change = jnp.where(slopes.root > 0, jnp.clip(pair.root / slopes.root, -5, 5), np.nan)
            return factor - change, abs(change), (pair, slopes.root)

        factor = self.zeros[0] if start is None else jnp.log(-start[-1])
        nothing = Eigenpair(factor, self.zeros, self.zeros, factor > 0), factor
        tolerance = float(jnp.finfo(factor.dtype).eps) ** 0.5
        # A step changes ln R0 by at most 5, so 40 reach any R0 that a float can hold the square of.
        factor, _, (pair, slope), found = newton(step, factor, nothing, tolerance, 40)
        factor = implicit_root(lambda each: self._exponent(each).root, factor, factored(slope))
        return pair._replace(root=-jnp.exp(factor), converged=pair.converged & found)

    def sustained(self) -> Vector:
        matrix, logarithm = self._matrix(0.0, fed=True)
        matrix *= jnp.exp(logarithm)
        return solution(jnp.diag(self.zeros + 1) - matrix[:-1, :-1], matrix[:-1, -1])

    def only_passes_through(self) -> Flag:
        """Another season may differ, so the rates of one instant cannot show it."""
        return jnp.array(False)

    def has_growing_part(self) -> Flag:
        return self.detached._exponent(0.0).root > 0

    def discounted(self, exponent: Scalar) -> Matrix:
        """The monodromy matrix over exp(`exponent`)."""
        matrix, logarithm = self._matrix(0.0)
        return matrix * jnp.exp(logarithm - exponent)

    def newborn(self, vector: Vector) -> Vector:
        """Were all pulses to act now."""
        firing = jnp.array([not flow.is_inflow for flow in self.system.pulses], bool)
        born, unborn = (self._pulsed(vector, 0.0, firing, births)[0] for births in (1, 0))
        return born - unborn + self._period.length * self.births(vector)

    def breeds(self, pair: Eigenpair) -> Flag:
        """Births in another season show in that the search has left its start, or ended there."""
        return super().breeds(pair) | (pair.root != -1) | pair.converged

    def response_to_births(self, pair: Eigenpair) -> Scalar:
        zero = self.zeros[0]
        return jax.jvp(self._exponent, (zero,), (zero + 1,))[1].root * self.pace

    def turnover(self, vector: Vector) -> Scalar:
        return 0.1 * self.pace

    def time_accuracy(self, error: Scalar) -> Accuracy:
        """With the period's faults."""
        steps, errors = self._period.steps(1), {}
        if self._period.seasonal or self._parts:
            # On two grids this includes their own error, and more cells cost far more than steps.
            shared = any(each.continuous for each in self.system.model.populations.values())
            errors["steps"] = error / (10 if shared else 1)
        impossible = jax.vmap(lambda t, firing: self._pulsed(self.zeros + 1, t, firing, 1)[1])
        faults = self._period.faults | {SHARES_FAULT: impossible(steps.ends, steps.firing).any()}
        return Accuracy.of(faults, **errors)

    @functools.cached_property
    def detached(self) -> Monodromy:
        system, steps = self.system.detached(), jax.lax.stop_gradient(self._steps)
        return Monodromy(system, self._scheme, self._period, steps, self._squarings, self._parts)

    def _pulsed(
        self, vector: Vector, t: ArrayLike, firing: jax.Array, births: Scalar | int
    ) -> tuple[Vector, Flag]:
        """The numbers after pulses whose young are multiplied by `births`, and whether their
        shares are impossible."""
        numbers, c = self.unravel(vector), self.system.held(t)
        numbers, impossible = after_instant(self.operators, numbers, c, firing, births)
        return ravel_pytree(numbers)[0], impossible

    def _exponent(self, factor: ArrayLike) -> Eigenpair:
        """With the logarithm of the Floquet multiplier as its root."""
        matrix, logarithm = self._matrix(factor)
        pair = dominant_pair(matrix, self.may_repeat)
        return pair._replace(root=jnp.log(pair.root) + logarithm)

    def _matrix(self, factor: ArrayLike, fed: bool = False) -> tuple[Matrix, Scalar]:
        """The monodromy matrix over its largest entry, and the logarithm of that entry.

        Births are multiplied by exp(`factor`). If `fed`, a last column holds what flows in.
        """
        births, length = jnp.exp(jnp.asarray(factor, self.system.dtype)), self._steps.ends[-1]
        eye = jnp.eye(len(self.zeros) + fed, dtype=self.zeros.dtype)

        def columns(affine: Linear, keeps: int) -> Matrix:
            inflow, linear = jax.linearize(affine, self.zeros)
            if not fed:
                return self.matrix(linear)
            return jnp.vstack([jnp.column_stack([self.matrix(linear), inflow]), keeps * eye[-1]])

        def between(start: Scalar, end: Scalar) -> Matrix:
            """By the two-stage implicit Runge-Kutta method that is second order and L-stable
            (Alexander 1977, SIAM J. Numer. Anal. 14, 1006)."""
            now = self.at(self.system.held(within((start + end) / 2, start, end, length)))
            change = lambda u: now.whole_change(u) + (births - 1) * now.births(u)
            gamma, step = 1 - math.sqrt(0.5), (end - start) / 2**self._squarings
            stage = solution(eye - gamma * step * columns(change, 0), eye)
            matrix = product(stage, eye + (1 / gamma - 1) * (stage - eye))
            return jax.lax.fori_loop(0, self._squarings, lambda _, m: product(m, m), matrix)

        def advance(carried: tuple, step: tuple) -> tuple[tuple, None]:
            (matrix, logarithm), (start, end, firing) = carried, step
            if self._period.changes_between_pulses:
                matrix = product(between(start, end), matrix)
            if self.system.pulses:
                pulse = lambda u: self._pulsed(u, end, firing, births)[0]
                matrix = product(columns(pulse, 1), matrix)
            size = jax.lax.stop_gradient(jnp.max(abs(matrix)))
            return (matrix / size, logarithm + jnp.log(size)), None

        return jax.lax.scan(jax.checkpoint(advance), (eye, 0 * eye[0, 0]), self._steps[:3])[0]
