"""Recognises how a table is laid out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.layouts import roles
from spmjax._io.layouts.records import Records, individuals_in_columns, sizes_across, sizes_down
from spmjax._io.layouts.table import Column, Table
from spmjax._io.numbers import is_range, rough
from spmjax._io.options import Reading, listed
from spmjax._io.times import is_date, is_serial_date, is_stamp, is_year


def recognise(table: Table, reading: Reading) -> Records:
    columns = roles.without_row_numbers(table, reading)
    sizes = roles.named_sizes(table, columns, reading)
    if _sizes_run_across(table, columns, sizes, reading):
        return sizes_across(table, columns, reading)
    if not sizes and _are_lists_of_individuals(table, columns, reading):
        return individuals_in_columns(
            table, [column for column in columns if column.numeric], reading
        )
    rest = [column for column in columns if column not in sizes]
    samples = roles.sample_columns(table, rest, reading)
    rest = [column for column in rest if column not in samples]
    sizes = sizes or _unnamed_sizes(table, rest, reading)
    rest = [column for column in rest if column not in sizes]
    counts = _counts(table, sizes, samples, rest, reading)
    return sizes_down(table, sizes, samples, counts, [c for c in rest if c not in counts], reading)


def _are_dates(cells: Sequence[str]) -> bool:
    tests = (is_year, is_date, is_serial_date)
    return bool(cells) and any(all(map(test, cells)) for test in tests)


def _sizes_run_across(
    table: Table, columns: list[Column], sizes: list[Column], reading: Reading
) -> bool:
    if reading.layout or reading.size_column or reading.count_column:
        return reading.layout == "sizes_across"
    headed = roles.size_headed(columns)
    names, rest = [c.name for c in headed], [c for c in columns if c not in headed]
    if len(headed) < 2 or _are_dates(names):
        return False
    if any(is_range(roles.size_label(name)) for name in names) or not rest:
        return True
    if sizes and not vocabulary.is_time(sizes[0].name):
        return _are_dates(sizes[0].filled)
    first = rest[0]
    if first.filled and is_range(first.filled[0]) and not is_year(first.filled[0]):
        return False
    timed = (
        any(vocabulary.is_time(c.name) or vocabulary.is_sample(c.name) for c in rest) and not sizes
    )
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
        c.dated or vocabulary.is_time(c.name) and not is_stamp(c.name) for c in columns
    ):
        return False
    if reading.layout or reading.count_column or reading.sample_column:
        return reading.layout == "individuals" and not reading.sample_column
    if any(vocabulary.count_rank(column.name) for column in numeric):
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
    numeric = [c for c in columns if c.numeric and c.filled and not vocabulary.count_rank(c.name)]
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
        if column.numeric and not vocabulary.size_rank(column.name)
        if not (vocabulary.is_statistic(column.name) and not vocabulary.is_sample(column.name))
    ]
    keys = zip(*(column.cells for column in [size, *samples]), strict=True)
    once_each = len(set(keys)) == len(size.cells)
    rising = np.mean(np.diff(rough(size.cells) + [np.inf]) > 0) > 0.7
    shared = len(set(size.cells)) < 0.8 * len(size.cells)
    in_order = (once_each and rising and shared) or roles.is_monotone(size.cells)
    classes = roles.is_ladder(size) or (vocabulary.mark(size.name) is not None and once_each)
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
