"""Imports of optional packages."""

from __future__ import annotations

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """The module, or an ImportError that says what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, from spmjax's {extra!r} extra. Run `pip install {module}`, "
            f'or `pip install ".[{extra}]"` in the spmjax folder.'
        ) from error
