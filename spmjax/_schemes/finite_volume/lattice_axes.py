"""Axes whose cells each hold one exact state: a count, a number of monomers or a year class."""

from __future__ import annotations

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._language.discontinuities.breaks import all_breaks, class_breaks, in_rows
from spmjax._language.lattices import Clock, Key, Lattice, lattices
from spmjax._language.model import is_zero
from spmjax._language.rates import Points
from spmjax._language.system import System
from spmjax._numerics.arrays import Array, midpoints
from spmjax._numerics.spacing import widening_edges
from spmjax._results.distribution import LatticeCells
from spmjax._schemes.grid import Axis

Lattices = tuple[tuple[Key, Lattice], ...]


class Counts(Axis):
    """A cell around each state of a lattice, where nobody grows.

    If there are more than twice as many states as cells were asked for, each cell of `plain` gives
    its nearest state. Those on both sides of a threshold are added, so that nobody is shared
    across it. Aggregates begin as monomers, so even cells give way to ones that widen from there.
    """

    def __init__(self, system: System, key: Key, lattice: Lattice, plain: np.ndarray) -> None:
        in_steps = lambda states: (np.asarray(states, float) - lattice.origin) / lattice.unit
        first = max(0, math.ceil(in_steps(plain[0]) - 1e-6))
        last = max(min(lattice.steps, math.floor(in_steps(plain[-1]) + 1e-6)), first + 1)
        if last - first < 2 * len(plain):
            steps = np.arange(first, last + 1.0)
        else:
            fuses = any(flow.pairwise and flow.source == key[0] for flow in system.flows)
            if fuses and np.allclose(np.diff(plain), plain[1] - plain[0], 1e-6, 0):
                plain = widening_edges(plain[0], plain[-1], 4 * lattice.unit, len(plain) - 1)
            breaks = in_steps([b for b in all_breaks(system, *key, True) if isinstance(b, float)])
            marks = in_steps(lattice.entries), (breaks[:, None] + [-1, 0, 1]).ravel()
            wanted = [in_steps(midpoints(plain)), [first, last]]
            wanted += [each for each in marks if len(each) < len(plain)]
            steps = np.unique(np.clip(np.round(np.hstack(wanted)), first, last))
        between = np.hstack([steps[0] - 0.5, midpoints(steps), steps[-1] + 0.5])
        lower, upper = system.model.populations[key[0]].bounds[key[1]]
        edges, open_ends = lattice.states(between), (math.isinf(lower), math.isinf(upper))
        super().__init__(edges, [], [], system.dtype, open_ends=open_ends)
        self.centres = self.points = lattice.states(steps).astype(system.dtype)
        self.unit, self.lower = lattice.unit, self.centres[0]


class YearClasses(Axis):
    """Equal cells along an axis like age. At each tick of `clock` everybody moves on by one.

    All are then on the lower edges of their cells, and they cross them together until the next
    tick. A last cell beyond the bound holds those who are exactly on it.
    """

    clock: Clock

    def __init__(self, system: System, key: Key, lattice: Lattice) -> None:
        assert lattice.clock
        edges = lattice.states(np.arange(lattice.steps + 2))
        breaks = all_breaks(system, *key, pulses=True)
        fixed = [each for each in breaks if isinstance(each, float)]
        # No edge can follow a break that moves, so rates are averaged over the pieces beside it.
        points = [each for each in breaks if not isinstance(each, float)]
        points += [each.point for each in class_breaks(system, *key, pulses=True)]
        population = system.model.populations[key[0]]
        moving = in_rows(points, population.class_shape) if points else None
        is_open = math.isinf(population.bounds[key[1]][1])
        super().__init__(edges, fixed, [], system.dtype, (), (False, is_open), by_class=moving)
        # Rates need not be defined beyond the bound, where nobody spends any time.
        inside = lambda count: np.arange(count) - (np.arange(count) == self.cells - 1)
        self.centres, self.points = (v[inside(len(v))] for v in (self.centres, self.points))
        self.unit, self.clock = lattice.unit, lattice.clock

    def states(self, t: ArrayLike | None = None) -> Array:
        """By default, at a tick."""
        if t is None:
            return self.edges[:-1]
        phase = ticks_and_phase(self.clock, jnp.asarray(t, self.edges.dtype))[1]
        states = self.edges[:-1] + phase * self.unit
        return jnp.where(states > self.edges[-2], self.edges[-2], states)


