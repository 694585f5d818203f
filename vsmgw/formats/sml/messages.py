"""SML's messages (BSI TR-03109-1, annex IV b): from a frame's payload to a reading."""

from decimal import Decimal
from functools import lru_cache
from typing import TypeAlias

from vsmgw.formats.entries import Entries
from vsmgw.formats.result import InvalidError, Telegram
from vsmgw.formats.sml import power
from vsmgw.metering import obis, units
from vsmgw.metering.reading import Value

# A field is a list of fields, or one byte that gives its type followed by its content.
Field: TypeAlias = "bytes | list[Field]"

# The bits of a field's first byte that give its type, and their values.
_TYPE = 0x70
_OCTETS = 0x00
_SIGNED = 0x50
_UNSIGNED = 0x60
_LIST = 0x70
# Another byte with four more bits of the length follows.
MORE = 0x80
_ABSENT = b"\x01"
# A local timestamp in an entry's value lies nine lists deep.
_MAX_DEPTH = 16

# A message is a list of transaction id, group, what to do on an error, body and checksum.
BODY_PLACE = 3
OPEN_RESPONSE = 0x0101
GET_LIST_RESPONSE = 0x0701
TIMESTAMP = 2
LOCAL_TIMESTAMP = 3
_DEVICE_IDS = ("1-0:96.1.0", "1-0:0.0.9")

# Unit 0 is a filler, 254 "other" and 255 a plain count.
UNITS: dict[int | None, tuple[str | None, int]] = {
    **dict.fromkeys((None, 0, 254, 255), (None, 0)),
    **{number: units.resolve(unit) for number, unit in units.DLMS_UNITS.items()},
}


def read(payload: bytes, frame: bytes, *, strict: bool = False) -> Telegram:
    """Raises InvalidError. Unless `strict`, a broken message costs only what follows it."""
    contents = _Contents()
    at = 0
    while at < len(payload):
        if payload[at] == 0:  # Padding, after the last message or between two.
            at += 1
            continue
        try:
            (message,), at = read_fields(payload, at, 1, 0)
            contents.message(message)
        except (IndexError, ValueError) as error:
            reason = "it runs past the frame's end" if isinstance(error, IndexError) else error
            if strict or not contents.entries.values:
                raise InvalidError("malformed", f"an SML message is broken: {reason}") from None
            contents.entries.leave_out("the frame's end", reason)
            break
    return contents.telegram(frame)


def read_fields(data: bytes, at: int, count: int, depth: int) -> tuple[list[Field], int]:
    """Reads `count` fields, and says where they end. Raises IndexError past the data's end."""
    fields: list[Field] = []
    for _ in range(count):
        head = data[at]
        length = head & 0x0F
        # Most fields are short, and no list.
        if head < _LIST:
            end = at + (length or 1)
            fields.append(data[at:end])
            at = end
            continue
        body = at + 1
        while data[body - 1] & MORE:
            length = length << 4 | data[body] & 0x0F
            body += 1
            if length > len(data):
                raise IndexError
        if head & _TYPE == _LIST:
            if depth == _MAX_DEPTH:
                raise ValueError(f"its lists nest deeper than {_MAX_DEPTH}")
            items, at = read_fields(data, body, length, depth + 1)
            fields.append(items)
        else:
            # Unlike a list's length, this one counts the type-length bytes too.
            end = at + length
            if end < body:
                raise ValueError("a field is shorter than its own head")
            fields.append(bytes([head & _TYPE]) + data[body:end])
            at = end
    if at > len(data):
        raise IndexError
    return fields, at


def integer(field: Field) -> int | None:
    if isinstance(field, bytes) and 1 < len(field) <= 9:
        kind = field[0] & _TYPE
        if kind in (_SIGNED, _UNSIGNED):
            return int.from_bytes(field[1:], signed=kind == _SIGNED)
    return None


def is_signed(field: bytes) -> bool:
    return field[0] & _TYPE == _SIGNED


def scaler_of(field: Field) -> int | None:
    scaler = 0 if field == _ABSENT else integer(field)
    if scaler is not None and 128 <= scaler <= 255:
        # It is a signed byte, whatever type it claims.
        return scaler - 256
    return scaler


def octets(field: Field) -> bytes:
    return field[1:] if isinstance(field, bytes) and field[0] & _TYPE == _OCTETS else b""


