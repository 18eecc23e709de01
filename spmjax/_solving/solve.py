"""One run of a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._errors import ModelError, SolverError, warn
from spmjax._language.fluctuation import fluctuating
from spmjax._language.forcing import warn_of_forcings_outside
from spmjax._language.identity import identified
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays, as_mapping, float_dtype
from spmjax._progress import progress_bar
from spmjax._results.populations import PopulationQueries
from spmjax._results.solution import Solution
from spmjax._results.status import Status
from spmjax._schemes.base import Scheme
from spmjax._schemes.environment import is_stochastic
from spmjax._solving.defaults.choice import Request, best_run, judged, traced_scheme
from spmjax._solving.defaults.precision import warn_of_rounded_times
from spmjax._solving.job import Finished, Job
from spmjax._solving.loop import Save, checked_save
from spmjax._solving.plans import Method
from spmjax._solving.randomness import checked_key, with_paths
from spmjax._solving.refine import refine
from spmjax._solving.reporting import labelled, warn_of_traced_errors, with_error
from spmjax._solving.schedule import checked_times
from spmjax._solving.start import checked_start
from spmjax._tracing import is_traced, known_values

J = TypeVar("J", bound=Job)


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
        key: A JAX random key, for `Fluctuating` and `Resampled` parameters, and for the
            stochastic scheme `Individuals`.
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
    times, given = checked_times(ts, traceable=True), as_mapping(params)
    params = with_paths(given, times, key)
    model, added = identified(model, as_arrays(params))
    numbers = as_arrays(params := {**params, **added})
    earlier = checked_start(model, start, float_dtype(numbers))
    job = Job(model, numbers, times, checked_save(save), earlier)
    warn_of_forcings_outside(job.reads.forcings, numbers, job.times)
    request = Request.checked(job, scheme, dt, rtol, max_steps)

    def best(known: Job) -> Finished:
        with progress_bar(100, "%", progress) as bar:
            known = replace(known, bar=bar)
            run = best_run(known, request)
            more, message = judged(known, run, known.params if is_traced(params) else params)
        if message:
            warn(message)
        return with_error(run._replace(solution=jax.device_put(run.solution)), more)

    key = checked_key(request.scheme, key, has_paths=bool(fluctuating(given)))
    return solution_of(replace(job, key=key), request, best)


def solution_of(job: J, request: Request, best: Callable[[J], Finished]) -> Solution:
    """The solution, whether the numbers of `job` are known, or traced, or both, as under `grad`.

    Where they are known, `best` chooses the method. A transformation then follows one more run.
    """
    known, whole = known_values(job), request.whole
    if known is not None:
        known = replace(known, times=np.asarray(known.times, float))
    if (known is None or whole) and not is_traced((known or job).times):
        warn_of_rounded_times(known or job, request.dt)
    if known is not None and not is_traced(job):
        run = best(known)
    else:
        if known is None:
            method = _traced_method(job, request)
        elif whole and not whole.adapts:
            known.check(method := whole)
        else:
            run = best(replace(known, save="totals"))
            method = request.with_room(run.method, run.steps)
        twice = method.scheme.refined().refined() if method.grid_is_free else method.scheme

        def finer(last: Method, _: Finished) -> Method | None:
            """Plain `grad` leaves the error of the derivative known, so its grid can be refined."""
            is_free = last.scheme != twice and not last.whole_cells
            return last._replace(scheme=last.scheme.refined()) if is_free else None

        error = lambda run: jnp.nan_to_num(run.diagnosis.derivative) if run.diagnosis else 0.0
        run = refine(job.program, method, finer, request.rtol, error)
        warn_of_traced_errors(run, judged=known is not None)
    solution = labelled(run, job.times, job.save)
    # Impossible shares are a mistake in the model, and no failing of the solver.
    if not is_traced(solution.status) and np.all(np.asarray(solution.status) & Status.SHARES):
        raise ModelError(solution.message)
    return solution._announced()


def _traced_method(job: Job, request: Request) -> Method:
    """The method of a run whose numbers are not known."""
    scheme = request.scheme or traced_scheme(job)
    if is_stochastic(scheme) and request.dt is None:
        raise SolverError(
            "The steps of a stochastic run cannot be chosen under jit or vmap. Pass dt: a plain "
            "call gives a sound one, as the `dt` of its solution."
        )
    return request.method(scheme, is_final=True)
