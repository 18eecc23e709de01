"""Applies a remapping by slices instead of a scatter, where its pattern allows."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._numerics.arrays import Array
from spmjax._numerics.kernels import stored, total, zero_padded

# Each diagonal costs a slice, and beyond this many a scatter is as quick.
_WIDEST_BAND = 8


def banded_map(
    slots: Array, shares: Array, cells: int
) -> Callable[[jax.Array], tuple[jax.Array, jax.Array, jax.Array]] | None:
    """The map from source cells to the first slot, the `cells` cells and the last slot.

    None unless the stencil is known and each cell draws on sources near one or two times its
    index, as after a fixed meal or a halving.
    """
    if not (isinstance(slots, np.ndarray) and isinstance(shares, np.ndarray) and slots.ndim == 2):
        return None
    source = np.broadcast_to(np.arange(len(slots))[:, None], slots.shape)
    inner = (slots > 0) & (slots <= cells) & (shares > 0)
    target = slots[inner] - 1
    if not len(target):
        return None
    stride = min((1, 2), key=lambda step: np.ptp(source[inner] - step * target))
    offsets, first, count = source[inner] - stride * target, target.min(), np.ptp(target) + 1
    if np.ptp(offsets) >= _WIDEST_BAND:
        return None
    bands = np.zeros((np.ptp(offsets) + 1, count), shares.dtype)
    np.add.at(bands, (offsets - offsets.min(), target - first), shares[inner])
    ends = [np.sum(shares * (slots == slot), 1) for slot in (0, cells + 1)]
    start = _WIDEST_BAND + stride * first + offsets.min()

    def draw(events: jax.Array) -> jax.Array:
        padded = zero_padded(events, 0, _WIDEST_BAND)
        drawn = lambda k: jax.lax.slice_in_dim(padded, k, k + stride * (count - 1) + 1, stride)
        nearest, *others = (drawn(start + k) * band for k, band in enumerate(bands))
        return sum(others, nearest)

    def apply(events: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        inside = jnp.pad(stored(lambda: draw(events)), (first, cells - first - count))
        lower, upper = (_weighted(end, events) for end in ends)
        return lower, inside, upper

    return apply


def _weighted(weights: np.ndarray, events: jax.Array) -> jax.Array:
    used = np.flatnonzero(weights)
    part = slice(used.min(initial=len(weights)), used.max(initial=0) + 1)
    return total(weights[part] * events[part])[None]
