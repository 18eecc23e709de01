"""The questions that can be put to any result that holds populations."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from spmjax._checks import checked_edges
from spmjax._errors import unknown_name
from spmjax._language.axes import position
from spmjax._language.model import Model
from spmjax._numerics.arrays import Array
from spmjax._results.by_class import By, Selection, Where
from spmjax._results.contents import Contents, Dims
from spmjax._results.distribution import Distribution
from spmjax._results.entries import ClassAxes
from spmjax._results.individuals import individuals_table
from spmjax._tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
# The edges of bins along one axis, or those along each axis.
Edges = ArrayLike | Sequence[ArrayLike]


class PopulationQueries:
    """Answers have the result's leading axes (members, times) and then their own.

    `pop` may be left out when the model has one population. Classes are summed, unless `by`
    names an axis of them, which then becomes a last dimension, or `where` picks some, as in
    `where={"lake": "north"}`.
    """

    model: Model
    _totals: dict[str, jax.Array]
    _distributions: dict[str, Distribution]

    def total(self, pop: str | None = None, *, by: By = None, where: Where = None) -> jax.Array:
        """The number of individuals."""
        if by is None and where is None:
            return self._kept(self._totals, pop)
        return self._ask(pop, Selection.total, by, where)

    def counts(
        self,
        pop: str | Edges | None = None,
        edges: Edges | None = None,
        axis: str | None = None,
        *,
        by: By = None,
        where: Where = None,
    ) -> jax.Array:
        """Individuals in any bins.

        Args:
            pop: The population.
            edges: Increasing bin edges; the outer ones may be infinite. A tuple with an array
                for each continuous axis gives the joint histogram.
            axis: The axis that one array of edges refers to; by default the first.
            by: The axes of classes to keep apart.
            where: The classes to count, by axis.
        """
        if edges is None and not isinstance(pop, str):
            pop, edges = None, pop
        pop = self._name(pop)
        axes = list(self.model.populations[pop].continuous)
        if isinstance(edges, tuple | list) and 0 < len(edges) == len(axes) and np.ndim(edges[0]):
            bins: tuple = tuple(_bins(each) for each in edges)
        else:
            chosen = self._axis(pop, axis)
            bins = tuple(_bins(edges) if k == chosen else None for k in range(len(axes)))
        return self._ask(pop, Selection.counts, by, where, bins)

    def density(self, pop: str | None = None, *, by: By = None, where: Where = None) -> jax.Array:
        """Individuals per unit of every continuous axis, at the points `centres(pop)`."""
        return self._ask(pop, Selection.density, by, where)

    def centres(self, pop: str | None = None, axis: str | None = None) -> jax.Array:
        """The points of an axis (by default the first) at which `density` is given.

        One vector where the grid is fixed; with the leading axes too where it moves.
        """
        distribution, index = self._kept(self._distributions, pop), self._axis(pop, axis)
        fixed = []
        single = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[self.total(pop).ndim :], leaf.dtype),
            distribution,
        )
        jax.eval_shape(lambda each: fixed.append(each.centres()[index]), single)
        if isinstance(fixed[0], np.ndarray):
            return jnp.asarray(fixed[0])
        return self._ask(pop, Selection.centres)[index]

    def mean(
        self, pop: str | None = None, axis: str | None = None, *, by: By = None, where: Where = None
    ) -> jax.Array:
        """The mean state along an axis, by default the first. Classes count from 0."""
        return self._ask(pop, Selection.moments, by, where)[self._any_axis(pop, axis)][0]

    def std(
        self, pop: str | None = None, axis: str | None = None, *, by: By = None, where: Where = None
    ) -> jax.Array:
        """The standard deviation along an axis, by default the first."""
        return jnp.sqrt(self._ask(pop, Selection.moments, by, where)[self._any_axis(pop, axis)][1])

    def individuals(self, pop: str | None = None, *, parents: bool = False) -> pd.DataFrame:
        """The individuals of a run under `Individuals`: a row for each, and a column for each axis.

        The index is the member (in an ensemble), the time and an id, which an individual keeps for
        life, also when it jumps to another population. With `parents`, a column "parent" has the
        id of each one's mother, or 0 if it has none in the run.
        """
        self._kept(self._distributions, pop)
        name, times = self._name(pop), getattr(self, "ts", getattr(self, "t", np.nan))
        population = self.model.populations[name]
        return individuals_table(self._distributions, name, population, times, parents)

    def _class_totals(self) -> dict[tuple[str, str], tuple[jax.Array, ClassAxes]]:
        """By population and axis of classes, the totals with that axis, where they were kept."""
        return {
            (pop, axis): (self.total(pop, by=axis), {axis: classes})
            for pop in self._distributions
            for axis, classes in self.model.populations[pop].classes.items()
        }

    def _add_densities(self, contents: Contents, leading: Dims, prefix: str = "") -> None:
        axes = {pop: list(self.model.populations[pop].axes) for pop in self._distributions}
        uses = collections.Counter(axis for each in axes.values() for axis in each)
        for pop in filter(axes.get, axes):
            dims = []
            population = self.model.populations[pop]
            for axis in population.continuous:
                name = contents.claim(prefix + (axis if uses[axis] == 1 else f"{pop}_{axis}"), pop)
                centres = self.centres(pop, axis)
                # Points that move need an index of their own.
                dims.append(name if centres.ndim == 1 else contents.claim(f"{name}_point", "index"))
                contents.coordinates((*leading[: centres.ndim - 1], dims[-1]), **{name: centres})
            dims += [contents.class_dim(*each) for each in population.classes.items()]
            density = {f"{prefix}density_{pop}": self.density(pop, by=tuple(population.classes))}
            contents.named((*leading, *dims), "population", density)
        for (pop, axis), (totals, classes) in self._class_totals().items():
            name = f"{prefix}total_{pop}_by_{axis}"
            contents.named(leading, "population", {name: totals}, {name: classes})

    def _name(self, pop: object) -> str:
        names = list(self.model.populations)
        if pop is None and len(names) == 1:
            return names[0]
        if pop is None:
            raise ValueError(f"Name the population: one of {names}.")
        if not isinstance(pop, str) or pop not in names:
            raise ValueError(unknown_name("population", pop, names))
        return pop

    def _axis(self, pop: str | None, axis: str | None) -> int:
        """The place of a continuous axis."""
        population, index = self.model.populations[self._name(pop)], self._any_axis(pop, axis)
        if index >= len(population.continuous):
            name = list(population.bounds)[index]
            raise ValueError(f"{name!r} is an axis of Classes. Ask for total(by={name!r}).")
        return index

    def _any_axis(self, pop: str | None, axis: str | None) -> int:
        population = self.model.populations[self._name(pop)]
        if not population.axes:
            raise ValueError(f"Population {self._name(pop)!r} has no axis. Ask for its total.")
        if axis is not None and axis not in population.axes:
            raise ValueError(unknown_name("axis", axis, population.axes))
        return 0 if axis is None else position(population, axis)

    def _kept(self, store: dict[str, T], pop: str | None) -> T:
        if self._name(pop) not in store:
            raise ValueError("That was not kept because of `save`. Solve again without it.")
        return store[self._name(pop)]

    def _ask(
        self,
        pop: str | None,
        question: Callable[..., PyTree],
        by: By = None,
        where: Where = None,
        *arguments: object,
    ) -> PyTree:
        """The answers of a method of `Selection`, for every member and time."""
        selection = Selection.of(self.model.populations[self._name(pop)], by, where)
        distribution = self._kept(self._distributions, pop)
        return _mapped(question, selection, self.total(pop).ndim, distribution, arguments)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _mapped(
    question: Callable[..., PyTree],
    selection: Selection,
    depth: int,
    distribution: Distribution,
    arguments: tuple,
) -> PyTree:
    ask = lambda each: question(selection, each, *arguments)
    for _ in range(depth):
        ask = jax.vmap(ask)
    return ask(distribution)


def _bins(edges: object) -> Array:
    return jnp.asarray(edges) if is_traced(edges) else checked_edges(edges)
