"""A stopped site whose concentrator has what its gateways would have delivered."""

import json
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

from loadtests import archive
from tests.gateway.helpers import run
from vsmgw.metering import body
from vsmgw.metering.history import History
from vsmgw.metering.periods import QUARTER_US, SECOND_US
from vsmgw.metering.plausibility import Judge
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.times import now_us, to_us
from vsmgw.site.provisioning import provision

ZONE = ZoneInfo("Europe/Berlin")
IMPORT = "1-0:1.8.0"
EXPORT = "1-0:2.8.0"
FIRST_WH = 12_345_600


def at(text):
    """A local time."""
    return to_us(datetime.fromisoformat(text).replace(tzinfo=ZONE))


def reading(time_us, values, serial=None, **others):
    """A plain number is in Wh."""
    values = {
        code: each if isinstance(each, Value) else Value(Decimal(each), "Wh")
        for code, each in values.items()
    }
    return Reading(time_us, values, serial, **others)


def steady(start, end, every_s=900, late_s=0, serial=None):
    """400 W, which is 100 Wh in a quarter-hour and 9,600 Wh in a day."""
    times_us = range(at(start) + late_s * SECOND_US, at(end) + 1, every_s * SECOND_US)
    return [reading(time_us, {IMPORT: steady_wh(time_us)}, serial) for time_us in times_us]


def steady_wh(time_us):
    return round(FIRST_WH + Decimal(100 * (time_us - at("2026-01-01"))) / QUARTER_US, 1)


def judged(readings):
    """Each time and body, with the status that a gateway gives it."""
    judge = Judge(max_power_w=500_000)
    history = History()
    for each in readings:
        data = body.pack(each)
        finding = judge.examine(history, each.time_us, data, now_us())
        if finding and finding.status != "ok":
            data = body.with_status(data, finding.status, finding.implausible)
        yield each.time_us, data


class Flat:
    """A new gateway with one meter. `settings` are the meter's in the registry."""

    def __init__(self, site, readings=(), **settings):
        self.site = site
        with provision(site) as provisioner:
            self.gateway = provisioner.add_gateway()
            self.meter = provisioner.add_meter(self.gateway)
        self.set_meter(**settings)
        self.store(readings)

    def store(self, readings):
        entries = ((self.gateway, self.meter, *each) for each in judged(readings))
        archive.fill(self.site, entries)

    def set_meter(self, **settings):
        with provision(self.site) as provisioner:
            for key, value in settings.items():
                setattr(provisioner.meter(self.meter), key, value)

    def set_gateway(self, **settings):
        with provision(self.site) as provisioner:
            for key, value in settings.items():
                setattr(provisioner.gateway(self.gateway), key, value)

    def arguments(self, start, end, by="day"):
        span = ("--from", start, "--to", end, "--by", by)
        return ("consumption", str(self.site.root), "--meter", self.meter, *span)

    def rows(self, start, end, by="day", *flags):
        return json.loads(run(*self.arguments(start, end, by), "--format", "json", *flags))

    def uses(self, start, end, by="day", *flags, code=IMPORT):
        """The value and quality of one counter's rows."""
        return [use_of(row) for row in self.rows(start, end, by, *flags) if row["obis"] == code]


def use_of(row):
    return None if row["value"] is None else Decimal(row["value"]), row["quality"]
