"""Pictures of totals, environment variables and integrals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from spmjax._checks import checked_count
from spmjax._results.solution import Solution, shared_times
from spmjax._results.status import FATAL, Status
from spmjax.plot._canvas import canvas, plain
from spmjax.plot._selection import named_series, one_member, series


def totals(
    solution: Solution,
    names: str | Sequence[str] | None = None,
    *,
    member: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws totals over time, with the environment dashed.

    Args:
        solution: What `solve` or `ensemble` returned.
        names: Populations, environment variables, integrals or keys of `saved`. By default all
            but the integrals.
        member: The member to draw, for an ensemble.
        ax: The axes to draw on; by default those of a new figure.
    """
    solution = one_member(solution, member)
    if names is None:
        found = list(series(solution))
        names = found[: len(found) - len(solution.integrals)] or found
    names = [names] if isinstance(names, str) else names
    curves = {name: named_series(solution, name) for name in names}
    ax = canvas(ax)
    lines = []
    for name, values in curves.items():
        style = "--" if name in solution.env and len(curves) > 1 else "-"
        lines += ax.plot(solution.ts, values, style, label=plain(name))
    ax.set_xlabel("time")
    if len(curves) == 1:
        ax.set_ylabel(plain(names[0]))
    else:
        ax.legend(lines, [plain(name) for name in curves])
    return ax


def phase_plane(
    solution: Solution,
    x: str | None = None,
    y: str | None = None,
    *,
    member: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws one quantity against another, from an open circle to a filled one.

    Args:
        solution: What `solve` or `ensemble` returned.
        x: A population, environment variable or integral; by default the first of those.
        y: Another; by default the next.
        member: The member to draw, for an ensemble.
        ax: The axes to draw on; by default those of a new figure.
    """
    solution = one_member(solution, member)
    others = (name for name in series(solution) if name not in (x, y))
    across, up = x or next(others, None), y or next(others, None)
    if across is None or up is None:
        raise ValueError("A phase plane needs two quantities. Add an Integral to the model.")
    path = np.stack([named_series(solution, across), named_series(solution, up)])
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
    ax: Axes | None = None,
) -> Axes:
    """Draws the median of an ensemble over time, within bands of quantiles.

    Members that failed are left out, and the legend says how many.

    Args:
        ensemble: What `ensemble` returned.
        name: A population, environment variable, integral or key of `saved`; by default the first.
        levels: The share of the members in each band.
        runs: How many members to draw as thin lines as well, from the first on.
        ax: The axes to draw on; by default those of a new figure.
    """
    name = name or next(iter(series(ensemble)))
    if not np.ndim(ensemble.status):
        raise ValueError("fan draws an ensemble, and this is one run. Draw it with totals.")
    if not all(0 < level <= 1 for level in levels):
        raise ValueError(f"levels are shares between 0 and 1, such as 0.9, not {levels}.")
    runs = checked_count("runs", runs, 0)
    ok, times = np.asarray(ensemble.ok), shared_times(ensemble.ts)
    if not ok.any():
        raise ValueError(f"There is nothing to draw. {ensemble.message}")
    values = named_series(ensemble, name)[ok]
    ax = canvas(ax)
    [line] = ax.plot(times, np.median(values, axis=0), label="median")
    for rank, level in enumerate(sorted(levels)):
        band = np.quantile(values, [0.5 - level / 2, 0.5 + level / 2], axis=0)
        alpha, label = 0.35 / (rank + 1), f"{100 * level:g}% of members"
        ax.fill_between(times, *band, color=line.get_color(), alpha=alpha, linewidth=0, label=label)
    for member in values[:runs]:
        ax.plot(times, member, color="0.25", linewidth=0.5, alpha=0.6)
    ax.set(xlabel="time", ylabel=plain(name))
    ax.legend(title=None if ok.all() else f"without {np.sum(~ok)} of {ok.size} that failed")
    return ax


def extinction(
    ensemble: Solution,
    pop: str | None = None,
    *,
    threshold: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws the share of a random ensemble that has died out or fallen below a threshold.

    The band is the 95% Wilson interval of that share. A member that outgrew `capacity` counts as
    alive, and one that failed in another way is left out.

    Args:
        ensemble: What `ensemble` returned.
        pop: The population, if the model has several. With a threshold, also an integral or an
            environment variable.
        threshold: As for `Solution.chance_below`. Only `Individuals` can die out without one.
        ax: The axes to draw on; by default those of a new figure.
    """
    if not isinstance(ensemble, Solution) or not ensemble.status.ndim:
        raise ValueError(
            "extinction draws an ensemble, with a threshold or run with scheme=Individuals(...)."
        )
    name, times = pop or ensemble._name(pop), shared_times(ensemble.ts)
    if threshold is not None:
        fallen, counted = map(np.asarray, ensemble._fallen(float(threshold), name))
        ends = np.where(fallen[:, -1], times[fallen.argmax(1)], np.inf)
        event = f"has fallen below {threshold:g}"
    elif ensemble.extinct_at:
        outgrown = np.asarray(ensemble.status) & FATAL == Status.CAPACITY
        counted = np.asarray(ensemble.ok) | outgrown
        ends = np.where(outgrown, np.inf, ensemble.extinct_at[ensemble._name(pop)])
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
