import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DAPHNIA, DAPHNIA_PARAMS, SATIATION

import spmjax as spm

GRID = spm.FiniteVolume(32)
DECAY = spm.Model(
    {"all": spm.Population({"x": (0, 1)}, mortality=lambda x, c: c.p["rates"]["mu"], initial=1)}
)
BLOW_UP = spm.Model({}, environment={"y": spm.ODE(lambda c: jnp.sqrt(c.p["end"] - c.t), 0.0)})


def decay(mu, ts, **options):
    return spm.solve(DECAY, {"rates": {"mu": mu}}, ts, GRID, 0.01, **options)


def test_it_lands_on_uneven_times_traced_or_not():
    ts = np.array([1, 1.003, 1.5, 1.51, 7.77])
    exact = np.exp(-0.3 * (ts - 1))
    totals = lambda mu: decay(mu, ts).total()
    np.testing.assert_allclose(totals(0.3), exact, 1e-11)
    np.testing.assert_allclose(jax.jit(totals)(0.3), exact, 1e-11)
    np.testing.assert_allclose(jax.jacfwd(totals)(0.3), -(ts - 1) * exact, 1e-10)
    np.testing.assert_allclose(jax.jacrev(totals)(0.3), -(ts - 1) * exact, 1e-10)
    np.testing.assert_allclose(jax.hessian(totals)(0.3), (ts - 1) ** 2 * exact, 1e-8)


def test_one_time_gives_the_initial_state():
    np.testing.assert_allclose(decay(0.3, [2.0]).total(), [1])


def test_new_values_and_times_compile_nothing(compilations):
    model = spm.Model({"all": spm.Population(mortality=lambda x, c: c.p["mu"], initial=1)})
    spm.solve(model, {"mu": 0.5}, [0, 1])
    spm.ensemble(model, {}, [0, 1], {"mu": [0.1, 0.2]})
    values = 7, np.float64(0.2), jnp.array(3.0)
    compilations.clear()
    for mu in values:
        totals = np.asarray(spm.solve(model, {"mu": mu}, [0, 0.5, 1]).total())
        assert totals[-1] == pytest.approx(np.exp(-float(mu)), 1e-3)
    spm.ensemble(model, {}, [0, 2], {"mu": np.array([3, 0.4])})
    assert not any(compilations)


def test_the_stepper_gives_what_solve_does():
    loop = spm.stepper(DAPHNIA, GRID)
    step = lambda state, _: loop.step(DAPHNIA_PARAMS, state, 0.02)
    state, info = jax.lax.scan(step, loop.init(DAPHNIA_PARAMS), length=50)
    sol = spm.solve(DAPHNIA, DAPHNIA_PARAMS, [0, 1], GRID, 0.02)
    np.testing.assert_allclose(
        loop.observe(DAPHNIA_PARAMS, state).density(), sol.density()[-1], 1e-11
    )
    assert info.ok.all() and info.stable_dt[0] == pytest.approx(1 / 24, rel=0.01)
    assert not loop.step(DAPHNIA_PARAMS, state, 0.5)[1].ok


def test_save_reduces_what_is_kept():
    ts = [0, 1, 2]
    assert decay(1, ts, save="last").density().shape == (1, 32)
    np.testing.assert_allclose(
        decay(1, ts, save=lambda now: now.total()).saved, np.exp(-np.array(ts))
    )
    with pytest.raises(ValueError, match="not kept"):
        decay(1, ts, save="totals").density()


def test_a_late_failure_keeps_what_came_before_and_blanks_the_rest():
    with pytest.warns(spm.AccuracyWarning, match="NaN"):
        sol = spm.solve(BLOW_UP, {"end": 1.5}, [0, 1, 2, 3], dt=0.1)
    assert not sol.ok and sol.status == spm.Status.NON_FINITE
    assert sol.failed_at == pytest.approx(1.6)
    assert np.isfinite(sol.env["y"][:2]).all() and np.isnan(sol.env["y"][2:]).all()
    with pytest.raises(spm.SolverError, match="t = 1.6"):
        sol.check()


