"""Takes ciphered envelopes out of a P1 stream, and leaves the text between them to `framing`.

Without the key, nobody can tell encrypted P1 from a ciphered DLMS list. So one decoder opens every
envelope, whichever it holds. That is DLMS's, and it is asked through the registry because it builds
on this package.
"""

from vsmgw.formats import ciphering, format_named
from vsmgw.formats.format import MeterContext
from vsmgw.formats.p1 import framing
from vsmgw.formats.result import Decoded, Problem

_FIRST_BYTE = ciphering.MARK[:1]
# In an envelope without encryption, a telegram that begins this early is its content.
_OWN_HEADER_BYTES = 8
# A telegram's first data line comes within this.
_TELEGRAM_HEAD_BYTES = 256


def decode(data: bytes, meter: MeterContext, *, is_paused: bool) -> Decoded:
    """Decodes a piece of a stream, in clear or not."""
    decoded = Decoded()
    done = 0
    start = data.find(_FIRST_BYTE)
    while start >= 0:
        header = ciphering.header_at(data, start)
        if header is None:
            if ciphering.may_become_header(data, start):
                decoded.extend(_decode_before_mark(data[done:], start - done, meter))
                return decoded
            start = data.find(_FIRST_BYTE, start + 1)
            continue
        decoded.extend(framing.decode_ended(data[done:start], meter))
        end = _end_of(header, data, is_paused=is_paused)
        if end is None:
            decoded.rest = data[start:]
            return decoded
        if end == header.end:
            decoded.extend(format_named("DLMS").decoder.decode_whole(data[start:end], meter))
        else:
            detail = "an encrypted telegram breaks off before its end"
            decoded.problems.append(Problem("truncated", detail, data[start:end]))
        done = end
        start = data.find(_FIRST_BYTE, end)
    if not done:
        return framing.decode(data, meter)
    decoded.extend(framing.decode(data[done:], meter))
    return decoded


def _decode_before_mark(data: bytes, start: int, meter: MeterContext) -> Decoded:
    """Holds back what may begin an envelope at `start`, unless a telegram ends with it."""
    # With its parity, a block check character can be the envelope's first byte.
    whole = framing.decode(data, meter)
    if whole.telegrams and data.endswith(whole.telegrams[-1].frame):
        return whole
    decoded = framing.decode(data[:start], meter)
    decoded.rest += data[start:]
    return decoded


def is_inside_envelope(rest: bytes) -> bool:
    return ciphering.header_at(rest, 0) is not None


def _end_of(header: ciphering.Header, data: bytes, *, is_paused: bool) -> int | None:
    """As `ciphering.end_of`, but a telegram in clear also proves a false start."""
    end = ciphering.end_of(header, data, is_paused=is_paused)
    after = header.start if header.is_encrypted else header.content_start + _OWN_HEADER_BYTES
    for match in framing.HEADER.finditer(data, after, (end or len(data)) + _TELEGRAM_HEAD_BYTES):
        at = match.start()
        is_inside = at < (end or header.end)
        if is_inside and framing.has_telegram(data[at : at + _TELEGRAM_HEAD_BYTES]):
            return at
    return end
