"""Tables exactly as their owners saved them, with totals that were added up apart from spmjax."""

import numpy as np
import pandas as pd
import pytest

import spmjax as spm

RAW = {
    "LFreq_MultiYrHead.csv": ((6, 26), 8604, (0, 130), 5),
    "PW_200_OD_0_030_05.#m4.XLS": ((1, 400), 25188, (0.113, 10), None),
    "a leuciscus.csv": ((5, 21), 2626, (3.15, 9.45), 308 / 365.25),
    "abra alba 1 file.dat": ((7, 14), 675, (1, 15), 433 / 365.25),
    "bottom_trawl.csv": ((2, 14), 786, (8, 22), None),
    "iu3.csv": ((23, 12), 543, (45, 105), 730 / 365.25),
}


@pytest.mark.parametrize("name", RAW)
def test_raw_files_need_no_keyword(shared_data, name):
    shape, total, span, duration = RAW[name]
    data = spm.read_histograms(shared_data / "raw" / name)
    assert (data.counts.shape, data.counts.sum()) == (shape, total)
    assert (data.edges[0], data.edges[-1]) == span
    assert data.times is None if duration is None else np.ptp(data.times) == pytest.approx(duration)


def test_unlabelled_sizes_over_a_wrapping_clock_need_one_keyword(shared_data):
    path = shared_data / "raw" / "zinser_psd.csv"
    with pytest.raises(ValueError, match="sizes='mid'"):
        spm.read_histograms(path)
    data = spm.read_histograms(path, sizes="mid")
    np.testing.assert_array_equal(data.counts, np.loadtxt(path, delimiter=",")[1:, 1:])
    np.testing.assert_array_equal(data.times, np.arange(8, 57, 2))


def test_the_raw_and_the_tidy_clams_agree(shared_data):
    raw = spm.read_histograms(shared_data / "raw" / "abra alba 1 file.dat")
    tidy = spm.read_histograms(shared_data / "abra_alba_lengths.csv")
    for name in ("edges", "counts", "times"):
        np.testing.assert_array_equal(getattr(raw, name), getattr(tidy, name))


@pytest.mark.parametrize(
    ("name", "column", "keywords"),
    [
        ("synthetic_lengths_seasonal", "count", {}),
        ("synthetic_lengths_steady", "count", {}),
        ("prochlorococcus_sizes", "proportion", {}),
        ("ecoli_trees_snapshots", "count", {"where": {"day": "d0319"}}),
        (
            "ecoli_lineage_sizes",
            "n_frames",
            {"where": {"condition": "37C"}, "count_column": "n_frames"},
        ),
    ],
)
def test_long_tables(shared_data, name, column, keywords):
    path = shared_data / f"{name}.csv"
    frame = pd.read_csv(path)
    for keyword in keywords:
        with pytest.raises(ValueError, match=f"{keyword}="):
            spm.read_histograms(path)
    for key, value in keywords.get("where", {}).items():
        frame = frame[frame[key] == value]
    for data in (
        spm.read_histograms(path, **keywords),
        spm.read_histograms(frame, count_column=column),
    ):
        np.testing.assert_allclose(data.counts.ravel(), frame[column])
