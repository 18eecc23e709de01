"""Reads tables that have a row for each individual, by the names of their columns."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from spmjax._data.census import Census
from spmjax._data.cycles import Cycles
from spmjax._data.increments import Increments
from spmjax._errors import warn
from spmjax._io.cells import is_absent, tidy, unmerged
from spmjax._io.formats.source import Source, read_source
from spmjax._io.layouts.body import find_table
from spmjax._io.numbers import bounds, decimal_mark, quantity, rough
from spmjax._io.options import Reading, listed
from spmjax._io.table import Column, Table
from spmjax._io.times import is_date

D = TypeVar("D", Census, Cycles, Increments)

_READING = "where", "decimal", "sheet", "encoding", "missing"
_YES_NO = {"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0}
# The columns that may hold words, and what those stand for.
_FLAGS = {"lost": _YES_NO, "survived": _YES_NO | {"alive": 1, "dead": 0}}


def read_cycles(
    path: Source,
    birth: str = "birth",
    division: str = "division",
    duration: str | None = None,
    clusters: str | Sequence[str] | None = None,
    **options: Any,
) -> Cycles:
    """Reads `Cycles` from a text table, an xlsx workbook or a data frame.

    Args:
        path: A path, an open file or a pandas data frame.
        birth: The column of sizes at birth.
        division: That of sizes at division.
        duration: That of the cycles' lengths.
        clusters: The column that names each lineage, or a list to be read together.
        **options: The other arguments of `Cycles`, where `lost`, `born`, `ended` and `states` may
            name columns; and `where`, `decimal`, `sheet`, `encoding` and `missing`, as for
            `read_histograms`.

    Example:
        >>> import io, spmjax as spm
        >>> table = io.StringIO("Born;Divided\\n1,1;2,3\\n0,9;NA\\n1,2;2,1")
        >>> spm.read_cycles(table, "Born", "Divided").division.tolist()
        [2.3, nan, 2.1]
    """
    given = {"birth": birth, "division": division, "duration": duration, "clusters": clusters}
    return _read(Cycles, path, given | options)


def read_census(
    path: Source,
    first: str = "first",
    last: str = "last",
    survived: str | None = None,
    offspring: str | None = None,
    **options: Any,
) -> Census:
    """Reads a `Census` from a text table, an xlsx workbook or a data frame.

    Args:
        path: A path, an open file or a pandas data frame.
        first: The column of sizes at the first census.
        last: That of sizes a period later.
        survived: That of fates: 1 and 0, true and false, yes and no, or alive and dead.
        offspring: That of the numbers of young.
        **options: The other arguments of `Census`, where `clusters`, `times` and `states` may name
            columns; and those for reading, as for `read_cycles`.
    """
    given = {"first": first, "last": last, "survived": survived, "offspring": offspring}
    return _read(Census, path, given | options)


def read_increments(
    path: Source,
    first: str = "first",
    elapsed: str | float = "elapsed",
    last: str = "last",
    **options: Any,
) -> Increments:
    """Reads `Increments` from a text table, an xlsx workbook or a data frame.

    Args:
        path: A path, an open file or a pandas data frame.
        first: The column of sizes at release.
        elapsed: That of the times at large, or one time for all.
        last: That of sizes at recapture.
        **options: The other arguments of `Increments`, where `clusters` and `released` may name
            columns; and those for reading, as for `read_cycles`.
    """
    return _read(Increments, path, {"first": first, "elapsed": elapsed, "last": last} | options)


def _read(kind: type[D], source: Source, given: dict[str, Any]) -> D:
    """`given` has the arguments of `kind`, with the names of columns in the place of numbers."""
    reading = Reading(**{name: given.pop(name) for name in _READING if name in given})
    place = f"{os.path.basename(source)}: " if isinstance(source, str | os.PathLike) else ""
    try:
        given |= _columns(_table(source, reading).where(reading.where), given, reading)
    except ValueError as error:
        reading.ask(str(error))
    if reading.questions:
        raise ValueError(place + "\n".join(reading.questions))
    for note in reading.warnings:
        warn(f"{place}read_{kind.__name__.lower()} {note}.", UserWarning)
    return kind(**given)


def _table(source: Source, reading: Reading) -> Table:
    if not hasattr(source, "itertuples"):
        found = read_source(source, reading)
        return found if isinstance(found, Table) else find_table(found, reading)
    # A frame has no titles or notes to be told from its rows.
    frame: Any = source
    frame = frame.reset_index(allow_duplicates=True) if any(frame.index.names) else frame
    text = lambda column: np.array([*map(tidy, column.array)], object)
    columns = [Column(tidy(name), np.where(v.isna(), "", text(v))) for name, v in frame.items()]
    return Table(columns, np.arange(len(frame)) + 2)


def _columns(table: Table, given: Mapping[str, Any], reading: Reading) -> dict[str, Any]:
    codes = [*map(tidy, reading.missing)]
    names = {k: v for k, v in given.items() if isinstance(v, str)}
    names = {k: v for k, v in names.items() if k not in ("clusters", "population", "axis")}
    columns = {role: _column(table, name) for role, name in names.items()}
    states = {k: _column(table, v) for k, v in (given.get("states") or {}).items()}
    numeric = [each for each in (*columns.values(), *states.values()) if each.numeric]
    mark = decimal_mark([each.whole for each in numeric], reading)
    numbers = lambda column, words: _numbers(table, column, mark, codes, words)
    found: dict[str, Any] = {k: numbers(each, _FLAGS.get(k, {})) for k, each in columns.items()}
    for pair in ("first", "last"), ("birth", "division"):
        _require_one_unit([columns[role] for role in pair if role in columns])
    if states:
        labels = lambda column: ["" if is_absent(cell) else cell for cell in column.whole]
        found["states"] = {k: numbers(v, {}) if v.numeric else labels(v) for k, v in states.items()}
    if named := given.get("clusters"):
        parts = [_labels(table, each, reading) for each in table.named(named)]
        found["clusters"] = list(map(" ".join, zip(*parts, strict=True)))
    return found


def _column(table: Table, name: str) -> Column:
    first, *others = table.named(name)
    if others:
        raise ValueError(f"{1 + len(others)} columns are called {name!r}. Rename all but one.")
    return first


def _numbers(
    table: Table, column: Column, mark: str, codes: list[str], words: Mapping[str, int]
) -> np.ndarray:
    low, high = bounds(column.whole, mark)
    coded = np.isin(low, rough(codes))
    for row in np.flatnonzero((low != high) & ~coded):
        cell = column.whole[row]
        low[row] = words.get(cell.lower(), np.nan)
        if not (cell.lower() in words or cell in codes or is_absent(cell)):
            advice = "Correct it, or if it stands for a gap, pass it as missing="
            if is_date(cell):
                advice = "Give times as plain numbers in the model's unit"
            raise ValueError(
                f"Line {table.lines[row]} has {cell!r} in {column.name!r}, which needs a number. "
                f"{advice}."
            )
    _require_one_unit([column])
    return np.where(coded, np.nan, low)


def _require_one_unit(columns: Iterable[Column]) -> None:
    cells = {cell for each in columns for cell in each.whole if not cell[-1:].isdigit()}
    units = {parts.unit for parts in map(quantity, cells) if parts and parts.unit}
    if len(units) > 1:
        where = listed(each.name for each in columns)
        raise ValueError(f"{where}: the units {listed(sorted(units))} are mixed. Use one.")


def _labels(table: Table, column: Column, reading: Reading) -> list[str]:
    cells = unmerged(column.whole) if column.merged else column.whole.tolist()
    for row in np.flatnonzero([*map(is_absent, cells)])[:1]:
        raise ValueError(f"Line {table.lines[row]} has no {column.name!r}. Give it a label.")
    spellings: dict[str, str] = {}
    for cell in dict.fromkeys(cells):
        if (first := spellings.setdefault(cell.casefold().rstrip("."), cell)) != cell:
            note = f"took {first!r} and {cell!r} in {column.name!r} as different clusters"
            reading.assume(note, warn=True)
            break
    return cells
