"""From a file or a data frame to a sheet of text, or to a table if its format has named columns."""

from __future__ import annotations

import io
import os
import re
import zipfile
import zlib
from typing import IO, TYPE_CHECKING, TypeAlias

from spmjax._io import vocabulary
from spmjax._io.cells import Sheet, sheet_of, tidy
from spmjax._io.formats import coulter, datras, stock_synthesis
from spmjax._io.formats.delimited import decoded, split
from spmjax._io.formats.workbook import workbook_sheet
from spmjax._io.options import MAX_BYTES, Reading, check_bytes, check_cells, listed
from spmjax._io.table import Table

if TYPE_CHECKING:
    import pandas

Source: TypeAlias = "str | os.PathLike[str] | IO[str] | IO[bytes] | pandas.DataFrame"

_DOCUMENT = re.compile(r"(?i)(^|/)(\.|__MACOSX|readme|licen[cs]e|disclaimer)|(/|\.(pdf|xml|md))$")


def read_source(source: Source, reading: Reading) -> Sheet | Table:
    if hasattr(source, "itertuples"):
        return _read_frame(source, reading)
    content = _content(source)
    if isinstance(content, bytes):
        content = _unpacked(content, reading)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return workbook_sheet(content, reading)
        content = decoded(content, reading)
    text = content.strip("\ufeff\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return (
        coulter.read(text, reading)
        or stock_synthesis.read(text, reading)
        or datras.read(text, reading)
        or split(text, reading)
    )


def _content(source: Source) -> bytes | str:
    if hasattr(source, "read"):
        content = source.read(MAX_BYTES + 1)
    elif isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as file:
            content = file.read(MAX_BYTES + 1)
    else:
        raise TypeError(
            f"A reader takes a path, an open file or a data frame, not {type(source).__name__}. "
            "Give arrays to the data's own class, as in Histograms(edges, counts)."
        )
    check_bytes(len(content))
    return content


def _unpacked(content: bytes, reading: Reading) -> bytes:
    """The one table in a zip file. Anything else stays as it is, a workbook too."""
    if not (content.startswith(b"PK") and zipfile.is_zipfile(io.BytesIO(content))):
        return content
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()))
            members = archive.namelist()
            if {"[Content_Types].xml", "mimetype"} & set(members):
                return content
            tables = [name for name in members if not _DOCUMENT.search(name)]
            if reading.sheet in members:
                tables, reading.sheet = [reading.sheet], None
            if len(tables) != 1:
                raise ValueError(
                    f"This zip file holds {listed(tables or members, 20) or 'nothing'}. Pass "
                    "sheet= with the name of one table, or unpack it and pass a list of files."
                )
            reading.assume(f"the table is {tables[0]!r}, of the files {listed(members, 20)}")
            return archive.read(tables[0])
    except (zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise ValueError(f"This zip file cannot be unpacked: {error}") from error


def _read_frame(frame: pandas.DataFrame, reading: Reading) -> Sheet | Table:
    import pandas

    known = datras.holds_lengths(" ".join(map(str, frame.columns)))
    if known and (table := datras.read(frame.convert_dtypes().to_csv(index=False), reading)):
        return table
    check_cells(frame.size)
    names = [
        " ".join(map(tidy, n)) if isinstance(n, tuple) else tidy(n) for n in frame.columns.array
    ]
    names = [re.sub(r"^Unnamed: \d+$", "", name) for name in names]
    columns = [frame.iloc[:, k] for k in range(len(names))]
    index = frame.index
    # Filtering leaves row numbers in an index, but sizes or dates can be there as well.
    numbered = isinstance(index, pandas.RangeIndex) and (index.start, index.step) == (0, 1)
    numbered |= index.dtype.kind == "i" and any(map(vocabulary.size_rank, names))
    if any(index.names) or not numbered:
        names = [tidy(name) for name in index.names] + names
        columns = [index.get_level_values(k).to_series() for k in range(index.nlevels)] + columns
    headed = list(frame.columns) != list(range(frame.shape[1])) or len(names) > frame.shape[1]
    # As text, a float32 keeps its own digits, whichever library holds it.
    single = lambda column: str(column.dtype).lower().startswith(("float32", "float16", "float["))
    columns = [c.astype("float32").astype(str).astype(float) if single(c) else c for c in columns]
    cells = [column.astype(object).where(column.notna(), "").tolist() for column in columns]
    return sheet_of(enumerate([names] * headed + list(zip(*cells, strict=True)), 1))
