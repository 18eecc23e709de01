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

        def block(state: State, row: tuple[Any, Any, Any]) -> tuple[State, Any]:
            end, dt, count = row
            state = repeat(run.stepping(dt), state, end, dt, count, plan.length)
            state = run.inspected(state.replace(t=end), jnp.where(count > 0, dt, 0))
            return state, None if self.save == "last" else self._reduced(run.observe(state))

        rows = plan.ends, plan.steps, plan.counts
        body = block if plan.length is None else jax.checkpoint(block, prevent_cse=False)
        state, kept = jax.lax.scan(body, run.dynamics.start(plan.ends[0]), rows)
        if self.save == "last":
            kept = jax.tree.map(lambda leaf: leaf[None], self._reduced(run.observe(state)))
        elif plan.observed is not None:
            kept = jax.tree.map(lambda leaf: leaf[plan.observed], kept)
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


def repeat(
    step: Callable[[State], State], state: State, end: Any, dt: Any, count: Any, length: int | None
) -> State:
    def timed(index: Any, state: State) -> State:
        # Counting back from the end keeps rounding in the time from building up.
        return step(state.replace(t=end - (count - index).astype(dt.dtype) * dt))

    if length is None:
        return jax.lax.fori_loop(0, count, timed, state)

    def padded(state: State, index: Any) -> tuple[State, None]:
        return jax.lax.cond(index < count, timed, lambda _, same: same, index, state), None

    return jax.lax.scan(padded, state, jnp.arange(length, dtype=count.dtype))[0]
