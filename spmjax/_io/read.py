"""Reads histograms from tables as people save them."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spmjax._data.histograms import Histograms
from spmjax._io import bins, vocabulary
from spmjax._io.formats.rows import read_rows
from spmjax._io.layouts.body import find_table
from spmjax._io.layouts.recognition import recognise
from spmjax._io.layouts.records import Records
from spmjax._io.layouts.table import is_absent
from spmjax._io.numbers import decimal_mark, quantity, to_float
from spmjax._io.options import Reading, check_cells
from spmjax._io.times import is_date, sample_times


def read_histograms(
    path: Any,
    *,
    sizes: str | None = None,
    edges: Any = None,
    dayfirst: bool | None = None,
    wrap: float | None = None,
    time_unit: str = "year",
    where: Mapping[str, Any] | None = None,
    pool: bool = False,
    layout: str | None = None,
    size_column: str | Sequence[str] | None = None,
    count_column: str | Sequence[str] | None = None,
    sample_column: str | Sequence[str] | None = None,
    missing_as_zero: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Histograms:
    """Reads counts by size from a text table, an xlsx workbook or a data frame.

    Start with the path alone. What the file does not settle raises an error that names the keyword
    to pass, and whatever was assumed or left out is in the result's `assumed`. A file may hold up
    to 50 MB and five million cells.

    Args:
        path: A path, an open file or a pandas data frame.
        sizes: Whether each size is the "mid" point, "lower" edge or "upper" edge of its class.
        edges: The bins to count in. By default the file's classes, or round bins for individuals.
        dayfirst: Whether 01/02/2024 is the first of February.
        wrap: The period after which times start again, such as 24 for the hours of a clock, or
            False to sort the samples instead.
        time_unit: What dates become: "year" counts from 1 January of the first sample's year, and
            "week", "day", "hour" or "minute" from the midnight before that sample. Times that are
            plain numbers stay as they are.
        where: The rows to read, as a value or a list of values by column name.
        pool: Whether to add together rows with the same time and size.
        layout: "sizes_down" for size classes in a column, "sizes_across" for size classes in the
            heading, or "individuals" for one size per individual.
        size_column: The column of sizes, or the pair that holds the lower and upper edges.
        count_column: The column of counts, or a list of them with one sample in each.
        sample_column: The column of times or sample names, or a list to be read together, such as
            year and month. An empty list makes the table one sample.
        missing_as_zero: Whether a count such as NA is zero even where that is not evident.
        decimal: The decimal mark, "." or ",".
        sheet: The name of the workbook's sheet.
        encoding: The encoding of text that has no byte-order mark and is not UTF-8.

    Returns:
        `Histograms` with the samples in order of time. A single sample gets no time, and so is
        fitted as the stable distribution.

    Raises:
        ValueError: If the file is ambiguous or holds something that cannot be read.

    Example:
        >>> import io, spmjax as spm
        >>> data = spm.read_histograms(io.StringIO("Length;2020;2021\\n10-15;3;1\\n15-20;8;9"))
        >>> data.edges.tolist(), data.counts.tolist()
        ([10.0, 15.0, 20.0], [[3.0, 8.0], [1.0, 9.0]])
    """
    reading = Reading(
        sizes=sizes,
        edges=edges,
        dayfirst=dayfirst,
        wrap=wrap,
        time_unit=time_unit,
        where=where,
        pool=pool,
        layout=layout,
        size_column=size_column,
        count_column=count_column,
        sample_column=sample_column,
        missing_as_zero=missing_as_zero,
        decimal=decimal,
        sheet=sheet,
        encoding=encoding,
    )
    try:
        table = find_table(read_rows(path, reading), reading)
        histograms = _histograms(recognise(table, reading), table.title, reading)
    except ValueError as error:
        reading.ask(str(error))
    if reading.questions:
        name = f"{os.path.basename(path)}: " if isinstance(path, str | os.PathLike) else ""
        raise ValueError(name + "\n".join(reading.questions))
    return histograms


def _histograms(found: Records, title: str, reading: Reading) -> Histograms:
    stamps = [stamp for stamp in found.stamps if not is_date(stamp)]
    groups = [found.sizes + (found.uppers or []), found.counts or [], stamps]
    decimal = decimal_mark(groups, reading)
    counts = _counts(found, decimal, reading)
    low, high, unit = _sizes(found, decimal)
    sized = ~np.isnan(low)
    if not sized.any():
        raise ValueError("The column of sizes is empty.")
    if found.counts is None and not sized.all():
        reading.assume(f"left out {np.sum(~sized)} individuals that have no size")
    elif np.any(counts[~sized] > 0):
        line = np.array(found.lines)[~sized & (counts > 0)][0]
        raise ValueError(f"Line {line} has a count but no size. Fill it in, or delete the row.")
    samples, low, high, counts = (np.array(a)[sized] for a in (found.samples, low, high, counts))

    blank = np.isnan(counts)
    mark = reading.sizes or vocabulary.mark(found.size_heading) or _mark_in_title(title)
    closed = mark in (None, "lower") and np.array_equal(blank, low == low.max())
    closed &= np.array_equal(low, high) and (mark == "lower" or 0 in counts)
    if found.counts is None and np.array_equal(low, high) and not reading.sizes:
        edges, index = bins.of_individuals(low, reading)
    else:
        edges, index = bins.of_classes(low, high, mark, closed, reading)
        if found.counts and reading.edges is None and np.array_equal(low, high):
            bins.require_shared(samples, index)
    check_cells(len(found.labels) * len(edges))
    table = np.zeros((len(found.labels), len(edges) - 1))
    np.add.at(table, (samples, index), np.nan_to_num(counts))
    if blank.any() and not closed:
        reading.assume(f"{blank.sum()} blank or missing counts are 0")
        cells = np.array(found.counts)[sized]
        _check_missing(cells, samples, index, table, np.array(found.lines)[sized], reading)
    if np.any(table != np.round(table)):
        reading.assume("the counts are not whole numbers, so they may not show the sample size")

    times = _times(found, decimal, reading)
    order = np.arange(len(table)) if times is None else np.argsort(times, kind="stable")
    return Histograms(
        edges,
        table[order],
        None if times is None else times[order],
        unit=unit or vocabulary.unit(found.size_heading) or _unit_in_title(title),
        labels=tuple(found.labels[k] for k in order) if any(found.labels) else (),
        assumed=tuple(reading.assumed),
    )


def _parsed(
    cells: list[str], lines: list[int], kind: str, decimal: str
) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The lower and upper bound in each cell, NaN where it is absent, and their one unit."""
    bounds, units = {}, set()
    for cell in dict.fromkeys(cells):
        low = high = np.nan
        if parts := quantity(cell):
            low, high = to_float(parts.low, decimal), to_float(parts.high, decimal)
            units |= {parts.unit} - {None}
        elif kind == "bound" and re.fullmatch(r"(?i)[+-]?inf(inity)?", cell):
            low = high = float(cell)
        sound = {"count": 0 <= low == high < np.inf, "size": low < high or np.isfinite(low)}
        if not (is_absent(cell) or sound.get(kind, low == high)):
            raise ValueError(
                f"Line {lines[cells.index(cell)]} has {cell!r} in place of a {kind}. Correct it."
            )
        if len(units) > 1:
            raise ValueError(
                f"Line {lines[cells.index(cell)]} has {cell!r}, unlike the unit of the {kind}s "
                "before it. Write them all in one unit."
            )
        bounds[cell] = (low, high)
    lows, highs = np.array([bounds[cell] for cell in cells]).T
    return lows, highs, units.pop() if units else None


