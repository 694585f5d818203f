"""DSMR P1 and IEC 62056-21: telegrams of text, with a line for each register.

`framing` finds and checks the telegrams, `lines` reads each one, and `times` reads its clocks.
`encrypted` stands before them, and takes out the telegrams that come in a ciphered envelope.
"""

from vsmgw.formats.format import Decoder, MeterContext
from vsmgw.formats.p1 import detection, encrypted
from vsmgw.formats.result import Decoded


class P1Decoder(Decoder):
    """Decodes every variant, with no setting to say which one a meter sends."""

    # A meter without a clock sends the same telegram for as long as its counters stand still.
    frames_are_unique = False

    def detect(self, head: bytes) -> bool:
        return detection.has_telegram(head)

    def decode(self, data: bytes, meter: MeterContext) -> Decoded:
        return encrypted.decode(data, meter, is_paused=False)

    def decode_at_pause(self, rest: bytes, meter: MeterContext) -> Decoded:
        if encrypted.is_inside_envelope(rest):
            return encrypted.decode(rest, meter, is_paused=True)
        return Decoded(rest=rest)

    def decode_last(self, rest: bytes, meter: MeterContext) -> Decoded:
        decoded = self.decode_at_pause(rest, meter)
        if encrypted.is_inside_envelope(decoded.rest):
            decoded.extend(super().decode_last(decoded.rest, meter))
        else:
            decoded.extend(encrypted.decode_ended_text(decoded.rest, meter))
        return decoded
