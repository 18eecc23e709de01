"""What every picture shares."""

from __future__ import annotations

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from spmjax._language.axes import Classes
from spmjax._results.text import evenly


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
    ax.locator_params(axis="x", nbins=5)  # Small signed numbers are long, and would run together.
    ax.set_xlabel(title)
    return ax


def colours(count: int) -> list:
    """One for each of so many lines. None stands for the next of the axes' own, which are ten."""
    if count <= 10:
        return [None] * count
    distinct = [colormaps["tab20"](k) for k in (*range(0, 20, 2), *range(1, 20, 2))]
    return (
        distinct[:count] if count <= 20 else list(colormaps["viridis"](np.linspace(0, 0.9, count)))
    )


def legend(ax: Axes, lines: list, labels: list[str], title: str | None = None) -> None:
    """Of more than 20 lines, whose colours run in order, it names eight."""
    shown = range(len(lines)) if len(lines) <= 20 else evenly(len(lines), 8)
    named = [lines[k] for k in shown], [plain(labels[k]) for k in shown]
    ax.legend(*named, title=title, ncols=1 + (len(shown) > 10))


def name_classes(axis: Axis, classes: Classes | None) -> None:
    """Puts the names of classes on an axis, or whole numbers if they have none."""
    if classes and isinstance(classes.names[0], str):
        shown = evenly(len(classes), min(len(classes), 20))
        axis.set_ticks(shown, [plain(classes.names[k]) for k in shown])
    elif classes:
        axis.set_major_locator(MaxNLocator(integer=True))


def axis_label(axis: str, unit: str | None) -> str:
    return plain(f"{axis} ({unit})" if unit else axis)
