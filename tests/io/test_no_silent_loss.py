"""Untidy tables with known counts and dates are read exactly, or refused."""

import datetime
import io
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import spmjax as spm

GROUPS = ["TOTAL", "Total", "sum", "All", "Mean", "NONE", "n", "Length", "Mid shore", "north", "#2"]
TITLES = [
    ["Survey 12"],
    ["", "Length of the yearly catch"],
    ["Species", "Cod"],
    ["Exported:", "2024-01-05"],
    ["Total length by date"],
    ["# rows", "40"],
]
NOTES = [["Source: survey 4"], ["Checked by the north team in 2021"], ["Mean length:", "12.5"]]


def pick(rng, options):
    return options[rng.integers(len(options))]


def tidy_rows(rng, mids, counts, days):
    """Rows for `counts` by group, date and bin, with totals here and there, and their keywords."""
    names, dates = rng.choice(GROUPS, len(counts), replace=False).tolist(), list(map(str, days))
    date, label = pick(rng, ["date", "#_date", "Sampling date"]), pick(rng, ["Total", "SUM", "All"])
    summed, totals = counts.sum(0), rng.integers(2, size=2)
    match rng.integers(4):
        case 0:
            rows = [[mid, *row] for mid, row in zip(mids, summed.T, strict=True)]
            rows = [["ML", *dates], *rows, *[[pick(rng, [label, ""]), *summed.sum(1)]] * totals[0]]
            last = [label, *(sum(row[1:]) for row in rows[1:])]
            return [row + [end] * totals[1] for row, end in zip(rows, last, strict=True)], {}
        case 1:
            rows = [[names[g], dates[k], *counts[g, k]] for g, k in np.ndindex(counts.shape[:2])]
            rows += [
                ["Subtotal", day, *row] for day, row in zip(dates, summed, strict=True)
            ] * totals[0]
            rows += [["Grand total", "", *summed.sum(0)]] * totals[1]
            return [["fence", date, *mids], *rows], {"pool": True}
        case 2:
            rows = [[date, "fence", "mid", "count"]]
            for k, day in enumerate(dates):
                rows += [[day, names[g], mids[j], n] for (g, j), n in np.ndenumerate(counts[:, k])]
                rows += [[day, "Subtotal", "", summed[k].sum()]] * totals[0]
            return rows + [["Grand total", "", "", counts.sum()]] * totals[1], {"pool": True}
    rows = [
        [dates[k], names[g], round(mids[j] + rng.uniform(-2, 2), 1)]
        for (g, k, j), n in np.ndenumerate(counts)
        for _ in range(n)
    ]
    rows.insert(rng.integers(1, len(rows)), ["NA", names[0], "NA"])
    return [[date, "fence", "length"], *rows], {"edges": np.append(mids - 2.5, mids[-1] + 2.5)}


def untidy_text(rng, rows):
    """With titles, notes, blank rows and blank zeros; and whether a separator has strayed."""
    separator, zero = pick(rng, ",;\t"), pick(rng, ["0", ""])
    rows = [[zero if str(cell) == "0" else str(cell) for cell in row] for row in rows]
    if stray := rng.random() < 0.3:
        for k in rng.integers(len(rows), size=pick(rng, [1, 2, len(rows)])):
            rows[k].insert(rng.integers(len(rows[k]) + 1), "")
    for _ in range(rng.integers(3)):
        rows.insert(rng.integers(1, len(rows)), pick(rng, [[], ["", ""]]))
    titles = [pick(rng, TITLES) for _ in range(rng.integers(3))]
    rows = titles + [[]] * rng.integers(2) + rows + [[], pick(rng, NOTES)] * rng.integers(2)
    return "\n".join(map(separator.join, rows)), stray


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(5))
def test_an_untidy_table_is_read_exactly_or_refused(seed, tables=80):
    rng, refused = np.random.default_rng(seed), 0
    for _ in range(tables):
        counts = rng.poisson(pick(rng, [1.5, 6]), rng.integers([2, 2, 4], [4, 5, 9]))
        counts[:, :, [0, -1]] += 1
        mids = 5 * (rng.integers(1, 9) + np.arange(counts.shape[2])) + 2.5
        days = np.cumsum(rng.integers(1, 90, counts.shape[1]))
        dates = [datetime.date(2019, 1, 1) + datetime.timedelta(int(day)) for day in days]
        rows, keywords = tidy_rows(rng, mids, counts, dates)
        text, stray = untidy_text(rng, rows)
        try:
            data = spm.read_histograms(io.StringIO(text), **keywords)
        except ValueError:
            refused += not stray
            continue
        assert data.counts.tolist() == counts.sum(0).tolist(), f"{data}\n{text}"
        np.testing.assert_allclose(data.times * 365.25, days, err_msg=text)
        np.testing.assert_allclose(data.edges[:-1] + 2.5, mids, err_msg=text)
    assert refused < 0.05 * tables


