"""The cost of gradients, and how time and memory grow with the size of a problem."""

import multiprocessing
import resource
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import Row, clocked, in_turn, timed

import spmjax as spm

DAPHNIA, PARAMS = spm.models.unit_daphnia()
KNOTS = np.linspace(0, 1, 100)
FLEXIBLE = DAPHNIA.replace_population(
    "daphnia", mortality=lambda x, c: jnp.interp(x, KNOTS, c.p["mu"])
)


def buffers(function: Callable[..., Any], *arguments: Any) -> float:
    """Megabytes of scratch and output that XLA sets aside for `function`."""
    sizes = jax.jit(function).lower(*arguments).compile().memory_analysis()
    return (sizes.temp_size_in_bytes + sizes.output_size_in_bytes) / 1e6


def biomass(cells: int, steps: int) -> Callable[[Any], jax.Array]:
    def function(mu: Any) -> jax.Array:
        grid, dt = spm.FiniteVolume(cells), 0.5 / cells
        sol = spm.solve(FLEXIBLE, PARAMS | {"mu": mu}, [0, steps * dt], grid, dt)
        return sol.integrals["biomass"][-1]

    return function


def gradient_rows() -> Iterator[Row]:
    mu, function = np.full(100, 0.1), biomass(256, 10_000)
    forward, reverse = in_turn(*(clocked(jax.jit(f), mu) for f in (function, jax.grad(function))))
    ratio = reverse / forward
    detail = f"{reverse:.3f} s against {forward:.3f} s; 256 cells, 10,000 steps"
    yield Row("Reverse gradient, 100 parameters", f"{ratio:.1f}× the solve", detail)
    function = biomass(1000, 100_000)
    extra = buffers(jax.grad(function), mu) - buffers(function, mu)
    measure = "Memory for a gradient, 100,000 steps × 1,000 cells"
    yield Row(measure, f"{extra:.0f} MB more")


def plain_call_rows() -> Iterator[Row]:
    ts = np.linspace(0, 150, 31)
    for scheme, dt in (spm.Cohort(16), 0.25), (spm.FiniteVolume(256), 0.004):
        call = lambda p, scheme=scheme, dt=dt: spm.solve(DAPHNIA, p, ts, scheme, dt, "totals")
        plain, jitted = 1000 * np.array(
            in_turn(*(clocked(f, PARAMS) for f in (call, jax.jit(call))))
        )
        detail = f"{plain:.1f} ms against {jitted:.1f} ms"
        measure, extra = f"A repeated plain call beside jit, {scheme!r}", plain - jitted
        yield Row(measure, f"{extra:.1f} ms more", detail)


def tenfold_rows() -> Iterator[Row]:
    def cost(members: int = 512, steps: int = 1000, cells: int = 256) -> np.ndarray:
        grid, dt, mu = spm.FiniteVolume(cells), 2e-4, np.linspace(0.05, 0.15, members)
        run = lambda mu: spm.ensemble(
            DAPHNIA, PARAMS, [0, steps * dt], {"mu": mu}, grid, dt, progress=False
        )
        return np.array([timed(lambda: run(mu), 3).seconds, buffers(run, mu)])

    usual = cost()
    for name, size in ("members", 5120), ("steps", 10_000), ("cells", 2560):
        slower, larger = cost(**{name: size}) / usual
        result = f"{slower:.1f}× time, {larger:.1f}× memory"
        yield Row(f"Ten times the {name}", result)


def _million() -> tuple[float, float, bool]:
    jax.config.update("jax_enable_x64", True)
    start, mu = time.perf_counter(), np.linspace(0.05, 0.15, 1_000_000)
    food = lambda now: now.env["food"]
    sweep = spm.ensemble(
        DAPHNIA, PARAMS, [0, 0.25, 0.5], {"mu": mu}, spm.FiniteVolume(256), 0.005, food
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return peak, time.perf_counter() - start, bool(sweep.ok.all())


def million_rows() -> Iterator[Row]:
    # A process forked from a fresh server does not inherit this one's peak memory.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        peak, seconds, ok = pool.submit(_million).result()
    detail = f"{seconds:.0f} s; 256 cells, 100 steps; the whole process" + (
        "" if ok else "; FAILED"
    )
    yield Row(
        "1,000,000 members with a reducing `save`",
        f"{peak:.2f} GB",
        detail,
    )
