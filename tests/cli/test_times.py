"""Spans and local times as options take them."""

from zoneinfo import ZoneInfo

import click
import pytest

from vsmgw.cli.times import local_time_us, span_value
from vsmgw.errors import InputError
from vsmgw.metering.times import format_time


@pytest.mark.parametrize(
    ("text", "span_us"),
    [("10", 10_000_000), ("250ms", 250_000), ("15m", 900_000_000), ("1.5 Hours", 5_400_000_000)],
)
def test_a_span_is_in_microseconds(text, span_us):
    assert span_value(None, None, text) == span_us


@pytest.mark.parametrize("text", ["0", "-5s", "0.0000001", "1e9d", "soon"])
def test_a_span_must_be_positive_and_of_a_sensible_size(text):
    with pytest.raises(click.BadParameter, match="not a positive span"):
        span_value(None, None, text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2026-01-14", "2026-01-13T23:00:00Z"),
        ("2026-07-14 07:15", "2026-07-14T05:15:00Z"),
        ("2026-10-25T02:30+01:00", "2026-10-25T01:30:00Z"),
        ("14.10.2026 10:30", "2026-10-14T08:30:00Z"),
        ("1.2.2026, 7:05:09", "2026-02-01T06:05:09Z"),
        ("01.02.2026", "2026-01-31T23:00:00Z"),
        ("25.10.2026 02:30+01:00", "2026-10-25T01:30:00Z"),
    ],
)
def test_a_time_without_an_offset_is_local(text, expected):
    assert format_time(local_time_us(text, ZoneInfo("Europe/Berlin"))) == expected


@pytest.mark.parametrize("text", ["2026-10-25T02:30", "2026-03-29T02:30", "25.10.2026 2:30"])
def test_a_local_time_that_comes_twice_or_never_is_refused(text):
    with pytest.raises(InputError, match="the clocks change"):
        local_time_us(text, ZoneInfo("Europe/Berlin"))


@pytest.mark.parametrize("text", ["14.10.26", "10/14/2026", "10.14.2026", "14.10.2026 10"])
def test_a_date_that_is_ambiguous_or_impossible_is_refused(text):
    with pytest.raises(InputError, match="is not a time"):
        local_time_us(text, ZoneInfo("Europe/Berlin"))
