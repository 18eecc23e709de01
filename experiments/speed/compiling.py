"""First calls at the defaults, which are nearly all compilation, beside an earlier release.

Each call has a new process, and is timed in CPU seconds from after the imports. The two sides run
at the same time, so that both meet the same load. The main job's sides take turns.
"""

import contextlib
import functools
import multiprocessing
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from timing import Row

RELEASE = "5253787"
ROOT = Path(__file__).resolve().parents[2]
TS = np.linspace(0, 2, 11)
MEASURES = "solve", "gradient", "analysis", "fit"
NOISE = 0.02


def series_of(sol: Any) -> dict[str, Any]:
    totals = {name: sol.total(name) for name in sol.model.populations}
    return totals | {name: values for name, values in sol.env.items() if values.ndim == 1}


def solve(spm: Any, model: Any, params: dict) -> Any:
    return series_of(spm.solve(model, params, TS))


def gradient(spm: Any, model: Any, params: dict) -> Any:
    total = lambda p: sum(values[-1] for values in solve(spm, model, p).values())
    return jax.grad(total)(jax.tree.map(lambda value: 1.0 * value, params))


def analysis(spm: Any, model: Any, params: dict) -> None:
    """The equilibrium of a model with an environment or integrals, and else the growth rate."""
    analyse = spm.equilibrium if model.environment or model.integrals else spm.growth_rate
    jax.block_until_ready(analyse(model, params))


def fit(spm: Any, model: Any, params: dict, series: dict, slopes: dict) -> None:
    """The parameter with the greatest elasticity, from 20% off, to the noisy totals."""
    scalars = [n for n, value in params.items() if isinstance(value, float | int) and value > 0]
    unknown = max(scalars, key=lambda name: abs(params[name] * slopes[name]))
    errors = np.random.default_rng(0).normal(0, NOISE, (len(series), len(TS) - 1))
    data = [
        spm.Series(name, values[1:] * np.exp(error), TS[1:], noise=NOISE)
        for (name, values), error in zip(series.items(), errors, strict=True)
        if np.all(values[1:] > 0)
    ]
    spm.fit(model, params | {unknown: spm.Positive(0.8 * params[unknown])}, data, progress=False)


def package_in(folder: Path) -> Any:
    sys.path.insert(0, str(folder))
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore")
    import spmjax

    assert Path(spmjax.__file__).is_relative_to(folder)
    return spmjax


def gallery(folder: Path) -> list[str]:
    return list(package_in(folder).models.__all__)


def first_call(folder: Path, call: Callable[..., Any], name: str, *given: Any) -> tuple[float, Any]:
    """Its seconds and result; or NaN, if this side cannot do that for the model."""
    spm = package_in(folder)
    model, params = getattr(spm.models, name)()
    start = time.process_time()
    try:
        result = jax.tree.map(np.asarray, call(spm, model, params, *given))
    except Exception as error:
        print(f"{name}, {call.__name__}, in {folder}: {error!r:.160}", file=sys.stderr)
        return np.nan, None
    return time.process_time() - start, result


@contextlib.contextmanager
def release() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as temporary:
        archive = Path(temporary) / "release.tar"
        command = ["git", "archive", "-o", archive, RELEASE, "spmjax", "examples/main_job.py"]
        subprocess.run(command, cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(temporary, filter="data")
        yield Path(temporary)


def first_calls(pool: ProcessPoolExecutor, old: Path, name: str) -> np.ndarray:
    """For each measure, the seconds now and in the release. The release makes the fit's data."""

    def both(call: Callable[..., Any], *given: Any) -> tuple[list[float], Any]:
        runs = [pool.submit(first_call, folder, call, name, *given) for folder in (ROOT, old)]
        return [run.result()[0] for run in runs], runs[1].result()[1]

    times, (series, slopes, _) = zip(*map(both, (solve, gradient, analysis)), strict=True)
    times += (both(fit, series, slopes)[0] if series and slopes else [np.nan] * 2,)
    each = (f"{m} {now:.1f}/{then:.1f}" for m, (now, then) in zip(MEASURES, times, strict=True))
    print(f"{name}, now/release:", *each, file=sys.stderr, flush=True)
    return np.array(times)


def rows(every: int, names: list[str] | None = None) -> Iterator[Row]:
    """Over `names`, or else one in `every` of the models that the release has."""
    context = multiprocessing.get_context("spawn")
    with release() as old, ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool:
        names = names or pool.submit(gallery, old).result()[::every]
        times = np.array([first_calls(pool, old, name) for name in names])
    for measure, pairs in zip(MEASURES, times.swapaxes(0, 1), strict=True):
        yield from summary(f"First {measure}", np.array(names), *pairs.T)


def summary(measure: str, names: np.ndarray, now: np.ndarray, then: np.ndarray) -> Iterator[Row]:
    if (lost := np.isnan(now) & ~np.isnan(then)).any():
        yield Row(measure, "FAILED where the release did not", ", ".join(names[lost]))
    if not (both := ~np.isnan(now + then)).any():
        return
    names, now, then = names[both], now[both], then[both]
    ours, theirs = np.median(now), np.median(then)
    detail = f"{ours:.1f} against {theirs:.1f} CPU s; {len(names)} models"
    yield Row(f"{measure}, median", f"{ours / theirs:.2f}× the release", detail)
    ours, theirs = (f"{each.max():.1f} CPU s for {names[each.argmax()]}" for each in (now, then))
    ratio = now.max() / then.max()
    yield Row(f"{measure}, slowest", f"{ratio:.2f}× the release", f"{ours}, against {theirs}")


def main_job_rows() -> Iterator[Row]:
    def seconds(folder: Path, working: Path) -> np.ndarray:
        used = lambda: sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        settings = {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "0"}
        command = [sys.executable, folder / "examples" / "main_job.py"]
        start = np.array([time.perf_counter(), used()])
        subprocess.check_output(command, cwd=working, env=os.environ | settings)
        return [time.perf_counter(), used()] - start

    with release() as old:
        run = functools.partial(seconds, working=old)
        now, then = np.min([[run(ROOT), run(old)] for _ in range(2)], axis=0)
    detail = f"{now[0]:.1f} s against {then[0]:.1f} s; CPU {now[1]:.1f} s against {then[1]:.1f} s"
    yield Row("The main job, as a whole process", f"{now[0] / then[0]:.2f}× the release", detail)
