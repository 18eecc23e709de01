"""Equilibria along a curve, as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from spmjax._analysis.family import Family
from spmjax._results.report import Contents, Report, Variables


def state_at(family: Family, z: np.ndarray) -> tuple[dict, dict, dict]:
    """The environment, the integrals and the totals."""
    state = family.at(z)[0]
    return state.env, state.integrals, jax.tree.map(np.sum, state.stock.numbers)


def stacked(states: list[tuple[dict, dict, dict]]) -> tuple[dict, dict, dict]:
    return jax.tree.map(lambda *each: np.stack(each), *states)


@dataclass(frozen=True, eq=False, repr=False)
class Track(Report):
    name: str
    values: np.ndarray
    env: dict[str, np.ndarray]
    integrals: dict[str, np.ndarray]
    totals: dict[str, np.ndarray]

    def _columns(self) -> dict[str, np.ndarray]:
        totals = {f"total_{name}": values for name, values in self.totals.items()}
        return {self.name: self.values} | self.env | self.integrals | totals

    def _contents(self) -> Contents:
        return self._table(self._columns())

    @staticmethod
    def _table(columns: dict[str, Any]) -> Contents:
        variables: Variables = {
            name: (("point", *(f"{name}_{k}" for k in range(values.ndim - 1))), values)
            for name, values in columns.items()
        }
        return Contents(variables, {}, {}, ("point",))


@dataclass(frozen=True, eq=False, repr=False)
class Locus(Track):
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

    def _columns(self) -> dict[str, np.ndarray]:
        return {self.second_name: self.second_values} | super()._columns()
