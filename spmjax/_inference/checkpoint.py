"""Runs the fits of `fit_many` in groups, and keeps each group once it is finished."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np

from spmjax._inference.result.fit import Fit
from spmjax._results.archive import Fields, PathLike
from spmjax._results.checkpoint import PARTS, Checkpoint
from spmjax._schemes.base import Scheme
from spmjax._schemes.environment import for_populations
from spmjax._solving.batching import workers
from spmjax._tracing import on_cpu


def resumed_fits(
    folder: PathLike,
    inputs: object,
    schemes: Mapping[int, Scheme],
    searched: Callable[[Sequence[int]], dict[int, Fit]],
    rebuilt: Callable[[int, Scheme, Fields], Fit],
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
    # An accelerator adds in another order each time, so its rounding is never quite the same.
    tolerance = 1000 * np.finfo(dtype).eps if on_cpu() else np.finfo(dtype).eps ** 0.5
    fits = {}
    for k, first in schemes.items():
        if (kept := checkpoint.get(f"fit-{k}")) is not None:
            fits[k] = rebuilt(k, _with_settings(first, kept["scheme"]), kept["optimum"])
            if not np.isclose(fits[k]._best.cost, kept["cost"], tolerance, tolerance, True):
                raise checkpoint.mismatch()
    waiting = [k for k in schemes if k not in fits]
    group = max(workers(), len(schemes) // PARTS)
    for start in range(0, len(waiting), group):
        for k, fit in searched(waiting[start : start + group]).items():
            scheme = {} if fit.scheme == schemes[k] else _settings(fit.scheme)
            record = {"scheme": scheme, "optimum": fit._optimum(), "cost": fit._best.cost}
            checkpoint.put(f"fit-{k}", record)
            fits[k] = fit
    return fits


def _settings(value: object) -> object:
    """A scheme as a dict of its class and fields. Settings by axis become a list of pairs."""
    if dataclasses.is_dataclass(value):
        fields = {f.name: _settings(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return fields | {"class": type(value).__name__}
    return list(value) if isinstance(value, tuple) and type(value) is not tuple else value


def _with_settings(first: Scheme, settings: Fields) -> Scheme:
    """The inverse of `_settings`. What they leave out is as in the scheme `first`."""
    fields = dict(settings)
    for key, value in settings.items():
        if isinstance(value, dict | list):
            inner = for_populations(first)
            fields[key] = _with_settings(inner, value) if isinstance(value, dict) else dict(value)
    if (name := fields.pop("class", type(first).__name__)) != type(first).__name__:
        return next(each for each in Scheme.__subclasses__() if each.__name__ == name)(**fields)
    if fields and dataclasses.is_dataclass(first):
        return dataclasses.replace(first, **fields)
    return first
