"""From the bytes of a text table to its fields."""

from __future__ import annotations

import codecs
import io
import re

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.formats.cells import (
    Sheet,
    is_tidy,
    is_value,
    sheet_of,
    sheet_of_columns,
    sheet_of_rows,
    tidy,
)
from spmjax._io.options import Reading, check_cells

# UTF-32 comes first, since its little-endian mark begins like that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}

# The separator of a long text is judged from this many characters at each end.
_END = 50_000


def decoded(content: bytes, reading: Reading) -> str:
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


def split(text: str, reading: Reading) -> Sheet:
    check_cells(max(text.count(mark) for mark in "\n\r\t;,|"))
    text = text.strip("\ufeff\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if declared := re.match(r'"?sep=(.)"?[^\S\n]*(?=\n|$)', text):
        text, reading.separator = text[declared.end() :], declared[1]
    else:
        ends = text if len(text) < 2 * _END else text[:_END].rpartition("\n")[0] + _last_lines(text)
        reading.separator = _separator(ends.split("\n"), reading)
    if reading.separator == " ":
        return sheet_of_rows(_rough_fields(line, " ") for line in text.split("\n"))
    return _simple_fields(text, reading.separator) or _fields(text, reading.separator)


def _last_lines(text: str) -> str:
    return text[text.rfind("\n", 0, -_END) :]


def _simple_fields(text: str, separator: str) -> Sheet | None:
    """The cells of text that needs only to be cut up, which takes a fraction of the time."""
    cut = text.replace(separator, "\0").replace("\n", "\0").replace('"', "") + "\0"
    if not (separator.isascii() and text.isascii() and is_tidy(cut)):
        return None
    codes = np.frombuffer(text.encode() + b"\n", np.uint8)
    cuts = np.flatnonzero((codes == ord(separator)) | (codes == ord("\n")))
    if '"' in text:
        # Quotes may stand in pairs within a cell, but not hold a separator or another quote.
        quotes = np.diff(np.searchsorted(np.flatnonzero(codes == ord('"')), cuts), prepend=0)
        if np.any((quotes != 0) & (quotes != 2)):
            return None
    widths = np.diff(np.flatnonzero(codes[cuts] == ord("\n")), prepend=-1)
    check_cells(int(widths.max() - 1) * (len(widths) - 1))
    cells = np.full((len(widths), widths.max()), "", object)
    cells[np.arange(widths.max()) < widths[:, None]] = np.array(cut.split("\0")[:-1], object)
    return sheet_of(cells, np.arange(len(widths)) + 1)


def _rough_fields(line: str, separator: str) -> list[str]:
    """Quoted text stays whole, and between spaces a unit in brackets stays with its name."""
    if separator == " " and not ('"' in line or "(" in line or "[" in line):
        return line.split()
    bare = r"\S+(?: [(\[][^\d\s]\S*[)\]])?" if separator == " " else f"[^{separator}]+"
    return [quoted or plain for quoted, plain in re.findall(f' *"([^"]*)"|({bare})', line)]


def _fields(text: str, separator: str) -> Sheet:
    """The cells of each line as they are written. A row may be of any length."""
    import pandas

    lines = text.split("\n")
    # pandas takes the width from the first row, so a blank one that is wide enough goes first.
    # A row with a line break inside quotes has its separators on several lines.
    broken = sorted(line.count(separator) for line in lines if '"' in line and line.count('"') % 2)
    width = 1 + max((line.count(separator) for line in lines), default=0) + sum(broken[-4:])
    text = text.rstrip()
    check_cells((width - 1) * text.count("\n"))
    try:
        table = pandas.read_csv(
            io.StringIO(f"{separator * width}\n{text}"),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pandas.errors.ParserError as error:
        start = re.search(r"starting at row (\d+)", str(error))
        raise _unclosed(f"Line {start[1]}" if start else "A line") from error
    columns = [table[k].tolist()[1:] for k in table]
    numbers = np.arange(1, len(table))
    # A line break inside quotes moves all later rows down a line.
    for row, cells in enumerate(zip(*columns, strict=True) if broken else ()):
        if breaks := "".join(cells).count("\n"):
            if any(cell.count("\n") > 1 and cell.count(separator) > 1 for cell in cells):
                raise _unclosed(f"Line {numbers[row]}")
            numbers[row + 1 :] += breaks
    return sheet_of_columns(columns, numbers)


def _unclosed(place: str) -> ValueError:
    return ValueError(f"{place} opens a quote that is not closed. Close it.")


def _separator(lines: list[str], reading: Reading) -> str:
    sample = [line for line in lines[-300:] if re.search(r"\d", line)]
    for mark in "\t;|":
        if 2 * sum(mark in line for line in sample) > len(sample):
            return mark
    if _is_one_column_with_decimal_commas(lines, reading):
        reading.assume("the commas are decimal marks in a single column")
        return ";"

    def garbled(separator: str) -> int:
        rows = (_rough_fields(line, separator) for line in sample[len(sample) // 3 :])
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
    headed = "," not in filled[0] and vocabulary.size_rank(filled[0]) > 0
    wholes = [int(line.split(",")[0]) for line in pairs]
    return reading.decimal == "," or (headed and (repeats or wholes != sorted(wholes)))
