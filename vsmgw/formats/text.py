"""What the formats share for reading text."""

import re
from collections.abc import Iterator


def split_lines(chunks: Iterator[bytes], max_line_bytes: int) -> Iterator[bytes]:
    """The lines of a stream. One that is too long comes out cut, but still over the limit."""
    rest = b""
    for chunk in chunks:
        # A CR at the end of a chunk may yet get its LF.
        *lines, rest = re.split(rb"\r?\n|\r(?=[^\r\n])", rest + chunk)
        yield from lines
        rest = rest[: max_line_bytes + 1]
    yield rest
