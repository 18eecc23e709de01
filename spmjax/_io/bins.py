"""From the sizes that a table gives to bin edges, and the bin of each size."""

from __future__ import annotations

import math

import numpy as np

from spmjax._checks import checked_edges
from spmjax._io.options import Reading, check_cells

# The edges, and for each size the index of its bin.
Bins = tuple[np.ndarray, np.ndarray]

_MEANINGS = {"mid": "midpoints", "lower": "lower edges", "upper": "upper edges"}


def of_individuals(sizes: np.ndarray, reading: Reading) -> Bins:
    """Round bins that each span equally many of the values that a measurement can take."""
    if reading.edges is not None:
        return _given(sizes, sizes, "lower", reading)
    resolution = _resolution(sizes)
    low, high = np.percentile(sizes, [25, 75])
    wanted = max(2 * (high - low) / len(sizes) ** (1 / 3), np.ptp(sizes) / 200, resolution)
    scale = 10.0 ** math.floor(math.log10(wanted))
    widths = [factor * scale for factor in (1, 2, 5, 10) if _is_whole(factor * scale / resolution)]
    width = min(widths or [resolution], key=lambda width: abs(math.log(width / wanted)))
    index = np.floor(np.round(sizes / width, 9)).astype(int)
    edges = _tidy(width * np.arange(index.min(), index.max() + 2))
    reading.assume(f"the individuals are counted in bins of width {width:g} (edges=)")
    return edges, index - index.min()


def of_classes(
    low: np.ndarray, high: np.ndarray, mark: str | None, closed: bool, reading: Reading
) -> Bins:
    """Bins for size classes. One that is given as a single number has `low` equal to `high`.

    `mark` says which point of its class such a number is, if that is known, and `closed` that the
    last one has no counts, so that it may be the edge that closes the last class.
    """
    points = low == high
    if points.any() and np.any(~points & np.isfinite(high - low)):
        raise ValueError(
            f"The size {low[points][0]:g} is one number, but others are ranges. Write all alike."
        )
    if points.any():
        mark = mark or _mark(np.unique(low[points]), low[~points], high[~points], closed, reading)
    if reading.edges is not None:
        return _given(low, high, mark or "lower", reading)
    if not points.any():
        return _of_ranges(low, high, mark == "edges", reading)
    marks = _with_skipped(np.unique(low[points]), reading)
    plus, minus = np.isposinf(high), np.isneginf(low)
    if len(marks) < 2 and not (plus.any() and mark == "lower"):
        raise ValueError("One size does not give the width of its class. Pass edges=.")
    if mark == "lower" and plus.any() and low[plus].min() > marks[-1]:
        edges = np.append(marks, low[plus].min())
    elif mark == "upper" and minus.any() and high[minus].max() < marks[0]:
        edges = np.insert(marks, 0, high[minus].max())
    elif mark == "lower" and closed:
        edges = marks
    else:
        edges = _around(marks, mark or "mid", reading)
    index = np.where(plus, len(edges) - 1, np.searchsorted(marks, low))
    edges = np.append(edges, [np.inf] * int(plus.any()))
    # The closing edge has no counts, so it does no harm in the last bin.
    index = np.minimum(index, len(edges) - 2)
    if minus.any():
        edges, index = np.insert(edges, 0, -np.inf), np.where(minus, 0, index + 1)
    return _tidy(edges), index


def require_shared(samples: np.ndarray, index: np.ndarray) -> None:
    """Stops if a sample lists only every second or third class, and so has classes of its own."""
    width = index.max() + 1
    owners, classes = np.divmod(np.unique(samples * width + index), width)
    for own in np.split(classes, np.flatnonzero(np.diff(owners)) + 1):
        steps = np.diff(own)
        if len(steps) >= 5 and steps.min() == steps.max() > 1:
            raise ValueError("The samples have different classes. Pass edges= that suit them all.")


def _tidy(edges: np.ndarray) -> np.ndarray:
    """Without the rounding errors of arithmetic, so that 0.1 + 0.05 is 0.15."""
    largest = np.abs(edges[np.isfinite(edges)]).max()
    return np.round(edges, 12 - math.ceil(math.log10(largest or 1))) + 0.0


