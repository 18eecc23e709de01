"""Finite-volume steps that are free of the Courant limit."""

import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm

SMALLEST, LARGEST = 1e-6, 100.0


def test_a_spectrum_over_eight_decades_is_solved_implicitly_by_default():
    # With growth w^(1/3) and mortality a w^(-2/3), the flux falls as w^-a. Food arrives into a
    # decay that is a hundred million times as fast at one end as at the other.
    fish = spm.Population(
        {"weight": (SMALLEST, LARGEST)},
        growth=lambda w, c: w ** (1 / 3),
        mortality=lambda w, c: c.p["a"] * w ** (-2 / 3),
    )
    food = spm.Population({"weight": (SMALLEST, LARGEST)}, mortality=lambda w, c: 1e3 / w)
    flows = [spm.Inflow("fish", 1), spm.Inflow("food", lambda w, c: 1e3 / w)]
    model = spm.Model(
        {"fish": fish, "food": food}, flows, {"w": spm.Integral("fish", lambda w, c: w)}
    )
    solution = spm.solve(model, {"a": 0.5}, [0, 200], rtol=1e-2)
    assert solution.scheme.implicit
    assert solution.dt > 1000 * SMALLEST ** (2 / 3)
    power = 5 / 3 - 0.5
    exact = SMALLEST**0.5 * (LARGEST**power - SMALLEST**power) / power
    assert solution.integrals["w"][-1] == pytest.approx(exact, rel=1e-2)
    assert solution.total("food")[-1] == pytest.approx(LARGEST, rel=1e-2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_any_step_keeps_numbers_positive_and_accounted_for(dtype):
    population = spm.Population(
        {"size": (0, 1), "patch": spm.Classes(["near", "far"])},
        growth=lambda x, c: c.p["speed"] * (0.3 + x[1] - x[0]),
        diffusion=lambda x, c: 5 * x[0] ** 2,
        initial=lambda x, c: jnp.where((x[0] > 0.6) & (x[0] < 0.7) & (x[1] == 0), 10, 0),
    )
    flows = [
        spm.Transition("all", "patch", [[0, 0.3], [0.1, 0]]),
        spm.Jump("all", 0.1, lambda x, c: x[0] / 2),
        spm.Removal("all", lambda x, c: x[0], name="caught"),
        spm.Inflow("all", np.array([2.0, 0])),
    ]
    model, ts = spm.Model({"all": population}, flows), np.arange(4, dtype=dtype)
    scheme = spm.FiniteVolume(24, implicit=True)
    solution = spm.solve(model, {"speed": dtype(500)}, ts, scheme, dt=1)
    assert solution.ok
    assert solution.counts("all", np.linspace(0, 1, 25), by="patch").min() >= 0
    budget = solution.total("all") + solution.lost["all"] + solution.removed("caught")
    np.testing.assert_allclose(budget, 1 + 2 * ts, rtol=1e5 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_state_that_relaxes_very_fast_turns_the_default_implicit():
    # Satiation is an Ornstein–Uhlenbeck process with the mean 0.5 and the variance 0.01.
    population = spm.Population(
        {"satiation": (0, 1)},
        growth=lambda s, c: 1e4 * (0.5 - s),
        diffusion=100,
        mortality=lambda s, c: s**2,
        initial=lambda s, c: jnp.exp(-50 * (s - 0.5) ** 2),
    )
    solution = spm.solve(spm.Model({"all": population}), {}, [0, 10])
    assert solution.scheme.implicit
    assert solution.total()[1] / solution.total()[0] == pytest.approx(np.exp(-2.6), rel=1e-3)


def test_a_limiter_is_refused():
    with pytest.raises(spm.ModelError, match="no limiter for implicit steps"):
        spm.FiniteVolume(limiter=True, implicit=True)


def test_long_steps_that_damp_a_lasting_cycle_are_not_believed():
    # Nicholson's blowflies with a delay of 1 cycle for ever once the fecundity passes 61.2.
    young = spm.Population({"age": (0, 1)}, growth=1, initial=1)
    laying = lambda x, c: c.p["fecundity"] * jnp.exp(-c.integrals["adults"])
    model = spm.Model(
        {"young": young, "adults": spm.Population(mortality=0.5, initial=1)},
        [spm.Outflow("young", "age", to="adults"), spm.Birth("adults", laying, to="young")],
        {"adults": spm.Integral("adults")},
    )
    scheme = spm.FiniteVolume(32, implicit=True)
    run = lambda p: spm.solve(model, {"fecundity": p}, [0, 500], scheme, rtol=0.02, max_steps=9000)
    resting = run(50.0)
    assert resting.total("adults")[-1] == pytest.approx(np.log(50 / 0.5), rel=1e-6)
    assert resting.error < 1e-6
    with pytest.warns(spm.AccuracyWarning, match="The cause is the step"):
        assert run(70.0).error > 0.02
