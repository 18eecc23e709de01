"""The eigenvalues of a whole model at an equilibrium, from its linearisation as one matrix."""

from __future__ import annotations

import functools

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from spmjax._analysis.base import Conditions, Linearised, is_fed
from spmjax._analysis.choice import groups, method
from spmjax._analysis.eigenvalues import confirmed, ordered
from spmjax._analysis.equilibrium.equations import EquilibriumProblem, env_rates
from spmjax._language.parameters import Params
from spmjax._tracing import compiled


class Linearisation:
    """Each group's linear equations, closed by the integrals and the environment, on the host.

    Args:
        problem: The model.
        params: Its parameters.
        conditions: The environment and the integrals at the equilibrium.
        totals: Those of the groups without inflow.
        neutral: How many totals are conserved. Each has an eigenvalue 0, which is left out.
        invaders: Whether to include the groups that are absent.
    """

    def __init__(
        self,
        problem: EquilibriumProblem,
        params: Params,
        conditions: Conditions,
        totals: np.ndarray,
        neutral: int,
        invaders: bool = True,
    ) -> None:
        parts, slopes = jax.tree.map(np.asarray, _linearise(problem, params, conditions, totals))
        self._parts = [part for part, total in parts if invaders or total != 0]
        self._slopes, self._neutral = slopes, neutral
        self._levels = min((part.levels for part in self._parts if part.levels > 1), default=1)

    def matrix(self, level: int) -> np.ndarray:
        """The Jacobian in every group's states and then the environment, at one resolution."""
        from scipy.linalg import block_diag

        variables, inputs = self._slopes.shape
        spaces = [part.state_space(min(level, part.levels - 1)) for part in self._parts]
        if not spaces:
            return self._slopes[:, :variables].astype(float)
        d = np.sum([space.d for space in spaces], 0)
        direct = np.hstack([*(space.c for space in spaces), d[:, :variables]])
        integrals = np.linalg.solve(np.eye(inputs - variables) - d[:, variables:], direct)
        states = direct.shape[1]
        conditions = np.vstack([np.eye(variables, states, states - variables), integrals])
        own = block_diag(*(space.a for space in spaces), np.zeros((variables, variables)))
        return own + np.vstack([*(space.b for space in spaces), self._slopes]) @ conditions

    def eigenvalues(self, level: int) -> np.ndarray:
        values = np.linalg.eigvals(self.matrix(level))
        return ordered(values[np.argsort(abs(values))[self._neutral :]])

    def leading(self, count: int) -> np.ndarray:
        return confirmed(self.eigenvalues, self._levels, count)

    def nearest(self, value: complex) -> complex:
        """The eigenvalue nearest to `value`, at a high resolution, by inverse iteration."""
        from scipy.linalg import lu_factor, lu_solve, matrix_balance

        matrix = matrix_balance(self.matrix(2), permute=False)[0]
        vector = np.cos(np.arange(len(matrix)) ** 2).astype(complex)
        for _ in range(6):
            shift = value + 1e-9 * abs(value)
            factors = lu_factor(matrix - shift * np.eye(len(matrix)))
            for _ in range(6):
                last = vector / np.linalg.norm(vector)
                vector = lu_solve(factors, last)
            gain = np.vdot(last, vector)
            value = shift + 1 / gain
            if np.linalg.norm(vector / gain - last) < 1e-10:
                break
        return value


def is_stable(values: np.ndarray) -> bool:
    """Whether all decay by more than rounding could account for."""
    return not np.any(values.real > -1e-9 * abs(values))


@functools.partial(compiled, static=(0,))
def _linearise(
    problem: EquilibriumProblem, params: Params, conditions: Conditions, totals: jax.Array
) -> tuple[list[tuple[Linearised, jax.Array | int]], jax.Array]:
    system, (flat, unravel) = problem.system(params), ravel_pytree(conditions)
    parts = []
    for group in groups(problem.model):
        total = 1 if is_fed(group) else totals[problem.closed.index(group)]
        linear = method(group, params, problem.resolution).linearised(conditions, total)
        parts.append((linear, total))
    return parts, jax.jacfwd(lambda e: env_rates(system, unravel(e)))(flat.astype(system.dtype))
