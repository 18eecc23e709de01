"""Random motion along an axis, for the flux -D dn/dx.

That is the Ito equation dX = D' dt + sqrt(2 D) dW, with reflection at the bounds. A move has the
mean, variance and skewness of the exact one to second order in its duration. Where D jumps at a
break, the move is skew Brownian motion: whoever touches the break ends on a side with a chance in
proportion to the root of D there, which keeps the density continuous.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.axes import class_index
from spmjax._language.evaluation import Coordinates
from spmjax._language.model import is_zero
from spmjax._numerics.arrays import beside, clipped, ratio
from spmjax._results.status import Status
from spmjax._schemes.axis_limits import AxisLimits
from spmjax._schemes.individuals.random import Draws
from spmjax._schemes.individuals.rates import Rates
from spmjax._schemes.individuals.records import Inner

_Function = Callable[[jax.Array], jax.Array]


def diffused(
    inner: Inner, name: str, axes: Sequence[AxisLimits], rates: Rates, backwards: bool
) -> Inner:
    """A population after half of `rates.duration`, taking its axes in turn."""
    written, slots = rates.system.model.populations[name].diffusion, inner.slots[name]
    parts = written if isinstance(written, tuple | list) else [written] * len(axes)
    order = [k for k, part in enumerate(parts) if not is_zero(part)]
    draws, x = Draws(inner.stream, rates.system.dtype), slots.x
    classes = tuple(map(class_index, x[len(axes) :]))
    axes = [axis.of_classes(lambda: classes) for axis in axes]
    for k in reversed(order) if backwards else order:

        def spreading(y: jax.Array, k: int = k, x: Coordinates = x) -> jax.Array:
            """D times the duration."""
            at = (*x[:k], y, *x[k + 1 :])
            diffusion = rates.amount(lambda c: rates.system.diffusion(name, at, c)[k])
            return jnp.broadcast_to(diffusion * rates.duration / 2, y.shape)

        moved = _moved(x[k], spreading, axes[k], draws)
        inner = inner.flagged(Status.NEGATIVE, slots.alive & (spreading(x[k]) < 0))
        inner = inner.flagged(Status.NON_FINITE, slots.alive & ~jnp.isfinite(moved))
        x = (*x[:k], jnp.where(slots.alive, moved, x[k]), *x[k + 1 :])
    return inner.with_slots(name, slots._replace(x=x))._replace(stream=inner.stream.after())


def _moved(x: jax.Array, spreading: _Function, axis: AxisLimits, draws: Draws) -> jax.Array:
    functions = [spreading]
    for _ in range(3):
        functions.append(_derivative(functions[-1]))
    d, *slopes = (function(x) for function in functions)
    d1, d2, d3 = (jnp.where(jnp.isfinite(slope), slope, 0) for slope in slopes)
    normal = draws.normal(len(x))
    # The second-order terms of the Ito-Taylor series for the variance and the mean. Near a point
    # where D is singular that series fails, so they are clipped to the size of the first terms.
    wider, further = 3 * d * d2 + d1**2 / 2, (d1 * d2 + d * d3) / 2
    reach = jnp.abs(d1) + jnp.sqrt(d)
    variance = 2 * d + jnp.clip(wider, -d, reach**2)
    y = (
        x
        + d1 * (normal**2 + 1) / 2
        + jnp.clip(further, -reach, reach)
        + jnp.sqrt(variance) * normal
    )
    if len(axis.breaks):
        y = _across_break(x, y, spreading, axis, draws)
    return _reflected(y, axis.lower, axis.upper)


def _derivative(function: _Function) -> _Function:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _across_break(
    x: jax.Array, y: jax.Array, spreading: _Function, axis: AxisLimits, draws: Draws
) -> jax.Array:
    """Corrects a move from `x` to `y` for a jump in D at the nearest break."""
    low, high = axis.around(x)
    below = jnp.where(axis.is_bound(low), np.inf, x - low)
    above = jnp.where(axis.is_bound(high), np.inf, high - x)
    side = jnp.where(above < below, 1, -1).astype(x.dtype)
    point = jnp.where(jnp.isfinite(jnp.minimum(below, above)), jnp.where(side > 0, high, low), x)
    here, there = (jnp.sqrt(spreading(beside(point, each))) for each in (-side, side))
    # The chance that a Brownian bridge from x to y touches the break.
    touches = draws.exponential(len(x)) * here**2 >= (point - x) * (point - y)
    passes = draws.uniform(len(x)) * (here + there) < there
    other = point + side * jnp.abs(y - point) * jnp.where(passes, ratio(there, here), -1)
    jumps = jnp.abs(here - there) > jnp.finfo(x.dtype).eps ** 0.5 * (here + there)
    return jnp.where(touches & jumps, other, y)


def _reflected(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    if math.isfinite(upper - lower):
        width = upper - lower
        folded = upper - jnp.abs(jnp.mod(x - lower, 2 * width) - width)
    else:
        folded = jnp.where(x < lower, 2 * lower - x, 2 * upper - x)
    return clipped(jnp.where((x < lower) | (x > upper), folded, x), lower, upper)
