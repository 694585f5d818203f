"""Turns the text of an option into a time or a span, in microseconds."""

from datetime import UTC, datetime, tzinfo

import click

from vsmgw.durations import parse_duration
from vsmgw.errors import InputError
from vsmgw.metering.times import now_us, parse_time, to_us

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


def local_time_us(text: str, zone: tzinfo) -> int:
    """An ISO 8601 date or time, or "now". Without an offset, it is local time in `zone`."""
    if text.strip().lower() == "now":
        return now_us()
    try:
        moment = datetime.fromisoformat(text.strip().upper())
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=zone)
        moment.astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(f"{text!r} is not a time like 2026-01-14 or 2026-01-14T07:15") from None
    if moment.utcoffset() != moment.replace(fold=1).utcoffset():
        raise InputError(
            f"the clocks change at {text!r} in {zone}: add an offset, as in {moment.isoformat()}"
        )
    return to_us(moment)