def _is_whole(values: np.ndarray | float, tolerance: float = 1e-6) -> bool:
    return bool(np.all(np.abs(values - np.round(values)) < tolerance))


def _resolution(values: np.ndarray) -> float:
    """The coarsest round step of which all values are multiples."""
    values = values[np.isfinite(values)]
    top = math.floor(math.log10(np.abs(values).max() or 1))
    steps = [factor * 10.0**power for power in range(top, top - 8, -1) for factor in (5, 1)]
    fits = lambda step: _is_whole(values[:100] / step) and _is_whole(values / step)
    return next(filter(fits, steps), steps[-1])


def _mark(
    points: np.ndarray, low: np.ndarray, high: np.ndarray, closed: bool, reading: Reading
) -> str:
    """What unlabelled sizes mark, given the bounds of any open classes beside them."""
    width = np.diff(points).min() if len(points) > 1 else np.inf
    shown = ", ".join(f"{point:g}" for point in points[:3])
    halves = np.isfinite(width) and _is_whole(points / width - 0.5, 0.01)
    if closed:
        mark, reason = "lower", "the last one has no counts and so closes the last class"
    elif halves and not np.any(np.isclose(high, points[0])):
        mark, reason = "mid", f"the edges are then multiples of {width:g}"
    elif points[0] == 0:
        mark, reason = "lower", "they start at 0"
    elif np.any(np.isclose(low, points[-1] + width)) or np.any(np.isclose(high, points[0])):
        mark, reason = "lower", "they line up with the open class"
    else:
        reading.ask(
            f"Nothing says whether the sizes {shown}, ... are midpoints or edges of their classes. "
            "Pass sizes='mid', sizes='lower' or sizes='upper'."
        )
        return "mid"
    reading.assume(f"the sizes {shown}, ... are {_MEANINGS[mark]}, as {reason} (sizes={mark!r})")
    return mark


def _with_skipped(points: np.ndarray, reading: Reading) -> np.ndarray:
    """Evenly spaced points, with those put back that were left out for having no counts."""
    gaps = np.diff(points)
    if len(gaps) < 2:
        return points
    steps = gaps / np.median(gaps[gaps < 1.2 * gaps.min()])
    whole = np.round(steps).astype(int)
    if whole.max() == 1 or not _is_whole(steps, 0.1) or np.mean(whole == 1) < 0.4:
        return points
    if np.all(np.diff(whole) >= 0) and np.sum(whole == whole[-1]) > 2:
        reading.assume(f"classes widen from {points[np.argmax(whole > 1)]:g} on (edges=)")
        return points
    check_cells(whole.sum())
    place = np.concatenate([[0], np.cumsum(whole)])
    reading.assume(f"{place[-1] + 1 - len(points)} classes that are not listed are empty (edges=)")
    return np.interp(np.arange(place[-1] + 1), place, points)


def _around(marks: np.ndarray, mark: str, reading: Reading) -> np.ndarray:
    """The edges of classes from one point in each."""
    gaps = np.diff(marks)
    even = np.ptp(gaps) < 0.1 * gaps.min()
    if not even and marks[0] > 0:
        ratios = np.diff(np.log(marks))
        if np.ptp(ratios) < 0.1 * ratios.min():
            reading.assume("the classes are evenly spaced on a logarithmic scale")
            return np.exp(_around(np.log(marks), mark, reading))
    if mark != "mid":
        if not even:
            reading.assume("the outermost class is as wide as its neighbour")
        outer = marks[-1] + gaps[-1] if mark == "lower" else marks[0] - gaps[0]
        return np.sort(np.append(marks, outer))
    edges = [marks[0] - gaps[0] / 2]
    for midpoint in marks:
        edges.append(2 * midpoint - edges[-1])
    # Classes that widen in steps are recovered exactly; rounded midpoints would make them zigzag.
    if np.all(np.diff(edges, 2) > -1e-9 * gaps.min()):
        return np.array(edges)
    if not even:
        reading.assume("the edges lie halfway between the uneven midpoints")
    return np.concatenate([edges[:1], marks[:-1] + gaps / 2, [marks[-1] + gaps[-1] / 2]])


