"""Chooses the panels of a life history, as an adaptive ODE solver chooses its steps.

A panel is accepted if the last Legendre terms of every rate are small, and if the rates at many
points between the nodes agree with the polynomials through the nodes. The second test finds narrow
peaks and windows. Panels shrink geometrically toward an integrable singularity.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from spmjax._analysis.renewal.individual import Individual, Rates
from spmjax._analysis.renewal.life_history import NO_SWITCH, NODES, Collocation, Mesh, finite_part
from spmjax._numerics.arrays import product, ratio
from spmjax._numerics.trees import chosen
from spmjax._results.status import Status, flag

_PROBES = np.linspace(0, 1, 256)
_TRIES_PER_PANEL = 8
# A panel this many roundings long still has distinct nodes.
_SHORTEST = 300
# A panel is short below this share of the age by which anything happens to a newborn.
_SHORT = 1e-2
# An axis that starts at 0 is resolved down to this share of its mean.
_SMALLEST_STATE = 1e-4


def tolerance(dtype: DTypeLike) -> float:
    """The bound on a panel's last Legendre terms. Sums over it are far more accurate."""
    return 1e-8 if dtype == np.float64 else 2e-5


class Magnitudes(NamedTuple):
    """A size, or an error, for each lifetime output and for each coordinate."""

    outputs: jax.Array
    states: jax.Array

    @classmethod
    def unknown(cls, individual: Individual, dtype: DTypeLike) -> Magnitudes:
        """Sizes that leave only survival to be resolved."""
        outputs = jnp.full(individual.outputs, np.inf, dtype).at[0].set(0)
        return cls(outputs, jnp.full(individual.axes, np.inf, dtype))


class Panels(NamedTuple):
    """A life's panels.

    Attributes:
        mesh: The panels.
        sizes: What the next choice of panels should measure errors by.
        errors: The largest on any panel.
        shortfall: The relative error left on panels that rounding kept from being shorter.
        status: The `Status` bits that were raised.
    """

    mesh: Mesh
    sizes: Magnitudes
    errors: Magnitudes
    shortfall: jax.Array
    status: jax.Array

    @classmethod
    def blank(cls, individual: Individual, birth: jax.Array, spare: int) -> Panels:
        """No panels yet, with room for one at each switch and for `spare` more."""
        branches, zero = individual.branches(birth), jnp.zeros_like(birth[0])
        capacity, count = spare + len(branches), jnp.zeros((), np.int32)
        unknowns = Collocation(individual, birth.dtype).guess(birth, zero)
        unknowns, branches = (jnp.tile(row, (capacity, 1)) for row in (unknowns, branches))
        mesh = Mesh(unknowns, branches, jnp.full(capacity, NO_SWITCH, np.int32), count)
        nothing = Magnitudes(jnp.zeros(individual.outputs, birth.dtype), jnp.zeros_like(birth))
        return cls(mesh, nothing, nothing, zero, count)


class _Progress(NamedTuple):
    """A life up to the end of a panel."""

    x: jax.Array
    branches: jax.Array
    age: jax.Array
    hazard: jax.Array
    travel: jax.Array  # The farthest that each coordinate has been from its start.
    totals: Magnitudes
    errors: Magnitudes
    shortfall: jax.Array
    faded: jax.Array


class _Attempt(NamedTuple):
    stride: jax.Array  # The length that accuracy allows.
    switch: jax.Array
    length: jax.Array
    rejections: jax.Array


class _Trial(NamedTuple):
    """A panel that has been computed. Errors are relative, and NaN where a rate is."""

    unknowns: jax.Array
    solved: jax.Array
    after: _Progress
    path_error: jax.Array
    error: jax.Array
    switch: jax.Array  # The first that it crosses.
    share: jax.Array  # How far along it that is.
    dead: jax.Array

    def without_motion(self, now: _Progress) -> _Trial:
        """This panel, taken to end where it began."""
        return self._replace(
            solved=jnp.all(jnp.isfinite(self.unknowns)),
            after=now,
            path_error=jnp.zeros_like(self.path_error),
            switch=jnp.full_like(self.switch, NO_SWITCH),
        )


