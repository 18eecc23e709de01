"""The records of a table as numbers, with the cells that are missing or stray named."""

from __future__ import annotations

import contextlib
import re
from dataclasses import dataclass

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.formats.cells import excerpt, matching, tidy
from spmjax._io.layouts.records import Records, Sample
from spmjax._io.layouts.table import is_absent
from spmjax._io.numbers import decimal_mark, quantity, rough, to_float
from spmjax._io.options import Reading
from spmjax._io.times import is_date

# At most this many different values at each end of the sizes can be strays.
_MOST_STRAYS = 3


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


def entries_of(found: Records, title: str, reading: Reading) -> Entries:
    stamps = np.array([s.stamp for s in found.samples if not is_date(s.stamp)], object)
    bounds = found.sizes if found.uppers is None else np.concatenate([found.sizes, found.uppers])
    groups = [cells for cells in (bounds, found.counts, stamps) if cells is not None]
    decimal = decimal_mark([cells[excerpt(len(cells))] for cells in groups], reading)
    mark = reading.sizes or vocabulary.mark(found.size_heading) or _mark_in_title(title)
    counts = _counts(found, decimal, reading)
    low, high, unit = _sizes(found, mark, decimal, reading)
    coded = _is_coded(found.sizes, np.where(low == high, low, np.nan), reading)
    sized = ~np.isnan(low) & ~coded
    if not sized.any():
        raise ValueError("The column of sizes is empty.")
    for line in found.lines[~sized & ~coded & (counts > 0)][: int(found.counts is not None)]:
        raise ValueError(f"Line {line} has a count but no size. Fill it in, or delete the row.")
    if unsized := np.nansum(counts[~sized]):
        reading.assume(f"left out {unsized:g} individuals that have no size")
    points = sized & (low == high)
    _check_strays(low[points], found.sizes[points], found.lines[points], reading)
    if found.counts is not None:
        _check_unknown_counts(found, counts, np.where(sized, low, np.nan), reading)
    unit = unit or vocabulary.unit(found.size_heading) or _unit_in_title(title)
    arrays = (each[sized] for each in (found.owners, low, high, counts))
    individuals = found.counts is None
    return Entries(found.samples, found.stamp_heading, decimal, unit, mark, individuals, *arrays)


def _parsed(
    cells: np.ndarray, lines: np.ndarray, kind: str, decimal: str, reading: Reading
) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The lower and upper bound in each cell, NaN where it is absent, and their one unit."""
    if decimal == "." and "_" not in "".join(cells.tolist()):
        with contextlib.suppress(ValueError):
            values = cells.astype(float)
            if np.all(np.isfinite(values) & ((values >= 0) | (kind != "count"))):
                return values, values.copy(), None
    sign = "" if kind == "count" else "-?"
    simple = re.compile(rf"{sign}\d+({re.escape(decimal)}\d+)?([eE][+-]?\d\d?)?", re.ASCII)
    others = matching(cells, lambda cell: not simple.fullmatch(cell))
    lows, plain = np.empty(len(cells)), cells[~others].tolist()
    lows[~others] = list(map(float, plain if decimal == "." else map(_with_point, plain)))
    highs, codes = lows.copy(), set(map(tidy, reading.missing))
    bounds: dict[str, tuple[float, float]] = {}
    units: set[str] = set()
    for cell, line in zip(cells[others], lines[others], strict=True):
        if cell in bounds:
            continue
        low = high = np.nan
        if parts := quantity(cell):
            low, high = to_float(parts.low, decimal), to_float(parts.high, decimal)
            units |= {parts.unit} if parts.unit else set()
        elif kind == "bound" and re.fullmatch(r"(?i)[+-]?inf(inity)?", cell):
            low = high = float(cell)
        sound = {"count": 0 <= low == high < np.inf, "size": low < high or np.isfinite(low)}
        missing = is_absent(cell) or cell in codes or low in rough(codes)
        if not (missing or sound.get(kind, low == high)):
            raise ValueError(
                f"Line {line} has {cell!r} in place of a {kind}. Correct it, or pass "
                f"missing=[{cell!r}] if it stands for a missing value."
            )
        if len(units) > 1:
            raise ValueError(
                f"Line {line} has {cell!r}, unlike the unit of the {kind}s before it. Write them "
                "all in one unit."
            )
        bounds[cell] = (low, high)
    lows[others], highs[others] = np.reshape([bounds[cell] for cell in cells[others]], (-1, 2)).T
    return lows, highs, units.pop() if units else None


def _with_point(number: str) -> str:
    return number.replace(",", ".")


def _is_coded(cells: np.ndarray, values: np.ndarray, reading: Reading) -> np.ndarray:
    """Which cells hold one of the user's codes for a missing value."""
    codes = list(map(tidy, reading.missing))
    return np.isin(values, rough(codes)) | np.isin(cells, codes)


