"""Checks the arguments of `fit`, and builds its problem from them."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jax.tree_util import Partial

from spmjax._data.histograms import Histograms
from spmjax._data.samples import Data
from spmjax._errors import ModelError, unknown_name
from spmjax._fingerprint import Keyed, fingerprint, keyed
from spmjax._inference.observations.base import Observation, Solves
from spmjax._inference.observations.binding import Binder, scheduled
from spmjax._inference.observations.first_sample import FIRST_SAMPLE, from_first_sample
from spmjax._inference.observations.kinds import KINDS
from spmjax._inference.parameters.marks import Mark, Smooth
from spmjax._inference.parameters.trees import (
    Slot,
    filled,
    for_experiment,
    map_marks,
    marked_leaves,
    marks_in,
)
from spmjax._inference.parameters.unknowns import Unknowns
from spmjax._inference.penalties import PriorTerm
from spmjax._inference.problem import Experiment, Problem
from spmjax._inference.random_effects import between_experiments, in_time, with_unknown_paths
from spmjax._language.context import names_read
from spmjax._language.dependencies import dependencies
from spmjax._language.discontinuities.unfollowed import Locates, warn_of_unfollowed
from spmjax._language.fluctuation import Fluctuating, Path, fluctuating
from spmjax._language.forcing import warn_of_forcings_outside
from spmjax._language.identity import identified
from spmjax._language.model import Model, require_model
from spmjax._language.parameters import (
    Params,
    as_arrays,
    flatten,
    float_dtype,
    parameters_of_kind,
    replaced,
    updated,
)
from spmjax._language.variation import DEVIATE, is_varied
from spmjax._schemes.base import Scheme, features
from spmjax._schemes.choice import checked_scheme, implicit_grid
from spmjax._schemes.environment import is_stochastic, located_by
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._solving.initial_checks import check_start
from spmjax._tracing import is_traced

Study = Data | Sequence[Data] | Mapping[str, Data | Sequence[Data]]
# The time at which the initial state holds: for all experiments, or by their names.
Start = float | Mapping[str, float] | None
# Tolerances on a likelihood assume counts of individuals. So that a search does not stop early on
# proportions, fractional counts that sum to less than this stand for this many individuals.
NOMINAL_COUNT = 1000


def build_problem(
    model: Model, params: Params, data: Study, scheme: Scheme | None, t0: Start, initial: str
) -> Problem:
    """Checks everything that can be checked without solving."""
    require_model(model)
    if initial not in ("model", FIRST_SAMPLE):
        raise ValueError(unknown_name("initial", initial, ["model", FIRST_SAMPLE]))
    groups = grouped(data)
    _check_params(params, list(groups))
    for name in t0.keys() - groups.keys() if isinstance(t0, Mapping) else ():
        raise ValueError(f"t0: {unknown_name('experiment', name, groups)}")
    all_data = [each for group in groups.values() for each in group]
    scheme = _smooth_scheme(model, all_data) if scheme is None else checked_scheme(model, scheme)
    if is_stochastic(scheme):
        raise ModelError(
            f"A fit needs results that are smooth in the parameters, which {scheme!r} does not "
            "give. Leave scheme out."
        )
    params, (random, variance_marks) = between_experiments(_without_values(params), list(groups))
    with_priors = marks_in(params)
    params = map_marks(lambda _, mark: marked_leaves(mark), params)
    marks = marks_in(params)
    dtype = float_dtype(map_marks(lambda _, m: None if isinstance(m, Smooth) else m.start, params))
    experiments, own_names, paths = {}, {}, dict[str, dict[str, int]]()
    for name, group in groups.items():
        prefix, particular = f"{name}." if name else "", params.get(name, {})
        start = t0.get(name) if isinstance(t0, Mapping) else t0
        experiment, added = _experiment(
            model, for_experiment(params, name, groups), group, scheme, start, initial, dtype
        )
        own = {*marks_in(particular), *added}
        own_names[name] = [prefix + n if n in own else n for n in experiment.unknowns.names]
        for each in fluctuating(for_experiment(params, name, groups)):
            whole, values = (
                prefix + each if each in fluctuating(particular) else each,
                f"{each}.values",
            )
            paths.setdefault(whole, {})[prefix + values] = len(added[values].start)
        added = {prefix + each: mark for each, mark in added.items()}
        experiments[name], marks, with_priors = experiment, marks | added, with_priors | added
        if initial == FIRST_SAMPLE:
            params = updated(params, {prefix + FIRST_SAMPLE: experiment.template[FIRST_SAMPLE]})
    effects = in_time(params, paths)
    random, variance_marks = random | effects.random, variance_marks | effects.marks
    marks, with_priors = (
        {n: v for n, v in each.items() if n not in effects.marks} for each in (marks, with_priors)
    )
    means = [each.mean.name for each in random.values() if isinstance(each.mean, Slot)]
    for name in set(marks).difference(means, *own_names.values()):
        raise ModelError(f"{name!r} is marked, but every experiment overrides it. Remove it.")
    unknowns, u = Unknowns.of(marks)
    for name, experiment in experiments.items():
        columns = unknowns.columns(own_names[name])
        experiments[name] = _checked(dataclasses.replace(experiment, columns=columns), u[columns])
    unit_count = _unit_count(all_data)
    smoothing = {
        name: unit_count if mark.smoothing is None else mark.smoothing
        for name, mark in marks.items()
        if isinstance(mark, Smooth)
    }
    priors = _priors(with_priors, unknowns.values(u))
    problem = Problem(
        experiments, unknowns, u, params, priors, smoothing, random, variance_marks, unit_count
    )
    for job in problem.jobs(u):
        check_start(job.opened(scheme)[1])
    return problem


def _smooth_scheme(model: Model, data: list[Data]) -> Scheme:
    """A scheme whose results are smooth in the parameters, on a grid that may need refining."""
    populations, has = model.populations.values(), features(model)
    # A grid smears a sharp cohort. Accept that only for histograms, whose counts would otherwise
    # jump as a cohort crosses the edge of a bin.
    sharp = has & {"Points", "pulses"} and not any(isinstance(each, Histograms) for each in data)
    scheme = FiniteVolume(32 if "two axes" in has else 128)
    if "two axes" in has and all(len(p.continuous) < 2 or is_varied(p) for p in populations):
        axes = [axis for each in populations for axis in each.continuous]
        scheme = FiniteVolume({axis: 16 if axis == DEVIATE else 96 for axis in axes})
    scheme = implicit_grid(model, None, 32 if "two axes" in has else 128) or scheme
    suits = not sharp and any(p.axes for p in populations) and scheme.handles(model)
    return scheme if suits else checked_scheme(model, None)


def grouped(data: Study) -> dict[str, list[Data]]:
    """The data by the name of their experiment, which is empty if there is only one."""
    groups = data if isinstance(data, Mapping) else {"": data}
    lists = {name: list(g) if isinstance(g, Sequence) else [g] for name, g in groups.items()}
    for group in lists.values() or [[]]:
        if not group or not all(isinstance(each, tuple(KINDS)) for each in group):
            raise TypeError(
                f"data must be one of {', '.join(kind.__name__ for kind in KINDS)}; a list of "
                "these for one experiment; or a dict of either by the names of experiments. For "
                "an array of counts, use Histograms(edges, counts, times)."
            )
    if not all(isinstance(name, str) and "." not in name for name in lists):
        raise ValueError(f"Experiments need names that are strings without dots, not {[*lists]}.")
    return lists


def _check_params(params: Params, experiments: list[str]) -> None:
    if not isinstance(params, Mapping):
        raise ModelError(f"params must be a dict such as {{'mu': Positive(0.1)}}, not {params!r}.")
    if is_traced(dict(params)):
        raise ModelError("fit cannot run inside jit, vmap or grad. Use fit_many, or objective.")
    for name, value in flatten(params).items():
        if type(value) in (list, tuple) and value and all(isinstance(v, Mark) for v in value):
            raise ModelError(f"{name!r} holds marks. Mark it as a whole: Positive([1.0, 2.0]).")
    if not marks_in(params) and not fluctuating(params):
        raise ModelError(
            "Nothing is marked to be estimated. Wrap the start of each unknown in Positive, "
            "Bounded or Free, as in {'mu': spm.Positive(0.2)}."
        )
    for name in experiments:
        if not isinstance(params.get(name, {}), Mapping):
            raise ModelError(f"{name!r} names an experiment and a parameter. Rename one of them.")


def _without_values(params: Params) -> Params:
    """A fit estimates the values of each `Fluctuating` anew, so those of an earlier one go."""
    found = {n: v for n, v in fluctuating(params).items() if isinstance(v, Fluctuating)}
    return replaced(params, {n: dataclasses.replace(v, values=None) for n, v in found.items()})


def _priors(marks: Mapping[str, Mark], starts: Params) -> tuple[PriorTerm, ...]:
    """The prior of a `Free` tree takes that whole tree."""
    found = []
    for name, mark in marks.items():
        if mark.prior is not None:
            slots = map_marks(lambda dotted, _: Slot(dotted), marked_leaves(mark), name)
            argument = as_arrays({"value": slots})["value"]
            found.append(PriorTerm(argument, keyed(mark.prior, filled(argument, starts))))
    return tuple(found)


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
    if initial == FIRST_SAMPLE:
        if t0 is not None:
            raise ValueError("A run from the first sample starts at its time. Leave t0 out.")
        model, density, group, t0 = from_first_sample(model, group)
        params = {**params, FIRST_SAMPLE: density}
    binder = Binder(model, params)
    bound = [bind(d, binder) for d in group for kind, bind in KINDS.items() if isinstance(d, kind)]
    model = binder.model  # With any running totals that the data need.
    times, observations = scheduled(model, bound, t0, dtype)
    for name in binder.marks.keys() & params.keys():
        raise ModelError(f"The data estimates {name!r}, which is also in params. Rename that one.")
    read = np.hstack([[] if times is None else times, *(o.times_followed() for o in observations)])
    span = np.sort(read) if len(read) else None
    params, of_paths = with_unknown_paths(model, {**params, **binder.marks}, span)
    cast = lambda v: np.asarray(v, dtype if v.dtype.kind == "f" else None)
    template = jax.tree.map(cast, as_arrays(map_marks(lambda name, _: Slot(name), params)))
    unknowns, columns = Unknowns.of(marks_in(params) | of_paths)[0], np.zeros(0, int)
    experiment = Experiment(template, unknowns, columns, observations, times, model, scheme, dtype)
    return experiment, binder.marks | of_paths


def _checked(experiment: Experiment, own: np.ndarray) -> Experiment:
    """Calls every function once, and refuses unknowns that none of them reads.

    The result knows its model and its options by what they compute, so equal ones share code.
    """
    params, names, times = experiment.params(own), experiment.unknowns.names, experiment.times
    model, captured = identified(experiment.model, params)
    if captured:
        raise ModelError("A model that holds a traced value cannot be fitted. Pass it in params.")
    experiment, read = dataclasses.replace(experiment, model=model), set[str]()
    unsolved = Solves(params, times, None, None, model)

    def read_options(observation: Observation, run: Solves) -> list[object]:
        values = observation.read_options(run, c := run.context())
        read.update(names_read(c))
        return values

    def with_keys(observation: Observation) -> Observation:
        run = unsolved
        if observation.options_read_solution:
            run = jax.eval_shape(experiment.run, own, experiment.plan(own, np.inf))[0]
        found = fingerprint(read_options, observation, run)
        is_option = lambda part: isinstance(part, Partial)
        wrapped = lambda f: Partial(Keyed(f.func, found.key(f.func))) if is_option(f) else f
        return jax.tree.map(wrapped, observation, is_leaf=is_option)

    for observation in experiment.observations:
        observation.check(unsolved)
    observations, found = list(map(with_keys, experiment.observations)), dependencies(model, params)
    in_time = not any(each.at_stable_state for each in observations)
    locates = located_by(experiment.scheme) if in_time else Locates.NOTHING
    warn_of_unfollowed(model, params, names, locates=locates)
    if times is not None:
        warn_of_forcings_outside(found.forcings, params, times)
    # A function of the solution may reach the parameters through it, where that is not seen.
    if not any(each.options_read_solution for each in observations):
        found = dataclasses.replace(found, at_start=found.at_start | read)
        # Whoever reads a pytree reads the marks inside it.
        inside = lambda name: any(name.startswith(f"{whole}.") for whole in found.parameters)
        paths = {f"{name}.values": name for name in parameters_of_kind(params, Path)}
        unread = [paths.get(name, name) for name in names if not inside(name)]
        found.require_read(unread, "fit is asked to estimate")
    return dataclasses.replace(experiment, observations=observations)


def _unit_count(data: list[Data]) -> float:
    """The count that stands for one individual: less than 1 if all the data are proportions."""
    tables = [each.counts for each in data if isinstance(each, Histograms)]
    if len(tables) < len(data) or all(np.all(each == np.round(each)) for each in tables):
        return 1.0
    return min(sum(each.sum() for each in tables) / NOMINAL_COUNT, 1.0)
