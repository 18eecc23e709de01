"""Lives at constant rates that follow paths, along the life histories of `renewal`."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.base import Estimate
from spmjax._analysis.life_cycle.starts import transitions
from spmjax._analysis.periodic.characteristic import unrounded
from spmjax._analysis.renewal.birth_states import Source, routes, sources
from spmjax._analysis.renewal.individual import State
from spmjax._analysis.renewal.life_history import NODES, Life
from spmjax._analysis.renewal.lives import Compartment, Start, follow
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._language.model import Model
from spmjax._language.records import FlowRecord
from spmjax._numerics.arrays import Scalar, Vector, product, ratio, rounding
from spmjax._numerics.implicit import solution
from spmjax._numerics.panels import panel
from spmjax._results.life_table import Columns


def expectancy(system: ResolvedSystem, name: str, x: State) -> Estimate[Scalar]:
    """The time spent on each path, times how often that path is entered."""
    model, every = system.model, sources(system.model)
    joins = list(dict.fromkeys(Source.of(model, flow) for flow in transitions(model)))
    places = [(name, x), *((each.population, each.state(system)) for each in joins)]
    starts = [Start(pop, y, pop in _outflows(model)) for pop, y in places]
    lives, _, _, status, accuracy = follow(system, starts)
    outputs, rows = [life.outputs(0) for life in lives], [every.index(each) for each in joins]
    lived = jnp.stack([each[0] for each in outputs])
    if not joins:
        return Estimate(lived[0], status, accuracy)
    ways = [routes(system, pop, every) for pop, _ in places]
    onward = jnp.stack(
        [product((w.entering - w.born)[rows], o) for w, o in zip(ways, outputs, strict=True)], 1
    )
    entries = solution(jnp.eye(len(joins), dtype=lived.dtype) - onward[:, 1:], onward[:, 0])
    return Estimate(lived[0] + product(entries, lived[1:]), status, accuracy)


def stages(model: Model, name: str) -> list[FlowRecord] | None:
    """The outflows that take everyone from stage to stage; None if chance decides, or they loop."""
    passed: dict[str, FlowRecord] = {}
    while onward := [flow for flow in transitions(model) if flow.source == name]:
        if len(onward) > 1 or onward[0].exit_axis is None or name in passed:
            return None
        passed[name], name = onward[0], onward[0].target
    return list(passed.values())


def columns(system: ResolvedSystem, name: str, x: State, ages: Vector) -> Estimate[Columns]:
    """The life table of a cohort that stays together through its `stages`."""
    model, c, outflows = system.model, system.held(), stages(system.model, name) or []
    places = [(name, x), *((f.target, Source.of(model, f).state(system)) for f in outflows)]
    # The discount ends a life that nothing else does, far beyond the last age. With `leaves` its
    # hazard is resolved up to there, however few survive.
    oldest = jax.lax.stop_gradient(jnp.max(ages))
    discount = lambda lives, _: (10 / jnp.where(oldest > 0, oldest, 1), jnp.zeros((), np.int32))
    lives, _, _, status, accuracy = follow(system, [Start(*p, True) for p in places], discount)

    nobody = lambda axes: (jnp.zeros((1, 1, len(axes)), ages.dtype), 0 * ages[:, None])
    survivors = {pop: nobody(each.axes) for pop, each in model.populations.items()}
    young, entered, entering = 0 * ages, 0 * oldest, 1 + 0 * oldest
    for k, ((pop, start), life) in enumerate(zip(places, lives, strict=True)):
        # Whoever is of the very age at which a stage ends has left it.
        since, slack = ages - entered, 1e3 * rounding(ages)
        present = since >= -slack
        if isinstance(life, Compartment):
            hazards, states = life.rates.exit * since, jnp.zeros((len(ages), 0), ages.dtype)
        else:
            hazards, states = jax.vmap(_at_age, (None, None, 0))(life, start, since)
            present &= since < jnp.sum(life.lengths) - slack
        alive = jnp.where(present, entering * jnp.exp(-jnp.where(present, hazards, 0)), 0)
        survivors[pop] = states[:, None], alive[:, None]
        for flow in system.flows_from(pop):
            if flow.reproduces:
                rate = system.rate(flow, tuple(unrounded(states).T), c)
                young += alive * flow.copies * jnp.where(alive > 0, rate, 0)
        if k < len(outflows) and isinstance(life, Life):
            entered += jnp.sum(life.lengths)
            entering *= life.left_by[outflows[k].exit_axis] * jnp.exp(-life.final_hazard)
    return Estimate(Columns.of(survivors, young), status, accuracy)


def _outflows(model: Model) -> set[str]:
    return {flow.source for flow in transitions(model) if flow.exit_axis is not None}


def _at_age(life: Life, start: State, age: Scalar) -> tuple[Scalar, State]:
    """The cumulative hazard and the state, from the polynomials of the panel that holds `age`."""
    ends, rule = jnp.cumsum(life.lengths), panel(NODES, life.lengths.dtype)
    k = jnp.sum((ends <= age) & (ends < ends[-1]))
    share = ratio(age - (ends[k] - life.lengths[k]), life.lengths[k])
    place = jnp.where(abs(share - 0.5) < 1, 2 * share - 1, 0)  # Another stage has this age.
    terms = [jnp.ones_like(place), place]
    for n in range(1, NODES - 1):  # Bonnet's recurrence for the Legendre polynomials.
        terms.append(((2 * n + 1) * place * terms[n] - n * terms[n - 1]) / (n + 1))
    values = jnp.column_stack([life.hazards[k], life.states[k]])
    found = product(product(jnp.stack(terms), rule.series), values)
    # The start is known exactly, and a polynomial may miss it where a rate is singular.
    found += jnp.where(age == 0, jax.lax.stop_gradient(jnp.append(0, start) - found), 0)
    return found[0], found[1:]
