"""Predators that hunt less as their guts fill. Their number never changes."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from spmjax import ODE, Context, Jump, Model, Outflow, Population
from spmjax.models._entry import Rate, entry
from spmjax.models._handling import with_response


def _hunger(s: Array, c: Context) -> Array:
    return jnp.maximum(1 - s / c.p["threshold"], 0)


def _captures(s: Array, c: Context) -> Array:
    return c.p["prey"] * _hunger(s, c)


def _digestion(s: Array, c: Context) -> Array:
    return -c.p["a"] * s


@entry(prey=10.0, a=0.5, w=0.1, threshold=0.8)
def satiation_predator() -> Model:
    """Predators that digest steadily and eat in gulps of size `w`, at the `prey` density x.

        p_t - (a s p)_s = -x g(s) p(s) + x g(s - w) p(s - w),    g = max(1 - s / threshold, 0)

    The population "searching" has a "satiation" s, as a share of a full gut, and starts as 2 - 2s.
    Time is in any unit. Whoever would pass a full gut lands on it and leaves the rest of the prey,
    which happens when threshold + w > 1. Per predator and unit of time, the integral "response" is
    the prey killed and "intake" the food eaten. At the defaults the response settles at 2.8574.

    Source: Metz and Diekmann (1986), chapter I, sections 2.4 to 2.6, with the values of de Wit's
    thesis, section 3.3.
    """
    return _gulping(_captures)


@entry(prey=10.0, a=0.5, w=0.1, threshold=0.8, b=2.0, beta=1.0, gamma=0.6, q=0.65)
def mantid() -> Model:
    """`satiation_predator` with the capture rate of Holling's praying mantid.

        g = b (1 - s / threshold)⁺ · exp(-beta (1 - s / gamma)⁺) · q

    The factors are encounter, pursuit and strike. A hungry mantid sees further, but far prey tend
    to escape; from the satiation `gamma` on, it sees only what it can strike. The values are
    illustrative.

    Source: Metz and Diekmann (1986), chapter I, (2.4.2).
    """

    def captures(s: Array, c: Context) -> Array:
        pursuit = jnp.exp(-c.p["beta"] * jnp.maximum(1 - s / c.p["gamma"], 0))
        return c.p["b"] * _captures(s, c) * pursuit * c.p["q"]

    return _gulping(captures)


def _gulping(captures: Rate) -> Model:
    searching = Population({"satiation": (0, 1)}, _digestion, initial=lambda s, c: 2 - 2 * s)
    meals = Jump("searching", captures, land=lambda s, c: s + c.p["w"])
    return with_response(
        Model({"searching": searching}, [meals]),
        response=captures,
        intake=lambda s, c: captures(s, c) * jnp.minimum(c.p["w"], 1 - s),
    )


@entry(xi=1.0, a=0.5, threshold=0.8)
def rashevsky_predator() -> Model:
    """The limit of `satiation_predator` for many tiny prey, of biomass density `xi` = x w.

        s' = xi g(s) - a s,    g = max(1 - s / threshold, 0)

    Meals merge into a steady flow, so the whole population "searching" closes in on one
    "satiation". The integral "intake", per predator and unit of time, tends to
    `formulas.rashevsky_intake`.

    Source: Metz and Diekmann (1986), chapter I, section 2.7.
    """
    intake = lambda s, c: c.p["xi"] * _hunger(s, c)
    searching = Population(
        {"satiation": (0, 1)},
        growth=lambda s, c: intake(s, c) + _digestion(s, c),
        initial=lambda s, c: 2 - 2 * s,
    )
    return with_response(Model({"searching": searching}), intake=intake)


@entry(xi=1.0, a=0.5, threshold=0.8)
def ivlev_trial() -> Model:
    """One starved `rashevsky_predator`, with the variables "satiation" s and "eaten".

        s' = xi g(s) - a s,    eaten' = xi g(s),    both starting at 0

    In a trial too short for digestion, the amount eaten follows `formulas.ivlev_curve`. That curve
    is therefore a transient, and not a functional response.

    Source: Metz and Diekmann (1986), chapter I, exercise 2.7.3.
    """
    intake = lambda c: c.p["xi"] * _hunger(c.env["satiation"], c)
    satiation = ODE(lambda c: intake(c) + _digestion(c.env["satiation"], c), initial=0)
    return Model({}, environment={"satiation": satiation, "eaten": ODE(intake, initial=0)})


@entry(prey=10.0, a=0.5, u=0.5, b=1.0, threshold=0.8)
def satiation_handling_predator() -> Model:
    """Predators "searching", p0(s), and "handling", p1(s, τ), who eat at rate `u` for a time `b`.

        p0_t - (a s p0)_s = -x g(s) p0 + p1(s, b)
        p1_t + ((u - a s) p1)_s + p1_τ = 0,    p1(s, 0) = x g(s) p0

    x is the `prey` density, and g = max(1 - s / threshold, 0). The axes are "satiation" s, as a
    share of a full gut, where eating stops, and "progress" τ / b. Time is in any unit. Both
    densities start at 2. In the limit 66.49% of the predators are handling, and the integral
    "response", the prey caught per predator and unit of time, is that share over `b`.

    Source: de Wit's thesis, chapter 4.
    """

    def eating(x: tuple[Array, Array], c: Context) -> tuple[Array, Array]:
        s, _ = x
        return jnp.where(s < 1, c.p["u"] + _digestion(s, c), 0), 1 / c.p["b"]

    model = Model(
        {
            "searching": Population({"satiation": (0, 1)}, _digestion, initial=2),
            "handling": Population({"satiation": (0, 1), "progress": (0, 1)}, eating, initial=2),
        },
        [Jump("searching", _captures, to="handling"), Outflow("handling", "progress", "searching")],
    )
    return with_response(model, response=_captures)
