"""One run of a model."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from spmjax._checks import checked_count
from spmjax._errors import SolverError, warn
from spmjax._language.dependencies import dependencies
from spmjax._language.discontinuities.unfollowed import watched
from spmjax._language.forcing import warn_of_forcings_outside
from spmjax._language.identity import identifying
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays, float_dtype
from spmjax._numerics.arrays import Array
from spmjax._progress import progress_bar
from spmjax._results.populations import PopulationQueries
from spmjax._results.solution import Solution
from spmjax._results.status import Status
from spmjax._schemes.base import Scheme
from spmjax._schemes.choice import checked_scheme, generous
from spmjax._schemes.environment import follows_state_events, is_stochastic
from spmjax._solving.adaptive.program import Diagnosis
from spmjax._solving.defaults.choice import Request, best_run, initial_totals, judged
from spmjax._solving.defaults.precision import warn_of_rounded_times
from spmjax._solving.job import Finished, Job
from spmjax._solving.limits import require_room
from spmjax._solving.loop import Save, Simulation, checked_save
from spmjax._solving.plans import Method, planned, simulate
from spmjax._solving.randomness import checked_key
from spmjax._solving.refine import checked_tolerance, refine
from spmjax._solving.reporting import announced, labelled, warn_of_traced_errors
from spmjax._solving.schedule import checked_step, checked_times
from spmjax._solving.start import checked_start
from spmjax._tracing import compiled, is_traced, known_values

_simulate = compiled(simulate, static=(0,))


@identifying
def solve(
    model: Model,
    params: Params,
    ts: ArrayLike | Sequence[float],
    scheme: Scheme | None = None,
    dt: float | None = None,
    save: Save = None,
    *,
    rtol: float = 1e-3,
    start: PopulationQueries | None = None,
    key: jax.Array | None = None,
    progress: bool | None = None,
    max_steps: int | None = None,
) -> Solution:
    """Runs a model from `ts[0]`, landing exactly on every time in `ts`.

    It works inside `jit`, `vmap`, `scan` and autodiff, over `params` and `ts`. A mistake that shows
    at the start raises. A run that fails later is NaN from there on, and warns.

    Args:
        model: The model.
        params: Its parameters: a dict, which may nest, of numbers and arrays, or any pytree.
        ts: Increasing times, evenly spaced or not.
        scheme: The numerical method and its grid. By default a grid is refined until it meets
            `rtol`. Under `jit` or `vmap` it cannot be, and a warning says if it falls short.
        dt: The largest step. By default the steps are chosen as the run goes.
        save: What to keep. None keeps everything; "totals" drops the distributions; "last" keeps
            only the last time; a function of a `Snapshot` keeps only its value, as `saved`.
        rtol: The relative error allowed in totals, integrals, the environment and cumulative
            distributions. If it is out of reach, a warning gives the error and its cause.
        start: A `Solution`, `Equilibrium` or `StableDistribution` whose last state takes the
            place of the model's initial one.
        key: A JAX random key, for the stochastic scheme `Individuals`.
        progress: Whether to show a bar; by default only once a run has lasted a few seconds.
        max_steps: The steps after which a run without `dt` fails. By default 32,768 for a
            derivative under `jit` or `vmap`, whose memory grows as the root of this number.

    Example:
        >>> import spmjax as spm
        >>> fish = spm.Population({"length": (0, 1)}, growth=0.1, mortality=lambda x, c: c.p["mu"])
        >>> model = spm.Model({"fish": fish}, [spm.Inflow("fish", rate=1)])
        >>> round(float(spm.solve(model, {"mu": 0.5}, [0, 2]).total("fish")[-1]), 3)
        1.264
    """
    given, params, times = params, as_arrays(params), checked_times(ts, traceable=True)
    reads, dtype, save = dependencies(model, params), float_dtype(params), checked_save(save)
    warn_of_forcings_outside(reads.forcings, params, times)
    request = checked_request(model, params, scheme, dt, rtol, max_steps)
    earlier, key = checked_start(model, start, dtype), checked_key(request.scheme, key)
    inputs = params, times, earlier, key
    known = known_values(inputs)
    if known is None:
        method = traced_method(model, params, times, request)
    else:
        plain = not is_traced(inputs)
        with progress_bar(100, "%", progress) as bar:
            job = Job(model, known[0], np.asarray(known[1], float), bar, "totals", *known[2:])
            job = dataclasses.replace(job, save=save) if plain else job
            run = judged_run(job, request, given if plain else known[0])
        if plain:
            solution = labelled(run.solution, run.method, run.diagnosis, times, save)
            return announced(jax.device_put(solution))
        method = run.method.with_room(float(run.diagnosis.steps) if run.diagnosis else 0)

    def attempt(method: Method) -> Traced:
        require_room(model, method.scheme, len(times) if save is None else 1)
        plan = planned(model, method, params, times, reversible=True)
        checked = watched(model, params, locates=follows_state_events(method.scheme))
        simulation = Simulation.of(model, method.scheme, save, params, earlier)
        return Traced(method, *_simulate(simulation, checked, plan, earlier, key))

    def finer(last: Method, _: Traced) -> Method | None:
        """Plain `grad` leaves the error of the derivative known, so its grid can be refined."""
        twice = method.scheme.refined().refined()
        is_free = request.scheme is None and not last.whole_cells and last.scheme != twice
        return last._replace(scheme=last.scheme.refined()) if is_free else None

    found = refine(attempt, method, finer, request.rtol)
    warn_of_traced_errors(found.solution, found.diagnosis, request, judged=known is not None)
    return announced(labelled(found.solution, found.method, found.diagnosis, times, save))


class Traced(NamedTuple):
    """A run under a transformation."""

    method: Method
    solution: Solution
    diagnosis: Diagnosis | None

    @property
    def error(self) -> ArrayLike:
        """That of its derivative, if one was taken."""
        return 0.0 if self.diagnosis is None else jax.numpy.nan_to_num(self.diagnosis.derivative)


def checked_request(
    model: Model,
    params: Params,
    scheme: Scheme | None,
    dt: float | None,
    rtol: float,
    max_steps: int | None,
) -> Request:
    return Request(
        None if scheme is None else checked_scheme(model, scheme, dependencies(model, params)),
        None if dt is None else checked_step(dt),
        checked_tolerance(rtol),
        None if max_steps is None else checked_count("max_steps", max_steps, 64),
    )


def traced_method(model: Model, params: Params, times: Array, request: Request) -> Method:
    """The method of a run whose numbers are not known."""
    reads = dependencies(model, params)
    scheme = request.scheme or generous(model, checked_scheme(model, None, reads))
    if is_stochastic(scheme) and request.dt is None:
        raise SolverError(
            "The steps of a stochastic run cannot be chosen under jit or vmap. Pass dt: a plain "
            "call gives a sound one, as the `dt` of its solution."
        )
    if not is_traced(times):
        warn_of_rounded_times(np.asarray(times), request.dt, reads, float_dtype(params))
    return request.method(scheme, is_final=True)


def judged_run(job: Job, request: Request, given: Params) -> Finished:
    """The best run of `job` with its whole error, after a warning if that is above `rtol`."""
    if request.scheme is None or request.dt is None:
        initial_totals(job)
    else:
        warn_of_rounded_times(job.times, request.dt, job.reads, job.dtype)
    run = best_run(job, request)
    more, message = judged(job, request, run, given)
    if message:
        warn(message)
    return run._replace(solution=with_error(run.solution, more, request.rtol))


def with_error(solution: Solution, error: float, rtol: float) -> Solution:
    """`solution` with an error of at least `error`."""
    if not error:
        return solution
    status = np.asarray(solution.status) | np.int32(Status.INACCURATE * (error > rtol))
    errors = np.maximum(np.asarray(solution.error), solution.error.dtype.type(error))
    return dataclasses.replace(solution, **jax.device_put({"status": status, "error": errors}))
