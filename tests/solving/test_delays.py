"""Delays, against the method of steps by hand and the roots of characteristic equations."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import spmjax as spm
from spmjax._numerics.record import Record

FLIES, USUAL = spm.models.blowflies()
tau = lambda c: c.p["tau"]


def feedback(**delay):
    """x' = -x(t - tau), where x jumps from 0 to 1 at the start."""
    delay = {"value": lambda c: c.env["x"], "by": tau, "history": 0} | delay
    variables = {"x": spm.ODE(lambda c: -c.env["z"], 1), "z": spm.Delay(**delay)}
    return spm.Model({}, environment=variables)


FEEDBACK = feedback()


def by_steps(t, tau):
    terms = ((-jnp.maximum(t - k * tau, 0)) ** k / float(math.factorial(k)) for k in range(1, 30))
    return 1 + sum(terms)


def test_a_record_keeps_jumps_and_kinks_when_it_merges():
    signal = lambda t, late: jnp.where(late, 3 + (t - 1) ** 3, jnp.abs(t - 0.5) + t**2)

    def add(record, k):
        times = (k + jnp.arange(2)) / 100
        return record.extended(times, signal(times, k >= 100), -1.0), None

    empty = Record.empty(jnp.zeros(()), jnp.array(0.5), 40)
    record = jax.lax.scan(add, empty, jnp.arange(200))[0]
    ts = np.linspace(0.001, 1.999, 300)
    found = jax.jit(jax.vmap(lambda t: record.at(t, 0.0, 4.0)))(ts)
    assert_allclose(found, signal(ts, ts > 1), atol=1e-11)
    assert record.jumps(2).tolist() == [1, np.inf]


def test_blowflies_meet_the_method_of_steps():
    sol = spm.solve(FLIES, USUAL, [0, 10, 25, 50, 100], rtol=1e-6)
    assert_allclose(sol.total(), [1, 14.0687033, 3.1903689, 12.7010591, 8.1878674], rtol=1e-6)
    assert list(sol.env) == ["parents"]
    assert_allclose(sol.env["parents"][:3], [1, 1, 14.0687033], rtol=1e-6)


def test_blowflies_have_their_hopf_point_and_eigenvalues():
    [hopf] = spm.continuation(FLIES, USUAL | {"tau": 2.0}, "tau", (0, 10)).points
    assert_allclose([hopf.value, hopf.period], [4.1849961954, 13.603479], rtol=1e-7)
    slope = 0.175 * (1 - np.log(8 / 0.175))
    for lag in 1e-13, 0.01, 15.0, 2000.0:
        # So few at the start would lead Newton's method to extinction.
        rest = spm.equilibrium(FLIES, USUAL | {"tau": lag, "N0": 1e-3})
        assert_allclose([rest.total(), rest.env["parents"]], 3.8224108467, rtol=1e-10)
        root = lambertw(slope * lag * np.exp(0.175 * lag)) / lag - 0.175
        assert_allclose(rest.eigenvalues(1), root, rtol=1e-7)
        assert rest.stable == (lag < 4.18)


def test_a_resonance_of_many_periods_in_one_delay_is_found():
    force = lambda c: 1 - c.env["x"] - 0.02 * c.env["v"] + 0.03 * c.env["z"]
    variables = {"x": spm.ODE(lambda c: c.env["v"], 1), "v": spm.ODE(force, 0)}
    spring = spm.Model({}, environment=variables | {"z": spm.Delay(lambda c: c.env["x"], tau)})
    [root] = spm.equilibrium(spring, {"tau": 200.0}).eigenvalues(1)
    assert root.real > 0
    assert abs(root**2 + 0.02 * root + 1 - 0.03 * np.exp(-200 * root)) < 1e-10
    with pytest.raises(spm.SolverError, match="too many for eigenvalues"):
        spm.equilibrium(spring, {"tau": 2000.0}).eigenvalues()


