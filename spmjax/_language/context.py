"""The `c` that every rate receives."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
from jax.typing import ArrayLike

from spmjax._errors import ModelError, unknown_name
from spmjax._language.parameters import (
    CAPTURED,
    STRUCTURE,
    Params,
    as_given,
    as_mapping,
    unwrapped,
    updated,
)


class MissingName(ModelError, KeyError):
    """Also a KeyError, so that `c.p.get(name, default)` and `name in c.p` work."""

    __str__ = ModelError.__str__


class NotConstant(BaseException):
    """A rate read something that changes with time. No user's `except Exception` catches it."""


class _Scope(dict[str, Any]):
    """A dict that explains a missing name and notes the names read.

    It is a real dict and a pytree, so that it can be passed to jitted functions and to networks.
    """

    def __init__(self, values: Mapping[str, object], kind: str, path: str, reads: set[str]) -> None:
        super().__init__(values)
        self._values, self._kind, self._path, self._reads = values, kind, path, reads

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise MissingName(unknown_name(self._kind, name, self._values))
        value, path = self._values[name], f"{self._path}.{name}"
        if isinstance(value, Mapping):
            return _Scope(value, self._kind, path, self._reads)
        self._reads.add(path)
        return unwrapped(value)

    # With these, `get`, `items`, `values` and `**` all go through `__getitem__`.
    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    get, items, values = Mapping.get, Mapping.items, Mapping.values  # type: ignore[assignment]


def _flatten(scope: Mapping[str, object]) -> tuple[list[object], tuple[str, ...]]:
    names = tuple(sorted(scope))
    return [scope[name] for name in names], names


def _unflatten(names: tuple[str, ...], values: Iterable[object]) -> Any:
    return dict(zip(names, values, strict=True))


jax.tree_util.register_pytree_node(_Scope, _flatten, _unflatten)


class Context:
    """What a rate may read besides the individual's own state.

    Attributes:
        t: The time.
        p: The parameters, as given to `solve`; they may nest.
        env: The environment variables by name.
        integrals: The weighted totals by name. One with a kernel is a function of `x`.
    """

    def __init__(
        self,
        p: Params,
        t: Any = None,
        env: Mapping[str, object] | None = None,
        integrals: Mapping[str, object] | None = None,
    ) -> None:
        self._reads: set[str] = set()
        self._t, self._env, self._integrals = t, env, integrals
        p = as_mapping(p)
        self._params, self._captured = p, p.get(CAPTURED, ())
        self.p: Any = as_given(p)
        if STRUCTURE in p:  # Which parts of a pytree of the user's own are read cannot be seen.
            self._reads.update(f"p.{name}" for name in p.keys() - {STRUCTURE, CAPTURED})
        else:
            shown = {name: value for name, value in p.items() if name != CAPTURED}
            self.p = _Scope(shown, "parameter", "p", self._reads)

    @property
    def t(self) -> jax.Array:
        if self._t is None:
            raise NotConstant
        self._reads.add("t")
        return self._t

    @property
    def env(self) -> Mapping[str, jax.Array]:
        if self._env is None:
            raise NotConstant
        return _Scope(self._env, "environment variable", "env", self._reads)

    @property
    def integrals(self) -> Mapping[str, Any]:
        if self._integrals is None:
            raise NotConstant
        return _Scope(self._integrals, "integral", "integrals", self._reads)


def names_read(c: Context) -> frozenset[str]:
    """What has been read from `c` so far: "t", "p.mu", "env.food", "integrals.area"."""
    return frozenset(c._reads)


def at_time(c: Context, t: ArrayLike) -> Context:
    """`c` at another time. What it reads, `c` has read."""
    changed = copy.copy(c)
    changed._t = t
    return changed


def with_parameters(c: Context, changes: Mapping[str, ArrayLike]) -> Context:
    """`c` with other values for some parameters, by dotted name. What it reads, `c` has read."""
    changed = copy.copy(c)
    changed.p = _Scope(updated(c.p._values, changes), "parameter", "p", c._reads)
    return changed
