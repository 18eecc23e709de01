"""What all series share: each value is a sum over some entries of a quantity in the model.

A table of values, with a column for each class or entry, is one observation whose samples are its
cells. It therefore compiles no slower than a single series.
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._data.series import Series
from spmjax._errors import ModelError
from spmjax._inference.observations.base import Observation, Option, Solves, Source
from spmjax._language.context import Context
from spmjax._language.evaluation import call, shaped
from spmjax._numerics.arrays import Array, pytree, static
from spmjax._results.entries import ClassAxes, Entries, entry_name, split_entry, undecided
from spmjax._results.solution import Solution


def picked_columns(data: Series, name: str, axes: ClassAxes, where: dict) -> dict[str, object]:
    """The fields of `Columns` for a quantity with these axes."""
    shape, by = data.values.shape[1:], data.by
    if by is None and shape:
        by = undecided(axes, where)
    if data.labels and by:
        axis = by if isinstance(by, str) else by[0]
        where = where | _where_headed(data, name, axes, axis)
    try:
        entries = Entries.of(axes, by, where)
    except ModelError as error:
        raise ModelError(f"The Series of {name!r}: {error}") from None
    if entries.places.shape[:-1] != shape:
        raise ModelError(
            f"The Series of {name!r} has values of shape {data.values.shape}, but needs "
            f"{(len(data.values), *entries.places.shape[:-1])}: a row for each time"
            + (f", and a column for each class of {by!r}. Pick some with where=." if by else ".")
        )
    column = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), data.values.shape)
    return {
        "name": name,
        "places": entries.places,
        "column": column[~np.isnan(data.values)].astype(np.int32),
        "labels": tuple(entry_name(name, label) for label in entries.labels),
    }


def _where_headed(data: Series, name: str, axes: ClassAxes, axis: str) -> dict[str, list[str]]:
    """The classes that head the columns of a data frame. Other headings change nothing."""
    headings = [split_entry(each, [name])[1] or each for each in data.labels]
    return {axis: headings} if set(headings) & set(axes.get(axis, ())) else {}


@pytree
class Columns(Observation):
    """Its samples are the values that are not missing, row by row.

    Attributes:
        places: As in `Entries`, for each column.
        column: That of each sample, counted through all dimensions of the table.
        name: The quantity.
        labels: The name of each column.
    """

    source: Source[Series]
    places: np.ndarray
    column: np.ndarray
    name: str = static()
    labels: tuple[str, ...] = static()

    def whole(self, solution: Solution) -> jax.Array:
        """The quantity with all its entries."""
        raise NotImplementedError

    def modelled(self, solution: Solution) -> jax.Array:
        """What the model gives for each column, along a last dimension."""
        entries = Entries(self.places, list(self.labels))
        return entries.taken(self.whole(solution), jnp.ndim(solution.status) + 1)

    def efforts(self, run: Solves) -> Array:
        if not callable(self.effort):
            return self.effort
        at = lambda t: self._by_column(self.effort, run.context(t), "effort")
        efforts = jax.vmap(at)(jnp.asarray(run.times))
        return efforts[self.rows, self.column] if efforts.ndim > 1 else efforts[self.rows]

    def noises(self, c: Context) -> Array:
        noise = self._by_column(self.noise, c, "noise")
        return jnp.asarray(noise)[self.column] if noise.ndim else noise

    def read_options(self, run: Solves, c: Context) -> list[object]:
        effort = self._by_column(self.effort, c, "effort") if callable(self.effort) else None
        return [self.noises(c), effort]

    def as_given(self, values: np.ndarray) -> np.ndarray:
        if self.places.ndim == 1:
            return values
        table = np.full(self.source.data.values.shape, np.nan)
        table[self.source.used] = values
        return table

    def picture(self, expected: np.ndarray) -> dict[str, object]:
        if len(self.labels) == 1:
            return {"kind": "series", "name": self.labels[0]}
        own = [split_entry(each, [self.name])[1] for each in self.labels]
        return {"kind": "series", "name": self.name, "labels": tuple(own[k] for k in self.column)}

    def _by_column(self, given: Option, c: Context, kind: str) -> Array:
        """An option as one number, or as a list with one for each column."""
        label, shape = f"{kind} of the data", self.places.shape[:-1]
        value = shaped(call(given, None, c, label), None, label, np.dtype(jnp.result_type(float)))
        if value.shape not in ((), shape):
            each = f", or have the shape {shape} of its columns" * bool(shape)
            raise ModelError(f"The {label} has shape {value.shape}, but must be one number{each}.")
        return value.ravel() if value.ndim else value
