"""Water fleas that grow on the food which they deplete."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from spmjax import ODE, Birth, Context, Integral, Model, Population
from spmjax.models._entry import entry
from spmjax.models._shapes import hump

_INDIVIDUAL = {
    "lj": 2.5,
    "lm": 6.6,
    "gamma": 0.17,
    "lambda_m": 10.0,
    "kappa": 1 / 3,
    "xi": 7e-6,
    "mu": 0.1,
    "N0": 0.01,
}


@entry(a=0.75, mu=0.1)
def unit_daphnia() -> Model:
    """A dimensionless consumer on logistic food S: the usual benchmark for size-structured solvers.

        x' = max(f - x, 0),    fecundity = a f x²,    mortality = mu,    f = S / (1 + S)
        S' = 0.5 S (1 - S / 3) - f ∫ x² u

    The population "daphnia" has a "size" from 0 to 1 and starts as exp(-8 x³). The variable "food"
    starts at 3. The integrals are "area" = ∫ x² u and "biomass" = ∫ x u. After damped cycles food
    settles at 1.15522 and biomass at 1.29808. Individuals then pile up at the size f, which costs
    a fixed grid some of its accuracy.

    Source: the Kooijman–Metz model, scaled and without starvation, as libpspm uses it.
    """

    def fed(c: Context) -> Array:
        return c.env["food"] / (1 + c.env["food"])

    daphnia = Population(
        {"size": (0, 1)},
        growth=lambda x, c: jnp.maximum(fed(c) - x, 0),
        mortality=lambda x, c: c.p["mu"],
        initial=lambda x, c: jnp.exp(-8 * x**3),
    )
    food = ODE(
        lambda c: 0.5 * c.env["food"] * (1 - c.env["food"] / 3) - fed(c) * c.integrals["area"],
        initial=3.0,
    )
    return Model(
        {"daphnia": daphnia},
        [Birth("daphnia", lambda x, c: c.p["a"] * fed(c) * x**2)],
        {
            "area": Integral("daphnia", lambda x, c: x**2),
            "biomass": Integral("daphnia", lambda x, c: x),
        },
        {"food": food},
    )


@entry(food=2e5, **_INDIVIDUAL)
def kooijman_metz_constant(lm: float, lb: float = 0.8) -> Model:
    """*Daphnia magna* at a constant density of `food`, x. With f = xi x / (1 + xi x):

        l' = gamma max(lm f - l, 0)                                  from lb; nobody shrinks
        fecundity = lambda_m f l² / lm²                              for lj < l ≤ lm f
                  = lambda_m (f l² - kappa l³ / lm) / ((1 - kappa) lm²)    for larger l
        mortality = mu, and death at once when l > lm f / kappa

    Past lm f, upkeep is paid from the share of food that would have made eggs; past lm f / kappa
    it cannot be paid. The population "daphnia" has a "length" in mm, from `lb` to the `lm` given
    here, and starts as `N0` juveniles. Time is in days, food in cells per ml and animals are per
    ml. The integrals are "area" = ∫ l² n and "births", per day.

    The population grows exponentially if food exceeds 92153, and declines otherwise.

    Source: Kooijman and Metz, in Metz and Diekmann (1986), chapter I, section 3, which gives no
    value for `mu`.
    """
    return _kooijman_metz(lb, lm, food=lambda c: c.p["food"])


@entry(alpha=1e6, beta=0.5, nu=1.8e6, **_INDIVIDUAL)
def kooijman_metz_flow(lm: float, lb: float = 0.8) -> Model:
    """The animals of `kooijman_metz_constant` in a flow culture, where they deplete the "food" x.

        x' = alpha - beta x - nu f ∫ l² n,    starting at alpha / beta

    `alpha` is in cells per ml and day, `beta` per day, and `nu` in cells per mm² and day. Animals
    persist if alpha / beta exceeds the critical density, 92153, which is also the food at
    equilibrium. With mu=0.05 that is 87137, and all five feeding rates of the source sustain a
    population: alpha = 1e6, 5e4, 4.5e4, 4.37e4 and 4.36e4. The first three cycle. In the last,
    growth stops so near `lj` that a uniform grid is too coarse: use `Cohort`.

    Source: Metz and Diekmann (1986), chapter I, (3.5.1), (3.5.2) and figure 3.5.1.
    """
    return _grazing(lb, lm, supply=lambda x, c: c.p["alpha"] - c.p["beta"] * x)


@entry(alpha=0.5, beta=4e-6, nu=1.8e6, **_INDIVIDUAL)
def kooijman_metz_logistic(lm: float, lb: float = 0.8) -> Model:
    """The animals of `kooijman_metz_constant` on algae, "food", that grow logistically.

        x' = alpha x - beta x² - nu f ∫ l² n,    starting at alpha / beta

    `alpha` is per day, `beta` in ml per cell and day, and `nu` in cells per mm² and day. At the
    defaults, which are illustrative, the animals graze the food down to the critical density.

    Source: Metz and Diekmann (1986), chapter I, (3.5.1) and (3.5.3).
    """
    return _grazing(lb, lm, supply=lambda x, c: (c.p["alpha"] - c.p["beta"] * x) * x)


def _fed(food: Array, c: Context) -> Array:
    return c.p["xi"] * food / (1 + c.p["xi"] * food)


def _kooijman_metz(lb: float, lm: float, food: Callable[[Context], Array]) -> Model:
    def full_length(c: Context) -> Array:
        return c.p["lm"] * _fed(food(c), c)

    def fecundity(length: Array, c: Context) -> Array:
        full, kappa = full_length(c), c.p["kappa"]
        spare = jnp.clip((full - kappa * length) / (1 - kappa), 0, full)
        return jnp.where(
            length > c.p["lj"], c.p["lambda_m"] * spare * length**2 / c.p["lm"] ** 3, 0
        )

    daphnia = Population(
        {"length": (lb, lm)},
        growth=lambda x, c: c.p["gamma"] * jnp.maximum(full_length(c) - x, 0),
        mortality=lambda x, c: jnp.where(c.p["kappa"] * x > full_length(c), jnp.inf, c.p["mu"]),
        initial=lambda x, c: c.p["N0"] * hump(x, lb, lb + (lm - lb) / 4),
        breaks={"length": [lambda c: c.p["lj"]]},
    )
    return Model(
        {"daphnia": daphnia},
        [Birth("daphnia", fecundity)],
        {"area": Integral("daphnia", lambda x, c: x**2), "births": Integral("daphnia", fecundity)},
    )


def _grazing(lb: float, lm: float, supply: Callable[[Array, Context], Array]) -> Model:
    def change(c: Context) -> Array:
        food = c.env["food"]
        return supply(food, c) - c.p["nu"] * _fed(food, c) * c.integrals["area"]

    food = ODE(change, initial=lambda c: c.p["alpha"] / c.p["beta"])
    return _kooijman_metz(lb, lm, lambda c: c.env["food"]).replace(environment={"food": food})
