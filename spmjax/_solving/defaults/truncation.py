"""A finite grid for an unbounded axis: it widens until the individuals stay within it."""

from __future__ import annotations

import math

import jax
import numpy as np

from spmjax._language.model import Model, is_zero
from spmjax._language.rates import Points
from spmjax._language.system import System
from spmjax._schemes.base import Scheme, features
from spmjax._schemes.environment import for_populations
from spmjax._schemes.finite_volume.scheme import FiniteVolume, setting_for
from spmjax._schemes.initial.reference import initial_reference

Floats = np.ndarray

# The share of the initial individuals that may lie beyond the first grid.
_TAIL = 1e-8


def truncated_grid(system: System, times: Floats) -> FiniteVolume | None:
    """A first grid for a model with unbounded axes, if grids suit it at all."""
    model, cells = system.model, dict[tuple[str, str], int | Floats]()
    if "unbounded axes" not in features(model):
        return None
    count = 64 if "two axes" in features(model) else 200
    for name, population in model.populations.items():
        for k, (axis, bounds) in enumerate(population.continuous.items()):
            cells[name, axis] = count
            if not math.isfinite(bounds[1] - bounds[0]):
                seen = states_seen(system, name, k, times)
                least, most = _range(bounds, seen[np.isfinite(seen)])
                cells[name, axis] = _stretched(bounds, np.linspace(least, most, count + 1), 1, 1)
    scheme = FiniteVolume(cells)
    return scheme if scheme.handles(model) else None


def widened(model: Model, scheme: Scheme, factor: float = 6, closer: float = 1) -> FiniteVolume:
    """The grid of `scheme` with as many cells, reaching `factor` times as far on unbounded sides.

    Its innermost cells are made about `closer` times as narrow.
    """
    grid, cells = for_populations(scheme), {}
    assert isinstance(grid, FiniteVolume)
    for name, population in model.populations.items():
        for axis, bounds in population.continuous.items():
            own = setting_for(grid.cells, model, name, axis)
            is_open = not math.isfinite(bounds[1] - bounds[0])
            cells[name, axis] = (
                _stretched(bounds, np.array(own), factor, closer) if is_open else own
            )
    return FiniteVolume(cells, implicit=grid.implicit)


def _stretched(bounds: tuple[float, float], edges: Floats, factor: float, closer: float) -> Floats:
    """As many edges, `factor` times as far out. They part as sinh does, and stay close within."""
    sides = np.array([-float(math.isinf(bounds[0])), float(math.isinf(bounds[1]))])
    reach = np.ptp(edges) / np.ptp(sides)
    origin, narrowest = edges[0] - sides[0] * reach, np.diff(edges).min() / closer
    # The first cells grow a little with the reach, or the last ones would be far too wide.
    ratio = max(factor * reach / (narrowest * (len(edges) - 1) / np.ptp(sides)), 1)
    steepness = np.arcsinh(ratio)
    places = np.sinh(steepness * np.linspace(sides[0], sides[1], len(edges))) / np.sinh(steepness)
    return origin + factor * reach * places


def states_seen(system: System, name: str, axis: int, times: Floats, tail: float = _TAIL) -> Floats:
    """Where individuals are at the start or enter, or else how far they first move.

    Of an initial density, the share `tail` at each end is left out.
    """
    population, t = system.model.populations[name], system.dtype.type(times[0])
    env = system.start(t)[0]
    c = system.context(t, env, dict.fromkeys(system.model.integrals, 0 * t))
    seen = [np.asarray(list(population.bounds.values())[axis])]
    if system.earlier is not None:
        x, numbers = jax.device_get(system.earlier.distributions[name].sample())
        x, numbers = np.broadcast_arrays(x[axis], numbers)
        seen.append(x[numbers > _TAIL * numbers.sum()])
    elif isinstance(population.initial, Points) and (points := system.points(name, c)):
        seen.append(np.asarray(points[0][axis]))
    elif not is_zero(population.initial):
        reference = initial_reference(system, name, times[0])
        seen.append(reference.quantiles(axis, [tail, 1 - tail] if reference.total else []))
    for flow in system.model.records:
        if flow.target == name and not flow.is_spread and not flow.reads_source:
            anybody = (0 * t,) * len(system.model.populations[flow.source or name].axes)
            seen.append(np.ravel(system.landings(flow, anybody, c)[0][0][axis]))
    states = np.concatenate(seen)
    if len(np.unique(states[np.isfinite(states)])) < 2:
        here = next(iter(states[np.isfinite(states)]), 0.0)
        lowers = (
            lower if math.isfinite(lower) else here for lower, _ in population.bounds.values()
        )
        x = tuple(np.full((1,) * len(population.axes), each, system.dtype) for each in lowers)
        growth, spread = (
            np.ravel(f(name, x, c)[axis])[0] for f in (system.growth, system.diffusion)
        )
        reach = abs(growth) * np.ptp(times) / 4 + np.sqrt(abs(spread) * np.ptp(times))
        states = np.array([here - reach, here, here + reach])
    return states


def _range(bounds: tuple[float, float], seen: Floats) -> tuple[float, float]:
    least, most = seen.min(), seen.max()
    # With nothing to go by, any width serves as a first try.
    margin = (most - least) / 2 or abs(most) or 1.0
    lower, upper = np.where(np.isfinite(bounds), bounds, (least - margin, most + margin))
    return lower, upper
