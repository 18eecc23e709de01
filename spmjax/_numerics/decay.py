"""Exponential decay over part of a step, for rates that may be stiff or infinite."""

from __future__ import annotations

from typing import Any

from spmjax._numerics.arrays import smaller

# With this many events expected, nobody is left to rounding error.
_MOST_EVENTS = 1e4
_FASTEST = 1e12


def capped(rate: Any) -> Any:
    """A rate that may be infinite, made finite so that it gives no NaN where nobody lives."""
    return smaller(_FASTEST, rate)


def expected_events(rate: Any, duration: Any) -> Any:
    return smaller(_MOST_EVENTS, duration * rate)


def share_lived(z: Any) -> Any:
    """(1 - exp(-z)) / z to fourth order, with no 0/0 and cheaper than an exponential."""
    series = 1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24)))
    return series / (1 + z * series)
