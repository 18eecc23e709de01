"""Names and numbers as results print them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import jax
import numpy as np

from spmjax._results.entries import ClassAxes, entry_labels
from spmjax._tracing import is_traced

T = TypeVar("T")


def is_printable(result: object) -> bool:
    """False under a transformation, and where a tree map has put other things in the leaves."""
    numbers = jax.Array | np.ndarray | np.generic | float
    return all(isinstance(v, numbers) for v in jax.tree.leaves(result)) and not is_traced(result)


def shown(value: object, digits: int = 8) -> str:
    """A number or an array, with the middle of a long one left out."""
    written = f"{{:.{digits}g}}".format
    return np.array2string(np.asarray(value), threshold=6, formatter={"all": written})


def by_class(values: object, axes: ClassAxes, show: Callable[[np.ndarray], str] = shown) -> str:
    """Each class's name with its values. Too many classes to read are shown as one array."""
    array, labels = np.asarray(values), entry_labels(axes.values())
    if not axes or len(labels) > 16:
        return show(array)
    flat = array.reshape(*array.shape[: array.ndim - len(axes)], -1)
    return "; ".join(f"{label} = {show(flat[..., k])}" for k, label in enumerate(labels))


def table(titles: Sequence[str], rows: Iterable[Sequence[object]], digits: int = 5) -> list[str]:
    """Indented lines with a column of labels and then columns of numbers."""
    cells = [list(titles)] + [[str(row[0]), *(shown(v, digits) for v in row[1:])] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(["", label.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])])
        for label, *numbers in cells
    ]


def evenly(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` indices, evenly spread from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each number in an array, such as "rates[2]"."""
    return [f"{name}{list(index) or ''}" for index in np.ndindex(shape)]


def by_name(**groups: Mapping[str, T]) -> dict[str, T]:
    """The groups' entries together. A name that is taken gets its group's first: "env food"."""
    found: dict[str, T] = {}
    for kind, group in groups.items():
        for name, values in group.items():
            found[f"{kind} {name}" if name in found else name] = values
    return found
