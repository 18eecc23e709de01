"""Finds the state that returns each period, by Newton's method on the period map: shooting.

Each start is first averaged with its own image for a while. That gives populations their shape,
and calms a cycle that would lead away from the root. A lineage that Newton's method drives toward
0 is left out from then on, and the root counts only if no start finds one with everyone.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.shooting.period_map import (
    PeriodicProblem,
    Setting,
    image,
    linearised,
    seeded,
)
from spmjax._analysis.shooting.roles import (
    Mask,
    Roles,
    excess,
    floors,
    keeps_totals,
    log_spectral_radius,
    returned,
    roles_of,
    trace,
)
from spmjax._analysis.shooting.states import ENV, NUMBERS, PLACES, AfterPulses, Layout, OnGrids
from spmjax._errors import ModelError, unknown_name
from spmjax._language.model import without_kernels
from spmjax._language.system import Values
from spmjax._numerics.arrays import Flag, Matrix, Scalar, Vector, product, ratio, scattered
from spmjax._numerics.implicit import factored
from spmjax._numerics.kernels import in_turns
from spmjax._numerics.newton import newton
from spmjax._numerics.trees import geometric_mean, repeat, tree_where
from spmjax._results.status import Status, flag
from spmjax._tracing import compiled, on_cpu, yields_tracers

# The decades by which each start scales the lineages. The first four look for a population that
# needs company to grow, and the others serve only if extinction is no explanation either.
_DECADES, _FIRST_STARTS = (0, 0, 3, 8, -2, 1, -5, 5, -1, 2, -9, 12), 4


class Orbit(NamedTuple):
    """A state just after the pulses of time 0, with what Newton's method has learnt about it.

    Attributes:
        u: The state. An absent lineage is there as a trace.
        absent: For each quantity, whether its lineage is.
        usual: For each quantity, a size beside which it may count as 0.
        after: The image of the state at which the last step started.
        inverse: That of the Jacobian of the `excess`.
        invasion: The logarithm of the greatest multiplier of those who died out.
        size: That of the last step, relative to the state; NaN before the first.
        tries: The steps so far.
        found: Whether it is a root.
    """

    u: Vector
    absent: Mask
    usual: Vector
    after: AfterPulses
    inverse: Matrix
    invasion: Matrix
    size: Scalar
    tries: jax.Array
    found: Flag


class Found(NamedTuple):
    """The orbit at each level."""

    orbits: tuple[Orbit, ...]
    roles: Roles
    status: jax.Array


def check_guess(problem: PeriodicProblem, guess: Values) -> None:
    model, parts = problem.model, problem.layouts[0].parts
    known = [*model.environment, *without_kernels(model, model.integrals), *model.populations]
    for name, value in guess.items():
        if name not in known:
            kind = "environment variable, plain integral or population"
            raise ModelError(f"guess: {unknown_name(kind, name, known)}")
        shape = next((part.quantities for part in parts if part.name == name), np.shape(value))
        if isinstance(value, dict) or value.shape not in ((), shape):
            raise ModelError(f"guess: {name!r} must be a number or have shape {shape}.")


def search(problem: PeriodicProblem, setting: Setting, guess: Values) -> Found:
    """No argument may carry derivatives."""
    traced = yields_tracers((setting, guess))
    run = lambda: _search(problem, setting, guess, traced)
    # Under `vmap` all members would take as many steps as the slowest.
    return in_turns(run) if traced and on_cpu() else run()


def _search(problem: PeriodicProblem, setting: Setting, guess: Values, traced: bool) -> Found:
    layout, start = problem.layouts[0], setting.starts[0]
    nothing, everything = np.zeros(len(layout.owners), start.dtype), layout.kinds != PLACES

    def relaxed(u: Vector, held: Mask, roles: Roles | None) -> tuple[Vector, Vector]:
        """The state after some periods of averaging, and the last image before that."""

        def step(state: tuple) -> tuple:
            after = image(problem, 0, setting, state[1], nothing).u
            return state[0] + 1, _averaged(problem, roles, start, state[1], after, held), after

        return repeat(lambda state: state[0] >= 30, step, (0, u, u), traced=traced)[1:]

    shaped = relaxed(_seeded(layout, start), everything, None)[0]
    probes = [_scattered(layout, shaped, k) for k in (0, 1)]
    kept = lambda u: _keeps_totals(problem, layout, u, image(problem, 0, setting, u, nothing).u)
    conserved = jax.lax.map(kept, jnp.stack(probes)) if traced else np.array([*map(kept, probes)])
    roles = roles_of(problem, setting, probes[0], conserved.all(0))
    first, guessed = _first_start(problem, setting, roles, shaped, guess)

    def attempt(state: tuple) -> tuple:
        count, best, _, _ = state
        u, held = _start(problem, roles, first, guessed, count)
        orbit = polished(
            problem, 0, setting, roles, _begun(layout, first, relaxed(u, held, roles)[0])
        )
        return _concluded(problem, roles, first, count, best, orbit)

    state = np.int32(0), first, np.int32(0), np.False_
    _, orbit, status, _ = repeat(lambda state: state[-1], attempt, state, traced=traced)
    if len(problem.layouts) == 1:
        return Found((orbit,), roles, jnp.asarray(status))
    fine = on_other_grid(problem, 0, setting, orbit)
    fine = polished(problem, 1, setting, roles, fine, orbit.found)
    failed = flag(Status.NO_CONVERGENCE, ~fine.found)
    died = flag(Status.EXTINCT, jnp.any(fine.absent & ~orbit.absent) & (not problem.extinct))
    return Found((orbit, fine), roles, jnp.where(status == 0, failed | died, status))


def polished(
    problem: PeriodicProblem,
    level: int,
    setting: Setting,
    roles: Roles,
    orbit: Orbit,
    hopeful: Flag | bool = True,
) -> Orbit:
    """The root that Newton's method reaches from `orbit`."""
    layout = problem.layouts[level]
    least, safe = _limits(layout, roles, orbit)

    def step(u: Vector, last: Orbit) -> tuple[Vector, Scalar, Orbit]:
        after, slopes = linearised(problem, level, setting, u, least)
        now = last._replace(u=u, after=after)
        return newton_step(problem, level, roles, setting.starts[level], now, slopes, hopeful)

    # Beyond this, steps would only follow the noise of choosing steps in time.
    limit = max(float(np.finfo(safe.dtype).eps) ** 0.45, 30 * problem.tolerance(safe.dtype))
    traced = yields_tracers((setting, orbit))
    root = newton(step, orbit.u, orbit, limit, 40, safe=safe, retreat=geometric_mean, traced=traced)
    return root.extra._replace(u=root.value, found=root.converged)


