"""Finds narrow peaks and dips in a finely sampled function.

Two runs agree if both step over the same peak, so rates are sampled far more finely than any run
does, and steps and cells are kept narrower than the peaks that this finds.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._numerics.arrays import Array, ratio

# A rate is the result of many operations, so differences of this many roundings mean nothing.
_ROUNDINGS = 1000
# More peaks than this that are each one sample wide are noise, as from cancellation in a formula.
_MOST_SPIKES = 30


def peak_widths(x: Array, values: Array) -> jax.Array:
    """At each point, the width of the peak or dip that it lies in, or infinity.

    The width is the full width at half prominence. A peak's prominence is its height above the
    higher of the troughs on its two sides, and the points above half of that lie in it.

    Args:
        x: The points in rising order, shape (n,).
        values: The function there, shape (..., n). Values that are not finite are passed over.
    """
    along_last_axis = jnp.vectorize(functools.partial(_widths, x), signature="(n)->(n)")
    return along_last_axis(jax.lax.stop_gradient(jnp.asarray(values)))


def _widths(x: Array, values: jax.Array) -> jax.Array:
    count = len(values)
    index = jnp.arange(count, dtype=np.int32)
    latest = lambda mask: jax.lax.cummax(jnp.where(mask, index[: len(mask)], 0))
    finite = jnp.isfinite(values)
    values = values[jnp.maximum(latest(finite), jnp.argmax(finite))]
    rise, rounding = jnp.diff(values), _ROUNDINGS * jnp.finfo(values.dtype).eps * abs(values[1:])
    direction = jnp.where(abs(rise) > rounding, jnp.sign(rise), 0)
    direction = direction[latest(direction != 0)]  # A flat stretch continues the slope before it.
    turns = jnp.pad(direction[:-1] * direction[1:] < 0, 1)

    # Each interval between two points lies on a flank, which joins two turning points or ends.
    first = latest(turns)[:-1]
    last = jax.lax.cummin(jnp.where(turns, index, count - 1), reverse=True)[1:]
    heights = abs(values[last] - values[first])
    half_prominence = jnp.pad(jnp.minimum(heights[:-1], heights[1:]) / 2, 1)

    def share_in_peak(top: jax.Array, nearer: jax.Array) -> jax.Array:
        """How much of each interval is in the peak at `top`, given the value at its nearer end."""
        room = half_prominence[top] - abs(nearer - values[top])
        return jnp.where(room > abs(rise), 1, ratio(jnp.maximum(room, 0), abs(rise))) * turns[top]

    tops = jnp.stack([first, last])
    shares = jnp.stack([share_in_peak(first, values[:-1]), share_in_peak(last, values[1:])])
    per_peak = lambda parts: jnp.zeros(count, parts.dtype).at[tops].add(parts)
    widths, spikes = per_peak(shares * jnp.diff(x)[None]), turns & (per_peak(shares) < 2)
    widths = jnp.where(spikes & (spikes.sum() > _MOST_SPIKES), np.inf, widths)
    after, before = jnp.where(shares > 0, widths[tops], np.inf)
    return jnp.minimum(jnp.append(after, np.inf), jnp.append(np.inf, before))
