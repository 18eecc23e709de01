"""Profile likelihood: the best fit with one parameter held at each of a range of values.

The values are followed outwards from the estimate, each search starting from a secant through the
last two. An interval ends where the deviance reaches the square of the normal quantile.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from spmjax._errors import FitWarning, unknown_name, warn
from spmjax._inference.batching import Task, run
from spmjax._inference.evaluation import evaluate
from spmjax._inference.laplace import Laplace
from spmjax._inference.optimise.marginal import Tilt
from spmjax._inference.optimise.trust_region import descend
from spmjax._inference.uncertainty.bands import Limits
from spmjax._inference.uncertainty.wald import Wald, normal_quantile
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.text import element_names

# How far a profile goes, in standard errors: just past the limits at the level 0.999.
_END = 3.3


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Report):
    """The profile likelihood of one parameter.

    Attributes:
        name: The parameter.
        values: The increasing values at which it was held.
        deviance: Twice the log-likelihood lost at each, with the other parameters fitted anew.
            Where clusters or random effects widen the 95% interval, it is scaled down to match.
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
        z, index = normal_quantile(level), np.arange(len(self.values))
        if z > _END:
            raise ValueError("A profile reaches to the level 0.999. Ask for less.")
        roots = np.sqrt(np.maximum(self.deviance, 0)) * np.sign(index - self._estimate)
        limits = self._beyond
        if len(index) > 1:
            curve = scipy.interpolate.PchipInterpolator(self.values, roots, extrapolate=False)
            limits = [*curve.solve(-z), limits[0]][0], [limits[1], *curve.solve(z)][-1]
        return float(limits[0]), float(limits[1])

    def __repr__(self) -> str:
        low, high = self.interval()
        estimate = self.values[self._estimate]
        return f"Profile of {self.name}: {estimate:.5g}, 95% from {low:.5g} to {high:.5g}"

    def _contents(self) -> Contents:
        contents = Contents(("value",), name=self.name).coordinates(("value",), value=self.values)
        return contents.variables(("value",), deviance=self.deviance)


def profile(wald: Wald, name: str, progress: bool | None) -> Profile:
    unknowns = wald.problem.unknowns
    transform, where = unknowns.numbers(name.partition("[")[0])
    if name not in unknowns.labels:
        raise ValueError(unknown_name("element", name, unknowns.labels[where]))
    index = unknowns.labels.index(name)
    element, ones = index - where.start, np.ones(where.stop - where.start)
    value = lambda u: float(transform.value(u * ones).ravel()[element])
    walks = [_walk(wald, index, side) for side in (-1, 1)]
    (below, low_failed), (above, high_failed) = run(walks, progress)
    coordinates, deviance = np.array([*below[::-1], (wald.best.u[index], 0), *above]).T
    if deviance.min() < -0.5 * wald.best.unit:
        message = f"The profile of {name!r} found a better fit. Fit again with more `starts`."
        warn(message, FitWarning)
    beyond = np.nan if low_failed else value(-np.inf), np.nan if high_failed else value(np.inf)
    # Close to a bound, different coordinates may round to one value.
    values, kept = np.unique([value(u) for u in coordinates], return_index=True)
    estimate = int(np.searchsorted(values, value(wald.best.u[index])))
    return Profile(name, values, deviance[kept], estimate, beyond)


def variance_profile(laplace: Laplace, label: str) -> Profile:
    """That of a variance component, under Laplace's approximation, which needs no solve."""
    labels = [each.label for each in laplace.components]
    if label not in labels:
        raise ValueError(unknown_name("element", label, labels))
    k = labels.index(label)
    component, least = laplace.components[k], laplace.cost(laplace.estimate)
    # The deviance of a variance from few squares is on average above 1, so that its interval would
    # cover too seldom. Bartlett's factor is that average (1937, Proc. R. Soc. A 160:268).
    factor = 1 if component.offset is None else 1 + 1 / (3 * laplace.degrees(k))
    points = {component.value(laplace.estimate[k]): 0.0}
    for side, end in zip((-1, 1), laplace.box[k], strict=True):
        x, root = laplace.estimate.copy(), 0.0
        step = min(0.4 * laplace.covariance[k, k] ** 0.5, 0.2)
        while root < _END and side * (end - x[k]) > 0 and len(points) < 200:
            x[k] += side * min(step, abs(end - x[k]))
            x, cost = laplace.lowest(x, k)
            points[component.value(x[k])] = deviance = 2 * (cost - least) / factor
            rise = np.sqrt(max(deviance, 0)) - root
            root, step = root + rise, step * np.clip(0.4 / max(rise, 1e-9), 0.3, 2)
    values, deviances = np.array(sorted(points.items())).T
    estimate = int(np.searchsorted(values, component.value(laplace.estimate[k])))
    return Profile(label, values, deviances, estimate, component.bounds)


def profile_limits(
    profiles: Callable[[str], Profile], name: str, shape: tuple[int, ...], level: float
) -> Limits:
    """The interval of a parameter, from the profile of each of its elements."""
    rows = [profiles(label).interval(level) for label in element_names(name, shape)]
    low, high = np.transpose(rows).reshape(2, *shape)
    return (low, high) if shape else (float(low), float(high))


def _walk(wald: Wald, index: int, side: int) -> Task[tuple[list[tuple[float, float]], bool]]:
    """Coordinates with their deviance on one side of the estimate, and whether it broke off."""
    problem, current = wald.problem, wald.best
    spacing = 0.5  # In standard errors. The deviance's root is near linear, so a few points do.
    # A profile that is still level this far past both the estimate and the start has no end.
    last = max(side * current.u[index], side * problem.start[index]) + 7 * current.scale[index]
    inflation = float(wald.inflation()[index])
    move = side * spacing * inflation * wald.covariance[index] / wald.errors[index]
    points: list[tuple[float, float]] = []
    root, failures = 0.0, 0
    # With random effects, the slope that remains at the optimum is that of their determinant.
    tilt = Tilt.of(current, -current.gradient * bool(problem.random))
    is_effect = index in problem.effect_columns
    height = lambda at: at.value if is_effect else replace(at).marginal
    while root < _END and side * current.u[index] < last:
        # A point that fails or leaps is tried again a third as far out, but not without end.
        if failures > 4 or len(points) == 60:
            return points, True
        move = move / max(abs(move[index]) / current.scale[index], 1)
        guess = current.u + np.clip(move, -current.scale, current.scale) * ~tilt.held
        start = yield from evaluate(problem, guess, current.dt)
        found = yield from descend(start, 60, pinned=index, surrogate=tilt)
        deviance = 2 * (height(found.evaluation) - height(wald.best)) / inflation**2
        rise = np.sqrt(max(deviance, 0)) - root
        if found.failure is not None or (rise > 3 * spacing and failures < 3):
            move, failures = move / 3, failures + 1
            continue
        points.append((found.evaluation.u[index], deviance))
        move = (found.evaluation.u - current.u) * np.clip(spacing / max(rise, 1e-9), 0.3, 2)
        current, root, failures = found.evaluation, root + rise, 0
    return points, False
