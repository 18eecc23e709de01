"""Finds narrow peaks and dips in a finely sampled function.

Two runs agree if both step over the same peak, so rates are sampled far more finely than any run
does, and steps and cells are kept narrower than the peaks that this finds.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._numerics.arrays import Array, namespace
from spmjax._numerics.kernels import opaque

# A rate is the result of many operations, so differences of this many roundings mean nothing.
_ROUNDINGS = 1000
# More peaks than this that are each one sample wide are noise, as from cancellation in a formula.
_MOST_SPIKES = 30


def peak_widths(x: Array, values: Array) -> Array:
    """At each point, the width of the peak or dip that it lies in, or infinity.

    The width is the full width at half prominence. A peak's prominence is its height above the
    higher of the troughs on its two sides, and the points above half of that lie in it.

    Args:
        x: The points in rising order, shape (n,).
        values: The function there, shape (..., n). Values that are not finite are passed over.
    """
    xp = namespace(x, values)
    # XLA would take seconds to fold the search for a rate that reads no parameter, and say so.
    values = values if xp is np else opaque(values)
    with np.errstate(all="ignore"):
        return xp.vectorize(functools.partial(_widths, x), signature="(n)->(n)")(values)


def _widths(x: Array, values: Array) -> Array:
    xp, count = namespace(values), len(values)
    index = xp.arange(count, dtype=np.int32)
    so_far = np.maximum.accumulate if xp is np else jax.lax.cummax
    latest = lambda mask: so_far(xp.where(mask, index[: len(mask)], 0))
    finite = xp.isfinite(values)
    values = values[xp.maximum(latest(finite), xp.argmax(finite))]
    rise, rounding = xp.diff(values), _ROUNDINGS * jnp.finfo(values.dtype).eps * abs(values[1:])
    direction = xp.where(abs(rise) > rounding, xp.sign(rise), 0)
    direction = direction[latest(direction != 0)]  # A flat stretch continues the slope before it.
    turns = xp.pad(direction[:-1] * direction[1:] < 0, 1)
    if xp is np and not turns.any():
        return np.full(count, np.inf, values.dtype)

    # Each interval between two points lies on a flank, which joins two turning points or ends.
    first, last = latest(turns)[:-1], (count - 1 - latest(turns[::-1]))[-2::-1]
    heights = abs(values[last] - values[first])
    half_prominence = xp.pad(xp.minimum(heights[:-1], heights[1:]) / 2, 1)

    def share_in_peak(top: Array, nearer: Array) -> Array:
        """How much of each interval is in the peak at `top`, given the value at its nearer end."""
        room = half_prominence[top] - abs(nearer - values[top])
        part = xp.maximum(room, 0) / xp.where(rise == 0, 1, abs(rise))
        return xp.where(room > abs(rise), 1, part) * turns[top]

    tops = xp.stack([first, last])
    shares = xp.stack([share_in_peak(first, values[:-1]), share_in_peak(last, values[1:])])
    size = {"minlength" if xp is np else "length": count}
    per_peak = lambda parts: xp.bincount(tops.ravel(), parts.ravel(), **size).astype(parts.dtype)
    widths, spikes = per_peak(shares * xp.diff(x)[None]), turns & (per_peak(shares) < 2)
    widths = xp.where(spikes & (spikes.sum() > _MOST_SPIKES), np.inf, widths)
    after, before = xp.where(shares > 0, widths[tops], np.inf)
    none = xp.full(1, np.inf, widths.dtype)
    return xp.minimum(xp.concatenate([after, none]), xp.concatenate([none, before]))
