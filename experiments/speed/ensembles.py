"""Finite-volume ensembles beside hand-written C and Numba, on one grid and at one error."""

import bisect
import contextlib
import functools
import math
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from timing import Row, clocked, in_turn

import spmjax as spm

STEPS, DT = 1000, 0.002
END = STEPS * DT
TS = [0, END]
# The grids and Courant numbers from which each side picks. Those that are unstable simply lose.
CELLS = 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 256, 320, 384, 512, 640, 768, 1024
COURANTS = 1.9, 1.4, 0.95, 0.7, 0.5, 0.35, 0.25

DIVISION = spm.Model(
    {
        "cells": spm.Population(
            {"size": (0, 4)},
            growth=lambda x, c: c.p["g"] * x,
            initial=lambda x, c: jnp.exp(-25 * (x - 1) ** 2),
        )
    },
    [spm.Division("cells", lambda x, c: c.p["b"] * x**2)],
)
PREDATORS = spm.Model(
    {
        "searching": spm.Population(
            {"satiation": (0, 1)}, growth=lambda s, c: -0.5 * s, initial=lambda s, c: 2 - 2 * s
        ),
        "handling": spm.Population(
            {"satiation": (0, 1), "time": (0, 1)}, growth=lambda x, c: (0.5 - 0.5 * x[0], 1)
        ),
    },
    [
        spm.Jump("searching", lambda s, c: c.p["x"] * jnp.maximum(1 - 1.25 * s, 0), to="handling"),
        spm.Outflow("handling", "time", to="searching"),
    ],
)


class Case(NamedTuple):
    """An ensemble. `speed` is the greatest, in lengths of an axis; `finest` gives the answer."""

    name: str
    model: spm.Model
    vary: dict[str, np.ndarray]
    cells: int
    axes: int
    speed: float
    finest: int
    error: float = 1e-4

    def ours(self, cells: int, steps: int) -> np.ndarray:
        grid = spm.FiniteVolume(cells)
        sweep = spm.ensemble(self.model, {}, TS, self.vary, grid, END / steps, progress=False)
        last = sweep.env["food"] if sweep.env else sweep.total(list(self.model.populations)[-1])
        return np.asarray(last)[:, -1]

    def steps(self, cells: int, courant: float) -> int:
        return math.ceil(END * self.speed * cells / courant)

    def probes(self) -> "Case":
        """Only the first and the last member, on which errors are measured."""
        return self._replace(vary={name: each[[0, -1]] for name, each in self.vary.items()})


# A side takes a case, cells and steps, and gives its seconds and each member's result.
Side = Callable[[Case, int, int], tuple[float, np.ndarray]]


def with_seconds(function: Callable[..., Any], *arguments: Any) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    values = np.asarray(function(*arguments))
    return time.perf_counter() - start, values


our_side: Side = functools.partial(with_seconds, Case.ours)


def error_of(values: np.ndarray, exact: np.ndarray) -> float:
    return float(np.nan_to_num(np.abs(values[[0, -1]] / exact - 1).max(), nan=np.inf))


def needed(side: Side, case: Case, exact: np.ndarray) -> tuple[int, int]:
    """The cells and steps with the least work to its error, of those that a bisection meets."""
    probes, found = case.probes(), []

    def suffices(cells: int) -> bool:
        for steps in (case.steps(cells, courant) for courant in COURANTS):
            with contextlib.suppress(spm.SolverError):
                if error_of(side(probes, cells, steps)[1], exact) <= case.error:
                    found.append((cells, steps))
                    return True
        return False

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        bisect.bisect([n for n in CELLS if n <= case.finest / 2], False, key=suffices)
    return min(found, key=lambda setting: setting[0] ** case.axes * setting[1])


def compared(case: Case, exact: np.ndarray, *runs: tuple[Side, int, int]) -> tuple[float, str]:
    """The first run's time over the second's, and the details."""
    calls = [functools.partial(side, case, cells, steps) for side, cells, steps in runs]
    errors = [error_of(call()[1], exact) for call in calls]
    times = in_turn(*(lambda call=call: call()[0] for call in calls))
    details = (
        f"{seconds:.3g} s, {cells} cells, {steps} steps, error {error:.1e}"
        for seconds, (_, cells, steps), error in zip(times, runs, errors, strict=True)
    )
    return times[0] / times[1], ", against ".join(details)


