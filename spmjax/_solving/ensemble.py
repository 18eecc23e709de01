"""Many runs of a model that differ in their parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from spmjax._checks import checked_array, checked_count
from spmjax._errors import ModelError
from spmjax._language.fluctuation import fluctuating
from spmjax._language.forcing import warn_of_forcings_outside
from spmjax._language.identity import identified
from spmjax._language.model import Model
from spmjax._language.parameters import (
    Params,
    as_arrays,
    as_mapping,
    flatten,
    float_dtype,
    replaced,
    updated,
)
from spmjax._results.archive import PathLike
from spmjax._results.checkpoint import Checkpoint
from spmjax._results.populations import PopulationQueries
from spmjax._results.solution import Solution
from spmjax._schemes.base import Scheme
from spmjax._solving.defaults.choice import Request
from spmjax._solving.loop import Save, checked_save
from spmjax._solving.members import Members, best_sweep
from spmjax._solving.randomness import Drawing, checked_key
from spmjax._solving.schedule import checked_times
from spmjax._solving.solve import solution_of
from spmjax._solving.start import checked_start
from spmjax._tracing import is_traced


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
            dict or with dots, as in "growth.rate" or "rain.sd". If `params` is another pytree, this
            may be one like it, and so may the value of one parameter.
        scheme: As for `solve`.
        dt: As for `solve`. By default each member takes steps of its own.
        save: As for `solve`. Use it to keep a large ensemble within memory.
        rtol: As for `solve`. Each member has its own `error`, and all share the grid that the
            most demanding one needs.
        start: As for `solve`, or an ensemble of as many members, which each go on from their own
            end.
        key: A JAX random key, as for `solve`. A member's random numbers depend on it and on the
            member's index alone.
        members: The number of replicates of a random run, where `vary` is empty.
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
    named = vary
    if isinstance(start, Solution) and start.status.ndim:  # Each goes on as it was.
        members, vary = members or len(start.status), {**start.varied, **flatten(vary or {})}
    random = key is not None or start is not None or bool(fluctuating(given))
    shared, rows, count = _checked_members(given, vary, members, random)
    kept = None if checkpoint is None else Checkpoint(checkpoint, (shared, rows))
    params = updated(shared, jax.tree.map(lambda row: np.zeros(row.shape[1:], row.dtype), rows))
    drawing, random_names = Drawing.of(params, times, key, rows), fluctuating(params)
    if drawing:
        params = replaced(params, drawing.paths())
    model, added = identified(model, params)
    earlier = checked_start(model, start, float_dtype(params), count)
    drawing = drawing and replace(drawing, params={**drawing.params, **added})
    own = rows, count, progress, kept, drawing
    job = Members(model, params | added, times, save, earlier, None, None, *own)
    whole = lambda name: head if (head := name.rpartition(".")[0]) in random_names else name
    job.reads.require_read(map(whole, flatten(named or {})), "vary names")
    warn_of_forcings_outside(job.reads.forcings, shared, times)
    request = Request.checked(job, scheme, dt, rtol, max_steps)
    best = lambda known: best_sweep(known, request, known.params if is_traced(given) else given)
    key = checked_key(request.scheme, key, has_paths=bool(random_names))
    solution = solution_of(replace(job, key=key), request, best)
    return replace(solution, varied=dict(rows))


def _checked_members(
    params: Params, vary: Params | None, members: int | None, random: bool
) -> tuple[Params, Params, int]:
    """The shared parameters, the rows of those that vary, and the number of members."""
    if members is not None and not vary:
        if not random:
            raise ModelError(
                "Without vary, the members differ only by chance. Pass key=jax.random.key(0), "
                "with scheme=Individuals(...) or a Fluctuating parameter."
            )
        return as_arrays(params), {}, checked_count("members", members, 1)
    if not isinstance(vary, Mapping) or not vary:
        raise ModelError(
            "vary must map parameter names to arrays, as in {'mu': [0.1, 0.2]}. For replicates of "
            "a stochastic run, pass members instead."
        )
    rows = {name: _as_rows(name, row) for name, row in flatten(vary).items()}
    lengths = {name: _length(row) for name, row in rows.items()}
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
    rows = {name: jax.tree.map(lambda v: v.astype(dtype), row) for name, row in rows.items()}
    shared = as_arrays(shared)
    recast = lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf
    return jax.tree.map(recast, shared), rows, count


def _as_rows(name: str, given: PyTree) -> PyTree:
    """An array, or for a parameter that is a pytree, such as a spline, one of arrays."""
    as_array = lambda row: row if isinstance(row, jax.Array) else checked_array(name, row)
    return as_array(given) if isinstance(given, Sequence) else jax.tree.map(as_array, given)


def _length(rows: PyTree) -> int:
    """The number of members; 0 unless every array has the same."""
    lengths = {len(each) if each.ndim else 0 for each in jax.tree.leaves(rows)}
    return lengths.pop() if len(lengths) == 1 else 0
