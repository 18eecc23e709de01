"""Estimates a stochastic growth rate from independent chains of random periods.

The chains double in length until the error is small, and only their latest half is averaged. Its
mean growth is regressed on polynomials of the random values whose expectations are zero (control
variates), which takes out most of the luck of the years drawn. The intercept is the estimate. Its
standard error comes from the scatter between chains, and so holds for any correlation in time.

A few chains are run twice more along the same paths: from another distribution, which shows
whether the start is forgotten, and at twice the resolution, for Richardson's extrapolation.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spmjax._analysis.accuracy import UNUSABLE, Accuracy
from spmjax._analysis.base import Estimate
from spmjax._analysis.generator.error import grid_accuracy
from spmjax._analysis.generator.grids import grid_pair
from spmjax._analysis.periodic.period import SHARES_FAULT, Period
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._analysis.stochastic.projector import Projector, Trouble
from spmjax._language.fluctuation import Path, RandomParameter
from spmjax._language.parameters import replaced
from spmjax._numerics.arrays import Array, Flag, Scalar, Vector, product, pytree, static
from spmjax._numerics.implicit import solution
from spmjax._results.status import Status, flag
from spmjax._solving.randomness import LAGS, key_for

# The regression leaves at least 23 degrees of freedom, so the error is itself good to 15%.
CHAINS, _CONTROLS, _REPEATED = 32, 8, 4
_EMPTIED = (
    "In some interval nobody is left, or the numbers turn negative, so there is no long-run growth "
    "rate. A Fluctuating is normal: use its exponential for a fecundity, and its logistic "
    "function for a share."
)


@pytree
class Environment:
    """The random parameters, and how far to follow them.

    Attributes:
        goal: The standard error to reach.
        unit: The rate beside which errors count as large or small.
        periods: How many to average over in all; 0 to go on until `goal` is reached.
        counts: For each parameter in turn, its intervals in a period.
        correlated: For each, whether they may be.
    """

    parameters: dict[str, RandomParameter]
    key: jax.Array
    goal: Array
    unit: Array
    periods: Array
    counts: tuple[tuple[str, int], ...] = static()
    correlated: frozenset[str] = static()

    @property
    def intervals(self) -> int:
        return math.lcm(*dict(self.counts).values())

    @property
    def block(self) -> int:
        """The periods that are drawn at a time. Memory holds no more than these."""
        return math.ceil(32 / self.intervals)

    def paths(self, chain: jax.Array, block: jax.Array) -> dict[str, Path]:
        """Those of an ensemble's member `chain` in a block of periods, and `LAGS` on each side."""
        key, paths = jax.random.fold_in(self.key, chain), {}
        for name, count in self.counts:
            size, correlated = self.block * count, name in self.correlated
            intervals = block * size + jnp.arange(-LAGS, size + LAGS, dtype=np.int32)
            paths[name] = self.parameters[name].drawn(key_for(key, name), intervals, correlated)
        return paths

    def controls(self, paths: dict[str, Path]) -> Vector:
        """Their means over the block, those of the lowest degree first."""
        means = [self.parameters[n].controls(p)[LAGS:-LAGS].mean(0) for n, p in paths.items()]
        return jnp.concatenate(means, 1).ravel()[:_CONTROLS]


class Averaged(NamedTuple):
    """What some periods of all the chains give.

    Attributes:
        sampling: The standard error from chance.
        start: How much the rate still depends on the first distribution.
        correction: What extrapolation has added to the rate at the finer resolution.
        periods: How many were averaged over.
        is_done: Whether more of them would be of no use.
    """

    rate: Scalar
    sampling: Scalar
    start: Scalar
    correction: Scalar
    periods: Scalar
    is_done: Flag

    @property
    def error(self) -> Scalar:
        """Extrapolation leaves a small part of its correction. A quarter is counted."""
        rounding = 30 * jnp.finfo(self.rate.dtype).eps * abs(self.rate)
        parts = jnp.stack([self.sampling, self.start, self.correction / 4, rounding])
        return jnp.linalg.norm(jax.lax.stop_gradient(parts))


