"""Rows and columns of totals. A label only suggests one: its numbers must be the sums."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.cells import is_value
from spmjax._io.numbers import bounds
from spmjax._io.options import Reading, line_numbers
from spmjax._io.table import Column, Table, groups
from spmjax._io.times import is_stamp
from spmjax._io.vocabulary import DERIVED


def holds_sums(column: Column, columns: Sequence[Column]) -> bool:
    """Whether a column is the sum of the numbers that stand next to it, on one side."""
    named, name = vocabulary.is_total(column.name), column.name
    last = column is columns[-1] and not (vocabulary.count_rank(name) or is_stamp(name))
    if not (column.numeric and (named or last)):
        return False
    numeric = [c for c in columns if c.numeric and c.filled or c is column]
    k, cells = numeric.index(column), np.array([c.cells for c in numeric], object)
    return any(
        _agree(side.cumsum(0), _rounding(side).cumsum(0), numbers[k])[not named :].all(1).any()
        for numbers in (np.nan_to_num(bounds(cells, mark)[0], posinf=0) for mark in ".,")
        for side in (numbers[:k][::-1], numbers[k + 1 :])
    )


def without_total_rows(table: Table, reading: Reading) -> Table:
    """A row that is called a total but is none is data, unless its label leaves it no place."""
    labels = _labels(table)
    summed = [c for c in table.columns if c.numeric and not vocabulary.has(c.name, DERIVED)]
    if not (labels and summed):
        return table
    cells = np.stack([column.whole for column in summed], axis=1)
    numbers = bounds(cells, reading.decimal or ("," if reading.separator == ";" else "."))[0]
    totals = np.zeros(len(table.lines), bool)
    for column, rows in labels:
        named, lines = vocabulary.is_total(column.whole[rows][0]), line_numbers(table.lines[rows])
        before, totals = totals, totals | rows
        right, near, judged = _score(table, summed, numbers, totals, column, rows)
        # A label in place of a size or a time is no group's name, nor is one beside a huge size.
        key = next(c for c in table.columns if c.numeric or c.dated)
        huge = np.any(numbers[rows] > 10 * np.fmax.reduce(numbers[~totals], initial=1), axis=1)
        unfit = column is key or vocabulary.size_rank(column.name) and column.numeric or huge.all()
        if right == judged and right > (not (named or unfit)):
            reading.assume(f"left out the totals on {lines}")
        elif named and unfit:
            reading.assume(f"left out {lines}, whose totals are not the sums", warn=judged > 0)
        else:
            totals = before
            if named and near > 0.7 * judged:
                note = f"kept {lines} as data, though the numbers are nearly the sums of other rows"
                reading.assume(f"{note} (where=)", warn=True)
    return table.part(~totals)


def _labels(table: Table) -> list[tuple[Column, np.ndarray]]:
    """For each label that suggests totals, its column and its rows. The most frequent is first."""
    found = [
        (column, rows)
        for column in table.columns
        for cell in dict.fromkeys(column.whole)
        if not cell[-1:].isdigit() and vocabulary.is_total(cell)
        if (rows := column.whole == cell).mean() < 0.75
    ]
    # A last row may have no label, or one in another language.
    first, last = table.columns[0], table.lines == table.lines[-1]
    free = 2 < len(last) == len(first.cells) and not any(rows[-1] for _, rows in found)
    free = (
        free
        and not is_value(label := first.cells[-1])
        and (not label or label not in first.cells[:-1])
    )
    found += [(first, last)] * free
    return sorted(found, key=lambda each: -each[1].sum())


def _score(
    table: Table,
    summed: list[Column],
    numbers: np.ndarray,
    totals: np.ndarray,
    label: Column,
    rows: np.ndarray,
) -> np.ndarray:
    """How many numbers in `rows` are sums of other rows, are near them, and should be sums."""
    data, whole = np.where(totals[:, None], 0, np.nan_to_num(numbers)), np.zeros(len(rows), int)
    # A total may add up the rows since the last one. A lone number may count the individuals.
    ways: list[tuple[np.ndarray, np.ndarray, list[Column]]]
    ways = [(np.cumsum(totals) - totals, data, [])]
    ways += [(whole, data != 0, [])] * int(np.isfinite(numbers[rows]).sum() == 1)
    # It may also add the rows that share its first few cells, or all of them but one.
    others = [c for c in table.columns if c is not label and not is_value(c.name)]
    for k in range(min(len(others), 8) + 1 if vocabulary.is_total(label.whole[rows][0]) else 0):
        for keys in others[:k], others[:k] + others[k + 1 :]:
            ways.append((groups(whole, *(key.whole for key in keys)), data, keys))
    own, rounding, scores = numbers[rows], _rounding(data), []
    for owners, values, keys in ways:
        sums, slack = (
            np.transpose([np.bincount(owners, each)[owners[rows]] for each in terms.T])
            for terms in (values, rounding * (values is data))
        )
        judged = np.isfinite(own) & (own + sums != 0) & [c not in keys for c in summed]
        tests = _agree(sums, slack, own), _agree(sums, np.inf, own), True
        scores.append([np.sum(test & judged, axis=1) for test in tests])
    right, near, judged = by_way = np.swapaxes(scores, 0, 1)
    best = np.argmax((right + near) / np.maximum(judged, 1), axis=0)
    return by_way[:, best, np.arange(len(own))].sum(axis=1)


@np.errstate(over="ignore")
def _rounding(numbers: np.ndarray, whole: float = 0) -> np.ndarray:
    """Half a unit of each number's last decimal, or `whole` if it has none."""
    ends = [np.round(numbers, decimals) == numbers for decimals in range(7)]
    return np.select(ends, [whole, *0.5 / 10 ** np.arange(1, 7)], 5e-7)


@np.errstate(invalid="ignore")
def _agree(sums: np.ndarray, slack: np.ndarray | float, totals: np.ndarray) -> np.ndarray:
    """Whether they differ by no more than rounding, of which the sums' terms explain `slack`."""
    # With few digits, rounding would explain almost any number.
    most = np.minimum(slack + _rounding(totals, whole=0.5), 5e-3 * np.abs(totals))
    return np.abs(sums - totals) <= most
