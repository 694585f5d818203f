"""P1 telegrams as hex text, which some serial bridges make of them.

Hex is looked for only among the bytes that are in no telegram, since a telegram's own ids and
messages are in hex too.
"""

import re
from binascii import unhexlify
from collections.abc import Callable

from vsmgw.formats.result import Decoded, Problem

# Decodes telegrams that are not in hex.
Scan = Callable[[bytes], Decoded]

_RUN = re.compile(rb"[0-9a-fA-FxX\s,:;\\-]++")
_NOT_HEX = bytes(set(range(256)) - set(b"0123456789abcdef"))
# A slash and three letters, with or without a bit of parity.
_START = re.compile(rb"(?=[2a]f(?:[4-7c-f].){3})")
_START_SO_FAR = re.compile(rb"2(?:f(?:[4-7].){0,2}[4-7]?)?\Z")
_START_DIGITS = 8


def decode_junk(scanned: Decoded, data: bytes, scan: Scan) -> Decoded:
    """`scanned`, which is what `scan` made of `data`, with the hex in its junk decoded."""
    decoded = Decoded(telegrams=scanned.telegrams)
    for problem in scanned.problems:
        if problem.cause != "junk":
            decoded.problems.append(problem)
            continue
        may_go_on = problem is scanned.problems[-1] and data.endswith(problem.data)
        decoded.extend(_decode_runs(problem.data, scan, may_go_on=may_go_on and not scanned.rest))
    decoded.rest = scanned.rest or decoded.rest
    return decoded


def telegram_bytes(text: bytes) -> bytes:
    """What the first hex in `text` that begins like a telegram stands for."""
    for run in _RUN.findall(text):
        digits = _digits(run)
        if start := _START.search(digits):
            digits = digits[start.start() :]
            return unhexlify(digits[: len(digits) // 2 * 2])
    return b""


def _decode_runs(junk: bytes, scan: Scan, *, may_go_on: bool) -> Decoded:
    decoded = Decoded()
    done = 0
    for run in _RUN.finditer(junk):
        digits = _digits(run[0])
        is_open = may_go_on and run.end() == len(junk)
        may_get_start = is_open and (run.start() == 0 or _START_SO_FAR.search(digits))
        if not may_get_start and not _START.search(digits):
            continue
        decoded.problems += scan(junk[done : run.start()]).problems
        decoded.extend(_decode_digits(digits, scan))
        if decoded.rest and not is_open:
            if _START.match(decoded.rest):
                detail = "a P1 telegram in hex breaks off before its end"
                decoded.problems.append(Problem("truncated", detail, decoded.rest))
            decoded.rest = b""
        done = run.end()
    decoded.problems += scan(junk[done:]).problems
    return decoded


def _digits(text: bytes) -> bytes:
    return text.lower().replace(b"0x", b"").translate(None, _NOT_HEX)


def _decode_digits(digits: bytes, scan: Scan) -> Decoded:
    """What is left over stays text, because more text will be put behind it."""
    # Pair the digits afresh at each start, so that a lost digit costs only its own telegram.
    *closed, last = _START.split(digits)
    if not closed and (start := _START_SO_FAR.search(last, max(len(last) - _START_DIGITS, 0))):
        closed = [last[: start.start()]]
        last = start[0]
    paired = len(last) // 2 * 2
    parts = [part + b"0" if len(part) % 2 else part for part in closed]
    decoded = scan(unhexlify(b"".join([*parts, last[:paired]])))
    # The space keeps a last 0 from making a 0x with the x of a \x that is cut.
    held = decoded.rest.hex().encode() + b" " if decoded.rest else b""
    decoded.rest = held + last[paired:]
    return decoded
