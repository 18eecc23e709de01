"""Constructors take arrays as users have them, or say what to pass instead."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest

import spmjax as spm

DATES = pd.Series(pd.to_datetime(["2024-03-01", "2024-03-11", "2024-03-21"]))
DECAY = spm.Model({"n": spm.Population(mortality=lambda x, c: c.p["mu"], initial=1)})
TAKES_TIMES = {
    "Forcing": lambda t: spm.Forcing(t, [1, 2, 3]).times,
    "Series": lambda t: spm.Series("n", [3, 2, 1], t).times,
    "Histograms": lambda t: spm.Histograms([0, 1], [[1], [2], [3]], t).times,
    "from_sizes": lambda t: spm.Histograms.from_sizes([1, 2, 3], t).times,
    "elapsed": lambda t: spm.Increments([1, 1, 1], t, [1, 2, 3]).elapsed,
    "released": lambda t: spm.Increments([1, 1, 1], 1, [1, 2, 3], released=t).released,
    "LogLikelihood": lambda t: spm.LogLikelihood(lambda solution, p: 0, t).times,
    "pulses": lambda t: spm.Removal("n", 0.5, times=pd.Series(t)).times,
    "solve": lambda t: spm.solve(DECAY, {"mu": 0.1}, t).ts,
}


@pytest.mark.parametrize("name", TAKES_TIMES)
def test_dates_are_refused_with_advice_that_works(name):
    elapsed = DATES - DATES[0]
    for times in (
        DATES,
        DATES.to_numpy("datetime64[ns]"),
        DATES.dt.tz_localize("Asia/Tokyo"),
        list(DATES.dt.date),
        elapsed,
        list(elapsed.to_numpy()),
        [datetime.timedelta(k) for k in range(3)],
    ):
        with pytest.raises(ValueError, match=r"durations / np.timedelta64\(1, 'D'\)"):
            TAKES_TIMES[name](times)
    np.testing.assert_array_equal(TAKES_TIMES[name](elapsed / np.timedelta64(1, "D")), [0, 10, 20])


@pytest.mark.parametrize("dtype", [int, float, np.float32])
def test_a_masked_value_is_missing(dtype):
    values = np.ma.masked_equal(np.array([10, -999, 12], dtype), -999)
    assert spm.Forcing([0, 1, 2], values)(1.0) == 11
    np.testing.assert_array_equal(spm.Series("n", values, [1, 2, 3]).values, [10, np.nan, 12])
    np.testing.assert_array_equal(spm.Increments([1, 2, 3], 1, values).last, [10, np.nan, 12])
    assert spm.Histograms.from_sizes(values).counts.sum() == 2
    for message, refused in {
        "is nan": lambda: spm.Histograms([0, 1, 2, 3], [abs(values)]),
        r"clusters\[1\]": lambda: spm.Series("n", [1, 2, 3], [1, 2, 3], clusters=values),
        "'mu' is NaN": lambda: spm.solve(DECAY, {"mu": values}, [0, 1]),
    }.items():
        with pytest.raises(ValueError, match=message):
            refused()


def test_single_precision_sizes_fall_in_the_same_bins():
    sizes = np.random.default_rng(0).normal(12, 0.8, 2000).round(1)
    double, single = (spm.Histograms.from_sizes(sizes.astype(t)) for t in (float, np.float32))
    np.testing.assert_array_equal(single.edges, double.edges)
    np.testing.assert_array_equal(single.counts, double.counts)


def supplied(read):
    inflow = spm.Inflow("n", lambda c: read(c.p["river"]["supply"], c))
    return spm.Model({"n": spm.Population(mortality=lambda x, c: c.p["mu"], initial=1)}, [inflow])


YEARLY = {"river": {"supply": spm.Forcing(2000 + np.arange(11), 1 + np.arange(11))}, "mu": 0}


def test_a_forcing_that_misses_the_run_warns():
    model, story = supplied(lambda supply, c: supply(c.t)), "'river.supply' .* from 2000 to 2010"
    with pytest.warns(spm.AccuracyWarning, match=story):
        assert spm.solve(model, YEARLY, [0, 10]).total()[-1] == pytest.approx(11)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(spm.AccuracyWarning, match=story):
            spm.ensemble(model, YEARLY, [0, 10], {"mu": [0, 1]})
        with pytest.raises(spm.AccuracyWarning, match=story):
            spm.fit(model, YEARLY | {"mu": spm.Positive(1)}, spm.Series("n", [2, 3], [1, 2]))
        assert spm.solve(model, YEARLY, [2000, 2011]).total()[-1] == pytest.approx(72)


def test_a_forcing_that_is_read_at_a_shifted_time_does_not_warn():
    model = supplied(lambda supply, c: supply(c.t + 2000))
    assert spm.solve(model, YEARLY, [0, 10]).total()[-1] == pytest.approx(61)
