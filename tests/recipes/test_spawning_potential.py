"""The spawning-potential recipe, against quadrature, the solver and LBSPR's example."""

import numpy as np
import pytest

import spmjax as spm
from experiments.inference.spawning_potential import STOCKS, Stock
from spmjax.recipes._per_recruit import catch, eggs

STOCK = STOCKS["long-lived, in mm"]
DATA = STOCK.survey(np.random.default_rng(0), 2)


def values(stock):
    return vars(stock) | {"SL95_less_SL50": stock.SL95 - stock.SL50}


@pytest.fixture(scope="module")
def result():
    return spm.recipes.spawning_potential(DATA, *STOCK.life)


@pytest.mark.parametrize(
    "stock", [*STOCKS.values(), Stock(cv_Linf=0), Stock(MK=0.3, cv_Linf=0.2, SL95=52, L95=66.5)]
)
def test_the_closed_form_has_the_spr_that_quadrature_over_ages_gives(stock):
    p = values(stock)
    assert eggs(p) / eggs(p | {"FM": 0}) == pytest.approx(stock.SPR, abs=1e-3)


def test_the_closed_form_has_the_lengths_of_fish_that_are_caught_one_by_one():
    stock = Stock(fish=40_000)
    data = stock.survey(np.random.default_rng(0))
    expected = np.cumsum(catch(data.edges, values(stock), np))
    gap = np.cumsum(data.counts[0]) / stock.fish - expected / expected[-1]
    assert np.abs(gap).max() < 1.63 / stock.fish**0.5  # Kolmogorov's distribution at 99%.


def test_each_sample_gets_estimates_whose_intervals_hold_the_truth(result):
    assert result.converged and result.expected.shape == DATA.counts.shape
    for name in "SPR", "FM", "SL50", "SL95":
        low, high = result.interval(name, 0.99)
        assert result.params[name].shape == (2,)
        assert np.all((low < getattr(STOCK, name)) & (getattr(STOCK, name) < high))
    delta = result.interval(lambda p: p["SPR"])
    assert np.ravel(result.interval("SPR")) == pytest.approx(np.ravel(delta), abs=0.01)
    assert "SPR[1]" in result.to_pandas().index and spm.plot.fit(result)


def test_the_fit_is_saved_with_its_spr(result, tmp_path):
    spm.save(tmp_path / "fit.spm", result)
    for model in None, result.model:
        again = spm.load(tmp_path / "fit.spm", model)
        for asked in "SPR", lambda p: p["SPR"] * p["FM"]:
            same = pytest.approx(np.ravel(result.interval(asked)), rel=2e-3)
            assert np.ravel(again.interval(asked)) == same


@pytest.mark.slow
def test_the_bootstrap_of_spr_agrees_with_its_interval(result):
    limits = result.bootstrap(100).interval("SPR")
    assert np.ravel(limits) == pytest.approx(np.ravel(result.interval("SPR")), abs=0.025)


@pytest.mark.slow
def test_the_model_solves_to_the_same_spr(result):
    first = result.params | {"sample": 0}
    output = lambda p: spm.solve(result.model, p, [0, 15], rtol=0.01).integrals["eggs"][-1]
    assert output(first) / output(first | {"FM": np.zeros(2)}) == pytest.approx(
        result.params["SPR"][0], abs=0.003
    )


@pytest.mark.slow
def test_a_prior_on_the_life_history_widens_the_interval(result):
    MK = spm.Positive(0.6, prior=lambda value: -(((value - 0.6) / 0.1) ** 2) / 2)
    unsure = spm.recipes.spawning_potential(DATA, STOCK.Linf, MK, *STOCK.life[2:])
    widths = [np.diff(each.interval("SPR"), axis=0) for each in (result, unsure)]
    assert np.all(widths[1] > 1.2 * widths[0])


@pytest.mark.slow
def test_the_example_of_lbspr_has_the_converged_values(shared_data):
    data = spm.read_histograms(shared_data / "raw" / "LFreq_MultiYrHead.csv")
    found = spm.recipes.spawning_potential(data, 100, 1.5, 66, 70).params
    assert found["SPR"] == pytest.approx([0.384, 0.386, 0.381, 0.430, 0.297, 0.492], abs=0.002)
    assert found["FM"] == pytest.approx([0.592, 0.590, 0.589, 0.517, 0.801, 0.399], abs=0.003)
    assert found["SL50"] == pytest.approx([49.6, 49.5, 48.9, 49.9, 50.6, 46.7], abs=0.1)


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("read_histograms", {"data": DATA.counts}),
        ("Sample 2001 has no fish", {"data": DATA.replace(counts=DATA.counts * [[1], [0]])}),
        ("unit of the data", {"Linf": 62, "L50": 40, "L95": 47}),
        ("unit of the data", {"Linf": 6200}),
        ("must be below both", {"L50": 480}),
        ("at most 0.3", {"cv_Linf": 10}),
        ("MK must be one positive number", {"MK": -1}),
        ("give its mark a prior", {"MK": spm.Positive(1.0)}),
    ],
)
def test_mistake(message, changes):
    given = {"data": DATA, "Linf": 620, "MK": 0.6, "L50": 400, "L95": 470} | changes
    with pytest.raises((ValueError, TypeError), match=message):
        spm.recipes.spawning_potential(**given)
