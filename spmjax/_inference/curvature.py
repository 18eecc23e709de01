"""What the curvature at an optimum says: standard errors, and what the data leave free."""

from __future__ import annotations

import numpy as np

from spmjax._inference.evaluation import Evaluation
from spmjax._inference.parameters.transforms import Linear, SplineTransform
from spmjax._inference.problem import Problem

# In yardsticks: the standard error past which a coordinate is undetermined, and the spread
# allowed along a direction that is wholly free, where rounding would otherwise decide.
_UNDETERMINED, _LOOSEST = 3.0, 30.0


class Curvature:
    """The normal approximation around a at.

    Attributes:
        covariance: Of the coordinates.
        root: A matrix that gives the covariance when multiplied by its transpose.
        determined: For each of its columns, whether the data say anything about that direction.
        errors: The coordinates' standard errors.
        undetermined: For each coordinate, whether the data leave it free.
        at_bound: For each, whether it is determined only as being near its bound.
        freedom: For each, its share of the effective number of parameters.
    """

    def __init__(self, problem: Problem, at: Evaluation) -> None:
        self._problem, self._u = problem, at.u
        self._yardstick = _yardstick(problem, at.u) / np.sqrt(problem.unit_count)
        scales = np.outer(self._yardstick, self._yardstick)
        values, self._vectors = np.linalg.eigh(at.curvature * scales)
        values = np.where(values > 1e-14 * values.max(), values, 0)
        self._spreads = (values + _LOOSEST**-2) ** -0.5
        self.root = self._yardstick[:, None] * self._vectors * self._spreads
        self.determined = self._spreads < _LOOSEST / 2
        self.covariance = self.root @ self.root.T
        self.errors = np.sqrt(np.diag(self.covariance))
        self.undetermined = self.errors > _UNDETERMINED * self._yardstick
        self.freedom = np.sum(self.covariance * at.information, axis=1)
        bounded = problem.unknowns.bend(at.u) != 0
        wide = self.errors > _UNDETERMINED / np.sqrt(problem.unit_count)
        self.at_bound = bounded & wide & ~self.undetermined
        for _, transform, where in problem.unknowns.blocks():
            # A spline's ends may be vague; only its level must be known.
            if isinstance(transform, SplineTransform):
                self.undetermined[where] &= np.arange(transform.shape[0]) == transform.middle

    def flat(self) -> np.ndarray:
        """The directions that are not `determined`, as columns of the length of one yardstick."""
        return (self._yardstick[:, None] * self._vectors)[:, ~self.determined]

    def free_directions(self) -> list[dict[str, float]]:
        """The ways in which undetermined parameters can move, each among as few as possible."""
        from scipy.linalg import qr

        basis = self._vectors[self.undetermined][:, self._spreads > _UNDETERMINED]
        if not basis.size:
            return []
        left, sizes, _ = np.linalg.svd(basis, full_matrices=False)
        basis = left[:, sizes > 0.05].T
        pivots = np.sort(qr(basis, pivoting=True)[2][: len(basis)])
        unknowns = self._problem.unknowns
        labels = np.array(unknowns.labels, object)
        for name, transform, where in unknowns.blocks():
            if isinstance(transform, SplineTransform):
                labels[where] = name
        moves = (self._yardstick / unknowns.step_scale(self._u))[self.undetermined]
        directions = []
        for pivot, row in zip(pivots, np.linalg.solve(basis[:, pivots], basis), strict=True):
            kept, relative = np.abs(row) > 0.02, row * moves / moves[pivot]
            names = labels[self.undetermined][kept]
            directions.append(dict(zip(names, relative[kept].tolist(), strict=True)))
        return directions


def _yardstick(problem: Problem, u: np.ndarray) -> np.ndarray:
    """The change in each coordinate against which its error is judged."""
    unknowns = problem.unknowns
    # Close to a bound, a huge error in the coordinate is a small one beside the user's start.
    flattening = unknowns.log_slope(problem.start) - unknowns.log_slope(u)
    yardstick = unknowns.step_scale(u) * np.exp(np.clip(flattening, 0, 50))
    for _, transform, where in unknowns.blocks():
        if isinstance(transform, Linear | SplineTransform):
            yardstick[where] *= 10 if isinstance(transform, Linear) else 3
    return yardstick
