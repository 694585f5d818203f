"""A flat with every medium and a tariff for each, whose meters have run since last month began.

Each counter rises steadily, so a test can say what a month used and cost.
"""

import json
from datetime import timedelta
from decimal import Decimal

from tests.api import configure
from tests.formats.samples import with_crc
from tests.gateway.helpers import ENERGY, run, send
from tests.gateway.profile_helpers import TODAY, ZONE
from vsmgw.metering import periods
from vsmgw.metering.periods import HOUR_US, QUARTER_US, SECOND_US
from vsmgw.metering.times import format_time, now_us, to_datetime
from vsmgw.site import prices

GATEWAY = "gw-00001"
LAST_MONTH = (TODAY.replace(day=1) - timedelta(days=1)).replace(day=1)
START_US = periods.midnight(LAST_MONTH, ZONE)
HOURS = (periods.midnight(TODAY.replace(day=1), ZONE) - START_US) // HOUR_US
_DAYS = (TODAY.replace(day=1) - LAST_MONTH).days
# What last month cost, by the tariffs below.
POWER_EUR = Decimal("0.4") * ((HOURS - _DAYS) * Decimal("0.3215") + _DAYS * Decimal("0.25"))
POWER_EUR += Decimal("12.50")
PUMP_EUR = (HOURS - _DAYS) * Decimal("0.25") + _DAYS * Decimal("0.13")
MARKUP = '<img src=x onerror="document.title=1">'
SETTINGS = {"series_days": 70, "retention_days": 70}

# The night is from midnight to 01:00, which no change of the clock touches.
TARIFFS = f"""
[[profile]]
name = "taf2-power"
taf = 2
meter = "power"
since = {LAST_MONTH}
switch = [{{at = "01:00", register = 1}}, {{at = "00:00", register = 2}}]
currency = "EUR"
registers = [
  {{number = 1, name = "Tag <b>HT</b>", price = 0.3215}},
  {{number = 2, name = "Nacht", price = 0.25}},
]
standing_charge = {{amount = 12.50, per = "month"}}

[[profile]]
name = "gas"
taf = 2
meter = "gas"
obis = ["7-0:3.0.0"]
since = {LAST_MONTH}
currency = "EUR"
price = 0.11
kwh_per_m3 = 10

[[profile]]
name = "heat"
taf = 2
meter = "heat"
obis = ["6-0:1.0.0"]
since = {LAST_MONTH}
switch = [{{at = "06:00", register = 1}}, {{at = "22:00", register = 2}}]

[[profile]]
name = "pump"
taf = 2
meter = "pump"
since = {LAST_MONTH}
currency = "EUR"
price = {{series = "spot", surcharge = 0.15}}

[[profile]]
name = "TAF7"
taf = 7
since = {TODAY - timedelta(days=1)}
period = "day"
"""


def _times(every_us, late_s=0):
    """From before last month until now, each with the hours since that month began."""
    for time_us in range(START_US - HOUR_US + late_s * SECOND_US, now_us(), every_us):
        yield time_us, Decimal(time_us - START_US) / HOUR_US


def steady(every_us, late_s=0, **counters):
    """Each counter is its code, its value as last month began, its rise an hour, and its unit."""
    return [
        json.dumps(
            {
                "time": format_time(time_us),
                "values": {
                    code: {"value": f"{Decimal(first) + hours * Decimal(rise):.3f}", "unit": unit}
                    for code, first, rise, unit in counters.values()
                },
            }
        ).encode()
        for time_us, hours in _times(every_us, late_s)
    ]


def _p1_time(time_us):
    local = to_datetime(time_us).astimezone(ZONE)
    return f"{local:%y%m%d%H%M%S}{'S' if local.dst() else 'W'}"


def _p1_telegrams():
    """As on a real port, the telegram on the hour still has the gas meter's value before it."""
    telegrams = []
    for time_us, hours in _times(HOUR_US):
        for after_us, gas_age_h in ((0, 1), (300 * SECOND_US, 0)):
            kwh = 500 + hours + after_us // HOUR_US
            gas = 800 + (hours - gas_age_h) * Decimal("0.125")
            lines = rf"""
                /XMP5\2SAMPLE

                0-0:1.0.0({_p1_time(time_us + after_us)})
                1-0:1.8.1({kwh:010.3f}*kWh)
                0-1:24.1.0(003)
                0-1:24.2.1({_p1_time(time_us - gas_age_h * HOUR_US)})({gas:09.3f}*m3)
            """
            if time_us + after_us < now_us():
                telegrams.append(with_crc(lines))
    return telegrams


def spot_prices(rig):
    """10 ct, but -2 ct from 13:00 to 14:00, until the end of tomorrow."""
    end_us = periods.midnight(TODAY + timedelta(days=2), ZONE)
    listed = {}
    for time_us in range(START_US, end_us, QUARTER_US):
        is_cheap = to_datetime(time_us).astimezone(ZONE).hour == 13
        listed[time_us] = Decimal("-0.02" if is_cheap else "0.10")
    prices.add(rig.site, "spot", prices.Addition("EUR", listed), now_us())


def _add(rig, name, *flags):
    run("meter", "add", rig.root, name, "--gateway", GATEWAY, *flags)
    return {"id": name, **rig.site.credentials("meter", name)}


def furnish(rig):
    """For a running site with one gateway and no meter. `power` misses every quarter-hour."""
    imported = (ENERGY, 1_743_000, 400, "Wh")
    exported = ("1-0:2.8.0", 90_000, 40, "Wh")
    power = _add(rig, "power", "--medium=electricity", "--label=Flur")
    send(rig, power, steady(QUARTER_US, late_s=36, imported=imported, exported=exported))
    gas = _add(rig, "gas", "--medium=gas", f"--label={MARKUP}")
    send(rig, gas, steady(HOUR_US, volume=("7-0:3.0.0", 4000, "0.25", "m3")))
    water = _add(rig, "water", "--medium=water", "--label=Bad")
    send(rig, water, steady(HOUR_US, volume=("8-0:1.0.0", 7, "0.004", "m3")))
    heat = _add(rig, "heat", "--medium=heat")
    send(rig, heat, steady(HOUR_US, energy=("6-0:1.0.0", 9_000_000, 2000, "Wh")))
    send(rig, _add(rig, "pump", "--label=Wärmepumpe"), _p1_telegrams(), "p1")
    _add(rig, "unheard", "--medium=hot_water")
    spot_prices(rig)
    configure(rig, GATEWAY, TARIFFS)
    return power
