"""Which quantities of a periodic model can die out, and which never change.

Extinction always returns after a period, so it has to be kept from solving the equations. A set
of quantities that stays at 0 once all of it is there, such as the stages of a species or the
exposed and the infectious, is a lineage. Its equations say that its shape returns, and that the
logarithm of its growth is 0.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from spmjax._analysis.base import is_fed
from spmjax._analysis.groups import groups
from spmjax._analysis.periodic.period import within
from spmjax._analysis.shooting.period_map import PeriodicProblem, Setting
from spmjax._analysis.shooting.states import ENV, NUMBERS, PLACES, Layout
from spmjax._language.dependencies import dependencies
from spmjax._numerics.arrays import Matrix, Vector, product, ratio
from spmjax._tracing import compiled

Mask = Bool[jax.Array, " quantities"]


def trace(dtype: np.dtype) -> float:
    """The share of its usual size that stands for an absent lineage, whose rates may be 0 / 0."""
    return float(np.finfo(dtype).tiny) ** 0.3


class Roles(NamedTuple):
    """What is known about each quantity.

    Attributes:
        lineages: The first quantity of its lineage, or -1 if it belongs to none.
        nonnegative: Whether its own rate keeps it from going below 0.
        conserved: For each of the `pools`, whether it keeps its initial total.
        accounts: Whether it is a variable that only adds something up, such as a yield.
    """

    lineages: Int[jax.Array, " quantities"]
    nonnegative: Mask
    conserved: Bool[jax.Array, " pools"]
    accounts: Mask

    @property
    def leads(self) -> Mask:
        return self.lineages == np.arange(len(self.lineages))

    @property
    def members(self) -> Bool[jax.Array, "quantities quantities"]:
        """For each pair, whether they are of one lineage."""
        return (self.lineages[:, None] == self.lineages[None]) & (self.lineages >= 0)[None]

    def amounts(self, layout: Layout, u: Vector) -> Vector:
        """For each quantity, the total of its lineage; 1 if it has none."""
        totals = jnp.sum(jnp.where(self.members, layout.totals(u)[None], 0), 1)
        return jnp.where(self.lineages >= 0, totals, 1)


def floors(layout: Layout, roles: Roles, usual: Vector) -> Vector:
    """For each entry, the size below which it is as good as 0. A lineage has none."""
    least = float(np.finfo(usual.dtype).eps) ** 0.4 * usual
    return (least * (roles.lineages < 0))[layout.owners]


def pools(problem: PeriodicProblem) -> np.ndarray:
    """Masks of the sums that may be conserved: each group without inflow, then each quantity."""
    layout = problem.layouts[0]
    closed = [layout.named(NUMBERS, *g.populations) for g in groups(problem.model) if not is_fed(g)]
    return np.vstack([*closed, np.diag(layout.kinds != PLACES)])


def neutral_count(problem: PeriodicProblem, roles: Roles) -> int:
    """How many multipliers are 1 because something is conserved, or is an account."""
    masks, count = pools(problem), len(roles.accounts)
    conserved = np.asarray(roles.conserved)
    fixed = conserved[-count:] | np.asarray(roles.accounts)
    return int(fixed.sum() + np.sum(conserved[:-count] & np.any(masks[:-count] & ~fixed, 1)))


def keeps_totals(problem: PeriodicProblem, layout: Layout, u: Vector, image: Vector) -> jax.Array:
    """For each of the `pools`, whether a period has left its total as it was."""
    masks = pools(problem).astype(u.dtype)
    change = product(masks, layout.totals(image - u))
    slack = min(10 * problem.tolerance(u.dtype), 1e-5)
    return (abs(change) <= slack * product(masks, layout.totals(abs(u)))) & masks.any(1)


def returned(
    problem: PeriodicProblem, level: int, roles: Roles, start: Vector, image: Vector
) -> Vector:
    """`image`, with what is conserved and the accounts as they are at the `start`.

    That makes a fixed point isolated, and turns each of their multipliers into 0.
    """
    layout, masks = problem.layouts[level], pools(problem)
    weights, owners = masks.astype(image.dtype), layout.owners
    first, now = (product(weights, layout.totals(each)) for each in (start, image))
    factors, count = jnp.where(roles.conserved, ratio(first, now), 1), len(layout.kinds)
    shared = 1 + product(factors[:-count] - 1, weights[:-count])
    factors = jnp.where(roles.conserved[-count:], factors[-count:], shared)
    held = (roles.conserved[-count:] | roles.accounts) & (layout.kinds == ENV)
    return jnp.where(held[owners], start, image * factors[owners])


def excess(layout: Layout, roles: Roles, absent: Mask, u: Vector, image: Vector) -> Vector:
    """What must vanish. A lineage's entries add up to the logarithm of its growth."""
    owners, gone = layout.owners, absent[layout.owners]
    before = roles.amounts(layout, u)[owners]
    after = jnp.where(gone, before, roles.amounts(layout, image)[owners])
    found = image / after - u / before * (1 - jnp.log(after / before))
    return jnp.where(gone, ratio(u - jax.lax.stop_gradient(u), before), found)


