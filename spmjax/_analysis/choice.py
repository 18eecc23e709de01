"""Picks a method for a group of populations."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax

from spmjax._analysis.base import Demography
from spmjax._analysis.each_class import each_class
from spmjax._analysis.generator.richardson import Richardson, generators
from spmjax._analysis.periodic.monodromy import monodromies
from spmjax._analysis.periodic.period import Period
from spmjax._analysis.periodic.renewal import PeriodicRenewal, has_cohorts
from spmjax._analysis.renewal.birth_states import has_life_histories
from spmjax._analysis.renewal.euler_lotka import Renewal
from spmjax._analysis.resolution import Resolution, ResolvedSystem
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._tracing import cached_by_shape, compiled

T = TypeVar("T")


def follows_lives(system: ResolvedSystem) -> bool:
    """Whether life histories apply to a group, and no grid is asked for."""
    return system.resolution.grid is None and has_life_histories(system, system.model.records)


@cached_by_shape
def has_grids(parts: tuple[Model, ...], resolution: Resolution, params: Params) -> bool:
    """Whether, at constant rates, some population with an axis is computed on a grid."""
    found: list[bool] = []

    def note(system: ResolvedSystem) -> None:
        if any(each.axes for each in system.model.populations.values()):
            found.append(follows_lives(system))

    systems = lambda params: (ResolvedSystem(g, params, resolution, ({}, {})) for g in parts)
    jax.eval_shape(lambda params: [each_class(each, note) for each in systems(params)], params)
    return not all(found)


def compiled_to_suit(function: Callable[..., T], static: tuple[int, ...] = ()) -> Callable[..., T]:
    """`compiled`, by the quickest compiler if the first argument `is_brief`.

    A life history runs in a millisecond or two, so optimising it would take longer than thousands
    of calls.
    """
    programs = {brief: compiled(function, static, brief=brief) for brief in (False, True)}
    return lambda problem, *rest: programs[problem.is_brief](problem, *rest)


def method(system: ResolvedSystem, dense: bool = False) -> Renewal | Richardson:
    """For constant rates. With `dense`, any grids are small enough to find all eigenvalues."""
    return Renewal(system) if follows_lives(system) else Richardson(generators(system, dense))


def periodic_method(system: ResolvedSystem, period: Period) -> Demography:
    """Cohorts where everyone enters at a point and no grid is asked for; otherwise grids."""
    if system.resolution.grid is None and system.resolution.cohorts and has_cohorts(system):
        return PeriodicRenewal(system, period)
    return Richardson(monodromies(system, period))
