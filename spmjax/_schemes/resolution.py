"""How fine a scheme is, whatever its kind: its cells, cohorts or individuals."""

from __future__ import annotations

import dataclasses
import math

from spmjax._errors import ModelError
from spmjax._language.model import Model, pulses
from spmjax._schemes.base import Scheme
from spmjax._schemes.cohort.scheme import Cohort
from spmjax._schemes.environment import ImplicitEnvironment, for_populations, is_stochastic
from spmjax._schemes.finite_volume.scheme import for_each_axis, setting_for


def is_on_grid(scheme: Scheme) -> bool:
    """Whether it has cells, and not cohorts or individuals."""
    return _cells(scheme) is not None


def _cells(scheme: Scheme) -> object:
    return getattr(for_populations(scheme), "cells", None)


def cells_of(model: Model, scheme: Scheme) -> int:
    """About how many cells, cohorts or individuals the largest population has in a class."""
    scheme = for_populations(scheme)
    if not is_on_grid(scheme):
        return int(getattr(scheme, "cohorts", None) or getattr(scheme, "capacity", 1))

    def along(name: str, axis: str) -> int:
        cells = setting_for(_cells(scheme), model, name, axis) or 1
        return len(cells) - 1 if isinstance(cells, tuple) else int(cells)

    counts = (
        math.prod(along(name, axis) for axis in population.continuous)
        for name, population in model.populations.items()
    )
    return max(counts, default=1)


def pairs_of(model: Model, scheme: Scheme) -> int:
    """How many pairs of cells or cohorts act on each other."""
    dense = any(callable(integral.kernel) for integral in model.integrals.values()) or any(
        flow.pairwise or flow.is_spread or flow.has_random_shares for flow in model.records
    )
    if not dense or is_stochastic(scheme):
        return 0
    cells, axes = (
        cells_of(model, scheme),
        max(len(p.continuous) for p in model.populations.values()),
    )
    return cells**2 if axes < 2 or not is_on_grid(scheme) else round(cells**1.5)


def work_of(model: Model, scheme: Scheme) -> float:
    """About what a step costs, in steps of one cell. A cohort or a pair of them costs far more."""
    weight = 1 if is_on_grid(scheme) else 30
    has_axes = any(population.continuous for population in model.populations.values())
    size = weight * (cells_of(model, scheme) + pairs_of(model, scheme) / 30) if has_axes else 30
    if isinstance(for_populations(scheme), Cohort) and has_axes and pulses(model):
        size += cells_of(model, scheme) ** 2 / 2  # A pulse merges cohorts one pair at a time.
    size *= max((math.prod(p.class_shape) for p in model.populations.values()), default=1)
    return size * max(len(model.populations), 1) * (1 + isinstance(scheme, ImplicitEnvironment))


def coarsened(scheme: Scheme) -> Scheme:
    """The scheme at half the resolution. Raises ModelError if there is none."""
    if isinstance(scheme, ImplicitEnvironment):
        return ImplicitEnvironment(coarsened(scheme.scheme))
    if isinstance(scheme, Cohort):
        return dataclasses.replace(scheme, cohorts=scheme.cohorts // 2)
    if not dataclasses.is_dataclass(scheme) or not is_on_grid(scheme):
        raise ModelError(f"{scheme!r} has no coarser form.")

    half = lambda cells: cells // 2 if isinstance(cells, int) else [*cells[:-1:2], cells[-1]]
    return dataclasses.replace(scheme, cells=for_each_axis(half, _cells(scheme)))
