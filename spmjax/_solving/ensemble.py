"""Many runs of a model that differ in their parameters."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from spmjax._errors import ModelError
from spmjax._language.dependencies import dependencies
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays, flatten, float_dtype, updated
from spmjax._results.solution import Solution
from spmjax._results.status import TOO_LONG
from spmjax._schemes.base import Scheme
from spmjax._schemes.choice import checked_scheme
from spmjax._solving.batching import map_members
from spmjax._solving.initial_checks import initial_checks
from spmjax._solving.loop import Save, Simulation
from spmjax._solving.schedule import Schedule, checked_step, checked_times, schedule
from spmjax._solving.step_size import first_guess, numbers_known, sound_step
from spmjax._solving.stepper import Run
from spmjax._tracing import cached_by_shape, compiled, is_traced, yields_tracers

_SCOUTS = 8
_RETRIES = 4


@dataclass(frozen=True)
class _Member:
    simulation: Simulation

    def __call__(self, shared: tuple[Params, Schedule], row: Params) -> Solution:
        return self.simulation(updated(shared[0], row), shared[1])


def ensemble(
    model: Model,
    params: Params,
    ts: Any,
    vary: Params,
    scheme: Scheme | None = None,
    dt: float | None = None,
    save: Save = None,
    *,
    progress: bool | None = None,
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
        progress: Whether to show a bar; by default only once a run has lasted a few seconds.

    Returns:
        A `Solution` with a leading member axis.
    """
    times, (params, rows) = checked_times(ts), _checked_members(params, vary)
    first = updated(params, jax.tree.map(lambda row: np.zeros(row.shape[1:], row.dtype), rows))
    reads = dependencies(model, first)
    reads.require_read(rows, "vary names")
    simulation = Simulation(model, checked_scheme(model, scheme, reads), save)
    size = _state_size(model, simulation.scheme, first)
    chosen, dt = dt is None, None if dt is None else checked_step(dt)

    def run(what: Simulation, shared: Params, rows: Params, step: float, bar: Any) -> Solution:
        traced = yields_tracers((shared, rows))
        plan = schedule(times, step, float_dtype(first), reversible=traced)
        return map_members(_Member(what), (shared, plan), rows, size=size, progress=bar)

    known = numbers_known((params, rows), dt)
    if known is not None:
        shared, scouts = known[0], _scouts(known[1])
        checks = jax.device_get(_initial_checks(model, simulation.scheme, shared, scouts, times[0]))
        trial = Simulation(model, simulation.scheme, "totals")
        attempt = lambda step: run(trial, shared, scouts, step, False)
        dt, _ = sound_step(dt, checks, attempt, trial.scheme, times, reads.reads_time)
    assert dt is not None
    solution = run(simulation, params, rows, dt, progress)
    for _ in range(_RETRIES if chosen and not is_traced(solution.status) else 0):
        # A member that no scout resembled may need a shorter step; a hopeless one gains nothing.
        failures = np.count_nonzero(np.asarray(solution.status) & int(TOO_LONG))
        if not failures or dt < first_guess(checks, times, reads.reads_time) / 2**_RETRIES:
            break
        dt /= 2
        solution = run(simulation, params, rows, dt, progress)
    return simulation.labelled(solution, times, dt)._announced()


@cached_by_shape
def _state_size(model: Model, scheme: Scheme, params: Params) -> int:
    """How many numbers one run carries from step to step."""
    state = jax.eval_shape(lambda params: Run(model, scheme, params).opening(0), params)
    return sum(leaf.size for leaf in jax.tree.leaves(state.inner))


def _checked_members(params: Params, vary: Params) -> tuple[Params, Params]:
    if not isinstance(vary, Mapping) or not vary:
        raise ModelError("vary must map parameter names to arrays, as in {'mu': [0.1, 0.2]}.")
    rows = {
        name: row if isinstance(row, jax.Array | np.ndarray) else np.asarray(row, float)
        for name, row in flatten(vary).items()
    }
    lengths = {name: len(row) if row.ndim else 0 for name, row in rows.items()}
    if len(set(lengths.values())) > 1 or not all(lengths.values()):
        raise ModelError(
            f"Every array in vary needs one row per member, but their lengths are {lengths}. "
            "For all combinations, flatten the arrays of np.meshgrid."
        )
    shared = updated(params or {}, dict.fromkeys(rows))
    dtype = float_dtype({"shared": shared, "rows": rows})
    rows = {name: row.astype(dtype) for name, row in rows.items()}
    shared = as_arrays(shared)
    recast = lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf
    return jax.tree.map(recast, shared), rows


def _scouts(rows: Params) -> Params:
    """A few members for trial runs: those with extreme values, then evenly spaced ones."""
    rows = jax.tree.map(np.asarray, rows)
    table = np.stack([row.reshape(len(row), -1).mean(1) for row in rows.values()], 1)
    usable = np.flatnonzero(np.isfinite(table).all(1))
    usable = usable if len(usable) else np.arange(len(table))
    extremes = np.stack([table[usable].argmax(0), table[usable].argmin(0)], 1).ravel()
    spaced = np.linspace(0, len(usable) - 1, _SCOUTS).astype(int)
    chosen = usable[np.concatenate([extremes, spaced])[: max(_SCOUTS, min(len(extremes), 32))]]
    return jax.tree.map(lambda row: row[chosen], rows)


@functools.partial(compiled, static=(0, 1), brief=True)
def _initial_checks(model: Model, scheme: Scheme, shared: Params, rows: Params, t: Any) -> Any:
    return jax.vmap(lambda row: initial_checks(model, scheme, updated(shared, row), t))(rows)
