"""A resource, a consumer structured by size, and a predator of small consumers."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from spmjax import ODE, Birth, Context, Integral, Model, Population
from spmjax.models._entry import entry
from spmjax.models._shapes import hump


@entry(
    Rmax=3e-4,
    rho=0.1,
    lv=27.0,
    lj=110.0,
    lm=300.0,
    omega=9e-6,
    Imax=1e-4,
    Rh=1.5e-5,
    gamma=0.006,
    rm=0.003,
    mu_b=0.01,
    A=5000.0,
    Th=0.1,
    epsilon=0.5,
    delta=0.01,
    N0=5e-6,
    P0=1.2e-4,
)
def food_chain(lm: float, lb: float = 7.0) -> Model:
    """Three levels: the resource "R", the population "consumers", and the predator "P".

        l' = gamma (lm f - l),    fecundity = rm f l² for l > lj,    f = R / (R + Rh)
        mortality = mu_b, plus A P / (1 + A Th B) for l < lv
        R' = rho (Rmax - R) - Imax f ∫ l² u
        P' = (epsilon A B / (1 + A Th B) - delta) P,    B = ∫ omega l³ u over l < lv

    Consumers have a "length" in mm, from `lb` to the `lm` given here. Time is in days, and R, P
    and B are in grams per litre. The integrals are "area" = ∫ l² u and "B". The start is R = Rmax,
    P = `P0` and `N0` consumers.

    Consumers invade at Rmax = 8.857e-6 and predators at 2.536e-4, but predators that are already
    there hold on down to a fold at 8.848e-5. By thinning the young they let the survivors mature,
    which makes more young: an Allee effect that no individual has.

    Source: de Roos and Persson (2002), with the values in the manual of PSPManalysis.
    """

    def fed(c: Context) -> Array:
        return c.env["R"] / (c.env["R"] + c.p["Rh"])

    def cleared(c: Context) -> Array:
        return c.p["A"] / (1 + c.p["A"] * c.p["Th"] * c.integrals["B"])

    def resource(c: Context) -> Array:
        return c.p["rho"] * (c.p["Rmax"] - c.env["R"]) - c.p["Imax"] * fed(c) * c.integrals["area"]

    def predator(c: Context) -> Array:
        return (c.p["epsilon"] * cleared(c) * c.integrals["B"] - c.p["delta"]) * c.env["P"]

    consumers = Population(
        {"length": (lb, lm)},
        growth=lambda x, c: c.p["gamma"] * (c.p["lm"] * fed(c) - x),
        mortality=lambda x, c: c.p["mu_b"] + jnp.where(x < c.p["lv"], cleared(c) * c.env["P"], 0),
        initial=lambda x, c: c.p["N0"] * hump(x, lb, lm),
        breaks={"length": [lambda c: c.p["lv"], lambda c: c.p["lj"]]},
    )
    return Model(
        {"consumers": consumers},
        [Birth("consumers", lambda x, c: jnp.where(x > c.p["lj"], c.p["rm"] * fed(c) * x**2, 0))],
        {
            "area": Integral("consumers", lambda x, c: x**2),
            "B": Integral(
                "consumers", lambda x, c: jnp.where(x < c.p["lv"], c.p["omega"] * x**3, 0)
            ),
        },
        {"R": ODE(resource, lambda c: c.p["Rmax"]), "P": ODE(predator, lambda c: c.p["P0"])},
    )
