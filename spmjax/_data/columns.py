"""Checks on data that have a row for each individual."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from spmjax._checks import checked_floats


def checked_columns(
    given: Mapping[str, object], *, may_be_one: Collection[str] = ()
) -> dict[str, np.ndarray]:
    """The columns that are not None, as numbers of one length with NaN where one is missing."""
    columns = {name: _numbers(name, each) for name, each in given.items() if each is not None}
    first, count = next(iter(columns)), next(iter(columns.values())).size
    for name, values in columns.items():
        if not values.ndim and (name in may_be_one or count == 1):
            values = columns[name] = np.full(count, values)
        if values.shape != (count,):
            has = f"{values.size}" if values.ndim < 2 else f"the shape {values.shape}"
            raise ValueError(
                f"{name} needs one finite number, or NaN, for each of the {count} individuals in "
                f"{first}, but has {has}. The columns must be of equal length."
            )
        require_rows(np.isinf(values), name, values, "it must be a finite number, or NaN")
    return columns


def require_rows(wrong: np.ndarray, name: str, values: np.ndarray, rule: str) -> None:
    """Raises for the first row that is `wrong`."""
    for row in np.flatnonzero(wrong)[:1]:
        raise ValueError(f"{name}[{row}] is {values[row]:g}, but {rule}.")


def require_flags(name: str, values: np.ndarray) -> None:
    wrong = ~np.isin(values, (0, 1)) & ~np.isnan(values)
    require_rows(wrong, name, values, "it must be True or False, or 1 or 0")


def checked_states(states: object, count: int) -> dict[str, np.ndarray] | None:
    """By axis, a number or the name of a class for each row. A gap is NaN or empty."""
    if states is None:
        return None
    if not isinstance(states, Mapping):
        raise ValueError("states maps the names of axes to columns, as in states={'age': ages}.")
    columns = {}
    for axis, given in states.items():
        values = np.asarray(given)
        if values.dtype.kind in "biuf":
            values = checked_floats(axis, given)
        else:
            values = values.astype(str)
            values = np.where(np.isin(values, ("nan", "None", "<NA>")), "", values)
        if values.shape not in ((), (count,)):
            raise ValueError(
                f"states[{axis!r}] needs one value for all, or one for each of the {count} "
                f"individuals, but has {values.size}."
            )
        columns[axis] = np.full(count, values)
    return columns


def _numbers(name: str, given: object) -> np.ndarray:
    if hasattr(given, "isna") and getattr(given, "dtype", np.dtype(float)).kind in "bO":
        given = given.to_numpy(object, na_value=np.nan)  # type: ignore[attr-defined]
    if isinstance(given, str):
        raise ValueError(
            f"{name} needs numbers, not the text {given!r}. To load columns by name, use "
            "read_cycles, read_census or read_increments."
        )
    try:
        return checked_floats(name, given)
    except (TypeError, ValueError) as error:
        if "dates" in str(error):
            raise
        raise ValueError(f"{name} must hold numbers, with NaN for a gap: {error}") from None
