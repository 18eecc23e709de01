"""One run of a model."""

from __future__ import annotations

import functools
from typing import Any

import jax

from spmjax._language.dependencies import dependencies
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays, float_dtype
from spmjax._results.solution import Solution
from spmjax._schemes.base import Scheme
from spmjax._schemes.choice import checked_scheme
from spmjax._solving.initial_checks import initial_checks
from spmjax._solving.loop import Save, Simulation
from spmjax._solving.schedule import checked_step, checked_times, schedule
from spmjax._solving.step_size import numbers_known, sound_step
from spmjax._tracing import compiled, is_traced, yields_tracers

_simulate = compiled(Simulation.__call__, static=(0,))


def solve(
    model: Model,
    params: Params,
    ts: Any,
    scheme: Scheme | None = None,
    dt: float | None = None,
    save: Save = None,
) -> Solution:
    """Runs a model from `ts[0]`, landing exactly on every time in `ts`.

    It works inside `jit`, `vmap`, `grad` and `jacfwd` over `params`. A mistake that shows at the
    start raises. A run that fails later is NaN from there on, with a warning and a `status`.

    Args:
        model: The model.
        params: Its parameters: a dict, which may nest, of numbers and arrays.
        ts: Increasing times, evenly spaced or not.
        scheme: The numerical method; by default one that suits the model.
        dt: The largest step. By default trial runs find one, which `jit` and `vmap` rule out.
        save: What to keep. None keeps everything; "totals" drops the distributions; "last" keeps
            only the last time; a function of a `Snapshot` keeps only its value, as `saved`.

    Example:
        >>> import spmjax as spm
        >>> fish = spm.Population({"length": (0, 1)}, growth=0.1, mortality=lambda x, c: c.p["mu"])
        >>> model = spm.Model({"fish": fish}, [spm.Inflow("fish", rate=1)])
        >>> round(float(spm.solve(model, {"mu": 0.5}, [0, 2]).total("fish")[-1]), 3)
        1.264
    """
    params, times = as_arrays(params), checked_times(ts)
    reads = dependencies(model, params)
    simulation = Simulation(model, checked_scheme(model, scheme, reads), save)
    dt = None if dt is None else checked_step(dt)
    known, solution = numbers_known(params, dt), None

    def run(what: Simulation, values: Params, step: float) -> Solution:
        plan = schedule(times, step, float_dtype(params), reversible=yields_tracers(values))
        return _simulate(what, values, plan)

    if known is not None:
        checks = jax.device_get(initial_checks(model, simulation.scheme, known, times[0]))
        trial = Simulation(model, simulation.scheme, None if save is None else "totals")
        attempt = functools.partial(run, trial, known)
        dt, settled = sound_step(dt, checks, attempt, trial.scheme, times, reads.reads_time)
        solution = settled if trial == simulation and not is_traced(params) else None
    assert dt is not None
    return simulation.labelled(solution or run(simulation, params, dt), times, dt)._announced()
