"""Populations that are entered at points: life histories, joined by a renewal equation.

The renewal matrix holds the discounted number that one individual who enters at a source sends on
to each source. The growth rate is the discount that makes its spectral radius 1.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from spmjax._analysis.base import NEUTRAL, Abundance, Conditions, Growth, Method, Steady
from spmjax._analysis.renewal.birth_states import Source, routes, source_of, sources
from spmjax._analysis.renewal.distribution import AlongCharacteristics
from spmjax._analysis.renewal.individual import Rates, rates_at
from spmjax._analysis.renewal.life_history import NODES, Life, Marched, march, replay, tolerance
from spmjax._analysis.renewal.linearisation import (
    LinearisedRenewal,
    compartment_slopes,
    life_slopes,
)
from spmjax._language.flows import Inflow
from spmjax._language.system import System
from spmjax._numerics.arrays import product, ratio
from spmjax._numerics.implicit import Inverse, implicit_root
from spmjax._numerics.panels import panel
from spmjax._numerics.perron import spectral_radius
from spmjax._numerics.trees import chosen
from spmjax._results.distribution import Cells
from spmjax._results.status import Status, flag

_MOST_PASSES = 8
_MOST_NEWTON_STEPS = 100


class Compartment(NamedTuple):
    """Life in a compartment."""

    rates: Rates

    def lived(self, discount: Any) -> jax.Array:
        return jnp.where(self.rates.exit + discount < 0, jnp.inf, 1 / (self.rates.exit + discount))

    def outputs(self, discount: Any) -> jax.Array:
        pole = 1 / (self.rates.exit + discount)
        return (pole if jnp.iscomplexobj(discount) else self.lived(discount)) * self.rates.outputs


Lives = list[Life | Compartment]


class Renewal(Method):
    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._sources = sources(self.model)
        self._routes = [routes(system, source.population) for source in self._sources]

    def growth(self, conditions: Conditions) -> Growth:
        lives, _, rate, status = self._lives(conditions, discounted=True)
        slope = self._excess_and_slope(jax.lax.stop_gradient(lives), rate)[1]
        divide = lambda value: value / slope
        rate = implicit_root(functools.partial(self._excess, lives), rate, Inverse(divide, divide))
        matrix, by_rate = jax.jvp(lambda r: self._matrix(lives, r), (rate,), (jnp.ones_like(rate),))
        _, entering, values, _ = spectral_radius(matrix)
        born = product(self._matrix(lives, rate, "born"), entering)
        time = -product(values, product(by_rate, entering)) / product(values, born)
        lived = [life.lived(rate) for life in lives]
        total = sum(entering[k] * jnp.sum(each) for k, each in enumerate(lived))
        worth = self._abundance(lives, self._ahead(lives, rate, values), entering / total)
        unit = jnp.where(
            jnp.sum(born) > 0, ratio(product(values, born), jnp.sum(born)), worth.total
        )
        abundance = self._abundance(lives, lived, entering / total)
        return Growth(rate, time, abundance, worth.times(1 / unit).numbers, status)

    def r0(self, conditions: Conditions) -> tuple[jax.Array, jax.Array]:
        lives, _, _, status = self._lives(conditions)
        born = self._matrix(lives, 0, "born")
        staying = jnp.eye(len(born), dtype=born.dtype) - (self._matrix(lives, 0) - born)
        offspring = jnp.linalg.solve(staying.T, born.T).T
        endless = flag(Status.NON_FINITE, ~jnp.all(jnp.isfinite(offspring)))
        return spectral_radius(offspring).root, status | endless

    def steady(self, conditions: Conditions) -> Steady:
        lives, _, _, status = self._lives(conditions)
        entering, radius = self._entering(conditions, lives)
        fitness = jnp.where(radius > 0, jnp.log(jnp.where(radius > 0, radius, 1)), -jnp.inf)
        abundance = self._abundance(lives, [life.lived(0) for life in lives], entering)
        status |= flag(Status.NO_ROOT, self.fed & (radius >= 1))
        return Steady(fitness, abs(fitness) < NEUTRAL, abundance, status)

    def linearised(self, conditions: Conditions, amount: Any) -> LinearisedRenewal:
        lives, marches, rate, _ = self._lives(conditions, discounted=amount is None)
        entering = jnp.zeros(len(lives), self.system.dtype)
        if amount is not None:
            entering = jnp.where(amount == 0, 0, amount * self._entering(conditions, lives)[0])
        flat, unravel = ravel_pytree(conditions)
        flat = flat.astype(self.system.dtype)

        def slopes(source: Source, life: Life | Compartment, marched: Any) -> Any:
            if isinstance(life, Compartment):
                return compartment_slopes(
                    lambda e: self._compartment(source, unravel(e)).rates, flat
                )
            newborn = lambda e: source.newborn(self.system, unravel(e))
            return life_slopes(newborn, flat, life, marched.mesh, rate)

        return LinearisedRenewal(
            list(map(slopes, self._sources, lives, marches)),
            self._routes,
            entering,
            jax.jacfwd(lambda e: self._inflow(unravel(e)))(flat),
        )

    def eigenvalue(self, conditions: Conditions, known: jax.Array) -> jax.Array:
        lives = self._lives(conditions, discounted=True)[0]
        eye = jnp.eye(len(lives), dtype=known.dtype)
        characteristic = lambda root: jnp.linalg.det(eye - self._matrix(lives, root))
        value, slope = jax.jvp(characteristic, (known,), (jnp.ones_like(known),))
        return -value / jax.lax.stop_gradient(slope)

    def _lives(
        self, conditions: Conditions, discounted: bool = False
    ) -> tuple[Lives, list, Any, Any]:
        """The lives, how they were marched, the discount that they suit, and a status."""
        params, known = jax.lax.stop_gradient((self.system.params, conditions))
        marches, rate, status = Renewal(System(self.model, params))._resolve(known, discounted)
        return self._replay(conditions, marches), marches, rate, status

    def _resolve(self, conditions: Conditions, discounted: bool) -> tuple[list, Any, Any]:
        """Marches until the panels suit the outputs and the growth rate, which come from them."""
        zero = jnp.zeros((), self.system.dtype)
        newborns = {
            k: source.newborn(self.system, conditions)
            for k, source in enumerate(self._sources)
            if self.model.populations[source.population].axes
        }

        def run(rate: jax.Array, sizes: dict) -> list[Any]:
            leaves = lambda k: bool(self._routes[k].entering[:, len(sizes[k]) :].any())
            return [
                march(*newborns[k], rate, sizes[k], leaves(k)) if k in newborns else None
                for k in range(len(self._sources))
            ]

        def refine(state: tuple) -> tuple:
            count, _, rate, sizes, *_ = state
            marches, root, status = run(rate, sizes), rate, jnp.zeros((), np.int32)
            sizes, settled = {k: marches[k].sizes for k in newborns}, zero == 0
            if discounted:
                lives: Any = self._replay(conditions, marches)
                root, status = self._root(lives, rate)
                for k in newborns:
                    lived = abs(lives[k].lived(root))[..., None]
                    sizes[k] = jnp.sum(lived * abs(lives[k].rates.outputs), (0, 1))
                    settled &= abs(root - rate) * jnp.sum(lives[k].lengths) < 1
            for k in newborns:
                settled &= jnp.all(marches[k].errors <= 10 * tolerance(zero.dtype) * sizes[k])
                status = jnp.where(status == 0, marches[k].status, status)
            hopeless = (status != 0) & (status != Status.CAPACITY)
            return count + 1, marches, root, sizes, status, settled | hopeless

        # At first only survival is resolved, since no output has a known size.
        sizes = {
            k: jnp.full(each[0].outputs, np.inf, zero.dtype).at[0].set(0)
            for k, each in newborns.items()
        }
        blank = [newborns.get(k) and Marched.blank(*newborns[k]) for k in range(len(self._sources))]
        start = 0, blank, zero, sizes, jnp.zeros((), np.int32), zero > 0
        going = lambda state: (state[0] < _MOST_PASSES) & ~state[-1]
        _, marches, rate, _, status, settled = jax.lax.while_loop(going, refine, start)
        return marches, rate, status | flag(Status.CAPACITY, ~settled)

    def _root(self, lives: Lives, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Newton's method, on a convex function that is undefined too far to the left."""
        limit = jnp.finfo(start.dtype).eps ** 0.5 / 10

        def newton(state: tuple) -> tuple:
            count, rate, safe, _ = state
            excess, slope = self._excess_and_slope(lives, rate)
            defined = jnp.isfinite(excess / slope)
            barren = (excess == -np.inf) & (count == 0)
            return chosen(
                defined,
                (count + 1, rate - excess / slope, rate, excess),
                (jnp.where(barren, -1, count + 1), (rate + safe) / 2, safe, jnp.inf),
            )

        going = lambda s: (s[0] >= 0) & (s[0] < _MOST_NEWTON_STEPS) & (abs(s[3]) > limit)
        count, rate, _, excess = jax.lax.while_loop(
            going, newton, (0, start, abs(start) + 1, start * 0 + 1)
        )
        failure = jnp.where(count < 0, np.int32(Status.NO_ROOT), np.int32(Status.NO_CONVERGENCE))
        return rate, jnp.where(abs(excess) <= limit, 0, failure)

    def _excess(self, lives: Lives, rate: jax.Array) -> jax.Array:
        matrix = self._matrix(lives, rate)
        return jnp.where(
            jnp.isfinite(jnp.sum(matrix)), jnp.log(spectral_radius(matrix).root), np.nan
        )

    def _excess_and_slope(self, lives: Lives, rate: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(functools.partial(self._excess, lives), (rate,), (jnp.ones_like(rate),))

    def _compartment(self, source: Source, conditions: Conditions) -> Compartment:
        nowhere = jnp.zeros(0, self.system.dtype)
        return Compartment(rates_at(self.system, source.population, conditions, nowhere))

    def _replay(self, conditions: Conditions, marches: list) -> Lives:
        return [
            self._compartment(source, conditions)
            if marched is None
            else replay(*source.newborn(self.system, conditions), marched.mesh)
            for source, marched in zip(self._sources, marches, strict=True)
        ]

    def _matrix(self, lives: Lives, discount: Any, route: str = "entering") -> jax.Array:
        pairs = zip(self._routes, lives, strict=True)
        return jnp.stack(
            [product(getattr(r, route), life.outputs(discount)) for r, life in pairs], 1
        )

    def _inflow(self, conditions: Conditions) -> jax.Array:
        inflow, c = (
            jnp.zeros(len(self._sources), self.system.dtype),
            self.system.context(0.0, *conditions),
        )
        for flow in self.model.flows:
            if isinstance(flow, Inflow):
                index = self._sources.index(source_of(self.model, flow))
                inflow = inflow.at[index].add(self.system.rate(flow, (), c))
        return inflow

    def _entering(self, conditions: Conditions, lives: Lives) -> tuple[jax.Array, jax.Array]:
        """The steady rate of entry at each source, and the spectral radius."""
        matrix = self._matrix(lives, 0)
        radius, entering, _, _ = spectral_radius(matrix)
        if self.fed:
            eye = jnp.eye(len(matrix), dtype=matrix.dtype)
            return jnp.linalg.solve(eye - matrix, self._inflow(conditions)), radius
        return entering / sum(
            entering[k] * life.outputs(0)[0] for k, life in enumerate(lives)
        ), radius

    def _ahead(self, lives: Lives, rate: jax.Array, values: jax.Array) -> list[jax.Array]:
        """`lived`, times the reproductive value at each node."""
        rule, found = panel(NODES, rate.dtype), []
        for k, life in enumerate(lives):
            if isinstance(life, Compartment):
                found.append(life.lived(rate) * values[k])
                continue
            prices, within = product(values, self._routes[k].entering), life.rates.outputs.shape[-1]
            gains = life.lived(rate) * product(life.rates.outputs, prices[:within])
            last = product(life.outputs(rate)[within:], prices[within:])
            from_panel = last + jax.lax.cumsum(gains.sum(1), reverse=True)
            ahead = from_panel[:, None] - product(gains, (rule.integral / rule.weights).T)
            found.append(life.lengths[:, None] * rule.weights[None] * ahead)
        return found

    def _abundance(self, lives: Lives, lived: list[jax.Array], entering: jax.Array) -> Abundance:
        numbers = [entering[k] * each for k, each in enumerate(lived)]
        distributions: dict[str, Any] = {}
        for name, population in self.model.populations.items():
            own = [k for k, source in enumerate(self._sources) if source.population == name]
            if not population.axes:
                distributions[name] = Cells(numbers[own[0]], ())
                continue
            states = jnp.concatenate([lives[k].states for k in own])  # type: ignore[union-attr]
            joined = jnp.concatenate([numbers[k] for k in own])
            distributions[name] = AlongCharacteristics.of(joined, states, population.axes.values())
        measured: Any = 0
        for route, life, each in zip(self._routes, lives, numbers, strict=True):
            outputs = jnp.tensordot(each, life.rates.outputs, each.ndim, precision="highest")
            measured += product(route.measured[:, : len(outputs)], outputs)
        return Abundance(
            distributions, dict(zip(sorted(self.model.integrals), measured, strict=True))
        )
