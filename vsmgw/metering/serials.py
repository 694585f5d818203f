"""Whether a telegram comes from the device that the operator expects.

One device's serial number has several spellings, since a nameplate and a decoder differ:

| Spelling                        | Example                        |
|---------------------------------|--------------------------------|
| The id of DIN 43863-5           | 1 ESY11 6223 2997              |
| The same as SML's server id     | 09-01-45-53-59-11-03-B5-99-A5  |
| Its characters in hex, as on P1 | 3145535931313632323332393937   |
| Its number alone, as on M-Bus   | 62232997                       |

Case, spaces, punctuation and a number's leading zeros do not count. A number alone fits every id
that ends in it, but two ids of different makers never fit each other.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from vsmgw.metering import series
from vsmgw.metering.reading import MAX_SERIAL_CHARS, Reading, Value
from vsmgw.metering.swaps import Swap, concerns

WRONG_SERIAL = "wrong_serial"

_PUNCTUATION = re.compile(r"[\W_]+")
# Medium, maker and production block, and then the number.
_DIN_ID = re.compile(r"[0-9A-F][A-Z]{3}[0-9A-F]{2}(?P<number>[0-9]{8})")
_SERVER_ID = re.compile(r"0[9A]0[0-9A-F]{17}")
# Of eight characters or more, since a short number only looks like that.
_HEX_TEXT = re.compile(r"(?:[2-7][0-9A-F]){8,}")
_SERIAL_TEXT = re.compile(rb"(?=.*[0-9]{4})[0-9A-Za-z]+")


class _Id(NamedTuple):
    """A serial number in one spelling."""

    whole: str
    # Of a DIN id, its number alone. Of any other, the whole.
    number: str


def compact(serial: str) -> str:
    """Without what a nameplate adds to make it readable."""
    return _PUNCTUATION.sub("", serial).upper()


def _decoded(text: str) -> str:
    """What it stands for, if it is hex."""
    if _SERVER_ID.fullmatch(text):
        server = bytes.fromhex(text)
        if server[2:5].isalpha():
            number = int.from_bytes(server[6:])
            return f"{server[1]:X}{server[2:5].decode().upper()}{server[5]:02X}{number:08d}"
    if _HEX_TEXT.fullmatch(text):
        characters = bytes.fromhex(text).strip()
        if _SERIAL_TEXT.fullmatch(characters):
            return characters.decode().upper()
    return text


def _id_of(serial: str) -> _Id:
    text = _decoded(compact(serial))
    if din_id := _DIN_ID.fullmatch(text):
        return _Id(text, din_id["number"].lstrip("0"))
    if text.isdigit():
        text = text.lstrip("0")
    return _Id(text, text)


def is_hex_coded(serial: str) -> bool:
    text = compact(serial)
    return _decoded(text) != text


def same(one: str, other: str) -> bool:
    """Whether both can be the serial number of one device."""
    if one == other:
        return True
    first = _id_of(one)
    second = _id_of(other)
    return first.whole in (second.whole, second.number) or second.whole == first.number


def replaces_meter(swap: Swap) -> bool:
    """False for the swap of a sub-meter, which leaves the meter's own serial number as it is."""
    return concerns(swap, series.IMPORTED)


def expected_at(meter_serial: str | None, swaps: Sequence[Swap], time_us: int) -> str | None:
    """`swaps` are in the order of time. At a swap's very time, the new device is in place."""
    for swap in swaps:
        if time_us < swap.at_us and replaces_meter(swap):
            return swap.old_serial
    return meter_serial


def is_expected(
    meter_serial: str | None, swaps: Sequence[Swap], seen: str | None, time_us: int
) -> bool:
    """Also true if there is nothing to compare: no serial is expected then, or none was seen."""
    expected = expected_at(meter_serial, swaps, time_us)
    return not expected or not seen or same(expected, seen)


def values_of_expected(reading: Reading) -> dict[str, Value]:
    """The plausible values of a reading whose serial is expected today, whatever was when it came.

    Those with the status `wrong_serial` have never been judged.
    """
    return reading.values if reading.status == WRONG_SERIAL else reading.plausible_values()


def parse_serial(text: str) -> str:
    """As an operator gives it, with single spaces. Raises ValueError, which does not show it."""
    serial = " ".join(text.split())
    if len(serial) > MAX_SERIAL_CHARS:
        raise ValueError(f"a serial number has up to {MAX_SERIAL_CHARS} characters")
    if not (serial.isascii() and serial.isprintable()):
        raise ValueError("a serial number has only ASCII letters, digits and punctuation")
    if not compact(serial):
        raise ValueError("a serial number has letters or digits")
    return serial


class Owners:
    """Finds the meter that has a serial number, in any spelling, without a search."""

    def __init__(self) -> None:
        self._by_number: dict[str, list[tuple[str, str]]] = {}

    def add(self, serial: str, meter: str) -> None:
        self._by_number.setdefault(_id_of(serial).number, []).append((serial, meter))

    def other_than(self, meter: str, serial: str) -> str | None:
        """Another meter that has this serial number, if there is one."""
        for known, owner in self._by_number.get(_id_of(serial).number, ()):
            if owner != meter and same(known, serial):
                return owner
        return None
