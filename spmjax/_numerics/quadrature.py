"""Quadrature rules."""

from __future__ import annotations

from typing import Any

import numpy as np


def gauss_legendre(points: int, dtype: Any = float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return ((nodes + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


def gauss_in_cells(edges: Any, points: int) -> tuple[Any, Any]:
    """Nodes and weights, with a row for each cell between `edges`."""
    nodes, weights = gauss_legendre(points, edges.dtype)
    widths = (edges[1:] - edges[:-1])[:, None]
    return edges[:-1, None] + widths * nodes[None], widths * weights[None]
