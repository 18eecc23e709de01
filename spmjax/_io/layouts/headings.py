"""The rows that name the columns. `valued` lists the columns that hold numbers or dates."""

from __future__ import annotations

import itertools
import re

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.cells import Row, Sheet, is_absent, is_value, unmerged
from spmjax._io.layouts.totals import holds_sums
from spmjax._io.numbers import is_quantity, is_range, rough
from spmjax._io.options import Reading
from spmjax._io.table import Column
from spmjax._io.times import is_date, is_month, is_stamp, is_year

_QUALIFIER = re.compile(
    rf"{vocabulary.SIZE_UNIT}|[hds]|min|-|%|per .*|[(\[]\D*\d?[)\]]", re.IGNORECASE
)


def spans(row: Row, valued: list[int]) -> bool:
    """Whether a row is wide enough to be a heading rather than a title."""
    filled = sum(bool(row.cells[k]) for k in valued)
    corner = not row.cells[valued[0]]
    return filled + corner >= max(min(len(valued), 2), len(valued) / 2) and filled > 0


def opens_with_heading(above: list[Row], body: list[Row], valued: list[int]) -> bool:
    """Whether the first row of numbers is a heading of years, times or sizes."""
    first = [body[0].cells[k] for k in valued]
    # A row that names every column of numbers, or all but a column of row names, is the heading.
    named = valued[len(valued) > 2 and first[0] not in vocabulary.BLANK :]
    if len(body) < 2 or (above and len(valued) > 1 and all(above[-1].cells[k] for k in named)):
        return False
    if is_absent(first[0]):
        return len(first) > 1 and not (above and sum(map(is_value, above[-1].cells)) > 1)
    first = list(filter(None, first))
    for kind in is_date, is_range:
        if all(map(kind, first)):
            return not kind(body[1].cells[valued[0]])
    # Rising numbers beside a word such as "site" are a heading of sizes.
    steps, words = np.diff(rough(first)), set(body[0].cells) - set(body[1].cells) - set(first)
    sizes = any(words) and len(steps) > 1 and steps.min() > 0
    sizes = sizes and (
        np.diff(steps).min() > -0.1 * steps.min() or any(map(vocabulary.is_time, words))
    )
    later = rough(row.cells[k] for row in body[1:50] for k in valued[len(valued) > 1 :])
    years = all(map(is_year, first[len(first) > 1 :])) and max(later, default=0) < 1500
    return bool(sizes or years) and not (above and spans(above[-1], valued))


def take_heading(above: list[Row]) -> list[str]:
    """Takes the heading off the end of `above`, with its rows of units or of years."""
    line, names = above.pop()
    while above and above[-1].line == line - 1:
        upper = above[-1].cells
        if any(map(is_month, names)) and any(map(is_year, upper)):
            pairs = zip(names, unmerged(upper), strict=True)
            names = [f"{n} {y}" if is_month(n) else n for n, y in pairs]
        elif _continues(upper, names):
            pairs = zip(upper, names, strict=True)
            names = [
                low if is_stamp(low) or is_value(low) else f"{up} {low}".strip(" -")
                for up, low in pairs
            ]
        else:
            break
        line = above.pop().line
    return names


def _continues(upper: list[str], lower: list[str]) -> bool:
    """Whether the lower row completes the upper one, rather than the upper being a title."""
    if sum(map(bool, upper)) < min(2, len(upper)):
        return False
    first = next(k for k, cell in enumerate(upper) if cell)
    if not lower[first] and (any(map(is_stamp, lower)) or any(map(vocabulary.size_rank, upper))):
        return not any(map(vocabulary.size_rank, lower)) or any(map(_QUALIFIER.fullmatch, lower))
    covers = all(up or not low for up, low in zip(upper, lower, strict=True))
    return covers and any(map(_QUALIFIER.fullmatch, lower))


def named_columns(
    names: list[str] | None, width: int, body: Sheet, reading: Reading
) -> list[Column]:
    """The columns under their names, for which the file wrote `width` cells."""
    cells = list(body.cells.T)
    names = names or [f"column {k}" * any(each) for k, each in enumerate(cells, 1)]
    names = ["" if is_absent(name) else name for name in names]
    if names[0] == "0" and all(map(is_year, names[1:])):
        names[0] = ""
    columns = list(map(Column, names, cells))
    end = max((k + 1 for k, name in enumerate(names) if name), default=len(names))
    if (
        columns[end:]
        and len(columns[end].values)
        and not holds_sums(columns[end], columns[: end + 1])
    ):
        # R writes no heading for its row names, which leaves the heading one cell short.
        numbered = is_value(names[0]) or all(c == str(k) for k, c in enumerate(cells[0], 1))
        if numbered and names[0] and all(cells[end]) and all(map(any, cells[:end])):
            return named_columns(["", *names[:-1]], width + 1, body, reading)
        raise ValueError(
            f"Line {body.lines[np.argmax(cells[end] != '')]} has more numbers than the heading has "
            "names. Remove any doubled separator, name that column, or put quotes around numbers "
            "that hold the separator."
        )
    for line in body.lines[_ragged(columns[:end], width, body, reading.separator)][:1]:
        raise ValueError(
            f"The rows are ragged: line {line} has more or fewer cells than the heading, so its "
            "numbers may be in the wrong columns. Give each row one cell under each name."
        )
    return [column for column in columns if column.name or any(column.whole)]


def _ragged(columns: list[Column], width: int, body: Sheet, separator: str | None) -> np.ndarray:
    """The rows whose cells may belong under other headings than those above them."""
    numbers = [k for k, column in enumerate(columns) if len(column.values) and column.numeric]
    if separator is None or not numbers:
        return np.zeros(len(body.lines), bool)
    short = body.widths <= numbers[-1]
    if separator == " ":  # Spaces cannot show which cell is blank. A last edge may stand alone.
        return short & ((body.widths > 1) | (body.lines < body.lines[-1]))
    # A date that has left its column for the numbers beside it shows that its row has shifted.
    for left, right in itertools.pairwise(columns):
        for own, cell in zip(left.cells, right.cells, strict=True) if left.dated else ():
            if right.numeric and is_date(cell) and not (is_date(own) or is_quantity(cell)):
                return (left.whole == own) & (right.whole == cell)
    # A stray separator in the heading leaves a column without a name, or a class without numbers.
    unnamed = [k for k, column in enumerate(columns) if column.filled and not column.name]
    mostly = np.median(body.widths) < len(columns) or "" in columns[0].cells
    if any(unnamed) or (
        mostly and (unnamed or is_value(columns[-1].name) and not columns[-1].filled)
    ):
        short = body.widths < len(columns)
        if short.any():
            return short
    # Where zeros are written, a short row has lost a cell, unless the last column ends there.
    lost = short & (body.lines < body.lines[~short][-1]) & (len(numbers) > 2)
    lost &= any(0 in columns[k].values for k in numbers[1:])
    # A blank before a number, in a row that is too long, may come from a doubled separator.
    filled = body.cells != ""
    later = np.logical_or.accumulate(filled[:, ::-1], axis=1)[:, ::-1]
    gapped = (later & ~filled)[:, : numbers[-1] + 1].any(axis=1)
    return lost | (gapped & (body.widths > max(width, np.median(body.widths))))
