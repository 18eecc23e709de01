"""The division rate of cells from their stable size distribution."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

import spmjax as spm


def cell_division(
    data: spm.Histograms,
    growth: float | Callable[[np.ndarray], ArrayLike],
    fraction: float | Callable[..., ArrayLike] = 0.5,
    copies: int = 2,
    *,
    fraction_sd: float = 0.0,
    scheme: spm.Scheme | None = None,
    progress: bool | None = None,
) -> spm.Fit:
    """The division rate as a smooth function of size, from sizes of cells in balanced growth.

    Sizes alone set no time scale, so the growth of a cell must be known. The result's
    `params["division"]` is the rate, and `band("division", x)` has its limits.
    `cell_cycle(result.model, result.params)` gives the sizes at birth and at division.

    Args:
        data: Histograms of size. All samples are taken to come from the stable distribution. If
            there are several and they have no `clusters`, each is taken as one.
        growth: A number is the relative rate of exponential growth. A function `f(x)` is the size
            that a cell of size `x` gains in a unit of time, so a measured relative rate `r(x)` is
            given as `lambda x: x * r(x)`. It may be written with NumPy.
        fraction: A daughter's share of her mother: a number, or a density as for `Division`.
        copies: 2 for a growing population, and 1 for a lineage that keeps one daughter, as in a
            mother machine.
        fraction_sd: The standard deviation of that share between divisions, if it is known.
        scheme: As for `fit`; by default 200 finite volumes, which are not refined.
        progress: As for `fit`.
    """
    if not isinstance(data, spm.Histograms) or data.joint:
        raise TypeError("cell_division takes Histograms of size alone, as from read_histograms.")
    if np.count_nonzero(data.counts.sum(0)) < 5:
        raise ValueError("cell_division needs cells in at least five bins.")
    if not 0 <= fraction_sd < 0.5 or (fraction_sd and callable(fraction)):
        raise ValueError("fraction_sd must lie between 0 and 0.5, and needs a number as fraction.")
    below, finite = np.append(0, np.cumsum(data.counts.sum(0))), np.isfinite(data.edges)
    shares = np.array([0.1, 0.5, 0.999]) * below[-1]
    small, median, large = np.interp(shares, below[finite], data.edges[finite])
    if not small > 0:
        raise ValueError("cell_division needs positive sizes. Undo any logarithm first.")
    # A tail of filaments must not take the grid and the knots away from the other cells.
    large = min(large, 6 * median)
    top = float(f"{1.5 * large:.2g}")
    params, speed = growth_parameter(growth, top, small, large)
    if fraction_sd:
        params |= {"fraction": fraction, "fraction_sd": fraction_sd}
    start = float(speed(median)) / median * (np.linspace(small, large, 12) / median) ** 2
    params["division"] = spm.Smooth(start, (float(small), float(large)), knots=len(start))
    clusters = data.clusters
    if clusters is None and np.count_nonzero(data.counts.sum(1)) > 1:
        clusters = np.arange(len(data.counts))
    grow = (lambda x, c: c.p["growth"](x)) if callable(growth) else (lambda x, c: c.p["growth"] * x)
    divide, share = lambda x, c: c.p["division"](x), _normal_share if fraction_sd else fraction
    division = spm.Division("cells", divide, share, copies, name="division")
    return spm.fit(
        spm.Model({"cells": spm.Population({"size": (0, top)}, grow)}, [division]),
        params,
        data.replace(times=None, clusters=clusters, population=None, axis=None),
        scheme=scheme or spm.FiniteVolume(200),
        starts=1,
        progress=progress,
    )


def growth_parameter(
    growth: float | Callable[[np.ndarray], ArrayLike], top: float, small: float, large: float
) -> tuple[dict[str, object], Callable[[float], float]]:
    """The parameter that holds the growth, as a table if it is a function, and the speed."""
    if not callable(growth):
        if np.ndim(growth) or not 0 < growth < np.inf:
            raise ValueError(f"growth must be a positive relative rate or f(x), not {growth!r}.")
        return {"growth": float(growth)}, lambda x: growth * x
    x = np.linspace(0, top, 1025)
    with np.errstate(all="ignore"):
        speeds = np.asarray(growth(x), float) * np.ones_like(x)
    usable = np.isfinite(speeds) & (speeds > 0)
    for size in x[~usable & (small <= x) & (x <= large)][:1]:
        raise ValueError(
            f"growth must be positive at the sizes observed, but is not at {size:.3g}."
        )
    # Where a measured curve gives out, the nearest relative rate is carried on.
    usable[0] = False
    speeds = x * np.interp(x, x[usable], speeds[usable] / x[usable])
    return {"growth": spm.Forcing(x, speeds)}, lambda size: np.interp(size, x, speeds)


def _normal_share(q: jax.Array, c: spm.Context) -> jax.Array:
    return jnp.exp(-(((q - c.p["fraction"]) / c.p["fraction_sd"]) ** 2) / 2)
