"""The rows of the one sheet of an xlsx workbook that holds a table."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from spmjax._errors import unknown_name
from spmjax._extras import require
from spmjax._io.cells import Sheet, excerpt, sheet_of
from spmjax._io.numbers import is_quantity
from spmjax._io.options import Reading, listed

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet


def workbook_sheet(content: bytes, reading: Reading) -> Sheet:
    openpyxl = require("openpyxl", "io")
    try:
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
                name: sheet_of(enumerate(_sheet_cells(values[name], formulas[name]), 1))
                for name in (names if reading.sheet is None else [reading.sheet])
            }
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(
            "This is not a sound xlsx workbook. If it is an old .xls or an .ods, or has a "
            "password, save it as xlsx or CSV."
        ) from error
    filled = {
        name: sum(map(is_quantity, sheet.cells[excerpt(len(sheet.lines))].flat))
        for name, sheet in sheets.items()
    }
    fullest = max(filled, key=filled.__getitem__)
    tables = [name for name in sheets if filled[name] >= min(6, max(filled[fullest], 1))]
    if len(tables) > 1:
        raise ValueError(f"Sheets {listed(tables, 20)} all hold numbers. Pass sheet={tables[0]!r}.")
    if len(sheets) > 1:
        reading.assume(f"the table is on sheet {fullest!r}")
    return sheets[fullest]


def _sheet_cells(values: Worksheet, formulas: Worksheet) -> Iterable[Sequence[object]]:
    # Some programs write wrong dimensions, which would cut the table short.
    values.reset_dimensions()
    formulas.reset_dimensions()
    for computed, typed in zip(values.values, formulas.values, strict=True):
        # A formula that was never computed must not pass for a blank.
        yield [b if a is None and _is_sum(b) else a for a, b in zip(computed, typed, strict=True)]


def _is_sum(formula: object) -> bool:
    """Whether a formula must give a number; one that holds "" may really give a blank."""
    return isinstance(formula, str) and '""' not in formula
