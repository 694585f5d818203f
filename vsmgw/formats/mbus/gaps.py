"""Says what is wrong with the bytes between two good frames."""

import re
from collections.abc import Iterator

from vsmgw.formats.mbus import starts
from vsmgw.formats.result import Problem

ACKNOWLEDGEMENT = 0xE5
_SHORT_FRAME = re.compile(rb"\x10(.)(.)(.)\x16", re.S)
_USUAL_START = re.compile(rb"\x68(.)\1?|.\x44.{0,9}", re.S)


def problems_in(gap: bytes) -> Iterator[Problem]:
    done = 0
    at = 0
    while match := starts.ANY.search(gap, at):
        start = match.start()
        size = starts.announced_size(gap, start)
        if size is None:
            at = start + 1
            continue
        yield from _junk(gap[done:start], is_first=done == 0)
        yield _broken_frame(gap[start : start + size], size)
        done = start + size
        at = done
    yield from _junk(gap[done:], is_first=done == 0)


def is_harmless(data: bytes) -> bool:
    return harmless_end(data, 0) == len(data)


def harmless_end(data: bytes, at: int) -> int:
    """Where a wired master's short requests, and their acknowledgements, end."""
    while at < len(data):
        match = _SHORT_FRAME.match(data, at)
        if match and (match[1][0] + match[2][0]) & 0xFF == match[3][0]:
            at = match.end()
        elif data[at] == ACKNOWLEDGEMENT:
            at += 1
        else:
            break
    return at


def _junk(data: bytes, *, is_first: bool) -> Iterator[Problem]:
    if _USUAL_START.fullmatch(data):
        yield Problem("truncated", "a frame breaks off in its header", data)
        return
    # The scanner carries such bytes over from the end of a problem that it has reported.
    was_reported = is_first and starts.UNDECIDED.match(data)
    if not was_reported and not is_harmless(data):
        yield Problem("junk", f"{len(data)} bytes belong to no M-Bus frame", data)


def _broken_frame(data: bytes, size: int) -> Problem:
    if len(data) < size:
        return Problem("truncated", f"a frame breaks off after {len(data)} of {size} bytes", data)
    if starts.WIRED.match(data):
        return Problem("checksum", "a wired frame's checksum is wrong", data)
    if size == data[0] + 1:
        detail = "a radio frame's CRC is wrong, or it has none and its records are not whole"
        return Problem("checksum", detail, data)
    return Problem("checksum", "a radio frame's CRC is wrong", data)
