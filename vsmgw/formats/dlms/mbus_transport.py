"""DLMS in wired M-Bus long frames, as Austrian meters send it.

    68 length length 68  control  address  CI  source  destination  segment  sum  16

A CI below 0x20 marks DLMS. Its low four bits number the segment, and 0x10 is set in the last one.
"""

from vsmgw.formats.dlms import frames
from vsmgw.formats.dlms.frames import Fragment, Frame, Kind

# The header up to the CI, or as much of it as there is.
START = rb"\x68(?=..\x68..[\x00-\x1f]|..\x68.{0,2}\Z|.{0,2}\Z)"

_BODY_PLACE = 4
_CI_PLACE = 6
_SEGMENT_PLACE = 9
_LAST_SEGMENT = 0x10
_NUMBER_MASK = 0x0F
_STOP = 0x16


def read(data: bytes, start: int) -> Frame | Fragment | None:
    """`START` has matched at `start`. None if the lengths are not those of a frame."""
    if len(data) <= start + _CI_PLACE:
        return frames.unfinished_header(data, start)
    length = data[start + 1]
    body_end = start + _BODY_PLACE + length
    if length != data[start + 2] or body_end < start + _SEGMENT_PLACE:
        return None
    end = body_end + 2
    if end > len(data):
        return Fragment(start=start, end=end)
    has_stop = data[end - 1] == _STOP
    if not has_stop or sum(data[start + _BODY_PLACE : body_end]) % 256 != data[body_end]:
        return Fragment(
            start=start,
            end=end,
            is_evident=has_stop,
            cause="checksum",
            detail="an M-Bus frame with DLMS in it has a wrong checksum or stop byte",
        )
    control_information = data[start + _CI_PLACE]
    number = control_information & _NUMBER_MASK
    return Frame(
        kind=Kind.LINK,
        start=start,
        end=end,
        data=data[start:end],
        payload=data[start + _SEGMENT_PLACE : body_end],
        is_first=number == 0,
        is_last=bool(control_information & _LAST_SEGMENT),
        number=number,
    )
