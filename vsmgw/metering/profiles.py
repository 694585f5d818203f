"""A gateway's profiles in force: which values go to which recipient, and how often."""

from collections.abc import Mapping
from datetime import tzinfo

import msgspec

from vsmgw.metering import periods
from vsmgw.metering.media import Medium
from vsmgw.metering.terms import Holidays, Terms
from vsmgw.metering.times import MAX_US, to_datetime

BILLING = (1, 2, 7)
QUARTERS_A_DAY = 96
# The registers for the sum of all others, and for energy that cannot be put into one of them.
TOTAL = 0
UNASSIGNED = 63

# The gateways with a profile that any reading may matter to, each with its `interpolation_us`.
Sampled = dict[str, int]


class Profile(msgspec.Struct, frozen=True, gc=False):
    """One tariff use case (TAF) for one recipient. Its fields' names are stored keys."""

    name: str
    # Of the gateway config that began it. A changed profile is a new one under the same name.
    revision: int
    # Tells whether a later profile file still has it unchanged.
    digest: bytes
    taf: int
    recipient: str
    pseudonym: bool
    # These are reported even when silent. Unless one was named, so is any other that has values.
    meters: tuple[str, ...]
    named_meter: bool
    obis: tuple[str, ...]
    period: periods.Length
    every_s: int
    # For TAF2: the register of each quarter-hour from Monday 00:00. With holidays it is all
    # UNASSIGNED, so that release 0.1.0, which knows none, puts no energy into a wrong register.
    week: bytes
    since_us: int
    # How far back a TAF2 gap is followed: into its forerunners, so that no energy is left out.
    base_us: int
    until_us: int = MAX_US
    # A later profile file has changed it or left it out.
    replaced: bool = False
    # It leaves out the meters that the registry gives another medium.
    medium: Medium | None = None
    # For a meter that does not send the one code in `obis`: the first of these that it sends.
    stand_ins: tuple[str, ...] = ()
    holidays: Holidays | None = None
    terms: Terms | None = None
    # Readings up to this far apart are interpolated. With 0, only punctual ones count.
    interpolation_us: int = 0

    @property
    def key(self) -> str:
        return f"{self.name}@{self.revision}"

    @property
    def for_billing(self) -> bool:
        return self.taf in BILLING

    @property
    def is_priced(self) -> bool:
        return self.terms is not None and self.terms.currency is not None

    @property
    def series_names(self) -> set[str]:
        """The price series that it uses."""
        return self.terms.series_names if self.terms else set()

    @property
    def register_numbers(self) -> list[int]:
        if self.holidays is None:
            return sorted(set(self.week))
        return sorted({*self.holidays.week, *self.holidays.day})

    def register_at(self, time_us: int, zone: tzinfo) -> int:
        """For TAF2, by the wall clock."""
        local = to_datetime(time_us).astimezone(zone)
        quarter = local.hour * 4 + local.minute // 15
        week = self.week
        if self.holidays is not None:
            if local.date().isoformat() in self.holidays.dates:
                return self.holidays.day[quarter]
            week = self.holidays.week
        return week[local.weekday() * QUARTERS_A_DAY + quarter]

    def selects(self, meter: str, medium: Medium | None) -> bool:
        """For a meter of its gateway. `medium` is what the registry says of it."""
        if self.named_meter:
            return meter in self.meters
        return self.medium is None or medium in (None, self.medium)

    def meters_among(self, media: Mapping[str, Medium | None]) -> list[str]:
        """Those that it may report on. `media` has all the meters of its gateway."""
        if self.named_meter:
            return list(self.meters)
        return [meter for meter, medium in media.items() if self.selects(meter, medium)]

    def covers(self, code: str) -> bool:
        return code in self.obis or code in self.stand_ins

    def period_at(self, time_us: int, zone: tzinfo) -> periods.Period | None:
        """The first and the last period are cut to the profile's life."""
        if not self.since_us <= time_us < self.until_us:
            return None
        start_us, end_us = periods.around(time_us, self.period, zone)
        return periods.Period(max(start_us, self.since_us), min(end_us, self.until_us))

    def first_quarter_us(self, period: periods.Period) -> int:
        """For billing: the first quarter-hour that ends in the period and counts for its result."""
        return period.end_us if self.taf == 1 else period.start_us + periods.QUARTER_US


class GatewayConfig(msgspec.Struct, frozen=True, gc=False):
    """What is in force on a gateway: what its profile files so far have led to."""

    revision: int = 0
    text: str = ""
    # Ended ones stay for a while, since late readings still revise their results.
    profiles: tuple[Profile, ...] = ()
    # Readings with a time in one of these ranges do not go to the concentrator one by one.
    withheld: tuple[tuple[int, int], ...] = ()
    # What pseudonyms are made from. It never leaves the gateway.
    secret: bytes = b""

    @property
    def samples(self) -> bool:
        """Whether a profile needs more readings than the nearest to each quarter-hour."""
        return any(each.interpolation_us or not each.for_billing for each in self.profiles)

    @property
    def interpolation_us(self) -> int:
        """The longest limit of its profiles."""
        return max((profile.interpolation_us for profile in self.profiles), default=0)

    @property
    def forwards_all(self) -> bool:
        return all(end_us != MAX_US for _, end_us in self.withheld)

    def withholds(self, time_us: int) -> bool:
        return any(start_us <= time_us < end_us for start_us, end_us in self.withheld)