def ticks_and_phase(clock: Clock, t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The number of the last tick, and the share of a period since. Rounding counts for nothing."""
    eps, periods = float(jnp.finfo(t.dtype).eps), (t - clock.origin) / clock.period
    slack = eps**0.5 + 16 * eps * (abs(t) + abs(clock.origin)) / clock.period
    ticks = jnp.floor(periods + slack)
    phase = periods - ticks
    return ticks, phase - jax.lax.stop_gradient(jnp.where(phase < slack, phase, 0))


def lattice_axis(system: System, key: Key, lattice: Lattice, plain: np.ndarray) -> Axis:
    """The axis that takes the place of the `plain` edges."""
    return (
        YearClasses(system, key, lattice) if lattice.clock else Counts(system, key, lattice, plain)
    )


def lattices_on(
    system: System, plain: Mapping[Key, np.ndarray], parts: int | None = None
) -> Lattices:
    """The lattices that grids hold in place of the `plain` edges.

    Each step of one with year classes is cut into `parts`, and with 0 it is left out. A run, in
    which the initial state matters too, gives no `parts` and gets as many as fit.
    """
    lasting, found = parts is not None, []
    parts = year_class_parts(system, plain, lasting=False) if parts is None else parts
    for key, each in _kept_lattices(system, lasting).items():
        if not each.clock:
            found.append((key, each))
        elif parts:
            steps = parts * _years_on(each, plain[key], parts * lasting)
            clock = each.clock._replace(period=each.clock.period / parts)
            found.append((key, each._replace(unit=each.unit / parts, steps=steps, clock=clock)))
    return tuple(found)


def year_class_parts(system: System, plain: Mapping[Key, np.ndarray], *, lasting: bool) -> int:
    """The most `parts` that the cells allow. It is a power of 2, so that it doubles with them."""
    ageing = {key: each for key, each in _kept_lattices(system, lasting).items() if each.clock}
    years = {key: _years_on(each, plain[key], int(lasting)) for key, each in ageing.items()}
    room = min(((len(plain[key]) - 1) / years[key] for key in ageing), default=0)
    # A density starts on every other state, where it is on no threshold when pulses act.
    initial = [system.model.populations[name].initial for name, _ in ageing]
    has_density = any(not isinstance(each, Points) and not is_zero(each) for each in initial)
    least = 0.3 if lasting else 1 + has_density  # An analysis on two axes asks for few cells.
    return 2 ** math.floor(math.log2(max(room, 1))) if room >= least else 0


def _years_on(lattice: Lattice, plain: np.ndarray, parts: int) -> float:
    """The steps that `plain` spans. Given `parts`, an open end comes where its cells run out."""
    spanned = math.ceil(np.ptp(plain) / lattice.unit - 1e-6)
    is_cut = parts and math.isinf(lattice.steps)
    return min(spanned, (len(plain) - 1) // parts if is_cut else lattice.steps)


def _kept_lattices(system: System, lasting: bool) -> dict[Key, Lattice]:
    """None are kept if the run goes on from one that was not on them."""
    found = lattices(system.model, lasting, system.params)
    if system.earlier is None or lasting:
        return found
    found = found or lattices(system.model, True, system.params)
    return found if all(_was_on_lattice(system, key) for key in found) else {}


def _was_on_lattice(system: System, key: Key) -> bool:
    earlier = system.earlier_distribution(key[0])
    position = list(system.model.populations[key[0]].bounds).index(key[1])
    return earlier is None or (isinstance(earlier, LatticeCells) and earlier.units[position] > 0)
