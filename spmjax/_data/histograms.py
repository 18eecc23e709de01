"""Observed counts of individuals in bins."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from spmjax._checks import checked_edges, checked_floats
from spmjax._data.samples import (
    Data,
    Setting,
    checked_clusters,
    checked_sample_times,
    checked_where,
)
from spmjax._results.by_class import Where
from spmjax._results.contents import Contents
from spmjax._results.report import Report


@dataclass(frozen=True, eq=False, repr=False)
class Histograms(Data, Report):
    """Counts of individuals in bins, for one or more samples.

    The arguments from `likelihood` on tell `fit` how the counts came about. Set them on data
    that was read from a file with `replace`.

    Args:
        edges: Increasing bin edges, one more than the bins. The outer ones may be infinite. A
            pair of such arrays makes a joint table, such as one of age and length.
        counts: Shape (samples, bins), or (bins,) for one sample. A sample may be empty. A joint
            table has two axes of bins.
        times: When each sample was taken, in the model's unit. Samples may share a time. Without
            times, they come from the stable distribution.
        population: The population sampled, if the model has several. A list of populations says
            that each sample is a mixture of them.
        axis: The axis measured; by default the first continuous one. For a joint table, a pair of
            axes; by default the population's two, in its order. On an axis of `Classes`, class k
            is counted in the bin that holds the number k.
        unit: The unit of the edges, for labels.
        labels: A name for each sample, such as its date.
        assumed: What a reader had to assume about the file.
        likelihood: "multinomial" and "dirichlet-multinomial" use only the shape of each sample.
            "poisson" and "negative-binomial" use its size too, so an empty sample means that
            nobody was found. The Dirichlet-multinomial is for counts that scatter bin by bin. It
            does not allow for hauls or lineages, which need `clusters`, and a tail that the model
            lacks can rule it.
        noise: The overdispersion d, as a number, a mark or `f(c)`; by default it is estimated.
            A Dirichlet-multinomial sample has an effective size of at most about 1/d. A
            negative binomial count has the variance m + d m².
        effort: The share of the population that is sampled, for the likelihoods that use a
            sample's size: a number, one for each sample, a mark or `f(c)`.
        selectivity: The relative chance `f(x, c)` that an individual is sampled. As in a rate, `x`
            is a tuple if the population has several axes.
        error: The standard deviation of a normal error in measuring an individual: a number, a
            mark or `f(x, c)` of the measured axis. For a joint table, a pair of these or None.
        clusters: A label for each sample: the haul, lineage or dish that it came from.
            Individuals of one cluster may resemble each other, and intervals allow for that.
        flow: The name of a flow, if the individuals counted are those who undergo it, as in a
            catch or among dividing cells.
        key: For sizes that are not an axis of the model, as with an age-length key: the share
            `f(y, x, c)` of the individuals at `x` whose size is below `y`. Selectivity and error
            then act on that size.
        formula: The counts that the model gives in the bins, `f(edges, c)`, if they are known in
            closed form. Nothing is then solved, and `c.t` is the sample's time.
        where: The classes that were sampled, as in `{"lake": "north"}`; by default all together.
    """

    edges: Any
    counts: Any
    times: Any = None
    _: KW_ONLY
    population: str | tuple[str, ...] | None = None
    axis: str | tuple[str, ...] | None = None
    unit: str | None = None
    labels: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()
    likelihood: str = "multinomial"
    noise: Setting | None = None
    effort: Setting = 1.0
    selectivity: Callable[..., ArrayLike] | None = None
    error: Setting | tuple[Setting | None, ...] | None = None
    clusters: Any = None
    flow: str | None = None
    key: Callable[..., ArrayLike] | None = None
    formula: Callable[..., ArrayLike] | None = None
    where: Where = None

    observed: ClassVar[tuple[str, ...]] = ("counts",)

    def __post_init__(self) -> None:
        given = self.edges
        joint = isinstance(given, tuple | list) and len(given) == 2 and np.ndim(given[0]) == 1
        by_axis = tuple(map(checked_edges, given if joint else [given]))
        counts = _checked_counts(self.counts, by_axis)
        if len(self.labels) not in (0, len(counts)):
            raise ValueError(
                f"labels has {len(self.labels)} names for {len(counts)} samples. Give one for "
                "each, or labels=()."
            )
        self._set(
            edges=by_axis if joint else by_axis[0],
            counts=counts,
            times=None if self.times is None else checked_sample_times(self.times, len(counts)),
            labels=tuple(map(str, self.labels)),
            clusters=checked_clusters(self.clusters, len(counts)),
            where=checked_where(self.where),
        )
        for name in "population", "axis":
            if isinstance(getattr(self, name), list):
                self._set(**{name: tuple(getattr(self, name))})

    @property
    def joint(self) -> bool:
        """Whether it is a table along two axes, so that `edges` is a pair."""
        return isinstance(self.edges, tuple)

    @property
    def _edges_by_axis(self) -> tuple[np.ndarray, ...]:
        return self.edges if self.joint else (self.edges,)

    @classmethod
    def from_sizes(
        cls,
        sizes: ArrayLike,
        times: ArrayLike | None = None,
        *,
        width: float | None = None,
        clusters: ArrayLike | None = None,
        **options: Any,
    ) -> Histograms:
        """Measurements of individuals, in bins so narrow that next to nothing is lost.

        Args:
            sizes: One for each individual; NaN or a masked value is skipped.
            times: When each individual was measured. Equal times make one sample.
            width: Of the bins. By default a sixteenth of the interquartile range, or for rounded
                sizes a multiple of their resolution. The two outer bins are open.
            clusters: The haul, lineage or dish of each individual. Each cluster makes a sample of
                its own at each time.
            **options: As for `Histograms`.
        """
        sizes = checked_floats("sizes", sizes)
        when = np.zeros(sizes.shape) if times is None else checked_floats("times", times)
        if sizes.ndim != 1 or when.shape != sizes.shape:
            raise ValueError("sizes must be a flat list, and times must give the time of each.")
        if not np.isfinite(when[~np.isnan(sizes)]).all():
            raise ValueError("times needs a finite number for each individual that has a size.")
        labels, measured = checked_clusters(clusters, len(sizes)), ~np.isnan(sizes)
        names, cluster = np.unique(
            np.zeros(len(sizes)) if labels is None else labels, return_inverse=True
        )
        pairs = np.column_stack([when, cluster])[measured]
        samples, sample = np.unique(pairs, axis=0, return_inverse=True)
        edges = _narrow_bins(sizes[measured], width)
        counts = np.zeros((len(samples), len(edges) - 1))
        np.add.at(counts, (sample.ravel(), np.digitize(sizes[measured], edges) - 1), 1)
        return cls(
            edges,
            counts,
            None if times is None else samples[:, 0],
            clusters=None if labels is None else names[samples[:, 1].astype(int)],
            **options,
        )

    def replace(self, **changes: Any) -> Histograms:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.counts.shape))
        spans = (f"{e[0]:g} to {e[-1]:g}" for e in self._edges_by_axis)
        span = f"{' by '.join(spans)} {self.unit or ''}".strip()
        heading = f"Histograms: {shape} bins, {span}, {self.counts.sum():g} counted"
        if self.where:
            heading += f" where {self.where}"
        if self.clusters is not None:
            heading += f" in {len(np.unique(self.clusters))} clusters"
        return "\n".join([heading, *(f"  assumed: {note}" for note in self.assumed)])

    def _contents(self) -> Contents:
        listed = lambda names: ", ".join(names) if isinstance(names, tuple) else names
        bins = dict(zip(("", "_2"), self._edges_by_axis, strict=False))
        rows = ("sample", *(f"bin{suffix}" for suffix in bins))
        contents = Contents(
            rows,
            population=listed(self.population),
            axis=listed(self.axis),
            unit=self.unit,
            assumed="\n".join(self.assumed) or None,
            flow=self.flow,
            where=str(self.where) if self.where else None,
        )
        for suffix, edges in bins.items():
            ends = {f"lower{suffix}": edges[:-1], f"upper{suffix}": edges[1:]}
            contents.coordinates((f"bin{suffix}",), **ends)
        if self.times is not None:
            contents.coordinates(("sample",), time=self.times)
        if self.labels:
            contents.coordinates(("sample",), label=self.labels)
        if self.clusters is not None:
            contents.coordinates(("sample",), cluster=self.clusters)
        return contents.variables(rows, count=self.counts)


def _checked_counts(given: ArrayLike, edges: tuple[np.ndarray, ...]) -> np.ndarray:
    bins = tuple(len(each) - 1 for each in edges)
    counts = np.array(checked_floats("counts", given), ndmin=len(bins) + 1)
    if counts.shape[1:] != bins:
        raise ValueError(
            f"counts has shape {counts.shape}, but {' and '.join(str(n + 1) for n in bins)} edges "
            f"need (samples, {', '.join(map(str, bins))}). Give edges rather than midpoints, and "
            "one row per sample."
        )
    for index in np.argwhere(~(np.isfinite(counts) & (counts >= 0)))[:1]:
        raise ValueError(
            f"counts{index.tolist()} is {counts[tuple(index)]:g}, but a count cannot be negative, "
            "NaN, masked or infinite. Use 0 for an empty bin, and for a missing sample a row of "
            "zeros or no row."
        )
    return counts


def _narrow_bins(sizes: np.ndarray, width: float | None) -> np.ndarray:
    distinct = np.unique(sizes)
    if len(distinct) < 2 or np.isinf(distinct).any() or not (width is None or width > 0):
        raise ValueError("sizes needs two or more different finite numbers, and a positive width.")
    low, high = np.quantile(sizes, [0.25, 0.75])
    spread, resolution = high - low or np.ptp(sizes), np.diff(distinct).min()
    # Bins that hold unequal numbers of the values that rounding allows would alternate in height.
    width = width or resolution * max(round(spread / 16 / resolution), 1)
    central = distinct[(distinct >= low - 6 * spread) & (distinct <= high + 6 * spread)]
    first = central[0] - resolution / 2
    inner = first + width * np.arange((central[-1] - first) // width + 2)
    return np.concatenate([[-np.inf], inner, [np.inf]])
