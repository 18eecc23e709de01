"""Tells a user's functions apart by what they compute.

Compiled code holds the values that a function saw when it was traced. So each call traces the
functions again, which is quick, and looks up its code by the result: their jaxpr, with its
constants. A notebook cell that is run again then compiles nothing, and a changed global is seen.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, Self

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import PyTree

from spmjax._tracing import seldom_collecting

# The derivative rules in these packages never change while a program runs.
_TRUSTED = str(Path(jax.__file__).parent), str(Path(__file__).parent)


class Fingerprint(NamedTuple):
    """What a function computes.

    Attributes:
        text: A digest of its operations and constants.
        tracers: The traced values that it holds without their being arguments.
        is_complete: False if it has a callback or a derivative rule of the user's own, whose code
            a jaxpr does not show.
    """

    text: str
    tracers: list[jax.Array]
    is_complete: bool

    def key(self, owner: object) -> Hashable:
        """Equal for functions that may share compiled code. `owner` stands for what is not seen."""
        return object() if self.tracers else self.text if self.is_complete else (self.text, owner)


def fingerprint(function: Callable[..., object], *arguments: object) -> Fingerprint:
    """That of `function` for arguments of these shapes."""
    # JAX would answer from its cache for a function that it has traced before.
    with seldom_collecting():
        traced = jax.make_jaxpr(lambda *inputs: function(*inputs))(*arguments)
    tracers, hidden = list[jax.Array](), list[str]()
    constant = lambda v: tracers.append(v) if isinstance(v, jax.core.Tracer) else digest(v)

    def described(value: object) -> object:
        if isinstance(value, ClosedJaxpr) and value.jaxpr is not value:
            return described(value.jaxpr), [constant(each) for each in value.consts]
        if isinstance(value, Jaxpr):
            return operations(value), [constant(each) for each in getattr(value, "consts", ())]
        if isinstance(value, tuple):
            return [described(each) for each in value]
        is_code = not isinstance(value, type) and (
            callable(value) or hasattr(value, "call_wrapped")
        )
        return None if is_code else digest(value) if isinstance(value, np.ndarray) else value

    @functools.cache
    def operations(jaxpr: Jaxpr) -> str:
        names = {var: k for k, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}
        named = lambda v: (digest(v.val), str(v.aval)) if isinstance(v, Literal) else names[v]
        found: list[object] = [(var.aval.shape, var.aval.dtype) for var in names]  # type: ignore[attr-defined]
        for each in jaxpr.eqns:
            name, options = each.primitive.name, each.params
            if "callback" in name or (name.startswith("custom_") and not _is_trusted(options)):
                hidden.append(name)
            found += name, [named(v) for v in each.invars], described(tuple(options.values()))
            names |= {var: len(found) + 1j * k for k, var in enumerate(each.outvars)}  # type: ignore[misc]
        return hashlib.sha256(repr([found, [named(v) for v in jaxpr.outvars]]).encode()).hexdigest()

    text = hashlib.sha256(repr(described(traced)).encode()).hexdigest()
    return Fingerprint(text, tracers, not hidden)


def _is_trusted(options: Mapping[str, object]) -> bool:
    body = options.get("call_jaxpr")
    source = getattr(getattr(getattr(body, "jaxpr", body), "debug_info", None), "func_src_info", "")
    return any(folder in (source or "") for folder in _TRUSTED)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Keyed:
    """A user's function that equals any other of the same `key`."""

    __wrapped__: Callable[..., PyTree] = dataclasses.field(compare=False)
    key: Hashable

    def __call__(self, *arguments: object) -> PyTree:
        return self.__wrapped__(*arguments)


def keyed(function: Callable[..., PyTree], *arguments: object) -> Keyed:
    """`function`, known by what it computes from arguments of these shapes."""
    return Keyed(function, fingerprint(function, *arguments).key(function))


def digest(inputs: object, *, into_functions: bool = True) -> str:
    """A hash of the numbers, strings and structure in `inputs`. All functions count as equal.

    With `into_functions`, the fields of an object that can be called count too.
    """
    running = hashlib.sha256()
    for piece in _pieces(inputs, into_functions):
        running.update(len(piece).to_bytes(8) + piece)
    return running.hexdigest()


# Saved fits and checkpoints hold digests made with these names, which NumPy is slow to give.
_dtype_name = functools.cache(str)


def _pieces(value: object, into_functions: bool) -> Iterator[bytes]:
    if isinstance(value, jax.core.Tracer) or (callable(value) and not into_functions):
        yield b"function"
        return
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    if value is None or isinstance(value, str):
        yield repr(value).encode()
    elif isinstance(value, int | float) or hasattr(value, "__array__"):
        array = np.asarray(value)
        yield f"{_dtype_name(array.dtype)} {array.shape}".encode()
        yield repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    else:
        if isinstance(value, Mapping):
            parts = [[str(key), value[key]] for key in value]
        elif isinstance(value, list | tuple):
            parts = list(value)
        elif dataclasses.is_dataclass(value):
            parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
        else:
            parts = [leaf for leaf in jax.tree.leaves(value) if leaf is not value]
        yield f"{type(value).__name__} {len(parts)}".encode()
        for part in parts:
            yield from _pieces(part, into_functions)


class Identifiable:
    """A description that holds users' functions. It equals only itself, but see `known_as`."""

    _key: Hashable = None

    def known_as(self, found: Fingerprint) -> Self:
        """A copy that equals every other with this fingerprint and the same numbers and names."""
        copy, original = object.__new__(type(self)), vars(self).get("_original", self)
        key = digest(self, into_functions=False), found.key(original)
        vars(copy).update(vars(self), _key=key, _original=original)
        return copy

    def as_written(self) -> Self:
        """The object that the user made."""
        return vars(self).get("_original", self)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            self._key is not None and self._key == getattr(other, "_key", None)
        )

    def __hash__(self) -> int:
        return id(self) if self._key is None else hash(self._key)
