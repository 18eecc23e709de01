"""Time to a given error on unit Daphnia, beside libpspm and upwind on diffrax.

The error is the largest in biomass over 31 even times to t = 150, relative to the greatest biomass.
Both sides are tuned: each takes its quickest setting, found with the answer known.
"""

import functools
import itertools
import subprocess
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from timing import Row, clocked, in_turn, timed

import spmjax as spm

MODEL, PARAMS = spm.models.unit_daphnia()
END = 150
TS = np.linspace(0, END, 31)
# Mortalities at which the cycles die out, and at which they last.
CASES = {"settling": 0.1, "cycling": 0.03}
ERRORS = 1e-3, 1e-4
MEMBERS = 512
# At equilibrium, by quadrature. The biomass at t = 150 is within 4e-6 of it.
BIOMASS, SLOPES = 1.29807734794, {"a": 0.68907998, "mu": -5.26589505}

Points = list[tuple[float, float]]  # Seconds and relative error.


class Setting(NamedTuple):
    """A way to run one side. Calling `clock` times it again."""

    seconds: float
    error: float
    choices: tuple
    clock: Callable[[], float]


def biomass(scheme: spm.Scheme, dt: float, params: dict) -> jax.Array:
    return spm.solve(MODEL, params, [0, END], scheme, dt, "last").integrals["biomass"][-1]


def gradient_error(result: tuple) -> float:
    value, slopes = result
    return float(max(abs(value / BIOMASS - 1), *(abs(slopes[n] / SLOPES[n] - 1) for n in SLOPES)))


def course(scheme: spm.Scheme | None, dt: float | None, mu: float) -> jax.Array:
    return spm.solve(MODEL, PARAMS | {"mu": mu}, TS, scheme, dt, "totals").integrals["biomass"]


def error_of(values: np.ndarray, exact: np.ndarray) -> float:
    return float(np.nan_to_num(np.abs(values - exact).max() / exact.max(), nan=np.inf))


def our_settings(mu: float, exact: np.ndarray) -> Iterator[Setting]:
    """Under jit. Each setting is a compilation, so plain calls first pick the steps to time."""
    for scheme in spm.Cohort(8), spm.Cohort(16), spm.Cohort(32):
        steps = [5 / n for n in (6, 7, 8, 9, 10, 12, 14, 17, 20, 25, 32, 40, 50, 70, 100)]
        errors = {dt: error_of(np.asarray(course(scheme, dt, mu)), exact) for dt in steps}
        for dt in {max((dt for dt in steps if errors[dt] <= e), default=0) for e in ERRORS} - {0}:
            clock = clocked(jax.jit(functools.partial(course, scheme, dt)), mu)
            yield Setting(min(clock() for _ in range(20)), errors[dt], (scheme, dt), clock)


def gradients(functions: list, repeats: int) -> Points:
    compiled = [jax.jit(jax.value_and_grad(function)) for function in functions]
    runs = [timed(functools.partial(each, PARAMS), repeats) for each in compiled]
    return [(run.seconds, gradient_error(run.value)) for run in runs]


def libpspm_run(executable: Path, *settings: float) -> tuple[float, np.ndarray]:
    printed = subprocess.check_output([executable, *map(str, settings)], text=True)
    seconds, *values = map(float, printed.splitlines()[-1].split())
    return seconds, np.array(values)


def libpspm_settings(executable: Path, mu: float, exact: np.ndarray) -> list[Setting]:
    found: list[Setting] = []
    for insertions in 300, 450, 600, 900, 1200, 1800, 2400, 3600, 4800:
        if quickest(min(ERRORS), found):
            break
        for others in itertools.product((1e-4, 1e-6), (1e-2, 3e-3, 1e-3, 3e-4)):
            run = functools.partial(libpspm_run, executable, insertions, *others, mu)
            seconds, values = run()
            clock = lambda run=run: run()[0]
            found.append(Setting(seconds, error_of(values, exact), (insertions, *others), clock))
    return found


def quickest(error: float, settings: list[Setting]) -> list[Setting]:
    """The few that might be quickest to `error`, since one timing cannot tell."""
    return sorted((s for s in settings if s.error <= error), key=lambda s: s.seconds)[:3]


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


def case_rows(case: str, libpspm: Path | None, curves: dict[str, Points]) -> Iterator[Row]:
    mu = CASES[case]
    exact = np.asarray(course(spm.Cohort(512), 0.01, mu))
    default = timed(functools.partial(course, None, None, mu), 3)
    detail = f"error {error_of(np.asarray(default.value), exact):.1e}"
    if libpspm:  # The spacing of its Daphnia example, and its own tolerance and merging.
        seconds, values = libpspm_run(libpspm, 300, 1e-6, 0, mu)
        detail += f"; libpspm as it comes {1000 * seconds:.0f} ms, {error_of(values, exact):.1e}"
    yield Row(f"The default call, {case}", f"{1000 * default.seconds:.0f} ms", detail)

    ours = list(our_settings(mu, exact))
    theirs = libpspm_settings(libpspm, mu, exact) if libpspm else []
    for label, settings in ("Cohort", ours), ("libpspm", theirs):
        curves[f"{label}, {case}"] = [(each.seconds, each.error) for each in settings]
    for error in ERRORS:
        own, others = quickest(error, ours), quickest(error, theirs)
        times = in_turn(*(each.clock for each in own + others))
        mine, peer = min(times[: len(own)]), min(times[len(own) :], default=np.inf)
        best = own[times.index(mine)].choices
        detail = f"{1000 * mine:.2f} ms against {1000 * peer:.1f} ms; {best[0]}, dt {best[1]:.3g}"
        yield Row(f"Unit Daphnia to {error:.0e}, {case}", f"{peer / mine:.1f}× faster", detail)
    if case == "settling":
        vary = {"mu": np.full(MEMBERS, mu)}
        [mine] = in_turn(clocked(spm.ensemble, MODEL, PARAMS, TS, vary, *best, "totals"))
        peer *= MEMBERS / 2  # As if it gained fully from the second core.
        detail, ratio = f"{mine:.2f} s against {peer:.1f} s", peer / mine
        yield Row(f"{MEMBERS} members to 1e-4", f"{ratio:.0f}× faster", detail)


def rows(libpspm: Path | None, output: Path) -> Iterator[Row]:
    curves: dict[str, Points] = {}
    for case in CASES:
        with warnings.catch_warnings():  # The longest steps are unstable, and simply lose.
            warnings.simplefilter("ignore", spm.AccuracyWarning)
            yield from case_rows(case, libpspm, curves)
    draw("Biomass", curves, output / "speed.png")


def gradient_rows(output: Path) -> Iterator[Row]:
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
    yield Row("Value and gradient within 1e-3, beside diffrax", result, detail)
    draw("Biomass and its gradient", slopes, output / "speed_gradient.png")


def draw(title: str, methods: dict[str, Points], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(5, 4), layout="constrained")
    for label, points in methods.items():
        best = [p for p in sorted(points) if time_to(p[1], points) == p[0]]
        ax.loglog(*np.reshape(best, (-1, 2)).T, "o-", markersize=4, label=label)
    ax.set(title=title, xlabel="seconds", ylabel="relative error")
    ax.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
