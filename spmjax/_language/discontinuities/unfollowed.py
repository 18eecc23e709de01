"""Warns when a derivative is asked for that passes through a jump which cannot be followed."""

from __future__ import annotations

import enum
import functools
from collections.abc import Hashable, Sequence

import jax
from jax.custom_derivatives import SymbolicZero

from spmjax._errors import warn
from spmjax._language.discontinuities.graph import (
    SWITCHES,
    Node,
    ancestry,
    only_combines,
    read_function,
)
from spmjax._language.discontinuities.model_graph import (
    TIME,
    ModelGraph,
    model_graph,
    only_parameters,
    parameter_names,
    parameters_among,
)
from spmjax._language.discontinuities.on_axes import can_follow
from spmjax._language.discontinuities.state_events import is_guard, state_switches
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.system import System
from spmjax._tracing import cached_by_shape, is_traced


class Locates(enum.Flag):
    """The jumps that only some methods find."""

    NOTHING = 0
    STATE_EVENTS = enum.auto()  # Those that the environment sets off.
    GROWTH_BY_CLASS = enum.auto()


def watched(model: Model, params: Params, *, locates: Locates) -> Params:
    """`params`, such that differentiating one that acts through such a jump warns and names it."""
    causes = unfollowed_parameters(model, locates, params)
    if not causes or not is_traced(params):
        return params
    leaves, structure = jax.tree.flatten(params)
    names = parameter_names(params)
    places = [k for k, name in enumerate(names) if name in causes and is_traced(leaves[k])]
    identity = jax.custom_jvp(lambda values: values)

    @functools.partial(identity.defjvp, symbolic_zeros=True)
    def _(primals: tuple[dict], tangents: tuple[dict]) -> tuple[dict, dict]:
        _warn([names[k] for k in places if not isinstance(tangents[0][k], SymbolicZero)], causes)
        return primals[0], tangents[0]

    passed = identity({k: leaves[k] for k in places})
    return jax.tree.unflatten(structure, [passed.get(k, leaf) for k, leaf in enumerate(leaves)])


def warn_of_unfollowed(
    model: Model, params: Params, names: Sequence[str], *, locates: Locates
) -> None:
    """The same warning, for a caller who knows that these parameters will be differentiated."""
    _warn(names, unfollowed_parameters(model, locates, params))


def _warn(names: Sequence[str], causes: dict[str, str]) -> None:
    for cause in dict.fromkeys(causes[name] for name in names if name in causes):
        listed = ", ".join(repr(name) for name in dict.fromkeys(names) if causes.get(name) == cause)
        warn(
            f"The derivative with respect to {listed} may be wrong: it leaves out the effect of a "
            f"jump that {cause}. Write that step as a steep smooth curve, such as "
            "jax.nn.sigmoid((a - b) / width) for a > b, or keep the parameter fixed."
        )


@cached_by_shape
def unfollowed_parameters(model: Model, locates: Locates, params: Params) -> dict[str, str]:
    """The parameters that act through a jump which cannot be followed, each with the reason."""
    graph = model_graph(model, params)
    causes: dict[str, str] = {}
    for name, value in graph.of_delays.items():
        for switch in (node for node in ancestry(value) if node.kind in SWITCHES):
            is_set_off = any(map(_is_state, switch.reads)) and not is_guard(switch)
            if is_set_off and not switch.is_kink:
                names = parameters_among(_influences(graph, switch)) | _in_lag(model, name, params)
                causes |= dict.fromkeys(names, f"the state sets off in the value of Delay {name!r}")
    for switch in (node for node in ancestry(graph.outputs) if node.kind in SWITCHES):
        if Locates.STATE_EVENTS in locates and state_switches(model, params).follows(switch):
            continue
        if not switch.is_kink and (cause := _obstacle(model, graph, switch, locates)):
            names = parameters_among(_influences(graph, switch))
            if names and graph.is_jump(switch):
                causes = dict.fromkeys(names, cause) | causes
    return causes


def _obstacle(model: Model, graph: ModelGraph, switch: Node, locates: Locates) -> str | None:
    """Why the movement of a switch cannot be followed; None if it can, or need not be."""
    if only_combines(switch):
        return None
    others = [label for label in switch.reads if not only_parameters({label})]
    if any(map(_is_state, others)):
        return None if is_guard(switch) else "depends on the environment or on an integral"
    classes = [label for name in model.populations for label in graph.class_labels(name)]
    by_class, others = set(others) & set(classes), [k for k in others if k not in classes]
    if not others:  # Comparing parameters chooses a formula, and each has its right derivative.
        return None if switch.kind in ("above", "argmax") else "comes from rounding a parameter"
    if len(others) > 1:
        return "depends on both state and time" if TIME in others else "depends on two states"
    (label,) = others
    if label not in switch.argument.smooth_in:
        return "compares a parameter with a value that changes in steps"
    if label == TIME:
        return "depends on both state and time" if by_class else None
    if not isinstance(label, tuple):
        return "lies inside a kernel or a density of arrivals"
    unplaced = by_class and Locates.GROWTH_BY_CLASS not in locates
    if unplaced and switch in ancestry(graph.growth[label[0]]):
        return "is in the growth and differs between classes, which only scheme=Cohort() follows"
    bounds = model.populations[label[0]].bounds[label[1]]
    return None if can_follow(graph.line(label), switch, bounds) else "recurs too often on its axis"


def _in_lag(model: Model, name: str, params: Params) -> frozenset[str]:
    """The parameters in the length of a delay."""
    labels = [f"p.{each}" for each in parameter_names(params)]
    by = read_function(lambda params: System(model, params).delay(name), [params], labels)[1]
    return parameters_among(by.reads)


def _is_state(label: Hashable) -> bool:
    return isinstance(label, str) and label.startswith(("env.", "integrals."))


def _influences(graph: ModelGraph, switch: Node) -> set[Hashable]:
    """The inputs that decide when a switch is thrown, directly or through the dynamics."""
    labels, reads = set[Hashable](), set(switch.reads)
    while new := reads - labels:
        labels |= new
        for kind, _, name in (str(label).partition(".") for label in filter(_is_state, new)):
            drivers = graph.of_environment[name] if kind == "env" else graph.outputs
            reads.update(*(node.reads for node in drivers))
    return labels
