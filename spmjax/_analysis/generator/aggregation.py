"""The steady state of populations whose members fuse, which is not linear in their numbers.

It is found by pseudo-transient continuation: implicit Euler steps that grow ever longer, until
they are Newton's method. Without an inflow the amount of a population is its mass, since fusion
keeps that, and the shape is the one that grows exponentially while its mass is held.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._analysis.generator.matrix import Generator
from spmjax._errors import ModelError
from spmjax._language.model import Model, is_zero
from spmjax._numerics.arrays import product, ratio
from spmjax._numerics.implicit import factored, implicit_root
from spmjax._numerics.trees import chosen

_MOST_STEPS = 120


class Fused(NamedTuple):
    """`numbers` are per unit of mass where there is no inflow."""

    numbers: jax.Array
    rate: jax.Array
    converged: jax.Array


def fuses(model: Model) -> bool:
    return any(flow.pairwise for flow in model.records)


def only_fuses_and_breaks(model: Model) -> bool:
    rates = [(each.growth, each.mortality, each.diffusion) for each in model.populations.values()]
    return is_zero(rates) and all(
        flow.pairwise or flow.fraction is not None for flow in model.records
    )


def fused(generator: Generator, amount: ArrayLike, start: jax.Array | None) -> Fused:
    """The steady state on one grid. `start` is that of a coarser one, followed by its rate."""
    known, fed = generator.detached, generator.fed
    if not fed and len(generator.operators.grids) > 1:
        raise ModelError(
            "The analyses cannot handle Aggregation among several populations that exchange "
            "individuals, unless they have an Inflow. Use solve."
        )
    amount = jnp.asarray(amount, generator.zeros.dtype)
    # A trace of mass shows how the population fares when it is rare.
    amount = jnp.where(amount == 0, np.finfo(amount.dtype).tiny ** 0.3, amount)
    residual = lambda y: _residual(known, jax.lax.stop_gradient(amount), y)
    first = _first_state(known) if start is None else start
    pace = ratio(jnp.sum(abs(residual(first)[:-1])), jnp.sum(abs(first[:-1])))
    length = (1 if start is None else 1e3) / jnp.where(pace > 0, pace, known.pace)
    inertia = jnp.diag(jnp.append(generator.zeros + 1, 0))
    limit = jnp.finfo(first.dtype).eps ** 0.5

    def step(state: tuple) -> tuple:
        count, y, length, *_ = state
        value, slope = jax.linearize(residual, y)
        jacobian = jax.vmap(slope, 1, 1)(jnp.eye(len(y), dtype=y.dtype))
        moved = y + jnp.linalg.solve(inertia / length - jacobian, value)
        size = lambda change: jnp.sum(abs(change[:-1])) / jnp.sum(abs(y[:-1]))
        # A short step moves little wherever it is, so only Newton's own step tells of convergence.
        newton = jnp.linalg.solve(jacobian, value)
        done = size(newton) < limit
        sound = (size(jnp.minimum(moved, 0)) < 0.02) & (size(moved - y) < 3)
        onward = chosen(sound, (moved, 3 * length), (y, length / 8))
        return count + 1, *chosen(done, (y - newton, length), onward), jacobian, done

    going = lambda state: (state[0] < _MOST_STEPS) & ~state[-1]
    _, y, _, jacobian, done = jax.lax.while_loop(going, step, (0, first, length, inertia, False))
    y = implicit_root(lambda y: _residual(generator, amount, y), y, factored(jacobian))
    return Fused(y[:-1], y[-1], jnp.asarray(done))


def _residual(generator: Generator, amount: jax.Array, y: jax.Array) -> jax.Array:
    """The change in the numbers, and then what fixes the last unknown, their rate of growth."""
    numbers, rate = y[:-1], y[-1]
    if generator.fed:
        return jnp.append(generator.whole_change(numbers), rate)
    change = generator.whole_change(amount * numbers) / amount - rate * numbers
    return jnp.append(change, product(_sizes(generator), numbers) - 1)


def _sizes(generator: Generator) -> jax.Array:
    (grid,) = generator.operators.grids.values()
    return grid.x[0]


def _first_state(generator: Generator) -> jax.Array:
    """The inflow of about the time in which it would be used up; or a unit mass, spread widely."""
    if not generator.fed:
        sizes = _sizes(generator)
        numbers = jnp.exp(-8 * (generator.zeros + np.linspace(0, 1, len(sizes), dtype=sizes.dtype)))
        return jnp.append(numbers / product(sizes, numbers), 0)
    inflow = generator.whole_change(generator.zeros)
    decades = int(0.25 * min(np.log10(np.finfo(inflow.dtype).max), 120))
    times = np.logspace(-decades, decades, 2 * decades + 1).astype(inflow.dtype)
    changes = jax.lax.map(
        lambda t: jnp.sum(abs(generator.whole_change(t * inflow) - inflow)), times
    )
    return jnp.append(jnp.asarray(times)[jnp.argmax(changes > 0.1 * jnp.sum(inflow))] * inflow, 0)
