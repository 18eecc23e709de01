"""The equations of an equilibrium, in few unknowns.

The unknowns are the environment, the integrals that individuals respond to, and the total of each
group that has no inflow, or of each species in it. Given these, each group's shape follows from a
linear problem. The equations say that the environment is at rest, that the populations give back
those integrals, and that each such group just replaces itself (Diekmann, Gyllenberg and Metz 2003,
doi:10.1016/S0040-5809(02)00058-8).

A variable that stays at 0 once it is there has its equation per capita, so that 0 does not solve
it. A kernel integral takes several unknowns: its values at the nodes of an `Expansion`. At
rest a delay equals its value, so it is no unknown.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Hashable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Bool, Float

from spmjax._analysis.accuracy import Accuracy
from spmjax._analysis.base import Abundance, Steady, is_fed
from spmjax._analysis.choice import compiled_to_suit, has_grids, method
from spmjax._analysis.each_class import each_class, labelled, rows_of, whole_group
from spmjax._analysis.generator.aggregation import fuses
from spmjax._analysis.groups import groups, separate_axes
from spmjax._analysis.kernel_expansion import default_expansions
from spmjax._analysis.resolution import Conditions, Resolution, ResolvedSystem
from spmjax._errors import ModelError
from spmjax._language.axes import summed_by
from spmjax._language.dependencies import dependencies
from spmjax._language.discontinuities.model_graph import model_graph
from spmjax._language.model import Model, delays, odes, pulses
from spmjax._language.parameters import Params, float_dtype, updated
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import namespace, product, ratio, scattered
from spmjax._results.text import element_names
from spmjax._schemes.initial.density import initial_sample
from spmjax._tracing import cached_by_shape

ArrayT = TypeVar("ArrayT", jax.Array, np.ndarray)


class EquilibriumProblem(NamedTuple):
    """What is fixed when the equations are compiled.

    Attributes:
        shapes: The name and the shape of each environment variable that is no delay.
        feedbacks: The integrals that individuals respond to, or that a delay reads.
        has_grids: Whether some population with an axis is computed on a grid.
        extinct: Whether an equilibrium without those who cannot invade it is an answer.
    """

    model: Model
    resolution: Resolution
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    feedbacks: tuple[str, ...]
    has_grids: bool
    extinct: bool = False

    def system(self, params: Params, conditions: Conditions = ({}, {})) -> ResolvedSystem:
        return ResolvedSystem(self.model, params, self.resolution, conditions)

    def groups(self, params: Params, conditions: Conditions) -> list[ResolvedSystem]:
        return [ResolvedSystem(g, params, self.resolution, conditions) for g in groups(self.model)]

    @property
    def is_brief(self) -> bool:
        """Whether it takes no more than life histories, with slopes in a few unknowns."""
        return not self.has_grids and len(self.owners) <= 16

    @property
    def has_many_kernels(self) -> bool:
        """Whether kernels differ between so many classes that their polynomials are not few."""
        by_class = (each for each in self.resolution.expansions if len(each.shape) > 1)
        return sum(math.prod(each.shape) for each in by_class if each.size > 1) > 128

    @property
    def closed(self) -> list[Model]:
        """The groups without inflow."""
        return [group for group in groups(self.model) if not is_fed(group)]

    @property
    def layout(self) -> list[tuple[int, str, tuple[int, ...]]]:
        """The index in `kinds`, name and shape of each quantity. A group goes by its first name."""
        env = [(0, name, shape) for name, shape in self.shapes]
        integrals = [(1, name, self.shape(name)) for name in self.feedbacks]
        totals = [
            (2, next(iter(g.populations)), (*separate_axes(g).values(),)) for g in self.closed
        ]
        return env + integrals + totals

    def shape(self, integral: str) -> tuple[int, ...]:
        return self.resolution.shape(self.model, integral)

    def amounts(self, totals: jax.Array) -> list[jax.Array]:
        """For each group, a row for each species: its total, or 1 if the group has an inflow."""
        found = []
        for group in groups(self.model):
            rows = rows_of(group)
            found.append(jnp.ones(rows, totals.dtype) if is_fed(group) else totals[:rows])
            totals = totals if is_fed(group) else totals[rows:]
        return found

    @property
    def owners(self) -> np.ndarray:
        """For each unknown, the index of its quantity in `layout`."""
        sizes = np.array([math.prod(shape) for _, _, shape in self.layout], int)
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def labels(self) -> list[str]:
        """A name for each unknown."""
        labels = []
        for kind, name, shape in self.layout:
            if kind == 2 and shape:
                [group] = (each for each in self.closed if name in each.populations)
                classes = (group.populations[name].classes[axis] for axis in separate_axes(group))
                labels += [f"{name}[{', '.join(map(str, k))}]" for k in itertools.product(*classes)]
            else:
                labels += element_names(name, shape)
        return labels

    @property
    def kinds(self) -> tuple[np.ndarray, ...]:
        """Masks of the unknowns: environment, integrals and totals."""
        kinds = np.array([kind for kind, _, _ in self.layout], int)[self.owners]
        return kinds == 0, kinds == 1, kinds == 2

    @property
    def nodes(self) -> np.ndarray:
        """The mask of the unknowns that are values of a kernel integral."""
        smooth = [each.name for each in self.resolution.expansions if each.size > 1]
        has_nodes = [kind == 1 and name in smooth for kind, name, _ in self.layout]
        return np.array(has_nodes, bool)[self.owners]

    @property
    def siblings(self) -> np.ndarray:
        """For each pair of unknowns, whether they are values of one polynomial."""
        runs = [shape[-1] if shape else 1 for *_, shape in self.layout]
        counts = [math.prod(shape[:-1]) for *_, shape in self.layout]
        curves = np.repeat(np.arange(sum(counts)), np.repeat(runs, counts).astype(int))
        return self.nodes[:, None] & (curves[:, None] == curves[None])

    def pooled(self, sizes: ArrayT) -> ArrayT:
        """With the largest of a kernel integral's values in place of each, as their scale."""
        if not self.nodes.any():
            return sizes
        xp = namespace(sizes)
        return xp.where(self.nodes, xp.max(xp.where(self.siblings, sizes[None], -np.inf), 1), sizes)

    def packed(
        self, env: Values, integrals: Values, totals: list[ArrayLike], dtype: DTypeLike
    ) -> jax.Array:
        """The vector of unknowns."""
        parts = [(env, integrals)[kind][name] for kind, name, _ in self.layout if kind < 2]
        return jnp.concatenate([jnp.ravel(jnp.asarray(v, dtype)) for v in [(), *parts, *totals]])

    def unpacked(self, unknowns: jax.Array) -> tuple[Conditions, jax.Array]:
        """The conditions, with 0 for the integrals that nobody feels, and the totals."""
        zeros = lambda name: jnp.zeros(self.shape(name), unknowns.dtype)
        conditions: Conditions = {}, {name: zeros(name) for name in self.model.integrals}
        for kind, name, shape in self.layout:
            if kind < 2:
                conditions[kind][name] = unknowns[: math.prod(shape)].reshape(shape)
                unknowns = unknowns[math.prod(shape) :]
        return conditions, unknowns


