"""Runs a schedule in pieces of under a second, so that it shows progress and can be stopped.

The pieces take the same steps wherever they are cut, so the result does not depend on the clock.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from spmjax._language.model import without_kernels
from spmjax._language.parameters import Params
from spmjax._language.system import Values
from spmjax._numerics.arrays import Array
from spmjax._numerics.one_kernel import as_one_kernel
from spmjax._numerics.trees import chained, chosen, to_host
from spmjax._results.status import is_fatal
from spmjax._schemes.base import State, state_size
from spmjax._solving.loop import Block, Series, Simulation, steps_of
from spmjax._solving.schedule import Schedule
from spmjax._solving.start import Start
from spmjax._solving.stepper import Run
from spmjax._tracing import compiled

_SECONDS = 0.25
# The numbers of state, times the steps, in the first piece.
_FIRST_WORK = 2_000_000
# Blocks in a piece. There are few choices, since each is compiled apart.
_ROWS = 2, 16, 256
_MOST_NUMBERS_RETURNED = 2**22


class _Piece(NamedTuple):
    """Of each block, the steps from `done` up to `until`."""

    block: Block
    done: Array
    until: Array


class Finish(NamedTuple):
    """A run over a schedule.

    Attributes:
        state: The last state.
        fields: Those of the Solution, on the host.
        magnitudes: The greatest size that each environment variable and integral has had. For an
            integral, parts of opposite sign do not cancel.
    """

    state: State
    fields: dict[str, Any]
    magnitudes: tuple[Values, Values]


def run_in_pieces(
    simulation: Simulation,
    params: Params,
    start: Start | None,
    state: State,
    plan: Schedule,
    detailed: NDArray[np.intp],
    report: Callable[[float], None],
    times: int | None = None,
    brief: bool = False,
) -> Finish:
    """Runs `plan` from `state`.

    Args:
        simulation: The model and scheme, with `save` None or a function.
        params: The parameters.
        start: What the scheme was bound with.
        state: The state at the first time of `plan`.
        plan: A schedule on the host, with all its events.
        detailed: The requested times, by index, at which to keep the distributions.
        report: Takes the share of the steps that is done.
        times: The number of times to size the pieces for; by default those of `plan`.
        brief: Whether to compile quickly, at the cost of steps that are several times slower.
    """
    observed = np.arange(len(plan.ends)) if plan.observed is None else plan.observed
    size = state_size(state)
    fitting = [rows for rows in _ROWS if rows * size <= _MOST_NUMBERS_RETURNED] or _ROWS[:1]
    rows = fitting[-1] if (times or len(observed)) > 8 * _ROWS[1] else fitting[:2][-1]
    series, distributions, magnitudes = [], [], []
    budget = max(_FIRST_WORK // size, 1)
    pieces = _pieces(
        functools.partial(_COMPILED[brief], simulation, params, start),
        state,
        plan,
        rows,
        budget,
        report,
    )
    for state, outcome, kept, finished in pieces:  # noqa: B007
        magnitudes.append(kept.pop("magnitudes"))
        distributions.append(_rows(kept.pop("_distributions"), finished, observed[detailed]))
        series.append(_rows(kept, finished, observed))
    fields = chained(series) | {"_distributions": chained(distributions)} | outcome
    return Finish(state, fields, jax.tree.map(np.fmax.reduce, chained(magnitudes)))


def _rows(kept: Series, blocks: NDArray[np.intp], wanted: Array) -> Series:
    rows = np.flatnonzero(np.isin(blocks, wanted))
    return jax.tree.map(lambda leaf: leaf[rows], kept)


def _pieces(
    advance: Callable[[State, _Piece], tuple[State, tuple[dict[str, Any], Series]]],
    state: State,
    plan: Schedule,
    rows: int,
    budget: int,
    report: Callable[[float], None],
) -> Iterator[tuple[State, dict[str, Any], Series, NDArray[np.intp]]]:
    """After each piece: the state, its outcome, what was kept, and the blocks that it finished."""
    counts, first, done = np.array(plan.counts, np.int64), 0, 0
    total = max(counts.sum(), 1)
    while first < len(counts):
        index = np.minimum(first + np.arange(rows), len(counts) - 1)
        wanted = np.where(first + np.arange(rows) < len(counts), counts[index], budget + 1)
        begun = np.where(np.arange(rows) == 0, done, 0)
        left = budget - (np.cumsum(wanted - begun) - (wanted - begun))
        real = (first + np.arange(rows) < len(counts)) & (left >= 0)
        until = np.where(real, np.minimum(wanted, begun + left), 0)
        firing = None if plan.firing is None else np.asarray(plan.firing)[index]
        steps = np.where(real, wanted, 1).astype(np.int32)
        block = Block(plan.ends[index], plan.steps[index], steps, firing)
        piece = _Piece(block, begun.astype(np.int32), until.astype(np.int32))

        clock = time.perf_counter()
        state, results = advance(state, piece)
        outcome, kept = to_host(results)
        seconds = time.perf_counter() - clock
        finished = until == steps
        yield state, outcome, kept, np.where(finished, index, -1)

        first += finished.sum()
        done = until[finished.sum()] if finished.sum() < rows else 0
        if seconds < _SECONDS / 2 and (until - begun).sum() == budget:
            budget *= 8 if seconds < _SECONDS / 16 else 2
        elif seconds > 4 * _SECONDS:
            budget = max(budget // 2, 1)
        if is_fatal(outcome["status"]):  # All that follows is NaN.
            counts[first:], done = 0, 0
        report(1 - (counts[first:].sum() - done) / total)


def _advance(
    simulation: Simulation, params: Params, start: Start | None, state: State, piece: _Piece
) -> tuple[State, tuple[dict[str, Any], Series]]:
    run = Run(simulation.model, simulation.scheme, params, start)

    def through(state: State, row: _Piece) -> tuple[State, Series]:
        block, began = row.block, state.t
        timed, finished = steps_of(block, state, run.stepping(block.dt)), row.until == block.steps

        def step(k: jax.Array, carried: tuple[State, Values]) -> tuple[State, Values]:
            state, greatest = carried
            larger = lambda value, before: jnp.maximum(jnp.abs(value), before)
            return timed(block.steps - k, state), jax.tree.map(larger, state.env, greatest)

        unmoved = state, jax.tree.map(jnp.zeros_like, state.env)
        state, greatest = jax.lax.fori_loop(row.done, row.until, step, unmoved)
        state = state.replace(t=jnp.where(finished, block.end, began))
        state = run.pulsed(state, None if block.firing is None else block.firing & finished)
        seen = run.inspected(state, jnp.where(block.steps > 0, block.dt, 0))
        status, failed_at = chosen(
            finished, (seen.status, seen.failed_at), (state.status, state.failed_at)
        )
        state = state.replace(status=status, failed_at=failed_at)
        # An unfinished block holds a state that depends on the clock.
        gross = {k: jnp.where(finished, v, 0) for k, v in _gross_integrals(run, state).items()}
        return state, simulation.reduced(run.observe(state)) | {"magnitudes": (greatest, gross)}

    state, kept = as_one_kernel(jax.lax.scan)(through, state, piece)
    return state, (simulation.outcome(run, state), kept)


_COMPILED = {brief: compiled(_advance, static=(0,), brief=brief) for brief in (False, True)}


def _gross_integrals(run: Run, state: State) -> Values:
    system, samples = run.system, run.samples(state)
    c, found = system.at(state), {}
    for name, integral in without_kernels(system.model, system.model.integrals).items():
        x, numbers = samples[integral.population]
        found[name] = jnp.sum(jnp.abs(system.weight(name, x, c) * numbers))
    return found
