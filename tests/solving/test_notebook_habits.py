"""Changed globals are seen, long runs can be stopped, and hopeless ones are refused."""

import collections
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm
from spmjax import _tracing
from spmjax._language.identity import identified
from spmjax._solving import job

MU = 0.1
TABLE = np.array([0.1, 0.2])
SETTINGS = {"mu": 0.1}
NAMESPACE = types.SimpleNamespace(mu=0.1)


class Stock:
    scale = 1.0

    def __init__(self):
        self.mu, self.notes = 0.1, []

    @property
    def hazard(self):
        return self.scale * self.mu

    def mortality(self, x, c):
        return self.hazard


STOCK = Stock()


def helper():
    return MU


def decaying(mortality):
    return spm.Model({"fish": spm.Population(mortality=mortality, initial=1.0)})


def test_a_changed_global_changes_the_answer(monkeypatch):
    model = decaying(lambda x, c: MU)
    left = lambda: spm.solve(model, {}, [0, 5], spm.Cohort(), 0.1).total()[-1]
    assert left() == pytest.approx(np.exp(-0.5))
    monkeypatch.setitem(globals(), "MU", 0.4)
    assert left() == pytest.approx(np.exp(-2))


CHANGES = {
    "global of a helper": (lambda x, c: helper(), lambda m: m.setitem(globals(), "MU", 0.4), True),
    "element of an array": (lambda x, c: jnp.asarray(TABLE)[0], lambda m: TABLE.__imul__(2), True),
    "entry of a dict": (lambda x, c: SETTINGS["mu"], lambda m: m.setitem(SETTINGS, "mu", 2), True),
    "namespace": (lambda x, c: NAMESPACE.mu, lambda m: m.setattr(NAMESPACE, "mu", 2), True),
    "attribute behind a property": (STOCK.mortality, lambda m: m.setattr(STOCK, "mu", 2), True),
    "class attribute": (STOCK.mortality, lambda m: m.setattr(Stock, "scale", 2), True),
    "redefined helper": (
        lambda x, c: helper(),
        lambda m: m.setitem(globals(), "helper", lambda: 3),
        True,
    ),
    "attribute that nothing reads": (STOCK.mortality, lambda m: STOCK.notes.append("seen"), False),
    "global that nothing reads": (
        lambda x, c: 0.1,
        lambda m: m.setitem(globals(), "MU", 0.4),
        False,
    ),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_model_is_another_only_if_what_a_rate_reads_has_changed(name, monkeypatch):
    mortality, change, matters = CHANGES[name]
    model = decaying(mortality)
    before = identified(model, {})[0]
    change(monkeypatch)
    assert (identified(model, {})[0] != before) == matters


def test_a_changed_derivative_rule_is_another_model():
    def with_slope(slope):
        rate = jax.custom_jvp(lambda mu: mu)
        rate.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return identified(decaying(lambda x, c: rate(c.p["mu"])), {"mu": np.float64(1)})[0]

    assert with_slope(1) != with_slope(2)


def test_a_cell_that_is_run_again_compiles_nothing(compilations):
    def cell():
        model = decaying(lambda x, c: jax.nn.relu(c.p["mu"]))
        saved = spm.solve(model, {"mu": 0.5}, [0, 1], save=lambda now: 2 * now.total()).saved
        data = spm.Series("fish", [0.6, 0.37], [1, 2], effort=lambda c: 1.0, noise=0.1)
        mark = spm.Positive(1.0, prior=lambda mu: -mu / 100)
        return np.asarray(saved)[-1], spm.fit(model, {"mu": mark}, data).params["mu"]

    first = cell()
    compilations.clear()
    assert cell() == first and not any(compilations)


def test_a_changed_global_is_seen_by_save_data_and_diffusion(monkeypatch):
    save, effort = (lambda now: MU * now.total()), (lambda c: 10 * MU)
    term = spm.LogLikelihood(lambda sol, p: -MU * sol.total()[0], times=[1])
    data = [spm.Series("fish", [1], [1], likelihood="poisson", effort=effort), term]
    problem = spm.diffusion.Problem({"x": (0, 1)}, 0.1, source=lambda x, c: MU + 0 * x)
    model, options = decaying(lambda x, c: c.p["mu"]), {"scheme": spm.Cohort(), "dt": 0.05}

    def answers():
        objectives = [spm.objective(model, {"mu": spm.Positive(1.0)}, d, **options) for d in data]
        slopes = [jax.jacfwd(each)(each.start)[0] for each in objectives]
        field = spm.diffusion.solve(problem, {}, [0, 1], cells=4, dt=0.5).values.max()
        saved = spm.solve(model, {"mu": 0.0}, [0, 1], save=save, **options).saved[-1]
        return np.array([slopes[0] - 1, slopes[1], field, saved])

    first = answers()
    monkeypatch.setitem(globals(), "MU", 0.2)
    np.testing.assert_allclose(answers(), 2 * first, 1e-6)


def test_a_loop_that_was_compiled_ahead_is_not_compiled_again(compilations):
    spm.solve(decaying(0.41), {}, [0, 1])
    compilations.clear()
    spm.solve(decaying(0.42), {}, [0, 1])
    assert sum(compilations) == 3  # The start, the loop and its assessment.


def test_old_programs_are_dropped_and_the_users_own_are_kept(monkeypatch, compilations):
    own = jax.jit(lambda x: x + 41)
    own(1.0)
    monkeypatch.setattr(_tracing, "_programs", collections.OrderedDict())
    monkeypatch.setattr(_tracing, "_MOST_PROGRAMS", 2)
    first = None
    for mortality in 0.31, 0.32, 0.33, 0.34:
        spm.stepper(decaying(mortality)).init({})
        first = first or weakref.ref(next(iter(_tracing._programs.values())).__wrapped__)
    gc.collect()
    compilations.clear()
    assert first() is None and float(own(1.0)) == 42 and not any(compilations)


@pytest.mark.parametrize("dt", [0.01, None])
def test_a_long_run_comes_back_to_python_and_its_pieces_change_nothing(dt, monkeypatch):
    model, params = spm.models.unit_daphnia()
    run = lambda dt: spm.solve(model, params, [0, 3, 10], spm.FiniteVolume(32), dt)
    whole = run(dt)
    monkeypatch.setattr(job, "_PIECE", 1000)
    np.testing.assert_array_equal(run(dt).density(), whole.density())

    def press_ctrl_c(self, share):
        assert share < 0.1
        raise KeyboardInterrupt

    monkeypatch.setattr(job.Job, "_report", press_ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        run(dt and 2e-8)


def test_a_solve_shows_progress_on_request(capsys):
    spm.solve(decaying(0.1), {}, [0, 1], spm.Cohort(), 0.1, progress=True)
    assert "%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("message", "ts", "options"),
    [
        ("same unit as the rates", [0, 1e10], {}),
        ("steps, and the limit", [0, 1], {"scheme": spm.FiniteVolume(32), "dt": 1e-10}),
        ("cells.*Use fewer", [0, 1], {"scheme": spm.FiniteVolume(10**8)}),
        ("cells.*Use fewer", [0, 1], {"scheme": spm.FiniteVolume({("daphnia", "size"): 10**8})}),
        ("GB.*save=", np.arange(1e5), {"scheme": spm.FiniteVolume(10**7), "dt": 1e-8}),
        ("rtol must be", [0, 1], {"rtol": 0}),
    ],
)
def test_what_cannot_end_or_fit_is_refused(message, ts, options):
    with pytest.raises(spm.SolverError, match=message):
        spm.solve(*spm.models.unit_daphnia(), ts, **options)
