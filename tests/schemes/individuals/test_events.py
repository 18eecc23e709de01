"""Births, deaths, inflows and divisions against the closed forms of their processes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sampling import assert_mean, assert_variance
from scipy import stats
from scipy.linalg import expm

import spmjax as spm

KEY = jax.random.key(0)


def replicates(model, ts, scheme, dt, members, params=None, **options):
    return spm.ensemble(
        model, params or {}, ts, {}, scheme, dt, key=KEY, members=members, **options
    ).check()


def test_linear_births_and_deaths_are_exact_in_one_long_step():
    birth, death, founders, end = 1.0, 0.8, 3, 3.0
    model, params = spm.models.malthus(beta=birth, mu=death, N0=founders)
    runs = replicates(model, [0, end], spm.Individuals(128), end, 3000, params, save="totals")
    growth = np.exp((birth - death) * end)
    assert np.all(runs.total()[:, 0] == founders)
    assert_mean(runs.total()[:, -1], founders * growth)
    variance = founders * (birth + death) / (birth - death) * growth * (growth - 1)
    assert_variance(runs.total()[:, -1], variance)

    times = np.array([0.5, 1.5, end])
    growth = np.exp((birth - death) * times)
    extinct = (death * (growth - 1) / (birth * growth - death)) ** founders
    assert_mean(runs.extinct_at["all"][:, None] <= times, extinct)
    np.testing.assert_array_equal(np.isfinite(runs.extinct_at["all"]), runs.total()[:, -1] == 0)


@pytest.mark.slow
def test_an_inflow_gives_independent_poisson_numbers():
    """The unit of size is 1e-6 and of time 1e5. Ten individuals stand for one."""
    fish = spm.Population({"size": (0, 2e-6)}, growth=1e-11, mortality=0.5e-5)
    model = spm.Model({"fish": fish}, [spm.Inflow("fish", 3e-5), spm.Removal("fish", 0.25e-5)])
    with pytest.warns(spm.AccuracyWarning, match="grew past a bound"):
        runs = replicates(model, [0, 3e5], spm.Individuals(64, scale=10), 1.5e5, 1500)
    ages = np.array([0, 0.3, 1.1, 2])
    expected = -30 / 0.75 * np.diff(np.exp(-0.75 * ages))
    counts = np.round(10 * runs.counts(1e-6 * ages)[:, -1])
    assert_mean(counts, expected)
    assert_variance(counts, expected)
    assert_variance(counts.sum(1), expected.sum())
    lost, dead = 30 * np.exp(-1.5), 90 - 30 * np.exp(-1.5) - expected.sum()
    assert_mean(10 * runs.lost["fish"][:, -1], lost)
    assert_mean(10 * runs.removed()[:, -1], dead / 3)


@pytest.mark.slow
def test_sizes_at_division_and_the_daughters_shares():
    """Growth is x and the rate 3 x² above 1, so the hazard up to size x is 3 (x² - 1) / 2."""
    mothers = spm.Population({"size": (0, np.inf)}, lambda x, c: x, initial=spm.Points(0.7, 8000))
    rate = lambda x, c: jnp.where(x > 1, 3 * x**2, 0)
    division = spm.Division("mothers", rate, lambda q, c: q**3 * (1 - q) ** 3, to="daughters")
    daughters = spm.Population({"size": (0, np.inf)})
    model = spm.Model({"mothers": mothers, "daughters": daughters}, [division])
    run = spm.solve(model, {}, [0, 2], spm.Individuals(16_000), 0.2, key=KEY).check()
    sizes = run.individuals("daughters")["size"].to_numpy()
    assert len(sizes) == 16_000

    shares = (np.arange(400) + 0.5) / 400
    weights = stats.beta(4, 4).pdf(shares) / 400
    mother_below = lambda x: -np.expm1(-1.5 * np.maximum(x**2 - 1, 0))
    exact = lambda y: mother_below(y[:, None] / shares) @ weights
    assert stats.kstest(sizes[::4], exact).pvalue > 1e-3
    x = np.linspace(1, 5, 4001)
    mean = 1 + np.trapezoid(1 - mother_below(x), x)
    assert sizes.sum() / 8000 == pytest.approx(mean, abs=4 * 0.24 / np.sqrt(8000))


@pytest.mark.slow
def test_sizes_at_equal_division():
    mothers = spm.Population({"size": (0, 1)}, 1.0, initial=spm.Points(0.31, 20_000))
    rate = lambda x, c: jnp.where(x > 0.5, 0.5 / (1 - x), 0)
    model = spm.Model(
        {"mothers": mothers, "halves": spm.Population({"size": (0, 1)})},
        [spm.Division("mothers", rate, copies=1, to="halves")],
    )
    run = spm.solve(model, {}, [0, 1], spm.Individuals(20_000), 0.01, key=KEY).check()
    sizes = 2 * run.individuals("halves")["size"].to_numpy()
    # The rate is infinite at the bound, so that nobody gets there undivided.
    assert len(sizes) == 20_000
    edges = np.array([0.5, 0.52, 0.6, 0.8, 0.95, 1])
    expected = -20_000 * np.diff(np.sqrt(2 * (1 - edges)))
    assert stats.chisquare(np.histogram(sizes, edges)[0], expected).pvalue > 1e-3


@pytest.mark.slow
def test_crowding_among_a_few_has_a_bias_of_second_order():
    """Against the master equation. One event changes the others' rates by a tenth or more."""
    model, params = spm.models.logistic(beta=0.5, mu=0.125, N0=10)
    n = np.arange(40)
    generator = np.diag(0.5 * n[:-1], 1) + np.diag(0.125 * n[1:] ** 2, -1)
    chances = expm(generator - np.diag(generator.sum(1)))[10]
    mean, variance = chances @ n, chances @ n**2 - (chances @ n) ** 2
    scheme, errors = spm.Individuals(32), []
    for dt in 1, 0.5, 0.125:
        totals = replicates(model, [0, 1], scheme, dt, 30_000, params, save="totals").total()[:, -1]
        errors.append(abs(totals.mean() - mean))
    assert errors[1] < errors[0] / 3.3
    assert_mean(totals, mean)
    assert_variance(totals, variance)


