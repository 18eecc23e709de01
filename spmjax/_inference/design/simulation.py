"""Draws new data from a model, in the design of given data."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.demography.stable_distribution import stable_distribution
from spmjax._analysis.equilibrium.solve import equilibrium
from spmjax._data.samples import Data
from spmjax._errors import ModelError, SolverError, unknown_name
from spmjax._fingerprint import keyed
from spmjax._inference.arguments import Start, Study, for_experiment, grouped
from spmjax._inference.generator import Generator
from spmjax._inference.observations.base import Observation, Solves
from spmjax._inference.observations.binding import Binder, scheduled
from spmjax._inference.observations.kinds import KINDS
from spmjax._inference.parameters.marks import Mark, Random
from spmjax._inference.parameters.trees import map_marks, with_starts
from spmjax._language.dependencies import dependencies
from spmjax._language.model import Model, require_model
from spmjax._language.parameters import Params, as_arrays, as_mapping, float_dtype
from spmjax._schemes.base import Scheme
from spmjax._schemes.environment import for_populations, is_stochastic
from spmjax._solving.randomness import typed_key, with_paths
from spmjax._solving.solve import solve
from spmjax._tracing import compiled, is_traced, yields_tracers

S = TypeVar("S", bound=Study)


def simulate(
    model: Model,
    params: Params,
    like: S,
    key: jax.Array,
    *,
    scheme: Scheme | None = None,
    dt: float | None = None,
    t0: Start = None,
    rtol: float = 1e-3,
) -> S:
    """New data from a model, taken as `like` were: the same times, bins, sample sizes and gaps.

    It works under `jit` and `vmap`, over `key` and `params`. The observed fields of the result
    then have a leading axis. Clusters keep their labels, but are drawn as independent.

    Args:
        model: The model.
        params: Its parameters. A mark stands for its start, and a `Random` is drawn for each
            experiment. A noise that a fit would estimate must be among them, as it is in a fit's
            `params`, or be given in `like`.
        like: Any data that `fit` takes. Only their design matters, and not their values.
        key: A JAX random key.
        scheme: As for `solve`.
        dt: As for `solve`.
        t0: As for `fit`.
        rtol: As for `solve`.

    Example:
        >>> import jax, spmjax as spm
        >>> model = spm.Model({"all": spm.Population(mortality=0.5, initial=1000)})
        >>> design = spm.Series("all", [1, 1, 1], times=[1, 2, 3], likelihood="poisson")
        >>> spm.simulate(model, {}, like=design, key=jax.random.key(0)).values.shape
        (3,)
    """
    require_model(model)
    rng, groups, drawn = Generator(typed_key(key, "simulate")), grouped(like), {}
    for name in t0.keys() - groups.keys() if isinstance(t0, Mapping) else ():
        raise ValueError(f"t0: {unknown_name('experiment', name, groups)}")
    for name, group in groups.items():
        own = at_starts(for_experiment(as_mapping(params), name, groups), rng)
        design = Design.of(model, own, group, t0.get(name) if isinstance(t0, Mapping) else t0)
        run, ok = _solved(design, scheme, dt, rtol, rng)
        draw = functools.partial(_drawn, design.observations)
        arguments = run, ok, rng.key()
        fields = _called(keyed(draw, *arguments), *arguments)
        drawn[name] = [with_fields(*pair) for pair in zip(group, fields, strict=True)]
    shaped = lambda given, group: group if isinstance(given, Sequence) else group[0]
    if isinstance(like, Mapping):
        return {name: shaped(like[name], drawn[name]) for name in like}  # type: ignore[return-value]
    return shaped(like, drawn[""])


class Design(NamedTuple):
    """One experiment's data, bound to a model.

    Attributes:
        model: The model, with any running totals that the data need.
        params: Its parameters, and the values of the options that a fit would estimate.
        options: The marks of those options.
    """

    model: Model
    params: Params
    options: dict[str, Mark]
    times: np.ndarray | None
    observations: list[Observation]

    @classmethod
    def of(cls, model: Model, params: Params, group: list[Data], t0: float | None) -> Design:
        binder, bound, options = Binder(model, params), [], dict[str, object]()
        for data in group:
            bound += [bind(data, binder) for kind, bind in KINDS.items() if isinstance(data, kind)]
            written = jax.tree.leaves(list(vars(data).values()))
            for name in binder.marks.keys() - options.keys():
                # The start that a fit makes up for a noise says nothing about its size.
                if name not in params and not any(binder.marks[name] is v for v in written):
                    raise ModelError(
                        f"The {type(data).__name__} does not say how large its "
                        f"{name.partition('_')[0]} is. Give it there, as a number or a mark, or "
                        f"put {name!r} in params."
                    )
                options[name] = params.get(name, binder.marks[name].start)
        params = as_arrays({**params, **options})
        times, observations = scheduled(binder.model, bound, t0, float_dtype(params))
        return cls(binder.model, params, binder.marks, times, observations)


def at_starts(params: Params, rng: Generator | None = None) -> Params:
    """`params` with numbers for its marks. A `Random` is drawn, or without `rng` is its mean."""

    def drawn(name: str, mark: Mark) -> object:
        if not isinstance(mark, Random):
            return mark
        mean, sd = np.array([getattr(part, "start", part) for part in (mark.mean, mark.sd)], float)
        return mean if rng is None else rng.normal(mean, sd)

    return with_starts(map_marks(drawn, params))


def _solved(
    design: Design, scheme: Scheme | None, dt: float | None, rtol: float, rng: Generator
) -> tuple[Solves, jax.Array | bool]:
    """The solves that the data need, and whether all succeeded."""
    model, params, _, times, observations = design
    if times is not None:
        params = with_paths(params, times, rng.key())
    if not yields_tracers(params):
        for each in observations:
            each.check(Solves(params, times, None, None, model))
    solution = stable = None
    if times is not None:
        key = rng.key() if scheme is not None and is_stochastic(scheme) else None
        solution = solve(model, params, times, scheme, dt, rtol=rtol, key=key)
    if any(each.at_stable_state for each in observations):
        settle = equilibrium if dependencies(model, params).feedbacks else stable_distribution
        stable = settle(model, params, scheme=scheme and for_populations(scheme), rtol=rtol)
    ok: jax.Array | bool = True
    for result in solution, stable:
        if result is not None:
            if not is_traced(result.ok) and not result.ok:
                raise SolverError(f"No data can be drawn. {result.message}")
            ok &= result.ok
    return Solves(params, times, solution, stable, model), ok


def _drawn(
    observations: list[Observation], run: Solves, ok: jax.Array, key: jax.Array
) -> list[dict[str, jax.Array]]:
    rng = Generator(key)
    # A draw from a mean of NaN may be any number.
    fields = [each.drawn(run, rng) for each in observations]
    return jax.tree.map(lambda v: jnp.where(ok, v, jnp.nan) if v.dtype.kind == "f" else v, fields)


@functools.partial(compiled, static=(0,), brief=True)
def _called(function: Callable[..., Any], *arguments: object) -> Any:
    return function(*arguments)


def with_fields(data: Data, fields: Mapping[str, object]) -> Data:
    """A copy whose fields are not checked, since they may be traced or have a leading axis."""
    known = lambda v: isinstance(v, jax.Array) and not is_traced(v)
    plain = lambda v: np.asarray(v, float if v.dtype.kind == "f" else None)[()]
    changed = copy.copy(data)
    changed._set(**{name: plain(v) if known(v) else v for name, v in fields.items()})
    return changed


@dataclasses.dataclass(frozen=True)
class _Rest:
    """What JAX does not map over. It equals that of any data with the very same other fields."""

    data: Data = dataclasses.field(compare=False)
    identities: tuple[int, ...]


def _flatten(data: Data) -> tuple[list[object], _Rest]:
    others = tuple(id(value) for name, value in vars(data).items() if name not in data.observed)
    return [getattr(data, name) for name in data.observed], _Rest(data, others)


def _unflatten(rest: _Rest, values: Sequence[object]) -> Data:
    return with_fields(rest.data, dict(zip(rest.data.observed, values, strict=True)))


# As pytrees, data can be returned from jit and vmap.
for _kind in KINDS:
    jax.tree_util.register_pytree_node(_kind, _flatten, _unflatten)
