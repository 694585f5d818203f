"""Times and spans as options."""

import re
from decimal import Decimal

import click

from vsmgw.metering.times import parse_time

_UNITS_US = {"ms": 10**3, "s": 10**6, "m": 60 * 10**6, "h": 3600 * 10**6, "d": 86400 * 10**6}


def time_value(_ctx: click.Context, _param: click.Parameter, text: str | None) -> int | None:
    try:
        return None if text is None else parse_time(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def span_value(_ctx: click.Context, _param: click.Parameter, text: str | None) -> int | None:
    """In microseconds."""
    if text is None:
        return None
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?) ?(ms|s|m|h|d)?", text)
    if match is None or not (span_us := int(Decimal(match[1]) * _UNITS_US[match[2] or "s"])):
        raise click.BadParameter(f"{text!r} is not a positive span like 10, 250ms, 15m, 6h or 7d")
    return span_us
