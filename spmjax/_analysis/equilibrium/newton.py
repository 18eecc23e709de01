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
from spmjax._analysis.equilibrium.equations import (
    Balance,
    EquilibriumProblem,
    Roles,
    at_start,
    direction,
    env_rates,
    evaluate,
    scattered,
)
from spmjax._errors import ModelError, unknown_name
from spmjax._language.parameters import Params
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import ratio
from spmjax._numerics.trees import chosen, repeat, stacked
from spmjax._results.status import Status
from spmjax._tracing import compiled, yields_tracers

_STARTS = 24
_STARTS_WITH_ABSENCES = 4
_MOST_ABSENCES = 31
_NEWTON_STEPS = 50
_DECADES = (0, 1, 2, 4, 1, 6, 3, 8)


class NewtonResult(NamedTuple):
    """`size` is that of a further Newton step, relative to the unknowns."""

    unknowns: jax.Array
    last: jax.Array
    jacobian: jax.Array
    size: jax.Array
    start: jax.Array  # How many starts have failed.
    steps: jax.Array
    found: jax.Array
    over: jax.Array
    trouble: jax.Array  # The status that every evaluation so far has had.
    accuracy: Accuracy  # At the root if everyone is present there, or else at the first start.

    @property
    def status(self) -> jax.Array:
        failure = jnp.where(self.trouble == 0, np.int32(Status.NO_CONVERGENCE), self.trouble)
        return jnp.where(self.found, (self.start >= _STARTS) * np.int32(Status.EXTINCT), failure)


def check_guess(problem: EquilibriumProblem, guess: Values) -> None:
    model = problem.model
    known = [*model.environment, *model.integrals, *model.populations]
    for name, value in guess.items():
        if name not in known:
            kind = "environment variable, integral or population"
            raise ModelError(f"guess: {unknown_name(kind, name, known)}")
        shape = (problem.integral_shapes | dict(problem.shapes)).get(name, ())
        if isinstance(value, dict) or value.shape not in ((), shape):
            raise ModelError(f"guess: {name!r} must be a number or have shape {shape}.")


def search(
    problem: EquilibriumProblem, params: Params, guess: Values
) -> tuple[NewtonResult, Roles]:
    """No argument may carry derivatives."""
    traced, still = yields_tracers((params, guess)), direction(params)
    start, probes, plain = _starting_points(problem, params, guess)
    probe = lambda unknowns: _digest(evaluate(problem, params, still, unknowns, plain)[0])
    seen = jax.lax.map(probe, probes) if traced else stacked(map(probe, np.asarray(probes)))
    start, roles, state = _assign_roles(problem, params, guess, start, probes, seen)

    def step(state: NewtonResult) -> NewtonResult:
        found, slopes = evaluate(problem, params, still, state.unknowns, roles)
        digest = found.excess, found.status, found.accuracy
        return _advance(problem, state, digest, slopes[:, :-1], start, roles)

    return repeat(lambda state: state.over, step, state, traced=traced), roles


def _digest(found: Balance) -> tuple:
    return found.excess, found.neutral, found.integrals, found.accuracy


@functools.partial(compiled, static=(0,))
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
    given = [[guess[n] for n in group.populations if n in guess] for group in problem.closed]
    amounts = [sum(each) if each else totals[k] for k, each in enumerate(given)]
    start = jnp.nan_to_num(
        problem.packed(env, integrals, amounts, system.dtype), posinf=0, neginf=0
    )
    typical = jnp.where(problem.pooled(abs(start)) == 0, 1, start)
    typical = _own_scales(problem, system, start, typical)
    general = typical * 1.5 ** scattered(1, len(start), system.dtype)[0]
    # A kernel integral has no scale of its own yet, so the first point shows what it comes to.
    typical, general = (
        jnp.where(problem.nodes, start, typical),
        jnp.where(problem.nodes, typical, general),
    )
    zeroed = jnp.where(
        np.eye(len(start), dtype=bool)[problem.kinds[1] & ~problem.nodes], 0, general[None]
    )
    no = jnp.zeros(len(start), bool)
    return (
        start,
        jnp.vstack([typical, general, zeroed]),
        Roles(problem.pooled(abs(jnp.where(problem.nodes, general, typical))), no, no, no),
    )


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


