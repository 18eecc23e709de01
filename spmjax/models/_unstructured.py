"""Populations whose individuals are all alike."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from spmjax import ODE, Birth, Context, Delay, Inflow, Integral, Model, Outflow, Population
from spmjax.models._entry import Rate, entry


@entry(beta=0.5, mu=0.3, N0=10.0)
def malthus() -> Model:
    """Unlimited growth: N' = (beta - mu) N, so that N = N0 exp((beta - mu) t).

    `beta` and `mu` are births and deaths per individual, in any unit of time. The population
    is "all".

    Source: Malthus's model, as lecture notes on Sinko–Streifer theory give it.
    """
    everyone = Population(mortality=lambda x, c: c.p["mu"], initial=lambda x, c: c.p["N0"])
    return Model({"all": everyone}, [Birth("all", lambda x, c: c.p["beta"])])


@entry(beta=0.5, mu=0.005, N0=10.0)
def logistic() -> Model:
    """Deaths rise with crowding: N' = beta N - mu N², which takes N from N0 to beta / mu.

    `beta` is per unit of time, and `mu` per individual and unit of time. The population is
    "all", and its total is also the integral "N".

    Source: Verhulst's model, as lecture notes on Sinko–Streifer theory give it.
    """
    everyone = Population(
        mortality=lambda x, c: c.p["mu"] * c.integrals["N"], initial=lambda x, c: c.p["N0"]
    )
    births = Birth("all", lambda x, c: c.p["beta"])
    return Model({"all": everyone}, [births], {"N": Integral("all")})


@entry(r=1.8, K=100.0, tau=1.0, N0=50.0)
def delayed_logistic() -> Model:
    """Crowding acts after a delay: N' = r N (1 - N(t - tau) / K), with N = N0 > 0 until the start.

    N settles at K while r tau < π/2, and cycles beyond that. `tau` is in any unit of time and
    `r` per that unit. **Read N as the integral "N".**

    A delay is an age structure. N(t) flows into the population "history" and takes `tau` to
    cross it, so that its total M obeys M' = N - N(t - tau). Then y = ln N - r M / K obeys
    y' = r (1 - N / K), which has no delay.

    Source: Hutchinson's model, named in Müllerová's modelling and simulation practices (2014).
    """

    def present(c: Context) -> Array:
        return jnp.exp(c.env["y"] + c.p["r"] * c.integrals["M"] / c.p["K"])

    history = Population(
        {"lag": (0, 1)},
        growth=lambda x, c: 1 / c.p["tau"],
        initial=lambda x, c: c.p["N0"] * c.p["tau"],
    )
    y = ODE(
        lambda c: c.p["r"] * (1 - c.integrals["N"] / c.p["K"]),
        initial=lambda c: jnp.log(c.p["N0"]) - c.p["r"] * c.p["N0"] * c.p["tau"] / c.p["K"],
    )
    return Model(
        {"history": history, "forgotten": Population(mortality=lambda x, c: 1 / c.p["tau"])},
        [Inflow("history", lambda c: c.integrals["N"]), Outflow("history", "lag", "forgotten")],
        {
            "M": Integral("history"),
            "N": Integral("history", lambda x, c: present(c) / c.integrals["M"]),
        },
        {"y": y},
    )


@entry(P=8.0, N_peak=1.0, delta=0.175, tau=15.0, N0=1.0)
def blowflies() -> Model:
    """Nicholson's blowflies: N' = P N(t - tau) exp(-N(t - tau) / N_peak) - delta N.

    Eggs take `tau` days to become "adults", and crowded adults lay fewer: most are laid when there
    are `N_peak`. `P` and `delta` are per adult and day, and N = `N0` until the start. The
    equilibrium N_peak ln(P / delta) gives way to cycles at tau = 4.185.

    Source: the model of Gurney, Blythe and Nisbet (1980). The default values are illustrative.
    """

    def emerging(c: Context) -> Array:
        return c.p["P"] * c.env["parents"] * jnp.exp(-c.env["parents"] / c.p["N_peak"])

    adults = Population(mortality=lambda x, c: c.p["delta"], initial=lambda x, c: c.p["N0"])
    parents = Delay(lambda c: c.integrals["N"], by=lambda c: c.p["tau"])
    integrals = {"N": Integral("adults")}
    return Model({"adults": adults}, [Inflow("adults", emerging)], integrals, {"parents": parents})


@entry(beta_E=0.55, mu_E=0.028, beta_N=0.024, mu_N=0.8, E0=30.0, N0=4.0)
def lotka_volterra() -> Model:
    """Populations "prey" (E) and "predators" (N) that meet by mass action.

        E' = beta_E E - mu_E N E,    N' = beta_N E N - mu_N N

    Every orbit is closed, because beta_E ln N - mu_E N + mu_N ln E - beta_N E is constant. The
    defaults are in years and thousands of pelts.

    Source: Lotka (1925) and Volterra (1926). The rates are Carpenter's (2018) for the hare and
    lynx of the Hudson's Bay Company.
    """
    return _predator_and_prey(
        prey_births=lambda x, c: c.p["beta_E"],
        prey_deaths=lambda x, c: c.p["mu_E"] * c.integrals["N"],
        predator_births=lambda x, c: c.p["beta_N"] * c.integrals["E"],
    )


@entry(r=0.55, crowding=0.0, a=0.028, b=0.1, h=0.9, mu_N=0.8, E0=30.0, N0=15.0)
def holling_predator_prey() -> Model:
    """Populations "prey" (E) and "predators" (N) with Holling's type II functional response.

        E' = r E - crowding E² - F N,    N' = h F N - mu_N N,    F = a E / (1 + a b E)

    `a` is the area searched per unit of time, `b` the handling time, and `h` the predators born
    per prey eaten. Handling time destabilises: without `crowding` the cycles grow for ever. With
    it, they settle or reach a limit cycle. The default values are illustrative.

    Source: Metz and Diekmann (1986), chapter I, (2.2.5), which has no crowding.
    """

    def searched(c: Context) -> Array:
        return c.p["a"] / (1 + c.p["a"] * c.p["b"] * c.integrals["E"])

    return _predator_and_prey(
        prey_births=lambda x, c: c.p["r"],
        prey_deaths=lambda x, c: (
            c.p["crowding"] * c.integrals["E"] + searched(c) * c.integrals["N"]
        ),
        predator_births=lambda x, c: c.p["h"] * searched(c) * c.integrals["E"],
    )


def _predator_and_prey(prey_births: Rate, prey_deaths: Rate, predator_births: Rate) -> Model:
    prey = Population(mortality=prey_deaths, initial=lambda x, c: c.p["E0"])
    predators = Population(mortality=lambda x, c: c.p["mu_N"], initial=lambda x, c: c.p["N0"])
    return Model(
        {"prey": prey, "predators": predators},
        [Birth("prey", prey_births), Birth("predators", predator_births)],
        {"E": Integral("prey"), "N": Integral("predators")},
    )
