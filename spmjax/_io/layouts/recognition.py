"""Recognises how a table is laid out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.layouts import evidence, roles
from spmjax._io.layouts.records import Records, individuals_in_columns, sizes_across, sizes_down
from spmjax._io.layouts.table import Column, Table
from spmjax._io.numbers import is_range
from spmjax._io.options import Reading
from spmjax._io.times import is_date, is_serial_date, is_stamp, is_year


def recognise(table: Table, reading: Reading) -> Records:
    clusters = table.named(reading.clusters or [])
    columns = roles.without_row_numbers(table, reading)
    # The time may be part of a cluster's name, and then has both roles.
    columns = [c for c in columns if c not in clusters or c.dated or vocabulary.is_time(c.name)]
    if reading.size_column is None:
        sizes = roles.size_candidates(columns)
    else:
        sizes = table.named(reading.size_column)
    if _sizes_run_across(columns, sizes, reading):
        return sizes_across(table, columns, reading)
    if lists := _lists_of_individuals(columns, sizes, reading):
        return individuals_in_columns(table, lists, reading)
    rest = [column for column in columns if column not in sizes]
    samples = roles.sample_columns(table, rest, reading)
    rest = [column for column in rest if column not in samples]
    sizes = roles.size_columns(table, sizes, rest)
    rest = [column for column in rest if column not in sizes]
    counts = roles.count_columns(table, sizes, samples + clusters, rest, reading)
    if not counts:
        roles.confirm_sizes(table, sizes[0], rest, reading)
    roles.confirm_samples(samples, sizes[0], bool(counts), reading)
    return sizes_down(table, sizes, samples, counts, [c for c in rest if c not in counts], reading)


def _are_dates(cells: Sequence[str]) -> bool:
    tests = (is_year, is_date, is_serial_date)
    return bool(cells) and any(all(map(test, cells)) for test in tests)


def _sizes_run_across(columns: list[Column], sizes: list[Column], reading: Reading) -> bool:
    if reading.layout or reading.size_column or reading.count_column:
        return reading.layout == "sizes_across"
    headed = roles.size_headed(columns)
    names, rest = [c.name for c in headed], [c for c in columns if c not in headed]
    if len(headed) < 2 or _are_dates([roles.size_label(name) for name in names]):
        return False
    if any(is_range(roles.size_label(name)) for name in names) or not rest:
        return True
    if sizes and not vocabulary.is_time(sizes[0].name):
        if _are_dates(sizes[0].filled):
            return True
        # If a column has the times, the numbers in the heading are more likely sizes.
        timed = any(c.varies and (c.dated or vocabulary.is_time(c.name)) for c in rest)
        repeats = evidence.has_few_values(sizes[0])
        if evidence.is_in_order(sizes[0]) and (repeats or not timed):
            return False
        raise ValueError(
            f"The sizes may be in {sizes[0].name!r} or in the headings {roles.names(headed[:3])}. "
            "Pass layout='sizes_down' for the one or layout='sizes_across' for the other, or "
            f"{roles.OR_INDIVIDUALS}."
        )
    first = rest[0]
    if first.filled and is_range(first.filled[0]) and not is_year(first.filled[0]):
        return False
    timed = (
        any(vocabulary.is_time(c.name) or vocabulary.is_sample(c.name) for c in rest) and not sizes
    )
    if timed or not first.numeric or _are_dates(first.filled) or not all(map(is_stamp, names)):
        return True
    if evidence.is_monotone(first):
        raise ValueError(
            "Both the heading and the first column are numbers, and either may be the sizes. "
            "Pass layout='sizes_down' or layout='sizes_across'."
        )
    return True


def _lists_of_individuals(
    columns: list[Column], sizes: list[Column], reading: Reading
) -> list[Column]:
    """The columns that are each a sample, with one size in each cell, if the table has such."""
    censuses = [c for c in columns if c.numeric and roles.census_label(c.name) != c.name]
    if len(sizes) > 1 and not (len(sizes) == 2 and evidence.are_edges(*sizes)):
        if reading.layout == "individuals" and reading.size_column:
            return sizes
    elif sizes and (reading.size_column or len(censuses) < 2 or evidence.holds_classes(sizes[0])):
        return []
    if len(censuses) > 1 and reading.layout != "sizes_down" and not reading.count_column:
        return censuses
    numeric = [column for column in columns if column.numeric]
    timed = any(c.dated or vocabulary.is_time(c.name) and not is_stamp(c.name) for c in columns)
    named = any(vocabulary.is_sample(c.name) for c in columns if not c.numeric)
    if sizes or not numeric or timed or (named and sum(c.varies for c in numeric) == 1):
        return []
    stamped = [column for column in numeric if is_stamp(column.name)]
    if reading.layout or reading.count_column or reading.sample_column:
        chosen = reading.layout == "individuals" and not reading.sample_column
        return (stamped if len(stamped) > 1 else numeric) if chosen else []
    if any(vocabulary.count_rank(column.name) for column in numeric):
        return []
    if len(numeric) == 1 or stamped == numeric:
        return numeric
    if evidence.is_monotone(numeric[0]) or is_range(numeric[0].cells[-1]):
        return []
    # Counts would have zeros in their tails, and other measurements would differ in scale.
    lists = [column.values for column in numeric]
    if min(map(len, lists)) >= 20 and min(map(min, lists)) > 0 and len(stamped) < 2:
        medians = [np.median(each) for each in lists]
        if max(medians) < 2 * min(medians) and not evidence.is_ladder(numeric[0]):
            return numeric
    raise ValueError(
        f"None of the columns {roles.names(columns)} is named as sizes or is in order. Pass "
        "size_column=, with layout='individuals' if it names columns that each list the sizes in "
        "one sample."
    )
