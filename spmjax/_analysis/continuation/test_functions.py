"""Finds the bifurcations within one step along a branch of equilibria.

Each kind has a test function that changes sign there (Kuznetsov 2004, Elements of Applied
Bifurcation Theory): the tangent's component along the parameter at a fold, a determinant at a
branch point, an absentee's growth at an invasion, and an eigenvalue's real part at a Hopf point.
With a period the eigenvalues are Floquet exponents, so the last test finds period doubling too.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from spmjax._analysis.continuation.equations import Equilibria
from spmjax._analysis.continuation.pseudo_arclength import Node, Stalled, orientation


class Event(NamedTuple):
    """`share` says how far into the step. `unknown` is the one that invades or dies out."""

    share: float
    kind: str
    node: Node
    unknown: int | None = None
    frequency: float | None = None


class Spectrum(NamedTuple):
    """A node, with the eigenvalues of those who are present and the excess of every unknown."""

    node: Node
    eigenvalues: np.ndarray
    excess: np.ndarray

    @classmethod
    def of(cls, curve: Equilibria, node: Node) -> Spectrum:
        return cls(node, curve.linearisation(node.z).eigenvalues(0), _excess(curve, node))


def spectra(curve: Equilibria, a: Spectrum, b: Spectrum, halvings: int = 4) -> list[Spectrum]:
    """Those after `a` up to `b`, so close that no eigenvalue can cross the axis unseen."""
    waves, partners = np.hstack([_partners(a, b), _partners(b, a)])
    close = abs(waves - partners) < np.maximum(abs(waves.real), 0.04 * abs(waves))
    if not halvings or np.all(close):
        return [b]
    middle = Spectrum.of(curve, curve.between(a.node, b.node, 0.5))
    return spectra(curve, a, middle, halvings - 1) + spectra(curve, middle, b, halvings - 1)


def events(curve: Equilibria, a: Spectrum, b: Spectrum) -> list[Event]:
    """In the order in which the step meets them."""
    found: list[Event] = []
    locate = functools.partial(curve.located, a.node, b.node)
    # Where something dies out, these two tests are undefined.
    ends = (curve.roles.absent(curve.unknowns(each.node.z)) for each in (a, b))
    defined = not any(np.any(absent & curve.present) for absent in ends)
    turning = lambda node: node.tangent[-1] / node.unit[-1]
    for kind, test in ("fold", turning), ("branch", orientation):
        before, after = test(a.node), test(b.node)
        if defined and before * after < 0 and max(abs(before), abs(after)) > 10 * curve.tolerance:
            share, node = locate(test)
            # A branch that leaves a pitchfork turns there, which is no fold.
            found = [each for each in found if abs(each.share - share) > 0.1]
            found.append(Event(share, kind, node))
    for k in np.flatnonzero(~curve.present & ((a.excess > 0) != (b.excess > 0))):
        share, node = locate(lambda node, k=k: _excess(curve, node)[k])  # type: ignore[misc]
        found.append(Event(share, "branch", node, int(k)))
    growing = lambda values: values.real > curve.tolerance * abs(values)
    for end, (waves, partners) in enumerate([_partners(a, b), _partners(b, a)]):
        for wave in waves[growing(waves) & ~growing(partners)]:
            found += _hopf_point(curve, a.node, b.node, wave, end)
    return sorted(found, key=lambda event: event.share)


def _excess(curve: Equilibria, node: Node) -> np.ndarray:
    """Finite, so that a sign change can be bracketed where an invader cannot even mature."""
    return np.tanh(np.nan_to_num(curve.at(node.z).excess, nan=-1))


def _partners(spectrum: Spectrum, other: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """The 8 least damped eigenvalues that oscillate, and the nearest to each in `other`."""
    waves = spectrum.eigenvalues[spectrum.eigenvalues.imag > 0][:8]
    if not len(waves) or not len(other.eigenvalues):
        return waves, waves
    return waves, other.eigenvalues[np.argmin(abs(waves[:, None] - other.eigenvalues[None]), 1)]


def _hopf_point(curve: Equilibria, a: Node, b: Node, wave: complex, end: int) -> list[Event]:
    """The secant method, from the `end` of the step at which `wave` grows.

    It uses a finer resolution than the step did, so the root may lie just outside the step.
    """
    shares, values = [float(end)], [curve.linearisation((a, b)[end].z).nearest(wave)]
    share = abs(end - 0.25)
    for _ in range(12):  # It starts within a step of its root, and then needs about five.
        node = curve.between(a, b, share)
        shares.append(share)
        values.append(curve.linearisation(node.z).nearest(values[-1]))
        on_axis = abs(values[-1].real) < curve.tolerance * abs(values[-1]) / 100
        if on_axis or abs(shares[-1] - shares[-2]) < curve.tolerance:
            frequency = abs(values[-1].imag)
            waving = abs(values[-1].real) < 1e-3 * frequency
            kind = curve.linearisation(node.z).onset(frequency)
            return [Event(share, kind, node, frequency=frequency)] * bool(waving)
        slope = (values[-1] - values[-2]).real / (shares[-1] - shares[-2])
        share = float(np.clip(share - values[-1].real / slope, -1, 2))
    raise Stalled
