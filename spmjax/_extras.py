"""Imports of packages that are optional or slow to load."""

from __future__ import annotations

import importlib
from types import ModuleType


def require(module: str, extra: str | None = None) -> ModuleType:
    """The module, or an ImportError that says what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        message = f"This needs {module}. Run `pip install {module}`"
        if extra:
            message += f', or `pip install ".[{extra}]"` in the spmjax folder'
        raise ImportError(f"{message}.") from error
