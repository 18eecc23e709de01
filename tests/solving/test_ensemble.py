from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DAPHNIA, DAPHNIA_PARAMS

import spmjax as spm
from spmjax._numerics.kernels import needed
from spmjax._solving import batching, members
from spmjax._tracing import double_precision, with_present_settings

GRID, TS = spm.FiniteVolume(32), [0, 1, 2]
DRIFT = spm.Model(
    {"all": spm.Population({"x": (0, 1)}, lambda x, c: c.p["life"]["speed"] * (1 - x), 0.1, 1)}
)


def test_members_equal_single_runs():
    mu = np.linspace(0.05, 0.3, 7)
    sweep = spm.ensemble(DAPHNIA, DAPHNIA_PARAMS, TS, {"mu": mu}, GRID, 0.02)
    assert sweep.ts.shape == (3,) and sweep.counts("daphnia", [0, 0.5, 1]).shape == (7, 3, 2)
    for member in 0, 3, 6:
        sol = spm.solve(DAPHNIA, {"a": 0.75, "mu": mu[member]}, TS, GRID, 0.02)
        np.testing.assert_allclose(sweep.density()[member], sol.density(), 1e-11, 1e-14)


def test_a_failing_member_leaves_the_others_intact():
    speeds = {"life.speed": [0.5, 50, np.nan, 0.5]}
    with pytest.warns(spm.AccuracyWarning, match="2 of 4 members failed. Member 1.*Courant"):
        sweep = spm.ensemble(DRIFT, {}, TS, speeds, GRID, 0.02)
    assert sweep.ok.tolist() == [True, False, False, True]
    assert np.isnan(sweep.total()[1:3, -1]).all()
    np.testing.assert_allclose(sweep.total()[::3, -1], np.exp(-0.2), 1e-10)


def test_the_default_step_serves_the_fastest_member():
    speeds = np.r_[np.full(20, 0.1), 3, np.full(20, 0.1)]
    sweep = spm.ensemble(DRIFT, {}, [0, 0.5], {"life": {"speed": speeds}}, GRID)
    np.testing.assert_allclose(sweep.mean()[:, -1], 1 - np.exp(-speeds / 2) / 2, atol=2e-3)


def test_gradients_pass_through_an_ensemble():
    means = lambda speeds: spm.ensemble(
        DRIFT, {}, [0, 1], {"life.speed": speeds}, spm.FiniteVolume(128), 0.01
    ).mean()
    speeds = np.array([0.2, 0.4, 0.6])
    slopes = jax.jit(jax.grad(lambda v: means(v)[:, -1].sum()))(speeds)
    np.testing.assert_allclose(slopes, np.exp(-speeds) / 2, rtol=5e-3)


def test_many_chunks_with_a_reducing_save_and_a_progress_bar(capsys):
    model = spm.Model({"all": spm.Population(mortality=lambda x, c: c.p["mu"], initial=1)})
    mu = np.linspace(0, 1, 400_003)
    sweep = spm.ensemble(model, {}, [0, 1], {"mu": mu}, dt=0.05, save="last", progress=True)
    np.testing.assert_allclose(sweep.total()[:, 0], np.exp(-mu), 1e-6)
    assert "members" in capsys.readouterr().err


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the CPU stands in for the accelerator")
def test_an_accelerator_gets_blocks_that_fit_and_large_results_stay_on_the_host(monkeypatch):
    def member(scale, row):
        grid = np.linspace(0, 1, 100)
        return jax.numpy.sort(jax.numpy.sin(scale * row * grid[:, None] * grid), 0).sum(1)

    rows = np.linspace(0, 1, 300)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(batching, "_USUAL_MEMORY", 5e6)
    block = batching.block_size(member, 2.0, rows, 100)
    program = jax.jit(jax.vmap(member, (None, 0))).lower(2.0, rows[:block]).compile()
    assert 5e5 < program.memory_analysis().temp_size_in_bytes <= 2e6
    monkeypatch.setattr(batching, "_MOST_BYTES_ON_DEVICE", 1000)
    found = batching.map_members(member, 2.0, rows, size=100)
    assert isinstance(found, np.ndarray)
    np.testing.assert_allclose(found, jax.vmap(member, (None, 0))(2.0, rows), 1e-12)


