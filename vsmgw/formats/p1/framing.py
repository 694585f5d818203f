"""Finds DSMR P1 and IEC 62056-21 telegrams in a stream, and checks them.

/identification  data lines  !                    DSMR 2.2 and 3, IEC 62056-21 mode D
/identification  data lines  !crc                 DSMR 4 and 5
/identification  STX data lines  ! ETX check      IEC 62056-21 modes A to C
"""

import re
from functools import reduce
from operator import xor

from vsmgw.formats import checksums
from vsmgw.formats.format import MeterContext
from vsmgw.formats.p1 import lines
from vsmgw.formats.result import Decoded, InvalidError, Problem

# DSMR stays under 4 KiB with the longest text message; a readout with billing history is longer.
MAX_FRAME_BYTES = 32768
# A telegram may still be waiting for a checksum. These line ends say that none will come.
END_OF_TEXT = b"\n\n"

_IDENTIFICATION = rb"/[A-Za-z]{3}[^\r\n!]{0,96}+(?<!\))(?=[\r\n])"
HEADER = re.compile(_IDENTIFICATION)
_MARKER = re.compile(_IDENTIFICATION + rb"|!(?<=[\r\n)]!)")
_HEADER_SO_FAR = re.compile(rb"/(?:[A-Za-z]{3}[^\r\n!]{0,96}+|[A-Za-z]{0,2})\Z")
_HEADER_BYTES = 100
_DATA_LINE = re.compile(rb"[0-9F]\.[0-9F]{1,3}(?:[*&][0-9]{1,3})?\([^()\r\n]{0,99}\)")
_SLASH_AND_MAKER = re.compile(rb"/[A-Za-z]{3}")
_MAX_STARTS = 3
_CRC = re.compile(rb"[0-9A-Fa-f]{0,4}")
_ETX = re.compile(rb"\r?\n?(\x03)?")
_STX = re.compile(rb"[\r\n]\x02")
# Bounded, because \r* would take quadratic time on a run of CRs.
_LINE_END = re.compile(rb"\r{0,2}\n|\r")
# A version from DSMR 4 on promises a checksum. A clock in DSMR's form makes one likely.
_VERSION_WITH_CRC = re.compile(rb"1-3:0\.2\.8\([4-9]|0-0:96\.1\.4\(5")
_DSMR_CLOCK = re.compile(rb"0-0:1\.0\.0\([0-9]{12}[SWsw]")
_ANY_CLOCK = b"0-0:1.0.0("
# Blank space, a byte order mark, and the request that an optical head hears itself send.
_HARMLESS = re.compile(rb"(?:[\s\x00]++|\xef\xbb\xbf|/\?[0-9A-Za-z]{0,32}!)*+")

SEVEN_BITS = bytes(byte & 0x7F for byte in range(256))
_EVEN_PARITY = bytes(byte for byte in range(256) if byte.bit_count() % 2 == 0)
_SLASH_WITH_PARITY = 0xAF

# Where a telegram ends (None if more must come), and what is wrong with it (None if nothing is).
_Verdict = tuple[int | None, str | None]
_UNFINISHED: _Verdict = (None, None)


def has_telegram(head: bytes) -> bool:
    """Whether it has an identification line, and then a data line."""
    text = head.translate(SEVEN_BITS)
    header = HEADER.search(text)
    return header is not None and _DATA_LINE.search(text, header.end()) is not None


def decode_ended(text: bytes, meter: MeterContext) -> Decoded:
    """Decodes text that will not go on."""
    decoded = decode(text, meter)
    if decoded.rest:
        decoded.extend(decode(decoded.rest + END_OF_TEXT, meter))
    if decoded.rest:
        decoded.problems.append(broken_off(decoded.rest.removesuffix(END_OF_TEXT)))
        decoded.rest = b""
    return decoded


def broken_off(data: bytes) -> Problem:
    return Problem("truncated", "a P1 telegram breaks off before its end", data)


def decode(data: bytes, meter: MeterContext) -> Decoded:
    """One telegram for each valid frame."""
    decoded = Decoded()
    # A port set to 8N1 delivers a 7E1 meter's parity as the top bit.
    text = data if data.isascii() else data.translate(SEVEN_BITS)
    # All before `done` is dealt with. `start` is where the open telegram begins, if there is one.
    done = 0
    start = None
    for marker in _MARKER.finditer(text):
        at = marker.start()
        if at < done:
            continue
        is_header = marker[0] != b"!"
        if is_header:
            _skip(data[done:at], start is not None, decoded)
            done = at
            start = at
        elif start is not None and at - start < MAX_FRAME_BYTES:
            true_start, body, (end, fault) = _close(data, text, start, at + 1)
            if end is None:
                decoded.rest = data[start:]
                return decoded
            _skip(data[start:true_start], True, decoded)
            frame = data[true_start:end]
            has_parity = frame[0] == _SLASH_WITH_PARITY
            if has_parity and frame.translate(None, _EVEN_PARITY):
                fault = "a character with wrong parity"
            _read(body, frame, fault, meter, decoded)
            done = end
            start = None
    if start is not None and len(data) - start <= MAX_FRAME_BYTES:
        keep = start
    else:
        header = _HEADER_SO_FAR.search(text, max(done, len(text) - _HEADER_BYTES))
        keep = header.start() if header else len(data)
        _skip(data[done:keep], start is not None, decoded)
    decoded.rest = data[keep:]
    return decoded


