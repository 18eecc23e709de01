"""A result as labelled arrays, in xarray's terms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from spmjax._extras import require
from spmjax._language.axes import Classes
from spmjax._results.archive import Fields
from spmjax._results.entries import ClassAxes, entry_labels, entry_name

if TYPE_CHECKING:
    import pandas
    import xarray

Dims = tuple[str, ...]
Arrays = Mapping[str, ArrayLike]


def member_dims(count: int) -> Dims:
    """Names for the leading axes that an ensemble or `vmap` has added."""
    return ("member",) if count == 1 else tuple(f"member_{k}" for k in range(count))


class Contents:
    """Hands out each name once, since users' names may clash with each other or with ours.

    Whatever is added first keeps its name, so add what the user named last.

    Args:
        rows: The dimensions that index the data frame. It leaves out variables along
            others, such as densities, and names them in its `attrs["left_out"]`.
        **attributes: Strings and numbers; None is left out.
    """

    def __init__(self, rows: Dims, **attributes: object) -> None:
        self.rows, self._taken = rows, set(rows)
        self._coordinates: dict[str, tuple[Dims, ArrayLike]] = {}
        self._variables: dict[str, tuple[Dims, ArrayLike]] = {}
        self._named: dict[str, tuple[Dims, ArrayLike]] = {}
        self._further: dict[str, int] = {}
        self._class_dims: dict[tuple[str, Classes], str] = {}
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

    def coordinates(self, dims: Dims, /, **arrays: ArrayLike) -> Contents:
        """Adds coordinates under names that are ours, or have been claimed."""
        self._taken.update(dims, arrays)
        self._coordinates |= {name: (dims, values) for name, values in arrays.items()}
        return self

    def variables(self, dims: Dims, /, **arrays: ArrayLike) -> Contents:
        """Adds variables under names that are ours."""
        self._taken.update(dims, arrays)
        self._variables |= {name: (dims, values) for name, values in arrays.items()}
        return self

    def class_dim(self, axis: str, classes: Classes) -> str:
        """The dimension of an axis of classes, which all that is by those classes shares."""
        if (axis, classes) not in self._class_dims:
            dim = self._class_dims[axis, classes] = self.claim(axis, "class")
            self.coordinates((dim,), **{dim: np.array(classes.names)})
        return self._class_dims[axis, classes]

    def named(
        self, dims: Dims, kind: str, arrays: Arrays, classes: Mapping[str, ClassAxes] | None = None
    ) -> Contents:
        """Adds variables that the user named. Any further axes after `dims` may be `classes`."""
        names = [self.claim(name, kind) for name in arrays]
        for name, (given, values) in zip(names, arrays.items(), strict=True):
            further = [self.class_dim(*each) for each in (classes or {}).get(given, {}).items()]
            unnamed = range(np.ndim(values) - len(dims) - len(further))
            further += [self.claim(f"{name}_{k}", "index") for k in unnamed]
            self._further[name], self._named[name] = len(further), ((*dims, *further), values)
        return self

    def state(
        self,
        dims: Dims,
        env: Arrays,
        integrals: Arrays,
        totals: Arrays,
        classes: Mapping[str, ClassAxes] | None = None,
    ) -> Contents:
        """Adds the environment, the integrals with any `classes`, and the populations' totals."""
        self.named(dims, "env", env).named(dims, "integral", integrals, classes)
        return self.named(dims, "population", {f"total_{k}": v for k, v in totals.items()})

    def dataset(self) -> xarray.Dataset:
        fields = self.fields()
        parts = fields["variables"], fields["coordinates"], fields["attributes"]
        return require("xarray", "io").Dataset(*parts)

    def frame(self) -> pandas.DataFrame:
        """The arrays that lie along `rows` as columns, each repeated along the rows it lacks.

        A quantity with several entries, such as `food`, gets the columns `food[0]`, `food[1]`, ...
        One that is by class has their names there.
        """
        import pandas

        arrays = self._named | self._variables | self._coordinates
        columns: dict[str, tuple[Dims, np.ndarray]] = {}
        left_out, class_names = [], {dim: key[1].names for key, dim in self._class_dims.items()}
        for name, (dims, values) in arrays.items():
            array, along = np.array(values), dims[: len(dims) - self._further.get(name, 0)]
            if not set(along) <= set(self.rows):
                left_out += [name] * (name not in class_names)
                continue
            further = dict(zip(dims[len(along) :], array.shape[len(along) :], strict=True))
            labels = entry_labels(class_names.get(dim, range(n)) for dim, n in further.items())
            for label, entry in zip(labels, np.ndindex(*further.values()), strict=True):
                columns[entry_name(name, label)] = along, array[..., *entry]
        lengths = {d: n for dims, v in columns.values() for d, n in zip(dims, v.shape, strict=True)}
        rows = [dim for dim in self.rows if dim in lengths]
        levels = [columns.pop(d)[1] if d in columns else range(lengths[d]) for d in rows]
        if len(rows) > 1:
            index = pandas.MultiIndex.from_product(levels, names=rows)
        else:
            index = pandas.Index(levels[0], name=rows[0]) if rows else pandas.RangeIndex(1)

        def column(dims: Dims, values: np.ndarray) -> np.ndarray:
            ordered = values.transpose([dims.index(dim) for dim in rows if dim in dims])
            aligned = ordered.reshape([lengths[dim] if dim in dims else 1 for dim in rows])
            return np.broadcast_to(aligned, [lengths[dim] for dim in rows]).flatten()

        frame = pandas.DataFrame({name: column(*each) for name, each in columns.items()}, index)
        if left_out:
            frame.attrs["left_out"] = left_out
        return frame

    def fields(self) -> Fields:
        """As plain values, from which `from_fields` builds it again."""
        variables, coordinates = (
            {name: (dims, np.array(values)) for name, (dims, values) in group.items()}
            for group in (self._named | self._variables, self._coordinates)
        )
        return {
            "rows": self.rows,
            "variables": variables,
            "coordinates": coordinates,
            "attributes": self._attributes,
        }

    @classmethod
    def from_fields(cls, fields: Fields) -> Contents:
        contents = cls(fields["rows"], **fields["attributes"])
        contents._variables, contents._coordinates = fields["variables"], fields["coordinates"]
        return contents
