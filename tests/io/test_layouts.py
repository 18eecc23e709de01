"""Each way of writing a table gives the numbers in it, or an error that names the remedy."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import spmjax as spm


def read(text, **keywords):
    """Reads a table whose lines are separated by " / "."""
    return spm.read_histograms(io.StringIO(text.replace(" / ", "\n")), **keywords)


def noted(data, text):
    return any(text in note for note in data.assumed)


COUNTS = [[3, 8, 0], [1, 9, 4]]

SAME_TABLE = {
    "years as columns": "Length,2020,2021 / 12.5,3,1 / 17.5,8,9 / 22.5,0,4",
    "empty corner": ",2020,2021 / 12.5,3,1 / 17.5,8,9 / 22.5,0,4",
    "no corner": "2020 2021 / 12.5 3 1 / 17.5 8 9 / 22.5 0 4",
    "zero in the corner": "0,2020,2021 / 12.5,3,1 / 17.5,8,9 / 22.5,0,4",
    "sizes last": "2020,2021,Length / 3,1,12.5 / 8,9,17.5 / 0,4,22.5",
    "lower edges": "Lower limit,2020,2021 / 10,3,1 / 15,8,9 / 20,0,4",
    "upper edges": "length_max,2020,2021 / 15,3,1 / 20,8,9 / 25,0,4",
    "closing edge": "Length,2020,2021 / 10,3,1 / 15,8,9 / 20,0,4 / 25,,",
    "both edges": "from,to,2020,2021 / 10,15,3,1 / 15,20,8,9 / 20,25,0,4",
    "merged edges": "Length,,2020,2021 / 10,15,3,1 / 15,20,8,9 / 20,25,0,4",
    "seasons": "No,ML,2020/21,2021/22 / 1,12.5,3,1 / 2,17.5,8,9 / 3,22.5,0,4",
    "ranges": "Class,2020,2021 / 10–15 cm,3,1 / 15 - 20 cm,8,9 / 20 to 25 cm,,4",
    "inclusive ranges": "Class,2020,2021 / 10-14,3,1 / 15-19,8,9 / 20-24,-,4",
    "raised ranges": "Class,2020,2021 / 11-15,3,1 / 16-20,8,9 / 21-25,0,4",
    "decimal ranges": "Class,2020,2021 / 10.0-14.9,3,1 / 15.0-19.9,8,9 / 20.0-24.9,NA,4",
    "intervals": 'bin,2020,2021 / "[10,15)",3,1 / "[15,20)",8,9 / "[20,25)",0,4',
    "from R": '"","ML","X2020","X2021" / "1",12.5,3,1 / "2",17.5,8,9 / "3",22.5,0,4',
    "R row names": '"ML" "n_2020" "n_2021" / "1" 12.5 3 1 / "2" 17.5 8 9 / "3" 22.5 0 4',
    "descending": "ML,2021,2020 / 22.5,4,0 / 17.5,9,8 / 12.5,1,3",
    "totals": "ML,2020,2021,Total / 12.5,3,1,4 / 17.5,8,9,17 / 22.5,0,4,4 / Total,11,14,25",
    "unnamed totals": "ML,2020,2021 / 12.5,3,1,4 / 17.5,8,9,17 / 22.5,0,4,4 / ,11,14,25",
    "notes": "Survey 7 / Rows,3 / ML,2020,2021 / 12.5,3,1 / 17.5,8,9 / 22.5,0,4 / Mean,16,18",
    "two-row heading": "Length,Year, / ,2020,2021 / 12.5,3,1 / 17.5,8,9 / 22.5,0,4",
    "repeated heading": "ML,2020,2021 / 12.5,3,1 / ML,2020,2021 / 17.5,8,9 / 22.5,0,4",
    "other language": "Pituus;2020;2021 / 12,5;3;1 / 17,5;8;9 / 22,5;0;4",
    "sizes as columns": "Year,10-15,15-20,20-25,Total / 2020,3,8,0,11 / 2021,1,9,4,14",
    "prefixed sizes": "Year,L12.5,L17.5,L22.5 / 2020,3,8,0 / 2021,1,9,4",
    "bare sizes": "NaN,12.5,17.5,22.5 / 2020,3,8,0 / 2021,1,9,4",
    "long without zeros": "year,mid,n,percent / 2020,12.5,3,27 / 2020,17.5,8,73 / 2021,12.5,1,7 / "
    "2021,17.5,9,64 / 2021,22.5,4,29",
    "long with merged cells": "year,mid,n / h,-,- / 2020,12.5,3 / ,17.5,8 / Total,,11 / "
    "2021,12.5,1 / ,17.5,9 / ,22.5,4 / Total,,14",
    "long in other words": "Year,Pituus,Kpl / 2020,12.5,3 / 2020,17.5,8 / 2020,22.5,0 / "
    "2021,12.5,1 / 2021,17.5,9 / 2021,22.5,4",
}


@pytest.mark.parametrize("name", SAME_TABLE)
def test_every_layout_gives_the_same_histograms(name):
    data = read(SAME_TABLE[name])
    assert data.edges.tolist() == [10, 15, 20, 25]
    assert data.counts.tolist() == COUNTS
    assert data.times.tolist() == [2020, 2021]


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("years as columns", "midpoints"),
        ("inclusive ranges", "10-14 runs from 10 to 15"),
        ("ranges", "1 blank"),
        ("totals", "totals on line 5"),
        ("totals", "'Total'"),
        ("notes", "Survey 7"),
        ("notes", "Mean 16 18"),
        ("long without zeros", "'percent'"),
    ],
)
def test_what_was_assumed_or_left_out_is_shown(name, note):
    assert note in repr(read(SAME_TABLE[name]))


@pytest.mark.parametrize(
    ("sizes", "edges"),
    [
        ("Length / 0 / 5 / 10", [0, 5, 10, 15]),
        ("Age / 1 / 2 / 3+", [1, 2, 3, np.inf]),
        ("ML / 1 / 2 / 3+", [0.5, 1.5, 2.5, np.inf]),
        ("Length / <10 / 10-20 / >20", [-np.inf, 10, 20, np.inf]),
        ("Length / ≤9 / 10-14 / 15-19 / >19", [-np.inf, 10, 15, 20, np.inf]),
        ("Length / 10-14 / 15-19 / 20+", [10, 15, 20, np.inf]),
        ("Lower / 1 / 2 / 4 / 8", [1, 2, 4, 8, 16]),
        ("Lower / 1 / 2 / 5 / 10", [1, 2, 5, 10, 15]),
        ("Mid / 1 / 3 / 6 / 10 / 14 / 18", [0, 2, 4, 8, 12, 16, 20]),
        ("Mid / 0.15 / 0.25 / 0.35", [0.1, 0.2, 0.3, 0.4]),
    ],
)
def test_classes(sizes, edges):
    heading, *cells = sizes.split(" / ")
    data = read(" / ".join([f"{heading},Count"] + [f"{c},{k}" for k, c in enumerate(cells, 7)]))
    np.testing.assert_allclose(data.edges, edges, rtol=1e-12)
    assert data.counts.tolist() == [list(range(7, 7 + len(cells)))]


@pytest.mark.parametrize("sizes", ["1.5 2.5 3.5 6.5", "1-2 2-3 3-4 6-7"])
def test_classes_that_are_not_listed_are_empty(sizes):
    data = read("Length,n / " + " / ".join(f"{size},2" for size in sizes.split()))
    assert data.edges.tolist() == [1, 2, 3, 4, 5, 6, 7]
    assert data.counts.tolist() == [[2, 2, 2, 0, 0, 2]]
    assert noted(data, "not listed")


@pytest.mark.parametrize(
    "dates",
    [
        "2021-04-07;2021-07-22",
        "07/04/2021;22/07/2021",
        "4/7/21;7/22/21",
        "7.4.2021;22.7.2021",
        "20210407;20210722",
        "X2021.04.07;X2021.07.22",
        "7-Apr-21;22-Jul-21",
        "Wed, April 7th, 2021;Thu, July 22nd, 2021",
        "7 de abril de 2021;22 juillet 2021",
        "2021-04-07T00:00:00+02:00;2021-07-22 12:00 AM",
        "44293;44399",
        "7 Apr;22 Jul",
    ],
)
def test_date_spellings(dates):
    data = read(f"ML;{dates} / 1;2;3 / 2;4;5")
    np.testing.assert_allclose(data.times * 365.25, [96, 202])


@pytest.mark.parametrize(
    ("text", "unit", "times"),
    [
        ("ML,Dec-20,Feb-21 / 1,2,3 / 2,4,5", "day", [0, 62]),
        (",2020,2022, / ML,Dec,Jan,Feb / 1,2,3,4 / 2,4,5,6", "day", [0, 396, 427]),
        ("Year,Month,1-2,2-3 / 2020,12,1,2 / 2021,2,3,4", "day", [0, 62]),
        ("Year,ML,Jan,Feb / 2021,1,2,3 / 2021,2,4,5", "day", [0, 31]),
        ("Date,Time,1-2,2-3 / 2021-01-01,22:00,1,2 / 2021-01-02,1:30,3,4", "hour", [22, 25.5]),
        ("ML,202012,202102 / 1,2,3 / 2,4,5", "day", [0, 62]),
        ("ML,12.2020,02.2021 / 1,2,3 / 2,4,5", "day", [0, 62]),
        ("ML,Dec.20,Feb.21 / 1,2,3 / 2,4,5", "day", [0, 62]),
        ("ML,2020 Q4,2021 Q1 / 1,2,3 / 2,4,5", "day", [0, 92]),
        ("ML,Day 0,Day 14 / 1,2,3 / 2,4,5", "year", [0, 14]),
        (",0 h,36 h / 1.5,2,3 / 2.5,4,5", "year", [0, 36]),
        ("hour,1-2,2-3 / 20,1,2 / 22,3,4 / 0,5,6 / 2,7,8", "year", [20, 22, 24, 26]),
        ("month,1-2,2-3 / 11,1,2 / 12,3,4 / 1,5,6", "year", [11, 12, 13]),
        ("ML,3/1/20,2/2/20,1/3/20,1/4/20 / 1,1,1,1,1 / 2,1,1,1,1", "day", [0, 30, 58, 89]),
    ],
)
def test_times(text, unit, times):
    np.testing.assert_allclose(read(text, time_unit=unit).times, times)


QUESTIONS = [
    ("Length,n / 10,3 / 15,8", {"sizes": "lower"}, "edges", [10, 15, 20]),
    ("Length,n / 10,3 / 15,8", {"sizes": "mid"}, "edges", [7.5, 12.5, 17.5]),
    ("ML,01/02/2024,03/01/2024 / 1,2,3 / 2,4,5", {"dayfirst": True}, "counts", [[3, 5], [2, 4]]),
    ("ML,01/02/2024,03/01/2024 / 1,2,3 / 2,4,5", {"dayfirst": False}, "counts", [[2, 4], [3, 5]]),
    ("time,1-2,2-3 / 8,1,2 / 20,3,4 / 6,5,6", {"wrap": 24}, "times", [8, 20, 30]),
    ("time,1-2,2-3 / 8,1,2 / 20,3,4 / 6,5,6", {"wrap": False}, "times", [6, 8, 20]),
    ("ML;n / 1;1.200 / 2;15", {"decimal": ","}, "counts", [[1200, 15]]),
    ("ML;n / 1;1,200 / 2;15", {"decimal": "."}, "counts", [[1200, 15]]),
    ("sex,ML,n / F,1,2 / F,2,3 / M,1,4 / M,2,5", {"where": {"sex": "M"}}, "counts", [[4, 5]]),
    ("sex,ML,n / F,1,2 / F,2,3 / M,1,4 / M,2,5", {"pool": True}, "counts", [[6, 8]]),
    ("ML,n / 1,2 / 2,3 / 2,3", {"pool": True}, "counts", [[2, 6]]),
    ("ML,n_seen,n_kept / 1,2,1 / 2,4,3", {"count_column": "n_kept"}, "counts", [[1, 3]]),
    (",1,2 / 0.5,3,4 / 1.5,5,6", {"layout": "sizes_down"}, "counts", [[3, 5], [4, 6]]),
    ("3,4 / 1,9 / 5,2 / 2,", {"layout": "individuals"}, "labels", ["column 1", "column 2"]),
    ("ML,n / 1,0 / 2,5 / 3,NA / 4,2", {"missing_as_zero": True}, "counts", [[0, 5, 0, 2]]),
]


@pytest.mark.parametrize(("text", "keyword", "attribute", "expected"), QUESTIONS)
def test_an_ambiguous_table_names_the_keyword_that_settles_it(text, keyword, attribute, expected):
    with pytest.raises(ValueError, match=f"{next(iter(keyword))}="):
        read(text)
    np.testing.assert_array_equal(getattr(read(text, **keyword), attribute), expected)


def test_all_doubts_come_in_one_message():
    with pytest.raises(ValueError, match=r"(?s)sizes=.*dayfirst="):
        read("Length,01/02/2024,03/04/2024 / 10,2,3 / 20,4,5")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("length,count", "No table"),
        ("ML,n / about 1,2 / 2,3 / 3,4", "Line 2 has 'about 1'"),
        ("ML,n / 1,2 / 2,#DIV/0! / 3,4", "Line 3 has '#DIV/0!'"),
        ("Length / #REF! / 2.2 / 1.3 / 4.1", "Line 2 has '#REF!'"),
        ("ML,n / 1,2 / 2,-3 / 3,4", "Line 3 has '-3'"),
        ("ML,n / 1,2 / 2,10³ / 3,4", "Line 3 has '10\\^3'"),
        ("ML,n / 1,2 / ,3 / 3,4", "Line 3 has a count but no size"),
        ("ML,n / 1 cm,2 / 20 mm,3 / 3 cm,4", "Line 3 .* one unit"),
        ("ML,n / 1,2 / 2,3 / larger,4", "Line 4 has 'larger'"),
        ("North / ML,n / 1,2 / 2,3 / South / Mid,n / 1,4 / 2,5 / 3,6", "Line 3 .* one table"),
        ("ML,n / 1,5,2 / 2,5,3 / 4,5,9", "Line 2 has more numbers"),
        ('ML,n,note / 1,2,"a / 2,3,b / 3,4,c', "Line 2 opens a quote"),
        ("Length,n / 1-3,2 / 2-4,3", "overlap"),
        ("ML,2021-02-30,2021-03-01 / 1,2,3 / 2,4,5", "'2021-02-30' is not a date"),
        ("ML,2021-02-03,2021-03-011 / 1,2,3 / 2,4,5", "'2021-03-011' cannot be read"),
        ("ML,2020,2021 / ,2,3 / ,4,5", "sizes is empty"),
        ("date,ML / 2021-01-01,1 / 2021-01-01,2 / 2021-01-01,3", "no column holds counts"),
    ],
)
def test_what_cannot_be_read_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_individuals_are_counted():
    rows = "id,date,sex,Length (mm),weight / 1,2021-03-01,F,12,3 / 2,2021-01-01,M,15,4 / "
    rows += "3,2021-03-01,M,19,4 / 4,2021-01-01,F,NA,4 / 5,2021-03-01,F,14,2"
    data = read(rows, edges=[10, 15, 20])
    assert data.counts.tolist() == [[0, 1], [2, 1]]
    assert (data.unit, data.labels) == ("mm", ("2021-01-01", "2021-03-01"))
    assert noted(data, "1 individuals") and noted(data, "'sex'")
    assert read(rows, edges=[10, 20], where={"sex": "M"}, sample_column=[]).counts.tolist() == [[2]]
    with pytest.raises(ValueError, match="size 19 is not within"):
        read(rows, edges=[10, 15])


@pytest.mark.parametrize(
    ("text", "totals"),
    [
        ("2020,2021 / 12.5,14 / 11,19.5 / 17,", [3, 2]),
        ("Length / 12,5 / 11,1 / 12,9", [3]),
        ("2020 / 12.5 / 11 / 17", [3]),
        ("12.5 / 11 / 17", [3]),
    ],
)
def test_columns_of_individuals(text, totals):
    data = read(text)
    assert data.counts.sum(axis=1).tolist() == totals
    assert data.edges[0] <= 11.1 and 12.9 < data.edges[-1] <= 20


def test_default_bins_span_equally_many_recorded_values():
    sizes = np.random.default_rng(0).permutation(200) // 2 * 5
    data = read("Length / " + " / ".join(map(str, sizes)))
    assert len(set(data.counts[0])) == 1


@pytest.mark.parametrize("names", ["m0,m13", "sample1,sample2", "Sample A,Sample B", "M,F"])
def test_samples_that_have_only_names(names):
    data = read(f"ML,{names} / 1,3,1 / 2,8,9 / 3,0,4")
    assert (data.counts.tolist(), data.times) == (COUNTS, None)
    assert ",".join(data.labels) == names


def test_long_columns_of_like_sizes_are_individuals():
    sizes = np.random.default_rng(0).uniform(30, 60, (25, 3)).round(1)
    data = read(" / ".join(",".join(map(str, row)) for row in sizes), edges=[30, 45, 60])
    assert data.counts[:, 0].tolist() == np.sum(sizes < 45, axis=0).tolist()


def test_samples_with_different_classes_need_edges():
    rows = [f"2020,{k + 0.5},1" for k in range(12)] + [f"2021,{k + 1},3" for k in range(0, 12, 2)]
    table = " / ".join(["year,mid,n", *rows])
    with pytest.raises(ValueError, match="edges="):
        read(table)
    assert read(table, edges=[0, 4, 12]).counts.tolist() == [[4, 8], [6, 12]]


def test_multisizer_export():
    data = read(
        "Multisizer\t9:00  1 May 2020 / Size bins:\t3 / From\t0.5 /  / % <\tSize / 10\t1.1 / "
        "50\t1.5 / 90\t2.1 /  / Bin Number\tBin Diameter (Lower)\tDiff.\tDiff. / "
        "\tum\tVolume\tNumber / \t\t%\t / 1\t0.500\t10\t4 / 2\t1.000\t20\t0 / 3\t1.500\t30\t12 / "
        "4\t2.000\t20\t3 / 5\t2.500\t20\t1 / \t3.000"
    )
    assert data.edges.tolist() == [0.5, 1, 1.5, 2, 2.5, 3]
    assert (data.counts.tolist(), data.unit, data.times) == ([[4, 0, 12, 3, 1]], "um", None)


def test_data_frames():
    wide = pd.DataFrame(np.transpose(COUNTS), [1.125, 1.375, 1.625], [2020, 2021])
    long = wide.rename_axis("length").reset_index().melt("length", var_name="year", value_name="n")
    cut = wide.set_axis(pd.IntervalIndex.from_breaks([1, 1.25, 1.5, 1.75]))
    stored = spm.read_histograms(wide).to_pandas()
    for frame in (wide, wide.T, long, long[long.n > 0], cut, stored):
        data = spm.read_histograms(frame)
        assert data.edges.tolist() == [1, 1.25, 1.5, 1.75]
        assert (data.counts.tolist(), data.times.tolist()) == (COUNTS, [2020, 2021])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    table = [["ML", datetime.date(2021, 1, 2), datetime.date(2021, 2, 1)], [1, 2, 3], [2, 4, 5]]
    path = tmp_path / "survey.xlsx"
    data = spm.read_histograms(workbook(path, notes=[["By", "us"]], a=table), time_unit="day")
    assert data.times.tolist() == [0, 30] and noted(data, "sheet 'a'")
    workbook(path, a=table, b=[*table, [3, 6, 7]])
    with pytest.raises(ValueError, match="sheet="):
        spm.read_histograms(path)
    assert spm.read_histograms(path, sheet="b").counts.sum() == 27
    with pytest.raises(ValueError, match="Line 4 has '=B2'"):
        spm.read_histograms(workbook(path, a=[*table, [3, "=B2", 7]]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"1,2\n" * 13_000_000, "limit of 50 MB"),
        (lambda: b"1," * 6_000_000, "limit of 5,000,000 cells"),
        (lambda: b"1," * 5000 + b"\n1" * 5000, "limit of 5,000,000 cells"),
        (lambda: b"ML,n\n1,1\n2,1\n3,1\n1000000000000,1", "limit of 5,000,000 cells"),
        (lambda: b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(9), "save it as xlsx"),
        (lambda: b"PK\x03\x04 cut short", "not a sound xlsx"),
    ],
)
def test_files_that_are_refused(content, message):
    with pytest.raises(ValueError, match=message):
        spm.read_histograms(io.BytesIO(content()))


def test_wrong_keywords_are_named():
    table = SAME_TABLE["years as columns"]
    with pytest.raises(ValueError, match="Did you mean 'mid'"):
        read(table, sizes="middle")
    with pytest.raises(ValueError, match="Did you mean 'Length'"):
        read(table, size_column="lenght")
    with pytest.raises(TypeError, match="Histograms"):
        spm.read_histograms([[1, 2]])


@pytest.mark.parametrize("corner", ["date", "Site"])
def test_one_sample_with_sizes_across(corner):
    data = read(f"{corner},12.5,17.5,22.5 / A,3,8,0")
    assert (data.edges.tolist(), data.counts.tolist()) == ([10, 15, 20, 25], COUNTS[:1])


def test_the_last_upper_edge_may_be_infinite():
    data = read("length freq / 20 4 / 22 10 / 24 21 / Inf 5", sizes="upper")
    assert data.edges.tolist() == [18, 20, 22, 24, np.inf]
    assert data.counts.tolist() == [[4, 10, 21, 5]]


def test_a_census_has_a_column_of_sizes_for_each_year():
    rows = " / ".join(f"{k},{10 + 7 * k % 23}.5,{12 + 7 * k % 23}.1" for k in range(30))
    data = read(f"tree,dbh_2008,dbh_2013 / {rows}")
    assert (data.counts.sum(1).tolist(), data.times.tolist()) == ([30, 30], [2008, 2013])
    data = read(
        f"tree,before,after / {rows}", size_column=["before", "after"], layout="individuals"
    )
    assert data.counts.sum(1).tolist() == [30, 30]


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("long without zeros", "sizes in 'mid'; counts in 'n'; samples by 'year'"),
        ("both edges", "sizes in 'from', 'to'; counts in '2020', '2021'; samples by their head"),
        (
            "prefixed sizes",
            "sizes in the headings; counts in 'L12.5' to 'L22.5'",
        ),
    ],
)
def test_the_columns_that_were_used_are_named(name, note):
    assert noted(read(SAME_TABLE[name]), note)


SIZES = " / ".join(f"{size:.1f}" for size in np.random.default_rng(0).uniform(25, 35, 99))


@pytest.mark.parametrize("stray", ["99999999", "3050", "-9", "-999", "99"])
def test_a_stray_size_is_named_and_can_be_left_out(stray):
    with pytest.raises(ValueError, match=rf"{stray} \(line 2\).* missing=\[{stray}\]"):
        read(f"length / {stray} / {SIZES}")
    data = read(f"length / {stray} / {SIZES} / n.m. / 30", missing=[float(stray), "n.m."])
    assert data.counts.sum() == 100 and data.edges[0] >= 24 and data.edges[-1] <= 36
    assert noted(data, "left out 2 individuals")


@pytest.mark.parametrize("size", [0, 80])
def test_a_size_that_is_only_far_out_is_kept_and_named(size):
    data = read(f"length / {SIZES} / {size}")
    assert data.counts.sum() == 100 and noted(data, f" {size} (line 101)")


def test_a_time_for_each_cell_makes_no_samples():
    rows = (f"{1000 * (20 + k * k % 31)},{k * 7 % 90},{k / 100}" for k in range(60))
    table = " / ".join(["FSC-A,SSC-A,Time", *rows])
    with pytest.raises(ValueError, match=r"sample_column=\[\]"):
        read(table, size_column="FSC-A")
    assert read(table, size_column="FSC-A", sample_column=[]).counts.sum(1).tolist() == [60]


def test_long_tails_and_logarithms_raise_no_question():
    rng = np.random.default_rng(0)
    for sizes in (rng.lognormal(0, 1.5, 500), rng.pareto(1.5, 500) + 1, rng.normal(2, 1, 500)):
        assert read("size / " + " / ".join(map(str, sizes))).counts.sum() == 500


def test_a_coded_count_is_unknown_rather_than_zero():
    table = "ML,n / 1,4 / 2,-999 / 3,2"
    with pytest.raises(ValueError, match="missing="):
        read(table)
    with pytest.raises(ValueError, match="missing_as_zero="):
        read(table, missing=-999)
    assert read(table, missing=-999, missing_as_zero=True).counts.tolist() == [[4, 0, 2]]


def test_groups_that_are_coded_as_numbers_are_asked_about():
    table = (
        "Year,Fleet,Nsamps,20-22,22-24 / 2010,1,9,1,5 / 2011,1,8,0,4 / 2010,2,7,2,1 / 2011,2,6,3,2"
    )
    with pytest.raises(ValueError, match="where={'Fleet': '1'}"):
        read(table)
    assert read(table, where={"Fleet": 2}).counts.tolist() == [[2, 1], [3, 2]]


@pytest.mark.parametrize(
    "table",
    [
        "year,haul,1-2,2-3 / 2020,1,1,2 / 2020,2,0,1 / 2021,1,1,1",
        "year,haul,length,n / 2020,1,1-2,1 / 2020,1,2-3,2 / 2020,2,2-3,1 / 2021,1,1-2,1 / "
        "2021,1,2-3,1",
        "year,haul,length / 2020,1,2.2 / 2020,1,1.3 / 2020,2,2.9 / 2020,1,2.1 / 2021,1,1.7 / "
        "2021,1,2.4",
    ],
)
def test_hauls_are_kept_as_clusters(table):
    data = read(table, clusters=["year", "haul"], edges=[1, 2, 3])
    assert data.counts.tolist() == [[1, 2], [0, 1], [1, 1]]
    assert data.times.tolist() == [2020, 2020, 2021]
    assert list(data.clusters) == ["2020 1", "2020 2", "2021 1"]
    assert noted(read(table, clusters="haul", edges=[1, 2, 3]), "numbered afresh")


def test_a_long_table_is_read_whole(tmp_path):
    """Its layout is judged from an excerpt, but a total or a fault anywhere is found."""
    sizes = np.random.default_rng(0).uniform(10, 20, 20_000).round(5)
    rows = ["site,length", *(f"north,{size}" for size in sizes)]
    rows[1500:1500] = ["Subtotal,22000", "site,length", "north,NA"]
    with pytest.warns(UserWarning, match="line 1501, whose totals are not the sums"):
        data = read(" / ".join(rows), edges=np.arange(10, 21))
    assert data.counts[0].tolist() == np.histogram(sizes, data.edges)[0].tolist()
    rows[1600] = "north,1O.5"
    with pytest.raises(ValueError, match="Line 1601 has '1O.5'"):
        read(" / ".join(rows))
