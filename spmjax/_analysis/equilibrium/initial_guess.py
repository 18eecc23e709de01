"""The initial populations as weighted points, on axes of any length."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np

from spmjax._language.discontinuities.breaks import fixed_breaks
from spmjax._language.system import Sample, System
from spmjax._numerics.arrays import mesh
from spmjax._numerics.quadrature import gauss_in_cells


def initial_samples(system: System) -> dict[str, Sample]:
    c, samples = system.start(0.0)[1], {}
    for name, population in system.model.populations.items():
        panels = {1: 200, 2: 40}.get(len(population.axes), 8)
        rules = [
            _rule(bounds, fixed_breaks(system, name, axis), panels)
            for axis, bounds in population.axes.items()
        ]
        x, weights = (mesh([rule[k].astype(system.dtype) for rule in rules]) for k in (0, 1))
        samples[name] = x, jnp.asarray(system.initial(name, x, c) * math.prod(weights))
    return samples


def _rule(
    bounds: tuple[float, float], breaks: list[float], panels: int
) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = bounds
    if np.isfinite(upper - lower):
        edges = np.linspace(lower, upper, panels + 1)
    else:  # Panels that widen away from a finite bound, or from 0, as far as 1e6.
        reach = np.append(0, np.geomspace(1e-4, 1e6, panels))
        origin = next(filter(np.isfinite, (lower, upper, 0.0)))
        edges = np.clip(origin + np.append(-reach, reach), lower, upper)
    nodes, weights = gauss_in_cells(np.union1d(edges, breaks), 4)
    return nodes.ravel(), weights.ravel()
