"""Cells of any source as tidy text."""

from __future__ import annotations

import datetime
import functools
import itertools
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.numbers import is_quantity, unmistakable
from spmjax._io.options import MAX_CELLS, check_cells
from spmjax._io.times import is_date

# Normalising gives a Greek mu, which Windows' code page lacks. It has the micro sign.
_LOOKALIKES = str.maketrans("−–—‐’\u03bc", "----'\u00b5", "\ufeff\u200b")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """The rows that are not blank: their text, their lines, and how many cells each line had."""

    cells: np.ndarray
    lines: np.ndarray
    widths: np.ndarray

    def part(self, rows: np.ndarray) -> Sheet:
        return Sheet(*(each[rows] for each in self))

    def some_rows(self) -> list[Row]:
        some = self.part(excerpt(len(self.lines)))
        return list(map(Row, some.lines.tolist(), some.cells.tolist()))


def excerpt(rows: int, stretches: int = 8, length: int = 400) -> np.ndarray:
    """All rows of a short table, or stretches of a long one that include its two ends.

    The layout is judged from these, so that a long table takes no longer to recognise.
    """
    if rows <= stretches * length:
        return np.arange(rows)
    starts = np.linspace(0, rows - length, stretches).astype(int)
    return (starts[:, None] + np.arange(length)).ravel()


def tidy(value: object) -> str:
    """Any cell as text, with one spelling for spaces, dashes and digits."""
    if not isinstance(value, str):
        if isinstance(value, datetime.timedelta):
            return f"{value.days} days {datetime.timedelta(0, value.seconds, value.microseconds)}"
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            return unmistakable(float(str(value)))  # Its own digits, if it is a float32.
        value = "" if value is None else str(value).removesuffix(" 00:00:00")
    if not value.isascii():
        # Normalising alone would turn 10³ into 103.
        value = unicodedata.normalize("NFKC", re.sub(r"(?<=\d)(?=[¹²³⁰-⁹])", "^", value))
        value = value.translate(_LOOKALIKES)
    return " ".join(value.split())


def is_value(cell: str) -> bool:
    return is_quantity(cell) or is_date(cell)


def is_absent(cell: str) -> bool:
    return cell in vocabulary.BLANK or cell.lower() in vocabulary.MISSING


def unmerged(cells: Iterable[str]) -> list[str]:
    """Each blank takes the value before it, as under merged cells."""
    filled: Iterable[str] = itertools.accumulate(cells, lambda before, cell: cell or before)
    return list(filled)


def sheet_of(rows: Iterable[tuple[int, Sequence[object]]]) -> Sheet:
    """From the number and the cells of each line."""
    flat: list[object] = []
    lines, ends, widths, widest = [], [], [], 0
    for line, row in rows:
        end = width = len(row)
        while end and (row[end - 1] is None or not str(row[end - 1])):
            end -= 1
        if end:
            flat += row[:end]
            lines.append(line)
            ends.append(end)
            widths.append(width)
            widest = end if end > widest else widest
        if line * (widest or 1) > MAX_CELLS:
            check_cells(max(line, len(lines) * widest))
    # Most cells of a long table repeat. Only text is cached, since 1 and True would share a key.
    spelled = functools.lru_cache(65536)(tidy) if set(map(type, flat)) == {str} else tidy
    table = np.full((len(lines), widest), "", object)
    table[np.arange(widest) < np.array(ends)[:, None]] = np.fromiter(map(spelled, flat), object)
    filled = table.astype(bool)
    table = table[:, : np.flatnonzero(filled.any(axis=0)).max(initial=-1) + 1]
    sheet = Sheet(table, np.array(lines, int), np.array(widths, int))
    return sheet.part(np.flatnonzero(filled.any(axis=1)))
