"""Follows a bifurcation in a second parameter, by adding the equation that defines it."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable

import numpy as np

from spmjax._analysis.continuation.curves import Locus, state_at
from spmjax._analysis.continuation.equations import (
    ContinuationProblem,
    Span,
    checked_span,
    reaching,
)
from spmjax._analysis.continuation.pseudo_arclength import Node, Stalled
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
    problem = first.replace(spans=first.spans | {name: span})
    z = problem.point(first.unknowns(z), first.params_at(z))
    plain = problem.curve(z)
    halves, ok = [], True
    for heading in -1, 1:
        test: _Test = _Fold(problem, z, plain.unit(z))
        if period:
            test = _Hopf(problem, 2j * np.pi / period)
        elif invader:
            test = _Invasion(problem, problem.equilibria.labels.index(invader))
        curve = dataclasses.replace(
            plain, system=test.appended(plain.unit), tolerance=10 * plain.tolerance
        )
        jacobian = curve.system(z)[1]
        if not np.all(np.isfinite(jacobian)):
            raise SolverError(f"The {kind} point cannot be followed in {name!r} from here.")
        nodes = [curve.node(z, jacobian, heading * np.eye(len(z))[-1], curve.unit(z))]
        try:
            for node in curve.walk(nodes[0]):
                nodes.append(node)
                test.moved_to(node)
        except Stalled:
            ok = False
        halves.append([node.z for node in nodes])
        if len(nodes) > 1 and nodes[-1] is nodes[0]:
            break
    points = np.array(halves[0][::-1] + sum((half[1:] for half in halves[1:]), []))
    env, integrals, totals = stacked(state_at(problem, each) for each in points)
    first_name, (values, second_values) = next(iter(first.spans)), points[:, -2:].T
    return Locus(first_name, values, env, integrals, totals, kind, name, second_values, ok)


class _Test(abc.ABC):
    problem: ContinuationProblem

    @abc.abstractmethod
    def value(self, z: np.ndarray) -> float:
        """Vanishes at a kind of bifurcation."""

    def slopes(self, z: np.ndarray, value: float, unit: np.ndarray) -> np.ndarray:
        """By differences. They steer Newton's method, and do not affect the points found."""
        steps = unit * np.finfo(self.problem.roles.typical.dtype).eps ** (1 / 3)
        return np.array([self.value(z + step) - value for step in np.diag(steps)]) / steps

    def moved_to(self, node: Node) -> None:  # noqa: B027
        """Adapts to the last point that was found."""

    def appended(self, unit: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], tuple]:
        known: list[np.ndarray] = []

        def system(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, jacobian = self.problem.equations(z)
            if not np.all(np.isfinite(values)) or not np.all(np.isfinite(jacobian)):
                return np.full(len(z) - 1, np.nan), np.full((len(z) - 1, len(z)), np.nan)
            value = self.value(z)
            if not known or np.max(abs(z - known[0]) / unit(z)) > 0.01:
                known[:] = z, self.slopes(z, value, unit(z))
            return np.append(values, value), np.vstack([jacobian, known[1]])

        return system


class _Invasion(_Test):
    def __init__(self, problem: ContinuationProblem, unknown: int) -> None:
        self.problem, self._unknown = problem, unknown

    def value(self, z: np.ndarray) -> float:
        return float(self.problem.at(z)[0].excess[self._unknown])

    def slopes(self, z: np.ndarray, value: float, unit: np.ndarray) -> np.ndarray:
        return self.problem.at(z)[1][self._unknown]


class _Fold(_Test):
    """The determinant of the Jacobian, in fixed units."""

    def __init__(self, problem: ContinuationProblem, z: np.ndarray, unit: np.ndarray) -> None:
        self.problem, self._unit = problem, unit
        self._rows = np.max(abs(problem.equations(z)[1] * unit), 1, keepdims=True)

    def value(self, z: np.ndarray) -> float:
        return float(
            np.linalg.det((self.problem.equations(z)[1] * self._unit / self._rows)[:, :-2])
        )


class _Hopf(_Test):
    """The damping of the eigenvalue that is on the imaginary axis."""

    def __init__(self, problem: ContinuationProblem, eigenvalue: complex) -> None:
        self.problem, self._eigenvalue = problem, eigenvalue

    def value(self, z: np.ndarray) -> float:
        found = self.problem.linearisation(z).nearest(self._eigenvalue)
        return found.real / found.imag if found.imag > 1e-6 * abs(found) else np.nan

    def moved_to(self, node: Node) -> None:
        self._eigenvalue = self.problem.linearisation(node.z).nearest(self._eigenvalue)
