"""Follows one newborn through life, on panels of age that end wherever it meets a switch.

`march` chooses the panels, with derivatives stopped. `replay` evaluates them, and is
differentiable: the end of a panel on a switch moves with that switch.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.renewal.individual import Individual, Rates
from spmjax._numerics.arrays import product, ratio
from spmjax._numerics.implicit import factored, implicit_root
from spmjax._numerics.panels import Panel, panel
from spmjax._numerics.trees import chosen
from spmjax._results.status import Status, flag

NODES = 12
NO_SWITCH = -1
_SPARE_PANELS = 56


def tolerance(dtype: Any) -> float:
    """The bound on a panel's last Legendre terms. Sums over it are far more accurate."""
    return 1e-8 if dtype == np.float64 else 2e-5


class Mesh(NamedTuple):
    """By panel: the stages and the length, the branches of the switches, and the switch at its end."""

    unknowns: jax.Array
    branches: jax.Array
    switches: jax.Array
    used: jax.Array

    def extended(self, unknowns: Any, branches: Any, switch: Any, accepted: Any) -> Mesh:
        put = lambda column, row: column.at[self.used].set(row)
        return Mesh(
            put(self.unknowns, unknowns),
            put(self.branches, branches),
            put(self.switches, switch),
            self.used + accepted,
        )


class Marched(NamedTuple):
    """With the size of each lifetime output, and its largest error on a panel."""

    mesh: Mesh
    sizes: jax.Array
    errors: jax.Array
    status: jax.Array

    @classmethod
    def blank(cls, individual: Individual, birth: jax.Array) -> Marched:
        """No panels yet, with room for one at each switch and for those that accuracy needs."""
        branches = individual.branches(birth)
        capacity = _SPARE_PANELS + len(branches)
        unknowns = _Path(individual, birth.dtype).guess(birth, jnp.zeros_like(birth[0]))
        unknowns, branches = (jnp.tile(row, (capacity, 1)) for row in (unknowns, branches))
        zero, nothing = jnp.zeros((), np.int32), jnp.zeros(individual.outputs, birth.dtype)
        return cls(
            Mesh(unknowns, branches, jnp.full(capacity, NO_SWITCH, np.int32), zero),
            nothing,
            nothing,
            zero,
        )


class Life(NamedTuple):
    """Arrays by panel and node. Panels past the end of life have no length."""

    lengths: jax.Array
    ages: jax.Array
    hazards: jax.Array
    states: jax.Array
    rates: Rates
    ends: jax.Array
    final_hazard: jax.Array
    left_by: jax.Array  # For each axis, whether life ends on its upper bound.

    def lived(self, discount: Any) -> jax.Array:
        """The discounted time that a newborn can expect to spend at each node."""
        weights = self.lengths[:, None] * panel(NODES, self.ages.dtype).weights[None]
        return weights * jnp.exp(-self.hazards - discount * self.ages)

    def outputs(self, discount: Any) -> jax.Array:
        """The discounted `Rates.outputs` of a lifetime, followed by the outflow along each axis."""
        within = jnp.sum(self.lived(discount)[..., None] * self.rates.outputs, (0, 1))
        leaving = jnp.exp(-self.final_hazard - discount * jnp.sum(self.lengths))
        return jnp.append(within, jnp.where(self.left_by, leaving, 0))


