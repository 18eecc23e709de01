"""Individuals who affect each other according to their sizes."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from spmjax import Context, Inflow, Integral, Model, Population
from spmjax.models._entry import entry


@entry(recruits=1.0, mu=0.2, growth=1.0, shading=0.05)
def light_limited_forest() -> Model:
    """Trees that grow in the shade of all larger trees. **The rates are illustrative.**

        g(x) = growth (1 - x / 10) exp(-shading L(x)),    L(x) = ∫ y² n(y) dy over y > x

    The population "trees" has a "diameter" from 0 to 10, and the integral "leaves" is L, the leaf
    area above a tree. Seedlings arrive on bare ground at the rate `recruits`, and all die at the
    rate `mu`. The first trees grow in full light, and later ones wait in the understorey. At
    equilibrium there are 5 trees with a mean diameter of 1.5217.

    Source: size-asymmetric competition, with Beer's law for the light that passes the canopy.
    """

    def growth(x: Array, c: Context) -> Array:
        light = jnp.exp(-c.p["shading"] * c.integrals["leaves"](x))
        return c.p["growth"] * (1 - x / 10) * light

    trees = Population({"diameter": (0, 10)}, growth, mortality=lambda x, c: c.p["mu"])
    leaves = Integral("trees", lambda y, c: y**2, kernel="larger")
    return Model({"trees": trees}, [Inflow("trees", lambda c: c.p["recruits"])], {"leaves": leaves})


@entry(recruits=1.0, mu=0.1, attack=0.05, ratio=4.0, width=0.3, growth=0.1, efficiency=0.05)
def cannibalism() -> Model:
    """Fish that eat smaller fish of their own kind. **The rates are illustrative.**

    A cannibal of length y attacks a victim of length x at the rate

        φ(y, x) = attack y exp(-ln²(y / (ratio x)) / (2 width²))
        mortality = mu + ∫ φ(y, x) n(y) dy
        g(x) = (10 - x) (growth + efficiency ∫ φ(x, v) v n(v) dv)

    The population "fish" has a "length" from 1 to 10, and the two integrals are "danger" and
    "meals". Recruits arrive at length 1 in an empty lake. At equilibrium there are 3.602 fish,
    where there would be 10 without cannibalism.

    Source: the form of the models of Claessen, de Roos and Persson. The numbers are not theirs.
    """

    def attack(cannibal: Array, victim: Array, c: Context) -> Array:
        mismatch = jnp.log(cannibal / (c.p["ratio"] * victim)) / c.p["width"]
        return c.p["attack"] * cannibal * jnp.exp(-(mismatch**2) / 2)

    def growth(x: Array, c: Context) -> Array:
        return (10 - x) * (c.p["growth"] + c.p["efficiency"] * c.integrals["meals"](x))

    fish = Population(
        {"length": (1, 10)}, growth, lambda x, c: c.p["mu"] + c.integrals["danger"](x)
    )
    integrals = {
        "danger": Integral("fish", kernel=lambda x, y, c: attack(y, x, c)),
        "meals": Integral("fish", weight=lambda y, c: y, kernel=attack),
    }
    return Model({"fish": fish}, [Inflow("fish", lambda c: c.p["recruits"])], integrals)


@entry(recruits=1.0, mu=0.2, plankton=20.0, intake=20.0, ratio=100.0, width=1.0)
def size_spectrum(largest: tuple[float, ...] | float = (10.0, 100.0, 1000.0)) -> Model:
    """A community of fish in which size, not species, decides who eats whom. **Illustrative.**

    There is a population "species1", "species2" and so on for each weight W in `largest`. Each has
    a "log_weight" x = ln w from ln 0.01 to ln W. With n summed over the species, and the preference
    P(x, v) = exp(-(x - v - ln ratio)² / (2 width²)) of a predator x for a prey v:

        E(x) = w^0.8 (plankton w^-0.05 + ∫ P(x, v) e^v n(v) dv),    f = E / (E + intake w^0.75)
        g(x) = 0.2 (0.6 intake f - 2) w^-0.25 (1 - w / W)
        mortality = mu + ∫ P(y, x) (1 - f(y)) e^(0.8 y) n(y) dy

    E is the food encountered and f the feeding level, so satiated predators kill less. Every
    species has constant recruitment, into an empty sea. The integrals "biomass1" and so on give
    each one's weight.

    Source: the form of the multi-species size spectrum models of the R package mizer.
    """
    limits = dict(enumerate(np.atleast_1d(largest).tolist(), 1))

    def preference(predator: Array, prey: Array, c: Context) -> Array:
        return jnp.exp(-(((predator - prey - jnp.log(c.p["ratio"])) / c.p["width"]) ** 2) / 2)

    def feeding_level(x: Array, c: Context) -> Array:
        fish = sum(c.integrals[f"prey{k}"](x) for k in limits)
        encountered = jnp.exp(0.8 * x) * (c.p["plankton"] * jnp.exp(-0.05 * x) + fish)
        return encountered / (encountered + c.p["intake"] * jnp.exp(0.75 * x))

    def species(limit: float) -> Population:
        def growth(x: Array, c: Context) -> Array:
            surplus = 0.6 * c.p["intake"] * feeding_level(x, c) - 2
            return 0.2 * surplus * jnp.exp(-0.25 * x) * (1 - jnp.exp(x) / limit)

        return Population(
            {"log_weight": (math.log(0.01), math.log(limit))},
            growth,
            mortality=lambda x, c: c.p["mu"] + sum(c.integrals[f"predators{k}"](x) for k in limits),
        )

    weight = lambda y, c: jnp.exp(y)
    hunger = lambda y, c: (1 - feeding_level(y, c)) * jnp.exp(0.8 * y)
    danger = lambda x, y, c: preference(y, x, c)
    return Model(
        {f"species{k}": species(limit) for k, limit in limits.items()},
        [Inflow(f"species{k}", lambda c: c.p["recruits"]) for k in limits],
        {f"prey{k}": Integral(f"species{k}", weight, preference) for k in limits}
        | {f"predators{k}": Integral(f"species{k}", hunger, danger) for k in limits}
        | {f"biomass{k}": Integral(f"species{k}", weight) for k in limits},
    )
