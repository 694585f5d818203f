"""The profiles that every household has, and the bills that they must give."""

from datetime import date, timedelta, tzinfo
from itertools import pairwise
from typing import NamedTuple

from vsmgw.metering import periods
from vsmgw.metering.periods import Period
from vsmgw.metering.times import to_datetime

DAY_REGISTER = "1"
NIGHT_REGISTER = "2"
_SWITCHES = """switch = [
    { at = "06:00", register = 1, days = ["mon", "tue", "wed", "thu", "fri"] },
    { at = "22:00", register = 2 },
]
"""


class Profile(NamedTuple):
    """One of the profile file's tables."""

    name: str
    taf: int
    period: str


PROFILES = (
    Profile("taf2-day", 2, "day"),
    Profile("taf2-month", 2, "month"),
    Profile("taf7", 7, "day"),
    Profile("taf1", 1, "month"),
)


class Tariff(NamedTuple):
    """In force from `first_day` on. Its bills are judged for so many `days`."""

    first_day: date
    days: int
    zone: tzinfo

    @property
    def span(self) -> Period:
        return Period(self._midnight_us(0), self._midnight_us(self.days))

    def _midnight_us(self, day: int) -> int:
        return periods.midnight(self.first_day + timedelta(days=day), self.zone)

    def profile_file(self) -> str:
        text = "version = 1\n"
        for name, taf, period in PROFILES:
            text += f'[[profile]]\nname = "{name}"\ntaf = {taf}\nperiod = "{period}"\n'
            text += f'obis = ["1-0:1.8.0", "1-0:2.8.0"]\nsince = {self.first_day}\n'
            if taf == 2:
                text += _SWITCHES
        return text

    def periods_of(self, profile: Profile) -> list[Period]:
        """Those that end within the span. The first month may be a short one."""
        ends = [
            day
            for day in range(1, self.days + 1)
            if profile.period == "day" or (self.first_day + timedelta(days=day)).day == 1
        ]
        return [Period(*map(self._midnight_us, pair)) for pair in pairwise([0, *ends])]

    def register_at(self, time_us: int) -> str:
        """Worked out without the gateway's own rule."""
        local = to_datetime(time_us).astimezone(self.zone)
        is_working_day = local.weekday() < 5
        return DAY_REGISTER if is_working_day and 6 <= local.hour < 22 else NIGHT_REGISTER
