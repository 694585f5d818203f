"""Finds readings of a household's devices that are stored under another household's meters.

Crossed reading heads leave such *strays*. An erasure's signed record covers one gateway up to a
time, so it cannot take them, and the operator is told instead.
"""

from dataclasses import dataclass
from functools import cache

from vsmgw.metering import body, serials
from vsmgw.metering.erasure import Erasure
from vsmgw.metering.plausibility import EARLIEST_US
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.site.registry import Meter
from vsmgw.storage.erasure.tables import Progress
from vsmgw.storage.reading_store import Query

_PROGRESS_EVERY = 50_000


@dataclass
class Strays:
    """Those under one meter that have one serial number."""

    gateway: str
    meter: str
    serial: str
    first_us: int
    last_us: int
    count: int = 0


def _expects(meter: Meter, serial: str, time_us: int) -> bool:
    expected = serials.expected_at(meter.serial, meter.swaps, time_us)
    return expected is not None and serials.same(expected, serial)


def find(site: Site, erasure: Erasure, progress: Progress) -> list[Strays]:
    """Among the concentrator's readings from before the erasure's time."""
    registry = site.registry()
    own_meters = [registry.meters[name] for name in registry.meters_of(erasure.gateway)]
    devices = {meter.serial for meter in own_meters}
    devices |= {swap.old_serial for meter in own_meters for swap in meter.swaps}
    own_serials = [serial for serial in devices if serial]
    if not own_serials:
        return []

    @cache
    def was_ever_own(serial: str) -> bool:
        return any(serials.same(own, serial) for own in own_serials)

    found: dict[tuple[str, str], Strays] = {}
    with open_backend(site).reader() as reader:
        readings = reader.readings(Query(from_us=EARLIEST_US, to_us=erasure.before_us))
        for number, (gateway, meter, time_us, data) in enumerate(readings):
            if number % _PROGRESS_EVERY == 0:
                progress(f"Looking for its devices under other meters, at reading {number:,}")
            serial = body.serial_of(data)
            if not serial or gateway == erasure.gateway or not was_ever_own(serial):
                continue
            # A device that was taken out may serve another household since.
            if any(_expects(own, serial, time_us) for own in own_meters):
                new = Strays(gateway, meter, serial, time_us, time_us)
                strays = found.setdefault((meter, serial), new)
                strays.last_us = time_us
                strays.count += 1
    return list(found.values())
