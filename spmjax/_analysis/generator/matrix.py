"""Populations in a constant environment as a matrix on finite-volume grids.

The numbers in the cells obey u' = A u + inflow, where A is the generator. Its dominant eigenvalue
is the growth rate. With the births B, R0 is the factor for which (A - B) u + B u / R0 = 0.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from spmjax._analysis.accuracy import Accuracy
from spmjax._analysis.base import Abundance, is_fed
from spmjax._analysis.generator.preconditioner import local_inverse
from spmjax._analysis.groups import sources_on_cycles
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._language.context import Context
from spmjax._language.faults import model_faults
from spmjax._language.records import FlowRecord
from spmjax._numerics.arrays import Flag, Matrix, Scalar, Vector, product
from spmjax._numerics.implicit import Linear
from spmjax._numerics.perron import Eigenpair, Pencil, eigenpair_near, inverse_iteration
from spmjax._schemes.finite_volume.arrivals import on_grid
from spmjax._schemes.finite_volume.scheme import FiniteVolume


class Generator:
    """The rate of change of all numbers, in one vector.

    Given `parts`, year classes get so many cells each, and the caller must move them on.
    """

    def __init__(self, system: ResolvedSystem, scheme: FiniteVolume, parts: int = 0) -> None:
        self.system, self._scheme, self._parts = system, scheme, parts
        self.operators, self.context = scheme._operators(system, parts), system.held()
        self._grids = self.operators.grids
        empty = {name: jnp.zeros(grid.shape, system.dtype) for name, grid in self._grids.items()}
        self.zeros, self.unravel = ravel_pytree(empty)
        self.fed = is_fed(system.model)
        # Classes that are alike and not linked share the dominant eigenvalue.
        has_classes = any(each.classes for each in system.model.populations.values())
        self.may_repeat = has_classes and any(flow.reproduces for flow in system.model.records)
        self._linear = not any(f.is_inflow or f.pairwise for f in system.model.records)

    def at(self, c: Context) -> Generator:
        """The same with the rates of another time, or of other conditions."""
        other = copy.copy(self)
        other.context = c
        return other

    def whole_change(self, vector: Vector, upwind: bool = False) -> Vector:
        """With `upwind` it is first order, but has no negative entry off the diagonal."""
        return ravel_pytree(self.operators.change(self.unravel(vector), self.context, upwind))[0]

    def faults(self) -> dict[str, jax.Array]:
        return self.operators.faults(self.context) | model_faults(self.system, self.context)

    def time_accuracy(self, error: Scalar) -> Accuracy:
        """What steps in time may add to the `error` between two grids. Here there are none."""
        return Accuracy.of()

    def change(self, vector: Vector, upwind: bool = False) -> Vector:
        """Without inflow and aggregation, so that it is linear."""
        change = functools.partial(self.whole_change, upwind=upwind)
        return change(vector) if self._linear else jax.jvp(change, (self.zeros,), (vector,))[1]

    def arrivals(
        self, vector: Vector, counts: Callable[[FlowRecord], bool], upwind: bool = False
    ) -> Vector:
        """What the flows add for which `counts` is true."""
        events = self.operators.events(self.unravel(vector), self.context, upwind)
        wanted = {k: each for k, each in events.items() if counts(self.operators.flows[k])}
        arrivals, zeros = self.operators.arrivals(wanted, self.context), self.unravel(self.zeros)
        added = {name: zeros[name] + on_grid(arrivals[name], g) for name, g in self._grids.items()}
        return ravel_pytree(added)[0]

    def births(self, vector: Vector) -> Vector:
        return self.arrivals(vector, lambda flow: flow.reproduces)

    def newborn(self, vector: Vector) -> Vector:
        """Where the young of these numbers enter."""
        return self.births(vector)

    def breeds(self, pair: Eigenpair) -> Flag:
        """Whether anybody ever reproduces, given the outcome of the search for R0."""
        return jnp.any(self.newborn(self.zeros + 1) != 0)

    def response_to_births(self, pair: Eigenpair) -> Scalar:
        """The growth rate's slope in the logarithm of all births: 1 over the generation time."""
        return product(pair.left, self.births(pair.right))

    def abundance(self, vector: Vector) -> Abundance:
        numbers, weights = self.unravel(vector), self.operators.weights
        integrals = self.system.zero_integrals()
        for pop, grid in self._grids.items():
            for name in self.system.measured(pop):
                if name in self.system.expansions:
                    integrals[name] = self.system.summed(name, grid.x, numbers[pop], self.context)
                else:
                    amounts = weights[name](self.context) * numbers[pop]
                    integrals[name] = self.system.total(name, grid.x, amounts)
        return Abundance(self.operators.distributions(numbers), integrals)

    def activity(self, vector: Vector) -> Scalar:
        """Deaths and arrivals per unit of time: the scale on which a growth rate is small."""
        numbers, mortality = self.unravel(vector), self.operators.mortality
        deaths = sum(jnp.sum(abs(mortality[k](self.context) * numbers[k])) for k in numbers)
        return deaths + jnp.sum(self.arrivals(vector, lambda flow: not flow.is_inflow))

    def turnover(self, vector: Vector) -> Scalar:
        """A rate beside which the error in a growth rate near 0 is judged."""
        return 0.1 * jnp.sum(abs(self.births(vector))) + 1e-3 * self.activity(vector)

    def matrix(self, linear: Linear) -> Matrix:
        return jax.vmap(linear, 1, 1)(jnp.diag(self.zeros + 1))

    def dominant(self, start: Vector | None = None, generations: bool = False) -> Eigenpair:
        """The growth rate, or with `generations` -1 / R0. `start` is a rough eigenpair."""
        known = self.detached
        if start is None:
            above = self.zeros[0]
            if not generations:  # No eigenvalue exceeds the greatest sum of a column.
                ones = self.zeros + 1
                gains = jax.vjp(lambda u: known.change(u, True), ones)[1](ones)[0]
                above = jnp.max(gains) + 1e-3 * (jnp.mean(abs(gains)) + known.pace)
            start = inverse_iteration(
                known._pencil(generations, upwind=True), above, self.zeros + 1
            )
        sides = self._sides(generations)
        return eigenpair_near(known._pencil(generations), start, *sides, self.may_repeat)

    def sustained(self) -> Vector:
        """The steady numbers that inflow keeps up."""
        inverse = self.detached._pencil(False).shifted(self.zeros[0])
        inflow = self.arrivals(self.zeros, lambda flow: flow.is_inflow)
        return inverse.of(lambda u: -self.change(u), inflow)

    def has_growing_part(self) -> Flag:
        """Whether some class would grow, even one that no inflow reaches."""
        visits = self.detached._pencil(False).shifted(self.zeros[0]).solve(self.zeros + 1)
        negative = []
        for name, each in self.unravel(visits).items():
            cells = range(self._grids[name].continuous)
            negative.append(jnp.any(abs(each).sum(cells) > 1.1 * each.sum(cells)))
        return jnp.any(jnp.stack(negative))

    def only_passes_through(self) -> Flag:
        """Whether at these rates nobody breeds or goes back, so that no distribution lasts."""
        cycling, transports = sources_on_cycles(self.system.model), self.operators.transports
        if cycling is None or not any(transports.values()):
            return jnp.array(False)
        ones = self.unravel(self.zeros + 1)
        speeds = {k: t[0].fluxes(ones[k], self.context, True) for k, t in transports.items() if t}
        on_cycles = jnp.concatenate([self.zeros[:0], *(speeds[name].ravel() for name in cycling)])
        moves = jnp.any(jnp.stack([jnp.any(each != 0) for each in speeds.values()]))
        one_way = jnp.all(on_cycles >= 0) | jnp.all(on_cycles <= 0)
        return moves & one_way & jnp.all(self.births(self.zeros + 1) == 0)

    def prolonged(self, coarse: Generator, pair: Eigenpair) -> Vector:
        """An eigenvector of `coarse` on these grids, followed by its root."""
        root, vector = jax.lax.stop_gradient(pair[:2])
        before = coarse.operators.distributions(coarse.unravel(vector))
        numbers = {name: before[name].counts(grid.edges) for name, grid in self._grids.items()}
        return jax.lax.stop_gradient(jnp.append(ravel_pytree(numbers)[0], root))

    @functools.cached_property
    def pace(self) -> Scalar:
        """How fast cells typically empty; never 0."""
        shapes = (np.split(g.shape, [g.continuous]) for _, g in sorted(self._grids.items()))
        classes = np.hstack([[math.prod(k)] * int(math.prod(cells)) for cells, k in shapes])
        every_other = np.repeat(np.arange(len(classes)) % 2 == 0, classes.astype(int))
        pace = jnp.mean(abs(self.change(self.zeros + every_other, True)))
        return jnp.where(pace > 0, pace, 1)

    @functools.cached_property
    def detached(self) -> Generator:
        """The same with derivatives stopped."""
        return Generator(self.system.detached(), self._scheme, self._parts)

    def _sides(self, generations: bool, upwind: bool = False) -> tuple[Linear, Linear]:
        if generations:
            return lambda u: self.change(u, upwind) - self.births(u), self.births
        return lambda u: self.change(u, upwind), lambda u: u

    def _pencil(self, generations: bool, upwind: bool = False) -> Pencil:
        a, b = self._sides(generations, upwind)
        # With two axes, or one and classes, it is quicker not to form a larger matrix than this.
        is_wide = any(grid.continuous and grid.ndim > 1 for grid in self._grids.values())
        if len(self.zeros) <= 600 or not is_wide:
            return Pencil.dense(self.matrix(a), self.matrix(b))
        inverse, floor = local_inverse(self.operators, self.context, upwind), 1e-4 * self.pace

        def rough(shift: Scalar) -> Linear:
            solve = inverse(floor if generations else shift + floor)
            return lambda u: ravel_pytree(solve(self.unravel(u)))[0]

        return Pencil.matrix_free(jax.jit(a), jax.jit(b), rough)
