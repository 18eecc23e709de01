"""The points of a population's axis at which a rate jumps: declared ones, and those found."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from spmjax._errors import ModelError
from spmjax._language.context import Context, NotConstant
from spmjax._language.discontinuities.graph import switches_in
from spmjax._language.discontinuities.model_graph import axis_label, model_graph, only_parameters
from spmjax._language.discontinuities.on_axes import (
    can_follow,
    fixed_points,
    moving_points,
)
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.system import System
from spmjax._numerics.arrays import Array
from spmjax._tracing import cached_by_shape


def fixed_breaks(system: System, name: str, axis: str) -> list[float]:
    """The breaks that are declared as numbers, in order."""
    return [b for b in system.model.populations[name].breaks.get(axis, ()) if not callable(b)]


def moving_breaks(system: System, name: str, axis: str, pulses: bool = True) -> list[Array]:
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
    return declared + _thresholds(system.model, name, axis, pulses, system.params).moving(system)


def all_breaks(system: System, name: str, axis: str, pulses: bool = False) -> list[Any]:
    """The declared breaks and the jumps found: fixed ones as floats, then moving ones as arrays.

    With `pulses` it also looks in the shares, fecundities and landings of pulses.
    """
    breaks = fixed_breaks(system, name, axis)
    for points in _thresholds(system.model, name, axis, pulses, system.params).fixed:
        repeated = np.isclose(points[:, None], np.array(breaks)[None], 1e-6, 0).any(1)
        breaks += points[~repeated].tolist()
    return breaks + moving_breaks(system, name, axis, pulses)


class _Thresholds:
    """The jumps along one axis that the state and the parameters alone decide.

    Attributes:
        fixed: The points of each switch that no parameter moves, those with the fewest first.
    """

    def __init__(self, model: Model, name: str, axis: str, pulses: bool, params: Params) -> None:
        graph, label = model_graph(model, params), axis_label(name, axis)
        line, bounds = graph.line(label), model.populations[name].axes[axis]
        outputs = graph.of_individuals[name] + graph.of_pulses[name] * pulses
        alone = (s for s in switches_in(outputs, label) if only_parameters(s.reads - {label}))
        jumps = list(filter(graph.is_jump, alone))
        fixed = (fixed_points(line, each, bounds) for each in jumps if not line.moves(each))
        self.fixed = sorted(fixed, key=len)
        self._followed = [s for s in jumps if line.moves(s) and can_follow(line, s, bounds)]
        self._locate = jax.jit(
            lambda leaves: moving_points(graph.line(label, leaves), self._followed, bounds)
        )

    def moving(self, system: System) -> list[Array]:
        return self._locate(jax.tree.leaves(system.params)) if self._followed else []


_thresholds = cached_by_shape(_Thresholds)
