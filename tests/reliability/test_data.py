from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from vsmgw.errors import InputError
from vsmgw.reliability import FailureData
from vsmgw.reliability.fleet import Fleet, Outage, UpTime

MINUTES = np.array([30, 90, 240], dtype="timedelta64[m]")
DATES = np.datetime64("2026-01-01") + MINUTES


@pytest.mark.parametrize(
    "times",
    [
        MINUTES,
        MINUTES.astype("timedelta64[ns]"),
        list(MINUTES),
        MINUTES.tolist(),
        pd.Series(MINUTES),
        pd.Series(MINUTES, dtype=object),
        pd.to_timedelta(MINUTES),
        list(pd.to_timedelta(MINUTES)),
    ],
)
def test_timedeltas_become_hours(times):
    data = FailureData.from_times(times, pd.Timedelta(days=1), repairs=times)
    assert (data.times.tolist(), data.end, data.unit) == ([0.5, 1.5, 4], 24, "h")
    assert data.repairs.tolist() == [0.5, 1.5, 4]


def test_a_unit_holds_for_timedeltas_and_bare_numbers_alike():
    gaps = FailureData.from_gaps(MINUTES, 400, repairs=[timedelta(seconds=30)], unit="min")
    assert (gaps.times.tolist(), gaps.end, gaps.repairs.tolist()) == ([30, 120, 360], 400, [0.5])
    counts = FailureData.from_counts(MINUTES, [1, 0, 2], np.timedelta64(5, "h"))
    assert counts.times.tolist() == [0.5, 1.5, 4, 5]


@pytest.mark.parametrize(
    ("times", "options", "cause"),
    [
        (DATES, {}, "analysis.load"),
        (DATES.tolist(), {}, "analysis.load"),
        (pd.Series(DATES).dt.tz_localize("UTC"), {}, "analysis.load"),
        ([1, 2], {"end": datetime(2026, 1, 1)}, "the end is a date"),
        (MINUTES, {"end": 300}, "the end is a bare number"),
        ([1, 2], {"repairs": MINUTES}, "the failure time is a bare number"),
        ([np.timedelta64(1, "h"), 2], {}, "each must be one"),
        (MINUTES, {"unit": "cycles"}, "cannot be converted to 'cycles'"),
        (np.array([1], dtype="timedelta64[M]"), {}, "no fixed length"),
        (pd.to_timedelta(["1h", None]), {}, "failure time 2 is nan"),
    ],
)
def test_what_has_no_sure_length_is_refused(times, options, cause):
    with pytest.raises(InputError, match=cause):
        FailureData.from_times(times, **options)


def test_a_short_repr_and_the_unit_of_a_beginning():
    data = FailureData.from_times(np.arange(1, 2001), unit="h")
    assert repr(data) == "<FailureData: 2,000 failures in 2000 h>"
    assert repr(data.first(1)) == "<FailureData: 1 failure in 1 h>"


def test_a_fleet_without_times_gives_counts_for_each_period():
    runs = (UpTime("a", "", 0, 10), UpTime("b", "", 0, 4), UpTime("a", "", 10, 15))
    outages = tuple(Outage(run.host, "", "", run.end, None) for run in runs)
    data = FailureData.from_fleet(Fleet(runs, outages, has_times=False))
    assert (data.times.tolist(), data.counts.tolist()) == ([14, 19], [2, 1])