class _Chains(NamedTuple):
    """The chains at one resolution, with sums over the blocks since they were last averaged."""

    vectors: Float[jax.Array, "chains cells"]
    growth: Float[jax.Array, " chains"]
    controls: Float[jax.Array, "chains controls"]
    trouble: Trouble


def simulated(system: ResolvedSystem, period: Period, world: Environment) -> Estimate[Averaged]:
    """The growth rate of one group."""
    grids = grid_pair(system, {1: 100, 2: 12}, fixed=2)
    # Pulses on a single grid leave nothing to refine.
    grids = [grids[0], grids[-1]] if period.changes_between_pulses else grids
    parts = period.parts(grids[0])
    levels = [
        Projector(system, grid, period, world.intervals, k + 1, parts * len({*grids}) ** k)
        for k, grid in enumerate(grids)
    ]
    repeated = np.arange(_REPEATED, dtype=np.uint32)
    numbers = np.append(np.arange(CHAINS, dtype=np.uint32), repeated), repeated
    cells = len(levels[0].generator.zeros)
    # A small model can afford many periods from the outset, and so meets rare ones.
    least = max(levels[0].few_cells // cells, 1)
    asked = jnp.ceil(world.periods / (CHAINS * world.block)).astype(np.int32)
    first = jnp.where(asked > 0, asked, least)
    # These limits keep the last doubling to about a minute.
    most = least * (2**6 if period.changes_between_pulses else 2**12)

    def run(block: jax.Array, state: list[_Chains]) -> list[_Chains]:
        rows = zip(levels, numbers, state, strict=False)
        return [_through_block(system, world, block, *each) for each in rows]

    def doubled(loop: tuple) -> tuple:
        done, state, _ = loop
        blocks = jnp.maximum(done, first)
        state = [
            each._replace(growth=0 * each.growth, controls=0 * each.controls) for each in state
        ]
        state = jax.lax.fori_loop(done, done + blocks, run, state)
        found = _averaged(state, (blocks * world.block).astype(system.dtype), period.length, world)
        return done + blocks, state, found

    def goes_on(loop: tuple) -> Flag:
        done, state, found = loop
        failed = jnp.array([*period.faults.values(), *jax.tree.leaves([s.trouble for s in state])])
        is_wanted = (done <= first) | ((asked == 0) & ~found.is_done & (done <= most))
        return is_wanted & ~failed.any()

    state = [_started(system, world, *each) for each in zip(levels, numbers, strict=False)]
    zero = jnp.zeros((), system.dtype)
    nothing = Averaged(zero, zero, zero, zero, zero, zero > 0)
    _, state, found = jax.lax.while_loop(goes_on, doubled, (np.int32(0), state, nothing))

    trouble = state[0].trouble.merged(state[-1].trouble)
    error = _relative(found.correction, found.rate, world)
    shapes = [each.vectors[:_REPEATED].mean(0) for each in state]
    on_grids = grid_accuracy([each.generator for each in levels], shapes, None, error)
    # Steps are held to a tenth of the tolerance elsewhere, which is too strict beside chance.
    in_time = {"steps": error / 10} if period.changes_between_pulses else {}
    advice = " If the model repeats after another time, pass that as period=."
    faults = {message + advice: holds for message, holds in period.faults.items()}
    faults |= {SHARES_FAULT: trouble.shares, _EMPTIED: trouble.emptied}
    accuracy = Accuracy.worst([Accuracy.of(faults, **in_time), on_grids.without_shape()])
    status = flag(Status.NON_FINITE, trouble.non_finite)
    return Estimate(found, status, accuracy.only_if(found.periods > 0).only_if(status == 0))


def _started(
    system: ResolvedSystem, world: Environment, level: Projector, numbers: np.ndarray
) -> _Chains:
    """Evenly spread over the cells, but for the repeats, which crowd into the first ones."""
    steepness = 8 * (np.arange(len(numbers)) >= CHAINS)
    shares = np.exp(-np.outer(steepness, np.linspace(0, 1, len(level.generator.zeros))))
    vectors = jnp.asarray(shares / shares.sum(1, keepdims=True), system.dtype)
    zero = jnp.zeros((), np.int32)
    count = jax.eval_shape(lambda: world.controls(world.paths(zero, zero))).size
    controls = jnp.zeros((len(numbers), count), system.dtype)
    return _Chains(vectors, controls[:, 0], controls, Trouble.none())


def _through_block(
    system: ResolvedSystem,
    world: Environment,
    block: jax.Array,
    level: Projector,
    numbers: np.ndarray,
    chains: _Chains,
) -> _Chains:
    def one(number: jax.Array, vector: Vector) -> tuple:
        paths = world.paths(number, block)

        def period(vector: Vector, passed: Scalar) -> tuple[Vector, tuple]:
            # Time starts again from 0 in each period, so that the clock loses no digits.
            shifted = {
                name: dataclasses.replace(paths[name], first=-LAGS - passed * count)
                for name, count in world.counts
            }
            vector, *found = level.projected(vector, replaced(system.params, shifted))
            return vector, tuple(found)

        passed = jnp.arange(world.block, dtype=system.dtype)
        vector, (growth, trouble) = jax.lax.scan(period, vector, passed)
        return vector, growth.sum(), world.block * world.controls(paths), trouble

    vectors, growth, controls, trouble = jax.vmap(one)(jnp.asarray(numbers), chains.vectors)
    sums = chains.growth + growth, chains.controls + controls
    return _Chains(vectors, *sums, chains.trouble.merged(trouble))


def _averaged(
    state: list[_Chains], periods: Scalar, length: Scalar, world: Environment
) -> Averaged:
    """Given the `periods` that each chain's sums are over."""
    rates, finer = (each.growth / (periods * length) for each in (state[0], state[-1]))
    rate, variance = _intercept(rates[:CHAINS], state[0].controls[:CHAINS] / jnp.sqrt(periods))
    start = jnp.max(abs(rates[CHAINS:] - rates[:_REPEATED]))
    gains = 4 / 3 * (finer[:_REPEATED] - rates[:_REPEATED])
    rate, correction = rate + gains.mean(), gains.mean() / 4
    sampling = jnp.sqrt(jax.lax.stop_gradient(variance + gains.var(ddof=1) / _REPEATED))
    goal = jnp.maximum(world.goal, abs(correction) / 4)
    is_done = (sampling <= 0.9 * goal) & (start <= goal / 4)
    is_done |= _relative(correction, rate, world) > UNUSABLE
    return Averaged(rate, sampling, start, correction, CHAINS * periods, is_done)


def _relative(change: Scalar, rate: Scalar, world: Environment) -> Scalar:
    return abs(change) / jnp.maximum(abs(rate), world.unit)


def _intercept(y: Vector, x: Float[jax.Array, "chains controls"]) -> tuple[Scalar, Scalar]:
    """That of a linear regression, and its variance as Student's t gives it."""
    centred, freedom = x - x.mean(0, keepdims=True), len(y) - 1 - x.shape[1]
    # The controls are of order 1. A ridge lets some be equal, or zero, as where an sd is.
    ridge = len(y) * jnp.finfo(y.dtype).eps ** 0.5 * jnp.eye(x.shape[1], dtype=y.dtype)
    slopes = solution(product(centred.T, centred) + ridge, centred.T)
    weights, deviations = 1 / len(y) - product(x.mean(0), slopes), y - y.mean()
    residuals = deviations - product(centred, product(slopes, deviations))
    variance = jnp.sum(residuals**2) / (freedom - 2) * jnp.sum(weights**2)
    return y.mean() + product(weights, deviations), variance
