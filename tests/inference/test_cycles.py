"""Cell cycles against closed forms: cells grow at k x and divide at the rate b x⁴."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import spmjax as spm

CELLS = spm.Population({"size": (0, 6)}, lambda x, c: c.p["k"] * x)
DIVISION = spm.Division("cells", lambda x, c: c.p["b"] * x**4)
MODEL = spm.Model({"cells": CELLS}, [DIVISION])
MARKS = {"k": 0.5, "b": spm.Positive(0.125)}
BIRTH, LAST = np.array([0.8, 1.0, 1.1, 1.3]), np.array([1.5, 2.3, 1.9, 2.6])
AGES = 2 * np.log(LAST / BIRTH)
DURATION = AGES * [1.1, 0.95, 1.0, 0.8]


def density(size, birth):
    return size**3 / 4 * np.exp(-(size**4 - birth**4) / 16)


def over_life(weight):
    """For each cell, the mean of a function of the age at division."""
    mean = lambda b: integrate.quad(lambda s: density(s, b) * weight(2 * np.log(s / b)), b, 6)[0]
    return np.array([*map(mean, BIRTH)])


def sample(rng, count, frailty=1):
    birth = rng.lognormal(0, 0.15, count)
    return birth, (birth**4 + 16 * rng.exponential(frailty, count)) ** 0.25


def log_likelihood(data, model=MODEL, marks=MARKS):
    cost = spm.objective(model, marks, data)
    return -float(cost(cost.start))


@pytest.fixture(scope="module")
def fitted():
    """A fit to cells of which some were lost, and its columns. The first two rows are useless."""
    rng = np.random.default_rng(0)
    clusters = np.arange(402) % 40
    birth, division = sample(rng, 402, rng.lognormal(0, 0.5, 40)[clusters])
    seen_to = birth + rng.exponential(3, 402)
    last, lost = np.minimum(division, seen_to), seen_to < division
    birth[0], last[1] = np.nan, 0.5
    data = spm.Cycles(birth, last, clusters=clusters, lost=lost)
    result = spm.fit(MODEL, MARKS | {"b": spm.Positive(0.5)}, data, starts=1)
    return result, *(each[2:] for each in (birth, last, lost, clusters))


def test_the_estimate_is_divisions_over_exposure_and_its_interval_is_by_cluster(fitted):
    result, birth, last, lost, clusters = fitted
    exposure = (last**4 - birth**4) / 2
    b = np.sum(~lost) / exposure.sum()
    assert result.params["b"] == pytest.approx(b, rel=1e-3)
    sandwich = np.linalg.norm(np.bincount(clusters, ~lost - b * exposure)) / np.sum(~lost)
    width = 2 * stats.t.ppf(0.975, 39) * sandwich * (40 / 39) ** 0.5
    assert np.ptp(np.log(result.interval("b"))) == pytest.approx(width, rel=0.02)


def test_the_summary_counts_the_rows_set_aside(fitted):
    text = " ".join(fitted[0].summary().split())
    assert "set aside 2 of 402 rows (1 with no size at birth; 1 that did not grow)" in text


def test_expected_sizes_and_their_picture(fitted):
    result, birth, *_ = fitted
    beyond = lambda s: np.exp(-result.params["b"] * (s**4 - birth[0] ** 4) / 2)
    mean = birth[0] + integrate.quad(beyond, birth[0], 6)[0]
    assert result.expected[0] == pytest.approx(mean, rel=1e-3)
    assert spm.plot.fit(result).get_ylabel() == "size at division"


def test_a_fit_to_cycles_can_be_saved(fitted, tmp_path):
    spm.save(tmp_path / "fit.spm", fitted[0])
    again = spm.load(tmp_path / "fit.spm", model=MODEL)
    assert again.interval("b") == pytest.approx(fitted[0].interval("b"))


def test_a_film_that_ends_keeps_only_the_cells_that_were_quick_enough():
    left = np.array([1.5, 4, 1.3, 2])
    data = spm.Cycles(BIRTH, LAST, DURATION, noise=0.15, born=4 - left, ended=4)
    in_time = [over_life(lambda age, t=t: stats.lognorm.cdf(t, 0.15, scale=age)) for t in left]
    exact = density(LAST, BIRTH) * stats.lognorm.pdf(DURATION, 0.15, scale=AGES) / np.diag(in_time)
    assert log_likelihood(data) == pytest.approx(np.log(exact).sum(), abs=2e-3)


def test_a_tree_weights_cycles_by_its_growth_and_death_removes_long_ones():
    dying = MODEL.replace_population("cells", mortality=0.1)
    rate = optimize.brentq(lambda rate: np.exp(rate * AGES).mean() - 2, 0, 5)  # With the deaths.
    exact = density(LAST, BIRTH) * np.exp(-rate * AGES) / over_life(lambda age: np.exp(-rate * age))
    found = log_likelihood(spm.Cycles(BIRTH, LAST, tree=True), dying)
    assert found == pytest.approx(np.log(exact).sum(), abs=1e-3)


def test_a_cell_that_was_lost_at_a_known_time_had_not_divided_by_then():
    data = spm.Cycles(BIRTH, [*LAST[:3], np.nan], DURATION, noise=0.15)
    exact = density(LAST, BIRTH) * stats.lognorm.pdf(DURATION, 0.15, scale=AGES)
    undivided = lambda age: np.exp(-(BIRTH[3] ** 4) * np.expm1(2 * age) / 16)
    exact[3] = stats.lognorm(0.15, scale=DURATION[3]).expect(undivided, ub=4)
    assert log_likelihood(data) == pytest.approx(np.log(exact).sum(), abs=1e-3)


def test_errors_of_measurement_are_integrated_over():
    reliability = 1 - 0.06**2 / BIRTH.var()
    true = stats.norm(BIRTH.mean() + reliability * (BIRTH - BIRTH.mean()), 0.06 * reliability**0.5)
    births, sizes = np.linspace(0.4, 1.7, 200)[:, None], np.linspace(1, 3.2, 400)[:, None, None]
    joint = true.pdf(births) * density(sizes, births) * stats.norm.pdf(LAST, sizes, 0.06)
    exact = np.sum(joint * (sizes > births), (0, 1)) * 1.3 / 199 * 2.2 / 399
    found = log_likelihood(spm.Cycles(BIRTH, LAST, error=0.06))
    assert found == pytest.approx(np.log(exact).sum(), abs=2e-3)


def test_an_age_that_restarts_at_division_is_followed():
    cells = spm.Population({"age": (0, 9), "size": (0, 6)}, (1, lambda x, c: 0.5 * x[1]))
    timer = spm.Division("cells", lambda x, c: c.p["b"] * x[0], land=lambda x, c: (0, x[1] / 2))
    model, data = spm.Model({"cells": cells}, [timer]), spm.Cycles(BIRTH, LAST, axis="size")
    exact = np.log(AGES / (0.5 * LAST)) - AGES**2 / 2
    found = log_likelihood(data, model, {"b": spm.Positive(1)})
    assert found == pytest.approx(exact.sum(), abs=1e-4)


@pytest.mark.slow
def test_simulated_cycles_have_the_models_distribution():
    like = spm.Cycles(*sample(np.random.default_rng(0), 500))
    draw = lambda key: spm.simulate(MODEL, {"k": 0.5, "b": 0.25}, like=like, key=key).division
    sizes = jax.vmap(draw)(jax.random.split(jax.random.key(0), 4))
    assert stats.kstest(np.ravel(sizes**4 - like.birth**4) / 8, "expon").pvalue > 0.01


def fit(*flows, data=None, **changes):
    model = MODEL.replace_population("cells", **changes).replace(flows=flows)
    return spm.fit(model, MARKS, data or spm.Cycles(BIRTH, LAST))


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("division needs .* 4 individuals.* equal length", lambda: spm.Cycles(BIRTH, LAST[:3])),
        ("The order is", lambda: spm.Cycles(LAST, BIRTH)),
        ("read_cycles", lambda: spm.Cycles("birth", "division")),
        ("born and duration", lambda: spm.Cycles(BIRTH, LAST, ended=3)),
        ("film ended at 1", lambda: spm.Cycles(BIRTH, LAST, DURATION, born=0, ended=1)),
        ("need a Division", lambda: fit(spm.Removal("cells", lambda x, c: c.p["b"]))),
        (r"division\[1\] is 2.3, outside axis", lambda: fit(DIVISION, axes={"size": (0, 2)})),
        ("diffusion of 'cells'", lambda: fit(DIVISION, diffusion=0.1)),
        ("growth is not positive", lambda: fit(DIVISION, growth=lambda x, c: 2 - x)),
        ("need born=", lambda: fit(DIVISION, growth=lambda x, c: 2 + jnp.sin(c.t))),
    ],
)
def test_mistake(message, call):
    with pytest.raises(ValueError, match=message):
        call()
