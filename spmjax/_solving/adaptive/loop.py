"""Runs a model to each requested time in turn, and repeats that until the steps are short enough.

No derivative passes through this loop, whose length is not known in advance. It notes its steps,
and `replay.py` takes them again.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spmjax._numerics.arrays import ratio
from spmjax._numerics.kernels import for_any_member
from spmjax._numerics.one_kernel import as_one_kernel
from spmjax._numerics.trees import with_part
from spmjax._results.distribution import Distribution
from spmjax._results.status import is_fatal
from spmjax._schemes.base import State
from spmjax._schemes.resolution import is_on_grid
from spmjax._solving.adaptive.control import Effort, Scalar, Verdict, next_effort
from spmjax._solving.adaptive.controller import Position, attempt, first_position
from spmjax._solving.adaptive.errors import (
    COMPARED_TIMES,
    FLOOR,
    outer_share,
    series_scales,
    shape_changes,
)
from spmjax._solving.adaptive.peaks import Peaks, find_peaks, unresolved_peaks
from spmjax._solving.adaptive.replay import Tape
from spmjax._solving.adaptive.runs import Runs, States, quantity_names, with_bits
from spmjax._solving.loop import Series

# Runs of second order differ by 3 times the finer one's error, and by as much at first order.
_GAIN = 1.5
_STRETCHES = 16


class Progress(NamedTuple):
    """A run so far.

    Attributes:
        row: The requested time that is next.
        tries: How many have been made.
        kept: What `save` keeps, at each requested time.
        values: The quantities there.
        between: The same once in each of some stretches of the run, for a derivative. Its error
            swings as cohorts pass a break, and may by chance be small at the requested times.
        stored: The states at a few of those times, at which distributions are compared.
        outer: The greatest share that has been near the open end of a grid.
        tape: The steps, if a derivative will need them.
    """

    position: Position
    row: Int[Array, ""]
    tries: Int[Array, ""]
    kept: Series
    values: Float[Array, "times runs quantities"]
    between: Float[Array, "stretches runs quantities"] | None
    stored: States
    outer: Scalar
    tape: Tape | None


class Errors(NamedTuple):
    """The relative errors of a run, by the name of the quantity that has them.

    Attributes:
        step: Those of its steps.
        grid: Those of its grid and steps together; NaN if there is no coarser grid.
        open_end: That of ending the grid of an unbounded axis.
        derivative: A tenth of that of a derivative, beside the greatest elasticity.
    """

    step: dict[str, Scalar]
    grid: dict[str, Scalar]
    open_end: Scalar
    derivative: Scalar


def begun(runs: Runs, state: State, *, taped: bool = False) -> tuple[Progress, Peaks]:
    """A run from the main `state`, before its first step."""
    control, position = runs.control, first_position(runs, state)
    rows, zero = len(control.observed), 0 * state.t
    room = lambda count: lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype)
    kept, values, shapes = jax.eval_shape(lambda: _seen(runs, position.states, state))
    progress = Progress(
        position,
        jnp.int32(0),
        jnp.int32(0),
        jax.tree.map(room(1 if runs.simulation.save == "last" else rows), kept),
        room(rows)(values),
        room(_STRETCHES)(values) if taped else None,
        jax.tree.map(room(min(rows, COMPARED_TIMES)), shapes),
        zero,
        Tape.empty(runs) if taped else None,
    )
    peaks = Peaks(control.knots.ends[np.array([0, -1])], zero[None] + np.inf, {})
    if control.estimates != "nothing":
        peaks = find_peaks(runs.main.system, state, jnp.asarray(control.knots.ends))
    return progress, jax.lax.stop_gradient(peaks)


def _seen(runs: Runs, states: States, main: State) -> tuple[Series, Array, States]:
    kept = runs.simulation.reduced(runs.main.observe(main))
    compares = runs.has_axes and runs.control.estimates != "nothing"
    return kept, _values(states), states if compares else []


def _values(states: States) -> Float[Array, "runs quantities"]:
    return jnp.concatenate([each.values for each in states])


def continued(runs: Runs, peaks: Peaks, effort: Effort, first: Progress, tries: int) -> Progress:
    """`first` after at most `tries` more tries, so that a caller can stop in between.

    The members of a `vmap` wait for each other at each requested time.
    """
    control, last_try = runs.control, first.tries + tries

    def is_under_way(now: Progress) -> Bool[Array, ""]:
        position = now.position
        alive = ~is_fatal(position.states[0].status[0])
        return alive & (position.knot <= control.observed[now.row])

    def one_try(now: Progress) -> Progress:
        position, tried = attempt(runs, peaks, effort, now.position, is_under_way(now))
        outer = now.outer
        if is_on_grid(runs.simulation.scheme):
            present = runs.main.dynamics.distributions(runs.main_state(position.states))
            outer = jnp.fmax(outer, outer_share(runs.simulation.model, present))
        tape = now.tape and now.tape.extended(runs, now.position, tried)
        if now.between is not None:
            stretch = jnp.ceil(_STRETCHES * (position.t - control.knots.ends[0]) / control.span) - 1
            here = (np.arange(_STRETCHES) == stretch)[:, None, None]
            now = now._replace(between=jnp.where(here, _values(position.states), now.between))
        return now._replace(position=position, tries=now.tries + 1, outer=outer, tape=tape)

    def to_next_time(now: Progress) -> Progress:
        goes_on = lambda now: for_any_member(is_under_way(now)) & (now.tries < last_try)
        now = jax.lax.while_loop(goes_on, one_try, now)
        arrived, states = ~for_any_member(is_under_way(now)), now.position.states
        main = runs.main_state(states).replace(t=control.knots.ends[control.observed[now.row]])
        main = runs.main.inspected(main)
        position = now.position._replace(states=with_bits(states, main.status * arrived))
        kept, values, shapes = _seen(runs, states, main)
        # An index beyond the end stands for the last. Later times overwrite earlier ones.
        slots = jnp.minimum(control.rows, COMPARED_TIMES)
        slot = -(-now.row * (slots - 1) // jnp.maximum(control.rows - 1, 1))
        return now._replace(
            position=position,
            row=now.row + arrived,
            kept=with_part(now.kept, now.row, kept),
            values=with_part(now.values, now.row, values),
            stored=with_part(now.stored, slot, shapes),
            tape=now.tape and now.tape.observed(now.row),
        )

    unfinished = lambda now: (now.row < control.rows) & (now.tries < last_try)
    return as_one_kernel(jax.lax.while_loop)(unfinished, to_next_time, first)


def last_state(runs: Runs, done: Progress) -> State:
    """That of the main run, which stops where it fails."""
    main = runs.main_state(done.position.states)
    return main.replace(
        failed_at=jnp.where(is_fatal(main.status), jnp.minimum(main.failed_at, main.t), np.inf)
    )


def main_shapes(stacks: list[dict[str, Distribution]]) -> dict[str, Distribution]:
    return jax.tree.map(lambda leaf: leaf[:, 0], stacks[0])


def assessed(
    runs: Runs,
    peaks: Peaks,
    effort: Effort,
    done: Progress,
    slopes: Progress | None = None,
) -> tuple[Errors, Effort, Bool[Array, ""]]:
    """The errors of a finished run, the effort of the next, and whether to make that.

    `slopes` are the derivatives of `done` in a direction that changes each parameter in
    proportion to its size.
    """
    position, main, zero = done.position, last_state(runs, done), 0 * done.outer
    if runs.control.estimates == "nothing":
        return Errors({}, {}, zero, zero), effort, jnp.asarray(False)
    names = quantity_names(runs.main, main)
    # The sums of the states only steer the steps. Means are compared with the distributions.
    counted = np.flatnonzero([kind != "the summed state of" for kind, _ in names])
    is_total = np.array([names[k][0] == "the total of" for k in counted], bool)
    rows = jnp.minimum(np.arange(len(done.values)), runs.control.rows - 1)  # Not the padding.
    values, sizes = done.values[rows][..., counted], position.sizes[counted]

    def relative(run: int, dwindling: float) -> Float[Array, "times quantities"]:
        changes = values[:, run] - values[:, 0]
        scales = series_scales(values[:, 0], changes, sizes, is_total, dwindling)
        return ratio(jnp.abs(changes), scales)

    stacks = runs.distributions(done.stored) if done.stored else []
    statuses = jnp.concatenate([each.status for each in position.states])
    shapes = shape_changes(runs.simulation.model, stacks) if stacks else {}
    found: list[dict[str, Scalar]] = []
    for run in range(1, len(statuses)):
        changes: dict[str, Scalar] = {name: each[run - 1] for name, each in shapes.items()}
        in_series = relative(run, FLOOR).max(0)
        for name in dict.fromkeys(names[k] for k in counted):
            own = np.array([names[k] == name for k in counted])
            changes["{} {!r}".format(*name)] = in_series[own].max()
        # Where the other run has the shorter steps, the difference is most of the error.
        gain = jnp.where(runs.control.parts[run] > runs.control.parts[0], 0.75, _GAIN)
        failed = is_fatal(statuses[run])
        found.append({k: jnp.where(failed, np.inf, v / gain) for k, v in changes.items()})
    grid = found[1] if len(found) > 1 else {}
    if runs.control.estimates == "grid" and runs.has_axes:
        grid = grid or {"the grid": zero + np.nan}
        grid |= unresolved_peaks(runs.main.system, peaks, main_shapes(stacks))

    in_slopes = jnp.zeros(2, zero.dtype)
    if slopes is not None:
        every = lambda run: jnp.concatenate([run.values, run.between])[..., counted]
        scales = series_scales(every(done)[:, 0], 0 * every(done)[:, 0], sizes, is_total)
        elasticities = ratio(every(slopes), scales[:, None])
        # Where the parameters hardly matter, or their effects cancel, so does the error.
        greatest = jnp.maximum(jnp.abs(elasticities[:, 0]).max(0), 0.03)
        in_slopes = (jnp.abs(elasticities[:, 1:] - elasticities[:, :1]) / greatest).max((0, 2)) / 10
    change = jnp.maximum(_GAIN * largest(found[0]), in_slopes[0])
    # A total that has dwindled is followed further, since shorter steps alone make it right.
    in_series = jnp.max(relative(1, 1e-6))
    failed_late = is_fatal(main.status) & (main.failed_at > runs.control.knots.ends[0])
    verdict = Verdict(
        change, zero + _GAIN * largest(grid), in_series, position.sizes, position.steps, failed_late
    )
    last, order = effort, runs.simulation.scheme.order
    effort, again = next_effort(runs.control, order, last, verdict)
    if grid:
        # Changes that outlast several runs are noise, as from merging cohorts. Two runs may then
        # agree by chance, so the pair before counts too, and no order of convergence is assumed.
        is_noise = last.runs > 2
        noise = jnp.maximum(last.from_grid, effort.from_grid)
        grid["the results of nearby grids"] = jnp.where(is_noise, noise, 0)
    errors = Errors(found[0], grid, 30 * done.outer, in_slopes.max())
    return errors, effort, again & (failed_late | ~is_fatal(main.status))


def largest(errors: dict[str, Scalar]) -> Scalar:
    return jnp.max(jnp.stack(list(errors.values())), 0) if errors else jnp.asarray(0.0)
