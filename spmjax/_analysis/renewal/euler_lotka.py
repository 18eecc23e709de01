"""Populations that are entered at points: life histories, joined by a renewal equation.

The renewal matrix holds the discounted number that one individual who enters at a source sends on
to each source. The growth rate is the discount that makes its spectral radius 1, which for one
source is the Euler-Lotka equation.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from spmjax._analysis.accuracy import Accuracy
from spmjax._analysis.base import NEUTRAL, Abundance, Conditions, Estimate, Growth, Method, Steady
from spmjax._analysis.renewal.birth_states import Source, routes, source_of, sources
from spmjax._analysis.renewal.distribution import AlongCharacteristics
from spmjax._analysis.renewal.individual import Rates, rates_at
from spmjax._analysis.renewal.life_history import NODES, Life, follow_life
from spmjax._analysis.renewal.linearisation import (
    CompartmentSlopes,
    LifeSlopes,
    LinearisedRenewal,
    compartment_slopes,
    life_slopes,
)
from spmjax._analysis.renewal.step_control import Magnitudes, Panels, StepControl, tolerance
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._numerics.arrays import product, ratio
from spmjax._numerics.implicit import Inverse, implicit_root
from spmjax._numerics.panels import panel
from spmjax._numerics.perron import spectral_radius
from spmjax._numerics.trees import chosen
from spmjax._results.distribution import Cells, Distribution
from spmjax._results.status import Status, flag

_MOST_PASSES = 10
_MOST_NEWTON_STEPS = 100


class Compartment(NamedTuple):
    """Life in a compartment."""

    rates: Rates

    def lived(self, discount: ArrayLike) -> jax.Array:
        return jnp.where(self.rates.exit + discount < 0, jnp.inf, 1 / (self.rates.exit + discount))

    def outputs(self, discount: ArrayLike) -> jax.Array:
        pole = 1 / (self.rates.exit + discount)
        return (pole if jnp.iscomplexobj(discount) else self.lived(discount)) * self.rates.outputs


Lives = list[Life | Compartment]


class _Resolved(NamedTuple):
    """The panels of each source that has axes, and the discount that they suit."""

    panels: dict[int, Panels]
    rate: jax.Array
    status: jax.Array

    @property
    def accuracy(self) -> Accuracy:
        shortfall = sum(each.shortfall for each in self.panels.values())
        cramped = jnp.where(self.status & Status.CAPACITY, np.inf, 0).astype(self.rate.dtype)
        return Accuracy.of(rounding=jnp.where(self.status == 0, shortfall, 0), panels=cramped)


def falling_root(
    excess: Callable[[jax.Array], jax.Array], start: jax.Array, reach: ArrayLike
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Newton's method on the logarithm of a spectral radius: the root, the slope and a status.

    As a function of the discount it is convex, and undefined too far to the left. It must be
    defined at `reach` beyond the size of `start`.
    """
    limit = jnp.finfo(start.dtype).eps ** 0.5 / 10

    def newton(state: tuple) -> tuple:
        count, rate, safe, *_ = state
        value, slope = jax.jvp(excess, (rate,), (jnp.ones_like(rate),))
        barren = (value == -np.inf) & (count == 0)
        retreat = jnp.where(barren, rate, (rate + safe) / 2)
        return chosen(
            jnp.isfinite(value / slope),
            (count + 1, rate - value / slope, rate, value, slope),
            (jnp.where(barren, -1, count + 1), retreat, safe, jnp.inf, slope),
        )

    going = lambda s: (s[0] >= 0) & (s[0] < _MOST_NEWTON_STEPS) & (abs(s[3]) > limit)
    state = 0, start, abs(start) + reach, jnp.ones_like(start), jnp.ones_like(start)
    count, rate, _, value, slope = jax.lax.while_loop(going, newton, state)
    failure = jnp.where(count < 0, np.int32(Status.NO_ROOT), np.int32(Status.NO_CONVERGENCE))
    return rate, slope, jnp.where(abs(value) <= limit, 0, failure)


