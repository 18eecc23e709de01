"""Changed globals are seen, long runs can be stopped, and hopeless ones are refused."""

import types

import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm
from spmjax import _staleness
from spmjax._solving import interruptible, trials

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
def test_compiled_code_is_dropped_only_for_what_a_rate_reads(name, monkeypatch):
    mortality, change, matters = CHANGES[name]
    model, cleared = decaying(mortality), []
    monkeypatch.setattr(_staleness, "clear_caches", lambda: cleared.append(True))
    for _ in range(2):
        spm.stepper(model)._checked({})
    change(monkeypatch)
    spm.stepper(model)._checked({})
    assert len(cleared) == matters


def test_a_long_run_comes_back_to_python_and_its_pieces_change_nothing(monkeypatch):
    model, params = spm.models.unit_daphnia()
    run = lambda dt: spm.solve(model, params, [0, 3, 10], spm.FiniteVolume(32), dt)
    whole = run(0.01)
    monkeypatch.setattr(interruptible, "_FIRST_WORK", 100)
    np.testing.assert_array_equal(run(0.01).density(), whole.density())

    def interrupted(*arguments, **options):
        def press_ctrl_c(share):
            assert share < 1e-3
            raise KeyboardInterrupt

        return interruptible.run_in_pieces(*arguments[:-1], press_ctrl_c, **options)

    monkeypatch.setattr(trials, "run_in_pieces", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(2e-8)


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
