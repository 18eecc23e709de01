"""The points of an axis at which a rate jumps."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError
from spmjax._language.context import Context, NotConstant
from spmjax._language.discontinuities.thresholds import Thresholds, find_thresholds
from spmjax._language.parameters import Params
from spmjax._language.system import System


def fixed_breaks(system: System, name: str, axis: str) -> list[float]:
    """The breaks that are written as numbers, in order."""
    return [b for b in system.model.populations[name].breaks.get(axis, ()) if not callable(b)]


def moving_breaks(system: System, name: str, axis: str) -> list[Any]:
    """The breaks that depend on parameters: declared ones, and thresholds found in the rates.

    They come in no order, and may repeat, equal a fixed break or lie outside the axis.
    """
    population = system.model.populations[name]
    label = f"break on axis {axis!r} of {name!r}"
    try:
        declared = [
            system.number(point, None, Context(system.params), label)
            for point in population.breaks.get(axis, ())
            if callable(point)
        ]
    except NotConstant:
        raise ModelError(f"A {label} may read c.p, but not time or the environment.") from None

    return declared + _thresholds(system, name, axis).moving


def all_breaks(system: System, name: str, axis: str) -> list[Any]:
    """Fixed and moving breaks, and also the numbers that rates compare the position with."""
    lower, upper = system.model.populations[name].axes[axis]
    fixed = fixed_breaks(system, name, axis)
    for point in _thresholds(system, name, axis).fixed:
        if lower < point < upper and not np.isclose(fixed, point, 1e-6, 0).any():
            fixed.append(point)
    return fixed + moving_breaks(system, name, axis)


def _thresholds(system: System, name: str, axis: str) -> Thresholds:
    population = system.model.populations[name]

    def rates(position: Any, params: Params, other: Any) -> Any:
        elsewhere, *state = other
        moved = System(system.model, params)
        x = tuple(position if each == axis else elsewhere for each in population.axes)
        c = moved.context(*state)
        return moved.vital_rates(name, x, c), moved.weights(name, x, c)

    zero = jnp.zeros((), system.dtype)
    other = zero, zero, system.start(zero)[0], dict.fromkeys(system.model.integrals, zero)
    return find_thresholds(rates, system.params, other, system.dtype)
