"""Splits a model into groups that exchange no individuals, and picks a method for each."""

from __future__ import annotations

import functools
from typing import Any

from spmjax._analysis.base import Method
from spmjax._analysis.generator.richardson import Richardson
from spmjax._analysis.renewal.birth_states import has_life_histories
from spmjax._analysis.renewal.euler_lotka import Renewal
from spmjax._errors import ModelError
from spmjax._language.flows import Inflow, destination
from spmjax._language.model import Integral, Model
from spmjax._language.system import System
from spmjax._schemes.cohort.scheme import Cohort
from spmjax._schemes.finite_volume.scheme import FiniteVolume


@functools.lru_cache(maxsize=256)
def groups(model: Model, measured: bool = True) -> tuple[Model, ...]:
    """A model for each group. Integrals weigh nothing unless they are its own and `measured`."""
    members = {name: {name} for name in model.populations}
    for flow in model.flows:
        if not isinstance(flow, Inflow):
            joined = members[flow.source] | members[destination(flow)]
            members.update(dict.fromkeys(joined, joined))

    def part(names: frozenset[str]) -> Model:
        populations = {name: each for name, each in model.populations.items() if name in names}
        nothing = Integral(next(iter(populations)), 0)
        integrals = {
            name: integral if measured and integral.population in names else nothing
            for name, integral in model.integrals.items()
        }
        flows = [flow for flow in model.flows if destination(flow) in names]
        return Model(populations, flows, integrals, model.environment)

    return tuple(map(part, dict.fromkeys(map(frozenset, members.values()))))


def checked_grid(scheme: Any) -> FiniteVolume | None:
    if isinstance(scheme, Cohort):  # Following cohorts is what the default does, where it can.
        return None
    if scheme is not None and not isinstance(scheme, FiniteVolume):
        raise ModelError(
            f"The analyses cannot use {scheme!r}. Leave scheme out for the most accurate method, "
            "or pass one such as FiniteVolume(200)."
        )
    return scheme


def method(group: Model, params: Any, scheme: FiniteVolume | None) -> Method:
    """Life histories where they apply and no grid is asked for; otherwise the generator."""
    system = System(group, params)
    if scheme is None and has_life_histories(system):
        return Renewal(system)
    return Richardson(system, scheme)
