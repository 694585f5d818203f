"""What a reader needs to know of wireless M-Bus to sort a receiver's frames by meter."""

from vsmgw.formats.binary import from_hex
from vsmgw.formats.mbus import link, receivers, transport
from vsmgw.formats.mbus.scanner import Scanner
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


def frames_in_bytes(data: bytes, *, is_paused: bool) -> tuple[list[bytes], bytes]:
    """The whole frames, and the bytes after them that may yet become one."""
    scanner = Scanner(data, is_paused=is_paused)
    frames = [each.raw for each in scanner if isinstance(each, link.Frame)]
    return frames, scanner.rest


def radio_id_of(message: bytes) -> str | None:
    """The id of the meter whose whole message this is. None unless it came by radio."""
    first = next(iter(Scanner(message, is_paused=True)), None)
    if not isinstance(first, link.Frame) or first.address is None:
        return None
    return transport.visible_ids(first)[-1]


def is_of_other_device(line: bytes) -> bool:
    """Whether rtl_433 printed it for something that is no M-Bus meter."""
    return receivers.is_of_other_device(line) and not is_from_receiver(line)


def is_from_receiver(text: bytes) -> bool:
    """Whether rtl_wmbus or rtl_433 printed any of it, so that it may have anybody's frames."""
    return RECEIVER_LINE.search(text) is not None
