"""The length recipe, on fisheries that were simulated fish by fish, and on public files."""

import numpy as np
import pytest

import spmjax as spm
from experiments.inference.fisheries import FISHERIES
from spmjax.recipes._growth_search import GrowthSearch

DATA = spm.Histograms(np.arange(11.0), np.ones((3, 10)), [0, 0.2, 0.4])


def survey(name):
    return FISHERIES[name].survey(np.random.default_rng(0))


@pytest.mark.slow
def test_one_call_recovers_a_fishery_whose_fish_differ(shared_data):
    data = spm.read_histograms(shared_data / "synthetic_lengths_variable.csv")
    result = spm.recipes.length_frequency(data)
    found = [result.params[name] for name in ("Linf", "K", "Z")]
    assert result.converged and found == pytest.approx([33.7, 0.47, 2.1], rel=0.05)
    assert not result.notes and result.goodness_of_fit.p_value > 0.05
    assert result.model.populations["fish"].axes["length"][1] > found[0]


@pytest.mark.slow
def test_the_search_finds_two_pulses_in_small_units():
    name = "shrimp, two pulses"
    best = GrowthSearch(survey(name)).optima(None, None)[0].values
    assert [best["Linf"], best["K"]] == pytest.approx([0.04, 1.6], rel=0.05)
    pulses = np.sort(np.mod([best["pulse_time"], best["second_pulse_time"]], 1))
    assert pulses == pytest.approx(FISHERIES[name].pulses, abs=0.03)
    assert "season_amplitude" not in best and "year_classes" not in best


def test_even_recruitment_shows_no_gain_from_pulses():
    search = GrowthSearch(survey("no pulse"))
    assert search.gain_of_pulses(search.optima(False, 1)[0]) < 25


@pytest.mark.parametrize(
    ("message", "data"),
    [
        ("read_histograms", DATA.counts),
        ("each with its time", DATA.replace(times=None)),
        ("year=365.25", DATA.replace(times=[0, 30, 61])),
        ("at least five bins", DATA.replace(counts=np.eye(3, 10))),
        ("sets the selectivity itself", DATA.replace(selectivity=lambda x, c: x)),
    ],
)
def test_mistake(message, data):
    with pytest.raises((ValueError, TypeError), match=message):
        spm.recipes.length_frequency(data)
