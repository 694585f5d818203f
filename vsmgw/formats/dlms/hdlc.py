"""HDLC frames, as IEC 62056-46 has them.

    7E  format and length (2)  destination  source  control  HCS (2)  information  FCS (2)  7E

Nothing is escaped, so 7E and 7D occur inside, and only the length tells where a frame ends. Two
frames may share a flag. The flags are therefore no part of the frame that is looked for here.
"""

import re

from vsmgw.formats import checksums
from vsmgw.formats.dlms import frames
from vsmgw.formats.dlms.frames import Fragment, Frame, Kind

# The format field of type 3, after a flag or with nothing before it.
START = rb"[\xa0-\xaf](?<![^\x7e].)"

_FLAG = b"\x7e"
# An address has up to four bytes, and only its last one is odd.
_ODD = b"[" + re.escape(bytes(range(1, 256, 2))) + b"]"
_EVEN = b"[" + re.escape(bytes(range(0, 256, 2))) + b"]"
_HEADER = re.compile(rb"..(?:%b{0,3}%b){2}..." % (_EVEN, _ODD), re.S)
_MAX_HEADER_BYTES = 13
_CHECK_BYTES = 2
_LENGTH_MASK = 0x07FF
_MORE_SEGMENTS = 0x0800


def read(data: bytes, start: int) -> Frame | Fragment | None:
    """None if no header with a valid check is there."""
    header = _HEADER.match(data, start)
    if header is None:
        may_go_on = len(data) - start < _MAX_HEADER_BYTES
        return frames.unfinished_header(data, start) if may_go_on else None
    frame_format = int.from_bytes(data[start : start + 2])
    end = start + (frame_format & _LENGTH_MASK)
    if end <= header.end() + _CHECK_BYTES or not _check_holds(header[0]):
        return None
    content = data[start:end]
    payload = data[header.end() : end - _CHECK_BYTES]
    has_llc = payload.startswith(frames.LLC_HEADERS)
    # Segments have no numbers, so only this tells a message's first one.
    is_first = has_llc and frames.without_llc(payload).startswith(frames.APDU_TAGS)
    if end > len(data):
        return Fragment(start=start, end=end, is_evident=is_first)
    if not _check_holds(content):
        return Fragment(
            start=start,
            end=end,
            is_evident=is_first,
            cause="checksum",
            detail="an HDLC frame has a wrong checksum",
        )
    return Frame(
        kind=Kind.LINK,
        start=start,
        end=end,
        data=_FLAG + content + _FLAG,
        payload=payload,
        is_first=is_first,
        is_last=not frame_format & _MORE_SEGMENTS,
    )


def _check_holds(data: bytes) -> bool:
    return checksums.x25(data[:-_CHECK_BYTES]) == int.from_bytes(data[-_CHECK_BYTES:], "little")
