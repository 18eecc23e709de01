"""Predators that cannot search while they handle prey. Their number never changes."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from spmjax import Context, Integral, Jump, Model, ModelError, Outflow, Population
from spmjax.models._entry import Rate, entry


def with_response(model: Model, **rates: Rate) -> Model:
    """`model` with an integral for each rate of the searchers: its mean over all predators."""
    totals = {name: Integral(name) for name in model.populations}

    def mean(rate: Rate) -> Integral:
        def weight(x: Array, c: Context) -> Array:
            predators = sum(c.integrals[name] for name in totals)
            return rate(x, c) / jnp.where(predators == 0, 1, predators)

        return Integral("searching", weight)

    return model.replace(integrals=totals | {name: mean(rate) for name, rate in rates.items()})


def _encounters(x: Array, c: Context) -> Array:
    return c.p["a"] * c.p["prey"]


@entry(prey=10.0, a=0.09, beta=1.0)
def two_state_predator() -> Model:
    """One predator that is "searching" (P0) or "handling" (P1), at the `prey` density x.

        P0' = -a x P0 + beta P1,    P1' = a x P0 - beta P1

    `a` is the area searched and `beta` the rate of finishing a meal, in any unit of time. The
    integral "response" is the prey caught per predator and unit of time. It tends to Holling's
    disk equation, a x / (1 + a x / beta).

    Source: Metz and Diekmann (1986), chapter I, section 2.2.
    """
    model = Model(
        {"searching": Population(initial=1), "handling": Population()},
        [
            Jump("searching", _encounters, to="handling"),
            Jump("handling", lambda x, c: c.p["beta"], to="searching"),
        ],
    )
    return with_response(model, response=_encounters)


@entry(prey=(10.0, 4.0), a=(0.09, 0.2), b=(1.0, 2.5))
def several_prey_predator(prey: Sequence[float], a: Sequence[float], b: Sequence[float]) -> Model:
    """One predator that is "searching", or in "handling_0", "handling_1", ... for n types of prey.

        P' = Σ (P_i / b_i - a_i x_i P),    P_i' = a_i x_i P - P_i / b_i

    Give the densities `prey`, the areas searched per unit of time `a` and the mean handling times
    `b` as n numbers each. The integral "response_i" tends to a_i x_i / (1 + Σ a_j b_j x_j), and
    "response" is their sum.

    Source: Metz and Diekmann (1986), chapter I, exercise 2.2.3.
    """
    lengths = [len(each) if isinstance(each, tuple) else 0 for each in (prey, a, b)]
    if len(set(lengths)) > 1 or not lengths[0]:
        raise ModelError(
            f"prey, a and b need one number for each type of prey, but their lengths are {lengths}."
        )
    return _several_prey(lengths[0])


@functools.cache
def _several_prey(types: int) -> Model:
    populations, flows, responses = {"searching": Population(initial=1)}, [], {}
    for i in range(types):
        populations[f"handling_{i}"] = Population()
        responses[f"response_{i}"] = lambda x, c, i=i: _encounters(x, c)[i]
        flows += [
            Jump("searching", responses[f"response_{i}"], to=f"handling_{i}"),
            Jump(f"handling_{i}", lambda x, c, i=i: 1 / c.p["b"][i], to="searching"),
        ]
    every_type = lambda x, c: _encounters(x, c).sum()
    return with_response(Model(populations, flows), response=every_type, **responses)


@entry(prey=(7.0, 3.0), a=0.09, b=1.0, q=0.2)
def switching_predator(prey: Sequence[float]) -> Model:
    """One predator that looks for the type of prey that it last ate, out of two.

    In "searching_i" it finds type i at the rate a x_i and the other type j at q a x_j, where x is
    `prey`. It then spends a mean time `b` in "handling_0" or "handling_1". The integrals
    "response_0" and "response_1" are the meals finished per unit of time. They tend to

        F_i = e_i / (1 + b (e_0 + e_1)),    e_i = a x_i (x_i + q x_j) / (x_0 + x_1),

    so for q < 1 the commoner prey has more than its share of the diet.

    Source: after Metz and Diekmann (1986), chapter I, exercise 2.2.4. The values are illustrative.
    """
    if not isinstance(prey, tuple) or len(prey) != 2:
        raise ModelError(f"prey needs two densities, one for each type, not {prey!r}.")
    return _switching()


@functools.cache
def _switching() -> Model:
    populations: dict[str, Population] = {}
    flows, integrals = [], {}
    for i in range(2):
        searching, handling = f"searching_{i}", f"handling_{i}"
        populations |= {searching: Population(initial=0.5), handling: Population()}
        sought = lambda x, c, i=i: _encounters(x, c)[i]
        unsought = lambda x, c, i=i: c.p["q"] * _encounters(x, c)[i]
        flows += [
            Jump(searching, sought, to=handling),
            Jump(f"searching_{1 - i}", unsought, to=handling),
            Jump(handling, lambda x, c: 1 / c.p["b"], to=searching),
        ]
        integrals[f"response_{i}"] = Integral(handling, lambda x, c: 1 / c.p["b"])
    return Model(populations, flows, integrals)


@entry(prey=10.0, a=0.09, b=1.0)
def fixed_handling_predator() -> Model:
    """Predators "searching" (P0) and "handling" (p1), whose every meal takes the time `b`.

        P0' = -a x P0 + p1(t, b),    p1_t + p1_τ = 0,    p1(t, 0) = a x P0

    x is the `prey` density and `a` the area searched, in any unit of time. The axis "progress" is
    τ / b. The start is P0 = 50 and a density of 25 - 5 progress. After a few bumps, one for each
    handling time, the integral "response" tends to the disk equation, a x / (1 + a b x).

    Source: Metz and Diekmann (1986), chapter I, section 2.3, with the values of de Wit's thesis,
    section 3.2.
    """
    handling = Population(
        {"progress": (0, 1)}, growth=lambda s, c: 1 / c.p["b"], initial=lambda s, c: 25 - 5 * s
    )
    return _conveyor(Population(initial=50), handling)


@entry(prey=10.0, a=0.09, b=1.0, shape=2.0)
def distributed_handling_predator() -> Model:
    """One predator as in `fixed_handling_predator`, whose handling time varies about its mean `b`.

        P0' = -a x P0 + ∫ h p1,    p1_t + p1_τ = -h(τ) p1,    p1(t, 0) = a x P0

    h is the hazard of a Weibull distribution. A `shape` of 1 gives `two_state_predator`, and a
    large one a fixed time. The axis "progress" is τ / b and every meal ends by 10, which suits
    shapes from 1 up. Whatever the shape, "response" tends to a x / (1 + a b x).

    Source: Metz and Diekmann (1986), chapter I, section 2.3.
    """

    def finishing(progress: Array, c: Context) -> Array:
        shape = c.p["shape"]
        pace = jnp.exp(gammaln(1 + 1 / shape))
        return shape * pace * (pace * progress) ** (shape - 1) / c.p["b"]

    handling = Population({"progress": (0, 10)}, growth=lambda s, c: 1 / c.p["b"])
    return _conveyor(Population(initial=1), handling, Jump("handling", finishing, to="searching"))


def _conveyor(searching: Population, handling: Population, *early_ends: Jump) -> Model:
    start = Jump("searching", _encounters, to="handling")
    end = Outflow("handling", "progress", to="searching")
    model = Model({"searching": searching, "handling": handling}, [start, end, *early_ends])
    return with_response(model, response=_encounters)
