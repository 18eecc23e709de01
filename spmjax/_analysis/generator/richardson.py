"""The analyses for any flows, from the generator on two grids and Richardson's extrapolation."""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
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
from spmjax._analysis.generator.aggregation import Fused, fused, fuses, only_fuses_and_breaks
from spmjax._analysis.generator.error import grid_accuracy
from spmjax._analysis.generator.matrix import Generator
from spmjax._analysis.generator.spacing import grid_pair
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._errors import ModelError
from spmjax._language.model import Model
from spmjax._numerics.arrays import product, ratio
from spmjax._numerics.implicit import factored
from spmjax._numerics.perron import Eigenpair
from spmjax._results.status import Status, flag
from spmjax._schemes.base import features
from spmjax._schemes.finite_volume.scheme import FiniteVolume

T = TypeVar("T")

# Cells along each axis of the coarser grid, by the number of axes. Spectra need the whole matrix.
_CELLS = {1: 200, 2: 50}
_CELLS_FOR_SPECTRA = {1: 200, 2: 18}
# Aggregation joins every pair of cells.
_CELLS_FOR_PAIRS = {1: 60, 2: 12}
# The share of its turnover by which a grid may fail to keep a mass that the model keeps.
_LEAK = 1e-3


def require_grid(model: Model) -> None:
    refusal = FiniteVolume()._refusal(_bounded(model))
    if {"unbounded axes", "Division"} <= features(model) and not fuses(model):
        refusal = "Division on unbounded axes"
    if refusal is not None:
        raise ModelError(
            f"This analysis needs a grid, which cannot handle {refusal}. Give each population at "
            "most two axes, with finite bounds beyond which hardly anybody lives."
        )


def _bounded(model: Model) -> Model:
    """A stand-in with finite axes, since a grid here ends where hardly anybody is left."""
    for name, population in model.populations.items():
        axes = {axis: tuple(np.clip(ends, -1e300, 1e300)) for axis, ends in population.axes.items()}
        model = model.replace_population(name, axes=axes, initial=0)
    return model.replace(integrals={})


