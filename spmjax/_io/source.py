"""From a text file, a workbook or a data frame to rows of tidy text."""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import numbers
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from spmjax._errors import unknown_name
from spmjax._extras import require
from spmjax._io import words
from spmjax._io.quantities import is_quantity, unmistakable
from spmjax._io.reading import MAX_BYTES, Reading, check_cells, listed
from spmjax._io.times import is_date

# UTF-32 comes first, since its little-endian mark begins like that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_LOOKALIKES = str.maketrans("−–—‐’", "----'", "\ufeff\u200b")


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_rows(source: Any, reading: Reading) -> list[Row]:
    """The rows that are not blank, with their line numbers."""
    if hasattr(source, "itertuples"):
        return _tidy_rows(_frame_cells(source))
    content = _content(source)
    if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        return _workbook_rows(content, reading)
    text = content if isinstance(content, str) else _decoded(content, reading)
    return _tidy_rows(_split(text, reading))


def tidy(value: Any) -> str:
    """Any cell as text, with one spelling for spaces, dashes and digits."""
    if not isinstance(value, str):
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            return unmistakable(float(value))
        if isinstance(value, datetime.timedelta):
            return f"{unmistakable(value.total_seconds() / 3600)} h"
        value = "" if value is None else str(value).removesuffix(" 00:00:00")
    if not value.isascii():
        # Normalising alone would turn 10³ into 103.
        value = unicodedata.normalize("NFKC", re.sub(r"(?<=\d)(?=[¹²³⁰-⁹])", "^", value))
        value = value.translate(_LOOKALIKES)
    return " ".join(value.split())


def is_value(cell: str) -> bool:
    return is_quantity(cell) or is_date(cell)


def _tidy_rows(table: Iterable[Sequence[Any]]) -> list[Row]:
    rows, width = [], 0
    for line, values in enumerate(table, 1):
        cells = [tidy(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
            width = max(width, len(cells))
        check_cells(max(line, len(rows) * width))
    return rows


def _content(source: Any) -> bytes | str:
    if hasattr(source, "read"):
        content = source.read(MAX_BYTES + 1)
    elif isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as file:
            content = file.read(MAX_BYTES + 1)
    else:
        raise TypeError(
            f"read_histograms takes a path, an open file or a data frame, not "
            f"{type(source).__name__}. Give arrays to Histograms(edges, counts)."
        )
    _check_bytes(len(content))
    return content


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"The file holds more than the limit of {MAX_BYTES // 10**6} MB. Count it with "
            "numpy.histogram and pass the result to Histograms."
        )


def _decoded(content: bytes, reading: Reading) -> str:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This workbook is an old .xls or has a password: save it as xlsx or CSV.")
    marked = (name for name, marks in _BYTE_ORDER_MARKS.items() if content.startswith(marks))
    encoding = reading.encoding or next(marked, None)
    for name, high_bytes in (("utf-16-le", content[1:200:2]), ("utf-16-be", content[:200:2])):
        if encoding is None and 2 * high_bytes.count(0) > len(high_bytes):
            encoding = name
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"The text is not {encoding}. Pass the right encoding=.") from error
        reading.assume("the text is in the Western code page; if names look wrong, pass encoding=")
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("This is not plain text: it holds NUL characters. Save it as xlsx or CSV.")
    return text


def _split(text: str, reading: Reading) -> Iterable[Sequence[str]]:
    check_cells(max(text.count(mark) for mark in "\n\r\t;,|"))
    lines = io.StringIO(text.strip("\ufeff\x1a"), newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        lines[0], reading.separator = "", declared[1]
    else:
        reading.separator = _separator(lines, reading)
    return _fields(lines, reading.separator)


def _fields(lines: list[str], separator: str) -> Iterable[Sequence[str]]:
    if separator == " ":
        # Quoted text stays whole, and a unit in brackets stays with the name before it.
        field = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^\d\s]\S*[)\]])?)')
        yield from ([quoted or bare for quoted, bare in field.findall(line)] for line in lines)
        return
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            if any(cell.count("\n") > 1 and cell.count(separator) > 1 for cell in cells):
                raise csv.Error
            yield cells
            # Blank rows stand for the line breaks inside quotes, to keep line numbers true.
            yield from [()] * (reader.line_num - line - 1)
            line = reader.line_num
    except csv.Error as error:
        raise ValueError(f"Line {line + 1} opens a quote that is not closed. Close it.") from error


