"""The sample that each cell of a table belongs to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.cells import is_absent, unmerged
from spmjax._io.layouts import evidence, roles
from spmjax._io.layouts.roles import Roles
from spmjax._io.options import Reading, listed
from spmjax._io.table import Column, Table, groups
from spmjax._io.times import is_month, is_stamp


class Sample(NamedTuple):
    """One histogram: its name, the text that gives its time, and its haul or dish."""

    label: str
    stamp: str
    cluster: str = ""


def samples_of(
    table: Table, found: Roles, sized: np.ndarray, reading: Reading
) -> tuple[list[Sample], np.ndarray]:
    """The samples, and the place among them of each row, or of each cell if columns are samples.

    Only the rows that are `sized` must say which sample they are from.
    """
    if found.lists:
        if reading.clusters:
            raise ValueError("clusters= needs one column of sizes, but each sample has its own.")
        samples = [Sample(c.name, roles.census_label(c.name)) for c in found.sizes]
        return samples, np.arange(len(samples))
    calendar = len(found.samples) > 1 and vocabulary.has(found.samples[0].name, vocabulary.YEAR)
    stamps = _row_labels(table, found.samples, "-" if calendar else " ", sized, reading)
    clusters = _row_labels(table, table.named(reading.clusters or []), " ", sized, reading)
    owners = groups(stamps, clusters)
    rest = [c for c in table.columns if c not in found.used]
    if not found.sizes and not reading.pool:
        replicates = lambda column: column.numeric and vocabulary.is_sample(column.name)
        _require_one_group(owners, [c for c in rest if not replicates(c)], reading)
        owners = np.arange(len(owners))
    elif found.counts and not reading.pool:
        owners = _apart(owners, found.sizes[0], rest, reading)
    names = found.sample_headings or [""]
    samples = []
    for row in np.unique(owners, return_index=True)[1]:
        for name in names:
            stamp, label = stamps[row], f"{stamps[row]} {name}".strip()
            time = label if is_month(name) or not stamp else name if is_stamp(name) else stamp
            samples.append(Sample(label, time, clusters[row]))
    return samples, owners[:, None] * len(names) + np.arange(len(names))


def _row_labels(
    table: Table, columns: list[Column], mark: str, sized: np.ndarray, reading: Reading
) -> np.ndarray:
    """For each row, the text of these columns."""
    text, unknown = np.full(len(sized), "", object), np.zeros(len(sized), bool)
    for k, column in enumerate(columns):
        cells, name = column.whole, column.name or "time"
        absent = np.isin(cells, list(filter(is_absent, set(cells))))
        if column.merged and not any(cells[absent]):
            reading.assume(f"a blank {name} is the same as the one above it")
            cells = np.array(unmerged(cells), object)
        elif np.any(absent & sized):
            raise ValueError(
                f"Line {table.lines[absent & sized][0]} has no {name}. Fill it in, or delete it. "
                f"If {name} does not matter, pass sample_column= with another column, or "
                "sample_column=[]."
            )
        else:
            unknown |= absent
        text = text + mark * bool(k) + cells
    return np.where(unknown, text[np.argmax(sized)], text)


def _apart(owners: np.ndarray, size: Column, rest: list[Column], reading: Reading) -> np.ndarray:
    """The sample of each row, after finding out why a size comes twice in one of them."""
    pairs = groups(owners, size.whole)
    if pairs.max() + 1 == len(pairs):
        return owners
    _require_one_group(pairs, rest, reading)
    runs = np.cumsum(np.diff(owners, prepend=owners[0]) != 0)
    if groups(runs, size.whole).max() + 1 == len(runs) and 2 * (runs[-1] + 1) <= len(runs):
        reading.assume("a time that comes again further down starts a new sample")
        return runs
    twice = size.whole[np.argmax(pairs != np.arange(len(pairs)))]
    reading.ask(
        f"The size {twice!r} comes more than once in a sample. Pass {roles.OR_INDIVIDUALS}. If "
        "the rows hold counts, pass pool=True to add them together, or sample_column= if a "
        "column tells them apart."
    )
    return owners


def _require_one_group(keys: np.ndarray, columns: Sequence[Column], reading: Reading) -> None:
    """Stops where a site, a sex or a fleet, in words or codes, tells apart rows of one key."""
    coded = lambda column: evidence.has_few_values(column) and evidence.is_whole(column)
    dividing = []
    for column in sorted(columns, key=lambda column: column.numeric):
        if (not column.numeric or coded(column)) and (
            finer := groups(keys, column.whole)
        ).max() > keys.max():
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
