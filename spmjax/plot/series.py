"""Pictures of totals, environment variables and integrals."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from spmjax._checks import checked_count
from spmjax._numerics.arrays import Array
from spmjax._results.by_class import By, Where
from spmjax._results.entries import split_entry
from spmjax._results.solution import Solution, shared_times
from spmjax._results.status import FATAL, Status
from spmjax.plot._canvas import canvas, colours, legend, plain
from spmjax.plot._selection import one_member, own_classes, series


def totals(
    solution: Solution,
    names: str | Sequence[str] | None = None,
    *,
    by: By = None,
    where: Where = None,
    member: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws totals over time, with the environment dashed.

    Args:
        solution: What `solve` or `ensemble` returned.
        names: Populations, environment variables, integrals or keys of `saved`. By default all
            but the integrals and long arrays. An array or an integral by class has a line for each
            entry, unless one is named, as in "food[2]".
        by: An axis of classes, for a line for each.
        where: The classes to draw, as in `{"lake": "north"}`; by default all together.
        member: The member to draw, for an ensemble.
        ax: The axes to draw on; by default those of a new figure.
    """
    solution = one_member(solution, member)
    kinds = series(solution)
    if names is None:
        # A long array would hide all else.
        own = (name for name, kind in kinds.items() if kind != "integral")
        names = [name for name in own if len(solution._curves(name)) <= 10] or list(kinds)
    names = [names] if isinstance(names, str) else names
    curves: dict[str, Array] = {}
    for asked in own_classes(solution, names, by, where):
        curves |= solution._curves(*asked)
    ax, lines = canvas(ax), []
    for (label, values), colour in zip(curves.items(), colours(len(curves)), strict=True):
        style = "--" if kinds[split_entry(label, kinds)[0]] == "env" and len(names) > 1 else "-"
        lines += ax.plot(solution.ts, values, style, color=colour, label=plain(label))
    ax.set_xlabel("time")
    if len(names) == 1:
        _name_entries(ax, names[0], lines, list(curves))
    else:
        legend(ax, lines, list(curves))
    return ax


def _name_entries(
    ax: Axes, name: str, lines: list, labels: list[str], title: str | None = None
) -> None:
    """Names the lines of one quantity: on the axis, and in a legend if there are several."""
    ax.set_ylabel(plain(name if labels[1:] else labels[0]))
    if labels[1:]:
        legend(ax, lines, [split_entry(each, [name])[1] or each for each in labels], title)


