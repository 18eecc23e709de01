"""What is made of a periodic orbit: its error, its derivatives, and the populations on it."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from spmjax._analysis.accuracy import Accuracy, richardson_error
from spmjax._analysis.base import Estimate
from spmjax._analysis.generator.error import grid_accuracy
from spmjax._analysis.periodic.period import SHARES_FAULT
from spmjax._analysis.refinement import converged
from spmjax._analysis.resolution import Resolution
from spmjax._analysis.shooting.period_map import PeriodicProblem, Setting, image, setting_of
from spmjax._analysis.shooting.roles import excess, floors, returned
from spmjax._analysis.shooting.search import Found, check_guess, search
from spmjax._analysis.shooting.states import ENV, PLACES, OnGrids
from spmjax._analysis.shooting.year_classes import YearClasses
from spmjax._errors import ModelError
from spmjax._language.model import without_kernels
from spmjax._language.parameters import Params
from spmjax._language.system import Values
from spmjax._numerics.arrays import Scalar, Vector, product, ratio
from spmjax._numerics.extrapolation import by_forward_derivatives
from spmjax._results.distribution import Distribution
from spmjax._schemes.finite_volume.spikes import has_sudden_arrivals
from spmjax._tracing import compiled, known_values


def checked_setting(problem: PeriodicProblem, params: Params, length: Scalar) -> Setting:
    """Raises ModelError if the model is known not to have the period."""
    setting = setting_of(problem, params, length)
    for message, holds in (known_values(setting.faults) or {}).items():
        if holds:
            raise ModelError(message)
    return setting


def resolved_orbit(
    problem: PeriodicProblem,
    params: Params,
    length: Scalar,
    guess: Values,
    rtol: float,
    subject: str | None,
) -> tuple[PeriodicProblem, Estimate[Found]]:
    """The search at a resolution that suffices. No argument may carry derivatives."""
    check_guess(problem, guess)

    def attempt(resolution: Resolution) -> Estimate[Found]:
        resolved = problem.at(resolution, params)
        setting = checked_setting(resolved, params, length)
        return judged(resolved, setting, search(resolved, setting, guess))

    best, resolution = converged(attempt, problem.model, problem.resolution, rtol, subject)
    return problem.at(resolution, params), best


@functools.partial(compiled, static=(0,), brief=True)
def judged(problem: PeriodicProblem, setting: Setting, found: Found) -> Estimate[Found]:
    levels, orbit = problem.levels(setting.params), found.orbits[0]
    parts = [Accuracy.of(setting.faults | {SHARES_FAULT: orbit.after.impossible > 0})]
    if isinstance(levels[0], YearClasses):
        oldest = jnp.where(orbit.found, levels[0].truncation(orbit.u), 0)
        parts.append(Accuracy.of(cycles=oldest, splitting=jnp.nan_to_num(orbit.after.split)))
    else:
        grids = [each for each in levels if isinstance(each, OnGrids)]
        parts.append(_on_grids(problem, grids, found).only_if(orbit.found))
    accuracy = Accuracy.worst(parts)
    return Estimate(found, accuracy.judged(found.status), accuracy)


def _on_grids(problem: PeriodicProblem, levels: list[OnGrids], found: Found) -> Accuracy:
    model, roles, (coarse, fine) = problem.model, found.roles, (found.orbits[k] for k in (0, -1))
    generators, shapes = [], []
    for states, orbit in zip(levels, found.orbits, strict=True):
        layout = states.layout
        generators.append(states.generator(orbit.u))
        # Those who died out count as much as the others, since the grid may be what killed them.
        numbers = layout.unpacked(orbit.u / roles.amounts(layout, orbit.u)[layout.owners])[1]
        shapes.append(ravel_pytree(numbers)[0])
    first, last = levels[0].layout, levels[-1].layout
    scale = 1e-6 * fine.usual * (roles.lineages < 0) + 1e-3 * roles.amounts(last, fine.u) * (
        roles.lineages >= 0
    )
    errors = jax.vmap(richardson_error)(first.totals(coarse.u), last.totals(fine.u), scale)
    if problem.extinct:
        # Toward collapse any error in growth is a large share of the few who are left. There it
        # counts against the number that 1% more growth would add.
        shape = jnp.where((roles.lineages >= 0)[last.owners], fine.u, 0)
        shape /= roles.amounts(last, fine.u)[last.owners]
        response = abs(ratio(last.totals(product(fine.inverse, shape)), last.totals(fine.u)))
        errors /= jnp.maximum(1, response / 100)
    # A year class that starts within one cell is off by half of it: an error of first order.
    spikes = any(
        has_sudden_arrivals(levels[0].system, flow.target) and flow.is_pulse and not flow.is_spread
        for flow in model.records
        if flow.landing and not flow.reads_source
    )
    counted = ~(coarse.absent | fine.absent | roles.accounts) & fine.found
    error = (2 if spikes else 1) * jnp.max(jnp.where(counted, errors, 0))
    return grid_accuracy(generators, shapes, None, error)


def with_derivatives(
    problem: PeriodicProblem, params: Params, length: Scalar, found: Found
) -> Found:
    """Each step of Newton's method with the Jacobian of the root makes one more order exact."""

    def roots(inputs: tuple[Params, Scalar], found: Found) -> list[tuple[Vector, Vector]]:
        setting, roles = setting_of(problem, *inputs), found.roles

        def root(level: int) -> tuple[Vector, Vector]:
            layout, orbit = problem.layouts[level], found.orbits[level]

            def step(_: int, state: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
                u = state[0]
                after = image(problem, level, setting, u, floors(layout, roles, orbit.usual)).u
                back = returned(problem, level, roles, setting.starts[level], after)
                change = product(orbit.inverse, excess(layout, roles, orbit.absent, u, back))
                return jnp.where(orbit.absent[layout.owners], u, u - change), after

            return jax.lax.fori_loop(0, 4, step, (orbit.u, orbit.u))

        return list(map(root, range(len(found.orbits))))

    ends = zip(found.orbits, by_forward_derivatives(roots)((params, length), found), strict=True)
    orbits = (each._replace(u=u, after=each.after._replace(u=after)) for each, (u, after) in ends)
    return found._replace(orbits=tuple(orbits))


@functools.partial(compiled, static=(0,), brief=True)
def observed(
    problem: PeriodicProblem, params: Params, found: Found
) -> tuple[Values, Values, dict[str, Distribution]]:
    """The environment, the integrals and the populations; extrapolated, if there are two grids."""
    levels, roles, seen = problem.levels(params)[-len(found.orbits) :], found.roles, []
    for states, orbit in zip(levels, found.orbits, strict=True):
        layout = states.layout
        u = jnp.where(roles.accounts[layout.owners], orbit.after.u, orbit.u)
        # What an absent lineage gives off is a trace too.
        left = orbit.absent.any() & (layout.totals(abs(u)) < np.finfo(u.dtype).eps * orbit.usual)
        empty = orbit.absent | (left & (roles.lineages < 0) & (layout.kinds != PLACES))
        u = jnp.where(empty[layout.owners], 0, u)
        integrals = without_kernels(problem.model, states.conditions(0.0, u)[1])
        seen.append((layout.totals(u), integrals))
    # Just beside a collapse the two grids may differ too much for that.
    (coarse, _), (totals, integrals) = seen[0], seen[-1]
    alike = jnp.all(
        (roles.lineages < 0)
        | (abs(totals - coarse) <= abs(totals)) & ((coarse > 0) == (totals > 0))
    )
    closer = lambda coarse, fine: fine + jnp.where(alike, (fine - coarse) / 3, 0)
    if len(seen) > 1:
        wanted, integrals = jax.tree.map(closer, *seen)
        u = jnp.where(
            (layout.kinds == ENV)[layout.owners],
            wanted[layout.owners],
            u * ratio(wanted, totals)[layout.owners],
        )
    return layout.unpacked(u)[ENV], integrals, levels[-1].distributions(u)
