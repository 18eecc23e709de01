"""Several files are read as one series."""

import numpy as np
import pytest

import spmjax as spm


def written(folder, **files):
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text.replace(" / ", "\n"))
    return [folder / f"{name}.csv" for name in files]


EARLY, LATE = "lower,count / 1,3 / 2,8 / 3,0 / 4,", "lower,count / 1,1 / 2,9 / 3,4 / 4,"


@pytest.mark.parametrize(
    ("early", "late", "times"),
    [
        ("flask3_2h", "flask3_10h", [2, 10]),
        ("day0", "day14", [0, 14]),
        ("2021-04-17 run", "2021-04-19 run", [0, 2]),
    ],
)
def test_times_come_from_the_names(tmp_path, early, late, times):
    written(tmp_path, **{early: EARLY, late: LATE})
    data = spm.read_histograms(tmp_path / "*.csv", time_unit="day")
    assert (data.edges.tolist(), data.counts.tolist()) == ([1, 2, 3, 4], [[3, 8, 0], [1, 9, 4]])
    assert (data.times.tolist(), data.labels) == (times, (early, late))


def test_a_bare_number_in_a_name_is_no_time(tmp_path):
    paths = written(tmp_path, run_1=LATE, run_2=EARLY)
    assert spm.read_histograms(paths).times is None
    data = spm.read_histograms(paths, times=[5, 1.5])
    assert (data.times.tolist(), data.labels) == ([1.5, 5], ("run_2", "run_1"))
    with pytest.raises(ValueError, match="each of the 2 files"):
        spm.read_histograms(paths, times=[1])


def test_individuals_share_bins_and_dates_share_an_origin(tmp_path):
    paths = written(
        tmp_path,
        a="date,length / 2020-12-31,1.2 / 2020-12-31,3.4 / 2020-12-31,1.9",
        b="date,length / 2021-01-02,7.7 / 2021-01-02,5.1 / 2021-01-02,6.3",
    )
    data = spm.read_histograms(paths, time_unit="day")
    assert data.times.tolist() == [0, 2]
    np.testing.assert_array_equal(data.counts[1], np.histogram([7.7, 5.1, 6.3], data.edges)[0])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("lower,count / 1.3,3 / 2.3,8 / 3.3,1", "classes of 'a' differ"),
        ("mid,count / 1,3 / 2,8 / 3,1", "differ in their kind of class"),
        ("length / 1.2 / 3.4 / 1.9", "differ in their layout"),
        ("lower,count / 1,3 / 2,x / 3,1", "b.csv: Line 3"),
    ],
)
def test_files_that_do_not_match_are_named(tmp_path, other, message):
    with pytest.raises(ValueError, match=message):
        spm.read_histograms(written(tmp_path, a=EARLY, b=other))
