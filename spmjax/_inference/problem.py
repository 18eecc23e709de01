"""A fit, posed: experiments that share one vector of unknowns."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.demography.stable_distribution import stable_distribution
from spmjax._analysis.equilibrium.solve import equilibrium
from spmjax._inference.observations.base import Observation
from spmjax._inference.parameters.marks import Prior
from spmjax._inference.parameters.transforms import SplineCoding
from spmjax._inference.parameters.unknowns import Unknowns
from spmjax._language.dependencies import dependencies
from spmjax._language.model import Model
from spmjax._language.parameters import Params, updated
from spmjax._numerics.arrays import pytree, static
from spmjax._results.status import TOO_LONG, Status, flag
from spmjax._schemes.base import Scheme
from spmjax._solving.initial_checks import InitialChecks, initial_checks
from spmjax._solving.loop import Simulation
from spmjax._solving.schedule import Schedule, schedule
from spmjax._solving.step_size import first_guess


@pytree
class Experiment:
    """One run of the model, with all that was observed of it.

    It knows its unknowns by the names that the model uses, so that experiments of one design
    share compiled code.

    Attributes:
        fixed: The parameters that are not estimated.
        unknowns: Those that are.
        columns: Where their coordinates lie in the problem's vector.
        times: The start and the times observed; None if only the stable distribution was.
    """

    fixed: Params
    unknowns: Unknowns
    columns: Any
    observations: tuple[Observation, ...]
    times: Any
    model: Model = static()
    scheme: Scheme = static()
    dtype: np.dtype = static()

    def params(self, own: Any) -> dict[str, Any]:
        """All parameters, given this experiment's own coordinates."""
        cast = lambda leaf: leaf.astype(self.dtype)
        return updated(self.fixed, jax.tree.map(cast, self.unknowns.values(own)))

    def plan(self, dt: float, *, reversible: bool = False) -> Schedule | None:
        if self.times is None:
            return None
        return schedule(self.times, dt, self.dtype, reversible=reversible)

    def expect(self, own: Any, plan: Schedule | None) -> tuple[list[jax.Array], jax.Array]:
        """What is expected of each observation, and the status of the solves."""
        params, status = self.params(own), jnp.zeros((), np.int32)
        series = stable = None
        if plan is not None:
            series = Simulation(self.model, self.scheme)(params, plan)
            status |= series.status
        if any(each.rows is None for each in self.observations):
            settle = (
                equilibrium if dependencies(self.model, params).feedbacks else stable_distribution
            )
            stable = settle(self.model, params, scheme=self.scheme)
            # No shorter time step would help an iteration that failed here.
            status |= (stable.status & ~np.int32(TOO_LONG)) | flag(Status.NON_FINITE, ~stable.ok)
        expected = [
            each.expected(stable if each.rows is None else series, params, self.times)
            for each in self.observations
        ]
        return expected, status


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that defines the objective, apart from the time step.

    Attributes:
        experiments: By name; the only one has the name "".
        unknowns: All of them, under the names that users see.
        start: Their coordinates at the start.
        given: The parameters as they were passed, with marks.
        priors: Log-densities by the name of an unknown.
        smoothing: The weight of the roughness penalty by the name of a spline.
        grain: The count that stands for one individual: 1 unless the data are proportions.
        shortest: The shortest step allowed, which stops a search from running to absurd rates.
    """

    experiments: Mapping[str, Experiment]
    unknowns: Unknowns
    start: np.ndarray
    given: Params
    priors: tuple[tuple[str, Prior], ...]
    smoothing: Mapping[str, float]
    grain: float
    shortest: float = 0.0

    @property
    def first(self) -> Experiment:
        return next(iter(self.experiments.values()))

    def observations(self) -> Iterator[tuple[Experiment, Observation]]:
        for experiment in self.experiments.values():
            for observation in experiment.observations:
                yield experiment, observation

    @functools.cached_property
    def penalty(self) -> np.ndarray:
        """The matrix of the roughness penalties."""
        matrix = np.zeros((len(self.start),) * 2)
        for name, coding, where in self.unknowns.blocks():
            if isinstance(coding, SplineCoding):
                matrix[where, where] = self.smoothing[name] * coding.roughness()
        return matrix

    def params(self, u: Any) -> dict[str, Any]:
        """The parameters as given, with the values that `u` stands for in the place of marks."""
        return updated(self.given, self.unknowns.values(u))

    def outlooks(self, u: np.ndarray) -> Iterator[tuple[InitialChecks, np.ndarray]]:
        """For each run in time, what its initial state shows, and its times."""
        for each in self.experiments.values():
            if each.times is not None:
                params = each.params(u[each.columns])
                view = initial_checks(each.model, each.scheme, params, each.times[0])
                yield jax.device_get(view), each.times

    def natural_step(self, u: np.ndarray) -> float:
        """A step that is stable at the start of every run; infinite if there is no run."""
        first = self.first
        forced = dependencies(first.model, first.params(u[first.columns])).reads_time
        return min((first_guess(*each, forced) for each in self.outlooks(u)), default=np.inf)

    @property
    def span(self) -> float:
        """The length of the longest run."""
        runs = [each.times for each in self.experiments.values() if each.times is not None]
        return max((times[-1] - times[0] for times in runs), default=0.0)

    def replace(self, **changes: Any) -> Problem:
        return dataclasses.replace(self, **changes)

    def on(self, scheme: Scheme) -> Problem:
        """The same problem under another scheme."""
        moved = {n: dataclasses.replace(e, scheme=scheme) for n, e in self.experiments.items()}
        return self.replace(experiments=moved)


def prior_cost(priors: tuple[tuple[str, Prior], ...], unknowns: Unknowns, u: Any) -> jax.Array:
    """The negative log-density of the priors."""
    values = unknowns.values(u)
    return -sum((jnp.sum(prior(values[name])) for name, prior in priors), jnp.zeros((), u.dtype))
