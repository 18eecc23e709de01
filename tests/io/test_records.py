"""Tables with a row for each individual, read by the names of their columns."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import spmjax as spm

CENSUS = "plot,t0,t1,alive\nA,1.5,2.5,yes\nA,2,NA,no\nB,,0.5,\nB,3.25,,yes\n"


@pytest.mark.parametrize(
    "source",
    [
        io.StringIO(CENSUS),
        io.StringIO("Census of 2024\n\n" + CENSUS.replace(",", ";").replace(".", ",")),
        pd.read_csv(io.StringIO(CENSUS)),
        pd.read_csv(io.StringIO(CENSUS)).convert_dtypes().set_index("plot"),
    ],
)
def test_files_and_frames_give_the_same_census(source):
    data = spm.read_census(source, "t0", "t1", "alive", clusters="plot")
    assert_array_equal(data.first, [1.5, 2, np.nan, 3.25])
    assert_array_equal(data.last, [2.5, np.nan, 0.5, np.nan])
    assert_array_equal(data.survived, [1, 0, np.nan, 1])
    assert data.clusters[0] == data.clusters[1] != data.clusters[2]


def test_labels_that_differ_only_in_spelling_are_pointed_out():
    with pytest.warns(UserWarning, match="'a' and 'A' in 'plot' as different clusters"):
        spm.read_census(io.StringIO(CENSUS.replace("A", "a", 1)), "t0", "t1", clusters="plot")


def test_options_may_be_columns_or_numbers():
    table = io.StringIO("dish,birth,division,min,at\n1,1,2,30,0\n1,1.2,-99,9,5\n2,1,3,40,0\n")
    data = spm.read_cycles(table, duration="min", born="at", missing=-99, where={"dish": 1})
    assert_array_equal([data.division, data.born], [[2, np.nan], [0, 5]])
    tags = spm.read_increments(io.StringIO("first,last\n10,12\n11,14\n"), elapsed=2)
    assert_array_equal([tags.elapsed, tags.last], [[2, 2], [12, 14]])


@pytest.mark.parametrize(
    ("message", "text"),
    [
        ("'division'", "birth,divison\n1,2\n1,3\n"),
        ("Line 3 has 'lysed' in 'division'", "birth,division\n1,2\n1,lysed\n1,3\n"),
        ("units .* are mixed", "birth,division\n1 um,2000 nm\n1 um,3000 nm\n"),
    ],
)
def test_mistake(message, text):
    with pytest.raises(ValueError, match=message):
        spm.read_cycles(io.StringIO(text))
