"""A run and those that check it: one with other steps, and one on a grid half as fine."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, Shaped

from spmjax._errors import ModelError
from spmjax._language.axes import summed_by
from spmjax._language.discontinuities.state_events import state_switches
from spmjax._language.evaluation import Coordinates
from spmjax._language.model import Population, without_kernels
from spmjax._language.parameters import Params
from spmjax._language.system import Values
from spmjax._numerics.arrays import Scalar
from spmjax._numerics.kernels import for_any_member
from spmjax._numerics.trees import part_of, with_part
from spmjax._results.distribution import Distribution
from spmjax._schemes.base import State
from spmjax._schemes.environment import follows_state_events
from spmjax._schemes.resolution import coarsened
from spmjax._solving.adaptive.control import Control
from spmjax._solving.adaptive.errors import FLOOR
from spmjax._solving.delays import with_half_the_memory
from spmjax._solving.loop import Simulation
from spmjax._solving.start import Start
from spmjax._solving.stepper import Run

Quantities = Float[Array, " quantities"]


class Inputs(NamedTuple):
    """The numbers that a run depends on."""

    params: Params
    control: Control
    start: Start | None
    key: Array | None


class Packed(NamedTuple):
    """States of one shape, each as a row of a few arrays.

    XLA compiles every copy of an array apart, and the controller copies states often.

    Attributes:
        rows: By type of number, all the leaves end to end.
        values: The `quantities` of each state.
    """

    rows: dict[str, Shaped[Array, "*runs numbers"]]
    status: Int[Array, "*runs"]
    values: Float[Array, "*runs quantities"]


class PackedRun:
    """A run whose states can be packed, and its first state."""

    def __init__(self, run: Run, first: State) -> None:
        self.run, self.first = run, first
        self._leaves, self._structure = jax.tree.flatten(first.replace(status=None))

    def packed(self, state: State) -> Packed:
        rows: dict[str, list[Array]] = {}
        for leaf, like in zip(
            jax.tree.leaves(state.replace(status=None)), self._leaves, strict=True
        ):
            kind = self._kind(like)
            rows.setdefault(str(kind), []).append(jnp.ravel(leaf).astype(kind))
        joined = {kind: jnp.concatenate(parts) for kind, parts in rows.items()}
        return Packed(joined, state.status, quantities(self.run, state))

    def state(self, packed: Packed) -> State:
        leaves, used = [], collections.Counter[str]()
        for like in self._leaves:
            kind = str(self._kind(like))
            part = packed.rows[kind][used[kind] : used[kind] + like.size]
            leaves.append(part.reshape(like.shape).astype(like.dtype))
            used[kind] += like.size
        return jax.tree.unflatten(self._structure, leaves).replace(status=packed.status)

    def _kind(self, leaf: Array) -> np.dtype:
        return self.run.system.dtype if leaf.dtype == bool else leaf.dtype


# The runs whose states have the main one's shape, so that their step is compiled once, and then a
# coarse one of another shape if there is any. Among the first are the main run, the one with other
# steps, and a coarse one if it has that shape.
States = list[Packed]


def with_bits(states: States, bits: Int[Array, ""]) -> States:
    """`states` with `bits` raised in the main run."""
    status = states[0].status
    return [states[0]._replace(status=status | bits * (np.arange(len(status)) == 0)), *states[1:]]


class Runs:
    """The dynamics of those runs, for one set of parameters.

    Attributes:
        control: That of the inputs, with every event among its knots.
        first: The first state of the main run.
        switches: Those behind the jumps that the environment sets off, if steps can follow them.
    """

    def __init__(self, simulation: Simulation, inputs: Inputs) -> None:
        params, control, start, key = inputs
        model, scheme, slows = simulation.model, simulation.scheme, control.slows_environment
        self._bound = functools.partial(
            Run, model, params=params, start=start, slows_environment=slows
        )
        self.simulation, self.main = simulation, self._bound(scheme)
        knots, self.first = simulation.opened(self.main, control.knots, start, key)
        self.control = dataclasses.replace(control, knots=jax.tree.map(jnp.asarray, knots))
        self.switches = (follows_state_events(scheme) and state_switches(model, params)) or None
        self.has_axes = any(population.continuous for population in model.populations.values())
        self.compares_grids = control.estimates == "grid" and self.has_axes

    @functools.cached_property
    def groups(self) -> list[PackedRun]:
        """One for each of `States`. It is first read by `opened`, outside any loop."""
        groups = [PackedRun(self.main, self.first)]
        if self.compares_grids and not self.main.dynamics.can_coarsen:
            with contextlib.suppress(ModelError):  # The model or the scheme allows no coarser grid.
                coarse = self._bound(coarsened(self.simulation.scheme))
                groups.append(PackedRun(coarse, coarse.initial_state(self.first.t)))
        return groups

    def opened(self) -> States:
        """The first states."""
        (main, *coarse), state = self.groups, self.first
        alike = [main.packed(state)] * (1 + (self.control.estimates != "nothing"))
        if state.past and len(alike) > 1:
            alike[1] = main.packed(with_half_the_memory(state))
        if self.compares_grids and self.main.dynamics.can_coarsen:
            alike.append(main.packed(self.main.dynamics.coarsened(state)))
        groups = [alike, *([each.packed(each.first)] for each in coarse)]
        return [jax.tree.map(lambda *leaves: jnp.stack(leaves), *each) for each in groups]

    def main_state(self, states: States) -> State:
        return self.groups[0].state(jax.tree.map(lambda leaf: leaf[0], states[0]))

    def advanced(
        self, states: States, end: Scalar, units: Int[Array, ""], doubles: Bool[Array, ""]
    ) -> tuple[States, Packed]:
        """The states at `end`, after `units` times the steps that `Control.parts` gives each run.

        Where `doubles`, the main state is also taken there in the second run's steps, and returned.
        Its distance from the main run is the error of this stretch alone (step doubling).
        """
        count, counts = len(states[0].status), units * self.control.parts

        def through(group: PackedRun, stack: Packed, k: Array | int, steps: Array) -> Packed:
            state = group.state(part_of(stack, k))
            first, dt = state.t, (end - state.t) / jnp.maximum(steps, 1)
            step = group.run.stepping(dt)
            timed = lambda k, now: step(now.replace(t=first + k.astype(dt.dtype) * dt))
            state = jax.lax.fori_loop(np.int32(0), steps, timed, state)
            return with_part(stack, k, group.packed(state.replace(t=end)))

        def one(k: Int[Array, ""], stack: Packed) -> Packed:
            steps = jnp.where(k == count, counts[1] * doubles, counts[jnp.minimum(k, 2)])
            return through(self.groups[0], stack, k, steps)

        stack = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf[:1]]), states[0])
        last = count + for_any_member(doubles).astype(np.int32)
        stack = jax.lax.fori_loop(np.int32(0), last, one, stack)
        coarse = [
            through(*each, 0, counts[2]) for each in zip(self.groups[1:], states[1:], strict=True)
        ]
        return [jax.tree.map(lambda leaf: leaf[:count], stack), *coarse], part_of(stack, count)

    def pulsed(self, states: States, firing: Bool[Array, " pulses"]) -> States:
        def act(group: PackedRun, stack: Packed) -> Packed:
            after = lambda each: group.packed(group.run.pulsed(group.state(each), firing))
            return jax.lax.map(after, stack)

        after = lambda: [act(*each) for each in zip(self.groups, states, strict=True)]
        return jax.lax.cond(for_any_member(jnp.any(firing)), after, lambda: states)

    def distributions(self, stored: States) -> list[dict[str, Distribution]]:
        """The populations of each group, from states with a leading axis of times."""
        unpacked = lambda group, each: group.run.dynamics.distributions(group.state(each))
        return [
            jax.vmap(jax.vmap(functools.partial(unpacked, group)))(stack)
            for group, stack in zip(self.groups, stored, strict=True)
        ]


def named_quantities(run: Run, state: State, *, gross: bool = False) -> dict[str, Values]:
    """What runs are compared in, by kind and name. Their cohorts or cells need not line up.

    With `gross` it gives the size against which a value near zero is judged: a sum's parts of
    opposite sign do not cancel, and a total counts those who were lost.
    """
    system, samples, size = run.system, run.samples(state), jnp.abs if gross else lambda v: v
    integrals, populations = (
        without_kernels(system.model, state.integrals),
        system.model.populations,
    )
    for name in integrals if gross else ():
        x, numbers = samples[system.model.integrals[name].population]
        amounts = jnp.abs(system.weight(name, x, system.at(state)) * numbers)
        integrals[name] = system.total(name, x, amounts)
    return {
        "the total of": {
            name: _totals(populations[name], *sample) + (state.lost[name] if gross else 0)
            for name, sample in samples.items()
        },
        "the integral": integrals,
        "the environment variable": jax.tree.map(size, state.env),
        "the number removed by": state.removed,
        "the summed state of": {
            name: jnp.stack([jnp.sum(size(each * numbers)) for each in x[:count]])
            for name, (x, numbers) in samples.items()
            if (count := len(populations[name].continuous))
        },
    }


def _totals(population: Population, x: Coordinates, numbers: Array) -> Array:
    """The total, or that of each class. A class that is all but empty is judged beside the mean."""
    totals = summed_by(population, population.classes, x, numbers)
    return totals + FLOOR * jnp.mean(totals) if population.classes else totals


def quantities(run: Run, state: State, *, gross: bool = False) -> Quantities:
    """`named_quantities` as one vector."""
    return ravel_pytree(named_quantities(run, state, gross=gross))[0]


def quantity_names(run: Run, state: State) -> list[tuple[str, str]]:
    """The kind and the name of each element of `quantities`."""
    named = jax.tree.leaves_with_path(jax.eval_shape(lambda: named_quantities(run, state)))
    return [(kind.key, name.key) for (kind, name), leaf in named for _ in range(leaf.size)]
