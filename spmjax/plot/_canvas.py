"""What every picture shares."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes


def canvas(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def plain(label: object) -> str:
    """A user's label, safe from being read as mathematics."""
    return str(label).replace("$", r"\$")


def bars(labels: list[str], values: np.ndarray, title: str, ax: Axes | None) -> Axes:
    """A bar for each label, the longest on top, and in another colour if it is negative."""
    order, ax = np.argsort(abs(values)), canvas(ax)
    colours = ["C0" if value > 0 else "C3" for value in values[order]]
    ax.barh([plain(labels[k]) for k in order], values[order], color=colours)
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_xlabel(title)
    return ax


def axis_label(axis: str, unit: str | None) -> str:
    return plain(f"{axis} ({unit})" if unit else axis)