@cached_by_shape
def checked_equations(model: Model, resolution: Resolution, params: Params) -> EquilibriumProblem:
    read = dependencies(model, params)
    if read.reads_time:
        raise ModelError(
            "The model reads c.t, so it has no equilibrium. If it repeats, give its period, as "
            "in period=1. Otherwise make the time a parameter, or use solve."
        )
    for flow in pulses(model):
        raise ModelError(
            f"{flow.label} is a pulse, so the model has no equilibrium. For the state that "
            "returns after each period, give that, as in period=1. Otherwise use solve."
        )
    if not resolution.expansions:
        resolution = resolution.replace(expansions=default_expansions(model, params))
    env = jax.eval_shape(lambda params: System(model, params).start(0.0)[0], params)
    felt: set[Hashable] = {*read.by_individuals, *read.by_weights}
    for name in delays(model):
        felt |= model_graph(model, params).of_delays[name][0].reads
    return EquilibriumProblem(
        model,
        resolution,
        tuple((name, env[name].shape) for name in sorted(odes(model))),
        tuple(name for name in model.integrals if f"integrals.{name}" in felt),
        has_grids(groups(model), resolution, params),
    )


class Roles(NamedTuple):
    """What the search has learnt about each unknown.

    Attributes:
        typical: Its order of magnitude.
        vanishing: Whether it stays at 0 once it is there. At exactly 0 it is absent, and held.
        conserved: Whether it is a total that never changes, and so keeps its initial value.
        nonnegative: Whether its own rate keeps it from going below 0.
    """

    typical: Float[jax.Array, " unknowns"]
    vanishing: Bool[jax.Array, " unknowns"]
    conserved: Bool[jax.Array, " unknowns"]
    nonnegative: Bool[jax.Array, " unknowns"]

    def absent(self, unknowns: ArrayLike) -> jax.Array:
        return self.vanishing & (unknowns == 0)


