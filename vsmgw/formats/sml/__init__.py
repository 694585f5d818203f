"""SML, which German household meters send on their optical port.

`transport` finds the frames, `messages` reads each one, and `power` corrects the sign of power.
"""

from vsmgw.formats.format import Decoder, MeterContext
from vsmgw.formats.result import Decoded
from vsmgw.formats.sml import transport


class SmlDecoder(Decoder):
    """Decodes binary SML and its hex text. Its timestamps are UTC, so it needs no zone."""

    # Each frame has a transaction id of its own.
    frames_are_unique = True

    def detect(self, head: bytes) -> bool:
        return transport.START in head

    def resembles(self, head: bytes) -> bool:
        # Hex text may also be a value in a P1 telegram or in JSON.
        return transport.HEX_START.search(head) is not None

    def decode(self, data: bytes, meter: MeterContext) -> Decoded:
        return transport.decode(data)
