"""Parameter dicts: dotted names, conversion to arrays, and precision."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._checks import checked_array
from spmjax._errors import ModelError, unknown_name
from spmjax._tracing import is_traced

T = TypeVar("T")
Params = Mapping[str, Any]
# Entries that users do not see: how to rebuild parameters that were given as another pytree, and
# the traced values that the model's functions hold.
STRUCTURE, CAPTURED = "<structure>", "<captured>"


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Setting:
    """A leaf of a parameter that is no number, such as a network's activation function."""

    value: Any


class Compound:
    """One parameter that is a dataclass, whose `parts` have dotted names such as "rain.sd"."""

    parts: ClassVar[tuple[str, ...]]


def _is_compound(node: object) -> bool:
    return isinstance(node, Compound)


def unwrapped(tree: T) -> T:
    """`tree` with the leaves that `as_arrays` hid from JAX put back."""
    is_setting = lambda node: isinstance(node, _Setting)
    if not any(map(is_setting, jax.tree.leaves(tree, is_setting))):
        return tree
    return jax.tree.map(lambda v: v.value if is_setting(v) else v, tree, is_leaf=is_setting)


def as_mapping(params: object) -> Params:
    """`params` if it is a dict. The leaves of any other pytree are named by their paths."""
    if params is None or isinstance(params, Mapping):
        return params or {}
    if isinstance(params, str) or (callable(params) and jax.tree.leaves(params) == [params]):
        raise ModelError(f"params must be a dict such as {{'mu': 0.1}}, not {params!r}.")
    paths, structure = jax.tree.flatten_with_path(params, _is_compound)
    names = tuple(_dotted(p) or "params" for p, _ in paths)
    is_setting = lambda v: (callable(v) and not _is_compound(v)) or isinstance(v, str | bool)
    hidden = lambda v: _Setting(v) if is_setting(v) else v
    leaves = {name: hidden(leaf) for name, (_, leaf) in zip(names, paths, strict=True)}
    return leaves | {STRUCTURE: _Setting((structure, names))}


def as_given(params: Params) -> object:
    """The inverse of `as_mapping`."""
    if STRUCTURE not in params:
        return params
    structure, names = params[STRUCTURE].value
    return jax.tree.unflatten(structure, [unwrapped(params[name]) for name in names])


def flatten(params: Params, prefix: str = "") -> dict[str, Any]:
    """The entries of a nested dict under dotted names such as "growth.rate"."""
    entries: dict[str, object] = {}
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
        whole, _, part = name.rpartition(".")
        if isinstance(compound := result.get(whole), Compound):
            if part not in compound.parts:
                raise ModelError(unknown_name(f"part of {whole!r}", part, compound.parts))
            result[whole] = dataclasses.replace(compound, **{part: value})  # type: ignore[type-var]
        elif rest and name not in result:
            result[head] = updated(result.get(head, {}), {rest: value})
        else:
            result[name] = value
    return result


def _dotted(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def parameters_of_kind(params: Params, kind: type[T]) -> dict[str, T]:
    """Every instance of `kind`, however deep in dicts and other pytrees, by its dotted name."""
    return {
        f"{name}.{_dotted(path)}" if path else name: leaf
        for name, value in flatten(params).items()
        for path, leaf in jax.tree.leaves_with_path(value, lambda node: isinstance(node, kind))
        if isinstance(leaf, kind)
    }


def replaced(params: Params, new: Params, prefix: str = "") -> dict[str, Any]:
    """A copy of `params` in which `new` takes the places of the `Compound`s that it names."""

    def entry(name: str, value: object) -> object:
        if isinstance(value, Mapping):
            return replaced(value, new, f"{name}.")
        if not any(map(_is_compound, jax.tree.leaves(value, _is_compound))):
            return value
        swap = lambda path, leaf: new.get(f"{name}.{_dotted(path)}" if path else name, leaf)
        return jax.tree.map_with_path(swap, value, is_leaf=_is_compound)

    return {name: entry(f"{prefix}{name}", value) for name, value in params.items()}


def float_dtype(params: Params) -> np.dtype:
    """JAX's default precision, or float32 when every parameter is given in it."""
    dtypes = [
        getattr(leaf, "dtype", None)
        for leaf in jax.tree.leaves(
            {**params, CAPTURED: None} if isinstance(params, Mapping) else params
        )
    ]
    single = bool(dtypes) and all(dtype == np.float32 for dtype in dtypes)
    return np.dtype(np.float32 if single else jnp.result_type(float))


def as_arrays(params: Params | None, *, finite: bool = True) -> dict[str, Any]:
    """`params` with every number an array of one precision, so that new values never recompile.

    An entry may be any pytree. Its functions, strings and flags are hidden from JAX, and `c.p`
    shows them again.
    """
    params = as_mapping(params)
    dtype = float_dtype(params)

    def convert_leaf(name: str, value: object) -> np.ndarray | jax.Array:
        array = value if isinstance(value, jax.Array) else checked_array(name, value)
        if array.dtype.kind not in "fiub":
            raise ModelError(
                f"Parameter {name!r} is {value!r}, but must be a number or an array of numbers. "
                "Positive, Bounded and Free belong in a call to fit."
            )
        if finite and not is_traced(array) and np.isnan(array).any():
            raise ModelError(f"Parameter {name!r} is NaN. Give it a value.")
        # Integer arrays may be indices; an integer written alone is an ordinary number.
        keep = array.dtype.kind == "b" or (array.dtype.kind != "f" and array.ndim > 0)
        return array if keep and not _may_overflow(array) else array.astype(dtype)

    def convert(name: str, value: object) -> object:
        if name == CAPTURED:
            return value
        if isinstance(value, Mapping):
            return {key: convert(f"{name}.{key}", entry) for key, entry in value.items()}
        if isinstance(value, list) and all(isinstance(v, int | float) for v in value):
            value = np.asarray(value, dtype)

        def convert_part(leaf: object) -> object:
            is_setting = leaf is not value and (callable(leaf) or isinstance(leaf, str | bool))
            is_list = isinstance(value, list | tuple) and not hasattr(value, "_fields")
            if is_setting and (callable(leaf) or not is_list):
                return _Setting(leaf)
            return convert_leaf(name, leaf)

        return jax.tree.map(convert_part, value)

    return {name: convert(name, value) for name, value in params.items()}


def _may_overflow(array: np.ndarray | jax.Array) -> bool:
    """Whether these are counts rather than indices: so large that a product would wrap round."""
    is_key = array.dtype == np.uint32 and array.shape[-1:] == (2,)
    if array.dtype.kind == "b" or is_key or is_traced(array):
        return False
    largest = np.abs(np.asarray(array, float)).max(initial=0)
    return bool(largest**2 > np.iinfo(jnp.result_type(int)).max)
