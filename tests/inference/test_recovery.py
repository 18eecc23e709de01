"""Fits find the truth in data that the solver did not make, and their intervals cover it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from inference import known
from inference.known import EDGES, FISH, FISH_MARKS, GRID, TIMES, fish_counts, fish_sample
from jax.tree_util import Partial

import spmjax as spm
from spmjax._inference import batching
from spmjax._inference.fit import restored


def fit_fish(data, marks=FISH_MARKS, **options):
    return spm.fit(FISH, marks, data, scheme=GRID, **options)


@pytest.mark.parametrize(("K", "L"), [(0.05, 3), (1.2, 30), (1.2, 2), (0.05, 30)])
def test_far_starts_reach_the_closed_form(K, L):
    marks = {"K": spm.Positive(K), "L": spm.Positive(L), "mu": 0.3}
    result = spm.fit(FISH, marks, spm.Histograms(EDGES, fish_counts(), TIMES))
    assert result.converged
    assert result.params == pytest.approx(known.FISH_TRUTH, rel=2e-3)


@pytest.mark.slow
def test_intervals_cover_the_truth_for_individuals_simulated_one_by_one():
    rng, truth = np.random.default_rng(0), known.ALGAE_TRUTH
    times, edges = np.array([0.3, 0.7, 1.2, 2.0]), np.linspace(0, 1, 21)
    alive = known.individual_algae(rng, 400_000, times, **truth)
    datasets = [
        spm.Histograms(edges, [np.histogram(rng.choice(x, 1000), edges)[0] for x in alive], times)
        for _ in range(200)
    ]
    marks = {name: spm.Positive(1.0) for name in truth} | {"growth": spm.Positive(0.4)}
    fits = spm.fit_many(known.ALGAE, marks, datasets, scheme=GRID, starts=1)
    assert fits.converged.all()
    for name, value in truth.items():
        low, high = fits.interval(name)
        assert 0.90 <= np.mean((low < value) & (value < high)) <= 0.99, name
        assert np.median(fits.estimates(name)) == pytest.approx(value, rel=0.03)


@pytest.mark.slow
def test_intervals_cover_the_truth_for_overdispersed_counts_of_a_closed_form():
    rng, mean = np.random.default_rng(0), fish_counts()
    draw = lambda: rng.poisson(mean * rng.gamma(1 / 0.05, 0.05, mean.shape))
    datasets = [
        spm.Histograms(EDGES, draw(), TIMES, likelihood="negative-binomial", noise=0.05)
        for _ in range(200)
    ]
    marks = FISH_MARKS | {"mu": spm.Positive(0.5)}
    fits = spm.fit_many(FISH, marks, datasets, scheme=GRID.refined(), starts=1)
    for name, value in known.FISH_TRUTH.items():
        low, high = fits.interval(name)
        assert 0.90 <= np.mean((low < value) & (value < high)) <= 0.99, name


def test_proportions_give_the_same_estimate_and_a_note():
    data = fish_sample()
    counted = fit_fish(data, dt=0.04)
    shares = fit_fish(data.replace(counts=data.counts / data.counts.sum()), dt=0.04)
    assert shares.params == pytest.approx(counted.params, rel=2e-3)
    assert "Multiply proportions" in shares.summary()
    assert shares.interval("L")[1] > 1.5 * counted.interval("L")[1]


def test_far_outliers_do_not_steer():
    data = fish_sample()
    spoilt = data.counts.copy()
    spoilt[:, -3:] += 10
    clean, result = fit_fish(data), fit_fish(data.replace(counts=spoilt))
    assert result.params == pytest.approx(clean.params, rel=1e-3)
    assert "outliers" in result.summary()
    assert "outliers" not in clean.summary()


def test_an_empty_sample_and_open_bins_are_harmless():
    counts = fish_counts() * [[1], [0], [1], [1]]
    result = spm.fit(
        FISH, FISH_MARKS, spm.Histograms([-np.inf, *EDGES[1:-1], np.inf], counts, TIMES)
    )
    assert result.params == pytest.approx(known.FISH_TRUTH, rel=0.01)


def test_calendar_times_run_from_t0():
    data = fish_sample()
    dated = fit_fish(data.replace(times=2000 + TIMES), t0=2000)
    assert dated.params == pytest.approx(fit_fish(data).params, rel=1e-4)


def test_a_step_that_is_too_long_is_shortened():
    result = fit_fish(fish_sample(), dt=0.5)
    assert result.converged and result.dt < 0.1
    assert result.params == pytest.approx(fit_fish(fish_sample(), dt=result.dt).params, rel=1e-4)


def test_the_grid_check_predicts_the_move_on_a_finer_grid():
    data = spm.Histograms(EDGES, 3 * fish_counts(), TIMES)
    coarse = fit_fish(data, dt=0.04)
    fine = spm.fit(FISH, FISH_MARKS, data, scheme=GRID.refined(), dt=0.02)
    error = np.diff(coarse.interval("K"))[0] / (2 * 1.96)
    # The check is one Newton step with the coarse Jacobian, so it gives the size of the move.
    assert 0.75 < coarse.grid_shift["K"] * error / abs(fine.params["K"] - coarse.params["K"]) < 1.25
    assert "A finer grid would move" in coarse.summary()


def test_a_fit_that_stops_early_says_so_everywhere():
    with pytest.warns(spm.FitWarning, match="did not converge"):
        result = fit_fish(fish_sample(), max_steps=1, starts=1)
    assert not result.converged and "NOT CONVERGED" in repr(result)
    assert np.isnan([*result.interval("K"), result.aic]).all()
    with pytest.raises(spm.SolverError, match="did not converge"):
        result.profile("K")


def test_a_wrong_model_is_reported_and_ranked_last():
    right = fit_fish(fish_sample())
    wrong = fit_fish(fish_sample(), FISH_MARKS | {"L": spm.Bounded(6.0, 5, 6.2)})
    assert wrong.dispersion > 2 > right.dispersion
    assert "intervals are too narrow" in " ".join(wrong.summary().split())
    assert wrong.interval("L")[1] == 6.2 and "At a bound" in wrong.summary()
    ranking = spm.compare({"wrong": wrong, "right": right})
    assert ranking.names == ("right", "wrong") and ranking.weights[0] > 0.999
    assert ranking.parameters[0] == pytest.approx(2, abs=1e-3)
    with pytest.raises(ValueError, match="different data"):
        spm.compare({"right": right, "other": fit_fish(fish_sample(1))})


def test_new_data_and_starts_compile_nothing(caplog):
    fit_fish(fish_sample())
    with jax.log_compiles():
        fit_fish(fish_sample(5), FISH_MARKS | {"K": spm.Positive(0.2), "mu": 0.1}, starts=3)
    assert "_run_chunk" not in caplog.text


def test_single_precision():
    single = {"K": spm.Positive(np.float32(0.4)), "L": spm.Positive(np.float32(6))}
    result = fit_fish(fish_sample(), single | {"mu": np.float32(0.3)})
    assert result.converged and result.objective.start.dtype == np.float32
    assert result.params == pytest.approx(fit_fish(fish_sample()).params, rel=1e-3)


@pytest.mark.parametrize("picture", ["fit", "residuals"])
def test_pictures(picture):
    result = fit_fish(fish_sample())
    ax = getattr(spm.plot, picture)(result)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0.5", "1", "1.7", "3"]
    assert result.expected.sum(1) == pytest.approx(fish_sample().counts.sum(1))


@pytest.mark.slow
def test_a_maturation_size_that_runs_to_its_bound_is_freed():
    initial = lambda x, c: jnp.exp(-(((x - 0.3) / 0.1) ** 2))
    fish = spm.Population({"length": (0, 1)}, lambda x, c: c.p["g"] * (1 - x), initial=initial)
    births = spm.Birth("fish", lambda x, c: c.p["b"] * (x > c.p["mature"]))
    model, truth = spm.Model({"fish": fish}, [births]), {"g": 0.5, "b": 1.5, "mature": 0.55}
    times, edges = np.linspace(0, 4, 9), np.linspace(0, 1, 31)
    counts = spm.solve(model, truth, times, GRID.refined(), 0.01).counts("fish", edges)
    marks = {"g": spm.Positive(1.0), "b": spm.Positive(0.5), "mature": spm.Bounded(0.4, 0.1, 0.9)}
    result = spm.fit(model, marks, spm.Histograms(edges, 1e4 * counts, times))
    assert result.params == pytest.approx(truth, rel=0.01)


@pytest.mark.slow
def test_searches_that_meet_at_one_optimum_by_different_steps_are_not_called_worse():
    tumours = spm.Population(
        {"volume": (0.01, 60)},
        growth=lambda x, c: c.p["a"] * x * jnp.log(c.p["K"] / x),
        initial=lambda x, c: jnp.exp(-((jnp.log(x) - 0.7) ** 2) / 0.18) / x,
    )
    rng, times, edges = np.random.default_rng(1), np.array([1, 2, 4, 6.0]), np.linspace(0, 50, 41)
    sizes = [40 * (rng.lognormal(0.7, 0.3, 800) / 40) ** np.exp(-0.35 * t) for t in times]
    data = spm.Histograms(edges, [np.histogram(each, edges)[0] for each in sizes], times)
    marks = {"a": spm.Positive(0.1), "K": spm.Positive(20.0)}
    result = spm.fit(spm.Model({"tumours": tumours}), marks, data)
    assert result.params == pytest.approx({"a": 0.35, "K": 40}, rel=0.01)
    assert "worse fit" not in result.summary()


def test_a_fit_is_restored_without_a_search():
    result = fit_fish(fish_sample())
    again = restored(FISH, result._arguments, result.scheme, result._optimum())
    assert again.summary() == result.summary()


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the CPU stands in for the accelerator")
def test_an_accelerator_compiles_one_batch_for_searches_that_end_apart(monkeypatch):
    def search(turns):
        for turn in range(turns):
            [total] = yield [Partial(jax.lax.add, np.float64(turn), np.float64(turns))]
        return total

    def counted(function, shared, rows, **options):
        sizes.add(len(rows.args[0]))
        return map_members(function, shared, rows, **options)

    sizes, map_members = set(), batching.map_members
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(batching, "map_members", counted)
    assert batching.run([search(k) for k in range(1, 12)]) == list(range(1, 23, 2))
    assert sizes == {16}
