"""Finds the table among titles, notes and totals."""

from __future__ import annotations

import functools
import itertools
import re

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.formats.cells import Row, Sheet, excerpt, is_value, matching_words, tidy
from spmjax._io.layouts.headings import named_columns, opens_with_heading, spans, take_heading
from spmjax._io.layouts.table import Table, is_absent, selected
from spmjax._io.numbers import is_quantity, rough
from spmjax._io.options import Reading, listed
from spmjax._io.times import is_date, is_stamp

_ERROR = re.compile(r"#[A-Z/0]+[!?]|-?inf(inity)?", re.IGNORECASE)
# One that begins a number, unlike those in m2 and m^2.
_DIGIT = re.compile(r"(?<![\w^])\d")


def find_table(sheet: Sheet, reading: Reading) -> Table:
    """The longest run of rows of data, under its heading."""
    valued = _valued_columns(sheet.part(excerpt(len(sheet.lines))).rows())
    sheet = _without_repeated_headings(sheet, valued)
    rows = sheet.part(excerpt(len(sheet.lines))).rows()
    start, stop = _body(rows, valued, reading)
    above, body, below = rows[:start], rows[start:stop], rows[stop:]
    names: list[str] | None
    if opens_with_heading(above, body, valued):
        above, body = above + body[:1], body[1:]
        names = take_heading(above)
    else:
        names = take_heading(above) if above and spans(above[-1], valued) else None
    _check_outside(above, below, valued, names)
    if names is None and len(body) < min(3, len(above) + len(below)):
        raise ValueError("No table of numbers was found.")
    for place, skipped in (("above", above), ("below", below)):
        if skipped:
            text = (" ".join(filter(None, row.cells)) for row in skipped)
            reading.assume(f"skipped {place} the table: {listed(text, 3)}")
    inside = (sheet.lines >= body[0].line) & (sheet.lines <= body[-1].line)
    data = _without_totals(sheet.part(inside), valued, reading)
    title = " ".join(cell for row in above[-5:] for cell in row.cells if cell)
    table = Table(named_columns(names, data, reading), data.lines, title, headed=names is not None)
    return selected(table, reading.where or {})


