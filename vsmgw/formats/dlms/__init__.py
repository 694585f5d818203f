"""DLMS/COSEM push, which Nordic, Austrian, Swiss and Czech meters send on their customer port.

`scanner` finds the frames in a stream: `hdlc`, `mbus_transport`, or `bare` ones without a link.
`assembly` joins segments and `blocks` to a message, and `messages` deciphers it. What is left is a
`notification` in `axdr`. `lists` finds its registers, `meters` knows what some lists leave unsaid,
and `registers` makes the reading.
"""

from vsmgw.formats.binary import BinaryDecoder
from vsmgw.formats.dlms import messages
from vsmgw.formats.dlms.assembly import Assembly
from vsmgw.formats.dlms.scanner import Scanner
from vsmgw.formats.format import MeterContext
from vsmgw.formats.result import Decoded, InvalidError, Problem


class DlmsDecoder(BinaryDecoder):
    """Decodes every stack of layers, with no setting to say which one a meter uses."""

    # A list with only the power in it is the same for as long as the load is.
    frames_are_unique = False

    def detect_bytes(self, head: bytes) -> bool:
        return Scanner(head, is_paused=True).finds_evidence()

    def decode_bytes(self, data: bytes, meter: MeterContext, *, is_paused: bool) -> Decoded:
        found, unfinished = Scanner(data, is_paused=is_paused).scan()
        assembly = Assembly()
        for item in found:
            assembly.add(item)
        decoded = Decoded(rest=assembly.waiting_frames() + unfinished)
        for message in assembly.results:
            if isinstance(message, Problem):
                decoded.problems.append(message)
                continue
            try:
                decoded.telegrams.append(messages.read(message, meter))
            except InvalidError as error:
                decoded.problems.append(Problem(error.cause, str(error), message.frames))
        return decoded
