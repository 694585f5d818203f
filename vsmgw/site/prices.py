"""Reads and adds to a site's price series, on either store and while the site runs."""

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import NamedTuple

import msgspec

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.metering import money
from vsmgw.metering.periods import DAY_US
from vsmgw.metering.price_series import NAME_PATTERN, VERSION, PriceSeries
from vsmgw.metering.times import format_time
from vsmgw.site import price_files
from vsmgw.site.backend import open_backend
from vsmgw.site.layout import Site
from vsmgw.site.locks import hold_site

# Every service holds all series in memory, at about 0.3 MB for each year of one.
MAX_SERIES = 16
MAX_DAYS_BACK = 1830
MAX_DAYS_AHEAD = 400


class Addition(NamedTuple):
    """Prices for one kWh, by the start of their quarter-hour."""

    currency: str
    prices: Mapping[int, Decimal]
    # Whether they may replace the prices of quarter-hours that have begun.
    corrects: bool = False


class Added(NamedTuple):
    """The series as it is afterwards, and how many quarter-hours that has touched."""

    series: PriceSeries
    new: int
    changed: int


def load(site: Site) -> dict[str, PriceSeries]:
    """By name, as the site's services have them."""
    return price_files.parse_all(open_backend(site).price_files())


def check_name(name: str) -> None:
    if not re.fullmatch(NAME_PATTERN, name):
        raise InputError(
            f"{name!r:.50} is not a series' name: use up to 40 of a-z, 0-9, '_' and '-'"
        )


def merged(old: PriceSeries | None, addition: Addition, now_us: int) -> Added:
    """Raises InputError if it would reprice the past without being told to."""
    series = old or PriceSeries(VERSION, addition.currency, {})
    if series.currency != addition.currency:
        raise InputError(f"the series is in {series.currency}, not in {addition.currency}")
    first_day = now_us // DAY_US - MAX_DAYS_BACK
    last_day = now_us // DAY_US + MAX_DAYS_AHEAD
    new = 0
    changed = 0
    for quarter_us, price in sorted(addition.prices.items()):
        if not first_day <= quarter_us // DAY_US <= last_day:
            raise InputError(
                f"{format_time(quarter_us)} is more than {MAX_DAYS_BACK:,} days back, "
                f"or {MAX_DAYS_AHEAD} days ahead"
            )
        known = series.price_at(quarter_us)
        if known is None:
            new += 1
        elif known != price:
            changed += 1
            if quarter_us <= now_us and not addition.corrects:
                raise InputError(
                    f"{format_time(quarter_us)} has had the price {money.text(known)}, and would "
                    f"get {money.text(price)}: to bill the past anew, add --correct"
                )
    kept = {day: cells for day, cells in series.days.items() if day >= first_day}
    series = PriceSeries(VERSION, series.currency, kept)
    return Added(series.with_prices(addition.prices), new, changed)


def add(site: Site, name: str, addition: Addition, now_us: int, *, dry_run: bool = False) -> Added:
    """Adds all of the prices or none. It can be repeated."""
    check_name(name)
    backend = open_backend(site)
    path = price_files.path_of(site, name)
    with hold_site(site):
        registry = backend.newest_registry()
        contents = backend.price_files()
        if path not in contents and len(contents) >= MAX_SERIES:
            raise InputError(f"a site has at most {MAX_SERIES} price series")
        old = price_files.parse(contents[path], path) if path in contents else None
        added = merged(old, addition, now_us)
        if not dry_run and (added.new or added.changed):
            data = msgspec.json.encode(added.series)
            files.replace(path, data)
            backend.publish(registry, {path: data})
    return added
