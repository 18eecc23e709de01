"""The catch and the eggs of a steady stock, for each recruit, without a solve.

It is the growth-type model of Hordyk, Ono, Prince and Walters (2016), Can. J. Fish. Aquat. Sci.
73:1787. Lengths are relative to the mean Linf, and times are in units of 1 / K. They are cut into
narrow cells, with one growth type whose Linf lies in the middle of each. Mortality is constant
within a cell, where survival then has a closed form. `xp` is `numpy` or `jax.numpy`.
"""

from __future__ import annotations

import functools
from types import ModuleType

import numpy as np

from spmjax.recipes._fishery import Array, Values

# A cell is about 1% of Linf wide, which leaves an error of about 1e-4 in SPR.
_CELLS = 160
# A selectivity that rises within a smaller share of Linf than this would fall between the cells.
STEEPEST = 0.015


def logistic(length: Array, at_50: Array, up_to_95: Array, xp: ModuleType) -> Array:
    return (1 + xp.tanh(np.log(19) / 2 * (length - at_50) / up_to_95)) / 2


def catch(edges: Array, p: Values, xp: ModuleType) -> Array:
    """The catch in each bin, up to a factor. `p` holds the values of one sample."""
    lengths, width = _grid(p)
    selected = _selectivity(lengths, p, xp)
    caught = selected * _numbers(p, selected, xp).sum(1)
    # Each cell's catch is spread as a triangle, so that the density between cells is linear.
    distance = xp.clip((xp.clip(edges, -1e30, 1e30)[:, None] / p["Linf"] - lengths) / width, -1, 1)
    return (xp.diff(distance - distance * xp.abs(distance) / 2, axis=0) * caught).sum(1)


def eggs(p: Values) -> float:
    """A recruit's lifetime output, up to a factor. `p` holds the values of one sample."""
    lengths: np.ndarray = _grid(p)[0]
    of_own = lengths[:, None] / lengths * p["Linf"]  # Maturity is in proportion to one's own Linf.
    mature = logistic(of_own, p["L50"], p["L95"] - p["L50"], np)
    numbers = _numbers(p, _selectivity(lengths, p, np), np)
    return float((numbers * mature).sum(1) @ lengths**3)


def _selectivity(lengths: Array, p: Values, xp: ModuleType) -> Array:
    return logistic(lengths * p["Linf"], p["SL50"], p["SL95_less_SL50"], xp)


def _grid(p: Values) -> tuple[Array, Array]:
    """The middles of the cells, and their width. The last is five sds above the mean Linf."""
    width = (1 + 5 * p["cv_Linf"]) / (_CELLS - 0.5)
    return width * (np.arange(_CELLS) + 0.5), width


def _numbers(p: Values, selected: Array, xp: ModuleType) -> Array:
    """The fish in each cell (rows) of each growth type (columns), for one recruit in 1 / K."""
    shares = xp.exp(-(((_grid(p)[0] - 1) / xp.maximum(p["cv_Linf"], 1e-6)) ** 2) / 2)
    mortality = (p["MK"] * (1 + p["FM"] * selected))[:, None]
    crossing, is_reached, is_left = _crossings()
    alive = xp.exp(-xp.cumsum(mortality * crossing, axis=0))
    entering = xp.concatenate([xp.ones_like(alive[:1]), alive[:-1]])
    return (entering * is_reached - alive * is_left) / mortality * (shares / shares.sum())


@functools.cache
def _crossings() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By cell and growth type: the time taken to cross it, and whether it is reached and left."""
    to_grow = np.arange(_CELLS) + 0.5 - np.arange(_CELLS)[:, None]  # In cells, on entering.
    return np.log1p(1 / np.where(to_grow > 1, to_grow - 1, np.inf)), to_grow > 0, to_grow > 1
