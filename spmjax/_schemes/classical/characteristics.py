"""Integration along characteristics, on a grid that moves with the individuals.

Each step moves the nodes by x' = g, lowers the numbers between them by N' = -m N, and adds a cell
for the newborn. Nothing crosses a node, so nothing is smeared.
"""

from __future__ import annotations

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._checks import checked_count
from spmjax._errors import ModelError, unknown_name
from spmjax._language.context import Context
from spmjax._language.discontinuities.breaks import all_breaks
from spmjax._language.system import Sample, System
from spmjax._numerics.arrays import Array, clipped, larger, smaller
from spmjax._numerics.runge_kutta import inset
from spmjax._numerics.trees import advanced, halfway
from spmjax._results.distribution import Distribution
from spmjax._results.status import Status, flag
from spmjax._schemes.base import Advance, Dynamics, State
from spmjax._schemes.classical.common import ClassicalDynamics, ClassicalScheme
from spmjax._schemes.classical.moving_cells import MovingCells, resolution, share
from spmjax._schemes.initial.density import InitialDensity

_OPTIONS = {"method": ("integral", "runge-kutta"), "nodes": ("selection", "aggregation")}
# Keeping every node needs a fixed capacity. This many times `cells` lasts nine steps for each cell
# even if no node ever leaves.
_DEFAULT_ROOM = 10


@dataclass(frozen=True, repr=False)
class Characteristics(ClassicalScheme):
    """Second-order integration along characteristics: positive, with no Courant limit.

    The nodes move with the individuals, so fronts stay sharp, and each step adds a node at the
    lower bound. Growth may have either sign. Numbers between nodes are carried, not densities at
    them, so the density may grow without bound where growth stops. It is given between the nodes,
    at `centres`, which differ from time to time. A jump in growth makes it first order at best.

    Args:
        cells: The number of cells at the start.
        method: "integral" takes survival as the exponential of the mortality met on the way, so
            that no mortality is too high for the step. "runge-kutta" applies Heun's method to
            the differential equation for survival.
        nodes: "selection" (SGN) drops the node with the closest neighbours at each step, which
            keeps the number of cells. "aggregation" (AGN) keeps each node until it leaves the axis.
        capacity: The most cells that aggregation may hold; by default ten times `cells`. It needs
            `cells` plus the number of steps, less the nodes that have left.
    """

    _: KW_ONLY
    method: str = "integral"
    nodes: str = "selection"
    capacity: int | None = None

    order: ClassVar[int] = 2
    positive: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for option, choices in _OPTIONS.items():
            if getattr(self, option) not in choices:
                raise ModelError(unknown_name(option, getattr(self, option), choices))
        if self.capacity is None:
            return
        if self.nodes == "selection":
            raise ModelError("Selection keeps `cells` cells. capacity needs nodes='aggregation'.")
        checked_count("capacity", self.capacity, self.cells)

    def refined(self) -> Characteristics:
        capacity = self.capacity and 2 * self.capacity
        return dataclasses.replace(self, cells=2 * self.cells, capacity=capacity)

    def _bind(self, system: System) -> Dynamics:
        return _CharacteristicsDynamics(system, self)


class _Motion(NamedTuple):
    """How fast the nodes and the cells' means move, and the mean mortality in each cell."""

    nodes: jax.Array
    means: jax.Array
    mortality: jax.Array


