"""Keeps derivatives finite where a rate has an infinite slope at a bound, as w^(2/3) has at 0.

An individual on a bound does not move with the parameters, but infinity times that zero is NaN.
Such rates are therefore differentiated a rounding error inside the bound. Values are unchanged.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from spmjax._language.discontinuities.graph import Node, ancestry, uses
from spmjax._language.discontinuities.model_graph import OTHER, axis_label, model_graph
from spmjax._language.evaluation import Coordinates
from spmjax._language.system import System

T = TypeVar("T")

# The operations that have a finite value and an infinite slope somewhere.
_STEEP = {"pow", "sqrt", "cbrt", "rsqrt", "log", "log1p", "asin", "acos", "acosh", "igamma"}


class SafeSlopes:
    """Evaluates functions of the state of one population."""

    def __init__(self, system: System, name: str) -> None:
        spans = system.model.populations[name].axes.values()
        info = jnp.finfo(system.dtype)
        margin = lambda bound: 2 * float(info.eps) * abs(bound) or math.sqrt(info.tiny)
        self._nudges = [
            [
                (b, sign * margin(b))
                for b, sign in zip(span, (1, -1), strict=True)
                if math.isfinite(b)
            ]
            for span in spans
        ]
        graph = model_graph(system.model, system.params)
        rates = graph.continuous + graph.of_pulses[name]
        self._needed = any(self._nudges) and _is_steep(system, name, rates)

    def __call__(self, function: Callable[[Coordinates], T], x: Coordinates) -> T:
        if not self._needed:
            return function(x)
        inside = tuple(
            sum((jnp.where(each == bound, nudge, 0) for bound, nudge in nudges), each)
            for each, nudges in zip(x, self._nudges, strict=True)
        )
        values, nearby = jax.lax.stop_gradient(function(x)), function(inside)
        return jax.tree.map(_with_slope_of, values, nearby)


@jax.custom_jvp
def _with_slope_of(value: jax.Array, other: jax.Array) -> jax.Array:
    """`value`, with the derivative of `other`, which is never computed unless that is needed."""
    return jnp.asarray(value)


_with_slope_of.defjvp(lambda primals, tangents: (_with_slope_of(*primals), tangents[1]))


def has_steep_mortality(system: System, name: str) -> bool:
    """Whether mortality is written with an operation whose slope is infinite somewhere."""
    return _is_steep(system, name, [model_graph(system.model, system.params).mortality[name]])


def _is_steep(system: System, name: str, rates: list[Node]) -> bool:
    """Whether one of `rates` applies such an operation to the state of a population's members."""
    states = {OTHER, *(axis_label(name, axis) for axis in system.model.populations[name].axes)}
    return any(node.reads & states and uses(node, _STEEP) for node in ancestry(rates))
