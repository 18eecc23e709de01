"""What every picture shares."""

from __future__ import annotations

import matplotlib.pyplot as plt
from matplotlib.axes import Axes


def canvas(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def plain(label: object) -> str:
    """A user's label, safe from being read as mathematics."""
    return str(label).replace("$", r"\$")


def axis_label(axis: str, unit: str | None) -> str:
    return plain(f"{axis} ({unit})" if unit else axis)
