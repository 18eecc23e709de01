"""Floquet growth rates of models with seasons and pulses.

Reference values that are not worked out here come from experiments/analysis/derivations.py.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.optimize import brentq
from scipy.special import i0, i1

import spmjax as spm

YEARLY = spm.Every(1, first=1)
SPAWNERS = spm.Model(
    {"fish": spm.Population({"size": (0.1, 1)}, lambda x, c: 0.5 * (1 - x), 0.5)},
    [spm.Birth("fish", lambda x, c: c.p["eggs"] * x**3, times=YEARLY)],
)


@pytest.mark.slow
def test_a_yearly_pulse_of_births():
    stable = spm.stable_distribution(SPAWNERS, {"eggs": 5}, period=1)
    assert stable.growth_rate == pytest.approx(0.3078222956, rel=1e-7)
    ages = np.arange(200)
    sizes, shares = 1 - 0.9 * np.exp(-ages / 2), np.exp(-(0.5 + 0.3078222956) * ages)
    shares /= shares.sum()
    assert stable.mean() == pytest.approx(shares @ sizes, rel=1e-7)
    np.testing.assert_allclose(stable.counts("fish", [0.1, 0.2, 0.5, 0.7]), shares[:3], rtol=1e-7)


@pytest.mark.slow
def test_a_run_from_the_stable_distribution_does_not_repeat_its_pulse():
    model = SPAWNERS.replace(flows=[spm.Birth("fish", lambda x, c: 5 * x**3, times=spm.Every(1))])
    run = spm.solve(model, {}, [0, 1, 2], start=spm.stable_distribution(model, {}, period=1))
    np.testing.assert_allclose(run.total(), np.exp(0.3078222956 * np.arange(3)), rtol=1e-3)


def _warmth(c):
    return jnp.exp(c.p["swing"] * jnp.sin(2 * np.pi * c.t))


@pytest.mark.slow
def test_temperature_and_its_gradient_in_a_batch():
    model = spm.Model(
        {"all": spm.Population({"size": (0, 1)}, lambda x, c: _warmth(c) * (1 - x), 0.3)},
        [spm.Birth("all", lambda x, c: 2 * _warmth(c) * x)],
    )
    rate = jax.value_and_grad(lambda swing: spm.growth_rate(model, {"swing": swing}, period=1))
    swings = np.array([0.7, 0.2])
    found = jax.jit(jax.vmap(rate))(swings)
    np.testing.assert_allclose(found, [i0(swings) - 0.3, i1(swings)], rtol=1e-5)


def _resonant(a, c):
    return 2 * (1 + 0.8 * jnp.cos(2 * np.pi * c.t / c.p["T"])) * (a > 1)


RESONANCE = spm.Model(
    {"all": spm.Population({"age": (0, np.inf)}, 1, 0.5)}, [spm.Birth("all", _resonant)]
)


@pytest.mark.slow
def test_a_resonance():
    found = [spm.growth_rate(RESONANCE, {"T": T}, period=T) for T in (1, 1.5, 4)]
    np.testing.assert_allclose(found, [0.3526055020, 0.3734297694, 0.3015751822], rtol=1e-4)
    with pytest.raises(spm.ModelError, match="Birth.* does not repeat with this period"):
        spm.growth_rate(RESONANCE, {"T": 1.5}, period=1)


def _survival(z, c):
    return jax.nn.sigmoid(-9.65 + 3.77 * z)


def _lambs(z, c):
    return _survival(z, c) * jax.nn.sigmoid(-7.23 + 2.6 * z) * 0.5 * jax.nn.sigmoid(1.93)


_GROWN = spm.Spread(lambda y, z, c: norm.pdf(y, 1.41 + 0.557 * z, 0.0799))
_BORN = spm.Spread(lambda y, z, c: norm.pdf(y, 0.362 + 0.709 * z, 0.159))
SHEEP = spm.Model(
    {"sheep": spm.Population({"mass": (0.5, 4.5)})},
    [
        spm.Removal("sheep", lambda z, c: 1 - _survival(z, c), times=YEARLY),
        spm.Jump("sheep", _survival, land=_GROWN, times=YEARLY),
        spm.Birth("sheep", _lambs, at=_BORN, times=YEARLY),
    ],
)


@pytest.mark.slow
def test_an_integral_projection_model():
    stable = spm.stable_distribution(SHEEP, {}, period=1)
    found = [np.exp(stable.growth_rate), stable.mean(), stable.std()]
    np.testing.assert_allclose(found, [1.0202608805, 2.9861799287, 0.2829136545], rtol=2e-4)


@pytest.mark.slow
def test_r0_of_an_integral_projection_model():
    assert spm.r0(SHEEP, {}, period=1) == pytest.approx(1.2640132925, rel=1e-5)


@pytest.mark.slow
def test_the_damping_ratio_of_an_integral_projection_model():
    assert np.exp(spm.spectral_gap(SHEEP, {}, period=1)) == pytest.approx(2.0965615473, rel=1e-5)


def test_the_gap_of_two_stages_and_its_gradient():
    # λ² = λ / 2 + b, and the period is 2.
    every = spm.Every(2, first=2)
    flows = [
        spm.Birth("old", lambda x, c: c.p["b"], "young", times=every),
        spm.Jump("young", 1, to="old", times=every),
        spm.Removal("old", 0.5, every),
    ]
    model = spm.Model(dict.fromkeys(["young", "old"], spm.Population()), flows)
    exact = lambda b: jnp.log(((1 + 16 * b) ** 0.5 + 1) / ((1 + 16 * b) ** 0.5 - 1)) / 2
    found = jax.value_and_grad(lambda b: spm.spectral_gap(model, {"b": b}, period=2))(1.5)
    np.testing.assert_allclose(found, jax.value_and_grad(exact)(1.5), rtol=1e-10)


@pytest.mark.slow
def test_the_gap_of_year_classes():
    exact = spm.matrices.damping_ratio(spm.matrices.leslie(FERTILITY, SURVIVAL))
    assert np.exp(spm.spectral_gap(_leslie("ageing"), {}, period=1)) == pytest.approx(exact, 1e-8)


def test_a_group_without_births_is_refused_at_once():
    stage = spm.Population({"age": (0, np.inf)}, 1, 0.05)
    flows = [spm.Inflow("S", 1), spm.Jump("S", 0.3, to="I"), spm.Jump("I", 1, to="S")]
    for analysis in spm.growth_rate, spm.generation_time, spm.spectral_gap:
        with pytest.raises(spm.SolverError, match="nobody ever reproduces"):
            analysis(spm.Model({"S": stage, "I": stage}, flows), {})
    beside = {"S": stage, "I": stage, "hosts": spm.Population(mortality=0.5)}
    assert spm.growth_rate(spm.Model(beside, flows), {}) == pytest.approx(-0.5)


FERTILITY, SURVIVAL = np.array([0, 1, 1.5, 1.2]), np.array([0.8, 0.5, 0.25, 0])


def _leslie(form):
    if form == "compartments":
        names = list("abcd")
        flows = [spm.Birth(n, f, "a", times=YEARLY) for n, f in zip(names, FERTILITY, strict=True)]
        flows += [spm.Removal(n, 1 - s, YEARLY) for n, s in zip(names, SURVIVAL, strict=True)]
        flows += [spm.Jump(names[k], SURVIVAL[k], to=names[k + 1], times=YEARLY) for k in range(3)]
        return spm.Model(dict.fromkeys(names, spm.Population()), flows)
    growth = int(form == "ageing")
    of = lambda table: lambda a, c: jnp.asarray(table)[jnp.floor(a).astype(int) - growth]
    flows = [
        spm.Birth("all", of(FERTILITY), times=YEARLY),
        spm.Removal("all", of(1 - SURVIVAL), YEARLY),
    ]
    flows += [spm.Jump("all", of(SURVIVAL), lambda a, c: a + 1, times=YEARLY)] * (not growth)
    return spm.Model({"all": spm.Population({"age": (0, 4)}, growth)}, flows)


@pytest.mark.parametrize(
    "form",
    ["compartments", *(pytest.param(f, marks=pytest.mark.slow) for f in ("ageing", "birthdays"))],
)
def test_a_leslie_matrix_written_as_pulses(form):
    exact = spm.matrices.growth_rate(spm.matrices.leslie(FERTILITY, SURVIVAL))
    assert np.exp(spm.growth_rate(_leslie(form), {}, period=1)) == pytest.approx(
        float(exact), 1e-10
    )


@pytest.mark.slow
def test_derivatives_in_a_season_and_in_the_time_of_a_harvest():
    season = lambda a, c: jnp.where(c.t % 1 < c.p["closes"], 0.6, 0.1)
    harvest = spm.Every(1, first=lambda c: c.p["h"])
    flows = [
        spm.Birth("fish", 2.0, times=spm.Every(1)),
        spm.Removal("fish", lambda a, c: 0.5 * (1 - jnp.exp(-a)), harvest),
    ]
    model = spm.Model({"fish": spm.Population({"age": (0, np.inf)}, 1, season)}, flows)

    def exact(closes, h):
        ages = np.arange(200)
        alive = np.cumprod(1 - 0.5 * (1 - np.exp(-ages - h)))
        lotka = lambda s: 2 * alive @ np.exp(-s * (ages + 1)) - 1
        return brentq(lotka, 0, 3, xtol=1e-14) - 0.1 - 0.5 * closes

    found = spm.sensitivities(spm.growth_rate, model, {"closes": 0.25, "h": 0.5}, period=1)
    slope = (exact(0.25, 0.5 + 1e-5) - exact(0.25, 0.5 - 1e-5)) / 2e-5
    values = [found.value, found.derivatives["closes"], found.derivatives["h"]]
    np.testing.assert_allclose(values, [exact(0.25, 0.5), -0.5, slope], rtol=1e-6)


@pytest.mark.slow
def test_seasonal_division_on_a_grid():
    # Everyone divides at the same rate, so numbers grow at its mean whatever the sizes do.
    cells = spm.Population({"size": (0, 12)}, lambda x, c: _warmth(c))
    model = spm.Model({"cells": cells}, [spm.Division("cells", lambda x, c: _warmth(c))])
    stable = spm.stable_distribution(model, {"swing": 0.7}, period=1)
    np.testing.assert_allclose([stable.growth_rate, stable.mean()], [i0(0.7), 1], rtol=1e-3)


def test_seasonal_compartments():
    model = spm.Model(
        {"all": spm.Population(mortality=0.5)}, [spm.Birth("all", lambda x, c: _warmth(c))]
    )
    found = [f(model, {"swing": 0.7}, period=1) for f in (spm.r0, spm.generation_time)]
    np.testing.assert_allclose(found, [2 * i0(0.7), 1 / i0(0.7)], rtol=1e-5)


def test_r0_of_those_who_breed_only_in_the_middle_of_the_period():
    # The season lasts a third of the period, and R0 is the mean birth rate over the mortality.
    summer = lambda x, c: jnp.where(jnp.sin(2 * np.pi * c.t) > 0.5, c.p["b"], 0)
    model = spm.Model({"all": spm.Population(mortality=0.5)}, [spm.Birth("all", summer)])
    found = [spm.r0(model, {"b": b}, period=1) for b in (0.0, 1.5, 3.0)]
    np.testing.assert_allclose(found, [0, 1, 2], rtol=1e-6)


@pytest.mark.slow
def test_the_cycle_that_an_inflow_and_a_harvest_settle_on():
    fish = spm.Population({"age": (0, np.inf)}, 1, 0.2)
    flows = [spm.Inflow("fish", 1), spm.Removal("fish", 0.5, spm.Every(1, first=0.5))]
    stable = spm.stable_distribution(spm.Model({"fish": fish}, flows), {}, period=1)
    young = -np.expm1(-0.1) / 0.2
    older = np.exp(-0.1) * -np.expm1(-0.2) / 0.2 * 0.5 / (1 - 0.5 * np.exp(-0.2))
    assert stable.counts("fish", [0, 0.5])[0] == pytest.approx(young / (young + older), rel=1e-4)


@pytest.mark.slow
def test_daughters_that_land_at_a_point_in_a_season():
    # Whatever their ages, all divide at the rate of the season, so numbers grow at its mean.
    cells = spm.Population({"age": (0, np.inf)}, 1)
    model = spm.Model({"cells": cells}, [spm.Division("cells", lambda x, c: _warmth(c), land=0)])
    assert spm.growth_rate(model, {"swing": 0.7}, period=1) == pytest.approx(i0(0.7), rel=1e-4)


@pytest.mark.slow
def test_a_phase_of_fixed_length_with_a_yearly_cull():
    cells = spm.Population({"age": (0, 0.37)}, 1)
    flows = [spm.Outflow("cells", "age", "cells", copies=2), spm.Removal("cells", 0.5, YEARLY)]
    found = spm.growth_rate(spm.Model({"cells": cells}, flows), {}, period=1)
    assert found == pytest.approx(np.log(2) / 0.37 - np.log(2), rel=1e-3)


@pytest.mark.slow
def test_a_density_of_inflow_that_moves_with_the_season():
    # Arrivals have the mean size 1/2 + cos(2 pi t) / 12, and deaths at the rate 1 average it.
    density = lambda x, c: 1 + (x - 0.5) * jnp.cos(2 * np.pi * c.t / c.p["T"])
    model = spm.Model({"all": spm.Population({"size": (0, 1)}, 0, 1)}, [spm.Inflow("all", density)])
    mean = spm.stable_distribution(model, {"T": 1}, period=1).mean()
    assert mean == pytest.approx(0.5 + 1 / 12 / (1 + 4 * np.pi**2), rel=1e-4)
    with pytest.raises(spm.ModelError, match="does not repeat"):
        spm.stable_distribution(model, {"T": 1.5}, period=1)


def test_the_period_follows_the_parameter_that_sets_it():
    every = spm.Every(lambda c: c.p["T"])
    model = spm.Model({"all": spm.Population(mortality=1e-10)}, [spm.Birth("all", 2, times=every)])
    found = spm.sensitivities(spm.growth_rate, model, {"T": 2e9}, period=4e9)
    np.testing.assert_allclose(found.derivatives["T"], -np.log(3) / 2e9**2, rtol=1e-6)


@pytest.mark.parametrize(
    ("flows", "period", "message"),
    [
        ([spm.Birth("all", 2, times=YEARLY)], None, "is a pulse.*period=1"),
        ([spm.Birth("all", lambda x, c: jnp.sin(c.t) ** 2)], None, "read c.t.*period=1"),
        ([spm.Birth("all", 2, times=YEARLY)], 1.5, "do not repeat with this period"),
        ([spm.Birth("all", 2, times=[1, 2])], 1, "does not repeat"),
        ([spm.Birth("all", 2, times=YEARLY)], -1, "above 0"),
        ([spm.Removal("all", 0.6, YEARLY), spm.Removal("all", 0.7, YEARLY)], 1, "more than 1"),
    ],
)
def test_mistakes_are_named(flows, period, message):
    with pytest.raises(spm.ModelError, match=message):
        spm.growth_rate(spm.Model({"all": spm.Population()}, flows), {}, period=period)
