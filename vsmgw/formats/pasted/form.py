"""A form is one way in which a capture holds what the meter sent."""

from abc import ABC, abstractmethod
from itertools import groupby

from vsmgw.formats.pasted import logs

# Longer than the longest telegram with every byte escaped.
MAX_LINE_BYTES = 1 << 18

# A piece of the meter's stream that is empty: the line fell silent here.
PAUSE = b""


class Form(ABC):
    """Recovers the meter's stream from one capture. How that is cut into chunks has no effect."""

    @abstractmethod
    def feed(self, chunk: bytes) -> list[bytes]:
        """The pieces of the stream that this chunk completes."""

    def finish(self) -> list[bytes]:
        """The pieces that the capture's end completes."""
        return []


class Verbatim(Form):
    """The bytes as they came from the meter."""

    def feed(self, chunk: bytes) -> list[bytes]:
        return [chunk] if chunk else []


class LineForm(Form):
    """A form of text, read line by line. A line that is too long is cut."""

    def __init__(self) -> None:
        self._open_line = bytearray()
        self._ended_with_cr = False

    @abstractmethod
    def read_line(self, line: bytes) -> list[bytes]:
        """The pieces in a line, which comes without colours and without its end."""

    def feed(self, chunk: bytes) -> list[bytes]:
        pieces = []
        for part in chunk.splitlines(keepends=True):
            completes_line_end = self._ended_with_cr and part == b"\n"
            self._ended_with_cr = part.endswith(b"\r")
            if completes_line_end:
                continue
            text = part.rstrip(b"\r\n")
            pieces += self.add_text(text)
            if text != part:
                pieces += self.end_line()
        # Decoders are quicker with few large pieces.
        return [b"".join(group) for _, group in groupby(pieces, key=bool)]

    def finish(self) -> list[bytes]:
        return self.end_line() if self._open_line else []

    def add_text(self, text: bytes) -> list[bytes]:
        """Takes more of the open line."""
        self._open_line += text[: MAX_LINE_BYTES - len(self._open_line)]
        return []

    def end_line(self) -> list[bytes]:
        line = logs.clean(bytes(self._open_line))
        self._open_line.clear()
        return self.read_line(line)
