"""Profile likelihood: the best fit with one parameter held at each of a range of values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spmjax._errors import FitWarning, unknown_name, warn
from spmjax._inference.evaluation import evaluate
from spmjax._inference.optimise.batching import Task, run
from spmjax._inference.optimise.trust_region import descend, tolerance_unit
from spmjax._inference.uncertainty.wald import normal_quantile
from spmjax._results.contents import Contents
from spmjax._results.report import Report

if TYPE_CHECKING:
    from spmjax._inference.result.fit import Fit

# In standard errors: how far a walk goes, which covers 99.9%, and how far apart its points lie.
_END, _SPACING = 3.3, 0.5
# A walk that is still level this many strides past both the estimate and the start has no end.
_FARTHEST = 7
_MOST_POINTS, _STEPS = 60, 60


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Report):
    """The profile likelihood of one parameter.

    Attributes:
        name: The parameter.
        values: The increasing values at which it was held.
        deviance: Twice the log-likelihood lost at each, with the other parameters fitted anew.
    """

    name: str
    values: np.ndarray
    deviance: np.ndarray
    _estimate: int
    # The limit to report on each side if the deviance stays low: a bound, or NaN after a failure.
    _beyond: tuple[float, float]

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The values that a likelihood-ratio test accepts, for levels up to 0.999.

        A limit is the mark's bound if the profile stays level, and NaN if a fit failed first.
        """
        from scipy.interpolate import PchipInterpolator

        z, index = normal_quantile(level), np.arange(len(self.values))
        if z > _END:
            raise ValueError("A profile reaches to the level 0.999. Ask for less.")
        roots = np.sqrt(np.maximum(self.deviance, 0)) * np.sign(index - self._estimate)
        limits = self._beyond
        if len(index) > 1:
            curve = PchipInterpolator(self.values, roots, extrapolate=False)
            limits = [*curve.solve(-z), limits[0]][0], [limits[1], *curve.solve(z)][-1]
        return float(limits[0]), float(limits[1])

    def __repr__(self) -> str:
        low, high = self.interval()
        estimate = self.values[self._estimate]
        return f"Profile of {self.name}: {estimate:.5g}, 95% from {low:.5g} to {high:.5g}"

    def _contents(self) -> Contents:
        contents = Contents(("value",), name=self.name).coordinates(("value",), value=self.values)
        return contents.variables(("value",), deviance=self.deviance)


def profile(fit: Fit, name: str, progress: bool | None) -> Profile:
    unknowns = fit._problem.unknowns
    coding, where = unknowns.numbers(name.partition("[")[0])
    if name not in unknowns.labels:
        raise ValueError(unknown_name("element", name, unknowns.labels[where]))
    index = unknowns.labels.index(name)
    value = lambda u: coding.value(np.full(where.stop - where.start, u)).ravel()[
        index - where.start
    ]
    (below, low_failed), (above, high_failed) = run(
        [_walk(fit, index, s) for s in (-1, 1)], progress
    )
    coordinates, deviance = np.array([*below[::-1], (fit._point.u[index], 0), *above]).T
    if deviance.min() < -0.5 * tolerance_unit(fit._problem, fit._point):
        warn(
            f"The profile of {name!r} found a better fit. Fit again with more `starts`.", FitWarning
        )
    beyond = np.nan if low_failed else value(-np.inf), np.nan if high_failed else value(np.inf)
    # Close to a bound, different coordinates may round to one value.
    values, kept = np.unique([value(u) for u in coordinates], return_index=True)
    estimate = int(np.searchsorted(values, value(fit._point.u[index])))
    return Profile(name, values, deviance[kept], estimate, beyond)


def _walk(fit: Fit, index: int, side: int) -> Task[tuple[list[tuple[float, float]], bool]]:
    """Coordinates with their deviance on one side of the estimate, and whether it broke off."""
    problem, point, covariance = fit._problem, fit._point, fit._curvature.covariance
    stride = lambda: problem.unknowns.each("stride", point.u)
    last = max(side * point.u[index], side * problem.start[index]) + _FARTHEST * stride()[index]
    move = side * _SPACING * covariance[index] / np.sqrt(covariance[index, index])
    points: list[tuple[float, float]] = []
    root, failures = 0.0, 0
    while root < _END and side * point.u[index] < last:
        if failures > 4 or len(points) == _MOST_POINTS:
            return points, True
        move = move / max(abs(move[index]) / stride()[index], 1)
        guess = yield from evaluate(problem, point.u + np.clip(move, -stride(), stride()), point.dt)
        found = yield from descend(problem, guess, _STEPS, pinned=index)
        deviance = 2 * (found.point.value - fit._point.value)
        rise = np.sqrt(max(deviance, 0)) - root
        if found.trouble is not None or (rise > 3 * _SPACING and failures < 3):
            move, failures = move / 3, failures + 1
            continue
        points.append((found.point.u[index], deviance))
        move = (found.point.u - point.u) * np.clip(_SPACING / max(rise, 1e-9), 0.3, 2)
        point, root, failures = found.point, root + rise, 0
    return points, False
