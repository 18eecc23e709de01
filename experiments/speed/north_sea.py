"""A century of the twelve-species North Sea, beside mizer as it comes.

Both sides are timed in seconds of CPU, since mizer uses one core. First calls compile on several
cores, so they also give the time by the clock.
"""

import multiprocessing
import resource
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from timing import Row

import spmjax as spm

# The steady biomass at an effort of 0.5, by integrating survival along 640 cells a decade.
STEADY = [5.14159e10, 1.70949e12, 2.69741e11, 6.24089e11, 7.00810e9, 1.71160e11]
STEADY += [9.90936e10, 1.07000e11, 1.78679e12, 6.85005e11, 8.43086e11, 7.84070e11]
# Biomass is then within 1%, as it is not on 128 cells.
TUNED = spm.FiniteVolume(160, "geometric", implicit=True), 0.5
IN_R = """
paths <- commandArgs(TRUE)
suppressMessages(library(mizer, lib.loc = paths[1]))
species <- transform(read.csv(paths[2]), q = 2.05 - 2 + 2 / 3)
interaction <- as.matrix(read.csv(paths[3], row.names = 1))
params <- suppressMessages(newMultispeciesParams(species, interaction))
century <- function() project(params, effort = 0.5, t_max = 100, progress_bar = FALSE)
cat(min(replicate(4, sum(system.time(century())[1:2]))), getBiomass(century())[101, ])
"""


def seconds(function: Callable[[], Any], calls: int = 4) -> tuple[list[float], Any]:
    times = []
    for _ in range(calls):
        start = time.process_time()
        value = jax.block_until_ready(function())
        times.append(time.process_time() - start)
    return times, value


def error(biomass: Any) -> str:
    return f"{np.abs(np.divide(biomass, STEADY) - 1).max():.2%} off"


def own_rows(tables: list[Path], theirs: float) -> list[Row]:
    jax.config.update("jax_enable_x64", True)
    model, params = spm.models.multispecies(*tables)
    ends, rows = np.array([0.0, 100]), []

    def add(name: str, century: Callable[[], Any]) -> float:
        start = time.perf_counter()
        [first], _ = seconds(century, 1)
        waited = time.perf_counter() - start
        later, found = seconds(century)
        detail = f"{min(later):.2f} s, {error(found['biomass'][-1])}"
        rows.append(Row(f"{name}, repeated", f"{theirs / min(later):.1f}× as fast", detail))
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        detail = f"{first:.1f} s, {waited:.1f} by the clock; {memory:.1f} GB so far"
        rows.append(Row(f"{name}, first call", f"{first / theirs:.1f}× as long", detail))
        return min(later)

    add("North Sea at `rtol=1e-2`", lambda: spm.solve(model, params, ends, rtol=1e-2).integrals)
    tuned = lambda effort: spm.solve(model, params | {"effort": effort}, ends, *TUNED).integrals
    add("With `scheme` and `dt`", lambda: tuned(params["effort"]))
    compiled = jax.jit(tuned)
    run = add("The same under `jit`", lambda: compiled(params["effort"]))
    gradient = jax.jit(jax.grad(lambda effort: tuned(effort)["yield"][-1].sum()))
    first, *later = seconds(lambda: gradient(params["effort"]))[0]
    detail = f"{min(later):.2f} s, and {first:.0f} s at first"
    return [
        *rows,
        Row("The gradient of yield in 12 efforts", f"{min(later) / run:.1f} runs", detail),
    ]


def rows(data: Path | None, library: Path | None) -> Iterator[Row]:
    if not (data and library):
        yield Row("North Sea", "not run", "it needs --data and --mizer")
        return
    tables = [data / f"north_sea_{name}.csv" for name in ("species", "interaction")]
    command = ["Rscript", "-e", IN_R.strip().replace("\n", "; "), library, *tables]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    theirs, *biomass = map(float, printed.split())
    yield Row("mizer's default century", f"{theirs:.2f} s", error(biomass))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        yield from fresh.submit(own_rows, tables, theirs).result()