def test_too_long_a_step_under_jit_gives_nan_in_value_and_gradient():
    food = lambda p: spm.solve(DAPHNIA, p, [0, 1], GRID, 0.25).env["food"][-1]
    value, slopes = jax.jit(jax.value_and_grad(food))(DAPHNIA_PARAMS)
    assert np.isnan(value) and np.isnan(slopes["a"])


def test_defaults_suit_the_model_and_are_shown():
    sol = spm.solve(DAPHNIA, DAPHNIA_PARAMS, [0, 2])
    assert sol.env["food"][-1] == pytest.approx(2.867408376, rel=1e-6)
    assert "Cohort" in repr(sol) and f"dt = {sol.dt:.4g}" in repr(sol)
    sol = spm.solve(SATIATION, {"prey": 10, "meal": 0.1}, [0, 30])
    assert sol.scheme == spm.FiniteVolume(200)
    assert sol.integrals["intake"][-1] == pytest.approx(2.857393, rel=1e-4)


def test_plain_grad_can_choose_its_step():
    model = spm.Model({"all": spm.Population(mortality=lambda x, c: c.p["mu"], initial=1)})
    slope = jax.grad(lambda mu: spm.solve(model, {"mu": mu}, [0, 2]).total()[-1])(0.5)
    assert slope == pytest.approx(-2 / np.e, rel=1e-6)


def test_the_error_estimate_is_near_the_true_error():
    estimate = spm.error_estimate(DAPHNIA, DAPHNIA_PARAMS, [0, 2], GRID, 0.02)
    true = abs(estimate.solution.integrals["biomass"][-1] / 0.2947926794 - 1)
    assert 0.5 < estimate.errors["integral biomass"] / true < 2
    assert "biomass" in repr(estimate)


@pytest.mark.parametrize("scheme, dt", [(spm.FiniteVolume(128), 0.008), (spm.Cohort(32), 0.1)])
def test_float32_stays_near_float64_over_a_long_run(scheme, dt):
    ts = np.linspace(0, 400, 41)
    single = spm.solve(DAPHNIA, jax.tree.map(np.float32, DAPHNIA_PARAMS), ts, scheme, dt)
    double = spm.solve(DAPHNIA, DAPHNIA_PARAMS, ts, scheme, dt)
    assert single.total().dtype == single.density().dtype == np.float32
    np.testing.assert_allclose(single.integrals["biomass"], double.integrals["biomass"], 1e-3)


def test_a_variable_that_is_zero_at_the_requested_times_lets_the_step_settle():
    swing = {
        "x": spm.ODE(lambda c: c.env["v"], 0),
        "v": spm.ODE(lambda c: -c.env["x"], 1),
    }
    sol = spm.solve(spm.Model({}, environment=swing), {}, [0, np.pi])
    assert sol.dt > 1e-3
    np.testing.assert_allclose([sol.env["x"][-1], sol.env["v"][-1]], [0, -1], atol=1e-8)


def test_an_integral_that_is_zero_by_symmetry_lets_the_step_settle():
    cloud = spm.Population({"x": (-1, 1)}, diffusion=0.1, initial=lambda x, c: 1 - x**2)
    model = spm.Model({"all": cloud}, [], {"drift": spm.Integral("all", lambda x, c: x)})
    sol = spm.solve(model, {}, [0, 1])
    assert sol.dt > 1e-3 and abs(sol.integrals["drift"][-1]) < 1e-12


def test_counts_needs_no_name_for_the_only_population():
    model = spm.Model({"fish": spm.Population({"size": (0, 2)}, initial=3)})
    sol = spm.solve(model, {}, [0], spm.FiniteVolume(np.int64(8)), 0.1)
    for counts in sol.counts([0, 0.5, 2]), sol.counts(edges=[0, 0.5, 2]):
        np.testing.assert_allclose(counts, [[1.5, 4.5]])
