"""R0 of an infection: the spectral radius of its next-generation operator.

The model is linearised about its equilibrium without infection. Among the infected, that gives
u' = (F - V) u, where F holds the new infections, and R0 is the dominant eigenvalue of F / V
(Diekmann, Heesterbeek and Metz 1990, doi:10.1007/BF00178324).
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from spmjax._analysis.accuracy import Accuracy, limit, richardson_error
from spmjax._analysis.all_cells.inverse import MOST_DENSE, matrix_of, rough_inverse
from spmjax._analysis.all_cells.relaxation import Relaxed, with_derivatives
from spmjax._analysis.all_cells.steady_state import CellsProblem, Rest, observed, settled
from spmjax._analysis.base import Abundance, Estimate, is_fed
from spmjax._analysis.equilibrium.solve import any_equilibrium
from spmjax._analysis.failures import required
from spmjax._analysis.generator.error import grid_accuracy
from spmjax._analysis.generator.grids import grid_pair
from spmjax._analysis.groups import groups, separate_axes
from spmjax._analysis.refinement import converged
from spmjax._analysis.resolution import Resolution, ResolvedSystem
from spmjax._analysis.shooting.period_map import seeded
from spmjax._analysis.shooting.states import ENV, NUMBERS, OnGrids
from spmjax._errors import ModelError, SolverError, unknown_name
from spmjax._language.dependencies import dependencies
from spmjax._language.model import Model, pulses
from spmjax._language.parameters import Params, as_arrays
from spmjax._numerics.arrays import Flag, Scalar, Vector, ratio
from spmjax._numerics.implicit import Linear
from spmjax._numerics.perron import Eigenpair, Pencil, eigenpair_near, inverse_iteration
from spmjax._results.status import Status, blanked, flag
from spmjax._schemes.base import Scheme
from spmjax._schemes.finite_volume.arrivals import on_grid
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._tracing import cached_by_shape, compiled, known_values

_ACTS_ANYWAY = (
    "The flow that r0 counts as new infections acts even where nobody is infected. Give imported "
    "cases, recovery and other changes of class flows of their own, and let the infected recover "
    "or die."
)
_NOBODY_LEFT = (
    "Even without infection nobody is left to infect, so there is no R0. Give the population "
    "births or an Inflow that keep it up, or initial numbers and no way to die or age out."
)


def infection_r0(
    model: Model,
    params: Params,
    flow: str | Sequence[str],
    scheme: Scheme | Resolution | None,
    rtol: float,
) -> Scalar:
    params, resolution = as_arrays(params), Resolution.of(scheme)
    names = tuple(flow) if isinstance(flow, list | tuple) and flow else (flow,)
    model, healthy, infections = _with_and_without(model, tuple(map(str, names)), params)
    is_closed = any(map(_is_closed, groups(healthy)))
    rest = None if is_closed else any_equilibrium(healthy, params, {}, resolution, rtol, True)

    def attempt(resolution: Resolution) -> Estimate[Scalar]:
        system = ResolvedSystem(model, params, resolution, ({}, {}))
        grids = tuple(grid_pair(system, {1: 200, 2: 40}, dense=False))
        if rest is None:
            rests, statuses = zip(*(_as_it_starts(healthy, g, params) for g in grids), strict=True)
            status = statuses[0] | statuses[-1]
        else:
            rests = (Rest(rest.env, Abundance(rest._distributions, {})),) * len(grids)
            status = rest.status
        required("equilibrium without infection", rests, status)
        found = _r0(model, infections, grids, params, rests)
        return found._replace(value=blanked(found.value, status))

    value, found, _ = converged(attempt, model, resolution, rtol, "R0")[0]
    if known_values(found) == Status.NO_ROOT:
        raise SolverError(
            "No R0 was found: the infected never cease to infect, or they multiply by other flows "
            "than the one named. Give them recovery or mortality, or name those flows too."
        )
    return required("R0", value, found)


@cached_by_shape
def _with_and_without(
    model: Model, names: tuple[str, ...], params: Params
) -> tuple[Model, Model, tuple[int, ...]]:
    """The model, the same with the named flows at the rate 0, and the positions of those."""
    model = _without_tallies(model, params)
    infections = _checked_flows(model, params, names)
    flows = [
        dataclasses.replace(each, rate=0) if k in infections else each  # type: ignore[type-var]
        for k, each in enumerate(model.flows)
    ]
    return model, model.replace(flows=flows), infections


def _without_tallies(model: Model, params: Params) -> Model:
    """Without the variables that nothing reads, such as a count of cases. They never settle."""
    for name in list(model.environment) if model.populations else ():
        with contextlib.suppress(ModelError):  # Something reads it.
            fewer = model.replace(
                environment={k: v for k, v in model.environment.items() if k != name}
            )
            dependencies(fewer, params)
            model = fewer
    return model


def _checked_flows(model: Model, params: Params, names: tuple[str, ...]) -> tuple[int, ...]:
    known = {each.name: each for each in model.records if each.name is not None}
    if not known:
        raise ModelError("No flow has a name. Give one, as in Jump(..., name='infection').")
    for name in names:
        if name not in known:
            raise ModelError(f"flow: {unknown_name('flow', name, known)}")
        if not known[name].landing or known[name].rate is None or known[name].pairwise:
            raise ModelError(
                f"{known[name].label} cannot count as new infections. Name a Jump, a Transition, "
                "a Birth or an Inflow that leads to the infected."
            )
    if dependencies(model, params).reads_time or pulses(model):
        raise ModelError(
            "r0 with flow needs rates that do not change in time, and no pulses. For seasons, "
            "write the infected alone, with new cases as a Birth, and pass period."
        )
    return tuple(sorted({known[name].index for name in names}))


def _as_it_starts(healthy: Model, grid: FiniteVolume, params: Params) -> tuple[Rest, jax.Array]:
    """A closed population is at rest with any share of immune, so its start decides."""
    problem, known = CellsProblem(healthy, grid), jax.lax.stop_gradient(params)
    lasting = ~settled(problem, 0, known, _start(problem, known, True), np.inf).gone
    found = settled(problem, 0, known, _start(problem, known, lasting), np.inf)
    return _closed_rest(problem, params, lasting, found), flag(Status.NO_CONVERGENCE, ~found.found)


def _is_closed(group: Model) -> bool:
    return not is_fed(group) and not any(flow.reproduces for flow in group.records)


@functools.partial(compiled, static=(0,), brief=True)
def _start(problem: CellsProblem, params: Params, lasting: jax.Array) -> Vector:
    """The initial state, in which the `lasting` classes of a closed group stand in for the rest."""
    states = problem.states(0, params)
    layout, u = states.layout, states.start()
    for group in (each for each in groups(problem.model) if not _is_closed(each)):
        own = layout.named(NUMBERS, *group.populations)[layout.owners]
        u = jnp.where(own & (jnp.sum(own * u) == 0), seeded(layout, u), u)
    env, whole, _ = layout.unpacked(u)
    kept = layout.unpacked(u * jnp.broadcast_to(lasting, len(layout.kinds))[layout.owners])[NUMBERS]
    for group in filter(_is_closed, groups(problem.model)):
        apart, own = list(separate_axes(group)), group.populations
        dimensions = {
            name: [list(each.bounds).index(k) for k in apart] for name, each in own.items()
        }
        every = {name: list(range(whole[name].ndim)) for name in own}
        before, after = (
            sum(jnp.einsum(each[name], every[name], dimensions[name]) for name in own)
            for each in (whole, kept)
        )
        for name in own:
            factor = jnp.asarray(ratio(before, after)), dimensions[name]
            kept[name] = jnp.einsum(kept[name], every[name], *factor, every[name])
            whole[name] = jnp.where(jnp.any(after > 0), kept[name], whole[name])
    return layout.packed(env, whole)


@functools.partial(compiled, static=(0,))
def _closed_rest(problem: CellsProblem, params: Params, lasting: jax.Array, found: Relaxed) -> Rest:
    states, known = (problem.states(0, each) for each in (params, jax.lax.stop_gradient(params)))
    start = _start(problem, params, lasting)
    return observed([states], [with_derivatives(states, known, start, found)])


@functools.partial(compiled, static=(0, 1, 2))
def _r0(
    model: Model,
    infections: tuple[int, ...],
    grids: tuple[FiniteVolume, ...],
    params: Params,
    rests: tuple[Rest, ...],
) -> Estimate[Scalar]:
    def outbreaks(params: Params, rests: tuple[Rest, ...]) -> list[_Outbreak]:
        system = ResolvedSystem(model, params, Resolution(), ({}, {}))
        pairs = zip(grids, rests, strict=True)
        return [_Outbreak(OnGrids(system, grid), infections, rest) for grid, rest in pairs]

    levels, known = outbreaks(params, rests), outbreaks(*jax.lax.stop_gradient((params, rests)))
    pairs = list(map(_Outbreak.dominant, levels, known))
    spreads = known[-1].infectious.any()
    value = jnp.where(spreads, limit([-1 / pair.root for pair in pairs]), 0)
    converged = pairs[0].converged & pairs[-1].converged & (value > 0)
    error = richardson_error(pairs[0].root, pairs[-1].root)
    accuracy = _accuracy(known, jax.lax.stop_gradient(pairs), error)
    faults = {_ACTS_ANYWAY: known[0].acts_anyway(), _NOBODY_LEFT: known[-1].has_nobody()}
    accuracy = Accuracy.worst([accuracy.only_if(spreads & converged), Accuracy.of(faults)])
    status = accuracy.judged(flag(Status.NO_ROOT, spreads & ~converged))
    return Estimate(blanked(value, status), status, accuracy)


class _Outbreak:
    """The linear equations of the first cases, on one grid."""

    def __init__(self, states: OnGrids, infections: tuple[int, ...], rest: Rest) -> None:
        self.states, self._infections, layout = states, infections, states.layout
        distributions, grids = rest.abundance.distributions, states.operators.grids
        numbers = {
            name: distributions[name].counts(grid.edges)
            if grid.ndim
            else distributions[name].numbers
            for name, grid in grids.items()
        }
        u = layout.packed(rest.env, numbers).astype(states.system.dtype)
        totals, least = layout.totals(abs(u)), float(np.finfo(u.dtype).eps) ** 0.65
        kin = np.array([layout.named(NUMBERS, *g.populations) for g in groups(states.system.model)])
        whole = jnp.sum(kin * jnp.sum(kin * totals[None], 1, keepdims=True), 0)
        self._empty = (totals <= least * whole) & (layout.kinds != ENV)
        self.u = jnp.where(self._empty[layout.owners], 0, u)

    def has_nobody(self) -> Flag:
        """Whether everything is gone, or a closed group whose members would have been infected."""
        operators, layout = self.states.operators, self.states.layout
        sources = {
            operators.flows[k].source for k in self._infections if operators.flows[k].removes
        }
        closed = (each.populations for each in groups(operators.system.model) if _is_closed(each))
        masks = [layout.named(NUMBERS, *each) for each in closed if sources & each.keys()]
        is_empty = lambda mask: jnp.all(self._empty[mask])
        return jnp.any(jnp.stack([jnp.all(self.u == 0), *map(is_empty, masks)]))

    def acts_anyway(self) -> Flag:
        """Whether more new cases arise than rounding could account for."""
        by_everyone = self._slopes(False)[1](jnp.full_like(self.u, jnp.mean(abs(self.u))))
        return jnp.sum(abs(self._new_cases(self.u))) > 1e-9 * jnp.sum(abs(by_everyone))

    @functools.cached_property
    def infectious(self) -> jax.Array:
        """For each quantity, whether it is empty, and leads to new cases sooner or later."""
        layout, (change, new) = self.states.layout, self._slopes(True)
        possible = self._empty | (layout.kinds == ENV)
        weights = np.random.default_rng(0).uniform(1, 2, len(self.u)).astype(self.u.dtype)

        def causes(linear: Linear, effects: jax.Array) -> jax.Array:
            pulled = jax.vjp(linear, self.u)[1](weights * effects[layout.owners])[0]
            return possible & (layout.totals(abs(pulled)) > 0)

        widen = lambda sets: (sets[0] | causes(change, sets[0]), sets[0])
        first = causes(new, jnp.ones_like(possible))
        return jax.lax.while_loop(
            lambda sets: jnp.any(sets[0] != sets[1]), widen, (first, first & False)
        )[0]

    def dominant(self, known: _Outbreak) -> Eigenpair:
        """Its root is -1 / R0. `known` is the same without derivatives."""
        kept = known.infectious[self.states.layout.owners]
        start = inverse_iteration(known._pencil(kept, True), known.u[0] * 0, jnp.ones_like(known.u))
        sides = self._sides(kept, False)
        return eigenpair_near(known._pencil(kept, False), start, *sides, may_repeat=True)

    def _new_cases(self, u: Vector) -> Vector:
        operators, layout, c = (
            self.states.operators,
            self.states.layout,
            self.states.context(0.0, u),
        )
        env, numbers, _ = layout.unpacked(u)
        events, before = operators.events(numbers, c), layout.unpacked(self.u)[NUMBERS]
        # One who is infected already and only moves on is no new case.
        moves = operators.events(before, c)
        own = {k: (moves if operators.flows[k].removes else events)[k] for k in self._infections}
        arrivals = operators.arrivals(own, c)
        placed = {name: on_grid(arrivals[name], grid) for name, grid in operators.grids.items()}
        return layout.packed(dict.fromkeys(env, 0), placed).astype(u.dtype)

    def _slopes(self, upwind: bool) -> tuple[Linear, Linear]:
        """F - V, and F."""
        states, layout = self.states, self.states.layout

        def change(u: Vector) -> Vector:
            c, numbers = states.context(0.0, u), layout.unpacked(u)[NUMBERS]
            rates = states.system.env_rates(c), states.operators.change(numbers, c, upwind)
            return layout.packed(*rates).astype(u.dtype)

        return jax.linearize(change, self.u)[1], jax.linearize(self._new_cases, self.u)[1]

    def _sides(self, kept: jax.Array, upwind: bool) -> tuple[Linear, Linear]:
        """-V and F among those who are `kept`. All others just decay."""
        change, new = self._slopes(upwind)
        among = lambda linear: lambda v: jnp.where(kept, linear(jnp.where(kept, v, 0)), 0)
        others = among(lambda v: change(v) - new(v))
        # If nothing is infectious any matrix will do, but its slopes must be finite.
        spare = lambda v: jnp.where(kept.any(), 0, v[0] * (np.arange(len(v)) == 0))
        return lambda v: others(v) - jnp.where(kept, 0, v), lambda v: among(new)(v) + spare(v)

    def _pencil(self, kept: jax.Array, upwind: bool) -> Pencil:
        a, b = self._sides(kept, upwind)
        if len(self.u) <= MOST_DENSE:
            return Pencil.dense(matrix_of(a, self.u), matrix_of(b, self.u))
        floor = 1e-6 * ratio(jnp.sum(abs(a(kept * jnp.ones_like(self.u)) * kept)), jnp.sum(kept))
        solve = rough_inverse(self.states, self.u, upwind)(jnp.where(floor > 0, floor, 1))
        rough = lambda v: jnp.where(kept, solve(jnp.where(kept, v, 0)), v)
        return Pencil.matrix_free(jax.jit(a), jax.jit(b), lambda _: rough)


def _accuracy(levels: list[_Outbreak], pairs: list[Eigenpair], error: Scalar) -> Accuracy:
    """The grids must suit both the first cases and those among whom they live."""
    shapes = []
    for each, pair in zip(levels, pairs, strict=True):
        layout = each.states.layout
        cases = jnp.where(each.infectious[layout.owners], pair.right, 0)
        shares = ratio(each.u + cases, layout.sizes(each.u + cases))
        shapes.append(ravel_pytree(layout.unpacked(shares)[NUMBERS])[0])
    generators = [each.states.generator(each.u) for each in levels]
    return grid_accuracy(generators, shapes, None, error).without_shape()
