"""An integral projection model."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from spmjax import Birth, Context, Every, Integral, Jump, Model, Population, Removal, Spread
from spmjax.models._entry import entry


@entry(
    survival_intercept=-9.65,
    survival_slope=3.77,
    growth_intercept=1.41,
    growth_slope=0.557,
    growth_sd=0.0799,
    breeding_intercept=-7.23,
    breeding_slope=2.6,
    recruitment_intercept=1.93,
    lamb_intercept=0.362,
    lamb_slope=0.709,
    lamb_sd=0.159,
    N0=100.0,
)
def soay_sheep() -> Model:
    """The ewes of the Soay sheep on St Kilda, counted once a year: an integral projection model.

        n'(y) = ∫ s(z) [G(y, z) + b(z) r C(y, z) / 2] n(z) dz

    The population "ewes" has a "log_mass" z (of kilograms) from 0.5 to 4.5, and time is in years.
    The chances s of survival and b of breeding are logistic in z, and r, that a lamb lives to be
    counted, is the logistic of `recruitment_intercept`. Next year's size G and a lamb's size C are
    normal, with means that are linear in z. Half of the lambs are female.

    Three pulses act at t = 1, 2, ..., and all read the flock as it was just before: "deaths",
    "growth" and "lambs". The integral "biomass" is in kilograms. From `N0` ewes of about 20 kg the
    flock comes to grow by a factor of 1.0203 a year. Any intercept or slope may be a
    `Fluctuating`, a `Resampled` or a `Forcing`, for years that differ.

    Source: the Soay sheep example of Ellner, Childs and Rees (2016).
    """

    def now(name: str, c: Context) -> jax.Array:
        return c.p[name](c.t) if callable(c.p[name]) else c.p[name]

    def line(name: str, z: jax.Array, c: Context) -> jax.Array:
        return now(f"{name}_intercept", c) + now(f"{name}_slope", c) * z

    def survival(z: jax.Array, c: Context) -> jax.Array:
        return jax.nn.sigmoid(line("survival", z, c))

    def lambs(z: jax.Array, c: Context) -> jax.Array:
        breeding = jax.nn.sigmoid(line("breeding", z, c))
        return survival(z, c) * breeding * jax.nn.sigmoid(now("recruitment_intercept", c)) / 2

    def sizes(name: str) -> Spread:
        return Spread(lambda y, z, c: norm.pdf(y, line(name, z, c), c.p[f"{name}_sd"]))

    ewes = Population(
        {"log_mass": (0.5, 4.5)}, initial=lambda z, c: c.p["N0"] * norm.pdf(z, 3, 0.25)
    )
    yearly = Every(1, first=1)
    flows = (
        Removal("ewes", lambda z, c: 1 - survival(z, c), times=yearly, name="deaths"),
        Jump("ewes", survival, land=sizes("growth"), times=yearly, name="growth"),
        Birth("ewes", lambs, at=sizes("lamb"), times=yearly, name="lambs"),
    )
    return Model({"ewes": ewes}, flows, {"biomass": Integral("ewes", lambda z, c: jnp.exp(z))})