def _close(data: bytes, text: bytes, start: int, at: int) -> tuple[int, bytes, _Verdict]:
    """Where the telegram that ends at `at` begins, its text, and the verdict on it.

    A second slash in a header is part of it, or else begins a telegram after one that broke off.
    """
    header = HEADER.match(text, start)
    assert header is not None  # That is how `start` was found.
    slashes = [each.start() for each in _SLASH_AND_MAKER.finditer(text, start, header.end())]
    last = slashes[-1]
    source = text if data[last] == _SLASH_WITH_PARITY else data
    for slash in slashes[-_MAX_STARTS:-1]:
        if data[slash] == data[last]:
            end, fault = _check(source[slash:at], text, at)
            if fault is None:
                return slash, source[slash:at], (end, fault)
    return last, source[last:at], _check(source[last:at], text, at)


def _check(body: bytes, text: bytes, at: int) -> _Verdict:
    """Checks the telegram whose `!` lies just before `at`."""
    crc = _CRC.match(text, at)
    digits = crc[0] if crc else b""
    end = at + len(digits)
    if digits:
        # Some meters drop leading zeros, so fewer than four digits may be all there is.
        if _crc_holds(body, int(digits, 16)):
            return end, None
        if len(digits) < 4 and end == len(text):
            return _UNFINISHED
        return end, "a wrong checksum"
    if stx := _STX.search(body):
        return _check_block(body[stx.end() :], text, at)
    promised = _VERSION_WITH_CRC.search(body)
    if end == len(text):
        may_get_checksum = promised or _ANY_CLOCK in body
        return _UNFINISHED if may_get_checksum else (end, None)
    if promised or (text[end] not in b"\r\n\t /\x03" and _DSMR_CLOCK.search(body)):
        return end, "no checksum, although its version has one"
    return end, None


def _crc_holds(body: bytes, sent: int) -> bool:
    if checksums.arc(body) == sent:
        return True
    # Editors, terminals and git change line endings, and pad lines. The meter summed CR LF.
    as_given = _LINE_END.split(body)
    unpadded = [line.rstrip(b" \t") for line in as_given]
    # Logs drop the empty line after the header, and pasting adds one after every line.
    header, *data_lines = filter(None, unpadded)
    forms = {b"\r\n".join(form) for form in (as_given, unpadded, [header, b"", *data_lines])}
    # Some meters use the CRC of HDLC in place of DSMR's.
    return any(sent in (checksums.arc(form), checksums.x25(form)) for form in {body, *forms})


def _check_block(block: bytes, text: bytes, at: int) -> _Verdict:
    """The block check character is the XOR of what follows STX, up to and including ETX."""
    trailer = _ETX.match(text, at)
    assert trailer is not None  # The pattern matches the empty string too.
    end = trailer.end()
    has_etx = trailer[1] is not None
    if not has_etx:
        return _UNFINISHED if end == len(text) else (at, None)
    block += trailer[0]
    sums = {reduce(xor, form) & 0x7F for form in (block, _LINE_END.sub(b"\r\n", block))}
    if end == len(text):
        # A shell's $(...) swallows a check character that is a null or a line feed.
        return (end, None) if sums & {0x00, 0x0A} else _UNFINISHED
    # The next telegram's slash may stand where the check character should, and must stay there.
    if text[end] in sums:
        if not HEADER.match(text, end):
            end += 1
        return end, None
    if not HEADER.match(text, end) and not _HEADER_SO_FAR.match(text, end):
        end += 1
    return end, "a wrong block check character"


def _read(
    body: bytes, frame: bytes, fault: str | None, meter: MeterContext, decoded: Decoded
) -> None:
    if fault:
        decoded.problems.append(Problem("checksum", f"a P1 telegram has {fault}", frame))
        return
    try:
        decoded.telegrams.append(lines.read(body.decode("latin-1"), frame, meter))
    except InvalidError as error:
        decoded.problems.append(Problem(error.cause, str(error), frame))


def _skip(data: bytes, has_header: bool, decoded: Decoded) -> None:
    """Reports bytes that are no whole telegram."""
    if _HARMLESS.fullmatch(data) or not data.translate(SEVEN_BITS).strip():
        return
    if not has_header:
        problem = Problem("junk", f"{len(data)} bytes belong to no P1 telegram", data)
    elif len(data) > MAX_FRAME_BYTES:
        problem = Problem(
            "too_large", f"a P1 telegram does not end within {MAX_FRAME_BYTES} bytes", data
        )
    else:
        problem = broken_off(data)
    decoded.problems.append(problem)
