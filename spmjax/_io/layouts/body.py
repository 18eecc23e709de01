"""Finds the table among titles and notes.

The table runs from its heading to the last row that may be data, so a damaged row stays in it and
is reported. `valued` lists the columns that hold numbers or dates.
"""

from __future__ import annotations

import re

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.cells import Row, Sheet, is_absent, is_value, tidy
from spmjax._io.layouts.headings import named_columns, opens_with_heading, spans, take_heading
from spmjax._io.layouts.totals import without_total_rows
from spmjax._io.numbers import is_quantity
from spmjax._io.options import MUCH, Reading, line_numbers, listed
from spmjax._io.table import Table
from spmjax._io.times import has_year, is_date, is_stamp, is_year

# A spreadsheet's error, or a word or two with a number, unlike the digit in m2 or m^2.
_MISTYPED = re.compile(r"(?i)#[A-Z/0]+[!?]|-?inf(inity)?|(?=.*(?<![\w^])\d)\S+( \S+)?")
_NO_TABLE = "No table of numbers was found."


def find_table(sheet: Sheet, reading: Reading) -> Table:
    rows = sheet.some_rows()
    core = _Core(rows, set(map(tidy, reading.missing)))
    (heading, start), stop = _top(rows, core), _bottom(rows, core)
    if opens_with_heading(rows[:start], rows[start:stop], core.valued):
        heading, start = start + 1, start + 1
    above, repeated = rows[:heading], rows[heading - 1].cells if heading else None
    names = take_heading(above) if heading else None
    body = [row for row in rows[start:stop] if row.cells != repeated]
    if len(body) < (1 if names else min(3, len(rows) - len(body))):
        raise ValueError(_NO_TABLE)
    _leave_out(above + rows[heading:start], rows[stop:], body, names or [], core, reading)
    inside = (sheet.lines >= body[0].line) & (sheet.lines <= body[-1].line)
    inside &= (sheet.cells != np.array(repeated, object)).any(axis=1)
    width = sheet.widths[sheet.lines == rows[heading - 1].line][0] * bool(heading)
    columns = named_columns(names, width, sheet.part(inside), reading)
    title = " ".join(cell for row in above[-5:] for cell in row.cells if cell)
    return without_total_rows(Table(columns, sheet.lines[inside], title), reading)


