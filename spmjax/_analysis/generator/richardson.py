"""The analyses for any flows, from the generator on two grids.

The error of the finite-volume method falls as the square of the cells' width, so Richardson's
extrapolation, fine + (fine - coarse) / 3, removes its leading term.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from spmjax._analysis.accuracy import Accuracy, limit, richardson_error
from spmjax._analysis.base import NEUTRAL, Abundance, Estimate, Growth, StatusBits, Steady
from spmjax._analysis.eigenvalues import StateSpace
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

# By the number of axes, the cells along each in the coarser grid if its matrix must be stored.
DENSE_CELLS = {1: 200, 2: 18}


def generators(system: ResolvedSystem, dense: bool) -> list[Generator]:
    """A group on a coarse and a fine grid. Aggregation joins every pair of cells, so it has few."""
    if fuses(system.model):
        grids = grid_pair(system, {1: 60, 2: 12}, fixed=2)
    else:
        grids = grid_pair(system, DENSE_CELLS if dense else {1: 200, 2: 50}, int(dense), dense)
    return [Generator(system, grid) for grid in grids]


class Richardson:
    """The `Demography` of a group on one grid or two, the coarse one first."""

    def __init__(self, levels: Sequence[Generator]) -> None:
        self._levels, self._fine = levels, levels[-1]
        self._fuses = fuses(self._fine.system.model)

    def growth(self) -> Growth:
        fine, (pairs, status) = self._fine, self.modes()
        left, shape = pairs[-1].left, _positive(pairs[-1].right)

        def generation_time() -> Scalar:
            levels = zip(self._levels, pairs, strict=True)
            return 1 / limit([each.response_to_births(pair) for each, pair in levels])

        def valued() -> Values:
            """Reproductive value averages 1 over the newborns, unless there are none."""
            born = fine.newborn(pairs[-1].right)
            unit = jnp.where(jnp.sum(born) > 0, ratio(product(left, born), jnp.sum(born)), 1)
            return fine.unravel(left * shape / unit)

        rate, pace = limit([pair.root for pair in pairs]), fine.turnover(shape) + 1e-4 * fine.pace
        # No grid has an answer for those who only pass through, so none finer is asked for.
        passing = fine.detached.only_passes_through()
        status = jnp.where(passing, np.int32(Status.NO_ROOT), status)
        accuracy = self.rate_accuracy(pairs).only_if(~passing)
        return Growth(rate, pace, fine.abundance(shape), generation_time, valued, status, accuracy)

    def r0(self) -> Estimate[Scalar]:
        pairs, status = self.modes(lambda each, start: each.dominant(start, generations=True))
        breeds = self._levels[0].breeds(pairs[0])
        accuracy = self._accuracy(pairs, richardson_error(pairs[0].root, pairs[-1].root))
        value = jnp.where(breeds, limit([-1 / pair.root for pair in pairs]), 0)
        return Estimate(value, breeds * status, accuracy.only_if(breeds))

    def steady(self, amount: ArrayLike = 1) -> Steady:
        fine = self._fine
        if fine.fed and not self._fuses:
            return self._sustained()
        pairs, status = self._shapes(amount)
        roots, vectors = [pair.root for pair in pairs], [pair.right for pair in pairs]
        fitness, activity = limit(roots), fine.activity(vectors[-1]) / jnp.sum(vectors[-1])
        if self._fuses:
            # A grid may fail by this share of its activity to keep a mass that the model keeps.
            neutral = (abs(fitness) < 1e-3 * activity) & only_fuses_and_breaks(fine.system.model)
            accuracy = self._accuracy(pairs, richardson_error(roots[0], roots[-1], activity))
        else:
            rounding = 10 * jnp.finfo(fitness.dtype).eps * fine.pace
            neutral = abs(fitness) < NEUTRAL * activity + rounding
            accuracy = self.rate_accuracy(pairs, turnovers=10)
        return Steady(fitness, neutral, self._abundance(vectors), status, accuracy)

    def linearised(self, amount: Scalar | int | None) -> list[StateSpace]:
        """On each grid, around `amount` times the steady numbers; for None, around nobody."""
        conditions, within = self._fine.system.as_inputs()

        def state_space(generator: Generator, vector: Vector) -> StateSpace:
            def equations(u: Vector, inputs: Vector) -> tuple[Vector, Vector]:
                changed = generator.at(within(inputs).held())
                integrals = ravel_pytree(changed.abundance(u).integrals)[0]
                return changed.whole_change(u), integrals.astype(u.dtype)

            return StateSpace.around(equations, jnp.where(amount == 0, 0, vector), conditions)

        if amount is None:
            vectors = [each.zeros for each in self._levels]
        elif self._fine.fed and not self._fuses:
            vectors = [each.sustained() for each in self._levels]
        else:
            vectors = [amount * pair.right for pair in self._shapes(amount)[0]]
        return list(map(state_space, self._levels, vectors))

    def eigenvalue(self, known: jax.Array) -> jax.Array:
        """A function with the first derivatives of the `known` complex eigenvalue of growth.

        It is the Rayleigh quotient of the two eigenvectors that a step of inverse iteration gives.
        """
        matrix, ones = self._fine.matrix(self._fine.change), self._fine.zeros + 1
        inverse = factored(matrix - known * (1 + 100 * jnp.finfo(ones.dtype).eps) * jnp.diag(ones))
        start = jnp.cos(jnp.cumsum(ones) ** 2).astype(known.dtype)
        right, left = inverse.solve(start), inverse.transposed(start)
        return product(left, product(matrix, right)) / product(left, right)

    def modes(
        self, find: Callable[[Generator, Vector | None], Eigenpair] = lambda g, y: g.dominant(y)
    ) -> tuple[list[Eigenpair], StatusBits]:
        """The eigenpair on each grid. The search on the fine one starts from that on the coarse."""
        coarse, *finer = self._levels
        pairs = [find(coarse, None)]
        pairs += [find(each, each.prolonged(coarse, pairs[0])) for each in finer]
        return pairs, flag(Status.NO_CONVERGENCE, ~(pairs[0].converged & pairs[-1].converged))

    def rate_accuracy(self, pairs: list[Eigenpair], turnovers: float = 1) -> Accuracy:
        """For a growth rate, whose error near 0 is relative to some multiple of the turnover."""
        first, last = pairs[0].root, pairs[-1].root
        error = richardson_error(first, last, turnovers * self._fine.turnover(pairs[-1].right))
        rounding = 30 * jnp.finfo(last.dtype).eps * self._fine.pace
        return self._accuracy(pairs, jnp.where(abs(last - first) < rounding, 0, error))

    def _accuracy(self, pairs: list[Eigenpair], error: Scalar) -> Accuracy:
        """Given the error of the number that was sought."""
        valued = self._fine.unravel(pairs[-1].left * pairs[-1].right)
        on_grids = grid_accuracy(self._levels, [pair.right for pair in pairs], valued, error)
        return Accuracy.worst([on_grids, self._fine.time_accuracy(error)])

    def _shapes(self, amount: ArrayLike) -> tuple[list[Eigenpair], StatusBits]:
        if self._fuses:
            return self.modes(lambda each, start: steady_aggregates(each, amount, start))
        for each in self._levels:  # An equilibrium cannot choose among shapes that grow alike.
            each.may_repeat = False
        return self.modes()

    def _sustained(self) -> Steady:
        """The steady state that an inflow keeps up."""
        vectors, zero = [each.sustained() for each in self._levels], self._fine.zeros[0]
        totals = list(map(jnp.sum, vectors))
        # For a population that grows without its inflow, the equations have a negative solution.
        status = flag(Status.NO_ROOT, ~(jnp.sum(abs(vectors[-1])) <= 1.5 * totals[-1]))
        if any(each.classes for each in self._fine.system.model.populations.values()):
            status |= flag(Status.NO_ROOT, self._levels[0].has_growing_part())
        in_time = self._fine.time_accuracy(richardson_error(totals[0], totals[-1]))
        accuracy = Accuracy.worst([grid_accuracy(self._levels, vectors, None, zero), in_time])
        return Steady(zero, zero > 0, self._abundance(vectors), status, accuracy)

    def _abundance(self, vectors: list[Vector]) -> Abundance:
        shown = self._fine.abundance(_positive(vectors[-1]))
        return Abundance.extrapolated(list(map(Generator.abundance, self._levels, vectors)), shown)


def _positive(vector: Vector) -> Vector:
    """Without the undershoots of a high-order method, and with the same total."""
    clipped = jnp.where(vector < 0, 0, vector)
    return clipped * ratio(jnp.sum(vector), jnp.sum(clipped))
