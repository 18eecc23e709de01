"""First calls, which are nearly all compilation, beside those of an earlier release.

Each side runs in a process of its own, model by model in turn, so that both meet the same load.
"""

import multiprocessing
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
# So short that the run itself takes no time, for any model.
BRIEF, DT = np.linspace(0, 1e-4, 3), 1e-5
# A default call depends on the length of the run.
USUAL = np.linspace(0, 2, 11)
MEASURES = (
    "First call with `scheme` and `dt`",
    "First gradient with `scheme` and `dt`",
    "First call at the defaults",
)


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    jax.clear_caches()
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def first_calls(name: str) -> tuple[float, float, float]:
    import spmjax as spm

    model, params = getattr(spm.models, name)()
    scheme = spm.stepper(model).scheme
    solve = lambda p: spm.solve(model, p, BRIEF, scheme, DT)

    def total(p: Any) -> Any:
        sol = solve(p)
        return sum(v[-1].sum() for v in [*map(sol.total, model.populations), *sol.env.values()])

    return (
        seconds(solve, params),
        seconds(jax.jit(jax.grad(total)), jax.tree.map(lambda v: 1.0 * v, params)),
        seconds(spm.solve, model, params, USUAL),
    )


def use(folder: Path) -> None:
    """Has this process import the package in `folder`."""
    sys.path.insert(0, str(folder))
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")


def gallery(folder: Path) -> list[str]:
    import spmjax as spm

    assert Path(spm.__file__).is_relative_to(folder)
    return list(spm.models.__all__)


def rows(every: int) -> Iterator[Row]:
    """Over one in `every` of the models that the release has."""
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as temporary:
        old, archive = Path(temporary), Path(temporary) / "release.tar"
        subprocess.run(["git", "archive", "-o", archive, RELEASE, "spmjax"], cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(old, filter="data")
        with (
            ProcessPoolExecutor(1, context, use, (ROOT,)) as now,
            ProcessPoolExecutor(1, context, use, (old,)) as then,
        ):
            names = then.submit(gallery, old).result()[::every]
            times = np.array(
                [[side.submit(first_calls, n).result() for side in (now, then)] for n in names]
            )
    for measure, (ours, theirs) in zip(MEASURES, times.T, strict=True):
        ratio = np.median(ours / theirs)
        detail = (
            f"median {np.median(ours):.1f} s against {np.median(theirs):.1f} s; at most "
            f"{ours.max():.1f} s, for {names[ours.argmax()]}; {len(names)} models"
        )
        yield Row(measure, f"{ratio:.2f}× the release", detail)
