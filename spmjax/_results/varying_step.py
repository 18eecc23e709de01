"""The `dt` of a run for which no one length of step would do."""

from __future__ import annotations

import numpy as np


class VaryingStep(np.float64):
    """As a number, the longest step of a run. Passed back as `dt`, it has the steps chosen anew.

    It is a number so that `solve(..., dt=solution.dt)` and `dt=solution.dt / 2` mean the same
    whether or not the step varies.

    Attributes:
        rtol: The error that the steps may leave.
    """

    rtol: float

    def __new__(cls, longest: float, rtol: float = 1e-3) -> VaryingStep:
        step = super().__new__(cls, longest)
        step.rtol = rtol
        return step

    def __reduce__(self) -> tuple[type[VaryingStep], tuple[float, float]]:
        return VaryingStep, (float(self), self.rtol)

    def __mul__(self, factor: float) -> float:  # type: ignore[override]
        if not isinstance(factor, int | float) or not factor > 0:
            return float(self) * factor
        # Every scheme that follows a varying step is of second order or better.
        return VaryingStep(float(self) * factor, self.rtol * factor**2)

    __rmul__ = __mul__  # type: ignore[assignment]

    def __truediv__(self, divisor: float) -> float:  # type: ignore[override]
        if not isinstance(divisor, int | float) or not divisor > 0:
            return float(self) / divisor
        return self * (1 / divisor)
