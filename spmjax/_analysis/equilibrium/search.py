"""Finds an equilibrium from a poor start, whatever the scale of each variable.

Newton's method acts on relative changes, and starts again from scattered points when it fails.
Only after that are equilibria tried in which something is absent.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.accuracy import Accuracy
from spmjax._analysis.base import is_fed
from spmjax._analysis.equilibrium.equations import (
    EquilibriumProblem,
    Roles,
    at_start,
    direction,
    env_rates,
    evaluate,
)
from spmjax._analysis.groups import groups, separate_axes
from spmjax._errors import ModelError, unknown_name
from spmjax._language.model import delays, integral_classes
from spmjax._language.parameters import Params
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import Flag, Matrix, Scalar, Vector, ratio, scattered
from spmjax._numerics.kernels import in_turns
from spmjax._numerics.newton import newton
from spmjax._numerics.trees import geometric_mean, repeat, stacked, tree_where
from spmjax._results.status import FATAL, Status, flag
from spmjax._tracing import compiled, on_cpu, yields_tracers

# Starts with everyone present. Each is the typical point, scaled by up to this many decades.
_STARTS, _DECADES = 24, (0, 1, 2, 4, 1, 6, 3, 8)


class Search(NamedTuple):
    """The state of the search.

    Attributes:
        unknowns: The root if it is `found`, or else the next start.
        jacobian: That of the last Newton step.
        size: The size of that step, relative to the unknowns; NaN before the first.
        aim: Where that step would have led, had it not been limited.
        dead_end: The last aim of the start before.
        start: How many starts have failed.
        over: Whether a root is found or no start is left.
        trouble: The status bits that every evaluation so far has had.
        status: What the result's status would be if the search ended here.
        accuracy: At the root if that is an answer, or else at the first start.
        may_invade: For each unknown, whether it is absent and not shown to decline when rare.
    """

    unknowns: Vector
    jacobian: Matrix
    size: Scalar
    aim: Vector
    dead_end: Vector
    start: jax.Array
    found: Flag
    over: Flag
    trouble: jax.Array
    status: jax.Array
    accuracy: Accuracy
    may_invade: jax.Array


def check_guess(problem: EquilibriumProblem, guess: Values) -> None:
    model = problem.model
    known = [*model.environment, *model.integrals, *model.populations]
    for name, value in guess.items():
        if name not in known:
            kind = "environment variable, integral or population"
            raise ModelError(f"guess: {unknown_name(kind, name, known)}")
        if name in delays(model):
            raise ModelError(f"guess: {name!r} is a Delay. Name the quantity that it reads.")
        shapes = {k: (*separate_axes(g).values(),) for g in groups(model) for k in g.populations}
        shapes |= {k: problem.shape(k) for k in model.integrals} | dict(problem.shapes)
        shape = shapes[name]
        if isinstance(value, dict) or value.shape not in ((), shape):
            raise ModelError(f"guess: {name!r} must be a number or have shape {shape}.")


def search(problem: EquilibriumProblem, params: Params, guess: Values) -> tuple[Search, Roles]:
    """No argument may carry derivatives."""
    traced = yields_tracers((params, guess))
    run = lambda: _search(problem, params, guess, traced)
    # Under `vmap` all members take as many steps as the slowest, which for one without an
    # equilibrium is hundreds. A CPU gains nothing from batching large matrices, so they take turns.
    return in_turns(run) if traced and on_cpu() and problem.has_grids else run()


def _search(
    problem: EquilibriumProblem, params: Params, guess: Values, traced: bool
) -> tuple[Search, Roles]:
    still = direction(params)
    start, probes, plain = _starting_points(problem, params, guess)

    def probe(unknowns: Vector) -> tuple:
        found = evaluate(problem, params, still, unknowns, plain)[0]
        return found.excess, found.neutral, found.integrals, found.accuracy

    seen = jax.lax.map(probe, probes) if traced else stacked(map(probe, np.asarray(probes)))
    start, roles, first = _assign_roles(problem, params, guess, start, probes, seen)

    def step(unknowns: Vector, state: Search) -> tuple[Vector, Scalar, Search]:
        found, slopes = evaluate(problem, params, still, unknowns, roles)
        state = state._replace(unknowns=unknowns, accuracy=found.accuracy)
        return _step(problem, state, found.excess, found.neutral, slopes, found.status, roles)

    def attempt(state: Search) -> Search:
        y, limit = state.unknowns, float(np.finfo(start.dtype).eps) ** 0.45
        # A step shrinks a variable at most tenfold, so 50 cross the decades between any two starts.
        root = newton(step, y, state, limit, 50, safe=y, retreat=geometric_mean, traced=traced)
        last = root.extra._replace(unknowns=root.value, found=root.converged)
        return _concluded(problem, last, first, roles)

    return repeat(lambda state: state.over, attempt, first, traced=traced), roles


@functools.partial(compiled, static=(0,), brief=True)
def _starting_points(
    problem: EquilibriumProblem, params: Params, guess: Values
) -> tuple[jax.Array, jax.Array, Roles]:
    """The start, and the points that show each unknown's role.

    These are a typical point, one in general position, and that with each integral at 0.
    """
    system = problem.system(params)
    start = at_start(problem, system)[0]
    (env, integrals), totals = problem.unpacked(start)
    told = lambda name, value: jnp.full_like(value, guess[name]) if name in guess else value
    env, integrals = ({k: told(k, v) for k, v in each.items()} for each in (env, integrals))
    amounts: list = []
    for group, own in zip(groups(problem.model), problem.amounts(totals), strict=True):
        # One number for several species is shared out evenly.
        given = [jnp.ravel(guess[name]) for name in group.populations if name in guess]
        shared = sum(each * (len(each) / len(own)) for each in given)
        amounts += [] if is_fed(group) else [jnp.broadcast_to(shared, own.shape) if given else own]
    start = problem.packed(env, integrals, amounts, system.dtype)
    start = jnp.nan_to_num(start, posinf=0, neginf=0)
    typical = jnp.where(problem.pooled(abs(start)) == 0, 1, start)
    typical = _own_scales(problem, system, start, typical)
    general = typical * 1.5 ** scattered(1, len(start), system.dtype)[0]
    # A kernel integral has no scale of its own yet, so the first point shows what it comes to.
    general = jnp.where(problem.nodes, typical, general)
    typical = jnp.where(problem.nodes, start, typical)
    each_integral = np.eye(len(start), dtype=bool)[problem.kinds[1] & ~problem.nodes]
    probes = jnp.vstack([typical, general, jnp.where(each_integral, 0, general[None])])
    scales, no = abs(jnp.where(problem.nodes, general, typical)), jnp.zeros(len(start), bool)
    return start, probes, Roles(problem.pooled(scales), no, no, no)


def _own_scales(
    problem: EquilibriumProblem, system: System, start: jax.Array, typical: jax.Array
) -> jax.Array:
    """`typical`, but for a variable that starts at 0 the size at which it halves its own rate."""
    is_env = problem.kinds[0]
    decades = int(0.3 * min(np.log10(np.finfo(start.dtype).max), 100))
    sizes = np.append(0, np.logspace(-decades, decades, 2 * decades + 1)).astype(start.dtype)
    others = jnp.where(problem.kinds[1], start, typical)

    def scale(own: jax.Array) -> jax.Array:
        rate = lambda size: env_rates(system, problem.unpacked(jnp.where(own, size, others))[0])
        rates = jnp.sum(jnp.where(own[is_env][None], jax.vmap(rate)(sizes), 0), 1)
        changed = abs(rates - rates[0]) > abs(rates[0]) / 2
        return jnp.where(changed.any() & (rates[0] != 0), jnp.asarray(sizes)[changed.argmax()], 1)

    scales = jax.vmap(scale)(jnp.eye(len(start), dtype=bool)[is_env])
    return typical.at[is_env].set(jnp.where(start[is_env] == 0, scales, typical[is_env]))


@functools.partial(compiled, static=(0,), brief=True)
def _assign_roles(
    problem: EquilibriumProblem,
    params: Params,
    guess: Values,
    start: jax.Array,
    probes: jax.Array,
    seen: tuple,
) -> tuple[jax.Array, Roles, Search]:
    """Gives each unknown its role, and begins the search."""
    system, (is_env, is_integral, is_total) = problem.system(params), problem.kinds
    (excess, neutral, measured, accuracies), typical, general = seen, probes[0], probes[1]
    nodes, is_number = problem.nodes, is_integral & ~problem.nodes

    def at_zero(others: jax.Array) -> jax.Array:
        """Each environment variable's rate where it is 0."""
        integrals = {name: jnp.where(v[1] > 0, v[1], 1) for name, v in measured.items()}
        rates = lambda y: env_rates(system, (problem.unpacked(y)[0][0], integrals))
        points = jnp.where(np.eye(len(start), dtype=bool)[is_env], 0, others[None])
        return jnp.diag(jax.vmap(rates)(points))

    def spread(values: jax.Array, mask: np.ndarray) -> jax.Array:
        return jnp.zeros(len(start), bool).at[mask].set(values)

    # A variable can be negative if it falls at 0, and vanishes if it rests there. An integral
    # vanishes if the populations give back nothing of it where they feel none.
    rates, whole = at_zero(general), (excess[1] + general)[is_number]
    signed = spread(rates < 0, is_env) | (start < 0)
    signed |= spread(at_zero(jnp.where(signed, -general, general)) < 0, is_env)
    left = jnp.diag(excess[2:][:, is_number])
    conserved = neutral[0] & neutral[1]
    vanishing = spread((rates == 0) & (excess[1, is_env] != 0), is_env) | (is_total & ~conserved)
    vanishing |= spread(abs(left) < np.finfo(start.dtype).eps ** 0.75 * whole, is_number)

    # An integral that starts at 0 takes its scale from what the populations would make of it.
    made = jnp.where((abs(left) > 0) & ~vanishing[is_number], abs(left), abs(whole))
    unknown = (start[is_number] == 0) & (made > 0) & (made < np.inf)
    typical = typical.at[is_number].set(jnp.where(unknown, made, typical[is_number]))

    # A guess at an integral says how large its group is.
    names = [label.partition("[")[0] for label in problem.labels]
    guessed = np.array([name in guess for name in names], bool)
    for group in problem.closed:
        k = is_total & (np.array(names) == next(iter(group.populations)))
        guessed[k] = bool(guess.keys() & group.populations.keys())
        own = [
            n for n, each in problem.model.integrals.items() if each.population in group.populations
        ]
        plain = [name for name in own if name in guess and name not in system.expansions]
        for name in [] if guess.keys() & group.populations.keys() else plain:
            factor = guess[name] / measured[name][0]
            if [*integral_classes(problem.model, name)] != [*separate_axes(group)]:
                factor = jnp.mean(guess[name]) / jnp.mean(measured[name][0])
            factor = jnp.ravel(factor)
            usable = (factor > 0) & (factor < np.inf)
            typical = typical.at[k].set(jnp.where(usable, probes[0, k] * factor, typical[k]))
    keeps_zero = (vanishing & guessed) | (signed & ~vanishing)
    start = jnp.where((start == 0) & keeps_zero, 0, typical)
    # A kernel integral starts from what the populations made of it at the typical point.
    produced = jnp.where(jnp.isfinite(excess[0]), excess[0] + probes[0], general)
    produced = jnp.where(problem.pooled(abs(produced)) > 0, produced, general)
    start = jnp.where(nodes, jnp.where(guessed, probes[0], produced), start)
    typical = jnp.where(nodes, problem.pooled(abs(produced)), typical)
    accuracy = jax.tree.map(lambda each: each[0], accuracies)
    roles = Roles(abs(typical), vanishing, conserved, ~signed & ~is_integral)
    zero, no, size = jnp.zeros((), np.int32), jnp.array(False), jnp.full((), np.nan, start.dtype)
    nothing_yet = jnp.diag(typical), size, size * start, size * start, zero, no, no
    return start, roles, Search(start, *nothing_yet, zero + FATAL, zero, accuracy, vanishing)


