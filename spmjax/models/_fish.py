"""Fish structured by size."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from spmjax import Birth, Context, Inflow, Integral, Model, Population
from spmjax.models._entry import entry
from spmjax.models._shapes import hump
from spmjax.models.formulas import recruitment_pulse


@entry(g=0.185, mu=0.9, alpha=15.0, beta=1 / 15)
def sinko_streifer() -> Model:
    """A pulse of recruits that grows and dies at constant rates.

        u_t + (g u)_x = -mu u,    g u(0, t) = R(t),    u(x, 0) = 0

    The population "fish" has a dimensionless "size" from 0 to 1. R rises smoothly to 1 in a time
    2 / alpha, stays there for `beta`, and falls as it rose. The pulse keeps its shape as it moves,
    so this is a test of numerical diffusion: `formulas.sinko_streifer_density` is the exact answer.

    Source: Sinko and Streifer's equation, with the example of lecture notes on their theory.
    """
    fish = Population(
        {"size": (0, 1)}, growth=lambda x, c: c.p["g"], mortality=lambda x, c: c.p["mu"]
    )
    return Model({"fish": fish}, [Inflow("fish", lambda c: recruitment_pulse(c.t, c.p))])


@entry(k=0.0125, fertility=0.5, maturity=28.0, mu=0.004, mu_fry=0.03, crowding=4e-4, N0=100.0)
def gambusia() -> Model:
    """The mosquitofish *Gambusia affinis* through the seasons. **The rates are illustrative.**

        u_t + (g(x) Tg(t) u)_x = -m(x, I) Tm(t) u,    births = ∫ α(x) Tα(t) u

    The population "fish" has a "length" from 9 to 63 mm. Time is in days from 1 January, and the
    warmth w = (1 + cos(2π (t - 200) / 365)) / 2 sets the seasons:

        g = k (63 - x)                                    Tg = 0.2 + 0.8 w
        α = fertility ((x - maturity)⁺ / (63 - maturity))²    Tα = w⁴
        m = mu + (mu_fry + crowding I) exp(-(x - 9) / 10)     Tm = 1.5 - 0.5 w

    The integral "crowd" is I = ∫ (x / 36)² u, and "biomass" is in grams. From `N0` adults the
    population reaches a yearly cycle, with a flood of fry each summer.

    Source: the form is that of Angulo, Durán and López-Marcos (2005), C. R. Biologies 328, 387,
    as Angulo's lectures give it. The curves and numbers are not theirs, and fit no data.
    """
    shortest, longest = 9, 63

    def warmth(c: Context) -> Array:
        return (1 + jnp.cos(2 * jnp.pi * (c.t - 200) / 365)) / 2

    def mortality(x: Array, c: Context) -> Array:
        fry = c.p["mu_fry"] + c.p["crowding"] * c.integrals["crowd"]
        return (c.p["mu"] + fry * jnp.exp((shortest - x) / 10)) * (1.5 - 0.5 * warmth(c))

    def fertility(x: Array, c: Context) -> Array:
        ripeness = jnp.maximum(x - c.p["maturity"], 0) / (longest - c.p["maturity"])
        return c.p["fertility"] * ripeness**2 * warmth(c) ** 4

    fish = Population(
        {"length": (shortest, longest)},
        growth=lambda x, c: c.p["k"] * (longest - x) * (0.2 + 0.8 * warmth(c)),
        mortality=mortality,
        initial=lambda x, c: c.p["N0"] * hump(x, 22, 46),
    )
    integrals = {
        "crowd": Integral("fish", lambda x, c: (x / 36) ** 2),
        "biomass": Integral("fish", lambda x, c: 1.2e-5 * x**3),
    }
    return Model({"fish": fish}, [Birth("fish", fertility)], integrals)
