"""A population as a fixed number of slots, each of them empty or holding one individual."""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import population_count
from jaxtyping import Bool, Float, UInt32

from spmjax._language.evaluation import Coordinates
from spmjax._numerics.kernels import needed, stored

T = TypeVar("T")

# The bits in a word of a packed mask.
_WORD = 32
# The processor works on this many numbers at once.
_VECTOR = 8
# Up to this many words, comparing with all of them is quicker than bisection.
_FEW_WORDS = 256


class Slots(NamedTuple):
    """The individuals of one population.

    Attributes:
        x: Their states. An empty slot holds some state within the bounds.
        ids: A number that an individual keeps for life; 0 in an empty slot.
        parents: The id of each one's parent; 0 for a founder or one who came from outside.
        clock: The hazard that each has yet to accumulate before its next event.
        anchors: Where each was when the kernel integrals in use were summed; see `Rates.of`.
    """

    x: Coordinates
    ids: UInt32[jax.Array, " slots"]
    parents: UInt32[jax.Array, " slots"]
    clock: Float[jax.Array, " slots"]
    anchors: tuple[Coordinates, ...] = ()

    @property
    def alive(self) -> jax.Array:
        return self.ids != 0

    def going_on(self, present: jax.Array, x: Coordinates, left: jax.Array) -> Arrivals:
        """Those of them who are still `present`, now at `x`."""
        return Arrivals(present, x, self.ids, self.parents, left, self.anchors)


class Arrivals(NamedTuple):
    """Individuals on their way into slots.

    Attributes:
        present: Which entries hold one.
        x: Their states.
        ids: The number of one who already has it, and 0 for a new individual.
        parents: As in `Slots`.
        left: The share of the step that each has yet to live through.
        anchors: As in `Slots`.
    """

    present: Bool[jax.Array, " batch"]
    x: Coordinates
    ids: UInt32[jax.Array, " batch"]
    parents: UInt32[jax.Array, " batch"]
    left: Float[jax.Array, " batch"]
    anchors: tuple[Coordinates, ...]

    def filled_from(self, slots: Slots) -> Arrivals:
        """With the first slot's state in the entries that hold nobody, where it may be NaN."""
        fill = lambda own, known: jnp.where(self.present, own, known[0])
        x, anchors = jax.tree.map(fill, (self.x, self.anchors), (slots.x, slots.anchors))
        return self._replace(x=x, anchors=anchors)


class PackedMask(NamedTuple):
    """A mask packed into words, in which the k-th marked slot is found without a pass over all.

    The slots are cut into rows as long as `words`, and bit b of each word stands for row b, so
    that packing works on whole vectors. The last row ends on the last slot, and may overlap.
    """

    words: jax.Array
    through: jax.Array  # The number of marks up to and including each word.
    size: jax.Array

    @classmethod
    def of(cls, mask: jax.Array) -> PackedMask:
        size = len(mask)
        length = min(_VECTOR * -(-size // (_WORD * _VECTOR)), size)
        words = jnp.zeros(length, np.uint32)
        # XLA vectorises a chain of slices, but not a sum over the rows of a matrix.
        for row, first in enumerate(range(0, size, length)):
            start = min(first, size - length)
            bits = mask[start : start + length].astype(np.uint32) << np.uint32(row)
            words |= bits if start == first else bits * (np.arange(length) >= first - start)
        return cls(words, jnp.cumsum(_ones(words)), jnp.asarray(size, np.int32))

    @property
    def number(self) -> jax.Array:
        return self.through[-1]

    def slots(self, ranks: jax.Array) -> jax.Array:
        """The marked slot of each rank. Past the last mark it is an index beyond all slots."""
        length = len(self.words)
        index = _passed(self.through[:-1], ranks)
        word, through = stored(lambda: taken((self.words, self.through), index))
        within = ranks - through + _ones(word)
        bit = jnp.zeros_like(word)
        for half in (16, 8, 4, 2, 1):
            below = _ones(word & ((np.uint32(1) << bit + half) - 1))
            bit = jnp.where(below <= within, bit + half, bit)
        start = jnp.minimum(bit.astype(np.int32) * length, self.size - length)
        return jnp.where(ranks < self.number, start + index, self.size)

    def first(self, count: int) -> jax.Array:
        return self.slots(jax.lax.iota(np.int32, count))


def _passed(rising: jax.Array, values: jax.Array) -> jax.Array:
    """How many of `rising` each value has reached."""
    if len(rising) > _FEW_WORDS:
        return jnp.searchsorted(rising, values, side="right", method="scan_unrolled")
    # Adding slices first fuses with the comparisons, and XLA does a short sum in the same pass.
    rising = jnp.pad(rising, (0, -len(rising) % _VECTOR), constant_values=np.iinfo(np.int32).max)
    passed = lambda part: (part[:, None] <= values[None]).astype(np.int32)
    return jnp.sum(sum(map(passed, jnp.split(rising, _VECTOR))), 0, np.int32)


def _ones(words: jax.Array) -> jax.Array:
    return population_count(words).astype(np.int32)


def taken(arrays: T, index: jax.Array) -> T:
    """Every array at `index`, with its last value for an index beyond it."""
    return jax.tree.map(lambda a: a.at[index].get(mode="clip", wrap_negative_indices=False), arrays)


def written(arrays: T, index: jax.Array, new: T) -> T:
    """The arrays with `new` at `index`. An index beyond them writes nothing."""
    write = lambda a, b: a.at[index].set(b, mode="drop", wrap_negative_indices=False)
    return jax.tree.map(write, arrays, new)


def vacancies(ids: jax.Array, present: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An empty slot for each arrival that is `present`, and whether there were too few.

    While there is room the others get one too, and must be written as empty. That spares counting
    those who are present, and a branch that the processor could not predict.
    """
    empty, everyone = PackedMask.of(ids == 0), jax.lax.iota(np.int32, len(present))
    cramped = empty.number < len(present)

    def counted() -> tuple[jax.Array, jax.Array]:
        through = jnp.cumsum(present, dtype=np.int32)
        ranks = jnp.where(cramped, jnp.where(present, through - 1, len(ids)), everyone)
        return ranks, through[-1] > empty.number

    ranks, too_few = jax.lax.cond(needed(cramped), counted, lambda: (everyone, jnp.asarray(False)))
    return empty.slots(ranks), too_few
