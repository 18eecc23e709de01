"""A model's equilibria as a curve in its unknowns and some of its parameters."""

from __future__ import annotations

import jax
import numpy as np

from spmjax._analysis.continuation.pseudo_arclength import PseudoArclength
from spmjax._analysis.equilibrium.equations import (
    Balance,
    EquilibriumProblem,
    Roles,
    direction,
    evaluate,
)
from spmjax._analysis.equilibrium.stability import Linearisation
from spmjax._errors import ModelError
from spmjax._language.dependencies import dependencies
from spmjax._language.model import without_kernels
from spmjax._language.parameters import Params, flatten, float_dtype, updated
from spmjax._language.system import Values

Span = tuple[float, float]


def checked_span(problem: EquilibriumProblem, params: Params, name: str, span: Span) -> Span:
    dependencies(problem.model, params).require_read([name], "Cannot follow")
    if np.ndim(flatten(params)[name]):
        raise ModelError(f"Parameter {name!r} is an array. Scale it by a number, and follow that.")
    ends = np.ravel(np.asarray(span, float))
    if len(ends) != 2 or not np.all(np.isfinite(ends)) or ends[0] == ends[1]:
        raise ModelError(f"span must be two different finite numbers, (low, high), not {span!r}.")
    return float(ends.min()), float(ends.max())


class Equilibria(PseudoArclength):
    """The curve through an equilibrium. It ends with a span, or where something dies out.

    A point `z` holds the unknowns that are `present`, and then the parameters in `spans`.

    Attributes:
        origin: The point of the given `unknowns` and `params`.
        spans: Widened if need be to include that.
    """

    def __init__(
        self,
        problem: EquilibriumProblem,
        roles: Roles,
        params: Params,
        unknowns: np.ndarray,
        present: np.ndarray,
        spans: dict[str, Span],
    ) -> None:
        self.problem, self.roles, self.params, self.present = problem, roles, params, present
        self._last: dict[bytes, tuple[Balance, np.ndarray]] = {}
        values = {name: float(flatten(params)[name]) for name in spans}
        self.spans = {k: (min(*spans[k], v), max(*spans[k], v)) for k, v in values.items()}
        self.origin = np.append(unknowns[present], list(values.values()))
        vanishing, typical = roles.vanishing[present], roles.typical[present]
        (low, high), below = np.array(list(self.spans.values())).T, unknowns[present] < 0
        self.lower = np.append(np.where(vanishing & ~below, 0, -np.inf), low)
        self.upper = np.append(np.where(vanishing & below, 0, np.inf), high)
        # Two bifurcations within one step can cancel in a test function, so a span takes 40.
        step, eps = (high - low) / 40, float(np.finfo(typical.dtype).eps)
        self.coarsest = np.append(np.full(len(typical), np.inf), step)
        # A span that keeps one sign may cover decades, and is followed in relative steps.
        floors = np.where(vanishing, 1e-30, eps**0.35) * typical
        self.finest = np.append(floors, np.where(low * high > 0, 0, step))
        self.tolerance = 10 * eps**0.5

    @property
    def absent(self) -> tuple[str, ...]:
        """The names of those who are not `present`."""
        return tuple(np.array(self.problem.labels, object)[~self.present])

    def switched(self, z: np.ndarray, unknown: int, present: bool) -> Equilibria:
        """The curve through `z`, where `unknown` is 0, along which it is `present` or not."""
        mask = np.where(np.arange(len(self.present)) == unknown, present, self.present)
        point = self.params_at(z), self.unknowns(z)
        return Equilibria(self.problem, self.roles, *point, mask, self.spans)

    def unknowns(self, z: np.ndarray) -> np.ndarray:
        unknowns = np.zeros(len(self.present), float_dtype(self.params))
        unknowns[self.present] = z[: -len(self.spans)]
        return unknowns

    def params_at(self, z: np.ndarray) -> Params:
        values = z[-len(self.spans) :].astype(float_dtype(self.params))
        return updated(self.params, dict(zip(self.spans, map(np.asarray, values), strict=True)))

    def at(self, z: np.ndarray) -> tuple[Balance, np.ndarray]:
        """The balance, and the slopes of every excess in `z`."""
        if z.tobytes() not in self._last:
            params, unknowns = self.params_at(z), self.unknowns(z)
            along = lambda way: evaluate(self.problem, params, way, unknowns, self.roles)
            found = jax.device_get([along(direction(params, name)) for name in self.spans])
            slopes = [found[0][1][:, :-1][:, self.present], *(each[1][:, -1:] for each in found)]
            if len(self._last) > 8:
                del self._last[next(iter(self._last))]
            self._last[z.tobytes()] = found[0][0], np.hstack(slopes).astype(float)
        return self._last[z.tobytes()]

    def state(self, z: np.ndarray) -> tuple[Values, Values, Values]:
        """The environment, the integrals and the totals."""
        found = self.at(z)[0]
        integrals = without_kernels(self.problem.model, found.integrals)
        return found.env, integrals, jax.tree.map(np.sum, found.abundance.numbers)

    def system(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        state, slopes = self.at(z)
        return np.where(state.status == 0, state.excess[self.present], np.nan), slopes[self.present]

    def linearisation(self, z: np.ndarray) -> Linearisation:
        """Of those who are present."""
        state, totals = self.at(z)[0], self.unknowns(z)[self.problem.kinds[2]]
        around = self.params_at(z), (state.env, state.integrals), totals, int(state.conserved)
        return Linearisation(self.problem, *around, invaders=False)

    def sizes(self, z: np.ndarray) -> np.ndarray:
        """The values of a kernel integral share one size, and together count as one variable."""
        shared = np.sqrt(np.maximum(self.problem.siblings.sum(1), 1))
        sizes = (shared * self.problem.pooled(abs(self.unknowns(z))))[self.present]
        return np.append(sizes, abs(z[-len(self.spans) :]))
