"""A finite grid for an unbounded axis: it widens until the individuals stay within it."""

from __future__ import annotations

import math

import jax
import numpy as np

from spmjax._language.model import is_zero
from spmjax._language.rates import Points
from spmjax._language.system import System
from spmjax._results.status import TOO_LONG
from spmjax._schemes.base import features
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._schemes.initial.reference import initial_reference
from spmjax._solving.error_control.differences import Floats
from spmjax._solving.error_control.spacing import occupancy
from spmjax._solving.error_control.step_size import first_guess, is_affordable
from spmjax._solving.trials import Trial, Trials

# For each unbounded axis of each population, the least and the greatest state to resolve.
Ranges = dict[tuple[str, str], tuple[float, float]]

_WIDENING, _MOST_WIDENINGS = 6, 12
_TAIL = 1e-8


def truncated_grid(trials: Trials, rtol: float) -> FiniteVolume | None:
    """A grid that holds the individuals of a model with unbounded axes, if grids suit it at all."""
    if "unbounded axes" not in features(trials.model):
        return None
    ranges = _first_ranges(trials)
    scheme, lost_before = _grid(trials, ranges, 1), math.inf
    if not scheme.handles(trials.model):
        return None
    for widenings in range(1, _MOST_WIDENINGS):
        trials.require_start(scheme)
        dt = first_guess(trials.checks(scheme), trials.knots, trials.reads.reads_time)
        trial = trials.run(scheme, dt, brief=True)
        while trial.status & TOO_LONG and is_affordable(trials, scheme, dt := dt / 4):
            trial = trials.run(scheme, dt, brief=True)
        if not trial.ok:
            break
        # Those who leave through a real bound do so on any grid.
        lost = _lost_share(trial)
        escaped = lost > rtol / 100 and (lost > 0.99 or abs(lost - lost_before) > rtol / 100)
        if not escaped and _outer_share(trial, ranges) < rtol / 100:
            break
        scheme, lost_before = _grid(trials, ranges, _WIDENING**widenings), lost
    return scheme


def _first_ranges(trials: Trials) -> Ranges:
    ranges = {}
    for name, population in trials.model.populations.items():
        for k, (axis, bounds) in enumerate(population.axes.items()):
            if not math.isfinite(bounds[1] - bounds[0]):
                systems = (System(trials.model, p, trials.start) for p in trials.members)
                seen = np.concatenate([_states_seen(s, name, k, trials.times) for s in systems])
                ranges[name, axis] = _range(bounds, seen[np.isfinite(seen)])
    return ranges


def _states_seen(system: System, name: str, axis: int, times: Floats) -> Floats:
    """Where individuals are at the start or enter, or else how far they first move."""
    population, t = system.model.populations[name], system.dtype.type(times[0])
    env = system.start(t)[0]
    c = system.context(t, env, dict.fromkeys(system.model.integrals, 0 * t))
    seen = [np.asarray(list(population.axes.values())[axis])]
    if system.earlier is not None:
        x, numbers = jax.device_get(system.earlier.distributions[name].sample())
        x, numbers = np.broadcast_arrays(x[axis], numbers)
        seen.append(x[numbers > _TAIL * numbers.sum()])
    elif isinstance(population.initial, Points) and (points := system.points(name, c)):
        seen.append(np.asarray(points[0][axis]))
    elif not is_zero(population.initial):
        seen.append(initial_reference(system, name, times[0]).quantiles(axis, [_TAIL, 1 - _TAIL]))
    for flow in system.model.records:
        if flow.target == name and not flow.is_spread and not flow.reads_source:
            seen.append(np.ravel(system.landings(flow, (), c)[0][0][axis]))
    states = np.concatenate(seen)
    if len(np.unique(states[np.isfinite(states)])) < 2:
        here = next(iter(states[np.isfinite(states)]), 0.0)
        x = tuple(
            np.full(
                (1,) * len(population.axes), b[0] if math.isfinite(b[0]) else here, system.dtype
            )
            for b in population.axes.values()
        )
        growth, spread = (
            np.ravel(f(name, x, c)[axis])[0] for f in (system.growth, system.diffusion)
        )
        reach = abs(growth) * np.ptp(times) / 4 + np.sqrt(abs(spread) * np.ptp(times))
        states = np.array([here - reach, here + reach])
    return states


def _range(bounds: tuple[float, float], seen: Floats) -> tuple[float, float]:
    least, most = (seen.min(), seen.max()) if len(seen) else (0.0, 0.0)
    # With nothing to go by, any width serves as a first try.
    margin = (most - least) / 2 or abs(most) or 1.0
    lower, upper = bounds
    return lower if math.isfinite(lower) else least - margin, upper if math.isfinite(
        upper
    ) else most + margin


def _grid(trials: Trials, ranges: Ranges, factor: float) -> FiniteVolume:
    """Cells that widen outwards, so that the first range keeps many of them."""
    count = 64 if "two axes" in features(trials.model) else 200
    cells: dict[tuple[str, str], int | Floats] = {}
    for name, population in trials.model.populations.items():
        for axis, (lower, upper) in population.axes.items():
            cells[name, axis] = count
            if (name, axis) in ranges:
                least, most = ranges[name, axis]
                sides = -float(math.isinf(lower)), float(math.isinf(upper))
                origin = least if not sides[0] else most if not sides[1] else (least + most) / 2
                stretched = np.sinh(np.linspace(*sides, count + 1) * np.arcsinh(factor))
                cells[name, axis] = origin + (most - least) / (sides[1] - sides[0]) * stretched
    return FiniteVolume(cells)


def _lost_share(trial: Trial) -> float:
    return max(
        float(lost[-1] / (lost[-1] + np.max(member.series._totals[name]))) if lost[-1] > 0 else 0.0
        for member in trial.members
        if member.series.ok
        for name, lost in member.series.lost.items()
    )


def _outer_share(trial: Trial, ranges: Ranges) -> float:
    """The greatest share of the mass in the cells near an open end."""
    found = [0.0]
    for name, axis in ranges:
        axes = trial.members[0].series.model.populations[name].axes
        edges, shares = occupancy(trial, name, list(axes).index(axis))
        mass, few = shares * np.abs(edges[1:] + edges[:-1]), len(edges) // 20
        mass /= np.maximum(mass.sum(1, keepdims=True), np.finfo(float).tiny)
        for bound, end in zip(axes[axis], (mass[:, :few], mass[:, -few:]), strict=True):
            found.append(end.sum(1).max() * math.isinf(bound))
    return max(found)
