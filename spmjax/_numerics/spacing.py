"""Places the cells of a grid by equidistribution. It runs on the host.

A monitor function says where cells are needed, and each cell gets an equal share of its integral
(de Boor 1973, "Good approximation by splines with variable knots").
"""

from __future__ import annotations

import numpy as np

# A cell may be wider than its neighbour by this share. Second order needs gradual changes.
_GRADING = 0.1


def density_monitor(edges: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The share of all cells that each present cell deserves, for `numbers` of shape (..., cells).

    A second-order method makes an error of about n h² where the density is n and cells are h wide.
    For a given number of cells its integral is least if h is proportional to n^(-1/3).
    """
    widths = np.diff(edges)
    need = np.cbrt(numbers * (widths / widths.max()) ** 2)
    return need / np.maximum(need.sum(-1, keepdims=True), np.finfo(float).tiny)


def widening_edges(lower: float, upper: float, scale: float, cells: int) -> np.ndarray:
    """Edges that are evenly spaced within `scale` of zero, and geometrically beyond."""
    places = np.linspace(np.arcsinh(lower / scale), np.arcsinh(upper / scale), cells + 1)
    return np.hstack([lower, scale * np.sinh(places[1:-1]), upper])


def graded_edges(knots: np.ndarray, widths: np.ndarray, cells: int) -> np.ndarray:
    """The edges of `cells` cells from the first knot to the last, whose widths change gradually.

    Args:
        knots: Rising points, shape (n + 1,).
        widths: The widest that a cell should be between each two knots, shape (n,); some may
            be infinite. All are then scaled by one factor, to give `cells` cells.
        cells: How many cells there are to be.
    """
    from scipy.special import exprel

    gaps = np.diff(knots)
    at_knots = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
    for k in range(len(gaps)):
        at_knots[k + 1] = min(at_knots[k + 1], at_knots[k] + _GRADING * gaps[k])
    for k in reversed(range(len(gaps))):
        at_knots[k] = min(at_knots[k], at_knots[k + 1] + _GRADING * gaps[k])
    # Between two knots the width rises as fast as it may, stays level, and falls again.
    left, right = at_knots[:-1], at_knots[1:]
    level = np.minimum(widths, (left + right + _GRADING * gaps) / 2)
    corners = knots[:-1] + (level - left) / _GRADING, knots[1:] - (level - right) / _GRADING
    x = np.maximum.accumulate(np.append(np.column_stack([knots[:-1], *corners]), knots[-1]))
    h = np.append(np.column_stack([left, level, level]), right[-1])
    # The number of cells up to x is the integral of 1 / h, which is inverted exactly.
    growth = np.diff(np.log(h))
    passed = np.append(0, np.cumsum(np.diff(x) / (h[:-1] * exprel(growth))))
    place = np.interp(np.linspace(0, passed[-1], cells + 1)[1:-1], passed, np.arange(len(x)))
    piece, share = place.astype(int), place % 1
    share *= exprel(share * growth[piece]) / exprel(growth[piece])
    return np.concatenate([knots[:1], x[piece] + share * np.diff(x)[piece], knots[-1:]])
