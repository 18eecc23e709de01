"""Time to a given error on unit Daphnia at t = 150, beside libpspm and upwind on diffrax."""

import functools
import itertools
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import Row, timed

import spmjax as spm

MODEL, PARAMS = spm.models.unit_daphnia()
END = 150
# At equilibrium, by quadrature. The biomass at t = 150 is within 4e-6 of it.
BIOMASS, SLOPES = 1.29807734794, {"a": 0.68907998, "mu": -5.26589505}

Points = list[tuple[float, float]]  # Seconds and relative error.


def biomass(scheme: spm.Scheme, dt: float, params: dict) -> jax.Array:
    return spm.solve(MODEL, params, [0, END], scheme, dt, "last").integrals["biomass"][-1]


def gradient_error(result: tuple) -> float:
    value, slopes = result
    return float(max(abs(value / BIOMASS - 1), *(abs(slopes[n] / SLOPES[n] - 1) for n in SLOPES)))


def our_values(settings: list[tuple[spm.Scheme, float]]) -> Points:
    runs = [timed(functools.partial(biomass, *each, PARAMS), 9) for each in settings]
    return [(run.seconds, abs(float(run.value) / BIOMASS - 1)) for run in runs]


def gradients(functions: list, repeats: int) -> Points:
    compiled = [jax.jit(jax.value_and_grad(function)) for function in functions]
    runs = [timed(functools.partial(each, PARAMS), repeats) for each in compiled]
    return [(run.seconds, gradient_error(run.value)) for run in runs]


def libpspm_values(executable: Path, tolerances: tuple, merges: tuple) -> Points:
    points = []
    for settings in itertools.product((300, 600, 800, 1000, 1500, 2200, 3000), tolerances, merges):
        runs = []
        while len(runs) < 3 and (not runs or float(runs[0][0]) < 0.3):  # Slow runs vary little.
            printed = subprocess.check_output([executable, *map(str, settings)], text=True)
            runs.append(re.findall(r"^([\d.e+-]+) ([\d.e+-]+)$", printed, re.MULTILINE)[-1])
        seconds, value = np.array(runs, float).min(0)
        points.append((seconds, abs(value / BIOMASS - 1)))
    return points


def upwind_on_diffrax(cells: int, params: dict) -> jax.Array:
    import diffrax

    edges = jnp.linspace(0, 1, cells + 1)
    x = (edges[1:] + edges[:-1]) / 2

    def change(t: float, state: tuple, p: dict) -> tuple:
        u, food = state
        fed, area = food / (1 + food), jnp.mean(x**2 * u)
        flux = jnp.append(p["a"] * fed * area, jnp.maximum(fed - edges[1:], 0) * u)
        return -jnp.diff(flux) * cells - p["mu"] * u, 0.5 * food * (1 - food / 3) - fed * area

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Tsit5(),
        *(0, END, 0.1 / cells, (jnp.exp(-8 * x**3), jnp.array(3.0)), params),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-8),
        max_steps=100 * cells,
    )
    return jnp.mean(x * solution.ys[0][-1])


def time_to(error: float, points: Points) -> float:
    return min((seconds for seconds, reached in points if reached <= error), default=np.inf)


def rows(libpspm: Path | None, output: Path) -> Iterator[Row]:
    steps = 1.0, 0.7, 0.6, 0.48, 0.35, 0.3, 0.24, 0.2, 0.1
    values = {
        f"Cohort({n})": our_values([(spm.Cohort(n), dt) for dt in steps]) for n in (8, 16, 128)
    }
    cohort = sum(values.values(), [])
    values["FiniteVolume"] = our_values([(spm.FiniteVolume(n), 1.2 / n) for n in (64, 256, 1024)])
    # As it comes it merges no cohorts. The search is over settings picked with the answer known.
    peers = {
        "libpspm as it comes": ((1e-6,), (0,)),
        "libpspm tuned": ((1e-4, 1e-6), (1e-3, 3e-3, 1e-2)),
    }
    for peer, settings in peers.items() if libpspm else ():
        values[peer] = libpspm_values(libpspm, *settings)
        for error in 1e-4, 1e-5:
            ours, theirs = time_to(error, cohort), time_to(error, values[peer])
            measure = f"Unit Daphnia to a biomass error of {error:.0e}, beside {peer}"
            detail = f"{1000 * ours:.1f} ms against {1000 * theirs:.1f} ms"
            yield Row(measure, f"{theirs / ours:.1f}× faster", "25×", theirs >= 25 * ours, detail)

    slopes = {
        "Cohort(16)": gradients(
            [functools.partial(biomass, spm.Cohort(16), dt) for dt in (0.6, 0.35)], 5
        ),
        "upwind on diffrax": gradients(
            [functools.partial(upwind_on_diffrax, n) for n in (64, 256, 1024)], 1
        ),
    }
    ours, theirs = (time_to(1e-3, points) for points in slopes.values())
    times, errors = zip(*slopes["upwind on diffrax"], strict=True)
    result = f"{theirs / ours:.0f}× faster" if theirs < np.inf else "the peer did not get there"
    detail = (
        f"{1000 * ours:.0f} ms; its least error was {min(errors):.1e}, in up to {max(times):.0f} s"
    )
    met = ours < np.inf and theirs >= 100 * ours
    yield Row(
        "Value and gradient within 1e-3, beside diffrax", result, "100×, or never", met, detail
    )
    draw({"Biomass": values, "Biomass and its gradient": slopes}, output)


def draw(panels: dict[str, dict[str, Points]], output: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(9, 4.6), layout="constrained")
    for ax, (title, methods) in zip(axes, panels.items(), strict=True):
        for label, points in methods.items():
            best = [p for p in sorted(points) if time_to(p[1], points) == p[0]]
            ax.loglog(*zip(*best, strict=True), "o-", markersize=4, label=label)
        ax.set(title=title, xlabel="seconds", ylabel="relative error")
        ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "speed.png", dpi=90)
