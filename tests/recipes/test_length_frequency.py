"""The length recipe, on fisheries that were simulated fish by fish, and on public files."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import spmjax as spm
from experiments.inference.fisheries import FISHERIES
from experiments.inference.small_samples import SPECIES, surveys
from spmjax.recipes._growth_search import GrowthSearch
from spmjax.recipes._knowledge import Knowledge
from spmjax.recipes._length_frequency import CatchAtLength, Gear, GrowthKey, _stock
from spmjax.recipes._tags_and_ages import AgesAtLength, TaggedGrowth, age_table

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


@pytest.mark.slow
def test_the_closed_form_has_the_catch_of_the_solved_model():
    p = {"Linf": 50.0, "K": 1.5, "Z": 0.8, "cv_Linf": 0.07, "cv_K": 0.15, "L50": 12.0}
    p |= {"L95_less_L50": 3.0, "pulse_time": 0.3, "pulse_width": 0.08}
    p |= {"season_amplitude": 0.6, "season_peak": 0.5}
    like = spm.Histograms(np.arange(0, 70, 2.0), np.ones((2, 34)), [0.55, 0.9], effort=1e12)
    like = like.replace(likelihood="poisson")
    like = [
        like.replace(formula=CatchAtLength.near(p, 1)),
        like.replace(key=GrowthKey(), selectivity=Gear()),
    ]
    options = {"scheme": spm.FiniteVolume(360), "dt": 1e-3, "t0": -14}
    closed, solved = spm.simulate(_stock(60), p, like, jax.random.key(0), **options)
    assert closed.counts == pytest.approx(solved.counts, abs=0.01 * solved.counts.max())


def test_the_search_finds_a_change_of_gear_in_a_small_survey():
    best = GrowthSearch(surveys("bream", 4, 1)[3]).optima(False, 1)[0].values
    assert best["gear_changes"] == pytest.approx([1 / 1.5], rel=0.25)
    assert [best["Linf"], best["K"]] == pytest.approx([50, 0.5], rel=0.1)


@pytest.mark.slow
def test_a_small_survey_of_a_slow_grower_is_warned_of_with_what_would_help():
    with pytest.warns(spm.FitWarning, match="cannot determine growth: Linf.* add empty classes"):
        result = spm.recipes.length_frequency(surveys("cod", 1, 1)[0])
    low, high = result.interval("Linf")
    assert low < SPECIES["cod"].Linf < high


def test_the_search_keeps_to_fixed_values_bounds_and_priors():
    K = spm.Positive(0.3, prior=lambda value: -(((value - 0.8) / 0.01) ** 2) / 2)
    known = Knowledge({"Linf": 52, "K": K, "L50": spm.Bounded(14, 13, 15), "year_classes": 0})
    best = GrowthSearch(surveys("no pulse", 1, 1)[0], known).optima(False, 1)[0].values
    assert best["Linf"] == 52 and 13 <= best["L50"] <= 15 and "year_classes" not in best
    assert best["K"] == pytest.approx(0.8, abs=0.02)


@pytest.fixture(scope="module")
def steady_fish():
    """A stock with even recruitment, whose fish differ much: a context, and the fish one by one."""
    fishery = replace(SPECIES["no pulse"], cv_Linf=0.15, cv_K=0.2, Z=0.6, fish=10_000)
    rng = np.random.default_rng(0)
    fish = np.hstack([fishery.individuals(rng, 0.5, np.ones(100)) for _ in range(8)])
    return vars(fishery) | {"t0": -0.4, "cv_age": 0.1}, fish


def test_tagged_fish_of_one_length_grow_as_simulated_ones_do(steady_fish):
    p, (length, _, Linf, K) = steady_fish
    grown = (Linf - length) * -np.expm1(-K * 1.5)
    growth = jax.jit(lambda first: TaggedGrowth(False)(first, 1.5, SimpleNamespace(p=p)))
    for first in 20.0, 40.0, 55.0:  # The average curve would have the last ones shrink.
        mean, variance = growth(first)
        own = grown[np.abs(length - first) < 1]
        assert mean - first == pytest.approx(own.mean(), rel=0.05)
        assert variance == pytest.approx(own.var(), rel=0.15)


def test_fish_of_one_length_have_the_ages_of_simulated_ones(steady_fish):
    p, (length, age, _, _) = steady_fish
    read = np.floor(age * np.random.default_rng(0).normal(1, 0.1, len(age)) - 0.4 + 0.5)
    table = age_table(read, length)
    ages = jax.jit(jax.vmap(lambda t: AgesAtLength()(table.edges, SimpleNamespace(p=p, t=t))))
    many = table.counts.sum(1) > 2000
    expected, seen = np.cumsum(ages(table.times[many]), 1), np.cumsum(table.counts[many], 1)
    assert many.sum() > 8
    assert expected / expected[:, -1:] == pytest.approx(seen / seen[:, -1:], abs=0.04)


@pytest.mark.slow
def test_tags_and_ages_determine_growth_where_no_modes_move(tmp_path):
    fishery, rng = replace(SPECIES["no pulse"], fish=1000), np.random.default_rng(0)
    data, tags = replace(fishery, fish=100).survey(rng), fishery.tags(rng, 100)
    result = spm.recipes.length_frequency(
        data.replace(times=data.times * 365),
        params={"cv_K": 0.1, "Linf": spm.Bounded(40, 30, 70)},
        tags=replace(tags, elapsed=tags.elapsed * 365, released=tags.released * 365),
        ages=fishery.ages(rng, 150),
        year=365,
    )
    assert result.params["cv_K"] == 0.1 and "taken as even" in result.notes[0]
    for name in "Linf", "K", "Z":
        low, high = result.interval(name, 0.99)
        assert low < getattr(fishery, name) < high < 1.5 * low
    spm.save(tmp_path / "fit.spm", result)
    again = spm.load(tmp_path / "fit.spm", result.model)
    assert again.interval("K") == pytest.approx(result.interval("K"))


@pytest.mark.parametrize(
    ("message", "given"),
    [
        ("Linf", {"params": {"linf": 9}}),
        ("unit of the data", {"params": {"Linf": 90}}),
        ("K must be a positive", {"params": {"K": -1}}),
        ("at most 1", {"params": {"cv_Linf": 10}}),
        ("one number", {"params": {"K": (0.2, 0.5)}}),
        ("or pass ages", {"params": {"t0": -0.5}}),
        ("contradicts", {"params": {"season_peak": 0.5}, "seasons": False}),
        ("must be Increments", {"tags": [1, 2, 3]}),
        ("in one unit", {"tags": spm.Increments([50, 60], 1, [60, 70])}),
        ("at large for about 300 years", {"tags": spm.Increments([5, 6], 300, [6, 7])}),
        ("one length for each age", {"ages": ([1, 2, 3], [4, 5])}),
        ("the older are longer", {"ages": ([1, 1], [4, 5])}),
        ("must be in years", {"ages": ([300, 700], [4, 5])}),
    ],
)
def test_mistake_in_what_is_known(message, given):
    with pytest.raises((ValueError, TypeError), match=message):
        spm.recipes.length_frequency(DATA, **given)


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
