"""Random histograms, saved in random styles, read back as they were."""

import csv
import datetime
import io
import warnings

import numpy as np
import openpyxl
import pytest

import spmjax as spm

DATE_STYLES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y", "%B %d, %Y", "%Y%m%d"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def random_histograms(rng):
    width, bins, samples = pick(rng, [0.2, 0.5, 1, 2, 5]), rng.integers(3, 12), rng.integers(2, 6)
    edges = np.round(width * (rng.integers(20) + np.arange(bins + 1)), 6)
    counts = rng.integers(1, pick(rng, [9, 5000]), (samples, bins))
    counts[:, 1:-1] *= rng.random((samples, bins - 2)) < 0.7
    # The first date is past the 12th, which settles the order of day and month.
    days = np.cumsum([0, *rng.integers(1, 200, samples - 1)])
    return edges, counts, [datetime.date(2019, 1, 20) + datetime.timedelta(int(d)) for d in days]


def random_rows(rng, edges, counts, dates, number, date):
    """The table in one of the layouts, and the keywords that it needs."""
    pairs = list(zip(edges[:-1], edges[1:], strict=True))
    heading, sizes = pick(
        rng,
        [
            ("Midpoint (µm)", [number((a + b) / 2) for a, b in pairs]),
            ("Size (µm)", [number((a + b) / 2) for a, b in pairs]),
            ("size_lower_um", [number(a) for a, _ in pairs]),
            ("Größe", [f"{number(a)}-{number(b)}" for a, b in pairs]),
        ],
    )
    zero = pick(rng, [0, ""])
    cells = [[number(n) if n else zero for n in row] for row in counts]
    layout = pick(rng, ["long", "down", "across", "individuals"])
    if layout == "across" and "lower" not in heading:
        return [["Date", *sizes], *([date(d), *r] for d, r in zip(dates, cells, strict=True))], {}
    if layout == "down":
        rows = [[heading, *map(date, dates)], *map(list, zip(sizes, *cells, strict=True))]
        return rows + [["Total", *map(number, counts.sum(1))]] * rng.integers(2), {}
    if layout == "individuals" and counts.max() < 10:
        names, keywords = ["Date", "Length"], {"edges": edges}
        body = [
            [date(dates[k]), number(edges[j] + (edges[1] - edges[0]) * rng.integers(10) / 10)]
            for (k, j), n in np.ndenumerate(counts)
            for _ in range(n)
        ]
    else:
        names, keywords = ["Date", heading, "Count"], {}
        body = [[date(dates[k]), sizes[j], cells[k][j]] for k, j in np.ndindex(counts.shape)]
    order = rng.permutation(len(names))
    body = [body[k] for k in rng.permutation(len(body))] if rng.random() < 0.5 else body
    return [[row[k] for k in order] for row in [names, *body]], keywords


def saved(rng, edges, counts, dates):
    style, mark = pick(rng, DATE_STYLES), pick(rng, ".,")
    separator = pick(rng, ";\t" if mark == "," else ",;\t")
    number = lambda value: f"{value:g}".replace(".", mark)
    if in_workbook := rng.random() < 0.1:
        number = lambda value: round(float(value), 6)
    date = lambda day: day if in_workbook else day.strftime(style)
    rows, keywords = random_rows(rng, edges, counts, dates, number, date)
    rows.insert(rng.integers(1, len(rows) + 1), pick(rng, [[], [""] * 3]))
    rows = pick(rng, [[], [["Survey 12"], []], [["Exported", "2024-01-05"], ["cm"]]]) + rows
    if in_workbook:
        book, file = openpyxl.Workbook(), io.BytesIO()
        for row in rows:
            book.active.append(row)
        book.save(file)
        return file.getvalue(), keywords
    text = io.StringIO()
    quoting, ending = pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), pick(rng, ["\n", "\r\n", "\r"])
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending).writerows(rows)
    return text.getvalue().encode(pick(rng, ENCODINGS)), keywords


@pytest.mark.parametrize("seed", range(10))
def test_any_style_reads_like_the_clean_table(seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        edges, counts, dates = random_histograms(rng)
        content, keywords = saved(rng, edges, counts, dates)
        data = spm.read_histograms(io.BytesIO(content), **keywords)
        np.testing.assert_allclose(data.edges, edges, err_msg=repr(content))
        np.testing.assert_array_equal(data.counts, counts, err_msg=repr(content))
        days = [(day - datetime.date(2019, 1, 1)).days for day in dates]
        np.testing.assert_allclose(data.times * 365.25, days, err_msg=repr(content))


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_cell_is_refused_or_reported(seed, recwarn):
    warnings.simplefilter("always")
    rng = np.random.default_rng(seed)
    for _ in range(100):
        edges, counts, dates = random_histograms(rng)
        rows, keywords = random_rows(rng, edges, counts, dates, "{:g}".format, str)
        read = lambda rows=rows, keywords=keywords: spm.read_histograms(
            io.StringIO("\n".join(",".join(map(str, row)) for row in rows)), **keywords
        )
        clean, row = read(), pick(rng, rows[1:])
        row[rng.integers(len(row))] = pick(rng, ["", "NA", "x", "#REF!", "inf", "ca. 3", "1..2.."])
        try:
            data = read()
        except ValueError as error:
            assert any(word in str(error) for word in ("Line", "Pass", "Correct")), rows
        else:
            assert np.array_equal(data.counts, counts) or data.assumed != clean.assumed, rows
            # A count that is lost leaves the row of totals too large.
            lost = rows[-1][0] == "Total" and data.counts.sum() < counts.sum()
            note = f"read_histograms left out line {len(rows)}, whose totals are not the sums."
            assert [str(each.message) for each in recwarn] == [note] * bool(lost), rows
            recwarn.clear()