def read(text, **keywords):
    return spm.read_histograms(io.StringIO(text.replace(" / ", "\n")), **keywords)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "counts"),
    [
        ("Site,1-2,2-3 / A,3,1 / TOTAL,8,9 / B,11,1", [[3, 1], [8, 9], [11, 1]]),
        ("Site,1-2,2-3 / A,3,1 / B,8,9 / Yhteensä,11,10", [[3, 1], [8, 9]]),
        ("Pituus,A,B,Yhteensä / 1-2,3,1,4 / 2-3,8,9,17", [[3, 8], [1, 9]]),
        ("Length,Total,Percent / 1-2,1,12.5 / 2-3,7,87.5", [[1, 7]]),
        ("ML,2020,2021 / 1,3,1,4 / 2,8,9,17", [[3, 8], [1, 9]]),
        ("Year,1-2,2-3 / Total,11,10 / 2020,3,1 / 2021,8,9", [[3, 1], [8, 9]]),
        ("year,ML,n / 2020,1,2 / 2020,2,3 / 2020,Total,5 / 2021,1,4 / 2021,2,5", [[2, 3], [4, 5]]),
        ("ML;A;B / 1;1.200;3 / 2;2.300;4,5 / Total;3.500;7,5", [[1200, 2300], [3, 4.5]]),
        ("site,length / a,12 / a,13 / b,13 / b,12 / Mean,12.5 / SD,0.6", [[2, 2]]),
        ("id,length / 1,12 / 2,13 / 3,13 / 4,12 / Total,4", [[2, 2]]),
        (
            "Site,1-2,2-3 / A,30.3,10.1 / B,80.4,90.2 / Total,110.8,100",
            [[30.3, 10.1], [80.4, 90.2]],
        ),
        ("ML,A,B,Yht / 1,30.3,10.1,40.5 / 2,80.4,90.2,170.5", [[30.3, 80.4], [10.1, 90.2]]),
        ("ML,A,B,C / 1,300,100,401 / 2,800,900,1700", [[300, 800], [100, 900], [401, 1700]]),
        ("ML,A,B,C / 1,0.1,0.2,0.4 / 2,0.2,0.2,0.3", [[0.1, 0.2], [0.2, 0.2], [0.4, 0.3]]),
    ],
)
def test_only_sums_are_totals(text, counts):
    assert read(text).counts.tolist() == counts


@pytest.mark.parametrize(
    "last", [[1101, 999, 701, 502], [1100, 1000, 700, 501], [1100.4, 1000.4, 700.4, 500.4]]
)
def test_a_group_that_is_only_near_the_sums_is_kept(last):
    counts = [[300, 100, 200, 400], [800, 900, 500, 100], last]
    rows = [
        ",".join(map(str, [name, *row]))
        for name, row in zip(["A", "B", "Total"], counts, strict=True)
    ]
    with pytest.warns(UserWarning, match="kept line 4 as data"):
        assert read(" / ".join(["Site,1-2,2-3,3-4,4-5", *rows])).counts.tolist() == counts


@pytest.mark.parametrize("name", ["Total", "Mean", "Length", "north"])
@pytest.mark.parametrize("place", range(5))
def test_a_shifted_row_is_refused_whatever_its_name_and_place(name, place):
    rows = [f"{name},2019-0{k + 1}-24,7,{k + 2},8" for k in range(5)]
    rows[place] = "," + rows[place]
    # A shifted "Length" looks like the heading of another table.
    message = "ragged|one table" if name == "Length" else f"Line {place + 5} has more numbers"
    with pytest.raises(ValueError, match=message):
        read(" / ".join(["# rows,40", "Rows,5", "", "fence,date,12.5,17.5,22.5", *rows]))


