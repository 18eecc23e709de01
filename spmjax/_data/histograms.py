"""Observed counts of individuals in bins."""

from __future__ import annotations

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from spmjax._checks import checked_edges
from spmjax._results.contents import Contents
from spmjax._results.report import Report


@dataclass(frozen=True, eq=False, repr=False)
class Histograms(Report):
    """Counts of individuals in bins, for one or more samples.

    The arguments from `likelihood` on tell `fit` how the counts came about. Set them on data
    that was read from a file with `replace`.

    Args:
        edges: Increasing bin edges, one more than the bins. The outer ones may be infinite.
        counts: Shape (samples, bins), or (bins,) for one sample. A sample may be empty.
        times: When each sample was taken, in the model's unit. Without times, the samples come
            from the stable distribution.
        population: The population sampled, if the model has several.
        axis: The axis measured; by default the first.
        unit: The unit of the edges, for labels.
        labels: A name for each sample, such as its date.
        assumed: What a reader had to assume about the file.
        likelihood: "multinomial" and "dirichlet-multinomial" use only the shape of each sample.
            "poisson" and "negative-binomial" use its size too, so an empty sample means that
            nobody was found.
        noise: The overdispersion d, as a number, a mark or `f(c)`; by default it is estimated.
            A Dirichlet-multinomial sample is worth at most about 1/d independent individuals. A
            negative binomial count has the variance m + d m².
        effort: The share of the population that is sampled, for the likelihoods that use a
            sample's size: a number, one for each sample, a mark or `f(c)`.
        selectivity: The relative chance `f(x, c)` that an individual is sampled.
        error: The standard deviation of a normal error in measuring an individual: a number, a
            mark or `f(x, c)`.
    """

    edges: Any
    counts: Any
    times: Any = None
    _: KW_ONLY
    population: str | None = None
    axis: str | None = None
    unit: str | None = None
    labels: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()
    likelihood: str = "multinomial"
    noise: Any = None
    effort: Any = 1.0
    selectivity: Any = None
    error: Any = None

    def __post_init__(self) -> None:
        edges, counts = checked_edges(self.edges), np.array(self.counts, float, ndmin=2)
        if counts.ndim != 2 or counts.shape[1] != len(edges) - 1:
            raise ValueError(
                f"counts has shape {counts.shape}, but {len(edges)} edges need (samples, "
                f"{len(edges) - 1}). Give edges rather than midpoints, and one row per sample."
            )
        for sample, bin_ in np.argwhere(~(np.isfinite(counts) & (counts >= 0)))[:1]:
            raise ValueError(
                f"counts[{sample}, {bin_}] is {counts[sample, bin_]:g}, but a count cannot be "
                "negative, NaN or infinite. Use 0 for an empty bin, and for a missing sample a "
                "row of zeros or no row."
            )
        if len(self.labels) not in (0, len(counts)):
            raise ValueError(
                f"labels has {len(self.labels)} names for {len(counts)} samples. Give one for "
                "each, or labels=()."
            )
        object.__setattr__(self, "labels", tuple(map(str, self.labels)))
        object.__setattr__(self, "edges", edges)
        object.__setattr__(self, "counts", counts)
        if self.times is not None:
            object.__setattr__(self, "times", checked_sample_times(self.times, len(counts)))

    @classmethod
    def from_sizes(
        cls, sizes: Any, times: Any = None, *, width: float | None = None, **options: Any
    ) -> Histograms:
        """Measurements of individuals, in bins so narrow that next to nothing is lost.

        Args:
            sizes: One for each individual; NaN is skipped.
            times: When each individual was measured. Equal times make one sample.
            width: Of the bins. By default a sixteenth of the interquartile range, or for rounded
                sizes a multiple of their resolution. The two outer bins are open.
            **options: As for `Histograms`.
        """
        sizes = np.asarray(sizes, float)
        when = np.zeros(sizes.shape) if times is None else np.asarray(times, float)
        if sizes.ndim != 1 or when.shape != sizes.shape:
            raise ValueError("sizes must be a flat list, and times must give the time of each.")
        when, sizes = when[~np.isnan(sizes)], sizes[~np.isnan(sizes)]
        edges, dates = _narrow_bins(sizes, width), np.unique(when)
        counts = [np.histogram(sizes[when == date], edges)[0] for date in dates]
        return cls(edges, counts, None if times is None else dates, **options)

    def replace(self, **changes: Any) -> Histograms:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        samples, bins = self.counts.shape
        span = f"{self.edges[0]:g} to {self.edges[-1]:g} {self.unit or ''}".strip()
        lines = [f"Histograms: {samples} x {bins} bins, {span}, {self.counts.sum():g} counted"]
        return "\n".join(lines + [f"  assumed: {note}" for note in self.assumed])

    def _contents(self) -> Contents:
        rows, notes = ("sample", "bin"), "\n".join(self.assumed) or None
        contents = Contents(
            rows, population=self.population, axis=self.axis, unit=self.unit, assumed=notes
        )
        contents.coordinates(("bin",), lower=self.edges[:-1], upper=self.edges[1:])
        if self.times is not None:
            contents.coordinates(("sample",), time=self.times)
        if self.labels:
            contents.coordinates(("sample",), label=self.labels)
        return contents.variables(rows, count=self.counts)


def checked_sample_times(times: Any, samples: int) -> np.ndarray:
    times = np.array(times, float, ndmin=1)
    if times.shape != (samples,) or not np.all(np.isfinite(times)):
        raise ValueError(f"times needs one finite number for each of the {samples} samples.")
    if np.any(np.diff(times) < 0):
        raise ValueError("times must be in increasing order. Sort them, and the counts with them.")
    return times


def _narrow_bins(sizes: np.ndarray, width: float | None) -> np.ndarray:
    distinct = np.unique(sizes)
    if len(distinct) < 2 or np.isinf(distinct).any() or not (width is None or width > 0):
        raise ValueError("sizes needs two or more different finite numbers, and a positive width.")
    low, high = np.quantile(sizes, [0.25, 0.75])
    spread, resolution = high - low or np.ptp(sizes), np.diff(distinct).min()
    # Bins that hold unequal numbers of the values that rounding allows would make a comb.
    width = width or resolution * max(round(spread / 16 / resolution), 1)
    central = distinct[(distinct >= low - 6 * spread) & (distinct <= high + 6 * spread)]
    first = central[0] - resolution / 2
    inner = first + width * np.arange((central[-1] - first) // width + 2)
    return np.concatenate([[-np.inf], inner, [np.inf]])
