"""One run of a model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from spmjax._errors import ModelError, SolverError
from spmjax._language.dependencies import dependencies
from spmjax._language.discontinuities.unfollowed import watched
from spmjax._language.forcing import warn_of_forcings_outside
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays, float_dtype
from spmjax._progress import progress_bar
from spmjax._results.populations import PopulationQueries
from spmjax._results.solution import Solution
from spmjax._results.status import Status
from spmjax._schemes.base import Scheme
from spmjax._schemes.choice import checked_scheme
from spmjax._solving.error_control.control import checked_tolerance, choose
from spmjax._solving.error_control.precision import warn_of_rounded_times
from spmjax._solving.limits import require_room
from spmjax._solving.loop import Save, Simulation, checked_save
from spmjax._solving.randomness import checked_key
from spmjax._solving.schedule import checked_step, checked_times
from spmjax._solving.start import checked_start
from spmjax._solving.trials import Trials
from spmjax._staleness import kept_fresh
from spmjax._tracing import compiled, is_traced, known_values

T = TypeVar("T")

_simulate = compiled(Simulation.__call__, static=(0,))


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
) -> Solution:
    """Runs a model from `ts[0]`, landing exactly on every time in `ts`.

    It works inside `jit`, `vmap`, `grad` and `jacfwd` over `params`. A mistake that shows at the
    start raises. A run that fails later is NaN from there on, with a warning and a `status`.

    Args:
        model: The model.
        params: Its parameters: a dict, which may nest, of numbers and arrays.
        ts: Increasing times, evenly spaced or not.
        scheme: The numerical method and its grid; by default trial runs find one that meets `rtol`.
        dt: The largest step; by default found in the same way. `jit` and `vmap` rule out trial
            runs, so there pass the `scheme` and `dt` of a plain call.
        save: What to keep. None keeps everything; "totals" drops the distributions; "last" keeps
            only the last time; a function of a `Snapshot` keeps only its value, as `saved`.
        rtol: The relative error allowed in totals, integrals, the environment and cumulative
            distributions. If it is out of reach, a warning gives the error and its cause.
        start: A `Solution`, `Equilibrium` or `StableDistribution` whose last state takes the
            place of the model's initial one.
        key: A JAX random key, for the stochastic scheme `Individuals`.
        progress: Whether to show a bar; by default only once a run has lasted a few seconds.

    Example:
        >>> import spmjax as spm
        >>> fish = spm.Population({"length": (0, 1)}, growth=0.1, mortality=lambda x, c: c.p["mu"])
        >>> model = spm.Model({"fish": fish}, [spm.Inflow("fish", rate=1)])
        >>> round(float(spm.solve(model, {"mu": 0.5}, [0, 2]).total("fish")[-1]), 3)
        1.264
    """
    given, params, times, rtol = (
        params,
        as_arrays(params),
        checked_times(ts),
        checked_tolerance(rtol),
    )
    reads, dtype = dependencies(model, params), float_dtype(params)
    warn_of_forcings_outside(reads.forcings, params, times)
    scheme = None if scheme is None else checked_scheme(model, scheme, reads)
    dt, save = None if dt is None else checked_step(dt), checked_save(save)
    earlier, key = checked_start(model, start, dtype), checked_key(scheme, key)
    known, error, result = numbers_known((params, earlier, key), dt), np.nan, None

    if known is not None:
        plain = not is_traced((params, earlier, key))
        with progress_bar(100, "%", progress) as bar, kept_fresh(save):
            # What a function in `save` keeps cannot be compared, so it gets a run of its own.
            kept = save if plain and not callable(save) else "totals"
            trials = Trials(
                model,
                known[:1],
                times,
                bar,
                save=kept,
                start=known[1],
                key=known[2],
                comparing=None in (scheme, dt),
                as_given=[given] if plain and given else (),
                reads=reads,
            )
            scheme, dt, error, trial = choose(trials, scheme, dt, rtol)
            if plain:
                trials.save = save
                trial = trial if trial and kept is save else trials.run(scheme, dt)
                result = jax.device_put(trial.members[0].solution)
    assert dt is not None
    if np.isnan(error):
        warn_of_rounded_times(times, dt, reads, dtype)
    simulation = Simulation(model, checked_scheme(model, scheme, reads), save)
    if result is None:
        require_room(model, simulation.scheme, len(times) if save is None else 1)
        plan = simulation.plan(params, times, dt, reversible=True)
        result = _simulate(simulation, watched(model, params), plan, earlier, key)
    return announced(simulation.labelled(result, times, dt, error))


def numbers_known(inputs: T, dt: float | None) -> T | None:
    """The values in `inputs` if they can be inspected; without them `dt` must be given."""
    known = known_values(inputs)
    if known is None and dt is None:
        raise SolverError(
            "dt cannot be chosen while the parameters are traced by jit or vmap. Pass dt: "
            "solve(model, params, ts), called outside, gives a sound `scheme` and `dt`."
        )
    return known


def announced(solution: Solution) -> Solution:
    """`solution`, after a warning if it failed. Impossible shares are a mistake in the model."""
    if not is_traced(solution.status) and np.all(np.asarray(solution.status) & Status.SHARES):
        raise ModelError(solution.message)
    return solution._announced()
