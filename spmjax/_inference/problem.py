"""What a fit minimises: experiments that share one vector of unknowns."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from spmjax._analysis.demography.stable_distribution import stable_distribution
from spmjax._analysis.equilibrium.solve import equilibrium
from spmjax._inference.likelihoods import GIVEN
from spmjax._inference.observations.base import Observation, Solves
from spmjax._inference.parameters.transforms import SplineTransform
from spmjax._inference.parameters.trees import Slot, filled, for_experiment, with_values
from spmjax._inference.parameters.unknowns import Unknowns, is_network
from spmjax._inference.penalties import Penalties, PriorTerm, RandomEffect
from spmjax._inference.random_effects import VarianceMark
from spmjax._language.dependencies import dependencies
from spmjax._language.fluctuation import Path, fluctuating
from spmjax._language.model import Model
from spmjax._language.parameters import Params, flatten, parameters_of_kind, replaced, updated
from spmjax._numerics.arrays import Array, pytree, static
from spmjax._results.status import TOO_LONG, Status, flag
from spmjax._results.varying_step import VaryingStep
from spmjax._schemes.base import Scheme
from spmjax._schemes.environment import for_populations
from spmjax._schemes.resolution import work_of
from spmjax._solving.defaults.choice import Request, best_run
from spmjax._solving.job import Job
from spmjax._solving.loop import Simulation
from spmjax._solving.plans import Method, Plan, planned, simulate
from spmjax._solving.reporting import labelled


@pytree
class Experiment:
    """One run of the model, with all that was observed of it.

    It knows its unknowns by the names that the model uses, so that experiments of one design
    share compiled code.

    Attributes:
        template: The parameters, with a slot for each unknown.
        unknowns: Those unknowns.
        columns: Where their coordinates lie in the problem's vector.
        times: The start and the times observed; None if no run in time is needed.
    """

    template: Params
    unknowns: Unknowns
    columns: np.ndarray
    observations: list[Observation]
    times: np.ndarray | None
    model: Model = static()
    scheme: Scheme = static()
    dtype: np.dtype = static()

    @property
    def size(self) -> float:
        """About how many numbers a solve and its Jacobian work on at a time."""
        state = 0 if self.times is None else work_of(self.model, self.scheme)
        data = sum(each.values.size for each in self.observations if each.likelihood is GIVEN)
        return (state + data) * (1 + len(self.columns))

    def params(self, own: Array) -> dict[str, PyTree]:
        """All parameters, given this experiment's own coordinates."""
        cast = lambda leaf: leaf.astype(self.dtype)
        return filled(self.template, jax.tree.map(cast, self.unknowns.values(own)))

    def plan(self, own: np.ndarray, dt: float, *, reversible: bool = False) -> Plan | None:
        """Steps that end on pulses and jumps, wherever other values of the unknowns move those."""
        if self.times is None:
            return None
        method, params, names = Method(self.scheme, dt), self.params(own), self.unknowns.names
        return planned(self.model, method, params, self.times, reversible=reversible, varying=names)

    def run(self, own: Array, plan: Plan | None) -> tuple[Solves, jax.Array]:
        """The solves that the observations need, and their status."""
        params, status = self.params(own), jnp.zeros((), np.int32)
        solution = stable = None
        if plan is not None:
            solution = simulate(Simulation(self.model, self.scheme), params, plan)[0]
            status |= solution.status
        if any(each.at_stable_state for each in self.observations):
            nonlinear = dependencies(self.model, params).feedbacks
            settle = equilibrium if nonlinear else stable_distribution
            stable = settle(self.model, params, scheme=for_populations(self.scheme), rtol=np.inf)
            # No shorter time step would help an iteration that failed here.
            status |= (stable.status & ~np.int32(TOO_LONG)) | flag(Status.NON_FINITE, ~stable.ok)
        return Solves(params, self.times, solution, stable, self.model), status

    def expect(self, own: Array, plan: Plan | None) -> tuple[list[jax.Array], jax.Array]:
        """What is expected of each observation, and the status of the solves."""
        run, status = self.run(own, plan)
        return [each.expected(run) for each in self.observations], status


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that defines the objective, apart from the time step.

    Attributes:
        experiments: By name; the only one has the name "".
        unknowns: All of them, under the names that users see.
        start: Their coordinates at the start.
        given: The parameters, with one mark for each unknown that the user named.
        priors: The marks' priors.
        smoothing: The weight of the roughness penalty by the name of a spline.
        random: The random effects by name.
        variance_marks: The marks on their sds and correlations, by the names that users see.
        unit_count: The count that stands for one individual: 1 unless the data are proportions.
        shortest_step: The shortest allowed, which stops a search from running to absurd rates.
        first_step: The step that searches begin with; by default one that is stable at the start.
        refinements: How often the steps and nodes of records have been doubled.
    """

    experiments: Mapping[str, Experiment]
    unknowns: Unknowns
    start: np.ndarray
    given: Params
    priors: tuple[PriorTerm, ...]
    smoothing: Mapping[str, float]
    random: Mapping[str, RandomEffect]
    variance_marks: Mapping[str, VarianceMark]
    unit_count: float
    shortest_step: float = 0.0
    first_step: float | None = None
    refinements: int = 0

    @property
    def first(self) -> Experiment:
        return next(iter(self.experiments.values()))

    def observations(self) -> list[tuple[str, Observation]]:
        """Each observation, after the name of its experiment."""
        return [(name, o) for name, each in self.experiments.items() for o in each.observations]

    @functools.cached_property
    def reverse_mode(self) -> bool:
        """Whether the unknowns are too many for Jacobians, so that only gradients are taken."""
        # Random effects do not count, since their sds cannot be found without the curvature.
        fixed = lambda each: np.setdiff1d(each.columns, self.effect_columns)
        widest = max(len(fixed(each)) for each in self.experiments.values())
        # A Jacobian costs a solve for each unknown. Beyond 100, fewer steps do not make up for it.
        return widest > 100 or any(map(is_network, self.unknowns.transforms))

    @functools.cached_property
    def effect_columns(self) -> np.ndarray:
        """Those of the random effects' values."""
        return self.unknowns.columns(m for each in self.random.values() for m in each.members)

    @property
    def paths(self) -> list[str]:
        """The names of the unknowns that hold the values of a `Fluctuating`."""
        return [name for each in self.random.values() if each.every for name in each.members]

    @property
    def variances(self) -> dict[str, Array | float]:
        """The estimated sds and correlations of the random effects, and the sd of any `Random`."""
        sds = {f"{name}_sd": each.sd for name, each in self.random.items() if not each.every}
        marks = self.variance_marks.items()
        return sds | {name: getattr(self.random[each.effect], each.part) for name, each in marks}

    @functools.cached_property
    def penalties(self) -> Penalties:
        roughness = {
            name: self.smoothing[name] * transform.roughness()
            for name, transform, _ in self.unknowns.blocks()
            if isinstance(transform, SplineTransform)
        }
        return Penalties(self.unknowns, roughness, self.priors, dict(self.random))

    @functools.cached_property
    def roughness(self) -> np.ndarray:
        """The second derivatives of the roughness penalties in all coordinates."""
        matrix = np.zeros((len(self.start),) * 2)
        for name, block in self.penalties.roughness.items():
            where = self.unknowns.block(name)[1]
            matrix[where, where] = block
        return matrix

    def params(self, u: Array) -> dict[str, PyTree]:
        """The parameters as given, with the values that `u` stands for in the place of marks."""
        return self.with_values(self.unknowns.values(u) | self.variances)

    def with_values(self, values: Mapping[str, PyTree]) -> dict[str, PyTree]:
        """The parameters as given, with a value for each unknown and each of `variances`."""
        params = with_values(self.given, {n: v for n, v in values.items() if n not in self.paths})
        for name, experiment in self.experiments.items() if self.paths else ():
            prefix = f"{name}." if name else ""
            own = for_experiment(params, name, self.experiments)
            found = {
                each: replace(
                    fluctuating(own)[each],  # type: ignore[type-var]
                    values=values[prefix + path.rows.name],
                    start=float(path.first) * path.every,
                )
                for each, path in parameters_of_kind(experiment.template, Path).items()
                if isinstance(path.rows, Slot)
            }
            entries = flatten(replaced(own, found)).items()
            params = updated(params, {prefix + n: v for n, v in entries if fluctuating({n: v})})
        return params

    def plans(self, dt: float, *, reversible: bool = False) -> tuple[Plan | None, ...]:
        """Each experiment's steps."""
        key = dt, getattr(dt, "rtol", None), reversible
        if key not in self._plans:
            plan = lambda each: each.plan(self.start[each.columns], dt, reversible=reversible)
            self._plans[key] = tuple(map(plan, self.experiments.values()))
        return self._plans[key]

    @functools.cached_property
    def _plans(self) -> dict[tuple[float, float | None, bool], tuple[Plan | None, ...]]:
        return {}

    def jobs(self, u: np.ndarray) -> Iterator[Job]:
        """Each run in time, at these coordinates."""
        for each in self.experiments.values():
            if each.times is not None:
                yield Job(each.model, each.params(u[each.columns]), each.times)

    def natural_step(self, u: np.ndarray) -> float:
        """A step that is stable at the start of every run; infinite if there is no run."""
        return min((job.first_step(self.first.scheme) for job in self.jobs(u)), default=np.inf)

    def solver_for(self, u: np.ndarray, request: Request) -> tuple[Scheme, float]:
        """The scheme and step that `solve` finds for a request, from the present scheme on."""
        scheme, steps = self.first.scheme, []
        for job in self.jobs(u):
            asked = replace(request, scheme=request.scheme and scheme)
            run = best_run(job, asked, scheme)
            if run.solution.ok:
                scheme = run.method.scheme
                steps.append(labelled(run, job.times).dt)
        shortest = float(min(steps, default=np.inf))
        varies = any(isinstance(each, VaryingStep) for each in steps)
        return scheme, VaryingStep(shortest, request.rtol) if varies else shortest

    @property
    def span(self) -> float:
        """The length of the longest run."""
        runs = [each.times for each in self.experiments.values() if each.times is not None]
        return max((times[-1] - times[0] for times in runs), default=0.0)

    @property
    def solves(self) -> bool:
        """Whether any observation needs the scheme. Growth increments do not."""
        return any(each.needs_solve for _, each in self.observations())

    def with_scheme(self, scheme: Scheme) -> Problem:
        moved = {n: replace(e, scheme=scheme) for n, e in self.experiments.items()}
        return replace(self, experiments=moved)

    def refined(self) -> Problem:
        """With twice the steps and nodes in the observations that integrate rates themselves."""
        finer = self.with_observations([each.refined() for _, each in self.observations()])
        return replace(finer, refinements=self.refinements + 1)

    def with_effects(self, part: str, values: Mapping[str, Array | float]) -> Problem:
        """The same problem with another "sd" or "correlation" for some random effects."""
        changed = {name: self.random[name].with_part(part, v) for name, v in values.items()}
        return replace(self, random={**self.random, **changed})

    def with_observations(self, observations: list[Observation]) -> Problem:
        """The same problem with other data, listed as by `observations`."""
        new = iter(observations)
        renewed = lambda e: replace(e, observations=[next(new) for _ in e.observations])
        return replace(self, experiments={n: renewed(e) for n, e in self.experiments.items()})
