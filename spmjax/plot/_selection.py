"""Takes from a result the numbers that a picture shows."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from spmjax._data.histograms import Histograms
from spmjax._errors import unknown_name
from spmjax._numerics.arrays import midpoints
from spmjax._results.populations import PopulationQueries
from spmjax._results.solution import Solution, shared_times
from spmjax._results.text import by_name
from spmjax.plot._canvas import axis_label, plain

# The share of a population that may fall outside a picture when an empty stretch is cut off.
_UNSEEN = 1e-4


class Profiles(NamedTuple):
    """Densities along one axis, with a row for each time or sample."""

    edges: np.ndarray
    densities: np.ndarray
    times: np.ndarray | None
    label: str
    names: tuple[str, ...] = ()

    @property
    def centres(self) -> np.ndarray:
        return midpoints(self.edges)


def one_member(result: Any, member: int | None) -> Any:
    """The result itself, or one member of an ensemble."""
    members = np.shape(result.status) if isinstance(result, Solution) else ()
    if not members:
        if member is not None:
            raise ValueError("member picks from an ensemble, and this is not one. Leave it out.")
        return result
    if member is None or not -members[0] <= member < members[0]:
        raise ValueError(
            f"This is an ensemble. Pass a member from 0 to {members[0] - 1}, or draw all with fan."
        )
    rest = dataclasses.replace(result, ts=None, dt=None)
    picked = jax.tree.map(lambda leaf: leaf[member], rest)
    return dataclasses.replace(picked, ts=shared_times(result.ts), dt=result.dt)


def nearest(times: np.ndarray, wanted: Any) -> np.ndarray:
    """The indices of the stored times that are nearest to those wanted."""
    wanted = np.atleast_1d(np.asarray(wanted, float))
    slack = 1e-6 * np.abs(times).max()
    if not np.all((times[0] - slack <= wanted) & (wanted <= times[-1] + slack)):
        raise ValueError(f"Choose times from {times[0]:g} to {times[-1]:g}, not {wanted.tolist()}.")
    return np.unique(np.abs(times - wanted[:, None]).argmin(axis=1))


def series(solution: Solution) -> dict[str, Any]:
    """Everything that has one number for each time, by name."""
    if not isinstance(solution, Solution):
        raise TypeError(
            f"This draws what solve or ensemble returns, not {type(solution).__name__}."
        )
    saved = solution.saved if isinstance(solution.saved, dict) else {"saved": solution.saved}
    named = by_name(
        total=solution._totals, env=solution.env, integral=solution.integrals, saved=saved
    )
    depth = np.ndim(solution.status) + 1
    found = {name: each for name, each in named.items() if getattr(each, "ndim", None) == depth}
    if not found:
        raise ValueError("`save` kept nothing with one number for each time. Solve without it.")
    return found


def named_series(solution: Solution, name: str) -> np.ndarray:
    found = series(solution)
    if name not in found:
        raise ValueError(unknown_name("population, environment variable or integral", name, found))
    return np.asarray(found[name])


def profiles(result: Any, pop: str | None, axis: str | None, bins: int) -> Profiles:
    if isinstance(result, Histograms):
        return _observed(result)
    if not isinstance(result, PopulationQueries):
        raise TypeError(f"This draws a solution or histograms, not {type(result).__name__}.")
    axes = result.model.populations[result._name(pop)].axes
    name = list(axes)[result._axis(pop, axis)]
    count = lambda edges: np.reshape(np.asarray(result.counts(pop, edges, name)), (-1, bins))
    edges = np.linspace(*extent(result, pop, name), bins + 1)
    edges = np.linspace(*_occupied(edges, count(edges)), bins + 1)
    times = shared_times(result.ts) if isinstance(result, Solution) else None
    return Profiles(edges, count(edges) / np.diff(edges), times, plain(name))


def extent(result: PopulationQueries, pop: str | None, axis: str) -> tuple[float, float]:
    """The bounds of an axis, or on an unbounded side the furthest that individuals ever reach."""
    lower, upper = result.model.populations[result._name(pop)].axes[axis]
    if np.isinf(upper - lower):
        centres = np.asarray(result.centres(pop, axis))
        reached = centres[np.isfinite(centres)]
        if not reached.size:
            raise ValueError(f"Nobody is ever in {result._name(pop)!r}: there is nothing to draw.")
        lower = lower if np.isfinite(lower) else reached.min()
        upper = upper if np.isfinite(upper) else reached.max()
    return lower, upper


def _occupied(edges: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """The stretch that holds the population, if that is under half of the axis."""
    counts = np.abs(counts[np.abs(counts).sum(axis=1) > 0])
    below = np.cumsum(counts, axis=1) / counts.sum(axis=1, keepdims=True)
    first = np.min(np.sum(below < _UNSEEN / 2, axis=1), initial=len(edges))
    last = np.max(np.sum(below < 1 - _UNSEEN / 2, axis=1), initial=-1)
    if not 0 <= last - first < len(edges) / 2:
        return edges[0], edges[-1]
    margin = 1 + (last - first) // 20
    return edges[max(first - margin, 0)], edges[min(last + 1 + margin, len(edges) - 1)]


def _observed(data: Histograms) -> Profiles:
    edges, label = drawn_edges(data.edges), axis_label(data.axis or "size", data.unit)
    return Profiles(edges, data.counts / np.diff(edges), data.times, label, data.labels)


def drawn_edges(edges: np.ndarray) -> np.ndarray:
    """The edges, with an open class as wide as its neighbour."""
    finite = edges[np.isfinite(edges)]
    if not len(finite):
        raise ValueError("One bin that holds every size has no shape to draw.")
    widths = np.diff(finite) if len(finite) > 1 else np.ones(1)
    return np.clip(edges, finite[0] - widths[0], finite[-1] + widths[-1])
