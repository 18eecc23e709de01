"""A whole run with chosen steps, as one function that `jit`, `vmap` and autodiff can transform."""

from __future__ import annotations

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from spmjax._language.discontinuities.model_graph import parameter_names
from spmjax._language.discontinuities.unfollowed import unfollowed_parameters
from spmjax._language.parameters import Params
from spmjax._numerics.arrays import Flag
from spmjax._numerics.hoisting import Stage
from spmjax._numerics.kernels import for_any_member, in_turns
from spmjax._numerics.trees import tree_where
from spmjax._results.solution import Solution
from spmjax._results.status import Status, flag
from spmjax._schemes.base import State, flagged, state_size
from spmjax._schemes.environment import located_by
from spmjax._solving.adaptive.assessment import assessed, compared_values
from spmjax._solving.adaptive.coincidence import coinciding
from spmjax._solving.adaptive.control import Diagnosis, Effort
from spmjax._solving.adaptive.controller import Position
from spmjax._solving.adaptive.loop import Progress, begun, continued, last_state
from spmjax._solving.adaptive.replay import Tape, replayed
from spmjax._solving.adaptive.runs import Inputs, Runs
from spmjax._solving.loop import Series, Simulation
from spmjax._solving.start import Start
from spmjax._solving.stepper import first_shapes
from spmjax._tracing import compiled, devices, on_cpu, yields_tracers

# Past this share of a run spent on a threshold, its derivatives are not to be believed.
RESTING = 0.02
# A finished run, how it went, the effort of the next, and whether that is needed.
_Round = tuple[Progress, Diagnosis, Effort, Array]
# The solution, how it went, its steps if they were noted, and its last state.
_Settled = tuple[Solution, Diagnosis, Tape | None, State]


def concluded(runs: Runs, done: Progress, diagnosis: Diagnosis) -> Solution:
    """The solution, without its times."""
    control, error = runs.control, jnp.maximum(diagnosis.step, diagnosis.grid)
    missed = jnp.stack([diagnosis.step, diagnosis.grid, diagnosis.derivative]) > control.rtol
    missed = missed.any() | (diagnosis.resting is not None and diagnosis.resting > RESTING)
    missed |= diagnosis.coinciding is not None and diagnosis.coinciding > 0
    main = flagged(last_state(runs, done), flag(Status.INACCURATE, missed))
    fields = done.kept | runs.simulation.outcome(runs.main, main)
    return dataclasses.replace(
        runs.simulation.solution(fields, control.knots),
        error=error if control.estimates == "grid" else error + np.nan,
        _dt=jnp.where(diagnosis.steps, diagnosis.extremes[0], control.span + (control.span == 0)),
    )


def members_take_turns(simulation: Simulation, params: Params, start: Start | None) -> bool:
    """Whether the members of a batch choose their steps one after the other.

    Side by side they wait for each other at every step, and compile more slowly. On a CPU that
    only pays where a member alone is too small to fill the vectors of a core.
    """
    state = first_shapes(simulation.model, simulation.scheme, (params, start))[0]
    return on_cpu() and state_size(state) >= 32


class _Rounds:
    """Runs with ever more effort, until their steps are short enough.

    They are so for a derivative in the leaves `moved` too.
    """

    def __init__(
        self, simulation: Simulation, moved: tuple[int, ...] | None, inputs: Inputs
    ) -> None:
        self.runs, self._inputs = Runs(simulation, inputs), inputs
        self.first, rates, self.effort = begun(self.runs, taped=moved is not None)
        self._peaks = rates.peaks()
        named = enumerate(parameter_names(inputs.params))
        self._names = [name for k, name in named if k in (moved or ())]
        is_checked = inputs.control.estimates == "grid"
        self._direction = _direction(simulation, inputs.params, self._names) if is_checked else None

    def run(self, effort: Effort, needed: Bool[Array, ""]) -> tuple[Progress, Array | None]:
        """One run, and its derivative if that is checked."""

        def to_the_end(runs: Runs, position: Position) -> Progress:
            # A member that is done has no blocks left, and waits for the others.
            knot = jnp.where(needed, 0, len(runs.control.knots.ends)).astype(np.int32)
            start = self.first._replace(position=position._replace(knot=knot))
            return continued(runs, self._peaks, effort, start, np.iinfo(np.int32).max)

        def with_other(params: Params) -> Progress:
            runs = Runs(self.runs.simulation, self._inputs._replace(params=params))
            runs.control = self.runs.control  # The times of events are exact, and need no check.
            return to_the_end(runs, self.first.position._replace(states=runs.opened()))

        if self._direction is None:
            return to_the_end(self.runs, self.first.position), None
        done, slopes = jax.jvp(with_other, (self._inputs.params,), (self._direction,))
        return done, compared_values(slopes)

    def assessed(
        self, effort: Effort, done: Progress, slopes: Array | None = None
    ) -> tuple[Diagnosis, Effort, Flag]:
        return assessed(self.runs, self._peaks, effort, done, slopes)

    def settled(self, done: Progress, diagnosis: Diagnosis) -> _Settled:
        runs, room = self.runs, self._inputs.control.knots.capacity
        meet = coinciding(runs, done.position.approach, room, self._names, self._direction)
        diagnosis = dataclasses.replace(diagnosis, coinciding=meet)
        return concluded(runs, done, diagnosis), diagnosis, done.tape, last_state(runs, done)