def grids_for(
    system: ResolvedSystem, cells: dict[int, int], *, dense: bool = False, thinned: bool = False
) -> list[FiniteVolume]:
    """The grids of a group; only one if it has no axis.

    Refinement adds no cells if they are `thinned`, nor on two axes if the matrix is `dense`.
    """
    require_grid(system.model)
    thinned |= dense and "two axes" in features(system.model)
    found = grid_pair(system.model, system.resolution, cells, thinned)
    return found if any(each.axes for each in system.model.populations.values()) else found[:1]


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
        self._schemes = grids_for(
            system, _CELLS_FOR_PAIRS if self._fuses else _CELLS, dense=self._fuses
        )
        self._for_spectra = (
            self._schemes if self._fuses else grids_for(system, _CELLS_FOR_SPECTRA, thinned=True)
        )

    def growth(self, conditions: Conditions) -> Growth:
        generators, pairs = dominant_modes(self.system, self._schemes, conditions)
        fine, (_, right, left, _) = generators[-1], pairs[-1]
        births = [each.births(pair.right) for each, pair in zip(generators, pairs, strict=True)]
        worths = [product(pair.left, born) for pair, born in zip(pairs, births, strict=True)]
        unit = jnp.where(jnp.sum(births[-1]) > 0, ratio(worths[-1], jnp.sum(births[-1])), 1)
        rate, right = limit([pair.root for pair in pairs]), positive(right)
        worth, scale = fine.unravel(left * right / unit), fine.turnover(right)
        accuracy = accuracy_of_modes(generators, pairs, scale)
        return Growth(
            rate,
            scale + 1e-4 * fine.pace,
            1 / limit(worths),
            fine.abundance(right),
            worth,
            _status(pairs),
            accuracy,
        )

    def r0(self, conditions: Conditions) -> Estimate:
        generators, pairs = dominant_modes(self.system, self._schemes, conditions, generations=True)
        barren = jnp.all(generators[0].births(generators[0].zeros + 1) == 0)
        value = limit([-1 / pair.root for pair in pairs])
        accuracy = accuracy_of_modes(generators, pairs, None).counted(~barren)
        return Estimate(jnp.where(barren, 0, value), jnp.where(barren, 0, _status(pairs)), accuracy)

    def steady(self, conditions: Conditions, amount: ArrayLike = 1) -> Steady:
        if self._fuses:
            generators, states = self._fused(conditions, amount)
            vectors, rates = [each.numbers for each in states], [each.rate for each in states]
            activity = generators[-1].activity(vectors[-1]) / jnp.sum(vectors[-1])
            fitness = limit(rates)
            neutral = (abs(fitness) < _LEAK * activity) & only_fuses_and_breaks(self.model)
            status = flag(Status.NO_CONVERGENCE, ~(states[0].converged & states[-1].converged))
            error = richardson_error(rates[0], rates[-1], activity)
            accuracy = grid_accuracy(generators, vectors, None, error)
        elif self.fed:
            generators = [Generator(self.system, each, conditions) for each in self._schemes]
            vectors = [each.settled() for each in generators]
            fitness, neutral = generators[0].zeros[0], jnp.array(False)
            status = flag(
                Status.NO_ROOT, ~(jnp.sum(abs(vectors[-1])) <= 1.5 * jnp.sum(vectors[-1]))
            )
            accuracy = grid_accuracy(generators, vectors, None, fitness)
        else:
            generators, pairs = dominant_modes(self.system, self._schemes, conditions)
            vectors, fitness = [pair.right for pair in pairs], limit([pair.root for pair in pairs])
            activity, pace = generators[-1].activity(vectors[-1]), generators[-1].pace
            neutral = abs(fitness) < NEUTRAL * activity + 10 * jnp.finfo(fitness.dtype).eps * pace
            status = _status(pairs)
            scale = 10 * generators[-1].turnover(vectors[-1])
            accuracy = accuracy_of_modes(generators, pairs, scale)
        abundances = [
            each.abundance(vector) for each, vector in zip(generators, vectors, strict=True)
        ]
        shown = generators[-1].abundance(positive(vectors[-1]))
        return Steady(fitness, neutral, extrapolated(abundances, shown), status, accuracy)

    def linearised(self, conditions: Conditions, amount: jax.Array | int | None) -> LinearisedGrids:
        flat, unravel = ravel_pytree(conditions)

        def state_space(generator: Generator, vector: jax.Array) -> StateSpace:
            def driven(e: jax.Array) -> tuple[jax.Array, jax.Array]:
                changed = generator.within(unravel(e))
                return changed.whole_change(vector), measured(changed, vector)

            measured = lambda each, u: ravel_pytree(each.abundance(u).integrals)[0].astype(u.dtype)
            b, d = jax.jacfwd(driven)(flat.astype(vector.dtype))
            c = generator.matrix(lambda u: measured(generator, u))
            return StateSpace(jax.jacfwd(generator.whole_change)(vector), b, c, d)

        generators = [Generator(self.system, scheme, conditions) for scheme in self._for_spectra]
        if amount is None:
            vectors = [each.zeros for each in generators]
        elif self._fuses:
            vectors = [amount * each.numbers for each in self._fused(conditions, amount)[1]]
        else:
            vectors = [g.settled() if self.fed else amount * g.dominant().right for g in generators]
        vectors = [jnp.where(amount == 0, 0, vector) for vector in vectors]
        return LinearisedGrids(list(map(state_space, generators, vectors)))

    def eigenvalue(self, conditions: Conditions, known: jax.Array) -> jax.Array:
        generator = Generator(self.system, self._for_spectra[-1], conditions)
        matrix, start = (
            generator.matrix(generator.change),
            jnp.cos(jnp.cumsum(generator.zeros + 1) ** 2),
        )
        shift = known * (1 + 100 * jnp.finfo(start.dtype).eps) * jnp.diag(generator.zeros + 1)
        inverse = factored(jax.lax.stop_gradient(matrix) - shift)
        right, left = (solve(start.astype(known.dtype)) for solve in inverse)
        return product(left, product(matrix, right)) / product(left, right)

    def _fused(
        self, conditions: Conditions, amount: ArrayLike
    ) -> tuple[list[Generator], list[Fused]]:
        generators = [Generator(self.system, scheme, conditions) for scheme in self._schemes]
        states = [fused(generators[0], amount, None)]
        for fine in generators[1:]:
            states.append(fused(fine, amount, fine.prolonged(generators[0], *states[0][:2])))
        return generators, states


def dominant_modes(
    system: ResolvedSystem,
    schemes: list[FiniteVolume],
    conditions: Conditions,
    generations: bool = False,
) -> tuple[list[Generator], list[Eigenpair]]:
    """On each grid. The coarse one's result is where the search on the fine one starts."""
    generators = [Generator(system, scheme, conditions) for scheme in schemes]
    pairs = [generators[0].dominant(None, generations)]
    for fine in generators[1:]:
        pairs.append(
            fine.dominant(fine.prolonged(generators[0], pairs[0].right, pairs[0].root), generations)
        )
    return generators, pairs


def accuracy_of_modes(
    generators: list[Generator], pairs: list[Eigenpair], scale: jax.Array | None
) -> Accuracy:
    """`scale` is what a growth rate near 0 is judged by; None where the roots are not rates."""
    worth = generators[-1].unravel(pairs[-1].left * pairs[-1].right)
    roots = pairs[0].root, pairs[-1].root
    error = richardson_error(*roots) if scale is None else generators[-1].rate_error(*roots, scale)
    return grid_accuracy(generators, [pair.right for pair in pairs], worth, error)


def _status(pairs: list[Eigenpair]) -> jax.Array:
    return flag(Status.NO_CONVERGENCE, ~(pairs[0].converged & pairs[-1].converged))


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


def positive(vector: jax.Array) -> jax.Array:
    """Without the undershoots of a high-order method, and with the same total."""
    clipped = jnp.where(vector < 0, 0, vector)
    return clipped * ratio(jnp.sum(vector), jnp.sum(clipped))
