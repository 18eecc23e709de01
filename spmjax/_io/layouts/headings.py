"""The rows that name the columns. `valued` lists the columns that hold numbers or dates."""

from __future__ import annotations

import re

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.formats.cells import Row, Sheet, excerpt, is_value
from spmjax._io.layouts.table import Column, is_absent, unmerged
from spmjax._io.numbers import is_quantity, rough
from spmjax._io.options import Reading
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
        return len(first) > 1
    first = list(filter(None, first))
    steps, words = np.diff(rough(first)), set(body[0].cells) - set(body[1].cells) - set(first)
    # Rising numbers beside a word such as "site" are a heading of sizes.
    rising = any(words) and len(steps) > 1 and steps.min() > 0
    if rising and (np.ptp(steps) < 0.1 * steps.min() or any(map(vocabulary.says_only_time, words))):
        return not (above and spans(above[-1], valued))
    later = [row.cells[k] for row in body[1:50] for k in valued[len(valued) > 1 :]]
    if all(map(is_date, first)):
        return not any(is_date(row.cells[valued[0]]) for row in body[1:2])
    return (
        all(map(is_year, first[len(first) > 1 :]))
        and max(rough(later), default=0) < 1500
        and (not above or not spans(above[-1], valued))
    )


def take_heading(above: list[Row]) -> list[str]:
    """Takes the heading off the end of `above`, with its rows of units or of years."""
    line, names = above.pop()
    while above and above[-1].line == line - 1:
        upper = above[-1].cells
        if any(map(is_month, names)) and any(map(is_year, upper)):
            years = unmerged(upper)
            names = [f"{n} {y}" if is_month(n) else n for n, y in zip(names, years, strict=True)]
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


def named_columns(names: list[str] | None, body: Sheet, reading: Reading) -> list[Column]:
    cells = list(body.cells.T)
    if names is None:
        return [Column(f"column {k}", each) for k, each in enumerate(cells, 1) if any(each)]
    last = max(k for k, each in enumerate(cells) if any(each))
    if last and names[0] and not any(names[last:]) and names[last - 1]:
        # R writes no heading for its row names, which leaves the heading one cell short.
        numbered = all(cell == str(k) for k, cell in enumerate(cells[0], 1))
        if (numbered or is_value(names[0])) and all(cells[last]):
            names = ["", *names[:-1]]
    if names[0] == "0" and all(map(is_year, names[1:])):
        names = ["", *names[1:]]
    end = max(k for k, name in enumerate(names) if name)
    some = body.part(excerpt(len(body.lines))).rows()
    if last == end + 1 and all(map(_ends_in_its_sum, some)):
        reading.assume("left out the last column, which holds totals")
        names, cells = names[:last], cells[:last]
    for line, cell in zip(body.lines, cells[end + 1], strict=True) if cells[end + 1 :] else ():
        if cell and is_quantity(cell):
            raise ValueError(
                f"Line {line} has more numbers than the heading has names. Name that column, "
                "or put quotes around numbers that hold the separator."
            )
    pairs = zip(names, cells, strict=True)
    return [Column("" if is_absent(n) else n, each) for n, each in pairs if n or any(each)]


def _ends_in_its_sum(row: Row) -> bool:
    numbers = rough(row.cells)
    return len(numbers) > 2 and bool(np.isclose(sum(numbers[1:-1]), numbers[-1]))
