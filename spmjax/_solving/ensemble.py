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
from spmjax._language.identity import identified
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays, as_mapping, flatten, float_dtype, updated
from spmjax._numerics.arrays import Array
from spmjax._progress import progress_bar
from spmjax._results.archive import PathLike
from spmjax._results.checkpoint import Checkpoint
from spmjax._results.populations import PopulationQueries
from spmjax._results.solution import Solution
from spmjax._schemes.base import Scheme, state_size
from spmjax._schemes.environment import follows_state_events, is_stochastic
from spmjax._solving.adaptive.control import Control
from spmjax._solving.adaptive.program import Diagnosis
from spmjax._solving.batching import map_members
from spmjax._solving.defaults.members import Members, Sweep
from spmjax._solving.limits import require_room
from spmjax._solving.loop import Save, Simulation, checked_save
from spmjax._solving.plans import Method, Plan, planned, simulate
from spmjax._solving.randomness import checked_key
from spmjax._solving.refine import refine
from spmjax._solving.reporting import announced, labelled, warn_of_traced_errors
from spmjax._solving.schedule import checked_times
from spmjax._solving.solve import checked_request, traced_method, with_error
from spmjax._solving.start import Start, checked_start
from spmjax._solving.stepper import first_shapes
from spmjax._tracing import is_traced, known_values, on_cpu, yields_tracers

# What all members share: parameters, the plan, the start and the key.
_Shared = tuple[Params, Plan, Start | None, jax.Array | None]
# What is a member's own: parameters, its index and its start.
_Own = tuple[Params, jax.Array, Start | None]


@dataclass(frozen=True)
class _Member:
    simulation: Simulation

    def __call__(self, shared: _Shared, row: _Own) -> tuple[Solution, Diagnosis | None]:
        (params, plan, start, key), (own, index, own_start) = shared, row
        key = None if key is None else jax.random.fold_in(key, index)
        locates = follows_state_events(self.simulation.scheme)
        params = watched(self.simulation.model, updated(params, own), locates=locates)
        return simulate(self.simulation, params, plan, own_start or start, key)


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
    max_steps: int | None = None,
) -> Solution:
    """Runs `solve` for many parameter values, on every core and device.

    Each member has its own `status`, and one that fails leaves the others intact.

    Args:
        model: The model.
        params: The parameters that all members share.
        ts: Increasing times.
        vary: Arrays with one row per member, by parameter name. Write a nested name as a nested
            dict or with dots, as in "growth.rate". If `params` is another pytree, this may be one
            like it.
        scheme: As for `solve`.
        dt: As for `solve`. By default each member takes steps of its own.
        save: As for `solve`. Use it to keep a large ensemble within memory.
        rtol: As for `solve`. Each member has its own `error`, and all share the grid that the
            most demanding one needs.
        start: As for `solve`, or an ensemble of as many members, which each go on from their own
            end.
        key: A JAX random key, for `Individuals`. A member's run depends on it and on the
            member's index alone.
        members: The number of replicates of a stochastic run, where `vary` is empty.
        progress: Whether to show a bar; by default only once a run has lasted a few seconds.
        checkpoint: A folder in which finished members are kept. The same call then resumes a run
            that was interrupted, and a call with other inputs is refused.
        max_steps: As for `solve`.

    Returns:
        A `Solution` with a leading member axis. `sweep[i]` is one member.
    """
    times, save, given = checked_times(ts, traceable=True), checked_save(save), as_mapping(params)
    if not isinstance(vary, Mapping | None) and type(vary) is type(params):
        vary = {name: row for name, row in as_mapping(vary).items() if jax.tree.leaves(row)}
    if isinstance(start, Solution) and start.status.ndim:  # Each goes on as it was.
        members, vary = members or len(start.status), {**start.varied, **flatten(vary or {})}
    params, rows, count = _checked_members(
        given, vary, members, key is not None or start is not None
    )
    kept = None if checkpoint is None else Checkpoint(checkpoint, (params, rows))
    first = updated(params, jax.tree.map(lambda row: np.zeros(row.shape[1:], row.dtype), rows))
    model, added = identified(model, first)
    params, first, reads = {**params, **added}, first | added, dependencies(model, first | added)
    reads.require_read(rows, "vary names")
    warn_of_forcings_outside(reads.forcings, params, times)
    request = checked_request(model, first, scheme, dt, rtol, max_steps)
    earlier = checked_start(model, start, float_dtype(first), count)
    starts = (None, earlier) if earlier and earlier.fired.ndim > 1 else (earlier, None)
    key, traced = checked_key(request.scheme, key), yields_tracers((params, rows, times, earlier))

    def run(method: Method, params: Params, rows: Params, times: Array, starts: tuple) -> Sweep:
        require_room(model, method.scheme, count * (len(times) if save is None else save == "last"))
        traced = yields_tracers((params, rows, times, starts))
        some = updated(params, jax.tree.map(lambda row: np.zeros(row.shape[1:], row.dtype), rows))
        plan = planned(model, method, some, times, reversible=traced, varying=list(rows))
        one = starts[0] or jax.tree.map(lambda leaf: leaf[0], starts[1])
        size = state_size(first_shapes(model, method.scheme, (some, one))[0])
        # A stochastic step is many small kernels, each of which reads only a part of the state.
        size = size // 6 if is_stochastic(method.scheme) else size
        if isinstance(plan, Control) and on_cpu():
            # Members of one block wait for each other at every step, and compile slowly together.
            # That only pays where a member alone is too small to fill a core's vectors.
            size = 64 * size if size < 32 else 2**20
        found = map_members(
            _Member(Simulation.of(model, method.scheme, save, some, one)),
            (params, plan, starts[0], key),
            (rows, np.arange(count, dtype=np.uint32), starts[1]),
            size=size,
            progress=progress,
            checkpoint=kept,
        )
        return Sweep(method, found[0], found[1], request)

    known, more = known_values((params, rows, times, starts, key)), 0.0
    if known is None:
        method = traced_method(model, first, times, request)
    else:
        with progress_bar(100, "%", None if progress else progress) as bar:
            each = Members(model, count, bar, request, *known)
            method = each.first_method()
        if not traced or method.estimates != "nothing":
            known = known[0], known[1], np.asarray(known[2], float), known[3]
            sweep = refine(lambda method: run(method, *known), method, each.finer, request.rtol)
            more, method = each.judged(sweep, {} if is_traced(given) else given), sweep.method
            if sweep.diagnosis and not request.max_steps:
                room = max(np.max(sweep.diagnosis.steps), (method.capacity or 0) / 8)
                method = method._replace(capacity=None).with_room(room)
    if traced:
        sweep = run(method, params, rows, times, starts)
        warn_of_traced_errors(sweep.solution, sweep.diagnosis, request, judged=known is not None)
    solution = sweep.solution if traced else with_error(sweep.solution, more, request.rtol)
    solution = labelled(solution, sweep.method, sweep.diagnosis, times, save)
    return announced(replace(solution, varied=dict(rows)))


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
