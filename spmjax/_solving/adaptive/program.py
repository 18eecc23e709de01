"""A whole run with chosen steps, as one function that `jit`, `vmap` and autodiff can transform."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from spmjax._language.parameters import Params
from spmjax._numerics.kernels import for_any_member
from spmjax._numerics.trees import chosen
from spmjax._results.solution import Solution
from spmjax._results.status import Status, flag, is_fatal
from spmjax._schemes.base import State, flagged
from spmjax._solving.adaptive.control import Control, Effort, Scalar
from spmjax._solving.adaptive.loop import (
    Errors,
    Progress,
    assessed,
    begun,
    continued,
    largest,
    last_state,
)
from spmjax._solving.adaptive.replay import replayed
from spmjax._solving.adaptive.runs import Runs
from spmjax._solving.loop import Simulation
from spmjax._solving.start import Start

# Past this share of a run spent on a threshold, its derivatives are not to be believed.
RESTING = 0.02


class Inputs(NamedTuple):
    params: Params
    control: Control
    start: Start | None
    key: Array | None


class Diagnosis(NamedTuple):
    """How a run went.

    Attributes:
        step: The error of its steps.
        grid: That of its grid, which has most of the former in it too.
        derivative: A tenth of the error of its derivative, if one was taken.
        resting: The share of the run that it spent on a threshold of the environment, if it has
            any and a derivative was taken.
        steps: How many steps it took.
        extremes: The shortest and the longest.
    """

    step: Scalar
    grid: Scalar
    derivative: Scalar
    resting: Scalar | None
    steps: Scalar
    extremes: Float[Array, 2]


def opened(simulation: Simulation, inputs: Inputs) -> tuple[Runs, State]:
    """The runs, with every event among their knots, and the first state of the main one."""
    params, control, start, key = inputs
    runs = Runs(simulation, control, params, start)
    knots, state = simulation.opened(runs.main, control.knots, start, key)
    knots = jax.tree.map(jnp.asarray, knots)
    runs.control = dataclasses.replace(control, knots=knots)
    return runs, state


def concluded(runs: Runs, done: Progress, errors: Errors) -> tuple[Solution, Diagnosis]:
    """The solution, without its times."""
    control, position, main = runs.control, done.position, last_state(runs, done)
    unknown = jnp.where(is_fatal(main.status), np.nan, 0 * done.outer)
    step = unknown + (largest(errors.step) if errors.step else np.nan)
    grid = unknown + jnp.maximum(largest(errors.grid), errors.open_end)
    error = jnp.maximum(step, grid)
    main = flagged(main, flag(Status.INACCURATE, (error > control.rtol) | (step > control.rtol)))
    shortest = jnp.where(
        position.steps > 0, position.extremes[0], control.span + (control.span == 0)
    )
    fields = done.kept | runs.simulation.outcome(runs.main, main)
    solution = dataclasses.replace(
        runs.simulation.solution(fields, control.knots),
        error=error if control.estimates == "grid" else error + np.nan,
        _dt=shortest,
    )
    resting = (
        (done.tape is not None) * jnp.max(position.approach.resting) / control.span
        if position.approach
        else None
    )
    derivative = errors.derivative + unknown
    return solution, Diagnosis(step, grid, derivative, resting, position.steps, position.extremes)


def _settled(
    simulation: Simulation, inputs: Inputs, *, taped: bool = False, direction: Params | None = None
) -> tuple[Runs, Progress, Errors]:
    """Repeats the run until its steps are short enough, also for a derivative in `direction`."""
    runs, state = opened(simulation, inputs)
    first, peaks = begun(runs, state, taped=taped)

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

    def once(now: tuple[Progress, Errors, Effort, Array]) -> tuple[Progress, Errors, Effort, Array]:
        _, _, effort, needed = now
        this_run = functools.partial(run, effort, needed)
        if direction is None:
            done, slopes = this_run(inputs.params), None
        else:
            done, slopes = jax.jvp(this_run, (inputs.params,), (direction,))
        found = assessed(runs, peaks, effort, done, slopes)
        return chosen(needed, (done, *found), now)

    effort = Effort.first(runs.control, first.position.sizes)
    shapes = jax.eval_shape(lambda: assessed(runs, peaks, effort, first)[0])
    errors = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    start = first, errors, effort, jnp.asarray(True)
    done, errors, _, _ = jax.lax.while_loop(lambda now: for_any_member(now[3]), once, start)
    return runs, done, errors


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solved(simulation: Simulation, inputs: Inputs) -> tuple[Solution, Diagnosis]:
    return concluded(*_settled(simulation, inputs))


@functools.partial(solved.defjvp, symbolic_zeros=True)
def _with_derivative(
    simulation: Simulation, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> tuple[tuple[Solution, Diagnosis], tuple[Solution, Diagnosis]]:
    """Chooses the steps without derivatives, and differentiates a run that takes those steps."""
    leaves, structure = jax.tree.flatten(primals[0])
    slopes = jax.tree.leaves(tangents[0])
    is_moved = lambda k: not isinstance(slopes[k], SymbolicZero) and slopes[k].dtype != jax.float0
    moved = [k for k in range(len(leaves)) if is_moved(k)]

    fixed = jax.lax.stop_gradient(primals[0])
    most = jnp.minimum(fixed.control.most_steps, fixed.control.capacity)
    affordable = jnp.minimum(fixed.control.affordable, most)
    control = dataclasses.replace(fixed.control, most_steps=most, affordable=affordable)
    direction = _direction(fixed.params, moved) if control.estimates == "grid" else None
    runs, done, errors = _settled(
        simulation, fixed._replace(control=control), taped=True, direction=direction
    )
    solution, diagnosis = concluded(runs, done, errors)
    missed = diagnosis.derivative > control.rtol
    missed |= diagnosis.resting is not None and diagnosis.resting > RESTING
    status = solution.status | flag(Status.INACCURATE, missed)

    def again(values: list[Array]) -> tuple[Solution, Diagnosis]:
        changed = dict(zip(moved, values, strict=True))
        inputs = jax.tree.unflatten(structure, [changed.get(k, v) for k, v in enumerate(leaves)])
        own, state = opened(simulation, inputs)
        assert done.tape is not None
        kept = replayed(own, done.tape, state, last_state(runs, done))
        return dataclasses.replace(solution, status=status, **kept), diagnosis

    return jax.jvp(again, ([leaves[k] for k in moved],), ([slopes[k] for k in moved],))


def _direction(params: Params, moved: list[int]) -> Params | None:
    """A change of the moved parameters, each in proportion to its size, by uneven factors.

    The error of this one derivative stands for that of all, since any may dominate it.
    """
    leaves, structure = jax.tree.flatten(params)
    if not moved or moved[0] >= len(leaves):
        return None
    random, count = np.random.default_rng(0), sum(leaves[k].size for k in moved if k < len(leaves))

    def change(k: int, leaf: Array) -> Array | np.ndarray:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return np.zeros(leaf.shape, jax.float0)
        factors = random.uniform(0.5, 1.5, leaf.shape) * random.choice([-1, 1], leaf.shape)
        return leaf * (factors * (k in moved) / count**0.5).astype(leaf.dtype)

    return jax.tree.unflatten(structure, [change(k, leaf) for k, leaf in enumerate(leaves)])
