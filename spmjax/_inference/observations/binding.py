"""Checks data against a model, and turns it into observations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from spmjax._data.histograms import Histograms
from spmjax._data.series import GrowthRate, Series
from spmjax._errors import ModelError, unknown_name
from spmjax._inference.likelihoods import FOR_HISTOGRAMS, FOR_SERIES, Likelihood
from spmjax._inference.observations.base import Binned, Caption, Growing, Measured, Observation
from spmjax._inference.parameters.marks import Mark, Positive, Smooth
from spmjax._language.context import Context
from spmjax._language.model import Model

Data = Histograms | Series | GrowthRate
# Selectivity and measurement error are integrated over at least this many slices of the axis.
_SLICES = 300


@dataclass(frozen=True)
class _Parameter:
    """A setting that is estimated. Equal ones share compiled code, as lambdas would not."""

    name: str

    def __call__(self, *arguments: Any) -> Any:
        c: Context = arguments[-1]
        return c.p[self.name]


class Binder:
    """Binds the data of one experiment, and collects the marks among its settings."""

    def __init__(self, model: Model, times: np.ndarray | None) -> None:
        self._model, self._times = model, times
        self.marks: dict[str, Mark] = {}

    def bind(self, data: Data) -> Observation:
        if isinstance(data, GrowthRate):
            value, error = np.array([data.value], float), np.float64(data.error)
            return Growing(value, None, error, np.ones(1), likelihood=FOR_SERIES["normal"])
        return self._histograms(data) if isinstance(data, Histograms) else self._series(data)

    def _histograms(self, data: Histograms) -> Binned:
        population, axis = sampled_axis(self._model, data)
        lower, upper = bounds = self._model.populations[population].axes[axis]
        if not data.counts.any():
            raise ValueError("Every sample is empty, so there is nothing to fit. Check the counts.")
        within = (data.edges[1:] > lower) & (data.edges[:-1] < upper)
        if data.counts[:, within].sum() < data.counts.sum() / 2:
            raise ModelError(
                f"Most of the counts lie outside axis {axis!r} ({lower:g} to {upper:g}); the bins "
                f"run from {data.edges[0]:g} to {data.edges[-1]:g}. Check the units, or widen it."
            )
        likelihood = _chosen(data.likelihood, FOR_HISTOGRAMS)
        plain_effort = isinstance(data.effort, float) and data.effort == 1
        if likelihood.relative and not plain_effort:
            raise ValueError(
                f"effort has no effect under the {data.likelihood} likelihood, which takes each "
                "sample's size as given. Use 'poisson' or 'negative-binomial'."
            )
        if data.times is None and not likelihood.relative and plain_effort:
            raise ValueError(
                "The stable distribution has no total to compare with the counts. Use a "
                "multinomial likelihood, or pass effort=Positive(the sample's size)."
            )
        if data.selectivity is not None and not callable(data.selectivity):
            raise ValueError("selectivity must be a function f(x, c), which may read c.p.")
        plain = data.selectivity is None and data.error is None
        return Binned(
            *self._common(data, data.counts, likelihood, "counts", slice(None)),
            likelihood=likelihood,
            edges=data.edges,
            slices=None if plain else _slices(data.edges, bounds, data.error is not None),
            selectivity=self._setting(data.selectivity, "selectivity", "counts"),
            error=self._setting(data.error, "error", "counts"),
            caption=Caption(data.unit, data.labels),
            population=population,
            axis=axis,
        )

    def _series(self, data: Series) -> Measured:
        model, likelihood = self._model, _chosen(data.likelihood, FOR_SERIES)
        known = [*model.populations, *model.integrals, *model.environment]
        if data.name not in known:
            raise ModelError(f"Series: {unknown_name('quantity', data.name, known)}")
        # An integral that is named after its population and counts it is no rival.
        twin = model.integrals.get(data.name)
        counts_it = twin is not None and (twin.population, twin.weight) == (data.name, 1)
        if known.count(data.name) > 1 + counts_it:
            raise ModelError(f"The model has two things called {data.name!r}. Rename one.")
        present = ~np.isnan(data.values)
        values = data.values[present]
        if (likelihood.counts and values.min() < 0) or (
            data.likelihood == "lognormal" and values.min() <= 0
        ):
            raise ValueError(
                f"{data.name!r} has the value {values.min():g}, which the {data.likelihood} "
                "likelihood rules out. Use likelihood='normal', or NaN for a missing value."
            )
        common = self._common(data, values, likelihood, data.name, present)
        return Measured(*common, name=data.name, likelihood=likelihood)

    def _common(
        self,
        data: Histograms | Series,
        values: np.ndarray,
        likelihood: Likelihood,
        label: str,
        present: Any,
    ) -> tuple[Any, Any, Any, Any]:
        noise, first = data.noise, likelihood.first_noise(values)
        if first is None and noise is not None:
            raise ValueError(
                f"The {data.likelihood} likelihood has no noise to set. For overdispersed counts "
                "use 'dirichlet-multinomial' or 'negative-binomial'."
            )
        if noise is None:
            noise = 1.0 if first is None else Positive(first)
        effort = self._setting(data.effort, "effort", label)
        if not callable(effort):
            samples = len(data.counts if isinstance(data, Histograms) else data.values)
            if effort.shape not in ((), (samples,)):
                raise ValueError(
                    f"effort must be one number, or one for each of {samples} samples."
                )
            effort = np.broadcast_to(effort, samples)[present]
        rows = None
        if data.times is not None and self._times is not None:
            rows = np.searchsorted(self._times, data.times[present]).astype(np.int32)
        return values, rows, self._setting(noise, "noise", label), effort

    def _setting(self, setting: Any, kind: str, label: str) -> Any:
        if isinstance(setting, Mark):
            if isinstance(setting, Smooth) or np.ndim(setting.start):
                raise ValueError(f"A mark for {kind} must be one number. Otherwise use a function.")
            name = f"{kind}_{label}".replace(".", "_")
            while name in self.marks:
                name += "'"
            self.marks[name], setting = setting, _Parameter(name)
        if setting is None or callable(setting):
            return setting and jax.tree_util.Partial(setting)
        setting = np.asarray(setting, float)
        if not np.all(np.isfinite(setting) & (setting > 0 if kind == "noise" else setting >= 0)):
            raise ValueError(f"{kind} must be positive and finite, not {setting}.")
        return setting


def sampled_axis(model: Model, data: Histograms) -> tuple[str, str]:
    """The population and the axis that `data` measures."""
    structured = [name for name, population in model.populations.items() if population.axes]
    if data.population is None and len(structured) != 1:
        raise ModelError(
            f"Histograms need one population with an axis, and the model has {structured or 'none'}"
            ". Name it with data.replace(population=...), or fit totals as a Series."
        )
    population = data.population or structured[0]
    if population not in structured:
        raise ModelError(f"Histograms: {unknown_name('population', population, structured)}")
    axes = list(model.populations[population].axes)
    if data.axis is not None and data.axis not in axes:
        raise ModelError(f"Histograms: {unknown_name('axis', data.axis, axes)}")
    return population, data.axis or axes[0]


def _chosen(name: str, likelihoods: dict[str, Likelihood]) -> Likelihood:
    if name not in likelihoods:
        raise ValueError(unknown_name("likelihood", name, likelihoods))
    return likelihoods[name]


def _slices(edges: np.ndarray, bounds: tuple[float, float], blurred: bool) -> np.ndarray:
    """Narrow bins that subdivide the data's, and cover whoever could be measured into them."""
    finite = edges[np.isfinite(edges)]
    margin = 3 * np.ptp(finite) * np.array([-1, 1]) + finite[[0, -1]]
    ends = np.where(np.isfinite(bounds), bounds, margin)
    knots = np.unique(np.clip(np.append(edges, ends) if blurred else edges, *ends))
    pieces = np.maximum(np.ceil(_SLICES * np.diff(knots) / np.ptp(knots)), 3).astype(int)
    parts = [np.linspace(knots[k], knots[k + 1], n + 1)[:-1] for k, n in enumerate(pieces)]
    return np.concatenate([*parts, knots[-1:]])
