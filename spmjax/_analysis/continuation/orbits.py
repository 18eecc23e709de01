"""The equations of a state that returns each period, in the form that `continuation` follows.

The unknowns are the amount of each lineage, and then the state with each lineage scaled to a total
of 1. So one that is absent still has a shape, and its excess is the logarithm of its growth.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.accuracy import Accuracy
from spmjax._analysis.base import Abundance
from spmjax._analysis.continuation.equations import Evaluated, State
from spmjax._analysis.demography.problem import checked_period
from spmjax._analysis.equilibrium.equations import Roles, direction
from spmjax._analysis.failures import explained
from spmjax._analysis.shooting.floquet import Floquet, returned_slopes
from spmjax._analysis.shooting.period_map import (
    PeriodicProblem,
    Setting,
    image,
    linearised,
    setting_of,
)
from spmjax._analysis.shooting.results import checked_setting, judged, observed
from spmjax._analysis.shooting.roles import Roles as Lineages
from spmjax._analysis.shooting.roles import floors, neutral_count, returned, trace
from spmjax._analysis.shooting.search import Orbit, newton_step, on_other_grid, polished, search
from spmjax._analysis.shooting.states import Layout
from spmjax._errors import SolverError
from spmjax._language.parameters import Params
from spmjax._language.rates import Rate
from spmjax._language.system import Values
from spmjax._numerics.arrays import Vector
from spmjax._tracing import compiled

T = TypeVar("T")


class Orbits:
    """The `Equations` of a model with seasons or pulses, on the finer grid if there are two."""

    def __init__(
        self, problem: PeriodicProblem, params: Params, guess: Values, period: Rate
    ) -> None:
        setting = checked_setting(problem, params, checked_period(period, params))
        self._found = found = jax.device_get(search(problem, setting, guess))
        if found.status:
            raise SolverError(explained(found.status, "equilibrium to start from"))
        self._problem, self._period, self.model = problem, period, problem.model
        self._level, layout, orbit = len(problem.layouts) - 1, problem.layouts[-1], found.orbits[-1]
        leaders, owners = np.flatnonzero(found.roles.leads), layout.owners
        # For each lineage and each entry of the state, whether that is part of it.
        members = np.asarray(found.roles.lineages[owners] == leaders[:, None], float)
        self._members: np.ndarray = members
        self._lineages = np.argmax(np.vstack([members, np.ones(len(owners))]), 0)
        self._floors = np.asarray(floors(layout, found.roles, orbit.usual))
        self.noise = problem.tolerance(orbit.u.dtype) * problem.moves
        self.labels = [_name(layout, found.roles.lineages == k) for k in leaders]
        self.labels += [layout.labels[k] for k in owners]
        self._usual = (found.roles.lineages == leaders[:, None]) @ orbit.usual.astype(float)
        amounts, absent = members @ orbit.u, orbit.absent[leaders]
        shapes = orbit.u / self._by_entry(amounts)
        self.origin = np.append(np.where(absent, 0, amounts), shapes).astype(orbit.u.dtype)
        typical = np.append(
            np.where(absent, self._usual, np.minimum(self._usual, amounts)),
            np.where(members.any(0) | (orbit.usual[owners] == 0), 1, orbit.usual[owners]),
        )
        vanishing = np.arange(len(typical)) < len(leaders)
        masks: list[Any] = [vanishing, vanishing & False, vanishing]
        self.roles = Roles(typical.astype(orbit.u.dtype), *masks)  # type: ignore[arg-type]
        if absent.any():
            slopes = self._imaged(setting, self.origin)[1]
            for entries in map(np.flatnonzero, members[absent]):
                values, vectors = np.linalg.eig(slopes[entries][:, entries])
                shape = vectors[:, np.argmax(values.real)].real
                self.origin[len(leaders) + entries] = shape / shape.sum()

    def at(self, params: Params, unknowns: np.ndarray, names: Iterable[str]) -> Evaluated:
        members, (count, size) = self._members, self._members.shape
        problem, roles, level = self._problem, self._found.roles, self._level
        setting = jax.device_get(setting_of(problem, params, checked_period(self._period, params)))
        orbit, slopes = self._imaged(setting, unknowns)
        back = returned_slopes(problem, level, roles, setting.starts[level], orbit.after.u, slopes)
        after, jacobian = (np.asarray(each, float) for each in back)
        amounts, shapes, present = self._amounts(unknowns), unknowns[count:], unknowns[:count] != 0
        columns = [jacobian @ (members.T * shapes[:, None] * present)]
        columns += [jacobian * self._by_entry(amounts)]
        columns += [self._response(params, name, orbit.u) for name in names]
        along, totals = np.column_stack(columns), members @ after
        with np.errstate(all="ignore"):  # Where a lineage leaves nobody, its shape is undefined.
            later = after / self._by_entry(totals)
            excess = np.append(np.log(totals / amounts), later - shapes)
            growing = members @ along / totals[:, None]
            turning = along / self._by_entry(totals)[:, None]
            turning -= later[:, None] * (members.T @ growing)
            chained = np.vstack([growing, turning])
            chained[np.diag_indices(count + size)] -= np.append(present / amounts, np.ones(size))
        kept = ~orbit.absent[problem.layouts[-1].owners]
        neutral = neutral_count(problem, roles)
        return Evaluated(
            excess,
            chained,
            not (orbit.after.impossible > 0 or any(setting.faults.values())),
            functools.partial(self._state, params, orbit),
            functools.partial(self._accuracy, setting, orbit, slopes),
            functools.cache(lambda: Floquet(jacobian[kept][:, kept], setting.length, neutral)),
        )

    def sizes(self, unknowns: np.ndarray) -> np.ndarray:
        """The entries of a quantity share one size, and together count as one variable."""
        count, owners = len(self._members), self._problem.layouts[-1].owners
        lengths = np.sqrt(np.bincount(owners, unknowns[count:].astype(float) ** 2))[owners]
        return np.append(abs(unknowns[:count]), np.where(self._members.any(0), 1, lengths))

    def _amounts(self, unknowns: np.ndarray) -> np.ndarray:
        amounts = unknowns[: len(self._members)]
        return np.where(amounts == 0, trace(unknowns.dtype) * self._usual, amounts)

    def _by_entry(self, values: np.ndarray) -> np.ndarray:
        """From a value for each lineage; 1 for an entry that belongs to none."""
        return np.append(values, 1)[self._lineages]

    def _imaged(self, setting: Setting, unknowns: np.ndarray) -> tuple[Orbit, np.ndarray]:
        """The orbit that starts at `unknowns`, and the Jacobian of its image."""
        found, count = self._found, len(self._members)
        u = (unknowns[count:] * self._by_entry(self._amounts(unknowns))).astype(unknowns.dtype)
        linear = linearised(self._problem, self._level, setting, u, self._floors)
        after, slopes = jax.device_get(linear)
        gone = np.flatnonzero(found.roles.leads)[unknowns[:count] == 0]
        absent = np.isin(found.roles.lineages, gone)
        return found.orbits[-1]._replace(u=u, after=after, absent=absent), slopes

    def _response(self, params: Params, name: str, u: Vector) -> jax.Array:
        """The slope in a parameter of the state that returns from `u`."""
        length, way = checked_period(self._period, params), direction(params, name)
        lengthening, one = np.zeros_like(length), np.ones_like(length)
        if callable(self._period):
            at = lambda by: one * checked_period(self._period, _moved(params, way, by))
            lengthening = np.asarray(jax.jvp(at, (0 * one,), (one,))[1])
        inputs = (params, length), (way, lengthening)
        return _slope(self._problem, *inputs, self._found.roles, u, self._floors)

    def _state(self, params: Params, orbit: Orbit) -> State:
        seen = observed(self._problem, params, self._found._replace(orbits=(orbit,)))
        env, integrals, distributions = jax.device_get(seen)
        return env, integrals, jax.tree.map(np.sum, Abundance(distributions, {}).numbers)

    def _accuracy(self, setting: Setting, orbit: Orbit, slopes: np.ndarray) -> Accuracy:
        problem, roles, orbits = self._problem, self._found.roles, [orbit]
        if self._level:
            step = newton_step(problem, 1, roles, setting.starts[1], orbit, slopes, True)
            coarse = polished(problem, 0, setting, roles, on_other_grid(problem, 1, setting, orbit))
            orbits = [coarse, orbit._replace(inverse=step[2].inverse)]
        found = self._found._replace(orbits=tuple(orbits))
        return jax.device_get(judged(problem, setting, found).accuracy)


def _moved(values: T, way: T, by: jax.Array) -> T:
    move = lambda value, slope: value + by * slope if value.dtype == by.dtype else value
    return jax.tree.map(move, values, way)


@functools.partial(compiled, static=(0,))
def _slope(
    problem: PeriodicProblem, inputs: tuple, way: tuple, roles: Lineages, u: Vector, floors: Vector
) -> Vector:
    def after(by: jax.Array) -> Vector:
        setting, level = setting_of(problem, *_moved(inputs, way, by)), len(problem.layouts) - 1
        found = image(problem, level, setting, u, floors).u
        return returned(problem, level, roles, setting.starts[level], found)

    return jax.jacfwd(after)(jnp.zeros((), u.dtype))


def _name(layout: Layout, members: np.ndarray) -> str:
    """That of a lineage: its first population or variable, or the first class of that."""
    part = next(p for p in layout.parts if np.any(layout.named(p.kind, p.name) & members))
    own = layout.named(part.kind, part.name)
    return part.name if np.all(members[own]) else layout.labels[np.argmax(own & members)]
