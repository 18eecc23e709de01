"""Numbers that describe exponential growth in a constant environment."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.base import Growth
from spmjax._analysis.demography.problem import LinearProblem, checked_problem
from spmjax._analysis.eigenvalues import confirmed, ordered
from spmjax._analysis.failures import required
from spmjax._errors import ModelError, SolverError
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.system import Values
from spmjax._results.status import Status, blanked
from spmjax._schemes.base import Scheme
from spmjax._tracing import compiled, is_traced, known_values


def growth_rate(
    model: Model,
    params: Params,
    scheme: Scheme | None = None,
    *,
    env: Params | None = None,
    pop: str | None = None,
) -> jax.Array:
    """The rate r at which a population in a constant environment grows, as exp(r t).

    Any `Inflow` is left out. It works inside `jit`, `vmap` and `grad`.

    Args:
        model: The model.
        params: Its parameters.
        scheme: A `FiniteVolume` grid. By default life histories are integrated if everyone
            enters at a point, and the results on two grids are extrapolated otherwise.
        env: The values at which to hold the environment variables and integrals that rates read.
        pop: Keep only this population and those that exchange individuals with it. By default
            the answer is that of the fastest-growing such group.

    Raises:
        SolverError: If there is no growth rate or it cannot be found. Inside `jit` and `vmap`
            the result is NaN instead.

    Example:
        >>> import spmjax as spm
        >>> voles = spm.Population({"age": (0, float("inf"))}, growth=1, mortality=0.2)
        >>> model = spm.Model({"voles": voles}, [spm.Birth("voles", lambda a, c: c.p["b"])])
        >>> round(float(spm.growth_rate(model, {"b": 0.5})), 4)
        0.3
    """
    return required("growth rate", *_growth_rate(*checked_problem(model, params, env, scheme, pop)))


def r0(
    model: Model,
    params: Params,
    scheme: Scheme | None = None,
    *,
    env: Params | None = None,
    pop: str | None = None,
) -> jax.Array:
    """The factor by which a population grows in a generation; 0 if nobody reproduces.

    A `Birth` or a `Division` starts a generation, and other flows do not. The arguments are those
    of `growth_rate`.
    """
    return required("R0", *_r0(*checked_problem(model, params, env, scheme, pop)))


def generation_time(
    model: Model,
    params: Params,
    scheme: Scheme | None = None,
    *,
    env: Params | None = None,
    pop: str | None = None,
) -> jax.Array:
    """The mean age of the parents of those born in the stable population.

    Newborns count by their reproductive value. The arguments are those of `growth_rate`.
    """
    call = checked_problem(model, params, env, scheme, pop)
    return required("generation time", *_generation_time(*call))


def spectral_gap(
    model: Model,
    params: Params,
    scheme: Scheme | None = None,
    *,
    env: Params | None = None,
    pop: str | None = None,
) -> jax.Array:
    """The rate at which the distribution settles: r less the real part of the next eigenvalue.

    A gap near 0 means that it keeps oscillating. The eigenvalues are found on the host, so this
    has first derivatives but does not work inside `jit` or `vmap`. The arguments are those of
    `growth_rate`.
    """
    problem, params, held = checked_problem(model, params, env, scheme, pop)
    if len(problem.parts) > 1:
        raise ModelError("The model has unconnected populations, each with its gap. Pass pop.")
    known = known_values((params, held))
    if known is None:
        raise SolverError("spectral_gap needs numbers: call it outside jit and vmap.")
    rate = required("growth rate", *_growth_rate(problem, params, held))
    linearised = jax.tree.map(np.asarray, _linearised(problem, *known))
    at_level = lambda level: ordered(np.linalg.eigvals(linearised.state_space(level).a))
    found = confirmed(at_level, linearised.levels, 2)
    if len(found) < 2:
        raise SolverError("No second eigenvalue could be resolved; the model may have none.")
    second = found[1]
    if not is_traced((params, held)):
        return rate - float(second.real)
    moving = _eigenvalue(problem, params, held, jnp.asarray(second, jnp.result_type(rate, 1j))).real
    return rate - (float(second.real) + moving - jax.lax.stop_gradient(moving))


def leading(modes: list[Growth]) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The greatest rate, which groups have it, and a status. A barren group is merely left out."""
    statuses = jnp.stack([mode.status for mode in modes])
    barren = (statuses == Status.NO_ROOT) & jnp.any(statuses == 0)
    rates = jnp.where(barren, -np.inf, jnp.stack([mode.rate for mode in modes]))
    rate = rates[jnp.argmax(rates)]
    leaders = rates >= rate - jnp.finfo(rate.dtype).eps ** 0.5 * (1 + abs(rate))
    return rate, leaders.astype(rate.dtype), jnp.max(jnp.where(barren, 0, statuses))


@functools.partial(compiled, static=(0,))
def _growth_rate(
    problem: LinearProblem, params: Params, env: Values
) -> tuple[jax.Array, jax.Array]:
    methods, conditions = problem.bind(params, env)
    rate, _, status = leading([each.growth(conditions) for each in methods])
    return blanked(rate, status), status


@functools.partial(compiled, static=(0,))
def _generation_time(
    problem: LinearProblem, params: Params, env: Values
) -> tuple[jax.Array, jax.Array]:
    methods, conditions = problem.bind(params, env)
    modes = [each.growth(conditions) for each in methods]
    _, leaders, status = leading(modes)
    time = jnp.stack([mode.generation_time for mode in modes])[jnp.argmax(leaders)]
    status = jnp.where((status == 0) & ~jnp.isfinite(time), np.int32(Status.NO_ROOT), status)
    return blanked(time, status), status


@functools.partial(compiled, static=(0,))
def _r0(problem: LinearProblem, params: Params, env: Values) -> tuple[jax.Array, jax.Array]:
    methods, conditions = problem.bind(params, env)
    values, statuses = map(jnp.stack, zip(*(each.r0(conditions) for each in methods), strict=True))
    return blanked(jnp.max(values), jnp.max(statuses)), jnp.max(statuses)


@functools.partial(compiled, static=(0,))
def _linearised(problem: LinearProblem, params: Params, env: Values) -> Any:
    methods, conditions = problem.bind(params, env)
    return methods[0].linearised(conditions, None)


@functools.partial(compiled, static=(0,))
def _eigenvalue(problem: LinearProblem, params: Params, env: Values, known: jax.Array) -> jax.Array:
    methods, conditions = problem.bind(params, env)
    return methods[0].eigenvalue(conditions, known)
