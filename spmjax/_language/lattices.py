"""Finds the axes along which individuals only ever have evenly spaced states.

Worms are counted in whole numbers, clusters hold whole monomers, and year classes are a whole
number of years apart. Such individuals sit exactly on thresholds, which no density can do, so a
grid must hold their very states. Only what the parameters cannot change is taken into account.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.discontinuities.breaks import all_breaks, class_breaks
from spmjax._language.discontinuities.model_graph import model_graph
from spmjax._language.model import Model, integral_shape, is_zero
from spmjax._language.parameters import Params
from spmjax._language.rates import Points
from spmjax._language.records import FlowRecord
from spmjax._language.system import Periodic, System
from spmjax._numerics.arrays import Array, mesh
from spmjax._tracing import cached_by_shape, is_traced

# A population and one of its continuous axes.
Key = tuple[str, str]

# Landings are tried from this many states, and no number is more steps than this from the origin.
_MOST_STEPS = 10_000
# Year classes are cut finer than their births need, to suit other dates, up to this many in all.
_MOST_CLASSES = 128


class Clock(NamedTuple):
    """The instants `origin + k * period`, at which every year class is on a point of its axis."""

    origin: float
    period: float


class Lattice(NamedTuple):
    """The states `origin + k * unit` for k from 0 up to `steps`, which may be infinite.

    Attributes:
        entries: The states at which individuals start or enter.
        clock: For year classes, which move on by one unit in each of its periods.
    """

    origin: float
    unit: float
    steps: float
    entries: tuple[float, ...] = ()
    clock: Clock | None = None

    def states(self, steps: np.ndarray) -> np.ndarray:
        """Three steps of 0.1 give the number that is written 0.3, and not its neighbour."""
        states = (_as_written(self.origin / self.unit, 1e-14) + steps) * self.unit
        states = np.where(abs(states) < 1e-9 * self.unit, 0, states)
        return np.array([_as_written(each, 1e-14) for each in states])


class _Way(NamedTuple):
    """How a flow puts individuals on an axis: at `places(states)` of the axis `source`, if any."""

    flow: FlowRecord
    source: Key | None
    places: Callable[[np.ndarray], np.ndarray]


@cached_by_shape
def lattices(model: Model, lasting: bool, params: Params) -> dict[Key, Lattice]:
    """The lattice of each axis that has one.

    With `lasting` it is that of the long run, in which the initial individuals are gone if others
    enter.
    """
    found: dict[Key, Lattice] = {}
    speeds = _speeds(model, params)

    def find(params: Params, t: jax.Array) -> None:
        reader = _Reader(System(model, params), t)
        ways = {key: reader.ways(key, speed) for key, speed in speeds.items()}
        ageing: dict[Key, np.ndarray | None] = {}
        for group in _groups(ways):
            if len({speeds[key] for key in group}) > 1:
                continue
            own = {key: ways[key] or [] for key in group}
            enters = any(way.source is None for each in own.values() for way in each)
            starts = {key: reader.start(key, ignored=lasting and enters) for key in group}
            if speeds[group[0]]:
                ageing |= starts
            elif len(known := [s for s in starts.values() if s is not None]) == len(starts):
                found.update(_counts(model, own, np.hstack(known), reader.eps))
        if ageing and len({name for name, _ in ageing}) == len(ageing):  # One in a population.
            own = {key: ways[key] or [] for key in ageing}
            found.update(_year_classes(reader, own, speeds, ageing))

    if speeds:
        jax.eval_shape(find, params, jax.ShapeDtypeStruct((), System(model, params).dtype))
    return found


def _speeds(model: Model, params: Params) -> dict[Key, float]:
    """The axes along which everybody has one fixed speed, and does not shrink or diffuse."""
    graph, speeds = model_graph(model, params), {}
    for name, population in model.populations.items():
        for k, axis in enumerate(population.continuous):
            growth, spread = graph.growth[name][k], population.diffusion
            if is_zero(spread[k] if isinstance(spread, tuple) else spread) and not growth.reads:
                with jax.ensure_compile_time_eval():
                    speed = float(graph.line((name, axis)).at(np.zeros(()), [growth])[growth])
                if 0 <= speed < math.inf:
                    speeds[name, axis] = speed
    return speeds


class _Reader:
    """Calls a model's functions with everything traced but the states asked about."""

    def __init__(self, system: System, t: jax.Array) -> None:
        self.system, self._t, model = system, t, system.model
        self.eps = float(np.finfo(system.dtype).eps) ** 0.75
        totals = {k: t * np.ones(integral_shape(model, k), bool) for k in model.integrals}
        env = jax.tree.map(lambda value: value + t, system.start(t)[0])
        self._c = system.context(t, env, totals)

    def ways(self, key: Key, speed: float) -> list[_Way] | None:
        """One for each flow that lands on the axis; None if one of them leaves any lattice."""
        model, ways = self.system.model, []
        k = list(model.populations[key[0]].continuous).index(key[1])
        for flow in (flow for flow in model.records if flow.target == key[0]):
            shared = flow.has_random_shares and flow.landing and flow.landing.shared
            if k in self.system.spread_axes(flow) or (shared and shared[1] == k):
                return None
            axes = model.populations[flow.source].continuous if flow.source else ()
            for source in None, *((flow.source, axis) for axis in axes):
                places = lambda x, f=flow, s=source: self._places(f, s, k, x)
                if not is_traced(places(np.zeros(1))):
                    ways.append(_Way(flow, source, places))  # type: ignore[arg-type]
                    break
            else:
                return None
            if speed and not self._keeps_year_classes(ways[-1]):
                return None
        fuses = any(flow.pairwise and flow.source == key[0] for flow in model.records)
        return None if speed and fuses else ways

    def start(self, key: Key, *, ignored: bool) -> np.ndarray | None:
        """The initial states; None if they have a density or depend on the parameters."""
        population = self.system.model.populations[key[0]]
        if isinstance(population.initial, Points):
            with jax.ensure_compile_time_eval():
                states = self.system.point_states(key[0], self._c)
            own = states[list(population.bounds).index(key[1])]
            if not is_traced(own):
                return np.unique(np.asarray(own, float))
        return np.zeros(0) if ignored or is_zero(population.initial) else None

    def dates(self, flow: FlowRecord) -> tuple[list[float], list[float]] | None:
        """The instants that a pulse lists, and its period if it has one; None unless fixed."""
        with jax.ensure_compile_time_eval():
            times = self.system.pulse_times(flow)
        if is_traced(times):
            return None
        if isinstance(times, Periodic):
            return [float(times.first)], [float(times.period)]
        return np.asarray(times, float).tolist(), []

    def _keeps_year_classes(self, way: _Way) -> bool:
        if way.source is None and way.flow.is_pulse:
            return self.dates(way.flow) is not None
        if way.source is None:
            return way.flow.exit_axis is not None
        probes = np.array([0.25, 1.5, 37.0])
        return all(np.array_equal(row, probes) for row in way.places(probes))

    def _places(self, flow: FlowRecord, source: Key | None, k: int, states: np.ndarray) -> Array:
        """Where `flow` lands on axis `k` from `states`, with a row for each copy and class."""
        system, x = self.system, []
        if flow.source:
            population = system.model.populations[flow.source]
            for j, (axis, (_, upper)) in enumerate(population.continuous.items()):
                own = states if (flow.source, axis) == source else self._t[None]
                x.append(np.array([upper]) if j == flow.exit_axis else own)
            x += map(np.arange, population.class_shape)
        points = mesh([each.astype(system.dtype) for each in x])
        with jax.ensure_compile_time_eval():
            places = [place[k] for place, _ in system.landings(flow, points, self._c)]
        if is_traced(places):
            return jnp.asarray(self._t)
        if source is None:
            return np.unique(np.hstack([np.ravel(each) for each in places])).astype(float)
        j = list(system.model.populations[flow.source].continuous).index(source[1])
        rows = []
        for each in map(np.asarray, places):
            each = np.broadcast_arrays(each, points[j])[0]
            rows.append(np.moveaxis(each, j - len(x), -1).reshape(-1, len(states)))
        return np.vstack(rows).astype(float)


