"""Timing, and the rows of the table."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Row(NamedTuple):
    measure: str
    result: str
    detail: str = ""

    def __str__(self) -> str:
        return f"| {self.measure} | {self.result} | {self.detail} |"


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


def clocked(function: Callable[..., Any], *arguments: Any) -> Callable[[], float]:
    """A function that makes the call and gives its seconds."""

    def seconds() -> float:
        start = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        return time.perf_counter() - start

    return seconds


def in_turn(*sides: Callable[[], float], seconds: float = 8) -> list[float]:
    """The least time that each side reports, when they take turns for so many seconds.

    A shared machine's speed drifts, so sides that are timed one after the other do not compare.
    """
    end, rounds = time.perf_counter() + seconds, []
    while len(rounds) < 4 or time.perf_counter() < end:
        # The second call of each turn finds its caches warm and the other side's threads asleep.
        rounds.append([min(side(), side()) for side in sides])
    return [min(times) for times in zip(*rounds, strict=True)]
