"""Goes through the meters of a report, and through each one's time."""

import heapq
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import groupby

from vsmgw.consumption.counters import CounterReader
from vsmgw.consumption.decoding import has_counters
from vsmgw.consumption.meter_rows import MeterRows
from vsmgw.consumption.notes import Notes
from vsmgw.consumption.other_prices import OtherPrices
from vsmgw.consumption.registers import Schedules
from vsmgw.consumption.request import Request, Subject
from vsmgw.consumption.rows import Row
from vsmgw.metering.periods import DAY_US, Period
from vsmgw.metering.price_series import SeriesByName
from vsmgw.metering.profiles import Profile
from vsmgw.metering.times import MAX_US, MIN_US, now_us
from vsmgw.protocol.tariffs import profiles_in
from vsmgw.site import Site, prices
from vsmgw.site.backend import open_backend
from vsmgw.site.config import Config, load_zone
from vsmgw.storage.reader import StoreReader
from vsmgw.storage.scanner import Scanner

# So much of one meter's time is in memory at once.
_WINDOW_US = 93 * DAY_US


class Report:
    """Works out the rows that a request asks for, one meter at a time.

    A row without prices gets a note if any of `gateways` has some.
    """

    def __init__(
        self,
        reader: StoreReader,
        scanner: Scanner,
        config: Config,
        price_series: SeriesByName,
        request: Request,
        gateways: Sequence[str] = (),
    ) -> None:
        self.request = request
        self.zone = load_zone(config.gateway.timezone)
        self.edges_us = list(request.edges_us(self.zone))
        self._reader = reader
        self._scanner = scanner
        self._limits = config.gateway.power_limits
        self._schedules = Schedules(self.zone, price_series)
        self._other_prices = OtherPrices(reader, gateways)
        # A gateway's meters follow each other.
        self._profiles_of = lru_cache(1)(self._read_profiles)

    def rows(self, subject: Subject, from_us: int = MIN_US) -> Iterator[Row]:
        """By period and code, of the periods that begin at `from_us` or later."""
        if not self._has_rows(subject):
            return
        reader = CounterReader(self._scanner, subject, self.request, self._limits)
        notes = Notes(self._scanner, subject, self.zone, self._other_prices)
        profiles = [
            profile
            for profile in self._profiles_of(subject.meter.gateway)
            if profile.selects(subject.name, subject.meter.medium)
        ]
        in_service = self._in_service(subject)
        for edges_us in self._windows(subject):
            wanted_us = edges_us[bisect_left(edges_us, from_us) :]
            if len(wanted_us) < 2:
                continue
            counters = reader.read(self._schedules.marks_us(profiles, edges_us))
            rows = MeterRows(
                subject, self.request, counters, notes, self._schedules, profiles, in_service
            )
            yield from rows.between(wanted_us)

    def _read_profiles(self, gateway: str) -> list[Profile]:
        stored = self._reader.tariffs([gateway])
        return [profile for tariffs in stored for profile in profiles_in(tariffs)]

    def _has_rows(self, subject: Subject) -> bool:
        if not subject.meter.cert.revoked:
            return True
        from_us = max(self.request.from_us, subject.known_from_us)
        return bool(self._scanner.page(subject.name, from_us, self.request.to_us, 1).times_us)

    def _in_service(self, subject: Subject) -> Period:
        """The time that has a standing charge. A revocation has no date, so readings tell it."""
        from_us = subject.known_from_us
        if not subject.meter.cert.revoked:
            return Period(from_us, MAX_US)
        to_us = now_us()
        last = self._scanner.probe(
            subject.name, from_us, to_us, next_from_us=[], last_before_us=[to_us]
        )
        return Period(from_us, max(last.times_us, default=from_us))

    def _windows(self, subject: Subject) -> Iterator[list[int]]:
        """The edges of the rows, a few months at a time."""
        request = self.request
        changes_us = subject.gateway.tenant_changes_us
        inner_us = [each for each in changes_us if request.from_us < each < request.to_us]
        window: list[int] = []
        for edge_us, _ in groupby(heapq.merge(self.edges_us, inner_us)):
            if len(window) > 1 and edge_us - window[0] > _WINDOW_US:
                yield window
                window = window[-1:]
            window.append(edge_us)
        if len(window) > 1:
            yield window


@contextmanager
def open_report(site: Site, request: Request) -> Iterator[Report]:
    price_series = prices.load(site)
    with open_backend(site).reader() as reader, reader.scanner(has_counters) as scanner:
        yield Report(
            reader, scanner, site.config, price_series, request, list(site.registry().gateways)
        )