class _CharacteristicsDynamics(ClassicalDynamics[MovingCells]):
    """Heun's method: an Euler step predicts the end, then the rates at both ends are averaged."""

    def __init__(self, system: System, scheme: Characteristics) -> None:
        super().__init__(system, scheme.cells)
        self._scheme, self._bounds, self._cuts = scheme, {}, {}
        for name in self.axes:
            ((axis, bounds),) = system.model.populations[name].bounds.items()
            breaks = all_breaks(system, name, axis)
            self._bounds[name] = tuple(map(system.dtype.type, bounds))
            self._cuts[name] = jnp.sort(jnp.array([-np.inf, *breaks, np.inf], system.dtype))

    def initial(self, name: str, c: Context) -> MovingCells:
        (numbers, means), axis, scheme = self._initial_cells(name, c), self.axes[name], self._scheme
        room = scheme.capacity or _DEFAULT_ROOM * scheme.cells
        spare = 0, room - scheme.cells if scheme.nodes == "aggregation" else 0
        nodes, means = jnp.pad(axis.edges, spare, "edge"), jnp.pad(means, spare)
        return MovingCells.holding(nodes, jnp.pad(numbers, spare), means)

    def _initial_cells(self, name: str, c: Context) -> tuple[Array, Array]:
        """The number in each cell at the start, and their mean state."""
        axis = self.axes[name]
        if self.system.earlier is not None:  # The mean is that of a linear density.
            lower, upper = self.initial_halves(name, c)
            tilt = share(upper - lower, lower + upper, 0)
            return lower + upper, axis.centres + tilt * axis.widths / 3
        density = InitialDensity(self.system, name, c)
        (rule,) = density.rules([axis.edges])
        numbers = density.numbers([rule])
        add = lambda values: jax.ops.segment_sum(values, rule.cells, axis.cells)
        return add(numbers), share(add(numbers * rule.nodes), add(numbers), axis.centres)

    def sample(self, name: str, held: MovingCells) -> Sample:
        x, shares = held.quadrature(self._cuts[name])
        return (self._inside(name, x.ravel()),), (shares * held.numbers[None]).ravel()

    def distribution(self, name: str, held: MovingCells) -> Distribution:
        return held

    def warnings(self, state: State) -> dict[str, jax.Array]:
        c, warnings = self.system.at(state), {}
        for name, cuts in self._cuts.items():
            slack = resolution(self._bounds[name])
            below, above = (
                self.growth(name, self._inside(name, cuts[1:-1] + side), c)
                for side in (-slack, slack)
            )
            message = (
                f"The growth of {name!r} jumps at a break. There Characteristics is first order "
                "at best, and its gradients are unreliable. Use Cohort or FiniteVolume."
            )
            warnings[message] = jnp.any(jnp.abs(above - below) > 1e-2 * jnp.abs(above + below))
        return warnings

    def stepping(self, dt: jax.Array) -> Advance:
        def advance(state: State) -> tuple[State, Array]:
            before, rest, now = self.present(state, dt)
            opened = {name: self._opened(name, cells) for name, cells in before.items()}
            first = {name: self._motion(name, cells, now.c) for name, cells in opened.items()}
            predicted = {
                name: self._predicted(name, cells, first[name], now.recruits[name], dt)
                for name, cells in opened.items()
            }
            inside = {name: cells.within(*self._bounds[name]) for name, cells in predicted.items()}
            end = state.t + dt - inset(state.t, dt)
            then = self.moment(end, advanced(rest, now.slopes, dt), inside)

            after, lost, bits = {}, {}, self.compartment_flags(dt, now.c)
            for name, cells in opened.items():
                motions = first[name], self._motion(name, predicted[name], then.c)
                recruits = now.recruits[name], then.recruits[name]
                moved = self._corrected(name, cells, motions, recruits, dt)
                kept = moved.within(*self._bounds[name])
                lost[name] = jnp.sum(moved.numbers - kept.numbers)
                after[name], overflow = self._closed(kept)
                bits |= overflow | self._stiffness(name, predicted[name], moved, motions, dt)
            rest = advanced(rest, halfway(now.slopes, then.slopes), dt)
            return self.after(state, dt, after, rest, lost), bits

        return advance

    def _inside(self, name: str, x: Array) -> Array:
        """Rates are never read beyond the bounds, where they may be undefined."""
        return clipped(x, *self._bounds[name])

    def _opened(self, name: str, cells: MovingCells) -> MovingCells:
        """With an empty cell at the lower bound, for those born in the step."""
        lower = self._bounds[name][0]
        first = lambda value, others: jnp.pad(others, (1, 0), constant_values=value)
        return jax.tree.map(first, MovingCells(lower, 0, lower), cells)  # type: ignore[arg-type]

    def _closed(self, cells: MovingCells) -> tuple[MovingCells, ArrayLike]:
        """With one cell fewer, and the bit for having no room."""
        if self._scheme.nodes == "selection":
            return cells.without_closest_node(), np.int32(0)
        full = cells.numbers[-1] > resolution(cells.numbers.sum())
        return jax.tree.map(lambda values: values[:-1], cells), flag(Status.CAPACITY, full)

    def _motion(self, name: str, cells: MovingCells, c: Context) -> _Motion:
        x, shares = cells.quadrature(self._cuts[name])
        at = self._inside(name, x.ravel())
        growth, mortality = (f(name, at, c).reshape(x.shape) for f in (self.growth, self.mortality))
        mean_mortality = jnp.sum(shares * mortality, 0)
        # Deaths on one side of a cell push its mean to the other.
        drift = growth - (mortality - mean_mortality[None]) * (x - cells.means[None])
        nodes = self.growth(name, self._inside(name, cells.nodes), c)
        return _Motion(nodes, jnp.sum(shares * drift, 0), mean_mortality)

    def _survival(self, early: Array, late: Array) -> Array:
        """Over a step, from its length times the mortality at its two ends."""
        if self._scheme.method == "integral":
            return jnp.exp(-(early + late) / 2)
        return 1 - (early + late * (1 - early)) / 2

    def _predicted(
        self, name: str, cells: MovingCells, motion: _Motion, recruits: Array, dt: Array
    ) -> MovingCells:
        nodes = cells.nodes + dt * motion.nodes
        numbers = cells.numbers * self._survival(dt * motion.mortality, dt * motion.mortality)
        means = cells.means + dt * motion.means
        return self._with_newborn(name, MovingCells(nodes, numbers, means), dt * recruits, 0.5)

    def _corrected(
        self,
        name: str,
        cells: MovingCells,
        motions: tuple[_Motion, _Motion],
        recruits: tuple[Array, Array],
        dt: Array,
    ) -> MovingCells:
        (early, late), mean = motions, halfway(*motions)
        nodes = cells.nodes + dt * mean.nodes
        survival = self._survival(dt * early.mortality, dt * late.mortality)
        moved = MovingCells(nodes, cells.numbers * survival, cells.means + dt * mean.means)
        oldest, youngest = recruits[0] * survival[0], recruits[1]
        place = (1 + share(oldest, oldest + youngest, 0.5)) / 3
        return self._with_newborn(name, moved, dt * (oldest + youngest) / 2, place)

    def _with_newborn(
        self, name: str, cells: MovingCells, number: Array, place: Array | float
    ) -> MovingCells:
        """Fills the first cell, with its mean a share `place` of the way through it."""
        # If growth is negative at the lower bound, the cell lies below it and is lost.
        lower, newest = self._bounds[name][0], np.arange(len(cells.numbers)) == 0
        start, reached = smaller(cells.nodes[0], lower), cells.nodes[0]
        return MovingCells.holding(
            jnp.asarray(cells.nodes).at[0].set(start),
            jnp.where(newest, number, cells.numbers),
            jnp.where(newest, lower + place * (reached - lower), cells.means),
        )

    def _stiffness(
        self,
        name: str,
        predicted: MovingCells,
        moved: MovingCells,
        motions: tuple[_Motion, _Motion],
        dt: Array,
    ) -> Array:
        """Raised if nodes overtake each other, or explicit deaths outnumber the living."""
        lower, upper = self._bounds[name]
        stiff = jnp.any(jnp.diff(predicted.nodes) < (lower - upper) / (4 * self._scheme.cells))
        if self._scheme.method == "runge-kutta":
            risk = dt * larger(motions[0].mortality, motions[1].mortality)
            stiff |= jnp.any((risk > 1) & (moved.numbers != 0))
        return flag(Status.STIFF, stiff)
