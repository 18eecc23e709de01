"""Imports of packages that are optional or slow to load."""

from __future__ import annotations

import importlib
from types import ModuleType

import jax
import jaxlib.version


def require(module: str, extra: str | None = None) -> ModuleType:
    """The module, or an ImportError that says what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        # Given JAX's version, pip picks a release that suits it instead of replacing JAX.
        kept = f"jax=={jax.__version__} jaxlib=={jaxlib.version.__version__}"
        message = f"This needs {module}. Run `pip install {module} {kept}`"
        if extra:
            message += f', or `pip install ".[{extra}]"` in the spmjax folder'
        raise ImportError(f"{message}.") from error
