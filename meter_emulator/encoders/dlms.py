"""DLMS push messages, and P1 telegrams in the same ciphered envelope."""

import re
import struct
from collections.abc import Callable
from datetime import timedelta, tzinfo

from vsmgw.formats import checksums
from vsmgw.formats.ciphering import LUXEMBOURG_AUTH_KEY
from vsmgw.formats.format import MeterKeys
from vsmgw.metering import units
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.times import to_datetime

# Security controls.
AUTHENTICATED = 0x10
ENCRYPTED = 0x20
AUTHENTICATED_AND_ENCRYPTED = 0x30

SYSTEM_TITLE = b"XMP\x10\x00\x00\x00\x01"

_LLC = b"\xe6\xe7\x00"
_FLAG = b"\x7e"
_NO_UNIT = 255
# Where two numbers name one unit, the lower one is the plain quantity.
_UNIT_NUMBERS = {unit: number for number, unit in reversed(units.DLMS_UNITS.items())}
_TAG_BYTES = 12
_MAX_MBUS_SEGMENTS = 16

# Turns the APDUs of one message, which are several with block transfer, into its frames.
Link = Callable[[list[bytes]], list[bytes]]


def hdlc(segment_bytes: int = 2030) -> Link:
    """HDLC frames, each with at most so many bytes of information."""

    def frames(apdus: list[bytes]) -> list[bytes]:
        found = []
        for information in llc(apdus):
            *segments, last = _cut(information, segment_bytes)
            found += [_hdlc_frame(segment, is_last=False) for segment in segments]
            found.append(_hdlc_frame(last, is_last=True))
        return found

    return frames


def mbus(segment_bytes: int = 245) -> Link:
    """M-Bus long frames, as Austrian meters send them."""

    def frames(apdus: list[bytes]) -> list[bytes]:
        found = []
        for apdu in apdus:
            segments = _cut(apdu, segment_bytes)
            if len(segments) > _MAX_MBUS_SEGMENTS:
                raise ValueError(f"M-Bus can number only {_MAX_MBUS_SEGMENTS} segments")
            for number, segment in enumerate(segments):
                final_bit = 0x10 if number == len(segments) - 1 else 0
                body = bytes([0x53, 0xFF, final_bit | number, 0x01, 0x67]) + segment
                head = bytes([0x68, len(body), len(body), 0x68])
                found.append(head + body + bytes([sum(body) % 256, 0x16]))
        return found

    return frames


def llc(apdus: list[bytes]) -> list[bytes]:
    """What a bridge leaves when it takes the HDLC frame off."""
    first, *others = apdus
    return [_LLC + first, *others]


def bare(apdus: list[bytes]) -> list[bytes]:
    """No link layer at all."""
    return apdus


HDLC = hdlc()


def encode_dlms(
    reading: Reading,
    zone: tzinfo,
    *,
    keys: MeterKeys | None = None,
    link: Link = HDLC,
    block_bytes: int | None = None,
    security: int = AUTHENTICATED_AND_ENCRYPTED,
    counter: int | None = None,
    system_title: bytes = SYSTEM_TITLE,
) -> bytes:
    """One push message, ciphered if there are `keys`. A value's own time is not sent.

    With `block_bytes`, it goes by general block transfer. The frame counter is the reading's time
    in seconds unless one is given, which it must be for a ciphered reading without a time.
    """
    apdu = notification(reading, zone)
    if keys is not None:
        if counter is None:
            if reading.time_us is None:
                raise ValueError("a ciphered reading without a time needs a counter")
            counter = reading.time_us // 1_000_000
        apdu = envelope(apdu, keys, counter=counter, security=security, system_title=system_title)
    apdus = [apdu] if block_bytes is None else blocks(apdu, block_bytes)
    return b"".join(link(apdus))


def encrypt_p1(
    telegram: bytes,
    keys: MeterKeys,
    *,
    counter: int,
    security: int = AUTHENTICATED_AND_ENCRYPTED,
    system_title: bytes = SYSTEM_TITLE,
) -> bytes:
    """A P1 telegram as Luxembourg's meters send it. Each needs a higher `counter`."""
    return envelope(telegram, keys, counter=counter, security=security, system_title=system_title)


