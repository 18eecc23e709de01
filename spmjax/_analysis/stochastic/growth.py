"""The long-run growth of a population whose rates are random."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.typing import ArrayLike
from jaxtyping import PyTree

from spmjax._analysis.accuracy import TOLERANCE, Accuracy
from spmjax._analysis.base import Estimate
from spmjax._analysis.demography.problem import LinearProblem, OneOfEach, checked_problem
from spmjax._analysis.each_class import each_class
from spmjax._analysis.failures import required
from spmjax._analysis.periodic.period import Events, Period
from spmjax._analysis.resolution import Resolution, ResolvedSystem
from spmjax._analysis.stochastic.chains import Averaged, Environment, simulated
from spmjax._checks import checked_count
from spmjax._errors import ModelError
from spmjax._language.dependencies import dependencies
from spmjax._language.discontinuities.unfollowed import Locates, watched
from spmjax._language.fluctuation import Fluctuating, RandomParameter, fluctuating, interval_of
from spmjax._language.identity import identified
from spmjax._language.model import Model
from spmjax._language.parameters import (
    Compound,
    Params,
    as_arrays,
    float_dtype,
    parameters_of_kind,
    replaced,
)
from spmjax._language.system import Periodic, System
from spmjax._numerics.arrays import Scalar, pytree
from spmjax._numerics.trees import concatenated, part_of
from spmjax._results.status import blanked
from spmjax._results.stochastic_growth import StochasticGrowth
from spmjax._schemes.base import Scheme
from spmjax._solving.randomness import typed_key
from spmjax._solving.refine import checked_tolerance
from spmjax._tracing import compiled, is_traced, warn_when_run

T = TypeVar("T")


def stochastic_growth_rate(
    model: Model,
    params: Params,
    scheme: Scheme | Resolution | None = None,
    *,
    key: jax.Array | None = None,
    env: Params | None = None,
    pop: str | None = None,
    where: OneOfEach = None,
    period: float | None = None,
    periods: int | None = None,
    rtol: float = TOLERANCE,
) -> StochasticGrowth:
    """The rate at which the logarithm of a population rises in the long run, often written log λs.

    Some parameter must be `Fluctuating` or `Resampled`. Random years are simulated until the
    standard error is small, in memory that does not grow with their number. Any `Inflow` is left
    out. It works inside `jit`, `vmap` and `grad`.

    Args:
        model: The model, with pulses, continuous rates or both.
        params: Its parameters.
        scheme: A `FiniteVolume` grid. By default the results on two grids are extrapolated.
        key: A JAX random key.
        env: As for `growth_rate`.
        pop: As for `growth_rate`.
        where: As for `growth_rate`.
        period: The time after which seasons repeat. By default the shortest that is a whole
            multiple of each `every` and of the period of each pulse.
        periods: How many to average over, in the place of as many as `rtol` needs.
        rtol: The standard error to reach, per unit of time or per period, whichever is longer.
            That is the relative error in the growth factor λs. The grid is refined to match.

    Example:
        >>> import jax, spmjax as spm
        >>> voles = spm.Population(mortality=lambda x, c: c.p["s"](c.t) ** 2)
        >>> model, params = spm.Model({"voles": voles}), {"s": spm.Fluctuating(0, 0.5)}
        >>> round(float(spm.stochastic_growth_rate(model, params, key=jax.random.key(0)).rate), 3)
        -0.25
    """
    params, rtol = as_arrays(params), checked_tolerance(rtol)
    params = replaced(params, {n: _Held(_stationary(e)) for n, e in fluctuating(params).items()})
    model, added = identified(model, params)
    params, dtype = watched(model, params | added, locates=Locates.NOTHING), float_dtype(params)
    held, read = parameters_of_kind(params, _Held), dependencies(model, params).parameters
    is_read = lambda name: any(f"{name}.".startswith(f"{each}.") for each in read)
    random = {name: each.parameter for name, each in held.items() if is_read(name)}
    params = replaced(params, jax.lax.stop_gradient(held))
    if not random:
        raise ModelError(
            "The model reads no parameter that is Fluctuating or Resampled, so nothing is random. "
            "Use growth_rate."
        )
    key = typed_key(key, "stochastic_growth_rate")
    length = _common_period(System(model, params), random, period)
    problem = checked_problem(model, params, env, scheme, pop, length, where)
    unit = 1 / max(length, 1)
    world = Environment(
        random,
        key,
        np.array(rtol * unit, dtype),
        np.array(unit, dtype),
        np.array(0 if periods is None else checked_count("periods", periods, 1), dtype),
        tuple((name, round(length / each.every)) for name, each in random.items()),
        frozenset(name for name, each in random.items() if each.is_correlated),
    )
    subject = "stochastic growth rate"
    (found, status, _), problem = problem.solved(lambda p: _estimate((p, world)), rtol, subject)
    rate, error = required(subject, blanked((found.rate, found.error), status), status)
    if periods is None:
        warn_when_run(
            jnp.where(found.is_done, 0, error),
            rtol * unit,
            "The standard error of the stochastic growth rate is still {error:.1g} after the most "
            "periods that are simulated by default. Pass more as periods=, or a larger rtol.",
        )
    return StochasticGrowth(rate, error, found.periods, problem.resolution)


@pytree
class _Held(Compound):
    """Stands for a random parameter in the checks of a model: it jumps, but to the same value."""

    parameter: RandomParameter

    def __call__(self, t: ArrayLike) -> PyTree:
        zero = 0 * interval_of(t, self.parameter.every)
        at_each = lambda v: jnp.expand_dims(zero, range(-jnp.ndim(v), 0)) + v
        return jax.tree.map(at_each, self.parameter.example)


def _stationary(parameter: RandomParameter) -> RandomParameter:
    """Without the values that a fit has left, which do not matter in the long run."""
    is_fitted = isinstance(parameter, Fluctuating) and parameter.values is not None
    return dataclasses.replace(parameter, values=None) if is_fitted else parameter  # type: ignore[type-var]


def _common_period(
    system: System, random: dict[str, RandomParameter], given: float | None
) -> float:
    holds = lambda whole, part: abs(whole / part - max(round(whole / part), 1)) < 1e-6
    if given is not None:
        if callable(given) or is_traced(given) or np.ndim(given) or not 0 < given < np.inf:
            raise ModelError(f"period must be a plain number above 0 here, not {given!r}.")
        for name, each in random.items():
            if not holds(given, each.every):
                raise ModelError(
                    f"The period {given:g} is not a whole multiple of {each.every:g}, the `every` "
                    f"of {name!r}."
                )
        return float(given)
    with jax.ensure_compile_time_eval():
        times = [system.pulse_times(flow) for flow in system.pulses]
        pulsed = (jax.lax.stop_gradient(t.period) for t in times if isinstance(t, Periodic))
        parts = [float(each) for each in pulsed if not is_traced(each) and each > 0]
    intervals = [each.every for each in random.values()]
    # A multiple of an interval, since a pulse's period may have been rounded to float32.
    longest, parts = max(intervals), parts + intervals
    for count in range(1, 1001):
        if all(holds(count * longest, part) for part in parts):
            return count * longest
    listed = ", ".join(f"{each:g}" for each in sorted(set(parts)))
    raise ModelError(f"The pulses and the random intervals ({listed}) have no common period.")


def _differentiated_forwards(function: Callable[[T], Estimate[Averaged]]) -> Callable[[T], PyTree]:
    """`function`, with the derivatives of its rate carried along the run.

    Reverse mode would have to store every period, and cannot follow a loop of unknown length.
    """

    def call(inputs: T) -> PyTree:
        leaves, structure = jax.tree.flatten(inputs)
        plain = lambda leaves: function(jax.tree.unflatten(structure, leaves))
        whole = jax.custom_jvp(plain)

        @functools.partial(whole.defjvp, symbolic_zeros=True)
        def _(primals: tuple[list], tangents: tuple[list]) -> tuple[PyTree, PyTree]:
            moving = {k: t for k, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}

            def rate(some: dict[int, jax.Array]) -> tuple[Scalar, Estimate[Averaged]]:
                found = plain([some.get(k, leaf) for k, leaf in enumerate(primals[0])])
                return found.value.rate, found

            slopes, found = jax.jacfwd(rate, has_aux=True)({k: primals[0][k] for k in moving})
            change = sum(jnp.sum(slopes[k] * tangent) for k, tangent in moving.items())
            still = zero_from_primal(found, symbolic_zeros=True)
            return found, still._replace(value=still.value._replace(rate=change))

        return whole(leaves)

    return call


@compiled
@_differentiated_forwards
def _estimate(inputs: tuple[LinearProblem, Environment]) -> Estimate[Averaged]:
    """That of the group or species which grows fastest."""
    problem, world = inputs

    def rows(group: ResolvedSystem, events: Events | None) -> Estimate[Averaged]:
        period = lambda one: Period(
            one, events or Events((), 0, False), jnp.asarray(problem.period)
        )
        return each_class(group, lambda one: simulated(one, period(one), world))

    found = list(map(rows, problem.systems(), problem.events))
    values, statuses = concatenated(each[:2] for each in found)
    accuracy = Accuracy.worst(each.accuracy.of_all_rows() for each in found)
    value = part_of(values, jnp.argmax(values.rate))
    return Estimate(value, accuracy.judged(jnp.max(statuses)), accuracy)
