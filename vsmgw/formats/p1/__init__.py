"""DSMR P1 and IEC 62056-21: telegrams of text, with a line for each register.

`framing` finds and checks the telegrams, `lines` reads each one, and `times` reads its clocks.
`encrypted` stands before them, and takes out the telegrams that come in a ciphered envelope.
`hex_text` gives them another try at the bytes that were junk to them.
"""

from vsmgw.formats import ciphering
from vsmgw.formats.format import Decoder, MeterContext
from vsmgw.formats.p1 import encrypted, framing, hex_text
from vsmgw.formats.result import Decoded, Problem


class P1Decoder(Decoder):
    """Decodes every variant, with no setting to say which one a meter sends."""

    # A meter without a clock sends the same telegram for as long as its counters stand still.
    frames_are_unique = False

    def detect(self, head: bytes) -> bool:
        return framing.has_telegram(head) or framing.has_telegram(hex_text.telegram_bytes(head))

    def decode(self, data: bytes, meter: MeterContext) -> Decoded:
        return _decode(data, meter, is_paused=False)

    def decode_at_pause(self, rest: bytes, meter: MeterContext) -> Decoded:
        if _is_inside_envelope(rest):
            return _decode(rest, meter, is_paused=True)
        return Decoded(rest=rest)

    def decode_last(self, rest: bytes, meter: MeterContext) -> Decoded:
        decoded = _decode(rest, meter, is_paused=True)
        if _is_inside_envelope(decoded.rest):
            decoded.extend(super().decode_last(decoded.rest, meter))
        elif decoded.rest:
            decoded.extend(_decode(decoded.rest + framing.END_OF_TEXT, meter, is_paused=True))
        if decoded.rest:
            decoded.problems.append(framing.broken_off(decoded.rest.rstrip()))
            decoded.rest = b""
        return decoded


def _is_inside_envelope(rest: bytes) -> bool:
    return encrypted.is_inside_envelope(rest) or hex_text.is_inside_envelope(rest)


def _decode(data: bytes, meter: MeterContext, *, is_paused: bool) -> Decoded:
    decoded = encrypted.decode(data, meter, is_paused=is_paused)
    if decoded.problems:
        decoded = hex_text.decode_junk(decoded, data, meter, is_paused=is_paused)
    if ciphering.needs_tag(meter.keys):
        _refuse_untagged(decoded)
    return decoded


def _refuse_untagged(decoded: Decoded) -> None:
    """Only a tag that holds gives a telegram its counter."""
    error = ciphering.unprotected()
    untagged = [each for each in decoded.telegrams if each.counter is None]
    decoded.problems += [Problem(error.cause, str(error), each.frame) for each in untagged]
    decoded.telegrams = [each for each in decoded.telegrams if each.counter is not None]
