"""One step of y' = f(y) by the theta method, on the right side of every turning point.

An uptake such as S / (K + S) is at full speed again below S = -K, so a step that jumps over zero
sees nothing wrong, and an implicit equation has a false root there. Turning points are therefore
looked for directly: at zero, and just short of the nearest pole of each variable's own rate. The
ratio of its second and third derivatives locates that pole, exactly so for a hyperbola.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from spmjax._numerics.arrays import ratio
from spmjax._numerics.blocks import Blocks, Rates
from spmjax._numerics.newton import newton


def before_poles(rates: Rates, blocks: Blocks, y: jax.Array) -> jax.Array:
    """For each variable, a value just short of the nearest pole of its rate, or its own value."""

    def distance(moved: jax.Array) -> jax.Array:
        # In units of the variable itself, since powers of a slope could overflow.
        unit = jnp.where(moved, jnp.abs(y), 0)
        derivative = lambda function: lambda y: jax.jvp(function, (y,), (unit,))[1]
        second, third = jax.jvp(derivative(derivative(rates)), (y,), (unit,))
        return 3 * unit * (second / third)

    distances = blocks.own(jax.vmap(distance)(jnp.asarray(blocks.moves)))
    short = 1 - 10 * jnp.finfo(y.dtype).eps ** 0.5
    return y + jnp.where(jnp.isfinite(distances), short * distances, 0)


def just_above_zero(y: jax.Array) -> jax.Array:
    """A value for each variable that is negligible in any unit, but does not underflow."""
    return jnp.full_like(y, jnp.finfo(y.dtype).tiny ** 0.5)


def passes(y: jax.Array, target: jax.Array, points: jax.Array) -> jax.Array:
    """Whether each variable passes its point on the way from `y` to `target`."""
    return ((y < points) & (points < target)) | ((target < points) & (points < y))


def rates_at(rates: Rates, blocks: Blocks, y: jax.Array, points: jax.Array) -> jax.Array:
    """The rate of each variable at its point, while the others stay at `y`."""
    return blocks.own(jax.vmap(rates)(jnp.where(blocks.moves, points, y)))


def theta_step(
    rates: Rates, blocks: Blocks, y: jax.Array, dt: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The value at which the rates are read, that after the step, and whether they were found.

    They solve `during = y + theta * dt * rates(during)` and `after = y + dt * rates(during)`.
    """
    backward, _ = _root(rates, blocks, y, y, dt + 0 * y)
    decay = -dt * blocks.own(_slopes(rates, blocks, backward))
    # From 1/2, which is second order, to 1 before a decay could overshoot.
    theta = 1 - jnp.clip(1 - jnp.maximum(decay, 0) ** 2 / 4, 0, 1) ** 2 / 2
    theta = jax.lax.stop_gradient(theta)
    during, converged = _root(rates, blocks, y, jax.lax.stop_gradient(backward), theta * dt)
    after, zero = during + (1 / theta - 1) * (during - y), jnp.zeros_like(y)
    # A rate that switches off at zero gives no sign of stiffness, and may leave no root.
    rests = rates_at(rates, blocks, during, zero) == 0
    stuck = rests & ~converged & (jnp.abs(during) <= jnp.finfo(y.dtype).eps * jnp.abs(y))
    stops = stuck | (rests & passes(y, after, zero))
    return jnp.where(stuck, 0, during), jnp.where(stops, 0, after), converged | stuck.any()


class Sliding(NamedTuple):
    """A step in two parts, between which a variable may run out.

    Attributes:
        above: The values at which the rates are read in the first part.
        below: Those for the second, with that variable just below zero.
        share: How much of the step is the first part.
        after: The values at the end.
    """

    above: jax.Array
    below: jax.Array
    share: jax.Array
    after: jax.Array


def sliding_step(rates: Rates, y: jax.Array, dt: jax.Array) -> tuple[Sliding, jax.Array]:
    """`theta_step` for rates that may jump at zero, and whether it converged.

    The step is shared between the two sides of the jump so that the variable ends on it, which is
    Filippov's rule. Uptake that is all or nothing then takes exactly what is supplied.
    """
    # All variables share the two parts of the step, and so affect each other.
    small, blocks = just_above_zero(y), Blocks.dense(len(y))
    held = jnp.where(y == 0, small, y)
    down, up = (dt * rates_at(rates, blocks, held, at) for at in (small, -small))
    # With a margin, since the other variables change during the step.
    near = (y >= 0) & (y + 1.25 * down < (up - down) / 100) & (up > down) & (up >= 0)

    def sides(z: jax.Array) -> jax.Array:
        return jnp.where(near, jnp.stack([jnp.maximum(z, small), -small]), z)

    def shared(z: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The mean rates over the step, the share above, and which variable ends at zero."""
        first, second = jax.vmap(rates)(sides(z))
        shares = jnp.where(near, ratio(y + dt * second, dt * (second - first)), 1)
        share = jnp.clip(shares.min(), 0, 1)
        mean, gone = share * first + (1 - share) * second, (shares <= share) & (share < 1)
        return jnp.where(gone, ratio(-y, dt), mean), share, gone

    during, after, converged = theta_step(lambda z: shared(z)[0], blocks, y, dt)
    (_, share, gone), (above, below) = shared(during), sides(during)
    return Sliding(above, below, share, jnp.where(gone, 0, after)), converged


def _root(
    rates: Rates, blocks: Blocks, y: jax.Array, guess: jax.Array, dt: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Solves `z = y + dt * rates(z)` by Newton's method, with implicit derivatives."""
    residual = lambda z: z - y - dt * rates(z)
    info = jnp.finfo(y.dtype)

    def step(z: jax.Array, before: tuple) -> tuple[jax.Array, jax.Array, tuple]:
        last_move, reach = before
        move = -blocks.solve(_slopes(residual, blocks, z), residual(z))
        noise = info.eps * jnp.abs(y) + info.tiny**0.8
        unsettled = jnp.any(jnp.abs(move) > info.eps**0.5 * jnp.abs(z) + noise)
        # A variable that swings to and fro is closed in on, as by bisection.
        swung = jnp.sign(move) * jnp.sign(last_move) < 0
        reach = jnp.where(swung, jnp.abs(last_move) / 2, 1.2 * reach)
        move = jnp.clip(move, -reach, reach)
        for points in jnp.zeros_like(z), before_poles(rates, blocks, z):
            turns = jnp.sign(move) * rates_at(residual, blocks, z, points) >= 0
            # It stops short of a turning point, where the slope may be infinite.
            move = jnp.where(passes(z, z + move, points) & turns, 0.99 * (points - z), move)
        return z + move, unsettled, (move, reach)

    def search(_: Rates, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        # A variable that runs out falls a hundredfold in a step, and may have many decades to go.
        found = newton(step, z, (0 * z, jnp.full_like(z, jnp.inf)), 0, 100)
        return found.value, found.converged.astype(y.dtype)

    def linear(apply: Rates, right: jax.Array) -> jax.Array:
        slopes = _slopes(apply, blocks, right)
        found = blocks.solve(slopes, right)
        for _ in range(blocks.depth - 1):  # Each turn makes the next block of a chain exact.
            found += blocks.solve(slopes, right - apply(found))
        return found

    root, converged = jax.lax.custom_root(residual, guess, search, linear, has_aux=True)
    return root, converged > 0


def _slopes(function: Rates, blocks: Blocks, y: jax.Array) -> jax.Array:
    """With none that is infinite, such as that of a square root at zero."""
    slopes = blocks.slopes(function, y)
    return jnp.where(jnp.isfinite(slopes), slopes, blocks.moves.astype(y.dtype))
