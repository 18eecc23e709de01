"""Increments, joint tables, flows, mixtures, keys and terms of one's own, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from inference import known
from inference.known import DECAY, DECAY_MARKS, FISH, FISH_MARKS, GRID
from scipy import optimize
from scipy.special import ndtr

import spmjax as spm

AGES = np.linspace(0, 5, 26)
MU = {"mu": spm.Positive(0.5)}
STOCK = spm.Population({"age": (0, 5)}, 1, lambda x, c: c.p["mu"])
CATCH_CURVE = spm.Model({"fish": STOCK}, [spm.Inflow("fish", 1)])
QUICK = {"scheme": GRID, "dt": 0.05, "starts": 1}


def declining(rate, beyond=0.0):
    """Numbers by age for a constant recruitment of 1, from the age `beyond` on."""
    return -np.diff(np.exp(-rate * np.maximum(AGES, beyond))) / rate


def tags(rng, count, error=0.0):
    first, elapsed = rng.uniform(1, 6, count), rng.uniform(0.5, 4, count)
    last = 8 - (8 - first) * np.exp(-0.25 * elapsed)
    return first + rng.normal(0, error, count), elapsed, last + rng.normal(0, 0.2, count)


def test_increments_give_the_least_squares_of_fabens():
    first, elapsed, last = tags(np.random.default_rng(0), 200)
    curve = lambda _, K, L: L - (L - first) * np.exp(-K * elapsed)
    (K, L), covariance = optimize.curve_fit(curve, first, last, [0.3, 7])
    result = spm.fit(FISH, FISH_MARKS, spm.Increments(first, elapsed, last))
    assert [result.params["K"], result.params["L"]] == pytest.approx([K, L], rel=1e-4)
    assert np.ptp(result.interval("K")) == pytest.approx(3.92 * covariance[0, 0] ** 0.5, rel=0.15)
    assert result.params["noise_increments"] == pytest.approx(0.2, rel=0.15)
    assert spm.plot.fit(result).get_xlabel() == "first length"


def test_an_error_in_the_first_sizes_does_not_bias_growth():
    data = spm.Increments(*tags(np.random.default_rng(0), 4000, 0.2), error=spm.Positive(0.1))
    found = spm.fit(FISH, FISH_MARKS, data, starts=1)
    for name, value in {"K": 0.25, "L": 8, "error_increments": 0.2}.items():
        low, high = found.interval(name, 0.99)
        assert low < value < high < 1.15 * low, name


def test_increments_follow_seasons_and_diffusion():
    growth = lambda x, c: c.p["g"] * (1 + jnp.sin(c.t))
    worms = spm.Population({"x": (-50, 50)}, growth, diffusion=lambda x, c: c.p["D"])
    model, marks = spm.Model({"worms": worms}), {"g": spm.Positive(1), "D": spm.Positive(1)}
    rng = np.random.default_rng(0)
    released, elapsed = rng.uniform(0, 6, 500), rng.uniform(0.2, 3, 500)
    season = elapsed + np.cos(released) - np.cos(released + elapsed)
    last = 2 * season + rng.normal(0, np.sqrt(0.1 * elapsed))
    data = spm.Increments(np.zeros(500), elapsed, last, 1e-6, released=released)
    found = spm.fit(model, marks, data, starts=1).params
    g = np.sum(last * season / elapsed) / np.sum(season**2 / elapsed)
    assert found == pytest.approx(
        {"g": g, "D": np.mean((last - g * season) ** 2 / elapsed) / 2}, rel=2e-3
    )
    with pytest.raises(spm.ModelError, match="released="):
        spm.fit(model, marks, spm.Increments(np.zeros(500), elapsed, last))


def test_a_log_likelihood_of_ones_own_equals_the_built_in_one():
    series = known.decay_series()

    def own(solution, params):
        assert solution.ts.shape == (4,)
        logs = jnp.log(solution.env["n"])
        return jax.scipy.stats.norm.logpdf(np.log(series.values[4:]), logs, 0.1) - 1e4

    early = spm.Series("n", series.values[:4], series.times[:4], noise=0.1)
    result = spm.fit(DECAY, DECAY_MARKS, [early, spm.LogLikelihood(own, series.times[4:])])
    (_, mu), covariance = known.regression(series)
    assert result.params["mu"] == pytest.approx(mu, rel=1e-4)
    assert np.ptp(result.interval("mu")) == pytest.approx(3.92 * covariance[1, 1] ** 0.5, rel=0.05)
    with pytest.raises(spm.ModelError, match="No data can be drawn"):
        result.bootstrap()


@pytest.mark.parametrize("start", [0.7, 1.0])
def test_a_knife_edge_selectivity_has_a_slope(start):
    data = spm.Histograms(AGES, 2e4 * declining(0.8, 1.1), [6.0], selectivity=KNIFE)
    found = spm.fit(CATCH_CURVE, MU | {"mesh": spm.Free(start)}, data, **QUICK).params
    assert found == pytest.approx({"mu": 0.8, "mesh": 1.1}, rel=5e-3)


def KNIFE(x, c):
    return jnp.where(x >= c.p["mesh"], 1.0, 0.0)


def test_those_who_undergo_a_flow():
    maturing = spm.Jump("fish", lambda x, c: c.p["b"] * x, to="adults", name="maturing")
    populations = {"fish": STOCK.replace(mortality=0), "adults": spm.Population()}
    model = spm.Model(populations, [spm.Inflow("fish", 1), maturing])
    events = -np.diff(np.exp(-0.4 * AGES**2 / 2))
    data = spm.Histograms(AGES, 1e4 * events, [6.0], flow="maturing")
    assert spm.fit(model, {"b": spm.Positive(1)}, data, **QUICK).params["b"] == pytest.approx(
        0.4, rel=5e-3
    )
    with pytest.raises(spm.ModelError, match="Did you mean 'maturing'"):
        spm.fit(model, {"b": spm.Positive(1)}, data.replace(flow="mature"))


def test_one_sample_over_two_populations():
    males = STOCK.replace(mortality=lambda x, c: 3 * c.p["mu"])
    model = spm.Model({"f": STOCK, "m": males}, [spm.Inflow("f", 1), spm.Inflow("m", 2)])
    counts = 1e4 * (declining(0.3) + 2 * declining(0.9))
    data = spm.Histograms(AGES, counts, [6.0], population=["f", "m"])
    assert spm.fit(model, MU, data, **QUICK).params["mu"] == pytest.approx(0.3, rel=5e-3)


@pytest.mark.slow
def test_a_key_gives_sizes_before_they_are_selected():
    rng = np.random.default_rng(0)
    ages = rng.exponential(1 / 0.8, 400_000)
    sizes = rng.normal(10 + 2 * ages, 1.5)[ages < 5]
    edges = np.linspace(5, 25, 21)
    data = spm.Histograms(
        edges,
        np.histogram(sizes[sizes > 11.3], edges)[0],
        [6.0],
        key=lambda y, x, c: jax.scipy.stats.norm.cdf(y, 10 + 2 * x, c.p["sd"]),
        selectivity=lambda x, c: x > 11.3,
    )
    found = spm.fit(CATCH_CURVE, MU | {"sd": spm.Positive(1)}, data, **QUICK).params
    assert found == pytest.approx({"mu": 0.8, "sd": 1.5}, rel=0.02)


# A normal cloud that drifts along two axes.
CLOUD = spm.Population(
    {"length": (0, 8), "fat": (0, 12)},
    growth=lambda x, c: (c.p["g"], c.p["h"]),
    initial=lambda x, c: jnp.exp(-((x[0] - 3) ** 2) / 1.28 - (x[1] - 4) ** 2 / 2),
)
CLOUD_FIT = {"scheme": spm.FiniteVolume(32), "dt": 0.08, "starts": 1}


@pytest.mark.slow
def test_a_joint_table_in_either_order_of_axes():
    length, fat = np.linspace(1, 7, 13), np.linspace(2, 10, 9)
    table = 1e4 * np.outer(np.diff(ndtr(fat - 6)), np.diff(ndtr((length - 4) / 0.8)))
    data = spm.Histograms((fat, length), table, [1.0], axis=("fat", "length"))
    marks = {"g": spm.Positive(0.7), "h": spm.Positive(1.5)}
    result = spm.fit(spm.Model({"fish": CLOUD}), marks, data, **CLOUD_FIT)
    assert result.params == pytest.approx({"g": 1, "h": 2}, rel=0.01)
    assert result.expected.shape == result.residuals.shape == (1, 8, 12)
    assert spm.plot.fit(result).get_xlabel() == "fat"


@pytest.mark.slow
@pytest.mark.parametrize("length_of", [lambda x: x[0], lambda x: x])
def test_a_selectivity_on_two_axes_takes_a_tuple_or_the_measured_axis(length_of):
    edges = np.linspace(1, 7, 13)
    # Exponential selection moves a normal distribution by its variance.
    counts = 1e4 * np.diff(ndtr((edges - 4 - 0.5 * 0.64) / 0.8))
    data = spm.Histograms(
        edges, counts, [1.0], selectivity=lambda x, c: jnp.exp(0.5 * length_of(x))
    )
    result = spm.fit(
        spm.Model({"fish": CLOUD}), {"g": spm.Positive(0.7), "h": 1}, data, **CLOUD_FIT
    )
    assert result.params["g"] == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("cannot be negative", lambda: spm.Increments([1, 2], [1, -1], [2, 3])),
        ("each of the 2 individuals", lambda: spm.Increments([1, 2], 1, [2, 3, 4])),
        ("No individual has two sizes", lambda: spm.Increments([1], 1, [np.nan])),
        ("Check the units", lambda: spm.fit(FISH, FISH_MARKS, spm.Increments([30], 1, [40]))),
        ("takes a function", lambda: spm.LogLikelihood([1, 2], [1, 2])),
        (r"need \(samples, 25, 25\)", lambda: spm.Histograms((AGES, AGES), np.ones(25))),
        (
            "population with two axes",
            lambda: spm.fit(CATCH_CURVE, MU, spm.Histograms((AGES, AGES), np.ones((25, 25)))),
        ),
    ],
)
def test_mistake(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
def test_a_pulsed_catch_is_of_those_who_were_there_just_before():
    share = lambda x, c: c.p["share"] * (x > 4.3)
    model = FISH.replace(flows=[spm.Removal("fish", share, times=[1.7], name="catch")])
    mean, sd = known.fish_moments([1.7])
    below = ndtr((np.maximum(known.EDGES, 4.3) - mean) / sd)
    caught = 0.6 * 2000 * np.exp(-0.3 * 1.7) * np.diff(below)
    data = spm.Histograms(known.EDGES, caught, [1.7], flow="catch", likelihood="poisson")
    marks = known.FISH_TRUTH | {"share": spm.Bounded(0.3, 0, 1)}
    assert spm.fit(model, marks, data, **QUICK).params["share"] == pytest.approx(0.6, rel=0.01)
    with pytest.raises(spm.ModelError, match="nearest time is 1.7"):
        spm.fit(model, marks, data.replace(times=[2.0]))


def test_the_time_at_which_a_rate_jumps():
    death = lambda x, c: 0.1 + jnp.where(c.t > c.p["opening"], 0.5, 0)
    model, t = spm.Model({"fish": spm.Population(mortality=death, initial=1e4)}), np.arange(1, 9.0)
    numbers = 1e4 * np.exp(-0.1 * t - 0.5 * np.maximum(t - 4.3, 0))
    data = spm.Series("fish", numbers, t, noise=0.02)
    found = spm.fit(model, {"opening": spm.Positive(2.5)}, data, dt=0.2, starts=1).params
    assert found["opening"] == pytest.approx(4.3, rel=1e-4)
