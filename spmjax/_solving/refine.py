"""The one loop on the host, for solves, fits and analyses: refine until the error is small.

Array shapes cannot change inside a compiled program, so only here can a grid be made finer.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Generator
from typing import TypeVar

import numpy as np
from jax.typing import ArrayLike

from spmjax._errors import SolverError
from spmjax._tracing import known_values

T = TypeVar("T")
Asked = TypeVar("Asked")
Answer = TypeVar("Answer")
Setting = TypeVar("Setting")
Result = TypeVar("Result")

_own_error = operator.attrgetter("error")


def checked_tolerance(rtol: float) -> float:
    if not isinstance(rtol, float | int | np.number) or not 0 < rtol < 1:
        raise SolverError(f"rtol must be a number between 0 and 1, such as 1e-3, not {rtol!r}.")
    return float(rtol)


def refine(
    attempt: Callable[[Setting], Result],
    first: Setting,
    finer: Callable[[Setting, Result], Setting | None],
    rtol: float,
    error: Callable[[Result], ArrayLike] = _own_error,
) -> Result:
    """The first result whose error is within `rtol`, or else the one with the least error.

    Under `jit` or `vmap` the error is not known, and the first result is returned.

    Args:
        attempt: Computes the result at one setting, such as a grid. A NaN error counts as infinite.
        first: The setting to begin with.
        finer: The setting to try next, given the last one and its result; None to give up.
        rtol: The error to reach.
        error: Gives the error of a result, or one for each of its members.
    """

    def at_once(function: Callable[..., T]) -> Callable[..., Generator[None, None, T]]:
        def task(*arguments: object) -> Generator[None, None, T]:
            yield from ()
            return function(*arguments)

        return task

    try:
        next(refining(at_once(attempt), first, at_once(finer), rtol, error))
    except StopIteration as stop:
        return stop.value
    raise AssertionError("Neither function yields.")


def refining(
    attempt: Callable[[Setting], Generator[Asked, Answer, Result]],
    first: Setting,
    finer: Callable[[Setting, Result], Generator[Asked, Answer, Setting | None]],
    rtol: float,
    error: Callable[[Result], ArrayLike] = _own_error,
) -> Generator[Asked, Answer, Result]:
    """`refine` as a generator, for fits, which yield their solves to be run side by side."""
    setting: Setting | None = first
    tried: list[tuple[float, Result]] = []
    while setting is not None:
        result = yield from attempt(setting)
        known = known_values(error(result))
        if known is None or (worst := float(np.max(known))) <= rtol:
            return result
        tried.append((math.inf if math.isnan(worst) else worst, result))
        setting = yield from finer(setting, result)
    return min(reversed(tried), key=lambda each: each[0])[1]
