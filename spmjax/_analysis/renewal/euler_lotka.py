"""Populations that are entered at points: life histories, joined by a renewal equation."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from spmjax._analysis.accuracy import Accuracy
from spmjax._analysis.base import NEUTRAL, Abundance, Estimate, Growth, Steady, is_fed
from spmjax._analysis.eigenvalues import StateSpace
from spmjax._analysis.renewal.birth_states import inflow, routes, sources
from spmjax._analysis.renewal.distribution import AlongCharacteristics, extent_of
from spmjax._analysis.renewal.equation import RenewalEquation
from spmjax._analysis.renewal.individual import Individual, Rates, State
from spmjax._analysis.renewal.life_history import Life, follow_life
from spmjax._analysis.renewal.linearisation import LifeSlopes, LinearisedRenewal, life_slopes
from spmjax._analysis.renewal.step_control import Magnitudes, Panels, StepControl, tolerance
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._numerics.arrays import Scalar, Vector, product, ratio
from spmjax._numerics.perron import spectral_radius
from spmjax._results.distribution import Cells, Distribution
from spmjax._results.status import Status, flag


class Compartment(NamedTuple):
    """Life without an axis, whose length is exponential. It answers as a `Life` does."""

    rates: Rates

    @classmethod
    def of(cls, individual: Individual, nowhere: State) -> Compartment:
        return cls(individual.rates(nowhere, individual.branches(nowhere)))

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


class Renewal:
    """The `Demography` of life histories."""

    def __init__(self, system: ResolvedSystem) -> None:
        self.system, self._fed, self._sources = system, is_fed(system.model), sources(system.model)
        self._routes = [routes(system, each.population, self._sources) for each in self._sources]

    def growth(self) -> Growth:
        lives, resolved = self._lives(discounted=True)
        return self._equation(lives).growth(resolved.rate, resolved.status, resolved.accuracy)

    def r0(self) -> Estimate[Scalar]:
        lives, resolved = self._lives()
        value = self._equation(lives).r0()
        status = resolved.status | flag(Status.NON_FINITE, ~jnp.isfinite(value))
        return Estimate(value, status, resolved.accuracy)

    def steady(self, amount: ArrayLike = 1) -> Steady:
        lives, resolved = self._lives()
        entering, radius = self._entering(lives)
        fitness = jnp.where(radius > 0, jnp.log(jnp.where(radius > 0, radius, 1)), -jnp.inf)
        abundance = self._abundance(lives, entering, 0, None)
        status = resolved.status | flag(Status.NO_ROOT, self._fed & (radius >= 1))
        return Steady(fitness, abs(fitness) < NEUTRAL, abundance, status, resolved.accuracy)

    def linearised(self, amount: Scalar | int | None) -> LinearisedRenewal:
        """Around `amount` times the steady numbers; for None, around nobody."""
        lives, (panels, rate, _) = self._lives(discounted=amount is None)
        entering = jnp.zeros(len(lives), self.system.dtype)
        if amount is not None:
            entering = jnp.where(amount == 0, 0, amount * self._entering(lives)[0])
        conditions, within = self.system.as_inputs()

        def slopes(k: int, life: Life | Compartment) -> LifeSlopes | StateSpace:
            newborn = lambda inputs: self._sources[k].newborn(within(inputs))
            if isinstance(life, Life):
                return life_slopes(newborn, conditions, life, panels[k].mesh, rate)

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
        equation = self._equation(self._lives(discounted=True)[0])
        eye = jnp.eye(len(self._sources), dtype=known.dtype)
        characteristic = lambda root: jnp.linalg.det(eye - equation.matrix(root, False))
        value, slope = jax.jvp(characteristic, (known,), (jnp.ones_like(known),))
        return -value / jax.lax.stop_gradient(slope)

    def _lives(self, discounted: bool = False) -> tuple[Lives, _Resolved]:
        known = self.system.detached()
        resolved = self._resolve([each.newborn(known) for each in self._sources], discounted)
        # Inside an implicit root JAX gives even constants a derivative of 0, which a rejected
        # panel's infinite error would turn into NaN.
        resolved = jax.lax.stop_gradient(resolved)
        newborns = [each.newborn(self.system) for each in self._sources]
        return _followed(newborns, resolved.panels, derivatives=True), resolved

    def _resolve(self, newborns: list[tuple[Individual, State]], discounted: bool) -> _Resolved:
        """Chooses panels until they suit the outputs and the growth rate, which come from them."""
        zero, spare = jnp.zeros((), self.system.dtype), self.system.resolution.panels
        # Two passes usually settle it. Each hidden peak or poor first growth rate adds one or two.
        most_passes = 10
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
            status |= flag(Status.CAPACITY, ~done & (status == 0) & (count + 1 == most_passes))
            return count + 1, _Resolved(panels, root, status), sizes, done

        sizes = {k: Magnitudes.unknown(each[0], zero.dtype) for k, each in moving.items()}
        blank = {k: Panels.blank(*each, spare) for k, each in moving.items()}
        start = 0, _Resolved(blank, zero, jnp.zeros((), np.int32)), sizes, zero > 0
        going = lambda state: (state[0] < most_passes) & ~state[-1]
        return jax.lax.while_loop(going, improve, start)[1]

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
            extent, bounds = extent_of(living, states), tuple(population.axes.values())
            distributions[name] = AlongCharacteristics(living, states, extent, bounds)
        measured, unravel = ravel_pytree(self.system.zero_integrals())
        for route, life, each in zip(self._routes, lives, numbers, strict=True):
            outputs = jnp.tensordot(life.rates.outputs, each, each.ndim, precision="highest")
            measured += product(route.measured[:, : len(outputs)], outputs)
        return Abundance(distributions, unravel(measured))


def _followed(
    newborns: list[tuple[Individual, State]], panels: dict[int, Panels], derivatives: bool
) -> Lives:
    return [
        follow_life(individual, panels[k].mesh, birth if derivatives else None)
        if k in panels
        else Compartment.of(individual, birth)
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