def log_spectral_radius(matrix: Matrix) -> jax.Array:
    """By Gelfand's formula, lim |Aⁿ|^(1/n). Unlike `eig`, it compiles for any device."""

    def square(k: jax.Array, state: tuple) -> tuple:
        size = jnp.max(abs(state[0]))
        power = ratio(state[0], size)
        return product(power, power), state[1] + jnp.ldexp(jnp.log(size), -k)

    return jax.lax.fori_loop(0, 36, square, (matrix, jnp.zeros((), matrix.dtype)))[1]


@functools.partial(compiled, static=(0,), brief=True)
def roles_of(problem: PeriodicProblem, setting: Setting, u: Vector, conserved: jax.Array) -> Roles:
    """From the rates and the pulses at a state `u` in which everyone is present."""
    states, steps = problem.levels(setting.params)[0], setting.steps
    layout, count = states.layout, len(states.layout.kinds)
    owners, is_env, sizes = layout.owners, layout.kinds == ENV, layout.totals(abs(u))
    # At irrational shares of each stretch, a rate is not 0 by accident.
    shares = ((np.arange(8) + 0.382) / 8).astype(u.dtype)

    def changes(u: Vector) -> Matrix:
        """By probe and entry, what the rates would add in a period, and what the pulses do."""

        def in_step(start: jax.Array, end: jax.Array, firing: jax.Array) -> Matrix:
            times = within(start + shares * (end - start), start, end, setting.length)
            rates = jax.vmap(lambda t: states.rates(t, u)[0])(times)
            after = states.pulsed(end, u, firing, 0 * firing).u if len(firing) else u
            return jnp.vstack([setting.length * rates, after - u])

        return jnp.concatenate(jax.vmap(in_step)(*steps[:3]))

    def without(empty: Mask) -> Matrix:
        return changes(jnp.where(empty[owners], trace(u.dtype) * u, u))

    def largest(candidates: Mask) -> Mask:
        """The largest part of `candidates` that stays at 0."""

        def shrink(state: tuple) -> tuple:
            gains = layout.totals(jnp.max(abs(without(state[0])), 0))
            left = state[0] & ~(gains > trace(u.dtype) ** 0.5 * sizes)
            return left, jnp.any(left != state[0])

        return jax.lax.while_loop(lambda state: state[1], shrink, (candidates, True))[0]

    def next_lineage(state: tuple) -> tuple:
        """A set that stays at 0, and from which no quantity can be left out."""

        def smaller(k: jax.Array, best: Mask) -> Mask:
            found = largest(best & (np.arange(count) != k))
            return jnp.where(found.any() | (k < 0), found, best)

        found = jax.lax.fori_loop(-1, count, smaller, free & (state[0] < 0))
        return jnp.where(found, jnp.argmax(found), state[0]), found.any()

    nonnegative, accounts = jnp.asarray(layout.kinds == NUMBERS), jnp.zeros(count, bool)
    if variables := int(is_env.sum()):
        at_zero = jax.vmap(lambda k: without(np.arange(count) == k)[:, k])(np.arange(variables))
        rising = jnp.all(at_zero >= -(trace(u.dtype) ** 0.5) * sizes[:variables, None], 1)
        nonnegative = nonnegative.at[:variables].set(rising & (u[:variables] > 0))
        read = dependencies(problem.model, setting.params)
        unfelt = lambda name: f"env.{name}" not in read.by_individuals | read.by_weights
        effects = jax.jacfwd(lambda env: changes(u.at[:variables].set(env)))(u[:variables])
        accounts = accounts.at[:variables].set(jnp.all(effects == 0, (0, 1)))
        accounts &= layout.named(ENV, *filter(unfelt, problem.model.environment))
    free = nonnegative & ~accounts & ~conserved[-count:]
    start = jnp.full(count, -1), True
    lineages = jax.lax.while_loop(lambda state: state[1], next_lineage, start)[0]
    # Hosts stay at 0 only together with their infected, who have just been set apart.
    for group in (each for each in groups(problem.model) if not is_fed(each)):
        rest = layout.named(NUMBERS, *group.populations) & free & (lineages < 0)
        holds = lambda name, rest=rest: jnp.any(rest & layout.named(NUMBERS, name))
        births = [holds(f.source) & holds(f.target) for f in group.records if f.reproduces]
        lineages = jnp.where(rest & jnp.any(jnp.array(births, bool)), jnp.argmax(rest), lineages)
    return Roles(lineages, nonnegative, conserved, accounts)
