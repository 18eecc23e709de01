"""Starts a model from the first histogram of a series."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._data.histograms import Histograms
from spmjax._data.samples import Data
from spmjax._inference.observations.sampling import sampled
from spmjax._inference.parameters.marks import Mark
from spmjax._language.context import Context
from spmjax._language.forcing import Forcing
from spmjax._language.model import Model

# The value of `initial` that asks for this, and the name of the parameter that holds the sample.
FIRST_SAMPLE = "first sample"


def from_first_sample(model: Model, group: list[Data]) -> tuple[Model, Forcing, list[Data], float]:
    """A model that starts from a parameter, its value, the rest of the data, and the start.

    All samples of the first time make up the initial density.
    """
    from scipy.interpolate import PchipInterpolator

    series = [each for each in group if isinstance(each, Histograms) and each.times is not None]
    data = series[0] if len(series) == 1 else None
    if data is None or len(set(data.times[[row.any() for row in data.counts]])) < 2:
        raise ValueError("initial='first sample' needs one Histograms with two samples or more.")
    _, populations, (axis, *_) = sampled(model, data)
    axes = model.populations[populations[0]].axes
    distorted = data.selectivity or data.flow or data.key or len(populations) > 1
    distorted = distorted or bool(model.populations[populations[0]].classes)
    if len(axes) > 1 or distorted or callable(data.effort) or isinstance(data.effort, Mark):
        raise ValueError(
            "The first sample does not show the whole initial state if there is a second axis or "
            "population, classes, selectivity, a flow, a key or an unknown effort. Estimate "
            "`initial` instead, as with Smooth."
        )
    t0 = data.times[np.flatnonzero(data.counts.sum(1))[0]]
    first, later = (data.times == t0) & data.counts.any(1), data.times > t0
    edges = np.clip(data.edges, *axes[axis])
    below = np.append(0, data.counts[first].sum(0).cumsum())
    finite = np.isfinite(edges)
    edges, kept = np.unique(edges[finite], return_index=True)
    x = np.interp(np.arange(8 * len(edges) - 7) / 8, np.arange(len(edges)), edges)
    # The slope of a monotone interpolant is continuous and keeps the count in every bin.
    density = PchipInterpolator(edges, below[finite][kept])(x, 1)
    effort = np.broadcast_to(data.effort, len(data.counts))
    rest = data.replace(
        counts=data.counts[later],
        times=data.times[later],
        labels=data.labels[-later.sum() :],
        effort=effort[later] if np.ndim(data.effort) else data.effort,
        clusters=None if data.clusters is None else data.clusters[later],
    )
    start = Forcing(x, np.maximum(density, 0) / effort[first].sum())
    model = model.replace_population(populations[0], initial=_from_parameter)
    return model, start, [rest if each is data else each for each in group], t0


def _from_parameter(x: jax.Array, c: Context) -> jax.Array:
    table = c.p[FIRST_SAMPLE]
    return jnp.interp(x, table.times, table.values, left=0, right=0)
