"""The finite-volume time step, by Strang splitting (Strang 1968, SIAM J. Numer. Anal. 5:506).

Rates are read once, at the middle of the step. Deaths, jumps and divisions act for half a step
on each side of one sweep of transport, as exact decay, so no rate is too stiff. Those who arrive
in the first half take part in the whole step, which makes it second order. Diffusion and
aggregation take half a step on each side of all that.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.model import Model
from spmjax._language.system import Values
from spmjax._numerics.arrays import along, smaller, window
from spmjax._numerics.compensated import Accumulator
from spmjax._numerics.decay import expected_events, share_lived
from spmjax._numerics.kernels import total
from spmjax._numerics.trees import advanced
from spmjax._results.status import combined
from spmjax._schemes.finite_volume.arrivals import INSIDE, LOWER, Arrivals, at_place, on_grid
from spmjax._schemes.finite_volume.operators import Events, Numbers, Operators
from spmjax._schemes.finite_volume.spikes import Holdback
from spmjax._schemes.finite_volume.transport import Transport

Accumulators = dict[str, Accumulator]
# By population, one for each axis; none where no pulse or `Points` puts individuals.
Holdbacks = dict[str, list[Holdback]]


class Stepped(NamedTuple):
    """The numbers after a step, those lost and removed in it, and the `Status` bits raised."""

    numbers: Accumulators
    holdbacks: Holdbacks
    lost: Values
    removed: Values
    status: jax.Array | int = 0


class _Growing(NamedTuple):
    """One population between sweeps. `exits` are those whom an Outflow takes in the second half."""

    numbers: Accumulator
    lost: jax.Array | int
    exits: jax.Array | int
    holdbacks: list[Holdback]


class _Chances(NamedTuple):
    """For one individual over half a step.

    With z the sum of its rates times that time, it leaves with the chance 1 - exp(-z), which is
    shared among death and the flows in proportion to their rates.
    """

    leaving: jax.Array
    time_lived: jax.Array
    of_flow: Events


class Step:
    """Advances the numbers by `dt` in a given context."""

    def __init__(self, operators: Operators, dt: jax.Array, limiter: bool) -> None:
        self._operators, self._dt, self._limiter = operators, dt, limiter
        system, flows = operators.system, operators.flows
        self._chances = {
            name: system.hoisted(functools.partial(self._chances_of, name))
            for name in operators.grids
        }
        self._moving = {
            key: flow
            for key, flow in flows.items()
            if key not in operators.entry_cells and flow.rate is not None
        }

    def __call__(self, numbers: Numbers, holdbacks: Holdbacks, c: Context) -> Stepped:
        running = {name: Accumulator(each) for name, each in numbers.items()}
        running, lost_before, status_before = self._exchange(running, c, 1)
        lived = self._live(running, holdbacks, c)
        running, lost_after, status_after = self._exchange(lived.numbers, c, -1)
        lost = _summed(lost_before, lived.lost, lost_after)
        return lived._replace(numbers=running, lost=lost, status=status_before | status_after)

    def _exchange(
        self, running: Accumulators, c: Context, order: int
    ) -> tuple[Accumulators, Values, jax.Array]:
        """Half a step of diffusion and aggregation, in reverse if `order` is -1."""
        operators, running, bits = self._operators, dict(running), []
        lost: Values = dict.fromkeys(running, 0)
        for name, exchanges in operators.exchanges.items():
            for exchange in exchanges[::order]:
                exchanged = exchange.step(running[name].value, c, self._dt / 2)
                running[name] = running[name].plus(exchanged.gain)
                lost[name] += exchanged.lost
                bits.append(exchanged.status)
        return running, lost, combined(bits)

    def _live(self, running: Accumulators, holdbacks: Holdbacks, c: Context) -> Stepped:
        """A step of growth, deaths and flows."""
        operators, grids = self._operators, self._operators.grids
        chances = {name: chance(c) for name, chance in self._chances.items()}
        survivors = lambda name, present: present.minus(chances[name].leaving * present.value)

        exits = {
            name: self._exits(name, survivors(name, running[name]).value, c)
            for name in operators.outflows
        }
        first_half = self._events(_values(running), chances, exits, c)
        early, lost_early = operators.landed(first_half, c)
        arrived = {name: on_grid(early[name], grid) for name, grid in grids.items()}

        before, grown = {}, {}
        for name, grid in grids.items():
            entering = dict(early[name])
            present = survivors(name, running[name].plus(entering.pop((INSIDE,) * grid.ndim, 0)))
            staying = {
                place: block - at_place(chances[name].leaving, place) * block
                for place, block in entering.items()
            }
            before[name] = present.value + on_grid(staying, grid)
            growing = _Growing(present, 0, exits.get(name, 0), holdbacks[name])
            grown[name] = self._grow(name, growing, staying, exits, c)
        after = {name: each.numbers for name, each in grown.items()}
        exits = {name: jnp.asarray(grown[name].exits) for name in exits}

        recruits, their_young, turned_away = self._recruits(before, _values(after), c)
        after = {name: each.plus(recruits[name]) for name, each in after.items()}
        second_half = self._events(advanced(_values(after), arrived, 1), chances, exits, c)
        late, lost_late = operators.landed(second_half, c)
        running = {
            name: survivors(name, after[name])
            .plus(on_grid(late[name], grid))
            .plus(their_young[name])
            for name, grid in grids.items()
        }
        outgrown = {name: each.lost for name, each in grown.items()}
        return Stepped(
            running,
            {name: each.holdbacks for name, each in grown.items()},
            _summed(outgrown, lost_early, lost_late, turned_away),
            _summed(operators.removed(first_half), operators.removed(second_half)),
        )

    def _chances_of(self, name: str, c: Context) -> _Chances:
        operators, half = self._operators, self._dt / 2
        expected = lambda rate: expected_events(rate(c), half)
        of_flow = {key: expected(operators.rates[key]) for key in operators.leaving(name)}
        z = expected(operators.mortality[name]) + sum(of_flow.values())
        lived = share_lived(z)
        of_flow = {key: lived * events for key, events in of_flow.items()}
        return _Chances(smaller(1, z * lived), half * lived, of_flow)

    def _events(
        self, numbers: Numbers, chances: dict[str, _Chances], exits: Numbers, c: Context
    ) -> Events:
        """How often each flow, recruitment apart, happens in half a step."""
        operators = self._operators
        events = {key: exits[name] for name, (key, _) in operators.outflows.items()}
        for key, flow in self._moving.items():
            if flow.is_inflow:
                events[key] = self._dt / 2 * operators.rates[key](c)
            elif flow.is_birth:
                lived = chances[flow.source].time_lived
                events[key] = lived * operators.rates[key](c) * numbers[flow.source]
            else:
                events[key] = chances[flow.source].of_flow[key] * numbers[flow.source]
        return events

    def _recruits(self, before: Numbers, after: Numbers, c: Context) -> tuple[Numbers, ...]:
        """Those who enter through an edge in the step, their own young, and those beyond the grid.

        They stay in one cell, so they are added once, by the trapezoid rule over the step. That
        saves a sum over the parents.
        """
        operators, dt = self._operators, self._dt
        recruits: Values = dict.fromkeys(operators.grids, 0)
        young, beyond = dict(recruits), dict(recruits)
        entries = [
            (operators.flows[key], operators.rates[key](c), entry_cell(c))
            for key, entry_cell in operators.entry_cells.items()
        ]
        for origin, entering, place in entries:
            if origin.source:
                entering = total(entering * (before[origin.source] + after[origin.source])) / 2
            recruits[origin.target] += dt * entering * place
            if operators.grids[origin.target].is_open:
                beyond[origin.target] += dt * entering * (1 - place.sum())
            for flow, rate, entry_cell in entries:
                if flow.source == origin.target:
                    there = jnp.broadcast_to(rate, place.shape).ravel()[place.argmax()]
                    young[flow.target] += (dt / 2 * there) * (dt * entering) * entry_cell
        return recruits, young, beyond

    def _plan(self, name: str) -> list[tuple[int, jax.Array]]:
        """The axes to sweep and for how long."""
        model = self._operators.system.model
        return [(axis, share * self._dt) for axis, share in sweeps(model, name)]

    def _exits(self, name: str, numbers: jax.Array, c: Context) -> jax.Array:
        """Those whom an Outflow takes in the first half of the step."""
        axis, duration = self._plan(name)[0]
        transport = self._operators.transports[name][axis]
        crossings = transport.crossings(numbers, c, duration, self._limiter)
        return window(crossings, axis, -1, None) * (0.5 if numbers.ndim == 1 else 1)

    def _sweep(
        self, name: str, turn: int, growing: _Growing, exits: Numbers, c: Context
    ) -> _Growing:
        """One sweep of the plan. `exits` are those whom Outflows take in the first half."""
        (axis, duration), (accumulator, lost, late, holdbacks) = self._plan(name)[turn], growing
        numbers, transport = accumulator.value, self._operators.transports[name][axis]
        held = holdbacks[axis].held(numbers, duration) if holdbacks else 0
        crossings = transport.all_crossings(numbers - held, c, duration, self._limiter)
        top = window(crossings, axis, -1, None)
        if name not in exits or turn == 1:
            lost += jnp.sum(top)
        elif turn == 0:  # These have been delivered already, so exactly these must leave.
            last = np.arange(crossings.shape[axis]) == numbers.shape[axis]
            leaving = 2 * exits[name] if numbers.ndim == 1 else exits[name]
            crossings = jnp.where(along(last, axis, numbers.ndim), leaving, crossings)
        else:
            late = top
        lost -= jnp.sum(window(crossings, axis, 0, 1))
        if holdbacks:
            later = holdbacks[axis].after(held * duration, numbers, transport.leaving(crossings))
            holdbacks = [later if k == axis else each for k, each in enumerate(holdbacks)]
        return _Growing(transport.moved(accumulator, crossings), lost, late, holdbacks)

    def _grow(
        self, name: str, growing: _Growing, entering: Arrivals, exits: Numbers, c: Context
    ) -> _Growing:
        """A step of growth, which those `entering` through the bounds in the first half join.

        The cell at a bound counts its individuals as having entered half a sweep ago. Where
        sweeps are half steps, those of the first half must therefore take part in the last one.
        """
        grid, plan = self._operators.grids[name], self._plan(name)
        entering = self._slide(name, entering, c)
        for turn, (axis, _) in enumerate(plan):
            if turn == 2:
                joining = {p: entering.pop(p) for p in list(entering) if p[axis] != INSIDE}
                growing = growing._replace(numbers=growing.numbers.plus(on_grid(joining, grid)))
            growing = self._sweep(name, turn, growing, exits, c)
        return growing._replace(numbers=growing.numbers.plus(on_grid(entering, grid)))

    def _slide(self, name: str, entering: Arrivals, c: Context) -> Arrivals:
        """Moves those who enter through one side of a two-axis grid along that side."""
        system, grid, slid = self._operators.system, self._operators.grids[name], dict(entering)
        for place in entering:
            if INSIDE in place:
                axis = place.index(INSIDE)
                centres = grid.axes[1 - axis].centres
                side = grid.replacing(1 - axis, centres[:1] if LOWER in place else centres[-1:])
                transport = Transport(system, name, grid, axis, side)
                inner = np.arange(grid.shape[axis] + 1) % grid.shape[axis] > 0
                for duration in (time for swept, time in self._plan(name) if swept == axis):
                    crossings = transport.crossings(slid[place], c, duration, self._limiter)
                    crossings *= along(inner, axis, 2)
                    slid[place] = transport.moved(Accumulator(slid[place]), crossings).value
        return slid


def sweeps(model: Model, name: str) -> list[tuple[int, float]]:
    """Each sweep's axis and share of the step: symmetric, with that of an Outflow outermost."""
    axes = list(model.populations[name].axes)
    if len(axes) < 2:
        return [(0, 1)] * len(axes)
    exits = (flow.exit_axis for flow in model.records if flow.source == name)
    outer = next((axis for axis in exits if axis is not None), 0)
    return [(outer, 0.5), (1 - outer, 1), (outer, 0.5)]


def _values(running: Accumulators) -> Numbers:
    return {name: accumulator.value for name, accumulator in running.items()}


def _summed(*parts: Values) -> Values:
    return {name: sum(part[name] for part in parts) for name in parts[0]}
