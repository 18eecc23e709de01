"""Each way of observing a model, and each likelihood."""

import jax.numpy as jnp
import numpy as np
import pytest
from inference import known
from inference.known import DECAY, DECAY_MARKS, EDGES, FISH, FISH_MARKS, GRID, TIMES, decay_series
from scipy import stats

import spmjax as spm
from spmjax._inference.arguments import build_problem
from spmjax._inference.likelihoods import FOR_HISTOGRAMS, FOR_SERIES

Y, M = np.array([[3.0, 9, 40, 1]]), np.array([[4.0, 11, 35, 3]])
LOG_DENSITIES = {
    "multinomial": lambda d: stats.multinomial.logpmf(Y[0], 53, M[0] / 53),
    "dirichlet-multinomial": lambda d: stats.dirichlet_multinomial.logpmf(Y[0], M[0] / 53 / d, 53),
    "poisson": lambda d: stats.poisson.logpmf(Y, M),
    "negative-binomial": lambda d: stats.nbinom.logpmf(Y, 1 / d, 1 / (1 + d * M)),
    "normal": lambda d: stats.norm.logpdf(Y, M, d),
    "lognormal": lambda d: stats.lognorm.logpdf(Y, d, scale=M),
    "student": lambda d: stats.t.logpdf(Y, 4, M, d),
}


@pytest.mark.parametrize("noise", [0.3, 1e-3])
@pytest.mark.parametrize("name", LOG_DENSITIES)
def test_likelihoods_equal_scipy(name, noise):
    likelihood = (FOR_HISTOGRAMS | FOR_SERIES)[name]
    ours = -float(likelihood.cost(Y, M, jnp.asarray(noise))) - likelihood.constant(Y)
    assert ours == pytest.approx(np.sum(LOG_DENSITIES[name](noise)), rel=1e-9)


@pytest.mark.parametrize("name", LOG_DENSITIES)
def test_draws_have_standard_residuals(name):
    likelihood, mean = (FOR_HISTOGRAMS | FOR_SERIES)[name], np.full((100, 100), 30.0)
    draws = likelihood.draw(np.random.default_rng(0), mean, mean, 0.01).astype(float)
    assert likelihood.residuals(draws, mean, 0.01).std() == pytest.approx(1, abs=0.04)


def test_an_empty_model_explains_nothing():
    likelihood = FOR_HISTOGRAMS["dirichlet-multinomial"]
    assert likelihood.cost(100 * Y, 0 * M, 1.0) > likelihood.cost(100 * Y, 100 * M, 1.0)


@pytest.mark.slow
def test_raw_sizes_with_selectivity_measurement_error_and_totals():
    rng, (mean, sd) = np.random.default_rng(0), known.fish_moments(TIMES)
    lengths = rng.normal(mean, sd, (4, 40_000))
    caught = rng.uniform(size=lengths.shape) < np.exp(0.5 * (lengths - 8))
    measured = lengths + rng.normal(0, 0.3, lengths.shape)
    sizes = spm.Histograms.from_sizes(
        measured[caught],
        np.broadcast_to(TIMES[:, None], lengths.shape)[caught],
        selectivity=lambda x, c: jnp.exp(c.p["gear"] * x),
        error=spm.Positive(0.1),
        likelihood="dirichlet-multinomial",
    )
    totals = 0.1 * 2000 * np.exp(-0.3 * np.array([0, 2, np.nan]))
    census = spm.Series("fish", totals, [0, 2, 2.5], noise=0.05, effort=0.1)
    marks = FISH_MARKS | {"mu": spm.Positive(1.0), "gear": spm.Free(0.0)}
    result = spm.fit(FISH, marks, [sizes, census], scheme=GRID.refined(), starts=1)
    for name, value in (known.FISH_TRUTH | {"gear": 0.5, "error_counts": 0.3}).items():
        low, high = result.interval(name, 0.999)
        assert low < value < high < low + value, name
    assert result.params["noise_counts"] < 1e-4


