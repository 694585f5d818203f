"""P1 telegrams and their envelopes as hex text, which some serial bridges make of them.

Hex is looked for only among the bytes that are in no telegram, since a telegram's own ids and
messages are in hex too.
"""

import re
from binascii import unhexlify
from collections.abc import Iterator
from itertools import pairwise

from vsmgw.formats import ciphering
from vsmgw.formats.format import MeterContext
from vsmgw.formats.p1 import encrypted, framing
from vsmgw.formats.result import Decoded, Problem

_RUN = re.compile(rb"[0-9a-fA-FxX\s,:;\\-]++")
_NOT_HEX = bytes(set(range(256)) - set(b"0123456789abcdef"))
# A slash and three letters, with or without a bit of parity.
_TELEGRAM = re.compile(rb"[2a]f(?:[4-7c-f].){3}")
# An envelope's header up to its security control, or as much of that as has come.
_ENVELOPE = re.compile(rb"db08(?:.{16}(?:[0-7].|81..|82....)[1-3][01]|.{0,23}\Z)")
_START = re.compile(_TELEGRAM.pattern + b"|" + _ENVELOPE.pattern)
_START_SO_FAR = re.compile(rb"(?:2(?:f(?:[4-7].){0,2}[4-7]?)?|db0?)\Z")
_START_DIGITS = 8


def is_inside_envelope(rest: bytes) -> bool:
    return _ENVELOPE.match(rest) is not None


def decode_junk(scanned: Decoded, data: bytes, meter: MeterContext, *, is_paused: bool) -> Decoded:
    """`scanned`, which is what `data` gave as bytes, with the hex in its junk decoded."""
    decoded = Decoded(telegrams=scanned.telegrams)
    for problem in scanned.problems:
        if problem.cause != "junk":
            decoded.problems.append(problem)
            continue
        may_go_on = problem is scanned.problems[-1] and data.endswith(problem.data)
        may_go_on = may_go_on and not scanned.rest
        decoded.extend(_decode_runs(problem.data, meter, may_go_on=may_go_on, is_paused=is_paused))
    decoded.rest = scanned.rest or decoded.rest
    return decoded


def telegram_bytes(text: bytes) -> bytes:
    """What the first hex in `text` that begins like a telegram stands for."""
    for run in _RUN.findall(text):
        digits = _digits(run)
        if start := _TELEGRAM.search(digits):
            return _whole_bytes(digits[start.start() :])
    return b""


def _decode_runs(junk: bytes, meter: MeterContext, *, may_go_on: bool, is_paused: bool) -> Decoded:
    decoded = Decoded()
    done = 0
    for run in _RUN.finditer(junk):
        digits = _digits(run[0])
        is_open = may_go_on and run.end() == len(junk)
        may_get_start = is_open and (run.start() == 0 or _START_SO_FAR.search(digits))
        if not may_get_start and not _START.search(digits):
            continue
        decoded.problems += framing.decode(junk[done : run.start()], meter).problems
        decoded.extend(_decode_digits(digits, meter, is_paused=is_paused or not is_open))
        if decoded.rest and not is_open:
            if _START.match(decoded.rest):
                detail = "a P1 telegram in hex breaks off before its end"
                decoded.problems.append(Problem("truncated", detail, decoded.rest))
            decoded.rest = b""
        done = run.end()
    decoded.problems += framing.decode(junk[done:], meter).problems
    return decoded


def _digits(text: bytes) -> bytes:
    return text.lower().replace(b"0x", b"").translate(None, _NOT_HEX)


def _whole_bytes(digits: bytes) -> bytes:
    return unhexlify(digits[: len(digits) // 2 * 2])


def _starts(digits: bytes) -> Iterator[int]:
    """Where each telegram or envelope begins."""
    at = 0
    while match := _START.search(digits, at):
        yield match.start()
        is_envelope = _ENVELOPE.match(digits, match.start()) is not None
        at = _envelope_end(digits, match.start()) if is_envelope else match.start() + 1


def _envelope_end(digits: bytes, start: int) -> int:
    """Its content is full of false starts. Only the meter's next envelope ends it early."""
    first_bytes = _whole_bytes(digits[start : start + 2 * ciphering.MAX_HEADER_BYTES])
    header = ciphering.header_at(first_bytes, 0)
    if header is None:
        return len(digits) if ciphering.may_become_header(first_bytes, 0) else start + 1
    end = start + 2 * header.end
    head = digits[start : start + 2 * ciphering.HEAD_BYTES]
    following = digits.find(head, start + 1, end + len(head))
    return end if following < 0 else following


def _decode_digits(digits: bytes, meter: MeterContext, *, is_paused: bool) -> Decoded:
    """What is left over stays text, because more text will be put behind it."""
    # Pair the digits afresh at each start, so that a lost digit costs only its own telegram.
    places = [0, *_starts(digits), len(digits)]
    *closed, last = [digits[start:end] for start, end in pairwise(places)]
    if not closed and (start := _START_SO_FAR.search(last, max(len(last) - _START_DIGITS, 0))):
        closed = [last[: start.start()]]
        last = start[0]
    paired = len(last) // 2 * 2
    parts = [part + b"0" if len(part) % 2 else part for part in closed]
    data = unhexlify(b"".join([*parts, last[:paired]]))
    decoded = encrypted.decode(data, meter, is_paused=is_paused)
    # The space keeps a last 0 from making a 0x with the x of a \x that is cut.
    held = decoded.rest.hex().encode() + b" " if decoded.rest else b""
    decoded.rest = held + last[paired:]
    return decoded
