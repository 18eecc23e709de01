"""The records of a table as numbers, with the cells that are missing or stray named."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.cells import excerpt, is_absent, tidy
from spmjax._io.layouts import roles
from spmjax._io.layouts.samples import Sample, samples_of
from spmjax._io.numbers import bounds, decimal_mark, quantity, rough
from spmjax._io.options import MUCH, Reading
from spmjax._io.table import Table
from spmjax._io.times import is_date


@dataclass
class Entries:
    """What a file has counted. The arrays have an element for each size in each sample.

    A size that is one number has `low` equal to `high`, and `mark` says which point of its class
    it is, if that is known. A blank count is NaN.
    """

    samples: list[Sample]
    stamp_heading: str
    decimal: str
    unit: str | None
    mark: str | None
    individuals: bool
    owners: np.ndarray
    low: np.ndarray
    high: np.ndarray
    counts: np.ndarray
    # False for several files, whose order says nothing about their times.
    in_file_order: bool = True


def entries_of(table: Table, found: roles.Roles, reading: Reading) -> Entries:
    """Until the end, the arrays have a row for each of the table's."""
    stacked = lambda columns: np.stack([column.whole for column in columns], axis=1)
    labels = np.array([[roles.size_label(column.name) for column in found.counts]], object)
    sizes = stacked(found.sizes) if found.sizes else labels
    written = stacked(found.counts) if found.counts else np.full((1, 1), "1", object)
    stamps = [cell for column in found.samples for cell in column.cells] + found.sample_headings
    some = [cells.ravel()[excerpt(cells.size)] for cells in (sizes, written)]
    decimal = decimal_mark([*some, [stamp for stamp in stamps if not is_date(stamp)]], reading)
    mark = reading.sizes or vocabulary.mark(found.size_heading) or _mark_in_title(table.title)
    lines = table.lines[:, None]
    counts, _, count_unit = _parsed(written, lines, "count", decimal, reading)
    if np.isnan(counts).all():
        raise ValueError("The column of counts is empty. Fill it in, or pass count_column=.")
    if count_unit:
        reading.assume(f"the values in {count_unit!r} are counts")
    pair = len(found.sizes) == 2 and not found.lists
    # Among upper edges, an infinite one ends a class that starts at the largest of the others.
    kind = "bound" if pair else "class limit" if mark == "upper" and found.counts else "size"
    low, high, unit = _parsed(sizes, lines, kind, decimal, reading)
    if pair:
        (low, high), sizes = np.split(low, 2, axis=1), sizes[:, :1]
        high[np.isnan(high) & (low == np.fmax.reduce(low))] = np.inf  # The last may be left open.
        for line in lines[~np.isnan(low) & ~(low < high)][:1]:
            raise ValueError(f"Line {line} needs an upper edge above its lower edge.")
    low[low == np.inf] = high[np.isfinite(high)].max(initial=0)
    if np.isnan(low).all():
        raise ValueError("The column of sizes is empty.")
    rows = np.broadcast_to(~np.isnan(low).all(axis=1), table.lines.shape)
    samples, owners = samples_of(table, found, rows, reading)
    arrays = np.broadcast_arrays(owners, low, high, counts, sizes, written, lines)
    # A list of individuals that is shorter than the others ends in blanks.
    present = (arrays[4] != "") | (not found.lists)
    owners, low, high, counts, sizes, written, lines = (each[present] for each in arrays)
    sized = ~np.isnan(low)
    # What the user has declared missing is no surprise.
    lost = ~sized & (counts > 0) & np.isin(sizes, [c for c in set(sizes[~sized]) if is_absent(c)])
    lost &= ~np.isin(sizes, list(map(tidy, reading.missing)))
    if found.counts and lost.any():
        raise ValueError(
            f"Line {lines[lost][0]} has a count but no size. Fill it in, or pass "
            f"missing=[{sizes[lost][0]!r}] to leave out such rows."
        )
    if unsized := np.nansum(counts[~sized]):
        note = f"left out {unsized:g} individuals that have no size, of {np.nansum(counts):g}"
        reading.assume(note, warn=lost.mean() > MUCH)
    points = sized & (low == high)
    _check_strays(low[points], sizes[points], lines[points], reading)
    if not reading.missing_as_zero:
        _check_unknown_counts(owners, low, counts, written, lines, reading)
    unit = unit or vocabulary.unit(found.size_heading) or _unit_in_title(table.title)
    kept = owners[sized], low[sized], high[sized], counts[sized]
    return Entries(samples, found.stamp_heading, decimal, unit, mark, not found.counts, *kept)


