"""How one individual's size changes, by growth, by diffusion and by a `Spread`."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.model import is_zero
from spmjax._language.records import FlowRecord
from spmjax._language.system import System
from spmjax._numerics.arrays import clipped, ratio
from spmjax._numerics.quadrature import gauss_legendre

Density = Callable[[jax.Array], jax.Array]


def motion(
    system: System, name: str, x: tuple[jax.Array, ...], c: Context
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Along the first axis: the mean speed, the slope of growth, and the variance gained, 2 D."""

    def with_slope(rate: Callable[..., tuple]) -> tuple[jax.Array, jax.Array]:
        along = lambda size: rate(name, (size, *x[1:]), c)[0] + 0 * size
        return jax.jvp(along, (x[0],), (jnp.ones_like(x[0]),))

    growth, slope = with_slope(system.growth)
    if is_zero(system.model.populations[name].diffusion):
        return growth, slope, jnp.zeros_like(growth)
    # The flux -D du/dx also carries individuals towards where D is greater.
    D, drift = with_slope(system.diffusion)
    return growth + drift, slope, 2 * D


def jump_moments(
    system: System, flow: FlowRecord, x: tuple[jax.Array, ...], c: Context, reach: jax.Array
) -> jax.Array:
    """The mean and the mean square of the change that one jump makes along the first axis."""
    size, (bounds, *_) = x[0], system.model.populations[flow.target].bounds.values()
    if 0 not in system.spread_axes(flow):
        change = clipped(system.landings(flow, x, c)[0][0][0], *bounds) - size
        return jnp.stack([change, change**2])
    state = tuple(each[None] for each in x)
    kernel = lambda y: system.spread_density(flow, (y,), state, c) + jnp.zeros_like(y)
    y, widths = nodes(kernel, size, reach, bounds, 48, edge=size)
    changes = jax.lax.stop_gradient(y - size)  # The nodes move with the size, as that edge does.
    masses = widths * kernel(size + changes)
    return jnp.stack([changes, changes**2]) @ masses / (masses.sum() + negligible(y.dtype))


def nodes(
    density: Density,
    near: jax.Array,
    spread: jax.Array,
    bounds: tuple[float, float],
    count: int,
    edge: jax.Array | None = None,
) -> tuple[jax.Array, jax.Array]:
    """Gauss's rule within `bounds` for one density, after the change y = mean + 2 sd sinh(u).

    The mean and sd start from the guesses `near` and `spread`, and are found by the same rule.
    They have no derivatives. Each side of an `edge` gets its own `count` nodes, for a density that
    starts abruptly there, as where individuals cannot shrink.
    """
    (lower, upper), (shares, weights) = bounds, gauss_legendre(count, near.dtype)

    def rule(mean: jax.Array, sd: jax.Array, farthest: float, *cuts: jax.Array) -> tuple:
        ends = jnp.stack([lower - mean, *(cut - mean for cut in cuts), upper - mean]) / (2 * sd)
        u = jnp.arcsinh(jnp.clip(ends, -farthest, farthest))[:, None]
        rising = jnp.exp(u[:-1] + (u[1:] - u[:-1]) * shares[None])
        widths = sd * (rising + 1 / rising) * (u[1:] - u[:-1]) * weights[None]
        return (mean + sd * (rising - 1 / rising)).ravel(), widths.ravel()

    def closer(guess: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple, None]:
        y, widths = rule(*guess, 500)
        masses = jax.lax.stop_gradient(widths * jnp.abs(density(y)))
        found, masses = masses.sum() > 0, ratio(masses, masses.sum())
        mean = masses @ y
        # The widths keep a peak that only one node has seen from seeming to have no width.
        sd = jnp.sqrt(masses @ ((y - mean) ** 2 + widths**2 / 4))
        return (jnp.where(found, mean, guess[0]), jnp.where(found, sd, guess[1])), None

    guess = jax.lax.stop_gradient((clipped(near, lower, upper), spread.astype(near.dtype) / 4))
    cuts = [] if edge is None else [jax.lax.stop_gradient(clipped(edge, lower, upper))]
    mean, sd = jax.lax.scan(closer, guess, length=3)[0]
    return rule(mean, sd, 50, *cuts)


def negligible(dtype: np.dtype) -> float:
    """A floor under a chance whose inverse square, as in a second derivative, is still finite."""
    return float(np.finfo(dtype).tiny) ** 0.45


def normal_density(y: jax.Array, mean: jax.Array, sd: jax.Array) -> jax.Array:
    return jnp.exp(-(((y - mean) / sd) ** 2) / 2) / (sd * (2 * np.pi) ** 0.5)
