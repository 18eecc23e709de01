"""Linearised equations, and those of their eigenvalues on which two resolutions agree."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from spmjax._numerics.arrays import Array, Vector


class StateSpace(NamedTuple):
    """u' = a u + b e, with the outputs c u + d e, for small changes e in the inputs.

    For a group the inputs are the conditions, and the outputs its share of the integrals.
    """

    a: Float[Array, "states states"]
    b: Float[Array, "states inputs"]
    c: Float[Array, "outputs states"]
    d: Float[Array, "outputs inputs"]

    @classmethod
    def around(
        cls, equations: Callable[[Vector, Vector], tuple[Vector, Vector]], u: Vector, e: Vector
    ) -> StateSpace:
        """The linearisation of a function that gives the rates of change and the outputs."""
        (a, c), (b, d) = (jax.jacfwd(equations, k)(u, e) for k in (0, 1))
        return cls(a, b, c, d)

    @classmethod
    def reduced(cls, matrix: np.ndarray, resting: np.ndarray) -> StateSpace:
        """From [[a, b], [c, d]], by a Schur complement on the host.

        `resting` says for each state whether to eliminate it, by setting its row to 0.
        """
        gone, states = np.flatnonzero(resting), np.count_nonzero(~resting)
        rows = matrix[gone] / abs(matrix[gone][:, gone]).max(1, keepdims=True, initial=0)
        solved = np.linalg.solve(rows[:, gone], np.delete(rows, gone, 1))
        others = np.delete(matrix, gone, 0)
        top, bottom = np.split(np.delete(others, gone, 1) - others[:, gone] @ solved, [states])
        return cls(*np.split(top, [states], 1), *np.split(bottom, [states], 1))

    @classmethod
    def connected(cls, parts: Sequence[StateSpace], loops: int) -> StateSpace:
        """Parts that share inputs and add outputs, of which the first `loops` are fed back."""
        from scipy.linalg import block_diag

        a, b, c, d = zip(*parts, strict=True)
        feedback = np.eye(*d[0].shape) * (np.arange(d[0].shape[1]) < loops)
        matrix = np.block([[block_diag(*a), np.vstack(b)], [np.hstack(c), sum(d) - feedback]])
        return cls.reduced(matrix, np.repeat([False, True], [sum(map(len, a)), loops]))


def ordered(values: np.ndarray) -> np.ndarray:
    """By falling real part, and in a pair the positive frequency first."""
    values = np.asarray(values, complex)
    return values[np.lexsort((-values.imag, -values.real))]


def exponents(multipliers: np.ndarray, period: float = 1.0) -> np.ndarray:
    """The Floquet exponents, `ordered`. A negative multiplier has the frequency π / `period`."""
    values = np.asarray(multipliers, complex)
    sizes = np.maximum(abs(values), np.finfo(float).tiny)
    angles = np.where(values.imag == 0, np.pi * (values.real < 0), np.angle(values))
    return ordered((np.log(sizes) + 1j * angles) / period)


def confirmed(
    at_level: Callable[[int], np.ndarray], levels: int, count: int, tolerance: float | None = None
) -> np.ndarray:
    """Up to `count` leading eigenvalues that do not depend on the resolution."""
    coarse = at_level(0)
    found = coarse if levels == 1 else coarse[:0]
    # Grids, which come in pairs, converge more slowly than polynomials.
    tolerance = tolerance or (1e-2 if levels == 2 else 1e-4)
    for level in range(1, levels):
        fine, before = at_level(level), found[:count]
        agrees = _near(fine, coarse, tolerance)
        found = ordered(np.append(found[~_near(found, fine[agrees], 10 * tolerance)], fine[agrees]))
        unchanged = len(before) == count and np.all(_near(found[:count], before, 10 * tolerance))
        # All the eigenvalues of a matrix with over 2,000 rows take more than some ten seconds.
        if np.all(agrees[:count]) or unchanged or 1.5 * len(fine) > 2000:
            break
        coarse = fine
    return found[:count]


def _near(values: np.ndarray, others: np.ndarray, tolerance: float) -> np.ndarray:
    """Which of `values` have a twin among `others`. One that is nearly 0 borrows a scale."""
    distances = np.min(abs(values[:, None] - others[None]), 1, initial=np.inf)
    sizes = np.sort(abs(values))
    return distances <= tolerance * np.maximum(abs(values), 0.1 * sizes[:2].max(initial=0))
