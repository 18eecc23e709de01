"""The form in which every scheme hands over one population at one time."""

from __future__ import annotations

import abc
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.system import Sample
from spmjax._numerics.arrays import (
    Array,
    along,
    larger,
    mesh,
    midpoints,
    namespace,
    pytree,
    ratio,
    smaller,
    static,
    volumes,
)


class Distribution(abc.ABC):
    """A pytree. Its methods see one time and one member, and are mapped over the rest."""

    @property
    def is_sharp(self) -> bool:
        """Whether individuals are at the very points of `sample`, as year classes are."""
        return False

    @abc.abstractmethod
    def sample(self) -> Sample:
        """Weighted points whose sums are the scheme's own integrals."""

    def fine_sample(self) -> Sample:
        """Weighted points that lie close enough together to be grouped into cohorts."""
        return self.sample()

    @abc.abstractmethod
    def counts(self, edges: Sequence[Array | None]) -> jax.Array:
        """Individuals in bins: `edges` has an array for each axis, or None to sum over it."""

    @abc.abstractmethod
    def centres(self) -> tuple[Array, ...]:
        """For each axis, the points at which `density` is given."""

    @abc.abstractmethod
    def density(self) -> jax.Array:
        """Individuals per unit of every axis."""

    def moments(self) -> list[tuple[jax.Array, jax.Array]]:
        """For each axis, the mean and the variance."""
        points, numbers = self.sample()
        shares = numbers / jnp.sum(numbers)
        means = [jnp.sum(shares * x) for x in points]
        return [(m, jnp.sum(shares * (x - m) ** 2)) for x, m in zip(points, means, strict=True)]


class ShownInBins(Distribution):
    """A distribution that has no fixed grid, and so counts itself in bins to give a density."""

    @abc.abstractmethod
    def shown_edges(self) -> Sequence[Array]:
        """For each axis, the edges of the bins in which `density` is given."""

    def centres(self) -> tuple[Array, ...]:
        return tuple(map(midpoints, self.shown_edges()))

    def density(self) -> jax.Array:
        edges = self.shown_edges()
        return self.counts(edges) / volumes(edges)


@jax.tree_util.register_static
class Known:
    """An array that is the same at all times and for all members, and so is stored once."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self._key = array, (array.dtype, array.tobytes())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Known) and self._key == other._key


def stored_once(array: Array) -> Known | jax.Array:
    return Known(array) if isinstance(array, np.ndarray) else array


def restored(array: Known | Array) -> Array:
    return array.array if isinstance(array, Known) else array


@pytree
class Cells(Distribution):
    """Numbers of individuals in the cells of a grid. With no axis, one number."""

    numbers: jax.Array
    stored_edges: tuple[Known | jax.Array, ...]

    @classmethod
    def on(cls, edges: Sequence[Array], numbers: jax.Array) -> Cells:
        return cls(numbers, tuple(map(stored_once, edges)))

    @property
    def edges(self) -> list[Array]:
        return list(map(restored, self.stored_edges))

    def centres(self) -> tuple[Array, ...]:
        return tuple(map(midpoints, self.edges))

    def sample(self) -> Sample:
        return mesh(self.centres()), self.numbers

    def density(self) -> jax.Array:
        return self.numbers / volumes(self.edges)

    def counts(self, edges: Sequence[Array | None]) -> jax.Array:
        counts = self.numbers
        for axis, (cells, bins) in reversed(list(enumerate(zip(self.edges, edges, strict=True)))):
            if bins is None:
                counts = counts.sum(axis)
            elif namespace(cells, bins) is not np or not np.array_equal(cells, bins):
                counts = _rebin(counts, cells, bins, axis)
        return counts


@pytree
class LatticeCells(Cells):
    """Cells whose individuals have exact states along some axes, such as whole numbers.

    Attributes:
        stored_states: For each axis, the state of those in each cell.
        units: For each axis, the distance between possible states; 0 if there is a density.
    """

    stored_states: tuple[Known | jax.Array, ...]
    units: tuple[float, ...] = static()

    def centres(self) -> tuple[Array, ...]:
        pairs = zip(self.stored_states, super().centres(), strict=True)
        return tuple(own.array if isinstance(own, Known) else middle for own, middle in pairs)

    def sample(self) -> Sample:
        return mesh([restored(each) for each in self.stored_states]), self.numbers

    def counts(self, edges: Sequence[Array | None]) -> jax.Array:
        """A state on the edge of a bin belongs to the bin above it."""
        moved = list(edges)
        for k, (bins, unit) in enumerate(zip(edges, self.units, strict=True)):
            if unit and bins is not None:
                first = restored(self.stored_states[k])[0]
                steps = namespace(bins, first).ceil((bins - first) / unit - 1e-4)
                moved[k] = self.edges[k][0] + unit * steps
        return super().counts(moved)


def _rebin(numbers: jax.Array, cells: Array, bins: Array, axis: int) -> jax.Array:
    """Integrates a parabola in each cell that keeps its number and its sign."""
    numbers, cells = jnp.moveaxis(numbers, axis, 0), jnp.asarray(cells)
    widths = along(jnp.diff(cells), 0, numbers.ndim)
    density = ratio(numbers, widths)  # A bound may have left nothing of a moving cell.
    inner = (density[:-1] * widths[1:] + density[1:] * widths[:-1]) / (widths[1:] + widths[:-1])
    at_edges = jnp.concatenate([2 * density[:1] - inner[:1], inner, 2 * density[-1:] - inner[-1:]])
    # Between 0 and 3 times the mean at both ends, the parabola keeps the mean's sign.
    low, high = smaller(0, 3 * numbers), larger(0, 3 * numbers)
    left, right = (
        smaller(high, larger(low, end * widths)) for end in (at_edges[:-1], at_edges[1:])
    )
    bins = jnp.clip(bins, cells[0], cells[-1]).astype(numbers.dtype)
    cell = jnp.searchsorted(cells[1:-1], bins, side="right", method="compare_all")
    s = along(ratio(bins - cells[cell], jnp.diff(cells)[cell]), 0, numbers.ndim)
    part = numbers[cell] * s**2 * (3 - 2 * s) + s * (1 - s) * (
        left[cell] * (1 - s) - right[cell] * s
    )
    # Whole cells are summed bin by bin, since a running total would round away far tails.
    index = jnp.arange(len(numbers))[None]
    inside = (index >= cell[:-1, None]) & (index < cell[1:, None])
    whole = jnp.tensordot(inside.astype(numbers.dtype), numbers, 1, precision="highest")
    counts = whole - part[:-1] + part[1:]
    return jnp.moveaxis(jnp.where((counts < 0) & (numbers.min() >= 0), 0, counts), 0, axis)
