"""The recipes for tracked cells and for a census."""

import numpy as np
import pytest

import spmjax as spm


def test_the_iceplant_census_gives_the_regressions_of_r(shared_data):
    path = shared_data / "iceplant_census.csv"
    result = spm.recipes.integral_projection(
        spm.read_census(path, "log_size", "log_size_next", "survival")
    )
    by_glm_and_lm = {
        "survival_intercept": (2.69635, 0.3135),
        "survival_slope": (0.73122, 0.1436),
        "growth_intercept": (0.02661, 0.0477),
        "growth_slope": (0.88970, 0.0287),
    }
    for name, (value, error) in by_glm_and_lm.items():
        assert result.params[name] == pytest.approx(value, abs=error / 100)
        assert np.ptp(result.interval(name)) == pytest.approx(3.92 * error, rel=0.01)
    assert result.params["growth_sd"] == pytest.approx(0.67364, abs=3e-4)


@pytest.mark.slow
def test_an_adder_is_found_in_any_units_and_its_model_grows_at_the_cells_rate():
    rng = np.random.default_rng(0)
    birth = 1e3 * rng.lognormal(0, 0.15, 400)
    division = birth + rng.normal(1e3, 150, 400)
    duration = np.log(division / birth) / 0.02 * rng.lognormal(0, 0.1, 400)
    result = spm.recipes.size_control(spm.Cycles(birth, division, duration))
    for name, value in {"slope": 1, "sd": 150, "growth": 0.02, "noise_cycles": 0.1}.items():
        low, high = result.interval(name)
        assert low < value < high < 1.3 * low, name
    assert "farthest: adder (1, within the interval)" in " ".join(result.summary().split())
    run = spm.solve(result.model, result.params, [0, 50], scheme=spm.FiniteVolume(32), dt=0.25)
    biomass = run.integrals["biomass"]
    assert np.log(biomass[1] / biomass[0]) / 50 == pytest.approx(result.params["growth"], rel=0.01)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("takes Cycles", lambda: spm.recipes.size_control([1, 2])),
        ("five or more", lambda: spm.recipes.size_control(spm.Cycles([1, 2], [2, 4]))),
        ("takes a Census", lambda: spm.recipes.integral_projection([1, 2])),
        ("four or more", lambda: spm.recipes.integral_projection(spm.Census([1, 2], [2, 3]))),
    ],
)
def test_mistake(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
