"""SML's transport layer, version 1: finds the frames in a stream of binary data or hex text.

    1b1b1b1b 01010101  messages, padded to blocks of four  1b1b1b1b 1a padding crc crc

An optical head loses bytes, and a message may hold bytes that look like a marker. So markers only
suggest where a frame is, and the checksum decides.
"""

import re
from binascii import unhexlify

from vsmgw.formats import checksums
from vsmgw.formats.result import Decoded, InvalidError, Problem
from vsmgw.formats.sml import messages

# Household meters send 200 to 700 bytes. As hex text, `rest` is twice as long.
MAX_FRAME_BYTES = 16384
# How many starts stay open, and how many ends may fail to close them. It keeps the work linear.
_MAX_TRIES = 4

_ESCAPE = b"\x1b" * 4
START = _ESCAPE + b"\x01" * 4
_END = _ESCAPE + b"\x1a"
# The padding is 0 to 3 bytes. Some meters add 4 where none is needed.
_MARKER = re.compile(_ESCAPE + rb"(?:\x01{4}|(\x1a)[\x00-\x04])")
END_BYTES = 8

_SEPARATOR = rb"(?:[\s,:;-]|[0\\][xX]){0,16}+"
HEX_START = re.compile(_SEPARATOR.join([b"1[bB]"] * 4 + [b"01"] * 4))
_HEX_TEXT = re.compile(rb"[0-9a-fA-FxX\s,:;\\-]*+")
_START_DIGITS = START.hex().encode()
_BEFORE_HEX_START = re.compile(b"(?=%s)" % _START_DIGITS)
_NOT_HEX = bytes(set(range(256)) - set(b"0123456789abcdef"))


def decode(data: bytes) -> Decoded:
    """One telegram for each valid frame."""
    decoded = Decoded()
    last_start = data.rfind(START)
    # Hex text within a binary frame is one of its values.
    hex_start = HEX_START.search(data, max(last_start, data.rfind(_END)) + 1)
    if last_start < 0 and (hex_start or _HEX_TEXT.fullmatch(data)):
        decoded.rest = _scan_hex(data, decoded)
    elif hex_start:
        _skip(_scan(data[: hex_start.start()], decoded), decoded)
        decoded.rest = _scan_hex(data[hex_start.start() :], decoded)
    else:
        decoded.rest = _scan(data, decoded)
    return decoded


def is_plain_frame(data: bytes) -> bool:
    """Whether it may be one frame: its checksum holds, and no escape lies between its markers."""
    return data.find(_ESCAPE, len(START)) == len(data) - END_BYTES and _checksum_holds(data)


def _scan_hex(text: bytes, decoded: Decoded) -> bytes:
    """Like `_scan`. What is left over stays text, because more text will be put behind it."""
    digits = text.lower().replace(b"0x", b"").translate(None, _NOT_HEX)
    # Only the next text shows whether a last 0 is a digit or the half of a 0x.
    undecided = b"0" if text.endswith(b"0") else b""
    digits = digits.removesuffix(undecided)
    if undecided and _closes_frame(digits + undecided):
        digits += undecided
        undecided = b""
    # Pair the digits afresh at each start, so that a lost digit costs only its own frame.
    *closed, last = _BEFORE_HEX_START.split(digits)
    if not last.startswith(_START_DIGITS) and (held := _overlap(last, _START_DIGITS)):
        closed = [last[:-held]]
        last = last[-held:]
    whole = len(last) - len(last) % 2
    parts = [part + b"0" if len(part) % 2 else part for part in closed]
    rest = _scan(unhexlify(b"".join([*parts, last[:whole]])), decoded)
    held_text = rest.hex().encode() + last[whole:]
    if held_text.endswith(b"0") and not undecided:
        # The space keeps a digit 0 from making a 0x with the x of a split \x.
        return held_text + b" "
    return held_text + undecided


def _closes_frame(digits: bytes) -> bool:
    return digits[-2 * END_BYTES :].startswith(_END.hex().encode())