@pytest.mark.slow
def test_division_and_jumps_on_three_axes():
    """Constant rates close the equations for the totals of size, of age and of a kept load."""
    cells = spm.Population(
        {"size": (0, np.inf), "age": (0, np.inf), "load": (0, np.inf)},
        growth=lambda x, c: (x[0], 1, 0),
        initial=spm.Points((1.0, 0.0, 0.0), 50),
    )
    flows = [
        spm.Division("cells", 1.0, 0.3, keep="load"),
        spm.Jump("cells", 4.0, land=lambda x, c: (x[0], x[1], x[2] + 0.5)),
    ]
    integrals = {str(k): spm.Integral("cells", lambda x, c, k=k: x[k]) for k in range(3)}
    model = spm.Model({"cells": cells}, flows, integrals)
    runs = replicates(model, [0, 1], spm.Individuals(400), None, 300, save="totals")
    np.testing.assert_allclose(runs.integrals["0"][:, -1], 50 * np.e, rtol=1e-5)
    assert_mean(runs.total()[:, -1], 50 * np.e)
    assert_mean(runs.integrals["1"][:, -1], 50 * np.sinh(1))
    assert_mean(runs.integrals["2"][:, -1], 100 * np.e)


@pytest.mark.slow
def test_growth_that_stops_turns_back_or_is_stiff():
    populations = {
        "stops": lambda x, c: jnp.where(x < 0.6, 1.0, 0.0),
        "turns": lambda x, c: jnp.where(x < 0.6, 1.0, -3.0),
        "fills": lambda x, c: jnp.where(x < 1, 1.0, 0.0),
        "stiff": lambda x, c: 40 * (0.6 - x),
        "leaves": -1.0,
    }
    start = spm.Points(0.25, 2)
    model = spm.Model(
        {name: spm.Population({"x": (0, 1)}, g, initial=start) for name, g in populations.items()}
    )
    run = spm.solve(model, {}, [0, 2], spm.Individuals(2), 0.5, key=KEY)
    ends = [run.mean(name)[-1] for name in ("stops", "turns", "fills", "stiff")]
    np.testing.assert_allclose(ends, [0.6, 0.6, 1, 0.6], rtol=1e-12)
    assert (run.lost["leaves"][-1], run.extinct_at["leaves"]) == pytest.approx((2, 0.25))


@pytest.mark.slow
def test_a_birth_state_may_be_undefined_for_those_who_have_no_young():
    adult = lambda x, c: 2.0 * (x > 1)
    births = spm.Birth("all", adult, at=lambda x, c: 0.1 * jnp.sqrt(x - 1))
    population = spm.Population({"size": (0, 9)}, 1, 0.3, initial=spm.Points([0.1, 1.2], [20, 20]))
    model = spm.Model({"all": population}, [births])
    run = spm.solve(model, {}, [0, 2], spm.Individuals(600), 0.2, key=jax.random.key(0))
    sizes = run.individuals().loc[2.0, "size"]
    assert len(sizes) > 40
    assert run.mean()[-1] == pytest.approx(sizes.mean())
