"""Which columns hold the sizes, the counts and the times."""

from __future__ import annotations

import collections
import re
from collections.abc import Callable, Sequence

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.layouts.table import Column, Table
from spmjax._io.numbers import is_quantity, is_range, rough
from spmjax._io.options import Reading, listed
from spmjax._io.times import is_date, is_month, is_stamp, is_year


def without_row_numbers(table: Table, reading: Reading) -> list[Column]:
    def numbers_rows(column: Column) -> bool:
        rows = len(column.cells)
        if column.name.lower() in ("", "x"):
            # Under an empty corner, 1, 2, 3 are the sizes or times unless another column has them.
            rest = [other for other in table.columns if other is not column]
            if not any(
                vocabulary.size_rank(c.name) or vocabulary.is_time(c.name) or c.dated for c in rest
            ):
                return False
        elif not vocabulary.is_serial(column.name, rows):
            return False
        steps = np.diff(rough(column.cells))
        return column.numeric and (not len(steps) or np.mean(steps == 1) > 0.6)

    chosen = (reading.size_column, reading.count_column, reading.sample_column)
    named = [column for names in chosen if names for column in table.named(names)]
    return [column for column in table.columns if column in named or not numbers_rows(column)]


def named_sizes(table: Table, columns: list[Column], reading: Reading) -> list[Column]:
    """The column of sizes, or those of the lower and upper edges; none if no heading says."""
    if reading.size_column is not None:
        chosen = table.named(reading.size_column)
        if len(chosen) not in (1, 2):
            raise ValueError("size_column is one name, or those of the lower and upper edges.")
        return chosen
    candidates = [
        column
        for column in columns
        if column.numeric and vocabulary.size_rank(column.name)
        if not is_stamp(size_label(column.name)) and not is_range(size_label(column.name))
    ]
    candidates = [column for column in candidates if column.filled] or candidates[:1]
    if candidates and not candidates[0].filled:
        raise ValueError("The column of sizes is empty. Fill it in, or pass size_column=.")
    lower, upper, mid = (
        _best([c for c in candidates if vocabulary.mark(c.name) == mark], vocabulary.size_rank)
        for mark in ("lower", "upper", "mid")
    )
    if len(lower) == len(upper) == 1:
        return lower + upper
    ranges = [column for column in candidates if is_range(column.filled[len(column.filled) // 2])]
    best = mid or ranges or lower or _best(candidates, vocabulary.size_rank)
    if len(best) > 1:
        raise ValueError(
            f"Columns {listed(c.name for c in best)} may each be the size. Pass "
            f"size_column={best[0].name!r}, or another."
        )
    return best + _upper_edges(best, columns)


def _upper_edges(size: list[Column], columns: list[Column]) -> list[Column]:
    """The next column of numbers if it ends each class, as under a heading merged over two."""
    after = columns[columns.index(size[0]) + 1 :] if size else []
    for column in [c for c in after if c.numeric and c.filled][:1]:
        low, high = np.array(rough(size[0].cells)), np.array(rough(column.cells))
        unnamed = not column.name or vocabulary.mark(column.name) == "upper"
        if (
            unnamed
            and len(low) == len(high)
            and np.all(low < high)
            and np.all(high[:-1] <= low[1:])
        ):
            return [column]
    return []


def sample_columns(table: Table, columns: list[Column], reading: Reading) -> list[Column]:
    """The column that tells samples apart, or those that together give a date."""
    if reading.sample_column is not None:
        return table.named(reading.sample_column)
    # A heading such as sample2 or "day 3" names one sample, and so stands over counts.
    columns = [c for c in columns if c.filled and not (c.numeric and re.search(r"\d", c.name))]
    columns = [c for c in columns if not (c.numeric and is_stamp(c.name))]
    timed = [
        column
        for column in columns
        if vocabulary.is_time(column.name)
        and 2 * sum(map(is_stamp, column.filled)) > len(column.filled)
    ]
    dated = [c for c in columns if c.dated and not is_month(c.filled[0])]
    parts = [
        [column for column in timed if vocabulary.has(column.name, part)]
        for part in (vocabulary.YEAR, vocabulary.MONTH, vocabulary.DAY)
    ]
    clocks = [column for column in timed if ":" in column.filled[0] and not column.dated]
    if len(dated) == 1:
        return dated + clocks[:1]
    if not dated and len(parts[0]) == len(parts[1]) == 1:
        return parts[0] + parts[1] + parts[2][:1]
    found = dated or timed or [column for column in columns if column.dated]
    varied = [column for column in found if len(set(column.filled)) > 1]
    if len(varied) > 1:
        raise ValueError(
            f"Columns {listed(c.name for c in varied)} may each be the time. Pass "
            f"sample_column={varied[0].name!r}, or another."
        )
    names = [c for c in columns if vocabulary.is_sample(c.name) or vocabulary.is_time(c.name)]
    if sum(column.numeric for column in names) > 1:
        names = [column for column in names if not column.numeric]
    return (varied or found or [c for c in names if not vocabulary.count_rank(c.name)])[:1]


def named_counts(table: Table, columns: list[Column], reading: Reading) -> list[Column]:
    """The columns headed by a time, or else the one headed as counts."""
    if reading.count_column is not None:
        return table.named(reading.count_column)
    stamped = [column for column in columns if is_stamp(count_label(column.name))]
    if stamped:
        for column in columns:
            if column not in stamped and column.numeric and re.search(r"\d\d", column.name):
                raise ValueError(
                    f"The heading {column.name!r} cannot be read as a time, as "
                    f"{stamped[0].name!r} can. Correct it, or list the samples in count_column=."
                )
        return stamped
    numeric = [column for column in columns if column.numeric]
    best = _best(numeric, vocabulary.count_rank)
    if len(numeric) > 1 and all(vocabulary.is_total(column.name) for column in best):
        return []
    if len({re.sub(r"\d+$", "", column.name) for column in best}) > 1:
        return ask_which_counts(best, reading)
    return best


def ask_which_counts(columns: list[Column], reading: Reading) -> list[Column]:
    reading.ask(
        f"Columns {listed(column.name for column in columns)} may each be the counts. Pass "
        f"count_column={columns[0].name!r}, or a list to read each as a sample."
    )
    return columns[:1]


def size_headed(columns: list[Column]) -> list[Column]:
    """Those headed by a number or a range, unless it is a date or a time such as 24 h."""
    timed = lambda name: is_date(name) or (is_stamp(name) and name[-1].isalpha())
    return [c for c in columns if is_quantity(size_label(c.name)) and not timed(c.name)]


def size_label(heading: str) -> str:
    """The size in a heading such as L10 or size_10-15."""
    return re.sub(r"(?i)^(x|l|[tfs]l|len|length|size|age)[ _.]?(?=[\d<>])", "", heading)


def count_label(heading: str) -> str:
    """The time in a heading such as n_2010 or "Jan 2020 count"."""
    noun = r"(n|count|counts|freq|frequency|catch)"
    label = re.sub(rf"(?i)^{noun}(?:[ _.]+|(?=\d))|[ _.(]+{noun}\)?$", "", heading)
    return label if is_year(label) or not label.isdigit() else heading


def is_monotone(cells: Sequence[str]) -> bool:
    steps = np.diff(rough(cells))
    return bool(np.all(steps > 0) or np.all(steps < 0))


def is_ladder(column: Column) -> bool:
    """Whether sizes go mostly by one step, as classes do."""
    sizes = [size for size in rough(column.filled) if np.isfinite(size)]
    steps = collections.Counter(np.round(np.diff(sizes), 6))
    step, often = max(steps.items(), key=lambda item: item[1], default=(0, 0))
    return step != 0 and often >= max(2, 0.6 * (len(sizes) - 1))


def is_grid(column: Column) -> bool:
    """Whether every size comes equally often, as classes do in a table of several samples."""
    repeats = collections.Counter(column.filled)
    return (
        len(repeats) > 2 and len(set(repeats.values())) == 1 and len(repeats) < len(column.filled)
    )


def _best(columns: list[Column], rank: Callable[[str], int]) -> list[Column]:
    top = max((rank(column.name) for column in columns), default=0)
    return [column for column in columns if top and rank(column.name) == top]
