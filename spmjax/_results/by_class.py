"""Questions to a distribution, for all of its classes together, for some, or for each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError
from spmjax._language.axes import HasAxes, class_index, class_positions, class_sums
from spmjax._numerics.arrays import Array, ratio, volumes
from spmjax._results.distribution import Distribution, ShownInBins

By = str | Sequence[str] | None
Where = Mapping[str, str | int | Iterable[str | int]] | None


def chosen_classes(population: HasAxes, where: Where) -> list[list[int]]:
    """For each discrete axis, the positions of the classes that `where` picks, in its order."""
    if not isinstance(where, Mapping | None):
        raise ModelError(f"where maps an axis to a class, as in {{'sex': 0}}, not {where!r}.")
    class_positions(population, where)
    chosen = []
    for axis, classes in population.classes.items():
        given = (where or {}).get(axis, range(len(classes)))
        names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        chosen.append(list(dict.fromkeys(map(classes.index, names))))
        if not chosen[-1]:
            raise ModelError(f"where picks no class of {axis!r}.")
    return chosen


@dataclass(frozen=True)
class Selection:
    """Which classes count, and which are kept apart.

    Attributes:
        continuous: How many other axes the population has.
        chosen: For each discrete axis, whether each of its classes counts.
        by: The discrete axes that are kept apart, by their places among themselves.
    """

    continuous: int
    chosen: tuple[tuple[bool, ...], ...]
    by: tuple[int, ...]

    @classmethod
    def of(cls, population: HasAxes, by: By = None, where: Where = None) -> Selection:
        picked = zip(population.class_shape, chosen_classes(population, where), strict=True)
        chosen = [tuple(np.isin(range(count), each).tolist()) for count, each in picked]
        count = len(population.continuous)
        return cls(count, tuple(chosen), tuple(k - count for k in class_positions(population, by)))

    def summed(self, values: Array) -> jax.Array:
        """`values`, whose last dimensions are all the classes, with only those of `by` left."""
        first = values.ndim - len(self.chosen)
        for k, chosen in enumerate(self.chosen):
            counts = np.reshape(chosen, [-1 if j == first + k else 1 for j in range(values.ndim)])
            values = jnp.where(counts, values, 0)
        others = [first + k for k in range(len(self.chosen)) if k not in self.by]
        order = [*range(first), *(first + k for k in self.by), *others]
        return jnp.transpose(values, order).sum(range(values.ndim - len(others), values.ndim))

    def total(self, distribution: Distribution) -> jax.Array:
        x, numbers = distribution.sample()
        return self._total(x, numbers)

    def counts(self, distribution: Distribution, edges: Sequence[Array | None]) -> jax.Array:
        classes = (np.arange(len(each) + 1) - 0.5 for each in self.chosen)
        return self.summed(distribution.counts([*edges, *classes]))

    def centres(self, distribution: Distribution) -> tuple[Array, ...]:
        return distribution.centres()

    def density(self, distribution: Distribution) -> jax.Array:
        if not (self.chosen and isinstance(distribution, ShownInBins)):
            return self.summed(distribution.density())
        edges = distribution.shown_edges()[: self.continuous]
        sizes = jnp.asarray(volumes(edges))
        return self.counts(distribution, edges) / sizes.reshape(sizes.shape + (1,) * len(self.by))

    def moments(self, distribution: Distribution) -> list[tuple[jax.Array, jax.Array]]:
        """For each axis, the mean and the variance."""
        if not self.chosen:
            return distribution.moments()
        (x, numbers), found = distribution.sample(), []
        whole, own = (
            self._total(x, numbers),
            tuple(class_index(x[self.continuous + k]) for k in self.by),
        )
        for each in x:
            summed = self._total(x, numbers * each)
            spread = self._total(x, numbers * (each - ratio(summed, whole)[own]) ** 2)
            found.append((summed / whole, spread / whole))
        return found

    def _total(self, x: Sequence[Array], amounts: Array) -> jax.Array:
        return self.summed(class_sums(x[self.continuous :], list(map(len, self.chosen)), amounts))
