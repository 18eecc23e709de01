"""How every result shows in a notebook and converts for storage."""

from __future__ import annotations

import html
from typing import Any, NamedTuple

import numpy as np

from spmjax._extras import require

# A name, with the names of its dimensions and its values.
Variables = dict[str, tuple[tuple[str, ...], Any]]


class Contents(NamedTuple):
    """A result as labelled arrays, in xarray's terms. Attributes are strings and numbers."""

    variables: Variables
    coordinates: Variables
    attributes: dict[str, Any]
    # The dimensions that index the data frame; variables along any other are left out of it.
    rows: tuple[str, ...]


class Report:
    """A result gives `__repr__` and `_contents`, and gets the rest."""

    def _contents(self) -> Contents:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def to_xarray(self) -> Any:
        """Everything in the result as an `xarray.Dataset`, which can be stored as NetCDF."""
        return _dataset(self._contents())

    def to_pandas(self) -> Any:
        """The result's main table as a `pandas.DataFrame`, which can be stored as CSV."""
        require("pandas", "io")
        contents = self._contents()
        dataset = _dataset(contents)
        table = dataset.drop_dims([dim for dim in dataset.dims if dim not in contents.rows])
        if not contents.rows:
            return table.expand_dims("_row").to_dataframe().reset_index(drop=True)
        return table.to_dataframe(dim_order=[dim for dim in contents.rows if dim in table.dims])


def _dataset(contents: Contents) -> Any:
    variables, coordinates = (
        {name: (dims, np.array(values)) for name, (dims, values) in group.items()}
        for group in (contents.variables, contents.coordinates)
    )
    # NetCDF has no attribute that is true, false or missing.
    attributes = {
        name: int(value) if isinstance(value, bool | np.bool_) else value
        for name, value in contents.attributes.items()
        if value is not None
    }
    return require("xarray", "io").Dataset(variables, coordinates, attributes)
