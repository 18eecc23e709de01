"""Small models with known answers, written independently of the gallery."""

import jax.numpy as jnp
import numpy as np

import spmjax as spm


def observed_order(errors):
    return np.log2(np.abs(errors[-2] / errors[-1]))


def fed(c):
    return c.env["food"] / (1 + c.env["food"])


DAPHNIA = spm.Model(
    {
        "daphnia": spm.Population(
            {"size": (0.0, 1.0)},
            growth=lambda x, c: jnp.maximum(fed(c) - x, 0),
            mortality=lambda x, c: c.p["mu"],
            initial=lambda x, c: jnp.exp(-8 * x**3),
        )
    },
    [spm.Birth("daphnia", lambda x, c: c.p["a"] * fed(c) * x**2)],
    {
        "area": spm.Integral("daphnia", lambda x, c: x**2),
        "biomass": spm.Integral("daphnia", lambda x, c: x),
    },
    {
        "food": spm.ODE(
            lambda c: 0.5 * c.env["food"] * (1 - c.env["food"] / 3) - fed(c) * c.integrals["area"],
            3.0,
        )
    },
)
DAPHNIA_PARAMS = {"a": 0.75, "mu": 0.1}


def _pulse(c):
    rise = lambda s: jnp.clip(15 * s - 1, -1, 1)
    ramp = lambda s: 0.5 + 0.75 * (rise(s) - rise(s) ** 3 / 3)
    return ramp(c.t) - ramp(c.t - 3 / 15)


PULSE = spm.Model(
    {
        "fish": spm.Population(
            {"size": (0, 1)}, growth=lambda x, c: c.p["g"], mortality=lambda x, c: c.p["mu"]
        )
    },
    [spm.Inflow("fish", _pulse)],
)


def gurtin_denominator(t, xp=np):
    return 1 - np.exp(-5) + xp.exp(-t)


def _gurtin_fertility(a, c):
    z, tail = c.integrals["z"], np.exp(-5)
    scale = (1 + z) ** 2 * (1 - tail) * (1 - 11 * tail**2) * gurtin_denominator(c.t, jnp)
    return 4 * a * z * jnp.exp(-a) * (2 - 2 * tail + jnp.exp(-c.t)) ** 2 / scale


GURTIN = spm.Model(
    {
        "all": spm.Population(
            {"age": (0, 5)},
            growth=1,
            mortality=lambda a, c: c.integrals["z"],
            initial=lambda a, c: jnp.exp(-a) / gurtin_denominator(0),
        )
    },
    [spm.Birth("all", _gurtin_fertility)],
    {"z": spm.Integral("all")},
)


def capture(s, c):
    return c.p["prey"] * jnp.maximum(1 - 1.25 * s, 0)


SATIATION = spm.Model(
    {
        "predators": spm.Population(
            {"satiation": (0, 1)}, growth=lambda s, c: -0.5 * s, initial=lambda s, c: 2 - 2 * s
        )
    },
    [spm.Jump("predators", capture, land=lambda s, c: s + c.p["meal"])],
    {"intake": spm.Integral("predators", capture)},
)

HANDLING = spm.Model(
    {
        "searching": spm.Population(initial=50),
        "handling": spm.Population({"time": (0, 1)}, growth=1, initial=lambda s, c: 25 - 5 * s),
    },
    [
        spm.Jump("searching", lambda x, c: c.p["rate"], to="handling"),
        spm.Outflow("handling", "time", to="searching"),
    ],
)

SATIATION_AND_HANDLING = spm.Model(
    {
        "searching": spm.Population(
            {"satiation": (0, 1)}, growth=lambda s, c: -0.5 * s, initial=lambda s, c: 2 - 2 * s
        ),
        "handling": spm.Population(
            {"satiation": (0, 1), "time": (0, 1)}, growth=lambda x, c: (0.5 - 0.5 * x[0], 1)
        ),
    },
    [spm.Jump("searching", capture, to="handling"), spm.Outflow("handling", "time", "searching")],
)


def cells(growth, division, upper, fraction=0.5, copies=2, initial=None):
    initial = initial or (lambda x, c: jnp.exp(-(((x - 0.5) / 0.1) ** 2)))
    population = spm.Population({"size": (0, upper)}, growth=growth, initial=initial)
    return spm.Model({"cells": population}, [spm.Division("cells", division, fraction, copies)])


def steep_division(x, c):
    return jnp.where(x > 0.6, 100 * (x - 0.6) ** 2 / (1 - x), 0)


def _food_chain():
    fed = lambda c: c.env["resource"] / (c.env["resource"] + 1.5e-5)
    attack = lambda c: 5000 / (1 + 500 * c.integrals["prey"])
    consumers = spm.Population(
        {"length": (7, 300)},
        growth=lambda x, c: 0.006 * (300 * fed(c) - x),
        mortality=lambda x, c: 0.01 + jnp.where(x < 27, attack(c) * c.env["predators"], 0),
        initial=lambda x, c: 1e-7 * jnp.exp(-(x - 7) / 40),
        breaks={"length": [27, 110]},
    )
    return spm.Model(
        {"consumers": consumers},
        [spm.Birth("consumers", lambda x, c: jnp.where(x > 110, 0.003 * fed(c) * x**2, 0))],
        {
            "prey": spm.Integral("consumers", lambda x, c: jnp.where(x < 27, 9e-6 * x**3, 0)),
            "intake": spm.Integral("consumers", lambda x, c: 1e-4 * fed(c) * x**2),
        },
        {
            "resource": spm.ODE(
                lambda c: 0.1 * (c.p["Rmax"] - c.env["resource"]) - c.integrals["intake"], 1.5e-4
            ),
            "predators": spm.ODE(
                lambda c: (0.5 * attack(c) * c.integrals["prey"] - 0.01) * c.env["predators"],
                1.2e-4,
            ),
        },
    )


FOOD_CHAIN = _food_chain()

MEDFLY = spm.Model(
    {
        "flies": spm.Population(
            {"age": (0, np.inf)},
            growth=1,
            mortality=lambda a, c: 0.00095 * jnp.exp(0.0581 * a),
            initial=lambda a, c: jnp.exp(-0.42 * a),
        )
    },
    [
        spm.Birth(
            "flies",
            lambda a, c: jnp.where(a > c.p["Aj"], 47 * jnp.exp(-0.04 * (a - c.p["Aj"])), 0),
        )
    ],
)
