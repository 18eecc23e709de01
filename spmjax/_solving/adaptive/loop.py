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

from spmjax._numerics.arrays import Flag, Scalar
from spmjax._numerics.kernels import for_any_member
from spmjax._numerics.one_kernel import as_one_kernel
from spmjax._numerics.trees import with_part
from spmjax._results.status import is_fatal
from spmjax._schemes.base import State
from spmjax._schemes.resolution import is_on_grid
from spmjax._solving.adaptive.control import Effort
from spmjax._solving.adaptive.controller import Position, attempt, first_position
from spmjax._solving.adaptive.damping import is_damped
from spmjax._solving.adaptive.errors import COMPARED_TIMES, outer_share
from spmjax._solving.adaptive.peaks import Peaks, Samples, sampled_rates
from spmjax._solving.adaptive.replay import Tape
from spmjax._solving.adaptive.runs import Runs, States, with_bits
from spmjax._solving.loop import Series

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
        damped: Whether the steps have damped a cycle away; None unless they are implicit.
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
    damped: Flag | None
    tape: Tape | None


def begun(runs: Runs, *, taped: bool = False) -> tuple[Progress, Samples, Effort]:
    """A run before its first step."""
    control, state, position = runs.control, runs.first, first_position(runs)
    rows, zero = len(control.observed), 0 * state.t
    room = lambda count: lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype)
    kept, values, shapes = jax.eval_shape(lambda: _seen(runs, position.states, state))
    may_damp = runs.main.dynamics.meets_every_rate and control.estimates != "nothing"
    progress = Progress(
        position,
        jnp.int32(0),
        jnp.int32(0),
        jax.tree.map(room(1 if runs.simulation.save == "last" else rows), kept),
        room(rows)(values),
        room(_STRETCHES)(values) if taped else None,
        jax.tree.map(room(min(rows, COMPARED_TIMES)), shapes),
        zero,
        jnp.asarray(False) if may_damp else None,
        Tape.empty(runs) if taped else None,
    )
    rates = Samples(jnp.asarray(control.knots.ends), {}, None, {})
    if control.estimates != "nothing":
        rates = sampled_rates(runs.main.dynamics, state, rates.knots)
    return progress, jax.lax.stop_gradient(rates), Effort.first(control, position.sizes)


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
        if now.damped is not None:
            now = now._replace(damped=is_damped(runs, now.position, position, now.damped))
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
