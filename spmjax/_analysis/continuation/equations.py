"""A model's equilibria as a curve in its unknowns and some of its parameters."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field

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
from spmjax._language.parameters import Params, flatten, float_dtype, updated

# The fewest steps across a span. Two bifurcations within one step can cancel in a test function.
_STEPS = 40

Span = tuple[float, float]


def checked_span(problem: EquilibriumProblem, params: Params, name: str, span: Span) -> Span:
    dependencies(problem.model, params).require_read([name], "Cannot follow")
    if np.ndim(flatten(params)[name]):
        raise ModelError(f"Parameter {name!r} is an array. Scale it by a number, and follow that.")
    ends = np.ravel(np.asarray(span, float))
    if len(ends) != 2 or not np.all(np.isfinite(ends)) or ends[0] == ends[1]:
        raise ModelError(f"span must be two different finite numbers, (low, high), not {span!r}.")
    return float(ends.min()), float(ends.max())


def reaching(span: Span, params: Params, name: str) -> Span:
    """`span`, widened if need be to include the parameter's value."""
    value = float(flatten(params)[name])
    return min(span[0], value), max(span[1], value)


@dataclass(frozen=True, eq=False)
class ContinuationProblem:
    """A point `z` holds the unknowns that are `present`, and then the parameters in `spans`."""

    equilibria: EquilibriumProblem
    params: Params
    roles: Roles
    present: np.ndarray
    spans: dict[str, Span]
    _last: dict[bytes, tuple[Balance, np.ndarray]] = field(default_factory=dict, init=False)

    def switched(self, unknown: int) -> ContinuationProblem:
        """With an unknown present that was absent, or the other way round."""
        flipped = np.arange(len(self.present)) == unknown
        return dataclasses.replace(self, present=self.present ^ flipped)

    def point(self, unknowns: np.ndarray, params: Params) -> np.ndarray:
        values = [flatten(params)[name] for name in self.spans]
        return np.append(unknowns[self.present], values).astype(float)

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
            along = lambda way: evaluate(self.equilibria, params, way, unknowns, self.roles)
            found = jax.device_get([along(direction(params, name)) for name in self.spans])
            slopes = [found[0][1][:, :-1][:, self.present], *(each[1][:, -1:] for each in found)]
            if len(self._last) > 8:
                del self._last[next(iter(self._last))]
            self._last[z.tobytes()] = found[0][0], np.hstack(slopes).astype(float)
        return self._last[z.tobytes()]

    def equations(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        state, slopes = self.at(z)
        return np.where(state.status == 0, state.excess[self.present], np.nan), slopes[self.present]

    def linearisation(self, z: np.ndarray) -> Linearisation:
        """Of those who are present."""
        state, totals = self.at(z)[0], self.unknowns(z)[self.equilibria.kinds[2]]
        neutral = int(np.sum(self.roles.conserved) + np.round(state.invariants))
        conditions = state.env, state.integrals
        return Linearisation(
            self.equilibria, self.params_at(z), conditions, totals, neutral, invaders=False
        )

    def curve(self, z: np.ndarray) -> PseudoArclength:
        """The curve through `z`. It ends with a span, or where something dies out."""
        vanishing, typical = self.roles.vanishing[self.present], self.roles.typical[self.present]
        low, high = np.array(list(self.spans.values())).T
        below = z[: len(typical)] < 0
        step, eps = (high - low) / _STEPS, float(np.finfo(typical.dtype).eps)
        return PseudoArclength(
            self.equations,
            lower=np.append(np.where(vanishing & ~below, 0, -np.inf), low),
            upper=np.append(np.where(vanishing & below, 0, np.inf), high),
            # A span that keeps one sign may cover decades, and is followed in relative steps.
            finest=np.append(
                np.where(vanishing, 1e-30, eps**0.35) * typical, np.where(low * high > 0, 0, step)
            ),
            coarsest=np.append(np.full(len(typical), np.inf), step),
            tolerance=10 * eps**0.5,
            sizes=self._sizes,
        )

    def _sizes(self, z: np.ndarray) -> np.ndarray:
        """The values of a kernel integral share one size, and together count as one variable."""
        shared = np.sqrt(np.maximum(self.equilibria.siblings.sum(1), 1))
        sizes = (shared * self.equilibria.pooled(abs(self.unknowns(z))))[self.present]
        return np.append(sizes, abs(z[-len(self.spans) :]))