def _separator(lines: list[str], reading: Reading) -> str:
    sample = [line for line in lines[-300:] if re.search(r"\d", line)]
    for mark in "\t;|":
        if 2 * sum(mark in line.strip("\n") for line in sample) > len(sample):
            return mark
    if _is_one_column_with_decimal_commas(lines, reading):
        reading.assume("the commas are decimal marks in a single column")
        return ";"

    def garbled(separator: str) -> int:
        rows = (row for line in sample[len(sample) // 3 :] for row in _fields([line], separator))
        cells = (tidy(cell) for row in rows for cell in row if re.search(r"\d", cell))
        return sum(not is_value(cell) for cell in cells)

    spaced = 2 * sum(" " in line.strip() for line in sample) > len(sample)
    if spaced and 2 * garbled(" ") < garbled(","):
        return " "
    commas = any("," in line for line in sample)
    return "\t" if not commas and any("\t" in line for line in lines) else ","


def _is_one_column_with_decimal_commas(lines: list[str], reading: Reading) -> bool:
    """Whether lines like 12,5 are single sizes, rather than a size and its count."""
    filled = [line.strip() for line in lines if line.strip()]
    pairs = [line for line in filled if "," in line]
    if not pairs or not all(re.fullmatch(r"\d+,\d+", line) for line in pairs):
        return False
    repeats = len({line.split(",")[0] for line in pairs}) < len(pairs)
    headed = "," not in filled[0] and words.size_rank(filled[0]) > 0
    wholes = [int(line.split(",")[0]) for line in pairs]
    return reading.decimal == "," or (headed and (repeats or wholes != sorted(wholes)))


def _workbook_rows(content: bytes, reading: Reading) -> list[Row]:
    openpyxl = require("openpyxl", "io")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_bytes(sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles, which are not read.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            names = [sheet.title for sheet in values.worksheets]
            if reading.sheet is not None and reading.sheet not in names:
                raise ValueError(unknown_name("sheet", reading.sheet, names))
            sheets = {
                name: _tidy_rows(_sheet_cells(values[name], formulas[name]))
                for name in (names if reading.sheet is None else [reading.sheet])
            }
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError("This is not a sound xlsx workbook. Save it as xlsx or CSV.") from error
    filled = {
        name: sum(is_quantity(cell) for row in rows for cell in row.cells)
        for name, rows in sheets.items()
    }
    fullest = max(filled, key=filled.__getitem__)
    tables = [name for name in sheets if filled[name] >= min(6, max(filled[fullest], 1))]
    if len(tables) > 1:
        raise ValueError(f"Sheets {listed(tables, 20)} all hold numbers. Pass sheet={tables[0]!r}.")
    if len(sheets) > 1:
        reading.assume(f"the table is on sheet {fullest!r}")
    return sheets[fullest]


def _sheet_cells(values: Any, formulas: Any) -> Iterable[Sequence[Any]]:
    # Some programs write wrong dimensions, which would cut the table short.
    values.reset_dimensions()
    formulas.reset_dimensions()
    for computed, typed in zip(values.values, formulas.values, strict=True):
        # A formula that was never computed must not pass for a blank.
        yield [b if a is None and _is_sum(b) else a for a, b in zip(computed, typed, strict=True)]


def _is_sum(formula: Any) -> bool:
    """Whether a formula must give a number; one that holds "" may really give a blank."""
    return isinstance(formula, str) and '""' not in formula


def _frame_cells(frame: Any) -> Iterable[Sequence[Any]]:
    pandas = require("pandas", "io")
    check_cells(frame.size)
    names = [" ".join(map(tidy, n)) if isinstance(n, tuple) else tidy(n) for n in frame.columns]
    names = [re.sub(r"^Unnamed: \d+$", "", name) for name in names]
    columns = [frame.iloc[:, k] for k in range(len(names))]
    index = frame.index
    # Filtering leaves row numbers in an index, but sizes or dates can be there as well.
    numbered = isinstance(index, pandas.RangeIndex) and (index.start, index.step) == (0, 1)
    numbered |= index.dtype.kind == "i" and any(map(words.size_rank, names))
    if any(index.names) or not numbered:
        names = [tidy(name) for name in index.names] + names
        columns = [index.get_level_values(k).to_series() for k in range(index.nlevels)] + columns
    if list(frame.columns) != list(range(frame.shape[1])) or len(names) > frame.shape[1]:
        yield names
    yield from zip(*(c.astype(object).where(c.notna(), None) for c in columns), strict=True)
