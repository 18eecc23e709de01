"""The points of a population's axis at which a rate jumps: declared ones, and those found."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spmjax._language.discontinuities.graph import Node, ancestry, hides_switch, switches_in
from spmjax._language.discontinuities.model_graph import (
    axis_label,
    model_graph,
    only_parameters,
    switches_along,
)
from spmjax._language.discontinuities.on_axes import can_follow, jumps_along, moving_points
from spmjax._language.discontinuities.roots import Line
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.system import System
from spmjax._numerics.arrays import Array
from spmjax._tracing import cached_by_shape


class Break(NamedTuple):
    """A point of an axis, with the switches that are thrown there. A declared one may have none."""

    point: Array | float
    switches: frozenset[Node]


def fixed_breaks(system: System, name: str, axis: str) -> list[float]:
    """The breaks that are declared as numbers, in order."""
    return [b for b in system.model.populations[name].breaks.get(axis, ()) if not callable(b)]


def moving_breaks(system: System, name: str, axis: str, pulses: bool = True) -> list[Array]:
    """The breaks that depend on parameters: declared ones, and thresholds found in the rates.

    They come in no order, and may repeat, equal a fixed break or lie outside the axis.
    """
    return [b for b in all_breaks(system, name, axis, pulses) if not isinstance(b, float)]


def all_breaks(system: System, name: str, axis: str, pulses: bool = False) -> list:
    """The declared breaks and the jumps found: fixed ones as floats, then moving ones as arrays.

    With `pulses` it also looks in the shares, fecundities and landings of pulses.
    """
    return [each.point for each in breaks_with_switches(system, name, axis, pulses)]


def breaks_with_switches(system: System, name: str, axis: str, pulses: bool) -> list[Break]:
    """`all_breaks`, each with its causes."""
    found = _found(system.model, name, axis, pulses, system.params)
    fixed = dict.fromkeys(fixed_breaks(system, name, axis), frozenset[Node]())
    for switch, points in found.fixed:
        known = np.array(list(fixed))
        near = np.isclose(points[:, None], known[None], 1e-6, 0)  # The same in single precision.
        for point in np.append(known[near.any(0)], points[~near.any(1)]).tolist():
            fixed[point] = fixed.get(point, frozenset()) | {switch}
    breaks = [Break(*each) for each in fixed.items()]
    breaks += map(Break, system.declared_breaks(name, axis), found.declared)
    located = found.locate(jax.tree.leaves(system.params))
    for group, moving in zip(found.groups, located, strict=True):
        breaks += [Break(point, frozenset(group)) for point in moving]
    return breaks


def class_breaks(system: System, name: str, axis: str, pulses: bool) -> list[Break]:
    """The jumps whose places differ between classes.

    Each `point` has a row for every place of its jump, and then a dimension for each discrete
    axis, of length 1 where the class makes no difference.
    """
    model, label = system.model, axis_label(name, axis)
    graph, bounds = model_graph(model, system.params), model.populations[name].bounds[axis]
    counts = dict(zip(graph.class_labels(name), model.populations[name].class_shape, strict=True))

    def located(switch: Node) -> Break:
        def points(index: Array) -> jax.Array:
            line = graph.line(label, jax.tree.leaves(system.params))
            given = line.given | graph.inputs(dict(zip(counts, index, strict=True)))
            return jnp.stack(moving_points(Line(line.variable, given), [switch], bounds))

        shape = tuple(count if each in switch.reads else 1 for each, count in counts.items())
        found = jax.vmap(points, out_axes=1)(np.array(list(np.ndindex(shape)), np.int32))
        return Break(found.reshape(-1, *shape), frozenset({switch}))

    return [
        located(each)
        for each in switches_in(graph.of_individuals[name] + graph.of_pulses[name] * pulses, label)
        if each.reads & {*counts} and only_parameters(each.reads - {label, *counts})
        if graph.is_jump(each) and can_follow(graph.line(label), each, bounds)
    ]


def in_rows(points: Sequence[Array | float], shape: tuple[int, ...]) -> Float[jax.Array, " n *k"]:
    """The points of breaks of both kinds, each row with one for every class of that `shape`."""
    rows = (jnp.broadcast_to(each, (*(np.shape(each)[:1] or (1,)), *shape)) for each in points)
    return jnp.concatenate(list(rows))


def may_break(rates: Sequence[Node], label: Hashable, breaks: Sequence[Break]) -> list[bool]:
    """For each of the `breaks` of one axis, whether one of `rates` may jump or bend there.

    A switch that has no break of its own, such as a kink, may lie on any of them. Likewise a
    declared break at which no jump was found may be meant for any rate that reads the axis.
    """
    readers = [node for node in ancestry(rates) if label in node.reads]
    own = set(switches_in(rates, label))
    unplaced = set(switches_along(rates, label)).difference(*(each.switches for each in breaks))
    anywhere = bool(unplaced) or any(map(hides_switch, readers))
    return [anywhere or bool(b.switches & own if b.switches else readers) for b in breaks]


class _Found:
    """The jumps along one axis.

    Attributes:
        fixed: Each switch that no parameter moves with its points, the fewest first.
        declared: For each break that is declared as a function, the switches that are thrown there.
        groups: The other switches. Those with no closed form are searched for together.
        locate: From the leaves of the parameters, the points of each group.
    """

    def __init__(self, model: Model, name: str, axis: str, pulses: bool, params: Params) -> None:
        graph, label = model_graph(model, params), axis_label(name, axis)
        outputs = graph.of_individuals[name] + graph.of_pulses[name] * pulses
        line, bounds = graph.line(label), model.populations[name].bounds[axis]
        fixed, moving = jumps_along(line, outputs, bounds, graph.is_jump)
        self.fixed = sorted(fixed.items(), key=lambda each: len(each[1]))
        levels = graph.declared[label]
        self.declared = [frozenset(s for s in moving if _threshold(s) is each) for each in levels]
        moving = [switch for switch in moving if _threshold(switch) not in levels]
        self.groups = [[switch] for switch in moving if line.is_solvable(switch)]
        self.groups += filter(None, [[switch for switch in moving if not line.is_solvable(switch)]])

        def locate(leaves: list[Array]) -> list[list[jax.Array]]:
            return [moving_points(graph.line(label, leaves), each, bounds) for each in self.groups]

        self.locate = jax.jit(locate) if moving else locate


_found = cached_by_shape(_Found)


def _threshold(switch: Node) -> Node | None:
    """What a switch compares a state with, if it is written as just that."""
    if switch.kind != "above" or switch.argument.kind != "sub":
        return None
    is_state = lambda node: node.kind == "input" and not only_parameters(node.reads)
    level, state = sorted(switch.argument.operands, key=is_state)
    return level if is_state(state) else None
