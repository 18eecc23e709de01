"""Timing, and the rows of the table."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Row(NamedTuple):
    measure: str
    result: str
    target: str
    met: bool
    detail: str = ""

    def __str__(self) -> str:
        cells = self.measure, self.result, self.target, "yes" if self.met else "no", self.detail
        return f"| {' | '.join(cells)} |"


class Timing(NamedTuple):
    seconds: float
    compiling: float
    value: Any


def timed(function: Callable[[], Any], repeats: int = 5) -> Timing:
    """The best of `repeats` calls after a first, whose excess counts as compilation."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        value = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return Timing(min(times[1:]), max(times[0] - min(times[1:]), 0), value)
