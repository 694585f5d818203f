"""Follows the site's price series: which results they outdate, and which prices are lacking."""

import zlib

import msgspec

from vsmgw.gateway.profiles.gateway_configs import GatewayConfigs
from vsmgw.metering.periods import DAY_US, QUARTER_US
from vsmgw.metering.price_series import PriceSeries, SeriesByName
from vsmgw.metering.times import format_time
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.registry import service_name_of
from vsmgw.storage.records import Change, Key, Records

# A price that is lacking further back raises no alarm. A month's bill has been made by then.
_WATCHED_US = 35 * DAY_US
_VERSION = 1


class _Evaluated(msgspec.Struct):
    """The prices that the stored results agree with: a checksum by series and day."""

    version: int = _VERSION
    checksums: dict[str, dict[int, int]] = {}


def _checksums(series: PriceSeries) -> dict[int, int]:
    return {day: zlib.crc32(cells.encode()) for day, cells in series.days.items()}


class PriceChanges:
    """Tells the evaluator of prices that have come or changed, also while the host was away."""

    def __init__(self, view: SiteView, records: Records) -> None:
        self._prices = view.prices
        self._records = records
        # It belongs to no gateway, and so stays when one moves.
        self._key: Key = ("prices", "", service_name_of(view.service))
        self._seen: SeriesByName = {}

    def forget(self) -> None:
        """The next look starts from what is stored."""
        self._seen = {}

    async def look(self) -> tuple[dict[str, int], Change]:
        """Since when each series has changed, and what to store once that is dealt with."""
        current = self._prices.current()
        if current is self._seen or not current:
            return {}, Change()
        stored = await self._records.document(*self._key)
        before = msgspec.msgpack.decode(stored, type=_Evaluated) if stored else _Evaluated()
        if before.version != _VERSION:
            before = _Evaluated()
        checksums = {name: _checksums(series) for name, series in current.items()}
        changed_since_us = {}
        for name, by_day in checksums.items():
            known = before.checksums.get(name, {})
            if days := [day for day, checksum in by_day.items() if known.get(day) != checksum]:
                changed_since_us[name] = min(days) * DAY_US
        self._seen = current
        evaluated = _Evaluated(checksums=before.checksums | checksums)
        return changed_since_us, Change({self._key: msgspec.msgpack.encode(evaluated)})


def _lack(series: PriceSeries | None, currency: str | None, quarters: range) -> str | None:
    if series is None:
        return "there is no such series; see `vsmgw prices add`"
    if series.currency != currency:
        return f"it is in {series.currency}, and a profile is in {currency}"
    lacking = [quarter_us for quarter_us in quarters if series.price_at(quarter_us) is None]
    if not lacking:
        return None
    first = format_time(lacking[0])
    return f"{len(lacking)} quarter-hour(s) have no price, from {first}; see `vsmgw prices add`"


class PriceAlarms:
    """Names the series that leave the energy of a profile in force without a price."""

    def __init__(self, view: SiteView, configs: GatewayConfigs) -> None:
        self._prices = view.prices
        self._configs = configs
        # What `_alarms` were worked out from. A town's configs are too many for each status.
        self._basis: tuple[int, int, SeriesByName] | None = None
        self._alarms: list[str] = []

    def current(self, now_us: int) -> list[str]:
        quarter_us = now_us - now_us % QUARTER_US
        series = self._prices.current()
        basis = (quarter_us, self._configs.changes, series)
        if basis != self._basis:
            self._basis = basis
            self._alarms = []
            for (name, currency), since_us in self._needed_since_us(quarter_us).items():
                quarters = range(since_us, quarter_us + 1, QUARTER_US)
                if lack := _lack(series.get(name), currency, quarters):
                    self._alarms.append(f"the prices of {name} are lacking: {lack}")
        return [*self._prices.problems.values(), *self._alarms]

    def _needed_since_us(self, quarter_us: int) -> dict[tuple[str, str | None], int]:
        """By series and currency."""
        needed: dict[tuple[str, str | None], int] = {}
        for config in self._configs.by_gateway.values():
            for profile in config.profiles:
                if profile.terms is None or not profile.since_us <= quarter_us < profile.until_us:
                    continue
                since_us = max(profile.since_us, quarter_us - _WATCHED_US)
                for name in profile.series_names:
                    key = (name, profile.terms.currency)
                    needed[key] = min(since_us, needed.get(key, since_us))
        return needed
