"""Spans as options take them."""

import click
import pytest

from vsmgw.cli.times import span_value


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
