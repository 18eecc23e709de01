"""What the curvature at an optimum says: standard errors, and what the data leave free."""

from __future__ import annotations

import numpy as np
import scipy

from spmjax._inference.evaluation import Evaluation
from spmjax._inference.parameters.transforms import Linear, SplineTransform


class Curvature:
    """The normal approximation at an optimum, whose covariance is the inverse of the curvature.

    Attributes:
        covariance: Of the coordinates.
        root: A matrix that gives the covariance when multiplied by its transpose.
        determined: For each of its columns, whether the data say anything about that direction.
        errors: The coordinates' standard errors.
        undetermined: For each coordinate, whether the data leave it free.
        at_bound: For each, whether it is determined only as being near its bound.
        effective_degrees: For each, its share of the effective number of parameters.
    """

    # Standard errors in units of `_reference_scale`. Past the first, a positive parameter is
    # uncertain by a factor of 20, and counts as undetermined. The second is that of a wide prior,
    # which keeps rounding from deciding along a direction that is wholly free.
    _undetermined_error, _prior_error = 3.0, 30.0

    def __init__(self, best: Evaluation) -> None:
        self.best, self.problem = best, best.problem
        unknowns, root_count = best.problem.unknowns, np.sqrt(best.problem.unit_count)
        self._scale = _reference_scale(best) / root_count
        values, self._vectors = np.linalg.eigh(best.curvature * np.outer(self._scale, self._scale))
        values = np.where(values > 1e-14 * values.max(), values, 0)
        self._spreads = (values + self._prior_error**-2) ** -0.5
        self.root = self._scale[:, None] * self._vectors * self._spreads
        self.determined = self._spreads < self._prior_error / 2
        self.covariance = self.root @ self.root.T
        self.errors = np.sqrt(np.diag(self.covariance))
        self.undetermined = self.errors > self._undetermined_error * self._scale
        # A random effect that the data say nothing about still has its distribution.
        self.undetermined[unknowns.columns(self.problem.paths)] = False
        self.effective_degrees = np.sum(self.covariance * best.information, axis=1)
        wide = self.errors > self._undetermined_error / root_count
        self.at_bound = (unknowns.convexity(best.u) != 0) & wide & ~self.undetermined
        for _, transform, where in unknowns.blocks():
            # A spline's ends may be vague; only its level must be known.
            if isinstance(transform, SplineTransform):
                self.undetermined[where] &= np.arange(transform.shape[0]) == transform.middle

    def free_directions(self) -> list[dict[str, float]]:
        """The ways in which undetermined parameters can move, each among as few as possible.

        They are a basis of the null space in reduced echelon form, with pivots from a QR.
        """
        basis = self._vectors[self.undetermined][:, self._spreads > self._undetermined_error]
        if not basis.size:
            return []
        left, sizes, _ = np.linalg.svd(basis, full_matrices=False)
        basis = left[:, sizes > 0.05].T
        pivots = np.sort(scipy.linalg.qr(basis, pivoting=True)[2][: len(basis)])
        labels = np.array(self.problem.unknowns.labels, object)
        for name, transform, where in self.problem.unknowns.blocks():
            if isinstance(transform, SplineTransform):
                labels[where] = name
        moves = (self._scale / self.best.scale)[self.undetermined]
        directions = []
        for pivot, row in zip(pivots, np.linalg.solve(basis[:, pivots], basis), strict=True):
            kept, relative = np.abs(row) > 0.02, row * moves / moves[pivot]
            names = labels[self.undetermined][kept]
            directions.append(dict(zip(names, relative[kept].tolist(), strict=True)))
        return directions


def _reference_scale(best: Evaluation) -> np.ndarray:
    """The change in each coordinate against which its error is judged."""
    unknowns = best.problem.unknowns
    # Close to a bound, a huge error in the coordinate is a small one beside the user's start.
    flattening = unknowns.log_slope(best.problem.start) - unknowns.log_slope(best.u)
    scale = best.scale * np.exp(np.clip(flattening, 0, 50))
    for _, transform, where in unknowns.blocks():
        if isinstance(transform, Linear | SplineTransform):
            scale[where] *= 10 if isinstance(transform, Linear) else 3
    return scale
