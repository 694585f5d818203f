"""Turns the text of an option into a time or a span, in microseconds."""

import click

from vsmgw.durations import parse_duration
from vsmgw.errors import InputError
from vsmgw.metering.times import local_time_us as local_time_us
from vsmgw.metering.times import parse_time

# In any unit. A larger amount is a typing mistake.
_MAX_AMOUNT = 10**9


def time_value(_ctx: click.Context, _param: click.Parameter, text: str | None) -> int | None:
    try:
        return None if text is None else parse_time(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def span_value(_ctx: click.Context, _param: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    refusal = click.BadParameter(f"{text!r} is not a positive span like 10, 250ms, 15m, 6h or 7d")
    try:
        span = parse_duration(text)
    except InputError:
        raise refusal from None
    if span.amount >= _MAX_AMOUNT or span.microseconds() <= 0:
        raise refusal
    return span.microseconds()
