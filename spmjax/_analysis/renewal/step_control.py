"""Chooses the panels of a life history, as an adaptive ODE solver chooses its steps.

A panel is accepted if the last Legendre terms of every rate are small, and if the rates at many
probes between the nodes agree with the polynomials through the nodes. The second test finds narrow
peaks and windows, and needs few probes where the way a rate is written rules those out. A panel
that crosses a switch is solved again so that it ends there. Panels shrink geometrically toward an
integrable singularity.
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from spmjax._analysis.renewal.individual import Branches, Individual, Rates, State
from spmjax._analysis.renewal.life_history import NO_SWITCH, NODES, Collocation, Mesh, finite_part
from spmjax._numerics.arrays import Flag, Scalar, Vector, product, ratio
from spmjax._numerics.implicit import factored
from spmjax._numerics.newton import newton
from spmjax._numerics.trees import tree_where
from spmjax._results.status import Status, flag

T = TypeVar("T")

# The tails of a bell whose standard deviation is 1/2,000 of the panel still show at these.
_PROBES = np.linspace(0, 1, 256)
# Probes are summed in this many groups before they are compared, which is far quicker.
_GROUPS = 16


def tolerance(dtype: DTypeLike) -> float:
    """The bound on a panel's last Legendre terms. Sums over it are far more accurate."""
    return 1e-8 if dtype == np.float64 else 2e-5


def batched_like(values: jax.Array, state: T) -> T:
    """The same first `state` of a loop, which under `vmap` is all batched if `values` are.

    JAX would otherwise trace the loop again for each part that turns out to be batched.
    """
    return tree_where(jnp.any(values > 0), state, state)


