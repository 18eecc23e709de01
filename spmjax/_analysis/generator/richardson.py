"""The analyses for any flows, from the generator on two grids.

The error of the finite-volume method falls as the square of the cells' width, so Richardson's
extrapolation, fine + (fine - coarse) / 3, removes its leading term.
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from spmjax._analysis.accuracy import Accuracy, richardson_error
from spmjax._analysis.base import (
    NEUTRAL,
    Abundance,
    Conditions,
    Estimate,
    Growth,
    Method,
    StateSpace,
    Steady,
)
from spmjax._analysis.generator.aggregation import fuses, only_fuses_and_breaks, steady_aggregates
from spmjax._analysis.generator.error import grid_accuracy
from spmjax._analysis.generator.grids import grid_pair
from spmjax._analysis.generator.matrix import Generator
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._language.system import Values
from spmjax._numerics.arrays import Scalar, Vector, product, ratio
from spmjax._numerics.implicit import factored
from spmjax._numerics.perron import Eigenpair
from spmjax._results.status import Status, flag
from spmjax._schemes.finite_volume.scheme import FiniteVolume

T = TypeVar("T")

# Cells along each axis of the coarser grid, by the number of axes.
_CELLS = {1: 200, 2: 50}
# The same where the whole matrix must be stored, as for all its eigenvalues.
DENSE_CELLS = {1: 200, 2: 18}
# The same for aggregation, which joins every pair of cells.
_CELLS_FOR_PAIRS = {1: 60, 2: 12}
# The share of its turnover by which a grid may fail to keep a mass that the model keeps.
_LEAK = 1e-3


class Modes(NamedTuple):
    """The dominant eigenpair on each grid, the coarse one first."""

    generators: list[Generator]
    pairs: list[Eigenpair]

    @classmethod
    def of(cls, generators: list[Generator], generations: bool = False) -> Modes:
        """The search on the fine grid starts from the result on the coarse one."""
        pairs = [generators[0].dominant(None, generations)]
        for fine in generators[1:]:
            pairs.append(fine.dominant(fine.prolonged(generators[0], pairs[0]), generations))
        return cls(generators, pairs)

    @property
    def status(self) -> jax.Array:
        return flag(Status.NO_CONVERGENCE, ~(self.pairs[0].converged & self.pairs[-1].converged))

    @property
    def vectors(self) -> list[Vector]:
        return [pair.right for pair in self.pairs]

    @property
    def roots(self) -> list[Scalar]:
        return [pair.root for pair in self.pairs]

    def valued(self, born: Vector) -> Values:
        """Numbers times reproductive value, which averages 1 over `born` unless that is nobody."""
        _, right, left, _ = self.pairs[-1]
        unit = jnp.where(jnp.sum(born) > 0, ratio(product(left, born), jnp.sum(born)), 1)
        return self.generators[-1].unravel(left * positive(right) / unit)

    def accuracy(self, error: Scalar) -> Accuracy:
        """Given the error of the number that was sought."""
        valued = self.generators[-1].unravel(self.pairs[-1].left * self.pairs[-1].right)
        return grid_accuracy(self.generators, self.vectors, valued, error)

    def rate_accuracy(self, turnovers: float = 1) -> Accuracy:
        """For a growth rate, whose error near 0 is relative to some multiple of the turnover."""
        fine, first, last = self.generators[-1], self.roots[0], self.roots[-1]
        error = richardson_error(first, last, turnovers * fine.turnover(self.vectors[-1]))
        rounding = 30 * jnp.finfo(last.dtype).eps * fine.pace
        return self.accuracy(jnp.where(abs(last - first) < rounding, 0, error))


class LinearisedGrids(NamedTuple):
    spaces: list[StateSpace]

    @property
    def levels(self) -> int:
        return len(self.spaces)

    def state_space(self, level: int) -> StateSpace:
        return self.spaces[level]


class Richardson(Method):
    def __init__(self, system: ResolvedSystem) -> None:
        super().__init__(system)
        self._fuses = fuses(self.model)
        if self._fuses:
            self._grids = self._dense_grids = grid_pair(system, _CELLS_FOR_PAIRS, fixed=2)
        else:
            self._grids = grid_pair(system, _CELLS)
            self._dense_grids = grid_pair(system, DENSE_CELLS, fixed=1)

    def growth(self, conditions: Conditions) -> Growth:
        modes = Modes.of(self._on(self._grids, conditions))
        births = list(map(Generator.births, modes.generators, modes.vectors))
        time = 1 / limit(
            [product(p.left, born) for p, born in zip(modes.pairs, births, strict=True)]
        )
        fine, shape = modes.generators[-1], positive(modes.vectors[-1])
        pace, valued = fine.turnover(shape) + 1e-4 * fine.pace, modes.valued(births[-1])
        found = limit(modes.roots), pace, time, fine.abundance(shape), valued
        return Growth(*found, modes.status, modes.rate_accuracy())

    def r0(self, conditions: Conditions) -> Estimate[Scalar]:
        modes = Modes.of(self._on(self._grids, conditions), generations=True)
        coarse, roots = modes.generators[0], modes.roots
        breeds = jnp.any(coarse.births(coarse.zeros + 1) != 0)
        accuracy = modes.accuracy(richardson_error(roots[0], roots[-1])).only_if(breeds)
        value = jnp.where(breeds, limit([-1 / root for root in roots]), 0)
        return Estimate(value, breeds * modes.status, accuracy)

    def steady(self, conditions: Conditions, amount: ArrayLike = 1) -> Steady:
        generators = self._on(self._grids, conditions)
        if self.fed and not self._fuses:
            return sustained(generators, [each.sustained() for each in generators])
        modes = self._aggregates(generators, amount) if self._fuses else Modes.of(generators)
        fine, fitness = generators[-1], limit(modes.roots)
        activity = fine.activity(modes.vectors[-1]) / jnp.sum(modes.vectors[-1])
        if self._fuses:
            neutral = (abs(fitness) < _LEAK * activity) & only_fuses_and_breaks(self.model)
            accuracy = modes.accuracy(richardson_error(modes.roots[0], modes.roots[-1], activity))
        else:
            rounding = 10 * jnp.finfo(fitness.dtype).eps * fine.pace
            neutral, accuracy = (
                abs(fitness) < NEUTRAL * activity + rounding,
                modes.rate_accuracy(10),
            )
        return Steady(
            fitness, neutral, _abundance(generators, modes.vectors), modes.status, accuracy
        )

    def linearised(self, conditions: Conditions, amount: Scalar | int | None) -> LinearisedGrids:
        flat, unravel = ravel_pytree(conditions)

        def state_space(generator: Generator, vector: Vector) -> StateSpace:
            def driven(e: Vector) -> tuple[Vector, Vector]:
                changed = generator.within(unravel(e))
                return changed.whole_change(vector), measured(changed, vector)

            measured = lambda each, u: ravel_pytree(each.abundance(u).integrals)[0].astype(u.dtype)
            b, d = jax.jacfwd(driven)(flat.astype(vector.dtype))
            c = generator.matrix(lambda u: measured(generator, u))
            return StateSpace(jax.jacfwd(generator.whole_change)(vector), b, c, d)

        generators = self._on(self._dense_grids, conditions)
        if amount is None:
            vectors = [each.zeros for each in generators]
        elif self._fuses:
            vectors = [amount * each for each in self._aggregates(generators, amount).vectors]
        else:
            vectors = [
                g.sustained() if self.fed else amount * g.dominant().right for g in generators
            ]
        vectors = [jnp.where(amount == 0, 0, vector) for vector in vectors]
        return LinearisedGrids(list(map(state_space, generators, vectors)))

    def eigenvalue(self, conditions: Conditions, known: jax.Array) -> jax.Array:
        """The Rayleigh quotient of the two eigenvectors that a step of inverse iteration gives."""
        (generator,) = self._on(self._dense_grids[-1:], conditions)
        matrix, ones = generator.matrix(generator.change), generator.zeros + 1
        inverse = factored(matrix - known * (1 + 100 * jnp.finfo(ones.dtype).eps) * jnp.diag(ones))
        right, left = (
            solve(jnp.cos(jnp.cumsum(ones) ** 2).astype(known.dtype)) for solve in inverse
        )
        return product(left, product(matrix, right)) / product(left, right)

    def _on(self, grids: list[FiniteVolume], conditions: Conditions) -> list[Generator]:
        return [Generator(self.system, grid, conditions) for grid in grids]

    def _aggregates(self, generators: list[Generator], amount: ArrayLike) -> Modes:
        pairs = [steady_aggregates(generators[0], amount, None)]
        for fine in generators[1:]:
            pairs.append(steady_aggregates(fine, amount, fine.prolonged(generators[0], pairs[0])))
        return Modes(generators, pairs)


def sustained(generators: list[Generator], vectors: list[Vector]) -> Steady:
    """The steady state with these numbers on each grid, which an inflow keeps up."""
    zero, fine = generators[0].zeros[0], vectors[-1]
    # For a population that grows without its inflow, the equations have a negative solution.
    status = flag(Status.NO_ROOT, ~(jnp.sum(abs(fine)) <= 1.5 * jnp.sum(fine)))
    accuracy = grid_accuracy(generators, vectors, None, zero)
    return Steady(zero, zero > 0, _abundance(generators, vectors), status, accuracy)


def _abundance(generators: list[Generator], vectors: list[Vector]) -> Abundance:
    shown = generators[-1].abundance(positive(vectors[-1]))
    return extrapolated(list(map(Generator.abundance, generators, vectors)), shown)


def extrapolated(abundances: list[Abundance], shown: Abundance) -> Abundance:
    """The shape that is `shown`, with the totals and integrals that all the grids give."""
    totals = limit([each.totals for each in abundances])
    distributions = {
        name: shown.times(ratio(totals[name], total)).distributions[name]
        for name, total in shown.totals.items()
    }
    return Abundance(distributions, limit([each.integrals for each in abundances]))


def limit(values: list[T]) -> T:
    """Richardson's extrapolation of a second-order method, if there are two grids."""
    return jax.tree.map(lambda coarse, fine: fine + (fine - coarse) / 3, values[0], values[-1])


def positive(vector: Vector) -> Vector:
    """Without the undershoots of a high-order method, and with the same total."""
    clipped = jnp.where(vector < 0, 0, vector)
    return clipped * ratio(jnp.sum(vector), jnp.sum(clipped))