@pytest.mark.parametrize("scheme", [GRID, pytest.param(spm.Cohort(8), marks=pytest.mark.slow)])
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the CPU stands in for the accelerator")
def test_an_accelerator_gets_loops_of_fixed_length_and_the_same_numbers(monkeypatch, scheme):
    vary = {"mu": np.linspace(0.05, 0.3, 5)}
    run = lambda: spm.ensemble(DAPHNIA, DAPHNIA_PARAMS, [0, 0.3, 2], vary, scheme, 0.02)
    plans, planned = [], members.planned

    def noted(*arguments, **options):
        plans.append(planned(*arguments, **options))
        return plans[-1]

    monkeypatch.setattr(members, "planned", noted)
    usual = run()
    assert plans[-1].length is None
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    edges = np.linspace(0, 1, 33)
    np.testing.assert_allclose(*(s.counts("daphnia", edges) for s in (run(), usual)), 1e-11, 1e-16)
    assert plans[-1].length is not None


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the CPU stands in for the accelerator")
def test_an_accelerator_takes_no_branch_that_only_saves_time():
    skipping = jax.jit(lambda x: jax.lax.cond(needed(x > 0), lambda: x + 1, lambda: x))
    text = lambda platform: skipping.trace(1.0).lower(lowering_platforms=(platform,)).as_text()
    assert "barrier" in text("cpu") and "barrier" not in text("cuda")
    assert (skipping(-3.0), skipping(3.0)) == (-3, 4)


@pytest.mark.slow
def test_a_gradient_through_many_members_recomputes_each_block(monkeypatch):
    def slopes():
        run = lambda mu: spm.ensemble(DAPHNIA, DAPHNIA_PARAMS, TS, {"mu": mu}, GRID, 0.02)
        return jax.jit(jax.grad(lambda mu: run(mu).env["food"].sum()))(np.array([0.1, 0.2, 0.3]))

    usual = slopes()
    monkeypatch.setattr(batching, "_BLOCK_NUMBERS", {"cpu": 80, "accelerator": 80})
    np.testing.assert_allclose(slopes(), usual, 1e-11)


def test_other_threads_follow_the_context_managers_of_jax():
    settings = lambda: (jax.log_compiles.value, jax.numpy.zeros(1).dtype)
    with jax.log_compiles(True), double_precision(False), ThreadPoolExecutor(1) as pool:
        assert pool.submit(with_present_settings(settings)).result() == (True, np.float32)
        assert pool.submit(settings).result() == (False, np.float64)


def test_a_brief_event_reaches_every_member_whatever_its_date():
    frost = lambda x, c: jnp.exp(-0.5 * ((c.t - c.p["date"]) / 0.02) ** 2) / 0.02
    model = spm.Model({"u": spm.Population(mortality=frost, initial=1)})
    runs = spm.ensemble(model, {}, [0, 365], {"date": np.linspace(100, 200, 30)})
    np.testing.assert_allclose(runs.total()[:, -1], np.exp(-np.sqrt(2 * np.pi)), 1e-3)


def test_a_steep_response_to_the_environment_is_resolved_in_every_member():
    mortality = lambda x, c: 0.7 * jax.nn.sigmoid((c.p["least"] - c.env["food"]) / 1e-6)
    food = {"food": spm.ODE(lambda c: -c.env["food"] / 4, 1.0)}
    model = spm.Model({"u": spm.Population(mortality=mortality, initial=1)}, [], {}, food)
    least = np.linspace(0.15, 0.8, 60)
    runs = spm.ensemble(model, {}, [0, 10], {"least": least})
    np.testing.assert_allclose(runs.total()[:, -1], np.exp(-0.7 * (10 + 4 * np.log(least))), 1e-3)
