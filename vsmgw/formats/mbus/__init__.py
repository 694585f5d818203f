"""M-Bus and OMS, by wire and by radio: what most gas, water and heat meters speak.

From the bytes up:

    receivers       the lines that radio receivers print
    scanner         finds the frames, with link, crc, starts, unchecked and gaps
    messages        takes each frame through the layers below
    extended_link   the radio's extended link layer
    afl, fragments  a message's MAC, and its fragments
    transport       its header
    security        opens its envelope, with aes
    records         cuts its data into records; fixed does so for the old structure
    values          gives each its meaning, number, time and code
"""

from vsmgw.formats.binary import BinaryDecoder, from_hex
from vsmgw.formats.format import MeterContext
from vsmgw.formats.mbus import gaps, receivers, starts, transport
from vsmgw.formats.mbus.link import Frame
from vsmgw.formats.mbus.messages import Messages
from vsmgw.formats.mbus.scanner import Scanner
from vsmgw.formats.pasted.receiver_lines import RECEIVER_LINE
from vsmgw.formats.result import Decoded, InvalidError, Problem
from vsmgw.formats.session import Feed, Session

# From the start of a wired frame to its CI field.
_WIRED_CI_AT = 6


class MbusDecoder(BinaryDecoder):
    """Decodes frames as bytes, as lines of hex, and as the lines of rtl_wmbus and rtl_433."""

    def detect(self, head: bytes) -> bool:
        return RECEIVER_LINE.search(head) is not None or super().detect(head)

    def detect_bytes(self, head: bytes) -> bool:
        scanner = Scanner(head, is_paused=True)
        places = [match.start() for match in starts.LIKELY.finditer(head)]
        if starts.ANY.match(head):
            places.insert(0, 0)
        frames = (scanner.checked_frame_at(at) or scanner.whole_frame_at(at) for at in places)
        return any(_is_meters(frame) for frame in frames if frame)

    def resembles(self, head: bytes) -> bool:
        """Whether it begins with a broken frame."""
        data = from_hex(head) or head
        if starts.WIRED.match(data):
            return len(data) > _WIRED_CI_AT and data[_WIRED_CI_AT] in transport.CI_FIELDS
        return bool(starts.ANY.match(data) and starts.announced_size(data, 0))

    def session(self, meter: MeterContext) -> Session:
        return Messages(meter)

    def decode_last(self, rest: bytes, meter: MeterContext) -> Decoded:
        decoded = self.decode_at_pause(rest, meter)
        as_hex = from_hex(decoded.rest)
        messages = Messages(meter)
        decoded.extend(messages.decode(decoded.rest if as_hex is None else as_hex, is_paused=True))
        decoded.problems += messages.give_up_all()
        decoded.problems += gaps.problems_in(decoded.rest)
        decoded.rest = b""
        return decoded

    def add_line(self, line: bytes, meter: MeterContext, feed: Feed) -> None:
        try:
            frame = receivers.frame_in(line)
        except InvalidError as error:
            feed.decoded.problems.append(Problem(error.cause, str(error), line))
            return
        if frame:
            feed.add(frame, is_paused=True)
        elif not receivers.is_of_other_device(line):
            super().add_line(line, meter, feed)


def _is_meters(frame: Frame) -> bool:
    return frame.is_from_meter and frame.payload[0] not in transport.DLMS_CI_FIELDS
