"""A table as named columns of text."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from spmjax._errors import unknown_name
from spmjax._io import vocabulary
from spmjax._io.formats.cells import excerpt, tidy
from spmjax._io.numbers import is_quantity, rough
from spmjax._io.times import is_date


@dataclass(eq=False)
class Column:
    """`whole` has every cell. What a column holds is judged from `cells`, an excerpt of them."""

    name: str
    whole: np.ndarray

    @functools.cached_property
    def cells(self) -> list[str]:
        return self.whole[excerpt(len(self.whole))].tolist()

    @functools.cached_property
    def values(self) -> np.ndarray:
        """The finite numbers among the cells; of a range, its start."""
        values = np.array(rough(self.cells))
        return values[np.isfinite(values)]

    @functools.cached_property
    def varies(self) -> bool:
        return len(set(self.filled)) > 1

    @functools.cached_property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if not is_absent(cell)]

    @functools.cached_property
    def numeric(self) -> bool:
        """Whether it is mostly numbers or size classes, or else empty."""
        return 2 * sum(map(is_quantity, self.filled)) >= len(self.filled) and not self.dated

    @functools.cached_property
    def dated(self) -> bool:
        return 2 * sum(map(is_date, self.filled)) > len(self.filled)


@dataclass
class Table:
    columns: list[Column]
    lines: np.ndarray
    title: str
    headed: bool

    def named(self, names: str | Sequence[str]) -> list[Column]:
        """The columns that a keyword names."""
        known = {column.name.casefold(): column for column in self.columns}
        wanted = names if isinstance(names, list | tuple) else [names]
        for name in wanted:
            if tidy(name).casefold() not in known:
                raise ValueError(unknown_name("column", name, [c.name for c in self.columns]))
        return [known[tidy(name).casefold()] for name in wanted]


def is_absent(cell: str) -> bool:
    return cell in vocabulary.BLANK or cell.lower() in vocabulary.MISSING


def unmerged(cells: list[str]) -> list[str]:
    """Each blank takes the value before it, as under merged cells."""
    filled = cells[:1]
    for cell in cells[1:]:
        filled.append(cell or filled[-1])
    return filled


def selected(table: Table, where: Mapping[str, object]) -> Table:
    for name, wanted in where.items():
        [column] = table.named(name)
        values = wanted if isinstance(wanted, list | tuple | set) else [wanted]
        keep, present = np.zeros(len(table.lines), bool), dict.fromkeys(column.whole)
        for value in map(tidy, values):
            same = {c for c in present if c == value or (rough([c]) or None) == rough([value])}
            if not same:
                raise ValueError(unknown_name(column.name, value, list(present)[:20]))
            keep |= [cell in same for cell in column.whole]
        columns = [Column(c.name, c.whole[keep]) for c in table.columns]
        table = Table(columns, table.lines[keep], table.title, table.headed)
    return table