def _counts(found: Records, decimal: str, reading: Reading) -> np.ndarray:
    if found.counts is None:
        return np.ones(len(found.sizes))
    counts, _, unit = _parsed(found.counts, found.lines, "count", decimal, reading)
    counts[_is_coded(found.counts, counts, reading) & (counts != 0)] = np.nan
    if np.isnan(counts).all():
        raise ValueError("The column of counts is empty. Fill it in, or pass count_column=.")
    if unit:
        reading.assume(f"the values in {unit!r} are counts")
    return counts


def _sizes(
    found: Records, mark: str | None, decimal: str, reading: Reading
) -> tuple[np.ndarray, np.ndarray, str | None]:
    if found.uppers is None:
        # Among upper edges, an infinite one ends a class that starts at the largest of the others.
        last = np.zeros(len(found.sizes), bool)
        if mark == "upper" and found.counts is not None:
            last = matching(found.sizes, lambda cell: cell.lower() in ("inf", "infinity"))
        cells = np.where(last, "", found.sizes) if last.any() else found.sizes
        low, high, unit = _parsed(cells, found.lines, "size", decimal, reading)
        low[last], high[last] = np.fmax.reduce(high), np.inf
        return low, high, unit
    cells = np.concatenate([found.sizes, found.uppers])
    both, _, unit = _parsed(cells, np.tile(found.lines, 2), "bound", decimal, reading)
    low, high = np.split(both, 2)
    # The last class may be left open.
    high = np.where(np.isnan(high) & (low == np.fmax.reduce(low)), np.inf, high)
    for k in np.flatnonzero(~np.isnan(low) & ~(low < high))[:1]:
        raise ValueError(f"Line {found.lines[k]} needs an upper edge above its lower edge.")
    return low, high, unit


def _check_strays(
    sizes: np.ndarray, cells: np.ndarray, lines: np.ndarray, reading: Reading
) -> None:
    """Names sizes that lie farther from the others than those do from each other.

    It asks if they can hardly be sizes: negative, a row of nines, or out by a factor of ten.
    """
    distinct = np.unique(sizes)
    ends = min(_MOST_STRAYS, (len(distinct) - 1) // 3)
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
    found: Records, counts: np.ndarray, sizes: np.ndarray, reading: Reading
) -> None:
    """Asks about an NA amid a sample's counts, in a table that writes its zeros out."""
    assert found.counts is not None
    if reading.missing_as_zero:
        return
    writes_zeros, filled = np.any(counts == 0), (counts > 0) & ~np.isnan(sizes)
    least, most = np.full((2, len(found.samples)), [[np.inf], [-np.inf]])
    np.minimum.at(least, found.owners[filled], sizes[filled])
    np.maximum.at(most, found.owners[filled], sizes[filled])
    amid = (least[found.owners] <= sizes) & (sizes <= most[found.owners])
    for k in np.flatnonzero(np.isnan(counts) & amid):
        cell = found.counts[k]
        if cell not in vocabulary.BLANK and (writes_zeros or not is_absent(cell)):
            reading.ask(
                f"Line {found.lines[k]} has the count {cell!r}, which may be unknown rather than "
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
