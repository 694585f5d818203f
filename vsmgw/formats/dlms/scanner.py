"""Finds the frames in a piece of a stream, so that a broken one costs no other.

The scanner tries each place where a frame could begin. It steps over a whole frame. It steps *into*
a fragment, because a frame that has lost bytes claims some of the next one's. Three rules keep it
from seeing a message where there is none:

1. A frame's own content is no message by itself. An APDU in a frame with a wrong checksum is lost.
2. Inside a fragment, only an evident frame counts.
3. A bare frame has no checksum, so it is broken if an evident frame begins inside it.
"""

import re
from collections.abc import Iterator

from vsmgw.formats.dlms import bare, frames, hdlc, mbus_transport
from vsmgw.formats.dlms.frames import Fragment, Frame, Kind
from vsmgw.formats.result import Problem

# The lookahead lets the search skip most bytes at once.
_START = re.compile(
    rb"(?=[\x0f\x68\xa0-\xaf\xdb\xe0\xe6])(?:(?P<hdlc>%b)|(?P<mbus>%b)|(?P<bare>%b))"
    % (hdlc.START, mbus_transport.START, bare.START),
    re.S,
)
# Room for the longest lookahead of a start.
_START_BYTES = 24
# Flags, an idle line, and the line ends that a tool adds.
_FILLER = b"\x7e\x00\xff\r\n\t "
# What is left of a link frame behind its content, even if the content has taken some of it.
_LINK_TRAILER = re.compile(rb".{0,2}\x7e|.?\x16|\x68", re.S)
_LINK_TRAILER_BYTES = 3
# The LLC header, or a notification's tag and the slow bytes of its invoke id.
_HEAD_BYTES = 3
# Until a pause, this much junk waits for more. It may be the start of hex text.
_WAITING_JUNK_BYTES = 256


