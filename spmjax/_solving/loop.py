"""The one time loop."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from spmjax._errors import SolverError
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._numerics.kernels import recomputed
from spmjax._numerics.trees import chosen
from spmjax._results.solution import Snapshot, Solution
from spmjax._schemes.base import Scheme, State
from spmjax._solving.schedule import Schedule
from spmjax._solving.stepper import Run

Save = str | Callable[[Snapshot], Any] | None


@dataclass(frozen=True)
class Simulation:
    """What is fixed at compile time. Calling it runs the model over a schedule."""

    model: Model
    scheme: Scheme
    save: Save = None

    def __post_init__(self) -> None:
        if not (self.save in (None, "totals", "last") or callable(self.save)):
            raise SolverError(
                f"save must be None, 'totals', 'last' or a function, not {self.save!r}."
            )

    def __call__(self, params: Params, plan: Schedule) -> Solution:
        """The solution without `ts` and `dt`, which all members share."""
        run = Run(self.model, self.scheme, params)

        def look(state: State, dt: Any) -> tuple[State, Any]:
            state = run.inspected(state, dt)
            return state, None if self.save == "last" else self._reduced(run.observe(state))

        state, kept = march(plan, run.opening(plan.ends[0]), run.stepping, look)
        if self.save == "last":
            kept = jax.tree.map(lambda leaf: leaf[None], self._reduced(run.observe(state)))
        fields: dict[str, Any] = {
            "ts": None,
            "dt": None,
            "status": state.status,
            "failed_at": state.failed_at,
        }
        return Solution(**fields, **kept, model=self.model, scheme=self.scheme)

    def _reduced(self, now: Snapshot) -> dict[str, Any]:
        names = "env", "integrals", "lost", "_totals", "_distributions"
        if callable(self.save):
            return {"saved": self.save(now)} | {name: {} for name in names}
        if self.save == "totals":
            now = dataclasses.replace(now, _distributions={})
        return {"saved": None} | {name: getattr(now, name) for name in names}

    def labelled(self, solution: Solution, times: Any, dt: float) -> Solution:
        dtype = solution.failed_at.dtype
        ts = jnp.asarray((times[-1:] if self.save == "last" else times).astype(dtype))
        return dataclasses.replace(solution, ts=ts, dt=dtype.type(dt))


def march(
    plan: Schedule,
    state: Any,
    stepping: Callable[[Any], Callable[[Any], Any]],
    look: Callable[[Any, Any], tuple[Any, Any]],
) -> tuple[Any, Any]:
    """The last state, and what `look(state, dt)` reports at each requested time.

    `stepping(dt)` gives the function that takes a step. A state has `replace(t=...)`.
    """

    def block(state: Any, row: tuple[Any, Any, Any]) -> tuple[Any, Any]:
        end, dt, count = row
        step = stepping(dt)

        def timed(left: Any, state: Any) -> Any:
            # Counting back from the end keeps rounding in the time from building up.
            return step(state.replace(t=end - jnp.minimum(left, count).astype(dt.dtype) * dt))

        def padded(state: Any, left: Any) -> tuple[Any, None]:
            # A short block tries its first step again and again. A branch would cost more.
            later = timed(left, state)
            return chosen(left > count, state, later) if plan.padded else later, None

        if plan.length is None:
            state = jax.lax.fori_loop(0, count, lambda k, state: timed(count - k, state), state)
        else:
            lefts = jnp.arange(plan.length, 0, -1, count.dtype)
            state, _ = jax.lax.scan(recomputed(padded), state, lefts)
        return look(state.replace(t=end), jnp.where(count > 0, dt, 0))

    rows = plan.ends, plan.steps, plan.counts
    if plan.length is None:
        return jax.lax.scan(block, state, rows)
    state, first = look(state, 0)
    later = jax.tree.map(lambda column: column[1:], rows)
    state, rest = jax.lax.scan(recomputed(block), state, later)
    kept = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)
    return state, kept if plan.observed is None else jax.tree.map(lambda v: v[plan.observed], kept)
