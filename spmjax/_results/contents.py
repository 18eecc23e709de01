"""A result as labelled arrays, in xarray's terms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from spmjax._extras import require

Dims = tuple[str, ...]


def member_dims(count: int) -> Dims:
    """Names for the leading axes that an ensemble or `vmap` has added."""
    return ("member",) if count == 1 else tuple(f"member_{k}" for k in range(count))


class Contents:
    """Hands out each name once, since users' names may clash with each other or with ours.

    Whatever is added first keeps its name, so add what the user named last.

    Args:
        rows: The dimensions that index the data frame. It leaves out variables along others.
        **attributes: Strings and numbers; None is left out.
    """

    def __init__(self, rows: Dims, **attributes: Any) -> None:
        self.rows, self._taken = rows, set(rows)
        self._coordinates: dict[str, tuple[Dims, Any]] = {}
        self._variables: dict[str, tuple[Dims, Any]] = {}
        self._named: dict[str, tuple[Dims, Any]] = {}
        # NetCDF has no attribute that is true, false or missing.
        self._attributes = {
            name: int(value) if isinstance(value, bool | np.bool_) else value
            for name, value in attributes.items()
            if value is not None
        }

    def claim(self, name: str, kind: str) -> str:
        """`name`, with `kind` before it if it is taken."""
        # NetCDF reads a slash as a group.
        name, kind = name.replace("/", "_"), kind.replace("/", "_")
        while name in self._taken:
            name = f"{kind}_{name}"
        self._taken.add(name)
        return name

    def coordinates(self, dims: Dims, /, **arrays: Any) -> Contents:
        """Adds coordinates under names that are ours, or have been claimed."""
        self._taken.update(dims, arrays)
        self._coordinates |= {name: (dims, values) for name, values in arrays.items()}
        return self

    def variables(self, dims: Dims, /, **arrays: Any) -> Contents:
        """Adds variables under names that are ours."""
        self._taken.update(dims, arrays)
        self._variables |= {name: (dims, values) for name, values in arrays.items()}
        return self

    def named(self, dims: Dims, kind: str, arrays: Mapping[str, Any]) -> Contents:
        """Adds variables that the user named. They may have further axes after `dims`."""
        for name, values in arrays.items():
            name, further = self.claim(name, kind), range(np.ndim(values) - len(dims))
            self._named[name] = (
                (*dims, *(self.claim(f"{name}_{k}", "index") for k in further)),
                values,
            )
        return self

    def state(self, dims: Dims, env: Any, integrals: Any, totals: Any) -> Contents:
        """Adds the environment, the integrals and the populations' totals."""
        self.named(dims, "env", env).named(dims, "integral", integrals)
        return self.named(dims, "population", {f"total_{k}": v for k, v in totals.items()})

    def dataset(self) -> Any:
        variables, coordinates = (
            {name: (dims, np.array(values)) for name, (dims, values) in group.items()}
            for group in (self._named | self._variables, self._coordinates)
        )
        return require("xarray", "io").Dataset(variables, coordinates, self._attributes)

    def frame(self) -> Any:
        dataset = self.dataset()
        table = dataset.drop_dims([dim for dim in dataset.dims if dim not in self.rows])
        if not self.rows:
            return table.expand_dims("_row").to_dataframe().reset_index(drop=True)
        return table.to_dataframe(dim_order=[dim for dim in self.rows if dim in table.dims])
