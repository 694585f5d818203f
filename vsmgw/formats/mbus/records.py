"""Cuts the application layer (EN 13757-3) into data records.

    DIF DIFE...   how the data is coded, and which storage, tariff and sub-unit it is of
    VIF VIFE...   what it measures, in which unit
    data

The top bit of each of these bytes says that another follows. The DIF alone gives the data's
length, so a record of unknown meaning costs no other.
"""

import re
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import msgspec

FILLER = 0x2F
VARIABLE_LENGTH = 0x0D
# By the DIF's low four bits.
DATA_BYTES = (0, 1, 2, 3, 4, 4, 6, 8, 0, 1, 2, 3, 4, None, 6, None)

# All that follows one of these DIFs is the maker's own.
_MAKERS_DATA = (0x0F, 0x1F)
_PLAIN_TEXT_VIF = 0x7C
# The standard allows ten extensions.
_CHAIN = re.compile(rb"[\x80-\xff]{0,10}+[\x00-\x7f]")
_PRINTABLE = re.compile(rb"[ -~\xa0-\xff]*+")
_MAX_UNIT_CHARS = 31
# The data's length, by the byte before it: text, positive and negative BCD, and binary numbers.
_VARIABLE_BYTES = {
    **{size: size for size in range(0xC0)},
    **{kind + size: size for kind in (0xC0, 0xD0) for size in range(10)},
    **{0xE0 + size: size for size in range(16)},
    **dict(zip(range(0xF0, 0xF7), (16, 20, 24, 28, 32, 48, 64), strict=True)),
}


class Function(IntEnum):
    """Which of a quantity's values a record holds."""

    INSTANTANEOUS = 0
    MAXIMUM = 1
    MINIMUM = 2
    DURING_ERROR = 3


class Slot(NamedTuple):
    """Which register a value is from. All zeros is the meter's own current total."""

    function: Function = Function.INSTANTANEOUS
    storage: int = 0
    tariff: int = 0
    subunit: int = 0


class Record(msgspec.Struct, frozen=True, gc=False):
    """One record, whose meaning and number are yet to be read."""

    slot: Slot
    # The VIF and its extensions.
    vifs: bytes
    # The unit, where the meter spells it out.
    text: str
    coding: int
    # Data of variable length begins with the byte that gives its kind and length.
    data: bytes


class Records(msgspec.Struct):
    """The records of one message, as far as they can be told apart."""

    items: list[Record] = []
    has_makers_data: bool = False
    # Why the bytes after the last record are none.
    fault: str | None = None


def parse(data: bytes) -> Records:
    found = Records()
    at = 0
    while at < len(data):
        if data[at] == FILLER:
            at += 1
            continue
        if data[at] in _MAKERS_DATA:
            found.has_makers_data = True
            break
        try:
            record, at = _record_at(data, at)
        except ValueError as error:
            found.fault = f"record {len(found.items) + 1} {error}"
            break
        found.items.append(record)
    return found


def _record_at(data: bytes, at: int) -> tuple[Record, int]:
    difs = _chain_at(data, at)
    at += len(difs)
    text = ""
    vifs = _chain_at(data, at)
    if vifs[0] & 0x7F == _PLAIN_TEXT_VIF:
        vifs, text, at = _plain_text_at(data, at)
    else:
        at += len(vifs)
    coding = difs[0] & 0x0F
    size = DATA_BYTES[coding]
    if coding == VARIABLE_LENGTH and at < len(data) and data[at] in _VARIABLE_BYTES:
        size = 1 + _VARIABLE_BYTES[data[at]]
    if size is None:
        raise ValueError("has no known length")
    if at + size > len(data):
        raise ValueError("breaks off")
    return Record(_slot_of(difs), vifs, text, coding, data[at : at + size]), at + size


def _chain_at(data: bytes, at: int) -> bytes:
    match = _CHAIN.match(data, at)
    if match is None:
        raise ValueError("breaks off, or has over ten extensions")
    return match[0]


def _plain_text_at(data: bytes, at: int) -> tuple[bytes, str, int]:
    """The standard puts the text after the VIF's extensions, but many meters put it before."""
    vif = data[at : at + 1]
    early_text = _text_at(data, at + 1)
    if vif[0] & 0x80 and early_text and _is_unit(early_text):
        at += 2 + len(early_text)
        extensions = _chain_at(data, at)
        return vif + extensions, early_text.decode("latin-1"), at + len(extensions)
    vifs = _chain_at(data, at)
    text = _text_at(data, at + len(vifs))
    if text is None:
        raise ValueError("breaks off")
    return vifs, text.decode("latin-1"), at + len(vifs) + 1 + len(text)


def _text_at(data: bytes, at: int) -> bytes | None:
    """Its length comes first, and then its last character."""
    if at >= len(data) or at + 1 + data[at] > len(data):
        return None
    return data[at + 1 : at + 1 + data[at]][::-1]


def _is_unit(text: bytes) -> bool:
    return len(text) <= _MAX_UNIT_CHARS and _PRINTABLE.fullmatch(text) is not None


@lru_cache(maxsize=1024)
def _slot_of(difs: bytes) -> Slot:
    storage = (difs[0] >> 6) & 1
    tariff = 0
    subunit = 0
    for place, dife in enumerate(difs[1:]):
        storage |= (dife & 0x0F) << (1 + 4 * place)
        tariff |= ((dife >> 4) & 3) << (2 * place)
        subunit |= ((dife >> 6) & 1) << place
    return Slot(Function((difs[0] >> 4) & 3), storage, tariff, subunit)
