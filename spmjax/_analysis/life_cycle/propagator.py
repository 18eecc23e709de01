"""Individuals on finite-volume grids through time, with their young kept apart.

Between pulses the numbers obey u' = A u. A short implicit step is squared again and again, and the
binary digits of an age say which of those powers take a cohort to it. Two further kinds of rows
under the matrix add up the time that is lived and the young that are born.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from spmjax._analysis.accuracy import Accuracy
from spmjax._analysis.base import StatusBits
from spmjax._analysis.generator.error import grid_accuracy
from spmjax._analysis.generator.matrix import Generator
from spmjax._analysis.generator.richardson import Richardson, generators
from spmjax._analysis.life_cycle.cohorts import Dates
from spmjax._analysis.life_cycle.starts import Starts
from spmjax._analysis.periodic.monodromy import Monodromy, monodromies
from spmjax._analysis.periodic.period import Period, within
from spmjax._analysis.renewal.individual import State
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._numerics.arrays import Scalar, Vector, mesh, product, ratio, rounding
from spmjax._numerics.implicit import solution
from spmjax._numerics.remap import between_states

Numbers = Float[jax.Array, "cells cohorts"]


class Carried(NamedTuple):
    """Cohorts at the end of their way, with the time lived and the young born on it."""

    numbers: Numbers
    lived: Float[jax.Array, " cohorts"]
    young: Float[jax.Array, "#cells cohorts"]


class Propagator:
    """Takes numbers through the period of a `Monodromy`, or else through the time `span`."""

    def __init__(self, generator: Generator, period: Period | None, span: Scalar, level: int):
        self.generator, self.period = generator, period
        # Each squaring doubles the rounding error, so a third of the digits are spent on them.
        self._squarings = np.finfo(generator.system.dtype).nmant // 3 + level
        self._steps = 0 * span[None], span[None], jnp.zeros((1, 0), bool)
        if isinstance(generator, Monodromy):
            self._steps = generator._steps[:3]
            self._squarings = min(self._squarings, generator._squarings)
        self.length = self._steps[1][-1]

    @property
    def eye(self) -> Numbers:
        """One individual in each cell, each a cohort of its own."""
        return jnp.diag(self.generator.zeros + 1)

    def carried(
        self,
        numbers: Numbers,
        births: Scalar | int = 0,
        until: Dates | None = None,
        by_cell: bool = False,
    ) -> Carried:
        """Without inflow.

        Args:
            numbers: A column for each cohort.
            births: The share of their young who join them.
            until: For each, the time within the period at which it stops; by default the end.
            by_cell: Whether to count the young where they are born, or else all together.
        """
        generator, cells = self.generator, len(self.eye)
        counted = lambda young: young if by_cell else young.sum(0, keepdims=True)
        then = lambda step, state: product(step, state[:cells]) + state.at[:cells].set(0)
        reached = lambda t: True if until is None else (until.order >= t / self.length)[None]

        def between(state: jax.Array, start: Scalar, end: Scalar) -> jax.Array:
            """By the method of `Monodromy`, whose two stages also give the sums over time."""
            t = within((start + end) / 2, start, end, self.length)
            now, whole = generator.at(generator.system.held(t)), 2**self._squarings
            born, gamma, short = now.matrix(now.births), 1 - math.sqrt(0.5), (end - start) / whole
            change = now.matrix(now.change) + (births - 1) * born
            stage = solution(self.eye - gamma * short * change, self.eye)
            after = product(stage, self.eye + (1 / gamma - 1) * (stage - self.eye))
            present = short * ((1 - gamma) * stage + gamma * after)
            step = jnp.vstack([after, present.sum(0), product(counted(born), present)])
            if until is None:
                return then(
                    jax.lax.fori_loop(0, self._squarings, lambda _, s: then(s, s), step), state
                )
            count = jnp.where(reached(start), ratio(until.phases[None] - start, short), 0)
            count = jnp.where(reached(end), whole, count)
            taken = jnp.clip(jnp.floor(count), 0, whole).astype(np.int32)
            state += (count - taken.astype(count.dtype)) * (then(step, state) - state)

            def digit(k: int, pair: tuple) -> tuple:
                step, state = pair
                return then(step, step), jnp.where((taken >> k) & 1, then(step, state), state)

            return jax.lax.fori_loop(0, self._squarings + 1, digit, (step, state))[1]

        def pulsed(state: jax.Array, t: Scalar, firing: jax.Array) -> jax.Array:
            assert isinstance(generator, Monodromy)
            both = jax.vmap(lambda u, b: generator._pulsed(u, t, firing, b)[0], (None, 0))
            with_and_without = np.array([1, 0], state.dtype)
            linear = jax.linearize(lambda u: both(u, with_and_without), generator.zeros)[1]
            everyone, survivors = jax.vmap(linear, 1, 2)(state[:cells])
            born = everyone - survivors
            tallies = state[cells:].at[1:].add(counted(born))
            return jnp.where(reached(t), jnp.vstack([survivors + births * born, tallies]), state)

        def advance(state: jax.Array, step: tuple) -> tuple[jax.Array, None]:
            start, end, firing = step
            if self.period is None or self.period.changes_between_pulses:
                state = between(state, start, end)
            elif until is None:
                state = state.at[cells].add((end - start) * state[:cells].sum(0))
            return pulsed(state, end, firing) if generator.system.pulses else state, None

        state = jnp.vstack([numbers, 0 * numbers[:1], 0 * counted(numbers)])
        state = jax.lax.scan(jax.checkpoint(advance), state, self._steps)[0]
        return Carried(state[:cells], state[cells], state[cells + 1 :])

    def states(self, name: str) -> Float[jax.Array, "cells axes"]:
        """The centres of a population's cells."""
        grid = self.generator.operators.grids[name]
        x = [jnp.broadcast_to(each, grid.shape).ravel() for each in grid.at(0.0)]
        return jnp.stack(x, -1) if x else jnp.zeros((1, 0), self.length.dtype)

    def inflow(self) -> Vector:
        """All who arrive from outside, where they arrive."""
        generator = self.generator

        def in_step(start: Scalar, end: Scalar, firing: jax.Array) -> Vector:
            now = generator.at(generator.system.held((start + end) / 2))
            arrivals = (end - start) * now.arrivals(now.zeros, lambda flow: flow.is_inflow)
            if isinstance(generator, Monodromy):
                arrivals += generator._pulsed(generator.zeros, end, firing, 1)[0]
            return arrivals

        return jax.vmap(in_step)(*self._steps).sum(0)

    def at_state(self, name: str, x: State) -> Vector:
        """One individual, shared between the nearest cells on its own side of any break."""
        system, c = self.generator.system, self.generator.context
        grid, speeds = self.generator.operators.grids[name], system.growth(name, tuple(x), c)
        rates = lambda y: ravel_pytree(system.vital_rates(name, tuple(y), c, pulses=True))[0]

        def along(k: int) -> Vector:
            line, y = grid.axes[k], x[k]
            if k >= grid.continuous:
                return (np.arange(line.cells) == jnp.round(y)) + 0 * y
            if line.unit:
                cells, shares = between_states(y, line.states(0.0))
                return jnp.zeros(line.cells, shares.dtype).at[cells].add(shares)
            edges, centres, walls = map(jnp.asarray, (line.edges, line.centres, line.is_boundary))
            # On a break it belongs to the side that it grows into, or whose rates it has.
            nudge = rounding(y) + rounding(jnp.min(jnp.diff(edges)))
            below, above = (
                jnp.nansum(abs(rates(x.at[k].add(s * nudge)) - rates(x))) for s in (-1, 1)
            )
            rising = jnp.where(speeds[k] == 0, above <= below, speeds[k] > 0)
            cell = jnp.sum(edges[1:-1] <= y + jnp.where(rising, nudge, -nudge))
            side = jnp.where(y >= centres[cell], 1, -1)
            walled = lambda side: walls[cell + (side > 0)]
            other = cell + jnp.where(walled(side), -side, side)
            # The first cell downstream of a bound or a break stands for those who enter there.
            alone = walled(side) & (walled(-side) | (speeds[k] * side < 0))
            share = jnp.where(alone, 0, ratio(y - centres[cell], centres[other] - centres[cell]))
            index, share = np.arange(line.cells), jnp.clip(share, -1, 1) + 0 * y
            return (1 - share) * (index == cell) + share * (index == other)

        numbers = self.generator.unravel(self.generator.zeros)
        numbers[name] += math.prod(mesh(list(map(along, range(len(x))))))
        return ravel_pytree(numbers)[0]


