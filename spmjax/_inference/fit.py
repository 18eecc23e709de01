"""Estimates parameters from data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spmjax._errors import FitWarning, warn
from spmjax._inference.arguments import Start, Study, build_problem
from spmjax._inference.batching import run
from spmjax._inference.checkpoint import resumed_fits
from spmjax._inference.evaluation import Evaluation, evaluate
from spmjax._inference.optimise.diagnosis import check_solvable
from spmjax._inference.optimise.estimation import FitEstimate, estimate
from spmjax._inference.optimise.multistart import Options
from spmjax._inference.optimise.optax import Optimizer
from spmjax._inference.optimise.trust_region import SearchResult
from spmjax._inference.problem import Problem
from spmjax._inference.result.fit import Fit, Fits
from spmjax._inference.uncertainty.derived import Functions, check_derived
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._results.archive import Fields, PathLike
from spmjax._results.varying_step import VaryingStep
from spmjax._schemes.base import Scheme
from spmjax._solving.refine import checked_tolerance


def fit(
    model: Model,
    params: Params,
    data: Study,
    *,
    scheme: Scheme | None = None,
    dt: float | None = None,
    t0: Start = None,
    initial: str = "model",
    optimizer: Optimizer | None = None,
    max_steps: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    rtol: float | None = None,
    derived: Functions | None = None,
) -> Fit:
    """Estimates the marked parameters by maximum likelihood, or with priors the posterior mode.

    It warns if the search did not converge, if the data cannot determine a parameter, if the model
    fits poorly, or if samples need `clusters`.

    Args:
        model: The model.
        params: Its parameters. `Positive`, `Bounded`, `Free`, `Smooth` and `Random` mark the
            unknown ones. The values of a `Fluctuating` are estimated as random effects. A dict
            under the name of an experiment holds those particular to it.
        data: `Histograms`, a `Series`, `Increments`, `Cycles`, a `Census`, a `GrowthRate` or a
            `LogLikelihood`; a list of these, all observed in one experiment; or a dict of either
            by the names of experiments.
        scheme: The numerical method. By default a smooth one, refined while that matters.
        dt: The largest step. By default it is halved while that matters. It is always shortened
            where stability needs it.
        t0: The time at which the model's initial state holds, or a dict of them by experiment.
            By default 0, or the first observation's time if that is negative or looks like a
            date: at least 1000, and more than five times the length of the series.
        initial: "model" starts from the model's `initial`, which may have unknowns. "first
            sample" starts from the first histogram, and fits the later ones.
        optimizer: Any optax optimiser. By default L-BFGS from the Fisher information, or for a
            network or over 100 unknowns `optax.lbfgs` on gradients from reverse mode. Random
            effects need the curvature, so they take the default wherever there is one.
        max_steps: The most steps of one search: by default 200, or 2000 with optax.
        starts: How many searches to run as a batch, from the marks' starts, from slower rates
            and from scattered ones. By default two, and up to eight if their result is in doubt;
            or one with optax.
        seed: For the scatter.
        progress: Whether to show a bar; by default only once a fit has lasted a few seconds.
        rtol: The relative error that grid and step may leave in the estimates. By default they
            are refined while that would move an estimate by a fifth of its standard error.
        derived: Smooth functions of the parameters by name, such as a half-life. The result lists
            them among its `params`, with intervals.

    Example:
        >>> import numpy as np, spmjax as spm
        >>> model = spm.Model({"all": spm.Population(mortality=lambda x, c: c.p["mu"], initial=99)})
        >>> data = spm.Series("all", [61, 36, 22], times=[1, 2, 3], likelihood="poisson")
        >>> round(spm.fit(model, {"mu": spm.Positive(1.0)}, data).params["mu"], 2)
        0.5
    """
    options = Options(optimizer, max_steps, starts, seed, dt, scheme is None)
    rtol = None if rtol is None else checked_tolerance(rtol)
    problem = build_problem(model, params, data, scheme, t0, initial)
    arguments: Fields = {"params": params, "data": data, "t0": t0, "initial": initial}
    if derived:
        check_derived(derived, problem)
        arguments["derived"] = dict(derived)
    [found] = run([estimate(problem, options, rtol)], progress)
    check_solvable(found.search)
    result = Fit(found, arguments)
    for message in result._alarms():
        warn(message, FitWarning)
    return result


def fit_many(
    model: Model,
    params: Params,
    datasets: Sequence[Study],
    *,
    scheme: Scheme | None = None,
    dt: float | None = None,
    t0: Start = None,
    initial: str = "model",
    optimizer: Optimizer | None = None,
    max_steps: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    rtol: float | None = None,
) -> Fits:
    """A separate `fit` to each of `datasets`, run as one batch on every core and device.

    The other arguments are those of `fit`. Data sets of one shape share compiled code, and one
    that fails leaves the others intact. With `checkpoint`, the name of a folder, finished fits are
    kept there. The same call then resumes an interrupted job, and one with other inputs is refused.
    """
    if not isinstance(datasets, Sequence) or not datasets:
        raise TypeError("datasets must be a list with the data for each fit.")
    options = Options(optimizer, max_steps, starts, seed, dt, scheme is None)
    rtol = None if rtol is None else checked_tolerance(rtol)
    members = [{"params": params, "data": data, "t0": t0, "initial": initial} for data in datasets]
    problems, refusals = {}, {}
    for k, data in enumerate(datasets):
        try:
            problems[k] = build_problem(model, params, data, scheme, t0, initial)
        except ValueError as refusal:
            refusals[k] = refusal
    if not problems:
        raise refusals[0]

    def searched(indices: Sequence[int]) -> dict[int, Fit]:
        found = run([estimate(problems[k], options, rtol) for k in indices], progress)
        return {k: Fit(each, members[k]) for k, each in zip(indices, found, strict=True)}

    if checkpoint is None:
        fits = searched(list(problems))
    else:
        rebuilt = lambda k, scheme, optimum: restored(model, members[k], scheme, optimum)
        schemes = {k: problem.first.scheme for k, problem in problems.items()}
        inputs = (members, options) if rtol is None else (members, options, rtol)
        fits = resumed_fits(checkpoint, inputs, schemes, searched, rebuilt)
    like = next(iter(problems.values()))
    fits |= {k: Fit(_refused(like, why), members[k]) for k, why in refusals.items()}
    results = Fits([fits[k] for k in range(len(members))])
    if doubtful := [k for k, result in enumerate(results) if result._alarms()]:
        first = f"Fit {doubtful[0]}: {results[doubtful[0]]._alarms()[0]}"
        warn(f"{len(doubtful)} of {len(results)} fits are in doubt. {first}", FitWarning)
    return results


def restored(model: Model, arguments: Fields, scheme: Scheme, optimum: Fields) -> Fit:
    """The fit that had these `_arguments` and this `_optimum()`, rebuilt without a search."""
    given = {name: value for name, value in arguments.items() if name != "derived"}
    problem = build_problem(model, scheme=scheme, **given).with_effects("sd", optimum["random_sds"])
    problem = problem.with_effects("correlation", optimum.get("random_correlations", {}))
    problem = replace(
        problem, smoothing=optimum["smoothing"], shortest_step=optimum["shortest_step"]
    )
    for _ in range(int(optimum.get("refinements", 0))):
        problem = problem.refined()
    u = np.asarray(optimum["coordinates"], float)
    if u.shape != problem.start.shape:
        raise ValueError("The stored fit has other unknowns than these parameters and data give.")
    dt, rtol = float(optimum["dt"]), optimum.get("step_rtol")
    [best] = run([evaluate(problem, u, VaryingStep(dt, rtol) if rtol else dt)], False)
    search = SearchResult(best, int(optimum["steps"]), optimum["failure"])
    optima, shifts = list(optimum["optima"]), np.asarray(optimum["grid_shifts"], float)
    result = Fit(FitEstimate(search, optima, shifts), arguments)
    result.notes = list(optimum["notes"])
    return result


def _refused(like: Problem, refusal: ValueError) -> FitEstimate:
    """The failure of a data set that cannot be fitted, with the unknowns of one that can."""
    empty = {n: replace(e, observations=[]) for n, e in like.experiments.items()}
    blank = np.full(len(like.start), np.nan)
    nowhere = Evaluation(replace(like, experiments=empty), blank, np.inf, 0, [], [])
    nowhere.cost, failure = np.nan, f"its data were refused ({str(refusal).rstrip('.')})"
    return FitEstimate(SearchResult(nowhere, 0, failure), [], blank)
