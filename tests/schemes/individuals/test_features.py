"""Pulses, spreads, kernels, diffusion and aggregation against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sampling import assert_mean, assert_variance
from scipy import stats

import spmjax as spm

KEY = jax.random.key(1)


def replicates(model, ts, scheme, dt, members):
    return spm.ensemble(model, {}, ts, {}, scheme, dt, key=KEY, members=members).check()


@pytest.mark.slow
def test_the_pulses_of_one_instant_read_the_state_before_it():
    model = spm.Model(
        {"adults": spm.Population(initial=20), "young": spm.Population(), "old": spm.Population()},
        [
            spm.Removal("adults", 0.3, times=[1], name="catch"),
            spm.Jump("adults", 0.7, to="old", times=[1]),
            spm.Birth("adults", lambda x, c: c.env["food"], to="young", times=[1]),
            spm.Inflow("adults", 7, times=[2]),
            spm.Reset("food", 5, times=[1]),
        ],
        environment={"food": spm.ODE(0, 0.5)},
    )
    runs = replicates(model, [0, 1, 2], spm.Individuals(32), 1, 1000)
    assert np.all(runs.total("adults") == np.array([20, 0, 7]))
    assert np.all(runs.env["food"] == np.array([0.5, 5, 5]))
    assert np.all(runs.removed("catch")[:, -1] + runs.total("old")[:, -1] == 20)
    assert_mean(runs.removed("catch")[:, -1], 6)
    assert_variance(runs.removed("catch")[:, -1], 20 * 0.3 * 0.7)
    assert_mean(runs.total("young")[:, -1], 10)
    assert_variance(runs.total("young")[:, -1], 10)


@pytest.mark.slow
def test_a_year_of_a_projection_model():
    normal = lambda mean, sd: spm.Spread(lambda y, x, c: jnp.exp(-(((y - mean(x)) / sd) ** 2) / 2))
    parents = spm.Population({"z": (0, 50)}, initial=spm.Points([2.0, 3.0], [3000, 3000]))
    model = spm.Model(
        {"parents": parents, "young": spm.Population({"z": (0, 50)})},
        [
            spm.Jump("parents", 1, land=normal(lambda x: 1.4 + 0.6 * x, 0.08), times=[1]),
            spm.Birth("parents", lambda x, c: x / 5, "young", normal(lambda x: x / 2, 0.1), [1]),
        ],
    )
    run = spm.solve(model, {}, [0, 1], spm.Individuals(6000), key=KEY).check()
    before, after = (run.individuals("parents").loc[t, "z"] for t in (0, 1))
    assert stats.kstest(after - 1.4 - 0.6 * before, stats.norm(0, 0.08).cdf).pvalue > 1e-3
    mixture = lambda z: 0.4 * stats.norm(1, 0.1).cdf(z) + 0.6 * stats.norm(1.5, 0.1).cdf(z)
    assert stats.kstest(run.individuals("young")["z"], mixture).pvalue > 1e-3


@pytest.mark.slow
def test_spread_and_inherited_sizes_at_birth():
    """N' = 1.8 N, and the total size obeys M' = N + (1/4 - 0.2) M + N / 2."""
    plants = spm.Population({"size": (0, np.inf)}, 1, 0.2, spm.Points(1.0, 40))
    flows = [
        spm.Birth("plants", 1, at=lambda x, c: x / 4),
        spm.Birth("plants", 1, at=spm.Spread(lambda y, x, c: jnp.maximum(y * (1 - y), 0))),
    ]
    model = spm.Model({"plants": plants}, flows, {"M": spm.Integral("plants", lambda x, c: x)})
    runs = replicates(model, [0, 1], spm.Individuals(512), 0.25, 400)
    assert_mean(runs.total()[:, -1], 40 * np.exp(1.8))
    mass = 40 * np.exp(0.05) + 60 * (np.exp(1.8) - np.exp(0.05)) / 1.75
    assert_mean(runs.integrals["M"][:, -1], mass)


@pytest.mark.slow
def test_shading_by_larger_plants():
    """Nobody overtakes, so those larger than a plant are the survivors of those born before it."""
    shaded = lambda x, c: 1 / (1 + c.integrals["shade"](x))
    integrals = {
        "shade": spm.Integral("trees", kernel="larger"),
        "size": spm.Integral("trees", lambda x, c: x),
    }
    trees = spm.Population({"size": (0, 12)}, shaded, 0.2)
    model = spm.Model({"trees": trees}, [spm.Inflow("trees", 1)], integrals)
    runs = replicates(model, [0, 10], spm.Individuals(540, 100), 0.4, 16)
    # tests/models/test_interactions.py gives the closed form behind this value.
    assert_mean(runs.integrals["size"][:, -1], 6.2898042041)


@pytest.mark.slow
def test_a_cohort_does_not_count_itself_among_the_smaller():
    growth = lambda x, c: 1 + c.integrals["prey"](x)
    fish = spm.Population({"size": (0, 20)}, growth, initial=spm.Points([1.0, 3.0], [4, 2]))
    model = spm.Model({"fish": fish}, [], {"prey": spm.Integral("fish", kernel="smaller")})
    run = spm.solve(model, {}, [0, 1], spm.Individuals(8), 0.25, key=KEY)
    np.testing.assert_allclose(run.individuals().loc[1.0, "size"], [2] * 4 + [8] * 2)


@pytest.mark.slow
def test_diffusion():
    """With D = x² the mean of x^p grows at p (p + 1). A level density stays level, whatever D."""
    varying = spm.Population(
        {"x": (0, np.inf)}, initial=spm.Points(1.0, 1), diffusion=lambda x, c: x**2
    )
    patchy = spm.Population(
        {"x": (0, 1)}, initial=1, diffusion=lambda x, c: jnp.where(x < 0.4, 1.0, 0.1)
    )
    walled = spm.Population({"x": (0, 1)}, initial=spm.Points(0.1, 1), diffusion=2.0)
    model = spm.Model({"varying": varying, "patchy": patchy, "walled": walled})
    run = spm.solve(model, {}, [0, 0.1], spm.Individuals(50_000, 50_000), 0.01, key=KEY).check()
    x = {name: run.individuals(name).loc[0.1, "x"].to_numpy() for name in model.populations}
    assert stats.kstest(np.log(x["varying"]), stats.norm(0.1, np.sqrt(0.2)).cdf).pvalue > 1e-3
    assert stats.kstest(x["patchy"], "uniform").pvalue > 1e-3
    assert_mean(np.cos(np.pi * x["walled"]), np.cos(0.1 * np.pi) * np.exp(-0.2 * np.pi**2))


@pytest.mark.slow
def test_aggregation_by_the_additive_kernel():
    """The mass is constant, so each of the N - 1 possible fusions comes at the rate M / scale."""
    flocs = spm.Population({"size": (0, np.inf)}, initial=spm.Points([0.5, 1.5], [0.5, 0.5]))
    mass = {"mass": spm.Integral("flocs", lambda x, c: x)}
    model = spm.Model({"flocs": flocs}, [spm.Aggregation("flocs", lambda x, y, c: x + y)], mass)
    runs = replicates(model, [0, 1], spm.Individuals(40, 40), 0.5, 1000)
    np.testing.assert_allclose(runs.integrals["mass"], 1, rtol=1e-14)
    assert_mean(40 * runs.total()[:, -1], 1 + 39 / np.e)
    assert_variance(40 * runs.total()[:, -1], 39 / np.e * (1 - 1 / np.e))


@pytest.mark.slow
def test_a_batch_culture_stops_when_its_nutrient_runs_out():
    uptake = lambda x, c: c.env["sugar"] / (1e-6 + c.env["sugar"])
    model = spm.Model(
        {"cells": spm.Population(initial=0.5)},
        [spm.Birth("cells", uptake)],
        {"uptake": spm.Integral("cells", uptake)},
        {"sugar": spm.ODE(lambda c: -c.integrals["uptake"], initial=2.0)},
    )
    runs = replicates(model, [0, 1, 4], spm.Individuals(200, 40), None, 100)
    assert_mean(runs.total(), [0.5, 0.5 * np.e, 2.5])
    assert np.all(abs(runs.env["sugar"][:, -1]) < 1e-6)


@pytest.mark.slow
def test_a_start_is_drawn_from_a_narrow_ridge():
    """A hundred individuals, about (3e-6, 3e-6) on unbounded axes, with a correlation of 0.9."""

    def ridge(x, c):
        first, second = ((each - 3e-6) / 1e-8 for each in x)
        spread = np.sqrt(1 - 0.9**2)
        across = jax.scipy.stats.norm.pdf(second, 0.9 * first, spread)
        return 1e18 * jax.scipy.stats.norm.pdf(first) * across

    cells = spm.Population({"a": (0, np.inf), "b": (0, np.inf)}, initial=ridge)
    run = spm.solve(spm.Model({"cells": cells}), {}, [0], spm.Individuals(5010, 50), 1, key=KEY)
    first, second = (run.individuals().to_numpy().T - 3e-6) / 1e-8
    assert len(first) == pytest.approx(5000, rel=1e-3)  # The accuracy of an initial total.
    assert stats.kstest((second - 0.9 * first) / np.sqrt(1 - 0.9**2), "norm").pvalue > 1e-3
    assert stats.kstest(first, "norm").pvalue > 1e-3
