"""What the curvature at an optimum says: standard errors, and what the data leave free."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from spmjax._inference.evaluation import Point
from spmjax._inference.parameters.transforms import Linear, SplineCoding
from spmjax._inference.problem import Problem

# In units of reach: the standard error past which a coordinate is undetermined, and the spread
# allowed along a direction that is wholly free, where rounding would otherwise decide.
_UNDETERMINED, _LOOSEST = 3.0, 30.0


def normal_quantile(level: float) -> float:
    """The half-width, in standard errors, of an interval that holds `level`."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not at {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)


class Curvature:
    """The normal approximation around a point.

    Attributes:
        covariance: Of the coordinates.
        root: A matrix that gives the covariance when multiplied by its transpose.
        errors: Their standard errors.
        undetermined: For each coordinate, whether the data leave it free.
        at_bound: For each, whether it is determined only as being near its bound.
        freedom: For each, its share of the effective number of parameters.
    """

    def __init__(self, problem: Problem, point: Point) -> None:
        self._problem, self._u = problem, point.u
        self._reach = _reach(problem, point.u) / np.sqrt(problem.grain)
        scales = np.outer(self._reach, self._reach)
        values, self._vectors = np.linalg.eigh(point.curvature * scales)
        values = np.where(values > 1e-14 * values.max(), values, 0)
        self._spreads = (values + _LOOSEST**-2) ** -0.5
        self.root = self._reach[:, None] * self._vectors * self._spreads
        self.covariance = self.root @ self.root.T
        self.errors = np.sqrt(np.diag(self.covariance))
        self.undetermined = self.errors > _UNDETERMINED * self._reach
        self.freedom = np.sum(self.covariance * point.information, axis=1)
        bounded = problem.unknowns.each("bend", point.u) != 0
        wide = self.errors > _UNDETERMINED / np.sqrt(problem.grain)
        self.at_bound = bounded & wide & ~self.undetermined
        for _, coding, where in problem.unknowns.blocks():
            if isinstance(
                coding, SplineCoding
            ):  # Its ends may be vague; only its level must be known.
                self.undetermined[where] &= np.arange(coding.shape[0]) == coding.middle

    def interval(self, name: str, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Symmetric in the coordinates, or for a value at its bound symmetric in the value."""
        coding, where = self._problem.unknowns.numbers(name)
        u, half = self._u[where], normal_quantile(level) * self.errors[where]
        half = np.where(self.undetermined[where], np.inf, half)
        outward, near = -np.sign(coding.bend(u)), self.at_bound[where]
        reach = lambda side: np.where(near, np.where(side == outward, np.inf, np.log1p(half)), half)
        with np.errstate(over="ignore"):
            return coding.value(u - reach(-1)), coding.value(u + reach(1))

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Coordinates from the approximation, in opposite pairs, along determined directions."""
        root = self.root[:, self._spreads < _LOOSEST / 2]
        offsets = rng.standard_normal((count // 2, root.shape[1])) @ root.T
        offsets = np.concatenate([offsets, -offsets])
        inward = np.sign(self._problem.unknowns.each("bend", self._u))
        linear = inward * np.log(np.maximum(1 + inward * offsets, 1e-3))
        return self._u + np.where(self.at_bound, linear, offsets)

    def flat(self) -> np.ndarray:
        """The directions that `draws` leaves out, as columns of the length of one reach."""
        return (self._reach[:, None] * self._vectors)[:, self._spreads >= _LOOSEST / 2]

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
        for name, coding, where in unknowns.blocks():
            if isinstance(coding, SplineCoding):
                labels[where] = name
        moves = (self._reach / unknowns.each("stride", self._u))[self.undetermined]
        directions = []
        for pivot, row in zip(pivots, np.linalg.solve(basis[:, pivots], basis), strict=True):
            kept, relative = np.abs(row) > 0.02, row * moves / moves[pivot]
            names = labels[self.undetermined][kept]
            directions.append(dict(zip(names, relative[kept].tolist(), strict=True)))
        return directions


def _reach(problem: Problem, u: np.ndarray) -> np.ndarray:
    """The change in each coordinate against which its error is judged."""
    unknowns = problem.unknowns
    # Close to a bound, a huge error in the coordinate is a small one beside the user's start.
    flattening = unknowns.each("log_slope", problem.start) - unknowns.each("log_slope", u)
    reach = unknowns.each("stride", u) * np.exp(np.clip(flattening, 0, 50))
    for _, coding, where in unknowns.blocks():
        if isinstance(coding, Linear | SplineCoding):
            reach[where] *= 10 if isinstance(coding, Linear) else 3
    return reach
