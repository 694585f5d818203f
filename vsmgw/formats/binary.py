"""What the binary formats share: their frames come as bytes, or as hex text with one a line.

A decoder keeps no state, so the data alone must show which of the two it is. It is read as
stretches that take turns:

- Text begins with more printable characters than any frame does, and ends before the first line
  that has other bytes.
- Bytes go on until a whole line of hex comes.

What is left over has the form of the last stretch, since more of that form will follow.
"""

import re
from abc import abstractmethod
from collections.abc import Iterator

from vsmgw.formats.format import Decoder, MeterContext
from vsmgw.formats.pasted.logs import without_time
from vsmgw.formats.result import KEY_CAUSES, Decoded, Problem
from vsmgw.formats.session import Feed, Session

# A radio frame fits, written with 0x and commas. A longer line is decoded before its end comes.
MAX_LINE_BYTES = 2048
# A few bytes of a binary frame can all be printable, but no frame begins with this many.
_MIN_TEXT_BYTES = 12

_HEX_CHAR = rb"[0-9a-fA-FxX\\ \t,:;_|-]"
_PRINTABLE = re.compile(rb"[\t\r\n -~]*+")
_HEX_CHARS = re.compile(rb"(?:%s|[\r\n])*+" % _HEX_CHAR)
# A comment may be in any language, but a radio frame of 36 bytes begins with a # too.
_COMMENT = rb"#(?:[\t -~]|[\xc2-\xff][\x80-\xbf]{0,3}+)*+"
_TEXT_LINES = re.compile(rb"(?:(?:\xef\xbb\xbf)?(?:%s|[\t -~]*+)(?:[\r\n]++|\Z))*+" % _COMMENT)
_HEX_LINE = re.compile(rb"(?<=[\r\n])%s{24,}+(?=[\r\n])" % _HEX_CHAR)
_LINE_END = re.compile(rb"[\r\n]++")
_SEPARATOR = re.compile(rb"0[xX]|\\x|[,:;_|-]|\xef\xbb\xbf")
# Where a message may be cut without ending a byte: after its first digit, or within its 0x.
_HALF_BYTE = re.compile(rb"(?:0[xX]|\\x)?[0-9a-fA-F]\Z|\\\Z")


def from_hex(line: bytes) -> bytes | None:
    """None if the line is anything but whole bytes in hex."""
    try:
        return bytes.fromhex(_SEPARATOR.sub(b" ", line).decode())
    except ValueError:
        return None


class BinaryDecoder(Decoder):
    """Turns hex text into bytes, so that a subclass sees only those. A line's end is a pause."""

    @abstractmethod
    def detect_bytes(self, head: bytes) -> bool: ...

    @abstractmethod
    def session(self, meter: MeterContext) -> Session:
        """A new one for each call, so that the decoder itself keeps no state."""

    def detect(self, head: bytes) -> bool:
        if _text_end(head, 0) < len(head):
            return self.detect_bytes(head)
        lines = [frame for line in _LINE_END.split(head) if (frame := from_hex(line))]
        return self.detect_bytes(b"".join(lines)) or any(map(self.detect_bytes, lines))

    def decode(self, data: bytes, meter: MeterContext) -> Decoded:
        if len(data) < _MIN_TEXT_BYTES and _PRINTABLE.fullmatch(data):
            return Decoded(rest=data)
        return self._decode(data, meter, is_paused=False)

    def decode_at_pause(self, rest: bytes, meter: MeterContext) -> Decoded:
        if len(rest) < _MIN_TEXT_BYTES and _HEX_CHARS.fullmatch(rest):
            return Decoded(rest=rest)
        return self._decode(rest, meter, is_paused=True)

    def decode_last(self, rest: bytes, meter: MeterContext) -> Decoded:
        if _HEX_CHARS.fullmatch(rest):
            # Nothing will follow to show that a few digits are text, or to finish a byte.
            rest += b"\n" * _MIN_TEXT_BYTES
        decoded = self._decode(rest, meter, is_paused=True)
        if decoded.rest:
            decoded.extend(super().decode_last(decoded.rest, meter))
        return decoded

    def read_capture(self, chunks: Iterator[bytes], meter: MeterContext) -> Iterator[Decoded]:
        """An empty chunk stands for a pause."""
        rest = b""
        for chunk in chunks:
            decode = self.decode if chunk else self.decode_at_pause
            decoded = decode(rest + chunk, meter)
            rest = decoded.rest
            yield decoded
        if rest:
            yield self.decode_last(rest, meter)

    def _decode(self, data: bytes, meter: MeterContext, *, is_paused: bool) -> Decoded:
        feed = Feed(self.session(meter))
        at = 0
        while True:
            end = _text_end(data, at)
            if end > at:
                *lines, open_line = _LINE_END.split(data[at:end])
                for line in lines:
                    self.add_line(line, meter, feed)
                if end == len(data):
                    return self._finish_text(open_line, meter, feed, is_paused=is_paused)
            hex_line = _HEX_LINE.search(data, end + 1)
            if hex_line is None:
                feed.add(data[end:], is_paused=is_paused)
                return feed.finish()
            at = hex_line.start()
            feed.add(data[end:at], is_paused=True)

    def add_line(self, line: bytes, meter: MeterContext, feed: Feed) -> None:
        """Decodes a whole line of text. A format that has lines other than hex extends this."""
        if line.removeprefix(b"\xef\xbb\xbf").startswith(b"#"):
            return
        problems = feed.decoded.problems
        data = from_hex(without_time(line))
        if data is None and self._has_stray_digit(line, meter):
            problems.append(Problem("junk", "a hex digit has no partner", line[:1]))
            data = from_hex(line[1:])
        if data is None:
            problems.append(Problem("junk", "a line is not whole bytes in hex", line))
        elif data:
            feed.add(data, is_paused=True)

    def _finish_text(
        self, line: bytes, meter: MeterContext, feed: Feed, *, is_paused: bool
    ) -> Decoded:
        """Takes the line that has no end yet, and turns the `rest` back into text."""
        line_end = b"\n"
        if is_paused or len(line) > MAX_LINE_BYTES:
            whole, half = _split_half_byte(line)
            if half and self._has_stray_digit(line, meter):
                whole = line
                half = b""
            if not is_paused and (data := from_hex(whole)):
                feed.add(data, is_paused=False)
                line_end = b" "
            else:
                self.add_line(whole, meter, feed)
            line = half
        decoded = feed.finish()
        held = decoded.rest.hex().encode() + line_end if decoded.rest else b""
        decoded.rest = held + line
        return decoded

    def _has_stray_digit(self, line: bytes, meter: MeterContext) -> bool:
        """A message that lost a digit leaves half a byte, which must not spoil all later ones."""
        data = from_hex(line[1:])
        if not data:
            return False
        trial = self.session(meter).decode(data, is_paused=True)
        return bool(trial.telegrams) or any(each.cause in KEY_CAUSES for each in trial.problems)


def _text_end(data: bytes, at: int) -> int:
    """Where the text that begins at `at` ends. That is `at` if bytes begin there."""
    text = _TEXT_LINES.match(data, at)
    return text.end() if text and len(text[0]) >= _MIN_TEXT_BYTES else at


def _split_half_byte(line: bytes) -> tuple[bytes, bytes]:
    """The line up to its last whole byte, and what it has of the next one."""
    if from_hex(line) is None and (half := _HALF_BYTE.search(line, max(len(line) - 3, 0))):
        whole = line[: half.start()]
        if from_hex(whole) is not None:
            return whole, half[0]
    return line, b""
