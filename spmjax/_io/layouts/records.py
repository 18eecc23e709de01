"""Each layout of a table as records of a sample, a size and a count."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.layouts import evidence, roles
from spmjax._io.layouts.table import Column, Table, is_absent, unmerged
from spmjax._io.options import Reading, listed
from spmjax._io.times import is_month, is_stamp


class Sample(NamedTuple):
    """One histogram: its name, the text that gives its time, and its haul or dish."""

    label: str
    stamp: str
    cluster: str = ""


@dataclass
class Records:
    """Cells as text. The arrays have an element for each record."""

    samples: list[Sample]
    stamp_heading: str
    size_heading: str
    # The place of each record's sample in `samples`.
    owners: np.ndarray
    sizes: np.ndarray
    lines: np.ndarray
    # None where each record is one individual.
    counts: np.ndarray | None = None
    # The upper edges, where they have a column of their own.
    uppers: np.ndarray | None = None


def sizes_down(
    table: Table,
    sizes: list[Column],
    samples: list[Column],
    counts: list[Column],
    rest: list[Column],
    reading: Reading,
) -> Records:
    """Sizes in a column: the long form, samples as columns, or one row for each individual."""
    stamps, clusters = _stamps(table, samples, reading), _clusters(table, reading)
    groups = _groups(stamps, clusters)
    if counts:
        groups = _apart(groups, sizes[0], rest, reading)
    names = [roles.count_label(column.name) for column in counts]
    by_column = len(names) > 1 or any(map(is_stamp, names))
    if not by_column:
        names = [""]
    headed = all(is_stamp(name) and not is_month(name) for name in names)
    times = [roles.names(samples)] * bool(samples) + ["their headings"] * by_column
    _note_columns(roles.names(sizes), roles.names(counts, 4), " and ".join(times), reading)
    _note_unused(rest, reading, pooled=not counts)
    found = []
    for row in np.unique(groups, return_index=True)[1]:
        for name in names:
            stamp, label = stamps[row], f"{stamps[row]} {name}".strip()
            time = label if is_month(name) or not stamp else name if is_stamp(name) else stamp
            found.append(Sample(label, time, clusters[row]))
    spread = lambda cells: np.repeat(cells, len(names))
    return Records(
        found,
        stamp_heading=samples[0].name if samples and not headed else "",
        size_heading=sizes[0].name,
        owners=(groups[:, None] * len(names) + np.arange(len(names))).ravel(),
        sizes=spread(sizes[0].whole),
        lines=spread(table.lines),
        counts=_by_row(counts) if counts else None,
        uppers=spread(sizes[1].whole) if len(sizes) > 1 else None,
    )


def sizes_across(table: Table, columns: list[Column], reading: Reading) -> Records:
    """Sizes in the heading, and a row for each sample."""
    counts = table.named(reading.count_column or []) or roles.size_headed(columns)
    rest = [column for column in columns if column not in counts]
    if not counts:
        raise ValueError(f"The heading {roles.names(columns)} holds no sizes.")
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
    rest = [column for column in rest if column not in samples]
    stamps, clusters = _stamps(table, samples, reading), _clusters(table, reading)
    groups = _groups(stamps, clusters)
    if not reading.pool:
        replicates = lambda column: column.numeric and vocabulary.is_sample(column.name)
        _require_one_group(groups, [c for c in rest if not replicates(c)], reading)
        groups = np.arange(len(groups))
    span = f"{counts[0].name!r} to {counts[-1].name!r}"
    _note_columns("the headings", span, roles.names(samples), reading)
    _note_unused(rest, reading)
    corner = samples[0].name if samples else ""
    firsts = np.unique(groups, return_index=True)[1]
    return Records(
        [Sample(stamps[row], stamps[row], clusters[row]) for row in firsts],
        stamp_heading=corner,
        size_heading=corner if vocabulary.size_rank(corner) else "",
        owners=np.repeat(groups, len(counts)),
        sizes=np.array([roles.size_label(c.name) for c in counts] * len(groups), object),
        lines=np.repeat(table.lines, len(counts)),
        counts=_by_row(counts),
    )


def individuals_in_columns(table: Table, columns: list[Column], reading: Reading) -> Records:
    """A column of individual sizes for each sample."""
    if reading.clusters:
        raise ValueError("clusters= needs one column of sizes, but each sample has its own here.")
    samples = [Sample(column.name, roles.census_label(column.name)) for column in columns]
    timed = len(samples) > 1 and all(is_stamp(sample.stamp) for sample in samples)
    _note_columns(roles.names(columns), "", "their headings" * timed, reading)
    _note_unused([column for column in table.columns if column not in columns], reading)
    cells = np.array([column.whole for column in columns])
    owners, rows = np.nonzero(cells != "")
    heading = columns[0].name if samples[0].stamp != samples[0].label else ""
    return Records(samples, "", heading, owners, cells[owners, rows], table.lines[rows])


def _by_row(columns: list[Column]) -> np.ndarray:
    return np.stack([column.whole for column in columns], axis=1).ravel()


def _groups(*keys: np.ndarray) -> np.ndarray:
    """A number for each row, the same where all keys are, in order of first appearance."""
    import pandas

    groups = np.zeros(len(keys[0]), int)
    for key in keys:
        codes, distinct = pandas.factorize(key)
        groups = pandas.factorize(groups * len(distinct) + codes)[0]
    return groups


def _stamps(table: Table, columns: list[Column], reading: Reading) -> np.ndarray:
    """For each row, the text that names its sample."""
    calendar = len(columns) > 1 and vocabulary.has(columns[0].name, vocabulary.YEAR)
    return _joined(table, columns, "-" if calendar else " ", reading)


def _clusters(table: Table, reading: Reading) -> np.ndarray:
    return _joined(table, table.named(reading.clusters or []), " ", reading)


def _joined(table: Table, columns: list[Column], mark: str, reading: Reading) -> np.ndarray:
    parts = [_filled_down(column, table.lines, reading) for column in columns]
    text = parts[0] if parts else np.full(len(table.lines), "", object)
    for part in parts[1:]:
        text = text + mark + part
    return text


def _filled_down(column: Column, lines: np.ndarray, reading: Reading) -> np.ndarray:
    cells = column.whole
    if not any(map(is_absent, set(cells.tolist()))):
        return cells
    # Merged cells give each value once; any other blank is a value that is missing.
    blanks = [k for k, cell in enumerate(cells) if is_absent(cell)]
    repeats = any(a and a == b for a, b in itertools.pairwise(cells))
    if blanks[0] == 0 or any(cells[blanks]) or repeats:
        name = column.name or "time"
        raise ValueError(
            f"Line {lines[blanks[0]]} has no {name}. Fill it in, or delete it. If {name} does not "
            "matter, pass sample_column= with another column, or sample_column=[]."
        )
    reading.assume(f"a blank {column.name or 'time'} is the same as the one above it")
    return np.array(unmerged(cells.tolist()), object)


def _apart(groups: np.ndarray, size: Column, rest: list[Column], reading: Reading) -> np.ndarray:
    """The sample of each row, after finding out why a size comes twice in one of them."""
    pairs = _groups(groups, size.whole)
    if pairs.max() + 1 == len(pairs) or reading.pool:
        return groups
    _require_one_group(pairs, rest, reading)
    runs = np.cumsum(np.diff(groups, prepend=groups[0]) != 0)
    if _groups(runs, size.whole).max() + 1 == len(runs) and 2 * (runs[-1] + 1) <= len(runs):
        reading.assume("a time that comes again further down starts a new sample")
        return runs
    twice = size.whole[np.argmax(pairs != np.arange(len(pairs)))]
    reading.ask(
        f"The size {twice!r} comes more than once in a sample. Pass {roles.OR_INDIVIDUALS}. If "
        "the rows hold counts, pass pool=True to add them together, or sample_column= if a "
        "column tells them apart."
    )
    return groups


def _is_group(column: Column) -> bool:
    """Whether a column may be a site, a sex or a fleet, in words or in codes."""
    return not column.numeric or (evidence.has_few_values(column) and evidence.is_whole(column))


def _require_one_group(keys: np.ndarray, columns: Sequence[Column], reading: Reading) -> None:
    """Stops where columns such as a site or a sex tell apart rows that have the same key."""
    dividing = []
    for column in sorted(filter(_is_group, columns), key=lambda column: column.numeric):
        finer = _groups(keys, column.whole)
        if finer.max() > keys.max():
            keys = finer
            dividing.append(column)
    if dividing := dividing[:4]:
        story = " and ".join(f"{c.name!r} ({listed(c.cells)})" for c in dividing)
        example = {**(reading.where or {}), **{c.name: c.cells[0] for c in dividing}}
        raise ValueError(
            f"The table holds several groups, by {story}. Pass where={example} to pick one, "
            "pool=True to add them together, or clusters= with the column's name if they are "
            "hauls or dishes of one population."
        )


def _note_columns(sizes: str, counts: str, times: str, reading: Reading) -> None:
    counted = f"counts in {counts}" if counts else "no counts (a size is one individual)"
    sampled = f"samples by {times}" if times else "no column of times"
    reading.assume(f"sizes in {sizes}; {counted}; {sampled}".replace("''", "the unnamed column"))


def _note_unused(columns: list[Column], reading: Reading, pooled: bool = False) -> None:
    unused = [c for c in columns if c.filled and c.name not in (reading.where or {})]
    if unused:
        reading.assume(f"left out the columns {roles.names(unused)}")
    for column in unused if pooled else ():
        if not column.numeric and column.varies and evidence.has_few_values(column):
            reading.assume(f"pooled {listed(column.filled, 4)} of {column.name!r} (where=)")
