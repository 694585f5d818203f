"""The extended link layer (ELL) of radio frames, which may itself be encrypted."""

import msgspec

from vsmgw.formats.mbus import crc
from vsmgw.formats.mbus.cursor import Cursor
from vsmgw.formats.mbus.link import Frame
from vsmgw.formats.result import InvalidError

CI_FIELDS = b"\x8c\x8d\x8e\x8f"
_WITH_RECEIVER = b"\x8e\x8f"
_WITH_SESSION = b"\x8d\x8f"
# The bits of the CC field that a repeater changes: hop count and repeated access.
_REPEATER_BITS = 0x12
_AES_CTR = 1


class ExtendedLink(msgspec.Struct, frozen=True):
    """A frame's ELL and what follows it. Without an ELL, that is the frame's whole payload."""

    payload: bytes
    access_number: int | None = None
    session: bytes = b""
    # Only if the payload is encrypted: the first counter block of AES-CTR.
    counter_block: bytes | None = None


def parse(frame: Frame) -> ExtendedLink:
    """Raises InvalidError. An encrypted payload still begins with its CRC."""
    if not frame.payload or frame.payload[0] not in CI_FIELDS:
        return ExtendedLink(frame.payload)
    cursor = Cursor(frame.payload, "extended link layer")
    ci, control, access_number = cursor.take(3)
    if ci in _WITH_RECEIVER:
        cursor.take(8)
    if ci not in _WITH_SESSION:
        return ExtendedLink(cursor.rest(), access_number)
    session = cursor.take(4)
    encryption = session[3] >> 5
    if not encryption:
        payload = without_crc(cursor.rest())
        if payload is None:
            raise InvalidError("checksum", "the CRC of the extended link layer is wrong")
        return ExtendedLink(payload, access_number, session)
    if encryption != _AES_CTR or frame.address is None:
        raise InvalidError("unsupported", "the extended link layer has an unknown encryption")
    counter_block = frame.sender + bytes([control & ~_REPEATER_BITS]) + session + bytes(3)
    return ExtendedLink(cursor.rest(), access_number, session, counter_block)


def without_crc(plain: bytes) -> bytes | None:
    """What follows the payload's CRC, or None if that is wrong."""
    payload = plain[2:]
    return payload if plain[:2] == crc.crc16(payload).to_bytes(2, "little") else None
