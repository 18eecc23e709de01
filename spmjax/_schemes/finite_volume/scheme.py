"""The public face of the finite-volume scheme."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from spmjax._checks import checked_count
from spmjax._errors import ModelError, unknown_name
from spmjax._language.axes import Bounds
from spmjax._language.discontinuities.breaks import all_breaks, class_breaks, fixed_breaks, in_rows
from spmjax._language.model import Model
from spmjax._language.system import System
from spmjax._numerics.arrays import Array
from spmjax._schemes.base import COMMON, DISPERSING, Dynamics, Scheme, features
from spmjax._schemes.finite_volume.dynamics import FiniteVolumeDynamics
from spmjax._schemes.finite_volume.implicit import ImplicitDynamics
from spmjax._schemes.finite_volume.lattice_axes import lattice_axis, lattices_on
from spmjax._schemes.finite_volume.operators import Operators, entry_point
from spmjax._schemes.finite_volume.year_classes import YearClassDynamics
from spmjax._schemes.grid import Axis, CellsOption, Grid, aligned_edges, halved, plain_edges


@dataclass(frozen=True, repr=False)
class FiniteVolume(Scheme):
    """Second-order finite volumes: conservative, positive, and able to handle every flow.

    The number in a cell changes by the fluxes through its edges, less deaths, plus arrivals. Fluxes
    come from an upwind parabola, as in QUICKEST (Leonard 1979, Comput. Methods Appl. Mech. Eng.
    19:59). Arrivals are shared between two cells by the fixed-pivot method (Kumar and Ramkrishna
    1996, Chem. Eng. Sci. 51:1311).

    A step is stable while nobody crosses more than one cell in it. Of two axes, that of an
    `Outflow`, or else the first, allows two cells. Mortality, jump and division rates may be stiff
    or infinite, and diffusion is implicit, so these do not limit the step.

    Where individuals only have evenly spaced states, as counts, clusters of monomers and year
    classes do, the cells hold those very states, and so differ from the cells asked for.

    Args:
        cells: The number of cells, or an array of their edges. For several continuous axes, one
            number for all, a tuple of numbers in axis order, or a dict by axis name or by
            (population, axis). An unbounded axis needs edges, and whoever passes the last is lost.
        spacing: "uniform" or "geometric", or a dict of them by axis name.
        limiter: Remove the ripples of a few percent beside a sharp front. It clips smooth peaks
            and makes results less smooth in the parameters, so it is off by default.
        implicit: Take steps that are free of the Courant limit. They cost more and smear a sharp
            front, but suit growth that is far faster in some cells than the population changes.
    """

    cells: Any = 200
    spacing: Any = "uniform"
    limiter: bool = False
    implicit: bool = False

    order: ClassVar[int] = 2
    positive: ClassVar[bool] = True
    can_repeat_steps: ClassVar[bool] = True
    supports: ClassVar[frozenset[str]] = COMMON | DISPERSING | {"Outflow", "Classes"}

    def __post_init__(self) -> None:
        if self.limiter and self.implicit:
            raise ModelError("FiniteVolume has no limiter for implicit steps. Leave one out.")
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
        finer = lambda cells: 2 * cells if isinstance(cells, int) else halved(cells)
        return dataclasses.replace(self, cells=for_each_axis(finer, self.cells))

    def __repr__(self) -> str:
        shown = lambda cells: cells if isinstance(cells, int) else f"<{len(cells)} edges>"
        parts = [str(for_each_axis(shown, self.cells))]
        if self.spacing != "uniform":
            parts.append(f"spacing={for_each_axis(str, self.spacing)!r}")
        parts += [f"{name}=True" for name in ("limiter", "implicit") if getattr(self, name)]
        return f"FiniteVolume({', '.join(parts)})"

    def _refusal(self, model: Model) -> str | None:
        outflows = [(f.source, f.exit_axis) for f in model.records if f.exit_axis is not None]
        if len(dict(outflows)) < len(outflows):
            return "two Outflows from one population"
        if any(
            math.isinf([*model.populations[name].bounds.values()][k][1]) for name, k in outflows
        ):
            return "an Outflow at an infinite bound"
        for flow in (flow for flow in model.records if flow.is_density):
            if not np.isfinite([*model.populations[flow.target].bounds.values()]).all():
                return "an Inflow with a density on an unbounded axis"
        missing = features(model) - self.supports
        if self.implicit and "Aggregation" in features(model):
            return "Aggregation with implicit=True"
        if all(
            isinstance(setting_for(self.cells, model, name, axis), tuple)
            for name, population in model.populations.items()
            for axis, bounds in population.continuous.items()
            if not np.isfinite(bounds).all()
        ):
            missing -= {"unbounded axes"}
        return " or ".join(sorted(missing)) or None

    def _operators(self, system: System, parts: int | None = 0) -> Operators:
        """The model on this scheme's grids, for an analysis of the long run.

        Given `parts`, year classes get so many cells each, and the caller must move them on. A run
        gives None. On the axes that have lattices, those take the place of the cells.
        """
        plain = self._plain(system.model)
        exact = dict(lattices_on(system, plain, parts))

        def axis(key: tuple[str, str]) -> Axis:
            if key in exact:
                return lattice_axis(system, key, exact[key], plain[key])
            return self._axis(system, *key)

        grids = {
            name: Grid(
                [axis((name, each)) for each in population.continuous],
                [Axis.of_classes(count, system.dtype) for count in population.class_shape],
            )
            for name, population in system.model.populations.items()
        }
        return Operators(system, grids)

    def _bind(self, system: System) -> Dynamics:
        operators = self._operators(system, None)
        if self.implicit:
            cells: FiniteVolumeDynamics = ImplicitDynamics(operators)
        else:
            cells = FiniteVolumeDynamics(operators, self.limiter)
        return YearClassDynamics(cells) if operators.clock else cells

    def _plain(self, model: Model) -> dict[tuple[str, str], np.ndarray]:
        """By population and axis, the edges that were asked for."""
        populations = model.populations
        known = [axis for population in populations.values() for axis in population.continuous]
        for option in self.cells, self.spacing:
            for key in dict(option) if isinstance(option, _ByAxis) else ():
                if isinstance(key, str) and key not in known:
                    raise ModelError(f"FiniteVolume: {unknown_name('axis', key, known)}")
                if (
                    isinstance(key, tuple)
                    and key[1] not in model._population(key[0], "FiniteVolume").continuous
                ):
                    raise ModelError(f"FiniteVolume: {key[0]!r} has no axis {key[1]!r}.")
        return {
            (name, axis): plain_edges(axis, *self._settings(model, name, axis))
            for name, population in populations.items()
            for axis in population.continuous
        }

    def _settings(self, model: Model, name: str, axis: str) -> tuple[Bounds, CellsOption, bool]:
        """The bounds of an axis, its cells, and whether they are spaced geometrically."""
        cells = setting_for(self.cells, model, name, axis)
        if cells is None:
            raise ModelError(f"FiniteVolume has no cells for axis {axis!r}. Add it to cells.")
        geometric = setting_for(self.spacing, model, name, axis) == "geometric"
        return model.populations[name].bounds[axis], cells, geometric

    def _axis(self, system: System, name: str, axis: str) -> Axis:
        model = system.model
        bounds, cells, geometric = self._settings(model, name, axis)
        plain = plain_edges(axis, bounds, cells, geometric)

        def fixed_and_moving(points: list[Array | float]) -> tuple[list[float], list[jax.Array]]:
            """The fixed points that lie inside the grid, and those that move."""
            fixed = {float(point) for point in points if not isinstance(point, jax.Array)}
            inside = sorted(point for point in fixed if plain[0] < point < plain[-1])
            return inside, [point for point in points if isinstance(point, jax.Array)]

        # The density jumps where individuals enter, as it does at a break.
        points = [entry_point(system, flow) for flow in model.records if flow.target == name]
        entries, moving_entries = fixed_and_moving([point for point in points if point is not None])
        breaks, moving = fixed_and_moving(all_breaks(system, name, axis, pulses=True))
        declared = fixed_and_moving([*fixed_breaks(system, name, axis)])[0]
        found = sorted({*breaks} - {*declared})
        edges = aligned_edges(axis, bounds, cells, geometric, entries, declared, found)
        open_ends = math.isinf(bounds[0]), math.isinf(bounds[1])
        fixed = sorted({*breaks, *(point for point in entries if point in edges)})
        own = [each.point for each in class_breaks(system, name, axis, pulses=True)]
        by_class = in_rows(own, model.populations[name].class_shape) if own else None
        return Axis(edges, fixed, moving, system.dtype, moving_entries, open_ends, plain, by_class)


def setting_for(option: Any, model: Model, name: str, axis: str) -> Any:
    """What `cells` or `spacing` says for one axis of a population; None if it says nothing."""
    if not isinstance(option, _ByAxis):
        return option
    given, position = dict(option), list(model.populations[name].bounds).index(axis)
    return next((given[key] for key in ((name, axis), axis, position) if key in given), None)


def for_each_axis(function: Callable[[Any], object], option: object) -> object:
    """`function` of a setting for all axes, or a dict of its values by axis."""
    if isinstance(option, _ByAxis):
        return {axis: function(each) for axis, each in option}
    return function(option)


class _ByAxis(tuple):
    """Pairs of an axis, by name or position, and its setting: a hashable dict."""


def _checked_cells(cells: ArrayLike) -> int | tuple[float, ...]:
    if not np.ndim(cells):
        return checked_count("cells", cells, 4)
    edges = np.asarray(cells, float)
    if (
        edges.ndim != 1
        or len(edges) < 5
        or not np.isfinite(edges).all()
        or min(np.diff(edges)) <= 0
    ):
        raise ModelError(
            "FiniteVolume takes a number of cells, or five or more increasing edges, all finite."
        )
    return tuple(edges.tolist())
