"""What a reader needs to know of wireless M-Bus to sort a receiver's frames by meter."""

from vsmgw.formats.binary import from_hex
from vsmgw.formats.mbus import link, receivers, transport
from vsmgw.formats.pasted.receiver_lines import RECEIVER_LINE
from vsmgw.formats.result import InvalidError


def frame_in(line: bytes) -> bytes | None:
    """The frame in a line of rtl_wmbus, of rtl_433's JSON, or of plain hex.

    None for any other line, and for a frame that the receiver heard or printed broken.
    A receiver's frame comes in format A with CRCs. Plain hex comes as it is.
    """
    try:
        frame = receivers.frame_in(line) or from_hex(line)
    except InvalidError:
        return None
    return frame if frame and len(frame) > link.RADIO_HEADER_BYTES else None


def radio_ids(frame: bytes) -> tuple[str, ...]:
    """The sender's eight digits, and then the meter's if a long header shows other ones.

    Of a message in fragments, only the first has that header. Empty if `frame` is too short.
    """
    parsed = link.wired(frame) or link.format_a(frame) or link.format_b(frame)
    parsed = parsed or link.unchecked(frame)
    return transport.visible_ids(parsed) if parsed else ()


def is_from_receiver(text: bytes) -> bool:
    """Whether rtl_wmbus or rtl_433 printed any of it, so that it may have anybody's frames."""
    return RECEIVER_LINE.search(text) is not None