def _valued_columns(rows: list[Row]) -> list[int]:
    """The columns that hold numbers or dates, judged away from the top, where titles are."""
    numeric = [row.cells for row in rows if any(map(is_quantity, row.cells))]
    sample = numeric[len(numeric) // 3 :: 1 + len(numeric) // 500]
    filled = [
        [cell for cell in cells if not is_absent(cell)] for cells in zip(*sample, strict=True)
    ]
    valued = [k for k, cells in enumerate(filled) if 2 * sum(map(is_value, cells)) > len(cells)]
    if not valued:
        raise ValueError("No table of numbers was found." if rows else "The file is empty.")
    return valued


def _is_data(row: Row, valued: list[int]) -> bool:
    """Whether a row belongs in the body. One with a typing error does, so that it is reported."""
    key, *others = cells = [row.cells[k] for k in valued]
    if any(map(_is_name, cells)):
        return False
    numbers = any(map(is_quantity, cells))
    if is_quantity(key) or _ERROR.fullmatch(key):
        return True
    if is_date(key):
        return numbers or not any(others)
    if is_absent(key):
        return numbers or (key not in vocabulary.BLANK and all(map(is_absent, others)))
    return numbers and bool(_DIGIT.search(key))


@functools.lru_cache(maxsize=65536)
def _is_name(cell: str) -> bool:
    if is_value(cell) or is_stamp(cell) or len(cell) < 2 or _DIGIT.search(cell):
        return False
    return bool(vocabulary.size_rank(cell) or vocabulary.is_time(cell))


def _without_repeated_headings(sheet: Sheet, valued: list[int]) -> Sheet:
    top = sheet.part(slice(400)).rows()
    first = next((k for k, row in enumerate(top) if _is_data(row, valued)), 0)
    repeated = (sheet.cells == sheet.cells[first - 1]).all(axis=1)
    repeated[: first or None] = False
    return sheet.part(~repeated)


def _has_size(rows: list[Row], valued: list[int], reading: Reading) -> list[bool]:
    """Which rows have a number under a heading for sizes, whatever their other columns hold."""
    chosen = {tidy(name).casefold() for name in np.ravel(reading.size_column or [])}
    heads = lambda cell: cell.casefold() in chosen if chosen else vocabulary.size_rank(cell) > 1
    found, column, codes = [], None, set(map(tidy, reading.missing))
    for _, cells in rows:
        label = next(filter(None, cells))
        noted = vocabulary.is_statistic(label) or label.endswith(":")
        sized = column is not None and is_quantity(cells[column])
        coded = any(cells[k] in codes for k in valued)
        found.append(coded or (sized and not noted and bool(cells[valued[0]])))
        if not sized and not any(is_value(cells[k]) for k in valued):
            column = next((k for k in valued if heads(cells[k])), column)
    return found


def _body(rows: list[Row], valued: list[int], reading: Reading) -> tuple[int, int]:
    sized = _has_size(rows, valued, reading)
    data = [has or _is_data(row, valued) for has, row in zip(sized, rows, strict=True)]
    if not any(data):
        raise ValueError("No table of numbers was found.")
    inside = list(data)
    named = [
        not is_data and any(_is_name(row.cells[k]) for k in valued)
        for is_data, row in zip(data, rows, strict=True)
    ]
    first_named = named.index(True) if any(named) else len(rows)
    for k, (before, row) in enumerate(itertools.pairwise(rows), 1):
        # Subtotals stay in a run, and are taken out later.
        inside[k] |= data[k - 1] and any(map(vocabulary.is_total, row.cells[: valued[0] + 1]))
        # So does a damaged row, which outside it would pass for a heading or a note.
        if not (inside[k] or named[k]) and (inside[k - 1] or named[k - 1]):
            enclosed = k > first_named and data[k - 1] and any(data[k + 1 : k + 2])
            neighbours = [rows[j] for j in (k - 1, k + 1) if j < len(rows) and data[j]]
            inside[k] = row.line == before.line + 1 and _is_damaged(
                row, neighbours, valued, enclosed
            )
    bounds = np.flatnonzero(np.diff([0, *inside, 0])).reshape(-1, 2)
    weight = lambda run: sum(bool(row.cells[k]) for row in rows[run[0] : run[1]] for k in valued)
    start, stop = max(bounds[::-1], key=weight)
    return int(start), int(stop)


def _is_damaged(row: Row, neighbours: list[Row], valued: list[int], enclosed: bool) -> bool:
    """Whether a row is like the rows of data beside it, but for cells that cannot be read."""
    cells, label = [row.cells[k] for k in valued], next(filter(None, row.cells))
    if not all(cells) or vocabulary.is_statistic(label) or re.search(r"\D:", label):
        return False
    unread = [cell for cell in cells if not is_value(cell)]
    if any(is_stamp(cell) or vocabulary.is_sample(cell) for cell in unread):
        return False
    mistyped = any(_DIGIT.search(cell) and len(cell.split()) < 3 for cell in unread)
    shared = any(a and a == b for n in neighbours for a, b in zip(row.cells, n.cells, strict=True))
    return enclosed or mistyped or shared or 0 < len(unread) < len(cells)


def _check_outside(
    above: list[Row], below: list[Row], valued: list[int], names: list[str] | None
) -> None:
    """Refuses to skip anything that looks like more data."""
    # A Multisizer export lists its settings and percentiles above a table of "Diff." columns.
    instrument = any(name.startswith("Diff.") for name in names or ())
    complete = lambda row: all(is_value(row.cells[k]) for k in valued[:3])
    strays = [row for row in above if complete(row) and not instrument]
    if len(strays) < 2 and (len(valued) == 1 or names and not any(map(is_value, names))):
        strays = []
    for row in below:
        label = next(filter(None, row.cells))
        counted = sum(is_quantity(row.cells[k]) for k in valued) >= max(1, len(valued) / 2)
        if _is_data(row, valued) or (
            counted and not (vocabulary.is_statistic(label) or label.endswith(":"))
        ):
            strays.append(row)
    if strays:
        line = strays[0].line
        cut = above[-1] if above and line <= above[-1].line else below[0] if below else strays[0]
        raise ValueError(
            f"Line {line} holds numbers but is not part of the table: see line {cut.line}, "
            f"{listed(filter(None, cut.cells), 4)}. Correct that line, keep one table in a "
            "file, or pass missing= if the line has a code for a missing value."
        )


def _without_totals(body: Sheet, valued: list[int], reading: Reading) -> Sheet:
    totals = np.any(
        [matching_words(column, vocabulary.is_total) for column in body.cells.T], axis=0
    )
    totals &= ~totals.all()
    kept = np.flatnonzero(~totals)
    if len(kept) > 2 and not body.cells[kept[-1], valued[0]]:
        totals[kept[-1]] = _ends_in_sums(body.cells[kept][:, valued])
    if totals.any():
        lines = ", ".join(map(str, body.lines[totals][:6])) + ", ..." * int(totals.sum() > 6)
        reading.assume(f"left out the totals on line {lines}")
    return body.part(~totals)


def _ends_in_sums(cells: np.ndarray) -> bool:
    pairs = [(total, sum(rough(column[:-1]))) for column in cells.T for total in rough(column[-1:])]
    return bool(pairs) and all(np.isclose(total, added, rtol=1e-3) for total, added in pairs)
