"""The container of saved results and checkpoints: a ZIP file of one JSON document and its arrays.

docs/saving.md specifies the format. Nothing in a file names a module or holds code, and arrays are
read without pickle.
"""

from __future__ import annotations

import collections
import contextlib
import glob
import io
import json
import math
import os
import secrets
import sys
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

FORMAT = 1
_DOCUMENT = "spmjax.json"

PathLike: TypeAlias = str | os.PathLike[str]
Fields: TypeAlias = dict[str, Any]
# Gives the kind and the fields of an object that is no plain value or container.
Describe: TypeAlias = Callable[[object], tuple[str, Fields]]
Build: TypeAlias = Callable[[str, Fields], object]


class Unknown(Exception):
    """Raised by a `Build` for a kind or a field that this version does not have."""


def _plain_only(value: object, _: object = None) -> NoReturn:
    raise TypeError(f"{value!r} is not a number, an array, a string or a container of them.")


def write(path: PathLike, content: object, describe: Describe = _plain_only) -> None:
    from importlib.metadata import PackageNotFoundError, version

    arrays: list[np.ndarray] = []
    document: dict[str, object] = {"format": FORMAT, "written_by": "spmjax"}
    with contextlib.suppress(PackageNotFoundError):
        document["written_by"] = f"spmjax {version('spmjax')}"
    document["content"] = _encoded(content, arrays, describe)
    with _replacing(Path(path).expanduser()) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
        for k, array in enumerate(arrays):
            with archive.open(f"{k}.npy", "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: PathLike, build: Build = _plain_only) -> Any:
    """The content of a file. ValueError says if it is damaged, foreign or too new."""
    path = Path(path).expanduser()
    newer = "Upgrade spmjax to load it."
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path.name} is damaged, or was not written by spmjax's save.")
        try:
            with zipfile.ZipFile(file) as archive:
                # Members are not compressed, so a small file cannot claim much memory.
                if sum(member.file_size for member in archive.infolist()) > path.stat().st_size:
                    raise ValueError("its members are compressed or overlap")
                document = json.loads(archive.read(_DOCUMENT))
                if not document["format"] > FORMAT:
                    return _decoded(document["content"], archive, build)
        except Unknown as error:
            raise ValueError(
                f"{path.name} was written by a newer version ({document.get('written_by')}) and "
                f"holds {error}, which this one does not know. {newer}"
            ) from None
        except ImportError:
            raise
        except Exception as error:  # Damage can surface in the container, JSON or a constructor.
            raise ValueError(
                f"{path.name} is damaged, or was not written by spmjax's save: {error}"
            ) from error
    raise ValueError(
        f"{path.name} has format {document['format']}, which is newer than the format {FORMAT} "
        f"that this version reads. {newer}"
    )


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete, and leaves no trace otherwise."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Make it first.")
    if path.exists() and not path.is_file():
        raise IsADirectoryError(f"{path} is not a file. Give the name of a file to write.")
    _remove_abandoned(path)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            with contextlib.suppress(OSError):  # Some network file systems have no locks.
                _lock(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _remove_abandoned(path: Path) -> None:
    """Removes what killed saves of `path` have left. A save that is still running holds a lock."""
    for partial in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.partial"):
        with contextlib.suppress(OSError):
            with open(partial, "r+b") as file:
                _lock(file)
            partial.unlink()


def _lock(file: BinaryIO) -> None:
    """Raises OSError if another process has the lock. On Windows, being open protects a file."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _encoded(value: object, arrays: list[np.ndarray], describe: Describe) -> object:
    encoded = lambda part: _encoded(part, arrays, describe)
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        return encoded(value.tolist())
    if isinstance(value, jax.core.Tracer):
        raise TypeError("Saving needs numbers: do it outside jit, vmap and grad.")
    if isinstance(value, jax.Array | np.ndarray | np.number | np.bool_ | complex):
        arrays.append(np.asarray(value))
        role = "numpy" if isinstance(value, np.ndarray) else "scalar"
        return {
            "array": f"{len(arrays) - 1}.npy",
            "as": "jax" if isinstance(value, jax.Array) else role,
        }
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return list(map(encoded, value))
    if isinstance(value, tuple):
        names = {"names": value._fields} if hasattr(value, "_fields") else {}
        return {"tuple": list(map(encoded, value)), **names}
    # Some results, ArviZ's among them, are mappings too, but have a kind of their own.
    if isinstance(value, Mapping) and not (hasattr(value, "posterior") or hasattr(value, "to_csv")):
        return {"dict": [[encoded(key), encoded(part)] for key, part in value.items()]}
    kind, fields = describe(value)
    return {"kind": kind, "fields": {name: encoded(part) for name, part in fields.items()}}


def _decoded(node: Any, archive: zipfile.ZipFile, build: Build) -> Any:
    decoded = lambda part: _decoded(part, archive, build)
    match node:
        case None | bool() | int() | float() | str():
            return node
        case list():
            return list(map(decoded, node))
        case {"float": text}:
            return float(text)
        case {"array": name, "as": role}:
            return _array(archive.read(name), role)
        case {"tuple": parts, "names": names}:
            return collections.namedtuple("Saved", names, rename=True)(*map(decoded, parts))
        case {"tuple": parts}:
            return tuple(map(decoded, parts))
        case {"dict": pairs}:
            return {decoded(key): decoded(part) for key, part in pairs}
        case {"kind": kind, "fields": fields}:
            return build(kind, {name: decoded(part) for name, part in fields.items()})
    raise Unknown(f"a value with the keys {list(node)}")


def _array(content: bytes, role: str) -> jax.Array | np.ndarray | np.generic:
    array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    # In single precision JAX would round doubles, so they stay with NumPy.
    if role == "jax" and jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype:
        return jnp.asarray(array)
    return array[()] if role == "scalar" else array
