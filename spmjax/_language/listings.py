"""Reads what a model gives as lists: the times of pulses, and initial `Points`."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._checks import checked_array
from spmjax._errors import ModelError
from spmjax._language.context import Context, NotConstant
from spmjax._language.evaluation import Coordinates, call, shaped
from spmjax._language.rates import Every, Points, Times
from spmjax._numerics.arrays import Array


class Periodic(NamedTuple):
    """The values of an `Every`."""

    period: Array
    first: Array


def read_times(
    times: Times | None, c: Context, label: str, dtype: np.dtype
) -> Periodic | np.ndarray | jax.Array:
    """The times in any order. Those written as numbers stay NumPy's float64."""
    try:
        if not isinstance(times, Every):
            return _listed(times, c, label, dtype)
        period, first = (_listed(part, c, label, dtype) for part in (times.period, times.first))
    except NotConstant:
        raise ModelError(f"The {label} may read c.p, but not time or the state.") from None
    if len(period) != 1 or len(first) != 1:
        raise ModelError(f"In the {label}, period and first must each be one number.")
    return Periodic(period[0], first[0])


def read_points(
    points: Points, axes: int, c: Context, label: str, dtype: np.dtype
) -> tuple[Coordinates, jax.Array]:
    """The states on each axis and the numbers, as flat arrays of one length."""
    x = call(points.x, None, c, label)
    if axes == 1 and not (isinstance(x, tuple) and len(x) == 1):
        x = (x,)
    elif not isinstance(x, tuple):  # A row for each point.
        x = tuple(jnp.asarray(x).T) if np.ndim(x) else ()
    if len(x) != axes:
        raise ModelError(f"The {label} need a tuple with a state for each of {axes} axes.")
    parts = [_listed(part, c, label, dtype) for part in (*x, points.numbers)]
    if len({len(part) for part in parts} - {1}) > 1 or not all(map(len, parts)):
        lengths = " and ".join(str(len(part)) for part in parts)
        raise ModelError(f"The {label} need one number for each state, but have {lengths}.")
    *states, numbers = jnp.broadcast_arrays(*(part.astype(dtype) for part in parts))
    return tuple(states), numbers


def _listed(values: object, c: Context, label: str, dtype: np.dtype) -> np.ndarray | jax.Array:
    """A number, a list or `f(c)` as a flat array."""
    values = call(values, None, c, label)
    entries = values if isinstance(values, tuple | list) else [values]
    entries = [call(entry, None, c, label) for entry in entries]
    if any(isinstance(entry, jax.Array) for entry in entries):
        return jnp.concatenate([jnp.ravel(jnp.asarray(entry, dtype)) for entry in entries])
    return np.ravel(shaped(checked_array(label, entries), None, label, np.dtype(float)))
