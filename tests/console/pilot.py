"""A small site in which each meter has a story, with its console."""

import json
from datetime import date
from decimal import Decimal
from types import SimpleNamespace
from zoneinfo import ZoneInfo

from tests.console.helpers import add_operator, log_in, start_console
from tests.gateway.helpers import delivered, send
from tests.rig import eventually
from vsmgw.fleet.meters import State, overview
from vsmgw.metering.media import Medium
from vsmgw.metering.periods import HOUR_US, midnight
from vsmgw.metering.reading import Value
from vsmgw.metering.swaps import Swap
from vsmgw.metering.times import format_time, now_us
from vsmgw.site.provisioning import provision

ZONE = ZoneInfo("Europe/Berlin")
# The clocks went back on this day, so it has 25 hours.
DAY = date(2025, 10, 26)
DAY_US = midnight(DAY, ZONE)
THAT_DAY = f"from={DAY}&to={DAY}"
MARKUP = '<img src=x onerror="alert(1)"></td><script>alert(2)</script>'
FORMULA = '=HYPERLINK("http://example.org","Müller")'
ENERGY = "1-0:1.8.0"
GAS = "7-0:3.0.0"
MISSING_HOURS = (10, 11, 12)
SWAP_US = DAY_US + 20 * HOUR_US


def reading(time_us, code, value, **more):
    return json.dumps({"time": format_time(time_us), "values": {code: value}, **more}).encode()


def _register(site):
    """Meters 1 to 3 send. The others never do, and fill more than one page."""
    with provision(site) as provisioner:
        meters = provisioner.registry.meters
        for number, meter in enumerate(meters.values(), 1):
            meter.label = f"Flat {number}"
            meter.medium = Medium.WATER
        meters["m-00001"].medium = Medium.ELECTRICITY
        meters["m-00001"].label = MARKUP
        meters["m-00002"].medium = Medium.GAS
        meters["m-00002"].label = FORMULA
        closing = {GAS: Value(Decimal(103), "m3")}
        meters["m-00002"].swaps = [
            Swap(SWAP_US, closing, {GAS: Value(Decimal(0), "m3")}, "<b>old</b>")
        ]
        meters["m-00004"].serial = "=1+1<i>"


def _send(rig):
    electricity, gas, water = rig.info["gateways"][0]["meters"][:3]
    hours = [hour for hour in range(26) if hour not in MISSING_HOURS]
    payloads = [reading(DAY_US + hour * HOUR_US, ENERGY, 1000 + 500 * hour) for hour in hours]
    payloads.insert(6, reading(DAY_US + 11 * HOUR_US // 2, ENERGY, 10**9))
    payloads.append(reading(now_us(), ENERGY, 1_743_000))
    send(rig, electricity, payloads)
    delivered(rig)
    send(rig, electricity, [reading(DAY_US + HOUR_US, ENERGY, 1501), MARKUP.encode(), b"\xff\x00"])
    send(rig, electricity, [reading(now_us(), ENERGY, 1_743_001)])
    # So often that consumption is worked out from samples of them.
    steps = range(361)
    send(rig, gas, [reading(DAY_US + n * HOUR_US // 180, GAS, f"100.{n:03}") for n in steps])
    send(rig, water, [b"{}"])
    delivered(rig)
    # A host saves refusals and certificates a moment later.
    eventually(lambda: all(meter.certificate for meter in overview(rig.site)[:3]))
    eventually(lambda: overview(rig.site)[2].state is State.REFUSED)


def make_pilot(rig):
    """`rig` has 14 gateways with 4 meters each, and is not started."""
    _register(rig.site)
    login = add_operator(rig, "desk")
    rig.start("concentrator", "gateway")
    _send(rig)
    url = start_console(rig)
    return SimpleNamespace(rig=rig, url=url, login=login, operator=log_in(rig, login))