def phase_plane(
    solution: Solution,
    x: str | None = None,
    y: str | None = None,
    *,
    where: Where = None,
    member: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws one quantity against another, from an open circle to a filled one.

    Args:
        solution: What `solve` or `ensemble` returned.
        x: A population, environment variable or integral; by default the first of those.
            One class or one entry is named as in "fish[north]" or "food[2]".
        y: Another; by default the next.
        where: The classes to draw, as in `{"lake": "north"}`; by default all together.
        member: The member to draw, for an ensemble.
        ax: The axes to draw on; by default those of a new figure.
    """
    solution = one_member(solution, member)
    entries = sorted((solution._curves(name, ()) for name in series(solution)), key=len)
    others = (name for each in entries for name in each if name not in (x, y))
    across, up = x or next(others, None), y or next(others, None)
    if across is None or up is None:
        raise ValueError("A phase plane needs two quantities. Add an Integral to the model.")
    asked = own_classes(solution, [across, up], None, where)
    (across, first), (up, second) = (solution._curve(name, own) for name, _, own in asked)
    path = np.stack([first, second])
    ax = canvas(ax)
    [line] = ax.plot(*path)
    reached = path[:, np.isfinite(path).all(axis=0)]
    ax.plot(*reached[:, :1], "o", color=line.get_color(), markerfacecolor="white")
    ax.plot(*reached[:, -1:], "o", color=line.get_color())
    ax.set(xlabel=plain(across), ylabel=plain(up))
    return ax


def fan(
    ensemble: Solution,
    name: str | None = None,
    *,
    levels: Sequence[float] = (0.5, 0.9),
    runs: int = 0,
    by: By = None,
    where: Where = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the median of an ensemble over time, within bands of quantiles.

    Members that failed are left out, and the legend says how many.

    Args:
        ensemble: What `ensemble` returned.
        name: A population, environment variable, integral or key of `saved`; by default the first.
            An array or an integral by class has bands for each entry, unless one is named.
        levels: The share of the members in each band.
        runs: How many members to draw as thin lines as well, from the first on.
        by: An axis of classes, for bands for each.
        where: The classes to draw, as in `{"lake": "north"}`; by default all together.
        ax: The axes to draw on; by default those of a new figure.
    """
    first = next(iter(series(ensemble)))
    curves = ensemble._curves(name or first, by, where)
    return bands(ensemble, name or first, curves, levels, runs, ax)[0]


def bands(
    ensemble: Solution,
    name: str,
    curves: Mapping[str, Array],
    levels: Sequence[float],
    runs: int,
    ax: Axes | None,
) -> tuple[Axes, list]:
    """What `fan` draws, for `curves` at the last of an ensemble's times, and the medians' lines."""
    if not np.ndim(ensemble.status):
        raise ValueError("fan draws an ensemble, and this is one run. Draw it with totals.")
    if not all(0 < level <= 1 for level in levels):
        raise ValueError(f"levels are shares between 0 and 1, such as 0.9, not {levels}.")
    runs = checked_count("runs", runs, 0)
    ok, times = np.asarray(ensemble.ok), shared_times(ensemble.ts)
    if not ok.any():
        raise ValueError(f"There is nothing to draw. {ensemble.message}")
    ax, lines = canvas(ax), []
    for curve, colour in zip(curves.values(), colours(len(curves)), strict=True):
        values, own = np.asarray(curve)[ok], times[-curve.shape[-1] :]
        lines += ax.plot(own, np.median(values, axis=0), color=colour, label="median")
        shade = functools.partial(ax.fill_between, color=lines[-1].get_color(), linewidth=0)
        for rank, level in enumerate(sorted(levels)):
            band = np.quantile(values, [0.5 - level / 2, 0.5 + level / 2], axis=0)
            shade(own, *band, alpha=0.35 / (rank + 1), label=f"{100 * level:g}% of members")
        for member in values[:runs]:
            ax.plot(own, member, color="0.25", linewidth=0.5, alpha=0.6)
    title = None if ok.all() else f"without {np.sum(~ok)} of {ok.size} that failed"
    ax.set_xlabel("time")
    if len(curves) == 1:
        ax.legend(title=title)
    _name_entries(ax, name, lines, list(curves), title)
    return ax, lines


def extinction(
    ensemble: Solution,
    pop: str | Sequence[str] | None = None,
    *,
    threshold: float | None = None,
    where: Where = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the share of a random ensemble that has died out or fallen below a threshold.

    The band is the 95% Wilson interval of that share. A member that outgrew `capacity` counts as
    alive, and one that failed in another way is left out.

    Args:
        ensemble: What `ensemble` returned.
        pop: The population, if the model has several. With a threshold, also an integral, an
            environment variable, or several in a list for their sum.
        threshold: As for `Solution.chance_below`. Only `Individuals` can die out without one.
        where: With a threshold, the classes to count.
        ax: The axes to draw on; by default those of a new figure.
    """
    if not isinstance(ensemble, Solution) or not ensemble.status.ndim:
        raise ValueError(
            "extinction draws an ensemble, with a threshold or run with scheme=Individuals(...)."
        )
    times = shared_times(ensemble.ts)
    if threshold is not None:
        fallen, counted = map(np.asarray, ensemble._fallen(float(threshold), pop, where))
        ends = np.where(fallen[:, -1], times[fallen.argmax(1)], np.inf)
        names = [pop or ensemble._name(pop)] if pop is None or isinstance(pop, str) else pop
        name = " + ".join(ensemble._curve(each, where)[0] for each in names)
        event = f"has fallen below {threshold:g}"
    elif where or not (pop is None or isinstance(pop, str)):
        raise ValueError(
            "Only a whole population dies out. For some classes, or for several populations "
            "together, pass threshold=1."
        )
    elif ensemble.extinct_at:
        name = ensemble._name(pop)
        outgrown = np.asarray(ensemble.status) & FATAL == Status.CAPACITY
        counted = np.asarray(ensemble.ok) | outgrown
        ends = np.where(outgrown, np.inf, ensemble.extinct_at[name])
        event = "has died out"
    else:
        raise ValueError(
            "Only a run with scheme=Individuals(...) can die out. Pass threshold= for the chance "
            "of falling below a number."
        )
    if not counted.any():
        raise ValueError(f"There is nothing to draw. {ensemble.message}")
    ends, members = np.sort(ends[counted]), counted.sum()
    times = np.unique([*times[[0, -1]], *ends[np.isfinite(ends)]])
    share = np.searchsorted(ends, times, side="right") / members
    pull = 1.96**2 / members
    middle = (share + pull / 2) / (1 + pull)
    reach = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    ax = canvas(ax)
    [line] = ax.step(times, share, where="post")
    band = middle - reach, middle + reach
    ax.fill_between(times, *band, step="post", color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel="time", ylabel=f"chance that {plain(name)} {event}")
    return ax
