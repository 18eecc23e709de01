"""Changes of class that go on all the time, among classes that grow alike.

Such classes have the same characteristics, so each cohort's two individuals are at the same states
in all of them, and a transition moves numbers alone. Those numbers go through the Runge-Kutta
stages with survival as an integrating factor (Lawson 1967, SIAM J. Numer. Anal. 4:372).
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp

from spmjax._language.context import Context
from spmjax._language.system import Sample
from spmjax._numerics.arrays import clipped, rounding, smaller
from spmjax._numerics.division import quotient
from spmjax._numerics.selection import where
from spmjax._schemes.cohort.boundaries import Boundaries, Cut
from spmjax._schemes.cohort.classes import Named, gathered, own_classes, pooled
from spmjax._schemes.cohort.cohorts import Cohorts, gauss_pair, is_sizeable

# The integrating factor is capped, lest it overflow. Nobody outlives this hazard anyway.
_GREATEST_HAZARD = 30.0


def net_arrivals(
    boundaries: Boundaries,
    sample: Sample,
    hazard: jax.Array,
    c: Context,
    to_individuals: Callable[[jax.Array], jax.Array] = lambda events: events,
) -> jax.Array:
    """The rate at which this class gains, over the survival that `hazard` has left in the step."""
    system, (x, numbers), net = boundaries.system, sample, jnp.zeros_like(hazard)
    for flow in (flow for flow in system.flows_from(boundaries.name) if flow.is_transition):
        axis = {k: boundaries.mixed[k] for k in flow.each_class}
        events = to_individuals(system.rate_by_landing(flow, x, c) * numbers[None])
        net += pooled(events, axis)[own_classes(axis)] - events.sum(0)
    return net * jnp.exp(smaller(_GREATEST_HAZARD, hazard))


def by_individual(cohorts: Cohorts, cut: Cut, counted: jax.Array, events: jax.Array) -> jax.Array:
    """The `events` at the points of a sample with the numbers `counted`, for the two individuals.

    In a cohort that is split, the points are not those two, who then both get its mean rate.
    """
    whole = counted.sum((0, 1))
    shares = where(is_sizeable(whole), quotient(cohorts.numbers, whole), 1 / 2)
    return where(cut.split, events.sum((1, 2))[:, None] * shares[None], events.sum(1))


def aligned(cohorts: Cohorts, axes: Named) -> Cohorts:
    """With the same two states in all classes of `axes`: the Gauss rule of their sum.

    Each class keeps its number, and its mean unless that lies outside those two.
    """
    if not axes:
        return cohorts
    in_order = lambda values: jnp.swapaxes(values, 0, 1).reshape(-1, values.shape[-1])
    x, numbers = jax.tree.map(in_order, gathered((cohorts.x, cohorts.numbers), axes))
    x, numbers = gauss_pair(x, numbers)
    # How far along from the first to the second each own individual is, by the axes that can tell.
    telling = [jnp.abs(y[1] - y[0]) > 16 * rounding(y[0]) for y in x]
    along = [
        quotient(own - y[:1], where(tells, y[1] - y[0], 0)[None])
        for own, y, tells in zip(cohorts.x, x, telling, strict=True)
    ]
    count, sizes = sum(each.astype(numbers.dtype) for each in telling), cohorts.sizes
    weights = where(is_sizeable(sizes), quotient(cohorts.numbers, sizes[None]), 1 / 2)
    second = where(count > 0, quotient(jnp.sum(weights * sum(along), 0), count), 1 / 2)
    second = clipped(second, 0, 1)
    return cohorts._replace(x=x, numbers=sizes[None] * jnp.stack([1 - second, second]))