class Balance(NamedTuple):
    """The state that the unknowns imply.

    Attributes:
        excess: For each unknown, what must vanish. For an absent one its sign is that of invasion.
        neutral: For each unknown, whether it is a total that neither grows nor shrinks.
        conserved: How many totals, and combinations of environment variables, never change.
        status: The bits raised by the groups that are present.
    """

    excess: Float[jax.Array, " unknowns"]
    neutral: Bool[jax.Array, " unknowns"]
    conserved: Float[jax.Array, ""]
    env: Values
    integrals: Values
    abundance: Abundance
    status: jax.Array
    accuracy: Accuracy


def at_rest(system: System, conditions: Conditions) -> Conditions:
    """With each delay that they leave out at its value."""
    (env, integrals), c = conditions, system.context(0.0, *conditions)
    missing = [name for name in delays(system.model) if name not in env]
    return env | {name: system.undelayed(name, c) for name in missing}, integrals


def env_rates(system: System, conditions: Conditions) -> jax.Array:
    """Those of the variables in `conditions`."""
    rates = system.env_rates(system.context(0.0, *at_rest(system, conditions)))
    return ravel_pytree({name: rates[name] for name in conditions[0]})[0].astype(system.dtype)


def balance(
    problem: EquilibriumProblem, params: Params, unknowns: jax.Array, roles: Roles
) -> Balance:
    system, (is_env, _, is_total) = problem.system(params), problem.kinds
    # A trace of each absent variable gives its rate per capita. That of an integral must show
    # through the rounding in a group's shape.
    limits = np.finfo(system.dtype)
    trace = jnp.where(is_env, float(limits.tiny) ** 0.3, float(limits.eps) ** 0.6 * roles.typical)
    seen = jnp.where(roles.absent(unknowns) & ~is_total, trace, unknowns)
    conditions, totals = problem.unpacked(seen)
    fitness, neutral = [totals[:0]], [totals[:0] > 0]
    abundances, accuracies, status = [], [], jnp.zeros((), np.int32)
    for group, amounts in zip(
        problem.groups(params, at_rest(system, conditions)), problem.amounts(totals), strict=True
    ):
        rows = each_class(group, _steady, amounts)
        abundances.append(whole_group(rows.abundance))
        accuracies.append(rows.accuracy.of_all_rows())
        status |= jnp.max(rows.status)
        if not is_fed(group.model):
            fitness.append(rows.fitness)
            neutral.append(rows.neutral)
    abundance = Abundance.together(abundances)
    felt = {name: conditions[1][name] for name in problem.feedbacks}
    rates = env_rates(system, (conditions[0], abundance.integrals | felt))
    gaps = [abundance.integrals[name] - conditions[1][name] for name in problem.feedbacks]
    excess = jnp.concatenate([rates, *map(jnp.ravel, gaps), *fitness])
    start = at_start(problem, system)[0]
    projector, drift = _invariants(problem, system, roles, (seen - start)[is_env])
    excess /= jnp.where(roles.vanishing & ~is_total, seen, 1)
    excess = excess.at[is_env].add(drift / jnp.where(roles.vanishing, roles.typical, 1)[is_env])
    empty = problem.unpacked(roles.absent(unknowns))[0][1]
    return Balance(
        jnp.where(roles.conserved, unknowns - start, excess),
        jnp.zeros(len(unknowns), bool).at[is_total].set(jnp.concatenate(neutral)),
        jnp.sum(roles.conserved) + jnp.round(jnp.trace(projector)),
        at_rest(system, problem.unpacked(unknowns)[0])[0],
        {name: jnp.where(empty[name], 0, value) for name, value in abundance.integrals.items()},
        abundance,
        status,
        Accuracy.worst(accuracies),
    )


