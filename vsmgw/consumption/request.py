"""What a report is asked for, and the periods that follow from it."""

from collections.abc import Iterator
from datetime import tzinfo
from decimal import Decimal
from typing import Literal, NamedTuple

import msgspec

from vsmgw.errors import InputError
from vsmgw.metering import interpolation, periods
from vsmgw.metering.media import Medium
from vsmgw.metering.periods import DAY_US, HOUR_US, SECOND_US
from vsmgw.metering.plausibility import EARLIEST_US
from vsmgw.metering.times import MAX_US, MIN_US, local_time_us
from vsmgw.site.registry import Gateway, Meter, Registry

By = Literal["15m", "hour", "day", "month"]

LONGEST_GAP_US = 35 * DAY_US
MAX_ERROR_PERCENT = Decimal("0.1")
MAX_DAYS = 3700
_LATEST_US = MAX_US - 366 * DAY_US


class Subject(NamedTuple):
    """A meter that a report is about, as the registry has it."""

    name: str
    meter: Meter
    gateway: Gateway

    @property
    def known_from_us(self) -> int:
        """What was used before this time has been erased."""
        return self.gateway.erased_before_us or MIN_US


class Request(msgspec.Struct, frozen=True):
    """Which meters, which periods, and how far to estimate. An empty filter means all."""

    from_us: int
    to_us: int
    by: By
    gateways: tuple[str, ...] = ()
    meters: tuple[str, ...] = ()
    media: tuple[Medium, ...] = ()
    codes: tuple[str, ...] = ()
    # How far apart two readings may be to interpolate between them. None depends on the medium.
    max_gap_us: int | None = None
    # A month that interpolation may have made more wrong than this is incomplete.
    max_error_percent: Decimal = MAX_ERROR_PERCENT
    in_kwh: bool = False

    def check(self) -> None:
        if self.from_us >= self.to_us:
            raise InputError(
                "`to` must be later than `from`: it is the first time that is left out"
            )
        if self.from_us < EARLIEST_US or self.to_us > _LATEST_US:
            raise InputError("`from` and `to` must lie in the years 2001 to 9998")
        if self.to_us - self.from_us > MAX_DAYS * DAY_US:
            raise InputError(f"a report covers at most {MAX_DAYS:,} days")
        if self.max_gap_us is not None and self.max_gap_us > LONGEST_GAP_US:
            raise InputError(
                f"a gap of at most {LONGEST_GAP_US // DAY_US} days can be interpolated"
            )

    def subjects(self, registry: Registry) -> list[Subject]:
        """By gateway and meter. Raises InputError if a filter names what the site lacks."""
        for name in self.meters:
            registry.meter(name)
        for name in self.gateways:
            if name not in registry.gateways:
                raise InputError(f"this site has no gateway {name!r}; see `vsmgw gateways list`")
        meters = set(self.meters or registry.real_meters())
        gateways = set(self.gateways or registry.gateways)
        found = [
            Subject(name, meter, registry.gateways[meter.gateway])
            for name, meter in registry.meters.items()
            if name in meters and meter.gateway in gateways
        ]
        return sorted(found, key=lambda subject: (subject.meter.gateway, subject.name))

    def gap_limit_us(self, code: str) -> int:
        if self.max_gap_us is not None:
            return self.max_gap_us
        return interpolation.gap_limit_us(code)

    def edges_us(self, zone: tzinfo) -> Iterator[int]:
        """Where each period begins, and where the last one ends. The first and last may be cut."""
        edge_us = self.from_us
        while edge_us < self.to_us:
            yield edge_us
            edge_us = _end_of_period_us(edge_us, self.by, zone)
        yield self.to_us


def _end_of_period_us(time_us: int, by: By, zone: tzinfo) -> int:
    if by != "hour":
        return periods.around(time_us, by, zone).end_us
    # Some zones are half an hour off UTC.
    day = periods.around(time_us, "day", zone)
    into_hour_us = (time_us - day.start_us) % HOUR_US
    return min(time_us - into_hour_us + HOUR_US, day.end_us)


def parse_edge_us(text: str, zone: tzinfo) -> int:
    """Where a report begins or ends, in the whole seconds that its rows show."""
    time_us = local_time_us(text, zone)
    return time_us - time_us % SECOND_US


def parse_percent(text: str) -> Decimal:
    """Raises ValueError."""
    try:
        percent = Decimal(text.strip().removesuffix("%").replace(",", "."))
        if 0 <= percent <= 100:
            return percent
    except ArithmeticError:
        pass
    raise ValueError(f"{text!r:.40} is not a percentage from 0 to 100, like 0.5")
