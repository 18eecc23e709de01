"""Equilibria along a curve, as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.text import by_name

POINT = ("point",)


def quantities(result: Any) -> dict[str, Any]:
    """The totals, the environment and the integrals of a result that holds them as dicts."""
    return by_name(total=result.totals, env=result.env, integral=result.integrals)


@dataclass(frozen=True, eq=False, repr=False)
class EquilibriumCurve(Report):
    name: str
    values: np.ndarray
    env: dict[str, np.ndarray]
    integrals: dict[str, np.ndarray]
    totals: dict[str, np.ndarray]

    def _tabled(self, contents: Contents) -> Contents:
        contents.named(POINT, "parameter", {self.name: self.values})
        return contents.state(POINT, self.env, self.integrals, self.totals)


@dataclass(frozen=True, eq=False, repr=False)
class Locus(EquilibriumCurve):
    """A curve of bifurcations of one kind in the plane of two parameters.

    Attributes:
        kind: That of the bifurcations.
        name: The first parameter.
        values: Its values along the curve.
        second_name: The second parameter.
        second_values: Its values along the curve.
        env: The environment variables by name.
        integrals: The weighted totals by name.
        totals: The size of each population by name.
        ok: Whether both ends lie on the edge of a span or where something dies out. If not, the
            curve was lost there, as happens where a Hopf point's frequency falls to 0.
    """

    kind: str
    second_name: str
    second_values: np.ndarray
    ok: bool

    def __repr__(self) -> str:
        ends = (f"({self.values[k]:.6g}, {self.second_values[k]:.6g})" for k in (0, -1))
        note = "" if self.ok else "; it could not be followed further"
        plane = f"({self.name}, {self.second_name})"
        return f"{self.kind} points in {plane} from {' to '.join(ends)}{note}"

    def _contents(self) -> Contents:
        contents = Contents(POINT, kind=self.kind, ok=self.ok)
        return self._tabled(
            contents.named(POINT, "parameter", {self.second_name: self.second_values})
        )
