"""The link layer: one frame, by wire (EN 13757-2) or by radio (EN 13757-4).

wired      68 L L 68  C A        payload  checksum 16
format A   L  C  maker id version type  CRC   payload, with a CRC after each 16 bytes
format B   L  C  maker id version type        payload  CRC    (L counts the CRCs too)
"""

import msgspec

from vsmgw.formats.mbus import crc

WIRED_START = 0x68
_WIRED_STOP = 0x16
_WIRED_OVERHEAD_BYTES = 6
RADIO_HEADER_BYTES = crc.FIRST_BLOCK_BYTES

# C fields. A meter sends unasked, asks for installation or access, or answers.
FROM_METER = bytes([0x44, 0x46, 0x47, 0x48, 0x08, 0x18, 0x28, 0x38])
# A master's commands and requests, and both sides' acknowledgements.
WITHOUT_READINGS = bytes([0x40, 0x43, 0x53, 0x73, 0x5A, 0x5B, 0x7A, 0x7B, 0x00, 0x06])


class Address(msgspec.Struct, frozen=True):
    """Who a device is. The bytes are in the radio's order: maker, id, version, device type."""

    raw: bytes

    @property
    def id_bytes(self) -> bytes:
        return self.raw[2:6]

    @property
    def id(self) -> str:
        """The eight digits that are printed on the meter."""
        return self.id_bytes[::-1].hex().upper()

    @property
    def maker(self) -> str:
        packed = int.from_bytes(self.raw[:2], "little")
        return "".join([chr(64 + ((packed >> shift) & 31)) for shift in (10, 5, 0)])

    @property
    def device_type(self) -> int:
        return self.raw[7]

    @property
    def is_regular(self) -> bool:
        """Three letters and eight decimal digits, which few random bytes are."""
        return self.id.isdecimal() and self.maker.isalpha()


class Frame(msgspec.Struct, frozen=True):
    """One frame, as it came and taken apart."""

    raw: bytes
    control: int
    # Tells senders apart: the radio address, or the one byte of a wired one.
    sender: bytes
    # From the CI field on, without CRCs.
    payload: bytes
    # Only a radio frame has one.
    address: Address | None = None
    # False if a receiver has taken its CRCs away.
    is_checked: bool = True

    @property
    def is_from_meter(self) -> bool:
        return self.control in FROM_METER


def wired_size(length_field: int) -> int:
    return length_field + _WIRED_OVERHEAD_BYTES


def as_wired(body: bytes) -> bytes:
    """The long frame around a C field, an A field and a payload."""
    start = bytes([WIRED_START, len(body), len(body), WIRED_START])
    return start + body + bytes([sum(body) & 0xFF, _WIRED_STOP])


def wired(raw: bytes) -> Frame | None:
    """None unless `raw` is just one long frame, with its checksum."""
    body = raw[4:-2]
    if not 3 <= len(body) <= 255:
        return None
    if raw != as_wired(body):
        return None
    return Frame(raw, body[0], body[1:2], body[2:])


def format_a(raw: bytes) -> Frame | None:
    """None unless `raw` is just one frame in format A, with all its CRCs."""
    if len(raw) <= RADIO_HEADER_BYTES or len(raw) != crc.size_a(raw[0]):
        return None
    return _checked(raw, crc.blocks_a(raw))


def format_b(raw: bytes) -> Frame | None:
    if len(raw) <= RADIO_HEADER_BYTES + crc.CRC_BYTES or len(raw) != raw[0] + 1:
        return None
    return _checked(raw, crc.blocks_b(raw))


def unchecked(raw: bytes) -> Frame | None:
    """Takes `raw` for a radio frame without CRCs, if only it is long enough."""
    if len(raw) <= RADIO_HEADER_BYTES:
        return None
    return _radio(raw, raw, is_checked=False)


def _checked(raw: bytes, blocks: list[bytes]) -> Frame | None:
    if not all(map(crc.holds, blocks)):
        return None
    return _radio(raw, crc.without_crcs(blocks), is_checked=True)


def _radio(raw: bytes, content: bytes, *, is_checked: bool) -> Frame:
    sender = content[2:RADIO_HEADER_BYTES]
    payload = content[RADIO_HEADER_BYTES:]
    return Frame(raw, content[1], sender, payload, Address(sender), is_checked)