def _settled(simulation: Simulation, moved: tuple[int, ...] | None, inputs: Inputs) -> _Settled:
    """The last of the `_Rounds`. With known numbers, only the time loop is optimised."""
    if yields_tracers(inputs):
        return _in_one_program(simulation, moved, inputs)
    (effort, run, assess), again = _in_stages(simulation, moved, inputs), True
    while again:
        effort, again, found = assess(effort, *run(effort))
    return found


@functools.partial(compiled, static=(0, 1), brief=True)
def _in_stages(
    simulation: Simulation, moved: tuple[int, ...] | None, inputs: Inputs
) -> tuple[Effort, Stage, Stage]:
    rounds = _Rounds(simulation, moved, inputs)

    def assess(effort: Effort, done: Progress, slopes: Array | None) -> tuple:
        diagnosis, effort, again = rounds.assessed(effort, done, slopes)
        return effort, again, rounds.settled(done, diagnosis)

    run = Stage.of(lambda effort: rounds.run(effort, jnp.asarray(True)), rounds.effort)
    finished = jax.eval_shape(run.function, rounds.effort)
    return rounds.effort, run, Stage.of(assess, rounds.effort, *finished, brief=True)


@functools.partial(compiled, static=(0, 1))
def _in_one_program(
    simulation: Simulation, moved: tuple[int, ...] | None, inputs: Inputs
) -> _Settled:
    def repeated() -> _Settled:
        rounds = _Rounds(simulation, moved, inputs)

        def once(now: _Round) -> _Round:
            _, _, effort, needed = now
            done, slopes = rounds.run(effort, needed)
            return tree_where(needed, (done, *rounds.assessed(effort, done, slopes)), now)

        shapes = jax.eval_shape(lambda: rounds.assessed(rounds.effort, rounds.first)[0])
        start = rounds.first, jax.tree.map(jnp.zeros_like, shapes), rounds.effort, jnp.asarray(True)
        last = jax.lax.while_loop(lambda now: for_any_member(now[3]), once, start)
        return rounds.settled(*last[:2])

    # Taking turns would gather a batch that the user has spread over devices.
    alone = members_take_turns(simulation, inputs.params, inputs.start) and len(devices()) == 1
    return in_turns(repeated) if alone else repeated()


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solved(simulation: Simulation, inputs: Inputs) -> tuple[Solution, Diagnosis]:
    return _settled(simulation, None, inputs)[:2]


@functools.partial(solved.defjvp, symbolic_zeros=True)
def _with_derivative(
    simulation: Simulation, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> tuple[tuple[Solution, Diagnosis], tuple[Solution, Diagnosis]]:
    """Chooses the steps without derivatives, and differentiates a run that takes those steps."""
    leaves, structure = jax.tree.flatten(primals[0])
    slopes = jax.tree.leaves(tangents[0])
    is_moved = lambda k: not isinstance(slopes[k], SymbolicZero) and slopes[k].dtype != jax.float0
    moved = tuple(k for k in range(len(leaves)) if is_moved(k))

    fixed = jax.lax.stop_gradient(primals[0])
    most = jnp.minimum(fixed.control.most_steps, fixed.control.capacity)
    affordable = jnp.minimum(fixed.control.affordable, most)
    control = dataclasses.replace(fixed.control, most_steps=most, affordable=affordable)
    solution, diagnosis, tape, last = _settled(simulation, moved, fixed._replace(control=control))

    def again(values: list[Array]) -> tuple[Solution, Diagnosis]:
        changed = dict(zip(moved, values, strict=True))
        inputs = jax.tree.unflatten(structure, [changed.get(k, v) for k, v in enumerate(leaves)])
        return dataclasses.replace(solution, **_replayed(simulation, inputs, tape, last)), diagnosis

    return jax.jvp(again, ([leaves[k] for k in moved],), ([slopes[k] for k in moved],))


@functools.partial(compiled, static=(0,))
def _replayed(simulation: Simulation, inputs: Inputs, tape: Tape, last: State) -> Series:
    return replayed(Runs(simulation, inputs), tape, last)


def _direction(simulation: Simulation, params: Params, names: list[str]) -> Params | None:
    """A change of the named parameters, each in proportion to its size, by uneven factors.

    The error of this one derivative stands for that of all, since any may dominate it. Parameters
    that act through a jump which cannot be followed have had their warning, and would never settle.
    """
    leaves, structure = jax.tree.flatten(params)
    locates = located_by(simulation.scheme)
    warned = unfollowed_parameters(simulation.model, locates, params)
    checked = set(names) - set(warned)
    if not (moved := [k for k, name in enumerate(parameter_names(params)) if name in checked]):
        return None
    random, count = np.random.default_rng(0), sum(leaves[k].size for k in moved)

    def change(k: int, leaf: Array) -> Array | np.ndarray:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return np.zeros(leaf.shape, jax.float0)
        factors = random.uniform(0.5, 1.5, leaf.shape) * random.choice([-1, 1], leaf.shape)
        return leaf * (factors * (k in moved) / count**0.5).astype(leaf.dtype)

    return jax.tree.unflatten(structure, [change(k, leaf) for k, leaf in enumerate(leaves)])
