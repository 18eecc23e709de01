"""A model's run as far as it is fixed at compile time, and its loop over steps known in advance."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from spmjax._errors import SolverError
from spmjax._fingerprint import keyed
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._numerics.arrays import Array, namespace
from spmjax._numerics.kernels import recomputed
from spmjax._numerics.one_kernel import as_one_kernel
from spmjax._numerics.trees import tree_where
from spmjax._results.solution import Snapshot, Solution
from spmjax._results.status import Status, flag
from spmjax._schemes.base import Scheme, State, flagged
from spmjax._solving.delays import last_past
from spmjax._solving.events import located_events
from spmjax._solving.schedule import Schedule, with_events
from spmjax._solving.start import Start, pulse_labels
from spmjax._solving.stepper import Run, first_shapes
from spmjax._tracing import on_cpu

Save = str | Callable[[Snapshot], PyTree] | None
# The fields of a Solution that hold something for each time.
Series = dict[str, PyTree]

SERIES = "env", "integrals", "lost", "_totals", "_removed", "_distributions"
# Up to this many numbers, reverse mode stores the state of every step, and runs no block again.
_MOST_STORED = 2**19


class _Timed(Protocol):
    @property
    def t(self) -> jax.Array: ...

    def replace(self, **changes: PyTree) -> Self: ...


S = TypeVar("S", bound=_Timed)
T = TypeVar("T")


class Block(NamedTuple):
    """One row of a schedule."""

    end: Array
    dt: Array
    steps: Array
    firing: Array | None


def checked_save(save: Save) -> Save:
    if not (save in (None, "totals", "last") or callable(save)):
        raise SolverError(f"save must be None, 'totals', 'last' or a function, not {save!r}.")
    return save


@dataclass(frozen=True)
class Simulation:
    """What is fixed at compile time. Calling it runs the model over a schedule."""

    model: Model
    scheme: Scheme
    save: Save = None

    @classmethod
    def of(
        cls, model: Model, scheme: Scheme, save: Save, params: Params, start: Start | None
    ) -> Simulation:
        """One whose `save`, if it is a function, is known by what it computes."""
        if callable(save):
            save = keyed(save, first_shapes(model, scheme, (params, start))[1])
        return cls(model, scheme, save)

    def __call__(
        self,
        params: Params,
        plan: Schedule,
        start: Start | None = None,
        key: jax.Array | None = None,
    ) -> Solution:
        """The solution without `ts` and `dt`, which all members share."""
        run = Run(self.model, self.scheme, params, start)
        plan, state = self.opened(run, plan, start, key)
        state, kept = self.marched(run, plan, state)
        return self.solution(kept | self.outcome(run, state), plan)

    def opened(
        self, run: Run, plan: Schedule, start: Start | None, key: jax.Array | None
    ) -> tuple[Schedule, State]:
        """`plan` with all of its events, and the initial state."""
        state = run.initial_state(plan.ends[0], key)
        if isinstance(plan.ends, jax.Array):  # Times that were traced have had no check.
            state = flagged(state, flag(Status.NON_FINITE, ~jnp.all(jnp.diff(plan.ends) >= 0)))
        if plan.capacity is not None:
            events, overflow = located_events(run.system, state.t, plan.ends[-1], plan.capacity)
            plan, state = with_events(plan, events), flagged(state, flag(Status.EVENTS, overflow))
        return not_repeating(plan, start), state

    def marched(self, run: Run, plan: Schedule, state: State) -> tuple[State, Series]:
        """The state at the end of `plan`, and what `save` keeps."""

        def look(state: State, dt: ArrayLike) -> tuple[State, Series | None]:
            state = run.inspected(state, dt)
            return state, None if self.save == "last" else self.reduced(run.observe(state))

        state, kept = march(plan, state, run.stepping, look, run.pulsed)
        if kept is None:
            kept = jax.tree.map(lambda leaf: leaf[None], self.reduced(run.observe(state)))
        return state, kept

    def reduced(self, now: Snapshot) -> Series:
        """What `save` keeps of one time."""
        if callable(self.save):
            return {"saved": self.save(now)} | {name: {} for name in SERIES}
        if self.save == "totals":
            now = dataclasses.replace(now, _distributions={})
        return {"saved": None} | {name: getattr(now, name) for name in SERIES}

    def outcome(self, run: Run, state: State) -> Series:
        """The fields of a Solution that come from the last state."""
        extinct = run.dynamics.extinct_at(state)
        fields = {"status": state.status, "failed_at": state.failed_at, "extinct_at": extinct}
        return fields | {"_past": last_past(state)}

    def fired(self, plan: Schedule) -> dict[str, jax.Array]:
        """Whether each pulse acts at the last time."""
        if plan.firing is None:
            return {}
        last: Any = plan.firing & (plan.ends == plan.ends[-1])[:, None]
        return dict(zip(pulse_labels(self.model), last.any(0), strict=True))

    def solution(self, fields: Series, plan: Schedule) -> Solution:
        fired = self.fired(plan)
        later: Series = dict.fromkeys(("ts", "_dt", "error"))
        return Solution(**fields, **later, model=self.model, scheme=self.scheme, _fired=fired)


def not_repeating(plan: Schedule, start: Start | None) -> Schedule:
    """`plan` without the pulses at its first instant that `start` has already had."""
    if start is None or plan.firing is None:
        return plan
    xp = namespace(plan.firing, start.fired)
    repeated = xp.asarray(plan.ends == plan.ends[0])[:, None] & start.fired[None]
    return dataclasses.replace(plan, firing=plan.firing & ~repeated)


def steps_of(block: Block, state: S, step: Callable[[S], S]) -> Callable[[Array, S], S]:
    """A function that takes the step of `block` at which a given number are left."""
    # A block of no length reads the rates just after the jump that it follows.
    info = jnp.finfo(block.dt.dtype)
    first = jnp.where(block.end > state.t, state.t, block.end + 8 * info.eps * jnp.abs(block.end))

    def timed(left: Array, state: S) -> S:
        # Counting back from the end keeps rounding in the time from building up.
        later = block.end - left.astype(block.dt.dtype) * block.dt
        return step(state.replace(t=jnp.where(left < block.steps, later, first)))

    return timed


def march(
    plan: Schedule,
    state: S,
    stepping: Callable[[Array], Callable[[S], S]],
    look: Callable[[S, ArrayLike], tuple[S, T]],
    pulsed: Callable[[S, Array | None], S] = lambda state, firing: state,
) -> tuple[S, T]:
    """The last state, and what `look(state, dt)` reports at each requested time.

    `stepping(dt)` gives the function that takes a step.
    """

    def through(state: S, block: Block) -> tuple[S, T]:
        timed, count = steps_of(block, state, stepping(block.dt)), block.steps

        def padded(state: S, left: jax.Array) -> tuple[S, None]:
            # A short block tries its first step again and again. A branch would cost more.
            later = timed(left, state)
            return tree_where(left > count, state, later) if uneven else later, None

        with jax.named_scope("steps"):  # Finds them in a profile or a compiled program.
            if plan.length is None:
                state = jax.lax.fori_loop(0, count, lambda k, now: timed(count - k, now), state)
            elif plan.length:
                lefts = jnp.arange(plan.length, 0, -1, count.dtype)
                state, _ = jax.lax.scan(recomputed(padded), state, lefts)
        state = pulsed(state.replace(t=block.end), block.firing)
        return look(state, jnp.where(count > 0, block.dt, 0))

    blocks = Block(plan.ends, plan.steps, plan.counts, plan.firing)
    # Where the first block has nothing to do, setting it apart may leave only full ones.
    apart = plan.length is not None and not plan.padded and plan.firing is None
    uneven = not apart
    if apart:
        state, first = look(state, 0)
        blocks = jax.tree.map(lambda column: column[1:], blocks)
    numbers = len(plan.ends) * (plan.length or 0) * sum(map(np.size, jax.tree.leaves(state)))
    body = recomputed(through) if numbers > _MOST_STORED * on_cpu() else through
    state, kept = as_one_kernel(jax.lax.scan)(body, state, blocks)
    if apart:
        kept = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, kept)
    return state, kept if plan.observed is None else jax.tree.map(lambda v: v[plan.observed], kept)