def _of_ranges(low: np.ndarray, high: np.ndarray, exact: bool, reading: Reading) -> Bins:
    """Unless the bounds are `exact` edges, they may be inclusive, as in 10-14, 15-19."""
    classes, which = np.unique(np.stack([low, high], axis=1), axis=0, return_inverse=True)
    starts, ends = classes.T.copy()
    gaps = starts[1:] - ends[:-1]
    # Edges computed one by one may miss each other by a rounding error.
    gaps[
        np.abs(gaps) < 1e-3 * np.minimum(*np.nan_to_num([np.diff(starts), np.diff(ends)], posinf=1))
    ] = 0
    for k in np.flatnonzero(gaps < 0)[:1]:
        raise ValueError(
            f"The classes {starts[k]:g} to {ends[k]:g} and {starts[k + 1]:g} to {ends[k + 1]:g} "
            "overlap. Correct them, or pass edges= that each class falls within."
        )
    inner = gaps[np.isfinite(starts[:-1]) & np.isfinite(ends[1:])]
    step = inner.min() if len(inner) else 0
    if not exact and 0 < step < 1.001 * min(_resolution(classes), (ends - starts).min()):
        starts, ends = _inclusive(starts, ends, step, reading)
        gaps = np.where(starts[1:] - ends[:-1] < step / 2, 0, gaps)
    edges = [starts]
    for k in np.flatnonzero(gaps):
        pieces = (starts[k + 1] - ends[k]) / (ends[k] - starts[k])
        pieces = round(pieces) if pieces >= 1 and _is_whole(pieces, 0.01) else 1
        check_cells(pieces + sum(map(len, edges)))
        edges.append(np.linspace(ends[k], starts[k + 1], pieces + 1)[:-1])
        reading.assume("classes that are not listed are empty")
    joined = np.sort(np.concatenate([*edges, ends[-1:]]))
    return _tidy(joined), np.searchsorted(joined, starts[which.ravel()])


def _inclusive(
    starts: np.ndarray, ends: np.ndarray, step: float, reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    """Closes the gaps in 10-14, 15-19, whose sizes were cut, or 11-15, 16-20, which were raised."""
    k = int(np.isinf(starts[0]))
    written, width = f"{starts[k]:g}-{ends[k]:g}", ends[k] - starts[k] + step
    if _is_whole(ends[k] / width) and not _is_whole(starts[k] / width):
        starts = starts - step
    else:
        ends = ends + step
    # An open class may be written with either neighbouring number, as in <10 or <=9.
    ends[0] = min(ends[0], starts[1])
    starts[-1] = max(starts[-1], ends[-2])
    reading.assume(f"the class {written} runs from {starts[k]:g} to {ends[k]:g}, and so on")
    return starts, ends


def _given(low: np.ndarray, high: np.ndarray, mark: str, reading: Reading) -> Bins:
    edges = checked_edges(reading.edges)
    slack = 1e-9 * np.abs(edges[np.isfinite(edges)]).max(initial=1e-300)
    shift = np.where((low == high) & (mark == "upper"), -slack, slack)
    index = np.searchsorted(edges, low + shift, side="right") - 1
    # As in numpy.histogram, the last bin includes its upper edge.
    index -= (low == high) & (index == len(edges) - 1) & (low <= edges[-1] + slack)
    outside = (index < 0) | (index >= len(edges) - 1)
    for k in np.flatnonzero(
        outside | (high > edges[np.minimum(index + 1, len(edges) - 1)] + slack)
    )[:1]:
        size = f"{low[k]:g}" + f" to {high[k]:g}" * int(low[k] != high[k])
        raise ValueError(
            f"The size {size} is not within one of the bins given. Change edges; the outer ones "
            "may be infinite. If it is a code for a missing size, pass it in missing=."
        )
    return edges, index
