"""Checks `Cycles` and a `Census` against a model, and binds them to it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spmjax._data.census import Census
from spmjax._data.cycles import Cycles
from spmjax._errors import ModelError, unknown_name
from spmjax._inference.likelihoods import GIVEN
from spmjax._inference.observations.binding import Binder, sampled_population
from spmjax._inference.observations.records.base import (
    Blocks,
    any_missing,
    other_states,
    require_on_axis,
    sifted,
)
from spmjax._inference.observations.records.census import ObservedCensus, Recruits
from spmjax._inference.observations.records.cycles import ObservedCycles
from spmjax._inference.observations.records.schedule import (
    Instant,
    fixed_pulse_times,
    instants_within,
)
from spmjax._inference.parameters.marks import Positive
from spmjax._language.dependencies import dependencies
from spmjax._language.model import Model, Population, continuous_flows, is_zero
from spmjax._language.rates import is_number
from spmjax._language.records import FlowRecord
from spmjax._language.system import Periodic, System


def bind_cycles(data: Cycles, binder: Binder) -> ObservedCycles:
    model, count = binder.model, len(data.birth)
    dividing = {flow.source for flow in model.records if flow.is_division}
    named = data.population or (min(dividing) if len(dividing) == 1 else None)
    name = sampled_population(model, named, "Cycles")
    population, division = model.populations[name], _division(model, name, data.tree)
    assert division.landing is not None
    axes, axis = list(population.bounds), (division.landing.shared or (0, 0))[0]
    if data.axis is not None or not population.continuous:
        if data.axis not in population.continuous:
            raise ModelError(f"Cycles: {unknown_name('axis', data.axis, population.continuous)}")
        axis = axes.index(data.axis)
    sizes = {"birth": data.birth, "division": data.division}
    require_on_axis(population, axes[axis], sizes, exact=data.error is None)
    drawn = {axes[k] for k in binder.system.spread_axes(division)} - {axes[axis]}
    states = other_states(population, axes[axis], data.states or {}, drawn)
    lost, sized, none = data._is_lost, ~np.isnan(data.division), np.zeros(count, bool)
    timed = none if data.duration is None else data.duration > 0
    complete_only = data.tree or data.ended is not None
    used, set_aside = sifted(
        count,
        {
            "with no size at birth": np.isnan(data.birth),
            "with a time or a state missing": any_missing(
                count, data.born, data.ended, *states.values()
            )
            | (~timed & (data.ended is not None)),
            "lost, where only complete cycles count": lost & complete_only,
            "lost, with neither a last size nor a duration": ~sized & ~timed,
            "that did not grow": (data.division <= data.birth) & (data.error is None),
        },
    )
    lost, sized, timed, birth = lost[used], sized[used], timed[used], data.birth[used]
    reach = np.median(np.abs(data.division[used] - birth)[~lost])
    noise = Positive(0.2) if data.noise is None and np.any(timed & sized) else data.noise
    leaves = [f for f in binder.system.flows_from(name) if f.removes and not f.is_division]
    return ObservedCycles.of(
        data,
        np.where(lost, np.nan, data.division[used]),
        used,
        set_aside=set_aside,
        likelihood=GIVEN,
        noise=np.zeros(()) if noise is None else binder.option(noise, "noise", "cycles"),
        first=birth,
        states={k: each[used] for k, each in states.items()},
        error=binder.option(data.error, "error", "cycles"),
        reach=np.asarray(reach),
        blocks=Blocks.of(used[used], 512 if data.error is None else 64),
        population=name,
        axis=axis,
        axis_name=axes[axis],
        feedback=bool(dependencies(model, binder.system.params).feedbacks),
        resolution=1,
        last=np.where(sized, data.division[used], birth + reach / 100),
        divided=~lost,
        sized=sized,
        duration=np.where(timed, data.duration[used], 1) if timed.any() else None,
        timed=timed,
        born=None if data.born is None else data.born[used],
        left=None if data.ended is None else (data.ended - data.born)[used],
        competing=not lost.any() and bool(leaves or not is_zero(population.mortality)),
        tree=bool(data.tree),
        unsized=not sized.all(),
    )


def _division(model: Model, name: str, tree: bool) -> FlowRecord:
    """The first division of the population, once it is sure that its cells can be followed."""
    own = [flow for flow in model.records if flow.source == name]
    divisions = [f for f in own if f.is_division and f.per_capita and not f.is_pulse]
    if not divisions:
        raise ModelError(
            f"Cycles need a Division that acts at a rate, and {name!r} has none. Add "
            f"Division({name!r}, rate) to the model's flows."
        )
    obstacles = [
        flow.label
        for flow in own
        if flow.removes and flow not in divisions and (flow.target == name or flow.pairwise)
    ]
    obstacles += ["diffusion"] * (not is_zero(model.populations[name].diffusion))
    for obstacle in obstacles:
        raise ModelError(
            f"Cycles follow each cell along its growth to a division, so they cannot allow for the "
            f"{obstacle} of {name!r}. Fit Histograms of the sizes at division, with flow=."
        )
    returning = [flow for flow in divisions if flow.target == name]
    if not returning:
        raise ModelError(
            f"The daughters of {divisions[0].label} are born into {divisions[0].target!r}, so "
            "their cycle spans two populations. Cycles need it to lie within one."
        )
    if tree and max(flow.copies for flow in divisions) == 1:
        raise ModelError(
            f"{divisions[0].label} keeps one daughter, so its lineages are no tree. Leave tree out."
        )
    return returning[0]


def bind_census(data: Census, binder: Binder) -> ObservedCensus:
    model, count = binder.model, len(data.first)
    name = sampled_population(model, data.population, "Census data")
    population, (axis, *others) = model.populations[name], model.populations[name].bounds
    if not population.continuous or axis in (data.states or {}):
        raise ModelError(
            f"A Census measures the first continuous axis of {name!r}. Put size first."
        )
    times = np.zeros(count) if data.times is None else data.times
    length, instants = _schedule(binder, name, np.unique(times), data.period)
    pulses = [model.records[k] for each in instants for k in each.flows]
    flows = binder.system.flows_from(name) + pulses
    _check_flows(binder.system, name, flows, instants, data)
    moves = [flow for flow in pulses if flow.removes and flow.target == name]
    is_random = any(f.is_spread for f in moves) or not is_zero(population.diffusion)
    growth = _growth_by_axis(population)[0]
    noise, both = data.noise, ~np.isnan(data.first + data.last)
    changes = np.abs(data.last - data.first)[both]
    if not (moves or is_random) and is_zero(growth) and data.error is None and changes.any():
        raise ModelError(
            f"Sizes changed between the censuses, but nothing in the model changes the {axis!r} of "
            f"{name!r}. Give it growth, or a Jump with times=."
        )
    reach = np.sqrt(np.mean(changes**2)) if changes.any() else np.nanstd(data.first) or 1.0
    if noise is None and data.error is None and not is_random and changes.any():
        noise = Positive(float(reach))
    scatters = noise is not None or data.error is not None
    require_on_axis(population, axis, {"first": data.first}, exact=data.error is None)
    require_on_axis(population, axis, {"last": data.last}, exact=not scatters)
    states = other_states(population, axis, data.states or {}, others)
    marked = ~any_missing(count, data.first, *states.values())
    new, fates = np.isnan(data.first) & ~np.isnan(data.last), data._fates
    sources = [f for f in model.records if f.target == name and f not in moves]
    like_parents = lambda f: f in pulses and f.is_birth and not (f.landing and f.landing.into)
    explained = (
        bool(sources) and len(population.continuous) == 1 and all(map(like_parents, sources))
    )
    # Recruits come from the marked individuals of their own time and class.
    labels = np.nan_to_num(np.column_stack([times, *states.values()]), nan=-1)
    groups = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
    counted = explained and new.any() and (data.offspring is None or data.establishment is not None)
    used, set_aside = sifted(
        count,
        {
            "with a size or a state missing": ~marked & ~new,
            "of unknown fate": marked
            & np.isnan(fates)
            & (not counted)
            & (data.offspring is None or np.isnan(data.offspring)),
            "recruits, which need pulsed Births that keep the class, on one axis": new
            & (not explained),
            "recruits with no marked parents": new & ~np.isin(groups, groups[marked]),
        },
    )
    marked, new, times, first = marked[used], new[used], times[used], data.first[used]
    feedback = bool(dependencies(model, binder.system.params).feedbacks) and data.times is not None
    nodes = (1 if data.error is None else 8) * len(instants or "1") ** 2
    return ObservedCensus.of(
        data,
        data.last[used],
        used,
        set_aside=set_aside,
        likelihood=GIVEN,
        noise=np.zeros(()) if noise is None else binder.option(noise, "noise", "census"),
        first=np.where(marked, first, np.resize(first[marked], len(first))),
        states={k: each[used] for k, each in states.items()},
        error=binder.option(data.error, "error", "census"),
        reach=np.asarray(reach),
        blocks=Blocks.of(marked, max(512 // nodes, 4), times),
        population=name,
        axis=0,
        axis_name=axis,
        feedback=feedback and _changes_once(binder.system, length),
        resolution=1,
        fates=fates[used],
        offspring=None if data.offspring is None else np.where(new, np.nan, data.offspring[used]),
        establishment=binder.option(data.establishment, "establishment", "census"),
        times=None if data.times is None else times,
        recruits=_recruits(data, used, groups[used], counted) if new.any() else None,
        instants=instants,
        length=length,
        scatters=scatters,
    )


def _schedule(
    binder: Binder, name: str, starts: np.ndarray, period: float | None
) -> tuple[float, tuple[Instant, ...]]:
    """The length of a period, and its pulses, which must be the same after each of `starts`."""
    times = fixed_pulse_times(binder, name)
    gaps = [
        each.period if isinstance(each, Periodic) else np.diff(np.unique(each)).min(initial=np.inf)
        for each in times.values()
    ]
    length = float(period or max(filter(np.isfinite, gaps), default=0))
    if not length:
        raise ModelError(
            f"A Census needs a model with pulses that repeat, and {name!r} has none. Give its "
            "flows times=Every(period), or give the Census the time between its counts as period=."
        )
    schedules = {instants_within(times, start, length) for start in starts}
    if len(schedules) > 1 or (times and not all(schedules)):
        raise ModelError(
            f"The pulses of {name!r} must be the same in the period of {length:g} after each first "
            "census, and there must be some. Check times= and period=, or split the Census."
        )
    return length, schedules.pop()


def _check_flows(
    system: System, name: str, flows: list[FlowRecord], instants: Sequence[Instant], data: Census
) -> None:
    model, population = system.model, system.model.populations[name]
    fusing = [flow for flow in model.records if flow.source == name and not flow.per_capita]
    for flow in fusing + [flow for flow in flows if flow.removes and flow.landing]:
        followed = flow.is_pulse and flow.target == name and not flow.is_division
        if (
            flow in fusing
            or flow.is_transition
            or (model.populations[flow.target].axes and not followed)
        ):
            raise ModelError(
                f"A Census cannot follow marked individuals through {flow.label}. It follows "
                f"growth, deaths, births, and Jumps within {name!r} that have times=."
            )
        early = flow.index in (k for each in instants[:-1] for k in each.flows)
        moves_others = len(population.continuous) > 1 or bool(flow.landing and flow.landing.into)
        if followed and moves_others and (early or any(system.spread_axes(flow))):
            raise ModelError(
                f"On several axes, a Census needs {flow.label} to be the last pulse of the period, "
                "and to spread individuals along the first axis alone."
            )
    if not all(map(is_number, _growth_by_axis(population)[1:])):
        raise ModelError(
            f"On several axes, a Census needs the growth of {name!r} as a tuple, with a plain "
            "number for each axis but the first."
        )
    deaths = [flow for flow in flows if flow.removes and flow.target != name]
    if np.any(data._fates == 0) and not deaths and is_zero(population.mortality):
        raise ModelError(
            f"{np.sum(data._fates == 0)} individuals died, but nothing in the model removes any of "
            f"{name!r}. Add a Removal or a mortality, or pass survived= if they were only missed."
        )
    if data.offspring is not None and not any(flow.is_birth for flow in flows):
        raise ModelError(f"The Census has offspring, but {name!r} has no Birth. Add one.")


def _growth_by_axis(population: Population) -> list:
    growth = population.growth
    return [*growth] if isinstance(growth, tuple | list) else [growth] * len(population.continuous)


def _changes_once(system: System, length: float) -> bool:
    """Whether the state at a census is still that which the next pulses read."""
    model = system.model
    rates = [(p.growth, p.diffusion, p.mortality) for p in model.populations.values()]
    if continuous_flows(model) or model.environment or not is_zero(rates):
        return False
    times = {flow.index: system.pulse_times(flow) for flow in system.pulses}
    phases = [each.first if isinstance(each, Periodic) else each for each in times.values()]
    steps = [each.period for each in times.values() if isinstance(each, Periodic)]
    shares = np.hstack([np.hstack(phases) - np.hstack(phases)[0], *steps]) / length
    return bool(np.allclose(shares, np.round(shares), 0, 1e-6))


def _recruits(data: Census, used: np.ndarray, groups: np.ndarray, counted: bool) -> Recruits:
    """Each group's parents become at most 64 pairs of points, which keep the number, mean and
    variance of a class of sizes. The work then grows with the recruits, not with parents too.
    """
    first, last = data.first[used], data.last[used]
    new = np.isnan(first)
    group = np.unique(groups, return_inverse=True)[1].astype(np.int32)
    parents, numbers = np.zeros((2, group.max() + 1, 2, 64))
    for k in range(len(parents)):
        sizes = first[~new & (group == k)]
        # Classes are narrow both where parents are many and where they are few.
        ranks = np.argsort(np.argsort(sizes)) / len(sizes)
        place = (ranks + (sizes - sizes.min()) / (np.ptp(sizes) or 1)) / 2
        member = np.minimum(64 * place, 63).astype(int)
        count = np.bincount(member, minlength=64)
        average = lambda values: np.bincount(member, values, 64) / np.maximum(count, 1)  # noqa: B023
        mean = np.where(count, average(sizes), sizes.mean())
        parents[k] = mean + np.sqrt(average((sizes - mean[member]) ** 2)) * [[-1], [1]]
        parents[k], numbers[k] = np.clip(parents[k], sizes.min(), sizes.max()), count / 2
    parents, numbers = (each.reshape(len(each), -1) for each in (parents, numbers))
    blocks, mean = Blocks.of(new, 256, group), np.asarray(last[new].mean())
    return Recruits(
        new, blocks, parents, numbers, group, mean, bool(counted), data.clusters is None
    )