class Scanner:
    """One pass over one piece of a stream."""

    def __init__(self, data: bytes, *, is_paused: bool) -> None:
        self._data = data
        self._is_paused = is_paused
        self._bare = bare.BareFrames(data, is_paused=is_paused)
        self._found: list[Frame | Problem] = []
        # All before this place is in `_found`. The fragments lie behind it.
        self._done = 0
        self._fragments: list[Fragment] = []

    def finds_evidence(self) -> bool:
        """Whether the data has something that only DLMS has."""
        # A frame that would be chance somewhere in the data is none at its very start.
        return any(
            item.is_evident or (isinstance(item, Frame) and item.start == 0)
            for item in self._walk()
        )

    def scan(self) -> tuple[list[Frame | Problem], bytes]:
        """The frames and what is wrong between them, in their order; and the unfinished end."""
        data = self._data
        for item in self._walk():
            if isinstance(item, Fragment):
                self._fragments.append(item)
                continue
            self._report_fragments(item.start)
            self._report_junk(item.start)
            self._found.append(item)
            self._done = item.end
        unfinished = (each.start for each in self._fragments if each.end > len(data))
        keep = next(unfinished, len(data))
        self._fragments = [each for each in self._fragments if each.start < keep]
        self._report_fragments(len(data))
        if not self._is_paused and self._has_junk_before(keep):
            is_short = keep - self._done <= _WAITING_JUNK_BYTES
            keep = self._done if is_short else keep - _START_BYTES
        self._report_junk(keep)
        return self._found, data[keep:]

    def _walk(self) -> Iterator[Frame | Fragment]:
        """What stands by the three rules."""
        at = 0
        last_end = 0
        own_places: set[int] = set()
        fragments_end = 0
        link_end = 0
        while match := _START.search(self._data, at):
            start = match.start()
            at = start + 1
            is_bare = match.lastgroup == "bare"
            if is_bare and (start < link_end or start in own_places):
                continue
            item = self._read(match)
            if item is None:
                continue
            if is_bare and isinstance(item, Frame):
                if start < fragments_end and not item.is_evident:
                    continue
                item = self._doubt(item, last_end)
            yield item
            if isinstance(item, Frame):
                at = item.end
                last_end = item.end
                own_places.clear()
                fragments_end = 0
                link_end = 0
            else:
                own_places.update(item.own_places)
                fragments_end = max(fragments_end, item.end)
                if not is_bare:
                    link_end = max(link_end, item.end)

    def _read(self, match: re.Match[bytes]) -> Frame | Fragment | None:
        if match.lastgroup == "hdlc":
            return hdlc.read(self._data, match.start())
        if match.lastgroup == "mbus":
            return mbus_transport.read(self._data, match.start())
        return self._bare.read(match.start())

    def _doubt(self, frame: Frame, last_end: int) -> Frame | Fragment:
        """A bare frame itself, or the fragment that it turns out to be.

        It has no checksum, so only its surroundings can show that it is broken. Either another
        frame begins inside it (`_real_end`). Or it comes after junk, counted from `last_end` where
        the last frame ended, and may be the content of a damaged link frame.
        """
        end = self._real_end(frame)
        if end == frame.end and frame.kind is Kind.NOTIFICATION:
            follows_junk = bool(self._data[last_end : frame.start][-_START_BYTES:].strip(_FILLER))
            if follows_junk:
                return self._unless_in_link_frame(frame)
        if end == frame.end:
            return frame
        return Fragment(start=frame.start, end=end, own_places=frame.own_places)

    def _real_end(self, frame: Frame) -> int:
        """Where a bare frame ends, which need not be where its lengths say.

        One that has lost bytes makes up for them with the next frame's first. So each start inside
        it is tried, but for those of its own content:

        - An evident frame begins there: this one ends at that place.
        - What could be the meter's next message begins there, and is unfinished: only more bytes
          can tell, so the end is put beyond the data. A pause right at the frame's end settles it.
        - Neither is found: the frame ends where it says.
        """
        data = self._data
        ends_at_pause = self._is_paused and frame.end == len(data)
        for match in _START.finditer(data, frame.start + 1, frame.end + _START_BYTES):
            start = match.start()
            if start >= frame.end:
                break
            if match.lastgroup == "bare" and start in frame.own_places:
                continue
            inner = self._read(match)
            if isinstance(inner, Frame) and inner.is_evident:
                return start
            may_go_on = inner is not None and inner.end > len(data) and not ends_at_pause
            if may_go_on and _may_be_next(frame, data[start : start + _HEAD_BYTES]):
                return len(data) + 1
        return frame.end

    def _unless_in_link_frame(self, frame: Frame) -> Frame | Fragment:
        """The junk before a notification may be the broken header of a frame around it."""
        data = self._data
        fragment = Fragment(start=frame.start, end=frame.end, own_places=frame.own_places)
        following = _START.match(data, frame.end)
        if following and following.lastgroup == "bare" and len(data) - frame.end >= _START_BYTES:
            return frame
        if _LINK_TRAILER.match(data, frame.end):
            fragment.cause = "checksum"
            fragment.detail = "a DLMS message lies in a frame with a broken header"
            return fragment
        if self._is_paused or len(data) - frame.end >= _LINK_TRAILER_BYTES:
            return frame
        fragment.end = len(data) + 1
        return fragment

    def _report_fragments(self, limit: int) -> None:
        """`limit` is where the next whole frame begins, or the data ends."""
        for fragment in self._fragments:
            if fragment.start < self._done:
                continue
            self._report_junk(fragment.start)
            if fragment.end > limit:
                # Whatever else seemed wrong with it comes from taking the next frame's bytes.
                fragment = Fragment(start=fragment.start, end=limit)
            content = self._data[fragment.start : fragment.end]
            self._found.append(Problem(fragment.cause, fragment.detail, content))
            self._done = fragment.end
        self._fragments.clear()

    def _has_junk_before(self, end: int) -> bool:
        return bool(self._data[self._done : end].strip(_FILLER))

    def _report_junk(self, end: int) -> None:
        if self._has_junk_before(end):
            junk = self._data[self._done : end]
            self._found.append(Problem("junk", f"{len(junk)} bytes belong to no DLMS frame", junk))
        self._done = max(self._done, end)


def _may_be_next(frame: Frame, head: bytes) -> bool:
    """Whether the same meter's next message could begin with `head`."""
    if frame.kind is Kind.BLOCK:
        return head.startswith((frames.BLOCK, frames.LLC_HEADERS[0][:1]))
    # For envelopes, `ciphering.end_of` has seen to this.
    return frame.kind is Kind.NOTIFICATION and frame.data.startswith(head)
