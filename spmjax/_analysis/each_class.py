"""Runs an analysis for each species of a group, or for each of any classes that stay apart.

The model is traced once, for a class that is a parameter. Results have a row for each class, and a
group without such classes has one row.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spmjax._analysis.base import Abundance
from spmjax._analysis.groups import one_class, separate_axes
from spmjax._analysis.renewal.distribution import EvenBins
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._language.axes import position
from spmjax._language.model import Model
from spmjax._language.parameters import CAPTURED, Params
from spmjax._language.system import Sample
from spmjax._numerics.arrays import Array, along, pytree, static
from spmjax._numerics.trees import part_of
from spmjax._results.distribution import Cells, ShownInBins

T = TypeVar("T")


def rows_of(group: Model) -> int:
    return math.prod(separate_axes(group).values())


def with_classes(params: Params, classes: Sequence[Array]) -> tuple[Params, int]:
    """The parameters with these classes among the captured ones, and the place of the first."""
    captured = list(params.get(CAPTURED, ()))
    return {**params, CAPTURED: [*captured, *classes]}, len(captured)


def in_class(system: ResolvedSystem, classes: Mapping[str, Array]) -> ResolvedSystem:
    """A group in one class on each of some axes that stay apart."""
    if not classes:
        return system
    params, first = with_classes(system.params, list(classes.values()))
    model = one_class(system.model, tuple(classes), first)
    return ResolvedSystem(model, params, system.resolution, system.conditions)


def each_class(system: ResolvedSystem, function: Callable[..., T], *rows: Array) -> T:
    """`function` of the group in each class and of that class's row of `rows`, stacked."""
    axes = separate_axes(system.model)
    if not axes:
        found = function(system, *(each[0] for each in rows))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], found)
    every = np.indices([*axes.values()], np.int32).reshape(len(axes), -1)
    index = dict(zip(axes, every, strict=True))
    # In turn, since in a batch all would take as many steps as the slowest.
    return jax.lax.map(lambda row: function(in_class(system, row[0]), *row[1:]), (index, *rows))


def labelled(system: ResolvedSystem, abundance: Abundance) -> Abundance:
    """One row of an abundance, which knows the class that it is in."""
    distributions = dict(abundance.distributions)
    for name, each in abundance.distributions.items():
        if fixed := system.fixed_classes(name):
            written = system.model.populations[name].written
            axes = sorted((position(written, a), len(written.classes[a]), a) for a in fixed)
            index = jnp.stack([fixed[axis] for _, _, axis in axes]).astype(system.dtype)
            shape, layout = dataclasses.replace(each, numbers=None), [row[:2] for row in axes]
            distributions[name] = StackedClasses(each.numbers, shape, index, tuple(layout))
    return abundance._replace(distributions=distributions)


def whole_group(rows: Abundance) -> Abundance:
    """The abundance of a group, from the `labelled` rows of its classes."""
    distributions = {
        name: each if isinstance(each, StackedClasses) else part_of(each, 0)
        for name, each in rows.distributions.items()
    }
    return Abundance(distributions, {name: v.sum(0) for name, v in rows.integrals.items()})


@pytree
class StackedClasses(ShownInBins):
    """A distribution for each of some classes, in rows.

    Attributes:
        numbers: Those of `parts`, which holds the rest of each distribution.
        index: The class of each row, on each of the axes in `layout`.
        layout: For each axis that `parts` lacks, its place among all axes and its length.
    """

    numbers: Float[jax.Array, "rows ..."]
    parts: Cells | EvenBins
    index: Float[jax.Array, "rows axes"]
    layout: tuple[tuple[int, int], ...] = static()

    def sample(self) -> Sample:
        return self._sample(lambda each: each.sample())

    def fine_sample(self) -> Sample:
        return self._sample(lambda each: each.fine_sample())

    def counts(self, edges: Sequence[Array | None]) -> jax.Array:
        places = [place for place, _ in self.layout]
        own = [each for k, each in enumerate(edges) if k not in places]
        binned = [k for k, each in enumerate(edges) if each is not None]
        inner = [k for k in binned if k not in places]
        counts = self._each(lambda each: each.counts(own) if inner else jnp.sum(each.numbers))
        operands = [counts, [len(edges), *inner]]
        for place, index in zip(places, self.index.T, strict=True):
            if place in binned:
                below = index[:, None] < jnp.asarray(edges[place])[None]
                operands += jnp.diff(below.astype(counts.dtype)), [len(edges), place]
        return jnp.einsum(*operands, binned, precision="highest")

    def shown_edges(self) -> list[Array]:
        first = part_of(self.parts, 0)
        if isinstance(first, Cells):
            edges = list(first.edges)
        else:
            extents = self.parts.extent  # type: ignore[union-attr]
            whole = jnp.stack([jnp.nanmin(extents[:, 0], 0), jnp.nanmax(extents[:, 1], 0)])
            edges = dataclasses.replace(first, extent=whole).shown_edges()  # type: ignore[type-var]
        for place, length in self.layout:
            edges.insert(place, np.arange(length + 1, dtype=self.index.dtype) - 0.5)
        return edges

    def _each(self, question: Callable[..., T]) -> T:
        return jax.vmap(question)(dataclasses.replace(self.parts, numbers=self.numbers))  # type: ignore[type-var]

    def _sample(self, sample: Callable[..., Sample]) -> Sample:
        def points(each: Cells | EvenBins) -> list[jax.Array]:
            x, numbers = sample(each)
            return jnp.broadcast_arrays(*x, numbers)

        *x, numbers = self._each(points)
        for (place, _), index in zip(self.layout, self.index.T, strict=True):
            x.insert(place, jnp.broadcast_to(along(index, 0, numbers.ndim), numbers.shape))
        return tuple(x), numbers
