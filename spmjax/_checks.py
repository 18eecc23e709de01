"""Checks on arguments that many functions take."""

from __future__ import annotations

from typing import Any

import numpy as np

from spmjax._errors import ModelError


def checked_count(name: str, value: Any, least: int) -> int:
    if not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def checked_edges(edges: Any) -> np.ndarray:
    edges = np.array(edges, float)
    if edges.ndim != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0):
        raise ValueError("edges must be two or more increasing numbers, one more than the bins.")
    return edges
