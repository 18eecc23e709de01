"""The finite-volume time step, by Strang splitting (Strang 1968, SIAM J. Numer. Anal. 5:506).

Rates are read once, at the middle of the step. Deaths, jumps and divisions act for half a step
on each side of one sweep of transport, as exact decay, so no rate is too stiff. Those who arrive
in the first half take part in the whole step, which makes it second order. Diffusion and
aggregation take half a step on each side of all that.

Inflow and births are shared between the start, the middle and the end of the step with weights
that are fitted to the decay where they arrive. A steady stream then keeps up the right number
however fast that decay is.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.model import Model
from spmjax._language.system import Values
from spmjax._numerics.arrays import Array, along, smaller, window
from spmjax._numerics.compensated import Accumulator
from spmjax._numerics.decay import capped, expected_events, share_delayed, share_lived
from spmjax._numerics.selection import where
from spmjax._numerics.trees import advanced
from spmjax._results.status import combined
from spmjax._schemes.finite_volume.arrivals import (
    INSIDE,
    LOWER,
    Arrivals,
    at_place,
    merged,
    on_grid,
)
from spmjax._schemes.finite_volume.operators import Events, Numbers, Operators
from spmjax._schemes.finite_volume.spikes import Holdback
from spmjax._schemes.finite_volume.transport import Transport

# By population, one for each axis; none where no pulse or `Points` puts individuals.
Holdbacks = dict[str, list[Holdback]]


class Chances(NamedTuple):
    """For one individual over half a step.

    With z the sum of its rates times that time, it leaves with the chance 1 - exp(-z), which is
    shared among death and the flows in proportion to their rates.
    """

    leaving: jax.Array
    time_lived: jax.Array
    share_lived: jax.Array
    of_flow: Events  # A transition's lacks the factor `share_lived`, so as not to span the cells.
    expected: jax.Array  # z itself, which `leaving` caps.

    @classmethod
    def of(cls, operators: Operators, name: str, dt: jax.Array, c: Context) -> Chances:
        mortality = operators.mortality[name](c)
        rates = {key: operators.by_landing[key](c) for key in operators.leaving(name)}
        in_all = lambda parts: sum(
            n.sum(0) if operators.flows[k].is_transition else n for k, n in parts.items()
        )
        of_flow = {key: expected_events(rate, dt / 2) for key, rate in rates.items()}
        z = expected_events(mortality, dt / 2) + in_all(of_flow)
        lived = share_lived(z)
        of_flow = {
            k: n if operators.flows[k].is_transition else lived * n for k, n in of_flow.items()
        }
        expected = dt / 2 * capped(mortality + in_all(rates))
        return cls(smaller(1, z * lived), dt / 2 * lived, lived, of_flow, expected)


class Step:
    """One step at the rates of `c`. Its attributes change as each part of it is taken.

    Attributes:
        numbers: By population, the numbers in the cells.
        holdbacks: Who is held back at a bound.
        lost: By population, those who have left the grid in this step.
        removed: By name, those whom removals have taken in it.
        status: The `Status` bits raised.
    """

    def __init__(self, operators: Operators, c: Context, dt: jax.Array, limiter: bool) -> None:
        self._operators, self._c, self._dt, self._limiter = operators, c, dt, limiter
        self.lost: Values = dict.fromkeys(operators.grids, 0)
        self.removed, self.status = operators.removed({}), combined([])

    def take(self, numbers: Numbers, holdbacks: Holdbacks, chances: dict[str, Chances]) -> None:
        self.numbers = {name: Accumulator(each) for name, each in numbers.items()}
        self.holdbacks, self._chances = {n: list(each) for n, each in holdbacks.items()}, chances
        self._exchange(1)
        self._live()
        self._exchange(-1)

    def _exchange(self, order: int) -> None:
        """Half a step of diffusion and aggregation, in reverse if `order` is -1."""
        for name, exchanges in self._operators.exchanges.items():
            for exchange in exchanges[::order]:
                gain, lost, bits = exchange.step(self.numbers[name].value, self._c, self._dt / 2)
                self.numbers[name] = self.numbers[name].plus(gain)
                self.lost[name] += lost
                self.status |= bits

    def _live(self) -> None:
        """A step of growth, deaths and flows."""
        grids, numbers, chances = self._operators.grids, self.numbers, self._chances
        survivors = lambda name, present: present.minus(chances[name].leaving * present.value)
        # By population, those whom an Outflow takes in the half of the step that is under way.
        self._exits = {
            name: self._first_exits(name, survivors(name, numbers[name]).value)
            for name in self._operators.outflows
        }
        self._unseen: Values = dict.fromkeys(grids, 0)
        early, before = self._landed({n: each.value for n, each in numbers.items()}, first=True), {}
        for name, grid in grids.items():
            entering = dict(early[name])
            inside = entering.pop((INSIDE,) * grid.ndim, 0)
            numbers[name] = survivors(name, numbers[name].plus(inside))
            leaving = chances[name].leaving
            entering = {place: n - at_place(leaving, place) * n for place, n in entering.items()}
            before[name] = numbers[name].value + on_grid(entering, grid)
            self._grow(name, self._slid(name, entering))
        young = self._recruit(before)
        exposed = {name: numbers[name].value + on_grid(early[name], grids[name]) for name in grids}
        late = self._landed(exposed, first=False)
        for name, grid in grids.items():
            arrived = on_grid(late[name], grid)
            numbers[name] = survivors(name, numbers[name]).plus(arrived).plus(young[name])

    def _landed(self, numbers: Numbers, *, first: bool) -> dict[str, Arrivals]:
        """Where the flows that `numbers` cause in half a step put individuals, recruits apart."""
        operators, c = self._operators, self._c
        events = {key: self._exits[name] for name, key in operators.outflows.items()}
        for key, flow in operators.flows.items():
            if key in operators.entry_cells or key in events:
                continue
            if flow.is_inflow:
                events[key] = self._dt / 2 * operators.rates[key](c)
            elif flow.is_birth:
                lived = self._chances[flow.source].time_lived
                events[key] = lived * operators.rates[key](c) * numbers[flow.source]
            else:
                chances, exposed = self._chances[flow.source], numbers[flow.source]
                exposed = chances.share_lived * exposed if flow.is_transition else exposed
                events[key] = operators.caused(key, chances.of_flow[key], {flow.source: exposed})
        self.removed = advanced(self.removed, operators.removed(events), 1)
        # Those who left a cell must all arrive, so their halves of the step keep equal weights.
        moves = {key: events.pop(key) for key in list(events) if operators.flows[key].removes}
        (moved, lost), (new, missed) = operators.landed(moves, c), operators.landed(events, c)
        self.lost = advanced(advanced(self.lost, lost, 1), missed, 1)
        return {n: merged([moved[n], self._fitted(n, new[n], first=first)]) for n in moved}

    def _fitted(self, name: str, arrivals: Arrivals, *, first: bool) -> Arrivals:
        """Half a step's arrivals, with more weight on the first half where they soon leave."""
        chances, fitted = self._chances[name], {}
        for place, block in arrivals.items():
            staying = 1 - at_place(chances.leaving, place)
            delayed = share_delayed(at_place(chances.expected, place))
            late = 2 * (delayed + staying) / (1 + staying)
            fitted[place] = block * (2 - late if first else late)
            if first:  # The numbers in the middle of the step fall this far short of their mean.
                unseen = {place: block * 2 * delayed / (1 + staying)}
                self._unseen[name] += on_grid(unseen, self._operators.grids[name])
        return fitted

    def _recruit(self, before: Numbers) -> Values:
        """Adds those who enter through an edge in the step, and returns what to add at its end.

        They stay in one cell, so they are added once, by the trapezoid rule over the step. That
        saves a sum over the parents. A few of them are left for the end, as are their own young.
        """
        operators, dt, after = self._operators, self._dt, dict(self.numbers)
        young: Values = dict.fromkeys(operators.grids, 0)
        entries = [
            (operators.flows[key], operators.rates[key](self._c), entry_cell(self._c))
            for key, entry_cell in operators.entry_cells.items()
        ]
        for origin, entering, place in entries:
            if origin.source:
                parents = before[origin.source] + after[origin.source].value
                entering = entering * (parents / 2 + self._unseen[origin.source])
            entering = operators.entering(origin, entering, self._c)
            chances = self._chances[origin.target]
            delayed = dt * entering * share_delayed(_in_entry_cell(chances.expected, place))
            present = self.numbers[origin.target]
            self.numbers[origin.target] = present.plus((dt * entering - delayed) * place)
            young[origin.target] += delayed * place
            if operators.grids[origin.target].is_open:
                self.lost[origin.target] += dt * jnp.sum(entering * (1 - place.sum(0)))
            for flow, rate, entry_cell in entries:
                if flow.source == origin.target:
                    births = _in_entry_cell(chances.time_lived * rate, place) * (dt * entering)
                    young[flow.target] += operators.entering(flow, births, self._c) * entry_cell
        return young

    def _plan(self, name: str) -> list[tuple[int, jax.Array]]:
        """The axes to sweep and for how long."""
        return [(k, share * self._dt) for k, share in sweeps(self._operators.system.model, name)]

    def _first_exits(self, name: str, numbers: jax.Array) -> jax.Array:
        """Those whom an Outflow takes in the first half of the step."""
        axis, duration = self._plan(name)[0]
        transport = self._operators.transports[name][axis]
        crossings = transport.crossings(numbers, self._c, duration, self._limiter)
        return window(crossings, axis, -1, None) * (0.5 if len(self._plan(name)) == 1 else 1)

    def _grow(self, name: str, entering: Arrivals) -> None:
        """A step of growth, which those `entering` through the bounds in the first half join.

        The cell at a bound counts its individuals as having entered half a sweep ago. Where
        sweeps are half steps, those of the first half must therefore take part in the last one.
        """
        grid = self._operators.grids[name]
        present, holdbacks = self.numbers[name], self.holdbacks[name]
        for turn, (axis, duration) in enumerate(self._plan(name)):
            if turn == 2:
                joining = {p: entering.pop(p) for p in list(entering) if p[axis] != INSIDE}
                present = present.plus(on_grid(joining, grid))
            numbers, transport = present.value, self._operators.transports[name][axis]
            held = holdbacks[axis].held(numbers, duration, axis) if holdbacks else 0
            crossings = transport.all_crossings(numbers, self._c, duration, self._limiter, held)
            if name not in self._exits or turn == 1:
                self.lost[name] += jnp.sum(window(crossings, axis, -1, None))
            elif turn == 0:  # These have been delivered already, so exactly these must leave.
                last = np.arange(crossings.shape[axis]) == numbers.shape[axis]
                exits = 2 * self._exits[name] if grid.continuous == 1 else self._exits[name]
                crossings = where(along(last, axis, grid.ndim), exits, crossings)
            else:
                self._exits[name] = window(crossings, axis, -1, None)
            self.lost[name] -= jnp.sum(window(crossings, axis, 0, 1))
            if holdbacks:
                leaving = transport.leaving(crossings)
                holdbacks[axis] = holdbacks[axis].after(held * duration, numbers, leaving, axis)
            present = transport.moved(present, crossings)
        self.numbers[name] = present.plus(on_grid(entering, grid))

    def _slid(self, name: str, entering: Arrivals) -> Arrivals:
        """Moves those who enter through one side of a two-axis grid along that side."""
        system, grid, slid = self._operators.system, self._operators.grids[name], dict(entering)
        for place in (place for place in entering if INSIDE in place[: grid.continuous]):
            axis = place.index(INSIDE)
            centres = grid.axes[1 - axis].centres
            side = grid.replacing(1 - axis, centres[:1] if LOWER in place else centres[-1:])
            transport = Transport(system, name, grid, axis, side)
            inner = along(np.arange(grid.shape[axis] + 1) % grid.shape[axis] > 0, axis, grid.ndim)
            for duration in (time for swept, time in self._plan(name) if swept == axis):
                crossings = transport.crossings(slid[place], self._c, duration, self._limiter)
                slid[place] = transport.moved(Accumulator(slid[place]), crossings * inner).value
        return slid


def _in_entry_cell(rate: Array, place: Array) -> Array:
    """A rate in the cell that `place` marks, and 0 in the others if it differs between classes."""
    if np.ndim(place) != 1:
        return where(place > 0, rate, 0)
    return jnp.broadcast_to(rate, place.shape)[place.argmax()]


def sweeps(model: Model, name: str) -> list[tuple[int, float]]:
    """Each sweep's axis and share of the step: symmetric, with that of an Outflow outermost."""
    axes = list(model.populations[name].continuous)
    if len(axes) < 2:
        return [(0, 1)] * len(axes)
    exits = (flow.exit_axis for flow in model.records if flow.source == name)
    outer = next((axis for axis in exits if axis is not None), 0)
    return [(outer, 0.5), (1 - outer, 1), (outer, 0.5)]
