"""An equilibrium on a series of grids, each twice as fine as the last and started from it.

It serves where the equations in few unknowns fail: for kernels between many species, each of which
would need its own polynomial, and for classes that are not all linked to each other.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.accuracy import Accuracy, limit, richardson_error
from spmjax._analysis.all_cells.inverse import matrix_of
from spmjax._analysis.all_cells.relaxation import Relaxed, is_isolated, relaxed, with_derivatives
from spmjax._analysis.base import Abundance, Estimate
from spmjax._analysis.delays import Pipes
from spmjax._analysis.eigenvalues import confirmed, ordered
from spmjax._analysis.generator.error import rates_between_centres
from spmjax._analysis.generator.grids import regular_grid
from spmjax._analysis.groups import groups, separate_axes
from spmjax._analysis.refinement import converged
from spmjax._analysis.resolution import Resolution, ResolvedSystem
from spmjax._analysis.shooting.period_map import seeded
from spmjax._analysis.shooting.states import ENV, NUMBERS, OnGrids
from spmjax._errors import SolverError
from spmjax._language.faults import model_faults
from spmjax._language.model import Model, without_kernels
from spmjax._language.parameters import Params
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import Matrix, Vector, ratio
from spmjax._results.status import Status, flag
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._tracing import compiled, is_traced, known_values

# All the eigenvalues of a larger matrix would take minutes.
MOST_EIGENVALUES = 3500


class CellsProblem(NamedTuple):
    """What is fixed when the equations are compiled.

    Attributes:
        grid: The user's grid, if there is one.
        extinct: Whether a state in which some have died out is an answer.
    """

    model: Model
    grid: FiniteVolume | None
    extinct: bool = False

    def levels(self, resolution: Resolution) -> int:
        has_axes = any(each.continuous for each in self.model.populations.values())
        return 2 + (resolution.doublings or 0) if has_axes and self.grid is None else 1

    def states(self, level: int, params: Params) -> OnGrids:
        system = ResolvedSystem(self.model, params, Resolution(), ({}, {}))
        return OnGrids(system, self.grid or regular_grid(self.model, level))


class Rest(NamedTuple):
    """A steady state, as a result shows it."""

    env: Values
    abundance: Abundance


def steady_state(
    problem: CellsProblem,
    params: Params,
    guess: Values,
    resolution: Resolution,
    rtol: float,
    subject: str | None,
) -> tuple[Estimate[Rest], list[Relaxed], Resolution]:
    """The result, the state on each grid, and the resolution that sufficed."""
    (known, guess), found = jax.lax.stop_gradient((params, guess)), list[Relaxed]()

    def attempt(resolution: Resolution) -> Estimate[Rest]:
        for level in range(len(found), problem.levels(resolution)):
            if level and known_values(found[-1].found) == np.False_:
                return _failure(problem, known, found[0])
            start = _refined(problem, level, known, found[-1]) if level else None
            found.append(settled(problem, level, known, *start or _first(problem, known, guess)))
        status = _status(problem, known, guess, found[0])
        return _judged(problem, tuple(range(len(found))[-3:]), known, found[-3:], status)

    first = resolution.replace(doublings=resolution.doublings or 0)
    best, resolution = converged(attempt, problem.model, first, rtol, subject)
    del found[problem.levels(resolution) :]
    if is_traced(params) and len(found) == problem.levels(resolution):
        best = best._replace(
            value=_moving(problem, tuple(range(len(found))[-2:]), params, found[-2:])
        )
    return best, found, resolution


# Optimising this would take as long as some ten calls of it do.
@functools.partial(compiled, static=(0, 1), brief=True)
def settled(problem: CellsProblem, level: int, params: Params, u: Vector, shift: float) -> Relaxed:
    return relaxed(problem.states(level, params), u, jnp.asarray(shift, u.dtype))


@functools.partial(compiled, static=(0,), brief=True)
def _first(problem: CellsProblem, params: Params, guess: Values) -> tuple[Vector, jax.Array]:
    """The initial state with the guess, and with 1 of whatever else is 0; and the first shift."""
    states = problem.states(0, params)
    layout = states.layout
    env, numbers, _ = layout.unpacked(seeded(layout, states.start()))
    for name in guess.keys() & numbers.keys():
        numbers[name] = _with_total(states, name, numbers[name], guess[name])
    u = layout.packed(env | {name: guess[name] for name in guess.keys() & env.keys()}, numbers)
    return u.astype(states.system.dtype), jnp.asarray(np.inf, states.system.dtype)


def _with_total(states: OnGrids, name: str, numbers: jax.Array, total: jax.Array) -> jax.Array:
    """`total` is one number, or one for each of the classes that stay apart."""
    [group] = (each for each in groups(states.system.model) if name in each.populations)
    apart = separate_axes(group) if total.ndim else {}
    summed = [k for k, axis in enumerate(group.populations[name].bounds) if axis not in apart]
    present = numbers.sum(summed, keepdims=True)
    return numbers * total.reshape(present.shape) / present


@functools.partial(compiled, static=(0, 1), brief=True)
def _refined(
    problem: CellsProblem, level: int, params: Params, coarse: Relaxed
) -> tuple[Vector, jax.Array]:
    before, after = (problem.states(k, params) for k in (level - 1, level))
    return after.from_other(before, coarse.u), coarse.shift


@functools.partial(compiled, static=(0,), brief=True)
def _status(problem: CellsProblem, params: Params, guess: Values, found: Relaxed) -> jax.Array:
    states = problem.states(0, params)
    at_zero = states.change(found.u)[: np.sum(states.layout.kinds == ENV)]
    is_alive = jnp.ones(len(found.gone), bool).at[: len(at_zero)].set(at_zero == 0)
    died = jnp.any(found.gone & is_alive & (found.peaks > 0)) & (not problem.extinct)
    # Beside an absentee that was asked for, whatever depended on it goes too.
    died &= ~jnp.any(jnp.array([jnp.any(each == 0) for each in guess.values()], bool))
    failed = flag(Status.NO_CONVERGENCE, ~(found.found & is_isolated(states, found)))
    return jnp.where(failed == 0, flag(Status.EXTINCT, died), failed)


@functools.partial(compiled, static=(0,), brief=True)
def _failure(problem: CellsProblem, params: Params, found: Relaxed) -> Estimate[Rest]:
    rest = observed([problem.states(0, params)], [found.u])
    return Estimate(rest, flag(Status.NO_CONVERGENCE, True), Accuracy.of())


@functools.partial(compiled, static=(0, 1), brief=True)
def _judged(
    problem: CellsProblem,
    levels: tuple[int, ...],
    params: Params,
    found: list[Relaxed],
    status: jax.Array,
) -> Estimate[Rest]:
    states, vectors = [problem.states(k, params) for k in levels], [each.u for each in found]
    fine, c = states[-1], states[-1].context(0.0, vectors[-1])
    status |= flag(Status.NO_CONVERGENCE, ~jnp.all(jnp.stack([each.found for each in found])))
    accuracy = Accuracy.of(fine.operators.faults(c) | model_faults(fine.system, c))
    if len(levels) > 1:
        seen = list(map(_outputs, states, vectors))
        size = jnp.max(jnp.stack([each[1] for each in seen]), 0)
        *_, coarse, last = values = [each[0] for each in seen]
        errors = jax.vmap(richardson_error)(coarse, last, 1e-9 * size)
        if len(levels) > 2:  # Two grids overstate the error of what is extrapolated from them.
            moved = abs(limit(values[1:]) - limit(values[:2]))
            errors = jnp.minimum(errors, ratio(moved, abs(last) + 1e-9 * size))
        numbers, grids = fine.layout.unpacked(vectors[-1])[NUMBERS], fine.operators.grids
        missed = [
            rates_between_centres(fine.system, c, name, grid, numbers[name])[0]
            for name, grid in grids.items()
            if grid.continuous
        ]
        error = jnp.where(status == 0, jnp.max(jnp.append(errors, jnp.stack(missed))), 0)
        accuracy = accuracy._replace(errors={"cells": error})
    return Estimate(observed(states[-2:], vectors[-2:]), accuracy.judged(status), accuracy)


def _outputs(states: OnGrids, u: Vector) -> tuple[Vector, Vector]:
    """Every total, variable and integral; and for each, the greatest of those with its name."""
    integrals = without_kernels(states.system.model, states.conditions(0.0, u)[1])
    totals, layout = states.layout.totals(u), states.layout
    parts = [totals[layout.named(part.kind, part.name)] for part in layout.parts]
    parts += map(jnp.ravel, integrals.values())
    return jnp.concatenate(parts), jnp.concatenate([0 * v + jnp.max(abs(v)) for v in parts])


def observed(levels: list[OnGrids], vectors: list[Vector]) -> Rest:
    """Extrapolated, if there are two grids. The shapes are those of the finer."""
    fine, model = levels[-1], levels[-1].system.model
    totals, integrals = limit(
        [
            (each.layout.totals(u), without_kernels(model, each.conditions(0.0, u)[1]))
            for each, u in zip(levels, vectors, strict=True)
        ]
    )
    layout, u = fine.layout, vectors[-1]
    scaled = u * ratio(totals, layout.totals(u))[layout.owners]
    u = jnp.where((layout.kinds == ENV)[layout.owners], totals[layout.owners], scaled)
    return Rest(layout.unpacked(u)[ENV], Abundance(fine.distributions(u), integrals))


@functools.partial(compiled, static=(0, 1), brief=True)
def _moving(
    problem: CellsProblem, levels: tuple[int, ...], params: Params, found: list[Relaxed]
) -> Rest:
    states, known = (
        [problem.states(k, p) for k in levels] for p in (params, jax.lax.stop_gradient(params))
    )
    return observed(states, list(map(with_derivatives, states, known, (f.u for f in found), found)))


class Spectrum:
    """Answers as a `Linearisation` does, from the two coarsest grids."""

    def __init__(self, problem: CellsProblem, params: Params, found: list[Relaxed]) -> None:
        self._problem, self._params = problem, params
        self._vectors = [each.u for each in found[:2] if len(each.u) <= MOST_EIGENVALUES]
        system = System(problem.model, params)
        self._pipes = Pipes(system, system.start(0.0)[0], first=True)
        if not self._vectors:
            raise SolverError(
                f"The eigenvalues of {len(found[0].u)} cells would take too long. Pass a coarser "
                "scheme, or try the equilibrium with solve(..., start=)."
            )

    def eigenvalues(self, level: int) -> np.ndarray:
        level = min(level, len(self._vectors) - 1)
        matrix = _jacobian(self._problem, level, self._params, self._vectors[level])
        return ordered(np.linalg.eigvals(self._pipes.within(np.asarray(matrix), level)))

    def leading(self, count: int) -> np.ndarray:
        return confirmed(self.eigenvalues, len(self._vectors), count)


@functools.partial(compiled, static=(0, 1))
def _jacobian(problem: CellsProblem, level: int, params: Params, u: Vector) -> Matrix:
    states = problem.states(level, params)
    return matrix_of(jax.linearize(states.change, u)[1], u)
