"""The axes of a population: continuous ones between two bounds, and discrete ones of classes."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._checks import checked_count
from spmjax._errors import ModelError, unknown_name
from spmjax._numerics.arrays import Array, namespace
from spmjax._numerics.kernels import total

Bounds = tuple[float, float]


@dataclass(frozen=True, init=False, repr=False)
class Classes:
    """A discrete axis, such as species, patch, sex or phase.

    In `x` it holds whole numbers from 0, so a rate looks its value up as in `c.p["K"][x[1]]`.

    Args:
        names: A name for each class, or how many there are.

    Example:
        >>> import spmjax as spm
        >>> spm.Classes(["north", "south"]).index("south")
        1
    """

    names: tuple[str, ...] | tuple[int, ...]

    def __init__(self, names: int | Iterable[str]) -> None:
        if isinstance(names, str):
            raise ModelError(f"Classes takes a list of names or a count, not the text {names!r}.")
        if not isinstance(names, Iterable):
            listed: list = list(range(checked_count("The number of Classes", names, 1)))
        else:
            listed = list(names)
        if not listed:
            raise ModelError("Classes needs at least one name.")
        if all(isinstance(name, str) for name in listed):
            listed = list(map(str, listed))
        elif listed == list(range(len(listed))):
            listed = list(range(len(listed)))
        else:
            raise ModelError(
                f"The names of Classes must be text, since a number stands for a position from 0. "
                f"Write {[str(name) for name in listed[:3]]}, and so on, or give their count."
            )
        name, count = collections.Counter(listed).most_common(1)[0]
        if count > 1:
            raise ModelError(f"Each class needs a name of its own, but {name!r} is repeated.")
        object.__setattr__(self, "names", tuple(listed))

    def index(self, name: str | int) -> int:
        """The position of a class, given its name or that position."""
        if isinstance(name, str) and name in self.names:
            return self.names.index(name)
        if isinstance(name, str) and isinstance(self.names[0], str):
            raise ModelError(unknown_name("class", name, self.names))
        if not isinstance(name, int | np.integer) or not 0 <= name < len(self):
            raise ModelError(f"There is no class {name!r}: they run from 0 to {len(self) - 1}.")
        return int(name)

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[str | int]:
        return iter(self.names)

    def __repr__(self) -> str:
        return f"Classes({list(self.names) if isinstance(self.names[0], str) else len(self)})"


class HasAxes:
    """The axes in the form that schemes and results read.

    Within the package the state `x` has the continuous axes first and the classes last, whatever
    order the user chose. Class k is the cell of unit width around k.
    """

    axes: Mapping[str, Bounds | Classes]

    @functools.cached_property
    def continuous(self) -> dict[str, Bounds]:
        """The bounds of the axes that are not classes."""
        return {name: each for name, each in self.axes.items() if not isinstance(each, Classes)}

    @functools.cached_property
    def classes(self) -> dict[str, Classes]:
        """The discrete axes."""
        return {name: each for name, each in self.axes.items() if isinstance(each, Classes)}

    @functools.cached_property
    def bounds(self) -> dict[str, Bounds]:
        """Those of every axis, with the classes last."""
        return self.continuous | {k: (-0.5, len(each) - 0.5) for k, each in self.classes.items()}

    @property
    def class_shape(self) -> tuple[int, ...]:
        """How many classes each discrete axis has."""
        return tuple(map(len, self.classes.values()))

    @property
    def written(self) -> HasAxes:
        """The axes that the user's functions take. Only `OneClass` lacks some of them."""
        return self


def position(population: HasAxes, axis: str) -> int:
    """The place of an axis in the package's `x`."""
    if axis not in population.bounds:
        raise ModelError(unknown_name("axis", axis, population.axes))
    return list(population.bounds).index(axis)


def class_positions(population: HasAxes, axes: str | Iterable[str] | None) -> list[int]:
    """The places of the discrete axes that `by`, `where` or `into` name."""
    names = [axes] if isinstance(axes, str) else list(axes or ())
    for axis in (axis for axis in names if axis not in population.classes):
        if axis in population.axes or not population.classes:
            raise ModelError(f"{axis!r} is not an axis of Classes.")
        raise ModelError(unknown_name("axis of Classes", axis, population.classes))
    return [position(population, axis) for axis in names]


def class_index(coordinate: Array) -> Array:
    """A coordinate on a discrete axis as whole numbers."""
    xp = namespace(coordinate)
    values = xp.asarray(coordinate)
    if values.dtype == np.int32:  # The very array, by which a kernel knows its reader.
        return values
    return (xp.round(values) if values.dtype.kind == "f" else values).astype(np.int32)


def as_written(population: HasAxes, x: Sequence[Array]) -> tuple[Array, ...]:
    """The package's `x` as the user's functions take it."""
    if not population.classes:
        return tuple(x)
    if len(x) != len(population.axes):
        raise ModelError(f"This method cannot handle the Classes of {[*population.classes][0]!r}.")
    own = dict(zip(population.bounds, x, strict=True))
    return tuple(
        class_index(own[k]) if k in population.classes else own[k] for k in population.axes
    )


def summed_by(
    population: HasAxes, by: str | Iterable[str] | None, x: Sequence[Array], amounts: Array
) -> jax.Array:
    """The sum of `amounts` at the states `x`, with a dimension for each discrete axis in `by`."""
    places = class_positions(population, by)
    counts = [population.class_shape[k - len(population.continuous)] for k in places]
    return class_sums([x[k] for k in places], counts, amounts)


def class_sums(classes: Sequence[Array], counts: Sequence[int], amounts: Array) -> jax.Array:
    """The sum of `amounts` in each combination of `classes`, which broadcast against them."""
    if not classes:
        return total(amounts)
    flat: Array = np.zeros((), np.int32)
    for coordinate, count in zip(classes, counts, strict=True):
        flat = flat * np.int32(count) + class_index(coordinate)
    amounts = jnp.broadcast_to(amounts, np.broadcast_shapes(jnp.shape(amounts), flat.shape))
    shape = (1,) * (amounts.ndim - flat.ndim) + flat.shape
    amounts = amounts.sum([k for k, length in enumerate(shape) if length == 1]).ravel()
    # On a grid each class has a row of its own, which spares a scatter.
    if namespace(flat) is np and np.array_equal(flat.ravel(), np.arange(math.prod(counts))):
        return amounts.reshape(counts)
    sums = jnp.zeros(math.prod(counts), amounts.dtype).at[flat.ravel()].add(amounts)
    return sums.reshape(counts)
