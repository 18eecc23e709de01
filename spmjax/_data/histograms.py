"""Observed counts of individuals in bins."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from spmjax._results.report import Contents, Report


@dataclass(frozen=True, eq=False, repr=False)
class Histograms(Report):
    """Counts of individuals in bins, for one or more samples.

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

    def __post_init__(self) -> None:
        edges, counts = np.array(self.edges, float), np.array(self.counts, float, ndmin=2)
        if edges.ndim != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0):
            raise ValueError("edges must be two or more increasing numbers. Sort the bins.")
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
        object.__setattr__(self, "edges", edges)
        object.__setattr__(self, "counts", counts)
        if self.times is not None:
            object.__setattr__(self, "times", _checked_times(self.times, len(counts)))

    def __repr__(self) -> str:
        samples, bins = self.counts.shape
        span = f"{self.edges[0]:g} to {self.edges[-1]:g} {self.unit or ''}".strip()
        lines = [f"Histograms: {samples} x {bins} bins, {span}, {self.counts.sum():g} counted"]
        return "\n".join(lines + [f"  assumed: {note}" for note in self.assumed])

    def _contents(self) -> Contents:
        coordinates = {"lower": (("bin",), self.edges[:-1]), "upper": (("bin",), self.edges[1:])}
        if self.times is not None:
            coordinates["time"] = (("sample",), self.times)
        variables = {"count": (("sample", "bin"), self.counts)}
        return Contents(dict(variables), dict(coordinates), {}, ("sample", "bin"))


def _checked_times(times: Any, samples: int) -> np.ndarray:
    times = np.array(times, float, ndmin=1)
    if times.shape != (samples,) or not np.all(np.isfinite(times)):
        raise ValueError(f"times needs one finite number for each of the {samples} samples.")
    if np.any(np.diff(times) < 0):
        raise ValueError("times must be in increasing order. Sort them, and the counts with them.")
    return times
