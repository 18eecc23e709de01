"""A first grid for particles that aggregate, whose sizes soon span many decades."""

from __future__ import annotations

import dataclasses

import numpy as np

from spmjax._language.system import System
from spmjax._numerics.spacing import widening_edges
from spmjax._schemes.base import Scheme
from spmjax._schemes.finite_volume.scheme import FiniteVolume
from spmjax._solving.defaults.truncation import states_seen

# An unbounded axis is first cut off this many times as far out as the initial particles reach.
_REACH = 1000


def suited_to_aggregates(scheme: Scheme, system: System, times: np.ndarray) -> Scheme:
    """`scheme`, with cells that widen from the size of the small particles where they fuse."""
    model = system.model
    fusing = {flow.source for flow in model.records if flow.pairwise}
    if not (fusing and isinstance(scheme, FiniteVolume)):
        return scheme
    cells = {}
    for (name, axis), edges in scheme._plain(model).items():
        lower, upper = model.populations[name].bounds[axis]
        cells[name, axis] = edges
        if name in fusing and lower >= 0:
            seen = states_seen(system, name, 0, times, tail=0.25)
            small = seen[(seen > lower) & (seen < upper)].min(initial=np.inf)
            scale = small if np.isfinite(small) else lower or edges[-1] / 100
            end = upper if np.isfinite(upper) else _REACH * edges[-1]
            cells[name, axis] = widening_edges(lower, end, scale, len(edges) - 1)
    return dataclasses.replace(scheme, cells=cells)
