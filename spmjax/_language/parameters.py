"""Parameter dicts: dotted names, conversion to arrays, and precision."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError
from spmjax._tracing import is_traced

Params = Mapping[str, Any]


def flatten(params: Params, prefix: str = "") -> dict[str, Any]:
    """The entries of a nested dict under dotted names such as "growth.rate"."""
    entries: dict[str, Any] = {}
    for name, value in params.items():
        if isinstance(value, Mapping):
            entries |= flatten(value, f"{prefix}{name}.")
        else:
            entries[f"{prefix}{name}"] = value
    return entries


def updated(params: Params, changes: Params) -> dict[str, Any]:
    """A copy of `params` with `changes`, whose names may nest or be dotted."""
    result = dict(params)
    for name, value in flatten(changes).items():
        head, _, rest = name.partition(".")
        if rest and name not in result:
            result[head] = updated(result.get(head, {}), {rest: value})
        else:
            result[name] = value
    return result


def float_dtype(params: Params) -> np.dtype:
    """JAX's default precision, or float32 when every parameter is given in it."""
    dtypes = [getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(params)]
    single = bool(dtypes) and all(dtype == np.float32 for dtype in dtypes)
    return np.dtype(np.float32 if single else jnp.result_type(float))


def as_arrays(params: Params | None, *, finite: bool = True) -> dict[str, Any]:
    """`params` with every number an array of one precision, so that new values never recompile."""
    if params is None:
        return {}
    if not isinstance(params, Mapping):
        raise ModelError(f"params must be a dict such as {{'mu': 0.1}}, not {params!r}.")
    dtype = float_dtype(params)

    def convert_leaf(name: str, value: Any) -> Any:
        array = value if isinstance(value, jax.Array) else np.asarray(value)
        if array.dtype.kind not in "fiub":
            raise ModelError(
                f"Parameter {name!r} is {value!r}, but must be a number or an array of numbers. "
                "Positive, Bounded and Free belong in a call to fit."
            )
        if finite and not is_traced(array) and np.isnan(array).any():
            raise ModelError(f"Parameter {name!r} is NaN. Give it a value.")
        # Integer arrays may be indices; an integer written alone is an ordinary number.
        keep = array.dtype.kind == "b" or (array.dtype.kind != "f" and array.ndim > 0)
        return array if keep else array.astype(dtype)

    def convert(name: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            prefix = f"{name}." if name else ""
            return {key: convert(f"{prefix}{key}", entry) for key, entry in value.items()}
        if isinstance(value, list) and all(isinstance(v, int | float) for v in value):
            value = np.asarray(value, dtype)
        return jax.tree.map(lambda leaf: convert_leaf(name, leaf), value)

    return convert("", params)
