"""The steady state of populations whose members fuse, which is not linear in their numbers.

It is found by pseudo-transient continuation: implicit Euler steps that grow ever longer, until
they are Newton's method (Kelley and Keyes 1998, SIAM J. Numer. Anal. 35, 508). Without an inflow
the amount of a population is its mass, since fusion keeps that, and the shape is the one that grows
exponentially while its mass is held.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._analysis.generator.matrix import Generator
from spmjax._errors import ModelError
from spmjax._language.model import Model, is_zero
from spmjax._numerics.arrays import Matrix, Scalar, Vector, product, ratio
from spmjax._numerics.implicit import factored, implicit_root
from spmjax._numerics.newton import newton
from spmjax._numerics.perron import Eigenpair
from spmjax._numerics.trees import tree_where


def fuses(model: Model) -> bool:
    return any(flow.pairwise for flow in model.records)


def only_fuses_and_breaks(model: Model) -> bool:
    rates = [(each.growth, each.mortality, each.diffusion) for each in model.populations.values()]
    return is_zero(rates) and all(f.pairwise or f.fraction is not None for f in model.records)


def steady_aggregates(generator: Generator, amount: ArrayLike, start: Vector | None) -> Eigenpair:
    """The growth rate and the numbers on one grid, which without inflow are per unit of mass.

    `start` holds the numbers from a coarser grid, followed by their rate. There is no reproductive
    value, so the left vector is all ones.
    """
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
    limit = float(jnp.finfo(first.dtype).eps) ** 0.5

    def step(state: tuple[Vector, Scalar], _: Matrix) -> tuple[tuple, Scalar, Matrix]:
        y, length = state
        value, slope = jax.linearize(residual, y)
        jacobian = jax.vmap(slope, 1, 1)(jnp.eye(len(y), dtype=y.dtype))
        moved = y + factored(inertia / length - jacobian).solve(value)
        size = lambda change: jnp.sum(abs(change[:-1])) / jnp.sum(abs(y[:-1]))
        sound = (size(jnp.minimum(moved, 0)) < 0.02) & (size(moved - y) < 3)
        onward = tree_where(sound, (moved, 3 * length), (y, length / 8))
        # A short step moves little wherever it is, so only Newton's own step tells of convergence.
        whole = factored(jacobian).solve(value)
        distance = jnp.fmin(size(whole), 1)
        return tree_where(distance <= limit, (y - whole, length), onward), distance, jacobian

    # Steps triple in length, so 120 span any range of time scales, with room for rejections.
    (y, _), _, jacobian, converged = newton(step, (first, length), inertia, limit, 120)
    y = implicit_root(lambda y: _residual(generator, amount, y), y, factored(jacobian))
    return Eigenpair(y[-1], y[:-1], generator.zeros + 1, jnp.asarray(converged))


def _residual(generator: Generator, amount: Scalar, y: Vector) -> Vector:
    """The change in the numbers, and then what fixes the last unknown, their rate of growth."""
    numbers, rate = y[:-1], y[-1]
    if generator.fed:
        return jnp.append(generator.whole_change(numbers), rate)
    change = generator.whole_change(amount * numbers) / amount - rate * numbers
    return jnp.append(change, product(_sizes(generator), numbers) - 1)


def _sizes(generator: Generator) -> Vector:
    (grid,) = generator.operators.grids.values()
    return grid.x[0]


def _first_state(generator: Generator) -> Vector:
    """The inflow of about the time in which it would be used up; or a unit mass, spread widely."""
    if not generator.fed:
        sizes = _sizes(generator)
        numbers = jnp.exp(-8 * (generator.zeros + np.linspace(0, 1, len(sizes), dtype=sizes.dtype)))
        return jnp.append(numbers / product(sizes, numbers), 0)
    inflow = generator.whole_change(generator.zeros)
    decades = int(0.25 * min(np.log10(np.finfo(inflow.dtype).max), 120))
    times = np.logspace(-decades, decades, 2 * decades + 1).astype(inflow.dtype)
    used_up = lambda t: jnp.sum(abs(generator.whole_change(t * inflow) - inflow))
    changes = jax.lax.map(used_up, times)
    return jnp.append(jnp.asarray(times)[jnp.argmax(changes > 0.1 * jnp.sum(inflow))] * inflow, 0)
