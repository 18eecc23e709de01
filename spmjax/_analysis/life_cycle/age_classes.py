"""The Leslie matrix of a model in which everyone is born in a pulse and ages at a steady speed.

Such cohorts have whole ages, which is just where rates jump. A grid would smear each over both
sides of its threshold, so here each cohort in each period of its life is a class.
"""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.accuracy import Accuracy
from spmjax._analysis.life_cycle.starts import has_classes
from spmjax._analysis.periodic.period import Period
from spmjax._analysis.periodic.renewal import PeriodicRenewal, has_cohorts
from spmjax._analysis.renewal.individual import Individual
from spmjax._analysis.resolution import ResolvedSystem
from spmjax._numerics.arrays import Matrix, product
from spmjax._numerics.implicit import solution
from spmjax._numerics.squaring import reachable
from spmjax._results.projection import Projection
from spmjax._tracing import known_values


def has_age_classes(system: ResolvedSystem) -> bool:
    model, resolution = system.model, system.resolution
    return (
        resolution.grid is None
        and resolution.cohorts
        and not has_classes(model)
        and any(flow.reproduces for flow in model.records)
        and all(flow.is_pulse for flow in model.records if flow.landing)
        and has_cohorts(system)
        and all(Individual(system, name).uniform for name in model.populations)
    )


def age_classes(
    system: ResolvedSystem, period: Period
) -> tuple[Matrix, Matrix, dict[str, jax.Array], Accuracy]:
    """Survival, fertility, the states of each population's classes, and the accuracy of λ."""
    # There is a cohort for each pulse, so more of those leave room for fewer periods.
    cycles = max(2 * system.resolution.cycles // len(period.steps(1).instants), 4)
    resolution = system.resolution.replace(cycles=cycles)
    system = ResolvedSystem(system.model, system.params, resolution, system.conditions)
    method = PeriodicRenewal(system, period)
    lives = method._levels[-1]
    ages, cohorts = lives.sent.shape[1:3]
    kept = jnp.exp(jnp.diff(lives.survival, axis=0))
    kept = jnp.where(kept > 2 * np.finfo(system.dtype).tiny, kept, 0)
    # Class (j, k) is cohort j at the end of its period k. The oldest class keeps its survivors.
    following = np.minimum(np.arange(ages) + 1, ages - 1)
    older = np.arange(ages)[:, None] == following[None]
    eye, first = np.eye(cohorts, dtype=system.dtype), np.arange(ages) == 0
    ageing = eye[:, None, :, None] * older[None, :, None] * kept[following].T[None, None]

    def entering(sent: jax.Array) -> jax.Array:
        """Those who enter may send others on before the period is over."""
        direct = sent[following].transpose(1, 2, 0).reshape(cohorts, -1)
        arrivals = kept[0][:, None] * solution(eye - sent[0], direct)
        return first[None, :, None, None] * arrivals.reshape(cohorts, 1, cohorts, ages)

    moved = entering(lives.sent[0] - lives.sent[1])
    born = entering(lives.sent[0]) - moved
    rows = np.split(np.arange(cohorts * ages), len(method._entries))
    states, order = {}, []
    for name, population in system.model.populations.items():
        own = [k for k, entry in enumerate(method._entries) if entry.source.population == name]
        x = [
            lives.states[k][1:].swapaxes(0, 1).reshape(len(rows[k]), len(population.axes))
            for k in own
        ]
        states[name] = jnp.concatenate([jnp.zeros((0, len(population.axes)), system.dtype), *x])
        order += [row for k in own for row in rows[k]]
    square = lambda each: each.reshape(cohorts * ages, -1)[np.ix_(order, order)]
    fertility = square(jnp.where(born < 0, 0, born))
    return square(ageing + moved), fertility, states, method.growth().accuracy


def without_empty_classes(found: Projection) -> Projection:
    """Only the classes that a newborn can reach, if the numbers are known."""
    known = known_values(found)
    if known is None:
        return found
    keep = np.asarray(product(reachable(known.survival), known.fertility.sum(1)) > 0)
    if not keep.any():
        return found
    rows, blocks = np.flatnonzero(keep), found._blocks().items()
    return dataclasses.replace(
        found,
        matrix=found.matrix[np.ix_(rows, rows)],
        survival=found.survival[np.ix_(rows, rows)],
        fertility=found.fertility[np.ix_(rows, rows)],
        centres=found.centres[rows],
        widths=found.widths[rows],
        _layout=tuple((name, each.axes, (int(keep[each.rows].sum()),)) for name, each in blocks),
    )
