"""Pictures of kernels, life tables, contributions and evolving traits."""

from __future__ import annotations

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.ticker import MaxNLocator

from spmjax import matrices
from spmjax._analysis.ltre import Contributions
from spmjax._analysis.trait_dynamics import TraitPath
from spmjax._errors import unknown_name
from spmjax._results.life_table import LifeTable
from spmjax._results.projection import Projection
from spmjax.plot._canvas import bars, canvas, plain


def projection(
    result: Projection,
    part: Literal["matrix", "survival", "fertility"] = "matrix",
    *,
    elasticities: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draws a kernel as colour, over the state now and the state a period later.

    The colours follow the square root, so that a faint ridge of young shows beside the survivors.
    Several populations lie side by side, and one without an axis is a band as wide as a tenth of
    the others, over which its entries are spread.

    Args:
        result: What `spmjax.projection` returned.
        part: The whole "matrix", or only its "survival" or its "fertility".
        elasticities: Whether to show that part's share in λ, per unit of both states.
        ax: The axes to draw on; by default those of a new figure.
    """
    if part not in (parts := ("matrix", "survival", "fertility")):
        raise ValueError(unknown_name("part", part, parts))
    _require_one(result, Projection, "projection", "period")
    values, (edges, ticks, name) = np.asarray(getattr(result, part)), _side(result)
    widths, label = np.diff(edges), "kernel" if part == "matrix" else str(part)
    if elasticities:
        shares = np.asarray(matrices.sensitivities(result) / matrices.growth_rate(result))
        values, label = values * shares / widths[None], "elasticity"
    ax, values = canvas(ax), values / widths[:, None]
    # Those who land on one point would leave no colour for anyone else.
    top = np.quantile(values[values > 1e-3 * values.max()], 0.99) if values.any() else 1
    mesh = ax.pcolormesh(edges, edges, values, norm=PowerNorm(0.5, 0, top), cmap="Blues")
    mesh.set_rasterized(True)
    ax.figure.colorbar(mesh, ax=ax, label=label, extend="max" if values.max() > top else "neither")
    ax.set(xlabel=f"{name} now", ylabel=f"{name} a period later")
    if ticks:
        ax.set_xticks(list(ticks), list(ticks.values()))
        ax.set_yticks(list(ticks), list(ticks.values()))
        for rows, _, _ in list(result._blocks().values())[1:]:
            ax.axvline(edges[rows.start], color="0.3", linewidth=0.8)
            ax.axhline(edges[rows.start], color="0.3", linewidth=0.8)
    return ax


def life_table(
    result: LifeTable, name: str | None = None, *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """Draws survival and fecundity against age, or the mean state within one standard deviation.

    Args:
        result: What `spmjax.life_table` or `matrices.life_table` returned.
        name: An axis, or a population that has one, to draw the state along it.
        log: Whether survival has a logarithmic scale.
        ax: The axes to draw on; by default those of a new figure.
    """
    _require_one(result, LifeTable, "life_table", "error")
    order = np.argsort(result.ages)
    ages = np.asarray(result.ages)[order]
    if name is None:
        ax = canvas(ax)
        ax.plot(ages, np.asarray(result.survival)[order], color="C0")
        ax.set(xlabel="age", yscale="log" if log else "linear")
        ax.set_ylabel("survival", color="C0")
        other = ax.twinx()
        other.plot(ages, np.asarray(result.fecundity)[order], color="C1")
        other.set_ylabel("fecundity", color="C1")
        return ax
    pairs = [(pop, axis) for pop, axes in result._axes for axis in axes]
    chosen = {pop: axis for pop, axis in reversed(pairs) if name in (pop, axis)}
    if not chosen:
        raise ValueError(unknown_name("axis", name, [axis for _, axis in pairs]))
    ax = canvas(ax)
    for pop, axis in reversed(chosen.items()):
        mean, std = (np.asarray(each(pop, axis))[order] for each in (result.mean, result.std))
        [line] = ax.plot(ages, mean, label=plain(pop))
        ax.fill_between(ages, mean - std, mean + std, color=line.get_color(), alpha=0.2, lw=0)
        ax.set(xlabel="age", ylabel=plain(axis))
    if len(chosen) > 1:
        ax.legend()
    return ax


def ltre(result: Contributions, *, ax: Axes | None = None) -> Axes:
    """Draws a bar for each parameter that has a part in the change, the greatest on top.

    Args:
        result: What `spmjax.ltre` returned, for a single number.
        ax: The axes to draw on; by default those of a new figure.
    """
    _require_one(result, Contributions, "ltre", "control")
    names, parts = result._columns()
    return bars(np.array(names)[parts != 0].tolist(), parts[parts != 0], "contribution", ax)


def traits(result: TraitPath, *, ax: Axes | None = None) -> Axes:
    """Draws each trait against evolutionary time.

    Args:
        result: What `spmjax.trait_dynamics` returned.
        ax: The axes to draw on; by default those of a new figure.
    """
    _require_one(result, TraitPath, "trait_dynamics", "ts", axes=1)
    ax = canvas(ax)
    for name, values in result.traits.items():
        ax.plot(result.ts, values, label=plain(name))
    ax.set(xlabel="time", ylabel="trait")
    ax.legend()
    return ax


def _require_one(result: object, kind: type, maker: str, field: str, axes: int = 0) -> None:
    """Refuses anything but one result of `maker`. In a batch, `field` has more than `axes`."""
    if not isinstance(result, kind):
        hint = " Draw a plain matrix with plt.matshow." if getattr(result, "ndim", 0) == 2 else ""
        raise ValueError(f"This draws what spmjax.{maker} returns.{hint}")
    if getattr(result, field).ndim > axes:
        raise ValueError("Only a single result can be drawn. Pick one out.")


def _side(result: Projection) -> tuple[np.ndarray, dict[float, str], str]:
    """The edges of the cells along a side of the picture, labels for it, and its name."""
    blocks, widths = result._blocks(), np.asarray(result.widths, float)
    centres = np.asarray(result._states())[:, 0]
    lengths = {k: widths[b.rows].sum() for k, b in blocks.items() if len(b.axes) == 1}
    adjoin = np.allclose(np.diff(centres), (widths[1:] + widths[:-1]) / 2, 1e-2, 0)
    if len(blocks) == len(lengths) == 1 and adjoin:
        [(_, (axis,), _)] = blocks.values()
        return centres[0] - widths[0] / 2 + np.append(0, np.cumsum(widths)), {}, plain(axis)
    # Every population is as wide as the first that has an axis, whose kernel keeps its unit.
    unit, ticks = next(iter(lengths.values()), 1.0), {}
    shown: list[np.ndarray] = []
    for name, (rows, axes, _) in blocks.items():
        own = widths[rows] if len(axes) == 1 else np.ones(rows.stop - rows.start)
        own = own / own.sum() * unit * (1 if axes or not lengths else 0.1)
        start = sum(map(np.sum, shown))
        ticks[start + own.sum() / 2] = plain(name)
        if len(axes) == 1:
            places, states = np.cumsum(own) - own / 2, centres[rows]
            for state in MaxNLocator(5).tick_values(states[0], states[-1]):
                place = float(np.interp(state, states, places))
                # The name stands in the middle, and a neighbour's ticks may stand at the ends.
                if 0.15 < abs(place / own.sum() - 0.5) < 0.45:
                    ticks[start + place] = f"{state:g}"
        shown.append(own)
    return np.append(0, np.cumsum(np.concatenate(shown))), ticks, "state"
