"""Turns readings into Home Assistant's discovery and state messages. No I/O."""

import json
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

from vsmgw.clients.homeassistant.sensors import RISING, Sensor, as_announced, sensor_for
from vsmgw.metering import channels, media
from vsmgw.metering.reading import status_of_value
from vsmgw.metering.times import parse_time

_MAX_ENTITIES = 1000


def _slug(text: str) -> str:
    """Home Assistant's ids have few characters. Escaping keeps m.1 and m_1 apart."""
    return re.sub(r"[^A-Za-z0-9-]", lambda found: f"_{ord(found[0]):x}", text)


class _Meter:
    """What a meter has sent so far. What one of its values is can depend on the others."""

    def __init__(self) -> None:
        self.units: dict[str, str | None] = {}
        self.numbers: dict[str, Decimal] = {}
        self.times_us: dict[str, int] = {}

    def sensors(self) -> dict[str, Sensor]:
        channel = channels.stand_in(self.units)
        return {
            code: sensor_for(
                channels.as_asked(code, channel), unit, media.medium_of(code, unit, self.numbers)
            )
            for code, unit in self.units.items()
        }


class Entities:
    """The latest plausible value of each meter's codes, as retained messages by topic."""

    def __init__(self, site: str, gateway: str, prefix: str) -> None:
        self._site = site
        self._prefix = prefix
        self._base = f"vsmgw/{gateway}"
        self.availability_topic = f"{self._base}/availability"
        self.messages: dict[str, str] = {}
        self._meters: dict[str, _Meter] = {}
        self._entity_count = 0

    def update(self, readings: Iterable[Mapping[str, Any]]) -> None:
        updated = set()
        for reading in readings:
            meter = self._meters.setdefault(reading["meter"], _Meter())
            time_us = parse_time(reading["time"])
            for code, item in reading["values"].items():
                if status_of_value(reading, code) == "ok":
                    self._note(meter, code, item, time_us)
            updated.add(reading["meter"])
        for name in sorted(updated):
            self._make_messages(name)

    def _note(self, meter: _Meter, code: str, item: Mapping[str, Any], time_us: int) -> None:
        value = Decimal(item["value"])
        is_new = code not in meter.units
        if is_new and self._entity_count >= _MAX_ENTITIES:
            return
        if not is_new and time_us < meter.times_us[code]:
            return
        if not value and _may_be_placeholder(code, item["unit"]):
            return
        if is_new:
            self._entity_count += 1
        meter.units[code] = item["unit"]
        meter.numbers[code] = value
        meter.times_us[code] = time_us

    def _make_messages(self, name: str) -> None:
        meter = self._meters[name]
        device = f"vsmgw_{self._site}_{_slug(name)}"
        for code, sensor in meter.sensors().items():
            state_topic = f"{self._base}/{name}/{code}"
            config = {
                "unique_id": f"{device}_{_slug(code)}",
                "state_topic": state_topic,
                "availability_topic": self.availability_topic,
                "device": {"identifiers": [device], "name": f"Meter {name}", "model": "vsmgw"},
                **{key: text for key, text in sensor._asdict().items() if text is not None},
            }
            config_topic = f"{self._prefix}/sensor/{device}/{_slug(code)}/config"
            self.messages[config_topic] = json.dumps(config)
            state = as_announced(meter.numbers[code], meter.units[code])
            self.messages[state_topic] = format(state, "f")


def _may_be_placeholder(code: str, unit: str | None) -> bool:
    """The dashboard takes a total of zero for a new meter, and books all of it again."""
    sensor = sensor_for(code, unit, media.medium_of(code, unit, {}))
    return sensor.state_class == RISING and not media.resets_yearly(code)
