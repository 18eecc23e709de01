"""A population as a fixed number of slots, each of them empty or holding one individual."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import population_count

from spmjax._language.evaluation import Coordinates

T = TypeVar("T")

_WORD = 32
# Up to this many words, comparing with all of them is quicker than bisection.
_FEW_WORDS = 256


class Slots(NamedTuple):
    """The individuals of one population.

    Attributes:
        x: Their states. An empty slot holds some state within the bounds.
        ids: A number that an individual keeps for life; 0 in an empty slot.
        clock: The hazard that each has yet to accumulate before its next event.
        anchors: Where each was when the kernel integrals in use were summed; see `Rates.of`.
    """

    x: Coordinates
    ids: jax.Array
    clock: jax.Array
    anchors: tuple[Coordinates, ...] = ()

    @property
    def alive(self) -> jax.Array:
        return self.ids != 0


class Arrivals(NamedTuple):
    """Individuals on their way into slots.

    Attributes:
        present: Which entries hold one.
        x: Their states.
        ids: The number of one who already has it, and 0 for a new individual.
        left: The share of the step that each has yet to live through.
        anchors: As in `Slots`.
    """

    present: jax.Array
    x: Coordinates
    ids: jax.Array
    left: jax.Array
    anchors: tuple[Coordinates, ...]


def joined(parts: Sequence[T]) -> T:
    return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)


class Marks(NamedTuple):
    """A mask packed into words, in which the k-th marked slot is found without a pass over all.

    Bit b of word w stands for slot b * len(words) + w, so that packing works on whole vectors.
    """

    words: jax.Array
    through: jax.Array  # The number of marks up to and including each word.

    @classmethod
    def of(cls, mask: jax.Array) -> Marks:
        rows = jnp.pad(mask, (0, -len(mask) % _WORD)).reshape(_WORD, -1)
        bits = np.uint32(1) << np.arange(_WORD, dtype=np.uint32)[:, None]
        words = jnp.where(rows, bits, np.uint32(0)).sum(0, dtype=np.uint32)
        return cls(words, jnp.cumsum(_ones(words)))

    @property
    def number(self) -> jax.Array:
        return self.through[-1]

    def slots(self, ranks: jax.Array) -> jax.Array:
        """The marked slot of each rank. Past the last mark it is an index beyond all slots."""
        length = len(self.words)
        method = "compare_all" if length <= _FEW_WORDS else "scan_unrolled"
        index = jnp.searchsorted(self.through[:-1], ranks, side="right", method=method)
        word = taken(self.words, index)
        within = ranks - taken(self.through, index) + _ones(word)
        bit = jnp.zeros_like(word)
        for half in (16, 8, 4, 2, 1):
            below = _ones(word & ((np.uint32(1) << bit + half) - 1))
            bit = jnp.where(below <= within, bit + half, bit)
        return jnp.where(ranks < self.number, bit.astype(np.int32) * length + index, _WORD * length)

    def first(self, count: int) -> jax.Array:
        return self.slots(jax.lax.iota(np.int32, count))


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
    """An empty slot for each arrival that is `present`, and whether there were too few."""
    empty, counted = Marks.of(ids == 0), jnp.cumsum(present, dtype=np.int32)
    return empty.slots(jnp.where(present, counted - 1, len(ids))), counted[-1] > empty.number


def numbered(arrivals: Arrivals, last_id: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The ids of the arrivals, with unused ones for new individuals, and the last one set aside."""
    count = len(arrivals.ids)
    fresh = jnp.maximum(last_id + 1 + jax.lax.iota(np.uint32, count), 1)
    ids = jnp.where(arrivals.ids == 0, fresh, arrivals.ids)
    return jnp.where(arrivals.present, ids, 0), last_id + count
