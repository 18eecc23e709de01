"""The points of a population's axis at which a rate jumps: declared ones, and those found."""

from __future__ import annotations

from collections.abc import Callable

import jax
import numpy as np

from spmjax._language.discontinuities.model_graph import axis_label, model_graph
from spmjax._language.discontinuities.on_axes import jumps_along, moving_points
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
    locate = _found(system.model, name, axis, pulses, system.params)[1]
    return system.declared_breaks(name, axis) + locate(jax.tree.leaves(system.params))


def all_breaks(system: System, name: str, axis: str, pulses: bool = False) -> list:
    """The declared breaks and the jumps found: fixed ones as floats, then moving ones as arrays.

    With `pulses` it also looks in the shares, fecundities and landings of pulses.
    """
    breaks = fixed_breaks(system, name, axis)
    for points in _found(system.model, name, axis, pulses, system.params)[0]:
        repeated = np.isclose(points[:, None], np.array(breaks)[None], 1e-6, 0).any(1)
        breaks += points[~repeated].tolist()
    return breaks + moving_breaks(system, name, axis, pulses)


@cached_by_shape
def _found(
    model: Model, name: str, axis: str, pulses: bool, params: Params
) -> tuple[list[np.ndarray], Callable[..., list]]:
    """The fixed points of each switch, the fewest first, and the others from the parameters."""
    graph, label = model_graph(model, params), axis_label(name, axis)
    outputs = graph.of_individuals[name] + graph.of_pulses[name] * pulses
    bounds = model.populations[name].axes[axis]
    fixed, moving = jumps_along(graph.line(label), outputs, bounds, graph.is_jump)
    locate = lambda leaves: moving_points(graph.line(label, leaves), moving, bounds)
    return sorted(fixed, key=len), jax.jit(locate) if moving else locate
