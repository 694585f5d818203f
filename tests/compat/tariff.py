"""A profile file, and a day of readings from which its tariff makes one result."""

from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

from tests.compat.sites import reading

ZONE = ZoneInfo("Europe/Berlin")
DAY = datetime.now(ZONE).date() - timedelta(days=3)
NEXT_DAY = DAY + timedelta(days=1)
PROFILE = f"""
[[profile]]
name = "night"
taf = 2
meter = "m-00001"
period = "day"
since = {DAY}
until = {NEXT_DAY}
switch = [{{at = "06:00", register = 1}}, {{at = "22:00", register = 2}}]

[[profile]]
name = "later"
taf = 7
since = {DAY + timedelta(days=30)}
"""


def day_of_readings():
    """By time: 100 Wh in each quarter-hour of DAY, from midnight to midnight."""
    start = datetime.combine(DAY, time(), ZONE).astimezone(UTC)
    end = datetime.combine(NEXT_DAY, time(), ZONE).astimezone(UTC)
    quarter = timedelta(minutes=15)
    times = [start + number * quarter for number in range((end - start) // quarter + 1)]
    return {at: reading(at, 100 * number) for number, at in enumerate(times)}


HISTORY = day_of_readings()
# Until this reading comes, the tariff cannot tell on which side of its switch 200 Wh fell.
LATE_READING = HISTORY.pop(datetime.combine(DAY, time(6), ZONE).astimezone(UTC))


def configure(version, site):
    file = site.root.with_name("profile.toml")
    file.write_text(PROFILE)
    version.run("admin", "configure", site.root, file)
