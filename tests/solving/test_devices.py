import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax import export
from problems import DAPHNIA, DAPHNIA_PARAMS, SATIATION_AND_HANDLING, cells

import spmjax as spm


def launch(*arguments):
    script = Path(__file__).with_name("on_devices.py")
    command = [sys.executable, script, *map(str, arguments)]
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=direct)


def printed(process):
    try:
        output = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    assert process.returncode == 0
    return json.loads(next(line for line in output.splitlines() if line.startswith("{")))


@pytest.mark.slow
def test_two_processes_with_two_devices_each_agree_with_one_device():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    alone = printed(launch(1))
    for found in map(printed, [launch(2, port, 0), launch(2, port, 1)]):
        assert found["devices"] == 4
        for name in "values", "gradient", "paths":
            np.testing.assert_allclose(found[name], alone[name], rtol=1e-12)
        np.testing.assert_allclose(found["fit"], alone["fit"], rtol=1e-6)


@pytest.mark.slow
def test_the_device_report_on_a_cpu(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments" / "speed")
    import device

    for row in device.agreement_rows(["Division on a grid"]):
        value, gradient = map(float, re.findall(r"\de[-+]\d+", row.result))
        assert value < 1e-5 and gradient < 1e-5
    [row] = device.timing_rows({"Daphnia, 256 cells": (256e3, (4,))}, ())
    assert "4 members" in row.measure and float(row.result.partition("×")[0]) > 0


def for_cuda(function, *arguments):
    module = export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in module and "lapack" not in module
    return module


HALVING = cells(lambda x, c: c.p["a"] * x, lambda x, c: x**2, 4)
STEPPERS = {
    "finite volume": (DAPHNIA, spm.FiniteVolume(97)),
    "two axes": (SATIATION_AND_HANDLING, spm.FiniteVolume(97)),
    "diffusion": (HALVING.replace_population("cells", diffusion=0.01), spm.FiniteVolume(97)),
    "cohort": (DAPHNIA, spm.Cohort(97)),
    "growing grid": (HALVING, spm.GrowingGrid(97)),
    "upwind": (DAPHNIA, spm.Upwind(97)),
    "lax-wendroff": (DAPHNIA, spm.LaxWendroff(97)),
    "box": (DAPHNIA, spm.Box(97)),
    "characteristics": (DAPHNIA, spm.Characteristics(97)),
}


@pytest.mark.parametrize("name", STEPPERS)
def test_every_stepper_and_its_gradient_export_for_cuda_with_no_loop_over_cells(name):
    loop, params = spm.stepper(*STEPPERS[name]), DAPHNIA_PARAMS | {"prey": 10.0}

    def total(params):
        state, _ = loop.step(params, loop.init(params), 1e-3)
        return loop.observe(params, state).total(next(iter(loop.model.populations)))

    both = jax.jit(jax.value_and_grad(total))
    assert "stablehlo" in for_cuda(both, params)
    loops = re.findall(r"length=(\d+)", str(both.trace(params).jaxpr))
    assert max(map(int, loops), default=0) < 90


@pytest.mark.parametrize("times", [None, [1.0]])
def test_the_fit_objective_exports_for_cuda(times):
    data = spm.Histograms([0, 1, 2, 4], [30, 50, 20], times)
    model = cells(lambda x, c: c.p["a"], lambda x, c: x**2, 4)
    objective = spm.objective(
        model, {"a": spm.Positive(1.0)}, data, scheme=spm.FiniteVolume(16), dt=0.02
    )
    assert "stablehlo" in for_cuda(jax.value_and_grad(objective), objective.start)
