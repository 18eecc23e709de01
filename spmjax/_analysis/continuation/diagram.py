"""What `continuation` returns."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from spmjax._analysis.continuation.curves import POINT, EquilibriumCurve, Locus
from spmjax._analysis.continuation.equations import Equilibria
from spmjax._analysis.continuation.two_parameter import follow
from spmjax._language.parameters import Params
from spmjax._numerics.trees import chained
from spmjax._results.contents import Contents
from spmjax._results.report import Report


@dataclass(frozen=True, eq=False, repr=False)
class Bifurcation(Report):
    """A point at which equilibria change their number or their stability.

    Attributes:
        kind: "fold", "branch" (something invades or dies out, or two branches cross) or "hopf".
        name: The parameter that was varied.
        value: Its value here.
        params: All the parameters here.
        env: The environment variables by name.
        integrals: The weighted totals by name.
        totals: The size of each population by name.
        invader: At a branch point, the population or variable that invades or dies out.
        period: At a Hopf point, that of the cycles which are born there.
    """

    kind: str
    name: str
    value: float
    params: Params
    env: dict[str, np.ndarray]
    integrals: dict[str, np.ndarray]
    totals: dict[str, np.ndarray]
    invader: str | None
    period: float | None
    _problem: Equilibria
    _z: np.ndarray

    def follow(self, name: str, span: tuple[float, float]) -> Locus:
        """How this point moves as a second parameter, `name`, varies over `span`.

        The first parameter is free within the span that it had.
        """
        return follow(self._problem, self._z, self.kind, self.invader, self.period, name, span)

    def __repr__(self) -> str:
        detail = self.invader or (self.period and f"period {self.period:.6g}")
        return f"{self.kind} at {self.name} = {self.value:.8g}" + f" ({detail})" * bool(detail)

    def _contents(self) -> Contents:
        contents = Contents((), kind=self.kind, invader=self.invader, period=self.period)
        contents.named((), "parameter", {self.name: self.value})
        return contents.state((), self.env, self.integrals, self.totals)


@dataclass(frozen=True, eq=False, repr=False)
class Branch(EquilibriumCurve):
    """A curve of equilibria, as arrays in the order of its points.

    Attributes:
        name: The parameter that was varied.
        values: Its values.
        env: The environment variables by name.
        integrals: The weighted totals by name.
        totals: The size of each population by name.
        stable: Whether each equilibrium is stable, against invasion too.
        absent: The populations and variables that are 0 all along.
    """

    stable: np.ndarray
    absent: tuple[str, ...]

    def __repr__(self) -> str:
        who = f"without {', '.join(self.absent)}" if self.absent else "with everyone"
        stable = "all" if self.stable.all() else "partly" if self.stable.any() else "not"
        reach = f"{self.values.min():.6g} to {self.values.max():.6g}"
        return f"branch {who}: {self.name} from {reach}, {stable} stable"

    def _contents(self) -> Contents:
        return self._tabled(Contents(POINT).variables(POINT, stable=self.stable))


@dataclass(frozen=True, eq=False, repr=False)
class Diagram(Report):
    """The equilibria of a model over a range of one parameter.

    Attributes:
        name: The parameter.
        points: The bifurcations, in order of their value.
        branches: The curves of equilibria; first the one that it started on.
        stalled_at: The values at which a branch could not be followed any further.
    """

    name: str
    points: list[Bifurcation]
    branches: list[Branch]
    stalled_at: list[float] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether every branch was followed to its end."""
        return not self.stalled_at

    def __repr__(self) -> str:
        lines = [*map(repr, self.branches), *map(repr, self.points)]
        lines += [f"stalled at {self.name} = {value:.6g}" for value in self.stalled_at]
        return "\n  ".join([f"Equilibria along {self.name}", *lines])

    def _contents(self) -> Contents:
        contents = Contents(POINT, ok=self.ok).variables(
            ("bifurcation",),
            bifurcation_kind=np.array([point.kind for point in self.points], str),
            bifurcation_value=[point.value for point in self.points],
        )
        if not self.branches:
            return contents.variables(POINT, stable=[], branch=[])
        stable, index, *columns = chained(
            (b.stable, np.full(len(b.values), k), b.values, b.env, b.integrals, b.totals)
            for k, b in enumerate(self.branches)
        )
        contents.variables(POINT, stable=stable, branch=index)
        return EquilibriumCurve(self.name, *columns)._tabled(contents)
