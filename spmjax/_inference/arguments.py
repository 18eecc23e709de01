"""Turns the arguments of `fit` into a problem."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._data.forcing import Forcing
from spmjax._data.histograms import Histograms
from spmjax._data.series import GrowthRate
from spmjax._errors import ModelError, unknown_name
from spmjax._inference.observations.base import Growing
from spmjax._inference.observations.binding import Binder, Data, sampled_axis
from spmjax._inference.parameters.marks import Mark, Smooth
from spmjax._inference.parameters.unknowns import Unknowns
from spmjax._inference.problem import Experiment, Problem
from spmjax._language.context import Context, names_read
from spmjax._language.dependencies import dependencies
from spmjax._language.model import Model, require_model
from spmjax._language.parameters import Params, as_arrays, flatten, float_dtype, updated
from spmjax._schemes.base import Scheme, features
from spmjax._schemes.choice import checked_scheme
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._solving.initial_checks import check_start
from spmjax._tracing import is_traced

Study = Data | Sequence[Data] | Mapping[str, Data | Sequence[Data]]
_FIRST_SAMPLE = "first sample"
# Fractional counts that sum to less than this are taken to be proportions of about as many.
NOMINAL_COUNT = 1000


def pose(
    model: Model, params: Params, data: Study, scheme: Scheme | None, t0: Any, initial: str
) -> Problem:
    """Checks everything that can be checked without solving."""
    require_model(model)
    if initial not in ("model", _FIRST_SAMPLE):
        raise ValueError(unknown_name("initial", initial, ["model", _FIRST_SAMPLE]))
    groups, marks = _grouped(data), _marks(params)
    for name in t0.keys() - groups.keys() if isinstance(t0, Mapping) else ():
        raise ValueError(f"t0: {unknown_name('experiment', name, groups)}")
    scheme = smooth_scheme(model) if scheme is None else checked_scheme(model, scheme)
    starts = {n: m.start if not isinstance(m, Smooth) else None for n, m in marks.items()}
    dtype = float_dtype(updated(params, starts))
    shared = {name: value for name, value in params.items() if name not in groups}
    drafts, read = {}, set()
    for name, group in groups.items():
        prefix, particular = f"{name}." if name else "", params.get(name, {})
        if not isinstance(particular, Mapping):
            raise ModelError(f"{name!r} names an experiment and a parameter. Rename one of them.")
        start = t0.get(name) if isinstance(t0, Mapping) else t0
        experiment, added = _experiment(
            model, updated(shared, particular), group, scheme, start, initial, dtype
        )
        own = {*flatten(particular), *added}
        names = [prefix + each if each in own else each for each in experiment.unknowns.names]
        marks |= {prefix + each: mark for each, mark in added.items()}
        drafts[name] = experiment, names
        read.update(names)
        if initial == _FIRST_SAMPLE:
            params = updated(params, {prefix + _FIRST_SAMPLE: experiment.fixed[_FIRST_SAMPLE]})
    for name in set(marks) - read:
        raise ModelError(f"{name!r} is marked, but every experiment overrides it. Remove it.")
    unknowns = Unknowns.of(marks)
    start = np.concatenate([mark._coded()[1] for mark in marks.values()])
    columns = lambda names: np.r_[tuple(unknowns.block(name)[1] for name in names)]
    experiments = {
        name: dataclasses.replace(experiment, columns=columns(names) if names else np.zeros(0, int))
        for name, (experiment, names) in drafts.items()
    }
    for experiment in experiments.values():
        _check_reads(experiment, start)
    priors = tuple((name, mark.prior) for name, mark in marks.items() if mark.prior is not None)
    grain = _grain([each for group in groups.values() for each in group])
    smoothing = {
        name: grain if mark.smoothing is None else mark.smoothing
        for name, mark in marks.items()
        if isinstance(mark, Smooth)
    }
    problem = Problem(experiments, unknowns, start, params, priors, smoothing, grain)
    for view, _ in problem.outlooks(start):
        check_start(view)
    return problem


def smooth_scheme(model: Model) -> Scheme:
    """A scheme whose results are smooth in the parameters, on a grid that may need refining."""
    scheme = FiniteVolume(32 if "two axes" in features(model) else 128)
    return scheme if has_axes(model) and scheme.handles(model) else checked_scheme(model, None)


def has_axes(model: Model) -> bool:
    return any(population.axes for population in model.populations.values())


def _grouped(data: Any) -> dict[str, list[Data]]:
    groups = data if isinstance(data, Mapping) else {"": data}
    lists = {n: list(g) if isinstance(g, list | tuple) else [g] for n, g in groups.items()}
    for group in lists.values() or [[]]:
        if not group or not all(isinstance(each, Data) for each in group):
            raise TypeError(
                "data must be Histograms, a Series or a GrowthRate; a list of these for one "
                "experiment; or a dict of either by the names of experiments. For an array of "
                "counts, use Histograms(edges, counts, times)."
            )
    if not all(isinstance(name, str) and "." not in name for name in lists):
        raise ValueError(f"Experiments need names that are strings without dots, not {[*lists]}.")
    return lists


def _marks(params: Params) -> dict[str, Mark]:
    if not isinstance(params, Mapping):
        raise ModelError(f"params must be a dict such as {{'mu': Positive(0.1)}}, not {params!r}.")
    if is_traced(dict(params)):
        raise ModelError("fit cannot run inside jit, vmap or grad. Use fit_many, or objective.")
    entries = flatten(params)
    for name, value in entries.items():
        if not isinstance(value, Mark) and any(isinstance(v, Mark) for v in jax.tree.leaves(value)):
            raise ModelError(f"{name!r} holds marks. Mark it as a whole: Positive([1.0, 2.0]).")
    marks = {name: value for name, value in entries.items() if isinstance(value, Mark)}
    if not marks:
        raise ModelError(
            "Nothing is marked to be estimated. Wrap the start of each unknown in Positive, "
            "Bounded or Free, as in {'mu': spm.Positive(0.2)}."
        )
    return marks


def _experiment(
    model: Model,
    params: Params,
    group: list[Data],
    scheme: Scheme,
    t0: float | None,
    initial: str,
    dtype: np.dtype,
) -> tuple[Experiment, dict[str, Mark]]:
    """An experiment that lacks its columns, and the marks that its data adds to `params`."""
    if initial == _FIRST_SAMPLE:
        if t0 is not None:
            raise ValueError("A run from the first sample starts at its time. Leave t0 out.")
        model, density, group, t0 = _from_first_sample(model, group)
        params = {**params, _FIRST_SAMPLE: density}
    timed = [d.times for d in group if not isinstance(d, GrowthRate) and d.times is not None]
    times = _solved_times(np.concatenate(timed), t0) if timed else None
    binder = Binder(model, times)
    observations = tuple(map(binder.bind, group))
    for name in binder.marks.keys() & params.keys():
        raise ModelError(f"The data estimates {name!r}, which is also in params. Rename that one.")
    marks = {n: v for n, v in flatten(params).items() if isinstance(v, Mark)} | binder.marks
    fixed = as_arrays(updated(params, dict.fromkeys(marks)))
    fixed = jax.tree.map(lambda v: np.asarray(v, dtype if v.dtype.kind == "f" else None), fixed)
    unknowns = Unknowns.of(marks)
    return Experiment(
        fixed, unknowns, None, observations, times, model, scheme, dtype
    ), binder.marks


def _solved_times(observed: np.ndarray, t0: float | None) -> np.ndarray:
    first, last = observed.min(), observed.max()
    if t0 is None:
        calendar = first >= 1000 and first > 5 * (last - first)
        t0 = first if calendar or first < 0 else 0.0
    if not -np.inf < t0 <= first:
        raise ValueError(f"t0 = {t0:g} must not be later than the first sample, at {first:g}.")
    return np.unique(np.append(observed, t0))


def _from_first_sample(model: Model, group: list[Data]) -> tuple[Model, Any, list[Data], float]:
    """The model started from a parameter, its value, the rest of the data, and the start."""
    from scipy.interpolate import PchipInterpolator

    series = [each for each in group if isinstance(each, Histograms) and each.times is not None]
    if len(series) != 1 or np.count_nonzero(series[0].counts.sum(1)) < 2:
        raise ValueError("initial='first sample' needs one Histograms with two samples or more.")
    data = series[0]
    population, axis = sampled_axis(model, data)
    axes = model.populations[population].axes
    if len(axes) > 1 or data.selectivity or callable(data.effort) or isinstance(data.effort, Mark):
        raise ValueError(
            "The first sample does not show the whole initial state if there is a second axis, "
            "selectivity or an unknown effort. Estimate `initial` instead, as with Smooth."
        )
    first, effort = np.flatnonzero(data.counts.sum(1))[0], data.effort
    edges, below = np.clip(data.edges, *axes[axis]), np.append(0, np.cumsum(data.counts[first]))
    edges, kept = np.unique(edges[np.isfinite(edges)], return_index=True)
    x = np.interp(np.arange(8 * len(edges) - 7) / 8, np.arange(len(edges)), edges)
    # The slope of a monotone interpolant is continuous and keeps the count in every bin.
    density = PchipInterpolator(edges, below[np.isfinite(np.clip(data.edges, *axes[axis]))][kept])
    values = np.maximum(density(x, 1), 0) / np.broadcast_to(effort, len(data.counts))[first]
    later = slice(first + 1, None)
    rest = data.replace(
        counts=data.counts[later],
        times=data.times[later],
        labels=data.labels[later],
        effort=np.asarray(effort)[later] if np.ndim(effort) else effort,
    )
    group = [rest if each is data else each for each in group]
    return _started_from_sample(model, population), Forcing(x, values), group, data.times[first]


@functools.lru_cache(maxsize=64)
def _started_from_sample(model: Model, population: str) -> Model:
    def initial(x: Any, c: Context) -> Any:
        table = c.p[_FIRST_SAMPLE]
        return jnp.interp(x, table.times, table.values, left=0, right=0)

    return model.replace_population(population, initial=initial)


def _check_reads(experiment: Experiment, start: np.ndarray) -> None:
    params = experiment.params(start[experiment.columns])
    found = dependencies(experiment.model, params)
    read: set[str] = set()

    def read_settings(params: Params) -> None:
        c = Context(params, jnp.zeros((), experiment.dtype), {}, {})
        for observation in experiment.observations:
            observation.read_settings(c)
        read.update(names_read(c))

    jax.eval_shape(read_settings, params)
    if found.feedbacks and any(isinstance(each, Growing) for each in experiment.observations):
        raise ModelError(
            f"A model whose rates read {found.feedbacks} has no constant growth rate to compare "
            "with a GrowthRate. Fit the totals as a Series."
        )
    found = dataclasses.replace(found, at_start=found.at_start | read)
    found.require_read(experiment.unknowns.names, "fit is asked to estimate")


def _grain(data: list[Data]) -> float:
    if not all(isinstance(each, Histograms) for each in data):
        return 1.0
    counts = np.concatenate([each.counts.ravel() for each in data if isinstance(each, Histograms)])
    return 1.0 if np.all(counts == np.round(counts)) else min(counts.sum() / NOMINAL_COUNT, 1.0)
