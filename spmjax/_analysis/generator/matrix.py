"""Populations in a constant environment as a matrix on finite-volume grids."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from spmjax._analysis.base import REPRODUCTION, Abundance, Conditions, is_fed
from spmjax._language.flows import Flow, Inflow
from spmjax._language.system import System
from spmjax._numerics.five_point import colours, five_point_inverse
from spmjax._numerics.krylov import Linear
from spmjax._numerics.perron import (
    DensePencil,
    Eigenpair,
    KrylovPencil,
    Pencil,
    bracket,
    refine,
)
from spmjax._schemes.finite_volume.landing import on_grid
from spmjax._schemes.finite_volume.scheme import FiniteVolume

# Beyond this many cells, a population with two axes is solved without forming its matrix.
_LARGEST_DENSE = 600


class Generator:
    """The rate of change of all numbers, in one vector."""

    def __init__(self, system: System, scheme: FiniteVolume, conditions: Conditions) -> None:
        self._system, self._scheme, self._conditions = system, scheme, conditions
        self.operators, self._c = scheme._operators(system), system.context(0.0, *conditions)
        self._grids = self.operators.grids
        empty = {name: jnp.zeros(grid.shape, system.dtype) for name, grid in self._grids.items()}
        self.zeros, self.unravel = ravel_pytree(empty)
        self._fed = is_fed(system.model)

    def change(self, vector: jax.Array, upwind: bool = False) -> jax.Array:
        """Without inflow, so that it is linear."""
        change = lambda u: ravel_pytree(self.operators.change(self.unravel(u), self._c, upwind))[0]
        return jax.jvp(change, (self.zeros,), (vector,))[1] if self._fed else change(vector)

    def arrivals(self, vector: jax.Array, kinds: Any, upwind: bool = False) -> jax.Array:
        """What the flows of some kinds add."""
        events = self.operators.events(self.unravel(vector), self._c, upwind)
        wanted = {
            k: each for k, each in events.items() if isinstance(self.operators.flows[k], kinds)
        }
        arrivals, zeros = self.operators.arrivals(wanted, self._c), self.unravel(self.zeros)
        return ravel_pytree(
            {n: zeros[n] + on_grid(arrivals[n], g) for n, g in self._grids.items()}
        )[0]

    def births(self, vector: jax.Array) -> jax.Array:
        return self.arrivals(vector, REPRODUCTION)

    def hazard(self, kinds: Any) -> jax.Array:
        """The rate in each cell of the flows of some kinds."""
        rates = self.unravel(self.zeros)
        for key, flow in self.operators.flows.items():
            if isinstance(flow, kinds):
                rates[flow.source] += self.operators.rates[key](self._c)
        return ravel_pytree(rates)[0]

    def abundance(self, vector: jax.Array) -> Abundance:
        numbers, weights = self.unravel(vector), self.operators.weights
        integrals = {
            name: jnp.sum(weights[name](self._c) * numbers[integral.population])
            for name, integral in self._system.model.integrals.items()
        }
        return Abundance(self.operators.distributions(numbers), integrals)

    def activity(self, vector: jax.Array) -> jax.Array:
        """Deaths and arrivals per unit of time: the scale on which a growth rate is small."""
        numbers, mortality = self.unravel(vector), self.operators.mortality
        deaths = sum(jnp.sum(abs(mortality[name](self._c) * numbers[name])) for name in numbers)
        return deaths + jnp.sum(self._own_arrivals(vector))

    def matrix(self, linear: Linear) -> jax.Array:
        return jax.vmap(linear, 1, 1)(jnp.diag(self.zeros + 1))

    def dominant(self, start: jax.Array | None = None, generations: bool = False) -> Eigenpair:
        """The growth rate, or with `generations` -1 / R0. `start` is a rough eigenpair."""
        known = self._known
        if start is None:
            above = self.zeros[0]
            if not generations:
                ones = self.zeros + 1
                gains = jax.vjp(lambda u: known.change(u, True), ones)[1](ones)[0]
                above = jnp.max(gains) + 1e-3 * (jnp.mean(abs(gains)) + known.pace)
            start = bracket(known._pencil(generations, upwind=True), above, self.zeros + 1)
        return refine(known._pencil(generations), start, *self._sides(generations))

    def settled(self) -> jax.Array:
        """The numbers that inflow sustains."""
        inverse = self._known._pencil(False).shifted(0)
        return inverse.of(lambda u: -self.change(u), self.arrivals(self.zeros, Inflow))

    def prolonged(self, coarse: Generator, pair: Eigenpair) -> jax.Array:
        """An eigenpair of `coarse`, which has half the cells along each axis, on these grids."""
        numbers = coarse.unravel(pair.right)
        for name, each in numbers.items():
            for axis in range(each.ndim):
                numbers[name] = jnp.repeat(numbers[name], 2, axis) / 2
        return jax.lax.stop_gradient(jnp.append(ravel_pytree(numbers)[0], pair.root))

    @functools.cached_property
    def pace(self) -> jax.Array:
        """How fast cells typically empty; never 0."""
        pace = jnp.mean(abs(self.change(self.zeros.at[::2].set(1), True)))
        return jnp.where(pace > 0, pace, 1)

    @functools.cached_property
    def _known(self) -> Generator:
        params, conditions = jax.lax.stop_gradient((self._system.params, self._conditions))
        return Generator(System(self._system.model, params), self._scheme, conditions)

    def _own_arrivals(self, vector: jax.Array, upwind: bool = False) -> jax.Array:
        inflow = self.arrivals(self.zeros, Inflow)
        return self.arrivals(vector, Flow, upwind) - inflow

    def _sides(self, generations: bool, upwind: bool = False) -> tuple[Linear, Linear]:
        if generations:
            return lambda u: self.change(u, upwind) - self.births(u), self.births
        return lambda u: self.change(u, upwind), lambda u: u

    def _pencil(self, generations: bool, upwind: bool = False) -> Pencil:
        a, b = self._sides(generations, upwind)
        if len(self.zeros) <= _LARGEST_DENSE or all(g.ndim < 2 for g in self._grids.values()):
            return DensePencil(self.matrix(a), self.matrix(b))
        by_name = {
            name: colours(g.shape).astype(self.zeros.dtype) for name, g in self._grids.items()
        }
        masks = jax.vmap(lambda each: ravel_pytree(each)[0])(by_name)
        # What transport and exits do, which is local, stands in for the whole matrix.
        images = jax.vmap(lambda u: self._own_arrivals(u, True) - self.change(u, True))(masks)
        floor = 1e-4 * self.pace

        def rough(shift: Any) -> Linear:
            shifted = images + (floor if generations else shift + floor) * masks
            inverses = jax.tree.map(five_point_inverse, jax.vmap(self.unravel)(shifted))
            return lambda u: ravel_pytree({n: inverses[n](x) for n, x in self.unravel(u).items()})[
                0
            ]

        return KrylovPencil(jax.jit(a), jax.jit(b), rough)
