"""Estimates parameters from data."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from spmjax._errors import SolverError
from spmjax._inference.estimation import estimate
from spmjax._inference.posing import Study, pose
from spmjax._inference.result import Fit, Fits
from spmjax._inference.search import Options
from spmjax._inference.summary import FitWarning
from spmjax._inference.tasks import run
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._results.status import FATAL, explain
from spmjax._schemes.base import Scheme
from spmjax._solving.schedule import checked_step


def fit(
    model: Model,
    params: Params,
    data: Study,
    *,
    scheme: Scheme | None = None,
    dt: float | None = None,
    t0: Any = None,
    initial: str = "model",
    optimizer: Any = None,
    max_steps: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit:
    """Estimates the marked parameters by maximum likelihood, or with priors the posterior mode.

    It warns if the search did not converge, or if the data cannot determine a parameter.

    Args:
        model: The model.
        params: Its parameters. `Positive`, `Bounded`, `Free` and `Smooth` mark the unknown ones.
            A dict under the name of an experiment holds those that are particular to it.
        data: `Histograms`, a `Series` or a `GrowthRate`; a list of these, all observed in one
            experiment; or a dict of either by the names of several experiments.
        scheme: The numerical method. By default a smooth one, refined while that matters.
        dt: The largest step. By default it is halved while that matters. It is always shortened
            where stability needs it.
        t0: The time at which the model's initial state holds, or a dict of them by experiment.
            By default 0, or the first observation's time if that is negative or looks like a
            date: at least 1000, and more than five times the length of the series.
        initial: "model" starts from the model's `initial`, which may have unknowns. "first
            sample" starts from the first histogram, and fits the later ones.
        optimizer: Any optax optimiser. By default L-BFGS from the Fisher information.
        max_steps: The most steps of one search: by default 200, or 2000 for an `optimizer`.
        starts: How many searches to run as a batch, from the marks' starts, from slower rates
            and from scattered ones. By default two, and up to eight if their result is in doubt;
            or one for an `optimizer`.
        seed: For the scatter.
        progress: Whether to show a bar; by default only once a fit has lasted a few seconds.

    Example:
        >>> import numpy as np, spmjax as spm
        >>> model = spm.Model({"all": spm.Population(mortality=lambda x, c: c.p["mu"], initial=99)})
        >>> data = spm.Series("all", [61, 36, 22], times=[1, 2, 3], likelihood="poisson")
        >>> round(spm.fit(model, {"mu": spm.Positive(1.0)}, data).params["mu"], 2)
        0.5
    """
    [result] = _fitted(
        model, params, [data], scheme, dt, t0, initial, optimizer, max_steps, starts, seed, progress
    )
    point = result._estimate.descent.point
    if not point.ok:
        cause = explain(point.status & FATAL) or (
            "the likelihood or its gradient is NaN or infinite. Check the priors, and that no rate "
            "takes a root, power or logarithm of zero in a way that depends on an unknown"
        )
        raise SolverError(f"The fit cannot begin from these starts: {cause}.")
    for doubt in result._alarms():
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return result


def fit_many(
    model: Model,
    params: Params,
    datasets: Sequence[Study],
    *,
    scheme: Scheme | None = None,
    dt: float | None = None,
    t0: Any = None,
    initial: str = "model",
    optimizer: Any = None,
    max_steps: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Fits:
    """A separate `fit` to each of `datasets`, run as one batch on every core and device.

    The other arguments are those of `fit`. Data sets of one shape share compiled code, and one
    that fails leaves the others intact.
    """
    if not isinstance(datasets, Sequence) or not datasets:
        raise TypeError("datasets must be a list with the data for each fit.")
    arguments = scheme, dt, t0, initial, optimizer, max_steps, starts, seed, progress
    results = Fits(_fitted(model, params, datasets, *arguments))
    if doubtful := [k for k, result in enumerate(results) if result._alarms()]:
        first = f"Fit {doubtful[0]}: {results[doubtful[0]]._alarms()[0]}"
        message = f"{len(doubtful)} of {len(results)} fits are in doubt. {first}"
        warnings.warn(message, FitWarning, stacklevel=2)
    return results


def _fitted(
    model: Model,
    params: Params,
    datasets: Sequence[Study],
    scheme: Scheme | None,
    dt: float | None,
    t0: Any,
    initial: str,
    optimizer: Any,
    max_steps: int | None,
    starts: int | None,
    seed: int,
    progress: bool | None,
) -> list[Fit]:
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be one such as optax.adam(0.05), not {optimizer!r}.")
    for name, count in ("max_steps", max_steps), ("starts", starts):
        if count is not None and (not isinstance(count, int | np.integer) or count < 1):
            raise ValueError(f"{name} must be a whole number of at least 1, not {count!r}.")
    steps = max_steps or (200 if optimizer is None else 2000)
    dt = None if dt is None else checked_step(dt)
    options = Options(optimizer, steps, starts, seed, dt, refine_grid=scheme is None)
    problems = [pose(model, params, data, scheme, t0, initial) for data in datasets]
    tasks = [estimate(problem, options) for problem in problems]
    return [Fit(each) for each in run(tasks, progress)]