def _parsed(
    cells: np.ndarray, lines: np.ndarray, kind: str, decimal: str, reading: Reading
) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The lower and upper bound in each cell, NaN where it is missing, and their one unit."""
    low, high = bounds(cells, decimal)
    codes = list(map(tidy, reading.missing))
    coded = np.isin(cells, codes) | ((low == high) & np.isin(low, rough(codes)))
    coded &= (low != 0) | (kind != "count")
    low[coded] = high[coded] = np.nan
    sound = {
        "count": (low >= 0) & (low == high) & (low < np.inf),
        "size": np.isfinite(low) | (low < high),
        "class limit": high > -np.inf,
        "bound": low == high,
    }[kind]
    line_of = lambda cell: lines[np.argmax((cells == cell).any(axis=1)), 0]
    for cell in dict.fromkeys(cells[~sound & ~coded]):
        if not is_absent(cell):
            raise ValueError(
                f"Line {line_of(cell)} has {cell!r} in place of a {kind}. Correct it, or pass "
                f"missing=[{cell!r}] if it stands for a missing value."
            )
    worded = (cell for cell in dict.fromkeys(cells[sound]) if " " in cell or not cell[-1].isdigit())
    units = {parts.unit: cell for cell in worded if (parts := quantity(cell)) and parts.unit}
    for cell in list(units.values())[1:]:
        raise ValueError(
            f"Line {line_of(cell)} has {cell!r}, unlike the unit of other {kind}s. Write them all "
            "in one unit."
        )
    return low, high, next(iter(units), None)


def _check_strays(
    sizes: np.ndarray, cells: np.ndarray, lines: np.ndarray, reading: Reading
) -> None:
    """Names sizes that lie farther from the others than those do from each other.

    It asks if they can hardly be sizes: negative, a row of nines, or out by a factor of ten.
    """
    distinct = np.unique(sizes)
    ends = min(3, (len(distinct) - 1) // 3)  # More outliers at one end are a group of their own.
    if ends < 1:
        return
    # Among few values, wide gaps are common.
    reach = (distinct[-1 - ends] - distinct[ends]) * max(1, 20 / len(distinct))
    # No size is negative, unless the sizes are logarithms and so pass through zero.
    leaps_zero = (distinct[:-1] == np.round(distinct[:-1])) & (distinct[:-1] * distinct[1:] < 0)
    # A lone 0 often stands for a size that was not measured.
    from_zero = (distinct[:-1] == 0) & (distinct[1:] > reach / 4)
    gaps = np.flatnonzero((np.diff(distinct) > reach) | leaps_zero | from_zero)
    first = max(gaps[gaps < ends] + 1, default=0)
    last = min(gaps[gaps >= len(distinct) - 1 - ends], default=len(distinct) - 1)
    least, most = distinct[first], distinct[last]
    strays = [*distinct[:first], *distinct[last + 1 :]]
    if not strays:
        return
    places = [int(np.argmax(sizes == value)) for value in strays]
    story = ", ".join(f"{cells[k]} (line {lines[k]})" for k in places)
    story = f"far from the other sizes, which run from {least:g} to {most:g}: {story}"
    spread = most / least if least > 0 else 10
    unlikely = [
        float(value)
        for value in strays
        if value < 0 <= least
        or value > max(10, spread) * most > 0
        or re.fullmatch(r"-?99+(\.9+)?", f"{value:.15g}")
    ]
    if unlikely and reading.edges is None:
        codes = ", ".join(f"{value:.15g}" for value in unlikely)
        reading.ask(
            f"Some values are {story}. Correct them, or pass missing=[{codes}] to leave them out "
            "or edges= to keep them."
        )
    else:
        reading.assume(f"kept values that are {story} (missing=)")


def _check_unknown_counts(
    owners: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
    cells: np.ndarray,
    lines: np.ndarray,
    reading: Reading,
) -> None:
    """Asks about an NA amid a sample's counts, in a table that writes its zeros out."""
    writes_zeros, filled = np.any(counts == 0), counts > 0
    least, most = np.full((2, owners.max() + 1), [[np.inf], [-np.inf]])
    np.fmin.at(least, owners[filled], sizes[filled])
    np.fmax.at(most, owners[filled], sizes[filled])
    for k in np.flatnonzero(np.isnan(counts) & (least[owners] <= sizes) & (sizes <= most[owners])):
        if cells[k] not in vocabulary.BLANK and (writes_zeros or not is_absent(cells[k])):
            reading.ask(
                f"Line {lines[k]} has the count {cells[k]!r}, which may be unknown rather than "
                "zero. Fill it in, or pass missing_as_zero=True."
            )
            return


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
