"""What the binary formats share: their frames come as bytes, or as hex text with one a line."""

import re
from abc import abstractmethod

from vsmgw.formats.format import Decoder, MeterContext
from vsmgw.formats.result import Decoded, Problem

# Room for the largest message of any format, written with 0x and commas.
MAX_LINE_BYTES = 1 << 17

# A few bytes of a binary frame can all be printable, but no frame begins with this many.
_TEXT = re.compile(rb"[\t\r\n -~]{12,}+")
_LINE_END = re.compile(rb"[\r\n]++")
_SEPARATORS = re.compile(rb"0[xX]|\\x|[\s,:;_|-]")


def from_hex(line: bytes) -> bytes | None:
    """None if the line is anything but whole bytes in hex."""
    try:
        return bytes.fromhex(_SEPARATORS.sub(b"", line).decode())
    except ValueError:
        return None


class BinaryDecoder(Decoder):
    """Turns hex text into bytes, so that a subclass sees only those. A line's end is a pause."""

    @abstractmethod
    def detect_bytes(self, head: bytes) -> bool: ...

    @abstractmethod
    def decode_bytes(self, data: bytes, meter: MeterContext, *, is_paused: bool) -> Decoded:
        """As `decode`. If `is_paused`, then as `decode` and `decode_at_pause` in one."""

    def detect(self, head: bytes) -> bool:
        if not _TEXT.fullmatch(head):
            return self.detect_bytes(head)
        lines = [frame for line in _LINE_END.split(head) if (frame := from_hex(line))]
        return self.detect_bytes(b"".join(lines)) or any(map(self.detect_bytes, lines))

    def decode(self, data: bytes, meter: MeterContext) -> Decoded:
        if _TEXT.fullmatch(data):
            return self._decode_text(data, meter)
        return self.decode_bytes(data, meter, is_paused=False)

    def decode_at_pause(self, rest: bytes, meter: MeterContext) -> Decoded:
        if _TEXT.fullmatch(rest):
            return self._decode_text(rest + b"\n", meter)
        return self.decode_bytes(rest, meter, is_paused=True)

    def decode_last(self, rest: bytes, meter: MeterContext) -> Decoded:
        decoded = self.decode_at_pause(rest, meter)
        if decoded.rest:
            decoded.extend(super().decode_last(decoded.rest, meter))
        return decoded

    def _decode_text(self, text: bytes, meter: MeterContext) -> Decoded:
        *lines, open_line = _LINE_END.split(text)
        decoded = Decoded()
        for line in lines:
            data = from_hex(line)
            if data is None:
                decoded.problems.append(Problem("junk", "a line is not hex", line))
            elif data:
                decoded.extend(self.decode_bytes(decoded.rest + data, meter, is_paused=True))
        if len(open_line) > MAX_LINE_BYTES:
            detail = f"a line of hex does not end within {MAX_LINE_BYTES} bytes"
            decoded.problems.append(Problem("too_large", detail, open_line))
            open_line = b""
        if decoded.rest:
            # It must stay text, since text will follow.
            decoded.rest = decoded.rest.hex().encode() + b"\n"
        decoded.rest += open_line
        return decoded