@functools.partial(compiled, static=(0, 1), brief=True)
def on_other_grid(problem: PeriodicProblem, level: int, setting: Setting, orbit: Orbit) -> Orbit:
    """An orbit of one `level` as a start on the other."""
    own, other = problem.levels(setting.params)[:: 1 - 2 * level]
    assert isinstance(own, OnGrids) and isinstance(other, OnGrids)
    return blank_orbit(other.from_other(own, orbit.u), orbit.absent, orbit.usual)


def blank_orbit(u: Vector, absent: Mask, usual: Vector) -> Orbit:
    zero, square = jnp.zeros((), u.dtype), jnp.zeros((len(u), len(u)), u.dtype)
    after, count = AfterPulses(u, zero, zero), jnp.zeros((), np.int32)
    return Orbit(u, absent, usual, after, square, square, zero + np.nan, count, zero > 0)


_seeded = compiled(seeded, static=(0,), brief=True)
_keeps_totals = compiled(keeps_totals, static=(0, 1), brief=True)


def _scattered(layout: Layout, u: Vector, row: int) -> Vector:
    """A state near `u` in general position."""
    factors = 1.5 ** scattered(2, len(layout.kinds), u.dtype)[row]
    return u * np.where(layout.kinds == PLACES, 1, factors)[layout.owners]


@functools.partial(compiled, static=(0,), brief=True)
def _averaged(
    problem: PeriodicProblem,
    roles: Roles | None,
    start: Vector,
    u: Vector,
    after: Vector,
    held: Mask,
) -> Vector:
    """The mean of a state and its image, with the totals of those who are `held` as they were."""
    layout = problem.layouts[0]
    kinds, is_number = layout.kinds[layout.owners], layout.kinds == NUMBERS
    defined = jnp.isfinite(jnp.sum(after**2)) & ~jnp.any(is_number & (layout.totals(after) < 0))
    mean = jnp.where(kinds == PLACES, after, (u + after) / 2)
    scaled = mean * ratio(layout.totals(u), layout.totals(mean))[layout.owners]
    mean = jnp.where(held[layout.owners], jnp.where(kinds == ENV, u, scaled), mean)
    # Crowding is what usually leaves a model undefined.
    mean = jnp.where(defined, mean, jnp.where(kinds == NUMBERS, u / 10, u))
    return mean if roles is None else returned(problem, 0, roles, start, mean)


