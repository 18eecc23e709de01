"""Polynomials on (0, 1) that are held as their values at Gauss nodes."""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import DTypeLike

from spmjax._numerics.quadrature import gauss_legendre


class Panel:
    """Matrices that act on the values at the nodes.

    Attributes:
        series: Gives the Legendre coefficients.
        integral: Gives the integral from 0 to each node.
        end: Gives the value at 1.
        stages: The Butcher matrix of the upwind discontinuous Galerkin method, which is L-stable,
            of order 2n - 1, and never reads a rate on a panel's ends.
    """

    def __init__(self, points: int, dtype: DTypeLike) -> None:
        nodes, weights = gauss_legendre(points)
        vander = lambda at, extra=0: legendre.legvander(2 * np.asarray(at) - 1, points - 1 + extra)
        series = np.linalg.inv(vander(nodes))
        start, end = vander([0, 1]) @ series
        slope = 2 * legendre.legval(2 * nodes - 1, legendre.legder(series)).T
        integral = vander(nodes, 1) @ legendre.legint(series, lbnd=-1) / 2
        stages = np.linalg.inv(slope + np.outer(start / weights, start))
        self.nodes, self.weights, self.series, self.integral, self.end, self.stages = (
            each.astype(dtype) for each in (nodes, weights, series, integral, end, stages)
        )

    def interpolation(self, points: np.ndarray) -> np.ndarray:
        """Gives the values at other points."""
        return legendre.legvander(2 * points - 1, len(self.nodes) - 1) @ self.series


panel = functools.cache(Panel)
