"""A toy format: one line for each reading, such as `TOY 512250`, with the energy in Wh."""

from decimal import Decimal

from vsmgw.formats.format import Decoder, MeterContext
from vsmgw.formats.result import Decoded, Problem, Telegram
from vsmgw.metering.reading import Reading, Value

_MAX_LINE_BYTES = 24


class ToyDecoder(Decoder):
    def detect(self, head: bytes) -> bool:
        return head.startswith(b"TOY ")

    def decode(self, data: bytes, meter: MeterContext) -> Decoded:
        *lines, rest = data.split(b"\n")
        # One byte too many is enough to refuse the line once it ends.
        decoded = Decoded(rest=rest[: _MAX_LINE_BYTES + 1])
        for line in lines:
            word, _, digits = line.partition(b" ")
            if word == b"TOY" and digits.isdigit() and len(line) <= _MAX_LINE_BYTES:
                energy = Value(Decimal(int(digits)), "Wh")
                reading = Reading(time_us=None, values={"1-0:1.8.0": energy})
                decoded.telegrams.append(Telegram(reading, frame=line + b"\n"))
            else:
                decoded.problems.append(Problem("bad_line", "a line is not like TOY 512250", line))
        return decoded
