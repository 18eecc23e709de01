"""Populations that are entered at points: life histories, joined by a renewal equation."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from spmjax._analysis.accuracy import Accuracy
from spmjax._analysis.base import NEUTRAL, Abundance, Conditions, Estimate, Growth, Method, Steady
from spmjax._analysis.renewal.birth_states import inflow, routes, sources
from spmjax._analysis.renewal.distribution import AlongCharacteristics
from spmjax._analysis.renewal.equation import RenewalEquation
from spmjax._analysis.renewal.individual import Individual, Rates, State
from spmjax._analysis.renewal.life_history import NODES, Life, follow_life
from spmjax._analysis.renewal.linearisation import (
    CompartmentSlopes,
    LifeSlopes,
    LinearisedRenewal,
    life_slopes,
)
from spmjax._analysis.renewal.step_control import Magnitudes, Panels, StepControl, tolerance
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._numerics.arrays import Scalar, Vector, product, ratio
from spmjax._numerics.panels import panel
from spmjax._numerics.perron import spectral_radius
from spmjax._results.distribution import Cells, Distribution
from spmjax._results.status import Status, flag

# Two passes usually settle the panels. Each hidden peak or poor first growth rate adds one or two.
_MOST_PASSES = 10


class Compartment(NamedTuple):
    """Life without an axis, whose length is exponential. It answers as a `Life` does."""

    rates: Rates

    def lived(self, discount: ArrayLike) -> Scalar:
        return jnp.where(self.rates.exit + discount < 0, jnp.inf, 1 / (self.rates.exit + discount))

    def outputs(self, discount: ArrayLike) -> Vector:
        pole = 1 / (self.rates.exit + discount)
        return (pole if jnp.iscomplexobj(discount) else self.lived(discount)) * self.rates.outputs


Lives = list[Life | Compartment]


class _Resolved(NamedTuple):
    """The panels of each source that has axes, and the discount that they suit."""

    panels: dict[int, Panels]
    rate: Scalar
    status: jax.Array

    @property
    def accuracy(self) -> Accuracy:
        rounding = sum(each.rounding for each in self.panels.values())
        no_room = jnp.where(self.status & Status.CAPACITY, np.inf, 0).astype(self.rate.dtype)
        return Accuracy.of(rounding=jnp.where(self.status == 0, rounding, 0), panels=no_room)


class Renewal(Method):
    def __init__(self, system: ResolvedSystem) -> None:
        super().__init__(system)
        self._sources = sources(self.model)
        self._routes = [routes(system, each.population, self._sources) for each in self._sources]

    def growth(self, conditions: Conditions) -> Growth:
        lives, resolved = self._lives(conditions, discounted=True)
        rate, entering, values, newborn_value, time = self._equation(lives).mode(resolved.rate)
        lived = [life.lived(rate) for life in lives]
        total = sum(entering[k] * jnp.sum(each) for k, each in enumerate(lived))
        abundance = self._abundance(lives, lived, entering / total)
        valued = self._abundance(lives, self._valued(lives, rate, values), entering / total)
        valued = valued.times(1 / jnp.where(newborn_value > 0, newborn_value, valued.total))
        pace = jnp.reciprocal(total)
        return Growth(
            rate, pace, time, abundance, valued.numbers, resolved.status, resolved.accuracy
        )

    def r0(self, conditions: Conditions) -> Estimate[Scalar]:
        lives, resolved = self._lives(conditions)
        offspring = self._equation(lives).next_generation()
        status = resolved.status | flag(Status.NON_FINITE, ~jnp.all(jnp.isfinite(offspring)))
        return Estimate(spectral_radius(offspring).root, status, resolved.accuracy)

    def steady(self, conditions: Conditions, amount: ArrayLike = 1) -> Steady:
        lives, resolved = self._lives(conditions)
        entering, radius = self._entering(conditions, lives)
        fitness = jnp.where(radius > 0, jnp.log(jnp.where(radius > 0, radius, 1)), -jnp.inf)
        abundance = self._abundance(lives, [life.lived(0) for life in lives], entering)
        status = resolved.status | flag(Status.NO_ROOT, self.fed & (radius >= 1))
        return Steady(fitness, abs(fitness) < NEUTRAL, abundance, status, resolved.accuracy)

    def linearised(self, conditions: Conditions, amount: Scalar | int | None) -> LinearisedRenewal:
        lives, (panels, rate, _) = self._lives(conditions, discounted=amount is None)
        entering = jnp.zeros(len(lives), self.system.dtype)
        if amount is not None:
            entering = jnp.where(amount == 0, 0, amount * self._entering(conditions, lives)[0])
        flat, unravel = ravel_pytree(conditions)
        flat = flat.astype(self.system.dtype)

        def slopes(k: int, life: Life | Compartment) -> LifeSlopes | CompartmentSlopes:
            newborn = lambda e: self._sources[k].newborn(self.system, unravel(e))
            if isinstance(life, Life):
                return life_slopes(newborn, flat, life, panels[k].mesh, rate)
            rates = lambda e: jnp.hstack(_compartment(*newborn(e)).rates)
            return CompartmentSlopes(rates(flat), jax.jacfwd(rates)(flat))

        by_source = [slopes(k, life) for k, life in enumerate(lives)]
        by_inflow = jax.jacfwd(lambda e: inflow(self.system, self._sources, unravel(e)))(flat)
        return LinearisedRenewal(by_source, self._routes, entering, by_inflow)

    def eigenvalue(self, conditions: Conditions, known: jax.Array) -> jax.Array:
        equation = self._equation(self._lives(conditions, discounted=True)[0])
        eye = jnp.eye(len(self._sources), dtype=known.dtype)
        characteristic = lambda root: jnp.linalg.det(eye - equation.matrix(root, False))
        value, slope = jax.jvp(characteristic, (known,), (jnp.ones_like(known),))
        return -value / jax.lax.stop_gradient(slope)

    def _lives(self, conditions: Conditions, discounted: bool = False) -> tuple[Lives, _Resolved]:
        known = self.system.detached(), jax.lax.stop_gradient(conditions)
        resolved = self._resolve([each.newborn(*known) for each in self._sources], discounted)
        # Inside an implicit root JAX gives even constants a derivative of 0, which a rejected
        # panel's infinite error would turn into NaN.
        resolved = jax.lax.stop_gradient(resolved)
        newborns = [each.newborn(self.system, conditions) for each in self._sources]
        return _followed(newborns, resolved.panels, derivatives=True), resolved

    def _resolve(self, newborns: list[tuple[Individual, State]], discounted: bool) -> _Resolved:
        """Chooses panels until they suit the outputs and the growth rate, which come from them."""
        zero, spare = jnp.zeros((), self.system.dtype), self.system.resolution.panels
        moving = {k: each for k, each in enumerate(newborns) if each[0].axes}

        def choose(k: int, rate: Scalar, sizes: Magnitudes) -> Panels:
            leaves = bool(self._routes[k].entering[:, len(sizes.outputs) :].any())
            return StepControl(*moving[k], rate, sizes, leaves).panels(spare)

        def improve(state: tuple) -> tuple:
            count, (_, rate, _), sizes, _ = state
            panels = {k: choose(k, rate, sizes[k]) for k in moving}
            sizes, status, only_probed = {}, jnp.zeros((), np.int32), zero > 0
            for k, each in panels.items():
                # An output that only the probes have seen has no size yet, and gives no root.
                outputs = moving[k][0].pooled(each.sizes.outputs)
                only_probed |= jnp.any(each.errors.outputs > outputs)
                sizes[k] = each.sizes._replace(outputs=jnp.maximum(outputs, each.errors.outputs))
                status = jnp.where(status == 0, each.status, status)
            root, settled, rootless = rate, ~only_probed, zero > 0
            if discounted:
                lives: list = _followed(newborns, panels, derivatives=False)
                root, failure = self._equation(lives).root(rate, _safe_discount(lives))
                root, rootless = jnp.where(only_probed, rate, root), (failure != 0) & ~only_probed
                status = jnp.where(status == 0, failure, status)
                for k in moving:
                    outputs = jnp.tensordot(abs(lives[k].rates.outputs), abs(lives[k].lived(root)))
                    outputs = jnp.where(only_probed, sizes[k].outputs, moving[k][0].pooled(outputs))
                    sizes[k] = sizes[k]._replace(outputs=outputs)
                    settled &= abs(root - rate) * jnp.sum(lives[k].lengths) < 1
            for k, each in panels.items():
                for errors, size in zip(each.errors, sizes[k], strict=True):
                    settled &= jnp.all(errors <= 10 * tolerance(zero.dtype) * size)
            done = settled | rootless | (status == Status.NON_FINITE) & (root == rate)
            status |= flag(Status.CAPACITY, ~done & (status == 0) & (count + 1 == _MOST_PASSES))
            return count + 1, _Resolved(panels, root, status), sizes, done

        sizes = {k: Magnitudes.unknown(each[0], zero.dtype) for k, each in moving.items()}
        blank = {k: Panels.blank(*each, spare) for k, each in moving.items()}
        start = 0, _Resolved(blank, zero, jnp.zeros((), np.int32)), sizes, zero > 0
        going = lambda state: (state[0] < _MOST_PASSES) & ~state[-1]
        return jax.lax.while_loop(going, improve, start)[1]

    def _equation(self, lives: Lives) -> RenewalEquation:
        def matrix(discount: ArrayLike, births: bool) -> jax.Array:
            ways = [each.born if births else each.entering for each in self._routes]
            outputs = [life.outputs(discount) for life in lives]
            return jnp.stack(list(map(product, ways, outputs)), 1)

        return RenewalEquation(matrix, spectral_radius)

    def _entering(self, conditions: Conditions, lives: Lives) -> tuple[Vector, Scalar]:
        """The steady rate of entry at each source, and the spectral radius."""
        equation = self._equation(lives)
        radius, entering, _, _ = spectral_radius(equation.matrix(0, False))
        if self.fed:
            return equation.sustained(inflow(self.system, self._sources, conditions)), radius
        total = sum(entering[k] * life.outputs(0)[0] for k, life in enumerate(lives))
        return entering / total, radius

    def _valued(self, lives: Lives, rate: Scalar, values: Vector) -> list[jax.Array]:
        """`lived`, times the reproductive value at each node: the value of all that lies ahead."""
        rule, found = panel(NODES, rate.dtype), []
        for k, life in enumerate(lives):
            if isinstance(life, Compartment):
                found.append(life.lived(rate) * values[k])
                continue
            prices, within = product(values, self._routes[k].entering), len(life.rates.outputs)
            gains = life.lived(rate) * _summed(prices[:within], life.rates.outputs, 1)
            last = product(life.outputs(rate)[within:], prices[within:])
            from_panel = last + jax.lax.cumsum(gains.sum(1), reverse=True)
            ahead = from_panel[:, None] - product(gains, (rule.integral / rule.weights).T)
            found.append(life.lengths[:, None] * rule.weights[None] * ahead)
        return found

    def _abundance(self, lives: Lives, lived: list[jax.Array], entering: Vector) -> Abundance:
        numbers = [entering[k] * each for k, each in enumerate(lived)]
        distributions: dict[str, Distribution] = {}
        for name, population in self.model.populations.items():
            own = [k for k, source in enumerate(self._sources) if source.population == name]
            if not population.axes:
                distributions[name] = Cells(numbers[own[0]], ())
                continue
            states = jnp.concatenate([lives[k].states for k in own])  # type: ignore[union-attr]
            living = jnp.concatenate([numbers[k] for k in own])
            distributions[name] = AlongCharacteristics.of(living, states, population.axes.values())
        measured, unravel = ravel_pytree(self.system.zero_integrals())
        for route, life, each in zip(self._routes, lives, numbers, strict=True):
            outputs = _summed(life.rates.outputs, each, each.ndim)
            measured += product(route.measured[:, : len(outputs)], outputs)
        return Abundance(distributions, unravel(measured))


def _summed(first: jax.Array, second: jax.Array, axes: int) -> jax.Array:
    return jnp.tensordot(first, second, axes, precision="highest")


def _compartment(individual: Individual, nowhere: State) -> Compartment:
    return Compartment(individual.rates(nowhere, individual.branches(nowhere)))


def _followed(
    newborns: list[tuple[Individual, State]], panels: dict[int, Panels], derivatives: bool
) -> Lives:
    return [
        follow_life(individual, panels[k].mesh, birth if derivatives else None)
        if k in panels
        else _compartment(individual, birth)
        for k, (individual, birth) in enumerate(newborns)
    ]


def _safe_discount(lives: Lives) -> ArrayLike:
    """A discount at which the sums over every life are finite."""
    return 3 * sum(
        ratio(10, jnp.sum(life.lengths))
        if isinstance(life, Life)
        else abs(life.rates.exit) + jnp.sum(abs(life.rates.outputs[1:]))
        for life in lives
    )
