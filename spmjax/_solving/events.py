"""The instants at which steps must end: pulses, jumps in time, and their delayed echoes."""

from __future__ import annotations

import math
import operator
from collections.abc import Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError, SolverError
from spmjax._language.dependencies import dependencies
from spmjax._language.discontinuities.in_time import (
    jumps_in_time,
    time_jump_capacity,
    time_jumps,
    time_switches,
)
from spmjax._language.model import Model, continuous_flows, delays, is_zero, odes, pulses
from spmjax._language.parameters import Params, flatten, updated
from spmjax._language.records import FlowRecord
from spmjax._language.system import Periodic, System
from spmjax._numerics.arrays import Array, namespace
from spmjax._solving.delays import Past
from spmjax._solving.schedule import SAME_INSTANT, Capacity, Events
from spmjax._tracing import is_traced

_MOST_PULSES = 10**7
# How often one pulse may act within one step of a `Stepper`.
MOST_TURNS = 4


def has_only_pulses(model: Model, params: Params) -> bool:
    """Whether nothing at all changes between pulses."""
    rates: list[object] = [(p.growth, p.mortality, p.diffusion) for p in model.populations.values()]
    rates += [(ode.rate,) for ode in odes(model).values()]
    return (
        bool(pulses(model))
        and not continuous_flows(model)
        and not delays(model)
        and is_zero(rates)
        and "t" not in dependencies(model, params).by_weights
    )


def events_of(
    model: Model, params: Params, times: Array, steps: int, varying: Collection[str] = ()
) -> Events | Capacity | None:
    """The events, or room for them if a parameter that is traced or `varying` moves them.

    Where nothing bounds their number, there is room for one in each of `steps`.
    """
    if not pulses(model) and not time_switches(model, params) and not delays(model):
        return None
    if not varying:
        return _events_of(model, params, times, steps)
    found = []
    jax.eval_shape(
        lambda values: found.append(_events_of(model, updated(params, values), times, steps)),
        {name: value for name, value in flatten(params).items() if _is_among(name, varying)},
    )
    return found[0]


def _is_among(name: str, names: Collection[str]) -> bool:
    """Whether `name` is one of `names`, or nests in one or the other way round."""
    return any(f"{name}.".startswith(f"{n}.") or n.startswith(f"{name}.") for n in names)


def _events_of(model: Model, params: Params, times: Array, steps: int) -> Events | Capacity:
    t0, t1, switches = times[0], times[-1], time_switches(model, params)
    system = System(model, params)
    with jax.ensure_compile_time_eval():
        written = [system.pulse_times(flow) for flow in system.pulses]
        lags = {name: system.delay(name) for name in delays(model)}
    known = not is_traced((written, lags, times)) and switches.are_known(params)
    if known:
        written, lags = jax.tree.map(lambda leaf: np.asarray(leaf, float), (written, lags))
    pairs = zip(system.pulses, written, strict=True)
    counts = [_most_pulses(flow, each, t0, t1, steps) for flow, each in pairs]
    if known:
        listed = [_listed(each, t0, count) for each, count in zip(written, counts, strict=True)]
        jumps = switches.known(params, float(t0), float(t1))
        sharp, mild = _echoes(system, lags, np.asarray(t0, float), jumps, listed)
        return _as_events(np.concatenate([*sharp, jumps, *mild]), listed)
    return Capacity(tuple(counts), time_jump_capacity(model, params, t0, t1, steps))


def located_events(
    system: System, t0: Array, t1: Array, capacity: Capacity
) -> tuple[Events, jax.Array]:
    """The events as traced arrays, and whether some found no room."""
    jumps, kinks, listed, overflow = _located(system, t0, t1, capacity)
    # Of those that coincide the first takes the jump with it, so that must not be a kink.
    return _as_events(jnp.concatenate([jumps, *kinks]), listed), overflow


def located_jumps(system: System, t0: Array, t1: Array, capacity: Capacity) -> jax.Array:
    """The times at which a rate may jump, in any order."""
    return _located(system, t0, t1, capacity)[0]


