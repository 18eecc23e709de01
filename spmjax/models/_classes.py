"""Populations with an axis of classes: patches, states of health, and phases of the cell cycle."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from spmjax import (
    Birth,
    Classes,
    Context,
    Division,
    Inflow,
    Integral,
    Jump,
    Model,
    Population,
    Transition,
)
from spmjax.models._entry import entry

State = tuple[Array, Array]


@entry(mortality=(0.2, 0.8), fecundity=(3.0, 0.3), moves=((0.0, 0.5), (0.1, 0.0)), maturity=1.5)
def two_patches(oldest: float = 25.0) -> Model:
    """A good habitat and a poor one, between which animals of every age move.

        n_i,t + n_i,a = -mortality_i n_i + Σ_j (moves_ji n_j - moves_ij n_i)
        n_i(0, t) = fecundity_i ∫ n_i over a > maturity

    The population "animals" has an "age" in years, up to `oldest`, and a "patch": "source" or
    "sink". It starts as one young animal in the source, and the integral "N" is by patch. It grows
    at r = 0.21046 a year, with R0 = 1.8688, although the sink could not persist alone.

    Source: sources and sinks as in Pulliam 1988, Am. Nat. 132:652. The rates are illustrative.
    """
    animals = Population(
        {"age": (0, oldest), "patch": Classes(["source", "sink"])},
        growth=1,
        mortality=lambda x, c: c.p["mortality"][x[1]],
        initial=lambda x, c: (x[1] == 0) * 16 * x[0] * jnp.exp(-4 * x[0]),
    )
    flows = [
        Birth("animals", lambda x, c: c.p["fecundity"][x[1]] * (x[0] > c.p["maturity"])),
        Transition("animals", "patch", lambda x, to, c: c.p["moves"][x[1], to], name="moving"),
    ]
    return Model({"animals": animals}, flows, {"N": Integral("animals", by="patch")})


@entry(births=1.0, mu=0.05, beta=0.4, recovery=1.0, mixing_age=20.0, infected=0.001)
def epidemic_by_age(oldest: float = 200.0) -> Model:
    """An SIR epidemic in which the young meet more often, at the rate b = exp(-a / mixing_age).

        S_t + S_a = -(mu + λ) S,    S(0, t) = births,    λ = beta b(a) ∫ b I
        I_t + I_a = λ S - (mu + recovery) I
        R_t + R_a = recovery I - mu R

    The population "hosts" has an "age" in years, up to `oldest`, and a "health": "S", "I" or "R".
    It starts with its steady ages, and with the share `infected` in "I". The flows are "infection"
    and "recovery", and the integral "N" is by health. With k = 1 / mixing_age,

        R0 = beta births / ((mu + 2 k) (mu + recovery + k)) = 2.4242.

    After a first wave the disease becomes endemic.

    Source: proportionate mixing as in Dietz and Schenzle 1985, J. Math. Biol. 22:117. The rates
    are illustrative.
    """
    health = Classes(["S", "I", "R"])
    susceptible, sick, immune = range(3)
    meeting = lambda x, c: jnp.exp(-x[0] / c.p["mixing_age"])

    def infection(x: State, to: Array, c: Context) -> Array:
        force = c.p["beta"] * meeting(x, c) * c.integrals["infectious"]
        return jnp.where((x[1] == susceptible) & (to == sick), force, 0)

    def recovery(x: State, to: Array, c: Context) -> Array:
        return jnp.where((x[1] == sick) & (to == immune), c.p["recovery"], 0)

    def initial(x: State, c: Context) -> Array:
        shares = jnp.array([1 - c.p["infected"], c.p["infected"], 0])
        return shares[x[1]] * c.p["births"] * jnp.exp(-c.p["mu"] * x[0])

    hosts = Population({"age": (0, oldest), "health": health}, 1, lambda x, c: c.p["mu"], initial)
    return Model(
        {"hosts": hosts},
        [
            Inflow("hosts", lambda c: c.p["births"], into={"health": "S"}),
            Transition("hosts", "health", infection, name="infection"),
            Transition("hosts", "health", recovery, name="recovery"),
        ],
        {
            "infectious": Integral("hosts", lambda x, c: meeting(x, c) * (x[1] == sick)),
            "N": Integral("hosts", by="health"),
        },
    )


@entry(durations=(10.0, 8.0, 5.0), shape=4.0)
def cell_cycle(longest: float = 2.5) -> Model:
    """Cells that pass through the phases "G1", "S" and "G2/M", and then divide.

    The time in each "phase" has a Weibull distribution, with the mean in `durations` (hours) and
    the given `shape`. The "age" x of the population "cells" is the time since its phase began, as a
    share of that mean. It runs to `longest`, which must be raised for a `shape` below 3.

        growth = 1 / duration,    end of the phase = shape g (g x)^(shape - 1) / duration

    with g = Γ(1 + 1 / shape). The flows are "next phase" and "division", and the integral "N" is by
    phase. One cell starts early in G1. Its descendants lose their synchrony, and come to grow at
    the r for which 2 Π E[exp(-r T)] = 1 over the three times T: 0.030437 an hour.

    Source: Powell 1956, J. Gen. Microbiol. 15:492, for the growth rate. The durations are
    illustrative.
    """
    last = 2

    def ending(x: State, c: Context) -> Array:
        k = c.p["shape"]
        g = jnp.exp(gammaln(1 + 1 / k))
        return k * g * (g * x[0]) ** (k - 1) / c.p["durations"][x[1]]

    cells = Population(
        {"age": (0, longest), "phase": Classes(["G1", "S", "G2/M"])},
        growth=lambda x, c: 1 / c.p["durations"][x[1]],
        initial=lambda x, c: (x[1] == 0) * 100 * x[0] * jnp.exp(-10 * x[0]),
    )
    onward = lambda x, c: jnp.where(x[1] < last, ending(x, c), 0)
    dividing = lambda x, c: jnp.where(x[1] == last, ending(x, c), 0)
    flows = [
        Jump("cells", onward, land=0, into={"phase": lambda x, c: x[1] + 1}, name="next phase"),
        Division("cells", dividing, land=0, into={"phase": "G1"}, name="division"),
    ]
    return Model({"cells": cells}, flows, {"N": Integral("cells", by="phase")})