def _scan(data: bytes, decoded: Decoded) -> bytes:
    """Add what `data` holds to `decoded`, and return the unfinished end."""
    # All before this is dealt with.
    done = 0
    # The start markers that are still open, and how many end markers have failed to close them.
    starts: list[int] = []
    misses = 0
    for marker in _MARKER.finditer(data):
        at = marker.start()
        if at < done:
            continue
        is_start = marker[1] is None
        if is_start:
            starts = [*starts, at][-_MAX_TRIES:]
            continue
        end = at + END_BYTES
        if end > len(data):
            break
        starts = [start for start in starts if end - start <= MAX_FRAME_BYTES]
        if not starts:
            continue
        start = _valid_start(data, starts, end)
        if start is not None:
            _skip(data[done:start], decoded)
            _read(data[start:end], decoded)
        else:
            misses += 1
            start = starts[-1]
            # Off the grid of four bytes, or escaped, the marker may be part of a value.
            is_surely_an_end = (at - start) % 4 == 0 and data[at - 4 : at] != _ESCAPE
            if not is_surely_an_end and misses != _MAX_TRIES:
                continue
            end = _end_of_broken_frame(data, end)
            _skip(data[done:start], decoded)
            _skip(data[start:end], decoded)
        done = end
        starts = []
        misses = 0
    starts = [start for start in starts if len(data) - start < MAX_FRAME_BYTES]
    keep = starts[0] if starts else max(done, len(data) - _overlap(data, START))
    _skip(data[done:keep], decoded)
    return data[keep:]


def _valid_start(data: bytes, starts: list[int], end: int) -> int | None:
    """The latest of the starts from which the checksum holds."""
    for start in reversed(starts):
        if _checksum_holds(data[start:end]):
            return start
    return None


def _end_of_broken_frame(data: bytes, end: int) -> int:
    """A frame that broke off in its checksum has the next one's start in the checksum's place."""
    cut = data.find(b"\x1b", end - 2, end)
    begins_frame = cut >= 0 and START.startswith(data[cut : cut + len(START)])
    return cut if begins_frame else end


def _overlap(data: bytes, marker: bytes) -> int:
    """How many bytes at the end of `data` are the beginning of `marker`."""
    return next(size for size in reversed(range(len(marker))) if data.endswith(marker[:size]))


def _checksum_holds(frame: bytes) -> bool:
    covered = frame[:-2]
    sent = frame[-2:]
    if checksums.x25(covered) == int.from_bytes(sent, "little"):
        return True
    return checksums.kermit(covered) == int.from_bytes(sent, "big")


def _skip(data: bytes, decoded: Decoded) -> None:
    """Reports bytes that are no valid frame."""
    if not data.strip(b"\r\n\t \x00"):
        return
    start = data.find(START)
    if start < 0:
        problem = Problem("junk", f"{len(data)} bytes belong to no SML frame", data)
    elif len(data) - start >= MAX_FRAME_BYTES:
        problem = Problem(
            "too_large", f"an SML frame does not end within {MAX_FRAME_BYTES} bytes", data
        )
    elif data.find(_END, start) >= 0:
        problem = Problem("checksum", "an SML frame has a wrong checksum", data)
    else:
        problem = Problem("truncated", "an SML frame breaks off before its end", data)
    decoded.problems.append(problem)


def _read(frame: bytes, decoded: Decoded) -> None:
    payload = frame[len(START) : -END_BYTES]
    try:
        if _ESCAPE * 2 not in payload:
            telegram = messages.read(payload, frame)
        else:
            try:
                telegram = messages.read(_unescape_blocks(payload), frame, strict=True)
            except InvalidError:
                # Some senders double an escape wherever it lies, and not only on the grid.
                telegram = messages.read(payload.replace(_ESCAPE * 2, _ESCAPE), frame)
    except InvalidError as error:
        decoded.problems.append(Problem(error.cause, str(error), frame))
    else:
        decoded.telegrams.append(telegram)


def _unescape_blocks(payload: bytes) -> bytes:
    blocks = []
    at = 0
    while at < len(payload):
        blocks.append(payload[at : at + 4])
        at += 8 if payload.startswith(_ESCAPE * 2, at) else 4
    return b"".join(blocks)
