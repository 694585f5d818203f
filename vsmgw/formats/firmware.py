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
from vsmgw.metering.reading import MAX_SERIAL_CHARS, MAX_VALUES, Reading
from vsmgw.metering.times import MAX_US, MIN_US, to_us

Firmware = Literal["tasmota", "esphome", "vzlogger"]
SERIAL = "serial"
MAX_DEPTH, MAX_MESSAGE_BYTES = 8, 16 << 10

_OBJECT = msgspec.json.Decoder(dict[str, msgspec.Raw])
_ENTRY = re.compile(r"([^=]{1,100})=\s*(serial|[\d.:*&-]+?)(?:\s*[:, ]\s*([^\d\s:,].*))?", re.I)
_TASMOTA_TOPICS = ("SENSOR", "STATUS8", "STATUS10")


class Target(msgspec.Struct, frozen=True, omit_defaults=True):
    """An OBIS code, or `serial`. The unit is the one that the device sends in."""

    code: str
    unit: str | None = None


class Reader(msgspec.Struct, frozen=True):
    firmware: Firmware
    keys: dict[str, Target]


def parse_mapping(entries: Iterable[str]) -> dict[str, Target]:
    """Entries like Total_in=1-0:1.8.0:kWh. Raises ValueError."""
    keys: dict[str, Target] = {}
    for entry in entries:
        if not (match := _ENTRY.fullmatch(entry.strip()[:200])):
            raise ValueError(
                f"{entry[:60]!r} is not like Total_in=1-0:1.8.0:kWh or Meter_Id=serial"
            )
        key, unit = match[1].strip(), match[3]
        code = SERIAL if match[2].lower() == SERIAL else obis.normalize(match[2])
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
    reader: Reader, topic: str, payload: bytes, zone: tzinfo, now_us: int
) -> Telegram | None:
    """None for what a device says besides its readings. Raises InvalidError."""
    *_, kind, name, last = ["", "", *topic.split("/")]
    if reader.firmware == "tasmota":
        return tasmota(reader.keys, payload, zone, now_us) if last in _TASMOTA_TOPICS else None
    wanted = (
        (kind, last) == ("sensor", "state")
        if reader.firmware == "esphome"
        else last in ("raw", "agg")
    )
    for place, (key, target) in enumerate(reader.keys.items()):
        if wanted and key.lower() == name.lower() and target.code != SERIAL:
            return Telegram(_single(target, place, payload), payload)
    return None


def _object(data: bytes) -> dict[str, msgspec.Raw]:
    if len(data) > MAX_MESSAGE_BYTES:
        raise InvalidError("too_large", f"a reader's message has up to {MAX_MESSAGE_BYTES} bytes")
    try:
        return _OBJECT.decode(data.removeprefix(b"\xef\xbb\xbf"))
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InvalidError("bad_json", f"not a JSON object: {error}") from None


def _single(target: Target, place: int, payload: bytes) -> Reading:
    raw, time_us = payload.strip(), None
    if raw.startswith(b"{"):
        fields = _object(raw)
        raw, stamp = bytes(fields.get("value", b"")), bytes(fields.get("timestamp", b""))
        if stamp:
            if not re.fullmatch(rb"\d{1,15}", stamp) or int(stamp) * 1000 + place > MAX_US:
                raise InvalidError("bad_time", "timestamp is not in milliseconds since 1970")
            # Channels share their millisecond, and each must be a reading of its own.
            time_us = int(stamp) * 1000 + place
    return Reading(time_us, {target.code: json_reading.value(target.code, raw, target.unit)})


def _leaves(
    fields: Mapping[str, msgspec.Raw], path: str, depth: int
) -> Iterator[tuple[str, bytes]]:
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


def _time(raw: bytes, zone: tzinfo, now_us: int) -> int:
    text = _text(raw)
    try:
        if text.isdigit():
            times = [int(text) * 10**6]
        elif (moment := datetime.fromisoformat(text)).tzinfo:
            times = [to_us(moment)]
        else:
            # Autumn's repeated hour has two readings of the clock. The nearer one is meant.
            times = [to_us(moment.replace(tzinfo=zone, fold=fold)) for fold in (0, 1)]
        if MIN_US <= (time_us := min(times, key=lambda each: abs(each - now_us))) <= MAX_US:
            return time_us
    except (ValueError, OverflowError):
        pass
    raise InvalidError("bad_time", f"Time {text[:40]!r} is not like 2026-01-14T08:15:00")


def tasmota(keys: Mapping[str, Target], payload: bytes, zone: tzinfo, now_us: int) -> Telegram:
    """A key is a name such as Total_in, or the end of a path such as SML.Total_in."""
    fields = _object(payload)
    if "StatusSNS" in fields:
        fields = _object(bytes(fields["StatusSNS"]))
    by_name: dict[str, list[tuple[str, bytes]]] = {}
    for path, raw in _leaves(fields, "", 1):
        by_name.setdefault(path.lower().rpartition(".")[2], []).append((path, raw))
    time_us = _time(bytes(fields["Time"]), zone, now_us) if "Time" in fields else None
    reading, warnings = Reading(time_us, {}), []
    for key, target in keys.items():
        candidates = by_name.get(key.lower().rpartition(".")[2], ())
        found = [leaf for leaf in candidates if leaf[0].lower().endswith(f".{key.lower()}")]
        if len(found) > 1:
            paths = " or ".join(path[1:] for path, _ in found[:2])
            raise InvalidError("bad_value", f"{key} could be {paths}: map the longer name")
        if found and target.code == SERIAL:
            # Until its first telegram, the device has an empty id, or zeros.
            reading.serial = (
                text[:MAX_SERIAL_CHARS] if (text := _text(found[0][1])).strip("0") else None
            )
        elif found:
            try:
                reading.values[target.code] = json_reading.value(
                    target.code, found[0][1], target.unit
                )
            except InvalidError as error:
                warnings.append(f"{key} is left out: {error}")
    if not reading.values:
        seen = ", ".join(path[1:] for leaves in by_name.values() for path, _ in leaves)
        seen = seen if len(seen) <= 200 else seen[:200] + "…"
        raise InvalidError("no_values", f"no mapped key has a number; the message has {seen}")
    return Telegram(reading, payload, tuple(warnings))
