import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from vsmgw.metering.times import MAX_US, MIN_US, format_time, parse_time


@given(st.integers(MIN_US, MAX_US))
@example(MIN_US)
@example(MAX_US)
def test_no_microsecond_is_lost(time_us):
    assert parse_time(format_time(time_us)) == time_us


@pytest.mark.parametrize(
    "text", ["2026-01-14", " 2026-01-14 00:00 ", "2026-01-14t00:00z", "2026-01-14T01:00:00+01:00"]
)
def test_times_as_people_type_them(text):
    assert format_time(parse_time(text)) == "2026-01-14T00:00:00Z"


@pytest.mark.parametrize("text", ["", "01/02/2026", "2026-02-30"])
def test_anything_else_gets_an_example(text):
    with pytest.raises(ValueError, match="not a time like"):
        parse_time(text)
