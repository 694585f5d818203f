"""SML 1.04 frames as German household meters push them, and the parts that they are built from."""

import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import lru_cache

from vsmgw.formats import checksums
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.units import DLMS_UNITS

Checksum = Callable[[bytes], bytes]

ABSENT = b"\x01"
ESCAPE = b"\x1b" * 4
START = ESCAPE + b"\x01" * 4
_UNIT_NUMBERS = {unit: number for number, unit in reversed(DLMS_UNITS.items())}
_DIN_ID = re.compile(r"([0-9A-F])([A-Z]{3})([0-9A-F]{2})([0-9]{8})")


def x25(data: bytes) -> bytes:
    return checksums.x25(data).to_bytes(2, "little")


def kermit(data: bytes) -> bytes:
    return checksums.kermit(data).to_bytes(2, "big")


def _head(kind: int, length: int, size: int) -> bytes:
    """A type-length field of `size` bytes, with four bits of the length in each."""
    nibbles = [(length >> (4 * place)) & 0x0F for place in reversed(range(size))]
    # The top bit says that another byte follows.
    head = bytearray(0x80 | nibble for nibble in nibbles)
    head[0] |= kind
    head[-1] &= 0x7F
    return bytes(head)


def octets(data: bytes) -> bytes:
    size = 1
    while len(data) + size >= 16**size:
        size += 1
    return _head(0x00, len(data) + size, size) + data


def unsigned(number: int, size: int) -> bytes:
    return bytes([0x61 + size]) + number.to_bytes(size)


def signed(number: int, size: int) -> bytes:
    return bytes([0x51 + size]) + number.to_bytes(size, signed=True)


def list_of(*items: bytes) -> bytes:
    hex_digits = len(f"{len(items):x}")
    return _head(0x70, len(items), hex_digits) + b"".join(items)


def seconds_index(seconds: int) -> bytes:
    return list_of(unsigned(1, 1), unsigned(seconds, 4))


def timestamp(time_us: int) -> bytes:
    seconds = time_us // 1_000_000
    if not 0 <= seconds < 2**32:
        raise ValueError("an SML timestamp lies between 1970 and 2106")
    return list_of(unsigned(2, 1), unsigned(seconds, 4))


@lru_cache(maxsize=1024)
def _name(code: str) -> bytes:
    return octets(bytes(map(int, re.split(r"[-:.*]", code))).ljust(6, b"\xff"))


def entry(
    code: str,
    value: bytes,
    unit: int | None = None,
    scaler: int | None = None,
    *,
    status: bytes = ABSENT,
    time: bytes = ABSENT,
) -> bytes:
    unit_field = ABSENT if unit is None else unsigned(unit, 1)
    scaler_field = ABSENT if scaler is None else signed(scaler, 1)
    return list_of(_name(code), status, time, unit_field, scaler_field, value, ABSENT)


def message(transaction: bytes, tag: int, body: bytes, checksum: Checksum = x25) -> bytes:
    zero = unsigned(0, 1)
    data = b"\x76" + octets(transaction) + zero + zero + list_of(unsigned(tag, 2), body)
    return data + b"\x63" + checksum(data) + b"\x00"


def transport(payload: bytes, checksum: Checksum = x25) -> bytes:
    """Pad to whole blocks of four bytes, double the blocks that look like an escape, and close."""
    padding = -len(payload) % 4
    payload += bytes(padding)
    if ESCAPE in payload:
        blocks = (payload[at : at + 4] for at in range(0, len(payload), 4))
        payload = b"".join(block * 2 if block == ESCAPE else block for block in blocks)
    data = START + payload + ESCAPE + bytes([0x1A, padding])
    return data + checksum(data)


def server_id(serial: str) -> bytes:
    """A DIN 43863-5 number, such as 1XMP0000012345, in its ten bytes. Any other stays text."""
    if match := _DIN_ID.fullmatch(serial):
        medium, maker, block, number = match.groups()
        return bytes(
            [0x0A, int(medium, 16), *maker.encode(), int(block, 16), *int(number).to_bytes(4)]
        )
    return serial.encode()


def frame(
    entries: Iterable[bytes],
    *,
    server: bytes = b"",
    time: bytes = ABSENT,
    sequence: int = 0,
    checksum: Checksum = x25,
) -> bytes:
    """The three messages of a push: open, a list of values, close."""
    file_id = (sequence % 2**48).to_bytes(6)
    opening = list_of(ABSENT, ABSENT, octets(file_id), octets(server), ABSENT, ABSENT)
    values = list_of(ABSENT, octets(server), ABSENT, time, list_of(*entries), ABSENT, ABSENT)
    bodies = ((0x0101, opening), (0x0701, values), (0x0201, list_of(ABSENT)))
    messages = (
        message(file_id + bytes([index]), tag, body, checksum)
        for index, (tag, body) in enumerate(bodies)
    )
    return transport(b"".join(messages), checksum)


def _number(value: Decimal) -> tuple[bytes, int]:
    """The integer field and its power of ten."""
    whole, _, fraction = format(value, "f").partition(".")
    number = int(whole + fraction)
    scaler = -len(fraction)
    while not -(2**63) <= number < 2**64:
        if number % 10:
            raise ValueError(f"{value} has more digits than SML's 64 bits hold")
        number //= 10
        scaler += 1
    if number >= 2**63:
        return unsigned(number, 8), scaler
    return signed(number, 4 if abs(number) < 2**31 else 8), scaler


def _value_entry(code: str, item: Value) -> bytes:
    number, scaler = _number(item.value)
    if item.unit is not None and item.unit not in _UNIT_NUMBERS:
        raise ValueError(f"SML has no unit {item.unit!r}")
    time = ABSENT if item.time_us is None else timestamp(item.time_us)
    return entry(code, number, _UNIT_NUMBERS.get(item.unit or ""), scaler, time=time)


def encode_sml(reading: Reading, *, sequence: int = 0) -> bytes:
    """Times are whole seconds. `sequence` tells apart frames that have the same values."""
    time_us = reading.time_us
    return frame(
        [_value_entry(code, item) for code, item in reading.values.items()],
        server=server_id(reading.serial or ""),
        time=seconds_index(sequence % 2**32) if time_us is None else timestamp(time_us),
        sequence=sequence,
    )
