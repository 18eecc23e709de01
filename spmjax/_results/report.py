"""How every result shows in a notebook and converts for storage."""

from __future__ import annotations

import html
import os
from pathlib import Path
from typing import IO, TYPE_CHECKING

from spmjax._extras import require
from spmjax._results.contents import Contents

if TYPE_CHECKING:
    import pandas
    import xarray

# A spreadsheet computes a cell that starts with one of these.
_FORMULA_STARTS = tuple("=+-@\t\r")
_OTHER_FORMATS = {
    ".spm": "spmjax.save(path, result)",
    ".nc": "to_xarray().to_netcdf(path)",
    ".parquet": "to_pandas().to_parquet(path)",
    ".feather": "to_pandas().to_feather(path)",
    ".json": "to_pandas().to_json(path)",
    ".ods": "to_pandas().to_excel(path)",
    ".xls": "a name that ends in .xlsx",
}


class Report:
    """A result gives `__repr__` and `_contents`, and gets the rest."""

    def _contents(self) -> Contents:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def to_xarray(self) -> xarray.Dataset:
        """Everything in the result as an `xarray.Dataset`. It needs the "io" extra."""
        return self._contents().dataset()

    def to_pandas(self) -> pandas.DataFrame:
        """The result's main table as a `pandas.DataFrame`.

        What has other dimensions, such as a density, is named in the frame's `attrs["left_out"]`.
        `to_xarray` has everything.
        """
        return self._contents().frame()

    def to_csv(self, path: str | os.PathLike[str] | IO[str]) -> None:
        """Writes the main table for a spreadsheet.

        A name or label that would be taken for a formula, such as "=A" or "+Fe", gets an
        apostrophe before it, and so stays text. A path that ends in .xlsx gets a workbook, which
        needs the "io" extra, and one that ends in .tsv gets tabs.
        """
        suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else ""
        if suffix in _OTHER_FORMATS:
            raise ValueError(f"to_csv cannot write a {suffix} file. Use {_OTHER_FORMATS[suffix]}.")
        table = self.to_pandas()
        table = table.reset_index(drop=not any(table.index.names))
        for name in table.select_dtypes(exclude=["number", "bool"]):
            table[name] = table[name].map(_as_text)
        table = table.rename(columns=_as_text)
        if suffix == ".xlsx":
            require("openpyxl", "io")
            table.to_excel(path, index=False, engine="openpyxl")
        else:
            separator = "\t" if suffix == ".tsv" else ","
            table.to_csv(path, sep=separator, index=False, encoding="utf-8-sig")


def _as_text(cell: object) -> object:
    computed = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if computed else cell