class Renewal(Method):
    def __init__(self, system: ResolvedSystem) -> None:
        super().__init__(system)
        self._sources = sources(self.model)
        self._routes = [
            routes(system, source.population, self._sources) for source in self._sources
        ]

    def growth(self, conditions: Conditions) -> Growth:
        lives, resolved = self._lives(conditions, discounted=True)
        _, rate, status = resolved
        slope = jax.jvp(
            functools.partial(self._excess, jax.lax.stop_gradient(lives)),
            (rate,),
            (jnp.ones_like(rate),),
        )[1]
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
        return Growth(
            rate,
            jnp.reciprocal(total),
            time,
            abundance,
            worth.times(1 / unit).numbers,
            status,
            resolved.accuracy,
        )

    def r0(self, conditions: Conditions) -> Estimate:
        lives, resolved = self._lives(conditions)
        born = self._matrix(lives, 0, "born")
        staying = jnp.eye(len(born), dtype=born.dtype) - (self._matrix(lives, 0) - born)
        offspring = jnp.linalg.solve(staying.T, born.T).T
        endless = flag(Status.NON_FINITE, ~jnp.all(jnp.isfinite(offspring)))
        return Estimate(
            spectral_radius(offspring).root, resolved.status | endless, resolved.accuracy
        )

    def steady(self, conditions: Conditions, amount: ArrayLike = 1) -> Steady:
        lives, resolved = self._lives(conditions)
        entering, radius = self._entering(conditions, lives)
        fitness = jnp.where(radius > 0, jnp.log(jnp.where(radius > 0, radius, 1)), -jnp.inf)
        abundance = self._abundance(lives, [life.lived(0) for life in lives], entering)
        status = resolved.status | flag(Status.NO_ROOT, self.fed & (radius >= 1))
        return Steady(fitness, abs(fitness) < NEUTRAL, abundance, status, resolved.accuracy)

    def linearised(
        self, conditions: Conditions, amount: jax.Array | int | None
    ) -> LinearisedRenewal:
        lives, (panels, rate, _) = self._lives(conditions, discounted=amount is None)
        entering = jnp.zeros(len(lives), self.system.dtype)
        if amount is not None:
            entering = jnp.where(amount == 0, 0, amount * self._entering(conditions, lives)[0])
        flat, unravel = ravel_pytree(conditions)
        flat = flat.astype(self.system.dtype)

        def slopes(
            source: Source, life: Life | Compartment, k: int
        ) -> LifeSlopes | CompartmentSlopes:
            if isinstance(life, Compartment):
                return compartment_slopes(
                    lambda e: self._compartment(source, unravel(e)).rates, flat
                )
            newborn = lambda e: source.newborn(self.system, unravel(e))
            return life_slopes(newborn, flat, life, panels[k].mesh, rate)

        return LinearisedRenewal(
            list(map(slopes, self._sources, lives, range(len(lives)))),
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

    def _lives(self, conditions: Conditions, discounted: bool = False) -> tuple[Lives, _Resolved]:
        known = jax.lax.stop_gradient(conditions)
        resolved = Renewal(self.system.detached())._resolve(known, discounted)
        # Inside an implicit root JAX gives even constants a derivative of 0, which a rejected
        # panel's infinite error would turn into NaN.
        resolved = jax.lax.stop_gradient(resolved)
        return self._followed(conditions, resolved.panels), resolved

    def _resolve(self, conditions: Conditions, discounted: bool) -> _Resolved:
        """Chooses panels until they suit the outputs and the growth rate, which come from them."""
        zero, spare = jnp.zeros((), self.system.dtype), self.system.resolution.panels
        newborns = {
            k: source.newborn(self.system, conditions)
            for k, source in enumerate(self._sources)
            if self.model.populations[source.population].axes
        }

        def choose(k: int, rate: jax.Array, sizes: Magnitudes) -> Panels:
            leaves = bool(self._routes[k].entering[:, len(sizes.outputs) :].any())
            return StepControl(*newborns[k], rate, sizes, leaves).panels(spare)

        def refine(state: tuple) -> tuple:
            count, (_, rate, _), sizes, _ = state
            panels = {k: choose(k, rate, sizes[k]) for k in newborns}
            sizes, status, glimpsed = {}, jnp.zeros((), np.int32), zero > 0
            for k, each in panels.items():
                # An output that only the probes have seen has no size yet, and gives no root.
                outputs = newborns[k][0].pooled(each.sizes.outputs)
                glimpsed |= jnp.any(each.errors.outputs > outputs)
                sizes[k] = each.sizes._replace(outputs=jnp.maximum(outputs, each.errors.outputs))
                status = jnp.where(status == 0, each.status, status)
            root, settled, rootless = rate, ~glimpsed, zero > 0
            if discounted:
                lives: list = self._followed(conditions, panels)
                root, failure = self._root(lives, rate)
                rootless, status = (
                    (failure != 0) & ~glimpsed,
                    jnp.where(status == 0, failure, status),
                )
                root = jnp.where(glimpsed, rate, root)
                for k in newborns:
                    lived = abs(lives[k].lived(root))[..., None]
                    outputs = jnp.sum(lived * abs(lives[k].rates.outputs), (0, 1))
                    outputs = jnp.where(glimpsed, sizes[k].outputs, newborns[k][0].pooled(outputs))
                    sizes[k] = sizes[k]._replace(outputs=outputs)
                    settled &= abs(root - rate) * jnp.sum(lives[k].lengths) < 1
            for k, each in panels.items():
                for errors, size in zip(each.errors, sizes[k], strict=True):
                    settled &= jnp.all(errors <= 10 * tolerance(zero.dtype) * size)
            done = settled | rootless | (status == Status.NON_FINITE) & (root == rate)
            status |= flag(Status.CAPACITY, ~done & (status == 0) & (count + 1 == _MOST_PASSES))
            return count + 1, _Resolved(panels, root, status), sizes, done

        sizes = {k: Magnitudes.unknown(each[0], zero.dtype) for k, each in newborns.items()}
        blank = {k: Panels.blank(*each, spare) for k, each in newborns.items()}
        start = 0, _Resolved(blank, zero, jnp.zeros((), np.int32)), sizes, zero > 0
        going = lambda state: (state[0] < _MOST_PASSES) & ~state[-1]
        return jax.lax.while_loop(going, refine, start)[1]

    def _root(self, lives: Lives, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Every life's sums are finite at a discount of this size.
        paces = [
            ratio(1, jnp.sum(life.lengths)) * 10
            if isinstance(life, Life)
            else abs(life.rates.exit) + jnp.sum(abs(life.rates.outputs[1:]))
            for life in lives
        ]
        root, _, failure = falling_root(
            functools.partial(self._excess, lives), start, 3 * sum(paces)
        )
        return root, failure

    def _excess(self, lives: Lives, rate: jax.Array) -> jax.Array:
        matrix = self._matrix(lives, rate)
        return jnp.where(
            jnp.isfinite(jnp.sum(matrix)), jnp.log(spectral_radius(matrix).root), np.nan
        )

    def _compartment(self, source: Source, conditions: Conditions) -> Compartment:
        nowhere = jnp.zeros(0, self.system.dtype)
        return Compartment(rates_at(self.system, source.population, conditions, nowhere))

    def _followed(self, conditions: Conditions, panels: dict[int, Panels]) -> Lives:
        return [
            follow_life(*source.newborn(self.system, conditions), panels[k].mesh)
            if k in panels
            else self._compartment(source, conditions)
            for k, source in enumerate(self._sources)
        ]

    def _matrix(self, lives: Lives, discount: ArrayLike, route: str = "entering") -> jax.Array:
        pairs = zip(self._routes, lives, strict=True)
        return jnp.stack(
            [product(getattr(r, route), life.outputs(discount)) for r, life in pairs], 1
        )

    def _inflow(self, conditions: Conditions) -> jax.Array:
        inflow, c = (
            jnp.zeros(len(self._sources), self.system.dtype),
            self.system.context(0.0, *conditions),
        )
        for flow in self.model.records:
            if flow.is_inflow:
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
        distributions: dict[str, Distribution] = {}
        for name, population in self.model.populations.items():
            own = [k for k, source in enumerate(self._sources) if source.population == name]
            if not population.axes:
                distributions[name] = Cells(numbers[own[0]], ())
                continue
            states = jnp.concatenate([lives[k].states for k in own])  # type: ignore[union-attr]
            joined = jnp.concatenate([numbers[k] for k in own])
            distributions[name] = AlongCharacteristics.of(joined, states, population.axes.values())
        measured = ravel_pytree(self.system.zero_integrals())[0].astype(self.system.dtype)
        for route, life, each in zip(self._routes, lives, numbers, strict=True):
            outputs = jnp.tensordot(each, life.rates.outputs, each.ndim, precision="highest")
            measured += product(route.measured[:, : len(outputs)], outputs)
        return Abundance(distributions, ravel_pytree(self.system.zero_integrals())[1](measured))