def _groups(ways: dict[Key, list[_Way] | None]) -> list[list[Key]]:
    """The axes that pass states to each other, unless any of them gets other states."""
    members = {key: {key} for key in ways}
    for key, own in ways.items():
        for source in filter(None, (way.source for way in own or ())):
            joined = members[key] | members.get(source, {source})
            members.update(dict.fromkeys(joined, joined))
    groups = dict.fromkeys(tuple(sorted(each)) for each in members.values())
    return [list(group) for group in groups if all(ways.get(key) is not None for key in group)]


def _common_unit(lengths: Iterable[float], eps: float) -> float | None:
    """The greatest length of which all are whole multiples; None if there is no such length."""
    sizes = np.unique(np.abs([*lengths]))
    if not len(sizes := sizes[sizes > eps * sizes.max(initial=0)]) or not np.isfinite(sizes).all():
        return None
    parts = 1
    for ratio in sizes / sizes[0]:
        whole = Fraction(ratio).limit_denominator(_MOST_STEPS // 10)
        parts = math.lcm(parts, whole.denominator)
        if parts > _MOST_STEPS or abs(whole - ratio) > eps * ratio:
            return None
    return _as_written(sizes[0] / parts, eps)


def _as_written(number: float, eps: float) -> float:
    """A shorter decimal, if only rounding tells it from `number`."""
    short = float(f"{number:.{round(-0.7 * math.log10(eps))}g}")
    return short if abs(short - number) <= eps * abs(number) else float(number)


def _counts(
    model: Model, ways: dict[Key, list[_Way]], starts: np.ndarray, eps: float
) -> dict[Key, Lattice]:
    """The lattices of a group of axes without growth, if flows move individuals along them."""
    bounds = {key: model.populations[key[0]].bounds[key[1]] for key in ways}
    every = [(key, way) for key, own in ways.items() for way in own]
    fuses = any(f.pairwise and f.source == name for f in model.records for name, _ in ways)
    entries = [np.clip(w.places(starts), *bounds[key]) for key, w in every if w.source is None]
    if not len(seeds := np.unique(np.hstack([starts, *entries]))):
        return {}
    origin = _as_written(seeds[0], eps)
    lengths, tried, unit = [*(seeds - seeds[0]), origin * fuses], seeds, None
    descends = False
    # Each round tries the landings from the lattice so far. Halving, say, would never settle.
    for _ in range(4):
        moves = [np.zeros(0)]
        for key, way, (lower, upper) in ((k, w, bounds[w.source]) for k, w in every if w.source):
            x = tried[(lower <= tried) & (tried <= upper)]
            y = way.places(x) if len(x) else x
            inside = (bounds[key][0] <= y) & (y <= bounds[key][1])
            moves.append((y - x)[inside & (abs(y - x) > eps * abs(x))])
            descends |= bool(np.any(y < x))
        moved = np.hstack(moves)
        if unit and np.all(abs(moved / unit - np.round(moved / unit)) < 0.01):
            break
        unit = _common_unit([*lengths, *moved, unit or 0], eps)
        if unit is None:
            return {}
        near = np.arange(-_MOST_STEPS, _MOST_STEPS + 1)
        tried = origin + unit * (near if descends else near[_MOST_STEPS:])
    else:
        return {}
    if not (fuses or len(moved)):
        return {}

    def on(lower: float, upper: float) -> Lattice:
        first = math.ceil((lower - origin) / unit - 1e-6) if math.isfinite(lower) else -_MOST_STEPS
        first = first if descends else max(first, 0)
        lowest = float(Lattice(origin, unit, 0).states(np.array([first]))[0])
        return Lattice(lowest, unit, np.floor((upper - lowest) / unit + 1e-6), tuple(seeds))

    found = {key: on(*bounds[key]) for key in ways}
    return found if all(each.steps >= 1 for each in found.values()) else {}


def _year_classes(
    reader: _Reader,
    ways: dict[Key, list[_Way]],
    speeds: dict[Key, float],
    starts: dict[Key, np.ndarray | None],
) -> dict[Key, Lattice]:
    """The lattices of the axes like age, if year classes may be exactly on a threshold."""
    system, model = reader.system, reader.system.model
    bounds = {key: model.populations[key[0]].bounds[key[1]] for key in ways}
    in_time = lambda key, states: [(each - bounds[key][0]) / speeds[key] for each in states]
    exits = {
        flow: (flow.source, list(model.populations[flow.source].bounds)[flow.exit_axis])
        for flow in model.records
        if flow.exit_axis is not None
    }
    entering = [(key, way) for key, own in ways.items() for way in own if way.source is None]
    if any(not w.flow.is_pulse and exits[w.flow] not in ways for _, w in entering) or any(
        math.isinf(lower) for lower, _ in bounds.values()
    ):
        return {}
    dates = {flow: found for flow in system.pulses if (found := reader.dates(flow))}
    births = [dates[way.flow] for _, way in entering if way.flow.is_pulse]
    origin = next((each for instants, _ in births for each in instants), 0.0)
    spans = lambda some: [t for at, every in some for t in (*(a - origin for a in at), *every)]
    lives = [t for key in ways for t in in_time(key, bounds[key][1:]) if math.isfinite(t)]
    needed = spans(births) + [t for k, way in entering for t in in_time(k, way.places(np.zeros(1)))]
    needed += [
        t for k in ways for w in ways[k] if w.source for t in in_time(k, bounds[w.source][:1])
    ]
    has_density = any(each is None for each in starts.values())
    if not births and (has_density or not any(len(each) for each in starts.values())):  # type: ignore[arg-type]
        return {}

    fixed, others = [], any(key in ways for key in exits.values())
    for key in ways:
        breaks = all_breaks(system, *key, pulses=True)
        fixed += in_time(key, [each for each in breaks if isinstance(each, float)])
        others |= not all(isinstance(each, float) for each in breaks)
        others |= bool(class_breaks(system, *key, pulses=True))
    if has_density:  # A density is better off in ordinary cells, unless a threshold is met.
        year = _common_unit(needed, reader.eps)
        fixed = [t for t in fixed if year and abs(t / year - round(t / year)) < 1e-4]
    if not (others or fixed):
        return {}

    period = _common_unit(needed + lives, reader.eps)
    if period is None and any(needed + lives):
        return {}
    listed = [t for key, own in starts.items() if own is not None for t in in_time(key, own)]
    # Without births the run's first time sets the dates, and that is mostly a whole number.
    for wanted in listed, spans(dates.values()), fixed, [1.0] * (not births):
        finer = _common_unit([period or 0, *wanted], reader.eps)
        if finer and (period is None or max(lives or fixed, default=0) <= _MOST_CLASSES * finer):
            period = finer
    if period is None:
        return {}
    clock, units = Clock(origin, period), {key: speeds[key] * period for key in ways}
    return {
        key: Lattice(lower, units[key], np.round((upper - lower) / units[key]), (), clock)
        for key, (lower, upper) in bounds.items()
    }
