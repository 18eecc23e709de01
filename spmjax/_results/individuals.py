"""Individuals as a distribution that users can query, and as a table."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._language.axes import HasAxes, class_index
from spmjax._language.system import Sample
from spmjax._numerics.arrays import Array, pytree, static
from spmjax._results.contents import member_dims
from spmjax._results.distribution import Distribution, ShownInBins
from spmjax._tracing import require_numbers

if TYPE_CHECKING:
    import pandas as pd


@pytree
class IndividualStates(ShownInBins):
    """The slots of one population.

    Attributes:
        x: For each axis, the state in every slot.
        ids: The number of the individual in each; 0 in an empty one.
        weight: What one individual counts for in the model's numbers.
        bounds: The bounds of the continuous axes.
        parents: The number of each one's parent, or 0. None in a file from before they were kept.
    """

    x: tuple[jax.Array, ...]
    ids: jax.Array
    weight: jax.Array
    bounds: tuple[tuple[float, float], ...] = static()
    parents: jax.Array | None = None

    def sample(self) -> Sample:
        return self.x, self.weight * (self.ids != 0)

    def counts(self, edges: Sequence[ArrayLike | None]) -> jax.Array:
        """A bin holds its lower edge, and the last one its upper edge too."""
        inside, cell, shape = self.ids != 0, jnp.zeros(len(self.ids), np.int32), []
        for x, given in zip(self.x, edges, strict=True):
            if given is not None:
                bins = jnp.asarray(given, x.dtype)
                shape.append(len(bins) - 1)
                inside &= (bins[0] <= x) & (x <= bins[-1])
                cell = cell * shape[-1] + jnp.searchsorted(bins[1:-1], x, side="right")
        counts = jnp.zeros(math.prod(shape), np.int32).at[cell].add(inside.astype(np.int32))
        return self.weight * counts.reshape(shape)

    def shown_edges(self) -> list[Array]:
        """Even bins between the bounds; on an unbounded side, as far as individuals reach."""
        count = {1: 50, 2: 20}.get(len(self.bounds), 8)  # Fewer on more axes, so bins stay filled.
        steps, edges = np.linspace(0, 1, count + 1, dtype=self.weight.dtype), []
        for x, (lower, upper) in zip(self.x, self.bounds, strict=False):
            occupied = jnp.where(self.ids != 0, x, np.nan)
            least, most = jnp.nanmin(occupied), jnp.nanmax(occupied)
            margin = 0.05 * jnp.where(most > least, most - least, jnp.abs(most) + (most == 0))
            start = lower if math.isfinite(lower) else least - margin
            stop = upper if math.isfinite(upper) else most + margin
            edges.append(start * (1 - steps) + stop * steps)
        return edges


def individuals_table(
    distributions: Mapping[str, Distribution],
    name: str,
    population: HasAxes,
    times: ArrayLike,
    parents: bool = False,
) -> pd.DataFrame:
    """A row for each individual of a population, at each time and in each member."""
    import pandas

    require_numbers(distributions, "individuals")
    found = {key: each for key, each in distributions.items() if isinstance(each, IndividualStates)}
    if name not in found:
        raise ValueError(
            "This result holds a density, not individuals. Solve with scheme=Individuals(capacity)."
        )
    leading = found[name].weight.shape
    members, places, keys = member_dims(max(len(leading) - 1, 0)), {}, {}
    for key, each in found.items():
        sound = np.isfinite(each.weight)[..., None]  # After a failure no slot is occupied.
        at = places[key] = np.nonzero((np.asarray(each.ids) != 0) & sound)
        member = np.ravel_multi_index(at[: len(members)], leading[:-1]) if members else 0
        keys[key] = np.asarray(member, np.int64) << 32 | np.asarray(each.ids)[at]
    here, known = places[name], np.unique(np.concatenate(list(keys.values())))
    index = dict(zip(members, here, strict=False))
    index["time"] = np.broadcast_to(times, leading)[here[:-1]] + np.zeros(len(here[-1]))
    # The scheme's ids have gaps. Those shown count from 1 in each member, through all populations.
    index["id"] = known.searchsorted(keys[name]) - known.searchsorted(keys[name] >> 32 << 32) + 1
    x = dict(zip(population.bounds, found[name].x, strict=True))
    states = {axis: np.asarray(x[axis])[here] for axis in population.axes}
    for axis, classes in population.classes.items():
        states[axis] = np.array(classes.names)[class_index(states[axis])]
    if parents:
        if (mothers := found[name].parents) is None:
            raise ValueError("This result was saved without the parents. Solve it again.")
        states["parent"] = _parent_ids(keys[name] >> 32 << 32, np.asarray(mothers)[here], known)
    rows = pandas.MultiIndex.from_arrays(list(index.values()), names=list(index))
    return pandas.DataFrame(states, rows).sort_index()


def _parent_ids(members: np.ndarray, parents: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The ids shown for the scheme's `parents`, given the keys of the individuals that are shown.

    One who was born and died between two of the times has no row, and is numbered after the rest.
    """
    keys = members | parents
    unseen = np.setdiff1d(keys[parents != 0], known)
    rank = lambda among, keys: among.searchsorted(keys) - among.searchsorted(members)
    after = rank(known, members + (1 << 32)) + rank(unseen, keys)
    return np.where(parents == 0, 0, 1 + np.where(np.isin(keys, known), rank(known, keys), after))
