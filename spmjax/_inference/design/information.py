"""The standard errors that a planned study can be expected to give."""

from __future__ import annotations

from collections.abc import Iterator, KeysView, Mapping
from dataclasses import dataclass, replace

import jax
import numpy as np

from spmjax._errors import FitWarning, unknown_name, warn
from spmjax._inference.arguments import Start, Study, build_problem, for_experiment, grouped
from spmjax._inference.batching import Task, run
from spmjax._inference.curvature import Curvature
from spmjax._inference.design.simulation import Design, at_starts, simulate
from spmjax._inference.evaluation import Evaluation, evaluate
from spmjax._inference.laplace import Laplace, inverse
from spmjax._inference.likelihoods import GIVEN
from spmjax._inference.optimise.diagnosis import check_solvable
from spmjax._inference.optimise.marginal import Tilt
from spmjax._inference.optimise.trust_region import SearchResult, descend
from spmjax._inference.parameters.unknowns import Unknowns
from spmjax._inference.problem import Problem
from spmjax._inference.result.summary import not_identifiable, wrapped
from spmjax._inference.uncertainty.bootstrap import redrawn
from spmjax._language.model import Model, require_model
from spmjax._language.parameters import Params
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.text import element_names, table
from spmjax._schemes.base import Scheme
from spmjax._solving.defaults.choice import Request
from spmjax._solving.refine import checked_tolerance
from spmjax._solving.schedule import checked_step

