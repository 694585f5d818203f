"""A gateway's profiles in force: which values go to which recipient, and how often."""

from datetime import tzinfo

import msgspec

from vsmgw.metering import periods
from vsmgw.metering.times import MAX_US

BILLING = (1, 2, 7)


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
    # For TAF2: the register of each quarter-hour from Monday 00:00.
    week: bytes
    since_us: int
    # How far back a TAF2 gap is followed: into its forerunners, so that no energy is left out.
    base_us: int
    until_us: int = MAX_US
    # A later profile file has changed it or left it out.
    replaced: bool = False

    @property
    def key(self) -> str:
        return f"{self.name}@{self.revision}"

    @property
    def for_billing(self) -> bool:
        return self.taf in BILLING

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
        """Whether a profile samples readings, and does not just use quarter-hour values."""
        return any(not profile.for_billing for profile in self.profiles)

    @property
    def forwards_all(self) -> bool:
        return all(end_us != MAX_US for _, end_us in self.withheld)

    def withholds(self, time_us: int) -> bool:
        return any(start_us <= time_us < end_us for start_us, end_us in self.withheld)
