"""The first call of every gallery model under its default scheme, and of its gradient."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from timing import Row

import spmjax as spm

# So short that the run itself takes no time, for any model.
TS, DT = np.linspace(0, 1e-4, 3), 1e-5


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def first_calls(name: str) -> tuple[float, float]:
    model, params = getattr(spm.models, name)()
    scheme = spm.stepper(model).scheme
    solve = lambda p: spm.solve(model, p, TS, scheme, DT)

    def total(p: Any) -> Any:
        sol = solve(p)
        return sum(v[-1].sum() for v in [*map(sol.total, model.populations), *sol.env.values()])

    return seconds(solve, params), seconds(
        jax.jit(jax.grad(total)), jax.tree.map(lambda v: 1.0 * v, params)
    )


def rows() -> Iterator[Row]:
    times = {name: first_calls(name) for name in spm.models.__all__}
    for column, (measure, limit) in enumerate([("First call", 3), ("First gradient", 10)]):
        each = {name: pair[column] for name, pair in times.items()}
        slow = {name: value for name, value in each.items() if value >= limit}
        result = (
            f"median {np.median(list(each.values())):.1f} s, at most {max(each.values()):.1f} s"
        )
        detail = "over: " + ", ".join(f"{name} {value:.1f}" for name, value in slow.items())
        yield Row(
            f"{measure}, {len(each)} gallery models",
            result,
            f"{limit} s",
            not slow,
            detail * bool(slow),
        )
