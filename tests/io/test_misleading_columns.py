"""A column that has nothing to do with the histograms never changes them, whatever its heading.

The reader either reads such a table right or asks, and a truthful answer then reads it right.
"""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import spmjax as spm

HEADINGS = [
    *("year4", "Tree number", "Number of eggs", "n", "count", "No", "Total", "Catch weight"),
    *("Mid shore", "Mid", "Min", "Max", "Low", "Net length", "SweepLngt", "Longitud", "Size"),
    *("Soak time", "Age (years)", "T", "Day length", "Birth year", "Sample depth", "Day 3"),
    *("Area", "Percent cover", "Class", "n_eggs", "Temp", "Fleet"),
]
CONTENTS = {
    "constant": lambda rng, rows: np.full(rows, rng.choice([1, 60, 2021])),
    "codes": lambda rng, rows: rng.integers(1, 4, rows),
    "small counts": lambda rng, rows: rng.poisson(4, rows),
    "tags": lambda rng, rows: 500 + rng.permutation(3 * rows)[:rows],
    "row numbers": lambda rng, rows: np.arange(1, rows + 1),
    "measurements": lambda rng, rows: rng.uniform(5, 90, rows).round(2),
    "positions": lambda rng, rows: rng.uniform(-78, -70, rows).round(3),
    "words": lambda rng, rows: rng.choice(["edge", "north", "mid"], rows),
}
YEARS = [2019, 2020, 2021]
EDGES = np.arange(100, 150, 5)


def known_table(rng, layout):
    """A frame, its counts, the keywords that it needs, and the truth about its columns."""
    counts = rng.integers(1, 9, (len(YEARS), len(EDGES) - 1))
    mids = EDGES[:-1] + 2.5
    year, mid = (each.ravel() for each in np.meshgrid(YEARS, mids, indexing="ij"))
    truth = {"size_column": "Length", "sample_column": "Year"}
    if layout == "long":
        frame = pd.DataFrame({"Year": year, "Length": mid, "Frequency": counts.ravel()})
        return frame, counts, {}, truth | {"count_column": "Frequency"}
    if layout == "down":
        frame = pd.DataFrame({"Length": mids} | dict(zip(map(str, YEARS), counts, strict=True)))
        return frame, counts, {}, truth | {"count_column": list(frame)[1:], "sample_column": []}
    if layout == "across":
        frame = pd.DataFrame({"Year": YEARS} | dict(zip(map(str, mids), counts.T, strict=True)))
        return frame, counts, {}, {"layout": "sizes_across", "sample_column": "Year"}
    year, mid = np.repeat([year, mid], counts.ravel(), axis=1)
    step = rng.choice([1, 0.1, 0.01])
    sizes = (mid - 2.5 + step * rng.integers(0, 5 / step, len(mid))).round(2)
    frame = pd.DataFrame({"Year": year.astype(int), "Length": sizes})
    frame = frame.sample(frac=1, random_state=rng)
    frame = frame.sort_values([[], ["Year"], ["Year", "Length"]][rng.integers(3)])
    return frame, counts, {"edges": EDGES}, truth | {"layout": "individuals"}


def read_with_answers(text, keywords, truth):
    """Answers each question with those true keywords that it offers, and no others."""
    for _ in range(4):
        try:
            return spm.read_histograms(io.StringIO(text), **keywords)
        except ValueError as error:
            offer = lambda name, value: f"{name}={value!r}" if name == "layout" else f"{name}="
            answers = {k: v for k, v in truth.items() if offer(k, v) in str(error)}
            assert answers.keys() - keywords.keys(), f"{error}\n{keywords}\n{text[:300]}"
            keywords = keywords | answers
    raise AssertionError(f"Too many questions about\n{text[:300]}")


@pytest.mark.parametrize("layout", ["long", "down", "across", "individuals"])
def test_unrelated_columns_change_nothing(layout, tables=100):
    rng = np.random.default_rng(18)
    for _ in range(tables):
        frame, counts, keywords, truth = known_table(rng, layout)
        for heading in rng.choice(HEADINGS, rng.integers(1, 4), replace=False):
            cells = CONTENTS[rng.choice(list(CONTENTS))](rng, len(frame))
            frame.insert(int(rng.integers(frame.shape[1] + 1)), heading, cells)
        text = frame.to_csv(index=False)
        with warnings.catch_warnings(record=True, action="always") as caught:
            data, context = read_with_answers(text, keywords, truth), text[:300]
        # Beside samples in columns, nothing shows that other whole numbers are not one more.
        doubts = [
            note for note in data.assumed if "may be samples too" in note and layout == "down"
        ]
        assert [str(w.message) for w in caught] == [f"read_histograms {d}." for d in doubts], (
            context
        )
        assert set(re.findall("'(.*?)'", "".join(doubts))) <= set(HEADINGS), context
        assert data.counts.tolist() == counts.tolist(), f"{data}\n{context}"
        assert (data.edges.tolist(), data.times.tolist()) == (EDGES.tolist(), YEARS), context
