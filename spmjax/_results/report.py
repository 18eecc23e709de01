"""How every result shows in a notebook and converts for storage."""

from __future__ import annotations

import html
from typing import Any

from spmjax._extras import require
from spmjax._results.contents import Contents


class Report:
    """A result gives `__repr__` and `_contents`, and gets the rest."""

    def _contents(self) -> Contents:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def to_xarray(self) -> Any:
        """Everything in the result as an `xarray.Dataset`, which can be stored as NetCDF."""
        return self._contents().dataset()

    def to_pandas(self) -> Any:
        """The result's main table as a `pandas.DataFrame`, which can be stored as CSV."""
        require("pandas")
        return self._contents().frame()