@functools.partial(compiled, static=(0,))
def _assign_roles(
    problem: EquilibriumProblem,
    params: Params,
    guess: Values,
    start: jax.Array,
    probes: jax.Array,
    seen: tuple,
) -> tuple[jax.Array, Roles, NewtonResult]:
    """Gives each unknown its role, and begins the search."""
    system, (is_env, is_integral, is_total) = problem.system(params), problem.kinds
    (excess, neutral, measured, accuracies), typical, general = seen, probes[0], probes[1]
    nodes, is_number = problem.nodes, is_integral & ~problem.nodes

    def at_zero(others: jax.Array) -> jax.Array:
        """Each environment variable's rate where it is 0."""
        integrals = {name: jnp.where(v[1] > 0, v[1], 1) for name, v in measured.items()}
        rates = lambda y: env_rates(system, (problem.unpacked(y)[0][0], integrals))
        return jnp.diag(
            jax.vmap(rates)(jnp.where(np.eye(len(start), dtype=bool)[is_env], 0, others[None]))
        )

    def spread(values: jax.Array, mask: np.ndarray) -> jax.Array:
        return jnp.zeros(len(start), bool).at[mask].set(values)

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
    for k, group in zip(np.flatnonzero(is_total), problem.closed, strict=True):
        for name, integral in problem.model.integrals.items():
            if (
                name in guess
                and integral.kernel is None
                and integral.population in group.populations
                and not guess.keys() & group.populations.keys()
            ):
                factor = guess[name] / measured[name][0]
                typical = typical.at[k].set(
                    jnp.where((factor > 0) & (factor < np.inf), probes[0, k] * factor, typical[k])
                )
    names = [label.partition("[")[0] for label in problem.labels]
    guessed = np.array([name in guess for name in names], bool)
    guessed[is_total] = [bool(guess.keys() & g.populations.keys()) for g in problem.closed]
    keeps_zero = (vanishing & guessed) | (signed & ~vanishing)
    start = jnp.where((start == 0) & keeps_zero, 0, typical)
    produced = jnp.where(jnp.isfinite(excess[0]), excess[0] + probes[0], general)
    produced = jnp.where(problem.pooled(abs(produced)) > 0, produced, general)
    start = jnp.where(nodes, jnp.where(guessed, probes[0], produced), start)
    typical = jnp.where(nodes, problem.pooled(abs(produced)), typical)
    accuracy = jax.tree.map(lambda each: each[0], accuracies)
    roles = Roles(abs(typical), vanishing, conserved, ~signed & ~is_integral)
    zero, no = jnp.zeros((), np.int32), jnp.array(False)
    size = jnp.full((), np.inf, start.dtype)
    return (
        start,
        roles,
        NewtonResult(
            start, start, jnp.diag(typical), size, zero, zero, no, no, zero + sum(Status), accuracy
        ),
    )


@functools.partial(compiled, static=(0,))
def _advance(
    problem: EquilibriumProblem,
    state: NewtonResult,
    digest: tuple[jax.Array, jax.Array, Accuracy],
    slopes: jax.Array,
    start: jax.Array,
    roles: Roles,
) -> NewtonResult:
    """One Newton step, a retreat from where the model is undefined, or a new start."""
    y, eps = state.unknowns, float(np.finfo(start.dtype).eps)
    excess, status, accuracy = digest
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
    found = defined & isolated & (jnp.maximum(size, state.size) < eps**0.45)
    # A variable far below its typical size may be in small units. It is 0 but for rounding only
    # if the steps have ceased to shrink.
    exact = jnp.all(abs(change * scale) <= eps**0.4 * problem.pooled(abs(y)))
    found &= exact | (size >= 0.95 * state.size)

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
    halfway = jnp.where(
        y * state.last > 0,
        jnp.sign(y) * jnp.sqrt(abs(y)) * jnp.sqrt(abs(state.last)),
        (y + state.last) / 2,
    )
    onward = chosen(
        defined,
        state._replace(unknowns=moved, last=y, jacobian=jacobian, size=size, steps=state.steps + 1),
        state._replace(unknowns=halfway, size=jnp.full_like(size, np.inf), steps=state.steps + 1),
    )
    astray = jnp.any(roles.vanishing & ~absent & (abs(jnp.log10(abs(moved) / roles.typical)) > 18))
    failed = ~found & (
        (~defined & (state.steps == 0)) | (defined & astray) | (state.steps >= _NEWTON_STEPS)
    )
    again, exhausted = _restart(problem, state.start + 1, start, roles)
    restarted = state._replace(
        unknowns=again,
        last=again,
        size=jnp.full_like(size, np.inf),
        start=state.start + 1,
        steps=0 * state.steps,
        over=exhausted,
    )
    state = chosen(failed, restarted, onward)._replace(trouble=state.trouble & status)
    accuracy = chosen(found & (state.start < _STARTS), accuracy, state.accuracy)
    return state._replace(found=found, over=state.over | found, accuracy=accuracy)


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
    """The start after `count` failures, and whether there is none left."""
    optional = roles.vanishing & (start != 0)
    later = count - _STARTS
    # The bits of `subset` say which of the optional unknowns are absent.
    subset = jnp.where(later < 0, 0, later // _STARTS_WITH_ABSENCES + 1)
    turn = jnp.where(later < 0, count, later % _STARTS_WITH_ABSENCES)
    ranks = jnp.clip(jnp.cumsum(optional) - 1, 0, 30).astype(subset.dtype)
    absent = (optional & ((subset >> ranks) & 1 == 1)) | roles.absent(start)
    table = scattered(2 * _STARTS, len(start), start.dtype)
    decades = np.resize(_DECADES, _STARTS).astype(start.dtype)[:, None] * table[:_STARTS]
    flipped = (table[_STARTS:] < 0) & (np.arange(_STARTS) % 3 == 2)[:, None]
    sign = jnp.where(
        (start < 0) ^ (jnp.asarray(flipped)[turn] & ~roles.nonnegative & ~roles.vanishing), -1, 1
    )
    factors = jnp.asarray(10**decades)[turn]
    unknowns = jnp.where(absent, 0, sign * roles.typical * factors)
    if problem.nodes.any():  # A kernel integral keeps its shape.
        unknowns = jnp.where(problem.nodes, start * factors[problem.siblings.argmax(1)], unknowns)
    return unknowns, subset > jnp.minimum(
        2 ** jnp.minimum(jnp.sum(optional), 8) - 1, _MOST_ABSENCES
    )
