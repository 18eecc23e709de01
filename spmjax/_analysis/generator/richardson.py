"""The analyses for any flows, from the generator on one grid, or extrapolated from two."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from spmjax._analysis.base import (
    NEUTRAL,
    Abundance,
    Conditions,
    Growth,
    Method,
    StateSpace,
    Steady,
)
from spmjax._analysis.generator.matrix import Generator
from spmjax._errors import ModelError
from spmjax._language.flows import Inflow
from spmjax._language.model import Model
from spmjax._language.system import System
from spmjax._numerics.arrays import product, ratio
from spmjax._numerics.implicit import factored
from spmjax._numerics.perron import Eigenpair
from spmjax._results.status import Status, flag
from spmjax._schemes.finite_volume.scheme import FiniteVolume

# Cells along each axis, by the number of axes. Spectra need the whole matrix, and so fewer.
_CELLS = {0: [4], 1: [200, 400], 2: [50, 100]}
_CELLS_FOR_SPECTRA = _CELLS | {2: [24, 36]}
# Two grids that differ by more than this share have not resolved the answer.
_UNRESOLVED = 0.02


def require_grid(model: Model) -> None:
    if (refusal := FiniteVolume()._refusal(model)) is not None:
        raise ModelError(
            f"This analysis needs a grid, which cannot handle {refusal}. Give each population at "
            "most two axes, with finite bounds beyond which hardly anybody lives."
        )


class LinearisedGrids(NamedTuple):
    spaces: list[StateSpace]

    @property
    def levels(self) -> int:
        return len(self.spaces)

    def state_space(self, level: int) -> StateSpace:
        return self.spaces[level]


class Richardson(Method):
    def __init__(self, system: System, scheme: FiniteVolume | None) -> None:
        super().__init__(system)
        require_grid(self.model)
        axes = max(len(population.axes) for population in self.model.populations.values())
        self._schemes, self._for_spectra = (
            [scheme] if scheme else list(map(FiniteVolume, cells[axes]))
            for cells in (_CELLS, _CELLS_FOR_SPECTRA)
        )

    def growth(self, conditions: Conditions) -> Growth:
        generators, pairs = self._dominant(conditions)
        fine, (_, right, left, _) = generators[-1], pairs[-1]
        status = self._status(pairs, fine.activity(right) + fine.pace * 1e-4)
        births = [each.births(pair.right) for each, pair in zip(generators, pairs, strict=True)]
        worths = [product(pair.left, born) for pair, born in zip(pairs, births, strict=True)]
        unit = jnp.where(jnp.sum(births[-1]) > 0, ratio(worths[-1], jnp.sum(births[-1])), 1)
        rate, right = _limit([pair.root for pair in pairs]), _positive(right)
        return Growth(
            rate,
            1 / _limit(worths),
            fine.abundance(right),
            fine.unravel(left * right / unit),
            status,
        )

    def r0(self, conditions: Conditions) -> tuple[jax.Array, jax.Array]:
        generators, pairs = self._dominant(conditions, generations=True)
        barren = jnp.all(generators[0].births(generators[0].zeros + 1) == 0)
        value = _limit([-1 / pair.root for pair in pairs])
        return jnp.where(barren, 0, value), jnp.where(barren, 0, self._status(pairs, 0))

    def steady(self, conditions: Conditions) -> Steady:
        if self.fed:
            generators = [Generator(self.system, each, conditions) for each in self._schemes]
            vectors = [each.settled() for each in generators]
            fitness, neutral = generators[0].zeros[0], jnp.array(False)
            status = flag(
                Status.NO_ROOT, ~(jnp.sum(abs(vectors[-1])) <= 1.5 * jnp.sum(vectors[-1]))
            )
        else:
            generators, pairs = self._dominant(conditions)
            vectors, fitness = [pair.right for pair in pairs], _limit([pair.root for pair in pairs])
            activity, pace = generators[-1].activity(vectors[-1]), generators[-1].pace
            neutral = abs(fitness) < NEUTRAL * activity + 10 * jnp.finfo(fitness.dtype).eps * pace
            status = self._status(pairs, activity + pace * 1e-4)
        abundances = [
            each.abundance(vector) for each, vector in zip(generators, vectors, strict=True)
        ]
        shown = generators[-1].abundance(_positive(vectors[-1]))
        # The finer grid gives the shape, and both give the totals.
        distributions = {
            name: shown.times(
                ratio(_limit([each.totals[name] for each in abundances]), total)
            ).distributions[name]
            for name, total in shown.totals.items()
        }
        return Steady(
            fitness,
            neutral,
            Abundance(distributions, _limit([each.integrals for each in abundances])),
            status,
        )

    def linearised(self, conditions: Conditions, amount: Any) -> LinearisedGrids:
        flat, unravel = ravel_pytree(conditions)

        def state_space(scheme: FiniteVolume) -> StateSpace:
            generator = Generator(self.system, scheme, conditions)
            vector = generator.zeros
            if amount is not None:
                vector = generator.settled() if self.fed else amount * generator.dominant().right
                vector = jnp.where(amount == 0, 0, vector)

            def driven(e: jax.Array) -> tuple[jax.Array, jax.Array]:
                changed = Generator(self.system, scheme, unravel(e))
                return changed.change(vector) + changed.arrivals(vector, Inflow), measured(
                    changed, vector
                )

            measured = lambda each, u: ravel_pytree(each.abundance(u).integrals)[0].astype(u.dtype)
            b, d = jax.jacfwd(driven)(flat.astype(vector.dtype))
            c = generator.matrix(lambda u: measured(generator, u))
            return StateSpace(generator.matrix(generator.change), b, c, d)

        return LinearisedGrids(list(map(state_space, self._for_spectra)))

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

    def _dominant(
        self, conditions: Conditions, generations: bool = False
    ) -> tuple[list[Generator], list[Eigenpair]]:
        generators = [Generator(self.system, scheme, conditions) for scheme in self._schemes]
        pairs = [generators[0].dominant(None, generations)]
        for fine in generators[1:]:
            pairs.append(fine.dominant(fine.prolonged(generators[0], pairs[0]), generations))
        return generators, pairs

    def _status(self, pairs: list[Eigenpair], scale: Any) -> jax.Array:
        coarse, fine = pairs[0], pairs[-1]
        agree = abs(fine.root - coarse.root) <= _UNRESOLVED * (abs(fine.root) + scale)
        return flag(Status.NO_CONVERGENCE, ~(coarse.converged & fine.converged & agree))


def _limit(values: list[Any]) -> Any:
    """Richardson's extrapolation of a second-order method, if there are two grids."""
    return jax.tree.map(lambda coarse, fine: fine + (fine - coarse) / 3, values[0], values[-1])


def _positive(vector: jax.Array) -> jax.Array:
    """Without the undershoots of a high-order method, and with the same total."""
    clipped = jnp.where(vector < 0, 0, vector)
    return clipped * ratio(jnp.sum(vector), jnp.sum(clipped))
