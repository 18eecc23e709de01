"""The default device beside the CPU: do values and gradients agree, and how long do batches take?

JAX chooses its device once, so each side runs in processes of its own. It needs only the core
dependencies.
"""

import functools
import multiprocessing
import os
import warnings
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
from ensembles import DIVISION, PREDATORS
from timing import Row, timed

import spmjax as spm

DAPHNIA, PARAMS = spm.models.unit_daphnia()
TS = np.linspace(0, 2, 5)
# The CPU runs at most about this many cells times steps on each core, and its time is scaled up.
CPU_WORK = 5e8
SPECTRUM = spm.FiniteVolume(160, "geometric", implicit=True), 0.5


def twelve_species() -> tuple[spm.Model, dict[str, Any]]:
    """An invented community, from 30 g to 40 kg."""
    w = np.geomspace(30, 4e4, 12)
    table = {"species": range(12), "w_max": w, "w_mat": w / 4, "R_max": 1e13 / w**1.2}
    table |= {"beta": 100, "sigma": 1.5, "h": 25, "ks": 3, "gamma": 5e-11, "z0": 0.6 / np.cbrt(w)}
    return spm.models.multispecies(table)


# A model, its parameters, and the scheme and step if they are given.
CASES = {
    "Sheep at the defaults": spm.models.soay_sheep,
    "Daphnia at the defaults": lambda: (DAPHNIA, PARAMS),
    "Division on a grid": lambda: (DIVISION, {"g": 0.7, "b": 1.0}, spm.FiniteVolume(256), 0.002),
    "A fishery with pulses": lambda: (*spm.models.harvested_fishery(), None, 0.01),
    "Twelve species": lambda: (*twelve_species(), *SPECTRUM),
}
# For each ensemble, the cells times steps of a member, and the numbers of members.
ENSEMBLES = {
    "Daphnia, 256 cells": (256e3, (100, 10_000, 100_000)),
    "Predators, 64 × 64 cells": (4096e3, (1000,)),
    "Daphnia at the defaults": (1e6, (100, 10_000)),
    "Twelve species, a century": (5e7, (1000,)),
}
FITS = 1, 256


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
    model, params, *method = CASES[case]()
    params = jax.tree.map(lambda value: 1.0 * np.asarray(value), params)
    last = lambda p: spm.solve(model, p, TS, *method).total(next(iter(model.populations)))[-1]
    value, slopes = jax.jit(jax.value_and_grad(last))(params)
    parts = jax.tree.leaves(jax.tree.map(lambda p, d: np.ravel(p * d / value), params, slopes))
    return np.concatenate([[value], *parts])


def agreement_rows(cases: Collection[str] = CASES) -> Iterator[Row]:
    workers = max((os.cpu_count() or 1) // 4, 1)
    sides = {
        (p, double): side(p, double, workers) for double in (True, False) for p in (None, "cpu")
    }
    runs = {key: pool.map(value_and_elasticities, cases) for key, pool in sides.items()}
    for double in True, False:
        for case, device, cpu in zip(cases, runs[None, double], runs["cpu", double], strict=True):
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
        "Twelve species, a century": sweep(
            *twelve_species(), [0, 100], {"effort": np.outer(row(0.2, 0.8), np.ones(12))}, *SPECTRUM
        ),
    }[name]


def seconds(name: str, members: int) -> float:
    return timed(batch(name, members), 2).seconds


def fit_seconds(count: int) -> float:
    edges, marks = np.linspace(0, 3, 31), {"g": spm.Positive(0.5), "b": spm.Positive(0.5)}
    expected = spm.solve(DIVISION, {"g": 0.7, "b": 1.0}, TS, spm.FiniteVolume(256), 0.002)
    means, random = 2000 * np.asarray(expected.counts("cells", edges)), np.random.default_rng(0)
    data = [spm.Histograms(edges, random.poisson(means), TS) for _ in range(count)]
    return timed(lambda: spm.fit_many(DIVISION, marks, data, progress=False)[0].steps, 1).seconds


def timing_rows(ensembles: dict = ENSEMBLES, fits: Collection[int] = FITS) -> Iterator[Row]:
    most = lambda work: max(int(CPU_WORK / work), 1) * (os.cpu_count() or 1)
    jobs = [
        (f"{name}, {count:,} members", functools.partial(seconds, name), count, most(work))
        for name, (work, counts) in ensembles.items()
        for count in counts
    ]
    jobs += [(f"Fits of two parameters, {n}", fit_seconds, n, most(2e7)) for n in fits]
    with side(None, True) as device, side("cpu", True) as cpu:
        is_cpu = device.submit(jax.default_backend).result() == "cpu"
        for measure, job, count, limit in jobs:
            few = min(count, limit)
            own = few if is_cpu else count
            ours = device.submit(job, own).result() * count / own
            theirs = cpu.submit(job, few).result() * count / few
            detail = f"{ours:.3g} s against {theirs:.3g} s" + f", from {few:,}" * (few < count)
            yield Row(measure, f"{theirs / ours:.2g}× as fast", detail)


def rows() -> Iterator[Row]:
    yield from agreement_rows()
    yield from timing_rows()
