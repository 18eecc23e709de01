"""The entries of a quantity that is an array, with the names that tables and pictures give them.

An entry is called "N[north]" where the quantity is by class, and otherwise "food[2]".
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spmjax._errors import ModelError
from spmjax._language.axes import Classes, HasAxes, class_positions
from spmjax._language.model import Model
from spmjax._numerics.arrays import A
from spmjax._results.by_class import By, Where, chosen_classes

ClassAxes = Mapping[str, Classes]


def integral_classes(model: Model) -> dict[str, dict[str, Classes]]:
    """The axes of each integral that is by class."""
    found = {}
    for name, each in model.integrals.items():
        if by := [each.by] if isinstance(each.by, str) else each.by:
            found[name] = {axis: model.populations[each.population].classes[axis] for axis in by}
    return found


def numbered(shape: tuple[int, ...]) -> dict[str, Classes]:
    """Axes for an array whose entries have no names."""
    return {f"[{k}]": Classes(length) for k, length in enumerate(shape)}


def entry_labels(names: Iterable[Iterable[str | int]]) -> list[str]:
    """A label for each combination of the names along several axes, such as "north, female"."""
    return [", ".join(map(str, each)) for each in itertools.product(*names)]


def entry_name(name: str, label: str) -> str:
    return f"{name}[{label}]" if label else name


def split_entry(name: str, known: Container[str]) -> tuple[str, str]:
    """The quantity and the label in a name such as "N[north]". The label may be empty."""
    if not isinstance(name, str) or name in known or not name.endswith("]"):
        return name, ""
    cuts = (k for k, letter in enumerate(name) if letter == "[" and name[:k] in known)
    return next(((name[:k], name[k + 1 : -1]) for k in cuts), (name, ""))


def where_labelled(name: str, label: str, axes: ClassAxes) -> dict[str, str | int]:
    """The `where` that picks the entry with this label."""
    parts = [label] if len(axes) == 1 else [part.strip() for part in label.split(",")]
    if len(parts) != len(axes):
        shape = tuple(map(len, axes.values()))
        raise ModelError(f"There is no {entry_name(name, label)}: {name!r} has the shape {shape}.")
    return {
        axis: int(part) if part.isdecimal() and part not in classes.names else part
        for (axis, classes), part in zip(axes.items(), parts, strict=True)
    }


@dataclass(frozen=True)
class _Quantity(HasAxes):
    axes: ClassAxes


class Entries(NamedTuple):
    """Sums over some of the classes of a quantity.

    Attributes:
        places: Positions in the flattened quantity. It has a dimension for each axis that is kept
            apart, and a last one for what is summed.
        labels: One for each sum, which names the classes in it unless it has them all.
    """

    places: np.ndarray
    labels: list[str]

    @classmethod
    def of(cls, axes: ClassAxes, by: By = None, where: Where = None) -> Entries:
        """The classes that `where` picks, in its order, kept apart along the axes in `by`."""
        quantity, shape = _Quantity(axes), tuple(map(len, axes.values()))
        chosen, kept = chosen_classes(quantity, where), class_positions(quantity, by)
        places = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)[np.ix_(*chosen)]
        places = np.moveaxis(places, kept, range(len(kept)))
        names = [[v.names[j] for j in each] for v, each in zip(axes.values(), chosen, strict=True)]
        summed = {
            k: " + ".join(map(str, each))
            for k, each in enumerate(names)
            if k not in kept and len(each) < shape[k]
        }
        labels = [
            ", ".join(str(v) for _, v in sorted([*zip(kept, own, strict=True), *summed.items()]))
            for own in itertools.product(*(names[k] for k in kept))
        ]
        return cls(places.reshape(*places.shape[: len(kept)], -1), labels)

    def taken(self, values: A, leading: int) -> A:
        """The sums along a last dimension, from the quantity after its `leading` dimensions."""
        flat: Any = values.reshape(*values.shape[:leading], -1)
        return flat[..., self.places.reshape(len(self.labels), -1)].sum(-1)


def undecided(axes: ClassAxes, where: Where) -> list[str]:
    """The axes on which `where` does not name a single class."""
    return [
        axis for axis in axes if not isinstance((where or {}).get(axis), str | int | np.integer)
    ]
