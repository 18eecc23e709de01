"""Finite-volume ensembles beside hand-written C and Numba, on the same grids and steps."""

import functools
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import Row, clocked, in_turn, timed

import spmjax as spm

STEPS, DT = 1000, 0.002
TS = [0, STEPS * DT]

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


def compared(
    measure: str,
    ours: Callable[[], Any],
    clock: Callable[[], float],
    theirs: np.ndarray,
    exact: np.ndarray,
) -> Row:
    """`clock` times the peer, whose results are `theirs`."""
    first = timed(ours, 1)
    mine, peer = in_turn(clocked(ours), clock)
    errors = [np.abs(np.asarray(values) - exact).max() for values in (first.value, theirs)]
    detail = (
        f"{mine:.3f} s against {peer:.3f} s; error {errors[0]:.1e} against "
        f"{errors[1]:.1e}; compiles in {first.compiling:.1f} s"
    )
    return Row(measure, f"{mine / peer:.2f}× its time", detail)


def beside_c() -> Iterator[Row]:
    model, _ = spm.models.unit_daphnia()
    model = model.replace(integrals={"area": model.integrals["area"]})  # All that the C computes.
    vary = {"a": np.linspace(0.6, 0.9, 512), "mu": np.linspace(0.05, 0.15, 512)}
    grid = spm.FiniteVolume(256)

    def food(scheme: spm.Scheme = grid, dt: float = DT) -> np.ndarray:
        sweep = spm.ensemble(model, {}, TS, vary, scheme, dt, progress=False)
        return np.asarray(sweep.env["food"])[:, -1]

    one = lambda row: spm.solve(model, row, TS, grid, DT).env["food"][-1]
    own = functools.partial(jax.jit(jax.vmap(one)), vary)
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder) / "daphnia_fv", Path(__file__).with_name("daphnia_fv.c")
        flags = "-O3", "-march=native", "-ffast-math", "-fopenmp"
        subprocess.run(["gcc", *flags, source, "-o", program, "-lm"], check=True)
        command = [program, "512", str(STEPS), str(DT)]
        printed = lambda: np.array(subprocess.check_output(command).split(), float)
        peer = lambda: printed()[0], printed()[1:], food(spm.Cohort(), 0.05)
        yield compared("Daphnia, 512 members × 256 cells, beside C", food, *peer)
        yield compared("The same as jit(vmap(solve))", own, *peer)


def beside_numba() -> Iterator[Row]:
    import numba_peers

    division = {"g": np.linspace(0.6, 0.9, 512), "b": np.linspace(0.5, 1.5, 512)}
    predators = {"x": np.linspace(5, 15, 32)}
    for measure, model, vary, cells, peer in (
        ("Division, 512 members × 256 cells", DIVISION, division, 256, numba_peers.dividing_cells),
        ("Predators, 32 members × 64 × 64 cells", PREDATORS, predators, 64, numba_peers.predators),
    ):

        def totals(finer: int = 1, model: spm.Model = model, vary: dict = vary, n: int = cells):
            grid = spm.FiniteVolume(finer * n)
            sweep = spm.ensemble(model, {}, TS, vary, grid, DT / finer, progress=False)
            return np.asarray(sweep.total(list(model.populations)[-1]))[:, -1]

        theirs = functools.partial(peer, *vary.values(), STEPS, DT)
        yield compared(f"{measure}, beside Numba", totals, clocked(theirs), theirs(), totals(4))
