"""APDUs that come without a link frame, with or without the LLC header.

They have no checksum. An envelope and a block give their length, and a notification ends where its
list does.
"""

import re

from vsmgw.formats import ciphering
from vsmgw.formats.ciphering import MAX_MESSAGE_BYTES
from vsmgw.formats.dlms import axdr, blocks, frames, notification
from vsmgw.formats.dlms.frames import Fragment, Frame, Kind
from vsmgw.formats.result import InvalidError

# Each pattern also matches the part of a header that the data ends in.
_TIME = rb"\x09?\x0c[\x00\x07\x08\xff]"
_NOTIFICATION = (
    # 02 02 0F .. 16 is a scaler and a unit.
    rb"\x0f(?!(?<=\x02\x02\x0f).\x16)"
    rb"(?=.{4}(?:\x00|%b.{11})[\x01\x02]|.{4}(?:\x00|\x09|\x09?\x0c.{0,12})\Z|.{0,4}\Z)" % _TIME
)
_ENVELOPE = rb"\xdb(?=\x08|\Z)"
_BLOCK = rb"\xe0(?=.\x00[^\x00]\x00\x00|.\x00.{0,2}\Z|.?\Z)"
_APDU = rb"(?:%b|%b|%b)" % (_NOTIFICATION, _ENVELOPE, _BLOCK)
START = rb"\xe6(?=[\xe6\xe7]\x00(?:%b|\Z)|[\xe6\xe7]?\Z)|%b" % (_APDU, _APDU)

_TIMED_HEADER = re.compile(rb"\x0f.{4}" + _TIME, re.S)
_CODE = re.compile(rb"\x09\x06[\x00-\x0f].{4}\xff|\x02\x02\x00.[\x00-\x0f].{4}\xff", re.S)


class BareFrames:
    """Reads the APDUs in one piece of a stream, with work in proportion to its length."""

    def __init__(self, data: bytes, *, is_paused: bool) -> None:
        self._data = data
        self._is_paused = is_paused
        self._parsed_bytes = 0

    def read(self, start: int) -> Frame | Fragment | None:
        """`START` has matched at `start`."""
        data = self._data
        has_llc = data[start] == frames.LLC_HEADERS[0][0]
        apdu_start = start + frames.LLC_BYTES if has_llc else start
        tag = data[apdu_start : apdu_start + 1]
        if tag == frames.NOTIFICATION:
            return self._notification(start, apdu_start)
        if tag == frames.ENVELOPE:
            return self._envelope(start, apdu_start)
        if tag == frames.BLOCK:
            return self._block(start, apdu_start)
        return frames.unfinished_header(data, start)

    def _notification(self, start: int, apdu_start: int) -> Frame | Fragment | None:
        data = self._data
        if not notification.HEADER.match(data, apdu_start):
            return frames.unfinished_header(data, start)
        # False starts that lie within each other would have the same bytes read again and again.
        if self._parsed_bytes > 4 * (start + MAX_MESSAGE_BYTES):
            return None
        is_evident = start < apdu_start or bool(_TIMED_HEADER.match(data, apdu_start))
        limit = apdu_start + MAX_MESSAGE_BYTES
        cursor = axdr.Cursor(data, apdu_start, limit)
        fragment = Fragment(start=start, end=len(data) + 1, own_places=[apdu_start])
        try:
            notification.read(cursor)
        except axdr.CutShortError:
            if len(data) < limit:
                return fragment
            fragment.cause = "too_large"
            fragment.detail = f"a DLMS message does not end within {MAX_MESSAGE_BYTES} bytes"
        except InvalidError as error:
            fragment.cause = error.cause
            fragment.detail = str(error)
        else:
            # Random bytes can make a short list, but not one with a code in it.
            if is_evident or _CODE.search(data, apdu_start, cursor.at):
                return self._frame(Kind.NOTIFICATION, start, cursor.at, [apdu_start])
            return None
        finally:
            self._parsed_bytes += cursor.at - apdu_start
        fragment.end = cursor.at
        return fragment if is_evident else None

    def _envelope(self, start: int, apdu_start: int) -> Frame | Fragment | None:
        data = self._data
        header = ciphering.header_at(data, apdu_start)
        if header is None:
            may_go_on = ciphering.may_become_header(data, apdu_start)
            return frames.unfinished_header(data, start) if may_go_on else None
        is_evident = ciphering.has_evident_header(data[apdu_start : header.content_start])
        own_places = self._nested_apdus(apdu_start)
        end = ciphering.end_of(header, data, is_paused=self._is_paused)
        if end == header.end:
            frame = self._frame(Kind.ENVELOPE, start, end, own_places)
            frame.is_evident = is_evident
            return frame
        end = len(data) + 1 if end is None else end
        return Fragment(start=start, end=end, own_places=own_places, is_evident=is_evident)

    def _block(self, start: int, apdu_start: int) -> Frame | Fragment | None:
        data = self._data
        try:
            block = blocks.header_at(data, apdu_start)
        except axdr.CutShortError:
            return frames.unfinished_header(data, start)
        except InvalidError:
            return None
        if block.end - apdu_start > MAX_MESSAGE_BYTES:
            return None
        is_first = block.number == 1
        own_places = [apdu_start]
        if is_first:
            own_places += self._nested_apdus(block.content_start)
        if block.end > len(data):
            return Fragment(start=start, end=block.end, own_places=own_places)
        frame = self._frame(Kind.BLOCK, start, block.end, own_places)
        frame.is_evident = is_first and (
            notification.HEADER.match(data, block.content_start) is not None
            or ciphering.header_at(data, block.content_start) is not None
        )
        return frame

    def _nested_apdus(self, start: int) -> list[int]:
        """The places of the notification or envelope at `start`, and of a notification in that."""
        data = self._data
        places = [start] if data.startswith((frames.NOTIFICATION, frames.ENVELOPE), start) else []
        header = ciphering.header_at(data, start)
        if header is None or header.is_encrypted:
            return places
        holds_notification = data.startswith(frames.NOTIFICATION, header.content_start)
        return [*places, header.content_start] if holds_notification else places

    def _frame(self, kind: Kind, start: int, end: int, own_places: list[int]) -> Frame:
        content = self._data[start:end]
        return Frame(
            kind=kind,
            start=start,
            end=end,
            data=content,
            payload=content,
            own_places=own_places,
        )
