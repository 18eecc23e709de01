"""Works out whom some histograms count and along which axes, and where the model must be read."""

from __future__ import annotations

from typing import Any

import numpy as np

from spmjax._data.histograms import Histograms
from spmjax._errors import ModelError, unknown_name
from spmjax._language.model import Model
from spmjax._language.system import Periodic, System

# At least this many slices cover a measured axis, each axis of a joint table, and any other axis.
_SLICES, _JOINT_SLICES, _OTHER_SLICES = 300, 100, 48
# A catch may be dated this share of the run away from its pulse.
_SAME_TIME = 1e-8


def counted_flow(model: Model, data: Histograms) -> int | None:
    """The position among the model's flows of the one that `data` counts, if any."""
    if data.flow is None:
        return None
    names = [flow.name for flow in model.flows]
    if data.flow not in names:
        hint = unknown_name("flow", data.flow, filter(None, names))
        raise ModelError(f"Histograms: {hint} A flow gets its name from name=.")
    flow = model.records[names.index(data.flow)]
    if not flow.per_capita:
        raise ModelError(
            f"Histograms can count those who undergo a Removal, Division, Jump or Birth, but "
            f"{data.flow!r} is {flow.label}."
        )
    if data.population not in (None, flow.source, (flow.source,)):
        raise ModelError(f"The flow {data.flow!r} acts on {flow.source!r}. Leave population out.")
    if flow.is_pulse and data.times is None:
        raise ModelError(f"The flow {data.flow!r} is a pulse, so its histograms need times.")
    return names.index(data.flow)


def check_pulse_times(system: System, data: Histograms, t0: float) -> None:
    """Refuses a catch that is dated when its pulse does not act."""
    index = counted_flow(system.model, data)
    flow = None if index is None else system.model.records[index]
    if flow is None or not flow.is_pulse:
        return
    pulses = system.pulse_times(flow)
    if isinstance(pulses, Periodic):
        period, first = map(float, pulses)
        pulses = first + period * np.maximum(np.round((data.times - first) / period), 0)
    pulses = np.asarray(pulses, float)
    slack = _SAME_TIME * (data.times[-1] - t0) + 4 * np.finfo(system.dtype).eps * abs(pulses).max()
    for time in data.times:
        nearest = pulses[np.argmin(np.abs(pulses - time))]
        if abs(nearest - time) > slack:
            raise ModelError(
                f"The pulse {data.flow!r} does not act at t = {time:.12g}, when it was sampled. "
                f"Its nearest time is {nearest:.12g}. Give the histograms the times of the pulse."
            )


def sampled_populations(model: Model, given: Any, kind: str) -> tuple[str, ...]:
    structured = [name for name, population in model.populations.items() if population.axes]
    if given is None and len(structured) != 1:
        raise ModelError(
            f"{kind} need one population with an axis, and the model has {structured or 'none'}"
            ". Name it with population=, or fit totals as a Series."
        )
    names = (structured[0] if given is None else given,)
    if isinstance(given, tuple) and given and kind == "Histograms":
        names = tuple(dict.fromkeys(given))
    for name in names:
        if name not in structured:
            raise ModelError(f"{kind}: {unknown_name('population', name, structured)}")
    return names


