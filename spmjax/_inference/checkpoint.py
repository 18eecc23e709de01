"""Runs the fits of `fit_many` in groups, and keeps each group once it is finished."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from spmjax._inference.result.fit import Fit
from spmjax._results.archive import PathLike
from spmjax._results.checkpoint import PARTS, Checkpoint
from spmjax._schemes.base import Scheme
from spmjax._solving.batching import workers


def resumed_fits(
    folder: PathLike,
    inputs: object,
    schemes: Mapping[int, Scheme],
    searched: Callable[[Sequence[int]], dict[int, Fit]],
    rebuilt: Callable[[int, Scheme, Mapping[str, Any]], Fit],
) -> dict[int, Fit]:
    """A fit for each data set, from the folder if it is there and from a search otherwise.

    Args:
        folder: The checkpoint.
        inputs: All that the fits depend on. A change in a function among them is not seen here,
            but shows in the cost of a fit that is rebuilt.
        schemes: By the position of each data set, the scheme that its search starts with.
        searched: Fits the data sets at some positions.
        rebuilt: Gives the fit at a position from its scheme and its optimum.
    """
    checkpoint, dtype = Checkpoint(folder), jnp.result_type(float)
    checkpoint.begin((inputs, schemes, str(dtype)))
    fits = {}
    for k, first in schemes.items():
        if (kept := checkpoint.get(f"fit-{k}")) is not None:
            fits[k] = rebuilt(k, _with_settings(first, kept["scheme"]), kept["optimum"])
            tolerance = 1000 * np.finfo(dtype).eps
            if not np.isclose(fits[k]._best.cost, kept["cost"], tolerance, tolerance, True):
                raise checkpoint.mismatch()
    waiting = [k for k in schemes if k not in fits]
    group = max(workers(), len(schemes) // PARTS)
    for start in range(0, len(waiting), group):
        for k, fit in searched(waiting[start : start + group]).items():
            record = {"scheme": _settings(fit.scheme), "optimum": fit._optimum()}
            checkpoint.put(f"fit-{k}", record | {"cost": fit._best.cost})
            fits[k] = fit
    return fits


def _settings(scheme: Any) -> dict[str, Any]:
    """The numbers of a scheme, which are all that a search changes when it refines the grid."""
    fields = dataclasses.fields(scheme) if dataclasses.is_dataclass(scheme) else ()
    values = {field.name: getattr(scheme, field.name) for field in fields}
    return {
        name: _settings(value) if isinstance(value, Scheme) else value
        for name, value in values.items()
        if isinstance(value, Scheme | int | float | tuple)
    }


def _with_settings(scheme: Any, settings: Mapping[str, Any]) -> Scheme:
    changes = {
        name: _with_settings(getattr(scheme, name), value) if isinstance(value, dict) else value
        for name, value in settings.items()
    }
    return dataclasses.replace(scheme, **changes) if changes else scheme
