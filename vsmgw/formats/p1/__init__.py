"""DSMR P1 and IEC 62056-21: telegrams of text, with a line for each register.

`framing` finds and checks the telegrams, `lines` reads each one, and `times` reads its clocks.
"""

from vsmgw.formats.format import Decoder, MeterContext
from vsmgw.formats.p1 import detection, framing
from vsmgw.formats.result import Decoded


class P1Decoder(Decoder):
    """Decodes every variant, with no setting to say which one a meter sends."""

    # A meter without a clock sends the same telegram for as long as its counters stand still.
    frames_are_unique = False

    def detect(self, head: bytes) -> bool:
        return detection.has_telegram(head)

    def decode(self, data: bytes, meter: MeterContext) -> Decoded:
        return framing.decode(data, meter)

    def decode_last(self, rest: bytes, meter: MeterContext) -> Decoded:
        # A telegram may still be waiting for a checksum. The line ends say that none will come.
        decoded = self.decode(rest + b"\n\n", meter)
        if decoded.rest:
            decoded.problems += super().decode_last(decoded.rest, meter).problems
            decoded.rest = b""
        return decoded
