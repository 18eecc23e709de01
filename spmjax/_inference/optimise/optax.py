"""Minimises with an optax optimiser of the user's choice."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._inference.evaluation import Point, evaluate
from spmjax._inference.objective import Cost
from spmjax._inference.optimise.batching import Call, Task
from spmjax._inference.optimise.trust_region import (
    UNSOLVABLE,
    Descent,
    is_optimum,
    out_of_steps,
    tolerance_unit,
)
from spmjax._inference.problem import Problem

# Steps between two looks at convergence and stability; odd, so that a cycle of two shows.
_ROUND = 21


@dataclass(frozen=True)
class _Round:
    optimizer: Any

    def __call__(self, cost: Cost, u: Any, state: Any, caution: Any, steps: Any) -> Any:
        """The last vector and state, and the best vector on the way."""
        import optax

        update = optax.with_extra_args_support(self.optimizer).update

        def step(index: Any, carry: Any) -> Any:
            u, state, best, lowest = carry
            value, grad = jax.value_and_grad(cost)(u)
            best, lowest = jnp.where(value < lowest, u, best), jnp.fmin(value, lowest)
            change, new = update(grad, state, u, value=value, grad=grad, value_fn=cost.__call__)
            new = jax.tree.map(lambda leaf, old: jnp.asarray(leaf, old.dtype), new, state)
            return (u + caution * change).astype(u.dtype), new, best, lowest

        return jax.lax.fori_loop(0, steps, step, (u, state, u, jnp.full((), jnp.inf, u.dtype)))[:3]


def descend_with(optimizer: Any, problem: Problem, point: Point, steps: int) -> Task[Descent]:
    """If a round fails or ends higher, it goes back to the best point and halves its updates."""
    if not point.ok:
        return Descent(point, 0, UNSOLVABLE)
    dtype, free = problem.first.dtype, np.ones(len(point.u), bool)
    u, caution, taken = point.u.astype(dtype), 1.0, 0
    state = optimizer.init(u)
    while not is_optimum(problem, point, free, stalled=False):
        if taken == steps:
            return Descent(point, taken, out_of_steps(steps))
        # A line search would take the stability limit for a wall, so keep well away from it.
        if np.isfinite(point.dt):
            stable = (yield from evaluate(problem, point.u, 1.5 * point.dt)).dt
            if stable < point.dt:
                point = yield from evaluate(problem, point.u, point.dt / 2)
        count = min(_ROUND, steps - taken)
        arguments = Cost.of(problem, point.dt), u, state, caution, count
        [(u, state, best)] = yield [Call(_Round(optimizer), arguments)]
        taken += count
        last, lowest = (yield from evaluate(problem, u.astype(float), point.dt)), point
        if not last.ok or last.value > point.value:
            lowest = yield from evaluate(problem, best.astype(float), point.dt)
        before, point = point, min(point, last, lowest, key=lambda each: each.value)
        slack = 0.1 * tolerance_unit(problem, point)
        if not last.value < before.value + slack:
            u, caution = point.u.astype(dtype), caution / 2
            state = optimizer.init(u)
    return Descent(point, taken, None)
