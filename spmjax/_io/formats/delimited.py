"""From the bytes of a text table to its fields."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterable, Sequence

from spmjax._extras import require
from spmjax._io import vocabulary
from spmjax._io.formats.cells import is_value, tidy
from spmjax._io.options import Reading, check_cells

# UTF-32 comes first, since its little-endian mark begins like that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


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


def split(text: str, reading: Reading) -> Iterable[Sequence[str]]:
    check_cells(max(text.count(mark) for mark in "\n\r\t;,|"))
    lines = io.StringIO(text.strip("\ufeff\x1a"), newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        lines[0], reading.separator = "\n", declared[1]
    else:
        reading.separator = _separator(lines, reading)
    if reading.separator == " ":
        return (_rough_fields(line, " ") for line in lines)
    return _fields(lines, reading.separator)


def _rough_fields(line: str, separator: str) -> list[str]:
    """Quoted text stays whole, and between spaces a unit in brackets stays with its name."""
    bare = r"\S+(?: [(\[][^\d\s]\S*[)\]])?" if separator == " " else f"[^{separator}]+"
    return [quoted or plain for quoted, plain in re.findall(f' *"([^"]*)"|({bare})', line)]


def _fields(lines: list[str], separator: str) -> Iterable[Sequence[str]]:
    """The cells of each line as they are written. A row may be of any length."""
    pandas = require("pandas")

    # pandas takes the width from the first row, so a blank one that is wide enough goes first.
    # A row with a line break inside quotes has its separators on several lines.
    broken = sorted(line.count(separator) for line in lines if line.count('"') % 2)
    width = 1 + max((line.count(separator) for line in lines), default=0) + sum(broken[-4:])
    text = "".join(lines).rstrip()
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
        row = re.search(r"starting at row (\d+)", str(error))
        raise _unclosed(f"Line {row[1]}" if row else "A line") from error
    line = 1
    for cells in table.to_numpy()[1:]:
        breaks = "".join(cells).count("\n")
        if breaks and any(cell.count("\n") > 1 and cell.count(separator) > 1 for cell in cells):
            raise _unclosed(f"Line {line}")
        # Blank rows stand for the line breaks inside quotes, to keep line numbers true.
        yield from [cells, *[()] * breaks]
        line += 1 + breaks


def _unclosed(place: str) -> ValueError:
    return ValueError(f"{place} opens a quote that is not closed. Close it.")


def _separator(lines: list[str], reading: Reading) -> str:
    sample = [line for line in lines[-300:] if re.search(r"\d", line)]
    for mark in "\t;|":
        if 2 * sum(mark in line.strip("\n") for line in sample) > len(sample):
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