def _steady(group: ResolvedSystem, total: jax.Array) -> Steady:
    """At this total. A group that is absent need not have a shape, and raises no status."""
    fitness, neutral, abundance, status, accuracy = method(group).steady(total)
    defined = lambda v: jnp.where((total == 0) & ~jnp.isfinite(v), 0, v)
    return Steady(
        jnp.where(status == 0, fitness, np.nan).astype(total.dtype),
        neutral,
        labelled(group, jax.tree.map(defined, abundance).times(total)),
        jnp.where(total == 0, 0, status),
        accuracy.only_if((total != 0) | (status == 0)),
    )


def at_start(problem: EquilibriumProblem, system: ResolvedSystem) -> tuple[jax.Array, Values]:
    """The unknowns, and all the integrals, that the model starts from."""
    env, c = system.start(0.0)
    samples = {name: initial_sample(system, name, c) for name in problem.model.populations}

    def summed(env: Values) -> Values:
        integrals: Values = {}
        for name, integral in problem.model.integrals.items():
            c = system.context(0.0, env, dict(integrals))
            integrals[name] = system.summed(name, *samples[integral.population], c)
        return integrals

    integrals = summed(env)
    if delays(problem.model):
        env = at_rest(system, ({name: env[name] for name in odes(problem.model)}, integrals))[0]
        integrals = summed(env)

    def amount(group: Model) -> ArrayLike:
        """The number of individuals, or where they fuse their mass."""
        own = ((each, *samples[name]) for name, each in group.populations.items())
        by = separate_axes(group)
        sizes = lambda x: x[0] if x and fuses(group) else 1
        return sum(summed_by(each, by, x, numbers * sizes(x)) for each, x, numbers in own)

    totals = list(map(amount, problem.closed))
    return problem.packed(env, integrals, totals, system.dtype), integrals


