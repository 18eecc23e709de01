"""A problem over time."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._errors import ModelError, SolverError
from spmjax._language.parameters import Params, float_dtype
from spmjax._numerics.arrays import pytree, static
from spmjax._results.contents import Contents, member_dims
from spmjax._results.outcome import Outcome
from spmjax._results.solution import shared_times
from spmjax._results.status import Status
from spmjax._schemes.base import STEP_SLACK
from spmjax._solving.loop import march
from spmjax._solving.schedule import Schedule, checked_step, checked_times, schedule, steps_between
from spmjax._tracing import compiled, known_values, yields_tracers
from spmjax.diffusion._problem import Problem
from spmjax.diffusion._stepper import Stepper, _init, _step, stepper

_FAILURES = {
    Status.COURANT: "dt is past the stability limit of explicit Euler. Use a smaller one, or "
    "another method",
    Status.NEGATIVE: "the diffusivity is negative, which makes the problem ill-posed",
    Status.NO_CONVERGENCE: "the linear solver did not converge. Use a smaller dt, or method='adi'",
    Status.NON_FINITE: "a value is NaN or infinite. Check each function over the whole box",
}


@pytree
class Solution(Outcome):
    """A field over time, as a pytree.

    Attributes:
        ts: The times.
        values: u by time and then by node along each axis, sides included; NaN after a failure.
        status: The `Status` bit of the first failure, or 0.
    """

    ts: jax.Array
    values: jax.Array
    status: jax.Array
    _stepper: Stepper = static()

    @property
    def nodes(self) -> dict[str, np.ndarray]:
        """By axis name, the points at which values are given."""
        return self._stepper.nodes

    @property
    def message(self) -> str:
        """The status in words."""
        causes = [text for bit, text in _FAILURES.items() if np.any(self.status & int(bit))]
        return f"The solve failed: {'; and '.join(causes)}." if causes else "Solved."

    def _lines(self) -> list[str]:
        cells, ts = " x ".join(map(str, self._stepper.cells)), shared_times(self.ts)
        heading = f"diffusion.Solution: {len(ts)} times from {ts[0]:g} to {ts[-1]:g}"
        return [heading, f"{self._stepper.method} on {cells} cells", self.message]

    def _contents(self) -> Contents:
        leading = (*member_dims(self.status.ndim), "time")
        contents = Contents(leading, method=self._stepper.method, message=self.message)
        contents.coordinates(("time",), time=shared_times(self.ts))
        axes = {contents.claim(axis, "axis"): nodes for axis, nodes in self.nodes.items()}
        for axis, nodes in axes.items():
            contents.coordinates((axis,), **{axis: nodes})
        contents.rows += tuple(axes)
        return contents.named(contents.rows, "value", {"u": self.values})


def solve(
    problem: Problem,
    params: Params,
    ts: ArrayLike,
    *,
    cells: int | Sequence[int],
    dt: float,
    method: str = "crank-nicolson",
) -> Solution:
    """Runs a problem from `ts[0]`, landing exactly on every time in `ts`.

    It works inside `jit`, `vmap`, `grad` and `jacfwd` over `params`. A mistake that shows at the
    start raises. A run that fails later is NaN from there on, with a warning and a `status`.

    Args:
        problem: The problem.
        params: Its parameters: a dict, which may nest, of numbers and arrays.
        ts: Increasing times, evenly spaced or not.
        cells: The number of cells along every axis, or a tuple with one for each.
        dt: The largest step.
        method: "explicit", "implicit", "crank-nicolson" or "adi"; see `stepper`.
    """
    loop = stepper(problem, cells=cells, method=method)
    (own, params), times, dt = loop._identified(params), checked_times(ts), checked_step(dt)
    dtype, known = float_dtype(params), known_values(params)
    if known is not None:
        _check_start(own, known, times, dt)
    plan = schedule(times, dt, dtype, reversible=yields_tracers(params))
    values, status = _run(own, params, plan)
    return Solution(jnp.asarray(times, dtype), values, status, loop)._announced()


@functools.partial(compiled, static=(0,))
def _first_checks(loop: Stepper, params: Params, t: float) -> tuple[jax.Array, jax.Array]:
    state = _init(loop, params, t)
    return state.status, loop._equation(params, state.t).explicit_limit()


def _check_start(loop: Stepper, params: Params, times: np.ndarray, dt: float) -> None:
    status, limit = jax.device_get(_first_checks(loop, params, times[0]))
    if status:
        raise ModelError(f"At the start, {_FAILURES[Status(int(status))]}.")
    if loop.method == "explicit" and np.any(steps_between(times, dt)[1][:1] > limit * STEP_SLACK):
        raise SolverError(
            f"dt = {dt:g} is past the stability limit of explicit Euler, {limit:.6g}. Use a "
            "smaller dt, or method='adi', which has no limit."
        )


@functools.partial(compiled, static=(0,))
def _run(loop: Stepper, params: Params, plan: Schedule) -> tuple[jax.Array, jax.Array]:
    stepping = lambda dt: lambda state: _step(loop, params, state, dt)[0]
    state, values = march(
        plan, _init(loop, params, plan.ends[0]), stepping, lambda s, _: (s, s.values)
    )
    return values, state.status
