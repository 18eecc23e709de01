"""Simulated data, expected standard errors and forecasts, against closed forms."""

import jax
import numpy as np
import pytest
from scipy import stats

import spmjax as spm
from spmjax._inference.generator import Generator

DECAY = spm.Model({"all": spm.Population(mortality=lambda x, c: c.p["mu"], initial=1000)})
TIMES, KEY = np.array([1.0, 2, 3, 4]), jax.random.key(0)
KEYS, MEAN = jax.random.split(KEY, 2000), 1000 * np.exp(-0.5 * TIMES)
# Its stable density is exponential, with the mean g / mu.
SIZES = spm.Model(
    {"all": spm.Population({"size": (0, 30)}, lambda x, c: c.p["g"], 0.5)}, [spm.Inflow("all", 1)]
)
BINS = spm.Histograms([0, 1, 2, 4, np.inf], [[100, 0, 0, 0], [0, 0, 0, 300]])
SHARES = -np.diff(np.exp(-BINS.edges / 2))
TAGS = spm.Increments(np.arange(1.0, 9), 2, [1] * 7 + [np.nan], noise=0.3)


def series(**options):
    return spm.Series("all", np.ones(4), TIMES, **options)


def test_a_batch_of_series_has_each_likelihoods_mean_and_variance():
    like = [
        series(noise=0.2),
        series(likelihood="normal", noise=30, effort=2),
        series(likelihood="poisson"),
        series(likelihood="negative-binomial", noise=0.05),
    ]
    batch = jax.vmap(lambda key: spm.simulate(DECAY, {"mu": 0.5}, like, key, dt=0.25))(KEYS)
    draws = [np.log(batch[0].values), *(each.values for each in batch[1:])]
    means = np.log(MEAN), 2 * MEAN, MEAN, MEAN
    sds = 0.2, 30, MEAN**0.5, (MEAN + 0.05 * MEAN**2) ** 0.5
    for values, mean, sd in zip(draws, means, sds, strict=True):
        z = (values - mean) / sd
        assert np.abs(z.mean(0)).max() < 0.09 and np.abs(z.std(0) - 1).max() < 0.07
    assert abs(np.corrcoef(draws[0][:, 0], draws[1][:, 0])[0, 1]) < 0.09


@pytest.mark.slow
def test_histograms_tags_and_growth_rates_keep_their_design():
    lumpy = BINS.replace(likelihood="dirichlet-multinomial", noise=0.02)
    like = {"a": [BINS, lumpy, spm.GrowthRate(1, 0.1)], "b": TAGS}
    draw = lambda g, key: spm.simulate(SIZES, {"g": 1.0, "b": {"g": g}}, like=like, key=key)
    batch = jax.jit(jax.vmap(draw))(np.full(len(KEYS), 3.0), KEYS)
    sizes = BINS.counts.sum(1, keepdims=True)
    for data, excess in zip(batch["a"], [1, (1 + 0.02 * sizes) / 1.02], strict=False):
        z = (data.counts - sizes * SHARES) / np.sqrt(excess * sizes * SHARES * (1 - SHARES))
        assert np.all(data.counts.sum(2) == sizes.T)
        assert np.abs(z.mean(0)).max() < 0.09 and np.abs(z.std(0) - 1).max() < 0.07
    assert stats.kstest(batch["a"][2].value, stats.norm(0, 0.1).cdf).pvalue > 1e-3
    grown = batch["b"].last - TAGS.first
    assert np.isnan(grown[:, -1]).all()
    assert stats.kstest(grown[:, :-1].ravel(), stats.norm(6, 0.3).cdf).pvalue > 1e-3


def test_each_simulation_has_its_own_fluctuation():
    mortality = lambda x, c: c.p["mu"](c.t)
    model = DECAY.replace_population("all", mortality=mortality)
    params, like = {"mu": spm.Fluctuating(0.5, 0.1)}, series(noise=1e-3)
    draw = lambda key: spm.simulate(model, params, like, key, dt=0.25).values
    rates = -np.diff(np.log(jax.vmap(draw)(KEYS)))
    assert stats.kstest(rates.ravel(), stats.norm(0.5, 0.1).cdf).pvalue > 1e-3


def test_large_poisson_counts_have_their_variance():
    lam = np.repeat([[3e3], [1e8]], 20_000, axis=1)
    z = (Generator(KEY).poisson(lam) - lam) / lam**0.5
    assert np.abs(z.mean(1)).max() < 0.03 and np.abs(z.std(1) - 1).max() < 0.02


@pytest.fixture(scope="module")
def result():
    like = spm.Series("all", [1, 1, np.nan, 1], TIMES, noise=0.1)
    data = spm.simulate(DECAY, {"mu": spm.Positive(0.5)}, like=like, key=KEY)
    assert np.isnan(data.values).tolist() == [False, False, True, False]
    return spm.fit(DECAY, {"mu": spm.Positive(0.4)}, data, starts=1)


