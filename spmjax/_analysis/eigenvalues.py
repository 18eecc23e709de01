"""Eigenvalues on the host, kept only where two resolutions agree."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

# All the eigenvalues of a larger matrix take more than some ten seconds.
_LARGEST_MATRIX = 2000


def ordered(values: np.ndarray) -> np.ndarray:
    """By falling real part, and in a pair the positive frequency first."""
    values = np.asarray(values, complex)
    return values[np.lexsort((-values.imag, -values.real))]


def confirmed(at_level: Callable[[int], np.ndarray], levels: int, count: int) -> np.ndarray:
    """Up to `count` leading eigenvalues that do not depend on the resolution."""
    coarse = at_level(0)
    found = coarse if levels == 1 else coarse[:0]
    # Grids, which come in pairs, converge more slowly than polynomials.
    tolerance = 1e-2 if levels == 2 else 1e-4
    for level in range(1, levels):
        fine, before = at_level(level), found[:count]
        agrees = _near(fine, coarse, tolerance)
        found = ordered(np.append(found[~_near(found, fine[agrees], 10 * tolerance)], fine[agrees]))
        unchanged = len(before) == count and np.all(_near(found[:count], before, 10 * tolerance))
        if np.all(agrees[:count]) or unchanged or 1.5 * len(fine) > _LARGEST_MATRIX:
            break
        coarse = fine
    return found[:count]


def _near(values: np.ndarray, others: np.ndarray, tolerance: float) -> np.ndarray:
    """Which of `values` have a twin among `others`. One that is nearly 0 borrows a scale."""
    distances = np.min(abs(values[:, None] - others[None]), 1, initial=np.inf)
    sizes = np.sort(abs(values))
    return distances <= tolerance * np.maximum(abs(values), 0.1 * sizes[:2].max(initial=0))
