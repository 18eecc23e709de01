"""The length compositions of Stock Synthesis, from its data file or from a table in its layout.

A row has a year, a month, a fleet, a sex, a partition and a sample size, and then a number for each
bin: first for females and, in a model with two sexes, again for males.
"""

from __future__ import annotations

import itertools
import re

import numpy as np

from spmjax._io.cells import tidy
from spmjax._io.numbers import bounds
from spmjax._io.options import MUCH, Reading, line_numbers
from spmjax._io.table import Column, Table

_LEADING = ["year", "month", "fleet", "sex", "part", "Nsamp"]
_HEADING = re.compile(r"(?i)[#_ ]*y\w*r (month|seas\w*) fl\S+ (sex|gender) part\w* \S*n\S*")
_COMMENT = re.compile(r"(?i)#.*(stock.synthesis|n_?fleets?\b|n_?l(ength)?_?bins|datavector)")


def read(text: str, reading: Reading) -> Table | None:
    """The comments of a data file are free text, so the compositions are found by their shape."""
    if not _COMMENT.search(text):
        return None
    bare = (line.partition("#")[0].split() for line in text.split("\n"))
    rows = {line: cells for line, cells in enumerate(bare, 1) if cells}
    lines, cells = list(rows), [*rows.values(), [], [], []]
    for k, (count, bins) in enumerate(itertools.pairwise(cells)):
        if count == [str(len(bins))] and len(bins) > 1:
            # Before version 3.30 the number of rows comes first, and they have seasons for months.
            first = k + 2 + (seasonal := len(cells[k + 2]) == 1)
            if (width := len(cells[first])) - len(_LEADING) in (len(bins), 2 * len(bins)):
                break
    else:
        if sum(len(row) == 1 for row in cells) < 5:  # A plain table may have such a comment too.
            return None
        raise ValueError("This Stock Synthesis file has no length compositions.")
    body = list(itertools.takewhile(lambda row: len(row) > 1 and row[0] != "-9999", cells[first:]))
    if not body:
        raise ValueError("This Stock Synthesis file has no length compositions.")
    for line, row in zip(lines[first:], body, strict=False):
        if len(row) != width:
            raise ValueError(f"Line {line} has {len(row)} numbers, and needs {width}. Correct it.")
        row[1] = row[1].removeprefix("-")  # The sign marks a period of several samples.
        if seasonal:
            months = np.array(cells[3], float)[: int(row[1])]
            row[1] = tidy(1 + months.sum() - months[-1] / 2)
    used = np.array(lines[first : first + len(body)])
    reading.assume(f"of this Stock Synthesis file, only {line_numbers(used)} are read")
    classes = [*(f"{low}-{high}" for low, high in itertools.pairwise(bins)), f"{bins[-1]}+"]
    table = _compositions(np.array(body, object), used, _LEADING, classes, reading)
    year, month = (column.whole.astype(float) for column in table.columns[:2])
    dates = [
        f"{y:.0f}-{int(m):02}-{1 + int(m % 1 * 28):02}" for y, m in zip(year, month, strict=True)
    ]
    table.columns.append(Column("date", np.array(dates, object)))
    table.keywords = {**table.keywords, "sample_column": "date"}
    return table.where(reading.where)


def from_table(table: Table, reading: Reading) -> Table:
    """Any other table stays as it is."""
    headings = [column.name for column in table.columns]
    leading, bins = headings[:6], [re.sub(r"(?i)^[fmlx]_?", "", name) for name in headings[6:]]
    if not (bins and _HEADING.fullmatch(" ".join(leading))) or reading.count_column:
        return table
    if not all(re.fullmatch(r"[\d.]+", each) for each in bins):
        return table
    cells = np.stack([column.whole for column in table.columns], axis=1)
    classes = bins[: len(bins) // 2] if bins == 2 * bins[: len(bins) // 2] else bins
    rows = cells[:, 0] != "-9999"  # This row only marks the end.
    return _compositions(cells[rows], table.lines[rows], leading, classes, reading)


def _compositions(
    cells: np.ndarray, lines: np.ndarray, leading: list[str], classes: list[str], reading: Reading
) -> Table:
    if cells.shape[1] > len(leading) + len(classes):
        # Sex 0 (unknown) and 1 use the first half of a row, 2 the second, and 3 both.
        sex, (females, males) = cells[:, 3].copy(), np.split(cells[:, 6:], 2, axis=1)
        asked = [
            tidy(v) for k, v in (reading.where or {}).items() if k.lower() == leading[3].lower()
        ]
        if asked in (["1"], ["2"]):
            sex[sex == "3"] = asked[0]
        counts = np.where((sex == "2")[:, None], males, females)
        if np.any(both := sex == "3"):
            added = bounds(females[both], ".")[0] + bounds(males[both], ".")[0]
            counts[both] = np.where(np.isnan(added), "not a number", added.round(12).astype(str))
            reading.assume(f"females and males are added (where={{{leading[3]!r}: 1}} or 2)")
        cells = np.column_stack([cells[:, :3], sex, cells[:, 4:6], counts])
    unused = np.any(bounds(cells[:, [0, 2]], ".")[0] < 0, axis=1)
    if unused.all():
        raise ValueError("Every row has a negative year or fleet, which marks it as not for use.")
    if unused.any():
        note = f"left out {line_numbers(lines[unused])}, whose year or fleet is negative"
        reading.assume(note, warn=unused.mean() > MUCH)
    columns = list(map(Column, leading + classes, cells[~unused].T))
    keywords = {"layout": "sizes_across", "count_column": classes, "sizes": "lower", "decimal": "."}
    return Table(columns, lines[~unused], keywords=keywords)
