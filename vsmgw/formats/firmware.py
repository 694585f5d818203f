"""Messages of Tasmota, ESPHome and vzlogger, through a mapping from their keys to OBIS codes."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import datetime, tzinfo
from typing import Literal

import msgspec

from vsmgw.formats.json import reading as json_reading
from vsmgw.formats.result import InvalidError, Telegram
from vsmgw.metering import obis
from vsmgw.metering.periods import HOUR_US
from vsmgw.metering.plausibility import AHEAD_US
from vsmgw.metering.reading import MAX_SERIAL_CHARS, MAX_VALUES, Reading
from vsmgw.metering.times import MAX_US, MIN_US, to_us

Firmware = Literal["tasmota", "esphome", "vzlogger"]
SERIAL = "serial"
MAX_DEPTH = 8
MAX_MESSAGE_BYTES = 16 << 10

_OBJECT = msgspec.json.Decoder(dict[str, msgspec.Raw])
_ENTRY = re.compile(r"([^=]{1,100})=\s*(serial|[\d.:*&-]+?)(?:\s*[:, ]\s*([^\d\s:,].*))?", re.I)
_TASMOTA_TOPICS = ("SENSOR", "STATUS8", "STATUS10")


class Target(msgspec.Struct, frozen=True, omit_defaults=True):
    """An OBIS code, or `serial`. The unit is the one that the device sends in."""

    code: str
    unit: str | None = None


class Reader(msgspec.Struct, frozen=True):
    """A device that reads a meter and publishes in its own way, and what its keys mean."""

    firmware: Firmware
    keys: dict[str, Target]


def parse_mapping(entries: Iterable[str]) -> dict[str, Target]:
    """Entries like Total_in=1-0:1.8.0:kWh. Raises ValueError."""
    keys: dict[str, Target] = {}
    for entry in entries:
        match = _ENTRY.fullmatch(entry.strip()[:200])
        if match is None:
            raise ValueError(
                f"{entry[:60]!r} is not like Total_in=1-0:1.8.0:kWh or Meter_Id=serial"
            )
        key, target, unit = match.groups()
        key = key.strip()
        code = SERIAL if target.lower() == SERIAL else obis.normalize(target)
        standard = obis.standard_unit(code)
        if unit is not None:
            json_reading.unit_for(code, unit)
        elif standard in ("Wh", "varh"):
            # Devices send kWh by default, and a guess would be wrong a thousandfold.
            raise ValueError(f"say which unit {key} is sent in, as in {key}={code}:k{standard}")
        if key.lower() in map(str.lower, keys) or any(code == old.code for old in keys.values()):
            raise ValueError(f"{key} or {code} is mapped twice")
        keys[key] = Target(code, unit)
        if len(keys) > MAX_VALUES:
            raise ValueError(f"a mapping has up to {MAX_VALUES} keys")
    if all(target.code == SERIAL for target in keys.values()):
        raise ValueError("a mapping needs at least one OBIS code")
    return keys


def decode(
    reader: Reader, topic: str, payload: bytes, zone: tzinfo, now_us: int, previous_us: int = 0
) -> Telegram | None:
    """None for what a device says besides its readings. Raises InvalidError.

    `previous_us` is the time of the meter's reading before this one, or 0.
    """
    # The padding serves topics with fewer than three levels.
    *_, component, name, last = ["", "", *topic.split("/")]
    if reader.firmware == "tasmota":
        if last not in _TASMOTA_TOPICS:
            return None
        return tasmota(reader.keys, payload, zone, now_us, previous_us)
    # The others send each value on a topic of its own, with the key in its last level but one.
    if reader.firmware == "esphome":
        is_value = component == "sensor" and last == "state"
    else:
        is_value = last in ("raw", "agg")
    if not is_value:
        return None
    for place, (key, target) in enumerate(reader.keys.items()):
        if key.lower() == name.lower() and target.code != SERIAL:
            return Telegram(_single_value(target, place, payload), payload)
    return None


def _object(data: bytes) -> dict[str, msgspec.Raw]:
    if len(data) > MAX_MESSAGE_BYTES:
        raise InvalidError("too_large", f"a reader's message has up to {MAX_MESSAGE_BYTES} bytes")
    try:
        return _OBJECT.decode(data.removeprefix(b"\xef\xbb\xbf"))
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InvalidError("bad_json", f"not a JSON object: {error}") from None


def _single_value(target: Target, place: int, payload: bytes) -> Reading:
    """A bare number, or vzlogger's object with a timestamp. `place` is the key's in the mapping."""
    raw = payload.strip()
    time_us = None
    if raw.startswith(b"{"):
        fields = _object(raw)
        raw = bytes(fields.get("value", b""))
        if stamp_ms := bytes(fields.get("timestamp", b"")):
            if not re.fullmatch(rb"\d{1,15}", stamp_ms) or int(stamp_ms) * 1000 + place > MAX_US:
                raise InvalidError("bad_time", "timestamp is not in milliseconds since 1970")
            # Channels share their millisecond, and each must be a reading of its own.
            time_us = int(stamp_ms) * 1000 + place
    return Reading(time_us, {target.code: json_reading.value(target.code, raw, target.unit)})


def _leaves(
    fields: Mapping[str, msgspec.Raw], path: str, depth: int
) -> Iterator[tuple[str, bytes]]:
    """Each plain value in nested JSON, with a path such as .SML.Total_in."""
    if depth > MAX_DEPTH:
        raise InvalidError("bad_json", f"JSON is nested more than {MAX_DEPTH} deep")
    for key, value in fields.items():
        raw = bytes(value)
        if raw.startswith(b"["):
            with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
                items = msgspec.json.decode(raw, type=list[msgspec.Raw])
                yield from ((f"{path}.{key}.{n}", bytes(item)) for n, item in enumerate(items))
        elif raw.startswith(b"{"):
            yield from _leaves(_object(raw), f"{path}.{key}", depth + 1)
        else:
            yield f"{path}.{key}", raw


def _text(raw: bytes) -> str:
    try:
        return str(msgspec.json.decode(raw) if raw.startswith(b'"') else raw.decode())
    except (msgspec.DecodeError, UnicodeError):
        return ""


def _likelier_pass(first_us: int, second_us: int, now_us: int, previous_us: int) -> int:
    """Of the two times that a clock's reading can mean in autumn's repeated hour."""
    # A message may be late by any time, but only a clock's error makes it early.
    if second_us > now_us + AHEAD_US:
        return first_us
    is_fresh = second_us >= now_us - AHEAD_US
    # A backlog comes in order, so each of its readings is near to the one before.
    from_first_us = abs(first_us - previous_us)
    follows_previous = from_first_us <= HOUR_US and from_first_us < abs(second_us - previous_us)
    return first_us if follows_previous and not is_fresh else second_us


def _time(raw: bytes, zone: tzinfo, now_us: int, previous_us: int) -> int:
    text = _text(raw)
    try:
        if text.isdigit():
            time_us = int(text) * 10**6
        elif (moment := datetime.fromisoformat(text)).tzinfo:
            time_us = to_us(moment)
        else:
            passes_us = [to_us(moment.replace(tzinfo=zone, fold=fold)) for fold in (0, 1)]
            time_us = _likelier_pass(min(passes_us), max(passes_us), now_us, previous_us)
        if MIN_US <= time_us <= MAX_US:
            return time_us
    except (ValueError, OverflowError):
        pass
    raise InvalidError("bad_time", f"Time {text[:40]!r} is not like 2026-01-14T08:15:00")


def tasmota(
    keys: Mapping[str, Target], payload: bytes, zone: tzinfo, now_us: int, previous_us: int = 0
) -> Telegram:
    """A key is a name such as Total_in, or the end of a path such as SML.Total_in."""
    fields = _object(payload)
    if "StatusSNS" in fields:
        fields = _object(bytes(fields["StatusSNS"]))
    leaves = _Leaves(fields)
    time_us = _time(bytes(fields["Time"]), zone, now_us, previous_us) if "Time" in fields else None
    reading = Reading(time_us, {})
    warnings = []
    for key, target in keys.items():
        raw = leaves.find(key)
        if raw is None:
            continue
        if target.code == SERIAL:
            serial = _text(raw)
            # Until its first telegram, the device has an empty id, or zeros.
            reading.serial = serial[:MAX_SERIAL_CHARS] if serial.strip("0") else None
            continue
        try:
            reading.values[target.code] = json_reading.value(target.code, raw, target.unit)
        except InvalidError as error:
            warnings.append(f"{key} is left out: {error}")
    if not reading.values:
        detail = f"no mapped key has a number; the message has {leaves.summary()}"
        raise InvalidError("no_values", detail)
    return Telegram(reading, payload, tuple(warnings))


class _Leaves:
    """The plain values of a Tasmota message, to be found by the end of their path."""

    def __init__(self, fields: Mapping[str, msgspec.Raw]) -> None:
        self._by_name: dict[str, list[tuple[str, bytes]]] = {}
        for path, raw in _leaves(fields, "", 1):
            self._by_name.setdefault(_last_name(path), []).append((path, raw))

    def find(self, key: str) -> bytes | None:
        """Raises InvalidError if several paths end in that key."""
        ending = f".{key.lower()}"
        candidates = self._by_name.get(_last_name(key), ())
        found = [(path, raw) for path, raw in candidates if path.lower().endswith(ending)]
        if not found:
            return None
        if len(found) > 1:
            paths = " or ".join(path.removeprefix(".") for path, _ in found[:2])
            raise InvalidError("bad_value", f"{key} could be {paths}: map the longer name")
        ((_, raw),) = found
        return raw

    def summary(self) -> str:
        paths = (path for leaves in self._by_name.values() for path, _ in leaves)
        text = ", ".join(path.removeprefix(".") for path in paths)
        return text if len(text) <= 200 else text[:200] + "…"


def _last_name(path: str) -> str:
    _, _, name = path.lower().rpartition(".")
    return name