@functools.partial(compiled, static=(0,), brief=True)
def _step(
    problem: EquilibriumProblem,
    state: Search,
    excess: Vector,
    neutral: jax.Array,
    slopes: jax.Array,
    status: jax.Array,
    roles: Roles,
) -> tuple[Vector, Scalar, Search]:
    """One Newton step, in the form that `newton` takes. Rows and columns are scaled to 1."""
    y, slopes, eps = state.unknowns, slopes[:, :-1], float(np.finfo(excess.dtype).eps)
    absent = roles.absent(y)
    jacobian = jnp.where(absent[:, None] | absent[None], jnp.diag(absent).astype(y.dtype), slopes)
    scale = jnp.where(roles.vanishing & ~absent, abs(y), abs(y) + eps**0.4 * roles.typical)
    scale = problem.pooled(scale)
    rows = jnp.max(abs(jacobian * scale[None]), 1, initial=0)
    inverse = jnp.linalg.inv(jacobian * scale[None] / rows[:, None])
    change = -jnp.sum(inverse * (jnp.where(absent, 0, excess) / rows)[None], 1)
    size = jnp.max(abs(change), initial=0)
    defined = jnp.isfinite(size) & (status == 0)
    isolated = jnp.max(abs(inverse), initial=0) < 1e-2 / eps
    # A variable far below its typical size may be in small units. It is 0 but for rounding only
    # if the steps have ceased to shrink.
    exact = jnp.all(abs(change * scale) <= eps**0.4 * problem.pooled(abs(y)))
    # Two steps in a row must be small, so that the Jacobian is that of the root.
    trusted = isolated & (exact | (size >= 0.95 * state.size))
    distance = jnp.where(trusted, jnp.fmin(jnp.maximum(size, state.size), 1), 1)

    # A variable keeps its sign, and changes by a limited factor, unless it is free to pass 0.
    factor = 1 + ratio(change * scale, y)
    free = ~roles.nonnegative & ((state.start % 3 == 2) | (abs(y) < 1e-4 * roles.typical))
    reach = 10 * jnp.maximum(abs(y), roles.typical)
    added = y + jnp.clip(change * scale, -reach, reach)
    added = jnp.where(roles.nonnegative, jnp.maximum(added, 0), added)
    multiplied = y * jnp.clip(factor, 0.1, 100)
    plain = ~roles.vanishing & (free | (y == 0) | (abs(factor) < eps**0.5))
    moved = jnp.where(plain, added, multiplied)
    if problem.nodes.any():
        moved = jnp.where(problem.nodes, _damped(problem, y, change * scale, excess + y), moved)
    astray = jnp.any(roles.vanishing & ~absent & (abs(jnp.log10(abs(moved) / roles.typical)) > 18))
    # A start that heads for the same impossible root as the last one would fail in the same way.
    aim = y + change * scale
    same = jnp.all(abs(aim - state.dead_end) <= 1e-2 * problem.pooled(abs(aim)))
    astray |= same & jnp.any(roles.vanishing & (aim * y < 0))
    hopeless = jnp.where(defined, astray, jnp.isnan(state.size))
    distance = jnp.where(hopeless, np.nan, jnp.where(defined, distance, np.inf))
    size, trouble = jnp.where(defined, size, np.inf), state.trouble & status
    # Exactly at the point of collapse, an absentee's growth is 0 but for rounding.
    rounding = eps**0.5 * jnp.sum(jnp.nan_to_num(abs(slopes * y[None]), posinf=0), 1)
    state = state._replace(may_invade=absent & ~(excess <= rounding) & ~neutral)
    return moved, distance, state._replace(jacobian=jacobian, size=size, aim=aim, trouble=trouble)


