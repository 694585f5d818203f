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
from vsmgw.formats.session import Session


class DlmsDecoder(BinaryDecoder):
    """Decodes every stack of layers, with no setting to say which one a meter uses."""

    # A list with only the power in it is the same for as long as the load is.
    frames_are_unique = False

    def detect_bytes(self, head: bytes) -> bool:
        return Scanner(head, is_paused=True).finds_evidence()

    def session(self, meter: MeterContext) -> Session:
        return _DlmsSession(meter)


class _DlmsSession(Session):
    """Keeps the message that is under way from one piece to the next."""

    def __init__(self, meter: MeterContext) -> None:
        self._meter = meter
        self._assembly = Assembly()

    def decode(self, data: bytes, *, is_paused: bool) -> Decoded:
        found, unfinished = Scanner(data, is_paused=is_paused).scan()
        for item in found:
            self._assembly.add(item)
        decoded = Decoded(rest=unfinished)
        for message in self._assembly.take_results():
            if isinstance(message, Problem):
                decoded.problems.append(message)
                continue
            try:
                decoded.telegrams.append(messages.read(message, self._meter))
            except InvalidError as error:
                decoded.problems.append(Problem(error.cause, str(error), message.frames))
        return decoded

    def held_frames(self) -> bytes:
        return self._assembly.waiting_frames()
