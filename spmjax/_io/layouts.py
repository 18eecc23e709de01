"""Turns a table of any layout into records of a sample, a size and a count."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spmjax._io import roles, words
from spmjax._io.quantities import is_quantity, is_range, rough
from spmjax._io.reading import Reading, listed
from spmjax._io.table import Column, Table, is_absent, unmerged
from spmjax._io.times import is_date, is_month, is_serial_date, is_stamp, is_year


@dataclass
class Records:
    """Cells as text. `labels` and `stamps` go by sample, and the other lists by record."""

    labels: list[str]
    stamps: list[str]
    stamp_heading: str
    samples: list[int]
    sizes: list[str]
    size_heading: str
    lines: list[int]
    # None where each record is one individual.
    counts: list[str] | None = None
    # The upper edges, where they have a column of their own.
    uppers: list[str] | None = None


def records(table: Table, reading: Reading) -> Records:
    columns = roles.without_row_numbers(table, reading)
    sizes = roles.named_sizes(table, columns, reading)
    if _sizes_run_across(table, columns, sizes, reading):
        return _across(table, columns, reading)
    if not sizes and _are_lists_of_individuals(table, columns, reading):
        return _lists(table, [column for column in columns if column.numeric], reading)
    rest = [column for column in columns if column not in sizes]
    samples = roles.sample_columns(table, rest, reading)
    rest = [column for column in rest if column not in samples]
    sizes = sizes or _unnamed_sizes(table, rest, reading)
    rest = [column for column in rest if column not in sizes]
    counts = _counts(table, sizes, samples, rest, reading)
    return _down(table, sizes, samples, counts, [c for c in rest if c not in counts], reading)


def _size_headed(columns: list[Column]) -> list[Column]:
    """Those headed by a number or a range, unless it is a date or a time such as 24 h."""
    timed = lambda name: is_date(name) or (is_stamp(name) and name[-1].isalpha())
    return [c for c in columns if is_quantity(roles.size_label(c.name)) and not timed(c.name)]


def _are_dates(cells: Sequence[str]) -> bool:
    tests = (is_year, is_date, is_serial_date)
    return bool(cells) and any(all(map(test, cells)) for test in tests)


def _sizes_run_across(
    table: Table, columns: list[Column], sizes: list[Column], reading: Reading
) -> bool:
    if reading.layout or reading.size_column or reading.count_column:
        return reading.layout == "sizes_across"
    headed = _size_headed(columns)
    names, rest = [c.name for c in headed], [c for c in columns if c not in headed]
    if len(headed) < 2 or _are_dates(names):
        return False
    if any(is_range(roles.size_label(name)) for name in names) or not rest:
        return True
    if sizes and not words.is_time(sizes[0].name):
        return _are_dates(sizes[0].filled)
    first = rest[0]
    if first.filled and is_range(first.filled[0]) and not is_year(first.filled[0]):
        return False
    timed = any(words.is_time(c.name) or words.is_sample(c.name) for c in rest) and not sizes
    if timed or not first.numeric or _are_dates(first.filled) or not all(map(is_stamp, names)):
        return True
    if roles.is_monotone(first.cells):
        raise ValueError(
            "Both the heading and the first column are numbers, and either may be the sizes. Pass "
            "layout='sizes_down' or layout='sizes_across'."
        )
    return True


def _are_lists_of_individuals(table: Table, columns: list[Column], reading: Reading) -> bool:
    """Whether each column of numbers is a sample, with one size in each cell."""
    numeric = [column for column in columns if column.numeric]
    if not numeric or any(
        c.dated or words.is_time(c.name) and not is_stamp(c.name) for c in columns
    ):
        return False
    if reading.layout or reading.count_column or reading.sample_column:
        return reading.layout == "individuals" and not reading.sample_column
    if any(words.count_rank(column.name) for column in numeric):
        return False
    if len(numeric) == 1 or all(is_stamp(column.name) for column in numeric):
        return True
    if roles.is_monotone(numeric[0].cells) or is_range(numeric[0].cells[-1]):
        return False
    # Counts would have zeros in their tails, and other measurements would differ in scale.
    lists = [rough(column.cells) for column in numeric]
    if min(map(len, lists)) >= 20 and min(map(min, lists)) > 0:
        medians = [np.median(sizes) for sizes in lists]
        if max(medians) < 2 * min(medians) and not roles.is_ladder(numeric[0]):
            return True
    raise ValueError(
        f"None of the columns {listed(c.name for c in columns)} is named as sizes or is in order. "
        "Pass layout='individuals' if each lists the sizes in one sample, or else size_column=."
    )


def _unnamed_sizes(table: Table, columns: list[Column], reading: Reading) -> list[Column]:
    numeric = [c for c in columns if c.numeric and c.filled and not words.count_rank(c.name)]
    numeric = [column for column in numeric if not is_stamp(column.name)]
    ladders = [c for c in numeric if roles.is_monotone(c.cells) or roles.is_ladder(c)]
    ladders = ladders or list(filter(roles.is_grid, numeric))
    if not ladders and len(numeric) != 1:
        raise ValueError(
            f"No column of sizes was found among {listed((c.name for c in table.columns), 12)}. "
            "Pass size_column=."
        )
    column = (ladders or numeric)[0]
    reading.assume(f"the sizes are in {repr(column.name) if column.name else 'the first column'}")
    return [column]


def _counts(
    table: Table, sizes: list[Column], samples: list[Column], rest: list[Column], reading: Reading
) -> list[Column]:
    """The columns of counts; none if each row is an individual."""
    if reading.layout == "individuals":
        return []
    if named := roles.named_counts(table, rest, reading):
        return named
    size = sizes[0]
    unknown = [
        column
        for column in rest
        if column.numeric and not words.size_rank(column.name)
        if not (words.is_statistic(column.name) and not words.is_sample(column.name))
    ]
    keys = zip(*(column.cells for column in [size, *samples]), strict=True)
    once_each = len(set(keys)) == len(size.cells)
    rising = np.mean(np.diff(rough(size.cells) + [np.inf]) > 0) > 0.7
    shared = len(set(size.cells)) < 0.8 * len(size.cells)
    in_order = (once_each and rising and shared) or roles.is_monotone(size.cells)
    classes = roles.is_ladder(size) or (words.mark(size.name) is not None and once_each)
    if unknown and (classes or in_order or roles.is_grid(size) or reading.layout):
        if samples and len(unknown) > 1:
            return roles.ask_which_counts(unknown, reading)
        if table.headed:
            reading.assume(f"the counts are in {listed(column.name for column in unknown)}")
        return unknown
    if classes or reading.layout:
        raise ValueError(
            f"{size.name!r} looks like size classes, but no column holds counts. Pass "
            "count_column=, or layout='individuals' if each row is one individual."
        )
    return []


def _stamps(table: Table, columns: list[Column], reading: Reading) -> list[str]:
    """For each row, the text that names its sample."""
    parts = [_filled_down(column, table.lines, reading) for column in columns]
    if not parts:
        return [""] * len(table.lines)
    calendar = len(parts) > 1 and words.has(columns[0].name, words.YEAR)
    return [("-" if calendar else " ").join(row) for row in zip(*parts, strict=True)]


def _filled_down(column: Column, lines: list[int], reading: Reading) -> list[str]:
    blanks = [k for k, cell in enumerate(column.cells) if is_absent(cell)]
    if not blanks:
        return column.cells
    # Merged cells give each value once; any other blank is a value that is missing.
    pairs = itertools.pairwise(column.cells)
    if (
        blanks[0] == 0
        or any(column.cells[k] for k in blanks)
        or any(a and a == b for a, b in pairs)
    ):
        raise ValueError(
            f"Line {lines[blanks[0]]} has no {column.name or 'time'}. Fill it in, or delete it."
        )
    reading.assume(f"a blank {column.name or 'time'} is the same as the one above it")
    return unmerged(column.cells)


def _down(
    table: Table,
    sizes: list[Column],
    samples: list[Column],
    counts: list[Column],
    rest: list[Column],
    reading: Reading,
) -> Records:
    """Sizes in a column: the long form, samples as columns, or one row for each individual."""
    stamps = _stamps(table, samples, reading)
    keys = [(0, stamp) for stamp in stamps]
    if counts:
        keys = _apart(keys, sizes[0], rest, reading)
    _note_unused(rest, reading)
    groups = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    names = [roles.count_label(column.name) for column in counts]
    by_column = len(names) > 1 or any(map(is_stamp, names))
    if not by_column:
        names = [""]
    pairs = [(stamp, name) for _, stamp in groups for name in names]
    dated = [
        f"{stamp} {name}".strip()
        if is_month(name) or not stamp
        else name
        if is_stamp(name)
        else stamp
        for stamp, name in pairs
    ]
    spread = lambda cells: [cell for cell in cells for _ in names]
    return Records(
        labels=[f"{stamp} {name}".strip() for stamp, name in pairs],
        stamps=dated,
        stamp_heading=samples[0].name if samples else "",
        samples=[groups[key] * len(names) + k for key in keys for k in range(len(names))],
        sizes=spread(sizes[0].cells),
        size_heading=sizes[0].name,
        lines=spread(table.lines),
        counts=[c for row in zip(*(c.cells for c in counts), strict=True) for c in row] or None,
        uppers=spread(sizes[1].cells) if len(sizes) > 1 else None,
    )


def _apart(
    keys: list[tuple[int, str]], size: Column, rest: list[Column], reading: Reading
) -> list[tuple[int, str]]:
    """The keys of the samples, after finding out why a size comes twice in one of them."""
    distinct = lambda *columns: len(set(zip(size.cells, *columns, strict=True)))
    repeats = len(keys) - distinct(keys)
    if not repeats or reading.pool:
        return keys
    _require_one_group([c for c in rest if distinct(keys, c.cells) > distinct(keys)], reading)
    changes = itertools.accumulate(a != b for a, b in itertools.pairwise([keys[0], *keys]))
    runs = [(int(run), stamp) for run, (_, stamp) in zip(changes, keys, strict=True)]
    if distinct(runs) == len(keys) and 2 * len(set(runs)) <= len(keys):
        reading.assume("a time that comes again further down starts a new sample")
        return runs
    seen = set()
    for key, cell in zip(keys, size.cells, strict=True):
        if (key, cell) in seen:
            reading.ask(
                f"The size {cell!r} comes more than once in a sample. Pass pool=True to add such "
                "rows together, or sample_column= if a column tells them apart."
            )
            break
        seen.add((key, cell))
    return keys


def _require_one_group(separating: list[Column], reading: Reading) -> None:
    """Stops where columns of few values, such as a site or a sex, divide the table."""
    groups = [c for c in separating if not c.numeric] or [
        c for c in separating if 3 * len(set(c.cells)) <= len(c.cells)
    ]
    if groups and not reading.pool:
        story = " and ".join(f"{c.name!r} ({listed(c.cells)})" for c in groups[:4])
        example = {**(reading.where or {}), **{c.name: c.cells[0] for c in groups[:4]}}
        raise ValueError(
            f"The table holds several groups, by {story}. Pass where={example} to pick one, or "
            "pool=True to add them together."
        )


def _note_unused(columns: list[Column], reading: Reading) -> None:
    unused = [c for c in columns if c.filled and c.name not in (reading.where or {})]
    if unused:
        reading.assume(f"left out the columns {listed((c.name for c in unused), 12)}")


def _across(table: Table, columns: list[Column], reading: Reading) -> Records:
    """Sizes in the heading, and a row for each sample."""
    counts = _size_headed(columns)
    rest = [column for column in columns if column not in counts]
    if not counts:
        raise ValueError(f"The heading {listed(c.name for c in columns)} holds no sizes.")
    for column in columns[columns.index(counts[0]) :]:
        if column in rest and column.numeric and any(map(str.isdigit, column.name)):
            raise ValueError(f"The heading {column.name!r} is not a size. Correct it.")
    samples = roles.sample_columns(table, rest, reading)
    if reading.sample_column is None and not samples and columns[0] in rest:
        samples = rest[:1]
    rest = [column for column in rest if column not in samples]
    stamps = _stamps(table, samples, reading)
    distinct = lambda *more: len(set(zip(stamps, *more, strict=True)))
    _require_one_group(
        [c for c in rest if not c.numeric and distinct(c.cells) > distinct()], reading
    )
    _note_unused(rest, reading)
    keys = stamps if reading.pool else range(len(stamps))
    groups = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    labels = list(dict.fromkeys(stamps)) if reading.pool else stamps
    corner = samples[0].name if samples else ""
    return Records(
        labels=labels,
        stamps=labels,
        stamp_heading=corner,
        samples=[groups[key] for key in keys for _ in counts],
        sizes=[roles.size_label(column.name) for column in counts] * len(stamps),
        size_heading=corner if words.size_rank(corner) else "",
        lines=[line for line in table.lines for _ in counts],
        counts=[cell for row in zip(*(c.cells for c in counts), strict=True) for cell in row],
    )


def _lists(table: Table, columns: list[Column], reading: Reading) -> Records:
    """A column of individual sizes for each sample."""
    _note_unused([column for column in table.columns if column not in columns], reading)
    names = [column.name for column in columns]
    cells = [
        (k, cell, line)
        for k, column in enumerate(columns)
        for cell, line in zip(column.cells, table.lines, strict=True)
        if cell
    ]
    samples, sizes, lines = map(list, zip(*cells, strict=True))
    return Records(names, names, "", samples, sizes, "", lines)