def test_rounded_sizes_make_no_comb():
    sizes = np.round(np.random.default_rng(0).uniform(0, 10, 100_000), 1)
    data = spm.Histograms.from_sizes(sizes)
    assert data.counts.sum() == len(sizes)
    assert np.ptp(data.counts[0, 2:-2]) < 0.15 * data.counts.max()


@pytest.mark.slow
def test_a_run_from_the_first_sample():
    times = np.append(0.2, TIMES)
    data = spm.Histograms(EDGES, known.fish_counts(times), 1990 + times)
    unknown_start = FISH.replace_population("fish", initial=0)
    result = spm.fit(unknown_start, FISH_MARKS, data, scheme=GRID, initial="first sample")
    assert [result.params["K"], result.params["L"]] == pytest.approx([0.25, 8], rel=0.02)
    first = spm.solve(result.model, result.params, [0], GRID).counts("fish", EDGES)[0]
    assert first == pytest.approx(data.counts[0], abs=0.01 * data.counts.max())


@pytest.mark.parametrize(
    ("times", "start"),
    [([0, 1], 0), ([1, 2, 3], 0), ([150, 151], 0), ([-2, 1], -2), ([1900, 1920], 1900)],
)
def test_where_a_series_starts(times, start):
    series = spm.Series("n", np.ones(len(times)), times)
    assert build_problem(DECAY, DECAY_MARKS, series, None, None, "model").first.times[0] == start


def test_experiments_share_some_parameters_and_not_others():
    data = {"warm": decay_series(1, mu=0.5), "cold": decay_series(2, mu=0.2)}
    particular = {name: {"mu": spm.Positive(0.1)} for name in data}
    result = spm.fit(DECAY, {"n0": spm.Positive(30.0), **particular}, data)
    design = np.column_stack([np.ones(16), np.kron(np.eye(2), -known.DECAY_TIMES[:, None])])
    logs = np.log(np.concatenate([each.values for each in data.values()]))
    log_n0, warm, cold = np.linalg.lstsq(design, logs, rcond=None)[0]
    found = [result.params["n0"], result.params["warm"]["mu"], result.params["cold"]["mu"]]
    assert found == pytest.approx([np.exp(log_n0), warm, cold], rel=5e-4)
    assert result.interval("warm.mu")[0] > result.interval("cold.mu")[1]
    band = result.band(lambda x, c: c.p["mu"] * x, [2.0], experiment="cold")
    assert band.estimate == pytest.approx([2 * result.params["cold"]["mu"]])


def test_measured_forcing_and_a_series_with_an_outlier():
    model = spm.Model({}, environment={"n": spm.ODE(lambda c: c.p["a"] * c.p["light"](c.t), 0)})
    light = spm.Forcing([0, 2, 3, 4], [0, 4, np.nan, 8])
    times = np.linspace(0, 4, 21)
    values = 3 * times**2 + np.random.default_rng(0).normal(0, 0.1, 21) + 50 * (times == 4)
    data = spm.Series("n", values, times, likelihood="student")
    result = spm.fit(model, {"a": spm.Free(-1.0), "light": light}, data)
    assert result.params["a"] == pytest.approx(3, abs=0.01)
    assert result.params["noise_n"] < 0.2


def test_pictures_of_a_fit_show_the_unit_and_the_labels_of_the_data():
    labels = ("$May$", "June", "July", "August")
    result = spm.fit(FISH, FISH_MARKS, known.fish_sample(unit="cm", labels=labels), scheme=GRID)
    for draw in spm.plot.fit, spm.plot.residuals:
        ax = draw(result)
        assert ax.get_xlabel() == "length (cm)"
        assert [tick.get_text() for tick in ax.get_yticklabels()] == [r"\$May\$", *labels[1:]]


def test_a_series_may_name_a_population_that_has_an_integral_of_its_name():
    model, params = spm.models.two_state_predator()
    times, rate = np.linspace(0.2, 2, 10), 0.9 + 1.0
    data = spm.Series("handling", 0.9 / rate * (1 - np.exp(-rate * times)), times, noise=0.01)
    result = spm.fit(model, params | {"beta": spm.Positive(2.0)}, data)
    assert result.params["beta"] == pytest.approx(1, rel=1e-3)
