"""The parts of a model that exchange no individuals: groups of populations, and their species."""

from __future__ import annotations

import dataclasses
import functools

from spmjax._language.axes import position
from spmjax._language.model import (
    Model,
    OneClass,
    PartOfIntegral,
    Population,
    integral_classes,
    is_zero,
)
from spmjax._language.records import FlowRecord


@functools.lru_cache(maxsize=256)
def groups(model: Model, measured: bool = True) -> tuple[Model, ...]:
    """A model for each group. Integrals weigh nothing unless they are its own and `measured`."""
    members = {name: {name} for name in model.populations}
    for flow in model.records:
        if flow.source and flow.target:
            joined = members[flow.source] | members[flow.target]
            members.update(dict.fromkeys(joined, joined))

    def part(names: frozenset[str]) -> Model:
        populations = {name: each for name, each in model.populations.items() if name in names}
        first = next(iter(populations))
        integrals = {
            name: each
            if measured and each.population in names
            else PartOfIntegral(
                first, 0, each.kernel and _no_effect, classes=integral_classes(model, name)
            )
            for name, each in model.integrals.items()
        }
        flows = [model.flows[f.index] for f in model.records if (f.source or f.target) in names]
        return Model(populations, flows, integrals, model.environment)

    return tuple(map(part, dict.fromkeys(map(frozenset, members.values()))))


def _no_effect(x: object, y: object, c: object) -> float:
    return 0


def sources_on_cycles(group: Model) -> set[str] | None:
    """The populations to which moves may lead back; None if a move may undo growth."""
    if not is_zero([each.diffusion for each in group.populations.values()]):
        return None
    flows = [f for f in group.records if f.source and f.landing and not f.reproduces]
    # What leads to a dead end lies on no cycle.
    while ends := [f for f in flows if all(f.target != other.source for other in flows)]:
        flows = [flow for flow in flows if flow not in ends]
    keeps_place = lambda f: group.populations[f.source].continuous and (0, 0) in f.landing.inherited
    return {flow.source for flow in flows} if all(map(keeps_place, flows)) else None


def separate_axes(group: Model) -> dict[str, int]:
    """The axes of `Classes` that everyone has and no flow changes, each with its length."""
    populations = group.populations

    def keeps(flow: FlowRecord, axis: str) -> bool:
        if flow.landing is None:
            return True
        place = position(populations[flow.target], axis)
        return place not in dict(flow.landing.into) and not (
            flow.is_transition and place in flow.each_class
        )

    return {
        axis: len(classes)
        for axis, classes in next(iter(populations.values())).classes.items()
        if all(each.classes.get(axis) == classes for each in populations.values())
        and all(keeps(flow, axis) for flow in group.records)
    }


@functools.lru_cache(maxsize=256)
def one_class(group: Model, axes: tuple[str, ...], first: int) -> Model:
    """The group in one class on each of some `separate_axes`.

    Those classes are captured parameters, from the place `first` on, so one program serves all.
    """

    def without(population: Population) -> OneClass:
        own = {each.name: getattr(population, each.name) for each in dataclasses.fields(population)}
        own["axes"] = {k: each for k, each in population.axes.items() if k not in axes}
        own["fixed"] = own.get("fixed", {}) | {axis: first + k for k, axis in enumerate(axes)}
        own.update(initial=0, whole=population.written)
        return OneClass(**own)

    return group.replace(
        populations={name: without(each) for name, each in group.populations.items()},
        integrals={
            name: PartOfIntegral(
                each.population, each.weight, each.kernel, classes=integral_classes(group, name)
            )
            for name, each in group.integrals.items()
        },
    )