# Where the information has no closed form, it is the mean curvature over this many data sets.
_DATA_SETS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Information(Report):
    """Expected standard errors. `result["mu"]` is that of the parameter "mu".

    Attributes:
        params: The values at which they hold.
        errors: The standard errors by name; infinite for what the data could not determine.
        undetermined: As for a `Fit`.
    """

    params: dict[str, float | np.ndarray]
    errors: dict[str, float | np.ndarray]
    undetermined: list[dict[str, float]]

    def __getitem__(self, name: str) -> float | np.ndarray:
        if name not in self.errors:
            raise KeyError(unknown_name("marked parameter", name, self.errors))
        return self.errors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.errors)

    def keys(self) -> KeysView[str]:
        """The names, so that `dict(result)` has the errors."""
        return self.errors.keys()

    def __repr__(self) -> str:
        rows = table(
            ("parameter", "value", "standard error"), zip(*self._columns(), strict=True), 4
        )
        cautions = wrapped(list(map(not_identifiable, self.undetermined)))
        return "\n".join(["Information: what such data can be expected to give", *rows, *cautions])

    def _columns(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        labels = [n for name, v in self.errors.items() for n in element_names(name, np.shape(v))]
        flat = lambda values: np.concatenate([np.zeros(0), *map(np.ravel, values.values())])
        return labels, flat(self.params), flat(self.errors)

    def _contents(self) -> Contents:
        labels, values, errors = self._columns()
        contents = Contents(("parameter",))
        contents.coordinates(("parameter",), parameter=np.array(labels, str))
        return contents.variables(("parameter",), value=values, standard_error=errors)


def information(
    model: Model,
    params: Params,
    like: Study,
    *,
    scheme: Scheme | None = None,
    dt: float | None = None,
    t0: Start = None,
    rtol: float = 1e-2,
) -> Information:
    """The standard errors that `fit` would give the marked parameters, before any data are taken.

    They come from the Fisher information and any priors, and take individuals as independent. It
    warns if such data could not determine a parameter.

    Args:
        model: The model.
        params: Its parameters, marked as for `fit`. The marks' starts are taken as the truth.
        like: Data of the planned design, as for `simulate`. Their values do not matter.
        scheme: As for `objective`.
        dt: As for `objective`.
        t0: As for `fit`.
        rtol: The relative error that grid and step may leave in the solution.

    Example:
        >>> import spmjax as spm
        >>> model = spm.Model({"all": spm.Population(mortality=lambda x, c: c.p["mu"], initial=99)})
        >>> design = spm.Series("all", [1, 1], times=[3, 4], noise=0.1)
        >>> round(spm.information(model, {"mu": spm.Positive(0.5)}, like=design)["mu"], 3)
        0.02
    """
    require_model(model)
    problem = _at_truth(model, params, like, scheme, t0)
    if problem.reverse_mode:
        raise ValueError(f"With {len(problem.start)} unknowns a fit gives no standard errors.")
    step = None if dt is None else checked_step(dt)
    if problem.span and (scheme is None or step is None):
        request = Request(scheme or problem.first.scheme, step, checked_tolerance(rtol))
        found, longest = problem.solver_for(problem.start, request)
        problem, step = problem.with_scheme(found), step or longest
    evaluations = []
    if any(o.likelihood is GIVEN and o.source.data.observed for _, o in problem.observations()):
        for key in jax.random.split(jax.random.key(0), _DATA_SETS):
            data = simulate(model, params, like, key, scheme=scheme, dt=dt, t0=t0, rtol=rtol)
            evaluations.append(
                _evaluated(_at_truth(model, params, data, problem.first.scheme, t0), step)
            )
    else:
        first, rng = _evaluated(problem, step), np.random.default_rng(0)
        evaluations = [first] * _DATA_SETS
        if problem.random:
            tasks = [
                evaluate(problem, _with_drawn_effects(problem, rng), first.dt) for _ in evaluations
            ]
            evaluations = [each for each in run(tasks, False) if each.ok] or evaluations
        evaluations = [_redrawn(each, rng) for each in evaluations]
    of_variances: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    if problem.random:
        evaluations = run(list(map(_with_fitted_effects, evaluations)), False)
        of_variances = _of_variances(evaluations)
    result = _reported(Curvature(_averaged(evaluations)), of_variances)
    for direction in result.undetermined:
        warn(not_identifiable(direction), FitWarning)
    return result


def _at_truth(
    model: Model, params: Params, like: Study, scheme: Scheme | None, t0: Start
) -> Problem:
    """The problem of a fit that starts at the truth, also in the options that its data estimate."""
    groups, options = grouped(like), {}
    for name, group in groups.items():
        own = at_starts(for_experiment(params, name, groups))
        design = Design.of(model, own, group, t0.get(name) if isinstance(t0, Mapping) else t0)
        true = lambda each, mark, design=design: replace(mark, start=float(design.params[each]))
        options[name] = {each: true(each, mark) for each, mark in design.options.items()}
    without = lambda given, names: {n: v for n, v in given.items() if n not in names}
    params = without(params, {each for own in options.values() for each in own})
    params |= {name: without(params[name], options[name]) for name in options.keys() & params}
    problem = build_problem(model, params, like, scheme, t0, "model")
    start = problem.start.copy()
    for name, own in options.items():
        columns = problem.unknowns.columns(f"{name}.{each}" if name else each for each in own)
        start[columns] = Unknowns.of(own)[1]
    return replace(problem, start=start)


def _evaluated(problem: Problem, dt: float | None) -> Evaluation:
    [found] = run([evaluate(problem, problem.start, dt or np.inf)], False)
    check_solvable(SearchResult(found, 0, None, None if found.ok else found.u))
    return found


def _redrawn(at: Evaluation, rng: np.random.Generator) -> Evaluation:
    """With values drawn from the model, which needs no new solve."""
    observations = [
        t.observation if t.observation.likelihood is GIVEN else redrawn(t, rng) for t in at.terms
    ]
    return replace(at, problem=at.problem.with_observations(observations))


def _with_drawn_effects(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """The true coordinates, with values for the random effects. They move as a search would."""
    u = problem.start.copy()
    for effect in problem.random.values():
        columns = problem.unknowns.columns(effect.members)
        slopes = effect.whitened(effect.design(problem.unknowns, u)[columns])
        u[columns] += np.linalg.solve(slopes.T, rng.standard_normal(len(columns)))
    return u


def _with_fitted_effects(at: Evaluation) -> Task[Evaluation]:
    """A fit knows the random effects only as well as its data tell them."""
    zero, fixed = 0 * at.u, ~np.isin(np.arange(len(at.u)), at.problem.effect_columns)
    found = yield from descend(at, 30, surrogate=Tilt(at.u, zero, zero, fixed), tolerance=0.01)
    return replace(found.evaluation)


def _averaged(evaluations: list[Evaluation]) -> Evaluation:
    """With the mean of the curvatures that remain once any random effects are integrated out."""
    mean, effects = evaluations[0], evaluations[0].problem.effect_columns
    lost = lambda c: c[:, effects] @ np.linalg.solve(c[np.ix_(effects, effects)], c[effects])
    curvatures = [each.curvature for each in evaluations]
    mean.information = np.mean([each.information for each in evaluations], axis=0)
    mean.curvature = lost(np.mean(curvatures, 0)) + np.mean([c - lost(c) for c in curvatures], 0)
    return mean


def _of_variances(evaluations: list[Evaluation]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The value and the standard error of each variance component."""
    laplaces = list(map(Laplace, evaluations))
    if not (first := laplaces[0]).components:
        return {}
    precision = np.mean([each.information_on_values for each in laplaces], axis=0)
    values = first.values(first.estimate)
    errors = {name: np.zeros_like(value) for name, value in values.items()}
    for each, variance in zip(first.components, np.diag(inverse(precision)), strict=True):
        errors[each.name].flat[each.index] = np.sqrt(variance)
    return {name: (values[name], errors[name]) for name in values}


def _reported(
    curvature: Curvature, of_variances: dict[str, tuple[np.ndarray, np.ndarray]]
) -> Information:
    u, unknowns = curvature.best.u, curvature.problem.unknowns
    errors = np.where(curvature.undetermined, np.inf, unknowns.slope(u) * curvature.errors)
    plain = lambda array: array if array.ndim else float(array)
    found = {
        name: (each.value(u[where]), errors[where].reshape(each.shape))
        for name, each, where in unknowns.plain_blocks()
        if name not in curvature.problem.paths
    } | of_variances
    return Information(
        {name: plain(value) for name, (value, _) in found.items()},
        {name: plain(error) for name, (_, error) in found.items()},
        curvature.free_directions(),
    )
