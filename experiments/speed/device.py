"""The default device beside the CPU: do values and gradients agree, and how long do batches take?

JAX chooses its device once, so each side runs in processes of its own. It needs only the core
dependencies.
"""

import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
from ensembles import DIVISION, PREDATORS
from timing import Row, timed

import spmjax as spm

DAPHNIA, PARAMS = spm.models.unit_daphnia()
TS = np.linspace(0, 2, 5)
CASES = {
    "Daphnia, cohorts": (DAPHNIA, PARAMS),
    "Division, a grid": (DIVISION, {"g": 0.7, "b": 1.0}),
    "A fishery with pulses": spm.models.harvested_fishery(),
    "Sheep, a kernel": spm.models.soay_sheep(),
}


def use(platform: str | None, double: bool) -> None:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # Several processes share the device.
    jax.config.update("jax_platforms", platform)
    jax.config.update("jax_enable_x64", double)
    warnings.simplefilter("ignore", spm.AccuracyWarning)


def side(platform: str | None, double: bool, workers: int = 1) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(
        workers, multiprocessing.get_context("spawn"), use, (platform, double)
    )


def value_and_elasticities(case: str) -> np.ndarray:
    model, params = CASES[case]
    params = jax.tree.map(lambda value: 1.0 * np.asarray(value), params)
    last = lambda p: spm.solve(model, p, TS).total(next(iter(model.populations)))[-1]
    value, slopes = jax.jit(jax.value_and_grad(last))(params)
    parts = jax.tree.leaves(jax.tree.map(lambda p, d: np.ravel(p * d / value), params, slopes))
    return np.concatenate([[value], *parts])


def agreement_rows() -> Iterator[Row]:
    workers = max((os.cpu_count() or 1) // 4, 1)
    sides = {
        (p, double): side(p, double, workers) for double in (True, False) for p in (None, "cpu")
    }
    runs = {key: pool.map(value_and_elasticities, CASES) for key, pool in sides.items()}
    for double in True, False:
        for case, device, cpu in zip(CASES, runs[None, double], runs["cpu", double], strict=True):
            slopes = np.abs(device[1:] - cpu[1:]).max() / np.abs(cpu[1:]).max()
            result = f"value {abs(device[0] / cpu[0] - 1):.0e}, gradient {slopes:.0e}"
            yield Row(f"{case}, float{64 if double else 32}, off the CPU by", result)
    for pool in sides.values():
        pool.shutdown()


def batch(name: str, members: int) -> Callable[[], Any]:
    row = lambda low, high: np.linspace(low, high, members)
    sweep = lambda *arguments: lambda: spm.ensemble(*arguments, save="totals", progress=False)
    return {
        "Daphnia, 256 cells": sweep(
            DAPHNIA, PARAMS, TS, {"mu": row(0.05, 0.15)}, spm.FiniteVolume(256), 0.002
        ),
        "Predators, 64 × 64 cells": sweep(
            PREDATORS, {}, TS, {"x": row(5, 15)}, spm.FiniteVolume(64), 0.002
        ),
        "Daphnia at the defaults": sweep(DAPHNIA, PARAMS, TS, {"mu": row(0.05, 0.15)}),
    }[name]


def seconds(name: str, members: int) -> float:
    return timed(batch(name, members), 2).seconds


def fit_seconds() -> float:
    edges, marks = np.linspace(0, 3, 31), {"g": spm.Positive(0.5), "b": spm.Positive(0.5)}
    expected = spm.solve(DIVISION, {"g": 0.7, "b": 1.0}, TS, spm.FiniteVolume(256), 0.002)
    counts = np.random.default_rng(0).poisson(2000 * np.asarray(expected.counts("cells", edges)))
    return timed(
        lambda: spm.fit(DIVISION, marks, spm.Histograms(edges, counts, TS)).steps, 1
    ).seconds


def timing_rows() -> Iterator[Row]:
    sizes = {
        "Daphnia, 256 cells": (100, 10_000, 100_000),
        "Predators, 64 × 64 cells": (1000,),
        "Daphnia at the defaults": (100, 10_000),
    }
    jobs = {f"{name}, {n:,} members": (seconds, name, n) for name in sizes for n in sizes[name]}
    with side(None, True) as device, side("cpu", True) as cpu:
        for measure, job in (jobs | {"A fit of two parameters": (fit_seconds,)}).items():
            ours, theirs = (each.submit(*job).result() for each in (device, cpu))
            yield Row(
                measure, f"{theirs / ours:.2g}× as fast", f"{ours:.3g} s against {theirs:.3g} s"
            )


def rows() -> Iterator[Row]:
    yield from agreement_rows()
    yield from timing_rows()
