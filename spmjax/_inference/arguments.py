"""Checks the arguments of `fit`, and builds its problem from them."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from spmjax._data.histograms import Histograms
from spmjax._errors import ModelError, unknown_name
from spmjax._fingerprint import Keyed, fingerprint, keyed
from spmjax._inference.observations.base import Observation
from spmjax._inference.observations.binding import Binder, Data
from spmjax._inference.observations.custom import CustomTerm
from spmjax._inference.observations.first_sample import FIRST_SAMPLE, from_first_sample
from spmjax._inference.observations.sampling import check_pulse_times
from spmjax._inference.observations.series import ObservedGrowthRate
from spmjax._inference.parameters.marks import Free, Mark, Random, Scaled, Smooth
from spmjax._inference.parameters.trees import Slot, filled, map_marks, marked_leaves, marks_in
from spmjax._inference.parameters.unknowns import Unknowns
from spmjax._inference.penalties import PriorTerm, RandomEffect
from spmjax._inference.problem import Experiment, Problem
from spmjax._language.context import Context, names_read
from spmjax._language.dependencies import dependencies
from spmjax._language.discontinuities.unfollowed import warn_of_unfollowed
from spmjax._language.forcing import warn_of_forcings_outside
from spmjax._language.identity import identified
from spmjax._language.model import Model, require_model
from spmjax._language.parameters import Params, as_arrays, flatten, float_dtype, updated
from spmjax._language.variation import DEVIATE, is_varied
from spmjax._schemes.base import Scheme, features
from spmjax._schemes.choice import checked_scheme
from spmjax._schemes.environment import follows_state_events, is_stochastic
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._solving.initial_checks import check_start
from spmjax._solving.plans import Method, planned
from spmjax._tracing import is_traced

Study = Data | Sequence[Data] | Mapping[str, Data | Sequence[Data]]
# The time at which the initial state holds: for all experiments, or by their names.
Start = float | Mapping[str, float] | None
# Fractional counts that sum to less than this are taken to be proportions of about as many.
NOMINAL_COUNT = 1000


def build_problem(
    model: Model, params: Params, data: Study, scheme: Scheme | None, t0: Start, initial: str
) -> Problem:
    """Checks everything that can be checked without solving."""
    require_model(model)
    if initial not in ("model", FIRST_SAMPLE):
        raise ValueError(unknown_name("initial", initial, ["model", FIRST_SAMPLE]))
    groups = _grouped(data)
    _check_params(params, groups)
    for name in t0.keys() - groups.keys() if isinstance(t0, Mapping) else ():
        raise ValueError(f"t0: {unknown_name('experiment', name, groups)}")
    scheme = smooth_scheme(model, groups) if scheme is None else checked_scheme(model, scheme)
    if is_stochastic(scheme):
        raise ModelError(
            f"A fit needs results that are smooth in the parameters, which {scheme!r} does not "
            "give. Leave scheme out."
        )
    params, random, sd_marks = _with_random_effects(params, list(groups))
    priors = _priors(params)
    params = map_marks(lambda _, mark: marked_leaves(mark), params)
    marks = marks_in(params)
    dtype = float_dtype(map_marks(lambda _, m: None if isinstance(m, Smooth) else m.start, params))
    shared = {name: value for name, value in params.items() if name not in groups}
    drafts, used = {}, set(random)
    for name, group in groups.items():
        prefix, particular = f"{name}." if name else "", params.get(name, {})
        start = t0.get(name) if isinstance(t0, Mapping) else t0
        experiment, added = _experiment(
            model, updated(shared, particular), group, scheme, start, initial, dtype
        )
        own = {*marks_in(particular), *added}
        names = [prefix + each if each in own else each for each in experiment.unknowns.names]
        added = {prefix + each: mark for each, mark in added.items()}
        marks, priors = marks | added, priors + _priors(added)
        drafts[name] = experiment, names
        used.update(names)
        if initial == FIRST_SAMPLE:
            params = updated(params, {prefix + FIRST_SAMPLE: experiment.template[FIRST_SAMPLE]})
    for name in set(marks) - used:
        raise ModelError(f"{name!r} is marked, but every experiment overrides it. Remove it.")
    unknowns = Unknowns.of(marks)
    u = np.concatenate([mark._transformed()[1] for mark in marks.values()])
    experiments = {
        name: dataclasses.replace(experiment, columns=unknowns.columns(names))
        for name, (experiment, names) in drafts.items()
    }
    for name, experiment in experiments.items():
        experiments[name] = _identified(experiment, u[experiment.columns])
        _check_experiment(experiments[name], u[experiment.columns], groups[name])
    unit_count = _unit_count([each for group in groups.values() for each in group])
    smoothing = {
        name: unit_count if mark.smoothing is None else mark.smoothing
        for name, mark in marks.items()
        if isinstance(mark, Smooth)
    }
    values = unknowns.values(u)
    priors = tuple(
        PriorTerm(each.argument, keyed(each.log_density, filled(each.argument, values)))
        for each in priors
    )
    problem = Problem(
        experiments, unknowns, u, params, priors, smoothing, random, sd_marks, unit_count
    )
    for job in problem.jobs(u):
        check_start(job.opened(scheme)[1])
    return problem


def smooth_scheme(model: Model, groups: Mapping[str, list[Data]]) -> Scheme:
    """A scheme whose results are smooth in the parameters, on a grid that may need refining."""
    binned = any(isinstance(each, Histograms) for group in groups.values() for each in group)
    # A grid smears a sharp cohort, which only a histogram needs it to.
    if not binned and features(model) & {"Points", "pulses"}:
        return checked_scheme(model, None)
    scheme = FiniteVolume(32 if "two axes" in features(model) else 128)
    populations = model.populations.values()
    if any(map(is_varied, populations)) and all(
        len(p.axes) < 2 or is_varied(p) for p in populations
    ):
        scheme = FiniteVolume({a: 16 if a == DEVIATE else 96 for p in populations for a in p.axes})
    return scheme if has_axes(model) and scheme.handles(model) else checked_scheme(model, None)


def has_axes(model: Model) -> bool:
    return any(population.axes for population in model.populations.values())


def _grouped(data: Study) -> dict[str, list[Data]]:
    groups = data if isinstance(data, Mapping) else {"": data}
    lists: Any = {n: list(g) if isinstance(g, list | tuple) else [g] for n, g in groups.items()}
    for group in lists.values() or [[]]:
        if not group or not all(isinstance(each, Data) for each in group):
            raise TypeError(
                "data must be Histograms, a Series, Increments, a GrowthRate or a LogLikelihood; "
                "a list of these for one experiment; or a dict of either by the names of "
                "experiments. For an array of counts, use Histograms(edges, counts, times)."
            )
    if not all(isinstance(name, str) and "." not in name for name in lists):
        raise ValueError(f"Experiments need names that are strings without dots, not {[*lists]}.")
    return lists


def _check_params(params: Params, groups: Mapping[str, Any]) -> None:
    if not isinstance(params, Mapping):
        raise ModelError(f"params must be a dict such as {{'mu': Positive(0.1)}}, not {params!r}.")
    if is_traced(dict(params)):
        raise ModelError("fit cannot run inside jit, vmap or grad. Use fit_many, or objective.")
    for name, value in flatten(params).items():
        if type(value) in (list, tuple) and value and all(isinstance(v, Mark) for v in value):
            raise ModelError(f"{name!r} holds marks. Mark it as a whole: Positive([1.0, 2.0]).")
    if not marks_in(params):
        raise ModelError(
            "Nothing is marked to be estimated. Wrap the start of each unknown in Positive, "
            "Bounded or Free, as in {'mu': spm.Positive(0.2)}."
        )
    for name in groups:
        if not isinstance(params.get(name, {}), Mapping):
            raise ModelError(f"{name!r} names an experiment and a parameter. Rename one of them.")


def _with_random_effects(
    params: Params, experiments: list[str]
) -> tuple[Params, dict[str, RandomEffect], dict[str, Mark]]:
    """`params` with each `Random` replaced by its mean and by an unknown in every experiment."""
    effects, entries = {}, flatten(params)
    sd_marks: dict[str, Mark] = {}
    for name, mark in marks_in(params).items():
        if not isinstance(mark, Random):
            continue
        members = tuple(f"{each}.{name}" for each in experiments if f"{each}.{name}" not in entries)
        if name not in entries or name.partition(".")[0] in experiments or len(members) < 2:
            raise ModelError(
                f"The Random {name!r} differs between experiments. It needs two or more, given as "
                "a dict of data by name, and must stand among the parameters that they share."
            )
        if f"{name}_sd" in entries:
            raise ModelError(f"'{name}_sd' is the name of the sd of {name!r}. Rename that one.")
        mean, centre, sd = mark.mean, _start_of(mark.mean), _start_of(mark.sd)
        own: Mark = Scaled(centre, max(abs(centre), sd))
        if isinstance(mean, Mark) and not isinstance(mean, Free):
            own = dataclasses.replace(mean, prior=None)
        params = updated(params, {name: mean} | dict.fromkeys(members, own))
        fixed = np.array(centre)
        effects[name] = RandomEffect(Slot(name) if isinstance(mean, Mark) else fixed, sd, members)
        if isinstance(mark.sd, Mark):
            sd_marks[name] = mark.sd
    return params, effects, sd_marks


def _start_of(value: float | Mark) -> float:
    start: Any = getattr(value, "start", value)
    return float(start)


def _priors(params: Params) -> tuple[PriorTerm, ...]:
    return tuple(
        PriorTerm(_template({"value": marked_leaves(mark)}, name)["value"], mark.prior)
        for name, mark in marks_in(params).items()
        if mark.prior is not None
    )


def _template(params: Params, name: str | None = None) -> dict[str, Any]:
    """`params` as arrays with a slot for each mark. All its entries may stand under one `name`."""
    slot = lambda dotted, _: Slot(dotted)
    return as_arrays({key: map_marks(slot, part, name or key) for key, part in params.items()})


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
    binder = Binder(model, group, t0, dtype)
    observations = tuple(map(binder.bind, group))
    for name in binder.marks.keys() & params.keys():
        raise ModelError(f"The data estimates {name!r}, which is also in params. Rename that one.")
    params = {**params, **binder.marks}
    cast = lambda v: np.asarray(v, dtype if v.dtype.kind == "f" else None)
    template, unknowns = jax.tree.map(cast, _template(params)), Unknowns.of(marks_in(params))
    columns = np.zeros(0, int)
    experiment = Experiment(
        template, unknowns, columns, observations, binder.times, model, scheme, dtype
    )
    return experiment, binder.marks


def _identified(experiment: Experiment, own: np.ndarray) -> Experiment:
    """`experiment` with a model and functions of the data that are known by what they compute."""
    params = experiment.params(own)
    model, added = identified(experiment.model, params)
    if added:
        raise ModelError("A model that holds a traced value cannot be fitted. Pass it in params.")
    experiment = dataclasses.replace(experiment, model=model)

    def with_keys(observation: Observation) -> Observation:
        if isinstance(observation, CustomTerm):
            plan = None
            if experiment.times is not None:
                method, names = Method(experiment.scheme, np.inf), experiment.unknowns.names
                plan = planned(model, method, params, experiment.times, varying=names)
            run = jax.eval_shape(lambda own: experiment.run(own, plan)[0], own)
            key = fingerprint(CustomTerm.expected, observation, run).key(observation.function)
            return dataclasses.replace(observation, function=Keyed(observation.function, key))
        at_start = lambda params: Context(params, jnp.zeros((), experiment.dtype), {}, {})
        read = lambda each, params: each.read_options(model, at_start(params))
        found = fingerprint(read, observation, params)
        is_option = lambda part: isinstance(part, Partial)
        wrapped = lambda f: Partial(Keyed(f.func, found.key(f.func))) if is_option(f) else f
        return jax.tree.map(wrapped, observation, is_leaf=is_option)

    observations = tuple(map(with_keys, experiment.observations))
    return dataclasses.replace(experiment, observations=observations)


def _check_experiment(experiment: Experiment, own: np.ndarray, group: list[Data]) -> None:
    """Calls every function once, and refuses unknowns that none of them reads."""
    model, params = experiment.model, experiment.params(own)
    found, observations = dependencies(model, params), experiment.observations
    read: set[str] = set()

    def read_options(params: Params) -> None:
        c = Context(params, jnp.zeros((), experiment.dtype), {}, {})
        for observation in observations:
            observation.read_options(model, c)
        read.update(names_read(c))

    jax.eval_shape(read_options, params)
    if found.feedbacks and any(isinstance(each, ObservedGrowthRate) for each in observations):
        raise ModelError(
            f"A model whose rates read {found.feedbacks} has no constant growth rate to compare "
            "with a GrowthRate. Fit the totals as a Series."
        )
    locates = follows_state_events(experiment.scheme) and not any(
        o.at_stable_state for o in observations
    )
    warn_of_unfollowed(model, params, experiment.unknowns.names, locates=locates)
    if experiment.times is not None:
        warn_of_forcings_outside(found.forcings, params, experiment.times)
    for data in group:
        if isinstance(data, Histograms) and experiment.times is not None:
            check_pulse_times(experiment.system(own), data, experiment.times[0])
    if any(isinstance(each, CustomTerm) for each in observations):
        return  # What that function reads shows only once the model is solved.
    found = dataclasses.replace(found, at_start=found.at_start | read)
    # Whoever reads a pytree reads the marks inside it.
    inside = lambda name: any(name.startswith(f"{whole}.") for whole in found.parameters)
    unread = [name for name in experiment.unknowns.names if not inside(name)]
    found.require_read(unread, "fit is asked to estimate")


def _unit_count(data: list[Data]) -> float:
    if not all(isinstance(each, Histograms) for each in data):
        return 1.0
    counts = np.concatenate([each.counts.ravel() for each in data if isinstance(each, Histograms)])
    return 1.0 if np.all(counts == np.round(counts)) else min(counts.sum() / NOMINAL_COUNT, 1.0)
