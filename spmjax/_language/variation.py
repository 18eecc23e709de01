"""Lasting differences between individuals in one parameter, as a further axis of their state."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax.scipy.stats import norm

from spmjax._errors import ModelError, unknown_name
from spmjax._language.context import Context
from spmjax._language.evaluation import call
from spmjax._language.flows import (
    Birth,
    Division,
    Flow,
    Inflow,
    Jump,
    Outflow,
    Removal,
    describe,
)
from spmjax._language.model import Integral, Model, Population, is_zero, require_model
from spmjax._language.rates import Points, Rate, Spread, takes

DEVIATE = "deviate"
# All but 0.006% of a normal distribution lies within this many standard deviations.
_WIDEST = 4.0


def with_variation(
    model: Model, parameter: str, cv: Rate | str, *, population: str | None = None
) -> Model:
    """A copy of `model` in which individuals differ in one parameter, such as their growth rate.

    Each individual keeps its own value for life. The values are lognormal among those who enter,
    with the parameter as their mean, and daughters of a `Division` inherit theirs. Mortality and
    selectivity then act on the sizes that result, so fast growers can be caught first.

    The population gets a second axis, "deviate": how many standard deviations the logarithm of an
    individual's value lies from the average. Its rates stay as they are written.

    Args:
        model: The model.
        parameter: The name of the parameter; a nested one with dots.
        cv: The coefficient of variation: a number, the name of a parameter, or `f(c)`.
        population: The population, which must have one axis, if the model has several.
    """
    require_model(model)
    structured = [name for name, each in model.populations.items() if len(each.axes) == 1]
    if population is None and len(structured) != 1:
        raise ModelError(
            f"with_variation needs one population with one axis, and the model has "
            f"{structured or 'none'}. Name it with population=."
        )
    name = population or structured[0]
    if name not in structured:
        raise ModelError(f"with_variation: {unknown_name('population', name, structured)}")
    if not (callable(cv) or isinstance(cv, str) or jnp.ndim(cv) == 0 and cv >= 0):
        raise ModelError(f"cv must be a number of at least 0, a name or f(c), not {cv!r}.")
    own = lambda rate: _Individual(rate, parameter, cv) if callable(rate) else rate
    integrals = {key: _integral(key, each, name, own) for key, each in model.integrals.items()}
    return model.replace(
        populations={**model.populations, name: _population(model.populations[name], own)},
        flows=[_flow(flow, model, name, own) for flow in model.flows],
        integrals=integrals,
    )


def is_varied(population: Population) -> bool:
    """Whether its second axis comes from `with_variation`."""
    return list(population.axes)[1:] == [DEVIATE]


@dataclass(frozen=True, eq=False)
class _Individual:
    """A rate of one axis, read with each individual's own value of the parameter."""

    rate: Callable[..., Any]
    parameter: str
    cv: Rate | str

    def __call__(self, x: tuple[Any, Any], c: Context) -> Any:
        cv = _read(c.p, self.cv) if isinstance(self.cv, str) else call(self.cv, None, c, "cv")
        variance = jnp.log1p(cv**2)
        # This form of the root has a finite derivative at a cv of 0.
        sd = cv * jnp.sqrt(jnp.where(cv == 0, 1, variance / jnp.where(cv == 0, 1, cv**2)))
        own = copy.copy(c)
        own.p = _Scaled(c.p, self.parameter, jnp.exp(sd * x[1] - variance / 2))
        return self.rate(x[0], own)


class _Scaled(Mapping[str, Any]):
    """Parameters of which one, given by its dotted name, is multiplied by a factor."""

    def __init__(self, params: Mapping[str, Any], name: str, factor: Any) -> None:
        self._params, self._factor = params, factor
        self._head, _, self._rest = name.partition(".")
        params[self._head]  # A misspelt name must not leave everyone alike.

    def __getitem__(self, name: str) -> Any:
        value = self._params[name]
        if name != self._head:
            return value
        return _Scaled(value, self._rest, self._factor) if self._rest else value * self._factor

    def __iter__(self) -> Iterator[str]:
        return iter(self._params)

    def __len__(self) -> int:
        return len(self._params)


def _read(params: Any, name: str) -> Any:
    for part in name.split("."):
        params = params[part]
    return params


def _population(population: Population, own: Callable[[Any], Any]) -> Population:
    if isinstance(population.initial, Points):
        raise ModelError("with_variation needs an initial density, not Points.")
    single = lambda rate: rate[0] if isinstance(rate, tuple | list) else rate
    density = own(population.initial)
    initial = lambda x, c: call(density, x, c, "initial density") * norm.pdf(x[1])
    return population.replace(
        axes={**population.axes, DEVIATE: (-_WIDEST, _WIDEST)},
        growth=(own(single(population.growth)), 0),
        diffusion=(own(single(population.diffusion)), 0),
        mortality=own(population.mortality),
        initial=0 if is_zero(population.initial) else initial,
    )


def _integral(key: str, integral: Integral, name: str, own: Callable[[Any], Any]) -> Integral:
    if callable(integral.kernel):
        raise ModelError(f"with_variation cannot handle the kernel of Integral {key!r}.")
    if integral.population != name:
        return integral
    return dataclasses.replace(integral, weight=own(integral.weight))


def _flow(flow: Flow, model: Model, name: str, own: Callable[[Any], Any]) -> Flow:
    leaves = getattr(flow, "source", None) == name
    to = getattr(flow, "to", None) or getattr(flow, "source", None)
    enters = to == name and not isinstance(flow, Removal)
    if not (leaves or enters):
        return flow
    place = getattr(flow, "at", getattr(flow, "land", None))
    moves_in = enters and not (leaves or isinstance(flow, Birth | Inflow))
    of_source = isinstance(place, tuple | list) or (
        isinstance(place, Spread) and not takes(place.density, 2)
    )
    if (
        moves_in
        or of_source
        or takes(getattr(flow, "fraction", None), 3)
        or (isinstance(flow, Inflow) and takes(flow.rate, 2))
        or not isinstance(flow, Birth | Inflow | Jump | Division | Removal | Outflow)
    ):
        raise ModelError(f"with_variation cannot handle {describe(flow)} as it is written.")
    changes: dict[str, Any] = {}
    if leaves and not isinstance(flow, Outflow):
        changes["rate"] = own(flow.rate)
    if leaves and takes(place, 2):
        place = own(place)
    if isinstance(flow, Birth | Inflow):
        [(lower, _)] = model.populations[name].axes.values()
        newborn = lower if place is None else place, Spread(lambda y, c: norm.pdf(y))
        changes["at"] = newborn if enters else place
    elif isinstance(flow, Jump | Outflow | Division) and place is not None:
        changes["land"] = (place, lambda x, c: x[1]) if enters else place
    elif isinstance(flow, Division) and enters:
        changes["keep"] = (DEVIATE,)
    return dataclasses.replace(flow, **changes)
