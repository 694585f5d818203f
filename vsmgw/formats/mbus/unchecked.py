"""Judges a radio frame without CRCs, which has nothing to vouch for it but its structure.

Each layer must end just where the frame does. That is not enough, because a damaged frame in
format B has the same length field, and its CRC can pass for the end of a record. So the frame is
also refused if changing one byte makes it a sound frame in format B, and that is the likelier
story: the change is a single bit, or it leaves fewer odd records.
"""

from vsmgw.formats.mbus import (
    afl,
    crc,
    envelope,
    extended_link,
    link,
    plausibility,
    records,
    transport,
)
from vsmgw.formats.mbus.link import Frame
from vsmgw.formats.mbus.records import Records
from vsmgw.formats.mbus.transport import Content
from vsmgw.formats.result import InvalidError

_FILLERS = bytes([records.FILLER]) * crc.CRC_BYTES
# The C and CI fields. With one of them damaged, a frame in format B seems of another kind.
_KIND_PLACES = (1, link.RADIO_HEADER_BYTES)
# An error or an alarm is a code, with at most a few bytes of detail.
_MAX_REPORT_BYTES = 10


def is_whole(frame: Frame) -> bool:
    try:
        found = _visible_records(frame)
    except InvalidError:
        return False
    return not _is_damaged_format_b(frame.raw, found)


def is_opaque(frame: Frame) -> bool:
    """Whether it is of a kind that gives no values, and whose structure is not known."""
    if any(place in _KIND_PLACES for place, _ in crc.repairs(frame.raw)):
        return False
    if not frame.is_from_meter:
        return True
    try:
        _visible_records(frame)
    except InvalidError as error:
        return error.cause == "unsupported"
    return False


def _visible_records(frame: Frame) -> Records:
    """Those that show without a key or another fragment. Raises InvalidError."""
    extension = extended_link.parse(frame)
    if extension.counter_block:
        return Records()
    fragment = afl.parse(extension.payload)
    if fragment.has_more or not fragment.is_first:
        return Records()
    header = transport.parse(afl.join([fragment]).payload)
    data = envelope.parse(header, is_wired=False).unencrypted
    if header.content in (Content.ERROR, Content.ALARM) and len(data) <= _MAX_REPORT_BYTES:
        return Records()
    found = records.parse(data)
    if found.fault or (data and header.content is not Content.RECORDS):
        raise InvalidError("malformed", "the frame does not end with its last record")
    return found


def _is_damaged_format_b(raw: bytes, found: Records) -> bool:
    blocks = crc.blocks_b(raw)
    if len(blocks) > 1:
        return any(map(crc.holds, blocks))
    # Only a record, or the maker's data, can take in a CRC unnoticed.
    if raw.endswith(_FILLERS) or not (found.items or found.has_makers_data):
        return False
    for place, bits in crc.repairs(raw):
        repaired = link.format_b(raw[:place] + bytes([raw[place] ^ bits]) + raw[place + 1 :])
        if repaired is None:
            continue
        try:
            other = _visible_records(repaired)
        except InvalidError:
            continue
        if bits.bit_count() == 1 or plausibility.oddities(other) < plausibility.oddities(found):
            return True
    return False