def _located(
    system: System, t0: Array, t1: Array, capacity: Capacity
) -> tuple[jax.Array, list[Array], list[Array], jax.Array]:
    """The jumps, the kinks that delays add, the times of each pulse, and any overflow."""
    jumps: Array = jnp.zeros(0, system.dtype)
    overflow: Array = jnp.asarray(False)
    if capacity.jumps:
        jumps, overflow = time_jumps(system, t0, t1, capacity.jumps)
    listed: list[Array] = []
    for flow, count in zip(system.pulses, capacity.pulses, strict=True):
        written = system.pulse_times(flow)
        listed.append(jnp.asarray(_listed(written, t0, count), system.dtype))
        if isinstance(written, Periodic):
            overflow |= ~(listed[-1][-1] + written.period > t1)
    lags = {name: system.delay(name) for name in delays(system.model)}
    sharp, mild = _echoes(system, lags, t0, jumps, listed)
    return jnp.concatenate([*sharp, jumps]), mild, listed, jnp.asarray(overflow)


def _echoes(
    system: System, lags: Mapping[str, Array], t0: Array, jumps: Array, pulse_times: list[Array]
) -> tuple[list[Array], list[Array]]:
    """When a delayed variable may jump, and when it may have a kink.

    It repeats what happened a delay ago: the start, the pulses and the jumps in time. A jump in it
    leaves a kink in the state, which each delay repeats once more.
    """
    sharp: list[Array] = []
    mild: list[Array] = []
    for name, by in lags.items():
        delay, earlier = delays(system.model)[name], system.earlier
        is_broken = delay.history is not None or earlier is not None
        (sharp if is_broken else mild).append((t0 + by)[None])
        (sharp if jumps_in_time(system, name) else mild).append(jumps + by)
        sharp += [times + by for times in pulse_times]
        if earlier is not None and name in earlier.past:
            sharp.append(t0 + Past.of(earlier.past[name]).jumps() + by)
    return sharp, mild + [times + by for times in sharp for by in lags.values()]


def pulses_between(system: System, before: jax.Array | None, now: jax.Array) -> jax.Array:
    """How often each pulse is due after `before` and by `now`, or else at `now` itself."""
    # A loop of the user's own adds up its steps, so its clock drifts by more than one rounding.
    slack = lambda t: 250 * SAME_INSTANT * jnp.finfo(now.dtype).eps * jnp.abs(t)
    lower, upper = now - slack(now) if before is None else before + slack(before), now + slack(now)
    listed = (_listed(system.pulse_times(flow), lower, MOST_TURNS + 2) for flow in system.pulses)
    passed = operator.le if before is None else operator.lt
    return jnp.stack([jnp.sum(passed(lower, times) & (times <= upper)) for times in listed])


def _most_pulses(
    flow: FlowRecord, written: Periodic | Array, t0: Array, t1: Array, steps: int
) -> int:
    if not isinstance(written, Periodic):
        return len(written)
    period, t0, t1 = (
        jax.lax.stop_gradient(v) if is_traced(v) else v for v in (written.period, t0, t1)
    )
    if is_traced((period, t0, t1)):
        return steps + 2
    if not period > 0:
        raise ModelError(f"The period of {flow.label} must be above 0.")
    if (t1 - t0) / period > _MOST_PULSES:
        raise SolverError(
            f"{flow.label} would act {(t1 - t0) / period:.3g} times, and the limit is "
            f"{_MOST_PULSES:.0e}. Check that its period and ts are in the same unit."
        )
    return math.floor((t1 - t0) / float(period)) + 3


def _listed(written: Periodic | Array, t0: Array | float, count: int) -> Array:
    """The times of a pulse. Of periodic ones, `count` from the last that is not after `t0`."""
    if not isinstance(written, Periodic):
        return written
    xp = namespace(*written, t0)
    passed = xp.maximum(xp.floor((t0 - written.first) / written.period), 0)
    return written.first + (passed + xp.arange(count, dtype=passed.dtype)) * written.period


def _as_events(jumps: Array, pulse_times: list[Array]) -> Events:
    counts = [len(jumps), *map(len, pulse_times)]
    firing = np.repeat(np.eye(len(counts), dtype=bool)[:, 1:], counts, axis=0)
    return Events(namespace(jumps, *pulse_times).concatenate([jumps, *pulse_times]), firing)