def _counts(found: Records, decimal: str, reading: Reading) -> np.ndarray:
    if found.counts is None:
        return np.ones(len(found.sizes))
    counts, _, unit = _parsed(found.counts, found.lines, "count", decimal)
    if np.isnan(counts).all():
        raise ValueError("The column of counts is empty. Fill it in, or pass count_column=.")
    if unit:
        reading.assume(f"the values in {unit!r} are counts")
    return counts


def _sizes(found: Records, decimal: str) -> tuple[np.ndarray, np.ndarray, str | None]:
    if found.uppers is None:
        return _parsed(found.sizes, found.lines, "size", decimal)
    both, _, unit = _parsed(found.sizes + found.uppers, found.lines * 2, "bound", decimal)
    low, high = np.split(both, 2)
    # The last class may be left open.
    high = np.where(np.isnan(high) & (low == np.fmax.reduce(low)), np.inf, high)
    for k in np.flatnonzero(~np.isnan(low) & ~(low < high))[:1]:
        raise ValueError(f"Line {found.lines[k]} needs an upper edge above its lower edge.")
    return low, high, unit


def _check_missing(
    cells: np.ndarray,
    samples: np.ndarray,
    index: np.ndarray,
    table: np.ndarray,
    lines: np.ndarray,
    reading: Reading,
) -> None:
    """Asks about an NA amid a sample's counts, in a table that writes its zeros out."""
    if reading.missing_as_zero or "0" not in cells:
        return
    amid = (np.cumsum(table, axis=1) > 0) & (np.cumsum(table[:, ::-1], axis=1)[:, ::-1] > 0)
    missing = np.isin(np.char.lower(cells), list(vocabulary.MISSING))
    for k in np.flatnonzero(missing & amid[samples, index])[:1]:
        reading.ask(
            f"Line {lines[k]} has the count {str(cells[k])!r}, which may be unknown rather than "
            "zero. Fill it in, or pass missing_as_zero=True."
        )


def _times(found: Records, decimal: str, reading: Reading) -> np.ndarray | None:
    if len(found.stamps) == 1:
        if found.stamps[0]:
            reading.assume(f"the one sample, {found.stamps[0]!r}, needs no time")
        return None
    numbered = vocabulary.is_sample(found.stamp_heading) and not vocabulary.is_time(
        found.stamp_heading
    )
    if not any(found.stamps) or (numbered and not any(map(is_date, found.stamps))):
        reading.assume("the samples have no times")
        return None
    # Shuffled rows say nothing about the order of the samples; blocks and repeated cycles do.
    steps = np.diff(found.samples)
    ordered = np.all(steps >= 0) or np.all((steps == 1) | (steps == 1 - len(found.stamps)))
    return sample_times(found.stamps, found.stamp_heading, bool(ordered), decimal, reading)


def _mark_in_title(title: str) -> str | None:
    phrase = r"mid.?(point|length)|class cent|(lower|upper) (\w+ )?(edge|bound|limit)"
    match = re.search(phrase, title, re.IGNORECASE)
    return match and (match[2] or "mid").lower()


def _unit_in_title(title: str) -> str | None:
    """A unit that stands alone, in brackets or after "in", unlike the one in "depth 20 m"."""
    match = re.search(
        rf"(?:^|[(\[]|\bin |units?:? )({vocabulary.SIZE_UNIT})(?![\w.])", title, re.IGNORECASE
    )
    return match and vocabulary.unit(match[1])
