"""Reads histograms from tables as people save them."""

from __future__ import annotations

import dataclasses
import glob
import os
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from spmjax._checks import checked_floats
from spmjax._data.histograms import Histograms
from spmjax._errors import warn
from spmjax._io import bins, series, vocabulary
from spmjax._io.entries import Entries, entries_of
from spmjax._io.formats import stock_synthesis
from spmjax._io.formats.source import Source, read_source
from spmjax._io.layouts.body import find_table
from spmjax._io.layouts.recognition import recognise
from spmjax._io.numbers import in_hours
from spmjax._io.options import Reading, check_cells
from spmjax._io.table import Table
from spmjax._io.times import is_date, sample_times


def read_histograms(
    path: Source | Sequence[Source],
    *,
    sizes: str | None = None,
    edges: ArrayLike | None = None,
    dayfirst: bool | None = None,
    wrap: float | None = None,
    time_unit: str | None = None,
    where: Mapping[str, object] | None = None,
    pool: bool = False,
    layout: str | None = None,
    size_column: str | Sequence[str] | None = None,
    count_column: str | Sequence[str] | None = None,
    sample_column: str | Sequence[str] | None = None,
    missing_as_zero: bool = False,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    missing: float | str | Sequence[float | str] = (),
    clusters: str | Sequence[str] | None = None,
    times: ArrayLike | None = None,
) -> Histograms:
    """Reads counts by size from a text table, an xlsx workbook or a data frame.

    Stock Synthesis data files, DATRAS exchange files and a Coulter counter's files are known too.

    Start with the path alone. What the file does not settle raises an error that names the keyword
    to pass, and whatever was assumed or left out is in the result's `assumed`. It warns if it
    leaves out much. A file may hold up to 50 MB and five million cells.

    Args:
        path: A path, an open file or a pandas data frame. A list of them, or a pattern such as
            "counter/*.txt", is read as one series.
        sizes: Whether each size is the "mid" point, "lower" edge or "upper" edge of its class.
        edges: The bins to count in. By default the file's classes, or round bins for individuals.
        dayfirst: Whether 01/02/2024 is the first of February.
        wrap: The period after which times start again, such as 24 for the hours of a clock, or
            False to sort the samples instead.
        time_unit: What dates and durations become; by default years and hours respectively. For
            dates, "year" counts from 1 January of the first sample's year, and "week", "day",
            "hour" or "minute" from the midnight before that sample. Plain numbers stay as they
            are, and clock times such as 01:30:00 are always hours.
        where: The rows to read, as a value or a list of values by column name.
        pool: Whether to add together rows with the same time and size.
        layout: "sizes_down" for size classes in a column, "sizes_across" for size classes in the
            heading, or "individuals" for one size per individual.
        size_column: The column of sizes, or the pair that holds the lower and upper edges. With
            `layout="individuals"` it may be a list of columns with one sample in each.
        count_column: The column of counts, or a list of them with one sample in each.
        sample_column: The column of times or sample names, or a list to be read together, such as
            year and month. An empty list makes the table one sample.
        missing_as_zero: Whether a count such as NA is zero even where that is not evident.
        decimal: The decimal mark, "." or ",".
        sheet: The name of the workbook's sheet, or of the table in a zip file.
        encoding: The encoding of text that is neither Unicode nor in the Western code page.
        missing: Codes that stand for a missing size or count, such as -999 or "n.m.".
        clusters: The column that names each haul, dish or lineage, or a list to be read together.
            Each is kept as a row of its own, and `fit` allows for the likeness within them.
        times: The time of each file of a series. By default the times are those in the files, or
            else those in their names, such as 2021-04-17, 24h or day3.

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
    reading = Reading(**{name: value for name, value in locals().items() if name != "path"})
    sources, files = _sources(path), []
    place = _name(sources[0])
    try:
        for k, source in enumerate(sources, 1):
            if len(sources) > 1:
                place = _name(source) or f"File {k}"
            files.append(_read(source, reading))
            if len(sources) > 1 and reading.questions:
                break
        else:
            place *= len(sources) == 1
            histograms = _histograms(files, sources, reading)
    except ValueError as error:
        reading.ask(str(error))
    if reading.questions:
        raise ValueError(f"{place}: " * bool(place) + "\n".join(reading.questions))
    for note in reading.warnings:
        warn(f"{place}: " * bool(place) + f"read_histograms {note}.", UserWarning)
    return histograms


def _read(source: Source, reading: Reading) -> Entries:
    reading = dataclasses.replace(reading)  # What one file shows must not hold for the next.
    table = read_source(source, reading)
    if not isinstance(table, Table):
        table = stock_synthesis.from_table(find_table(table, reading), reading).where(reading.where)
    for keyword, value in table.keywords.items():
        if getattr(reading, keyword) in (None, False):
            setattr(reading, keyword, value)
    return entries_of(table, recognise(table, reading), reading)


def _sources(path: Source | Sequence[Source]) -> list[Source]:
    if isinstance(path, list | tuple):
        if not path:
            raise ValueError("The list of files is empty.")
        return list(path)
    if isinstance(path, str | os.PathLike) and not os.path.exists(os.path.expanduser(path)):
        return [*sorted(glob.glob(os.path.expanduser(path)))] or [path]
    return [path]


def _name(source: Source) -> str:
    return os.path.basename(source) if isinstance(source, str | os.PathLike) else ""


def _counted(entries: Entries, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """The edges, and the counts by sample and bin."""
    low, high, counts, mark = entries.low, entries.high, entries.counts, entries.mark
    blank, points = np.isnan(counts), np.array_equal(low, high)
    # A last size without counts is the edge that closes the last class.
    closed = points and mark in (None, "lower") and np.array_equal(blank, low == low.max())
    closed &= mark == "lower" or 0 in counts
    if entries.individuals and points and not reading.sizes:
        edges, index = bins.of_individuals(low, reading)
    else:
        edges, index = bins.of_classes(low, high, mark, closed, reading)
        if points and not entries.individuals and reading.edges is None:
            bins.require_shared(entries.owners, index)
    shape = len(entries.samples), len(edges) - 1
    check_cells(shape[0] * len(edges))
    places = np.ravel_multi_index((entries.owners, index), shape)
    table = np.bincount(places, np.nan_to_num(counts), shape[0] * shape[1]).reshape(shape)
    if blank.any() and not closed:
        reading.assume(f"{blank.sum()} blank or missing counts are 0")
    if np.any(table != np.round(table)):
        reading.assume("the counts are not whole numbers, so they may not show the sample size")
    return edges, table


def _histograms(files: list[Entries], sources: list[Source], reading: Reading) -> Histograms:
    stems = [os.path.splitext(_name(s))[0] or f"file {k}" for k, s in enumerate(sources, 1)]
    entries = files[0] if len(files) == 1 else series.concatenated(files, stems, reading)
    edges, table = _counted(entries, reading)
    times = (
        _times(entries, reading) if reading.times is None else _given_times(reading.times, files)
    )
    order = np.arange(len(table)) if times is None else np.argsort(times, kind="stable")
    labels, stamps, clusters = zip(*(entries.samples[k] for k in order), strict=True)
    if reading.clusters and len(set(zip(stamps, clusters, strict=True))) > len(set(clusters)):
        reading.assume(
            "a cluster that has the same name at several times is one cluster; if hauls are "
            "numbered afresh each time, list the column of times in clusters= too"
        )
    return Histograms(
        edges,
        table[order],
        None if times is None else times[order],
        unit=entries.unit,
        labels=tuple(map(in_hours, labels)) if any(labels) else (),
        assumed=tuple(reading.assumed),
        clusters=clusters if reading.clusters else None,
    )


def _given_times(times: ArrayLike, files: list[Entries]) -> np.ndarray:
    given = np.atleast_1d(checked_floats("times", times))
    if given.shape != (len(files),):
        raise ValueError(f"times needs one number for each of the {len(files)} files.")
    if any(len({sample.stamp for sample in each.samples}) > 1 for each in files):
        raise ValueError(
            "times gives one time to each file, but a file holds several samples. Leave it out, "
            "and use replace(times=) on the result."
        )
    return np.repeat(given, [len(each.samples) for each in files])


def _times(entries: Entries, reading: Reading) -> np.ndarray | None:
    stamps, heading = [sample.stamp for sample in entries.samples], entries.stamp_heading
    if len(set(stamps) if reading.clusters else stamps) == 1:
        if stamps[0]:
            reading.assume(f"the one sample, {stamps[0]!r}, needs no time")
        return None
    numbered = vocabulary.is_sample(heading) and not vocabulary.is_time(heading)
    if not any(stamps) or (numbered and not any(map(is_date, stamps))):
        reading.assume("the samples have no times")
        return None
    # Shuffled rows say nothing about the order of the samples; blocks and repeated cycles do.
    steps = np.diff(entries.owners)
    ordered = np.all(steps >= 0) or np.all((steps == 1) | (steps == 1 - len(stamps)))
    in_order = bool(ordered) and entries.in_file_order
    return sample_times(stamps, heading, in_order, entries.decimal, reading)
