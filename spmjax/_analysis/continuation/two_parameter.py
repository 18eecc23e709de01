"""Follows a bifurcation in a second parameter, by adding the equation that defines it."""

from __future__ import annotations

import numpy as np

from spmjax._analysis.continuation.curves import Locus
from spmjax._analysis.continuation.equations import Equilibria, Span, checked_span
from spmjax._analysis.continuation.pseudo_arclength import Node, Stalled
from spmjax._errors import ModelError, SolverError
from spmjax._numerics.trees import stacked


def follow(
    first: Equilibria,
    z: np.ndarray,
    kind: str,
    invader: str | None,
    period: float | None,
    name: str,
    span: Span,
) -> Locus:
    if name in first.spans:
        raise ModelError(f"{name!r} is the parameter of this point. Name a second one.")
    if kind == "branch" and invader is None:
        raise ModelError(
            "Of the branch points, only those at which something invades can be followed."
        )
    spans = first.spans | {name: checked_span(first.equations.model, first.params, name, span)}
    curve = _Bifurcations(first, z, spans, invader, period)
    if not np.all(np.isfinite(curve.system(curve.origin)[1])):
        raise SolverError(f"The {kind} point cannot be followed in {name!r} from here.")
    points = np.array(curve.both_ways(curve.origin, curve.points))
    env, integrals, totals = stacked(map(curve.state, points))
    first_name, (values, second_values) = next(iter(spans)), points[:, -2:].T
    return Locus(first_name, values, env, integrals, totals, kind, name, second_values, curve.ok)


class _Bifurcations(Equilibria):
    """The equations of an equilibrium, and last a test function that vanishes at the bifurcation.

    That is the invader's excess, the damping of the eigenvalue on the imaginary axis at a Hopf
    point, or at a fold the determinant of the Jacobian, scaled as it was at the origin.
    """

    def __init__(
        self,
        first: Equilibria,
        z: np.ndarray,
        spans: dict[str, Span],
        invader: str | None,
        period: float | None,
    ) -> None:
        point = first.params_at(z), first.unknowns(z), first.present
        super().__init__(first.equations, *point, spans)
        self.tolerance, self.ok = 10 * self.tolerance, True
        self._invader = None if invader is None else self.equations.labels.index(invader)
        self._eigenvalue = self._first_eigenvalue = 2j * np.pi / period if period else None
        jacobian, unit = super().system(self.origin)[1], self.unit(self.origin)
        self._scales = unit / np.max(abs(jacobian * unit), 1, keepdims=True)
        self._slopes: tuple[np.ndarray, np.ndarray] | None = None  # Where, and what they were.

    def points(self, start: Node) -> tuple[list[np.ndarray], bool]:
        """Those from `start` on, and whether they come back to it. A stall clears `ok`."""
        found, self._eigenvalue = [start.z], self._first_eigenvalue
        try:
            for node in self.walk(start):
                found.append(node.z)
                if self._eigenvalue:
                    self._eigenvalue = self.linearisation(node.z).nearest(self._eigenvalue)
        except Stalled:
            self.ok = False
        return found, len(found) > 1 and found[-1] is start.z

    def system(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, jacobian = super().system(z)
        if not np.all(np.isfinite(values)) or not np.all(np.isfinite(jacobian)):
            return np.full(len(z) - 1, np.nan), np.full((len(z) - 1, len(z)), np.nan)
        if self._invader is not None:
            excess, row = (each[self._invader] for each in self.at(z)[:2])
            return np.append(values, excess), np.vstack([jacobian, row])
        value, unit = self._test(z), self.unit(z)
        # Slopes only steer Newton's method, so differences will do, and so will those from nearby.
        if self._slopes is None or np.max(abs(z - self._slopes[0]) / unit) > 0.01:
            steps = unit * np.finfo(self.roles.typical.dtype).eps ** (1 / 3)
            self._slopes = z, np.array([self._test(z + h) - value for h in np.diag(steps)]) / steps
        return np.append(values, value), np.vstack([jacobian, self._slopes[1]])

    def _test(self, z: np.ndarray) -> float:
        if not self._eigenvalue:
            return float(np.linalg.det((super().system(z)[1] * self._scales)[:, :-2]))
        found = self.linearisation(z).nearest(self._eigenvalue)
        return found.real / found.imag if found.imag > 1e-6 * abs(found) else np.nan
