"""Tries a few steps, accepts or rejects them, and proposes the next.

The error of a try is found by step doubling, and the step follows it by the elementary controller
h ← 0.9 h (tolerance / error)^(1 / (order + 1)). A try that fails is repeated with shorter steps.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from spmjax._language.dependencies import dependencies
from spmjax._numerics.arrays import Scalar, ratio
from spmjax._numerics.trees import tree_where
from spmjax._results.status import CURABLE, Status, flag
from spmjax._schemes.base import State
from spmjax._schemes.environment import ImplicitEnvironment, own_decay
from spmjax._solving.adaptive.control import Effort
from spmjax._solving.adaptive.errors import FLOOR
from spmjax._solving.adaptive.peaks import Peaks
from spmjax._solving.adaptive.runs import Quantities, Runs, States, quantities, with_bits
from spmjax._solving.adaptive.state_events import Approach
from spmjax._solving.health import environment_pace, turnover
from spmjax._solving.limits import MOST_DEFAULT_STEPS

COURANT_NUMBER = 0.9
# Where steps are at their limit, this many units share the work of choosing and preparing them.
MOST_UNITS = 8


class Position(NamedTuple):
    """Where the runs are, and what the controller remembers. A unit is two main steps, or one.

    Attributes:
        knot: The block of `Control.knots` that they are in.
        unit: The length that is proposed for the next unit.
        steps: The steps of the main run so far.
        sizes: The greatest gross size of each quantity so far.
        extremes: The shortest and the longest of those steps.
        approach: How near the jumps are that the environment sets off, if there are any.
    """

    states: States
    t: Scalar
    knot: Int[Array, ""]
    unit: Scalar
    steps: Scalar
    sizes: Quantities
    extremes: Float[Array, 2]
    approach: Approach | None


class Try(NamedTuple):
    """What a derivative needs to know to take the same steps.

    Attributes:
        steps: How many the main run took; -1 if the try was rejected.
        shares: How much of its block had passed at the start and at the end.
        thrown: The switch that was thrown, by index; -1 if none was.
    """

    steps: Int[Array, ""]
    shares: Float[Array, 2]
    thrown: Int[Array, ""]


def first_position(runs: Runs) -> Position:
    state = runs.first
    span, sizes = runs.control.span, quantities(runs.main, state, gross=True)
    # A few short steps show how fast the switches are being approached.
    unit = span * (3e-4 if runs.switches else 1)
    approach = runs.switches and Approach.at(runs, state)
    extremes = jnp.array([np.inf, 0], span.dtype)
    return Position(runs.opened(), state.t, jnp.int32(0), unit, 0 * span, sizes, extremes, approach)


def attempt(
    runs: Runs, peaks: Peaks, effort: Effort, now: Position, active: Bool[Array, ""]
) -> tuple[Position, Try]:
    """One try towards the end of the present block, and the pulses there if it arrives."""
    control, knots = runs.control, runs.control.knots
    before = runs.main_state(jax.lax.stop_gradient(now.states))
    knot = jnp.minimum(now.knot, len(knots.ends) - 1)
    t, start, end = before.t, knots.ends[jnp.maximum(knot - 1, 0)], knots.ends[knot]
    span, eps, order = control.span, jnp.finfo(t.dtype).eps, runs.simulation.scheme.order

    limit, trouble = _longest_unit(runs, peaks, effort, before, now.steps, end - start)
    rounding = eps * (16 * jnp.abs(t) + span / 1000)
    # Errors that never fall, as where a switch is thrown to and fro, must not stop the run.
    least = jnp.maximum(
        rounding, (now.steps > effort.spare) * control.parts[0] * span / effort.spare
    )
    located = jnp.maximum(least, span * jnp.maximum(control.rtol / 1000, 20 * eps))
    unit = now.unit
    if now.approach:
        unit = jnp.minimum(unit, jnp.maximum(0.75 * now.approach.time_left, located))
    unit = jnp.maximum(jnp.minimum(unit, limit), rounding)
    left = jnp.maximum(jnp.ceil((end - t) / unit * (1 - 2e-6)), 1)
    units = jnp.minimum(left, jnp.where(unit < limit, 1, 1 if runs.switches else MOST_UNITS))
    arrives = (units == left) | (knots.counts[knot] == 0)
    reached = jnp.where(arrives, end, t + (end - t) * units / left)
    length, moves = (reached - t) / units, active & (knots.counts[knot] > 0) & (reached > t)
    units = jnp.where(moves, units, 0).astype(np.int32)
    steps, dt = units * control.parts[0], length / control.parts[0]

    doubles = moves & (effort.tolerance < np.inf)
    states, doubled = runs.advanced(now.states, reached, units, doubles)
    seen, doubled = jax.lax.stop_gradient((states, doubled))
    after, values = runs.main_state(seen), seen[0].values[0]
    sizes = jnp.fmax(now.sizes, quantities(runs.main, after, gross=True))
    scale = jnp.maximum(jnp.abs(values), FLOOR * jnp.maximum(sizes, effort.sizes))
    error = jnp.max(ratio(jnp.abs(values - doubled.values), scale))
    error = jnp.where(doubles, error / (units * effort.tolerance), 0)
    if peaks.in_levels:  # The pace of the environment is only known once the steps are taken.
        crossed = peaks.crossed(before, after) * control.adapts / jnp.maximum(steps, 1)
        error = jnp.maximum(error, crossed ** (order + 1))
        least = jnp.where(crossed > 0.1, jnp.clip(span / 10_000, rounding, least), least)

    raised = flag(Status.NON_FINITE, ~jnp.all(jnp.isfinite(values))) | after.status
    others = doubled.status | (seen[0].status & ~now.states[0].status)[:2][-1]
    failed = moves & control.adapts & ((((raised | others) & CURABLE) != 0) | jnp.isnan(error))
    approach, thrown = now.approach, jnp.int32(-1)
    if approach:
        approach, thrown = approach.after(runs, before, after, unit < limit)
    if approach and control.slows_environment:
        # A rate that switches off where its variable runs out can only be stepped past.
        steps_past = (length <= 1.01 * located) & ((raised | others) & CURABLE == Status.STIFF)
        kept = ~flag(Status.STIFF, steps_past)
        states = [each._replace(status=each.status & kept) for each in states]
        failed &= ~steps_past
        raised &= kept
    too_coarse = ((error > 1) & (length > 1.01 * least)) | (
        (thrown >= 0) & (length > 1.01 * located)
    )
    accepted = active & ~(moves & (too_coarse | (failed & (length > 1.01 * rounding))))

    factor = jnp.clip(0.9 * error ** (-1 / (order + 1)), 0.2, 3)
    # A unit that was cut short by the end of its block says nothing against the one proposed.
    proposal = jnp.maximum(length * factor, jnp.where(accepted & (factor >= 1), unit, 0))
    proposal = jnp.maximum(jnp.where(~accepted & (thrown >= 0), length / 4, proposal), least)
    proposal = jnp.where(moves, jnp.where(failed, length / 4, proposal), now.unit)

    states = with_bits(states, jnp.where(moves, raised | trouble, 0))
    if knots.firing is not None:
        states = runs.pulsed(states, knots.firing[knot] & accepted & arrives)
    counts = moves & (end - start > 1e-3 * jnp.minimum(limit, now.extremes[1]))  # Not a sliver.
    extremes = jnp.stack([jnp.minimum(now.extremes[0], dt), jnp.maximum(now.extremes[1], dt)])
    extremes = jnp.where(counts, extremes, now.extremes)
    later = Position(
        states, reached, knot + arrives, proposal, now.steps + steps, sizes, extremes, approach
    )
    shares = jnp.stack([ratio(t - start, end - start), ratio(reached - start, end - start)])
    record = Try(jnp.where(accepted, steps, -1), shares.at[1].max(arrives), thrown)
    return tree_where(accepted, later, now._replace(unit=proposal)), record


def _longest_unit(
    runs: Runs, peaks: Peaks, effort: Effort, state: State, steps: Scalar, block: Scalar
) -> tuple[Scalar, Int[Array, ""]]:
    """The longest unit that may be tried, and the `Status` bits of a run that cannot go on."""
    run, control = runs.main, runs.control
    system, span = run.system, control.span
    pace = turnover(system, run.scheme, state, run.samples(state))
    stable = jnp.fmin(COURANT_NUMBER * run.dynamics.stable_step(state), 0.5 / pace)
    relaxing = jnp.full_like(span, np.inf)
    if state.env and not isinstance(run.scheme, ImplicitEnvironment):
        decays = ravel_pytree(own_decay(run.dynamics, state))[0]
        fastest = jnp.max(jnp.where(jnp.isfinite(decays), decays, 0))
        relaxing = 1 / jnp.abs(jnp.maximum(environment_pace(system, state), fastest))
    if control.slows_environment:
        relaxing = jnp.maximum(relaxing, span / 2000)
    # A rate that reads the time may change in any way, whatever the populations do.
    fewest = 256 if dependencies(system.model, system.params).reads_time else 32
    natural = jnp.minimum(run.dynamics.natural_step(state), span / fewest)
    # A step that outlasts a delay must extrapolate the past, which only a short delay is left to.
    lags = [jnp.maximum(system.delay(name), span / 256) for name in state.past]
    limits = jnp.stack([stable, relaxing, peaks.longest_step(state.t), natural, block, *lags])
    limit = jnp.where(control.adapts, effort.scale * jnp.nanmin(limits), np.inf)

    # A fast start may soon be over, so a run is not given up before it has taken some steps.
    rest = (control.knots.ends[-1] - state.t) * (steps > 256) * control.adapts
    stiff = (
        (rest > 10_000 * relaxing) & (relaxing < stable / 2) & (rest < MOST_DEFAULT_STEPS * stable)
    )
    endless = (steps > control.most_steps) | (rest * (steps > 2048) > control.most_steps * stable)
    stiff |= ~control.adapts & (pace * jnp.minimum(control.longest, block) > 1)
    trouble = flag(Status.STIFF, stiff) | flag(Status.STEPS, endless)
    return jnp.minimum(limit, control.parts[0] * control.longest), trouble
