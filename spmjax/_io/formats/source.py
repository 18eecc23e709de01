"""From a text file, a workbook or a data frame to a sheet of tidy text."""

from __future__ import annotations

import os
import re
from typing import IO, TYPE_CHECKING, TypeAlias

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.formats.cells import Sheet, sheet_of_columns, tidy
from spmjax._io.formats.delimited import decoded, split
from spmjax._io.formats.workbook import workbook_sheet
from spmjax._io.options import MAX_BYTES, Reading, check_bytes, check_cells

if TYPE_CHECKING:
    import pandas

Source: TypeAlias = "str | os.PathLike[str] | IO[str] | IO[bytes] | pandas.DataFrame"


def read_sheet(source: Source, reading: Reading) -> Sheet:
    if hasattr(source, "itertuples"):
        return _frame_sheet(source)
    content = _content(source)
    if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        return workbook_sheet(content, reading)
    return split(content if isinstance(content, str) else decoded(content, reading), reading)


def _content(source: Source) -> bytes | str:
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
    check_bytes(len(content))
    return content


def _frame_sheet(frame: pandas.DataFrame) -> Sheet:
    import pandas

    check_cells(frame.size)
    names = [" ".join(map(tidy, n)) if isinstance(n, tuple) else tidy(n) for n in frame.columns]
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
    cells = [
        [name] * headed + column.astype(object).where(column.notna(), "").tolist()
        for name, column in zip(names, columns, strict=True)
    ]
    return sheet_of_columns(cells, np.arange(len(frame) + headed) + 1)
