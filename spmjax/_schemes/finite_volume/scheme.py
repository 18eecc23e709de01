"""The public face of the finite-volume scheme."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np

from spmjax._checks import checked_count
from spmjax._errors import ModelError, unknown_name
from spmjax._language.discontinuities.breaks import fixed_breaks, moving_breaks
from spmjax._language.flows import Outflow, destination
from spmjax._language.model import Model
from spmjax._language.system import System
from spmjax._schemes.base import FLOWS, Scheme
from spmjax._schemes.finite_volume.dynamics import FiniteVolumeDynamics
from spmjax._schemes.finite_volume.operators import Operators
from spmjax._schemes.grid import Axis, Grid, fixed_edges


@dataclass(frozen=True, repr=False)
class FiniteVolume(Scheme):
    """Second-order finite volumes: conservative, positive, and able to handle every flow.

    A step is stable while nobody crosses more than one cell in it. Mortality, jump and division
    rates may be stiff or infinite, and diffusion is implicit, so these do not limit the step.

    Args:
        cells: The number of cells, or an array of their edges. For several axes, one number for
            all, a tuple of numbers in axis order, or a dict by axis name.
        spacing: "uniform" or "geometric", or a dict of them by axis name.
        limiter: Remove the ripples of a few percent beside a sharp front. It clips smooth peaks
            and makes results less smooth in the parameters, so it is off by default.
    """

    cells: Any = 200
    spacing: Any = "uniform"
    limiter: bool = False

    order: ClassVar[int] = 2
    positive: ClassVar[bool] = True
    supports: ClassVar[frozenset[str]] = FLOWS | {
        "compartments",
        "one axis",
        "two axes",
        "diffusion",
        "entry away from the lower bounds",
    }

    def __post_init__(self) -> None:
        cells = self.cells
        if isinstance(cells, Mapping):
            cells = _ByAxis((axis, _checked_cells(each)) for axis, each in cells.items())
        elif isinstance(cells, tuple) and len(cells) == 2:
            cells = _ByAxis(enumerate(map(_checked_cells, cells)))
        elif not isinstance(cells, _ByAxis):
            cells = _checked_cells(cells)
        object.__setattr__(self, "cells", cells)
        if isinstance(self.spacing, Mapping):
            object.__setattr__(self, "spacing", _ByAxis(self.spacing.items()))
        by_axis = isinstance(self.spacing, _ByAxis)
        for spacing in dict(self.spacing).values() if by_axis else [self.spacing]:
            if spacing not in ("uniform", "geometric"):
                raise ModelError(unknown_name("spacing", spacing, ["uniform", "geometric"]))

    def refined(self) -> FiniteVolume:
        def halved(cells: Any) -> Any:
            if isinstance(cells, int):
                return 2 * cells
            return np.interp(np.arange(2 * len(cells) - 1) / 2, np.arange(len(cells)), cells)

        if isinstance(self.cells, _ByAxis):
            return dataclasses.replace(self, cells={axis: halved(n) for axis, n in self.cells})
        return dataclasses.replace(self, cells=halved(self.cells))

    def __repr__(self) -> str:
        shown = lambda cells: cells if isinstance(cells, int) else f"<{len(cells)} edges>"
        by_axis = isinstance(self.cells, _ByAxis)
        parts = [f"{ ({a: shown(n) for a, n in self.cells} if by_axis else shown(self.cells)) }"]
        if self.spacing != "uniform":
            spacing = dict(self.spacing) if isinstance(self.spacing, _ByAxis) else self.spacing
            parts.append(f"spacing={spacing!r}")
        return f"FiniteVolume({', '.join(parts + ['limiter=True'] * self.limiter)})"

    def _refusal(self, model: Model) -> str | None:
        sources = [flow.source for flow in model.flows if isinstance(flow, Outflow)]
        if len(set(sources)) < len(sources):
            return "two Outflows from one population"
        return super()._refusal(model)

    def _operators(self, system: System) -> Operators:
        """The model on this scheme's grids, for time stepping and for analysis."""
        populations = system.model.populations
        known = [axis for population in populations.values() for axis in population.axes]
        for option in self.cells, self.spacing:
            for axis in dict(option) if isinstance(option, _ByAxis) else ():
                if isinstance(axis, str) and axis not in known:
                    raise ModelError(f"FiniteVolume: {unknown_name('axis', axis, known)}")
        grids = {
            name: Grid([self._axis(system, name, axis) for axis in population.axes])
            for name, population in populations.items()
        }
        return Operators(system, grids)

    def _bind(self, system: System) -> FiniteVolumeDynamics:
        return FiniteVolumeDynamics(self._operators(system), self.limiter)

    def _axis(self, system: System, name: str, axis: str) -> Axis:
        axes = system.model.populations[name].axes
        cells, spacing = self.cells, self.spacing
        if isinstance(cells, _ByAxis):
            cells = dict(cells).get(axis, dict(cells).get(list(axes).index(axis)))
            if cells is None:
                raise ModelError(f"FiniteVolume has no cells for axis {axis!r}. Add it to cells.")
        if isinstance(spacing, _ByAxis):
            spacing = dict(spacing).get(axis, "uniform")
        breaks, moving = fixed_breaks(system, name, axis), moving_breaks(system, name, axis)
        # The density jumps where individuals enter, as it does at a break.
        for point in (system.entry_point(f) for f in system.model.flows if destination(f) == name):
            if isinstance(point, jax.Array):
                moving.append(point)
            elif point is not None and not np.isclose([*axes[axis], *breaks], point, 1e-6, 0).any():
                breaks = sorted([*breaks, float(point)])
        edges = fixed_edges(axis, axes[axis], cells, spacing == "geometric", breaks)
        return Axis(edges, breaks, moving, system.dtype)


class _ByAxis(tuple):
    """Pairs of an axis, by name or position, and its setting: a hashable dict."""


def _checked_cells(cells: Any) -> int | tuple[float, ...]:
    if not np.ndim(cells):
        return checked_count("cells", cells, 4)
    edges = np.asarray(cells, float)
    if edges.ndim != 1 or len(edges) < 5 or not np.all(np.diff(edges) > 0):
        raise ModelError("FiniteVolume takes a number of cells, or five or more increasing edges.")
    return tuple(edges.tolist())