def notification(reading: Reading, zone: tzinfo) -> bytes:
    """A data-notification in which each value has its code, scaler and unit."""
    items = []
    if reading.time_us is not None:
        clock = _octets(date_time(reading.time_us, zone))
        items.append(b"\x02\x02" + _code("0-0:1.0.0") + clock)
    if reading.serial is not None:
        items.append(b"\x02\x02" + _code("0-0:96.1.0") + _octets(reading.serial.encode()))
    for code, item in reading.values.items():
        items.append(b"\x02\x03" + _code(code) + _register(item))
    return b"\x0f\x40\x00\x00\x00\x00\x01" + _length(len(items)) + b"".join(items)


def date_time(time_us: int, zone: tzinfo) -> bytes:
    """Local time to a hundredth of a second. The deviation is UTC minus local time."""
    local = to_datetime(time_us).astimezone(zone)
    deviation = -((local.utcoffset() or timedelta()) // timedelta(minutes=1))
    is_summer = (local.dst() or timedelta()) > timedelta()
    date = struct.pack(">HBBB", local.year, local.month, local.day, local.isoweekday())
    clock = bytes([local.hour, local.minute, local.second, local.microsecond // 10_000])
    return date + clock + struct.pack(">hB", deviation, 0x80 if is_summer else 0)


def envelope(
    content: bytes,
    keys: MeterKeys,
    *,
    counter: int,
    security: int = AUTHENTICATED_AND_ENCRYPTED,
    system_title: bytes = SYSTEM_TITLE,
) -> bytes:
    """General-glo-ciphering. Without an authentication key, Luxembourg's is used."""
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

    cipher = AESGCM(keys.aes_key)
    nonce = system_title + counter.to_bytes(4)
    associated = bytes([security]) + (keys.auth_key or LUXEMBOURG_AUTH_KEY)
    if security & ENCRYPTED:
        sealed = cipher.encrypt(nonce, content, associated)
    else:
        sealed = content + cipher.encrypt(nonce, b"", associated + content)
    tag_bytes = _TAG_BYTES if security & AUTHENTICATED else 0
    body = bytes([security]) + counter.to_bytes(4) + sealed[: len(content) + tag_bytes]
    return b"\xdb\x08" + system_title + _length(len(body)) + body


def blocks(apdu: bytes, block_bytes: int) -> list[bytes]:
    """The APDUs of a general block transfer."""
    parts = _cut(apdu, block_bytes)
    found = []
    for number, part in enumerate(parts, start=1):
        control = 0xC0 if number == len(parts) else 0x40
        found.append(struct.pack(">BBHH", 0xE0, control, number, 0) + _length(len(part)) + part)
    return found


def _hdlc_frame(information: bytes, *, is_last: bool) -> bytes:
    addresses_and_control = b"\x41\x08\x83\x13"
    # The format field and the two checks count too.
    length = len(addresses_and_control) + len(information) + 6
    frame_format = 0xA000 if is_last else 0xA800
    header = (frame_format | length).to_bytes(2) + addresses_and_control
    return _FLAG + _with_check(_with_check(header) + information) + _FLAG


def _with_check(data: bytes) -> bytes:
    return data + checksums.x25(data).to_bytes(2, "little")


def _cut(data: bytes, size: int) -> list[bytes]:
    return [data[at : at + size] for at in range(0, len(data), size)]


def _length(length: int) -> bytes:
    if length < 0x80:
        return bytes([length])
    return b"\x81" + length.to_bytes(1) if length < 0x100 else b"\x82" + length.to_bytes(2)


def _octets(data: bytes) -> bytes:
    return b"\x09" + _length(len(data)) + data


def _code(code: str) -> bytes:
    groups = [int(group) for group in re.findall(r"\d+", code)]
    return _octets(bytes([*groups, 255][:6]))


def _register(item: Value) -> bytes:
    """The value as an integer, and then its scaler and unit."""
    scaler = int(item.value.as_tuple().exponent)
    number = int(units.scale(item.value, -scaler))
    if item.unit is not None and item.unit not in _UNIT_NUMBERS:
        raise ValueError(f"DLMS has no number for the unit {item.unit}")
    unit = _NO_UNIT if item.unit is None else _UNIT_NUMBERS[item.unit]
    if 0 <= number < 1 << 32:
        value = b"\x06" + number.to_bytes(4)
    elif -(1 << 63) <= number < 1 << 63:
        value = b"\x14" + number.to_bytes(8, signed=True)
    else:
        raise ValueError(f"{item.value} has more digits than a DLMS integer")
    return value + struct.pack(">BBBbBB", 0x02, 2, 0x0F, scaler, 0x16, unit)
