"""Numbers and size classes as people type them."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.options import Reading

_DIGITS = r"(?:[1-9]\d{0,2}(?:[,.' ]\d{3})+(?:[.,]\d+)?|\d+(?:[.,]\d*)?|[.,]\d+)"
NUMBER = rf"[+-]?{_DIGITS}(?:e[+-]?\d+)?"
_UNIT = (
    rf"(?: ?({vocabulary.SIZE_UNIT}|{vocabulary.TIME_UNIT}|%|ind\.?|individuals|pcs|fish|cells))?"
)
_BOUND = r"[+-]?(?:\d+\.?\d*(?:e[+-]?\d+)?|inf)"
_FORMS = {
    name: re.compile(pattern, re.IGNORECASE)
    for name, pattern in {
        "point": rf"({NUMBER}){_UNIT}",
        "interval": rf"[\[(\]] ?({_BOUND}) ?, ?({_BOUND}) ?[\])\[]{_UNIT}",
        "range": rf"[\[(]?({NUMBER}){_UNIT} ?(?:- ?<?|to <?|a|bis|\.\.|[~;_]) ?({NUMBER})"
        rf"{_UNIT}[\])\[]?{_UNIT}",
        "below": rf"(?:<=?|≤|under|below|up to|less than) ?({NUMBER}){_UNIT}",
        "above": rf"(?:>=?|≥|over|above|more than) ?({NUMBER}){_UNIT}",
        "plus": rf"({NUMBER}){_UNIT} ?(?:\+|plus|(?:and|or|&) (?:over|above|more|up)){_UNIT}",
    }.items()
}
# One mark before exactly three digits may be a decimal mark or may separate thousands.
_DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DURATION = re.compile(r"(-?\d+) days?,? \+?(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?")


class Quantity(NamedTuple):
    """A cell taken apart, with its numbers still as text. A plain number has equal bounds."""

    low: str
    high: str
    unit: str | None


@functools.lru_cache(maxsize=65536)
def quantity(cell: str) -> Quantity | None:
    cell = in_hours(cell)
    for form, pattern in _FORMS.items():
        if match := pattern.fullmatch(cell):
            parts = [part.lower() for part in match.groups() if part]
            numbers = [part for part in parts if re.fullmatch(rf"{NUMBER}|{_BOUND}", part)]
            units = {part.replace("^", "") for part in parts if part not in numbers}
            low = "-inf" if form == "below" else numbers[0]
            high = "inf" if form in ("above", "plus") else numbers[-1]
            # 2021-04 is a month, and 5 mm-1 cm is more than this reader should guess at.
            if len(units) < 2 and (form == "point" or to_float(low) < to_float(high)):
                return Quantity(low, high, min(units, default=None))
    return None


def is_quantity(cell: str) -> bool:
    return quantity(cell) is not None


def is_duration(cell: str) -> bool:
    return _DURATION.fullmatch(cell) is not None


def in_hours(text: str) -> str:
    """With each duration, such as "1 days 12:00:00", written as "36 h"."""
    hours = lambda match: np.dot([86400, 3600, 60, 1], [*map(float, match.groups(0))]) / 3600
    return _DURATION.sub(lambda match: f"{unmistakable(hours(match))} h", text)


def is_range(cell: str) -> bool:
    parts = quantity(cell)
    return parts is not None and parts.low != parts.high


def rough(cells: Iterable[str]) -> list[float]:
    """The numbers among `cells`, well enough to tell a layout before the decimal mark is known."""
    return [to_float(parts.low) for parts in map(quantity, cells) if parts]


def bounds(cells: np.ndarray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bound in each cell, which are NaN where it holds no quantity."""
    import pandas

    plain = re.compile(rf"-?\d+({re.escape(decimal)}\d+)?")

    def of_cell(cell: str) -> tuple[float, float]:
        if plain.fullmatch(cell):  # Most cells are, and this is ten times as fast.
            return (value := float(cell.replace(",", "."))), value
        if re.fullmatch(r"(?i)[+-]?inf(inity)?", cell):
            return float(cell), float(cell)
        parts = quantity(cell) or Quantity("nan", "nan", None)
        return to_float(parts.low, decimal), to_float(parts.high, decimal)

    places, distinct = pandas.factorize(cells.ravel())
    low, high = np.reshape(list(map(of_cell, distinct)), (-1, 2))[places].T
    return low.reshape(cells.shape), high.reshape(cells.shape)


def unmistakable(value: float) -> str:
    """A number from a workbook or a frame, written so that it cannot be taken for thousands."""
    text = f"{value:.15g}"
    return text + "0" * bool(_DOUBTFUL.fullmatch(text))


@functools.lru_cache(maxsize=65536)
def to_float(number: str, decimal: str = ".") -> float:
    own = decimal if _DOUBTFUL.fullmatch(number) else _shown_mark(number)
    thousands = " '" + ".,".replace(own or " ", "")
    try:
        return float(re.sub(f"[{thousands}]", "", number).replace(",", "."))
    except ValueError:
        return math.nan


def _shown_mark(number: str) -> str | None:
    """The decimal mark that a number's own spelling implies."""
    marks = re.findall("[.,]", number)
    if not marks or _DOUBTFUL.fullmatch(number):
        return None
    repeated = len(marks) > 1 and len(set(marks)) == 1
    return ".,".replace(marks[0], "") if repeated else marks[-1]


def decimal_mark(groups: Iterable[Iterable[str]], reading: Reading) -> str:
    """The decimal mark of a table, from groups of cells that each hold one kind of thing."""
    if reading.decimal:
        return reading.decimal
    numbers = [
        {bound for parts in map(quantity, set(group)) if parts for bound in parts[:2]}
        for group in groups
    ]
    shown = {mark for group in numbers for mark in map(_shown_mark, group) if mark}
    if len(shown) == 1:
        return shown.pop()
    for group in numbers:
        for number in sorted(filter(_DOUBTFUL.fullmatch, group)):
            among_whole = any(other.isdigit() and int(other) for other in group)
            if "," in number and among_whole and reading.separator == "," and not shown:
                reading.assume(f"the comma in {number!r} separates thousands (decimal='.')")
            elif "," in number or shown or (among_whole and _may_be_grouped(number, reading)):
                reading.ask(
                    f"In {number!r} the mark may be decimal or may separate thousands. Pass "
                    "decimal='.' or decimal=',' to say which is the decimal mark."
                )
            else:
                continue
            return "."
    return "."


def _may_be_grouped(number: str, reading: Reading) -> bool:
    # Whoever separates fields by commas writes decimal points, though not 1.200 beside 15.
    return reading.separator != "," or number.endswith("0")