class _Path:
    """The equations for the state over one panel. Its unknowns are the stages and the length."""

    def __init__(self, individual: Individual, dtype: Any) -> None:
        self.individual, self.rule = individual, panel(NODES, dtype)
        # One implicit Euler stage is exact for uniform growth.
        self.matrix = np.ones((1, 1), dtype) if individual.uniform else self.rule.stages

    def guess(self, x: jax.Array, length: Any) -> jax.Array:
        return jnp.append(jnp.tile(x, len(self.matrix)), length)

    def points(self, x: jax.Array, unknowns: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The states at the nodes and at the end."""
        stages = unknowns[:-1].reshape(-1, len(x))
        if self.individual.uniform:
            return x[None] + self.rule.nodes[:, None] * (stages - x[None]), stages[0]
        return stages, x + product(self.rule.end, stages - x[None])

    def residual(
        self, unknowns: jax.Array, x: jax.Array, branches: Any, switch: Any, length: Any
    ) -> Any:
        stages = unknowns[:-1].reshape(-1, len(x))
        growth = jax.vmap(lambda y: self.individual.rates(y, branches).growth)(stages)
        path = stages - x[None] - unknowns[-1] * product(self.matrix, growth)
        gap = self.individual.gaps(self.points(x, unknowns)[1], branches)[switch]
        return jnp.append(path, jnp.where(switch == NO_SWITCH, unknowns[-1] - length, gap))


class _Progress(NamedTuple):
    x: jax.Array
    age: jax.Array
    hazard: jax.Array
    travel: jax.Array  # The scale of each coordinate.
    totals: jax.Array
    errors: jax.Array
    faded: jax.Array
    branches: jax.Array


class _Attempt(NamedTuple):
    stride: jax.Array  # The length that accuracy allows.
    switch: jax.Array
    length: jax.Array


def march(
    individual: Individual, birth: jax.Array, discount: Any, sizes: jax.Array, leaves: bool
) -> Marched:
    """Chooses the panels.

    Args:
        individual: The rates.
        birth: The state at birth.
        discount: The growth rate at which outputs are discounted.
        sizes: What errors in the lifetime outputs are relative to.
        leaves: Whether it matters how many reach an upper bound.
    """
    dtype, (mesh, nothing, *_) = birth.dtype, Marched.blank(individual, birth)
    branches = mesh.branches[0]
    path, limit, zero = _Path(individual, dtype), tolerance(dtype), jnp.zeros((), dtype)
    capacity, first_bound = len(mesh.switches), len(branches) - 2 * individual.axes
    horizon = 0.7 * np.log(np.finfo(dtype).max)

    def step(state: tuple) -> tuple:
        mesh, now, attempt, tries, *_ = state
        # A gap may jump when another switch is crossed.
        now = now._replace(branches=now.branches ^ _crossed(individual, now, now.x[None])[0][0])
        unknowns, solved = _solve(path, now, attempt)
        states, end = path.points(now.x, unknowns)
        rates = jax.vmap(individual.rates, (0, None))(states, now.branches)
        then, error = _integrate(path.rule, now, unknowns[-1], rates, discount, sizes)
        travel = jnp.maximum(now.travel, jnp.max(abs(states - birth[None]), 0))
        then = then._replace(x=end, travel=travel)
        path_error = jnp.where(solved, jnp.max(ratio(_tail(path.rule, states), travel)), np.inf)
        switch, share = _first_switch(individual, then, jnp.vstack([now.x, states, end]), path.rule)
        aim = (switch != NO_SWITCH) & (switch != attempt.switch) & (path_error <= limit)
        dead = jnp.all(rates.exit == np.inf) & (mesh.used > 0)
        error = jnp.nan_to_num(jnp.maximum(error, path_error) / limit, nan=np.inf)
        accepted = (switch == NO_SWITCH) & (error <= 1)

        factor = jnp.clip(0.8 * error ** (-1 / (NODES - 1)), 0.1, jnp.where(accepted, 4, 0.6))
        stride = factor * jnp.where(solved & (unknowns[-1] > 0), unknowns[-1], attempt.stride)
        stride = jnp.where(accepted & (attempt.switch != NO_SWITCH), attempt.stride, stride)
        following = chosen(
            aim,
            _Attempt(attempt.stride, switch, share * unknowns[-1]),
            _Attempt(stride, jnp.full_like(switch, NO_SWITCH), stride),
        )
        mesh = mesh.extended(unknowns, now.branches, attempt.switch, accepted)
        then = then._replace(branches=now.branches ^ (jnp.arange(len(branches)) == attempt.switch))
        now = chosen(accepted, then, now)
        decay = now.hazard + discount * now.age
        over = dead | (accepted & (attempt.switch >= first_bound)) | (decay > horizon)
        awaited = leaves | jnp.any(now.totals[1 : 1 + individual.flows] == 0)
        endless = (mesh.used == capacity) | (decay < -horizon) | (now.age > np.exp(horizon))
        stop = over | (now.faded & ~awaited) | endless | (tries > 4 * capacity)
        return mesh, now, following, tries + 1, over, stop

    widths = np.nan_to_num(individual.upper - individual.lower, posinf=0)
    travel = abs(birth) * float(100 * np.finfo(dtype).eps / limit) + 1e-8 * widths
    now = _Progress(birth, zero, zero, travel, nothing, nothing, zero > 0, branches)
    stride = _first_stride(individual.rates(birth, branches), widths, discount)
    start = mesh, now, _Attempt(stride, mesh.switches[0], stride), 0
    mesh, now, _, tries, over, _ = jax.lax.while_loop(
        lambda state: ~state[-1], step, (*start, zero > 0, zero > 0)
    )
    stuck = tries > 4 * capacity
    status = jnp.where(stuck, np.int32(Status.NON_FINITE), flag(Status.CAPACITY, ~stuck))
    return Marched(mesh, now.totals, now.errors, jnp.where(over | now.faded, 0, status))


def _first_stride(rates: Rates, widths: np.ndarray, discount: Any) -> jax.Array:
    pace = jnp.abs(rates.exit) + abs(discount) + 4 * jnp.max(ratio(jnp.abs(rates.growth), widths))
    known = jnp.isfinite(pace) & (pace > 0)
    return jnp.where(known, jnp.minimum(1 / pace, 1e6), 1)


def _solve(path: _Path, now: _Progress, attempt: _Attempt) -> tuple[jax.Array, jax.Array]:
    """Newton's method for one panel."""
    limit = tolerance(now.x.dtype)
    residual = lambda unknowns: path.residual(unknowns, now.x, now.branches, *attempt[1:])

    def newton(state: tuple) -> tuple:
        unknowns, count, _ = state
        value, slope = jax.linearize(residual, unknowns)
        jacobian = jax.vmap(slope, 0, 1)(jnp.eye(len(unknowns), dtype=unknowns.dtype))
        change = jnp.linalg.solve(jacobian, value)
        moved = abs(unknowns - change - path.guess(now.x, 0))
        scale = moved + path.guess(now.travel, attempt.stride)
        return unknowns - change, count + 1, jnp.max(ratio(abs(change), scale))

    start = path.guess(now.x, attempt.length), 0, jnp.ones_like(now.age)
    unknowns, _, change = jax.lax.while_loop(lambda s: (s[1] < 10) & (s[2] > limit), newton, start)
    share = unknowns[-1] / attempt.stride
    return unknowns, (change <= limit) & (share > -0.01) & (share < 1.01)


def _tail(rule: Panel, values: jax.Array) -> jax.Array:
    """How far `values`, by node, are from being resolved."""
    return jnp.max(abs(product(rule.series[-2:], values - values[:1])), 0)


def _integrate(
    rule: Panel, now: _Progress, length: Any, rates: Rates, discount: Any, sizes: jax.Array
) -> tuple[_Progress, jax.Array]:
    """The totals after one more panel, and its relative error."""
    decay, before = rates.exit + discount, now.hazard + discount * now.age
    present = jnp.exp(-before - length * product(rule.integral, decay))
    yields = present[:, None] * rates.outputs
    totals = now.totals + abs(length) * product(rule.weights, abs(yields))
    errors = abs(length) * _tail(rule, yields)
    hazard, age = now.hazard + length * product(rule.weights, rates.exit), now.age + length
    # Deaths that the nodes do not see, because they all come before the first.
    unseen = jnp.exp(-before) - jnp.exp(-hazard - discount * age)
    unseen -= length * product(rule.weights, present * decay)
    error = jnp.max(ratio(errors, jnp.maximum(totals, sizes)))
    error = jnp.maximum(error, abs(unseen) / jnp.maximum(1, jnp.max(present)))
    faded = jnp.all(abs(yields[-1]) * age <= tolerance(age.dtype) ** 1.6 * totals)
    errors = jnp.maximum(now.errors, errors)
    return now._replace(age=age, hazard=hazard, totals=totals, errors=errors, faded=faded), error


def _crossed(individual: Individual, now: _Progress, states: jax.Array) -> tuple[Any, Any]:
    """By state and switch: whether it is clearly past it, which no asymptote is, and the gap."""
    margin = 10 * tolerance(states.dtype) * now.travel[None]
    both = jnp.concatenate([states - margin, states + margin])
    gaps = jax.vmap(individual.gaps, (0, None))(both, now.branches)
    gaps = jnp.where(now.branches[None], gaps, -gaps).reshape(2, len(states), -1)
    return jnp.all(gaps < 0, 0), jnp.mean(gaps, 0)


def _first_switch(
    individual: Individual, now: _Progress, states: jax.Array, rule: Panel
) -> tuple[jax.Array, jax.Array]:
    """The first switch that a panel's start, nodes and end cross, and about where on the panel."""
    crossed, gaps = _crossed(individual, now, states)
    places = np.concatenate([[0], rule.nodes, [1]]).astype(states.dtype)[:, None]
    into = jnp.clip(jnp.nan_to_num(gaps[:-1] / (gaps[:-1] - gaps[1:])), 0, 1)
    shares = jnp.min(jnp.where(crossed[1:], places[:-1] + into * np.diff(places, axis=0), 2), 0)
    switch = jnp.where(jnp.min(shares) < 2, jnp.argmin(shares), NO_SWITCH)
    return switch.astype(np.int32), jnp.min(shares)


def replay(individual: Individual, birth: jax.Array, mesh: Mesh) -> Life:
    """The life on `mesh`, differentiable in `birth` and in whatever `individual` reads."""
    path = _Path(individual, birth.dtype)
    index = jnp.arange(len(mesh.switches))
    used, last = index < mesh.used, jnp.maximum(mesh.used - 1, 0)
    # Spare panels repeat the last one, so that nothing in them is undefined.
    unknowns, branches, switches = (each[jnp.minimum(index, last)] for each in mesh[:3])

    def follow(x: jax.Array, row: tuple) -> tuple:
        found, branches, switch, moves_on = row
        residual = lambda unknowns: path.residual(unknowns, x, branches, switch, found[-1])
        jacobian = jax.lax.stop_gradient(jax.jacfwd(residual)(found))
        unknowns = implicit_root(residual, found, factored(jacobian))
        states, end = path.points(x, unknowns)
        return jnp.where(moves_on, end, x), (unknowns[-1], states, end)

    followed: Any = jax.lax.scan(follow, birth, (unknowns, branches, switches, index < last))[1]
    lengths, states, ends = followed
    lengths = jnp.where(used, lengths, 0)
    rates = jax.vmap(jax.vmap(individual.rates, (0, None)))(states, branches)
    hazards = lengths * product(rates.exit, path.rule.weights)
    running = lambda steps, within: (jnp.cumsum(steps) - steps)[:, None] + lengths[:, None] * within
    upper_bounds = jnp.arange(branches.shape[1] - individual.axes, branches.shape[1])
    return Life(
        lengths,
        running(lengths, path.rule.nodes[None]),
        running(hazards, product(rates.exit, path.rule.integral.T)),
        states,
        rates,
        ends,
        jnp.sum(hazards),
        upper_bounds == switches[last],
    )
