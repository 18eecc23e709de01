"""One period of a model: whether the model has it, and the steps into which it is cut."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from spmjax._analysis.resolution import ResolvedSystem
from spmjax._errors import ModelError
from spmjax._language.context import Context
from spmjax._language.dependencies import dependencies
from spmjax._language.discontinuities.in_time import time_jump_capacity, time_jumps
from spmjax._language.lattices import lattices
from spmjax._language.model import Model, continuous_flows, is_zero, pulses
from spmjax._language.parameters import Params
from spmjax._language.rates import Every, is_number
from spmjax._language.records import FlowRecord
from spmjax._language.system import Periodic, System, Values
from spmjax._numerics.arrays import Array, mesh, ratio
from spmjax._schemes.finite_volume.lattice_axes import year_class_parts
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._tracing import is_traced, known_values

SHARES_FAULT = (
    "The shares that pulses take at one instant add up to more than 1, or one is negative. For a "
    "pulse, rate is the share that is taken."
)


class Events(NamedTuple):
    """What must be known about a period before compiling, since it sets the shapes of arrays.

    Attributes:
        pulses: For each flow that is a pulse, the room for its instants; a year's months where
            tracing hides their number.
        jumps: The room for the times at which a rate jumps; 16 where tracing hides them.
        seasonal: Whether any rate reads the time.
        whole: Whether the environment and the integrals count too, as they are not held.
    """

    pulses: tuple[int, ...]
    jumps: int
    seasonal: bool
    whole: bool = False

    @classmethod
    def of(
        cls, model: Model, params: Params, period: ArrayLike, whole: bool = False
    ) -> Events | None:
        """None for a model that never changes, and so has every period."""
        read = dependencies(model, params)
        seasonal = read.reads_time if whole else "t" in read.by_individuals
        if not seasonal and not pulses(model):
            return None
        length = period if not is_traced(period) else known_values(period)
        numbers, counts = known_values(params), []
        for flow in pulses(model):
            if not isinstance(flow.times, Every):
                raise ModelError(
                    f"The times of {flow.label} are a list, which does not repeat. For a "
                    "model with a period, write them as Every(period, first)."
                )
            spacing = flow.times.period
            if not is_number(spacing) and numbers is not None:
                spacing = System(model, numbers).pulse_times(flow)[0]
            known = length is not None and not callable(spacing) and not is_traced(spacing)
            counts.append(_count(float(length), float(spacing)) if known else 12)  # type: ignore[arg-type]
        jumps = time_jump_capacity(model, params, 0.0, period, 16) if seasonal else 0
        return cls(tuple(counts), jumps, seasonal, whole)


def _count(period: float, spacing: float) -> int:
    count = max(round(period / spacing), 1) if spacing > 0 else 1
    if count > 1000:  # They suggest a mistake in units, and would take too long to follow.
        raise ModelError(f"A period holds {count:,} pulses of one flow. Check their units.")
    return count


class Steps(NamedTuple):
    """The steps of one period, some of which have no length. Pulses act at the end of a step.

    Attributes:
        firing: Whether each flow that is a pulse acts at the end of each step.
        instants: For each of the period's pulses, the step at whose end it acts.
    """

    starts: Float[jax.Array, " steps"]
    ends: Float[jax.Array, " steps"]
    firing: Bool[jax.Array, "steps flows"]
    instants: Int[jax.Array, " pulses"]


def within(t: jax.Array, start: jax.Array, end: jax.Array, period: jax.Array) -> jax.Array:
    """`t`, nudged off the ends of its step, where rates may jump; past the end of an empty one."""
    nudge = 32 * jnp.finfo(t.dtype).eps * period
    return t + jax.lax.stop_gradient(jnp.maximum(jnp.minimum(t, end - nudge), start + nudge) - t)


def acts_at_zero(system: System, flow: FlowRecord) -> jax.Array:
    spacing, first = system.pulse_times(flow)
    turns = jnp.asarray(first / spacing, system.dtype)
    return abs(turns - jnp.round(turns)) < np.finfo(system.dtype).eps ** 0.7


def changes_between_pulses(model: Model) -> bool:
    """Whether anything but pulses happens to the populations."""
    own = [(p.growth, p.mortality, p.diffusion) for p in model.populations.values()]
    return bool(continuous_flows(model)) or not is_zero(own)


class Period:
    """A model's period, from just after time 0 up to and including the pulses at its end.

    Attributes:
        length: It follows any parameter that sets the model's own period, and so do derivatives.
        faults: The ways in which the model may not have it: each message, with whether it applies.
        changes_between_pulses: Whether anything but pulses happens.
        seasonal: Whether that depends on the time.
    """

    def __init__(self, system: ResolvedSystem, events: Events, length: jax.Array) -> None:
        self._system, self._events = system, events
        self.changes_between_pulses = changes_between_pulses(system.model)
        self.seasonal = events.seasonal and self.changes_between_pulses
        self._near = float(np.finfo(system.dtype).eps) ** 0.7
        length = jnp.asarray(length, system.dtype)
        self._jumps, crowded = jnp.zeros(0, system.dtype), jnp.array(False)
        if events.jumps:
            found = time_jumps(system, 0.0, 2 * length, 2 * events.jumps + 2)
            self._jumps, crowded = map(jnp.asarray, found)
        gaps, slopes = jax.jvp(self._mismatches, (length,), (jnp.ones_like(length),))
        limit = 1e-6 if system.dtype == np.float64 else 1e-3
        self.faults = {message: ~(jnp.max(abs(gap)) < limit) for message, gap in gaps.items()}
        self.faults["The rates jump too often within a period. Call this outside jit."] = crowded
        # One Gauss-Newton step, which has the derivative of the period that makes the gaps vanish.
        slopes = jax.lax.stop_gradient(slopes)
        pull = sum(jnp.sum(slopes[key] * gaps[key]) for key in gaps)
        step = ratio(pull, sum(jnp.sum(slope**2) for slope in slopes.values()))
        self.length = length - (step - jax.lax.stop_gradient(step))

    def parts(self, grid: FiniteVolume) -> int:
        """The cells for each year class on the coarser of two grids; 0 if there are none."""
        system, ticks = self._system, self._ticks(1)
        if not ticks:
            return 0
        # Each cell adds a step to the period, and a step costs more than one of a season.
        most = max(system.resolution.phases // 8 // ticks[0][1], 1)
        return min(year_class_parts(system, grid._plain(system.model), lasting=True), most)

    def steps(self, count: int, parts: int = 0) -> Steps:
        """`count` equal steps, cut further at every pulse and jump.

        Given `parts`, the ticks at which year classes move on count as one more flow of pulses.
        """
        length, dtype = self.length, self._system.dtype
        instants, owners = self._pulses(parts)
        jumps = self._jumps[: self._events.jumps]
        jumps = jnp.where(jumps <= length * (1 + self._near), jumps, length)
        even = length * (np.arange(1, count + 1) / count).astype(dtype)
        times = jnp.concatenate([instants, jumps, even])
        # Of times that coincide, pulses come first and the even steps last.
        ranks = np.repeat([0, 1, 2], [len(instants), len(jumps), count]).astype(dtype)
        known = jax.lax.stop_gradient(times / length)
        order = jnp.argsort(known + 3 * self._near * ranks)
        ends, step_of = times[order], jnp.argsort(order)[: len(instants)]
        shares = known[: len(instants)]
        together = abs(shares[:, None] - shares[None]) < self._near
        first = jnp.min(jnp.where(together, step_of[None], len(times)), 1, initial=len(times))
        acts = (np.arange(len(times))[:, None] == first[None])[..., None] & owners[None]
        return Steps(jnp.append(0 * length, ends[:-1]), ends, acts.any(1), step_of)

    def _dates(self) -> list[tuple[Periodic | Array, int]]:
        """For each flow of pulses, its times and the room for them."""
        times = map(self._system.pulse_times, self._system.pulses)
        return list(zip(times, self._events.pulses, strict=True))

    def _ticks(self, parts: int) -> list[tuple[Periodic | Array, int]]:
        """The same for the ticks of year classes, if pulses bring any."""
        system = self._system
        found = lattices(system.model, True, system.params) if parts else {}
        clocks = {name: each.clock for (name, _), each in found.items() if each.clock}
        for flow, room in zip(system.pulses, self._events.pulses, strict=True):
            if flow.target in clocks and not flow.removes:
                with jax.ensure_compile_time_eval():
                    spacing = system.pulse_times(flow)[0]
                if not is_traced(spacing):
                    origin, every = clocks[flow.target]
                    count = room * parts * round(float(spacing) / every)
                    return [(Periodic(np.array(every / parts), np.array(origin)), count)]
        return []

    def _pulses(self, parts: int) -> tuple[jax.Array, jax.Array]:
        """The instants, and by instant and flow whether it acts then. Spare ones have no flow."""
        system, dates = self._system, self._dates() + self._ticks(parts)
        instants, owners = [jnp.zeros(0, system.dtype)], [jnp.zeros((0, len(dates)), bool)]
        for k, (times, room) in enumerate(dates):
            spacing, first = (jnp.asarray(each, system.dtype) for each in times)
            first -= spacing * (jnp.ceil(first / spacing - self._near) - 1)
            used = np.arange(room) < jnp.round(self.length / spacing)
            later = np.arange(room, dtype=system.dtype) * spacing
            instants.append(jnp.where(used, first + later, self.length))
            owners.append(used[:, None] & (np.arange(len(dates)) == k)[None])
        return jnp.concatenate(instants), jnp.concatenate(owners)

    def _mismatches(self, length: jax.Array) -> dict[str, jax.Array]:
        """By message, relative differences that vanish if the model repeats after `length`."""
        system, found = self._system, {}
        for flow, room in zip(system.pulses, self._events.pulses, strict=True):
            times = system.pulse_times(flow)
            assert isinstance(times, Periodic)
            count = jnp.clip(jnp.round(length / times.period), 1, room)
            message = (
                f"The pulses of {flow.label} do not repeat with this period. It must be a "
                "whole multiple of theirs."
            )
            found[message] = (length / times.period - count).astype(system.dtype)
        if not self._events.seasonal:
            return found
        known = jax.lax.stop_gradient(length)
        jumps = jnp.where(self._jumps < 2 * known, self._jumps, 0)
        # A prime number of samples, at an irrational offset, falls in step with no simple fraction.
        samples = known * ((np.arange(97) + 0.381966) / 97).astype(system.dtype)
        # A short season may lie between the samples, so the middle of each is compared too.
        between = jax.lax.stop_gradient(jumps[1:] + jumps[:-1]) / 2
        distinct = (jnp.diff(jumps) > 1e3 * self._near * known) & (between < known)
        times = jnp.append(samples, jnp.where(distinct, between, samples[0]).astype(system.dtype))
        rates = jax.vmap(lambda t: _sampled_rates(system, system.held(t), self._events.whole))
        now, later = rates(times), rates(times + length)
        for label in now:
            usable = jnp.isfinite(now[label]) & jnp.isfinite(later[label])
            before, after = (jnp.where(usable, each[label], 0) for each in (now, later))
            size = jax.lax.stop_gradient(jnp.max(abs(before) + abs(after), 0, keepdims=True))
            message = f"The {label} does not repeat with this period. Check how it reads c.t."
            found[message] = ratio(after - before, size)
        if len(jumps):
            first = jumps[jnp.argmax(jumps > self._near * known)]
            apart = (jumps - first - length) / known
            apart = apart[jnp.argmin(abs(apart))]
            message = "The times at which the rates jump do not repeat with this period."
            found[message] = jnp.where((first > 0) & (abs(apart) < 1e-3), apart, 0)
        return found


def _sampled_rates(system: System, c: Context, whole: bool) -> dict[str, jax.Array]:
    """Every function of the model at states all over its axes, under its name in messages."""
    states = {}
    rates: Values = {}
    for name, population in system.model.populations.items():
        count = 41 if len(population.continuous) == 1 else 7
        sizes = [_states(bounds, count, system.dtype) for bounds in population.continuous.values()]
        states[name] = mesh(
            [*sizes, *(np.arange(n, dtype=system.dtype) for n in population.class_shape)]
        )
        rates |= system.vital_rates(name, states[name], c, pulses=True)
        weights = system.weights(name, states[name], c) if whole else {}
        rates |= {f"weight of integral {key!r}": each for key, each in weights.items()}
    if whole:
        reset = system.reset(dict(c.env), c, [True] * len(system.pulses))
        rates |= {f"rate of {key!r}": each for key, each in system.env_rates(c).items()}
        rates |= {f"value of a Reset of {key!r}": each for key, each in reset.items()}
    for flow in system.model.records:
        x, label = states.get(flow.source, ()), f"{flow.label} in flows[{flow.index}]"
        if flow.is_inflow:
            rates[f"rate of {label}"] = system.rate(flow, (), c)
        places = [y for landing, _ in system.landings(flow, x, c) for y in landing]
        if flow.is_spread:
            bounds = list(system.model.populations[flow.target].bounds.values())
            y = [_states(bounds[axis], 41, system.dtype) for axis in system.spread_axes(flow)]
            paired = tuple(each[..., None] for each in x)
            at = states[flow.target] if flow.is_density else tuple(y)
            places.append(system.spread_density(flow, at, paired, c))
        if places:
            rates[f"landing of {label}"] = jnp.concatenate([jnp.ravel(each) for each in places])
    return {label: jnp.asarray(value, system.dtype) for label, value in rates.items()}


def _states(bounds: tuple[float, float], count: int, dtype: np.dtype) -> np.ndarray:
    """States spread evenly between the bounds, and others over many decades from a bound."""
    origin = next(filter(np.isfinite, (*bounds, 0.0)))
    if np.isfinite(bounds).all():
        shares = np.append((np.arange(count) + 0.382) / count, np.geomspace(1e-9, 0.1, count))
        return (origin + (bounds[1] - origin) * shares).astype(dtype)
    direction = -1 if np.isfinite(bounds[1]) else 1
    return (origin + direction * np.geomspace(1e-15, 1e12, 2 * count)).astype(dtype)
