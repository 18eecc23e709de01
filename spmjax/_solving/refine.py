"""The one loop on the host, for solves, fits and analyses: refine until the error is small.

Array shapes cannot change inside a compiled program, so only here can a grid be made finer.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from jax.typing import ArrayLike

from spmjax._errors import SolverError
from spmjax._tracing import known_values


class Estimated(Protocol):
    """A result that knows its relative error: one number, or one for each member."""

    @property
    def error(self) -> ArrayLike: ...


Setting = TypeVar("Setting")
Result = TypeVar("Result", bound=Estimated)


def checked_tolerance(rtol: float) -> float:
    if not isinstance(rtol, float | int | np.number) or not 0 < rtol < 1:
        raise SolverError(f"rtol must be a number between 0 and 1, such as 1e-3, not {rtol!r}.")
    return float(rtol)


def refine(
    attempt: Callable[[Setting], Result],
    first: Setting,
    finer: Callable[[Setting, Result], Setting | None],
    rtol: float,
) -> Result:
    """The first result whose error is within `rtol`, or else the one with the least error.

    Under `jit` or `vmap` the error is not known, and the first result is returned.

    Args:
        attempt: Computes the result at one setting, such as a grid. A NaN error counts as infinite.
        first: The setting to begin with.
        finer: The setting to try next, given the last one and its result; None to give up.
        rtol: The error to reach.
    """
    setting: Setting | None = first
    tried: list[tuple[float, Result]] = []
    while setting is not None:
        result = attempt(setting)
        error = known_values(result.error)
        if error is None:
            return result
        worst = float(np.max(error))
        if worst <= rtol:
            return result
        tried.append((math.inf if math.isnan(worst) else worst, result))
        setting = finer(setting, result)
    return min(reversed(tried), key=lambda each: each[0])[1]
