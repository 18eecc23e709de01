"""Finds a steady state by implicit Euler steps that grow longer, until they are Newton's.

This is pseudo-transient continuation (Kelley and Keyes 1998, SIAM J. Numer. Anal. 35, 508). A step
solves (shift - J) change = rates, where the shift is 1 over its length. It keeps whatever totals
the model conserves. A class that grows faster than the shift would turn negative, so such a step
is taken back, and nobody who can invade is lost.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.all_cells.inverse import shifted_inverse
from spmjax._analysis.shooting.states import ENV, OnGrids
from spmjax._numerics.arrays import Flag, Scalar, Vector, ratio
from spmjax._numerics.implicit import Inverse, implicit_root
from spmjax._numerics.trees import tree_where

# Some thirty steps are usual. The rest leave room for a class that dies out slowly.
_MOST_STEPS = 300


class Relaxed(NamedTuple):
    """The state of the iteration.

    Attributes:
        u: The environment and the numbers in the cells.
        shift: 1 over the length of the next step.
        size: The greatest relative change of a quantity in the last step.
        peaks: For each quantity, the greatest that it has been.
        gone: For each quantity, whether only a trace of that is left, and is not growing.
        pace: The fastest rate at which a quantity turns over.
        found: Whether `u` is steady.
    """

    u: Vector
    shift: Scalar
    size: Scalar
    peaks: Vector
    gone: jax.Array
    pace: Scalar
    found: Flag


def relaxed(states: OnGrids, u: Vector, shift: Scalar) -> Relaxed:
    """From `u`, with a first `shift` that is at most its pace. Nothing may carry derivatives."""
    layout, eps = states.layout, float(np.finfo(u.dtype).eps)
    rates = jax.jit(states.change)
    is_env, weights = layout.kinds == ENV, _weights(states)
    amounts = lambda v: jax.vmap(layout.totals)(abs(v)[None] * weights)

    def step(carried: tuple[int, Relaxed]) -> tuple[int, Relaxed]:
        count, now = carried
        change = shifted_inverse(states, now.u, now.shift, eps**0.4).solve(rates(now.u))
        before, after = amounts(now.u), amounts(now.u + change)
        gone = (after[0] <= eps**0.9 * now.peaks) & (after[0] <= before[0])
        # The trace stays, in case it can invade later.
        held = gone & (before[0] <= eps**0.9 * now.peaks)
        u = jnp.where(held[layout.owners], now.u, now.u + change)
        sizes = jnp.maximum(before, after)
        size = jnp.max(jnp.where(gone[None], 0, ratio(amounts(change), sizes)))
        # A method of high order undershoots a little beside a front.
        negative = jnp.max(ratio(amounts(jnp.minimum(now.u + change, 0)), sizes), 0) > 0.2
        crossed = is_env[layout.owners] & (now.u > 0) & (u < 0)
        if is_env.any():  # A variable may pass 0 only if it goes on falling there.
            crossed &= rates(jnp.where(crossed, 0, u)) >= 0
        crossed &= ~gone[layout.owners]
        is_sound = (
            jnp.isfinite(change).all() & ~jnp.any(negative & ~is_env & ~gone) & ~crossed.any()
        )
        # Steps grow no longer than they must, or rounding would change a conserved total.
        is_long = now.shift <= eps**0.25 * now.pace
        factor = jnp.where(is_long & (size < 0.03 * now.size), 1, jnp.clip(0.5 / size, 2, 10))
        found, peaks = is_long & (size < eps**0.5), jnp.maximum(now.peaks, after[0])
        onward = Relaxed(u, now.shift / factor, size, peaks, gone, now.pace, found)
        return count + 1, tree_where(is_sound, onward, now._replace(shift=5 * now.shift))

    signs = np.random.default_rng(0).choice([-1, 1], len(u)).astype(u.dtype)
    pace = jnp.max(ratio(amounts(jax.jvp(rates, (u,), (u * signs,))[1]), amounts(u)))
    pace, sizes = jnp.where(pace > 0, pace, 1), amounts(u)[0]
    first = Relaxed(u, jnp.minimum(shift, pace), pace * 0 + 1, sizes, sizes < 0, pace, pace < 0)
    going = lambda s: (s[0] < _MOST_STEPS) & ~s[1].found & (s[1].shift < 1e6 * pace)
    last: Relaxed = jax.lax.while_loop(going, step, (0, first))[1]
    return last._replace(u=jnp.where(last.gone[layout.owners], 0, last.u))


def is_isolated(states: OnGrids, found: Relaxed) -> Flag:
    """Whether no other steady state lies beside it, as one does if a total is conserved."""
    layout, (shift, inverse) = states.layout, _at_root(states, found)
    more = np.random.default_rng(0).uniform(1, 2, len(layout.kinds)).astype(found.u.dtype)
    lasting = layout.totals(abs(shift * inverse.solve(found.u * more[layout.owners])))
    return jnp.all(found.gone | (lasting <= 0.01 * layout.totals(abs(found.u))))


def with_derivatives(states: OnGrids, known: OnGrids, start: Vector, found: Relaxed) -> Vector:
    """`found.u`, which moves with the parameters of `states`, and with `start` if conserved."""
    (shift, inverse), gone = _at_root(known, found), found.gone[states.layout.owners]
    moved = found.u + start - jax.lax.stop_gradient(start)
    residual = lambda u: shift * (u - moved) - states.change(u)
    return jnp.where(gone, 0, implicit_root(residual, found.u, inverse))


def _at_root(states: OnGrids, found: Relaxed) -> tuple[Scalar, Inverse]:
    """A shift that is lost beside any rate of return, and the inverse with it."""
    eps = float(np.finfo(found.u.dtype).eps)
    shift = jnp.maximum(
        jnp.minimum(eps**0.65 * found.pace, 1e-4 * found.shift), eps**0.8 * found.pace
    )
    return shift, shifted_inverse(states, found.u, shift, eps**0.55)


def _weights(states: OnGrids) -> jax.Array:
    """Ones, and each entry's place on its first axis: a few large individuals may matter most."""
    grids, layout = states.operators.grids, states.layout
    env = dict.fromkeys(states.system.model.environment, 1.0)
    places = {name: abs(g.x[0]) if g.continuous else 1.0 for name, g in grids.items()}
    sizes = layout.packed(env, places).astype(states.system.dtype)
    return jnp.stack([jnp.ones_like(sizes), sizes])
