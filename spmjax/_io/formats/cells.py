"""Cells of any source as tidy text."""

from __future__ import annotations

import datetime
import itertools
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from spmjax._io.numbers import is_quantity, unmistakable
from spmjax._io.options import check_cells
from spmjax._io.times import is_date

_LOOKALIKES = str.maketrans("−–—‐’", "----'", "\ufeff\u200b")
_DIGITS_AS_ONES = str.maketrans("023456789", "1" * 9)
_WITHOUT_DIGITS = str.maketrans("", "", "0123456789.-")
# A long table is judged from this many stretches of this many rows.
_STRETCHES, _STRETCH = 8, 400


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """The rows that are not blank, as an array of text by row and column, and their lines."""

    cells: np.ndarray
    lines: np.ndarray

    def part(self, rows: np.ndarray | slice) -> Sheet:
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        return Sheet(self.cells[rows], self.lines[rows])

    def rows(self) -> list[Row]:
        return list(map(Row, self.lines.tolist(), self.cells.tolist()))


def excerpt(rows: int) -> np.ndarray:
    """All rows of a short table, or stretches of a long one that include its two ends."""
    if rows <= _STRETCHES * _STRETCH:
        return np.arange(rows)
    starts = np.linspace(0, rows - _STRETCH, _STRETCHES).astype(int)
    return (starts[:, None] + np.arange(_STRETCH)).ravel()


def tidy(value: object) -> str:
    """Any cell as text, with one spelling for spaces, dashes and digits."""
    if not isinstance(value, str):
        if isinstance(value, float | numbers.Real) and not isinstance(value, bool):
            return unmistakable(float(value))
        if isinstance(value, datetime.timedelta):
            return f"{unmistakable(value.total_seconds() / 3600)} h"
        value = "" if value is None else str(value).removesuffix(" 00:00:00")
    if not value.isascii():
        # Normalising alone would turn 10³ into 103.
        value = unicodedata.normalize("NFKC", re.sub(r"(?<=\d)(?=[¹²³⁰-⁹])", "^", value))
        value = value.translate(_LOOKALIKES)
    return " ".join(value.split())


def is_value(cell: str) -> bool:
    return is_quantity(cell) or is_date(cell)


def matching(cells: np.ndarray, test: Callable[[str], bool]) -> np.ndarray:
    """Which cells pass a test that takes all digits alike. A million numbers have few spellings."""
    spellings = "\n".join(cells.tolist()).translate(_DIGITS_AS_ONES).split("\n")
    passed = set(filter(test, set(spellings)))
    return np.fromiter(map(passed.__contains__, spellings), bool, len(cells))


def matching_words(cells: np.ndarray, test: Callable[[str], bool]) -> np.ndarray:
    """Which cells pass a test for words. It is quick where none does."""
    words = "\n".join(cells.tolist()).translate(_WITHOUT_DIGITS).split("\n")
    return matching(cells, test) if any(map(test, set(words))) else np.zeros(len(cells), bool)


def sheet_of_rows(rows: Iterable[Sequence[object]]) -> Sheet:
    kept, lines, width = [], [], 0
    for line, row in enumerate(rows, 1):
        cells = list(row)
        while cells and cells[-1] in (None, ""):
            cells.pop()
        if cells:
            kept.append(cells)
            lines.append(line)
            width = max(width, len(cells))
        check_cells(max(line, len(kept) * width))
    return sheet_of_columns(list(itertools.zip_longest(*kept, fillvalue="")), np.array(lines, int))


def sheet_of_columns(columns: Sequence[Sequence[object]], lines: np.ndarray) -> Sheet:
    cells = np.array(list(map(_tidy_column, columns)), object)
    return sheet_of(cells.reshape(len(columns), len(lines)).T, lines)


def sheet_of(cells: np.ndarray, lines: np.ndarray) -> Sheet:
    """From cells that are already tidy."""
    filled = cells.astype(bool)
    width = np.flatnonzero(filled.any(axis=0)).max(initial=-1) + 1
    return Sheet(cells[:, :width], lines).part(np.asarray(filled.any(axis=1)))


def is_tidy(text: str) -> bool:
    """Whether `tidy` would change none of the cells in `text`, each of which ends in NUL."""
    spaced = " " in text and (text[0] == " " or any(m in text for m in ("  ", "\0 ", " \0")))
    return text.isascii() and not spaced and not any(mark in text for mark in "\t\n\r\v\f")


def _tidy_column(column: Sequence) -> Sequence[str]:
    if set(map(type, column)) != {str}:
        return list(map(tidy, column))
    if is_tidy("\0".join([*column, ""])):
        return column
    tidied = {cell: tidy(cell) for cell in set(column)}
    return [tidied[cell] for cell in column]