@functools.partial(compiled, static=(0,), brief=True)
def _first_start(
    problem: PeriodicProblem, setting: Setting, roles: Roles, shaped: Vector, guess: Values
) -> tuple[Orbit, Mask]:
    """The initial totals or the guessed ones in the shapes of `shaped`, and which are guessed."""
    states, model = problem.levels(setting.params)[0], problem.model
    layout, usual = states.layout, states.layout.totals(shaped)
    totals, guessed = layout.totals(setting.starts[0]), np.zeros(len(usual), bool)
    totals = jnp.where(
        (roles.lineages >= 0) & (roles.amounts(layout, setting.starts[0]) <= 0), usual, totals
    )
    measured = states.conditions(0.0, shaped)[1]
    # A guess at a population counts for more than one at an integral over it.
    for name in sorted(guess, key=lambda name: name in model.populations):
        if name in model.environment:
            own, value = layout.named(ENV, name), guess[name].ravel()
        elif name in model.populations:
            own = layout.named(NUMBERS, name)
            shares = usual[own] / usual[own].sum()
            value = guess[name].ravel() if guess[name].ndim else guess[name] * shares
        else:
            own = layout.named(NUMBERS, model.integrals[name].population)
            wanted, whole = jnp.sum(guess[name]), jnp.sum(measured[name])
            value = usual[own] * jnp.where(whole == 0, wanted != 0, abs(ratio(wanted, whole)))
        totals, guessed = totals.at[own].set(value.astype(totals.dtype)), guessed | own
    absent = jnp.any(roles.members & (guessed & (totals == 0))[None], 1)
    factors = jnp.where(absent, trace(totals.dtype), ratio(totals, usual))
    u = shaped * jnp.where(layout.kinds == PLACES, 1, factors)[layout.owners]
    return blank_orbit(u, absent, _usual(layout, u)), jnp.asarray(guessed)


def _usual(layout: Layout, u: Vector) -> Vector:
    return layout.sizes(u)[np.unique(layout.owners, return_index=True)[1]]


@functools.partial(compiled, static=(0,), brief=True)
def _start(
    problem: PeriodicProblem, roles: Roles, first: Orbit, guessed: Mask, count: jax.Array
) -> tuple[Vector, Mask]:
    """The start after `count` failures, and whose totals to hold while it is averaged."""
    layout, dtype = problem.layouts[0], first.u.dtype
    table = scattered(len(_DECADES), len(layout.kinds), dtype)
    decades = np.array(_DECADES, dtype)[:, None] + table * (np.arange(len(table)) > 3)[:, None]
    own = (roles.lineages >= 0) & ~first.absent
    factors = jnp.where(own, 10 ** jnp.asarray(decades)[count][roles.lineages], 1)
    # Holding the guess finds an unstable root beside it. Without one, the model runs freely first.
    picks = jnp.any(guessed & ~first.absent)
    held = jnp.where(count == 0, guessed, own & (count % 4 != 0) & ((count > 1) | ~picks))
    return first.u * factors[layout.owners], held | first.absent


@functools.partial(compiled, static=(0,), brief=True)
def _begun(layout: Layout, first: Orbit, u: Vector) -> Orbit:
    return first._replace(u=u, usual=jnp.maximum(first.usual, _usual(layout, u)))


@functools.partial(compiled, static=(0,), brief=True)
def _limits(layout: Layout, roles: Roles, orbit: Orbit) -> tuple[Vector, Vector]:
    """The `floors`, and a state with so few in it that it is likely to be defined."""
    fewer = jnp.where((roles.lineages >= 0) & ~orbit.absent, 1e-6, 1).astype(orbit.u.dtype)
    return floors(layout, roles, orbit.usual), orbit.u * fewer[layout.owners]


def _units(
    problem: PeriodicProblem, level: int, roles: Roles, start: Vector, orbit: Orbit
) -> tuple[Vector, Vector]:
    """The unit of each entry of the state, and that of its excess."""
    layout = problem.layouts[level]
    own, u = (roles.lineages >= 0)[layout.owners], orbit.u
    sizes = layout.sizes(abs(u) + abs(orbit.after.u)) / 2 + floors(layout, roles, orbit.usual)
    sizes = jnp.where(sizes > 0, sizes, 1)
    return jnp.where(own, roles.amounts(layout, u)[layout.owners], sizes), jnp.where(own, 1, sizes)