def _invariants(
    problem: EquilibriumProblem, system: System, roles: Roles, moved: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The projector on the weighted sums of variables that never change, and the change in them.

    Such a sum of their rates vanishes everywhere, so it is sought at many scattered points.
    """
    if not len(moved):
        return jnp.zeros((0, 0), system.dtype), moved
    env, integrals = problem.unpacked(roles.typical)[0]
    integrals = {name: jnp.where(value == 0, 1, value) for name, value in integrals.items()}
    centre, unravel = ravel_pytree((env, integrals))
    probes = centre[None] * 1e3 ** scattered(4 * len(moved) + 8, len(centre), system.dtype)
    rates = jax.vmap(lambda each: env_rates(system, unravel(each)), 0, 1)(probes)
    defined = jnp.all(jnp.isfinite(rates), 0, keepdims=True)
    rates = jnp.where(defined, rates, 0)
    known = abs(jax.lax.stop_gradient(rates))
    sizes = jnp.nan_to_num(jnp.exp(jnp.mean(jnp.log(known), 1, where=known > 0)), nan=1)
    rates /= sizes[:, None]
    rates /= jnp.max(known / sizes[:, None], 0, keepdims=True, initial=1e-30)
    inverse = jnp.linalg.pinv(rates, rtol=1e2 * np.finfo(system.dtype).eps)
    projector = jnp.eye(len(moved), dtype=system.dtype) - product(rates, inverse)
    trusted = (jnp.trace(projector) > 0.5) & (2 * jnp.sum(defined) > defined.size)
    projector = jnp.where(trusted, projector, 0)
    return projector, sizes * product(projector, moved / sizes)


def direction(params: Params, name: str | None = None) -> Params:
    """The direction in which one parameter rises; without a name, none."""
    still = jax.tree.map(lambda value: np.zeros(value.shape, value.dtype), params)
    return still if name is None else updated(still, {name: np.ones((), float_dtype(params))})


@functools.partial(compiled_to_suit, static=(0,))
def evaluate(
    problem: EquilibriumProblem, params: Params, way: Params, unknowns: jax.Array, roles: Roles
) -> tuple[Balance, jax.Array]:
    """The balance, and the slopes of its excess: in each unknown, then along a `direction`."""

    def excess(joint: jax.Array) -> tuple[tuple[jax.Array, jax.Array], tuple]:
        move = lambda value, by: value + joint[-1] * by if value.dtype == joint.dtype else value
        found = balance(problem, jax.tree.map(move, params, way), joint[:-1], roles)
        return (found.excess, _summary(problem, found)), found

    (slopes, responses), found = jax.jacfwd(excess, has_aux=True)(jnp.append(unknowns, 0))
    if problem.nodes.any():
        kernels = _kernel_accuracy(problem, found, unknowns, slopes[:, :-1], responses[:, :-1])
        found = found._replace(accuracy=Accuracy.worst([found.accuracy, kernels]))
    return found, slopes


def _summary(problem: EquilibriumProblem, found: Balance) -> jax.Array:
    """The totals and the mean states, on which the error of a kernel's expansion is measured."""
    if not problem.nodes.any():
        return found.excess[:0]
    samples = [each.sample() for each in found.abundance.distributions.values()]
    means = [ratio(jnp.sum(abs(x) * numbers), numbers.sum()) for xs, numbers in samples for x in xs]
    return jnp.stack([*found.abundance.totals.values(), *means])


def _kernel_accuracy(
    problem: EquilibriumProblem,
    found: Balance,
    unknowns: jax.Array,
    slopes: jax.Array,
    responses: jax.Array,
) -> Accuracy:
    """How much the highest degrees of the expansions change the result, to first order."""
    (env, integrals), totals = jax.tree.map(jnp.zeros_like, problem.unpacked(unknowns))
    values, means, errors = problem.unpacked(unknowns)[0][1], {}, []
    for each in problem.resolution.expansions:
        integrals[each.name] = each.tail(values[each.name])
        population = problem.model.integrals[each.name].population
        x, numbers = found.abundance.distributions[population].sample()
        mean = ratio(jnp.sum(x[each.axis] * numbers), numbers.sum()) if each.axis < len(x) else 0.0
        means[each.name] = jnp.where(numbers.sum() > 0, mean, each.lower)
        errors.append(each.misplacement(means[each.name]))
    tails, plain = problem.packed(env, integrals, [totals], unknowns.dtype), ~problem.nodes
    terms = product(abs(slopes[plain]), problem.pooled(abs(unknowns)))
    errors += [
        *ratio(abs(product(responses, tails)), abs(_summary(problem, found))),
        *ratio(abs(product(slopes[plain], tails)), terms),
    ]
    error = jnp.where(found.status == 0, jnp.nanmax(jnp.stack(errors)), 0)
    return Accuracy.of(kernels=error)._replace(means=jax.lax.stop_gradient(means))