@pytest.mark.parametrize("lag", [0.0, 1e-9, 0.01, 0.7, 1.0, 5.0])
def test_a_delay_of_any_length_with_a_jump_in_its_history(lag):
    sol = spm.solve(FEEDBACK, {"tau": lag}, [0, 1, 4])
    assert_allclose(sol.env["x"], by_steps(sol.ts, lag), atol=1e-6)
    assert isinstance(sol.scheme, spm.Cohort)  # Passing through zero is no sign of stiffness.


@pytest.mark.slow
def test_a_run_goes_on_with_its_past_even_from_a_file(tmp_path):
    params = {"tau": 0.7}
    spm.save(tmp_path / "first.npz", spm.solve(FEEDBACK, params, [0, 1, 1.2]))
    first = spm.load(tmp_path / "first.npz")
    later = spm.solve(FEEDBACK, params, [10, 12.8], start=first)
    assert_allclose(later.env["x"][-1], by_steps(4, 0.7), atol=1e-6)
    with pytest.raises(spm.ModelError, match="'z' reaches further back than start remembers"):
        spm.solve(FEEDBACK, {"tau": 30.0}, [0, 1], start=spm.solve(FEEDBACK, params, [0, 1, 50]))


def test_pulses_read_the_past_before_its_own_pulses():
    model = spm.Model(
        {"all": spm.Population(mortality=0.5, initial=1)},
        [spm.Inflow("all", lambda c: 0.7 * c.env["z"], times=spm.Every(1, first=1))],
        {"N": spm.Integral("all")},
        {"z": spm.Delay(lambda c: c.integrals["N"], tau)},
    )
    for lag in 0.0, 1.0, 1.3, 2.0:
        added = {0: 1.0}
        before = lambda t, added=added: sum(
            n * np.exp((k - t) / 2) for k, n in added.items() if k < t
        )
        for year in range(1, 7):
            added[year] = 0.7 * (before(year - lag) or 1)
        sol = spm.solve(model, {"tau": lag}, [0, 6])
        assert_allclose(sol.total()[-1], before(6 + 1e-12), rtol=1e-5)
        assert_allclose(sol.env["z"][-1], before(6 - lag + 1e-12), rtol=1e-5)
    with pytest.raises(spm.ModelError, match="the Delay 'z' cannot be analysed"):
        spm.equilibrium(model, {"tau": 1.0}, period=1)


@pytest.mark.parametrize(
    ("delay", "message"),
    [
        ({"by": -1}, "Delay 'z' is by -1.*negative"),
        ({"by": lambda c: -c.p["tau"]}, "Delay 'z' is by -2.*negative"),
        ({"by": lambda c: c.env["x"]}, "`by` of Delay 'z' may read c.p, but not"),
        ({"by": [1, 2]}, "`by` of Delay 'z' must be one number"),
        ({"history": lambda c: c.env["x"]}, "history of Delay 'z' may read c.p and c.t"),
        ({"history": np.ones(2)}, "history of Delay 'z' has shape"),
        ({"value": lambda c: c.env["z"]}, "value of Delay 'z' reads the Delay 'z'"),
    ],
)
def test_mistakes_are_named(delay, message):
    with pytest.raises(spm.ModelError, match=message):
        spm.solve(feedback(**delay), {"tau": 2.0}, [0, 1])


def test_a_delay_cannot_be_reset_or_guessed():
    with pytest.raises(spm.ModelError, match="'z' is a Delay"):
        FEEDBACK.replace(flows=[spm.Reset("z", 0, [1])])
    with pytest.raises(spm.ModelError, match="'parents' is a Delay"):
        spm.equilibrium(FLIES, USUAL, {"parents": 1})


def test_a_derivative_through_a_switch_in_the_value_warns():
    model = feedback(value=lambda c: jnp.where(c.env["x"] > 0.5, 1.0, 0.0))
    end = lambda tau: spm.solve(model, {"tau": tau}, [0, 3]).env["x"][-1]
    with pytest.raises(spm.AccuracyWarning, match="'tau' may be wrong.*value of Delay 'z'"):
        jax.eval_shape(jax.grad(end), 1.0)