@pytest.mark.parametrize(
    ("text", "story"),
    [
        ("Year,1-2,2-3 / 2020,3,1 / 2021,8,9 / Total,11,12", "line 4, whose totals are not"),
        ("ML,2020,2021,spring / 1,3,1,2 / 2,8,4,1", "left out 'spring'"),
        ("site,length / a,12 / a,NA / b,NA / b,13 / b,15", "2 individuals that have no size, of 5"),
        (",2020,,2021, / ML,M,F,M,F / 1,3,1,2,2 / 2,8,1,5,2", "above the table: '2020 2021'"),
        ("Vuosi,length / 2020,12 / 2020,13 / 2021,11 / 2021,15", "years in 'Vuosi'"),
        (" / ".join([",,,1,2,3"] * 8 + ["ML,n"] + [f"{k},5" for k in range(40)]), "lines 1-8"),
    ],
)
def test_leaving_out_much_warns(text, story):
    with pytest.warns(UserWarning, match=story):
        assert story in repr(read(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Length,Total,Open,Shut / 1-2,4,2,7 / 2-3,17,3,3", "'Total', 'Open', 'Shut' may each"),
        ("ML,2020,2021 / 1,2,,2 / 2,8,,8 / 3,4,4", "Line 2 has more numbers"),
        ("ML,2020,2021 / 1,2,1 / 2,,4, / 3,1,3", "ragged: line 3"),
        ("ML,,2020,2021 / 1,3,1 / 2,8,4", "ragged: line 2"),
        (
            "site,,date,1-2,2-3 / a,2019-02-19,2,,3 / a,2019-03-12,1,4, / b,,2019-02-19,3,4",
            "ragged: line 4",
        ),
        ("ML,2020,2021,2022 / 1,3,0,2 / 2,8,4 / 3,1,3,1", "ragged: line 3"),
        ("ML 2020 2021 2022 / 1 3 1 2 / 2 8 4 / 3 1 3 1", "ragged: line 3"),
        ("site,length / a,12 / a,14 / a,11 / Autumn, / b,11 / b,15", "Line 5, 'Autumn', starts"),
        ("ML,n,,ML,n / 1,2,,4,1 / 2,3,,5,2 / 3,1,,6,1", "Several columns are called 'ML'"),
        ("ML,n / 1,2 / 2,3 / 3,1 / Mid,n / 1,4 / 2,5", "Line 5, 'Mid', 'n', starts another"),
    ],
)
def test_sections_and_ragged_rows_are_refused_by_name(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_advice_works_on_merged_cells_and_on_counts_without_a_size():
    table = "site,ML,n / north,1,2 / ,2,3 / ,NA,1 / south,1,4 / ,2,5"
    with pytest.raises(ValueError, match="where={'site': 'north'}"):
        read(table)
    with pytest.raises(ValueError, match=r"missing=\['NA'\]"):
        read(table, where={"site": "north"})
    assert read(table, where={"site": "north"}, missing=["NA"]).counts.tolist() == [[2, 3]]


def test_a_zip_file_is_read_if_it_is_clear_which_table_is_meant():
    def packed(*names):
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            for k, name in enumerate(names):
                archive.writestr(name, f"ML,n\n1,{k}\n2,7")
        return io.BytesIO(file.getvalue())

    assert spm.read_histograms(packed("README.txt", "a.csv")).counts.tolist() == [[1, 7]]
    with pytest.raises(ValueError, match="zip file holds 'a.csv', 'b.csv'. Pass sheet="):
        spm.read_histograms(packed("a.csv", "b.csv"))
    assert spm.read_histograms(packed("a.csv", "b.csv"), sheet="b.csv").counts.tolist() == [[1, 7]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", ["Süd", "côté", "Ålesund", "caño", "ÄÖÜ", "5‰ €", "Þór ±"])
def test_short_western_files_keep_their_letters(name, encoding):
    text = f"length (µm);{name};b\n1-2;5;1\n2-3;9;2\n"
    with warnings.catch_warnings(action="error"):
        data = spm.read_histograms(io.BytesIO(text.encode(encoding)))
    assert (data.labels, data.unit) == ((name, "b"), "\u00b5m")
    repr(data).encode("cp1252")  # As when it is printed to a file on Windows.


def test_other_encodings_can_be_named():
    content = "Длина,весна,осень\n1-2,5,1\n2-3,9,2".encode("cp1251")
    assert spm.read_histograms(io.BytesIO(content), encoding="windows-1251").labels[0] == "весна"
    with pytest.raises(ValueError, match="not utf-8"):
        spm.read_histograms(io.BytesIO(content), encoding="utf-8")


def test_frames_of_zoned_dates_durations_and_single_precision():
    days = pd.to_datetime(["2021-01-01", "2021-07-01"]).repeat(100)
    frame = pd.DataFrame({"date": days, "length": np.tile(np.arange(100) * 37 % 100 + 100, 2) / 10})
    for changed, times in (
        (frame.assign(date=days.tz_localize("Pacific/Auckland")), [0, 181]),
        (frame.assign(date=days - days[0] + pd.Timedelta(hours=6)), [0.25, 181.25]),
        (frame.assign(date=days - days[0]).rename(columns={"date": "since"}), [0, 181]),
        (frame.astype({"length": "float32"}), [0, 181]),
        (frame.astype({"length": "Float32"}), [0, 181]),
    ):
        data = spm.read_histograms(changed, edges=np.arange(100, 201) / 10, time_unit="day")
        assert data.times.tolist() == times and np.all(data.counts == 1)


def test_durations_may_be_the_index_of_a_frame():
    frame = pd.DataFrame([[1, 2], [3, 4]], pd.to_timedelta([0, 36], "h"), [1.5, 2.5])
    assert spm.read_histograms(frame, time_unit="day").times.tolist() == [0, 1.5]


def timed(times, source):
    """A table of two classes at each time."""
    frame = pd.DataFrame({"time": np.repeat(times, 2), "mid": [1.5, 2.5] * len(times), "n": 3})
    if source == "headings":
        return frame.pivot(index="mid", columns="time", values="n")
    if source == "workbook":
        book = openpyxl.Workbook()
        for row in [list(frame), *frame.itertuples(index=False)]:
            book.active.append(row)
        book.save(file := io.BytesIO())
        return io.BytesIO(file.getvalue())
    return io.StringIO(frame.to_csv(index=False)) if source == "text" else frame


@pytest.mark.parametrize("source", ["frame", "headings", "workbook", "text"])
@pytest.mark.parametrize(("unit", "hours"), [(None, 1), ("day", 24), ("year", 8766)])
def test_durations_are_in_hours_unless_a_unit_is_given(source, unit, hours):
    keywords = {"time_unit": unit} if unit else {}
    data = spm.read_histograms(timed(pd.to_timedelta([-1.5, 0, 36], "h"), source), **keywords)
    np.testing.assert_allclose(data.times * hours, [-1.5, 0, 36], rtol=1e-14)
    assert data.labels == ("-1.5 h", "0 h", "36 h")
    assert f"the durations are in {unit or 'hour'}s (time_unit=)" in data.assumed


@pytest.mark.parametrize("source", ["frame", "workbook", "text"])
@pytest.mark.parametrize("unit", [None, "day"])
def test_clock_times_are_always_hours(source, unit):
    data = spm.read_histograms(
        timed([datetime.time(1, 30), datetime.time(3)], source), time_unit=unit
    )
    assert data.times.tolist() == [1.5, 3]
    assert "times such as '01:30:00' are in hours" in data.assumed


def test_durations_serve_wherever_hours_do():
    frame = timed(pd.to_timedelta([20, 22, 0, 2], "h"), "frame")
    assert spm.read_histograms(frame).times.tolist() == [20, 22, 24, 26]
    assert spm.read_histograms(frame, where={"time": [0, 2]}).times.tolist() == [0, 2]
    mixed = timed([datetime.time(1, 30), datetime.timedelta(hours=36)], "workbook")
    assert spm.read_histograms(mixed).times.tolist() == [1.5, 36]
    ages = pd.DataFrame({"age": pd.to_timedelta([5, 30, 7, 41, 26], "h")})
    data = spm.read_histograms(ages, edges=[0, 24, 48])
    assert (data.counts.tolist(), data.unit) == ([[2, 3]], "h")


def test_durations_of_hauls_are_not_taken_for_times():
    soak = pd.to_timedelta([1, 2], "h").repeat(10)
    frame = pd.DataFrame({"soak": soak, "length": np.arange(20) ** 2 % 23 / 10 + 10})
    with pytest.warns(UserWarning, match="did not use the durations in 'soak'"):
        assert spm.read_histograms(frame).times is None
    with pytest.raises(ValueError, match="no column holds counts"):
        spm.read_histograms(frame.assign(length=np.arange(20) + 10.5))
    data = spm.read_histograms(frame.assign(year=[2020, 2021] * 10), time_unit="day")
    assert data.times.tolist() == [2020, 2021]
