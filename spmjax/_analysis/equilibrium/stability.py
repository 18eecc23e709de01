"""The eigenvalues of a whole model at an equilibrium, from its linearisation as one matrix."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax
import numpy as np

from spmjax._analysis.choice import compiled_to_suit, method
from spmjax._analysis.delays import Pipes
from spmjax._analysis.each_class import each_class
from spmjax._analysis.eigenvalues import StateSpace, confirmed, ordered
from spmjax._analysis.equilibrium.equations import EquilibriumProblem, env_rates
from spmjax._analysis.resolution import Conditions
from spmjax._language.parameters import Params
from spmjax._language.system import System
from spmjax._numerics.trees import to_host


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
        parts, self._environment = to_host(_linearise(problem, params, conditions, totals))
        self._parts = [
            jax.tree.map(lambda leaf, k=k: leaf[k], rows)
            for rows, amounts in parts
            for k in np.flatnonzero(invaders | (amounts != 0))
        ]
        env = dict(sorted(conditions[0].items()))
        self._pipes = Pipes(System(problem.model, params), env, first=False)
        levels = [len(part) for part in self._parts if len(part) > 1]
        self._levels = min(levels, default=4 if self._pipes else 1)
        self._neutral = neutral

    def matrix(self, level: int) -> np.ndarray:
        """The Jacobian in every group's states and then the environment, at one resolution."""
        variables, conditions = self._environment.b.shape
        spaces = [part[min(level, len(part) - 1)] for part in self._parts]
        # The outputs of all parts together are the conditions, of which the environment is first.
        padded = lambda rows: np.pad(rows, [(variables, 0), (0, 0)])
        spaces = [StateSpace(a, b, padded(c), padded(d)) for a, b, c, d in spaces]
        whole = StateSpace.connected([*spaces, self._environment], conditions)
        return self._pipes.within(np.asarray(whole.a), level)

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

    def onset(self, frequency: float) -> str:
        """The name of the bifurcation at which an oscillation of that frequency starts to grow."""
        return "hopf"


def is_stable(values: np.ndarray) -> bool:
    """Whether all decay by more than rounding could account for."""
    return not np.any(values.real > -1e-9 * abs(values))


@functools.partial(compiled_to_suit, static=(0,))
def _linearise(
    problem: EquilibriumProblem, params: Params, conditions: Conditions, totals: jax.Array
) -> tuple[Sequence[tuple[Sequence[StateSpace], jax.Array]], StateSpace]:
    """Each group with its totals, in a row for each species, and the environment."""
    linearised = lambda group, amount: method(group, dense=True).linearised(amount)
    pairs = zip(problem.groups(params, conditions), problem.amounts(totals), strict=True)
    parts = [(each_class(group, linearised, amounts), amounts) for group, amounts in pairs]
    system = problem.system(params, conditions)
    (inputs, within), variables = system.as_inputs(), sum(map(np.size, conditions[0].values()))
    slopes = jax.jacfwd(lambda e: env_rates(system, within(e).conditions))(inputs)
    nothing = np.zeros((variables, variables)), np.zeros((len(inputs), len(inputs)))
    return parts, StateSpace(nothing[0], slopes, np.eye(len(inputs), variables), nothing[1])
