"""Steps end on pulses and on jumps in time, and derivatives follow them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm

OPENING = spm.Model(
    {"fish": spm.Population(mortality=lambda x, c: 0.1 + 0.5 * (c.t > c.p["open"]), initial=1)}
)
YEARS = np.arange(7.0)
# Half are taken at a time that is a parameter, and an inflow makes that time matter.
CULL = spm.Model(
    {"fish": spm.Population(initial=1)},
    [
        spm.Inflow("fish", 1),
        spm.Removal("fish", 0.5, times=spm.Every(2, lambda c: c.p["first"]), name="cull"),
    ],
)


def culled(first, t):
    """The closed form for CULL."""
    number, last = 1.0, 0.0
    for instant in np.arange(first, t + 1e-9, 2):
        number, last = (number + instant - last) / 2, instant
    return number + t - last


@pytest.mark.parametrize("opens", [4.3, 3.0])
@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_the_derivative_in_the_time_of_a_jump(opens, differentiate):
    totals = lambda opens: spm.solve(OPENING, {"open": opens}, YEARS, dt=0.25).total()
    exact = np.exp(-0.1 * YEARS - 0.5 * np.maximum(YEARS - opens, 0))
    np.testing.assert_allclose(jax.jit(totals)(opens), exact, 1e-4)
    slopes = jax.jit(differentiate(totals))(opens)
    np.testing.assert_allclose(slopes, 0.5 * exact * (opens <= YEARS), 1e-3, 1e-12)


def test_members_have_their_own_jumps():
    opens = np.array([0.0, 1.37, 3.0, 5.9, 8.0])
    sweep = spm.ensemble(OPENING, {}, YEARS, {"open": opens})
    exact = np.exp(-0.1 * YEARS - 0.5 * np.maximum(YEARS - opens[:, None], 0))
    np.testing.assert_allclose(sweep.total(), exact, 1e-5)
    assert sweep.error.shape == (5,) and np.all(sweep.error < 1e-3)


def test_a_short_season_in_every_year():
    is_open = lambda t: (t % 1 >= 0.3) & (t % 1 < 0.3 + 1 / 52)
    fish = spm.Population(mortality=lambda x, c: 0.1 + 26 * is_open(c.t), initial=1)
    years = np.arange(21.0)
    totals = spm.solve(spm.Model({"fish": fish}), {}, years).total()
    np.testing.assert_allclose(totals, np.exp(-0.6 * years), 1e-4)


def test_spikes_of_a_forcing_are_not_stepped_over():
    days, released = np.arange(731.0), np.zeros(731)
    released[[17, 400, 655]] = 1000
    model = spm.Model({"fish": spm.Population()}, [spm.Inflow("fish", lambda c: c.p["R"](c.t))])
    total = lambda record: spm.solve(model, {"R": record}, [0, 730], dt=30).total()[-1]
    assert total(spm.Forcing(days, released)) == pytest.approx(3000, rel=1e-10)
    assert jax.jit(total)(spm.Forcing(days, released)) == pytest.approx(3000, rel=1e-10)


@pytest.mark.parametrize("first", [0.0, 0.7, 1.0])
def test_pulses_act_at_their_times_traced_or_not(first):
    exact = [culled(first, t) for t in YEARS]
    run = lambda first: spm.solve(CULL, {"first": first}, YEARS, spm.Cohort(), 0.5)
    for sol in run(first), jax.jit(run)(first):
        np.testing.assert_allclose(sol.total(), exact, 1e-10)
        np.testing.assert_allclose(sol.removed("cull"), 1 + YEARS - exact, 1e-10, 1e-12)


@pytest.mark.parametrize("first", [0.7, 1.0])
def test_the_derivative_in_the_time_of_a_pulse(first):
    last = lambda first: spm.solve(CULL, {"first": first}, YEARS, spm.Cohort(), 0.5).total()[-1]
    exact = (culled(first + 0.01, 6) - culled(first - 0.01, 6)) / 0.02
    assert jax.jit(jax.grad(last))(first) == pytest.approx(exact, rel=1e-8)


def test_a_run_that_goes_on_does_not_repeat_a_pulse():
    run = lambda ts, **options: spm.solve(CULL, {"first": 1.0}, ts, spm.Cohort(), 0.5, **options)
    assert run([3, 6], start=run([0, 3])).total()[-1] == pytest.approx(culled(1.0, 6))
    assert run([3, 4]).total()[0] == 0.5


def test_the_stepper_takes_pulses_at_the_ends_of_its_steps():
    loop, params = spm.stepper(CULL), {"first": 0.0}
    state = loop.init(params)
    for _ in range(30):
        state, _ = loop.step(params, state, 0.1)
    assert loop.observe(params, state).total() == pytest.approx(culled(0.0, 3))


def test_a_model_of_pulses_alone_takes_no_steps():
    doubling = spm.Birth("cells", 1, times=spm.Every(1e8, 1e8))
    model = spm.Model({"cells": spm.Population(initial=1)}, [doubling])
    assert spm.solve(model, {}, [0, 1e9], dt=1e-3).total()[-1] == 1024


def test_shares_above_one_are_a_mistake():
    takes = [spm.Removal("fish", 0.6, times=[1], name=name) for name in ("nets", "lines")]
    with pytest.raises(spm.ModelError, match="more than 1"):
        spm.solve(spm.Model({"fish": spm.Population(initial=1)}, takes), {}, [0, 2])


@pytest.mark.parametrize("width", [0.02, 2e-4])
def test_a_brief_smooth_pulse_is_not_stepped_over(width):
    stocking = lambda c: jnp.exp(-(((c.t - 7.3137) / width) ** 2) / 2) / width
    model = spm.Model({"fish": spm.Population(initial=1)}, [spm.Inflow("fish", stocking)])
    sol = spm.solve(model, {}, [0, 20])
    assert sol.total()[-1] == pytest.approx(1 + np.sqrt(2 * np.pi), rel=1e-4)