@functools.partial(compiled, static=(0, 1), brief=True)
def newton_step(
    problem: PeriodicProblem,
    level: int,
    roles: Roles,
    start: Vector,
    now: Orbit,
    slopes: Matrix,
    hopeful: Flag | bool,
) -> tuple[Vector, Scalar, Orbit]:
    """One Newton step, in the form that `newton` takes."""
    layout, u, after = problem.layouts[level], now.u, now.after.u
    owners, eps = layout.owners, float(np.finfo(u.dtype).eps)
    columns, rows = _units(problem, level, roles, start, now)

    def equations(change: Vector) -> tuple[Vector, Vector]:
        moved = returned(problem, level, roles, start, after + product(slopes, columns * change))
        return (excess(layout, roles, now.absent, u + columns * change, moved) / rows,) * 2

    jacobian, value = jax.jacfwd(equations, has_aux=True)(jnp.zeros_like(u))
    # Where nothing limits a population yet, this shift sends it the way that it is going.
    eye = jnp.eye(len(u), dtype=u.dtype)
    shift = eps**0.5 * jnp.minimum(jnp.sum(abs(value)), 1)
    inverse = factored(jacobian - shift * eye).solve(eye)
    change = -product(inverse, value)
    size = jnp.max(abs(change))
    defined = jnp.isfinite(size) & jnp.all(
        keeps_totals(problem, layout, u, after) | ~roles.conserved
    )

    # A lineage changes by a limited factor, and any other amount stays above 0.
    own = roles.lineages >= 0
    gain = jnp.where(own, roles.amounts(layout, change), 0)
    fall = jnp.where(now.tries < 4, 0.9, 0.999)
    share = 1 / jnp.maximum(1, jnp.max(jnp.maximum(-gain / fall, gain / 100)))
    share = jnp.minimum(share, 10 / jnp.max(jnp.where(own[owners], 0, abs(change)), initial=10))
    reshaped = u + share * (columns * change - u * gain[owners])
    moved = reshaped * (1 + share * gain[owners])
    single = roles.nonnegative & (np.bincount(owners) == 1)
    moved = jnp.where(single[owners], jnp.maximum(moved, 0), moved)
    usual = jnp.sum(jnp.where(roles.members, now.usual[None], 0), 1)
    amounts = roles.amounts(layout, moved)
    dies = own & ~now.absent & (amounts < eps**0.75 * usual) & (gain < -0.5) & defined
    moved *= jnp.where(dies, trace(u.dtype) * usual / amounts, 1)[owners]

    # Two steps in a row must be small, so that the Jacobian is that of the root.
    isolated = jnp.max(abs(inverse)) < 0.1 / max(
        eps**0.8, problem.moves * problem.tolerance(u.dtype)
    )
    positive = (layout.totals(abs(u)) <= 2 * layout.totals(u) + eps**0.4 * now.usual) | (
        layout.kinds != NUMBERS
    )
    distance = jnp.fmin(jnp.maximum(size, 1e-2 * now.size), 1)
    astray = jnp.any(amounts > 1e30 * jnp.where(own, usual, 1)) | (
        (size < eps**0.3) & ~(isolated & positive.all())
    )
    distance = jnp.where(defined, jnp.where(astray, np.nan, distance), np.inf)
    gone = now.absent[owners]
    now = now._replace(
        absent=now.absent | dies,
        inverse=inverse * columns[:, None] / rows[None],
        invasion=jnp.where(gone[:, None] & gone[None], slopes, 0),
        size=size,
        tries=now.tries + 1,
    )
    return moved, jnp.where(hopeful, distance, np.nan), now


@functools.partial(compiled, static=(0,), brief=True)
def _concluded(
    problem: PeriodicProblem, roles: Roles, first: Orbit, count: jax.Array, best: Orbit, last: Orbit
) -> tuple[jax.Array, Orbit, jax.Array, Flag]:
    """After a start: their number, the best orbit so far, its status, and whether to stop."""
    died = last.absent & ~first.absent
    own = died[problem.layouts[0].owners]
    block = jnp.where(own[:, None] & own[None], last.invasion, 0)
    growth = jax.lax.cond(died.any(), log_spectral_radius, lambda m: -1 + 0 * m[0, 0], block)
    # Exactly at the point of collapse, that growth is 0 but for the error of the steps.
    last = last._replace(found=last.found & (growth <= 30 * problem.tolerance(growth.dtype)))
    fewer = jnp.sum(last.absent) < jnp.sum(best.absent)
    best = tree_where((count == 0) | (last.found & (fewer | ~best.found)), last, best)
    extinct = jnp.any(best.absent & ~first.absent)
    undefined = flag(Status.NON_FINITE, jnp.isnan(jnp.sum(best.after.u)))
    failure = jnp.where(undefined == 0, np.int32(Status.NO_CONVERGENCE), undefined)
    status = jnp.where(best.found, flag(Status.EXTINCT, extinct & (not problem.extinct)), failure)
    over = best.found & (~extinct | (count + 1 >= _FIRST_STARTS))
    return count + 1, best, status, over | (count + 1 >= len(_DECADES))
