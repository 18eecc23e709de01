"""A dynamic energy budget."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from spmjax import Birth, Context, Model, Points, Population
from spmjax.models._entry import entry


@entry(f=0.8, g=1.0, kM=0.6, lp=0.4, Rmax=2.0, ha=5e-5, sG=0.1, mu=0.01)
def energy_budget() -> Model:
    """An animal whose metabolism sets its growth, its young and its ageing. **Illustrative.**

    Time is in days. Food is constant, so the scaled reserve density equals the feeding level `f`.
    The population "animals" has a scaled "length" l from 0.15 to 1, "damage" q and a "hazard" h:

        l' = kM g (f - l) / (3 (f + g)),    r = 3 l' / l
        q' = (sG l³ q + ha) f (kM g / l - r) - r q,    h' = q - r h
        mortality = mu + h
        births past lp = Rmax (f l² (g + l) / (g + f) - lp³)

    `g` is the energy investment ratio, `kM` the maintenance rate, `ha` the Weibull ageing
    acceleration and `sG` the Gompertz stress coefficient. Damage builds up with the use of reserves
    and growth dilutes it, so well-fed animals breed more and age faster. It starts as one newborn.

    Source: the standard model of Kooijman's dynamic energy budget theory, at constant food.
    """

    def growth(x: tuple[Array, ...], c: Context) -> tuple[Array, ...]:
        (length, damage, hazard), f, g = x, c.p["f"], c.p["g"]
        speed = c.p["kM"] * g * jnp.maximum(f - length, 0) / (3 * (f + g))
        dilution = 3 * speed / length
        mobilised = f * (c.p["kM"] * g / length - dilution)
        induced = (c.p["sG"] * length**3 * damage + c.p["ha"]) * mobilised
        return speed, induced - dilution * damage, damage - dilution * hazard

    def fertility(x: tuple[Array, ...], c: Context) -> Array:
        length, f, g = x[0], c.p["f"], c.p["g"]
        surplus = f * length**2 * (g + length) / (g + f) - c.p["lp"] ** 3
        return jnp.where(length > c.p["lp"], c.p["Rmax"] * surplus, 0)

    animals = Population(
        {"length": (0.15, 1), "damage": (0, math.inf), "hazard": (0, math.inf)},
        growth,
        mortality=lambda x, c: c.p["mu"] + x[2],
        initial=Points((0.15, 0, 0)),
    )
    return Model({"animals": animals}, [Birth("animals", fertility)])
