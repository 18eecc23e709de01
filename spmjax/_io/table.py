"""Finds the table among titles, notes and totals, and names its columns."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spmjax._errors import unknown_name
from spmjax._io import words
from spmjax._io.quantities import is_quantity, rough
from spmjax._io.reading import Reading, listed
from spmjax._io.source import Row, tidy
from spmjax._io.times import is_date, is_month, is_stamp, is_year

_QUALIFIER = re.compile(rf"{words.SIZE_UNIT}|[hds]|min|-|%|per .*|[(\[]\D*\d?[)\]]", re.IGNORECASE)
_ERROR = re.compile(r"#[A-Z/0]+[!?]|-?inf(inity)?", re.IGNORECASE)


@dataclass(eq=False)
class Column:
    name: str
    cells: list[str]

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
    lines: list[int]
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
    return cell in words.BLANK or cell.lower() in words.MISSING


def unmerged(cells: list[str]) -> list[str]:
    """Each blank takes the value before it, as under merged cells."""
    filled = cells[:1]
    for cell in cells[1:]:
        filled.append(cell or filled[-1])
    return filled


def find_table(rows: list[Row], reading: Reading) -> Table:
    """The longest run of rows of data, under its heading."""
    width = max((len(row.cells) for row in rows), default=0)
    rows = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    valued = _valued_columns(rows)
    rows = _without_repeated_headings(rows, valued)
    start, stop = _body(rows, valued)
    above, body, below = rows[:start], rows[start:stop], rows[stop:]
    names: list[str] | None
    if _opens_with_heading(above, body, valued):
        above, body = above + body[:1], body[1:]
        names = _heading(above)
    else:
        names = _heading(above) if above and _spans(above[-1], valued) else None
    _check_outside(above, below, valued, names)
    if names is None and len(body) < min(3, len(above) + len(below)):
        raise ValueError("No table of numbers was found.")
    for place, skipped in (("above", above), ("below", below)):
        if skipped:
            text = (" ".join(filter(None, row.cells)) for row in skipped)
            reading.assume(f"skipped {place} the table: {listed(text, 3)}")
    body = _without_totals(body, valued, reading)
    if not body:
        raise ValueError("The table has no rows of data.")
    columns = _columns(names, body, reading)
    title = " ".join(cell for row in above[-5:] for cell in row.cells if cell)
    table = Table(columns, [row.line for row in body], title, headed=names is not None)
    return _selected(table, reading.where or {})


def _is_value(cell: str) -> bool:
    return is_quantity(cell) or is_date(cell)


def _valued_columns(rows: list[Row]) -> list[int]:
    """The columns that hold numbers or dates, judged away from the top, where titles are."""
    numeric = [row.cells for row in rows if any(map(is_quantity, row.cells))]
    sample = numeric[len(numeric) // 3 :: 1 + len(numeric) // 500]
    filled = [
        [cell for cell in cells if not is_absent(cell)] for cells in zip(*sample, strict=True)
    ]
    valued = [k for k, cells in enumerate(filled) if 2 * sum(map(_is_value, cells)) > len(cells)]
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
        return numbers or (key not in words.BLANK and all(map(is_absent, others)))
    return numbers and bool(re.search(r"(?<![\w^])\d", key))


@functools.lru_cache(maxsize=65536)
def _is_name(cell: str) -> bool:
    if _is_value(cell) or is_stamp(cell) or len(cell) < 2 or re.search(r"(?<![\w^])\d", cell):
        return False
    return bool(words.size_rank(cell) or words.is_time(cell))


def _spans(row: Row, valued: list[int]) -> bool:
    """Whether a row is wide enough to be a heading rather than a title."""
    filled = sum(bool(row.cells[k]) for k in valued)
    corner = not row.cells[valued[0]]
    return filled + corner >= max(min(len(valued), 2), len(valued) / 2) and filled > 0


def _without_repeated_headings(rows: list[Row], valued: list[int]) -> list[Row]:
    first = next((k for k, row in enumerate(rows) if _is_data(row, valued)), 0)
    return [
        row for k, row in enumerate(rows) if not 0 < first < k or row.cells != rows[first - 1].cells
    ]


def _body(rows: list[Row], valued: list[int]) -> tuple[int, int]:
    data = [_is_data(row, valued) for row in rows]
    if not any(data):
        raise ValueError("No table of numbers was found.")
    # Subtotals stay in a run, and are taken out later.
    inside = [
        is_data or (k > 0 and data[k - 1] and any(map(words.is_total, row.cells[: valued[0] + 1])))
        for k, (is_data, row) in enumerate(zip(data, rows, strict=True))
    ]
    bounds = np.flatnonzero(np.diff([0, *inside, 0])).reshape(-1, 2)
    weight = lambda run: sum(bool(row.cells[k]) for row in rows[run[0] : run[1]] for k in valued)
    start, stop = max(bounds[::-1], key=weight)
    return int(start), int(stop)


def _opens_with_heading(above: list[Row], body: list[Row], valued: list[int]) -> bool:
    """Whether the first row of numbers is a heading of years, times or sizes."""
    first = [body[0].cells[k] for k in valued]
    # A row that names every column of numbers, or all but a column of row names, is the heading.
    named = valued[len(valued) > 2 and first[0] not in words.BLANK :]
    if len(body) < 2 or (above and len(valued) > 1 and all(above[-1].cells[k] for k in named)):
        return False
    if is_absent(first[0]):
        return len(first) > 1
    first = list(filter(None, first))
    later = [row.cells[k] for row in body[1:50] for k in valued[len(valued) > 1 :]]
    if all(map(is_date, first)):
        return not any(is_date(row.cells[valued[0]]) for row in body[1:2])
    return (
        all(map(is_year, first[len(first) > 1 :]))
        and max(rough(later), default=0) < 1500
        and (not above or not _spans(above[-1], valued))
    )


def _heading(above: list[Row]) -> list[str]:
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
                low if is_stamp(low) or _is_value(low) else f"{up} {low}".strip(" -")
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
    if not lower[first] and (any(map(is_stamp, lower)) or any(map(words.size_rank, upper))):
        return not any(map(words.size_rank, lower)) or any(map(_QUALIFIER.fullmatch, lower))
    covers = all(up or not low for up, low in zip(upper, lower, strict=True))
    return covers and any(map(_QUALIFIER.fullmatch, lower))


def _check_outside(
    above: list[Row], below: list[Row], valued: list[int], names: list[str] | None
) -> None:
    """Refuses to skip anything that looks like more data."""
    # A Multisizer export lists its settings and percentiles above a table of "Diff." columns.
    instrument = any(name.startswith("Diff.") for name in names or ())
    complete = lambda row: all(_is_value(row.cells[k]) for k in valued[:3])
    strays = [row for row in above if complete(row) and not instrument]
    if len(strays) < 2 and (len(valued) == 1 or names and not any(map(_is_value, names))):
        strays = []
    for row in below:
        label = next(filter(None, row.cells))
        counted = sum(is_quantity(row.cells[k]) for k in valued) >= max(1, len(valued) / 2)
        if _is_data(row, valued) or (
            counted and not (words.is_statistic(label) or label.endswith(":"))
        ):
            strays.append(row)
    if strays:
        line = strays[0].line
        cut = above[-1] if above and line <= above[-1].line else below[0] if below else strays[0]
        raise ValueError(
            f"Line {line} holds numbers but is not part of the table: see line {cut.line}, "
            f"{listed(filter(None, cut.cells), 4)}. Correct that line, or keep one table in a file."
        )


def _without_totals(body: list[Row], valued: list[int], reading: Reading) -> list[Row]:
    totals = {row.line for row in body if any(map(words.is_total, row.cells))}
    if len(totals) == len(body):
        totals = set()
    kept = [row for row in body if row.line not in totals]
    if len(kept) > 2 and not kept[-1].cells[valued[0]] and _sums(kept[-1], kept[:-1], valued):
        totals.add(kept.pop().line)
    if totals:
        lines = ", ".join(map(str, sorted(totals)[:6])) + ", ..." * (len(totals) > 6)
        reading.assume(f"left out the totals on line {lines}")
    return kept


def _sums(last: Row, rows: list[Row], valued: list[int]) -> bool:
    pairs = [
        (total, sum(rough(row.cells[k] for row in rows)))
        for k in valued
        for total in rough([last.cells[k]])
    ]
    return bool(pairs) and all(np.isclose(total, added, rtol=1e-3) for total, added in pairs)


def _columns(names: list[str] | None, body: list[Row], reading: Reading) -> list[Column]:
    cells = [list(column) for column in zip(*(row.cells for row in body), strict=True)]
    if names is None:
        return [Column(f"column {k}", each) for k, each in enumerate(cells, 1) if any(each)]
    last = max(k for k, each in enumerate(cells) if any(each))
    if last and names[0] and not any(names[last:]) and names[last - 1]:
        # R writes no heading for its row names, which leaves the heading one cell short.
        numbered = cells[0] == [str(k + 1) for k in range(len(body))]
        if (numbered or _is_value(names[0])) and all(cells[last]):
            names = ["", *names[:-1]]
    if names[0] == "0" and all(map(is_year, names[1:])):
        names = ["", *names[1:]]
    end = max(k for k, name in enumerate(names) if name)
    if last == end + 1 and all(map(_ends_in_its_sum, body)):
        reading.assume("left out the last column, which holds totals")
        names, cells = names[:last], cells[:last]
    for row in body:
        if end + 1 < len(names) and is_quantity(row.cells[end + 1]):
            raise ValueError(
                f"Line {row.line} has more numbers than the heading has names. Name that column, "
                "or put quotes around numbers that hold the separator."
            )
    pairs = zip(names, cells, strict=True)
    return [Column("" if is_absent(n) else n, each) for n, each in pairs if n or any(each)]


def _ends_in_its_sum(row: Row) -> bool:
    numbers = rough(row.cells)
    return len(numbers) > 2 and bool(np.isclose(sum(numbers[1:-1]), numbers[-1]))


def _selected(table: Table, where: Any) -> Table:
    for name, wanted in where.items():
        [column] = table.named(name)
        values = wanted if isinstance(wanted, list | tuple | set) else [wanted]
        keep, present = np.zeros(len(table.lines), bool), dict.fromkeys(column.cells)
        for value in map(tidy, values):
            same = {c for c in present if c == value or (rough([c]) or None) == rough([value])}
            if not same:
                raise ValueError(unknown_name(column.name, value, list(present)[:20]))
            keep |= [cell in same for cell in column.cells]
        columns = [Column(c.name, list(itertools.compress(c.cells, keep))) for c in table.columns]
        lines = list(itertools.compress(table.lines, keep))
        table = Table(columns, lines, table.title, table.headed)
    return table
