"""Follows a bifurcation in a second parameter, by adding the equation that defines it."""

from __future__ import annotations

import dataclasses

import numpy as np

from spmjax._analysis.continuation.curves import Locus, state_at
from spmjax._analysis.continuation.equations import (
    ContinuationProblem,
    Span,
    checked_span,
    reaching,
)
from spmjax._analysis.continuation.pseudo_arclength import PseudoArclength, Stalled
from spmjax._errors import ModelError, SolverError
from spmjax._numerics.trees import stacked


def follow(
    first: ContinuationProblem,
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
    span = reaching(checked_span(first.equilibria, first.params, name, span), first.params, name)
    problem = dataclasses.replace(first, spans=first.spans | {name: span})
    z = problem.point(first.unknowns(z), first.params_at(z))
    plain = problem.curve(z)
    halves, ok = [], True
    for heading in -1, 1:
        extended = _Extended(problem, plain, z, invader, period)
        curve = dataclasses.replace(plain, system=extended, tolerance=10 * plain.tolerance)
        jacobian = curve.system(z)[1]
        if not np.all(np.isfinite(jacobian)):
            raise SolverError(f"The {kind} point cannot be followed in {name!r} from here.")
        nodes = [curve.node(z, jacobian, heading * np.eye(len(z))[-1], curve.unit(z))]
        try:
            for node in curve.walk(nodes[0]):
                nodes.append(node)
                extended.moved_to(node.z)
        except Stalled:
            ok = False
        halves.append([node.z for node in nodes])
        if len(nodes) > 1 and nodes[-1] is nodes[0]:
            break
    points = np.array(halves[0][::-1] + sum((half[1:] for half in halves[1:]), []))
    env, integrals, totals = stacked(state_at(problem, each) for each in points)
    first_name, (values, second_values) = next(iter(first.spans)), points[:, -2:].T
    return Locus(first_name, values, env, integrals, totals, kind, name, second_values, ok)


class _Extended:
    """The equations of an equilibrium, and last a test function that vanishes at the bifurcation.

    That is the invader's excess, the damping of the eigenvalue on the imaginary axis at a Hopf
    point, or at a fold the determinant of the Jacobian, scaled as it was at `start`.
    """

    def __init__(
        self,
        problem: ContinuationProblem,
        curve: PseudoArclength,
        start: np.ndarray,
        invader: str | None,
        period: float | None,
    ) -> None:
        self._problem, self._unit = problem, curve.unit
        self._invader = None if invader is None else problem.equilibria.labels.index(invader)
        self._eigenvalue = 2j * np.pi / period if period else None
        rows = np.max(abs(problem.equations(start)[1] * curve.unit(start)), 1, keepdims=True)
        self._scales = curve.unit(start) / rows
        self._slopes: tuple[np.ndarray, np.ndarray] | None = None  # Where, and what they were.

    def moved_to(self, z: np.ndarray) -> None:
        """Keeps track of the eigenvalue, from the last point that was found."""
        if self._eigenvalue:
            self._eigenvalue = self._problem.linearisation(z).nearest(self._eigenvalue)

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, jacobian = self._problem.equations(z)
        if not np.all(np.isfinite(values)) or not np.all(np.isfinite(jacobian)):
            return np.full(len(z) - 1, np.nan), np.full((len(z) - 1, len(z)), np.nan)
        if self._invader is not None:
            state, slopes = self._problem.at(z)
            row = slopes[self._invader]
            return np.append(values, state.excess[self._invader]), np.vstack([jacobian, row])
        value, unit = self._test(z), self._unit(z)
        # Slopes only steer Newton's method, so differences will do, and so will those from nearby.
        if self._slopes is None or np.max(abs(z - self._slopes[0]) / unit) > 0.01:
            steps = unit * np.finfo(self._problem.roles.typical.dtype).eps ** (1 / 3)
            self._slopes = z, np.array([self._test(z + h) - value for h in np.diag(steps)]) / steps
        return np.append(values, value), np.vstack([jacobian, self._slopes[1]])

    def _test(self, z: np.ndarray) -> float:
        if not self._eigenvalue:
            return float(np.linalg.det((self._problem.equations(z)[1] * self._scales)[:, :-2]))
        found = self._problem.linearisation(z).nearest(self._eigenvalue)
        return found.real / found.imag if found.imag > 1e-6 * abs(found) else np.nan
