"""Follows a curve F(z) = 0 through its turning points, by pseudo-arclength continuation.

Each step goes along the tangent, and Newton's method returns to the curve within the plane normal
to it (Keller 1977, "Numerical solution of bifurcation and nonlinear eigenvalue problems"). It runs
on the host. Lengths are in units of the largest step that each variable may take.
"""

from __future__ import annotations

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from spmjax._numerics.newton import newton

T = TypeVar("T")


class Node(NamedTuple):
    """A point of the curve. `unit` is the largest step in each variable from there."""

    z: np.ndarray
    jacobian: np.ndarray
    tangent: np.ndarray
    unit: np.ndarray


class Stalled(Exception):
    """The curve could not be followed any further."""


class PseudoArclength(abc.ABC):
    """A curve that is given by one equation fewer than it has variables.

    Attributes:
        lower: The limits at which the curve ends.
        upper: The same above.
        finest: The step below which no variable needs to be resolved.
        coarsest: The step that none may exceed.
        tolerance: The correction, in steps, at which a point counts as found.
        shortest: A curve that needs shorter steps than this counts as stalled.
    """

    lower: np.ndarray
    upper: np.ndarray
    finest: np.ndarray
    coarsest: np.ndarray
    tolerance: float
    shortest = 1e-4

    @abc.abstractmethod
    def system(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F and its Jacobian; NaN where undefined."""

    @abc.abstractmethod
    def sizes(self, z: np.ndarray) -> np.ndarray:
        """The size of each variable at a point, to which its steps are relative."""

    def unit(self, z: np.ndarray, before: np.ndarray | float = 0) -> np.ndarray:
        # A variable may change by 30%. Its step shrinks more slowly, so that it can pass zero.
        wanted = np.maximum(0.3 * self.sizes(z), 0.85 * before)
        return np.minimum(np.maximum(wanted, self.finest), self.coarsest)

    def corrected(
        self, z: np.ndarray, normal: np.ndarray, unit: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The point of the curve in the plane through `z`, with the Jacobian there."""
        held = (normal != 0) & (np.count_nonzero(normal) == 1)  # Exactly, free of rounding.

        def step(z: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
            (value, jacobian), unit = self.system(z), np.maximum(unit, self.unit(z))
            try:
                with np.errstate(all="ignore"):
                    matrix, rows = _equilibrated(np.vstack([jacobian, normal]) * unit)
                    change = unit * np.linalg.solve(matrix, np.append(value, 0) / rows)
            except np.linalg.LinAlgError:
                return z, np.nan, unit
            return np.where(held, z, z - change), np.max(abs(change / unit)), unit

        # A step that needs more than 8 corrections is too long, and halving it is quicker.
        z, _, _, converged = newton(step, z, unit, self.tolerance, 8, traced=False)
        return (z, self.system(z)[1]) if converged else None

    def pinned(
        self, z: np.ndarray, index: int, value: float, unit: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The point near `z` at which one variable has a given value."""
        normal = np.arange(len(z)) == index
        return self.corrected(np.where(normal, value, z), normal.astype(float), unit)

    def node(
        self, z: np.ndarray, jacobian: np.ndarray, heading: np.ndarray, unit: np.ndarray
    ) -> Node:
        """With a tangent one step long, on the side of `heading`."""
        scaled = _equilibrated(jacobian * unit)[0]
        tangent = np.linalg.svd(scaled)[2][-1] if len(scaled) else np.ones(1)
        return Node(z, jacobian, np.copysign(1, tangent @ (heading / unit)) * tangent * unit, unit)

    def between(self, a: Node, b: Node, share: float) -> Node:
        if share in (0, 1):
            return (a, b)[int(share)]
        found = self.corrected(a.z + share * (b.z - a.z), (b.z - a.z) / a.unit**2, a.unit)
        if found is None:
            raise Stalled
        return self.node(*found, b.z - a.z, a.unit)

    def located(self, a: Node, b: Node, test: Callable[[Node], float]) -> tuple[float, Node]:
        """Where on a step `test` changes sign: the share of the step, and the point."""
        from scipy.optimize import brentq

        tried: list[tuple[float, float, Node]] = []

        def value(share: float) -> float:
            node = self.between(a, b, share)
            tried.append((test(node), share, node))
            return tried[-1][0]

        try:
            share = brentq(value, 0, 1, xtol=self.tolerance / 100)
            return share, self.between(a, b, share)
        except Stalled:
            # Where two curves cross the Jacobian is singular, and Newton's method may fail.
            for _ in range(20):
                low, high = (
                    min((each for each in tried if side * each[0] >= 0), key=lambda e: abs(e[0]))
                    for side in (-1, 1)
                )
                with contextlib.suppress(Stalled):
                    value((low[1] + high[1]) / 2)
            if abs(high[1] - low[1]) > 0.1:
                raise
            return min(low, high, key=lambda each: abs(each[0]))[1:]

    def both_ways(self, z: np.ndarray, walk: Callable[[Node], tuple[list[T], bool]]) -> list[T]:
        """What `walk` finds along the whole curve through `z`. It also says if it came back."""
        start = self.node(z, self.system(z)[1], np.eye(len(z))[-1], self.unit(z))
        onward, closed = walk(start)
        return onward if closed else walk(start._replace(tangent=-start.tangent))[0][:0:-1] + onward

    def walk(self, start: Node, most_steps: int = 1000) -> Iterator[Node]:
        """The nodes after `start`, until one lies on a limit or is `start` again."""
        node, step = start, 0.3
        for count in range(most_steps):
            beyond = np.where(node.tangent > 0, self.upper, self.lower) - node.z
            with np.errstate(divide="ignore", invalid="ignore"):
                room = np.where(node.tangent == 0, np.inf, beyond / node.tangent)
            if room.min() <= 0:
                return
            while (following := self._step(node, step, room)) is None:
                step = min(step, room.min()) / 2
                if step < self.shortest:
                    raise Stalled
            home = (start.z - node.z) / node.unit
            stride = (following.z - node.z) / node.unit
            along = home @ stride / (stride @ stride)
            passes_home = np.linalg.norm(home - along * stride) < 0.1 * np.linalg.norm(stride)
            if count > 2 and 0 < along <= 1 and passes_home:
                yield start
                return
            yield following
            on_limit = (following.z == self.lower) | (following.z == self.upper)
            if np.any(on_limit & (following.z != node.z)):
                return
            node, step = following, min(1.5 * step, 1)
        raise Stalled

    def _step(self, node: Node, step: float, room: np.ndarray) -> Node | None:
        """None if it is too long. `room` is the length at which each variable meets its limit."""
        limit = int(np.argmin(room))
        ends = room[limit] <= 1.2 * step
        step = room[limit] if ends else step
        guess = node.z + step * node.tangent
        if ends:
            end = (self.upper if node.tangent[limit] > 0 else self.lower)[limit]
            found = self.pinned(guess, limit, end, node.unit)
        else:
            found = self.corrected(guess, node.tangent / node.unit**2, node.unit)
        if found is None or np.any((found[0] < self.lower) | (found[0] > self.upper)):
            return None
        z, jacobian = found
        if ends and not np.any(jacobian[:, limit]):  # A variable that is held at 0 has no slopes.
            jacobian = np.where(np.arange(len(z)) == limit, node.jacobian, jacobian)
        following = self.node(z, jacobian, node.tangent, self.unit(z, node.unit))
        turn = following.tangent / node.unit
        smooth = turn @ (node.tangent / node.unit) > 0.95 * np.linalg.norm(turn)
        close = np.linalg.norm((z - guess) / node.unit) < 0.2 * step
        # A corner stays a corner however short the step.
        return following if (smooth and close) or step < 30 * self.shortest else None


def orientation(node: Node) -> float:
    """Changes sign where another curve crosses this one."""
    matrix = np.vstack([node.jacobian * node.unit, node.tangent / node.unit])
    return float(np.linalg.det(_equilibrated(matrix)[0]))


def _equilibrated(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.max(abs(matrix), 1)
    sizes = np.where(sizes == 0, 1, sizes)
    return matrix / sizes[:, None], sizes
