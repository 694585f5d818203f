"""A gateway's profiles in force: which values go to which recipient, and how often."""

from datetime import tzinfo

import msgspec

from vsmgw.metering import periods
from vsmgw.metering.times import MAX_US

BILLING = (1, 2, 7)


class Profile(msgspec.Struct, frozen=True, gc=False):
    name: str
    # Of the configuration that began it. A changed profile is a new one under the same name.
    revision: int
    # Tells whether a later configuration still has it unchanged.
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
    week: bytes
    since_us: int
    # How far back a TAF2 gap is followed: into its forerunners, so that no energy is left out.
    base_us: int
    until_us: int = MAX_US
    replaced: bool = False

    @property
    def key(self) -> str:
        return f"{self.name}@{self.revision}"

    @property
    def for_billing(self) -> bool:
        return self.taf in BILLING

    def period_at(self, time_us: int, zone: tzinfo) -> tuple[int, int] | None:
        """The first and the last period are cut to the profile's life."""
        if not self.since_us <= time_us < self.until_us:
            return None
        start_us, end_us = periods.around(time_us, self.period, zone)
        return max(start_us, self.since_us), min(end_us, self.until_us)


class Setup(msgspec.Struct, frozen=True, gc=False):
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
        return any(not profile.for_billing for profile in self.profiles)

    @property
    def forwards_all(self) -> bool:
        return not self.withheld or self.withheld[-1][1] != MAX_US
