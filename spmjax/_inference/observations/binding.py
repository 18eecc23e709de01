"""Checks data against a model, and turns it into observations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from spmjax._checks import checked_floats
from spmjax._data.histograms import Histograms
from spmjax._data.increments import Increments
from spmjax._data.log_likelihood import LogLikelihood
from spmjax._data.series import GrowthRate, Series
from spmjax._errors import ModelError, unknown_name
from spmjax._inference.likelihoods import FOR_HISTOGRAMS, FOR_SERIES, GIVEN, Likelihood
from spmjax._inference.observations import sampling
from spmjax._inference.observations.base import Labels, Observation
from spmjax._inference.observations.custom import CustomTerm
from spmjax._inference.observations.histograms import ObservedHistograms
from spmjax._inference.observations.increments import ObservedIncrements
from spmjax._inference.observations.series import ObservedGrowthRate, ObservedSeries
from spmjax._inference.parameters.marks import Bounded, Free, Mark, Positive
from spmjax._language.context import Context
from spmjax._language.model import Model, without_kernels
from spmjax._language.variation import is_varied

Data = Histograms | Series | GrowthRate | Increments | LogLikelihood
# The state before a pulse is read this share of the run earlier.
_INSTANT = 1e-7
# Steps along each individual's growth curve, and more where growth may have seasons.
_GROWTH_STEPS, _SEASONAL_GROWTH_STEPS = 64, 256


@dataclass(frozen=True)
class _Parameter:
    """An option that is estimated. Equal ones share compiled code, as lambdas would not."""

    name: str

    def __call__(self, *arguments: Any) -> Any:
        c: Context = arguments[-1]
        return c.p[self.name]


class Binder:
    """Binds the data of one experiment, and collects the marks among its options.

    Attributes:
        times: The start and every time at which the model is read; None if there are none.
        marks: By the name that each is given among the parameters.
    """

    def __init__(self, model: Model, group: list[Data], t0: float | None, dtype: np.dtype) -> None:
        self._model, self.times = model, None
        self.marks: dict[str, Mark] = {}
        timed: list[Any] = [each for each in group if getattr(each, "times", None) is not None]
        if timed:
            observed = np.concatenate([each.times for each in timed])
            ends = np.array([_start(observed, t0), observed.max()])
            rounding = 8 * float(np.finfo(dtype).eps) * np.abs(ends).max()
            self._instant = max(_INSTANT * (np.ptp(ends) or 1), rounding)
            self.times = np.unique(np.concatenate([ends, *map(self._times_read, timed)]))

    def bind(self, data: Data) -> Observation:
        if isinstance(data, Histograms):
            return self._histograms(data)
        if isinstance(data, Series):
            return self._series(data)
        if isinstance(data, Increments):
            return self._increments(data)
        one: dict[str, Any] = {"effort": np.ones(1), "weights": np.ones(1), "labels": Labels()}
        if isinstance(data, GrowthRate):
            value, error = np.array([data.value], float), np.array(data.error, float)
            return ObservedGrowthRate(value, None, error, likelihood=FOR_SERIES["normal"], **one)
        rows, function = self._rows(data), data.function
        return CustomTerm(
            np.zeros(1), rows, np.ones(()), likelihood=GIVEN, function=function, **one
        )

    def _histograms(self, data: Histograms) -> ObservedHistograms:
        model, flow = self._model, sampling.counted_flow(self._model, data)
        populations, axes = sampling.sampled_axes(model, data)
        if not data.counts.any():
            raise ValueError("Every sample is empty, so there is nothing to fit. Check the counts.")
        sampling.check_overlap(model, data, populations, axes)
        likelihood = _chosen(data.likelihood, FOR_HISTOGRAMS)
        plain_effort = isinstance(data.effort, int | float) and data.effort == 1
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
        values, sizes = data.counts.reshape(len(data.counts), -1), sampling.size_slices(data)
        return ObservedHistograms(
            *self._common(data, values, likelihood, "counts", slice(None)),
            weights=np.ones((len(values), 1)),
            labels=Labels(data.unit, data.labels, data.clusters),
            likelihood=likelihood,
            edges=sampling.edges_by_axis(data),
            slices=sampling.slices(model, data, populations, axes),
            size_slices=sizes,
            size_range=(0.0, 0.0) if sizes is None else (float(sizes[0]), float(sizes[-1])),
            selectivity=self._option(data.selectivity, "selectivity", "counts"),
            error=tuple(self._option(each, "error", "counts") for each in sampling.errors(data)),
            key=self._option(data.key, "key", "counts"),
            populations=populations,
            axes=axes,
            flow=flow,
        )

    def _series(self, data: Series) -> ObservedSeries:
        model, likelihood = self._model, _chosen(data.likelihood, FOR_SERIES)
        known = [*model.populations, *without_kernels(model, model.integrals), *model.environment]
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
        return ObservedSeries(
            *self._common(data, values, likelihood, data.name, present),
            weights=np.ones(len(values)),
            labels=Labels(clusters=None if data.clusters is None else data.clusters[present]),
            likelihood=likelihood,
            name=data.name,
        )

    def _increments(self, data: Increments) -> ObservedIncrements:
        [name] = sampling.sampled_populations(self._model, data.population, "Increments")
        population, kept = self._model.populations[name], data._complete
        if len(population.axes) > 1 and not is_varied(population):
            raise ModelError(
                f"Increments give one size, so they cannot place anyone on both axes of {name!r}."
            )
        axis, (lower, upper) = next(iter(population.axes.items()))
        first, last = data.first[kept], data.last[kept]
        if np.mean((first < lower) | (first > upper)) > 0.5:
            raise ModelError(
                f"Most of the first sizes lie outside axis {axis!r} ({lower:g} to {upper:g}). "
                "Check the units, or widen it."
            )
        noise = data.noise
        if noise is None and data.error is None:
            noise = Positive(float(np.std(last - first) or np.abs(last).max() or 1))
        if noise is None and not callable(data.error) and np.all(np.equal(data.error, 0)):
            raise ValueError(
                "An error of 0 leaves no scatter. Leave it out to have that estimated."
            )
        dated = data.released is not None
        return ObservedIncrements(
            last,
            None,
            np.zeros(()) if noise is None else self._option(noise, "noise", "increments"),
            np.ones(()),
            weights=np.ones(len(last)),
            labels=Labels(clusters=None if data.clusters is None else data.clusters[kept]),
            likelihood=FOR_SERIES["normal"],
            first=first,
            released=data.released[kept] if dated else None,
            elapsed=data.elapsed[kept],
            error=self._option(data.error, "error", "increments"),
            population=name,
            axis=axis,
            varied=is_varied(population),
            steps=_SEASONAL_GROWTH_STEPS if dated else _GROWTH_STEPS,
        )

    def _common(
        self,
        data: Histograms | Series,
        values: np.ndarray,
        likelihood: Likelihood,
        label: str,
        present: slice | np.ndarray,
    ) -> tuple[Any, Any, Any, Any]:
        noise, first = data.noise, likelihood.first_noise(values)
        if first is None and noise is not None:
            raise ValueError(
                f"The {data.likelihood} likelihood has no noise to set. For individuals that were "
                "sampled in groups, pass clusters. For counts that scatter bin by bin, use "
                "'dirichlet-multinomial' or 'negative-binomial'."
            )
        if noise is None:
            noise = 1.0 if first is None else Positive(first)
        effort = self._option(data.effort, "effort", label)
        if not callable(effort):
            samples = len(data.counts if isinstance(data, Histograms) else data.values)
            if effort.shape not in ((), (samples,)):
                raise ValueError(
                    f"effort must be one number, or one for each of {samples} samples."
                )
            effort = np.broadcast_to(effort, samples)[present]
        rows = self._rows(data)
        rows = None if rows is None else rows[present]
        return values, rows, self._option(noise, "noise", label), effort

    def _times_read(self, data: Histograms | Series | LogLikelihood) -> np.ndarray:
        """A result at a pulse's time shows those who are left, so its catch is read just before."""
        flow = sampling.counted_flow(self._model, data) if isinstance(data, Histograms) else None
        pulsed = flow is not None and self._model.records[flow].is_pulse
        return data.times - self._instant * pulsed

    def _rows(self, data: Histograms | Series | LogLikelihood) -> np.ndarray | None:
        if data.times is None or self.times is None:
            return None
        return np.searchsorted(self.times, self._times_read(data)).astype(np.int32)

    def _option(self, given: Any, kind: str, label: str) -> Any:
        if isinstance(given, Mark):
            if not isinstance(given, Positive | Bounded | Free) or np.ndim(given.start):
                raise ValueError(f"A mark for {kind} must be one number. Otherwise use a function.")
            name = f"{kind}_{label}".replace(".", "_")
            while name in self.marks:
                name += "'"
            self.marks[name], given = given, _Parameter(name)
        if given is None or callable(given):
            return given and jax.tree_util.Partial(given)
        given = checked_floats(kind, given)
        if not np.all(np.isfinite(given) & (given > 0 if kind == "noise" else given >= 0)):
            raise ValueError(f"{kind} must be positive and finite, not {given}.")
        return given


def _start(observed: np.ndarray, t0: float | None) -> float:
    first, last = observed.min(), observed.max()
    if t0 is None:
        calendar = first >= 1000 and first > 5 * (last - first)
        return float(first) if calendar or first < 0 else 0.0
    if not -np.inf < t0 <= first:
        raise ValueError(f"t0 = {t0:g} must not be later than the first sample, at {first:g}.")
    return t0


def _chosen(name: str, likelihoods: dict[str, Likelihood]) -> Likelihood:
    if name not in likelihoods:
        raise ValueError(unknown_name("likelihood", name, likelihoods))
    return likelihoods[name]