class StepControl:
    """The choice of panels for one life.

    Args:
        individual: The rates.
        birth: The state at birth.
        discount: The growth rate at which outputs are discounted.
        sizes: What errors are relative to.
        leaves: Whether it matters how many reach an upper bound.
    """

    def __init__(
        self,
        individual: Individual,
        birth: jax.Array,
        discount: jax.Array,
        sizes: Magnitudes,
        leaves: bool,
    ) -> None:
        self._individual, self._birth, self._discount = individual, birth, discount
        self._sizes, self._leaves = sizes, leaves
        self._path = Collocation(individual, birth.dtype)
        self._rule, self._limit = self._path.rule, tolerance(birth.dtype)
        self._eps = float(np.finfo(birth.dtype).eps)
        self._to_probes = self._rule.interpolation(_PROBES).astype(birth.dtype)
        self._first_stride, self._rounding_age = self._time_scales(individual.branches(birth))

    def panels(self, spare: int) -> Panels:
        individual, birth, discount = self._individual, self._birth, self._discount
        mesh, nothing, _, zero, count = Panels.blank(individual, birth, spare)
        capacity, first_bound = len(mesh.switches), mesh.branches.shape[1] - 2 * individual.axes
        horizon = 0.7 * np.log(np.finfo(birth.dtype).max)
        stride = self._first_stride

        def step(state: tuple) -> tuple:
            mesh, now, attempt, tries, *_ = state
            # A gap may jump when another switch is crossed.
            jumped = self._crossed(now.branches, now.x[None], 10 * self._limit * now.travel)[0]
            now = now._replace(branches=now.branches ^ jumped[0])
            trial, shortest = self._try(now, attempt), _SHORTEST * self._eps
            shortest *= now.age + self._rounding_age
            # Between two switches at one place nothing moves, and Newton's test sees only rounding.
            together = (attempt.switch != NO_SWITCH) & (abs(trial.unknowns[-1]) <= shortest / 10)
            trial = chosen(together & (mesh.used > 0), trial.without_motion(now), trial)
            length, error = trial.unknowns[-1], jnp.maximum(trial.error, trial.path_error)
            error = jnp.where(trial.solved & ~jnp.isnan(error), error, np.inf)
            cornered = attempt.stride <= shortest
            forced = cornered & (error > self._limit) & (error < np.inf)
            accepted = (trial.switch == NO_SWITCH) & ((error <= self._limit) | forced)
            aim = (trial.switch != NO_SWITCH) & (trial.switch != attempt.switch) & trial.solved
            aim &= (trial.path_error <= self._limit) | cornered

            # The error falls slowly at a singularity, so repeated rejections shrink ever faster.
            factor = 0.8 * (error / self._limit) ** (-1 / (NODES - 1))
            shrink = jnp.clip(factor, 0.1, 0.6) ** jnp.clip(attempt.rejections / 2, 1, 4)
            factor = jnp.where(accepted, jnp.clip(factor, 0.1, 6), shrink.astype(factor.dtype))
            stride = factor * jnp.where(trial.solved & (length > 0), length, attempt.stride)
            stride = jnp.where(accepted & (attempt.switch != NO_SWITCH), attempt.stride, stride)
            stride = jnp.maximum(stride, 0.9 * shortest)
            rejections = jnp.where(accepted, 0, attempt.rejections + 1)
            following = chosen(
                aim,
                attempt._replace(switch=trial.switch, length=trial.share * length),
                _Attempt(stride, jnp.full_like(trial.switch, NO_SWITCH), stride, rejections),
            )
            mesh = mesh.extended(trial.unknowns, now.branches, attempt.switch, accepted)
            after = trial.after._replace(
                branches=now.branches ^ (jnp.arange(len(now.branches)) == attempt.switch),
                errors=chosen(forced, now.errors, trial.after.errors),
                shortfall=now.shortfall + jnp.where(forced, error, 0),
            )
            now = chosen(accepted, after, now)
            decay = now.hazard + discount * now.age
            over = (trial.dead & (mesh.used > 0)) | (accepted & (attempt.switch >= first_bound))
            over |= decay > horizon
            endless = (mesh.used == capacity) | (decay < -horizon) | (now.age > np.exp(horizon))
            stuck = (tries > _TRIES_PER_PANEL * capacity) | (cornered & (rejections > 3))
            stop = over | (now.faded & ~self._awaits(now)) | endless | stuck
            return mesh, now, following, tries + 1, over, stuck, stop

        no, travel = zero > 0, abs(birth) * (100 * self._eps / self._limit)
        now = _Progress(birth, mesh.branches[0], zero, zero, travel, nothing, nothing, zero, no)
        start = mesh, now, _Attempt(stride, mesh.switches[0], stride, count), 0, no, no, no
        mesh, now, _, _, over, stuck, _ = jax.lax.while_loop(lambda s: ~s[-1], step, start)
        status = jnp.where(stuck, np.int32(Status.NON_FINITE), flag(Status.CAPACITY, ~stuck))
        outputs, states = now.totals
        sizes = Magnitudes(outputs, _SMALLEST_STATE * ratio(states, outputs[0]))
        return Panels(
            mesh, sizes, now.errors, now.shortfall, jnp.where(over | now.faded, 0, status)
        )

    def _awaits(self, now: _Progress) -> jax.Array:
        """Whether something may yet come that counts however few live to see it."""
        return self._leaves | jnp.any(now.totals.outputs[1 : 1 + self._individual.flows] == 0)

    def _time_scales(self, branches: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The age by which something happens to a newborn, and the time to move by its own size.

        Rates at birth may be 0 or infinite, so ages are tried over all the decades there are.
        """
        individual, birth = self._individual, self._birth
        decades = int(0.4 * min(np.log10(np.finfo(birth.dtype).max), 80))
        ages = np.logspace(-decades, decades, 4 * decades + 1).astype(birth.dtype)
        growth = finite_part(individual.rates(birth, branches).growth)
        states = birth[None] + ages[:, None] * growth[None]
        rates = jax.vmap(individual.rates, (0, None))(states, branches)
        events = jnp.sum(abs(rates.outputs[:, 1 : 1 + individual.flows]), 1) / 100
        pace = finite_part(abs(rates.exit) + events) + abs(self._discount)
        crossed = self._crossed(branches, states, jnp.zeros_like(birth))[0]
        # A switch on the birth state itself says nothing about the time scale.
        crossed &= individual.gaps(birth, branches)[None] != 0
        eventful = (ages * pace > 0.5) | jnp.any(crossed, 1)
        stride = jnp.where(jnp.any(eventful), jnp.asarray(ages)[jnp.argmax(eventful)], 1)
        moving = jnp.min(jnp.where(growth == 0, np.inf, abs(ratio(birth, growth))))
        return stride, jnp.minimum(moving, stride)

    def _try(self, now: _Progress, attempt: _Attempt) -> _Trial:
        individual = self._individual
        unknowns, solved = self._collocate(now, attempt)
        (nodes, end), length = self._path.points(now.x, unknowns), unknowns[-1]
        probes = now.x[None] + product(self._to_probes, nodes - now.x[None])
        probes = jnp.vstack([now.x, probes[1:-1], end])
        everywhere = jax.vmap(individual.rates, (0, None))(
            jnp.vstack([nodes, probes]), now.branches
        )
        rates = Rates(*(each[:NODES] for each in everywhere))
        # By probe, how far each rate is from the polynomial through its nodes.
        misses = Rates(
            *(
                abs(finite_part(each[NODES:] - each[:1] - product(self._to_probes, own - own[:1])))
                for each, own in zip(everywhere, rates, strict=True)
            )
        )

        moved = abs(nodes - self._birth[None])
        travel = jnp.maximum(now.travel, jnp.max(moved, 0))
        off = self._unresolved(nodes, abs(length) * jnp.mean(misses.growth, 0), length)
        # The first motion from 0 has no scale of its own: a power of the age looks the same on
        # every panel, however short.
        floor = jnp.where(now.travel <= 1e-6 * travel, 0.1 / self._limit * travel, 0)
        floor = jnp.where(jnp.isfinite(self._sizes.states), self._sizes.states, floor)
        path_error = jnp.max(ratio(off, jnp.maximum(travel, (self._birth == 0) * floor)))

        after, error = self._integrate(now, length, rates, misses, moved)
        excused = jnp.maximum(now.errors.states, jnp.where(off > self._limit * travel, off, 0))
        after = after._replace(x=end, travel=travel, errors=after.errors._replace(states=excused))
        # A coordinate that creeps toward a switch, as toward an asymptote, must pass it clearly.
        brisk = abs(rates.growth[-1]) * after.age > 1e-2 * travel
        rounding = 16 * self._eps * jnp.maximum(abs(now.x), abs(end))
        margin = jnp.where(brisk, rounding, 10 * self._limit * travel)
        switch, share = self._first_switch(now.branches, probes, margin)
        dead = jnp.all(rates.exit == np.inf)
        return _Trial(unknowns, solved, after, path_error, error, switch, share, dead)

    def _collocate(self, now: _Progress, attempt: _Attempt) -> tuple[jax.Array, jax.Array]:
        """Newton's method for one panel, and whether it converged."""
        path, axes = self._path, len(now.x)
        still = path.guess(now.x, 0)
        residual = lambda y: path.residual(y, now.x, now.branches, attempt.switch, attempt.length)

        def newton(state: tuple) -> tuple:
            unknowns, count, _ = state
            value, slope = jax.linearize(residual, unknowns)
            jacobian = jax.vmap(slope, 0, 1)(jnp.eye(len(unknowns), dtype=unknowns.dtype))
            jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, jnp.diag(jnp.ones_like(value)))
            change = jnp.linalg.solve(jacobian, value)
            # An axis at rest stays exactly where it is, free of the other axes' rounding.
            idle = ((value == 0) & (unknowns == still))[:-1].reshape(-1, axes).all(0)
            change = jnp.where(path.guess(idle, False), 0, change)
            scale = abs(unknowns - change - still)
            scale = path.guess(scale[:-1].reshape(-1, axes).max(0) + now.travel, attempt.stride)
            return unknowns - change, count + 1, jnp.max(ratio(abs(change), scale))

        start = path.guess(now.x, attempt.length), 0, jnp.ones_like(now.age)
        going = lambda state: (state[1] < 10 + axes) & (state[2] > self._limit)
        unknowns, _, change = jax.lax.while_loop(going, newton, start)
        share = unknowns[-1] / attempt.stride
        return unknowns, (change <= self._limit) & (share > -0.01) & (share < 1.01)

    def _unresolved(self, values: jax.Array, missed: jax.Array, length: jax.Array) -> jax.Array:
        """The error in `values`, given by node: their last terms, or what the probes `missed`.

        On a short panel only their sum matters, and Gauss's rule has twice the degree for that.
        """
        terms = abs(product(self._rule.series, values - values[:1]))
        error = jnp.maximum(jnp.max(terms[-2:], 0), missed)
        decay = ratio(error, jnp.maximum(terms[1], error))
        return error * jnp.where(abs(length) < _SHORT * self._first_stride, decay, 1)

    def _integrate(
        self, now: _Progress, length: jax.Array, rates: Rates, misses: Rates, moved: jax.Array
    ) -> tuple[_Progress, jax.Array]:
        """The totals after one more panel, and its relative error."""
        rule, discount, pooled = self._rule, self._discount, self._individual.pooled
        decay, before = rates.exit + discount, now.hazard + discount * now.age
        present = jnp.exp(-before - length * product(rule.integral, decay))
        yields = present[:, None] * rates.outputs
        gains = Magnitudes(abs(yields), present[:, None] * moved)
        totals = jax.tree.map(
            lambda total, gain: total + abs(length) * product(rule.weights, gain), now.totals, gains
        )
        hazard, age = now.hazard + length * product(rule.weights, rates.exit), now.age + length
        unseen = jnp.mean(abs(product(self._to_probes, present))[:, None] * misses.outputs, 0)
        errors = abs(length) * self._unresolved(yields, unseen, length)
        scales = pooled(jnp.maximum(totals.outputs, self._sizes.outputs))
        error = jnp.max(ratio(errors, jnp.maximum(scales, errors)))

        # Deaths that the nodes do not see, because they all come before the first.
        early = jnp.exp(-before) - jnp.exp(-hazard - discount * age)
        early -= length * product(rule.weights, present * decay)
        error = jnp.maximum(error, abs(early) / jnp.maximum(1, jnp.max(present)))
        # An error in the hazard changes all that is still to come.
        accruing = jnp.max(ratio(jnp.max(abs(yields), 0) * age, pooled(totals.outputs)))
        expected = self._awaits(now) | jnp.any(pooled(totals.outputs) < finite_part(scales) / 2)
        to_come = jnp.where(expected, 1, jnp.minimum(accruing, 1))
        in_hazard = abs(length) * self._unresolved(rates.exit, jnp.mean(misses.exit), length)
        error = jnp.maximum(error, jnp.minimum(in_hazard, 1) * to_come)

        faded = jnp.all(abs(yields[-1]) * age <= self._limit**1.6 * pooled(totals.outputs))
        worst = now.errors._replace(outputs=jnp.maximum(now.errors.outputs, errors))
        return now._replace(age=age, hazard=hazard, totals=totals, errors=worst, faded=faded), error

    def _crossed(
        self, branches: jax.Array, states: jax.Array, margin: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """By state and switch: whether it is past it by more than `margin`, and the gap."""
        both = jnp.concatenate([states - margin[None], states + margin[None]])
        gaps = jax.vmap(self._individual.gaps, (0, None))(both, branches)
        below, above = jnp.where(branches[None], gaps, -gaps).reshape(2, len(states), -1)
        return (below < 0) & (above < 0), (below + above) / 2

    def _first_switch(
        self, branches: jax.Array, probes: jax.Array, margin: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The first switch that a panel's probes cross, and about where on the panel."""
        crossed, gaps = self._crossed(branches, probes, margin)
        first = jnp.argmax(crossed[1:], 0)[None]
        before, after = (jnp.take_along_axis(gaps, first + k, 0)[0] for k in (0, 1))
        into = jnp.clip(jnp.nan_to_num(before / (before - after)), 0, 1)
        shares = jnp.where(jnp.any(crossed[1:], 0), (first[0] + into) / (len(probes) - 1), 2)
        switch = jnp.where(jnp.min(shares) < 2, jnp.argmin(shares), NO_SWITCH)
        return switch.astype(np.int32), jnp.min(shares)
