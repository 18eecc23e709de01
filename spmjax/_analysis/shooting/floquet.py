"""The Floquet multipliers of a periodic orbit: the eigenvalues of the period map's Jacobian."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import numpy as np

from spmjax._analysis.eigenvalues import confirmed, exponents
from spmjax._analysis.shooting.period_map import PeriodicProblem, Setting, linearised
from spmjax._analysis.shooting.roles import Roles, floors, neutral_count, returned
from spmjax._analysis.shooting.search import Found
from spmjax._analysis.shooting.year_classes import with_fewer_ages
from spmjax._numerics.arrays import Matrix, Vector
from spmjax._tracing import compiled


class Floquet:
    """Answers as a `Linearisation` does, on the host, with the Floquet exponents as eigenvalues.

    Args:
        matrix: The Jacobian.
        period: The period.
        neutral: How many of its multipliers of 0 stand for something that is conserved.
        coarser: Gives the Jacobian at a lower resolution, if there is one.
        agreement: How near to one of that an exponent must be, if not as for grids.
    """

    def __init__(
        self,
        matrix: np.ndarray,
        period: float,
        neutral: int,
        coarser: Callable[[], np.ndarray] | None = None,
        agreement: float | None = None,
    ) -> None:
        self._period, self._neutral, self._coarser = period, neutral, coarser
        self._values, self._agreement = self._exponents(matrix), agreement

    @classmethod
    def of(cls, problem: PeriodicProblem, setting: Setting, found: Found) -> Floquet:
        """With the multipliers of those who are absent."""

        def jacobian(level: int) -> np.ndarray:
            orbit, start = found.orbits[level], setting.starts[level]
            least = np.asarray(floors(problem.layouts[level], found.roles, orbit.usual))
            after, slopes = linearised(problem, level, setting, orbit.u, least)
            slopes = returned_slopes(problem, level, found.roles, start, after.u, slopes)[1]
            return np.asarray(slopes, float)

        matrix, coarser, agreement = jacobian(len(found.orbits) - 1), None, None
        if problem.has_year_classes:
            coarser = functools.partial(with_fewer_ages, problem.layouts[0], matrix)
            # The last age makes a ring of false multipliers, so dense that some are near others.
            agreement = 3e-4
        elif len(found.orbits) > 1:
            coarser = functools.partial(jacobian, 0)
        neutral = neutral_count(problem, found.roles)
        return cls(matrix, float(setting.length), neutral, coarser, agreement)

    def eigenvalues(self, level: int) -> np.ndarray:
        """All of them, at the finest resolution whatever the `level`."""
        return self._values

    def leading(self, count: int) -> np.ndarray:
        if self._coarser is None:
            return self._values[:count]
        # Cells and ages that are refilled in every period give multipliers of 0, which say nothing.
        resolved = self._values[self._values.real * self._period > np.log(1e-10)]
        both = [self._exponents(self._coarser()), resolved]
        return confirmed(both.__getitem__, 2, count, self._agreement)

    def nearest(self, value: complex) -> complex:
        apart = np.exp(self._values * self._period) - np.exp(value * self._period)
        found = self._values[np.argmin(abs(apart))]
        return complex(found.real, abs(found.imag))

    def onset(self, frequency: float) -> str:
        doubles = np.isclose(frequency * self._period, np.pi, rtol=1e-6)
        return "period doubling" if doubles else "neimark-sacker"

    def _exponents(self, matrix: np.ndarray) -> np.ndarray:
        values = exponents(np.linalg.eigvals(matrix), self._period)
        return values[: len(values) - self._neutral]


@functools.partial(compiled, static=(0, 1), brief=True)
def returned_slopes(
    problem: PeriodicProblem, level: int, roles: Roles, start: Vector, after: Vector, slopes: Matrix
) -> tuple[Vector, Matrix]:
    """What `returned` makes of an image and of its Jacobian."""
    back, linear = jax.linearize(functools.partial(returned, problem, level, roles, start), after)
    return back, jax.vmap(linear, 1, 1)(slopes)
