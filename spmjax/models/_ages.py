"""Populations structured by age."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from spmjax import Birth, Context, Inflow, Integral, Model, Population
from spmjax.models._entry import entry


@entry()
def gurtin_maccamy(A: float = 5.0) -> Model:
    """A nonlinear test problem whose exact solution is u = exp(-a) / D, D = 1 - exp(-A) + exp(-t).

        u_t + u_a = -z u,    u(0, t) = ∫ α u,    z = ∫ u

        α = 4 a z exp(-a) (2 - 2 exp(-A) + exp(-t))² / (
            (1 + z)² (1 - exp(-A)) (1 - (1 + 2A) exp(-2A)) D)

    The population "all" has a dimensionless "age" from 0 to `A`, where life ends, and z is the
    integral "z". There are no parameters. Start at t = 0, and compare with
    `formulas.gurtin_maccamy_density`.

    Source: Gurtin and MacCamy's equation, with the test problem of Angulo's lectures on the
    numerical integration of structured population models.
    """
    tail = math.exp(-A)

    def fertility(a: Array, c: Context) -> Array:
        z, fading = c.integrals["z"], jnp.exp(-c.t)
        scale = (1 + z) ** 2 * (1 - tail) * (1 - (1 + 2 * A) * tail**2) * (1 - tail + fading)
        return 4 * a * z * jnp.exp(-a) * (2 - 2 * tail + fading) ** 2 / scale

    everyone = Population(
        {"age": (0, A)},
        growth=1,
        mortality=lambda a, c: c.integrals["z"],
        initial=lambda a, c: jnp.exp(-a) / (2 - tail),
    )
    return Model({"all": everyone}, [Birth("all", fertility)], {"z": Integral("all")})


@entry(mu=0.9355, delta=1.4463, E=675.84, T=0.4274, H0=0.016)
def rotifers(oldest: float = 39.0) -> Model:
    """The sexual phase of monogonont rotifers: virgin "females" v, and haploid "males" h.

        v_t + v_a = -(mu + E H [a ≤ T]) v,    v(0, t) = 1
        h_t + h_a = -delta h,                 h(0, t) = ∫ v over a > 1

    Males fertilise females younger than `T` at the encounter rate `E`; those who stay virgin bear
    males. The integrals are "H" = ∫ h and "V" = ∫ v. The unit of time and "age" is the age at
    maturity, and ages run to `oldest`. The start is the steady age profile for H = `H0`.

    At equilibrium mu delta H = exp(-mu - E H T). That is stable up to E = 501.83; at the default
    `E` there is a limit cycle of period 3.9857. With mu=0.4, delta=0.7, E=1.44 and T=0.3 the
    population settles at H = 1.3412. `T` is a small part of the axis, so a grid must be graded.

    Source: Calsina and Ripoll (2002), with the values of Angulo's lectures on the numerical
    integration of structured population models.
    """
    females = Population(
        {"age": (0, oldest)},
        growth=1,
        mortality=lambda a, c: c.p["mu"] + jnp.where(a <= c.p["T"], c.p["E"] * c.integrals["H"], 0),
        initial=lambda a, c: jnp.exp(
            -c.p["mu"] * a - c.p["E"] * c.p["H0"] * jnp.minimum(a, c.p["T"])
        ),
        breaks={"age": [lambda c: c.p["T"], 1]},
    )
    males = Population(
        {"age": (0, oldest)},
        growth=1,
        mortality=lambda a, c: c.p["delta"],
        initial=lambda a, c: c.p["delta"] * c.p["H0"] * jnp.exp(-c.p["delta"] * a),
    )
    return Model(
        {"females": females, "males": males},
        [Inflow("females", 1), Birth("females", lambda a, c: jnp.where(a > 1, 1, 0), to="males")],
        {"H": Integral("males"), "V": Integral("females")},
    )


@entry(beta0=47.0, beta1=0.04, Aj=11.0, mu0=0.00095, mu1=0.0581)
def medfly(oldest: float = 130.0) -> Model:
    """The Mediterranean fruit fly, which ages and reproduces with no feedback.

        mortality = mu0 exp(mu1 a),    fecundity = beta0 exp(-beta1 (a - Aj)) for a > Aj

    The population "flies" has an "age" in days, up to `oldest`, and starts as one young fly. It
    grows at r = 0.41906 a day, with R0 = 961.78.

    Source: de Roos, the manual of PSPManalysis.
    """

    def fecundity(a: Array, c: Context) -> Array:
        return jnp.where(a > c.p["Aj"], c.p["beta0"] * jnp.exp(-c.p["beta1"] * (a - c.p["Aj"])), 0)

    flies = Population(
        {"age": (0, oldest)},
        growth=1,
        mortality=lambda a, c: c.p["mu0"] * jnp.exp(c.p["mu1"] * a),
        initial=lambda a, c: 0.4 * jnp.exp(-0.4 * a),
        breaks={"age": [lambda c: c.p["Aj"]]},
    )
    return Model({"flies": flies}, [Birth("flies", fecundity)])
