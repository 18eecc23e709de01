"""Follows equilibria along a parameter, and switches branches wherever something invades."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.accuracy import TOLERANCE, Accuracy
from spmjax._analysis.base import Estimate
from spmjax._analysis.continuation.diagram import Bifurcation, Branch, Diagram
from spmjax._analysis.continuation.equations import (
    Balances,
    Equations,
    Equilibria,
    Span,
    checked_span,
)
from spmjax._analysis.continuation.orbits import Orbits
from spmjax._analysis.continuation.pseudo_arclength import Node, Stalled
from spmjax._analysis.continuation.test_functions import Event, Spectrum, events, spectra
from spmjax._analysis.demography.problem import checked_period
from spmjax._analysis.equilibrium.equations import checked_equations
from spmjax._analysis.equilibrium.solve import resolved_search
from spmjax._analysis.equilibrium.stability import is_stable
from spmjax._analysis.refinement import converged
from spmjax._analysis.resolution import Resolution
from spmjax._analysis.shooting.period_map import periodic_problem
from spmjax._analysis.shooting.results import checked_setting, resolved_orbit
from spmjax._errors import warn
from spmjax._language.identity import identifying
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays, float_dtype, updated
from spmjax._language.rates import Rate
from spmjax._language.system import Values
from spmjax._numerics.trees import stacked
from spmjax._progress import progress_bar
from spmjax._schemes.base import Scheme
from spmjax._tracing import require_numbers


@identifying
def continuation(
    model: Model,
    params: Params,
    name: str,
    span: tuple[float, float],
    guess: Params | None = None,
    *,
    period: Rate | None = None,
    scheme: Scheme | Resolution | None = None,
    rtol: float = TOLERANCE,
) -> Diagram:
    """Follows the equilibrium at `params` both ways over a range of one parameter.

    It goes through folds, marks stability, and locates folds, branch points and Hopf points.
    Where a population or a predator dies out or can invade, the other branch is followed too, so
    the result is all that is connected to the start. It runs on the host, outside `jit`.

    Args:
        model: The model.
        params: Its parameters at the start. If nobody persists there, the start is an
            equilibrium at which some are absent.
        name: The parameter to vary; dotted if it is nested.
        span: Its lowest and highest value. Two points closer than 1/40 of this may be missed.
        guess: As for `equilibrium`.
        period: As for `equilibrium`. Cycles then start at points of period doubling and
            Neimark-Sacker points, in place of Hopf points.
        scheme: As for `equilibrium`.
        rtol: The relative error to reach in the equilibria along the branches.

    Example:
        >>> import spmjax as spm
        >>> rate = lambda c: c.p["p"] - c.env["x"] ** 2 + 1
        >>> model = spm.Model({}, environment={"x": spm.ODE(rate, initial=1)})
        >>> diagram = spm.continuation(model, {"p": 0}, "p", (-2, 2))
        >>> [(point.kind, round(point.value, 4)) for point in diagram.points]
        [('fold', -1.0)]
    """
    params, guess = as_arrays(params), as_arrays(guess)
    require_numbers((params, guess), "continuation")
    params = jax.device_get(params)
    span = checked_span(model, params, name, span)
    inside = updated(
        params, {name: np.asarray(span[0] + 0.4142 * (span[1] - span[0]), float_dtype(params))}
    )
    first = Resolution.of(scheme)
    resolution, equations_at = _start(model, params, inside, guess, period, first, rtol)

    def attempt(resolution: Resolution) -> Estimate[Diagram]:
        equations = equations_at(resolution)
        present = ~np.asarray(equations.roles.absent(equations.origin))
        curve = Equilibria(equations, params, equations.origin, present, {name: span})
        with progress_bar(0, "points", None) as bar:
            follower = _BranchFollower(name, span, bar.update)
            return Estimate(follower.explore(curve), jnp.zeros((), np.int32), follower.worst)

    diagram = converged(attempt, model, resolution, rtol, "diagram")[0].value
    if not diagram.ok:
        places = ", ".join(f"{value:.6g}" for value in diagram.stalled_at)
        warn(f"A branch could not be followed past {name} = {places}, so points may be missing.")
    return diagram


def _start(
    model: Model,
    params: Params,
    inside: Params,
    guess: Values,
    period: Rate | None,
    first: Resolution,
    rtol: float,
) -> tuple[Resolution, Callable[[Resolution], Equations]]:
    """The resolution that the start needs, and the equations at any resolution.

    The start gives no warning of its own, since the whole diagram is judged next. The model must
    have its period at the parameters `inside` the span too.
    """
    if period is not None:
        length = checked_period(period, params)
        # Every point costs a Jacobian in all year classes or cells, so fewer are tried first.
        fewer = first.replace(cycles=16) if first == Resolution() else first
        if problem := periodic_problem(model, params, length, fewer):
            checked_setting(problem, inside, checked_period(period, inside))
            orbits = problem._replace(extinct=True, cells=80 if first != fewer else problem.cells)
            resolution = resolved_orbit(orbits, params, length, guess, rtol, None)[0].resolution
            return resolution, lambda at: Orbits(orbits.at(at, params), params, guess, period)
    steady = checked_equations(model, first, params)
    resolution = resolved_search(steady, params, guess, rtol, None)[0].resolution
    return resolution, lambda at: Balances(steady._replace(resolution=at), params, guess)


class _Sample(NamedTuple):
    value: float
    state: tuple[dict, dict, dict]
    stable: bool
    point: Bifurcation | None = None


@dataclass(eq=False)
class _InvasionPoint:
    """A transcritical bifurcation: a branch without `unknown` passes, and one with it ends."""

    without: Equilibria  # With its origin here.
    unknown: int
    unit: np.ndarray
    point: Bifurcation | None = None  # None if it lies outside the span.
    followed: set[bool] = field(default_factory=set)  # By whether the unknown is present.

    def same(self, other: _InvasionPoint) -> bool:
        ours, theirs, unit = self.without, other.without, self.unit
        if self.unknown != other.unknown or not np.array_equal(ours.present, theirs.present):
            return False
        return bool(np.all(abs(ours.origin - theirs.origin) < 0.01 * np.maximum(unit, other.unit)))


class _BranchFollower:
    """Builds the diagram of all the branches that are connected to one point."""

    def __init__(self, name: str, span: Span, tick: Callable[[], object]) -> None:
        self._diagram, self._span, self._tick = Diagram(name, [], []), span, tick
        self._accuracies = [Accuracy.of()]
        self._invasions: list[_InvasionPoint] = []
        self._lies_on: dict[Bifurcation, list[int]] = {}

    @property
    def worst(self) -> Accuracy:
        """That of the least accurate point, leaving out the few where a model degenerates."""
        ranked = sorted(self._accuracies, key=lambda each: max(each.errors.values(), default=0))
        return ranked[-1 - len(ranked) // 20]

    def explore(self, first: Equilibria) -> Diagram:
        self._through(first)
        for invasion in self._invasions:  # The list grows meanwhile.
            if False not in invasion.followed:
                self._through(invasion.without, invasion.point)
            if True not in invasion.followed:
                self._invaded(invasion)
        branches = self._diagram.branches
        for point, found in sorted(self._lies_on.items(), key=lambda each: each[0].value):
            on = tuple(sorted(set(found), key=lambda k: (-len(branches[k].absent), k)))
            self._diagram.points.append(replace(point, branches=on))
        return self._diagram

    def _through(self, curve: Equilibria, origin: Bifurcation | None = None) -> None:
        """The branch through the curve's origin, which may be a bifurcation."""

        def walk(start: Node) -> tuple[list[_Sample], bool]:
            (first, *others), closed = self._walk(curve, start)
            return [first._replace(point=origin), *others], closed

        self._add(curve, curve.both_ways(curve.origin, walk))

    def _invaded(self, invasion: _InvasionPoint) -> None:
        """The branch on which the invader is present, from just beside the invasion."""
        without, unknown = invasion.without, invasion.unknown
        curve = without.switched(without.origin, unknown, present=True)
        z, index = curve.origin, int(np.sum(curve.present[:unknown]))
        unit = np.insert(invasion.unit, index, 0)
        felt = np.append(abs(z[:-1]) > 1e-3 * unit[:-1], True)
        # Nothing says on what scale the invader matters, so ever smaller amounts are tried,
        # until the other unknowns and the parameter hardly move.
        for amount in curve.roles.typical[unknown] * 10.0 ** -np.arange(16):
            found = curve.pinned(z, index, amount, unit)
            if found and np.all(abs(found[0] - z)[felt] < 0.02 * unit[felt]):
                steps = np.maximum(unit, curve.unit(found[0]))
                start = curve.node(*found, np.eye(len(z))[index], steps)
                inside = curve.lower[-1] <= start.z[-1] <= curve.upper[-1]
                samples = self._walk(curve, start)[0] if inside else []
                at = z[-1], without.state(without.origin)
                first = [_Sample(*at, each.stable, invasion.point) for each in samples[:1]]
                self._add(curve, first + samples)
                return
        self._diagram.stalled_at.append(float(z[-1]))

    def _walk(self, curve: Equilibria, start: Node) -> tuple[list[_Sample], bool]:
        """The samples from `start` on, and whether they come back to it."""
        last = Spectrum.of(curve, start)
        samples = [_sample(curve, last)]
        try:
            for node in curve.walk(start):
                for spectrum in spectra(curve, last, Spectrum.of(curve, node)):
                    sample = _sample(curve, spectrum)
                    # A bifurcation counts as stable if it ends a stable stretch.
                    stable = sample.stable or samples[-1].stable
                    for event in events(curve, last, spectrum):
                        z, point = event.node.z, self._note(curve, event)
                        samples.append(_Sample(z[-1], curve.state(z), stable, point))
                    samples.append(sample)
                    last = spectrum
                self._accuracies.append(curve.at(node.z).accuracy())
                self._tick()
        except Stalled:
            # Many models degenerate on the end of a span, such as a mortality of 0.
            if min(abs(last.node.z[-1] - end) for end in self._span) > 0.02 * last.node.unit[-1]:
                self._diagram.stalled_at.append(float(last.node.z[-1]))
        for k in np.flatnonzero(curve.present & curve.roles.absent(curve.unknowns(last.node.z))):
            point = self._note(curve, Event(1, "branch", last.node, int(k)))
            samples[-1] = samples[-1]._replace(stable=samples[-2].stable, point=point)
        return samples, last.node is start and len(samples) > 1

    def _note(self, curve: Equilibria, event: Event) -> Bifurcation | None:
        """Adds a bifurcation, unless it is an invasion that has been met from another side."""
        (_, kind, (z, _, _, unit), unknown, frequency), invader = event, None
        if unknown is not None:
            without = curve.switched(z, unknown, present=False)
            kept = np.append(without.present[curve.present], True)
            invasion = _InvasionPoint(without, unknown, unit[kept])
            known = next(filter(invasion.same, self._invasions), invasion)
            known.followed.add(bool(curve.present[unknown]))
            if known is not invasion:
                return known.point
            self._invasions.append(invasion)
            curve, z, invader = without, without.origin, curve.equations.labels[unknown]
        if not self._span[0] <= z[-1] <= self._span[1]:
            return None
        where = self._diagram.name, float(z[-1]), curve.params_at(z), *curve.state(z)
        period = 2 * np.pi / frequency if frequency else None
        point = Bifurcation(kind, *where, invader, period, curve, z, absent=curve.absent)
        self._lies_on[point] = []
        if invader is not None:
            self._invasions[-1].point = point
        return point

    def _add(self, curve: Equilibria, samples: list[_Sample]) -> None:
        samples = [each for each in samples if self._span[0] <= each.value <= self._span[1]]
        if not samples:
            return
        values, states, stable, points = zip(*samples, strict=True)
        for point in filter(None, points):
            self._lies_on[point].append(len(self._diagram.branches))
        # A branch that starts at an invasion may meet it again within its first step.
        marks = zip(points, (None, *points), strict=False)
        kinds = tuple(point.kind if point and point is not last else "" for point, last in marks)
        env, integrals, totals = stacked(states)
        columns = self._diagram.name, np.array(values), env, integrals, totals
        self._diagram.branches.append(Branch(*columns, np.array(stable), curve.absent, kinds))


def _sample(curve: Equilibria, spectrum: Spectrum) -> _Sample:
    # At an invasion point itself the excess is 0 but for rounding.
    rounding = 1e-6 * np.nan_to_num(abs(curve.at(spectrum.node.z).slopes)) @ spectrum.node.unit
    resists = np.all((spectrum.excess <= np.tanh(rounding))[~curve.present])
    stable = is_stable(spectrum.eigenvalues) and bool(resists)
    return _Sample(spectrum.node.z[-1], curve.state(spectrum.node.z), stable)
