"""Individuals who differ in a growth parameter, against the moments of a lognormal."""

import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm

FISH = spm.Population(
    {"length": (0, 12)},
    growth=lambda x, c: c.p["growth"]["speed"],
    initial=lambda x, c: jnp.exp(-(((x - 2) / 0.5) ** 2) / 2),
)
GRID = spm.FiniteVolume({"length": 96, "deviate": 32})
PARAMS = {"growth": {"speed": 1.5}, "cv": 0.2}


def test_the_spread_of_sizes_grows_with_that_of_the_parameter():
    model = spm.with_variation(spm.Model({"fish": FISH}), "growth.speed", "cv")
    solution = spm.solve(model, PARAMS, [0, 2], GRID, 0.03)
    assert solution.total()[-1] == pytest.approx(0.5 * np.sqrt(2 * np.pi), rel=1e-3)
    assert solution.mean()[-1] == pytest.approx(5, rel=1e-3)
    assert solution.std()[-1] == pytest.approx(np.hypot(0.5, 0.2 * 3), rel=0.01)


def test_recruits_draw_their_own_value_and_fast_growers_die_first():
    fished = FISH.replace(initial=0, mortality=lambda x, c: x)
    plain = spm.Model({"fish": fished}, [spm.Inflow("fish", 1)])
    model = spm.with_variation(plain, "growth.speed", 0.3)
    solution = spm.solve(model, PARAMS, [0, 6], GRID, 0.02)
    # A life lasts sqrt(pi / 2v) on average, and a lognormal v has the mean of 1 / sqrt(v) below.
    variance = np.log1p(0.3**2)
    lifetime = np.sqrt(np.pi / 3) * np.exp(3 * variance / 8)
    assert solution.total()[-1] == pytest.approx(lifetime, rel=5e-3)
    assert solution.mean("fish", "deviate")[-1] == pytest.approx(-(variance**0.5) / 2, rel=0.02)


def test_tags_show_the_variation():
    rng, variance = np.random.default_rng(0), np.log1p(0.2**2)
    speeds = 1.5 * rng.lognormal(-variance / 2, variance**0.5, 500)
    data = spm.Increments(np.full(500, 2.0), 3.0, 2 + 3 * speeds, error=1e-4)
    model = spm.with_variation(spm.Model({"fish": FISH}), "growth.speed", "cv")
    marks = {"growth": {"speed": spm.Positive(1.0)}, "cv": spm.Positive(0.1)}
    found = spm.fit(model, marks, data, starts=1).params
    assert found["growth"]["speed"] == pytest.approx(speeds.mean(), rel=1e-3)
    assert found["cv"] == pytest.approx(speeds.std() / speeds.mean(), rel=2e-3)


def test_mistakes():
    model = spm.Model({"fish": FISH})
    with pytest.raises(spm.ModelError, match="Did you mean 'speed'"):
        spm.solve(spm.with_variation(model, "growth.sped", 0.1), PARAMS, [0, 1], GRID, 0.03)
    with pytest.raises(spm.ModelError, match="at least 0"):
        spm.with_variation(model, "growth.speed", -0.1)
    with pytest.raises(spm.ModelError, match="one population with one axis"):
        spm.with_variation(spm.with_variation(model, "growth.speed", 0.1), "cv", 0.1)
