"""A step whose length changes over a run."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Steps that differ by at most this factor follow the same feature.
_ALIKE = 8


class VaryingStep(np.float64):
    """The longest step allowed in each stretch of time. As a number, it is the longest of all.

    It is a number so that `solve(..., dt=solution.dt)` and `dt=solution.dt / 2` mean the same
    whether or not the step varies.

    Attributes:
        changes: The times at which the step changes.
        lengths: The step before each of them, and after the last.
    """

    changes: tuple[float, ...]
    lengths: tuple[float, ...]

    def __new__(cls, changes: Iterable[float], lengths: Iterable[float]) -> VaryingStep:
        lengths = tuple(map(float, lengths))
        step = super().__new__(cls, max(lengths))
        step.changes, step.lengths = tuple(map(float, changes)), lengths
        return step

    def __reduce__(self) -> tuple[type[VaryingStep], tuple[tuple[float, ...], ...]]:
        return VaryingStep, (self.changes, self.lengths)

    def __mul__(self, factor: float) -> float:  # type: ignore[override]
        if not isinstance(factor, int | float) or not factor > 0:
            return float(self) * factor
        return VaryingStep(self.changes, (length * factor for length in self.lengths))

    __rmul__ = __mul__  # type: ignore[assignment]

    def __truediv__(self, divisor: float) -> float:  # type: ignore[override]
        if not isinstance(divisor, int | float) or not divisor > 0:
            return float(self) / divisor
        return self * (1 / divisor)


def changes_of(dt: float) -> NDArray[np.float64]:
    """The times at which `dt` changes; none for a plain number."""
    return np.array(dt.changes if isinstance(dt, VaryingStep) else ())


def lengths_at(dt: float, times: NDArray[np.float64]) -> NDArray[np.float64]:
    """The longest step that `dt` allows from each of `times` on."""
    lengths = np.array(dt.lengths if isinstance(dt, VaryingStep) else (dt,), float)
    return lengths[np.searchsorted(changes_of(dt), times, side="right")]


def piecewise(changes: ArrayLike, lengths: ArrayLike) -> float:
    """The step with these `lengths` between `changes`; a plain number if they are all the same."""
    changes, lengths = np.asarray(changes, float), np.asarray(lengths, float)
    differs = ~np.isclose(lengths[1:], lengths[:-1], 1e-9, 0)
    if not differs.any():
        return float(lengths[0])
    return VaryingStep(changes[differs], lengths[np.append(True, differs)])


def shortest(*steps: float) -> float:
    """The step that is at all times the shortest of `steps`."""
    changes, table = _aligned(steps)
    return piecewise(changes, table.min(0))


def bridged(steps: Sequence[float], least: float) -> float:
    """`shortest(*steps)`, kept short between the times at which only some of `steps` are short.

    These belong to a sample of members, and others will need short steps at the times between.
    No step that is added is below `least`.
    """
    changes, table = _aligned(steps)
    lengths = table.min(0)
    own = np.where(table.max(0) > _ALIKE * lengths, lengths, np.inf)
    between = np.maximum(np.minimum.accumulate(own), np.minimum.accumulate(own[::-1])[::-1])
    return piecewise(changes, np.minimum(lengths, np.maximum(between, least)))


def _aligned(steps: Sequence[float]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The times at which any of `steps` changes, and a row for each of its lengths between them."""
    changes = np.unique(np.concatenate([changes_of(step) for step in steps]))
    starts = np.append(-np.inf, changes)
    return changes, np.array([lengths_at(step, starts) for step in steps])