@functools.partial(compiled, static=(0,), brief=True)
def _concluded(problem: EquilibriumProblem, last: Search, first: Search, roles: Roles) -> Search:
    """The search after one start: over, or ready for the next."""
    again, exhausted = _restart(problem, last.start + 1, first.unknowns, roles)
    failed = first._replace(
        unknowns=again,
        start=last.start + 1,
        over=exhausted,
        trouble=last.trouble,
        dead_end=last.aim,
    )
    is_answer = last.start < _STARTS
    if problem.extinct:  # Those whom the guess leaves out need not be unable to invade.
        is_answer = ~jnp.any(last.may_invade & ~roles.absent(first.unknowns))
        last = last._replace(found=last.found & is_answer)
    accuracy = tree_where(is_answer, last.accuracy, first.accuracy)
    status = flag(Status.EXTINCT, ~is_answer)
    failure = jnp.where(last.trouble == 0, np.int32(Status.NO_CONVERGENCE), last.trouble)
    found = last._replace(over=last.found, status=accuracy.judged(status), accuracy=accuracy)
    return tree_where(last.found, found, failed._replace(status=failure))


def _damped(
    problem: EquilibriumProblem, values: jax.Array, change: jax.Array, produced: jax.Array
) -> jax.Array:
    """A step in the values of kernel integrals, which keeps a positive one nearly so."""
    size = problem.pooled(jnp.maximum(abs(values), abs(produced)))
    moved = values + jnp.clip(change, -100 * size, 100 * size)
    positive = problem.pooled(-produced) <= 0.2 * problem.pooled(produced)
    floor = jnp.minimum(0.1 * values, -0.2 * problem.pooled(abs(produced)) * (produced < 0))
    floor = jnp.minimum(floor, values - 0.01 * problem.pooled(abs(values)))
    return jnp.where(positive, jnp.maximum(moved, floor), moved)


