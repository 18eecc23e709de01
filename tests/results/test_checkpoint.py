"""An interrupted ensemble or batch of fits resumes, and gives what it would have given."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import stored_results as stored

import spmjax as spm
from spmjax._solving import batching

MUS, GRID = np.linspace(0.1, 1, 40), {"scheme": spm.FiniteVolume(8), "dt": 0.03125}


def sweep(folder, model=stored.FISH, mus=MUS, ts=stored.TS):
    return spm.ensemble(model, {}, ts, {"mu": mus}, **GRID, checkpoint=folder)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setitem(batching._BLOCK_NUMBERS, "cpu", 32)


def parts(folder):
    return {path.name: path.stat().st_mtime_ns for path in sorted(folder.glob("1-[mf]*.spm"))}


def assert_equal_runs(one, other):
    rtol = 0 if jax.default_backend() == "cpu" else 1e-14  # A GPU adds in any order.
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol), *map(jax.tree.leaves, (one, other))
    )


KILLED = """
import os, signal, sys, jax, numpy as np, spmjax as spm, stored_results as stored
from spmjax._solving import batching
jax.config.update("jax_enable_x64", True)
batching._BLOCK_NUMBERS["cpu"], replace, written = 32, os.replace, []

def replace_or_die(source, target):
    written.append(target)
    if len(written) == 5:
        os.kill(os.getpid(), signal.SIGKILL)
    replace(source, target)

os.replace = replace_or_die
vary = {"mu": np.linspace(0.1, 1, 40)}
spm.ensemble(stored.FISH, {}, stored.TS, vary, spm.FiniteVolume(8), 0.03125, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_ensemble_resumes(tmp_path):
    tests = Path(stored.__file__).parent
    environment = os.environ | {"PYTHONPATH": f"{tests}{os.pathsep}{tests.parent}"}
    run = subprocess.run([sys.executable, "-c", KILLED, tmp_path], env=environment)
    before = parts(tmp_path)
    assert run.returncode == -9 and before
    resumed = sweep(tmp_path)
    assert before.items() < parts(tmp_path).items()
    assert_equal_runs(resumed, sweep(None))


def test_other_inputs_are_refused_and_nothing_is_lost(tmp_path):
    sweep(tmp_path)
    before = parts(tmp_path)
    slower = stored.FISH.replace_population("fish", growth=lambda x, c: 0.999 * (1 - x))
    for change in ({"model": slower}, {"mus": MUS[::-1]}, {"ts": stored.TS + 1}):
        with pytest.raises(ValueError, match="made from other inputs"):
            sweep(tmp_path, **change)
    assert parts(tmp_path) == before


def test_a_damaged_part_is_computed_again(tmp_path):
    whole = sweep(tmp_path)
    (tmp_path / next(iter(parts(tmp_path)))).write_bytes(b"PK cut short")
    with pytest.warns(UserWarning, match="computed again"):
        assert_equal_runs(sweep(tmp_path), whole)


def test_other_files_are_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for place in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(ValueError, match="not a checkpoint"):
            sweep(place)


def test_many_fits_resume(tmp_path):
    datasets = [
        spm.Series("all", stored.COUNTS.values + k, stored.COUNTS.times, likelihood="poisson")
        for k in range(3)
    ]
    many = lambda model=stored.DECAY, datasets=datasets: spm.fit_many(
        model, stored.MARKS, datasets, dt=0.125, checkpoint=tmp_path
    )
    whole = many()
    (tmp_path / "1-fit-1.spm").unlink()
    before = parts(tmp_path)
    resumed = many()
    assert before.items() < parts(tmp_path).items()
    np.testing.assert_array_equal(resumed.estimates("mu"), whole.estimates("mu"))
    np.testing.assert_allclose(resumed.interval("mu"), whole.interval("mu"), rtol=1e-9)
    faster = stored.DECAY.replace_population("all", mortality=lambda x, c: 1.001 * c.p["mu"])
    for change in ({"model": faster}, {"datasets": datasets[::-1]}):
        with pytest.raises(ValueError, match="made from other inputs"):
            many(**change)
