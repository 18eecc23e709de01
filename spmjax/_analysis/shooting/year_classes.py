"""Populations that are born in pulses, as year classes: a number and a state for each age.

A population has a row of classes for each pulse that enters it within a period. The first class in
a row is born in the present period, and the last holds all who are older than the others.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._analysis.periodic.period import Events
from spmjax._analysis.periodic.renewal import has_year_classes, moves
from spmjax._analysis.renewal.birth_states import within_bounds
from spmjax._analysis.renewal.distribution import Segments, extent_of
from spmjax._analysis.resolution import Conditions, ResolvedSystem
from spmjax._analysis.shooting.states import NUMBERS, PLACES, AfterPulses, Layout, Part, States
from spmjax._language.context import Context
from spmjax._language.records import FlowRecord
from spmjax._language.system import Sample
from spmjax._numerics.arrays import Scalar, Vector, ratio
from spmjax._results.distribution import Cells, Distribution
from spmjax._schemes.initial.density import initial_sample

# The Jacobian is dense, and with more classes than this it takes minutes.
_MOST_CLASSES = 768


def _entries(system: ResolvedSystem, events: Events) -> dict[str, list[tuple[FlowRecord, int]]]:
    """By population with axes, the pulse of each row, and which of its turns in the period."""
    turns = zip(system.pulses, events.pulses, strict=True)
    rows = [(flow, k) for flow, room in turns if flow not in moves(system) for k in range(room)]
    names = [name for name, each in system.model.populations.items() if each.axes]
    return {name: [row for row in rows if row[0].target == name] for name in names}


def suits_year_classes(system: ResolvedSystem, events: Events) -> bool:
    model, resolution = system.model, system.resolution
    if resolution.grid is not None or not resolution.cohorts:
        return False
    if any(p.classes for p in model.populations.values()) or not has_year_classes(system):
        return False
    rows = [len(each) for each in _entries(system, events).values()]
    leaves = any(flow.exit_axis is not None for flow in model.records)
    return not leaves and min(rows, default=0) > 0 and sum(rows) <= _MOST_CLASSES // 32


class YearClasses(States):
    def __init__(self, system: ResolvedSystem, events: Events) -> None:
        super().__init__(system)
        self._rows, self._moves = _entries(system, events), moves(system)
        rows, cycles = sum(map(len, self._rows.values())), system.resolution.cycles
        ages = min(2 * cycles, max(4 * cycles // rows, 2 * cycles // 3), _MOST_CLASSES // rows)
        populations = system.model.populations
        shapes = {name: (len(each), ages) for name, each in self._rows.items()}
        self._compartments = [name for name in populations if name not in shapes]
        numbers = [Part(NUMBERS, k, shapes.get(k, ()), 0) for k in (*self._compartments, *shapes)]
        places = [Part(PLACES, k, (*s, len(populations[k].axes)), 1) for k, s in shapes.items()]
        self.layout = Layout((*self._variables, *numbers, *places))

    def start(self) -> Vector:
        system, env, numbers = self.system, self._first_env, {}
        for part in (part for part in self.layout.parts if part.kind == NUMBERS):
            total = jnp.sum(initial_sample(system, part.name, self._first_context)[1])
            shares = np.broadcast_to(np.eye(1, part.shape[-1], 1) if part.shape else 1, part.shape)
            numbers[part.name] = total * (shares / shares.sum()).astype(system.dtype)
        c = system.context(0.0, env, dict.fromkeys(system.model.integrals, jnp.ones(())))
        places = {name: self._birth_places(name, c)[:, None] for name in self._rows}
        return self.layout.packed(env, numbers, places).astype(system.dtype)

    def conditions(self, t: ArrayLike, u: Vector) -> Conditions:
        env, samples = self.layout.unpacked(u)[0], self._samples(u)
        return env, self.system.sample_integrals(t, env, samples)

    def rates(self, t: Scalar, u: Vector) -> tuple[Vector, Vector]:
        system, c, samples = self.system, self.context(t, u), self._samples(u)
        gains, growth, decay = dict.fromkeys(samples, jnp.zeros((), u.dtype)), {}, {}
        for flow in (flow for flow in system.flows if flow.landing):
            x, numbers = samples.get(flow.source, ((), 1))
            gains[flow.target] += flow.copies * jnp.sum(system.rate(flow, x, c) * numbers)
        for name, (x, numbers) in samples.items():
            leaving = [system.rate(f, x, c) for f in system.flows_from(name) if f.removes]
            # An infinite mortality must empty a class without making it NaN.
            exits = system.mortality(name, x, c) + sum(leaving)
            decay[name] = jnp.where(jnp.isinf(exits), float(np.finfo(u.dtype).max) ** 0.3, exits)
            gains[name] -= decay[name] * numbers
            if x:
                speeds = jnp.broadcast_arrays(*system.growth(name, x, c), numbers)
                growth[name] = jnp.stack(speeds[:-1], -1)
        env, layout = system.env_rates(c), self.layout
        own = layout.packed(env, decay, dict.fromkeys(growth, jnp.zeros((), u.dtype)))
        dense = sum(each.size for each in env.values()) + len(self._compartments)
        return layout.packed(env, gains, growth).astype(u.dtype), abs(own[dense:]).astype(u.dtype)

    def pulsed(self, t: Scalar, u: Vector, firing: jax.Array, turns: jax.Array) -> AfterPulses:
        u = self._unrounded(u)
        system, c, samples = self.system, self.context(t, u), self._samples(u)
        (env, _, places), numbers = self.layout.unpacked(u), {}
        impossible, split = jnp.array(False), jnp.zeros((), u.dtype)
        for name, (x, before) in samples.items():
            shares = system.pulse_shares(name, x, c, firing)
            alive = before > 1e-9 * jnp.sum(before)
            impossible |= jnp.any(system.impossible_shares(shares.values()) & alive)
            moving = [flow for flow in shares if flow in self._moves and x]
            staying = 1 - sum(shares.values(), jnp.zeros_like(before))
            kept = staying + sum(shares[flow] for flow in moving)
            numbers[name] = before * (kept - jax.lax.stop_gradient(jnp.minimum(kept, 0)))
            # A class cannot split, so it goes the way of most of its members.
            for flow in moving:
                landing = jnp.broadcast_arrays(*system.landings(flow, x, c)[0][0], before)[:-1]
                there = jnp.clip(jnp.stack(landing, -1), *system.bounds(name)[:, None, None])
                share = jnp.minimum(shares[flow], kept - shares[flow])
                parts = alive & jnp.any(there != places[name], -1) & (share > 1e-6 * kept)
                split = jnp.maximum(split, jnp.max(jnp.where(parts, ratio(share, kept), 0)))
                # Classes in which nobody lives go too, so that they have the states of their age.
                goes = firing[system.pulses.index(flow)] & (2 * shares[flow] >= kept)
                places[name] = jnp.where(goes[..., None], there, places[name])
        for flow, fires, turn in zip(system.pulses, firing, turns, strict=True):
            name = flow.target
            if not name or (flow in self._moves and name in places):
                continue
            x, parents = samples.get(flow.source, ((), 1))
            events = jnp.sum(jnp.where(fires, system.rate(flow, x, c), 0) * parents)
            born: jax.Array | int = 1
            if name in places:
                rows = np.array([k if each is flow else -1 for each, k in self._rows[name]])
                born = (fires & (rows == turn))[:, None] & (np.arange(places[name].shape[1]) == 0)[
                    None
                ]
                newborn = self._birth_places(name, c)[:, None]
                places[name] = jnp.where(born[..., None], newborn, places[name])
            numbers[name] += flow.copies * events * born
        after = self.layout.packed(system.reset(env, c, firing), numbers, places)
        return AfterPulses(after, impossible.astype(u.dtype), split)

    def aged(self, t: Scalar, u: Vector) -> Vector:
        (env, numbers, places), c = self.layout.unpacked(u), self.context(t, u)
        for name, (_, own) in self._samples(u).items():
            if name in places:
                numbers[name] = jnp.pad(own[:, :-1], [(0, 0), (1, 0)]).at[:, -1].add(own[:, -1])
                places[name] = jnp.hstack(
                    [self._birth_places(name, c)[:, None], places[name][:, :-1]]
                )
        return self._unrounded(self.layout.packed(env, numbers, places))

    def distributions(self, u: Vector) -> dict[str, Distribution]:
        found: dict[str, Distribution] = {}
        for name, (x, numbers) in self._samples(u).items():
            if not x:
                found[name] = Cells(numbers, ())
                continue
            own = jnp.where(numbers < 0, 0, numbers)[::-1, 1:].T.ravel()
            states = jnp.stack([each[::-1, 1:].T.ravel() for each in x], -1)
            bounds = tuple(self.system.model.populations[name].bounds.values())
            found[name] = Segments(
                own, states, states, states, extent_of(own, states), bounds, True
            )
        return found

    def truncation(self, u: Vector) -> Scalar:
        """The error from holding the oldest at one state: their share, if they would move on."""
        (_, numbers, places), errors = self.layout.unpacked(u), []
        for name, x in places.items():
            last, stride = numbers[name][:, -1], abs(x[:, -1] - x[:, -2])
            stay = ratio(last, numbers[name][:, -2])
            moved = stay * jnp.max(ratio(stride, abs(x[:, -1] - x[:, 0])), -1)
            errors.append(ratio(jnp.sum(abs(last * moved)), jnp.sum(numbers[name])))
        return jnp.max(jnp.stack(errors))

    def _samples(self, u: Vector) -> dict[str, Sample]:
        """Those who have left through a bound count for nothing, and are read at that bound."""
        _, numbers, places = self.layout.unpacked(u)
        samples: dict[str, Sample] = {name: ((), numbers[name]) for name in self._compartments}
        for name, states in places.items():
            x, own = [], numbers[name]
            for y, bounds in zip(
                jnp.unstack(states, axis=-1), self.system.bounds(name).T, strict=True
            ):
                # Rounding must not carry off a class that reaches a bound, or creeps toward it.
                slack = np.finfo(u.dtype).eps ** 0.55 * abs(bounds[np.isfinite(bounds)]).max(
                    initial=0
                )
                for side, bound in zip((-1, 1), bounds, strict=True):
                    if np.isfinite(bound):
                        gone = side * y > side * bound + slack
                        y, own = jnp.where(gone, bound, y), jnp.where(gone, 0, own)
                x.append(y)
            samples[name] = tuple(x), own
        return samples

    def _birth_places(self, name: str, c: Context) -> jax.Array:
        """By row and axis."""
        system, zero = self.system, jnp.zeros((), self.system.dtype)
        anyone = lambda flow: (
            (zero,) * len(getattr(system.model.populations.get(flow.source), "axes", ()))
        )
        landings = [system.landings(flow, anyone(flow), c)[0][0] for flow, _ in self._rows[name]]
        return jnp.stack([within_bounds(system, name, x) for x in landings])

    def _unrounded(self, u: Vector) -> Vector:
        """Places without their last bits, so that steps which add up to a whole age give that."""
        kind, known = jnp.finfo(u.dtype), jax.lax.stop_gradient(u)
        even = jax.lax.reduce_precision(known, kind.nexp, 2 * kind.nmant // 3) + (u - known)
        return jnp.where(self.layout.kinds[self.layout.owners] == PLACES, even, u)


def with_fewer_ages(layout: Layout, matrix: np.ndarray) -> np.ndarray:
    """A Jacobian as it would be if the last class began at three quarters of its age."""
    index = layout.unpacked(np.arange(len(matrix)))
    rows, kept = matrix.copy(), np.ones(len(matrix), bool)
    for name, places in index[PLACES].items():
        numbers = index[NUMBERS][name]
        last = 3 * places.shape[1] // 4
        rows[numbers[:, last]] = matrix[numbers[:, last:]].sum(1)
        kept[numbers[:, last + 1 :]] = kept[places[:, last + 1 :]] = False
    return rows[kept][:, kept]
