"""Where a frame may begin in a stream, and how long it would then be."""

import re

from vsmgw.formats.mbus import crc, link, transport
from vsmgw.formats.mbus.link import RADIO_HEADER_BYTES, Address

_CONTROL = b"[" + re.escape(link.FROM_METER + link.WITHOUT_READINGS) + b"]"
_DECIMAL_PAIR = b"[" + re.escape(bytes.fromhex("".join(f"{n:02d}" for n in range(100)))) + b"]"
_WIRED = rb"\x68(?P<length>[\x03-\xff])(?P=length)\x68"
_RADIO = rb"[\x0a-\xff]" + _CONTROL

WIRED = re.compile(_WIRED)
ANY = re.compile(_WIRED + b"|" + _RADIO)
# With an id of decimal digits, which spares the search most false starts.
LIKELY = re.compile(_WIRED + b"|" + _RADIO + b".." + _DECIMAL_PAIR + b"{4}", re.S)
# Bytes that are too few to tell whether a frame begins with them.
UNDECIDED = re.compile(rb"(?:\x68(?:(.)(?:\1\x68?)?)?|" + _RADIO + rb".{0,9}|[\x0a-\xff])\Z", re.S)
UNDECIDED_BYTES = 11

_FIRST_BLOCK_END = RADIO_HEADER_BYTES + crc.CRC_BYTES
_SECOND_BLOCK_END = _FIRST_BLOCK_END + crc.BLOCK_BYTES_A + crc.CRC_BYTES


def has_regular_address(data: bytes, at: int) -> bool:
    sender = data[at + 2 : at + RADIO_HEADER_BYTES]
    return len(sender) == RADIO_HEADER_BYTES - 2 and Address(sender).is_regular


def has_known_payload(data: bytes, at: int) -> bool:
    """Whether a meter's CI field follows the address, as it does in all but format A."""
    ci = data[at + RADIO_HEADER_BYTES : at + RADIO_HEADER_BYTES + 1]
    return bool(ci) and ci in transport.CI_FIELDS


def first_block_holds(data: bytes, at: int) -> bool:
    block = data[at : at + _FIRST_BLOCK_END]
    return len(block) == _FIRST_BLOCK_END and crc.holds(block)


def second_block_holds(data: bytes, at: int) -> bool:
    size = min(crc.size_a(data[at]), _SECOND_BLOCK_END)
    return crc.holds(data[at + _FIRST_BLOCK_END : at + size])


def announced_size(data: bytes, at: int) -> int | None:
    """The size of the frame, sound or not, that begins at a match of `ANY`. None if none does."""
    if WIRED.match(data, at):
        return link.wired_size(data[at + 1])
    if first_block_holds(data, at) or second_block_holds(data, at):
        return crc.size_a(data[at])
    if has_regular_address(data, at) and has_known_payload(data, at):
        return data[at] + 1
    return None