def beside(peer: str, theirs: Side, case: Case, others: dict[str, Side]) -> Iterator[Row]:
    exact = case.probes().ours(case.finest, case.steps(case.finest, 0.9))
    for name, ours in ({case.name: our_side} | others).items():
        ratio, detail = compared(case, exact, *((s, case.cells, STEPS) for s in (ours, theirs)))
        yield Row(f"{name}, beside {peer} on one grid", f"{ratio:.2f}× its time", detail)
    ratio, detail = compared(
        case, exact, *((s, *needed(s, case, exact)) for s in (our_side, theirs))
    )
    yield Row(f"{case.name}, beside {peer} to {case.error:.0e}", f"{1 / ratio:.1f}× faster", detail)


def beside_c() -> Iterator[Row]:
    model, _ = spm.models.unit_daphnia()
    model = model.replace(integrals={"area": model.integrals["area"]})  # All that the C computes.
    vary = {"a": np.linspace(0.6, 0.9, 512), "mu": np.linspace(0.05, 0.15, 512)}
    case = Case("Daphnia, 512 members", model, vary, 256, 1, 0.75, 4096)
    one = lambda row: spm.solve(model, row, TS, spm.FiniteVolume(case.cells), DT).env["food"][-1]
    batched = jax.jit(jax.vmap(one))
    own: Side = lambda case, *_: with_seconds(batched, case.vary)

    with tempfile.TemporaryDirectory() as folder:

        def in_c(case: Case, cells: int, steps: int) -> tuple[float, np.ndarray]:
            program, source = Path(folder) / str(cells), Path(__file__).with_name("daphnia_fv.c")
            flags = "-O3", "-march=native", "-ffast-math", "-fopenmp", f"-DN={cells}"
            if not program.exists():
                subprocess.run(["gcc", *flags, source, "-o", program, "-lm"], check=True)
            command = [program, *map(str, (len(case.vary["a"]), steps, END / steps))]
            printed = np.array(subprocess.check_output(command).split(), float)
            return printed[0], printed[1:]

        yield from beside("C", in_c, case, {"The same as jit(vmap(solve))": own})


DIVIDING = Case(
    "Division, 512 members",
    DIVISION,
    {"g": np.linspace(0.6, 0.9, 512), "b": np.linspace(0.5, 1.5, 512)},
    *(256, 1, 0.9, 4096),
)
# The density jumps along the time axis, so an error of 1e-4 would take over 1,000 cells a side.
HUNTING = Case(
    "Predators, 32 members", PREDATORS, {"x": np.linspace(5, 15, 32)}, *(64, 2, 1, 384, 1e-2)
)


def beside_numba() -> Iterator[Row]:
    import numba_peers

    def in_numba(build: Callable, case: Case, cells: int, steps: int) -> tuple[float, np.ndarray]:
        return with_seconds(build(cells), *case.vary.values(), steps, END / steps)

    for case, build in (DIVIDING, numba_peers.division_on), (HUNTING, numba_peers.predators_on):
        yield from beside("Numba", functools.partial(in_numba, build), case, {})


def from_points() -> Iterator[Row]:
    """A point near a bound needs corrections there that one further in does not."""
    run = lambda model: functools.partial(DIVIDING._replace(model=model).ours, 256, STEPS)
    places = {"inside the grid": 1.0, "beside a bound": 0.05}
    pointed = [
        DIVISION.replace_population("cells", initial=spm.Points([size], [1.0]))
        for size in places.values()
    ]
    density, *times = in_turn(*(clocked(run(model)) for model in (DIVISION, *pointed)))
    for place, seconds in zip(places, times, strict=True):
        detail = f"{seconds:.3f} s against {density:.3f} s; 256 cells"
        measure = f"{DIVIDING.name}, from a point {place}"
        yield Row(measure, f"{seconds / density:.2f}× from a density", detail)
