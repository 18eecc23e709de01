"""Jumps that the environment or an integral sets off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm

pytestmark = pytest.mark.filterwarnings("error::spmjax.AccuracyWarning")

TS = np.linspace(0, 4, 5)
LENGTHS = {"axes": {"length": (0, 1)}, "growth": lambda x, c: 0.3 * (1 - x)}
TOTAL = {"N": spm.Integral("u")}


def effort(c):
    return jnp.where(c.env["catch"] < c.p["quota"], 3.0, 0)


def fishery(**structure):
    initial = lambda x, c: 6 * x * (1 - x) if structure else 1.0
    fish = spm.Population(mortality=lambda x, c: 0.1 + effort(c), initial=initial, **structure)
    catch = spm.ODE(lambda c: effort(c) * c.integrals["N"], 0.0)
    return spm.Model({"u": fish}, [], TOTAL, {"catch": catch})


def fished(quota):
    closure = -np.log(1 - np.asarray(quota)[..., None] * 3.1 / 3) / 3.1
    return np.exp(-0.1 * TS - 3 * np.minimum(TS, closure))


QUOTA = fishery()


def test_every_member_of_an_ensemble_stops_at_its_own_quota():
    quotas = np.linspace(0.1, 0.9, 60)
    runs = spm.ensemble(QUOTA, {}, TS, {"quota": quotas})
    error = max(
        np.abs(runs.total() / fished(quotas) - 1).max(),
        np.abs(runs.env["catch"][:, -1] / quotas - 1).max(),
    )
    assert error < min(1e-3, 3 * runs.error.max())


def test_the_step_of_one_solution_serves_other_parameters():
    first = spm.solve(QUOTA, {"quota": 0.3}, TS)
    for quota in 0.37, 0.52, 0.81:
        other = spm.solve(QUOTA, {"quota": quota}, TS, first.scheme, first.dt)
        np.testing.assert_allclose(other.total(), fished(quota), 1e-3)


@pytest.mark.parametrize("scheme", [spm.Cohort(16), spm.FiniteVolume(32)], ids=repr)
def test_the_step_is_divided_wherever_in_it_the_jump_falls(scheme):
    quotas, dt = np.linspace(0.4, 0.45, 40), 0.002
    run = jax.jit(lambda q: spm.solve(fishery(**LENGTHS), {"quota": q}, TS, scheme, dt).total())
    alone = np.stack([run(quota) for quota in quotas])
    np.testing.assert_allclose(alone, fished(quotas), 3 * dt / 64)
    if isinstance(scheme, spm.FiniteVolume):
        np.testing.assert_allclose(jax.vmap(run)(quotas), alone, 1e-12)


def test_a_stock_that_is_fished_down_to_a_threshold_stays_there():
    mortality = lambda x, c: -0.2 + 4 * (c.integrals["N"] > 0.3)
    model = spm.Model({"u": spm.Population(mortality=mortality, initial=1)}, [], TOTAL)
    np.testing.assert_allclose(spm.solve(model, {}, TS).total(), [1, 0.3, 0.3, 0.3, 0.3], 1e-3)


def test_a_derivative_passes_through_divided_steps():
    mortality = lambda x, c: jnp.where(c.env["food"] < 0.3, c.p["starving"], 0)
    food = {"food": spm.ODE(lambda c: -c.env["food"], 1.0)}
    model = spm.Model({"u": spm.Population(mortality=mortality, initial=1)}, [], {}, food)
    last = lambda rate: spm.solve(model, {"starving": rate}, TS, spm.Cohort(), 0.02).total()[-1]
    hungry = 4 + np.log(0.3)
    for derivative in jax.grad(last), jax.jacfwd(last):
        assert derivative(0.7) == pytest.approx(-hungry * np.exp(-0.7 * hungry), rel=2e-4)


def culture(is_fed, supply):
    growth = lambda x, c: jnp.where(is_fed(c.env["S"]), 1.5, 0) * x
    cells = spm.Population({"mass": (0, np.inf)}, growth, initial=lambda x, c: x * jnp.exp(-x))
    integrals = {"uptake": spm.Integral("u", growth), "mass": spm.Integral("u", lambda x, c: x)}
    sugar = spm.ODE(lambda c: supply - c.integrals["uptake"], 10.0)
    return spm.Model({"u": cells}, [], integrals, {"S": sugar})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("is_fed", "supply"), [(lambda S: S > 0, 0), (lambda S: S > 0, 2), (lambda S: S >= 0, 2)]
)
def test_uptake_that_is_all_or_nothing_takes_what_is_supplied(is_fed, supply):
    sol = spm.solve(culture(is_fed, supply), {}, TS)
    exact = np.minimum(2 * np.exp(1.5 * TS), 12 + supply * TS)
    np.testing.assert_allclose(sol.integrals["mass"], exact, 1e-4)
    assert np.all(sol.env["S"][2:] == 0)


@pytest.mark.slow
def test_the_scarcer_of_two_nutrients_limits_a_chemostat():
    rate = lambda c: jnp.where((c.env["N"] > 0) & (c.env["P"] > 0), 1.0, 0)
    uptake = lambda c: rate(c) * c.integrals["N"]
    model = spm.Model(
        {"u": spm.Population(mortality=0.2, initial=0.1)},
        [spm.Birth("u", lambda x, c: rate(c))],
        TOTAL,
        {
            "N": spm.ODE(lambda c: 0.2 * (5 - c.env["N"]) - uptake(c), 1.0),
            "P": spm.ODE(lambda c: 0.2 * (0.3 - c.env["P"]) - 0.1 * uptake(c), 0.3),
        },
    )
    ts = np.linspace(0, 12, 25)
    free, nitrogen = 0.1 * np.exp(0.8 * ts), 5 - 3.9 * np.exp(-0.2 * ts)
    exact = np.min([free, nitrogen, 3 + 0.1 * np.exp(-0.2 * ts)], 0)
    sol = spm.solve(model, {}, ts)
    np.testing.assert_allclose(sol.total(), exact, 1e-3)
    np.testing.assert_allclose(sol.env["N"], nitrogen - exact, atol=1e-3)


def replicates(model, params, scheme, dt):
    key = jax.random.key(0)
    return spm.ensemble(model, params, TS, scheme=scheme, dt=dt, key=key, members=100).check()


def test_individuals_are_spared_once_the_quota_is_caught():
    runs = replicates(QUOTA, {"quota": 0.5}, spm.Individuals(1100, 1000), 0.005)
    np.testing.assert_allclose(runs.total().mean(0), fished(0.5), 0.02)


@pytest.mark.slow
def test_the_catch_of_individuals_held_at_a_threshold_is_their_surplus():
    rate = lambda c: 4.0 * (c.integrals["N"] > 0.5)
    model = spm.Model(
        {"u": spm.Population(initial=1)},
        [spm.Birth("u", 1.0), spm.Removal("u", lambda x, c: rate(c), name="fishing")],
        TOTAL,
        {"catch": spm.ODE(lambda c: rate(c) * c.integrals["N"], 0.0)},
    )
    runs = replicates(model, {}, spm.Individuals(1100, 1000), 0.005)
    exact = 0.5 * 4 / 3 + 0.5 * (4 - np.log(2) / 3)
    for catch in runs.env["catch"], runs.removed("fishing"):
        assert catch[:, -1].mean() == pytest.approx(exact, rel=0.02)


@pytest.mark.slow
def test_individuals_take_just_what_is_supplied():
    scheme = spm.ImplicitEnvironment(spm.Individuals(100, 100))
    runs = replicates(culture(lambda S: S > 0, 2), {}, scheme, 0.02)
    mass = runs.integrals["mass"]
    np.testing.assert_allclose(mass[:, -1] - mass[:, 0], 18, 0.01)