def _time_us(field: Field) -> int | None:
    """A seconds index counts from the meter's first start, and so does a bare number."""
    if not isinstance(field, list) or len(field) != 2:
        return None
    choice_field, content = field
    choice = integer(choice_field)
    if choice == LOCAL_TIMESTAMP and isinstance(content, list) and content:
        content = content[0]  # UTC. The offsets behind it only say how to display it.
    elif choice != TIMESTAMP:
        return None
    return timestamp_us(integer(content))


def timestamp_us(seconds: int | None) -> int | None:
    """All zeros or all ones stand for a clock that the meter does not have."""
    return seconds * 1_000_000 if seconds and 0 < seconds < 0xFFFFFFFF else None


@lru_cache(maxsize=1024)
def code_of(name: bytes) -> str:
    return obis.from_groups(*name)


def serial_of(server: bytes) -> str:
    """As it is printed on the meter, where the id says how: DIN 43863-5, or plain text."""
    if len(server) == 10 and server[0] in (0x09, 0x0A) and server[2:5].isalpha():
        medium = server[1]
        maker = server[2:5].decode()
        block = server[5]
        number = int.from_bytes(server[6:])
        return f"{medium:X}{maker}{block:02X}{number:08d}"
    text = server.decode("latin-1")
    return text if text.isascii() and text.isprintable() else server.hex()


class _Contents:
    """What a frame's messages have said so far."""

    def __init__(self) -> None:
        self.entries = Entries()
        self.server = b""
        self.device_id = b""
        self.file_time_us: int | None = None
        self.time_us: int | None = None
        self.status: int | None = None
        # The bytes and the scaler of each negative value, for `power.mend_dzg`.
        self.sizes: dict[str, tuple[int, int]] = {}

    def message(self, message: Field) -> None:
        body = (
            message[BODY_PLACE] if isinstance(message, list) and len(message) > BODY_PLACE else None
        )
        if not isinstance(body, list) or len(body) != 2:
            raise ValueError("it has no body")
        tag_field, content = body
        tag = integer(tag_field)
        if not isinstance(content, list) or len(content) < 5:
            return
        if tag == OPEN_RESPONSE:
            _codepage, _client, _file_id, _server, time = content[:5]
            self.file_time_us = _time_us(time)
        elif tag == GET_LIST_RESPONSE:
            _client, server, _list_name, time, entries = content[:5]
            if isinstance(entries, list):
                self._list(octets(server), time, entries)

    def _list(self, server: bytes, time: Field, entries: list[Field]) -> None:
        if self.entries.values and self.server and server and server != self.server:
            self.entries.leave_out("a list", "it comes from a second device")
            return
        self.server = server or self.server
        self.time_us = self.time_us or _time_us(time)
        for entry in entries:
            self._entry(entry)

    def _entry(self, entry: Field) -> None:
        name = octets(entry[0]) if isinstance(entry, list) and len(entry) >= 6 else b""
        if not isinstance(entry, list) or len(name) != 6:
            self.entries.leave_out("an entry", "it is not an OBIS code with a value")
            return
        code = code_of(name)
        _, status, time, unit_field, scaler_field, field = entry[:6]
        # The status word of electric energy or power (1-b:c.8.e and 1-b:c.7.e) has
        # the direction of flow.
        if not self.status and status != _ABSENT and name[0] == 1 and name[3] in (7, 8):
            self.status = integer(status)
        number = integer(field)
        unit_number = integer(unit_field)
        if number is None:
            if field in (_ABSENT, b"\x00"):
                self.entries.leave_out(code, "it has no value")
            elif unit_number in units.DLMS_UNITS:
                self.entries.leave_out(code, "its value is not a number")
            elif code in _DEVICE_IDS:
                self.device_id = octets(field)
            return
        scaler = scaler_of(scaler_field)
        if scaler is None or (unit_number is None and unit_field != _ABSENT):
            self.entries.leave_out(code, "its unit or scaler is not a number")
            return
        if unit_number not in UNITS:
            self.entries.leave_out(code, f"unit {unit_number} is not known")
            return
        unit, exponent = UNITS[unit_number]
        try:
            value = units.scale(Decimal(number), scaler + exponent)
        except ValueError as error:
            self.entries.leave_out(code, error)
            return
        if number < 0:
            self.sizes.setdefault(code, (len(field) - 1, scaler))
        self.entries.add(code, Value(value, unit, _time_us(time)))

    def telegram(self, frame: bytes) -> Telegram:
        serial = serial_of(self.server or self.device_id)
        status = self.status or power.status_register(self.entries)
        if status:
            if power.is_dzg(serial):
                power.mend_dzg(self.entries, status, self.sizes)
            power.sign_export(self.entries, status)
        return self.entries.telegram(frame, self.time_us or self.file_time_us, serial)
