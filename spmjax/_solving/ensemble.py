"""Many runs of a model that differ in their parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from jax.typing import ArrayLike

from spmjax._checks import checked_array, checked_count
from spmjax._errors import ModelError
from spmjax._language.dependencies import dependencies
from spmjax._language.discontinuities.unfollowed import watched
from spmjax._language.forcing import warn_of_forcings_outside
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays, flatten, float_dtype, updated
from spmjax._progress import progress_bar
from spmjax._results.archive import PathLike
from spmjax._results.checkpoint import Checkpoint
from spmjax._results.populations import PopulationQueries
from spmjax._results.solution import Solution
from spmjax._results.status import TOO_LONG, Status
from spmjax._schemes.base import Scheme, State, state_size
from spmjax._schemes.choice import checked_scheme
from spmjax._schemes.environment import ImplicitEnvironment, is_stochastic
from spmjax._solving.batching import map_members
from spmjax._solving.error_control.control import checked_tolerance, choose
from spmjax._solving.error_control.precision import warn_of_rounded_times
from spmjax._solving.limits import require_room
from spmjax._solving.loop import Save, Simulation, checked_save
from spmjax._solving.randomness import checked_key
from spmjax._solving.schedule import Schedule, checked_step, checked_times
from spmjax._solving.solve import announced, numbers_known
from spmjax._solving.start import Start, checked_start
from spmjax._solving.stepper import Run
from spmjax._solving.trials import Trials
from spmjax._staleness import kept_fresh
from spmjax._tracing import cached_by_shape, is_traced, yields_tracers

_SCOUTS = 8
_RETRIES = 3

# What all members share: parameters, the schedule, the start and the key.
_Shared = tuple[Params, Schedule, Start | None, jax.Array | None]


@dataclass(frozen=True)
class _Member:
    simulation: Simulation

    def __call__(self, shared: _Shared, row: tuple[Params, jax.Array]) -> Solution:
        (params, plan, start, key), (own, index) = shared, row
        key = None if key is None else jax.random.fold_in(key, index)
        params = watched(self.simulation.model, updated(params, own))
        return self.simulation(params, plan, start, key)


def ensemble(
    model: Model,
    params: Params,
    ts: ArrayLike | Sequence[float],
    vary: Params | None = None,
    scheme: Scheme | None = None,
    dt: float | None = None,
    save: Save = None,
    *,
    rtol: float = 1e-3,
    start: PopulationQueries | None = None,
    key: jax.Array | None = None,
    members: int | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
) -> Solution:
    """Runs `solve` for many parameter values, on every core and device.

    Each member has its own `status`, and one that fails leaves the others intact.

    Args:
        model: The model.
        params: The parameters that all members share.
        ts: Increasing times.
        vary: Arrays with one row per member, by parameter name. Write a nested name as a nested
            dict or with dots, as in "growth.rate".
        scheme: As for `solve`.
        dt: As for `solve`; all members take the same steps.
        save: As for `solve`. Use it to keep a large ensemble within memory.
        rtol: As for `solve`. The scheme, step and `error` come from trial runs of the members
            with the most extreme values and of a few others.
        start: As for `solve`; all members start from it.
        key: A JAX random key, for `Individuals`. A member's run depends on it and on the
            member's index alone.
        members: The number of replicates of a stochastic run, where `vary` is empty.
        progress: Whether to show a bar; by default only once a run has lasted a few seconds.
        checkpoint: A folder in which finished members are kept. The same call then resumes a run
            that was interrupted, and a call with other inputs is refused.

    Returns:
        A `Solution` with a leading member axis.
    """
    times, rtol, save = checked_times(ts), checked_tolerance(rtol), checked_save(save)
    given = params or {}
    params, rows, count = _checked_members(params, vary, members, key is not None)
    kept = None if checkpoint is None else Checkpoint(checkpoint, (params, rows))
    first = updated(params, jax.tree.map(lambda row: np.zeros(row.shape[1:], row.dtype), rows))
    reads = dependencies(model, first)
    reads.require_read(rows, "vary names")
    warn_of_forcings_outside(reads.forcings, params, times)
    scheme = None if scheme is None else checked_scheme(model, scheme, reads)
    dt, free = None if dt is None else checked_step(dt), dt is None
    earlier, key = checked_start(model, start, float_dtype(first)), checked_key(scheme, key)
    known, error = numbers_known((params, rows, earlier, key), dt), np.nan

    if known is not None:
        with progress_bar(100, "%", None if progress else progress) as bar:
            scouts = _scouts(known[1])
            trials = Trials(
                model,
                [updated(known[0], row) for row in scouts],
                times,
                bar,
                start=known[2],
                key=known[3],
                comparing=None in (scheme, dt),
                sampled=bool(rows) and count > len(scouts),
                as_given=() if is_traced(given) else [updated(given, row) for row in scouts],
                reads=reads,
            )
            scheme, dt, error, _ = choose(trials, scheme, dt, rtol)
    assert dt is not None
    if np.isnan(error):
        warn_of_rounded_times(times, dt, reads, float_dtype(first))
    scheme = checked_scheme(model, scheme, reads)
    require_room(model, scheme, count * (len(times) if save is None else save == "last"))

    def run(scheme: Scheme, dt: float) -> Solution:
        simulation, traced = (
            Simulation(model, scheme, save),
            yields_tracers((params, rows, earlier)),
        )
        plan = simulation.plan(first, times, dt, reversible=traced, varying=list(rows))
        size = _working_size(model, scheme, (first, earlier))
        shared, own = (params, plan, earlier, key), (rows, np.arange(count, dtype=np.uint32))
        solution = map_members(
            _Member(simulation), shared, own, size=size, progress=progress, checkpoint=kept
        )
        return simulation.labelled(solution, times, dt, error)

    with kept_fresh(save):
        solution = run(scheme, dt)
    for retry in range(_RETRIES if free and not is_traced(solution.status) else 0):
        # A member that no scout resembled may need a shorter step; a hopeless one gains nothing.
        status = np.asarray(solution.status)
        if not np.any(status & TOO_LONG):
            break
        explicit = not isinstance(scheme, ImplicitEnvironment)
        if explicit and model.environment and np.any(status & Status.STIFF) and retry:
            scheme = ImplicitEnvironment(scheme)
        dt /= 2
        solution = run(scheme, dt)
    return announced(replace(solution, varied=dict(rows)))


@cached_by_shape
def _working_size(model: Model, scheme: Scheme, inputs: tuple[Params, Start | None]) -> int:
    """About how many numbers one member works on at a time."""

    def opening(params: Params, start: Start | None) -> State:
        key = jax.random.key(0) if is_stochastic(scheme) else None
        return Run(model, scheme, params, start).opening(0, key)

    size = state_size(jax.eval_shape(opening, *inputs))
    # A stochastic step is many small kernels, each of which reads only a part of the state.
    return size // 6 if is_stochastic(scheme) else size


def _checked_members(
    params: Params, vary: Params | None, members: int | None, random: bool
) -> tuple[Params, Params, int]:
    """The shared parameters, the rows of those that vary, and the number of members."""
    if members is not None and not vary:
        if not random:
            raise ModelError(
                "Without vary, the members differ only by chance. Pass scheme=Individuals(...) "
                "and key=jax.random.key(0)."
            )
        return as_arrays(params), {}, checked_count("members", members, 1)
    if not isinstance(vary, Mapping) or not vary:
        raise ModelError(
            "vary must map parameter names to arrays, as in {'mu': [0.1, 0.2]}. For replicates of "
            "a stochastic run, pass members instead."
        )
    rows = {
        name: row if isinstance(row, jax.Array) else checked_array(name, row)
        for name, row in flatten(vary).items()
    }
    lengths = {name: len(row) if row.ndim else 0 for name, row in rows.items()}
    if len(set(lengths.values())) > 1 or not all(lengths.values()):
        raise ModelError(
            f"Every array in vary needs one row per member, but their lengths are {lengths}. "
            "For all combinations, flatten the arrays of np.meshgrid."
        )
    [count] = set(lengths.values())
    if members not in (None, count):
        raise ModelError(
            f"members is {members}, but vary has {count} rows. For replicates of each row, repeat "
            "the rows with np.repeat and leave members out."
        )
    shared = updated(params or {}, dict.fromkeys(rows))
    dtype = float_dtype({"shared": shared, "rows": rows})
    rows = {name: row.astype(dtype) for name, row in rows.items()}
    shared = as_arrays(shared)
    recast = lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf
    return jax.tree.map(recast, shared), rows, count


def _scouts(rows: Params) -> list[Params]:
    """A few members for trial runs: those with extreme values, then evenly spaced ones."""
    if not rows:
        return [{}]
    rows = jax.tree.map(np.asarray, rows)
    table = np.stack([row.reshape(len(row), -1).mean(1) for row in rows.values()], 1)
    usable = np.flatnonzero(np.isfinite(table).all(1))
    usable = usable if len(usable) else np.arange(len(table))
    extremes = np.stack([table[usable].argmax(0), table[usable].argmin(0)], 1).ravel()
    spaced = np.linspace(0, len(usable) - 1, _SCOUTS).astype(int)
    order = list(dict.fromkeys([*extremes, *spaced]))
    chosen = usable[order[: max(_SCOUTS, min(len(set(extremes)), 32))]]
    return [{name: np.asarray(row[member]) for name, row in rows.items()} for member in chosen]
