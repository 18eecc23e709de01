"""Pictures of bifurcations, eigenvalues and sensitivities."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from spmjax._analysis.continuation.curves import Locus, quantities
from spmjax._analysis.continuation.diagram import Diagram
from spmjax._analysis.equilibrium.solve import Equilibrium
from spmjax._analysis.sensitivity import Sensitivities
from spmjax._errors import unknown_name
from spmjax.plot._canvas import bars, canvas, plain

_MARKERS = {"fold": "s", "branch": "D", "hopf": "o", "period doubling": "^", "neimark-sacker": "h"}


def bifurcation(
    diagram: Diagram | Locus, name: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draws equilibria against a parameter: solid where stable, with the bifurcations marked.

    Each branch has a colour, and a bifurcation has that of the branch which it lies on.

    Args:
        diagram: What `continuation` returned; or what `Bifurcation.follow` did, which is drawn in
            the plane of its two parameters.
        name: The population, environment variable or integral to show; by default the first.
        ax: The axes to draw on; by default those of a new figure.
    """
    if isinstance(diagram, Locus):
        ax = canvas(ax)
        ax.plot(diagram.values, diagram.second_values, label=diagram.kind)
        ax.set(xlabel=plain(diagram.name), ylabel=plain(diagram.second_name))
        ax.legend()
        return ax
    if not diagram.branches:
        raise ValueError("The diagram has no equilibrium within its span.")
    known = list(quantities(diagram.branches[0]))
    name = known[0] if name is None else name
    if name not in known:
        raise ValueError(unknown_name("quantity", name, known))
    ax, legend = canvas(ax), {}
    for k, branch in enumerate(diagram.branches):
        heights, first = quantities(branch)[name], 0
        for stable, run in itertools.groupby(branch.stable[1:] & branch.stable[:-1]):
            part, style = slice(first, first + len(list(run)) + 1), "-" if stable else "--"
            ax.plot(branch.values[part], heights[part], style, color=f"C{k}", linewidth=1 + stable)
            key = Line2D(
                [], [], linestyle="-" if stable else "--", color="0.3", linewidth=1 + stable
            )
            legend["stable" if stable else "unstable"], first = key, part.stop - 1
    for point in diagram.points:
        heights, marker = np.ravel(quantities(point)[name]), _MARKERS[point.kind]
        places = np.full(len(heights), point.value)
        ax.plot(places, heights, marker, color=f"C{point.branch or 0}", markeredgecolor="k")
        legend[point.kind] = Line2D([], [], linestyle="", marker=marker, color="w", mec="k")
    for k, branch in enumerate(diagram.branches if len(diagram.branches) > 1 else []):
        legend[plain(f"{k}: {branch.label}")] = Line2D([], [], color=f"C{k}", linewidth=6)
    ax.set(xlabel=plain(diagram.name), ylabel=plain(name))
    ax.legend(list(legend.values()), list(legend))
    return ax


def spectrum(eigenvalues: Equilibrium | ArrayLike, k: int = 12, *, ax: Axes | None = None) -> Axes:
    """Draws eigenvalues in the complex plane, with the side on which they grow shaded.

    Args:
        eigenvalues: An `Equilibrium`, or the eigenvalues themselves.
        k: How many of an equilibrium's to show.
        ax: The axes to draw on; by default those of a new figure.
    """
    values = np.ravel(
        eigenvalues.eigenvalues(k) if isinstance(eigenvalues, Equilibrium) else eigenvalues
    )
    ax, growing = canvas(ax), values.real > 0
    ax.plot(values.real[~growing], values.imag[~growing], "o", color="C0")
    ax.plot(values.real[growing], values.imag[growing], "o", color="C3")
    ax.axvline(0, color="0.5", linewidth=0.8)
    left, right = ax.get_xlim()
    right = max(right, -0.15 * left)
    ax.axvspan(0, right, color="C3", alpha=0.06, linewidth=0)
    ax.set(
        xlim=(left, right), xlabel="real part (rate of growth)", ylabel="imaginary part (frequency)"
    )
    return ax


def sensitivities(
    result: Sensitivities, *, elasticities: bool = True, ax: Axes | None = None
) -> Axes:
    """Draws a bar for each parameter, the most influential on top.

    Args:
        result: What `spmjax.sensitivities` returned, for a single number.
        elasticities: Whether to show relative changes, or else the derivatives themselves.
        ax: The axes to draw on; by default those of a new figure.
    """
    if np.ndim(result.value):
        raise ValueError("Only the sensitivities of a single number can be drawn. Pick one out.")
    labels, slopes, relative = result._columns()
    title, values = ("elasticity", relative) if elasticities else ("derivative", slopes)
    return bars(labels, values, title, ax)
