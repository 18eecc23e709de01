"""Keeps derivatives finite where a rate has an infinite slope at a bound, as w^(2/3) has at 0.

An individual on a bound does not move with the parameters, but infinity times that zero is NaN.
Such rates are therefore differentiated a rounding error inside the bound. Values are unchanged.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp

from spmjax._language.context import Context
from spmjax._language.discontinuities.graph import Node, ancestry, uses
from spmjax._language.discontinuities.model_graph import OTHER, axis_label, model_graph
from spmjax._language.evaluation import Coordinates
from spmjax._language.records import FlowRecord
from spmjax._language.system import System
from spmjax._numerics.arrays import Array
from spmjax._numerics.selection import where
from spmjax._schemes.cohort.classes import OwnClass

T = TypeVar("T")

# The operations that have a finite value and an infinite slope somewhere.
_STEEP = {"pow", "sqrt", "cbrt", "rsqrt", "log", "log1p", "asin", "acos", "acosh", "igamma"}


class SafeSlopes(OwnClass):
    """A system whose rates and weights are differentiated in that way."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        graph = model_graph(system.model, system.params)
        self._steep = {
            name
            for name in system.model.populations
            if _is_steep(system, name, graph.continuous + graph.of_pulses[name])
        }

    def growth(self, name: str, x: Coordinates, c: Context) -> Coordinates:
        return self._safely(name, partial(super().growth, name, c=c), x)

    def mortality(self, name: str, x: Coordinates, c: Context) -> jax.Array:
        return self._safely(name, partial(super().mortality, name, c=c), x)

    def rate(self, flow: FlowRecord, x: Coordinates, c: Context) -> jax.Array:
        return self._safely(flow.source, partial(super().rate, flow, c=c), x)

    def transition_rate(self, flow: FlowRecord, x: Coordinates, to: Array, c: Context) -> jax.Array:
        return self._safely(flow.source, partial(super().transition_rate, flow, to=to, c=c), x)

    def weight(self, name: str, x: Coordinates, c: Context) -> jax.Array:
        population = self.model.integrals[name].population
        return self._safely(population, partial(super().weight, name, c=c), x)

    def _safely(self, name: str, function: Callable[[Coordinates], T], x: Coordinates) -> T:
        if name not in self._steep or not x:
            return function(x)
        info, inside = jnp.finfo(self.dtype), list(x)
        for k, span in enumerate(self.model.populations[name].continuous.values()):
            for bound, inward in zip(span, (1, -1), strict=True):
                if math.isfinite(bound):
                    margin = 2 * float(info.eps) * abs(bound) or math.sqrt(info.tiny)
                    inside[k] = inside[k] + where(x[k] == bound, inward * margin, 0)
        values, nearby = jax.lax.stop_gradient(function(x)), function(tuple(inside))
        return jax.tree.map(_with_slope_of, values, nearby)


@jax.custom_jvp
def _with_slope_of(value: jax.Array, other: jax.Array) -> jax.Array:
    """`value`, with the derivative of `other`, which is never computed unless that is needed."""
    return jnp.asarray(value)


_with_slope_of.defjvp(lambda primals, tangents: (_with_slope_of(*primals), tangents[1]))


def may_be_infinite_at_birth(system: System, name: str) -> bool:
    """Whether mortality is written with a power, root or logarithm, on axes with lower bounds."""
    mortality = model_graph(system.model, system.params).losses[name][0]
    spans = system.model.populations[name].continuous.values()
    return all(math.isfinite(lower) for lower, _ in spans) and _is_steep(system, name, [mortality])


def _is_steep(system: System, name: str, rates: list[Node]) -> bool:
    """Whether one of `rates` applies such an operation to the state of a population's members."""
    states = {OTHER, *(axis_label(name, k) for k in system.model.populations[name].continuous)}
    return any(node.reads & states and uses(node, _STEEP) for node in ancestry(rates))