def test_the_information_is_that_of_the_closed_form(tmp_path):
    found = spm.information(DECAY, {"mu": spm.Positive(0.5), "noise_all": 0.1}, like=series())
    assert found["mu"] == pytest.approx(0.1 / np.linalg.norm(TIMES), rel=1e-3)
    assert found["noise_all"] == pytest.approx(0.1 / 8**0.5, rel=1e-3)
    spm.save(tmp_path / "plan.spm", found)
    assert repr(spm.load(tmp_path / "plan.spm")) == repr(found)
    assert found.to_pandas()["standard_error"]["mu"] == found["mu"]


@pytest.mark.slow
def test_the_information_of_histograms_does_not_depend_on_their_counts():
    slopes = np.diff(-np.minimum(BINS.edges, 99) / 2 * np.exp(-BINS.edges / 2))
    exact = (400 * np.sum(slopes**2 / SHARES)) ** -0.5
    found = spm.information(
        SIZES, {"g": spm.Positive(1.0)}, like=BINS, scheme=spm.FiniteVolume(256)
    )
    assert found["g"] == pytest.approx(exact, rel=0.01)


def test_information_warns_of_what_a_design_leaves_free():
    like = spm.Series("all", [1], [2], noise=0.1, effort=spm.Positive(0.5))
    with pytest.warns(spm.FitWarning, match="cannot determine"):
        assert spm.information(DECAY, {"mu": spm.Positive(0.5)}, like=like)["mu"] == np.inf


@pytest.mark.slow
def test_a_forecast_spreads_as_the_estimate_does_and_a_scenario_keeps_the_past(result):
    ahead = result.predict([4, 10], draws=2000, key=KEY)
    limits = np.quantile(-np.log(ahead.total()[:, -1] / 1000) / 10, [0.025, 0.975])
    assert limits == pytest.approx(result.interval("mu"), abs=0.005)
    spared = result.predict([4, 10], {"mu": 0}, draws=2000, key=KEY)
    assert np.allclose(spared.total()[:, -1], ahead.total()[:, 0])
    points = spm.plot.forecast(ahead, result).lines[-1]
    assert points.get_xdata().tolist() == [1, 2, 4]


@pytest.mark.slow
def test_a_scenario_may_read_each_members_parameters_and_put_a_number_for_a_driver():
    fishing = spm.Removal("all", lambda x, c: c.p["q"] * c.p["effort"](c.t), name="catch")
    model = spm.Model({"all": spm.Population(initial=1000)}, [fishing])
    params = {"q": spm.Positive(0.1), "effort": spm.Forcing([0, 4], [1, 2])}
    data = spm.simulate(model, params, spm.Series("catch", np.ones(4), TIMES, noise=0.1), KEY)
    fitted, ts = spm.fit(model, params, data, starts=1), [4, 4.5, 5]
    with pytest.warns(spm.AccuracyWarning, match="keeps its last value, 2"):
        same = fitted.predict(ts, draws=4, dt=0.25)
    more = fitted.predict(ts, lambda p: {"q": 3 * p["q"], "effort": 1.0}, 4, dt=0.25)
    rate = lambda ahead: np.log(ahead.total()[:, 0] / ahead.total()[:, -1])
    assert rate(same) == pytest.approx(2 * same.varied["q"], rel=1e-3)
    assert rate(more) == pytest.approx(1.5 * rate(same), rel=1e-3)
    # The forecast's half years are drawn on the scale of the data's whole ones.
    ax = spm.plot.forecast(same, fitted, label="as now")
    assert ax.lines[0].get_ydata()[0] == pytest.approx(2 * np.median(same.removed()[:, 1]))
    spm.plot.forecast(more, fitted, label="more", ax=ax)
    assert ax.get_legend_handles_labels()[1] == ["as now", "data", "more"]


def test_mistakes(result):
    with pytest.raises(spm.ModelError, match="how large its noise is"):
        spm.simulate(DECAY, {"mu": 0.5}, like=series(), key=KEY)
    with pytest.raises(ValueError, match="one random key"):
        spm.simulate(DECAY, {"mu": 0.5}, like=series(noise=1), key=0)
    with pytest.raises(spm.ModelError, match="drawn for a LogLikelihood"):
        spm.simulate(DECAY, {"mu": 0.5}, spm.LogLikelihood(lambda s, p: 0.0, [1]), KEY)
    with pytest.raises(spm.ModelError, match="Did you mean 'mu'"):
        result.predict([4, 10], {"mus": 1})
    with pytest.raises(TypeError, match="must return a dict"):
        result.predict([4, 10], lambda p: p["mu"] / 2, draws=2)
    with pytest.raises(ValueError, match="run begins at t = 0"):
        result.predict([-1, 10])
