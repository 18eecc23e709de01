"""Recognises how a table is laid out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.layouts import evidence, roles
from spmjax._io.layouts.roles import Roles
from spmjax._io.layouts.totals import holds_sums
from spmjax._io.numbers import is_duration, is_range
from spmjax._io.options import MUCH, Reading, listed
from spmjax._io.table import Column, Table, names
from spmjax._io.times import has_year, is_date, is_serial_date, is_stamp, is_year


def recognise(table: Table, reading: Reading) -> Roles:
    clusters = table.named(reading.clusters or [])
    chosen = (reading.size_column, reading.count_column, reading.sample_column)
    named = [column for each in chosen if each for column in table.named(each)]
    # The time may be part of a cluster's name, and then has both roles.
    columns = [
        column
        for column in table.columns
        if column not in clusters or column.dated or vocabulary.is_time(column.name)
        if column in named
        or not (roles.numbers_rows(column, table.columns) or holds_sums(column, table.columns))
    ]
    if reading.size_column is None:
        sizes = roles.size_candidates(columns)
    else:
        sizes = table.named(reading.size_column)
    if _sizes_run_across(columns, sizes, reading):
        found = _across(table, columns, reading)
    elif lists := _lists_of_individuals(columns, sizes, reading):
        found = Roles(lists, [], [], lists=True)
    else:
        found = _down(table, columns, sizes, reading)
    _note_columns(table, found, [c for c in columns if c not in found.used], reading)
    return found


def _down(table: Table, columns: list[Column], sizes: list[Column], reading: Reading) -> Roles:
    """Sizes in a column: the long form, samples as columns, or one row for each individual."""
    rest = [column for column in columns if column not in sizes]
    samples = roles.sample_columns(table, rest, reading)
    rest = [column for column in rest if column not in samples]
    sure, sizes = bool(sizes), roles.size_columns(sizes, rest)
    rest = [column for column in rest if column not in sizes]
    keys = samples + table.named(reading.clusters or [])
    counts = roles.count_columns(table, sizes, keys, rest, reading) if sizes else []
    # Without counts to show classes, only a heading can tell one measurement from another.
    if not sizes or not (counts or sure or not any(c.numeric and c.varies for c in rest)):
        raise ValueError(
            f"No column of sizes was found among {names(table.columns, 40)}. Pass size_column=."
        )
    roles.confirm_samples(samples, sizes[0], bool(counts), reading)
    return Roles(sizes, samples, counts)


def _across(table: Table, columns: list[Column], reading: Reading) -> Roles:
    """Sizes in the heading, and a row for each sample."""
    counts = table.named(reading.count_column or []) or roles.size_headed(columns)
    rest = [column for column in columns if column not in counts]
    if not counts:
        raise ValueError(f"The heading {names(columns)} holds no sizes.")
    for column in () if reading.count_column else columns[columns.index(counts[0]) :]:
        numbered = any(map(str.isdigit, column.name)) and not is_stamp(column.name)
        if column in rest and column.numeric and numbered:
            raise ValueError(
                f"The heading {column.name!r} is not a size. Correct it, or pass "
                "layout='sizes_across' with the list of the classes' headings as count_column=."
            )
    samples = roles.sample_columns(table, rest, reading)
    if reading.sample_column is None and not samples and columns[0] in rest:
        samples = rest[:1]
    return Roles([], samples, counts)


def _note_columns(table: Table, found: Roles, spare: list[Column], reading: Reading) -> None:
    """Names the role of every column. `spare` are the unused ones that might have had one."""
    counts = names(found.counts, 4)
    if not found.sizes:
        counts = f"{found.counts[0].name!r} to {found.counts[-1].name!r}"
    headed = len(found.sample_headings) > found.lists
    times = [names(found.samples)] * bool(found.samples) + ["their headings"] * headed
    parts = [
        f"sizes in {names(found.sizes) or 'the headings'}",
        f"counts in {counts}" if found.counts else "no counts (a size is one individual)",
        f"samples by {' and '.join(times)}" if times else "no column of times",
    ]
    reading.assume("; ".join(parts).replace("''", "the unnamed column"))
    picking = table.named([*(reading.where or {})]) + table.named(reading.clusters or [])
    if unused := [c for c in table.columns if c.filled and c not in found.used + picking]:
        reading.assume(f"left out the columns {names(unused, len(unused))}")
    timed = headed or any(map(has_year, (cell for c in found.samples for cell in c.filled[:1])))
    places = [table.columns.index(column) for column in found.counts] or [0]
    for column in () if reading.count_column else table.columns[min(places) : max(places)]:
        if column not in found.used and len(column.values) and not column.name:
            raise ValueError(
                "A column among the counts has numbers but no heading. Name it, remove any doubled "
                "separator, or list the columns to read in count_column=."
            )
    rivals = []
    for column in (c for c in spare if c.varies and c.name and c not in picking):
        name, repeats = column.name, evidence.has_few_values(column)
        if repeats and not (column.numeric or found.counts or found.lists):
            reading.assume(f"pooled {listed(column.filled, 4)} of {name!r} (where=)")
        years = all(len(cell) == 4 and is_year(cell) for cell in column.filled)
        years = years and not vocabulary.has(name, vocabulary.BIRTH)
        if years and not (timed or reading.sample_column is not None):
            reading.assume(f"did not use the years in {name!r} (sample_column=)", warn=True)
        if repeats and is_duration(column.filled[0]) and not times:
            note = f"did not use the durations in {name!r} (sample_column=)"
            reading.assume(note, warn=reading.sample_column is None)
        other = vocabulary.size_rank(name) or vocabulary.has(name, vocabulary.DERIVED)
        other = other or vocabulary.count_rank(name) == 1
        if evidence.may_count(column, found.samples) and evidence.is_whole(column) and not other:
            rivals.append(column)
    if headed and found.counts and rivals and not reading.count_column:
        note = f"left out {names(rivals)}, which may be samples too (count_column=)"
        reading.assume(note, warn=len(rivals) > MUCH * len(rivals + found.counts))


def _are_dates(cells: Sequence[str]) -> bool:
    tests = (is_year, is_date, is_serial_date, is_duration)
    return bool(cells) and any(all(map(test, cells)) for test in tests)


def _sizes_run_across(columns: list[Column], sizes: list[Column], reading: Reading) -> bool:
    if reading.layout or reading.size_column or reading.count_column:
        return reading.layout == "sizes_across"
    headed = roles.size_headed(columns)
    labels = [roles.size_label(column.name) for column in headed]
    rest = [column for column in columns if column not in headed]
    if len(headed) < 2 or _are_dates(labels):
        return False
    if any(map(is_range, labels)) or not rest:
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
            f"The sizes may be in {sizes[0].name!r} or in the headings {names(headed[:3])}. "
            "Pass layout='sizes_down' for the one or layout='sizes_across' for the other, or "
            f"{roles.OR_INDIVIDUALS}."
        )
    first = rest[0]
    if first.filled and is_range(first.filled[0]) and not is_year(first.filled[0]):
        return False
    named = any(vocabulary.is_time(c.name) or vocabulary.is_sample(c.name) for c in rest)
    sampled = (named and not sizes) or not first.numeric or _are_dates(first.filled)
    if not sampled and all(is_stamp(c.name) for c in headed) and evidence.is_monotone(first):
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
        f"None of the columns {names(columns)} is named as sizes or is in order. Pass "
        "size_column=, with layout='individuals' if it names columns that each list the sizes in "
        "one sample."
    )
