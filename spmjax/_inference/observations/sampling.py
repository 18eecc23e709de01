"""Binds histograms to a model: whom they count, along which axes, and where the model is read."""

from __future__ import annotations

import itertools

import numpy as np

from spmjax._data.histograms import Histograms
from spmjax._errors import ModelError, unknown_name
from spmjax._inference.likelihoods import FOR_HISTOGRAMS
from spmjax._inference.observations.binding import Binder, named_likelihood, sampled_population
from spmjax._inference.observations.formula import FormulaHistograms, check_formula
from spmjax._inference.observations.histograms import ObservedHistograms
from spmjax._language.model import Model
from spmjax._results.by_class import chosen_classes

# The least numbers of slices. A measured axis needs them much narrower than its bins, and one that
# is summed over only needs a quadrature. A joint table or a key costs the product of its two sides.
_SLICES, _SUMMED_SLICES, _MATRIX_SLICES = 300, 48, 100


def bind(data: Histograms, binder: Binder) -> ObservedHistograms:
    model = binder.model
    flow, populations, axes = sampled(model, data)
    if not data.counts.any():
        raise ValueError("Every sample is empty, so there is nothing to fit. Check the counts.")
    if data.formula is not None:
        check_formula(data)
    elif data.key is None:
        _check_overlap(model, data, populations, axes)
    likelihood = named_likelihood(data.likelihood, FOR_HISTOGRAMS)
    plain_effort = isinstance(data.effort, int | float) and data.effort == 1
    if likelihood.relative and not plain_effort:
        raise ValueError(
            f"effort has no effect under the {data.likelihood} likelihood, which takes each "
            "sample's size as given. Use 'poisson' or 'negative-binomial'."
        )
    if data.times is None and data.formula is None and not likelihood.relative and plain_effort:
        raise ValueError(
            "The stable distribution has no total to compare with the counts. Use a "
            "multinomial likelihood, or pass effort=Positive(the sample's size)."
        )
    if data.selectivity is not None and not callable(data.selectivity):
        raise ValueError("selectivity must be a function f(x, c), which may read c.p.")
    errors = data.error if data.joint and data.error is not None else (data.error,) * len(axes)
    if not isinstance(errors, tuple | list) or len(errors) != len(axes):
        raise ValueError("The error of a joint table is a pair, one for each axis: (0.5, None).")
    sizes = None
    if data.key is not None:
        if data.joint or not callable(data.key):
            raise ValueError("key must be a function f(y, x, c), and cannot serve a joint table.")
        sizes = _subdivided(data.edges, (-np.inf, np.inf), data.error is not None, _MATRIX_SLICES)
    values, used = data.counts.reshape(len(data.counts), -1), np.ones(len(data.counts), bool)
    blurred = {axis: error is not None for axis, error in zip(axes, errors, strict=True)}
    kind: type[ObservedHistograms] = ObservedHistograms
    fields: dict[str, object] = {}
    if data.formula is not None:
        given = np.zeros(len(values)) if data.times is None else data.times
        times, time_index = np.unique(given, return_inverse=True)
        formula = binder.option(data.formula, "formula", "counts")
        fields = {"formula": formula, "times": times, "time_index": time_index}
        kind, data = FormulaHistograms, data.replace(times=None)
    return kind.of(
        data,
        values,
        used,
        **binder.scatter(data, values, used, likelihood, "counts"),
        edges=data._edges_by_axis,
        slices=_slices(model, data, populations, blurred),
        classes=tuple(_sampled_classes(model, name, data) for name in populations),
        size_slices=sizes,
        size_range=(0.0, 0.0) if sizes is None else (float(sizes[0]), float(sizes[-1])),
        selectivity=binder.option(data.selectivity, "selectivity", "counts"),
        error=tuple(binder.option(each, "error", "counts") for each in errors),
        key=binder.option(data.key, "key", "counts"),
        populations=populations,
        axes=axes,
        flow=flow,
        **fields,
    )


