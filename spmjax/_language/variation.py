"""Lasting differences between individuals in one parameter, as a further axis of their state."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax.scipy.stats import norm

from spmjax._errors import ModelError, unknown_name
from spmjax._language.context import Context, with_parameters
from spmjax._language.evaluation import Coordinates, call
from spmjax._language.flows import Flow
from spmjax._language.model import Integral, Model, Population, is_zero, require_model
from spmjax._language.rates import Number, Points, Rate, Spread, takes
from spmjax._language.records import FlowRecord

DEVIATE = "deviate"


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
    structured = [name for name, each in model.populations.items() if _has_one_size(each)]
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
        flows=[_flow(model, record, name, own) for record in model.records],
        integrals=integrals,
    )


def _has_one_size(population: Population) -> bool:
    return len(population.axes) == 1 and not population.classes


def is_varied(population: Population) -> bool:
    """Whether its second axis comes from `with_variation`."""
    return list(population.axes)[1:] == [DEVIATE]


@dataclass(frozen=True, eq=False)
class _Individual:
    """A rate of one axis, read with each individual's own value of the parameter."""

    rate: Callable[..., Number]
    parameter: str
    cv: Rate | str

    def __call__(self, x: Coordinates, c: Context) -> Number:
        read = lambda name: functools.reduce(operator.getitem, name.split("."), c.p)
        cv = read(self.cv) if isinstance(self.cv, str) else call(self.cv, None, c, "cv")
        variance = jnp.log1p(cv**2)
        # This form of the root has a finite derivative at a cv of 0.
        sd = cv * jnp.sqrt(jnp.where(cv == 0, 1, variance / jnp.where(cv == 0, 1, cv**2)))
        own = read(self.parameter) * jnp.exp(sd * x[1] - variance / 2)
        return self.rate(x[0], with_parameters(c, {self.parameter: own}))


def _population(population: Population, own: Callable) -> Population:
    if isinstance(population.initial, Points):
        raise ModelError("with_variation needs an initial density, not Points.")
    single = lambda rate: rate[0] if isinstance(rate, tuple | list) else rate
    density = own(population.initial)
    initial = lambda x, c: call(density, x, c, "initial density") * norm.pdf(x[1])
    return population.replace(
        axes={**population.axes, DEVIATE: (-4.0, 4.0)},  # All but 0.006% of a normal distribution.
        growth=(own(single(population.growth)), 0),
        diffusion=(own(single(population.diffusion)), 0),
        mortality=own(population.mortality),
        initial=0 if is_zero(population.initial) else initial,
    )


def _integral(key: str, integral: Integral, name: str, own: Callable) -> Integral:
    if callable(integral.kernel):
        raise ModelError(f"with_variation cannot handle the kernel of Integral {key!r}.")
    if integral.population != name:
        return integral
    return dataclasses.replace(integral, weight=own(integral.weight))


def _flow(model: Model, record: FlowRecord, name: str, own: Callable) -> Flow:
    """Whoever is born or arrives from outside draws a deviate, and whoever moves keeps theirs."""
    flow: Any = model.flows[record.index]
    leaves, enters = record.source == name, record.target == name
    if not (leaves or enters):
        return flow
    place = record.landing and record.landing.place
    moves_in = enters and record.removes and not (leaves and hasattr(flow, "land"))
    of_source = isinstance(place, tuple | list) or (
        isinstance(place, Spread) and not takes(place.density, 2)
    )
    if moves_in or of_source or takes(record.fraction, 3) or record.is_density or record.pairwise:
        raise ModelError(f"with_variation cannot handle {record.label} as it is written.")
    changes = {"rate": own(record.rate)} if leaves and record.per_capita else {}
    if leaves and takes(place, 2):
        place = own(place)
    if not record.removes:
        [(lower, _)] = model.populations[name].continuous.values()
        newborn = lower if place is None else place, Spread(lambda y, c: norm.pdf(y))
        changes["at"] = newborn if enters else place
    elif place is not None:
        changes["land"] = (place, lambda x, c: x[1]) if enters else place
    elif record.fraction is not None and enters:
        changes["keep"] = (DEVIATE,)
    return dataclasses.replace(flow, **changes)