def sampled_axes(model: Model, data: Histograms) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The populations that `data` samples, and the axes that it measures."""
    flow = counted_flow(model, data)
    given = data.population if flow is None else model.records[flow].source
    populations, count = sampled_populations(model, given, "Histograms"), 1 + data.joint
    axes = tuple(model.populations[populations[0]].axes)[:count]
    if data.axis is not None:
        axes = data.axis if isinstance(data.axis, tuple) else (data.axis,)
    if len(set(axes)) != count:
        raise ModelError(
            f"These histograms have {count} of the population's axes, but {list(axes)} are "
            "given. A joint table needs a population with two axes, and a pair as its axis."
        )
    for name in populations:
        for axis in set(axes) - set(model.populations[name].axes):
            hint = unknown_name("axis", axis, model.populations[name].axes)
            raise ModelError(f"Histograms of {name!r}: {hint}")
    return populations, axes


def check_overlap(
    model: Model, data: Histograms, populations: tuple[str, ...], axes: tuple[str, ...]
) -> None:
    """Refuses bins that mostly miss the axis, as they do when the units differ."""
    if data.key is not None:
        return
    for k, (axis, edges) in enumerate(zip(axes, edges_by_axis(data), strict=True)):
        bounds = np.array([model.populations[name].axes[axis] for name in populations])
        lower, upper = bounds.min(), bounds.max()
        within = (edges[1:] > lower) & (edges[:-1] < upper)
        if data.counts.compress(within, k + 1).sum() < data.counts.sum() / 2:
            raise ModelError(
                f"Most of the counts lie outside axis {axis!r} ({lower:g} to {upper:g}); the bins "
                f"run from {edges[0]:g} to {edges[-1]:g}. Check the units, or widen it."
            )


def edges_by_axis(data: Histograms) -> tuple[np.ndarray, ...]:
    return data.edges if data.joint else (data.edges,)


def errors(data: Histograms) -> tuple[Any, ...]:
    """The error of measurement along each measured axis."""
    if not data.joint:
        return (data.error,)
    if data.error is not None and not (
        isinstance(data.error, tuple | list) and len(data.error) == 2
    ):
        raise ValueError("The error of a joint table is a pair, one for each axis: (0.5, None).")
    return (None, None) if data.error is None else tuple(data.error)


def slices(
    model: Model, data: Histograms, populations: tuple[str, ...], axes: tuple[str, ...]
) -> tuple[tuple[np.ndarray | None, ...], ...] | None:
    """For each population and each of its axes, the edges of the slices in which it is read."""
    weighted = data.flow is not None or (data.selectivity is not None and data.key is None)
    if not weighted and data.error is None and data.key is None:
        return None
    measured = dict(zip(axes, zip(edges_by_axis(data), errors(data), strict=True), strict=True))

    def along(axis: str, bounds: tuple[float, float]) -> np.ndarray | None:
        if axis in measured and data.key is None:
            edges, error = measured[axis]
            count = _JOINT_SLICES if data.joint else _SLICES
            return _subdivided(edges, bounds, error is not None, count)
        if axis not in measured and not weighted:
            return None
        if not np.isfinite(bounds).all():
            raise ModelError(
                f"A selectivity, flow or key is integrated along axis {axis!r}, which therefore "
                "needs finite bounds."
            )
        return np.linspace(*bounds, 1 + (_SLICES if axis in measured else _OTHER_SLICES))

    return tuple(
        tuple(along(*each) for each in model.populations[name].axes.items()) for name in populations
    )


def size_slices(data: Histograms) -> np.ndarray | None:
    """The edges of the slices of the size that a key gives."""
    if data.key is None:
        return None
    if data.joint or not callable(data.key):
        raise ValueError("key must be a function f(y, x, c), and cannot serve a joint table.")
    return _subdivided(data.edges, (-np.inf, np.inf), data.error is not None, _JOINT_SLICES)


def _subdivided(
    edges: np.ndarray, bounds: tuple[float, float], blurred: bool, count: int
) -> np.ndarray:
    """Narrow bins that subdivide the data's, and cover whoever could be measured into them."""
    finite = edges[np.isfinite(edges)]
    margin = 3 * np.ptp(finite) * np.array([-1, 1]) + finite[[0, -1]]
    ends = np.where(np.isfinite(bounds), bounds, margin)
    knots = np.unique(np.clip(np.append(edges, ends) if blurred else edges, *ends))
    pieces = np.maximum(np.ceil(count * np.diff(knots) / np.ptp(knots)), 3).astype(int)
    parts = [np.linspace(knots[k], knots[k + 1], n + 1)[:-1] for k, n in enumerate(pieces)]
    return np.concatenate([*parts, knots[-1:]])
