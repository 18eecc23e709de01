"""Checks a start, and the first step from it, before a run."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError, SolverError, warn
from spmjax._fingerprint import Keyed, digest
from spmjax._language.context import Context
from spmjax._language.discontinuities.model_graph import model_graph, parameter_names
from spmjax._language.faults import model_faults
from spmjax._language.model import is_zero
from spmjax._language.parameters import CAPTURED
from spmjax._language.rates import Points
from spmjax._language.system import Sample, System
from spmjax._numerics.arrays import Array
from spmjax._schemes.base import STEP_SLACK, Scheme, State
from spmjax._schemes.environment import ImplicitEnvironment
from spmjax._schemes.initial.reference import initial_reference
from spmjax._solving.health import environment_pace, turnover
from spmjax._solving.schedule import steps_between
from spmjax._solving.stepper import Run


class InitialChecks(NamedTuple):
    """What can be told of a run from its initial state.

    Attributes:
        stable_step: The longest step that transport allows.
        accurate_step: The longest step that a stochastic scheme holds to be accurate.
        turnover: The rate at which births and jumps follow one another.
        relaxation: The rate of the fastest environment variable that is stepped explicitly.
        totals: The number in each population.
        faults: Reasons not to start: each message, with whether it applies.
        warnings: The same for reasons to warn.
    """

    stable_step: Array
    accurate_step: Array
    turnover: Array
    relaxation: Array
    totals: Mapping[str, Array]
    faults: dict[str, Array]
    warnings: dict[str, Array]

    @property
    def pace(self) -> Array:
        """The rate that a step must not outlast."""
        return np.maximum(self.turnover, self.relaxation / 2)

    @property
    def longest_step(self) -> Array:
        with np.errstate(divide="ignore"):
            return np.fmin(self.stable_step, 1 / np.asarray(self.pace))


def checks_of(run: Run, state: State) -> InitialChecks:
    system, scheme = run.system, run.scheme
    samples, c = run.samples(state), system.at(state)
    faults = dict(run.dynamics.faults(state)) | model_faults(system, c)
    faults |= run.delays.faults(state) if run.delays else {}
    for name, sample in samples.items():
        faults |= _impossible_values(system, name, sample, c)
    pace = turnover(system, scheme, state, samples)
    relaxation = environment_pace(system, state) * (not isinstance(scheme, ImplicitEnvironment))
    stable = jnp.asarray(run.dynamics.stable_step(state), system.dtype)
    accurate = jnp.asarray(run.dynamics.accurate_step(state), system.dtype)
    totals = {name: jnp.sum(numbers) for name, (_, numbers) in samples.items()}
    warnings = dict(run.dynamics.warnings(state))
    return InitialChecks(stable, accurate, pace, relaxation, totals, faults, warnings)


def _impossible_values(system: System, name: str, sample: Sample, c: Context) -> dict[str, Array]:
    x, numbers = sample
    size = jnp.sum(jnp.abs(numbers))
    found = {
        f"initial density of {name!r} is NaN or infinite": ~jnp.isfinite(size),
        f"initial density of {name!r} is negative": jnp.min(numbers) < -1e-6 * size,
    }
    for label, rate in system.vital_rates(name, x, c).items():
        found[f"{label} is NaN at the start"] = jnp.any(jnp.isnan(rate)) & jnp.isfinite(size)
        if label.startswith(("rate", "diffusion")):
            found[f"{label} is negative at the start"] = jnp.any((rate < 0) & (numbers > 0))
    for flow in (f for f in system.flows_from(name) + system.pulses_from(name) if f.is_transition):
        negative = jnp.any((system.rate_by_landing(flow, x, c) < 0) & (numbers > 0)[None])
        found[f"rate of {flow.label} in flows[{flow.index}] is negative at the start"] = negative
    remedy = "Check the formula over the whole axis, and params."
    return {f"The {problem}. {remedy}": applies for problem, applies in found.items()}


def initial_totals(system: System, t: float) -> dict[str, float]:
    """The total of each initial density, by a quadrature that owes nothing to the grids."""
    totals = {}
    for name, population in system.model.populations.items():
        density = population.initial
        if population.continuous and not isinstance(density, Points) and not is_zero(density):
            total, error = _remembered(_initial_total(system, name, t))
            if error > 0.05 * abs(total):
                raise ModelError(
                    f"The initial density of {name!r} has no finite total. Let it fall off "
                    "along an unbounded axis, and keep a pole such as 1 / x off the axis."
                )
            totals[name] = total
    return totals


def _initial_total(system: System, name: str, t: float) -> Keyed:
    """What finds a total and its error, known by all that these depend on."""
    params, reads = system.params, model_graph(system.model, system.params).initial[name].reads
    named = zip(parameter_names(params), jax.tree.leaves(params), strict=True)
    # The environment, which a density reads as CAPTURED, may start from any parameter.
    read = [leaf for key, leaf in named if f"p.{key}" in reads or CAPTURED in reads]
    key = system.model, name, t, system.dtype, digest(read)
    return Keyed(lambda: initial_reference(system, name, t)[:2], key)


@functools.lru_cache(maxsize=64)
def _remembered(function: Keyed) -> tuple[float, float]:
    return function()


def check_start(checks: InitialChecks) -> None:
    """Raises for a model that cannot start, and passes on the scheme's warnings."""
    problems = [problem for problem, applies in checks.faults.items() if np.all(applies)]
    if problems:
        raise ModelError("\n".join(problems))
    for message, applies in checks.warnings.items():
        if np.any(applies):
            warn(message)


def check_step(checks: InitialChecks, scheme: Scheme, dt: float, knots: np.ndarray) -> None:
    """Raises if the first given step is too long for every member. Steps end on `knots`."""
    if len(knots) < 2:
        return
    first = float(steps_between(knots[:2], dt)[1][0])
    limit = float(np.max(checks.longest_step))
    if first > limit * STEP_SLACK:
        transport = np.max(checks.stable_step) <= limit
        cause = "individuals would move too far within one step (the Courant limit)"
        if not transport:
            cause = "births, jumps or the environment would turn over within one step"
        raise SolverError(
            f"dt = {dt:g} is past the stability limit of {scheme!r}: {cause}. Use a smaller dt, "
            f"at most {_rounded_down(limit):g}, or leave dt out."
        )


def _rounded_down(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 2) if value > 0 else 1.0
    return math.floor(value / unit) * unit
