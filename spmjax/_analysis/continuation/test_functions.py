"""Finds the bifurcations within one step along a branch of equilibria."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from spmjax._analysis.continuation.equations import Family
from spmjax._analysis.continuation.pseudo_arclength import Curve, Node, Stalled, orientation

_SECANT_STEPS = 12
_WAVES = 8


class Event(NamedTuple):
    """`share` says how far into the step. `unknown` is the one that invades or dies out."""

    share: float
    kind: str
    node: Node
    unknown: int | None = None
    frequency: float | None = None


class Visit(NamedTuple):
    """A node, with the eigenvalues of those who are present and the excess of every unknown."""

    node: Node
    eigenvalues: np.ndarray
    excess: np.ndarray

    @classmethod
    def of(cls, family: Family, node: Node) -> Visit:
        return cls(node, family.linearisation(node.z).eigenvalues(0), _excess(family, node))


def visits(family: Family, curve: Curve, a: Visit, b: Visit, halvings: int = 4) -> list[Visit]:
    """Those after `a` up to `b`, so close that no eigenvalue can cross the axis unseen."""
    waves, partners = np.hstack([_partners(a, b), _partners(b, a)])
    if not halvings or np.all(
        abs(waves - partners) < np.maximum(abs(waves.real), 0.04 * abs(waves))
    ):
        return [b]
    middle = Visit.of(family, curve.between(a.node, b.node, 0.5))
    return [
        *visits(family, curve, a, middle, halvings - 1),
        *visits(family, curve, middle, b, halvings - 1),
    ]


def events(family: Family, curve: Curve, a: Visit, b: Visit) -> list[Event]:
    """In the order in which the step meets them."""
    found = []
    locate = functools.partial(curve.located, a.node, b.node)
    for kind, test in (
        ("fold", lambda node: node.tangent[-1] / node.unit[-1]),
        ("branch", orientation),
    ):
        before, after = test(a.node), test(b.node)
        # Where something dies out, the tests are undefined.
        if (
            before * after < 0
            and max(abs(before), abs(after)) > 10 * curve.tolerance
            and _whole(family, a, b)
        ):
            share, node = locate(test)
            found.append(Event(share, kind, node))
    for k in np.flatnonzero(~family.present & ((a.excess > 0) != (b.excess > 0))):
        share, node = locate(lambda node, k=k: _excess(family, node)[k])  # type: ignore[misc]
        found.append(Event(share, "branch", node, int(k)))
    return sorted(found + _hopf_points(family, curve, a, b), key=lambda event: event.share)


def _whole(family: Family, *visits: Visit) -> bool:
    absent = (family.roles.absent(family.unknowns(each.node.z)) for each in visits)
    return not any(np.any(each & family.present) for each in absent)


def _excess(family: Family, node: Node) -> np.ndarray:
    """Finite, so that a sign change can be bracketed where an invader cannot even mature."""
    return np.tanh(np.nan_to_num(family.at(node.z)[0].excess, nan=-1))


def _partners(visit: Visit, other: Visit) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvalues that oscillate, and the nearest to each at the other visit."""
    waves = visit.eigenvalues[visit.eigenvalues.imag > 0][:_WAVES]
    if not len(waves) or not len(other.eigenvalues):
        return waves, waves
    return waves, other.eigenvalues[np.argmin(abs(waves[:, None] - other.eigenvalues[None]), 1)]


def _hopf_points(family: Family, curve: Curve, a: Visit, b: Visit) -> list[Event]:
    growing, found = lambda values: values.real > curve.tolerance * abs(values), []
    for end, (waves, partners) in enumerate([_partners(a, b), _partners(b, a)]):
        for wave in waves[growing(waves) & ~growing(partners)]:
            found += _refined(family, curve, a.node, b.node, wave, end)
    return found


def _refined(
    family: Family, curve: Curve, a: Node, b: Node, wave: complex, end: int
) -> list[Event]:
    """The secant method, from the `end` of the step at which `wave` grows.

    It uses a finer resolution than the step did, so the root may lie just outside the step.
    """
    shares, values = [float(end)], [family.linearisation((a, b)[end].z).nearest(wave)]
    share = abs(end - 0.25)
    for _ in range(_SECANT_STEPS):
        node = curve.between(a, b, share)
        shares.append(share)
        values.append(family.linearisation(node.z).nearest(values[-1]))
        if (
            abs(values[-1].real) < curve.tolerance * abs(values[-1]) / 100
            or abs(shares[-1] - shares[-2]) < curve.tolerance
        ):
            frequency = abs(values[-1].imag)
            waving = abs(values[-1].real) < 1e-3 * frequency
            return [Event(share, "hopf", node, frequency=frequency)] * bool(waving)
        slope = (values[-1] - values[-2]).real / (shares[-1] - shares[-2])
        share = float(np.clip(share - values[-1].real / slope, -1, 2))
    raise Stalled
