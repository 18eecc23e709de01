"""Populations that breed, and are harvested, once a year."""

from __future__ import annotations

import math

import jax
from jax import Array

from spmjax import (
    ODE,
    Birth,
    Context,
    Every,
    Integral,
    Jump,
    Model,
    Points,
    Population,
    Removal,
    Reset,
)
from spmjax.models._entry import entry


@entry(mu=0.5, fertility=20.0, renewal=2.0, Rmax=2.0)
def seasonal_consumer() -> Model:
    """A consumer that stores reserves all year and spends them on young. **Illustrative.**

        x' = F (1 - x),    y' = F x³,    R' = renewal (Rmax - R) - F ∫ x² n,    F = R / (1 + R)

    The population "consumers" has a "size" x from 0.1 to 1 and "reserves" y, and eats the
    "resource" R. At the times 1, 2 and so on everyone has `fertility` y young of size 0.1, and
    its reserves are emptied. It starts as one newborn, so it is always a set of year classes.

    Source: a simplified form of the roach model of Persson and others, without its parameters.
    """
    fed = lambda c: c.env["resource"] / (1 + c.env["resource"])
    consumers = Population(
        {"size": (0.1, 1), "reserves": (0, math.inf)},
        growth=lambda x, c: (fed(c) * (1 - x[0]), fed(c) * x[0] ** 3),
        mortality=lambda x, c: c.p["mu"],
        initial=Points((0.1, 0)),
    )
    spring = Every(1, first=1)
    flows: list[Birth | Jump] = [
        Birth("consumers", lambda x, c: c.p["fertility"] * x[1], times=spring),
        Jump("consumers", 1, land=lambda x, c: (x[0], 0), times=spring),
    ]

    def regrowth(c: Context) -> Array:
        return c.p["renewal"] * (c.p["Rmax"] - c.env["resource"]) - fed(c) * c.integrals["area"]

    return Model(
        {"consumers": consumers},
        flows,
        {"area": Integral("consumers", lambda x, c: x[0] ** 2)},
        {"resource": ODE(regrowth, initial=lambda c: c.p["Rmax"])},
    )


@entry(K=0.25, mu=0.25, maturity=45.0, eggs=3.0, capacity=1000.0, share=0.3, minimum=40.0, harm=0.2)
def harvested_fishery() -> Model:
    """A stock that spawns each spring and is fished each autumn. **The rates are illustrative.**

    The population "fish" has a "length" x from 10 to 100 cm, grows at K (100 - x) and dies at
    `mu` a year. A fish weighs 1e-5 x³ kg. With the logistic curve s(z) = 1 / (1 + exp(-z / 6)):

        at 1, 2, ...:      eggs S / (1 + eggs S / capacity) recruits, S = ∫ weight s(x - maturity) n
        at 0.5, 1.5, ...:  share s(x - minimum) are landed, share harm s(minimum - x) are discarded

    A fish meets the gear with the chance `share`. At the length `minimum` half of those are kept,
    and `harm` of the rest die. `removed("catch")` and `removed("discards")` are the numbers so far,
    and the environment variable "yield" is the weight landed, in kg. The integral "biomass" is the
    weight of the stock, which starts as `capacity` recruits.

    Source: von Bertalanffy's growth, Beverton and Holt's recruitment and logistic selectivity.
    """
    weight = lambda x, c: 1e-5 * x**3
    past = lambda x, length: jax.nn.sigmoid((x - length) / 6)
    spawning = lambda x, c: weight(x, c) * past(x, c.p["maturity"])
    caught = lambda x, c: c.p["share"] * past(x, c.p["minimum"])
    harmed = lambda x, c: c.p["harm"] * (c.p["share"] - caught(x, c))

    def recruits(x: Array, c: Context) -> Array:
        crowding = 1 + c.p["eggs"] * c.integrals["spawners"] / c.p["capacity"]
        return c.p["eggs"] * spawning(x, c) / crowding

    fish = Population(
        {"length": (10, 100)},
        growth=lambda x, c: c.p["K"] * (100 - x),
        mortality=lambda x, c: c.p["mu"],
        initial=Points(10, lambda c: c.p["capacity"]),
    )
    autumn = Every(1, first=0.5)
    flows: list[Birth | Removal | Reset] = [
        Birth("fish", recruits, times=Every(1, first=1), name="spawning"),
        Removal("fish", caught, times=autumn, name="catch"),
        Removal("fish", harmed, times=autumn, name="discards"),
        Reset("yield", lambda c: c.env["yield"] + c.integrals["catchable"], times=autumn),
    ]
    integrals = {
        "biomass": Integral("fish", weight),
        "spawners": Integral("fish", spawning),
        "catchable": Integral("fish", lambda x, c: weight(x, c) * caught(x, c)),
    }
    return Model({"fish": fish}, flows, integrals, {"yield": ODE(0, initial=0)})
