"""Profile files, and readings that suit them."""

import json
from datetime import timedelta
from zoneinfo import ZoneInfo

from tests.gateway.helpers import ENERGY
from vsmgw.metering import periods
from vsmgw.metering.periods import MINUTE_US, QUARTER_US
from vsmgw.metering.times import format_time, now_us

ZONE = ZoneInfo("Europe/Berlin")
TODAY = periods.local_date(now_us(), ZONE)
NIGHT = 'switch = [{at = "06:00", register = 1}, {at = "22:00", register = 2}]'
_CODES = {"wh": ENERGY, "w": "1-0:16.7.0", "v": "1-0:32.7.0"}


def reading(time_us, serial="A", **values):
    by_code = {_CODES[unit]: value for unit, value in values.items()}
    return json.dumps({"time": format_time(time_us), "serial": serial, "values": by_code}).encode()


def quarters(day, days=1):
    """With both midnights."""
    end = periods.midnight(day + timedelta(days=days), ZONE)
    return range(periods.midnight(day, ZONE), end + 1, QUARTER_US)


def steady(day, days=1):
    """A meter that counts 100 Wh in each quarter-hour."""
    return [reading(at, wh=5000 + 100 * n) for n, at in enumerate(quarters(day, days))]


def profile(name, taf, day, days=1, more=""):
    until = day + timedelta(days=days)
    return f'[[profile]]\nname = "{name}"\ntaf = {taf}\nsince = {day}\nuntil = {until}\n{more}\n'


def tariff(day, days=1):
    return profile("night", 2, day, days, f'period = "day"\n{NIGHT}')


def sampling(name, taf, start_us, more=""):
    """A profile that lasts one minute."""
    life = f"since = {format_time(start_us)}\nuntil = {format_time(start_us + MINUTE_US)}"
    return f'[[profile]]\nname = "{name}"\ntaf = {taf}\n{life}\n{more}\n'


def registers(result):
    return result["meters"][0]["counters"][ENERGY]["registers"]
