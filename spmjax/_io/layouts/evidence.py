"""What the cells of a column show about its role, whatever its heading says."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Sequence

import numpy as np

from spmjax._io.numbers import is_duration, is_range, rough
from spmjax._io.table import Column
from spmjax._io.times import is_year


def is_monotone(column: Column) -> bool:
    steps = np.diff(column.values)
    return bool(np.all(steps > 0) or np.all(steps < 0))


def is_ladder(column: Column) -> bool:
    """Whether sizes go mostly by one step from row to row, as classes do."""
    steps = collections.Counter(float(f"{step:.6g}") for step in np.diff(column.values))
    step, often = max(steps.items(), key=lambda item: item[1], default=(0, 0))
    if step == 0 or often < max(2, 0.6 * (len(column.values) - 1)):
        return False
    return bool(abs(step) < 2.5 * np.median(np.diff(np.unique(column.values))))


def is_grid(column: Column) -> bool:
    """Whether every size comes equally often, as classes do in a table of several samples."""
    repeats = collections.Counter(column.filled)
    return (
        len(repeats) > 2 and len(set(repeats.values())) == 1 and len(repeats) < len(column.filled)
    )


def is_evenly_spaced(column: Column) -> bool:
    """Whether the distinct sizes, once sorted, are mostly one step apart or widen smoothly."""
    steps = np.diff(np.unique(column.values))
    if len(steps) < 2 or np.sum(steps < 1.2 * steps.min()) >= max(2, len(steps) / 2):
        return True
    growth = np.diff(np.log(steps))
    return len(growth) > 1 and bool(np.mean(np.abs(growth - np.median(growth)) < 0.3) > 0.7)


def are_midpoints(column: Column) -> bool:
    """Whether sizes lie halfway between round numbers, as 2.5, 7.5 and 17.5 do."""
    distinct = np.unique(column.values)
    if len(distinct) < 3:
        return False
    places = distinct / np.diff(distinct).min() - 0.5
    return bool(np.all(np.abs(places - np.round(places)) < 1e-6))


def comes_once(size: Column, samples: Sequence[Column]) -> bool:
    """Whether no sample has a size twice."""
    keys = zip(*(column.cells for column in [size, *samples]), strict=True)
    return len(set(keys)) == len(size.cells)


def is_in_order(size: Column, samples: Sequence[Column] = ()) -> bool:
    """Whether the rows go through a set of sizes, once or again and again."""
    steps = np.diff([*size.values, np.inf])
    # Individuals may be sorted too, but then equal sizes stand side by side.
    rising = np.mean(steps > 0) > 0.7 and np.mean(steps == 0) < 0.01
    shared = len(set(size.cells)) < 0.8 * len(size.cells)
    again = shared and (rising or (bool(samples) and comes_once(size, samples)))
    return is_monotone(size) or is_ladder(size) or is_grid(size) or bool(again)


def holds_classes(size: Column, samples: Sequence[Column] = ()) -> bool:
    """Whether the rows are size classes, as opposed to measurements of individuals."""
    if size.mostly(is_range) or (are_midpoints(size) and comes_once(size, samples)):
        return True
    return is_in_order(size, samples) and is_evenly_spaced(size)


def are_edges(lower: Column, upper: Column) -> bool:
    """Whether two columns bound several classes, of which hardly any overlap."""
    pairs = {tuple(rough(pair)) for pair in zip(lower.cells, upper.cells, strict=True)}
    classes = np.array(sorted(pair for pair in pairs if len(pair) == 2)).reshape(-1, 2)
    low, high = classes.T
    if len(classes) < min(2, len(lower.cells) - 1) or not len(classes):
        return False
    apart = np.append(high[:-1] - low[1:] <= 1e-3 * (high - low)[:-1], True)
    return bool(np.mean((low < high) & apart) > 0.7)


def may_count(column: Column, samples: Sequence[Column]) -> bool:
    """Whether numbers may be counts: not negative, not years, and not one for a whole sample."""
    values = column.values
    timed = any(map(is_duration, column.filled[:1]))
    if timed or not column.numeric or 5 * np.sum(values < 0) > len(values):
        return False
    if len(values) < 5 or values.max() <= 1:
        return True
    by_sample = set(zip(*(each.cells for each in samples), strict=True))
    pairs = set(zip(column.cells, *(each.cells for each in samples), strict=True))
    fixed = len(pairs) == max(len(by_sample), 1) and 2 * len(pairs) <= len(values)
    return not fixed and not column.mostly(is_year, 0.9)


def is_whole(column: Column) -> bool:
    return bool(np.all(column.values == np.round(column.values)))


def has_few_values(column: Column) -> bool:
    """Whether its values repeat, as those of a time or a group do."""
    return 2 * len(set(column.filled)) <= len(column.cells)


def runs_forward(column: Column) -> bool:
    """Whether each value has one block of rows, in rising order, as successive samples do."""
    blocks = len(list(itertools.groupby(column.filled)))
    return blocks == len(set(column.filled)) and bool(np.all(np.diff(column.values) >= 0))