def _restart(
    problem: EquilibriumProblem, count: jax.Array, start: jax.Array, roles: Roles
) -> tuple[jax.Array, jax.Array]:
    """The start after `count` failures, and whether there is none left.

    After those with everyone present come four for each of the first 31 sets of absentees. For up
    to five unknowns that may vanish, those are all the sets.
    """
    optional = roles.vanishing & (start != 0)
    later = count - _STARTS
    # The bits of `subset` say which of the optional unknowns are absent.
    subset = jnp.where(later < 0, 0, later // 4 + 1)
    turn = jnp.where(later < 0, count, later % 4)
    ranks = jnp.clip(jnp.cumsum(optional) - 1, 0, 30).astype(subset.dtype)
    absent = (optional & ((subset >> ranks) & 1 == 1)) | roles.absent(start)
    table = scattered(2 * _STARTS, len(start), start.dtype)
    decades = np.resize(_DECADES, _STARTS).astype(start.dtype)[:, None] * table[:_STARTS]
    flipped = (table[_STARTS:] < 0) & (np.arange(_STARTS) % 3 == 2)[:, None]
    may_flip = ~roles.nonnegative & ~roles.vanishing
    sign = jnp.where((start < 0) ^ (jnp.asarray(flipped)[turn] & may_flip), -1, 1)
    factors = jnp.asarray(10**decades)[turn]
    unknowns = jnp.where(absent, 0, sign * roles.typical * factors)
    if problem.nodes.any():  # A kernel integral keeps its shape.
        unknowns = jnp.where(problem.nodes, start * factors[problem.siblings.argmax(1)], unknowns)
    return unknowns, subset >= 2 ** jnp.minimum(jnp.sum(optional), 5)
