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
from spmjax._numerics.kernels import for_any_member, in_turns
from spmjax._numerics.trees import tree_where
from spmjax._results.solution import Solution
from spmjax._results.status import Status, flag
from spmjax._schemes.base import State, flagged, state_size
from spmjax._schemes.environment import located_by
from spmjax._solving.adaptive.assessment import assessed
from spmjax._solving.adaptive.coincidence import coinciding
from spmjax._solving.adaptive.control import Diagnosis, Effort
from spmjax._solving.adaptive.loop import Progress, begun, continued, last_state
from spmjax._solving.adaptive.replay import Tape, replayed
from spmjax._solving.adaptive.runs import Inputs, Runs
from spmjax._solving.loop import Series, Simulation
from spmjax._solving.start import Start
from spmjax._solving.stepper import first_shapes
from spmjax._tracing import compiled, devices, on_cpu

# Past this share of a run spent on a threshold, its derivatives are not to be believed.
RESTING = 0.02
# A finished run, how it went, the effort of the next, and whether that is needed.
_Round = tuple[Progress, Diagnosis, Effort, Array]
# The solution, how it went, its steps if they were noted, and its last state.
_Settled = tuple[Solution, Diagnosis, Tape | None, State]


def opened(simulation: Simulation, inputs: Inputs) -> tuple[Runs, State]:
    """The runs, with every event among their knots, and the first state of the main one."""
    runs, (_, control, start, key) = Runs(simulation, inputs), inputs
    knots, state = simulation.opened(runs.main, control.knots, start, key)
    runs.control = dataclasses.replace(control, knots=jax.tree.map(jnp.asarray, knots))
    return runs, state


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


@functools.partial(compiled, static=(0, 1))
def _settled(simulation: Simulation, moved: tuple[int, ...] | None, inputs: Inputs) -> _Settled:
    """The run with steps that are short enough, also for a derivative in the leaves `moved`."""
    run = lambda: _repeated(simulation, moved, inputs)
    # Taking turns would gather a batch that the user has spread over devices.
    alone = members_take_turns(simulation, inputs.params, inputs.start) and len(devices()) == 1
    return in_turns(run) if alone else run()


def _repeated(simulation: Simulation, moved: tuple[int, ...] | None, inputs: Inputs) -> _Settled:
    runs, state = opened(simulation, inputs)
    first, rates, effort = begun(runs, state, taped=moved is not None)
    peaks = rates.peaks()
    names = [name for k, name in enumerate(parameter_names(inputs.params)) if k in (moved or ())]
    is_checked = inputs.control.estimates == "grid"
    direction = _direction(simulation, inputs.params, names) if is_checked else None

    def run(effort: Effort, needed: Bool[Array, ""], params: Params) -> Progress:
        own, start = runs, first
        if direction is not None:
            own, state = opened(simulation, inputs._replace(params=params))
            own.control = runs.control  # The times of events are exact, so they need no check.
            start = first._replace(position=first.position._replace(states=own.opened(state)))
        # A member that is done has no blocks left, and waits for the others.
        knot = jnp.where(needed, 0, len(runs.control.knots.ends)).astype(np.int32)
        start = start._replace(position=start.position._replace(knot=knot))
        return continued(own, peaks, effort, start, np.iinfo(np.int32).max)

    def once(now: _Round) -> _Round:
        _, _, effort, needed = now
        this_run = functools.partial(run, effort, needed)
        if direction is None:
            done, slopes = this_run(inputs.params), None
        else:
            done, slopes = jax.jvp(this_run, (inputs.params,), (direction,))
        found = assessed(runs, peaks, effort, done, slopes)
        return tree_where(needed, (done, *found), now)

    shapes = jax.eval_shape(lambda: assessed(runs, peaks, effort, first)[0])
    start = first, jax.tree.map(jnp.zeros_like, shapes), effort, jnp.asarray(True)
    done, diagnosis = jax.lax.while_loop(lambda now: for_any_member(now[3]), once, start)[:2]
    meet = coinciding(runs, done.position.approach, inputs.control.knots.capacity, names, direction)
    diagnosis = dataclasses.replace(diagnosis, coinciding=meet)
    return concluded(runs, done, diagnosis), diagnosis, done.tape, last_state(runs, done)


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
    own, state = opened(simulation, inputs)
    return replayed(own, tape, state, last)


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
