"""From the bytes of a text table to its fields."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator

from spmjax._io import vocabulary
from spmjax._io.cells import Sheet, is_value, sheet_of, tidy
from spmjax._io.options import Reading, check_cells

# The library's candidates, and which to prefer where several fit. A table has too few words to
# judge by: left to itself, the library takes a short Western file for Chinese.
_ENCODINGS = {"utf_8": 0, "cp1252": 1, "latin_1": 2}
_ENCODINGS |= dict.fromkeys(["utf_16", "utf_16_le", "utf_16_be", "utf_32"], 3)


def decoded(content: bytes, reading: Reading) -> str:
    from charset_normalizer import from_bytes

    if reading.encoding:
        try:
            return content.decode(reading.encoding)
        except (UnicodeError, LookupError):
            raise ValueError(f"The text is not {reading.encoding}. Change encoding=.") from None
    # This threshold keeps it from ruling out a candidate for not reading like prose.
    matches = from_bytes(content, cp_isolation=[*_ENCODINGS], threshold=100)
    texts = [
        each for match in matches for each in (match, *match.submatch) if "\0" not in str(each)
    ]
    if not texts:
        raise ValueError("This is not plain text: it holds NUL characters. Save it as xlsx or CSV.")
    text = min(texts, key=lambda match: _ENCODINGS.get(match.encoding, 0))
    if text.encoding in ("cp1252", "latin_1"):
        reading.assume("the text is in the Western code page; if names look wrong, pass encoding=")
    return str(text)


def split(text: str, reading: Reading) -> Sheet:
    check_cells(max(text.count(mark) for mark in "\n\t;,|"))
    if declared := re.match(r'"?sep=(.)"?[^\S\n]*(?=\n|$)', text):
        text, reading.separator = text[declared.end() :], declared[1]
    else:
        lines = text.rstrip().split("\n")
        reading.separator = _separator(lines[:300] + lines[300:][-3000:], reading)
    if reading.separator == " ":
        return sheet_of(enumerate((_rough_fields(line, " ") for line in text.split("\n")), 1))
    return sheet_of(_fields(text, reading.separator))


def _rough_fields(line: str, separator: str) -> list[str]:
    """Quoted text stays whole, and between spaces a unit in brackets stays with its name."""
    if separator == " " and not ('"' in line or "(" in line or "[" in line):
        return line.split()
    bare = r"\S+(?: [(\[][^\d\s]\S*[)\]])?" if separator == " " else f"[^{separator}]+"
    return [quoted or plain for quoted, plain in re.findall(f' *"([^"]*)"|({bare})', line)]


def _fields(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row, and the line on which it starts."""
    # After the added lines, a quote that is open at the end looks like any that swallows rows.
    file = io.StringIO(f"{text}\n{separator * 2}\n")
    reader, line = csv.reader(file, delimiter=separator, skipinitialspace=True), 1
    swallows = lambda cell: cell.count("\n") > 1 and cell.count(separator) > 1
    try:
        for row in reader:
            if reader.line_num > line and any(map(swallows, row)):
                raise csv.Error
            yield line, row
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"Line {line} opens a quote that is not closed. Close it.") from None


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