class _Core:
    """The longest run of rows that are surely data. Every other row is compared with them."""

    def __init__(self, rows: list[Row], codes: set[str]) -> None:
        # The columns are judged away from the top, where titles are.
        numeric = [row.cells for row in rows if any(map(is_quantity, row.cells))]
        columns = zip(*numeric[len(numeric) // 3 :: 1 + len(numeric) // 500], strict=True)
        votes = [[is_value(cell) for cell in each if not is_absent(cell)] for each in columns]
        self.valued = [k for k, each in enumerate(votes) if 2 * sum(each) > len(each)]
        self._codes = codes
        runs = np.flatnonzero(np.diff([0, *map(self.is_sound, rows), 0])).reshape(-1, 2).tolist()
        if not runs:
            raise ValueError(_NO_TABLE if rows else "The file is empty.")
        weight = lambda run: sum(bool(c) for row in rows[run[0] : run[1]] for c in self.cells(row))
        self.start, self.stop = max(runs[::-1], key=weight)
        # Its first row may be a heading of numbers.
        sure = rows[min(self.start + 1, self.stop - 1) : self.stop]
        cells = {each for row in sure for each in enumerate(row.cells) if not is_absent(each[1])}
        self.words = {(k, cell) for k, cell in cells if not (is_value(cell) or k in self.valued)}
        # A shifted row alone can make a column look valued, so only these rows show the width.
        self._last_column = max((k for k, _ in cells), default=self.valued[-1])
        self._calendar = {k for k, cell in cells if is_year(cell) or is_date(cell)}

    def cells(self, row: Row) -> list[str]:
        return [row.cells[k] for k in self.valued]

    def is_sound(self, row: Row) -> bool:
        cells = [cell for cell in self.cells(row) if cell not in vocabulary.BLANK]
        return bool(cells) and all(is_value(c) or is_absent(c) or c in self._codes for c in cells)

    def is_like(self, row: Row) -> bool:
        """Whether a row is sound, or has a word of the data, such as a site, in its place."""
        familiar = not self.words.isdisjoint(enumerate(row.cells)) and any(self.cells(row))
        return familiar or self.is_sound(row)

    def heading_rank(self, row: Row) -> int:
        """2 for a row that names a size or a time, 1 for another that is unlike data, or else 0."""
        if self.is_like(row) or not spans(row, self.valued):
            return 0
        words = [cell for cell in self.cells(row) if not (is_value(cell) or is_stamp(cell))]
        names = [word for word in words if not _MISTYPED.fullmatch(word)]
        if any(len(n) > 1 and (vocabulary.size_rank(n) or vocabulary.is_time(n)) for n in names):
            return 2
        values = [(k, row.cells[k]) for k in self.valued if is_value(row.cells[k])]
        dates = all((is_year(c) or is_date(c)) and k not in self._calendar for k, c in values)
        return int(dates and (names == words or len(values) > 1))

    def may_be_data(self, row: Row) -> bool:
        """Whether a row is data, or would be but for some cells that cannot be read."""
        cells, label = self.cells(row), next(filter(None, row.cells))
        note = self.heading_rank(row) or vocabulary.is_statistic(label) or re.search(r"\D:", label)
        mistyped = all(cells) and any(is_value(c) or _MISTYPED.fullmatch(c) for c in cells)
        numbers = 2 * sum(map(is_quantity, cells)) >= len(cells)
        # A stray separator pushes the numbers of a row beyond the end of the others.
        values = [k for k, cell in enumerate(row.cells) if is_value(cell)]
        shifted = 2 * len(values) > len(cells) and values[-1] > self._last_column
        return self.is_like(row) or shifted or (not note and (mistyped or numbers))


def _top(rows: list[Row], core: _Core) -> tuple[int, int]:
    """The number of rows up to the end of the heading, or 0, and the first row of data."""
    start, ranks = core.start, [core.heading_rank(row) for row in rows[: core.start]]
    if any(ranks):
        best = rows[max(range(start), key=lambda k: (ranks[k], k))]
        heading = [row.cells for row in rows].index(best.cells)  # It may be repeated.
        start = next(k for k in range(heading + 1, start + 1) if core.may_be_data(rows[k]))
        return max(k + 1 for k in range(heading, start) if ranks[k]), start
    for k in reversed(range(start)):
        if not core.may_be_data(rows[k]) or rows[k].line + 1 != rows[k + 1].line:
            break
        if core.is_sound(rows[k]) or (start == 1 and _MISTYPED.fullmatch(core.cells(rows[k])[0])):
            start = k
    above = rows[start - 1]
    wide = spans(above, core.valued) or sum(map(bool, above.cells)) > max(2, len(core.valued) - 1)
    return start * wide, start


def _bottom(rows: list[Row], core: _Core) -> int:
    """The number of rows up to the end of the table, with any totals."""
    stop = core.stop
    for k, row in enumerate(rows[stop:], stop):
        adjoins = k == stop and row.line == rows[k - 1].line + 1
        total = k == stop and any(map(vocabulary.is_total, row.cells))
        numbers = core.is_sound(row) or any(map(is_quantity, core.cells(row)))
        if (numbers and total) or (core.may_be_data(row) and (adjoins or numbers)):
            stop = k + 1
    # Beside a column of names, closing rows of statistics look like data.
    for k in reversed(range(max(stop - 8, core.start + 2), stop)):
        label = next(filter(vocabulary.is_statistic, rows[k].cells), None)
        if sum(label in row.cells for row in rows) != 1:
            break
        if vocabulary.has(label or "", vocabulary.MEAN):
            stop = k
    return stop


def _leave_out(
    above: list[Row],
    below: list[Row],
    body: list[Row],
    names: list[str],
    core: _Core,
    reading: Reading,
) -> None:
    """Lists the rows around the table, and refuses a file that has more than one."""
    # A Multisizer export has its settings and percentiles above a table of "Diff." columns.
    known = any(name.startswith("Diff.") for name in names)
    complete = [row for row in above if all(map(is_value, core.cells(row)[:3]))]
    strays = [row.line for row in complete if ":" not in row.cells[0] and not known]
    # One such row may be a title, unless the heading is numbers too.
    if len(strays) > (len(core.valued) == 1 or (bool(names) and not any(map(is_value, names)))):
        raise ValueError(
            f"Line {strays[0]} holds numbers but is not part of the table that starts on line "
            f"{body[0].line}. Correct the lines between, or keep one table in a file."
        )
    numbers = lambda row: sum(map(is_value, row.cells))
    for place, rows in ("above", above), ("below", below):
        # A label with one number is a setting, and a few numbers are a note.
        lost = sum(n for row in rows if (n := numbers(row)) >= min(2, sum(map(bool, row.cells))))
        text = listed((" ".join(filter(None, row.cells)) for row in rows), 3)
        text += f" ({line_numbers(row.line for row in rows)})" * (len(rows) > 3)
        if rows:
            much = not known and lost > max(20, MUCH * sum(map(numbers, body)))
            # Years over a heading that has none belong to its samples.
            years = rows is above and sum(map(is_year, rows[-1].cells)) > 1
            years &= not any(map(has_year, [*names, *body[0].cells]))
            reading.assume(f"skipped {place} the table: {text}", warn=much or years)
    labels = {(k, re.sub(r"\d", "", word)) for k, word in core.words}
    for row in body:
        cells = {(k, re.sub(r"\d", "", cell)) for k, cell in enumerate(row.cells) if cell}
        title = len(cells) == 1 and not (any(core.cells(row)) or cells & labels)
        if title or core.heading_rank(row) == 2:
            raise ValueError(
                f"Line {row.line}, {listed(filter(None, row.cells), 4)}, starts another section. "
                "Keep one table in a file, with a column that tells the sections apart."
            )
