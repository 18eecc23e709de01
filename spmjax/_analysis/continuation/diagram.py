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
        kind: "fold", "branch" (something invades or dies out, or two branches cross) or "hopf";
            with seasons or pulses, "period doubling" or "neimark-sacker" in place of "hopf".
        name: The parameter that was varied.
        value: Its value here.
        params: All the parameters here.
        env: The environment variables by name.
        integrals: The weighted totals by name.
        totals: The size of each population by name.
        invader: At a branch point, the population or variable that invades or dies out.
        period: That of the cycles which are born here, if any are.
        branches: The positions in `Diagram.branches` of those that it lies on. At an invasion
            there are two, and the one without the invader comes first.
        absent: The populations and variables that are 0 on the first of those.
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
    branches: tuple[int, ...] = ()
    absent: tuple[str, ...] = ()

    @property
    def branch(self) -> int | None:
        """The first of `branches`."""
        return self.branches[0] if self.branches else None

    def follow(self, name: str, span: tuple[float, float]) -> Locus:
        """How this point moves as a second parameter, `name`, varies over `span`.

        The first parameter is free within the span that it had.
        """
        return follow(self._problem, self._z, self.kind, self.invader, self.period, name, span)

    def __repr__(self) -> str:
        detail = self.invader or (self.period and f"period {self.period:.6g}")
        text = f"{self.kind} at {self.name} = {self.value:.8g}" + f" ({detail})" * bool(detail)
        which = "branch" + "es" * (len(self.branches) > 1)
        return text + f" on {which} {' and '.join(map(str, self.branches))}" * bool(self.branches)

    def _contents(self) -> Contents:
        contents = Contents((), kind=self.kind, invader=self.invader, period=self.period)
        if self.branches:
            contents.variables((), branch=self.branches[0], absent=", ".join(self.absent))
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
        kinds: For each equilibrium, the kind of bifurcation that it is, or else "".
    """

    stable: np.ndarray
    absent: tuple[str, ...]
    kinds: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        """Who is on it, in words."""
        return f"without {', '.join(self.absent)}" if self.absent else "with everyone"

    def __repr__(self) -> str:
        return f"branch {self._summary()}"

    def _summary(self) -> str:
        stable = "all" if self.stable.all() else "partly" if self.stable.any() else "not"
        reach = f"{self.values.min():.6g} to {self.values.max():.6g}"
        return f"{self.label}: {self.name} from {reach}, {stable} stable"

    def _marks(self) -> dict[str, np.ndarray]:
        """The columns of a table that say what each equilibrium is."""
        count = len(self.values)
        absent, kinds = np.full(count, ", ".join(self.absent)), self.kinds or ("",) * count
        return {"stable": self.stable, "absent": absent, "kind": np.array(kinds, str)}

    def _contents(self) -> Contents:
        return self._tabled(Contents(POINT).variables(POINT, **self._marks()))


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
        lines = [f"branch {k} {each._summary()}" for k, each in enumerate(self.branches)]
        lines += map(repr, self.points)
        lines += [f"stalled at {self.name} = {value:.6g}" for value in self.stalled_at]
        return "\n  ".join([f"Equilibria along {self.name}", *lines])

    def _contents(self) -> Contents:
        contents = Contents(POINT, ok=self.ok).variables(
            ("bifurcation",),
            bifurcation_kind=np.array([point.kind for point in self.points], str),
            bifurcation_value=[point.value for point in self.points],
            bifurcation_branch=np.array([(*point.branches, -1)[0] for point in self.points], int),
        )
        if not self.branches:
            return contents.variables(POINT, stable=[], branch=[])
        marks, index, *columns = chained(
            (b._marks(), np.full(len(b.values), k), b.values, b.env, b.integrals, b.totals)
            for k, b in enumerate(self.branches)
        )
        contents.variables(POINT, **marks, branch=index)
        return EquilibriumCurve(self.name, *columns)._tabled(contents)
