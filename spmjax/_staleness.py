"""Notices when a global, an array or an attribute that a user's function reads has changed.

Compiled code holds the values that it saw when it was traced. Calling the functions again to find
out would cost as much as a short solve, so this reads what their code can reach instead.
"""

from __future__ import annotations

import contextlib
import dataclasses
import dis
import functools
import os
import site
import sys
import sysconfig
import types
import weakref
import zlib
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path

import jax
import numpy as np

from spmjax._tracing import clear_caches

# How a value is reached, such as ("flows", 0, "rate", "MU").
_Path = tuple[Hashable, ...]
_LIBRARIES = (
    *site.getsitepackages(),
    sysconfig.get_path("stdlib"),
    f"{Path(__file__).parent}{os.sep}",
    "<frozen",
)
_DEEPEST, _MOST_VALUES = 16, 20_000


@dataclasses.dataclass
class _Record:
    values: dict[_Path, Hashable]
    # What the functions change by themselves, such as a count of their calls.
    ignored: set[_Path]


_records: weakref.WeakKeyDictionary[object, _Record] = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def kept_fresh(owner: object) -> Iterator[None]:
    """Drops compiled code if anything that the functions in `owner` read is not as it was.

    The first time, the body should call those functions.
    """
    if not isinstance(owner, Hashable) or not type(owner).__weakrefoffset__:  # None, or a word.
        yield
        return
    record = _records.get(owner)
    now = _Reader(owner).values
    if record is not None:
        if _changes(record.values, now) - record.ignored:
            clear_caches()
        record.values = now
        yield
        return
    try:
        yield
    finally:
        after = _Reader(owner).values
        _records[owner] = _Record(after, _changes(now, after))


def _changes(before: Mapping[_Path, Hashable], after: Mapping[_Path, Hashable]) -> set[_Path]:
    """The paths that differ. A new entry shows in the length or the keys of what holds it."""
    return {path for path, value in after.items() if before.get(path, value) != value}


class _Reader:
    """A digest of every value that can be reached from an object, by its path."""

    def __init__(self, owner: object) -> None:
        self.values: dict[_Path, Hashable] = {}
        self._seen: dict[int, object] = {}
        # Of a user's objects, only attributes that some function names can matter.
        self._names: set[str] = set()
        self._objects: list[tuple[_Path, object]] = []
        self._read((), owner)
        done: set[_Path] = set()
        while waiting := [
            ((*path, name), attributes[name])
            for path, each in self._objects
            for attributes in [_attributes(each)]
            for name in sorted(self._names & attributes.keys())
            if (*path, name) not in done
        ]:
            for path, value in waiting:
                done.add(path)
                self._read(path, value)

    def _read(self, path: _Path, value: object) -> None:
        if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
            self.values[path] = repr(value)
        elif isinstance(value, jax.core.Tracer) or len(path) > _DEEPEST:
            return
        elif isinstance(value, np.ndarray | jax.Array) or hasattr(type(value), "to_numpy"):
            self.values[path] = _checksum(value)
        elif len(self.values) < _MOST_VALUES:
            self.values[path] = getattr(value, "__code__", type(value).__name__)
            if id(value) not in self._seen:
                self._seen[id(value)] = value
                for key, part in self._parts(path, value):
                    self._read((*path, key), part)

    def _parts(self, path: _Path, value: object) -> Iterator[tuple[Hashable, object]]:
        if isinstance(value, dict):
            self.values[path] = tuple(map(repr, value))
            yield from enumerate(value.values())
        elif isinstance(value, list | tuple | set | frozenset):
            if all(isinstance(each, int | float | str) for each in value):
                self.values[path] = tuple(map(repr, value))
            else:
                self.values[path] = len(value)
                yield from enumerate(value)
        elif isinstance(value, types.FunctionType):
            yield from self._reached_by(value)
        elif isinstance(value, types.MethodType):
            yield from enumerate((value.__func__, value.__self__))
        elif isinstance(value, functools.partial):
            yield from enumerate((value.func, value.args, value.keywords))
        elif isinstance(value, property | staticmethod | classmethod):
            yield 0, value.fget if isinstance(value, property) else value.__func__
        elif _is_users(value):
            self._names.add("__call__")
            self._objects.append((path, value))
        elif not isinstance(value, types.ModuleType | type):
            wrapped = getattr(value, "__wrapped__", None) if callable(value) else None
            yield from [(0, wrapped)] if wrapped else _attributes(value, inherited=False).items()

    def _reached_by(self, function: types.FunctionType) -> Iterator[tuple[Hashable, object]]:
        code = function.__code__
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The variable has no value yet.
                yield name, cell.cell_contents
        if not code.co_filename.startswith(_LIBRARIES):
            global_names, other_names = _names_in(code)
            self._names |= other_names
            yield 0, (function.__defaults__, function.__kwdefaults__)
            yield from ((name, function.__globals__.get(name)) for name in global_names)


@functools.lru_cache(maxsize=4096)
def _names_in(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that `code` reads, and every word that it might read as an attribute."""
    found = [i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL"]
    words = {*code.co_names, *(each for each in code.co_consts if isinstance(each, str))}
    for inner in (each for each in code.co_consts if isinstance(each, types.CodeType)):
        found += _names_in(inner)[0]
        words |= _names_in(inner)[1]
    return tuple(dict.fromkeys(found)), frozenset(words)


def _is_users(value: object) -> bool:
    """Whether `value` is a module or class that the user wrote, or an instance of such a class."""
    if isinstance(value, types.SimpleNamespace):
        return True
    kind = value if isinstance(value, type) else type(value)
    module = value if isinstance(value, types.ModuleType) else sys.modules.get(kind.__module__)
    name, file = getattr(module, "__name__", ""), getattr(module, "__file__", None)
    return name not in sys.builtin_module_names and not (file or "").startswith(_LIBRARIES)


def _attributes(value: object, *, inherited: bool = True) -> dict[str, object]:
    """By name, without running any property."""
    found: dict[str, object] = {}
    kinds = (value if isinstance(value, type) else type(value)).__mro__[-2::-1]
    for kind in kinds if inherited else ():
        for name, member in vars(kind).items():
            in_slot = isinstance(member, types.MemberDescriptorType) and not isinstance(value, type)
            found[name] = getattr(value, name, None) if in_slot else member
    return found | dict(getattr(value, "__dict__", {}))


def _checksum(value: object) -> Hashable:
    try:
        array = np.ascontiguousarray(value)
    except (TypeError, ValueError, RuntimeError):  # A random key, or a deleted array.
        return id(value)
    contents = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return array.shape, array.dtype.str, zlib.crc32(contents)
