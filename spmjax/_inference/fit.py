"""Estimates parameters from data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from spmjax._checks import checked_count
from spmjax._errors import FitWarning, SolverError, warn
from spmjax._inference.arguments import Study, pose
from spmjax._inference.optimise.batching import run
from spmjax._inference.optimise.estimation import estimate
from spmjax._inference.optimise.multistart import Options
from spmjax._inference.problem import Problem
from spmjax._inference.result.fit import Fit, Fits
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
    options = _options(scheme, dt, optimizer, max_steps, starts, seed)
    [result] = _fitted([pose(model, params, data, scheme, t0, initial)], options, progress)
    point = result._estimate.descent.point
    if not point.ok:
        cause = explain(point.status & FATAL) or (
            "the likelihood or its gradient is NaN or infinite. Check the priors, and that no rate "
            "takes a root, power or logarithm of zero in a way that depends on an unknown"
        )
        raise SolverError(f"The fit cannot begin from these starts: {cause}.")
    for doubt in result._alarms():
        warn(doubt, FitWarning)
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
    options = _options(scheme, dt, optimizer, max_steps, starts, seed)
    problems = [pose(model, params, data, scheme, t0, initial) for data in datasets]
    results = Fits(_fitted(problems, options, progress))
    if doubtful := [k for k, result in enumerate(results) if result._alarms()]:
        first = f"Fit {doubtful[0]}: {results[doubtful[0]]._alarms()[0]}"
        warn(f"{len(doubtful)} of {len(results)} fits are in doubt. {first}", FitWarning)
    return results


def _options(
    scheme: Scheme | None,
    dt: float | None,
    optimizer: Any,
    max_steps: int | None,
    starts: int | None,
    seed: int,
) -> Options:
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be one such as optax.adam(0.05), not {optimizer!r}.")
    if max_steps is None:
        max_steps = 200 if optimizer is None else 2000
    return Options(
        optimizer,
        checked_count("max_steps", max_steps, 1),
        None if starts is None else checked_count("starts", starts, 1),
        seed,
        None if dt is None else checked_step(dt),
        refine_grid=scheme is None,
    )


def _fitted(problems: list[Problem], options: Options, progress: bool | None) -> list[Fit]:
    return [Fit(each) for each in run([estimate(each, options) for each in problems], progress)]
