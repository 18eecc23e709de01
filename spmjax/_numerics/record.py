"""A signal of time, recorded in a fixed number of segments and read back by cubics.

Each segment has its own two ends, so the signal may jump between segments. A cubic takes in
the neighbours that give the least third difference, and so does not reach across a kink, as in
essentially non-oscillatory (ENO) interpolation.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from spmjax._numerics.arrays import Scalar, ratio
from spmjax._numerics.selection import where

# The neighbours on each side among which a cubic chooses.
_REACH = 2
# The segments that are kept beyond those that may still be read: those neighbours, the one that
# takes in all that is forgotten, and one to spare.
SPARE = _REACH + 2


class Record(NamedTuple):
    """Segments in order of time. Those not yet used come first, and have no length.

    Attributes:
        times: Where each starts, and in a second row where it ends.
        values: The signal there.
        room: How many of them may cover the time that is still to be read.
    """

    times: Float[Array, "2 segments"]
    values: Float[Array, "2 segments *shape"]
    room: Int[Array, ""]

    @classmethod
    def empty(cls, t: Scalar, value: Array, room: int) -> Record:
        shape = 2, room + SPARE
        values = jnp.broadcast_to(value, shape + value.shape)
        return cls(jnp.full(shape, t), values, jnp.int32(room))

    @property
    def origin(self) -> Scalar:
        return self.times[0, 0]

    def has_forgotten(self, t: Scalar) -> Array:
        """Whether some of the signal since `t` was recorded and is no longer kept."""
        return self.times[1, 0] > jnp.maximum(t, self.origin)

    def extended(self, times: Float[Array, 2], values: Array, needed_from: Scalar) -> Record:
        """With one more segment. The two oldest merge, or else the two whose joint shows least."""
        known = jax.lax.stop_gradient(self)
        starts, ends = known.times
        needed = (ends > needed_from) & (ends > starts)
        cost = jnp.where(needed[:-1], known._cost_of_merging(needed), np.inf)
        joint = jnp.where(needed.sum() < self.room, 0, jnp.argmin(cost))
        # The merged segment keeps the start of the first and the end of the second.
        stays = np.arange(len(starts) - 1) < joint + np.array([[1], [0]])

        def shifted(old: Array, new: Array) -> Array:
            kept = where(_like(stays, old), old[:, :-1], old[:, 1:])
            return jnp.concatenate([kept, new[:, None]], 1)

        return Record(shifted(self.times, times), shifted(self.values, values), self.room)

    def _cost_of_merging(self, needed: Array) -> Array:
        """For each joint, how far its two values are from the chord, as a share of their range."""
        (starts, ends), (first, last) = self.times, self.values.reshape(*self.times.shape, -1)
        lengths = ends[1:] - starts[:-1]
        share = ratio(ends[:-1] - starts[:-1], lengths)[:, None]
        chord = first[:-1] + share * (last[1:] - first[:-1])
        missed = jnp.maximum(abs(last[:-1] - chord), abs(first[1:] - chord))
        spread = jnp.ptp(jnp.where(needed[:, None], first, last[-1:]), 0, keepdims=True)
        size = jnp.maximum(abs(chord), spread / 100)
        # The chord is exact at an inflection, so length counts too.
        whole = jnp.sum(needed * (ends - starts))
        return ratio(missed, jnp.minimum(size, spread)).max(1) + ratio(lengths, whole) ** 2

    def jumps(self, count: int) -> Float[Array, " count"]:
        """The times of the greatest jumps; infinite where there are fewer."""
        first, last = jax.lax.stop_gradient(self.values).reshape(*self.times.shape, -1)
        sizes = ratio(abs(first[1:] - last[:-1]), abs(first).max(0, keepdims=True)).max(1)
        sizes, joints = jax.lax.top_k(sizes, min(count, len(sizes)))
        return jnp.where(sizes > jnp.finfo(sizes.dtype).eps ** 0.5, self.times[1, joints], np.inf)

    def at(self, t: Scalar, lean: Scalar, present: Array) -> Array:
        """The signal at `t`, on the side of a jump that `t + lean` is on.

        Past the last segment it is extrapolated from `present`, its value just after that.
        """
        count, side = self.times.shape[1], jax.lax.stop_gradient(t + lean)
        index = jnp.sum(self.times[0] <= side) - 1
        near = index + np.arange(-_REACH, _REACH + 1)
        exists, near = (near > 0) & (near < count), jnp.clip(near, 0, count - 1)
        (starts, ends), (first, last) = self.times[:, near], self.values[:, near]
        lengths = _like(jnp.where(exists, ends - starts, 0), first)
        since, until = t - starts[_REACH], t - ends[_REACH]
        # Divided differences of the changes within segments, which leaves out the jumps.
        slopes, pairs = ratio(last - first, lengths), lengths[1:] + lengths[:-1]
        bends, triples = ratio(slopes[1:] - slopes[:-1], pairs), pairs[:-1] + lengths[2:]
        twists = ratio(bends[1:] - bends[:-1], triples)
        # Segments far shorter than the distance to `t` would only magnify rounding.
        usable = lengths > abs(since) / 16
        two = usable[1:] & usable[:-1]
        three = two[1:] & two[:-1]
        twist, choice = _least(twists, three)
        looks_back = jnp.where(three.any(0), choice < 2, _least(bends[1:3], two[1:3])[1] == 0)
        bend = where(looks_back, bends[1] * two[1], bends[2] * two[2])
        third = where(looks_back, since + lengths[1], until - lengths[3])
        slope = where(usable[_REACH], slopes[_REACH], 0)
        end = where(side > self.times[1, -1], present, last[_REACH])
        value = end + until * (slope + since * (bend + third * twist))
        # A count that falls to zero must not overshoot it.
        return where((value < 0) & (first[_REACH] >= 0) & (end >= 0), 0, value)


def _least(differences: Array, usable: Array) -> tuple[Array, Array]:
    """The usable one of least size along the first dimension, or else 0, and its place."""
    choice = jnp.argmin(jnp.where(usable, abs(differences), np.inf), 0)
    is_chosen = usable & (_like(np.arange(len(differences)), differences) == choice[None])
    return where(is_chosen, differences, 0).sum(0), choice


def _like(array: Array | np.ndarray, other: Array) -> Array | np.ndarray:
    """`array` with dimensions added at its end, to broadcast against `other`."""
    return array.reshape(array.shape + (1,) * (other.ndim - array.ndim))
