"""Finite-volume steps that are free of the Courant limit, by extrapolated implicit Euler.

The basic step is linearly implicit: every way out of a cell is a rate times the number that is
there at the end of the step. That keeps numbers positive and conserves them for any step (Patankar
1980, Numerical Heat Transfer and Fluid Flow). Twice the result of two half steps, less that of one
whole step, is of second order. Without flows that move individuals, and on one axis, a steady state
does not depend on the step at all.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.model import is_zero
from spmjax._language.system import Values
from spmjax._numerics.arrays import Array, larger, ratio, smaller, window
from spmjax._numerics.decay import capped
from spmjax._numerics.hoisting import deferred
from spmjax._numerics.kernels import in_memory
from spmjax._numerics.one_kernel import as_one_kernel
from spmjax._numerics.selection import where
from spmjax._numerics.trees import advanced, tree_where
from spmjax._numerics.tridiagonal import solve_along
from spmjax._results.status import Status, flag
from spmjax._schemes.base import Advance, State
from spmjax._schemes.finite_volume.arrivals import on_grid
from spmjax._schemes.finite_volume.diffusion import Diffusion
from spmjax._schemes.finite_volume.dynamics import FiniteVolumeDynamics
from spmjax._schemes.finite_volume.operators import Numbers, Operators


class _Moved(NamedTuple):
    """Where individuals are after a step. Each array has the dimensions of a grid.

    Attributes:
        numbers: By population, those in the cells.
        lost: By population, those who have left the grid.
        removed: By the position of each named removal, those whom it has taken.
    """

    numbers: Numbers
    lost: Values
    removed: dict[int, jax.Array]


class ImplicitDynamics(FiniteVolumeDynamics):
    """Its start and its pulses are those of the explicit scheme."""

    meets_every_rate = True

    def __init__(self, operators: Operators) -> None:
        super().__init__(operators, limiter=False)
        # Both are traced once, and the powers of sizes and the like are taken out of the time loop.
        t = jnp.zeros((), self.system.dtype)
        env = self.system.start(t)[0]
        numbers = {name: jnp.full(grid.shape, t) for name, grid in operators.grids.items()}
        self._summed = deferred(operators.integrals, t, env, numbers)
        self._integrals = lambda t, env, n: self._summed(t, self.system.recalled(t, env), n)
        now = _unmoved(operators, numbers)
        like = t > 0, t, t, env, jax.eval_shape(self._summed, t, env, numbers), now, now
        self._half_step = deferred(functools.partial(_half_step, operators), *like)

    def stable_step(self, state: State) -> jax.Array:
        return jnp.asarray(np.inf, self.system.dtype)

    def natural_step(self, state: State) -> jax.Array:
        """The time in which growth renews the summed size of a population, such as its biomass.

        Feedback acts at about that pace. Far longer steps would damp or excite its cycles.
        """
        c, times = self.system.at(state), [self.stable_step(state)]
        for name, grid in self._operators.grids.items():
            numbers, speeds = state.inner.numbers[name], self.system.growth(name, grid.x, c)
            for x, edges, speed in zip(grid.x[: grid.continuous], grid.edges, speeds, strict=False):
                times.append(jnp.sum((x - edges[0]) * numbers) / jnp.abs(jnp.sum(speed * numbers)))
        return jnp.nanmin(jnp.stack(times))

    def stepping(self, dt: jax.Array) -> Advance:
        system, operators = self.system, self._operators
        # As one kernel, a whole loop of these steps would take twice as long to compile.
        half_step, integrals_of = as_one_kernel(self._half_step), as_one_kernel(self._summed)

        def advance(start: State) -> tuple[State, jax.Array]:
            def half(carried: tuple, is_first: jax.Array) -> tuple[tuple, None]:
                env, integrals, now, whole = carried
                # A rate may jump at the very start of a step.
                t = start.t + dt * where(is_first, 1e-3, 0.5).astype(dt.dtype)
                length = where(is_first, dt / 2, dt)
                later = advanced(
                    start.env, system.env_rates(system.context(t, env, integrals)), length
                )
                env, later = system.recalled(t, env), system.recalled(start.t + length, later)
                now, whole = half_step(is_first, t, dt, env, integrals, now, whole)
                return (later, integrals_of(start.t + length, later, now.numbers), now, whole), None

            now = _unmoved(operators, start.inner.numbers)
            first = start.env, start.integrals, now, now
            env, integrals, end, _ = jax.lax.scan(half, first, jnp.array([True, False]))[0]
            after = start.replace(
                t=start.t + dt,
                env=env,
                integrals=integrals,
                inner=start.inner._replace(numbers=end.numbers),
                lost=advanced(start.lost, jax.tree.map(jnp.sum, end.lost), 1),
                removed=advanced(start.removed, operators.removed(end.removed), 1),
            )
            return after, flag(Status.OK, False)

        return advance


def _unmoved(operators: Operators, numbers: Numbers) -> _Moved:
    nobody = {name: _by_class(operators, name, jnp.zeros_like(n)) for name, n in numbers.items()}
    return _Moved(numbers, nobody, {k: nobody[f.source] for k, f in _removals(operators).items()})


def _removals(operators: Operators) -> dict:
    flows = operators.flows.items()
    return {k: f for k, f in flows if f.removes and f.per_capita and f.landing is None}


def _by_class(operators: Operators, name: str, values: jax.Array) -> jax.Array:
    return values.sum(range(operators.grids[name].continuous), keepdims=True)


def _half_step(
    operators: Operators,
    is_first: jax.Array,
    t: jax.Array,
    dt: jax.Array,
    env: Values,
    integrals: Values,
    now: _Moved,
    whole: _Moved,
) -> tuple[_Moved, _Moved]:
    """The populations half a step on, and a whole step on, at the rates of the time `t`.

    The first half's `whole` step goes to the second half, which extrapolates with it.
    """
    step = _euler(operators, operators.system.context(t, env, integrals), now)
    both = jax.vmap(step)(jnp.stack([dt / 2, dt]))
    half, once = in_memory([jax.tree.map(lambda leaf, k=k: leaf[k], both) for k in (0, 1)])
    return tree_where(is_first, half, _extrapolated(operators, half, whole)), once


def _euler(operators: Operators, c: Context, now: _Moved) -> Callable[[jax.Array], _Moved]:
    """A linearly implicit Euler step from `now`, as a function of its length."""
    flows, grids = operators.flows, operators.grids
    rates = {key: capped(operators.by_landing[key](c)) for key in flows if key in operators.rates}
    caused = lambda key, numbers: operators.caused(key, rates[key], numbers)
    entering = {key: caused(key, now.numbers) for key in flows if not flows[key].removes}
    arrivals, beyond = operators.landed(entering, c)
    for key, place in operators.entry_cells.items():
        if grids[flows[key].target].is_open:
            entered = operators.entering(flows[key], entering[key], c)
            beyond[flows[key].target] += jnp.sum(entered * (1 - place(c).sum(0)))
    in_all = lambda key: rates[key].sum(0) if flows[key].is_transition else rates[key]
    exits = {
        name: capped(operators.mortality[name](c)) + sum(map(in_all, operators.leaving(name)))
        for name in grids
    }
    moves = {name: _moves(operators, name, now.numbers[name], c) for name in grids}
    exits, moves = in_memory((exits, moves))

    def carried(dt: jax.Array, done: _Moved, setting_out: Numbers) -> tuple[_Moved, Numbers]:
        """`done` with the fate of those `setting_out`, and apart from it those who land anew."""
        lost, numbers, exposed, events = dict(done.lost), {}, {}, {}
        for name in grids:
            n, dying = setting_out[name], dt * exits[name]
            exposed[name] = n / (1 + dying)
            for axis, (down, up, growing_out) in enumerate(moves[name]):
                n = _transported(n, dt * down, dt * up, 0 if axis else dying, axis)
                exposed[name] = exposed[name] if axis else n
                first, last = window(n, axis, 0, 1), window(n, axis, -1, None)
                out = window(up, axis, -1, None)
                if name in operators.outflows and flows[operators.outflows[name]].exit_axis == axis:
                    events[operators.outflows[name]] = dt * growing_out * last
                    out -= growing_out
                gone = dt * (window(down, axis, 0, 1) * first + out * last)
                lost[name] += _by_class(operators, name, gone)
            numbers[name] = done.numbers[name] + (n if moves[name] else exposed[name])
        events |= {k: dt * caused(k, exposed) for name in grids for k in operators.leaving(name)}
        landed, astray = operators.landed(events, c)
        taken = {k: _by_class(operators, flows[k].source, events[k]) for k in done.removed}
        lost = {name: each + astray[name] / each.size for name, each in lost.items()}
        anew = {k: jnp.zeros_like(numbers[k]) + on_grid(landed[k], grids[k]) for k in grids}
        return _Moved(numbers, lost, advanced(done.removed, taken, 1)), anew

    def step(dt: jax.Array) -> _Moved:
        present = {k: now.numbers[k] + dt * on_grid(arrivals[k], grids[k]) for k in grids}
        lost = {name: each + dt * beyond[name] / each.size for name, each in now.lost.items()}
        nobody = _Moved(jax.tree.map(jnp.zeros_like, present), lost, now.removed)
        if not any(flow.removes and flow.landing for flow in flows.values()):
            return carried(dt, nobody, present)[0]
        # Those who land go on in the same step, or they would pile up where they do.
        turn = lambda _, both: carried(dt, *both)
        done, waiting = jax.lax.fori_loop(0, 2, turn, (nobody, present))
        return done._replace(numbers=advanced(done.numbers, waiting, 1))

    return step


def _moves(operators: Operators, name: str, numbers: jax.Array, c: Context) -> list[tuple]:
    """By axis, the rates of crossing each edge downwards and upwards, and of growing out."""
    moves: list[tuple] = []
    population = operators.system.model.populations[name]
    if is_zero(population.growth) and is_zero(population.diffusion):
        return moves
    for axis, transport in enumerate(operators.transports[name]):
        down, up = transport.exit_rates(numbers, c)
        growing_out = window(up, axis, -1, None)
        for each in operators.exchanges[name]:
            if isinstance(each, Diffusion) and each.axis == axis:
                down, up = advanced((down, up), each.exit_rates(c), 1)
        moves.append((down, up, growing_out))
    return moves


def _transported(n: jax.Array, down: Array, up: Array, dying: Array | int, axis: int) -> jax.Array:
    """Those left in each cell, where each one left means `dying` deaths, and `down` and `up`
    crossings of the edges beside it."""
    lower, upper = (lambda v: window(v, axis, 0, -1)), (lambda v: window(v, axis, 1, None))
    return solve_along(-lower(up), 1 + dying + lower(down) + upper(up), -upper(down), n, axis)


def _extrapolated(operators: Operators, halves: _Moved, whole: _Moved) -> _Moved:
    """Twice `halves` less `whole`, made positive without changing its sum.

    A fall is extrapolated in the logarithm, which differs only at fourth order in the step. What
    that adds is taken from the rises of the populations and classes that exchange individuals.
    """
    fine, structure = jax.tree.flatten(halves)
    rises = [larger(a - b, 0) for a, b in zip(fine, jax.tree.leaves(whole), strict=True)]
    falls = [b + rise - a for a, b, rise in zip(fine, jax.tree.leaves(whole), rises, strict=True)]
    kept = [ratio(a, a + fall) for a, fall in zip(fine, falls, strict=True)]
    sources = [flow.source for _, flow in sorted(_removals(operators).items())]
    owners = [*sorted(halves.numbers), *sorted(halves.lost), *sources]
    results = list(fine)
    for names, axes in _exchanging(operators):
        members = [k for k, owner in enumerate(owners) if owner in names]
        summed = functools.partial(_sum_over, members, axes)
        added = summed([fall * (1 - share) for fall, share in zip(falls, kept, strict=True)])
        share = 1 - smaller(1, ratio(added, larger(summed(rises), summed(falls))))
        for k in members:
            results[k] = fine[k] * kept[k] + share * rises[k]
    return jax.tree.unflatten(structure, results)


def _sum_over(members: list[int], axes: list[int] | None, parts: list[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.add, (parts[k].sum(axes, keepdims=bool(axes)) for k in members))


def _exchanging(operators: Operators) -> list[tuple[set[str], list[int] | None]]:
    """The populations that flows join, with the axes along which they move; None for all."""
    moving = [flow for flow in operators.flows.values() if flow.removes and flow.landing]
    groups = [{name} for name in operators.grids]
    for flow in moving:
        joined = [each for each in groups if each & {flow.source, flow.target}]
        groups = [each for each in groups if each not in joined] + [set[str]().union(*joined)]
    found: list[tuple[set[str], list[int] | None]] = []
    for names in groups:
        grid, own = operators.grids[min(names)], [f for f in moving if f.source in names]
        changed = {k for f in own if f.landing for k in (*f.each_class, *dict(f.landing.into))}
        found.append(
            (names, None if len(names) > 1 else sorted({*range(grid.continuous), *changed}))
        )
    return found