def propagators(
    system: ResolvedSystem, period: Period | None, span: Scalar | float = 1, dense: bool = True
) -> list[Propagator]:
    """On a coarse and a fine grid. Unless they are `dense`, the grids may be too large to use."""
    levels = generators(system, dense) if period is None else monodromies(system, period)
    span = jnp.asarray(span, system.dtype)
    return [Propagator(each, period, span, level) for level, each in enumerate(levels)]


def on_grids(
    levels: list[Propagator], starts: Starts
) -> tuple[list[Numbers], StatusBits, Accuracy]:
    """For each grid, a column for each start. Newborns are those of the stable population."""
    model, pop = levels[0].generator.system.model, starts.population
    status, accuracy = jnp.zeros((), np.int32), Accuracy.of()
    if starts.states is not None:
        states = starts.states.reshape(math.prod(starts.states.shape[:-1]), starts.states.shape[-1])
        columns = (jax.vmap(functools.partial(each.at_state, str(pop)), 0, 1) for each in levels)
        return [each(states) for each in columns], status, accuracy
    if any(flow.reproduces for flow in model.records):
        method = Richardson([each.generator for each in levels])
        pairs, status = method.modes()
        # The parents must be resolved too, though a rough growth rate will do.
        accuracy = method.rate_accuracy(pairs, turnovers=10).without_shape()
        young = [
            each.carried(pair.right[:, None], 1, by_cell=True).young[:, 0]
            if each.period
            else each.generator.births(pair.right)
            for each, pair in zip(levels, pairs, strict=True)
        ]
    else:
        young = [each.inflow() for each in levels]

    def one(level: Propagator, young: Vector) -> Numbers:
        numbers = level.generator.unravel(young)
        kept = ravel_pytree({name: v * (pop in (None, name)) for name, v in numbers.items()})[0]
        return kept[:, None] / kept.sum()

    return list(map(one, levels, young)), status, accuracy


def accuracy_of(
    levels: list[Propagator], vectors: list[Vector], values: Vector, error: Scalar
) -> Accuracy:
    """Of a result with this `error` between the grids.

    Args:
        levels: The grids.
        vectors: On each, where the individuals are that the result is about.
        values: On the finest, how much one in each cell matters to it.
        error: The relative error that the difference of the results shows.
    """
    fine, vectors = levels[-1].generator, [each / jnp.sum(each) for each in vectors]
    valued = fine.unravel(values * vectors[-1])
    found = grid_accuracy([each.generator for each in levels], vectors, valued, error)
    return Accuracy.worst([found.without_shape(), fine.time_accuracy(error)])
