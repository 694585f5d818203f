"""Turns readings into Home Assistant's discovery and state messages. No I/O."""

import json
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

from vsmgw.metering.reading import status_of_value
from vsmgw.metering.times import parse_time

_NAMES = {
    "1-0:1.8.0": "Energy from the grid",
    "1-0:2.8.0": "Energy to the grid",
    "1-0:16.7.0": "Power",
    "1-0:1.7.0": "Power from the grid",
    "1-0:2.7.0": "Power to the grid",
}
_CLASSES = {
    "W": "power",
    "V": "voltage",
    "A": "current",
    "Hz": "frequency",
    "var": "reactive_power",
    "VA": "apparent_power",
    "°C": "temperature",
}
# The unit that energy is announced in, and its power of ten. Heat meters count joules.
_ENERGY_UNITS = {"Wh": ("kWh", 3), "J": ("GJ", 9)}
_NET = re.compile(r"1-\d+:(?:16|36|56|76)\.8\.")
_MAX_ENTITIES = 1000


def _slug(text: str) -> str:
    """Home Assistant's ids have few characters. Escaping keeps m.1 and m_1 apart."""
    return re.sub(r"[^A-Za-z0-9-]", lambda found: f"_{ord(found[0]):x}", text)


def _kind(code: str, unit: str | None) -> dict[str, str]:
    """The energy dashboard wants a device class, a total and kWh, GJ or m³."""
    if unit in _ENERGY_UNITS:
        announced, _ = _ENERGY_UNITS[unit]
        total = "total" if _NET.match(code) else "total_increasing"
        return {"device_class": "energy", "state_class": total, "unit_of_measurement": announced}
    if unit == "m3":
        medium = "water" if code[0] in "89" else "gas"
        return {
            "device_class": medium,
            "state_class": "total_increasing",
            "unit_of_measurement": "m³",
        }
    if unit in _CLASSES:
        return {
            "device_class": _CLASSES[unit],
            "state_class": "measurement",
            "unit_of_measurement": unit,
        }
    return {"unit_of_measurement": unit} if unit else {}


def _as_announced(value: Decimal, unit: str | None) -> Decimal:
    """Moves the point, since a division would round."""
    if unit not in _ENERGY_UNITS:
        return value
    _, power = _ENERGY_UNITS[unit]
    sign, digits, exponent = value.as_tuple()
    return Decimal((sign, digits, int(exponent) - power))


class Entities:
    """The latest plausible value of each meter's codes, as retained messages by topic."""

    def __init__(self, site: str, gateway: str, prefix: str) -> None:
        self._site = site
        self._prefix = prefix
        self._base = f"vsmgw/{gateway}"
        self.availability_topic = f"{self._base}/availability"
        self.messages: dict[str, str] = {}
        self._times_us: dict[str, int] = {}

    def update(self, readings: Iterable[Mapping[str, Any]]) -> None:
        for reading in readings:
            time_us = parse_time(reading["time"])
            for code, item in reading["values"].items():
                if status_of_value(reading, code) == "ok":
                    self._set(reading["meter"], code, item, time_us)

    def _set(self, meter: str, code: str, item: Mapping[str, Any], time_us: int) -> None:
        kind = _kind(code, item["unit"])
        value = Decimal(item["value"])
        topic = f"{self._base}/{meter}/{code}"
        # The dashboard takes a total of zero for a new meter, and books all of it again.
        if not value and kind.get("state_class") == "total_increasing":
            return
        if topic not in self._times_us:
            if len(self._times_us) >= _MAX_ENTITIES:
                return
            self._announce(meter, code, topic, kind)
        elif time_us < self._times_us[topic]:
            return
        self._times_us[topic] = time_us
        self.messages[topic] = format(_as_announced(value, item["unit"]), "f")

    def _announce(self, meter: str, code: str, state_topic: str, kind: Mapping[str, str]) -> None:
        device = f"vsmgw_{self._site}_{_slug(meter)}"
        config = {
            "name": _NAMES.get(code, code),
            "unique_id": f"{device}_{_slug(code)}",
            "state_topic": state_topic,
            "availability_topic": self.availability_topic,
            "device": {"identifiers": [device], "name": f"Meter {meter}", "model": "vsmgw"},
            **kind,
        }
        topic = f"{self._prefix}/sensor/{device}/{_slug(code)}/config"
        self.messages[topic] = json.dumps(config)