def sampled(model: Model, data: Histograms) -> tuple[int | None, tuple[str, ...], tuple[str, ...]]:
    """The index of the flow that `data` counts if any, the populations, and the measured axes."""
    flow = None if data.flow is None else _counted_flow(model, data)
    given = data.population if flow is None else model.records[flow].source
    names = dict.fromkeys(given) if isinstance(given, tuple) and given else [given]
    populations = tuple(sampled_population(model, name, "Histograms") for name in names)
    count = 1 + data.joint
    first = model.populations[populations[0]]
    axes = tuple(axis for axis in first.axes if axis in list(first.bounds)[:count])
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
    return flow, populations, axes


def _sampled_classes(model: Model, name: str, data: Histograms) -> np.ndarray:
    try:
        chosen = chosen_classes(model.populations[name], data.where)
    except ModelError as error:
        raise ModelError(f"Histograms of {name!r}: {error}") from None
    return np.array(list(itertools.product(*chosen)), np.int32)


def _counted_flow(model: Model, data: Histograms) -> int:
    names = [flow.name for flow in model.flows]
    if data.flow not in names:
        hint = unknown_name("flow", data.flow, filter(None, names))
        raise ModelError(f"Histograms: {hint} A flow gets its name from name=.")
    flow = model.records[names.index(data.flow)]
    if not flow.per_capita:
        raise ModelError(
            f"Histograms can count those who undergo a Removal, Division, Jump, Transition or "
            f"Birth, but {data.flow!r} is {flow.label}."
        )
    if data.population not in (None, flow.source, (flow.source,)):
        raise ModelError(f"The flow {data.flow!r} acts on {flow.source!r}. Leave population out.")
    if flow.is_pulse and data.times is None:
        raise ModelError(f"The flow {data.flow!r} is a pulse, so its histograms need times.")
    return names.index(data.flow)


def _check_overlap(
    model: Model, data: Histograms, populations: tuple[str, ...], axes: tuple[str, ...]
) -> None:
    """Refuses bins that mostly miss the axis, as they do when the units differ."""
    for k, (axis, edges) in enumerate(zip(axes, data._edges_by_axis, strict=True)):
        bounds = np.array([model.populations[name].bounds[axis] for name in populations])
        lower, upper = bounds.min(), bounds.max()
        within = (edges[1:] > lower) & (edges[:-1] < upper)
        if data.counts.compress(within, k + 1).sum() < data.counts.sum() / 2:
            raise ModelError(
                f"Most of the counts lie outside axis {axis!r} ({lower:g} to {upper:g}); the bins "
                f"run from {edges[0]:g} to {edges[-1]:g}. Check the units, or widen it."
            )


def _slices(
    model: Model, data: Histograms, populations: tuple[str, ...], blurred: dict[str, bool]
) -> tuple[tuple[np.ndarray | None, ...], ...] | None:
    """The `slices` of the observation. `blurred` says if each measured axis has an error."""
    weighted = data.flow is not None or (data.selectivity is not None and data.key is None)
    of_classes = any(blurred.keys() & model.populations[name].classes for name in populations)
    if not weighted and data.error is None and data.key is None and not of_classes:
        return None
    bins = dict(zip(blurred, data._edges_by_axis, strict=True))

    def along(axis: str, bounds: tuple[float, float]) -> np.ndarray | None:
        if axis in bins and data.key is None:
            count = _MATRIX_SLICES if data.joint else _SLICES
            return _subdivided(bins[axis], bounds, blurred[axis], count)
        if axis not in bins and not weighted:
            return None
        if not np.isfinite(bounds).all():
            raise ModelError(
                f"A selectivity, flow or key is integrated along axis {axis!r}, which therefore "
                "needs finite bounds."
            )
        return np.linspace(*bounds, 1 + (_SLICES if axis in bins else _SUMMED_SLICES))

    return tuple(
        tuple(along(*each) for each in model.populations[name].continuous.items())
        for name in populations
    )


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
