"""Each layout of a table as records of a sample, a size and a count."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

from spmjax._io import vocabulary
from spmjax._io.layouts import roles
from spmjax._io.layouts.table import Column, Table, is_absent, unmerged
from spmjax._io.options import Reading, listed
from spmjax._io.times import is_month, is_stamp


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


def sizes_down(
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


def sizes_across(table: Table, columns: list[Column], reading: Reading) -> Records:
    """Sizes in the heading, and a row for each sample."""
    counts = roles.size_headed(columns)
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
        size_heading=corner if vocabulary.size_rank(corner) else "",
        lines=[line for line in table.lines for _ in counts],
        counts=[cell for row in zip(*(c.cells for c in counts), strict=True) for cell in row],
    )


def individuals_in_columns(table: Table, columns: list[Column], reading: Reading) -> Records:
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


def _stamps(table: Table, columns: list[Column], reading: Reading) -> list[str]:
    """For each row, the text that names its sample."""
    parts = [_filled_down(column, table.lines, reading) for column in columns]
    if not parts:
        return [""] * len(table.lines)
    calendar = len(parts) > 1 and vocabulary.has(columns[0].name, vocabulary.YEAR)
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
