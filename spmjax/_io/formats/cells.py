"""Cells of any source as tidy text."""

from __future__ import annotations

import datetime
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from spmjax._io.numbers import is_quantity, unmistakable
from spmjax._io.options import check_cells
from spmjax._io.times import is_date

_LOOKALIKES = str.maketrans("−–—‐’", "----'", "\ufeff\u200b")


class Row(NamedTuple):
    line: int
    cells: list[str]


def tidy(value: Any) -> str:
    """Any cell as text, with one spelling for spaces, dashes and digits."""
    if not isinstance(value, str):
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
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


def tidy_rows(table: Iterable[Sequence[Any]]) -> list[Row]:
    rows, width = [], 0
    for line, values in enumerate(table, 1):
        cells = [tidy(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
            width = max(width, len(cells))
        check_cells(max(line, len(rows) * width))
    return rows