@pytest.mark.slow
def test_gradients_in_the_delay_under_jit_and_vmap():
    end = lambda tau: spm.solve(FEEDBACK, {"tau": tau}, [0, 1, 4]).env["x"][-1]
    lags = jnp.array([0.01, 0.7, 1, 5])
    exact = jax.vmap(jax.grad(lambda tau: by_steps(4, tau)))(lags)
    assert_allclose(jax.jit(jax.vmap(jax.grad(end)))(lags), exact, rtol=1e-3)


@pytest.mark.slow
def test_the_slope_of_blowflies_in_their_delay():
    end = lambda tau: spm.solve(FLIES, USUAL | {"tau": tau}, [0, 50], spm.Cohort(), 0.1).total()[-1]
    assert_allclose(jax.jacfwd(end)(15.0), -0.785266, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [spm.Cohort(32), spm.FiniteVolume(200)])
def test_delayed_crowding_by_class_agrees_with_the_equations_of_its_moments(scheme):
    history = lambda c: jnp.where(c.t > -1, 1.0, 0.0)
    fish = spm.Population(
        {"size": (0, 1), "lake": spm.Classes(2)},
        growth=lambda x, c: (1 - x[0]) / (1 + c.env["z"][x[1]]),
        mortality=0.3,
        initial=lambda x, c: 2 * (1 - x[0]) ** 2,
    )
    integrals = {
        "B": spm.Integral("fish", lambda x, c: x[0] * (1 + x[1]), by="lake"),
        "felt": spm.Integral("fish", lambda x, c: c.env["z"][x[1]]),
    }
    crowding = spm.Delay(lambda c: c.integrals["B"], 2, history)
    model = spm.Model({"fish": fish}, [spm.Inflow("fish", 1)], integrals, {"z": crowding})
    weights, read = np.array([1, 2]), lambda c: (c.env[name] for name in "nBz")
    growth = lambda n, B, z: (weights * n - B) / (1 + z) - 0.3 * B
    moments = {
        "n": spm.ODE(lambda c: 1 - 0.3 * c.env["n"], 2 / 3),
        "B": spm.ODE(lambda c: growth(*read(c)), weights / 6),
        "z": spm.Delay(lambda c: c.env["B"], 2, history),
    }
    exact = spm.solve(spm.Model({}, environment=moments), {}, [0, 3, 8], spm.Cohort(), 0.02).env
    found = spm.solve(model, {}, [0, 3, 8], scheme, 0.004).integrals
    assert_allclose(found["B"], exact["B"], rtol=1e-4)
    assert_allclose(found["felt"], exact["n"] * exact["z"].sum(1), rtol=1e-4)


@pytest.mark.slow
def test_implicit_transport_stays_of_second_order():
    aging = spm.Population({"age": (0, 60)}, 1, mortality=0.175, initial=spm.Points(0, 1))
    model, scheme = (
        FLIES.replace(populations={"adults": aging}),
        spm.FiniteVolume(50, implicit=True),
    )
    ends = [spm.solve(model, USUAL, [0, 25], scheme, dt).total()[-1] for dt in (0.1, 0.05)]
    assert abs(ends[0] - 3.1903689) > 3.5 * abs(ends[1] - 3.1903689)


@pytest.mark.slow
def test_many_individuals_follow_the_equation():
    scheme = spm.Individuals(20_000, scale=1000)
    sol = spm.solve(FLIES, USUAL, [0, 10, 25], scheme, 0.1, key=jax.random.key(0))
    assert_allclose(sol.total()[1:], [14.0687033, 3.1903689], rtol=0.06)  # Over 3 sd of 3,190.


@pytest.mark.slow
def test_too_short_a_memory_warns():
    model = feedback(value=lambda c: 1 + jnp.sin(20 * c.t), memory=16)
    with pytest.warns(spm.AccuracyWarning, match="memory of Delay 'z'"):
        spm.solve(model, {"tau": 10.0}, [0, 15], max_steps=8000)
