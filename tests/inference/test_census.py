"""Censuses against the regressions and the closed forms that they must equal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats
from scipy.special import expit

import spmjax as spm

YEARLY = spm.Every(1, first=1)
FIRST, LAST = np.array([2.4, 2.8, 3.0, 3.2, np.nan]), np.array([np.nan, 2.9, 3.2, 3.1, 2.3])
PLANTS = spm.Population({"size": (0, 6)}, initial=lambda x, c: 500 * norm.pdf(x, 3, 0.4))
DEATHS = spm.Removal("plants", lambda x, c: c.p["d"], times=YEARLY)
GROWN = spm.Spread(lambda y, x, c: norm.pdf(y, 1.5 + c.p["slope"] * x, 0.2))
GROWTH = spm.Jump("plants", lambda x, c: 1 - c.p["d"], land=GROWN, times=YEARLY)
SEEDLINGS = spm.Spread(lambda y, c: norm.pdf(y, 2, 0.3))
BIRTHS = spm.Birth("plants", lambda x, c: c.p["f"] * x, at=SEEDLINGS, times=YEARLY)
MODEL = spm.Model({"plants": PLANTS}, [DEATHS, GROWTH, BIRTHS])
TRUTH = {"d": 0.3, "slope": 0.5, "f": 0.1}
MARKS = TRUTH | {"d": spm.Bounded(0.3, 0, 1)}


def log_likelihood(data, model=MODEL, marks=MARKS):
    cost = spm.objective(model, marks, data)
    return -float(cost(cost.start))


def test_the_soay_sheep_give_their_regressions_and_a_poisson_process_of_lambs():
    model, params = spm.models.soay_sheep()
    z, alive = FIRST[:4], expit(-9.65 + 3.77 * FIRST[:4])
    lambs = alive * expit(-7.23 + 2.6 * z) * expit(1.93) / 2
    grown = alive[1:] * stats.norm.pdf(LAST[1:4], 1.41 + 0.557 * z[1:], 0.0799)
    arrivals = lambs @ stats.norm.pdf(2.3, 0.362 + 0.709 * z, 0.159)
    exact = np.log([1 - alive[0], *grown, arrivals]).sum() - lambs.sum()
    name = next(iter(params))
    found = log_likelihood(spm.Census(FIRST, LAST), model, params | {name: spm.Free(params[name])})
    assert found == pytest.approx(exact, abs=1e-5)


def test_offspring_unmeasured_survivors_and_unknown_fates():
    data = spm.Census(FIRST[:4], [np.nan] * 3 + [3.1], [0, 1, np.nan, 1], [0, 2, 1, np.nan])
    fates = np.log([0.3, 0.7, 0.7 * stats.norm.pdf(3.1, 3.1, 0.2)]).sum()
    exact = fates + stats.poisson.logpmf([0, 2, 1], 0.1 * FIRST[:3]).sum()
    assert log_likelihood(data) == pytest.approx(exact, abs=1e-6)


def test_growth_and_deaths_between_pulses_carry_the_kernel_along():
    jump = spm.Jump("plants", 1, land=GROWN, times=spm.Every(1, first=0.5))
    plants = spm.Population({"size": (0, 6)}, lambda x, c: 0.1 * x, lambda x, c: c.p["d"])
    half = np.exp(0.05)
    grown = stats.norm.logpdf(LAST[1:4], half * (1.5 + 0.5 * half * FIRST[1:4]), half * 0.2)
    model = spm.Model({"plants": plants}, [jump])
    found = log_likelihood(spm.Census(FIRST[:4], LAST[:4]), model)
    assert found == pytest.approx(np.log(-np.expm1(-0.3)) + np.sum(grown - 0.3), abs=1e-5)


def test_an_error_of_measurement_widens_the_kernel_and_shrinks_the_first_sizes():
    first = FIRST[:4]
    reliability = 1 - 0.1**2 / first.var()
    true = first.mean() + reliability * (first[1:] - first.mean())
    sd = np.sqrt(0.2**2 + 0.1**2 + 0.5**2 * 0.1**2 * reliability)
    exact = np.log([0.3, *0.7 * stats.norm.pdf(LAST[1:4], 1.5 + 0.5 * true, sd)]).sum()
    assert log_likelihood(spm.Census(first, LAST[:4], error=0.1)) == pytest.approx(exact, abs=1e-3)


def test_a_kernel_that_starts_abruptly_at_the_first_size_is_normalised_exactly():
    upwards = spm.Spread(lambda y, x, c: jnp.where(y > x, jnp.exp(-jnp.abs(y - x) / 0.1), 0))
    model = MODEL.replace(flows=[DEATHS, spm.Jump("plants", 0.7, upwards, times=YEARLY)])
    exact = np.log([0.3, 0.7 * 10 * np.exp(-1), 0.7 * 10 * np.exp(-2)]).sum()
    assert log_likelihood(spm.Census(FIRST[:3], LAST[:3]), model) == pytest.approx(exact, abs=1e-5)


def test_each_year_and_class_reads_its_own_rate():
    plants = spm.Population({"size": (0, 6), "sex": spm.Classes(["f", "m"])})
    dying = lambda x, c: jax.nn.sigmoid(c.p["luck"](c.t) + x[1])
    model = spm.Model({"plants": plants}, [spm.Removal("plants", dying, times=YEARLY)])
    columns = {"times": [2001, 2002, 2002], "states": {"sex": ["m", "f", "m"]}}
    data = spm.Census(FIRST[:3], [np.nan, FIRST[1], np.nan], **columns)
    cost = spm.objective(model, {"luck": spm.Fluctuating(0, 1)}, data)
    u = jnp.linspace(-1, 2, len(cost.start))
    luck = np.array([cost.params(u)["luck"](t) for t in (2002.0, 2003.0)])
    exact = -np.log(expit([luck[0] + 1, -luck[1], luck[1] + 1]) / expit([1, 0, 1])).sum()
    assert cost(u) - cost(0 * u) == pytest.approx(exact + u @ u / 2)


def census(rng, count):
    first = rng.normal(3, 0.4, count)
    last = np.where(rng.random(count) < 0.3, np.nan, rng.normal(1.5 + 0.5 * first, 0.2))
    return spm.Census(first, last)


@pytest.mark.slow
def test_counts_give_the_fecundity_that_a_census_without_recruits_lacks():
    marked, numbers, mean = census(np.random.default_rng(0), 2000), [500.0], 3.0
    for _ in range(4):
        young, old = 0.1 * mean * numbers[-1], 0.7 * numbers[-1]
        numbers.append(young + old)
        mean = (2 * young + (1.5 + 0.5 * mean) * old) / numbers[-1]
    counts = spm.Series("plants", numbers, np.arange(5), noise=0.01)
    marks = {"d": spm.Bounded(0.5, 0, 1), "slope": spm.Free(0.4), "f": spm.Positive(0.2)}
    result = spm.fit(MODEL, marks, [marked, counts], scheme=spm.FiniteVolume(48), dt=1, starts=1)
    for name, value in TRUTH.items():
        low, high = result.interval(name)
        assert low < value < high < 1.2 * low, name


@pytest.mark.slow
def test_a_simulated_census_has_the_models_fates_and_sizes():
    like = census(np.random.default_rng(0), 2000)
    new = spm.simulate(MODEL, TRUTH | {"d": 0.6}, like=like, key=jax.random.key(0))
    alive = ~np.isnan(new.last)
    assert stats.binomtest(int(alive.sum()), 2000, 0.4).pvalue > 0.01
    assert stats.kstest((new.last - 1.5 - 0.5 * like.first)[alive] / 0.2, "norm").pvalue > 0.01


def fit(*flows, **columns):
    data = spm.Census(**{"first": FIRST, "last": LAST} | columns)
    return spm.fit(MODEL.replace(flows=flows), MARKS, data)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("last needs .* 5 individuals.* equal length", lambda: spm.Census(FIRST, LAST[:3])),
        (r"last\[1\] is 2.9, but that individual died", lambda: spm.Census(FIRST, LAST, [0] * 5)),
        ("True or False", lambda: spm.Census(FIRST, LAST, [0, 1, 2, 1, 1])),
        (r"first\[0\] is 24, outside axis 'size'", lambda: fit(DEATHS, GROWTH, first=10 * FIRST)),
        ("needs a model with pulses", lambda: fit(spm.Removal("plants", lambda x, c: c.p["d"]))),
        ("nothing in the model changes the 'size'", lambda: fit(DEATHS)),
        ("nothing in the model removes", lambda: fit(GROWTH)),
        ("has no Birth", lambda: fit(DEATHS, GROWTH, offspring=[0, 1, 0, 2, 0])),
        (
            "add up to more than 1",
            lambda: fit(DEATHS, spm.Jump("plants", 1, land=GROWN, times=YEARLY)),
        ),
        (
            "needs times=",
            lambda: fit(
                spm.Removal("plants", lambda x, c: c.p["d"] * jnp.exp(-c.t), times=YEARLY), GROWTH
            ),
        ),
    ],
)
def test_mistake(message, call):
    with pytest.raises(ValueError, match=message):
        call()
