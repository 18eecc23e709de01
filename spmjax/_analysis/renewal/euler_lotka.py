"""Populations that are entered at points: life histories, joined by a renewal equation."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from spmjax._analysis.base import NEUTRAL, Abundance, Estimate, Growth, Steady, is_fed
from spmjax._analysis.eigenvalues import StateSpace
from spmjax._analysis.renewal.birth_states import inflow, routes, sources
from spmjax._analysis.renewal.distribution import AlongCharacteristics, extent_of
from spmjax._analysis.renewal.equation import RenewalEquation
from spmjax._analysis.renewal.individual import Individual, State
from spmjax._analysis.renewal.life_history import Life
from spmjax._analysis.renewal.linearisation import LifeSlopes, LinearisedRenewal, life_slopes
from spmjax._analysis.renewal.lives import Compartment, Followed, Lives, Start, follow
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._numerics.arrays import Scalar, Vector, product, ratio
from spmjax._numerics.perron import spectral_radius
from spmjax._results.distribution import Cells, Distribution
from spmjax._results.status import Status, flag


class Renewal:
    """The `Demography` of life histories."""

    def __init__(self, system: ResolvedSystem) -> None:
        self.system, self._fed, self._sources = system, is_fed(system.model), sources(system.model)
        self._routes = [routes(system, each.population, self._sources) for each in self._sources]

    def growth(self) -> Growth:
        lives, _, rate, status, accuracy = self._follow(discounted=True)
        return self._equation(lives).growth(rate, status, accuracy)

    def r0(self) -> Estimate[Scalar]:
        lives, _, _, status, accuracy = self._follow()
        value = self._equation(lives).r0()
        return Estimate(value, status | flag(Status.NON_FINITE, ~jnp.isfinite(value)), accuracy)

    def steady(self, amount: ArrayLike = 1) -> Steady:
        lives, _, _, status, accuracy = self._follow()
        entering, radius = self._entering(lives)
        fitness = jnp.where(radius > 0, jnp.log(jnp.where(radius > 0, radius, 1)), -jnp.inf)
        abundance = self._abundance(lives, entering, 0, None)
        status |= flag(Status.NO_ROOT, self._fed & (radius >= 1))
        return Steady(fitness, abs(fitness) < NEUTRAL, abundance, status, accuracy)

    def linearised(self, amount: Scalar | int | None) -> LinearisedRenewal:
        """Around `amount` times the steady numbers; for None, around nobody."""
        lives, meshes, rate, _, _ = self._follow(discounted=amount is None)
        entering = jnp.zeros(len(lives), self.system.dtype)
        if amount is not None:
            entering = jnp.where(amount == 0, 0, amount * self._entering(lives)[0])
        conditions, within = self.system.as_inputs()

        def slopes(k: int, life: Life | Compartment) -> LifeSlopes | StateSpace:
            def newborn(inputs: Vector) -> tuple[Individual, State]:
                system, source = within(inputs), self._sources[k]
                return Individual(system, source.population), source.state(system)

            if isinstance(life, Life):
                return life_slopes(newborn, conditions, life, meshes[k], rate)

            def equations(number: Vector, inputs: Vector) -> tuple[Vector, Vector]:
                rates = Compartment.of(*newborn(inputs[1:])).rates
                return inputs[:1] - number * rates.exit, number * rates.outputs

            number = ratio(entering[k], life.rates.exit)[None]
            return StateSpace.around(equations, number, jnp.append(entering[k], conditions))

        by_source = [slopes(k, life) for k, life in enumerate(lives)]
        by_inflow = jax.jacfwd(lambda inputs: inflow(within(inputs), self._sources))(conditions)
        return LinearisedRenewal(by_source, self._routes, entering, by_inflow)

    def eigenvalue(self, known: jax.Array) -> jax.Array:
        """A function with the first derivatives of the `known` complex eigenvalue of growth."""
        equation = self._equation(self._follow(discounted=True).lives)
        eye = jnp.eye(len(self._sources), dtype=known.dtype)
        characteristic = lambda root: jnp.linalg.det(eye - equation.matrix(root, False))
        value, slope = jax.jvp(characteristic, (known,), (jnp.ones_like(known),))
        return -value / jax.lax.stop_gradient(slope)

    def _follow(self, discounted: bool = False) -> Followed:
        """A newborn from each source. If `discounted`, the panels suit the growth rate."""
        model, starts = self.system.model, []
        for source in self._sources:
            exits = (f for f in model.records if f.source == source.population and f.landing)
            leaves = any(flow.exit_axis is not None for flow in exits)
            starts.append(Start(source.population, source.state(self.system), leaves))
        root = lambda lives, rate: self._equation(lives).root(rate, _safe_discount(lives))
        return follow(self.system, starts, root if discounted else None)

    def _equation(self, lives: Lives) -> RenewalEquation:
        def matrix(discount: ArrayLike, births: bool) -> jax.Array:
            ways = [each.born if births else each.entering for each in self._routes]
            outputs = [life.outputs(discount) for life in lives]
            return jnp.stack(list(map(product, ways, outputs)), 1)

        return RenewalEquation(matrix, functools.partial(self._abundance, lives))

    def _entering(self, lives: Lives) -> tuple[Vector, Scalar]:
        """The steady rate of entry at each source, and the spectral radius."""
        equation = self._equation(lives)
        radius, entering, _, _ = spectral_radius(equation.matrix(0, False))
        if self._fed:
            return equation.sustained(inflow(self.system, self._sources)), radius
        total = sum(entering[k] * life.outputs(0)[0] for k, life in enumerate(lives))
        return entering / total, radius

    def _abundance(
        self, lives: Lives, entering: Vector, discount: ArrayLike, values: Vector | None
    ) -> Abundance:
        def present(k: int, life: Life | Compartment) -> jax.Array:
            if values is None:
                return life.lived(discount)
            if isinstance(life, Compartment):
                return life.lived(discount) * values[k]
            return life.valued(discount, product(values, self._routes[k].entering))

        numbers = [entering[k] * present(k, life) for k, life in enumerate(lives)]
        distributions: dict[str, Distribution] = {}
        for name, population in self.system.model.populations.items():
            own = [k for k, source in enumerate(self._sources) if source.population == name]
            if not population.axes:
                distributions[name] = Cells(numbers[own[0]], ())
                continue
            states = jnp.concatenate([lives[k].states for k in own])  # type: ignore[union-attr]
            living = jnp.concatenate([numbers[k] for k in own])
            extent, bounds = extent_of(living, states), tuple(population.bounds.values())
            distributions[name] = AlongCharacteristics(living, states, extent, bounds)
        measured, unravel = ravel_pytree(self.system.zero_integrals())
        for route, life, each in zip(self._routes, lives, numbers, strict=True):
            outputs = jnp.tensordot(life.rates.outputs, each, each.ndim, precision="highest")
            measured += product(route.measured[:, : len(outputs)], outputs)
        return Abundance(distributions, unravel(measured))


def _safe_discount(lives: Lives) -> ArrayLike:
    """A discount at which the sums over every life are finite."""
    return 3 * sum(
        ratio(10, jnp.sum(life.lengths))
        if isinstance(life, Life)
        else abs(life.rates.exit) + jnp.sum(abs(life.rates.outputs[1:]))
        for life in lives
    )
