"""Lays out the queues at the start: the initial cohorts, and empty places for later ones."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp

from spmjax._language.context import Context
from spmjax._language.model import is_zero
from spmjax._language.rates import Points
from spmjax._language.system import System
from spmjax._numerics.compensated import no_residues
from spmjax._numerics.trees import concatenated
from spmjax._schemes.cohort.boundaries import Boundaries
from spmjax._schemes.cohort.cohorts import Cohorts
from spmjax._schemes.cohort.distribution import CohortDistribution
from spmjax._schemes.cohort.merging import compressed
from spmjax._schemes.cohort.queues import Queues, part
from spmjax._schemes.cohort.seeding import seeded


def starts_empty(system: System, name: str) -> bool:
    return system.earlier_distribution(name) is None and is_zero(
        system.model.populations[name].initial
    )


def starts_as_cohorts(system: System, name: str) -> bool:
    """Whether a population starts as `Points` or as the cohorts of an earlier run."""
    if (earlier := system.earlier_distribution(name)) is not None:
        return isinstance(earlier, CohortDistribution)
    return isinstance(system.model.populations[name].initial, Points)


def first_cohorts(system: System, name: str, queues: Queues, c: Context) -> Cohorts:
    """All queues of a population at the start.

    A density on one axis starts in the first queue, and an earlier run's cohorts go back into
    theirs. Anything else is kept apart, ahead of the queues.
    """
    room = len(queues.entries) * queues.count
    if starts_empty(system, name):
        initial, room = [], room or queues.count
    else:
        initial = [seeded(system, name, queues.count, c)]
        length = len(initial[0].duration)
        if isinstance(system.earlier_distribution(name), CohortDistribution):
            room *= length < room
        elif room and not queues.exact_start and len(initial[0].x) == 1:
            room -= queues.count * (length >= queues.count)
    none = jnp.zeros(room, system.dtype)
    pair = jnp.stack([none, none])
    place = _vacant_place(system, name, queues, initial, c)
    cohorts = concatenated([*initial, Cohorts(tuple(pair + x for x in place), pair, none, none)])
    return cohorts._replace(
        edge=jnp.zeros_like(cohorts.duration) if system.pulses else None,
        residues=no_residues((cohorts.x, cohorts.numbers), system.dtype),
    )


def halved(cohorts: Cohorts, queues: Queues, boundaries: Boundaries) -> Cohorts:
    """The first cohorts, merged until half of each queue is empty."""
    parts = []
    for entry, start, stop in queues.spans(len(cohorts.duration)):
        queue, length = part(cohorts, start, stop), stop - start
        if unused := queues.unused(entry, length, True):
            fewer = compressed(queue, jnp.ones(length, bool), length, boundaries, unused)
            queue = queue._replace(x=fewer.x, numbers=fewer.numbers)
        parts.append(queue)
    return concatenated(parts)


def _vacant_place(
    system: System, name: str, queues: Queues, initial: list[Cohorts], c: Context
) -> list[jax.Array | float]:
    """Where empty cohorts wait: in whatever units, a place at which the rates are defined."""
    spans = system.model.populations[name].axes.values()
    place: Any = [next(filter(math.isfinite, (*span, 0))) for span in spans]
    at_points = [entry for entry in queues.entries if entry.kind != "moved"]
    if initial:
        place = [x[0, jnp.argmax(initial[0].sizes)] for x in initial[0].x]
    elif at_points:
        nobody = dict.fromkeys(system.model.integrals, 0 * c.t)
        empty = system.context(c.t, dict(c.env), nobody)
        entry = system.landings(at_points[0].flows[0], (), empty)[0][0]
        place = [jnp.where(jnp.isfinite(a), a, b) for a, b in zip(entry, place, strict=True)]
    return [
        (lower + upper) / 2 if math.isfinite(upper - lower) else jax.lax.stop_gradient(x)
        for x, (lower, upper) in zip(place, spans, strict=True)
    ]