class Magnitudes(NamedTuple):
    """A size, or an error, for each lifetime output and for each coordinate."""

    outputs: Float[jax.Array, " outputs"]
    states: State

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
        rounding: The relative error left on panels that rounding kept from being shorter.
        status: The `Status` bits that were raised.
    """

    mesh: Mesh
    sizes: Magnitudes
    errors: Magnitudes
    rounding: Scalar
    status: jax.Array

    @classmethod
    def blank(cls, individual: Individual, birth: State, spare: int) -> Panels:
        """No panels yet, with room for one at each switch and for `spare` more."""
        branches, zero = individual.branches(birth), jnp.zeros_like(birth[0])
        row = birth, Collocation(individual, birth.dtype).guess(birth, zero), branches
        room, none = spare + len(branches), jnp.zeros((), np.int32)
        starts, unknowns, branches = (jnp.tile(each, (room, 1)) for each in row)
        mesh = Mesh(starts, unknowns, branches, jnp.full(room, NO_SWITCH, np.int32), none)
        nothing = Magnitudes(jnp.zeros(individual.outputs, birth.dtype), jnp.zeros_like(birth))
        return cls(mesh, nothing, nothing, zero, none)


class _Progress(NamedTuple):
    """A life up to the end of a panel."""

    x: State
    branches: Branches
    age: Scalar
    hazard: Scalar
    travel: State  # The farthest that each coordinate has been from its start.
    totals: Magnitudes
    errors: Magnitudes
    rounding: Scalar
    faded: Flag  # Whether the survivors no longer add to any output.


class _Attempt(NamedTuple):
    """The panel to try next."""

    stride: Scalar  # The length that accuracy allows.
    switch: jax.Array  # The switch on which it is to end, if any.
    length: Scalar  # Its length, or a guess at that if it ends on a switch.
    rejections: jax.Array


class _Trial(NamedTuple):
    """A panel that has been computed. Errors are relative, and NaN where a rate is."""

    unknowns: Vector
    solved: Flag
    after: _Progress
    path_error: Scalar
    error: Scalar
    switch: jax.Array  # The first that it crosses.
    share: Scalar  # How far along the panel that is.
    dead: Flag  # Whether the hazard is infinite all along it.
    recedes: Flag  # Whether it moves away from the switch on which it was to end.

    def without_motion(self, now: _Progress) -> _Trial:
        """This panel, taken to end where it began."""
        return self._replace(
            solved=jnp.all(jnp.isfinite(self.unknowns)) & ~self.recedes,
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
        birth: State,
        discount: Scalar,
        sizes: Magnitudes,
        leaves: bool,
    ) -> None:
        self._individual, self._birth, self._discount = individual, birth, discount
        self._sizes, self._leaves = sizes, leaves
        self._path = Collocation(individual, birth.dtype)
        self._rule, self._limit = self._path.rule, tolerance(birth.dtype)
        self._eps = float(np.finfo(birth.dtype).eps)
        self._probes, self._shares = (
            _PROBES.reshape(_GROUPS, -1),
            np.full(_GROUPS, 1 / len(_PROBES)),
        )
        if not individual.may_peak():
            # A step in a monotone rate shows at any spacing, so one probe stands for each group.
            # Those on the ends, where a rate may be singular, still stand only for themselves.
            self._probes = np.linspace(0, 1, _GROUPS)[:, None]
            self._shares[1:-1] = 1 / _GROUPS
        to_probes = self._rule.interpolation(self._probes.ravel()).T.astype(birth.dtype)
        self._to_groups = to_probes.reshape(NODES, *self._probes.shape).sum(-1)
        # Survivors are interpolated linearly, since a polynomial would swing where they fall fast.
        middles = self._probes.mean(1)
        hats = [np.interp(middles, self._rule.nodes, row) for row in np.eye(NODES)]
        self._nearby = np.array(hats, birth.dtype)
        self._first_stride, self._rounding_age = self._time_scales(individual.branches(birth))

    def panels(self, spare: int) -> Panels:
        individual, birth, discount = self._individual, self._birth, self._discount
        mesh, nothing, _, zero, none = Panels.blank(individual, birth, spare)
        room, first_bound = len(mesh.switches), mesh.branches.shape[1] - 2 * individual.axes
        horizon = 0.7 * np.log(np.finfo(birth.dtype).max)  # Beyond it, exponentials may overflow.

        def step(state: tuple) -> tuple:
            mesh, now, attempt, tries, *_ = state
            # A gap may jump when another switch is crossed.
            passed = individual.passed(now.x, now.branches, 10 * self._limit * now.travel)
            now = now._replace(branches=now.branches ^ passed)
            # A panel that is 300 roundings long still has distinct nodes.
            shortest = 300 * self._eps * (now.age + self._rounding_age)
            trial = self._try(now, attempt)
            # Between two switches at one place nothing moves, and Newton's test sees only rounding.
            together = (attempt.switch != NO_SWITCH) & (abs(trial.unknowns[-1]) <= shortest / 10)
            trial = tree_where(together & (mesh.used > 0), trial.without_motion(now), trial)
            error = jnp.maximum(trial.error, trial.path_error)
            error = jnp.where(trial.solved & ~jnp.isnan(error), error, np.inf)
            at_shortest = attempt.stride <= shortest
            forced = at_shortest & (error > self._limit) & (error < np.inf)
            accepted = (trial.switch == NO_SWITCH) & ((error <= self._limit) | forced)
            to_switch = (trial.switch != NO_SWITCH) & (trial.switch != attempt.switch)
            to_switch &= trial.solved & ((trial.path_error <= self._limit) | at_shortest)
            resized = self._resized(attempt, trial, error, accepted, shortest)
            aimed = attempt._replace(switch=trial.switch, length=trial.share * trial.unknowns[-1])

            row = now.x, trial.unknowns, now.branches, attempt.switch
            columns = (each.at[mesh.used].set(new) for each, new in zip(mesh, row, strict=False))
            mesh = Mesh._make([*columns, mesh.used + accepted])
            after = trial.after._replace(
                branches=now.branches ^ (jnp.arange(len(now.branches)) == attempt.switch),
                errors=tree_where(forced, now.errors, trial.after.errors),
                rounding=now.rounding + jnp.where(forced, error, 0),
            )
            now = tree_where(accepted, after, now)
            decay = now.hazard + discount * now.age
            over = (trial.dead & (mesh.used > 0)) | (accepted & (attempt.switch >= first_bound))
            over |= decay > horizon
            endless = (mesh.used == room) | (decay < -horizon) | (now.age > np.exp(horizon))
            # Most panels take one or two tries.
            stuck = (tries > 8 * room) | (at_shortest & (resized.rejections > 3))
            stop = over | (now.faded & ~self._awaits(now)) | endless | stuck
            return mesh, now, tree_where(to_switch, aimed, resized), tries + 1, over, stuck, stop

        no, stride = zero > 0, self._first_stride
        travel = abs(birth) * 100 * self._eps / self._limit
        now = _Progress(birth, mesh.branches[0], zero, zero, travel, nothing, nothing, zero, no)
        start = mesh, now, _Attempt(stride, mesh.switches[0], stride, none), 0, no, no, no
        start = batched_like(stride, start)
        mesh, now, _, _, over, stuck, _ = jax.lax.while_loop(lambda s: ~s[-1], step, start)
        status = jnp.where(stuck, np.int32(Status.NON_FINITE), flag(Status.CAPACITY, ~stuck))
        outputs, states = now.totals
        # Motion from 0 has no scale of its own, so it is resolved to a share of the mean state.
        sizes = Magnitudes(outputs, 1e-4 * ratio(states, outputs[0]))
        return Panels(mesh, sizes, now.errors, now.rounding, jnp.where(over | now.faded, 0, status))

    def _resized(
        self, attempt: _Attempt, trial: _Trial, error: Scalar, accepted: Flag, shortest: Scalar
    ) -> _Attempt:
        """The usual rule for the next step, h (tolerance / error)^(1 / order), within limits."""
        factor, length = 0.8 * (error / self._limit) ** (-1 / (NODES - 1)), trial.unknowns[-1]
        # The error falls slowly at a singularity, so repeated rejections shrink ever faster.
        shrink = jnp.clip(factor, 0.1, 0.6) ** jnp.clip(attempt.rejections / 2, 1, 4)
        factor = jnp.where(accepted, jnp.clip(factor, 0.1, 6), shrink.astype(factor.dtype))
        stride = factor * jnp.where(trial.solved & (length > 0), length, attempt.stride)
        stride = jnp.where(accepted & (attempt.switch != NO_SWITCH), attempt.stride, stride)
        stride = jnp.maximum(stride, 0.9 * shortest)
        rejections = jnp.where(accepted, 0, attempt.rejections + 1)
        return _Attempt(stride, jnp.full_like(trial.switch, NO_SWITCH), stride, rejections)

    def _awaits(self, now: _Progress) -> Flag:
        """Whether something may yet come that counts however few live to see it."""
        return self._leaves | jnp.any(now.totals.outputs[1 : 1 + self._individual.flows] == 0)

    def _time_scales(self, branches: Branches) -> tuple[Scalar, Scalar]:
        """The age by which something happens to a newborn, and the time to move by its own size.

        Rates at birth may be 0 or infinite, so ages are tried over all the decades there are.
        """
        individual, birth = self._individual, self._birth
        decades = int(0.4 * min(np.log10(np.finfo(birth.dtype).max), 80))
        ages = np.logspace(-decades, decades, 4 * decades + 1).astype(birth.dtype)
        growth = finite_part(individual.rates(birth, branches).growth)
        states = birth[None] + ages[:, None] * growth[None]
        rates = individual.rates(states, branches)
        events = jnp.sum(abs(rates.outputs[1 : 1 + individual.flows]), 0) / 100
        pace = finite_part(abs(rates.exit) + events) + abs(self._discount)
        crossed = jax.vmap(individual.gaps, (0, None))(states, branches) < 0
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
        probes = self._path.along(now.x, unknowns, self._probes.ravel())
        table = individual.table(nodes, now.branches)
        rates = individual.split(table)
        decay = product(self._rule.integral, rates.exit + self._discount)
        present = jnp.exp(-now.hazard - self._discount * now.age - length * decay)
        misses = self._misses(table, individual.varying_rows(probes, now.branches), present)

        moved = abs(nodes - self._birth[None]).T
        travel = jnp.maximum(now.travel, jnp.max(moved, 1))
        off = self._unresolved(nodes.T, abs(length) * misses.growth, length)
        # The first motion from 0 has no scale of its own: a power of the age looks the same on
        # every panel, however short.
        floor = jnp.where(now.travel <= 1e-6 * travel, 0.1 / self._limit * travel, 0)
        floor = jnp.where(jnp.isfinite(self._sizes.states), self._sizes.states, floor)
        path_error = jnp.max(ratio(off, jnp.maximum(travel, (self._birth == 0) * floor)))

        after, error = self._integrate(now, length, rates, misses, present, moved)
        excused = jnp.maximum(now.errors.states, jnp.where(off > self._limit * travel, off, 0))
        after = after._replace(x=end, travel=travel, errors=after.errors._replace(states=excused))
        # A coordinate that creeps toward a switch, as toward an asymptote, must pass it clearly.
        brisk = abs(rates.growth[:, -1]) * after.age > 1e-2 * travel
        rounding = 16 * self._eps * jnp.maximum(abs(now.x), abs(end))
        margin = jnp.where(brisk, rounding, 10 * self._limit * travel)
        # Where a switch is crossed only once, no crossing can hide between the nodes.
        places = np.hstack([0, self._rule.nodes, 1]) if individual.crosses_once else _PROBES
        states = self._path.along(now.x, unknowns, places)
        switch, share = self._first_switch(now.branches, places, states, margin)
        # A polynomial that swings may seem to cross a switch which the path is moving away from.
        gaps = lambda x: individual.gaps(x, now.branches)
        widening = jax.jvp(gaps, (end,), (rates.growth[:, -1],))[1][attempt.switch] > 0
        recedes = (attempt.switch != NO_SWITCH) & widening
        dead = jnp.all(rates.exit == np.inf)
        return _Trial(
            unknowns, solved & ~recedes, after, path_error, error, switch, share, dead, recedes
        )

    def _collocate(self, now: _Progress, attempt: _Attempt) -> tuple[Vector, Flag]:
        """The unknowns of one panel, and whether they were found."""
        path, axes, still = self._path, len(now.x), self._path.guess(now.x, 0)
        residual = lambda y: path.residual(y, now.x, now.branches, attempt.switch, attempt.length)

        def step(unknowns: Vector, _: None) -> tuple[Vector, Scalar, None]:
            value, slope = jax.linearize(residual, unknowns)
            # Rounding may start a panel just short of its switch, where a root is NaN. That axis
            # waits until the others have moved.
            waits = jnp.isnan(value) & (unknowns == still)
            value = jnp.where(waits, 0, value)
            eye = jnp.eye(len(unknowns), dtype=unknowns.dtype)
            jacobian = jax.vmap(slope, 0, 1)(eye)
            change = factored(jnp.where(jnp.isfinite(jacobian), jacobian, eye)).solve(value)
            # An axis at rest stays exactly where it is, free of the other axes' rounding.
            idle = ((value == 0) & (unknowns == still))[:-1].reshape(-1, axes).all(0)
            change = jnp.where(path.guess(idle, False), 0, change)
            scale = abs(unknowns - change - still)
            scale = path.guess(scale[:-1].reshape(-1, axes).max(0) + now.travel, attempt.stride)
            return unknowns - change, jnp.max(ratio(abs(change), scale) + waits), None

        # An axis may start to move only once another has, which takes a step for each.
        found = newton(step, path.guess(now.x, attempt.length), None, self._limit, 10 + axes)
        share = found.value[-1] / attempt.stride
        return found.value, found.converged & (share > -0.01) & (share < 1.01)

    def _misses(self, table: jax.Array, probed: jax.Array, present: Vector) -> Rates:
        """How far each rate is on average from the polynomial through its nodes.

        An output counts by the discounted survivors, who are `present` at each node.
        """
        varying, known = self._individual.varying, table[self._individual.varying]
        grouped = len(known), *self._probes.shape
        in_groups = finite_part(probed - known[:, :1]).reshape(grouped).sum(-1)
        expected = product(known - known[:, :1], self._to_groups)
        misses = abs(finite_part(in_groups - expected)) * self._shares.astype(table.dtype)[None]
        weights = product(present, self._nearby)[None]
        is_output = np.flatnonzero(varying)[:, None] > self._individual.axes
        means = jnp.sum(misses * jnp.where(is_output, weights, 1), 1)
        return self._individual.split(jnp.zeros_like(table[:, 0]).at[varying].set(means))

    def _unresolved(self, values: jax.Array, missed: jax.Array, length: Scalar) -> jax.Array:
        """The error in each row of `values`: its last terms, or what the probes say was `missed`.

        On a panel that is far shorter than the age by which anything happens to a newborn, only
        the sum matters, and Gauss's rule has twice the degree for that.
        """
        terms = abs(product(values - values[..., :1], self._rule.series.T))
        error = jnp.maximum(jnp.max(terms[..., -2:], -1), missed)
        decay = ratio(error, jnp.maximum(terms[..., 1], error))
        return error * jnp.where(abs(length) < 1e-2 * self._first_stride, decay, 1)

    def _integrate(
        self,
        now: _Progress,
        length: Scalar,
        rates: Rates,
        misses: Rates,
        present: Vector,
        moved: jax.Array,
    ) -> tuple[_Progress, Scalar]:
        """The totals after one more panel, and its relative error."""
        rule, discount, pooled = self._rule, self._discount, self._individual.pooled
        decay, before = rates.exit + discount, now.hazard + discount * now.age
        yields = present[None] * rates.outputs
        add = lambda total, gain: total + abs(length) * product(gain, rule.weights)
        totals = jax.tree.map(add, now.totals, Magnitudes(abs(yields), present[None] * moved))
        hazard, age = now.hazard + length * product(rule.weights, rates.exit), now.age + length
        errors = abs(length) * self._unresolved(yields, misses.outputs, length)
        scales = pooled(jnp.maximum(totals.outputs, self._sizes.outputs))
        error = jnp.max(ratio(errors, jnp.maximum(scales, errors)))

        # Deaths that the nodes do not see, because they all come before the first.
        early = jnp.exp(-before) - jnp.exp(-hazard - discount * age)
        early -= length * product(rule.weights, present * decay)
        error = jnp.maximum(error, abs(early) / jnp.maximum(1, jnp.max(present)))
        # An error in the hazard changes all that is still to come.
        accruing = jnp.max(ratio(jnp.max(abs(yields), 1) * age, pooled(totals.outputs)))
        expected = self._awaits(now) | jnp.any(pooled(totals.outputs) < finite_part(scales) / 2)
        to_come = jnp.where(expected, 1, jnp.minimum(accruing, 1))
        in_hazard = abs(length) * self._unresolved(rates.exit, misses.exit, length)
        error = jnp.maximum(error, jnp.minimum(in_hazard, 1) * to_come)

        faded = jnp.all(abs(yields[:, -1]) * age <= self._limit**1.6 * pooled(totals.outputs))
        worst = now.errors._replace(outputs=jnp.maximum(now.errors.outputs, errors))
        return now._replace(age=age, hazard=hazard, totals=totals, errors=worst, faded=faded), error

    def _first_switch(
        self, branches: Branches, places: np.ndarray, states: jax.Array, margin: State
    ) -> tuple[jax.Array, Scalar]:
        """The first switch that a path passes by more than `margin`, and about where that is.

        The path is given by its `states` at some `places`, which are shares of the panel.
        """
        gaps = jax.vmap(self._individual.gaps, (0, None), 1)(states, branches)
        around = jax.vmap(lambda x: self._individual.gaps_around(x, branches, margin))
        sides = around(states[:: len(states) - 1])
        slack = jnp.max(finite_part(abs(sides[:, 1] - sides[:, 0])), 0) / 2
        before, after, places = gaps[:, :-1], gaps[:, 1:], places.astype(gaps.dtype)[None]
        into = jnp.clip(jnp.nan_to_num(before / (before - after)), 0, 1)
        crossings = places[:, :-1] + into * np.diff(places)
        shares = jnp.min(jnp.where(after < -slack[:, None], crossings, 2), 1)
        switch = jnp.where(jnp.min(shares) < 2, jnp.argmin(shares), NO_SWITCH)
        return switch.astype(np.int32), jnp.min(shares)
