"""Exact answers for entries of the gallery, and the two ways to describe cell division.

`params` is always the dict that the entry returns. Everything is elementwise and differentiable.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from spmjax import Context

__all__ = [
    "gurtin_maccamy_density",
    "ivlev_curve",
    "rashevsky_intake",
    "rate_from_threshold",
    "recruitment_pulse",
    "sinko_streifer_density",
    "threshold_from_rate",
]

_Number = float | np.ndarray | jax.Array
_Rate = Callable[[jax.Array, Context], jax.Array]


def recruitment_pulse(t: _Number, params: Mapping[str, _Number]) -> _Number:
    """The recruits per unit of time, R(t), of `sinko_streifer`."""

    def step(since: jax.Array) -> jax.Array:
        s = jnp.clip(params["alpha"] * since - 1, -1, 1)
        return (2 + 3 * s - s**3) / 4

    t = jnp.asarray(t)
    return step(jnp.minimum(t, 4 / params["alpha"] + params["beta"] - t))


def sinko_streifer_density(
    x: _Number,
    t: _Number,
    params: Mapping[str, _Number],
    *,
    initial: Callable[[jax.Array], jax.Array] | None = None,
) -> jax.Array:
    """The density of `sinko_streifer`, started at time 0.

    Args:
        x: Sizes.
        t: Times, which broadcast against `x`.
        params: The parameters.
        initial: The density at the start as a function of size alone; by default zero.
    """
    x, t, g, mu = jnp.asarray(x), jnp.asarray(t), params["g"], params["mu"]
    age = x / g
    recruits = recruitment_pulse(t - age, params) * jnp.exp(-mu * age) / g
    founders = 0 if initial is None else initial(jnp.maximum(x - g * t, 0)) * jnp.exp(-mu * t)
    return jnp.where(age < t, recruits, founders)


def gurtin_maccamy_density(a: _Number, t: _Number, *, A: float = 5.0) -> jax.Array:
    """The density of `gurtin_maccamy` at ages `a` and times `t`."""
    return jnp.exp(-a) / (1 - jnp.exp(-A) + jnp.exp(-t))


def rashevsky_intake(params: Mapping[str, _Number]) -> _Number:
    """The steady intake of `rashevsky_predator`: a s, at the satiation s where xi g(s) = a s."""
    return params["a"] * params["xi"] / (params["a"] + params["xi"] / params["threshold"])


def ivlev_curve(t: _Number, params: Mapping[str, _Number]) -> _Number:
    """The amount eaten in an `ivlev_trial` of length `t`, if digestion is negligible."""
    return -params["threshold"] * jnp.expm1(-params["xi"] * t / params["threshold"])


def rate_from_threshold(density: _Rate, growth: _Rate, *, upper: float) -> _Rate:
    """The division rate of cells that divide on reaching a random size: V φ / ∫ φ over (x, upper).

    Args:
        density: The density φ of that size, `f(x, c)`. It need not be normalised.
        growth: The growth rate V, `f(x, c)`.
        upper: The greatest threshold. The rate is infinite wherever no threshold is left.

    Returns:
        A rate `f(x, c)` for `Division`.
    """

    def rate(x: jax.Array, c: Context) -> jax.Array:
        left = _integral(lambda y: density(y, c), x, upper)
        # Below this the square of `left`, which derivatives divide by, would underflow.
        some = left > jnp.finfo(left.dtype).tiny ** 0.5
        return jnp.where(some, growth(x, c) * density(x, c) / jnp.where(some, left, 1), jnp.inf)

    return rate


def threshold_from_rate(rate: _Rate, growth: _Rate, *, lower: float) -> _Rate:
    """The density of the size at division: (B / V) exp(-∫ B / V over (lower, x)).

    Args:
        rate: The division rate B, `f(x, c)`.
        growth: The growth rate V, `f(x, c)`, which must be positive above `lower`.
        lower: The smallest size at which cells divide.

    Returns:
        The density `f(x, c)`. Outside a model, call it with `spm.Context(params)` as `c`.
    """

    def density(x: jax.Array, c: Context) -> jax.Array:
        hazard = lambda y: rate(y, c) / growth(y, c)
        above = jnp.asarray(x) > lower
        x = jnp.where(above, x, lower + 1e-3)
        spared = jnp.exp(-_integral(hazard, lower, x))
        return jnp.where(above & (spared > 0), hazard(x) * spared, 0)

    return density


def _integral(
    function: Callable[[jax.Array], jax.Array], start: _Number, stop: _Number
) -> jax.Array:
    """Gauss–Legendre quadrature on 16 panels, for each element of `start` and `stop`."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    shares = (np.arange(16)[:, None] + (nodes + 1) / 2).ravel() / 16
    start, stop = jnp.broadcast_arrays(start * 1.0, stop * 1.0)
    width = stop - start
    points = start[..., None] + width[..., None] * shares.astype(width.dtype)
    values = jnp.broadcast_to(function(points), points.shape)
    return width * (values @ np.tile(weights / 32, 16).astype(width.dtype))
