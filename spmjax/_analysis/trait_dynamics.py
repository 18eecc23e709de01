"""The course of evolution by small mutations: the canonical equation of adaptive dynamics.

The equation (Dieckmann and Law 1996, J. Math. Biol. 34, 579) is stiff once the traits near a
singular strategy, and each value of its right side takes an equilibrium. It is solved by the
linearly implicit Euler method with 1, 2 and 3 substeps, extrapolated to the third order (Hairer
and Wanner 1996, section IV.9). That order holds with any Jacobian, so a rough one will do.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._analysis.accuracy import TOLERANCE
from spmjax._analysis.adaptive_dynamics import checked_traits, mutant_fitness, named
from spmjax._analysis.demography.problem import OneOfEach
from spmjax._analysis.resolution import Resolution
from spmjax._checks import checked_floats
from spmjax._errors import ModelError
from spmjax._language.identity import identifying
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays, updated
from spmjax._language.system import Values
from spmjax._numerics.arrays import Array, Matrix, Scalar, Vector, clipped, product, pytree, ratio
from spmjax._numerics.implicit import solution
from spmjax._numerics.runge_kutta import Cubic
from spmjax._numerics.trees import tree_where
from spmjax._results.contents import Contents, member_dims
from spmjax._results.report import Report
from spmjax._results.solution import shared_times
from spmjax._results.text import is_printable, shown
from spmjax._schemes.base import Scheme
from spmjax._solving.refine import checked_tolerance
from spmjax._solving.schedule import checked_times
from spmjax._tracing import compiled, is_traced, known_values, warn_when_run

# From traits, and a guess at the residents' equilibrium, to their speeds and that equilibrium.
Speeds = Callable[[Vector, Values], tuple[Vector, Values]]


@pytree
class TraitPath(Report):
    """Traits over evolutionary time. They are NaN from where the residents have no equilibrium.

    Attributes:
        ts: The times.
        traits: By name, the value at each.
    """

    ts: jax.Array
    traits: dict[str, jax.Array]

    def __repr__(self) -> str:
        if not is_printable(self):
            return "TraitPath(traced)"
        ts, ends = shared_times(self.ts), lambda x: f"{shown(x[..., 0])} to {shown(x[..., -1])}"
        lines = [f"{name}: from {ends(values)}" for name, values in self.traits.items()]
        return "\n  ".join([f"TraitPath: {len(ts)} times from {ts[0]:g} to {ts[-1]:g}", *lines])

    def _contents(self) -> Contents:
        rows = (*member_dims(self.ts.ndim - 1), "time")
        contents = Contents(rows).coordinates(("time",), time=shared_times(self.ts))
        return contents.named(rows, "trait", self.traits)


@identifying
def trait_dynamics(
    model: Model,
    params: Params,
    traits: str | Sequence[str],
    ts: ArrayLike | Sequence[float],
    variance: ArrayLike | Sequence = 1,
    *,
    guess: Params | None = None,
    pop: str | None = None,
    where: OneOfEach = None,
    scheme: Scheme | Resolution | None = None,
    rtol: float = TOLERANCE,
) -> TraitPath:
    """How traits evolve from their values in `params`: dx/dt = N V g / 2.

    N is the number of residents at their equilibrium, V is `variance`, and g is the
    `selection_gradient`. The path ends on a singular strategy even if that is a branching point.
    It works inside `jit`, `vmap` and `grad`. Other arguments are those of `invasion_fitness`.

    Args:
        model: The model.
        params: Its parameters.
        traits: The name of a parameter that evolves, or a list of them.
        ts: Increasing times, of which the first is the start.
        variance: The share of births that are mutants, times the variance of a mutation. For
            several traits it is one number, one for each, or their covariance matrix.
        rtol: The error to reach, relative to the way that the traits go.

    Raises:
        SolverError: If the residents have no equilibrium at the start.
    """
    params, rtol = as_arrays(params), checked_tolerance(rtol)
    names, start = checked_traits(model, params, traits)
    times, covariance = checked_times(ts, traceable=True), _covariance(variance, len(names))
    # The first equilibrium is checked, and its resolution serves for all the others.
    known = known_values(params) or jax.lax.stop_gradient(params)
    residents = mutant_fitness(model, known, guess, pop, where, scheme, rtol)[1]
    totals = {k: v for k, v in as_arrays(guess).items() if k in model.populations}
    near = residents.env | residents.integrals | totals
    fixed = model, tuple(names), pop, tuple((where or {}).items()), residents.scheme, rtol
    path = _path(fixed, params, near, start, times, covariance)
    warn_when_run(
        jnp.sum(jnp.isnan(path.traits[names[0]])) * 1.0,
        0,
        "The traits are NaN at the last {error:.0f} times. Evolution has led to where residents "
        "have no equilibrium, as when they die out, or selection changes too abruptly to follow.",
    )
    return path


def _covariance(variance: ArrayLike | Sequence, count: int) -> Array:
    xp = jnp if is_traced(variance) else np
    given = jnp.asarray(variance) if xp is jnp else checked_floats("variance", variance)
    if given.shape not in ((), (count,), (count, count)):
        raise ModelError(
            f"variance must be a number, one for each of the {count} traits, or their covariance "
            f"matrix, but has the shape {given.shape}."
        )
    matrix = given if given.ndim == 2 else xp.diag(xp.broadcast_to(given, (count,)))
    if xp is np and not (
        np.isfinite(matrix).all()
        and np.allclose(matrix, matrix.T, atol=0)
        and np.linalg.eigvalsh(matrix).min() >= -1e-12 * np.max(np.abs(matrix))
    ):
        raise ModelError("variance must not be negative, and a matrix must be a covariance matrix.")
    return matrix


@functools.partial(compiled, static=(0,))
def _path(
    fixed: tuple, params: Params, near: Values, start: Vector, ts: Vector, covariance: Matrix
) -> TraitPath:
    model, names, pop, where, resolution, rtol = fixed
    ts, covariance = ts.astype(start.dtype), covariance.astype(start.dtype)

    def speeds(x: Vector, near: Values) -> tuple[Vector, Values]:
        here = updated(params, named(names, x))
        fitness, residents, number = mutant_fitness(
            model, here, near, pop, dict(where) or None, resolution, np.inf
        )
        gradient = jax.jacfwd(lambda mutant: fitness(named(names, mutant)))(x)
        found = jax.lax.stop_gradient(near | residents.env | residents.integrals)
        return number / 2 * product(covariance, gradient), found

    values = _integrated(speeds, start, near, ts - ts[0], rtol)
    return TraitPath(ts, named(names, values.T))


class _Node(NamedTuple):
    t: Scalar
    x: Vector
    speed: Vector


def _integrated(speeds: Speeds, start: Vector, near: Values, ts: Vector, rtol: float) -> jax.Array:
    """The traits at each time. Derivatives pass through the steps, but not through their choice."""
    count, eye, end = len(start), jnp.diag(jnp.ones_like(start)), jax.lax.stop_gradient(ts[-1])
    eps, fixed = float(jnp.finfo(start.dtype).eps), jax.lax.stop_gradient

    # A trait's size is the greatest that it has had. One that starts at 0 borrows from the others.
    greatest = fixed(jnp.max(abs(start)))
    least = fixed(jnp.where(start == 0, 1e-3 * jnp.where(greatest > 0, greatest, 1), abs(start)))

    def attempt(x: Vector, size: Vector, near: Values, longest: Scalar, first: jax.Array) -> tuple:
        """One step. Its evaluations are the turns of a loop, so that they are compiled once."""

        def stages(found: jax.Array) -> tuple[jax.Array, Scalar, list[Vector]]:
            """The points, the length and the three ends, as far as the speeds are `found`."""
            nudge = eps ** (1 / 3) * size
            jacobian = fixed(found[1 : count + 1] - found[:1]).T / nudge[None]
            pace = jnp.max(abs(jacobian) * size[None] / size[:, None]) + jnp.max(
                abs(found[0]) / size
            )
            h = fixed(jnp.where(first & (pace * longest > 0.1), 0.1 / pace, longest))
            euler = lambda y, speed, n: y + solution(eye - h / n * jacobian, h / n * speed)
            half, third = euler(x, found[0], 2), euler(x, found[0], 3)
            later = euler(third, found[-2], 3)
            ends = [euler(x, found[0], 1), euler(half, found[-3], 2), euler(later, found[-1], 3)]
            return jnp.vstack([x, x[None] + jnp.diag(nudge), half, third, later]), h, ends

        def evaluate(found: jax.Array, k: jax.Array) -> tuple[jax.Array, Values]:
            speed, residents = speeds(stages(found)[0][k], near)
            return found.at[k].set(speed), residents

        blank = jnp.zeros((count + 4, count), x.dtype)
        found, residents = jax.lax.scan(evaluate, blank, jnp.arange(count + 4))
        _, h, (one, two, three) = stages(found)
        rough, better = 2 * two - one, 3 * three - 2 * two
        after = better + (better - rough) / 2
        allowed = rtol * (abs(after - x) + 1e-2 * size) + 100 * eps * size
        error = fixed(jnp.max(abs(after - better) / allowed))
        return found[0], after, h, error, jax.tree.map(lambda each: each[-1], residents)

    def step(state: tuple) -> tuple[tuple, _Node]:
        t, x, near, longest, size, _ = state
        size = fixed(jnp.maximum(size, abs(x)))
        speed, after, h, error, residents = attempt(x, size, near, longest, t == 0)
        # A step that began beyond the last time was needed only for the speed there.
        done = (t >= end) | ~jnp.all(jnp.isfinite(speed)) | (h <= 1e3 * eps * t)
        factor = jnp.where(jnp.isfinite(error), jnp.clip(0.8 * error ** (-1 / 3), 0.2, 4), 0.25)
        moved = tree_where((error <= 1) & ~done, (t + h, after, residents), (t, x, near))
        return (*moved, factor * h, size, done), _Node(t, x, speed)

    def unless_done(state: tuple, _: None) -> tuple[tuple, _Node]:
        idle = lambda state: (state, _Node(jnp.inf + state[0], state[1], 0 * state[1]))
        return jax.lax.cond(state[-1], idle, step, state)

    # A path to a singular strategy takes some tens of steps at the default tolerance.
    room = int(20 * rtol ** (-1 / 3)) + 100
    begun = 0 * end, start, near, end, least, end < 0
    (*_, size, _), nodes = jax.lax.scan(unless_done, begun, length=room)

    def at(t: Scalar) -> Vector:
        k = jnp.clip(jnp.searchsorted(nodes.t, t), 1, room - 1)
        a, b = (jax.tree.map(lambda each, j=j: each[j], nodes) for j in (k - 1, k))
        reached = (jnp.isfinite(b.t) & (t <= b.t)) | (t == 0)
        h = jnp.where(jnp.isfinite(b.t), b.t - a.t, 0)
        # At rest the steps are so long that they would magnify the rounding in the speeds.
        most = fixed(3 * size * jnp.max(abs(b.x - a.x) / size))
        first, last = (clipped(h * each.speed, -most, most) for each in (a, b))
        cubic = Cubic.hermite(a.x, b.x - a.x, first, last)
        return jnp.where(reached, cubic.at(ratio(t - a.t, h)), np.nan)

    return jax.vmap(at)(ts)
